"""Observed events against those expected from a population's rates."""

from collections.abc import Hashable
from itertools import product

import numpy as np
import pandas as pd

from msmodels._messages import counted, name_ids, some, unknown, warn
from msmodels.empirical._bands import chunks, split_rows
from msmodels.empirical._rates import COLUMNS as RATE_COLUMNS
from msmodels.errors import MsmodelsError
from msmodels.inputs._states import state_mask
from msmodels.inputs._table import as_table
from msmodels.lexis._lexis import Lexis, checked
from msmodels.lexis.records._arrays import Records
from msmodels.numerics._arrays import Floats, Ints
from msmodels.numerics._ties import count_before, count_through
from msmodels.numerics.inference._intervals import level, poisson_limits
from msmodels.reporting._groups import By, Groups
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
    table = _rate_table(reference, lex)
    targets = records.absorbing if to_state is None else state_mask(to_state, lex.states)
    if not targets.any():
        raise MsmodelsError("No absorbing state is there to count. Name the event with to_state=.")
    event = records.event & targets[records.target]
    if from_state is None:
        origins = ~targets
        origins[records.origin[event]] = True
    else:
        origins = state_mask(from_state, lex.states)
    at_risk = origins[records.origin]
    if not at_risk.any():
        raise MsmodelsError("No record is at risk of the event. Check from_state and to_state.")
    rows = records.row[at_risk]
    _check_known(lex, rows, table)
    if not isinstance(reference, RateTable):
        _warn_of_values_at_entry(lex, rows, table)
    groups, group = Groups.of(lex.data, by, _COLUMNS, rows=rows)
    observed = np.bincount(group[event[at_risk]], minlength=len(groups))
    expected = np.bincount(group, _expected(lex, rows, table))
    exposure = np.bincount(group, lex.data["lex_dur"].to_numpy()[rows])
    _warn_of_unit(observed.sum(), expected.sum(), len(np.unique(records.person[at_risk])))
    scale = 1 / np.where(expected > 0, expected, np.nan)
    ratios = (count * scale for count in (observed, *poisson_limits(observed, ci)))
    columns = dict(zip(_COLUMNS, (observed, expected, exposure, *ratios), strict=True))
    return pd.DataFrame(columns, groups.index())


def _rate_table(reference: RateTable | pd.DataFrame, lex: Lexis) -> RateTable:
    if isinstance(reference, RateTable):
        return reference
    reference = as_table(reference, "reference, unless it is a RateTable,")
    if "rate" not in reference and {"events", "exposure"} <= set(reference):
        rate = reference["events"] / reference["exposure"]
        reference = reference.drop(columns=list(RATE_COLUMNS), errors="ignore").assign(rate=rate)
    keys = [name for name in reference if name != "rate"]
    strange = [name for name in keys if name not in lex.data]
    if "rate" not in reference or strange:
        problem = f"the records lack its column(s) {some(strange)}" if strange else "it has none"
        raise MsmodelsError(
            "A frame of reference rates has a column 'rate', and others named as the clocks "
            f"({some(lex.timescales)}) or covariates, but {problem}. Rename or drop columns, or "
            "name them in ms.hazards.RateTable."
        )
    clocks = [name for name in keys if name in lex.timescales]
    reference = reference.assign(**{name: _lower_ends(reference[name]) for name in clocks})
    return RateTable(reference, clocks, [name for name in keys if name not in clocks])


def _lower_ends(bands: pd.Series) -> pd.Series | Floats:
    """A table's bands as numbers. A first band with no lower end gets one before all follow-up."""
    if not all(isinstance(band, pd.Interval) for band in bands):
        return bands
    return np.nan_to_num(np.array([band.left for band in bands], dtype=float), neginf=-1e12)


def _check_known(lex: Lexis, rows: Ints, table: RateTable) -> None:
    for kind, names, known in [
        ("timescale", table.timescales, lex.timescales),
        ("column", table.by, lex.data),
    ]:
        for name in names:
            if name not in known:
                raise unknown(kind, name, known)
            missing = lex.data["lex_id"].iloc[rows[lex.data[name].isna().to_numpy()[rows]]]
            if len(missing):
                raise MsmodelsError(
                    f"The reference rates need {name!r}, which is missing in "
                    f"{counted(len(missing), 'record')}: {name_ids(missing)}. "
                    "Fill it in, or leave those records out with lex.query or from_state=."
                )


def _warn_of_values_at_entry(lex: Lexis, rows: Ints, table: RateTable) -> None:
    """A frame's ``age`` may be meant for the clock, and match the column that started it."""
    first = np.unique(lex._records.persons(), return_index=True)[1]
    for name, clock in product(table.by, [c for c in lex.timescales if c not in table.timescales]):
        try:
            breaks = np.unique(np.asarray(table.frame[name], dtype=float))
            band = count_through(breaks, np.asarray(lex.data[name], dtype=float))
        except (TypeError, ValueError):
            continue
        start = lex.data[clock].to_numpy()
        at_entry = np.ptp(band) > 0 and (band == count_through(breaks, start))[first].all()
        moves_on = count_before(breaks, start + lex.data["lex_dur"].to_numpy()) > band
        if (at_entry or str(name).casefold() == clock.casefold()) and moves_on[rows].any():
            warn(
                f"The reference rates are looked up by the column {name!r}, which stays fixed "
                f"while the clock {clock!r} runs on. To follow the clock, rename it to {clock!r} "
                f"in the reference; to keep it fixed, use ms.hazards.RateTable(by={name!r})."
            )
            return


def _warn_of_unit(observed: int, expected: float, persons: int) -> None:
    if expected > persons and poisson_limits([observed], 0.95)[1][0] < 0.02 * expected:
        warn(
            f"The reference rates expect {expected:,.0f} events in {counted(persons, 'person')}, "
            f"who had {observed:,}. They must be per unit of the clocks' time: for rates per "
            "1,000, use ms.hazards.RateTable(..., per=1000)."
        )


def _expected(lex: Lexis, rows: Ints, table: RateTable) -> Floats:
    """The reference rate's integral over each of the records."""
    expected = np.zeros(len(lex.data))
    for chunk in chunks(rows):
        pieces, source = split_rows(lex, chunk, table._lookup.breaks)
        cells = pieces[table.timescales].assign(**{k: lex.data[k].array[source] for k in table.by})
        expected += np.bincount(source, table.rate(cells) * pieces["lex_dur"], len(expected))
    return expected[rows]
