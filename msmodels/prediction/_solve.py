"""The solver over a population and parameter draws, in blocks of a size set by the input alone."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from msmodels.errors import MsmodelsError
from msmodels.numerics._arrays import Floats, Ints, distinct
from msmodels.numerics._cells import sum_by
from msmodels.numerics._chunks import map_chunks
from msmodels.prediction._cohorts import Anchored
from msmodels.prediction._graph import Graph
from msmodels.prediction._network import Problem
from msmodels.prediction._plan import Plan, plan_stays
from msmodels.prediction._renewal import solve
from msmodels.prediction._start import Start
from msmodels.prediction._study import Study, Totals
from msmodels.transitions._draws import Estimate

#: What is promised, and what is aimed for; looser where a baseline is a staircase of chance jumps.
_PROMISE, _AIM = 1e-5, 3e-6
_ROUGH_PROMISE, _ROUGH_AIM = 1e-4, 3e-5
# A draw is corrected by what the same coarse solution does to the estimate.
_DRAW_AIM, _ROUGH_DRAW_AIM = 3e-4, 3e-3
_DRAWS_AT_ONCE = 50
_ROWS_AT_ONCE, _FEW_ROWS = 200, 8
_NUMBERS_AT_ONCE = 4_000_000
_LEFT_AT_THE_END, _ENDLESS = 1e-8, 1e13


def plans_for(graph: Graph, start: Start) -> dict[int, Plan]:
    """A plan for each state that rows start in, or `Unsolvable`."""
    return {int(state): plan_stays(graph, start, state) for state in np.unique(start.state)}


@dataclass(frozen=True)
class _Block:
    """Distinct rows that start in one state, and what each weighs in the groups."""

    start: Start
    #: For each pair of a row and a group, in order of row: the row, the group, and the weight.
    row: Ints
    group: Ints
    weight: Floats

    def split(self, size: int) -> Iterator["_Block"]:
        for first in range(0, len(self.start), size):
            some = slice(*np.searchsorted(self.row, [first, first + size]))
            start = self.start.take(slice(first, first + size))
            yield _Block(start, self.row[some] - first, self.group[some], self.weight[some])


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

    def __call__(self, task: tuple[_Block, int | None]) -> _Answer:
        block, number = task
        problem = self._problem(block.start, number)
        totals, errors = solve(problem)
        notes = list(problem.notes)
        if np.isinf(self.times[-1]):
            notes += _check_tail(problem, totals)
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
        problem = Problem(plan, start, self.times, self.discount, aim)
        if np.isinf(self.times[-1]):
            # A draw may take longer to end than the estimate does.
            end = _horizon(problem) * (1 if number is None else 2)
            problem = replace(problem, times=np.append(self.times[:-1], end))
        if number is None:
            return problem
        size = min(_DRAWS_AT_ONCE, self.draws - number * _DRAWS_AT_ONCE)
        draws = Anchored.over(self.estimates, self.seed, number, 1 + size)
        return replace(problem, aim=_ROUGH_DRAW_AIM if plan.rough else _DRAW_AIM, draws=draws)


def solved(study: Study, groups: range, discount: float, executor: Any) -> Totals:
    """The totals of some groups: the estimate, and then each draw."""
    graph, rows = study.graph, study.rows(groups)
    start, weight = study.start.take(rows), study.weight[rows]
    group, plans = study.group[rows] - groups.start, plans_for(graph, start)
    work = _Work(plans, study.times, discount, study.estimates, study.seed, study.draws)
    initial = np.zeros((len(groups), len(graph.states)))
    np.add.at(initial, (group, start.state), weight)
    moves = np.zeros((1 + study.draws, len(groups), len(study.times) + 1, len(graph.exits)))
    blocks = list(_distinct_rows(graph, start, group, weight))
    tasks, total = _tasks(blocks, study.draws, moves[0, 0].size)
    threads = total > 4 and graph.thread_safe()
    error, notes = np.zeros(len(groups)), dict[str, None]()
    for answer in map_chunks(work, tasks, executor, threads=threads, label="Solving", total=total):
        notes |= dict.fromkeys(answer.notes)
        if answer.number is None:
            moves[0, answer.groups] += answer.sums[0]
            error[answer.groups] += answer.error
        else:
            drawn = moves[1 + answer.number * _DRAWS_AT_ONCE :][:_DRAWS_AT_ONCE]
            drawn[:, answer.groups] += answer.sums[1:] - answer.sums[0]
    moves[1:] += moves[0]
    initial = np.broadcast_to(initial, (len(moves), *initial.shape))
    return Totals(initial, moves, float(error.max()), tuple(notes))


def _tasks(
    blocks: list[_Block], draws: int, numbers: int
) -> tuple[Iterator[tuple[_Block, int | None]], int]:
    """The tasks, and how many they are, if a row's totals are so many numbers."""
    room = 1 + _NUMBERS_AT_ONCE // max(1, numbers)
    passes: list[tuple[int, Sequence[int | None]]] = [(min(_ROWS_AT_ONCE, room), [None])]
    if draws:
        passes.append(
            (min(_FEW_ROWS, 1 + room // _DRAWS_AT_ONCE), range(-(-draws // _DRAWS_AT_ONCE)))
        )
    tasks = (
        (some, number)
        for size, each in passes
        for block in blocks
        for some in block.split(size)
        for number in each
    )
    return tasks, sum(-(-len(x.start) // size) * len(each) for size, each in passes for x in blocks)


def _distinct_rows(graph: Graph, start: Start, group: Ints, weight: Floats) -> Iterator[_Block]:
    read = [part.columns for exit in graph.exits for part in exit.parts]
    names = None if None in read else frozenset[str]().union(*filter(None, read))
    bare = replace(start, table=pd.DataFrame(index=pd.RangeIndex(len(start))))
    for state in np.unique(start.state):
        rows = np.flatnonzero(start.state == state)
        kind, examples = distinct(start.columns(names, rows).values(), len(rows))
        pairs, pair = np.unique(kind * (group[-1] + 1) + group[rows], return_inverse=True)
        row, own = np.divmod(pairs, group[-1] + 1)
        yield _Block(bare.take(rows[examples]), row, own, np.bincount(pair, weight[rows]))


def _remaining(problem: Problem, totals: Floats) -> Floats:
    """The share (rows, draws) that is not absorbed at the last time."""
    stays = problem.plan.stays
    final = {
        number
        for stay in stays
        for place, number in enumerate(stay.numbers)
        if stay.targets[place] < 0 and place not in dict(stay.onward)
    }
    return bool(stays[0].exits) - totals[:, -2, sorted(final)].sum(axis=1)


def _horizon(problem: Problem) -> float:
    """A time, later than the finite ones, by which next to nobody is left."""
    end = max(1.0, 1.25 * problem.times[:-1].max(initial=0.0))
    while end < _ENDLESS:
        trial = replace(problem, times=np.array([end]), discount=0.0, rounds=0, notes={})
        left = np.abs(_remaining(trial, solve(trial)[0])).max()
        if left < _LEFT_AT_THE_END:
            return end
        end *= 4 if left > 0.9 or end > 1e4 else 2
    raise MsmodelsError(
        f"An infinite horizon needs absorption to be certain, but a share of {left:.3g} is never "
        "absorbed: the rates die away, or a baseline ends with its data. Give a finite last time."
    )


def _check_tail(problem: Problem, totals: Floats) -> list[str]:
    left, notes = _remaining(problem, totals), []
    if left.max() > 1e-3:
        notes.append(
            "Under some parameter draws lives go on far longer than estimated, or for ever, so the "
            "lifelong intervals are too narrow. Give a finite last time."
        )
    lived = totals[:, -1, :, 0].sum(axis=1)
    if not problem.discount and (left[:, 0] * problem.times[-1] > 1e-4 * lived + 1e-6).any():
        notes.append(
            "A few lives last so long that the lifelong time in state may be much larger than "
            "reported, or infinite. Give a finite last time, or discount."
        )
    return notes
