"""How the totals of cohorts respond to each rate and jump that they meet, in one backward pass.

A little more hazard moves some lives from its origin to its target. The totals gain that move,
and what is to come from the target less what was to come from the origin. What is to come solves
Kolmogorov's backward equations, here as the transpose of the forward collocation, so that a cell
that is short enough for the flows is short enough for their derivatives.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from msmodels.numerics._arrays import Floats, Ints
from msmodels.numerics._collocation import apply, collocation_inverse, later_integrals, rule
from msmodels.numerics._product_integral import discounted_length, propagate
from msmodels.numerics._ties import count_before
from msmodels.prediction.solver._cohorts import Cohorts
from msmodels.prediction.solver._flows import Cells
from msmodels.prediction.solver._network import Problem

#: From a block, rows, times (nodes, cells) of entry to it, and the middles of their cells or None
#: for an entry by a jump: all the totals (nodes, cells, 2 * times, exits) that follow.
Outcome = Callable[[int, Ints, Floats, Floats | None], Floats]


@dataclass(frozen=True)
class _Moves:
    """What a move is worth to the totals, at some instants (nodes, cells)."""

    #: To the totals of its own exit: (nodes, cells, 2 * times).
    own: Floats
    #: By exit into another block: (nodes, cells, 2 * times, outputs).
    onward: Mapping[int, Floats]


class Adjoint:
    """For cells that end at every reporting time. Totals are those of the exits ``outputs``."""

    def __init__(
        self,
        cohorts: Cohorts,
        cells: Cells,
        problem: Problem,
        outputs: Ints,
        outcome: Outcome | None,
    ) -> None:
        self._block = block = cohorts.block
        self._column = np.searchsorted(outputs, block.numbers)
        self._shape = problem.shape[0], len(outputs)
        size, states = len(cells.cohort), block.states
        left, row = cohorts.entry[cells.cohort] + cells.left, cohorts.row[cells.cohort]

        def moves(at: Floats, middle: Floats | None) -> _Moves:
            times, lag = problem.times, cohorts.lag[cells.cohort]
            first = (
                count_before(times, at[0] + lag)
                if middle is None
                else times.searchsorted(middle + lag)
            )
            counted = np.arange(len(times)) >= first[:, None]
            timed = discounted_length(0.0, at, problem.discount)[..., None] + problem.missed[row]
            own = np.concatenate([np.broadcast_to(counted, timed.shape), timed * counted], axis=-1)
            later = {
                place: outcome(to, row, at, middle)[..., outputs]
                for place, to in block.onward
                if outcome is not None
            }
            for totals in later.values() if lag.any() else ():
                totals[:, :, len(times) :] += (
                    problem.missed[row, :, None] * totals[:, :, : len(times)]
                )
            return _Moves(own, later)

        # Across each cell: where lives go, and what they add to the totals on the way.
        step = np.broadcast_to(np.eye(states), (size, states, states))
        added = np.zeros((size, states, np.prod(self._shape)))
        if cells.chances is not None:
            self._at_end = moves((left + cells.width)[None], None)
            step = jump = step + block.generators(cells.chances)[:, 0]
            added = by_jumps = self._added(cells.chances[None, ..., 0], self._at_end)[0]
        if cells.rates is not None:
            order = len(cells.rates)
            at = left + rule(order).nodes[1:, None] * cells.width
            self._at_nodes = moves(at, left + cells.width / 2)
            self._integrals = integrals = later_integrals(order)
            inverse = collocation_inverse(block.generators(cells.rates)[:, :, 0])
            within = inverse.reshape(size, order - 1, states, -1).sum(axis=1)
            amounts = integrals[-1][:, None, None] * cells.rates[1:, ..., 0]
            by_rates = self._added(amounts, self._at_nodes).swapaxes(0, 1).copy()
            by_rates = by_rates.reshape(size, (order - 1) * states, -1)
            added = within @ by_rates + within[..., -states:] @ added
            step = within[..., -states:] @ step

        # All cohorts in one product: a step of zeros parts each from the next.
        last = np.diff(cells.cohort, append=-1) != 0
        step = np.where(last[:, None, None], 0.0, step)
        initial = cohorts.initial(cells.cohort)[:, None]
        present = propagate(initial[0], step, last[:, None, None] * np.roll(initial, -1, axis=0))[
            :-1
        ]
        backward = (x[::-1].swapaxes(1, 2) for x in (step, added))
        to_come = propagate(np.zeros(added.shape[:0:-1]), *backward)[-2::-1].swapaxes(1, 2)
        to_come = np.multiply(to_come, ~last[:, None, None], order="C")
        self._after_jumps, self._present_at_end = to_come, present[:, 0]
        if cells.rates is not None:
            present = (present @ within).reshape(size, order - 1, states).swapaxes(0, 1)
            self._present, self._present_at_end = present, present[-1]
            by_rates[:, -states:] += to_come if cells.chances is None else by_jumps + jump @ to_come
            dual = (inverse @ by_rates).reshape(size, order - 1, states, -1).swapaxes(0, 1)
            # What is to come from each node, times the node's weight.
            self._to_come = apply(integrals.T, dual)

    def _added(self, amounts: Floats, moves: _Moves) -> Floats:
        """By origin, the worth (nodes, cells, states, totals) of so many moves by each exit."""
        worth = np.zeros((*amounts.shape[:2], self._block.states, *self._shape))
        for place, origin in enumerate(self._block.origins):
            amount = amounts[..., place, None]
            worth[:, :, origin, :, self._column[place]] += amount * moves.own
            if place in moves.onward:
                worth[:, :, origin] += amount[..., None] * moves.onward[place]
        return worth.reshape(*worth.shape[:3], -1)

    def to_rate(self, place: int, change: Floats) -> Floats:
        """The response (nodes, cells, totals) to a change in an exit's rate at the later nodes."""
        origin, target = self._block.origins[place], self._block.targets[place]
        gain = -self._to_come[:, :, origin]
        if target >= 0:
            gain += self._to_come[:, :, target]
        shaped, weight = gain.reshape(*gain.shape[:2], *self._shape), self._integrals[-1]
        shaped[..., self._column[place]] += weight[:, None, None] * self._at_nodes.own
        if place in self._at_nodes.onward:
            shaped += weight[:, None, None, None] * self._at_nodes.onward[place]
        shaped *= (change * self._present[:, :, origin])[..., None, None]
        return shaped.reshape(gain.shape)

    def to_chances(self, cell: Ints, change: Floats) -> Floats:
        """The response (cells, totals) to changes (cells, exits) in the chances at cells' ends."""
        moved = change * self._present_at_end[cell][:, self._block.origins]
        gain = (moved @ self._block.change)[:, None] @ self._after_jumps[cell]
        shaped, own = gain.reshape(len(cell), *self._shape), self._at_end.own[0, cell]
        for place in np.flatnonzero(moved.any(axis=0)).tolist():
            shaped[..., self._column[place]] += moved[:, place, None] * own
            if place in self._at_end.onward:
                shaped += moved[:, place, None, None] * self._at_end.onward[place][0, cell]
        return shaped.reshape(len(cell), -1)
