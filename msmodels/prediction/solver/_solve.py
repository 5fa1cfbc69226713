"""Share out a study's rows and draws as tasks, and add the answers up by group.

Each distinct row is solved once, and the draws use a sample of a large population. The size of a
task is set by the input alone, so that the result is the same on any executor.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from msmodels.numerics._arrays import Floats, Ints, distinct
from msmodels.numerics._collocation import sum_by
from msmodels.numerics.inference._draws import Estimate
from msmodels.numerics.parallel._chunks import Executor, map_chunks, stream
from msmodels.prediction.setup._graph import Graph
from msmodels.prediction.setup._start import Start
from msmodels.prediction.setup._study import Study
from msmodels.prediction.setup._totals import Curves, Totals
from msmodels.prediction.solver._cohorts import AnchoredDraws
from msmodels.prediction.solver._network import Problem
from msmodels.prediction.solver._plan import Plan, plans_for
from msmodels.prediction.solver._renewal import check_tail, horizon, solve, to_the_end
from msmodels.reporting._groups import members
from msmodels.transitions._parts import Steps

#: What is promised, and what is aimed for; looser where a baseline is a staircase of chance jumps.
_PROMISE, _AIM = 1e-5, 3e-6
_ROUGH_PROMISE, _ROUGH_AIM = 1e-4, 3e-5
# A draw is corrected by what the same coarse solution does to the estimate.
_DRAW_AIM, _ROUGH_DRAW_AIM = 3e-4, 3e-3
_DRAWS_AT_ONCE = 50
_ROWS_AT_ONCE, _FEW_ROWS = 200, 8
_NUMBERS_AT_ONCE = 4_000_000
#: How many rows stand in for a large population, under one block of draws.
SAMPLE = 200


def draws_at_once(graph: Graph) -> int:
    """Fewer for a model whose many states or jumps take much memory."""
    bases = (part.baseline for exit in graph.exits for part in exit.parts)
    cells = 100 + sum(len(base.times) for base in bases if isinstance(base, Steps))
    size = cells * (len(graph.states) - len(graph.absorbing)) ** 2
    return int(np.clip(_NUMBERS_AT_ONCE // (2 * size), 1, _DRAWS_AT_ONCE))


@dataclass(frozen=True)
class DistinctRows:
    """Distinct rows that start in one state, and what each weighs in the groups."""

    start: Start
    #: For each pair of a row and a group, in order of row: the row, the group, and the weight.
    row: Ints
    group: Ints
    weight: Floats

    def split(self, size: int) -> Iterator["DistinctRows"]:
        for first in range(0, len(self.start), size):
            some = slice(*np.searchsorted(self.row, [first, first + size]))
            start = self.start.take(slice(first, first + size))
            yield DistinctRows(start, self.row[some] - first, self.group[some], self.weight[some])


class Rows:
    """The rows of some groups of a study. Groups count from the first of these."""

    def __init__(self, study: Study, groups: range) -> None:
        rows, self._seed, self._groups = study.rows(groups), study.seed, groups
        self.start, self.weight = study.start.take(rows), study.weight[rows]
        self.start = replace(self.start, index=pd.RangeIndex(len(rows)))
        self.group = study.group[rows] - groups.start
        read = [part.columns for exit in study.graph.exits for part in exit.parts]
        names = None if None in read else frozenset[str]().union(*filter(None, read))
        columns = self.start.columns(names, np.arange(len(rows))).values()
        self._kind = distinct([self.start.state, *columns], len(rows))[0]
        # Rows of one group and start state are sampled together, if they are many.
        part = distinct([self.group, self.start.state], len(rows))[0]
        large = np.bincount(part[distinct([part, self._kind], len(rows))[1]]) > 2 * SAMPLE
        self.unsampled = np.flatnonzero(~large[part])
        self._large = [
            stratum for stratum, big in zip(members(part, len(large)), large, strict=True) if big
        ]

    def sampled(self, number: int) -> list[DistinctRows]:
        """For one block of draws, two rows from each of many slices of equal weight.

        In further groups, as many again, the weights give the first rows' excess over the mean.
        """
        if not self._large:
            return []
        rows, weight = [], []
        for stratum in self._large:
            generator = stream(self._seed + 2, self._groups[self.group[stratum[0]]], number)
            places = (np.arange(SAMPLE) // 2 + generator.random(SAMPLE)) * 2 / SAMPLE
            through = np.cumsum(self.weight[stratum])
            rows.append(stratum[np.searchsorted(through, places * through[-1])])
            weight.append(np.full(SAMPLE, through[-1] / SAMPLE))
        row, share = np.concatenate(rows), np.concatenate(weight)
        groups = np.concatenate([self.group[row], self.group[row] + len(self._groups)])
        excess = share * np.tile([1, -1], len(row) // 2)
        return self.by_state(np.tile(row, 2), groups, np.concatenate([share, excess]))

    def by_state(self, rows: Ints, group: Ints, weight: Floats) -> list[DistinctRows]:
        found, state, groups = [], self.start.state[rows], 2 * len(self._groups)
        for same in (np.flatnonzero(state == one) for one in np.unique(state)):
            kind, examples = distinct([self._kind[rows[same]]], len(same))
            pairs, pair = np.unique(kind * groups + group[same], return_inverse=True)
            start = self.start.take(rows[same[examples]])
            total = sum_by(pair, weight[same], len(pairs))
            found.append(DistinctRows(start, pairs // groups, pairs % groups, total))
        return found


#: Rows, and the number of a block of draws or None for the estimate.
_Task = tuple[DistinctRows, int | None]


@dataclass(frozen=True)
class _Answer:
    number: int | None
    groups: Ints
    #: (draws, groups, times + 1, exits)
    sums: Floats
    #: For each group.
    error: Floats
    warnings: list[str]


@dataclass(frozen=True)
class _Work:
    plans: Mapping[int, Plan]
    times: Floats
    discount: float
    estimates: tuple[Estimate, ...]
    seed: int
    draws: int
    draws_at_once: int

    def __call__(self, task: _Task) -> _Answer:
        rows, number = task
        problem = self._problem(rows.start, number)
        totals, errors = solve(problem)
        warnings = list(problem.warnings)
        if np.isinf(self.times[-1]):
            totals = totals if number is None else to_the_end(problem, totals)
            warnings += check_tail(problem, totals)
        if number is None and errors.max() > (_ROUGH_PROMISE if problem.plan.rough else _PROMISE):
            warnings.append(
                "The solver reached its limit of work before its usual accuracy; the result's "
                "numerical_error says how far off it may be. Compare with method='simulate'."
            )
        groups, place = np.unique(rows.group, return_inverse=True)
        sums, error = (
            sum_by(place, x[rows.row], len(groups), rows.weight) for x in (totals, errors)
        )
        return _Answer(number, groups, np.moveaxis(sums, -1, 0), error, warnings)

    def _problem(self, start: Start, number: int | None) -> Problem:
        plan = self.plans[start.state[0]]
        # Where all entries to the last block are at jumps, a few rows can afford to follow each.
        exact = plan.depth == 1 and not plan.blocks[0].smooth and len(start) <= _FEW_ROWS
        aim = _ROUGH_AIM if plan.rough and not exact else _AIM
        infinite = bool(np.isinf(self.times[-1]))
        problem = Problem(plan, start, self.times, self.discount, aim, infinite=infinite)
        if infinite:
            # A draw may take longer to end than the estimate does.
            end = horizon(problem) * (1 if number is None else 2)
            problem = replace(problem, times=np.append(self.times[:-1], end))
        if number is None:
            return problem
        size = min(self.draws_at_once, self.draws - number * self.draws_at_once)
        draws = AnchoredDraws.over(self.estimates, self.seed, number, 1 + size)
        return replace(problem, aim=_ROUGH_DRAW_AIM if plan.rough else _DRAW_AIM, draws=draws)


def solved(
    study: Study, groups: range, discount: float, executor: Executor | None
) -> Totals[Curves]:
    """The totals of some groups."""
    graph, rows, draws = study.graph, Rows(study, groups), study.draws
    plans = plans_for(graph, rows.start)
    work = _Work(
        plans, study.times, discount, study.estimates, study.seed, draws, study.draws_at_once
    )
    initial = np.zeros((len(groups), len(graph.states)))
    np.add.at(initial, (rows.group, rows.start.state), rows.weight)
    estimate = np.zeros((1, len(groups), len(study.times) + 1, len(graph.exits)))
    # The draws less the estimate, and the half draws less the draws.
    changes = np.zeros((2, draws, *estimate.shape[1:]))
    tasks, total = _tasks(rows, study, estimate.size // len(groups))
    # With cycles, one task may use much of the memory allowed.
    threads = total > 4 and graph.thread_safe() and all(x.depth is not None for x in plans.values())
    error, warnings = np.zeros(len(groups)), dict[str, None]()
    for answer in map_chunks(work, tasks, executor, threads=threads, label="Solving", total=total):
        warnings |= dict.fromkeys(answer.warnings)
        if answer.number is None:
            estimate[0, answer.groups] += answer.sums[0]
            error[answer.groups] += answer.error
        else:
            half, group = np.divmod(answer.groups, len(groups))
            draw = answer.number * study.draws_at_once + np.arange(len(answer.sums) - 1)
            changes[half, draw[:, None], group] += answer.sums[1:] - answer.sums[0]
    drawn, halves = changes
    drawn += estimate
    halves += drawn
    once, each = initial[None], np.broadcast_to(initial, (draws, *initial.shape))
    return Totals(
        estimate=Curves(once, estimate),
        draws=Curves(each, drawn),
        half_draws=Curves(each, halves),
        replicates=Curves(once[:0], estimate[:0]),
        error=float(error.max()),
        warnings=tuple(warnings),
    )


def _tasks(rows: Rows, study: Study, numbers: int) -> tuple[Iterator[_Task], int]:
    """The tasks, and how many they are, if a row's totals are so many numbers."""
    room = 1 + _NUMBERS_AT_ONCE // max(1, numbers)
    every = rows.by_state(np.arange(len(rows.group)), rows.group, rows.weight)
    work: list[tuple[DistinctRows, int, int | None]]
    work = [(some, min(_ROWS_AT_ONCE, room), None) for some in every]
    size, small = min(_FEW_ROWS, 1 + room // study.draws_at_once), rows.unsampled
    unsampled = rows.by_state(small, rows.group[small], rows.weight[small]) if study.draws else []
    for number in range(-(-study.draws // study.draws_at_once)):
        work += [(some, size, number) for some in unsampled + rows.sampled(number)]
    tasks = ((few, number) for some, size, number in work for few in some.split(size))
    return tasks, sum(-(-len(some.start) // size) for some, size, _ in work)
