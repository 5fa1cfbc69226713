"""Share rows and draws out as tasks, and add the answers up.

The size of a task is set by the input alone, so that the result is the same on any executor.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TypeVar

import numpy as np
from scipy import sparse

from msmodels.numerics._arrays import Floats, Ints
from msmodels.numerics._collocation import apply
from msmodels.numerics.inference._draws import Estimate
from msmodels.numerics.parallel._chunks import Executor, map_chunks
from msmodels.prediction.setup._graph import Graph
from msmodels.prediction.setup._start import Start
from msmodels.prediction.setup._study import Study
from msmodels.prediction.setup._uncertainty import Uncertainty
from msmodels.prediction.solver._cohorts import AnchoredDraws
from msmodels.prediction.solver._derivatives import jacobian
from msmodels.prediction.solver._landmarks import shared_lines
from msmodels.prediction.solver._network import Problem
from msmodels.prediction.solver._plan import MOST_DENSE, Plan
from msmodels.prediction.solver._renewal import check_tail, horizon, solve, to_the_end
from msmodels.transitions._parts import Steps

#: What is promised, and what is aimed for; looser where a baseline is a staircase of chance jumps.
_PROMISE, _AIM = 1e-5, 3e-6
_ROUGH_PROMISE, _ROUGH_AIM = 1e-4, 3e-5
# Enough for intervals: a draw is corrected by what the same coarse solution does to the estimate.
_COARSE_AIM, _ROUGH_COARSE_AIM = 3e-4, 3e-3
_DRAWS_AT_ONCE = 50
_ROWS_AT_ONCE, _FEW_ROWS = 200, 8
_NUMBERS_AT_ONCE = 4_000_000

T = TypeVar("T")


def draws_at_once(graph: Graph) -> int:
    """Fewer for a model whose many states or jumps take much memory."""
    bases = (part.baseline for exit in graph.exits for part in exit.parts)
    cells = 100 + sum(len(base.times) for base in bases if isinstance(base, Steps))
    states = len(graph.states) - len(graph.absorbing)
    size = cells * (len(graph.exits) if states > MOST_DENSE else states**2)
    return int(np.clip(_NUMBERS_AT_ONCE // (2 * size), 1, _DRAWS_AT_ONCE))


@dataclass(frozen=True)
class Rows:
    """Rows that start in one state, and what they weigh in some sums."""

    plan: Plan
    start: Start
    #: (sums, rows)
    weights: sparse.csc_array
    #: Whether they only show what is not linear in the draws, which needs little accuracy.
    typical: bool = False

    def split(self, size: int) -> Iterator[tuple[Ints, "Rows"]]:
        """A few rows at a time, with the sums that they are in."""
        for first in range(0, len(self.start), size):
            some = slice(first, first + size)
            sums = np.unique((weights := self.weights[:, some]).indices)
            yield sums, replace(self, start=self.start.take(some), weights=weights[sums])


#: The sums that some rows are in, those rows, and the number of a block of draws.
_Task = tuple[Ints, Rows, int]


@dataclass(frozen=True)
class _Work:
    """All that a worker needs of a study."""

    times: Floats
    discount: float
    estimates: tuple[Estimate, ...]
    seed: int
    draws: int
    draws_at_once: int

    def estimate(self, problem: Problem, rows: Rows, _: int) -> tuple[Floats, Floats]:
        totals, errors = solve(problem)
        if problem.infinite:
            problem.warnings.update(dict.fromkeys(check_tail(problem, totals)))
        if errors.max() > (_ROUGH_PROMISE if problem.plan.rough else _PROMISE):
            problem.warnings[
                "The solver reached its limit of work before its usual accuracy; the result's "
                "numerical_error says how far off it may be. Compare with method='simulate'."
            ] = None
        return apply(rows.weights, totals[..., 0]), rows.weights @ errors

    def changes(self, problem: Problem, rows: Rows, block: int) -> Floats:
        size = min(self.draws_at_once, self.draws - block * self.draws_at_once)
        draws = AnchoredDraws.over(self.estimates, self.seed, block, 1 + size)
        problem = replace(_coarse(problem, rows), draws=draws)
        if problem.infinite:
            # A draw may take longer to end than the estimate does.
            problem = replace(problem, times=np.append(self.times[:-1], 2 * problem.times[-1]))
        totals = solve(problem)[0]
        if problem.infinite:
            totals = to_the_end(problem, totals)
            problem.warnings.update(dict.fromkeys(check_tail(problem, totals)))
        sums = apply(rows.weights, totals)
        return np.moveaxis(sums[..., 1:] - sums[..., :1], -1, 0)

    def run(
        self, job: Callable[[Problem, Rows, int], T], task: _Task
    ) -> tuple[Ints, int, T, list[str]]:
        sums, rows, block = task
        problem = self.problem(rows.plan, rows.start)
        return sums, block, job(problem, rows, block), list(problem.warnings)

    def problem(self, plan: Plan, start: Start, trial: slice = slice(None)) -> Problem:
        """An infinite horizon is replaced by one that suits the rows ``trial``."""
        # Where all entries to the last block are at jumps, a few rows can afford to follow each.
        exact = plan.depth == 1 and not plan.blocks[0].smooth and len(start) <= _FEW_ROWS
        aim = _ROUGH_AIM if plan.rough and not exact else _AIM
        infinite = bool(np.isinf(self.times[-1]))
        problem = Problem(plan, start, self.times, self.discount, aim, infinite=infinite)
        if infinite:
            end = horizon(replace(problem, start=start.take(trial)), start.lag.max())
            return replace(problem, times=np.append(self.times[:-1], end))
        return problem


def _coarse(problem: Problem, rows: Rows) -> Problem:
    return replace(
        problem, aim=_ROUGH_COARSE_AIM if problem.plan.rough or rows.typical else _COARSE_AIM
    )


def _jacobian(uncertainty: Uncertainty, problem: Problem, rows: Rows, _: int) -> Floats:
    few = len(rows.start) <= _FEW_ROWS and not (problem.plan.rough or rows.typical)
    return jacobian(problem if few else _coarse(problem, rows), rows.weights, uncertainty)


@dataclass(eq=False)
class Solver:
    """Weighted sums of rows' totals (sums, 2 * times, exits), and their errors."""

    study: Study
    discount: float
    executor: Executor | None
    warnings: dict[str, None] = field(default_factory=dict)

    def __post_init__(self) -> None:
        study = self.study
        self.shape = 2 * len(study.times), len(study.graph.exits)
        self.work = _Work(
            study.times,
            self.discount,
            study.estimates,
            study.seed,
            study.draws,
            study.draws_at_once,
        )
        self._room = 1 + _NUMBERS_AT_ONCE // max(1, self.shape[0] * self.shape[1])

    def estimate(self, rows: Sequence[Rows], count: int) -> tuple[Floats, Floats]:
        """So many sums, and a bound on the error of each."""
        totals, error = np.zeros((count, *self.shape)), np.zeros(count)
        size = min(_ROWS_AT_ONCE, self._room)
        for sums, _, answer in self._map(self.work.estimate, rows, self._sizes(rows, size, 1)):
            totals[sums] += answer[0]
            error[sums] += answer[1]
        return totals, error

    def jacobian(self, rows: Sequence[Rows], count: int) -> Floats:
        """Their derivatives in all that is uncertain, along a new first axis."""
        uncertainty = self.study.uncertainty
        total = np.zeros((uncertainty.size, count, *self.shape))
        size = min(_ROWS_AT_ONCE // 4, self._room)
        for sums, _, answer in self._map(partial(_jacobian, uncertainty), rows, [size] * len(rows)):
            total[:, sums] += answer
        return total

    def changes(self, rows: Sequence[Rows], count: int, blocks: range) -> Floats:
        """What each draw of some blocks adds to them, along a new first axis."""
        each = self.study.draws_at_once
        draws = min(blocks.stop * each, self.study.draws) - blocks.start * each
        total = np.zeros((max(draws, 0), count, *self.shape))
        size = min(_FEW_ROWS, 1 + self._room // each)
        for sums, block, answer in self._map(
            self.work.changes, rows, self._sizes(rows, size, each), blocks
        ):
            total[(block - blocks.start) * each :][: len(answer), sums] += answer
        return total

    def _sizes(self, rows: Sequence[Rows], usual: int, draws: int) -> list[int]:
        """How many of each to a task: all that fit, where they share their life lines."""
        times, most = len(self.study.times), 1 + self._room // draws
        return [most if shared_lines(x.plan, x.start, times) else usual for x in rows]

    def _map(
        self,
        job: Callable[[Problem, Rows, int], T],
        rows: Sequence[Rows],
        sizes: Sequence[int],
        blocks: range = range(1),
    ) -> Iterator[tuple[Ints, int, T]]:
        sized = list(zip(rows, sizes, strict=True))
        tasks = (
            (*few, block) for some, size in sized for few in some.split(size) for block in blocks
        )
        total = len(blocks) * sum(-(-len(some.start) // size) for some, size in sized)
        # With cycles, one task may use much of the memory allowed.
        acyclic = all(some.plan.depth is not None for some in rows)
        threads = total > 4 and acyclic and self.study.graph.thread_safe()
        work = partial(self.work.run, job)
        answers = map_chunks(
            work, tasks, self.executor, threads=threads, label="Solving", total=total
        )
        for sums, block, answer, warnings in answers:
            self.warnings |= dict.fromkeys(warnings)
            yield sums, block, answer
