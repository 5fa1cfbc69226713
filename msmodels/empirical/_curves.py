"""Aalen-Johansen curves, and the answers that an `Occupancy` gets from them."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np

from msmodels.empirical._curve_variance import CurveJackknife, Greenwood
from msmodels.empirical._increments import Increments
from msmodels.empirical._steps import Steps
from msmodels.numerics._arrays import Bools, Floats, Ints
from msmodels.numerics._product_integral import discounted_length
from msmodels.numerics._ties import count_through
from msmodels.numerics.inference._bands import critical_values
from msmodels.numerics.inference._intervals import limits, normal_quantile, probability_limits
from msmodels.numerics.parallel._chunks import stream
from msmodels.reporting._at_risk import AtRisk
from msmodels.reporting._groups import Groups
from msmodels.reporting._shares import Band, Columns, Shares, Source, first_reaching

#: Of one curve in a figure.
_MOST_STEPS = 1000
VARIANCES: dict[str, type[CurveJackknife | Greenwood]] = {
    "jackknife": CurveJackknife,
    "greenwood": Greenwood,
}


@dataclass(frozen=True, eq=False)
class Curve:
    """One group's curve from one start: its values, their errors, and the area under it."""

    start_time: float
    times: Floats
    steps: Steps
    #: Before any step and after each.
    prob: Floats
    cov: Greenwood | CurveJackknife | None
    one_person_from: int
    at_risk: AtRisk

    @classmethod
    def of(
        cls, jumps: Increments, start_time: float, start: int | Bools, variance: str | None
    ) -> "Curve":
        """``start`` is a state, or marks the records whose states are the starting mix."""
        records = jumps.records
        if isinstance(start, int):
            mix, start_weights = np.eye(len(records.states))[start], np.zeros(len(records))
        else:
            start_weights = jumps.weights * start / jumps.weights[start].sum()
            mix = np.bincount(records.origin, jumps.weights * start, len(records.states))
            mix = mix / mix.sum()
        steps = Steps.of(jumps)
        prob = steps.curve(mix)
        cov = VARIANCES[variance](jumps, steps, prob, start_weights) if variance else None
        at_risk = AtRisk(
            records.states, records.origin, records.start, records.end, records.entering()
        )
        return cls(
            start_time, jumps.times, steps, prob, cov, _one_person_from(jumps, steps, prob), at_risk
        )

    def shares(self, shares: Shares) -> Floats:
        """The shares and their errors, before any step and after each: 2 by steps by shares."""
        prob, pool = shares(self.prob), shares.pool
        if self.cov is None:
            return np.stack([prob, np.zeros(prob.shape)])
        if shares.conditional:
            # A ratio's variance follows from those of its part, the rest and their sum.
            whole, count = pool.sum(axis=1, keepdims=True), pool.shape[1]
            every = self.cov.variances(np.hstack([pool, whole - pool, whole]))
            part, rest, both = np.split(every, [count, 2 * count], axis=1)
            variances = (1 - prob) * part + prob * rest - prob * (1 - prob) * both
            variances = variances.clip(0) / (self.prob @ whole).clip(1e-100) ** 2
        else:
            variances = self.cov.variances(pool)
        # What is left at a certainty is the rounding of sums that cancel.
        variances[(prob == 0) | ((prob > 0).sum(axis=1, keepdims=True) == 1)] = 0.0
        variances[self.one_person_from :] = np.nan
        return np.stack([prob, np.sqrt(variances)])

    def widening(self, shares: Shares, place: Ints, se: Floats, band: Band) -> Floats:
        """For each share, the width of its band at some places over that of its limits."""
        assert self.cov is not None
        sums, prob = self.prob[place] @ shares.pool, shares(self.prob[place])

        def deviations(paths: Floats) -> Floats:
            paths = paths @ shares.pool
            if not shares.conditional:
                return paths
            total = sums.sum(axis=1, keepdims=True).clip(1e-100)
            return (paths - prob * paths.sum(axis=2, keepdims=True)) / total

        paths = map(deviations, self.cov.wild_bootstrap(place, stream(band.seed)))
        return critical_values(paths, se, band.level) / normal_quantile(band.level)

    def area(self, until: float, discount: float, values: Floats) -> Floats:
        """Valued times in state, their errors, and the least and most that they could be.

        They come as 4 by the columns of ``values``.
        """
        edges = np.concatenate([[self.start_time], self.times, [np.inf]]).clip(max=until)
        edges = (edges - self.start_time).clip(0)
        lengths = discounted_length(edges[:-1], edges[1:], discount)
        ahead, gains = self.steps.values_ahead(lengths, values)
        estimate = self.prob[0] @ ahead
        se = np.zeros_like(estimate)
        if lengths[self.one_person_from :].any():
            se += np.nan
        elif self.cov is not None:
            se = np.sqrt(self.cov.variance_of(ahead, gains))
        least, most = lengths.sum() * np.array([values.min(axis=0), values.max(axis=0)])
        return np.stack([estimate, se, np.minimum(least, estimate), np.maximum(most, estimate)])


def _one_person_from(jumps: Increments, steps: Steps, prob: Floats) -> int:
    """The first of the curve's values that one person decides alone, which leaves no error."""
    records = jumps.records
    if records.person.min() == records.person.max():
        return 0
    for i in np.flatnonzero((steps.chance == 1) & (prob[steps.step, steps.origin] == 1)):
        if np.count_nonzero(steps.of_event == i) == 1:
            return int(steps.step[i]) + 1
    return len(prob)


@dataclass(eq=False)
class Estimated(Source):
    """Each group's curve; None where a landmark finds nobody."""

    groups: Groups
    times: Floats
    states: list[Hashable]
    curves: list[Curve | None]
    ci: float | None = None
    #: The scale of the limits.
    interval: str = "log-log"
    timescale: str | None = None
    method = "aalen-johansen"

    def __post_init__(self) -> None:
        self.at_risk = [None if curve is None else curve.at_risk for curve in self.curves]

    def prob(self, shares: Shares, band: Band | None) -> Columns:
        found = np.full((3, len(self.curves), len(self.times), len(shares.states)), np.nan)
        prob, se, reach = found
        for i, curve in enumerate(self.curves):
            if curve is not None:
                place = count_through(curve.times, self.times)
                prob[i], se[i] = curve.shares(shares)[:, place]
                reach[i] = se[i] * (curve.widening(shares, place, se[i], band) if band else 1)
        if self.ci is None:
            return {"estimate": prob}
        lower, upper = probability_limits(
            prob, reach, band.level if band else self.ci, self.interval
        )
        return {"estimate": prob, "se": se, "lower": lower, "upper": upper}

    def time(self, horizons: Floats, discount: float, values: Floats) -> Columns:
        missing = np.full((4, values.shape[1]), np.nan)
        areas = [
            [x.area(t, discount, values) if x else missing for t in horizons] for x in self.curves
        ]
        estimate, se, least, most = np.moveaxis(np.array(areas), 2, 0)
        if self.ci is None:
            return {"estimate": estimate}
        lower, upper = np.clip(limits(estimate, se, self.ci), least, most)
        return {"estimate": estimate, "se": se, "lower": lower, "upper": upper}

    def quantile(self, shares: Shares, q: float) -> Columns:
        """The limits are Brookmeyer and Crowley's: when the pointwise limits reach q."""
        found = np.full((3, len(self.curves)), np.nan)
        for i, curve in enumerate(self.curves):
            if curve is not None:
                count = int(count_through(curve.times, self.times[-1]))
                prob, se = curve.shares(shares)[:, : count + 1, 0]
                first = prob[np.isfinite(prob)][:1].sum()
                sides = probability_limits(prob, se, self.ci or 0.95, self.interval)
                place = first_reaching(
                    np.array([prob, *sides[:: -1 if first <= q else 1]]), q, first
                )
                found[:, i] = np.array([curve.start_time, *curve.times[:count], np.nan])[place]
        estimate, lower, upper = found
        if self.ci is None:
            return {"estimate": estimate}
        se = (upper - lower) / (2 * normal_quantile(self.ci))
        return {"estimate": estimate, "se": se, "lower": lower, "upper": upper}

    def with_steps(self) -> "Estimated":
        first, last = self.times[[0, -1]]
        inside = (x.times[(x.times > first) & (x.times < last)] for x in self.curves if x)
        steps = (times[:: 1 + len(times) // _MOST_STEPS] for times in inside)
        return replace(self, times=np.unique(np.concatenate([self.times, *steps])))
