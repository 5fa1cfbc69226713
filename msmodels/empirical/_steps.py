"""The steps of an Aalen-Johansen curve, kept as the few transitions that each of them has.

With few states the steps are multiplied as full matrices, all at once. With many, full matrices
would be nearly all zeros and fill the memory, so the steps are taken in turn, on the states that
each one touches.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from msmodels.empirical._increments import Increments
from msmodels.numerics._arrays import Floats, Ints
from msmodels.numerics._collocation import sum_by
from msmodels.numerics._product_integral import jump_matrix, propagate

#: Up to this many states, full matrices are much the faster, and take little memory.
_FEW_STATES = 6
#: When all at risk leave, by several routes, the chance of staying is 0 and not this.
_ROUNDING = 1e-14


@dataclass(frozen=True, eq=False)
class Steps:
    """``count`` steps among ``size`` states. The arrays are by transition, in order of step."""

    count: int
    size: int
    step: Ints
    origin: Ints
    target: Ints
    chance: Floats
    #: For each record with an event, its transition.
    of_event: Ints

    @classmethod
    def of(cls, jumps: Increments) -> "Steps":
        records, size = jumps.records, len(jumps.records.states)
        cell = ((jumps.sets.stop - 1) * size + records.origin) * size + records.target
        cells, of_event = np.unique(cell[records.event], return_inverse=True)
        step, origin, target = np.unravel_index(cells, (max(len(jumps.times), 1), size, size))
        events = np.bincount(of_event, jumps.weights[records.event])
        chance = np.minimum(events / jumps.at_risk[step, origin], 1.0)
        return cls(len(jumps.times), size, step, origin, target, chance, of_event)

    @property
    def few_states(self) -> bool:
        return self.size <= _FEW_STATES

    def matrices(self) -> Floats:
        chances = np.zeros((self.count, self.size, self.size))
        chances[self.step, self.origin, self.target] = self.chance
        steps = jump_matrix(chances)
        stay = np.einsum("kii->ki", steps)
        stay[stay < _ROUNDING] = 0.0
        return steps

    def risk_sets(self) -> tuple[Ints, Ints, Ints]:
        """The step and origin of each risk set with events, and each transition's risk set."""
        cells, which = np.unique(self.step * self.size + self.origin, return_inverse=True)
        return *np.divmod(cells, self.size), which

    def in_turn(self, backwards: bool = False) -> Iterator[tuple[int, Ints, Floats]]:
        """Each step's number, the states that are left in it, and their rows of the generator."""
        step, origin, which = self.risk_sets()
        rows = np.zeros((len(step), self.size))
        rows[which, self.target] = self.chance
        leaving = rows.sum(axis=1)
        rows[np.arange(len(step)), origin] = -np.where(1 - leaving < _ROUNDING, 1.0, leaving)
        runs = list(enumerate(pairwise(np.searchsorted(step, np.arange(self.count + 1)).tolist())))
        for number, (first, stop) in reversed(runs) if backwards else runs:
            yield number, origin[first:stop], rows[first:stop]

    def curve(self, start: Floats) -> Floats:
        """The probabilities before any step and after each."""
        if self.few_states:
            return np.minimum(propagate(start[None], self.matrices())[:, 0], 1.0)
        prob = np.tile(start, (self.count + 1, 1))
        for k, origins, rows in self.in_turn():
            prob[k + 1] = prob[k] + prob[k, origins] @ rows
        return prob.clip(0, 1)

    def carry(self, start: Floats, moved: Floats) -> Floats:
        """Rows (steps + 1, rows, states) that take the steps, and ``moved`` (transitions, rows)."""
        cells = (self.step + 1) * self.size + np.array([self.target, self.origin])
        into, out = (sum_by(cell, moved, (self.count + 1) * self.size) for cell in cells)
        added = (into - out).reshape(self.count + 1, self.size, -1).swapaxes(1, 2)
        if self.few_states:
            return propagate(start, self.matrices(), added[1:])
        added[0] = start
        for k, origins, rows in self.in_turn():
            added[k + 1] += added[k] + added[k][:, origins] @ rows
        return added

    def values_ahead(self, lengths: Floats, values: Floats) -> tuple[Floats, Floats]:
        """The valued time ahead from each state at the start, and what each transition adds to it.

        ``lengths`` are the times before the first step and after each, and ``values`` (states by
        sums) is what a unit of time in each state is worth.
        """
        if self.few_states:
            in_step = lengths[::-1, None, None] * values.T
            ahead = propagate(in_step[0], self.matrices()[::-1].swapaxes(1, 2), in_step[1:])[::-1]
            after = self.step + 1
            return ahead[0].T, ahead[after, :, self.target] - ahead[after, :, self.origin]
        ahead, gains = lengths[-1] * values, np.empty((len(self.step), values.shape[1]))
        first = np.searchsorted(self.step, np.arange(self.count + 1))
        for k, origins, rows in self.in_turn(backwards=True):
            now = slice(first[k], first[k + 1])
            gains[now] = ahead[self.target[now]] - ahead[self.origin[now]]
            ahead[origins] += rows @ ahead
            ahead += lengths[k] * values
        return ahead, gains
