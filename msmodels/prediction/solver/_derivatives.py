"""The derivatives of the totals in every uncertain parameter and jump, by the chain rule.

`Adjoint` gives the response to each rate and jump, at a cost that is linear in their number.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from msmodels.numerics._arrays import Floats, Ints, expand
from msmodels.numerics._collocation import rule, sum_by
from msmodels.numerics._ties import just_before
from msmodels.numerics.inference._differences import log_slopes
from msmodels.prediction.setup._uncertainty import Uncertainty
from msmodels.prediction.solver._adjoint import Adjoint
from msmodels.prediction.solver._cohorts import Cohorts
from msmodels.prediction.solver._flows import Cells
from msmodels.prediction.solver._jumps import Jumps
from msmodels.prediction.solver._network import Network, Problem
from msmodels.prediction.solver._renewal import refined
from msmodels.transitions._parts import Part, Steps

_NUMBERS_AT_ONCE = 1_000_000
_TIMES_AT_ONCE = 24


def jacobian(problem: Problem, weights: sparse.csc_array, uncertainty: Uncertainty) -> Floats:
    """For sums of rows with ``weights`` (sums, rows): (uncertain, sums, 2 * times, exits)."""
    plan = problem.plan
    result = np.zeros((uncertainty.size, weights.shape[0], *problem.shape[:2]))
    # Each cell holds what is to come from each state, for each time and exit.
    cells = max(b.states * (20 + sum(len(s.times) for _, _, s in b.steps)) for b in plan.blocks)
    # Without cells of their own, as in a Markov model of jumps, more times can go together.
    most = _TIMES_AT_ONCE if plan.depth != 0 or plan.blocks[0].smooth else 8 * _TIMES_AT_ONCE
    size = int(np.clip(4 * _NUMBERS_AT_ONCE // (cells * plan.exits), 1, most))
    for rows, slots, part in problem.in_batches(size):
        total = _ChainRule(part, weights[:, rows], uncertainty)
        for number, cohorts, mass, network in _entered(part):
            total.add(number, cohorts, mass, network)
        result[:, :, slots] = total.result
    return result


def _entered(problem: Problem) -> Iterator[tuple[int, Cohorts, Floats, Network | None]]:
    """Each block's cohorts, the expected entries to each, and their network if there is one."""
    if not problem.plan.blocks[0].onward:
        yield 0, problem.at_start(0), np.ones(len(problem.start)), None
        return
    for network, done, _ in refined(problem):
        for number in range(len(problem.plan.blocks)):
            yield number, *network.entered(number, network.grid.rows[done]), network


class _ChainRule:
    """Adds up derivatives, a few cohorts at a time."""

    def __init__(
        self, problem: Problem, weights: sparse.csc_array, uncertainty: Uncertainty
    ) -> None:
        self.problem, self.weights, self.uncertainty = problem, weights, uncertainty
        self.result = np.zeros((uncertainty.size, weights.shape[0], *problem.shape[:2]))

    def add(self, number: int, cohorts: Cohorts, mass: Floats, network: Network | None) -> None:
        if not len(cohorts):
            return
        problem, block = self.problem, cohorts.block
        self._outputs = problem.plan.ahead[number]
        grid, outcome = (None, None) if network is None else (network.grid, network.outcome)
        numbers = block.states * problem.shape[0] * len(self._outputs)
        for flows in problem.follow(number, cohorts, grid, problem.times):
            every = replace(flows.cells(), cohort=flows.cohort)
            nodes = 1 if every.rates is None else len(every.rates)
            for cells in every.split(_NUMBERS_AT_ONCE // (nodes * numbers)):
                which, local = np.unique(cells.cohort, return_inverse=True)
                some, cells = cohorts.take(which), replace(cells, cohort=local)
                adjoint = Adjoint(some, cells, problem, self._outputs, outcome)
                self._add_rates(some, cells, mass[which], adjoint)
                self._add_jumps(some, cells, mass[which], adjoint)

    def _add_rates(self, cohorts: Cohorts, cells: Cells, mass: Floats, adjoint: Adjoint) -> None:
        for place, part in cohorts.block.smooth:
            if not any(map(self.uncertainty.place, part.estimates())):
                continue
            assert cells.rates is not None
            duration, inside = cohorts.nodes(rule(len(cells.rates)), cells.left, cells.width)
            base = partial(cohorts.base, part, cells.cohort, duration, cells.width)
            rate = cells.rates[:, :, place]
            if len(cohorts.block.exits[place].parts) > 1:
                own = cohorts.multiplied(base(None), place, part, cells.cohort, inside)
                rate = np.broadcast_to(own, rate.shape)
            response = adjoint.to_rate(place, rate[1:, :, 0] * mass[cells.cohort])
            self._add_multipliers(cohorts, place, part, cells.cohort, inside[1:], response)
            fit = part.baseline and part.baseline.estimate
            if fit and (first := self.uncertainty.place(fit)):
                places, slopes = log_slopes(base, fit)
                rows = cohorts.row[cells.cohort]
                self._add_params(first.start + places, rows, slopes[1:], response)

    def _add_jumps(self, cohorts: Cohorts, cells: Cells, mass: Floats, adjoint: Adjoint) -> None:
        if not (block := cohorts.block).steps:
            return
        ends = cells.cohort + 1j * (cells.left + cells.width)
        marks = [cohorts.passing(steps.timescale, steps.times) for _, _, steps in block.steps]
        passed = [
            (np.searchsorted(ends, c + (1 + 1e-13) * 1j * at) - 1, cohorts.jumps(i, c, at, j))
            for i, (c, at, j) in enumerate(marks)
        ]
        slopes = Jumps(block, len(ends), passed).slopes()
        for i, (place, part, steps) in enumerate(block.steps):
            cohort, duration, mark = marks[i]
            if len(cohort) and any(True for _ in part.estimates()):
                response = adjoint.to_chances(passed[i][0], slopes[i] * mass[cohort, None])
                at = just_before(duration)[None]
                self._add_multipliers(cohorts, place, part, cohort, at, response[None])
                self._add_own_jumps(steps, cohorts.row[cohort], mark, response)

    def _add_own_jumps(self, steps: Steps, row: Ints, mark: Ints, response: Floats) -> None:
        if first := self.uncertainty.place(steps):
            (sums, point, weight), size = self._pairs(row), self.weights.shape[0]
            low, count = mark.min(), np.ptp(mark) + 1
            total = sum_by((mark[point] - low) * size + sums, response[point], count * size, weight)
            self._store(slice(first.start + low, first.start + low + count), total)

    def _add_multipliers(
        self, cohorts: Cohorts, place: int, part: Part, cohort: Ints, at: Floats, response: Floats
    ) -> None:
        """From the response (nodes, points, totals) to the part's log at the durations ``at``."""
        fixed = []
        for multiplier in part.multipliers:
            if not (first := self.uncertainty.place(multiplier.estimate)):
                continue
            varies = multiplier.dependence.varies(cohorts.clocks)
            where = (cohort, at) if varies else (np.arange(len(cohorts)), np.zeros(len(cohorts)))
            places, slopes = multiplier.log_slopes(cohorts.frame(place, multiplier, *where))
            if varies:
                slopes = slopes.reshape(*at.shape, len(places))
                self._add_params(first.start + places, cohorts.row[cohort], slopes, response)
            else:
                fixed.append((first.start + places, slopes))
        if fixed:
            places, slopes = map(np.hstack, zip(*fixed, strict=True))
            whole = sum_by(cohort, response.sum(axis=0), len(cohorts))
            self._add_params(places, cohorts.row, slopes[None], whole[None])

    def _add_params(self, places: Ints, row: Ints, slopes: Floats, response: Floats) -> None:
        """Sum slopes (nodes, points, params) times the response (nodes, points, totals)."""
        if self.weights.shape[0] == 1:
            weighted = slopes * self.weights.toarray()[0, row, None]
            total = np.tensordot(weighted, response, ([0, 1], [0, 1]))[None]
        else:
            each = slopes.transpose(1, 2, 0) @ response.swapaxes(0, 1)
            sums, point, weight = self._pairs(row)
            total = sum_by(sums, each[point], self.weights.shape[0], weight)
        # Several multipliers may read one parameter.
        places, which = np.unique(places, return_inverse=True)
        self._store(places, sum_by(which, total.swapaxes(0, 1), len(places)))

    def _pairs(self, row: Ints) -> tuple[Ints, Ints, Floats]:
        """For each sum that a point's row is in: the sum, the point, and the weight."""
        ends = self.weights.indptr
        point, rank = expand(np.diff(ends)[row])
        entry = ends[row][point] + rank
        return self.weights.indices[entry], point, self.weights.data[entry]

    def _store(self, places: Ints | slice, values: Floats) -> None:
        shaped = values.reshape(-1, *self.result.shape[1:3], len(self._outputs))
        if len(self._outputs) < self.result.shape[3]:
            whole = np.zeros((len(shaped), *self.result.shape[1:]))
            whole[..., self._outputs], shaped = shaped, whole
        self.result[places] += shaped
