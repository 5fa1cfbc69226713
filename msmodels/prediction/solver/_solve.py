"""The solver over a population and parameter draws, in blocks of a size set by the input alone."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from msmodels.numerics._arrays import Floats, Ints
from msmodels.numerics._collocation import sum_by
from msmodels.numerics.inference._draws import Estimate
from msmodels.numerics.parallel._chunks import map_chunks
from msmodels.prediction.setup._graph import Graph
from msmodels.prediction.setup._start import Start
from msmodels.prediction.setup._study import Study, Totals
from msmodels.prediction.solver._cohorts import Anchored
from msmodels.prediction.solver._infinite_horizon import check_tail, horizon, to_the_end
from msmodels.prediction.solver._network import Problem
from msmodels.prediction.solver._plan import Plan, plan_blocks
from msmodels.prediction.solver._renewal import solve
from msmodels.prediction.solver._rows import Block, Rows
from msmodels.transitions._parts import Steps

#: What is promised, and what is aimed for; looser where a baseline is a staircase of chance jumps.
_PROMISE, _AIM = 1e-5, 3e-6
_ROUGH_PROMISE, _ROUGH_AIM = 1e-4, 3e-5
# A draw is corrected by what the same coarse solution does to the estimate.
_DRAW_AIM, _ROUGH_DRAW_AIM = 3e-4, 3e-3
_DRAWS_AT_ONCE = 50
_ROWS_AT_ONCE, _FEW_ROWS = 200, 8
_NUMBERS_AT_ONCE = 4_000_000


def plans_for(graph: Graph, start: Start) -> dict[int, Plan]:
    """A plan for each state that rows start in, or `Unsolvable`."""
    return {int(state): plan_blocks(graph, start, state) for state in np.unique(start.state)}


def draws_at_once(graph: Graph) -> int:
    """Fewer for a model whose many states or jumps take much memory."""
    bases = (part.baseline for exit in graph.exits for part in exit.parts)
    cells = 100 + sum(len(own.times) for own in bases if isinstance(own, Steps))
    size = cells * (len(graph.states) - len(graph.absorbing)) ** 2
    return int(np.clip(_NUMBERS_AT_ONCE // (2 * size), 1, _DRAWS_AT_ONCE))


@dataclass(frozen=True)
class _Answer:
    #: The number of the block of draws, or None for the estimate.
    number: int | None
    groups: Ints
    #: (draws, groups, times + 1, exits)
    sums: Floats
    #: For each group.
    error: Floats
    notes: list[str]


@dataclass(frozen=True)
class _Work:
    plans: Mapping[int, Plan]
    times: Floats
    discount: float
    estimates: tuple[Estimate, ...]
    seed: int
    draws: int
    block: int

    def __call__(self, task: tuple[Block, int | None]) -> _Answer:
        block, number = task
        problem = self._problem(block.start, number)
        totals, errors = solve(problem)
        notes = list(problem.notes)
        if np.isinf(self.times[-1]):
            totals = totals if number is None else to_the_end(problem, totals)
            notes += check_tail(problem, totals)
        if number is None and errors.max() > (_ROUGH_PROMISE if problem.plan.rough else _PROMISE):
            notes.append(
                "The solver reached its limit of work before its usual accuracy; the result's "
                "numerical_error says how far off it may be. Compare with method='simulate'."
            )
        groups, place = np.unique(block.group, return_inverse=True)
        sums, error = (
            sum_by(place, x[block.row], len(groups), block.weight) for x in (totals, errors)
        )
        return _Answer(number, groups, np.moveaxis(sums, -1, 0), error, notes)

    def _problem(self, start: Start, number: int | None) -> Problem:
        plan = self.plans[start.state[0]]
        # Where all entries to the last stay are at jumps, a few rows can afford to follow each.
        exact = plan.depth == 1 and not plan.stays[0].smooth and len(start) <= _FEW_ROWS
        aim = _ROUGH_AIM if plan.rough and not exact else _AIM
        endless = bool(np.isinf(self.times[-1]))
        problem = Problem(plan, start, self.times, self.discount, aim, endless=endless)
        if endless:
            # A draw may take longer to end than the estimate does.
            end = horizon(problem) * (1 if number is None else 2)
            problem = replace(problem, times=np.append(self.times[:-1], end))
        if number is None:
            return problem
        size = min(self.block, self.draws - number * self.block)
        draws = Anchored.over(self.estimates, self.seed, number, 1 + size)
        return replace(problem, aim=_ROUGH_DRAW_AIM if plan.rough else _DRAW_AIM, draws=draws)


def solved(study: Study, groups: range, discount: float, executor: Any) -> Totals:
    """The totals of some groups.

    The variations are the estimate, each draw, and each draw from half of any sampled rows.
    """
    graph, rows, draws = study.graph, Rows(study, groups), study.draws
    plans = plans_for(graph, rows.start)
    work = _Work(plans, study.times, discount, study.estimates, study.seed, draws, study.block)
    initial = np.zeros((len(groups), len(graph.states)))
    np.add.at(initial, (rows.group, rows.start.state), rows.weight)
    moves = np.zeros((1 + 2 * draws, len(groups), len(study.times) + 1, len(graph.exits)))
    tasks, total = _tasks(rows, study, moves[0, 0].size)
    # With cycles, one task may use much of the memory allowed.
    threads = total > 4 and graph.thread_safe() and all(x.depth is not None for x in plans.values())
    error, notes = np.zeros(len(groups)), dict[str, None]()
    for answer in map_chunks(work, tasks, executor, threads=threads, label="Solving", total=total):
        notes |= dict.fromkeys(answer.notes)
        if answer.number is None:
            moves[0, answer.groups] += answer.sums[0]
            error[answer.groups] += answer.error
        else:
            half, group = np.divmod(answer.groups, len(groups))
            draw = 1 + answer.number * study.block + np.arange(len(answer.sums) - 1)
            moves[draw[:, None] + half * draws, group] += answer.sums[1:] - answer.sums[0]
    moves[1 : 1 + draws] += moves[0]
    moves[1 + draws :] += moves[1 : 1 + draws]
    initial = np.broadcast_to(initial, (len(moves), *initial.shape))
    return Totals(initial, moves, float(error.max()), tuple(notes))


def _tasks(
    rows: Rows, study: Study, numbers: int
) -> tuple[Iterator[tuple[Block, int | None]], int]:
    """The tasks, and how many they are, if a row's totals are so many numbers."""
    room = 1 + _NUMBERS_AT_ONCE // max(1, numbers)
    passes: list[tuple[list[Block], int, int | None]] = [
        (rows.all(), min(_ROWS_AT_ONCE, room), None)
    ]
    size, every = min(_FEW_ROWS, 1 + room // study.block), rows.unsampled() if study.draws else []
    passes += [(every + rows.sampled(k), size, k) for k in range(-(-study.draws // study.block))]
    work = [(block, size, number) for blocks, size, number in passes for block in blocks]
    tasks = ((some, number) for block, size, number in work for some in block.split(size))
    return tasks, sum(-(-len(block.start) // size) for block, size, _ in work)
