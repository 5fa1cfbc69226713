"""Where the knots of a spline go."""

from functools import partial
from numbers import Integral
from typing import Any

import numpy as np

from msmodels._messages import some, unknown, warn
from msmodels.errors import MsmodelsError
from msmodels.lexis._lexis import Lexis, check_lexis
from msmodels.lexis.records._selection import at_risk_of, choose_transitions
from msmodels.numerics._arrays import Floats
from msmodels.numerics._ties import merge_ties


def event_knots(
    lex: Lexis, timescale: str, n: int, from_state: Any = None, to_state: Any = None
) -> Floats:
    """Spline knots with equally many events between them.

    These are the knots of ``Ns(timescale, n_knots=n)`` in a model of the same transitions.

    Parameters
    ----------
    lex : Lexis
        The follow-up.
    timescale : str
        The clock on which the events are timed.
    n : int
        The number of knots, the outer two included.
    from_state, to_state : label or list of labels, optional
        The transitions whose events count. By default, all into absorbing states.

    Returns
    -------
    numpy.ndarray
        The quantiles (i - 0.5) / n of the event times. On a clock that starts at 0: 0, and
        then the quantiles i / n. Knots that coincide are merged, with a warning.

    Examples
    --------
    >>> import pandas as pd, msmodels as ms
    >>> data = pd.DataFrame({"age": 60, "years": [1, 2, 3, 4, 5]})
    >>> lex = ms.Lexis(data, entry={"Age": "age", "Dur": 0}, duration="years",
    ...                entry_state="Well", exit_state=["Dead"] * 5)
    >>> ms.event_knots(lex, "Age", 2), ms.event_knots(lex, "Dur", 2)
    (array([62., 64.]), array([0., 3.]))
    """
    check_lexis(lex)
    if timescale not in lex.timescales:
        raise unknown("timescale", timescale, lex.timescales)
    transitions = choose_transitions(lex._prototypes, from_state, to_state)
    times = np.concatenate(list(lex._each(partial(_event_times, timescale, transitions))))
    return knots_at_events(times, n, timescale in lex._layout.durations, timescale)


def _event_times(timescale: str, transitions: Any, lex: Lexis) -> Floats:
    ends = lex.data[timescale].to_numpy() + lex.data["lex_dur"].to_numpy()
    return ends[at_risk_of(lex, transitions)[1]]


def knots_at_events(times: Floats, n: int, duration: bool, name: str) -> Floats:
    check_count(n, "The number of knots", 2)
    times = times[np.isfinite(times)]
    if not len(times):
        raise MsmodelsError(
            f"There are no events with a value of {name} to place knots at. "
            "Check from_state and to_state, or give knots=."
        )
    if duration:
        return distinct_knots(np.append(0.0, np.quantile(times, np.arange(1, n) / n)), name)
    return distinct_knots(np.quantile(times, (np.arange(n) + 0.5) / n), name)


def distinct_knots(knots: Floats, name: str) -> Floats:
    merged = merge_ties(knots)[0]
    if len(merged) < 2:
        raise MsmodelsError(
            f"All knots for {name} fall at {some(merged)}, and a spline needs two. "
            "Give knots=, or use a linear term."
        )
    if len(merged) < len(knots):
        warn(
            f"Ties in {name} leave {len(merged)} distinct knots of the {len(knots)} asked for: "
            f"{some(merged.round(6), 10)}. Ask for fewer, or give knots=."
        )
    return merged


def given_knots(knots: Any, name: str) -> Floats:
    try:
        values = np.unique(np.asarray(knots, dtype=float))
    except (TypeError, ValueError):
        values = np.empty(0)
    if len(values) < 2 or not np.isfinite(values).all():
        raise MsmodelsError(
            f"The knots for {name} must be at least two different finite numbers, the outer "
            f"knots included, not {knots!r}. To ask for a number of knots, use n_knots=."
        )
    return values


def check_count(value: Any, what: str, least: int) -> None:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise MsmodelsError(f"{what} must be a whole number of {least} or more, not {value!r}.")
