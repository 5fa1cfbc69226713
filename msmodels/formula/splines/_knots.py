"""Placing the knots of a spline: as given, at quantiles of events or values, or evenly."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from msmodels._messages import some, unknown, warn
from msmodels.errors import MsmodelsError
from msmodels.formula.splines._basis import as_numbers
from msmodels.inputs._arguments import refuse_long
from msmodels.inputs._containers import as_floats
from msmodels.inputs._states import State
from msmodels.inputs._times import dates_as_years
from msmodels.lexis._lexis import Lexis, check_lexis
from msmodels.lexis.records._selection import at_risk_of, choose_transitions
from msmodels.numerics._arrays import Floats
from msmodels.numerics._ties import merge_ties
from msmodels.numerics.parallel._memory import refuse_if_too_many


@dataclass(frozen=True)
class Argument:
    """A spline's argument in the fit. Its values are computed only if the knots need them."""

    name: str
    values: Callable[[], ArrayLike]
    at_events: Callable[[], ArrayLike] | None = None
    #: Whether it is a timescale that starts at 0.
    duration: bool = False
    #: If it moves with time: its evenly spaced quantiles over the time at risk.
    over_time: Callable[[], ArrayLike] | None = None

    @cached_property
    def finite(self) -> Floats:
        values = as_numbers(self.values())
        values = values[np.isfinite(values)]
        if not len(values):
            raise MsmodelsError(f"{self.name} has no finite values to place knots at.")
        return values


def ns_knots(
    x: Argument, knots: ArrayLike | None, n_knots: int | None, df: int | None, intercept: bool
) -> Floats:
    """The knots of ``Ns``: as given; by ``df``, at quantiles of x; by ``n_knots``, of events."""
    if knots is not None:
        return _given(knots, x.name)
    if df is not None:
        _check_count(df, f"df in Ns({x.name})", 2 if intercept else 1)
        shares = np.linspace(0, 1, df if intercept else df + 1)
        return _distinct(np.quantile(x.finite, shares), x.name)
    if x.at_events is None:
        raise MsmodelsError(
            "n_knots= places knots at events, so it works only in the formula of a msmodels "
            "fit. Elsewhere pass knots=ms.event_knots(lex, timescale, n)."
        )
    return _at_events(as_numbers(x.at_events()), n_knots or 0, x.duration, x.name)


def ps_knots(x: Argument, knots: ArrayLike | None, n_knots: int | None) -> Floats:
    """The knots of ``Ps``: as given, or evenly over the range of x, or at its few values."""
    observed = x.finite
    if knots is not None:
        return _given(knots, x.name)
    count = 10 if n_knots is None else n_knots
    _check_count(count, f"n_knots in Ps({x.name})", 3)
    values = merge_ties(observed)[0]
    if len(values) <= count:
        return values
    even = np.linspace(values[0], values[-1], count)
    early = _for_steep_start(x, even[0], even[1])
    early = early[early >= values[1]] if len(values) < len(observed) / 2 else early
    if n_knots is None:
        return np.union1d(even, early)
    if len(early):
        warn(
            f"The rate changes too fast at the start of {x.name} for {count} equally spaced knots. "
            f"Leave n_knots out, so that Ps({x.name}) adds knots there, or give knots=."
        )
    return even


def _for_steep_start(x: Argument, first: float, second: float) -> Floats:
    """Knots that close in on the first, as long as the rate is clearly uneven so near to it."""
    if x.at_events is None or x.over_time is None:
        return np.empty(0)
    events, quantiles = np.sort(as_numbers(x.at_events())), as_numbers(x.over_time())
    edges = first + (second - first) / 3.0 ** np.arange(8)
    time = np.interp(edges, quantiles, np.linspace(0, 1, len(quantiles)))
    counts = np.searchsorted(events, edges, side="right")
    with np.errstate(divide="ignore", invalid="ignore"):
        # The events up to each edge, against their share of those up to the edge before it.
        share, inner, outer = time[1:] / time[:-1], counts[1:], counts[:-1]
        z = (inner - outer * share) / np.sqrt(outer * share * (1 - share))
        ratio = inner / share / ((outer - inner) / (1 - share))
    uneven = np.flatnonzero(
        (np.abs(z) > 4) & (np.abs(np.log(ratio + 1e-9)) > np.log(2)) & (outer * share >= 5)
    )
    return edges[1 : uneven[-1] + 2] if len(uneven) else np.empty(0)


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
    transitions = choose_transitions(lex._prototypes._records, from_state, to_state)
    times = np.concatenate(list(lex._each(partial(_event_times, timescale, transitions))))
    return _at_events(times, n, timescale in lex._layout.durations, timescale)


def _event_times(
    timescale: str, transitions: tuple[tuple[State, State], ...], lex: Lexis
) -> Floats:
    ends = lex.data[timescale].to_numpy() + lex.data["lex_dur"].to_numpy()
    return ends[at_risk_of(lex._records, transitions)[1]]


def _at_events(times: Floats, n: int, duration: bool, name: str) -> Floats:
    _check_count(n, "The number of knots", 2)
    times = times[np.isfinite(times)]
    if not len(times):
        raise MsmodelsError(
            f"There are no events with a value of {name} to place knots at. "
            "Check from_state and to_state, or give knots=."
        )
    if duration:
        return _distinct(np.append(0.0, np.quantile(times, np.arange(1, n) / n)), name)
    return _distinct(np.quantile(times, (np.arange(n) + 0.5) / n), name)


def _distinct(knots: Floats, name: str) -> Floats:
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


def _given(knots: ArrayLike, name: str) -> Floats:
    refuse_long(knots, f"The spline of {name}", "knots")
    knots = dates_as_years(knots, f"The knots for {name}")
    try:
        values = np.unique(as_floats(np.asarray(knots)))
    except (TypeError, ValueError):
        values = np.empty(0)
    if len(values) < 2 or not np.isfinite(values).all():
        raise MsmodelsError(
            f"The knots for {name} must be at least two different finite numbers, the outer "
            f"knots included, not {knots!r}. To ask for a number of knots, use n_knots=."
        )
    return values


def _check_count(value: object, what: str, least: int) -> None:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise MsmodelsError(f"{what} must be a whole number of {least} or more, not {value!r}.")
    refuse_if_too_many(int(value), "knots", what)
