"""The actuarial life table: survival from counts in bands."""

from itertools import pairwise
from numbers import Real

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from msmodels._messages import warn
from msmodels.errors import MsmodelsError
from msmodels.inputs._arguments import as_times, position
from msmodels.lexis._lexis import Lexis, checked
from msmodels.lexis.records._arrays import Records
from msmodels.numerics._arrays import Bools, Floats, Ints
from msmodels.numerics._product_integral import propagate
from msmodels.numerics._ties import count_before, count_through, merge_ties, tolerance
from msmodels.numerics.inference._intervals import level, limits, probability_limits
from msmodels.reporting._groups import By, Groups, members

#: The part of a band for which someone who is censored in it counts as at risk.
_CENSORING = {"start": 0.0, "middle": 0.5, "end": 1.0}
Columns = dict[str, np.ndarray]


def actuarial_table(
    lex: Lexis,
    breaks: ArrayLike,
    timescale: str | None = None,
    censoring: str = "middle",
    *,
    by: By = None,
    closed: str = "right",
    a: float | None = None,
    ci: float = 0.95,
) -> pd.DataFrame:
    """Build the actuarial life table of the time until any absorbing state.

    Parameters
    ----------
    lex : Lexis
        The follow-up. Select the records of one state for the time until leaving that.
    breaks : array_like
        The ends of the bands. The last may be ``np.inf``; otherwise the table, and its life
        expectancy, stop there.
    timescale : str, optional
        The clock. By default, time since each person's entry.
    censoring : {"middle", "start", "end"}
        Where in its band a censoring is taken to lie.
    by : str or list of str, optional
        Columns that group the records.
    closed : {"right", "left"}
        Whether an exit exactly on a break belongs to the band before it or after it.
    a : float, optional
        Chiang's a, the part of a band lived by those who have the event in it. By default the
        observed mean in each band; 0.5 spreads events evenly.
    ci : float
        The level of the limits.

    Returns
    -------
    DataFrame
        Indexed by the groups and ``band``. The counts ``entering`` (at the band's start),
        ``late`` (entries inside it), ``censored`` and ``events``; ``exposure`` and ``rate``;
        ``at_risk`` and the probability ``q``; ``a``; ``survival`` to the band's end, with
        Greenwood's error and log-log limits; and ``expectancy`` at its start, with Chiang's
        error. Errors and limits are in columns such as ``survival_se``.

    Examples
    --------
    >>> import pandas as pd, msmodels as ms
    >>> people = pd.DataFrame({"years": [1, 1, 3, 4], "end": ["Dead", "Well", "Dead", "Well"]})
    >>> lex = ms.Lexis(people, {"t": 0}, {"t": "years"}, entry_state="Well", exit_state="end")
    >>> ms.actuarial_table(lex, [0, 2, 4])[["at_risk", "q", "survival", "expectancy"]].round(2)
                at_risk     q  survival  expectancy
    band
    (0.0, 2.0]      3.5  0.29      0.71        2.79
    (2.0, 4.0]      2.0  0.50      0.36        1.50
    """
    ci = level(ci)
    position("value of censoring", censoring, list(_CENSORING))
    position("value of closed", closed, ["right", "left"])
    if a is not None and not (isinstance(a, Real) and 0 <= a <= 1):
        raise MsmodelsError(f"a must be a number from 0 to 1, or None, not {a!r}.")
    records = Records.of(checked(lex)._records, timescale)
    edges = _edges(breaks, records.start)
    if not records.absorbing.any():
        raise MsmodelsError(
            "The records have no absorbing state, so no event ends them. Select the records of "
            "one state with lex.query, or use ms.life_table."
        )
    records = records.take(~records.absorbing[records.origin])
    groups, group = Groups.of(lex.data, by, ["band"], rows=records.row)
    bands = pd.IntervalIndex.from_breaks(edges, closed, name="band")
    tables = []
    for number, in_group in enumerate(map(records.take, members(group, len(groups)))):
        table = _counts(in_group, edges, closed, _CENSORING[censoring])
        if a is not None:
            table["a"] = np.where(np.isnan(table["a"]), np.nan, a)
        tables.append(pd.DataFrame(table | _estimates(table, np.diff(edges), ci)))
        unknown = np.isnan(tables[-1]["survival"])
        if unknown.any():
            warn(
                f"Nobody is at risk in the band {bands[unknown.argmax()]}{groups.place(number)}, "
                "so survival and life expectancy are unknown. Choose breaks within the follow-up."
            )
    return pd.concat(tables).set_axis(groups.index(bands))


def _edges(breaks: ArrayLike, known: Floats) -> Floats:
    edges = merge_ties(as_times(breaks, "breaks", infinite=True, known=known))[0]
    if len(edges) < 2:
        raise MsmodelsError("breaks must give at least two ends of bands, as in range(0, 121, 30).")
    return edges


def _counts(records: Records, edges: Floats, closed: str, censored_share: float) -> Columns:
    """What was observed in each band. Band k is number k + 1 here: 0 lies before the first."""
    enters, stops = records.entering(), ~records.continued()
    start, end = records.start[enters], records.end[stops]
    dies = records.absorbing[records.target[stops]]
    first = count_through(edges, start)
    last = np.maximum(first, (count_before if closed == "right" else count_through)(edges, end))
    lower, upper = np.append(-np.inf, edges), np.append(edges, np.inf)
    late = start > lower[first] + tolerance(start)
    # Someone who is censored on a band's upper end was seen through all of it.
    withdrawn = ~dies & (end < upper[last] - tolerance(end))

    def total(band: Ints, weights: Floats | Bools | None = None) -> np.ndarray:
        return np.bincount(band, weights, len(edges) + 2)

    entering = np.cumsum(total(first + late) - total(last + 1))
    lost = (1 - censored_share) * withdrawn
    lost = np.where(late & (first == last), np.minimum(lost, 0.5), lost)
    at_risk = entering + 0.5 * total(first, late) - total(last, lost)
    events, inner = total(last[dies]), slice(1, len(edges))
    lived = total(last[dies], (end - lower[last])[dies])[inner] / np.diff(edges)
    exposure = np.array(_time_between(start, end, edges))
    a = np.divide(lived, events[inner], out=np.full(len(lived), 0.5), where=events[inner] > 0)
    return {
        "entering": entering[inner],
        "late": total(first[late])[inner],
        "censored": total(last[~dies])[inner],
        "events": events[inner],
        "exposure": exposure,
        "rate": events[inner] / np.where(exposure > 0, exposure, np.nan),
        "at_risk": np.maximum(at_risk, events)[inner],
        "a": np.where(np.isfinite(edges[1:]), a.clip(0, 1), np.nan),
    }


def _time_between(start: Floats, end: Floats, edges: Floats) -> list[float]:
    return [np.sum(end.clip(low, high) - start.clip(low, high)) for low, high in pairwise(edges)]


def _estimates(table: Columns, width: Floats, ci: float) -> Columns:
    events, a, open_ended = table["events"], table["a"], np.isinf(width)
    longest = np.cumsum(width[::-1])[::-1]
    empty = np.where(open_ended, ~(table["rate"] > 0), table["at_risk"] <= 0)
    at_risk = np.where(empty, np.inf, table["at_risk"])
    q = np.where(open_ended & ~empty, 1.0, events / at_risk)
    p, q_variance = 1 - q, q * (1 - q) / at_risk
    survival = np.cumprod(p)
    before = np.append(1.0, survival[:-1])
    survival_se = np.sqrt(_accumulate(p**2, before**2 * q_variance))

    # In an open-ended band the rate is constant, and the time left is its inverse.
    width, a = np.where(open_ended, 0.0, width), np.where(open_ended, 0.0, a)
    tail = np.where(open_ended & ~empty, table["exposure"] / np.maximum(events, 1), 0.0)
    expectancy = _accumulate(p[::-1], (width * (p + a * q) + tail)[::-1])[::-1]
    lost_by_event = width * (1 - a) + np.append(expectancy[1:], 0.0)
    added = lost_by_event**2 * q_variance + tail**2 / np.maximum(events, 1)
    expectancy_se = np.sqrt(_accumulate(p[::-1] ** 2, added[::-1])[::-1])

    after_gap = np.where(np.cumsum(empty & (before > 0)) > 0, np.nan, 1.0)
    before_gap = np.where(_accumulate(p[::-1] > 0, empty[::-1])[::-1] > 0, np.nan, 1.0)
    survival, survival_se = survival * after_gap, survival_se * after_gap
    expectancy, expectancy_se = expectancy * before_gap, expectancy_se * before_gap
    # One person at risk gives q = 0 or 1, and no measure of its error.
    alone = at_risk <= 1
    survival_se[
        np.logical_and.accumulate(alone) | (np.cumsum(alone & (before == 1) & (q > 0)) > 0)
    ] = np.nan
    expectancy_se[alone & (expectancy_se == 0)] = np.nan
    lower, upper = np.clip(limits(expectancy, expectancy_se, ci), 0, longest)
    return {
        "q": np.where(empty, np.nan, q),
        **_named("survival", survival, survival_se, *probability_limits(survival, survival_se, ci)),
        **_named("expectancy", expectancy, expectancy_se, lower, upper),
    }


def _accumulate(factors: Floats | Bools, added: Floats | Bools) -> Floats:
    """The values of x, from 0, as it is multiplied by each factor and then added to."""
    steps, inflow = (np.asarray(x, dtype=float)[:, None, None] for x in (factors, added))
    return propagate(np.zeros((1, 1)), steps, inflow)[1:, 0, 0]


def _named(name: str, *columns: Floats) -> Columns:
    return dict(zip([name, f"{name}_se", f"{name}_lower", f"{name}_upper"], columns, strict=True))
