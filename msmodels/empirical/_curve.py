"""One Aalen-Johansen curve: its values, their errors, and the area under it."""

from dataclasses import dataclass

import numpy as np

from msmodels.empirical._increments import Increments
from msmodels.empirical._variance import Greenwood, Jackknife
from msmodels.numerics._arrays import Bools, Floats
from msmodels.numerics._product_integral import discounted_length, generator, jump_matrix, propagate
from msmodels.numerics._ties import count_through


@dataclass(frozen=True, eq=False)
class Curve:
    start_time: float
    times: Floats
    steps: Floats
    #: Before any step and after each.
    prob: Floats
    noise: Greenwood | Jackknife | None

    @classmethod
    def of(
        cls, jumps: Increments, start_time: float, start: int | Bools, variance: str | None
    ) -> "Curve":
        """``start`` is a state, or marks the records whose states are the starting mix."""
        records = jumps.records
        if isinstance(start, int):
            mix, starters = np.eye(len(records.states))[start], np.zeros(len(records))
        else:
            starters = jumps.weights * start / jumps.weights[start].sum()
            mix = np.bincount(records.origin, jumps.weights * start, len(records.states))
            mix = mix / mix.sum()
        steps = _steps(jumps)
        prob = np.minimum(propagate(mix[None], steps)[:, 0], 1.0)
        noise: Greenwood | Jackknife | None = None
        if variance == "greenwood":
            noise = Greenwood.of(steps, prob, jumps.per_head, int(np.count_nonzero(starters)))
        elif variance == "jackknife":
            noise = _jackknife(jumps, steps, prob, starters)
        return cls(start_time, jumps.times, steps, prob, noise)

    def at(self, times: Floats) -> Floats:
        """The probabilities and their standard errors: 2 by times by states."""
        variances = np.zeros_like(self.prob) if self.noise is None else self.noise.variances()
        # What is left at a certainty is the rounding of sums that cancel.
        variances[(self.prob == 0) | ((self.prob > 0).sum(axis=1, keepdims=True) == 1)] = 0.0
        place = count_through(self.times, times)
        return np.stack([self.prob[place], np.sqrt(variances[place])])

    def area(self, until: float, discount: float, values: Floats) -> Floats:
        """Valued times in state and their standard errors: 2 by the columns of ``values``."""
        edges = np.concatenate([[self.start_time], self.times, [np.inf]]).clip(max=until)
        edges = (edges - self.start_time).clip(0)
        earned = discounted_length(edges[:-1], edges[1:], discount)[::-1, None, None] * values.T
        # Backwards from the end: what being in each state after each step is worth.
        worth = propagate(earned[0], self.steps[::-1].swapaxes(1, 2), earned[1:])
        worth = worth[::-1].swapaxes(1, 2)
        estimate = self.prob[0] @ worth[0]
        variance = np.zeros_like(estimate) if self.noise is None else self.noise.variance_of(worth)
        return np.stack([estimate, np.sqrt(variance)])


def _steps(jumps: Increments) -> Floats:
    steps = jump_matrix(jumps.hazards())
    # When all at risk leave, by several routes, the chance of staying is 0 and not 1e-16.
    stay = np.einsum("kii->ki", steps)
    stay[stay < 1e-14] = 0.0
    return steps


def _jackknife(jumps: Increments, steps: Floats, prob: Floats, starters: Floats) -> Jackknife:
    records, stop = jumps.records, jumps.sets.stop
    unit, share = np.eye(steps.shape[1]), prob[:-1] * jumps.per_head
    occupied, risk_set = np.unique(records.origin, return_inverse=True)
    moved = np.flatnonzero(records.event)
    origin, kick = records.origin[moved], np.zeros((len(records), len(unit)))
    size = jumps.weights[moved] * share[stop[moved] - 1, origin]
    kick[moved] = size[:, None] * (unit[records.target[moved]] - unit[origin])
    return Jackknife(
        steps,
        drift=(-share[:, :, None] * generator(steps))[:, occupied],
        person=records.person,
        risk_set=risk_set,
        weights=jumps.weights,
        first=jumps.sets.first,
        stop=stop,
        initial=starters[:, None] * (unit[records.origin] - prob[0]),
        kick=kick,
    )
