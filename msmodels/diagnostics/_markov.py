"""Test whether the rate of leaving a state depends on when it was entered."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from msmodels.errors import MsmodelsError
from msmodels.inputs._states import State
from msmodels.lexis._lexis import Lexis, check_lexis
from msmodels.lexis.records._selection import choose_transitions, describe
from msmodels.numerics._arrays import Floats
from msmodels.numerics._ties import tolerance
from msmodels.regression.cox._model import cox

_ENTRY, _SINCE_ENTRY = "lex_entry_time", "lex_time"


def markov_test(
    lex: Lexis,
    timescale: str | None = None,
    from_state: State | Sequence[State] | None = None,
    to_state: State | Sequence[State] | None = None,
    *,
    formula: str = "1",
    weights: ArrayLike | str | None = None,
    ci: float = 0.95,
) -> pd.DataFrame:
    """Test, for each transition, whether the time of entry to its origin matters.

    Each gets a Cox model on ``timescale`` with that time as a term. In a Markov process it has
    no effect. A sojourn that was under way when follow-up began counts as entered then, unless a
    clock that restarts in its state says when it did begin.

    Parameters
    ----------
    lex : Lexis
        The follow-up.
    timescale : str, optional
        The clock on which the process may be Markov. By default, time since each person's entry.
    from_state, to_state : label or list, optional
        By default, every transition out of a state that is entered at different times.
    formula : str
        Terms to adjust for, as in :func:`msmodels.cox`.
    weights : str or array, optional
        Sampling weights.
    ci : float
        The level of the limits.

    Returns
    -------
    pandas.DataFrame
        By ``from_state`` and ``to_state``: ``events``; the rate ratio for entering one unit of
        time later, as ``estimate``, ``lower`` and ``upper``; and Wald's chi-squared
        ``statistic`` with its ``pvalue``.

    Examples
    --------
    >>> import pandas as pd, msmodels as ms
    >>> data = pd.DataFrame({"ill": [1, 2, 3, 1, 2, 3], "t": [4, 7, 5, 8, 6, 9]})
    >>> lex = ms.Lexis(data, {"time": 0}, {"time": "t"}, entry_state="H", exit_state=["D"] * 6)
    >>> ms.markov_test(lex.cut("ill", "I")).index.tolist()
    [('I', 'D')]
    """
    check_lexis(lex)
    clock = _SINCE_ENTRY if timescale is None else lex._records.timescale(timescale)
    lex._records.refuse_stacked("ms.markov_test")
    now = lex._records.elapsed() if timescale is None else lex.data[clock].to_numpy(dtype=float)
    entry = _entry_times(lex, now)
    layout = replace(lex._layout, timescales={clock: None, **lex._layout.timescales})
    records = Lexis._from_records(lex.data.assign(**{clock: now, _ENTRY: entry}), layout)
    chosen = _testable(lex, entry, from_state, to_state)
    rows = []
    for origin, target in chosen:
        fit = cox(
            f"{formula} + {_ENTRY}", records, clock, [origin], [target], weights=weights
        ).fit()
        ratio = fit.rate_ratios(ci=ci).loc[_ENTRY]
        rows.append([fit.n_events, *ratio, fit.tvalues[_ENTRY] ** 2, fit.pvalues[_ENTRY]])
    return pd.DataFrame(
        rows,
        index=pd.MultiIndex.from_tuples(chosen, names=["from_state", "to_state"]),
        columns=["events", "estimate", "lower", "upper", "statistic", "pvalue"],
    )


def _entry_times(lex: Lexis, now: Floats) -> Floats:
    """When each record's sojourn began, on the timescale whose values are ``now``."""
    state = lex.data["lex_state"]
    opens = np.ones(len(now), dtype=bool)
    opens[1:] = (
        lex.data["lex_event"].to_numpy(dtype=bool)[:-1]
        | (np.diff(lex._records.persons()) != 0)
        | (np.diff(state.cat.codes.to_numpy()) != 0)
    )
    entry = now.copy()
    for clock, restarts in lex._layout.timescales.items():
        if restarts:
            since = lex.data[clock].to_numpy(dtype=float)
            known = state.isin(restarts).to_numpy() & ~np.isnan(since)
            entry[known] = now[known] - since[known]
    return entry[opens][np.cumsum(opens) - 1]


def _testable(
    lex: Lexis,
    entry: Floats,
    from_state: State | Sequence[State] | None,
    to_state: State | Sequence[State] | None,
) -> list[tuple[State, State]]:
    def varies(origin: State) -> bool:
        times = entry[lex.data["lex_state"].isin([origin]).to_numpy()]
        return bool((np.abs(times - times[0]) > tolerance(times[0])).any())

    pairs = choose_transitions(
        lex._records, from_state, lex.states if to_state is None else to_state
    )
    untestable = tuple(pair for pair in pairs if not varies(pair[0]))
    if untestable and (from_state is not None or untestable == pairs):
        raise MsmodelsError(
            f"There is nothing to test for {describe(untestable)}: on this timescale everybody "
            "enters the origin at the same time. Choose another timescale or from_state."
        )
    return [pair for pair in pairs if pair not in untestable]
