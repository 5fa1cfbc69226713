"""Observed events against those expected from a population's rates."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from msmodels._messages import warn
from msmodels.lexis._lexis import Lexis, checked
from msmodels.lexis.records._arrays import Records
from msmodels.numerics.inference._intervals import level, poisson_limits
from msmodels.reporting._groups import By, Groups
from msmodels.transitions.forms._population import (
    as_rate_table,
    check_reference,
    cumulative_rates,
    life_lines,
    warn_of_unit,
)
from msmodels.transitions.forms._rate_table import RateTable

_COLUMNS = ("observed", "expected", "exposure", "estimate", "lower", "upper")


def smr(
    lex: Lexis,
    reference: RateTable | pd.DataFrame,
    to_state: Hashable | list[Hashable] | None = None,
    by: By = None,
    *,
    from_state: Hashable | list[Hashable] | None = None,
    ci: float = 0.95,
) -> pd.DataFrame:
    """Compare the observed events with those expected from reference rates.

    Parameters
    ----------
    lex : Lexis
        The follow-up. It need not be split.
    reference : RateTable or DataFrame
        A frame has a column ``rate``, per unit of time; the lower ends of bands in columns
        named as the clocks; and groups in columns named as the covariates. The last bands are
        open-ended. A table of one transition from :func:`rates` serves too. Use
        `ms.hazards.RateTable` for other names and units.
    to_state : label or list of labels, optional
        The events to count. By default, entries to any absorbing state.
    by : str or list of str, optional
        Columns that group the records.
    from_state : label or list of labels, optional
        The states at risk. By default all but those in ``to_state``, unless the event recurs
        there.
    ci : float
        The level of the exact Poisson limits.

    Returns
    -------
    DataFrame
        A row for each group: ``observed``, ``expected``, ``exposure``, and observed over
        expected in ``estimate``, ``lower`` and ``upper``.

    Examples
    --------
    >>> import pandas as pd, msmodels as ms
    >>> people = pd.DataFrame({"left": [65, 80], "end": ["Dead", "Well"]})
    >>> lex = ms.Lexis(people, {"Age": 60}, {"Age": "left"}, entry_state="Well", exit_state="end")
    >>> ms.smr(lex, pd.DataFrame({"Age": [60, 70], "rate": [0.01, 0.035]})).round(2)
       observed  expected  exposure  estimate  lower  upper
    0         1       0.5      25.0       2.0   0.05  11.14
    """
    ci, records = level(ci), Records.of(checked(lex)._records)
    records = records.at_risk_of(to_state, from_state)
    rows = records.row
    table = as_rate_table(reference, lex._records)
    check_reference(table, reference, lex._records, rows, outdated=warn)
    groups, group = Groups.of(lex.data, by, _COLUMNS, rows=rows)
    observed = np.bincount(group[records.event], minlength=len(groups))
    expected = np.bincount(group, cumulative_rates(table, life_lines(table, lex._records, rows))[0])
    exposure = np.bincount(group, lex.data["lex_dur"].to_numpy()[rows])
    warn_of_unit(observed.sum(), expected.sum(), len(np.unique(records.person)))
    scale = 1 / np.where(expected > 0, expected, np.nan)
    ratios = (count * scale for count in (observed, *poisson_limits(observed, ci)))
    columns = dict(zip(_COLUMNS, (observed, expected, exposure, *ratios), strict=True))
    return pd.DataFrame(columns, groups.index())
