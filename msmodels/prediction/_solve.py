"""The solver over a population and parameter draws, in blocks of a size set by the input alone."""

from collections.abc import Iterator, Mapping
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
from msmodels.prediction._plan import Plan, plan_stays
from msmodels.prediction._renewal import Problem, solve
from msmodels.prediction._start import Start
from msmodels.prediction._study import Study, Totals
from msmodels.transitions._draws import Estimate

#: What is promised, and what is aimed for; looser where a baseline is a staircase of chance jumps.
_PROMISE, _AIM = 1e-5, 3e-6
_ROUGH_PROMISE, _ROUGH_AIM = 1e-4, 3e-5
# A draw is corrected by what the same coarse solution does to the estimate.
_DRAW_AIM = 3e-4
_DRAWS_AT_ONCE = 50
_ROWS_AT_ONCE, _ROWS_WITH_DRAWS = 200, 8
_NUMBERS_AT_ONCE = 4_000_000
_LEFT_AT_THE_END, _ENDLESS = 1e-8, 1e13


def plans_for(graph: Graph, start: Start) -> dict[int, Plan]:
    """A plan for each state that rows start in, or `Unsolvable`."""
    return {int(state): plan_stays(graph, start, state) for state in np.unique(start.state)}


@dataclass(frozen=True)
class _Block:
    """Distinct rows that start in one state, and what each weighs in the groups."""

    start: Start
    groups: Ints
    #: For each pair of a row and a group: the row, the place in ``groups``, and the weight.
    row: Ints
    place: Ints
    weight: Floats


@dataclass(frozen=True)
class _Work:
    plans: Mapping[int, Plan]
    times: Floats
    discount: float
    estimates: tuple[Estimate, ...]
    seed: int

    def __call__(self, task: tuple[_Block, int | None]) -> tuple[Floats, float, list[str]]:
        """A block's sums (variations, groups, times + 1, exits), their error, and warnings."""
        block, number = task
        plan = self.plans[block.start.state[0]]
        rough = any(s.estimate is not None for stay in plan.stays for _, _, s in stay.steps)
        aim = _ROUGH_AIM if rough and len(plan.stays) > 1 else _AIM
        problem = Problem(plan, block.start, self.times, self.discount, aim)
        if endless := np.isinf(self.times[-1]):
            # A draw may take longer to end than the estimate does.
            end = _horizon(problem) * (1 if number is None else 2)
            problem = replace(problem, times=np.append(self.times[:-1], end))
        if number is not None:
            draws = Anchored.over(self.estimates, self.seed, number, 1 + _DRAWS_AT_ONCE)
            problem = replace(problem, aim=_DRAW_AIM, draws=draws)
        totals, errors = solve(problem)
        notes = list(problem.notes) + (_check_tail(problem, totals) if endless else [])
        sums, error = (
            sum_by(block.place, x[block.row], len(block.groups), block.weight)
            for x in (totals, errors)
        )
        if number is None and errors.max() > (_ROUGH_PROMISE if rough else _PROMISE):
            notes.append(
                "The solver reached its limit of work before its usual accuracy; the result's "
                "numerical_error says how far off it may be. Compare with method='simulate'."
            )
        return np.moveaxis(sums, -1, 0), float(np.max(error / _shares(block))), notes


def _shares(block: _Block) -> Floats:
    return np.bincount(block.place, block.weight)


def solved(study: Study, groups: range, discount: float, executor: Any) -> Totals:
    """The totals of some groups: the estimate, and then each draw."""
    graph, rows = study.graph, study.rows(groups)
    start, group, weight = (
        study.start.take(rows),
        study.group[rows] - groups.start,
        study.weight[rows],
    )
    work = _Work(plans_for(graph, start), study.times, discount, study.estimates, study.seed)
    initial = np.zeros((len(groups), len(graph.states)))
    np.add.at(initial, (group, start.state), weight)
    moves = np.zeros((1 + study.draws, len(groups), len(study.times) + 1, len(graph.exits)))
    room = max(1, _NUMBERS_AT_ONCE // moves[0, 0].size)
    blocks = _blocks(graph, start, group, weight, min(_ROWS_AT_ONCE, room))
    tasks: list[tuple[_Block, int | None]] = [(block, None) for block in blocks]
    if study.draws:
        size = min(_ROWS_WITH_DRAWS, 1 + room // _DRAWS_AT_ONCE)
        numbers = range(-(-study.draws // _DRAWS_AT_ONCE))
        tasks += [(one, k) for one in _blocks(graph, start, group, weight, size) for k in numbers]
    threads = len(tasks) > 4 and graph.thread_safe()
    answers = map_chunks(work, tasks, executor, threads=threads, label="Solving")
    error, notes = 0.0, dict[str, None]()
    for (sums, bound, met), (block, number) in zip(answers, tasks, strict=True):
        notes |= dict.fromkeys(met)
        if number is None:
            moves[0, block.groups] += sums[0]
            error = max(error, bound)
        else:
            drawn = moves[1 + number * _DRAWS_AT_ONCE :][:_DRAWS_AT_ONCE]
            drawn[:, block.groups] += sums[1 : 1 + len(drawn)] - sums[0]
    moves[1:] += moves[0]
    return Totals(
        np.broadcast_to(initial, (len(moves), *initial.shape)), moves, error, tuple(notes)
    )


def _blocks(graph: Graph, start: Start, group: Ints, weight: Floats, size: int) -> Iterator[_Block]:
    """Each distinct row once."""
    read = [part.columns for exit in graph.exits for part in exit.parts]
    names = None if None in read else frozenset[str]().union(*filter(None, read))
    bare = replace(start, table=pd.DataFrame(index=pd.RangeIndex(len(start))))
    for state in np.unique(start.state):
        rows = np.flatnonzero(start.state == state)
        kind, examples = distinct(start.columns(names, rows).values(), len(rows))
        pairs, pair = np.unique(kind * (group[-1] + 1) + group[rows], return_inverse=True)
        total, (kind, own) = np.bincount(pair, weight[rows]), np.divmod(pairs, group[-1] + 1)
        for first in range(0, len(examples), size):
            some = slice(*np.searchsorted(kind, [first, first + size]))
            groups, place = np.unique(own[some], return_inverse=True)
            chosen = bare.take(rows[examples[first : first + size]])
            yield _Block(chosen, groups, kind[some] - first, place, total[some])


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
