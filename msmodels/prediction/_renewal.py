"""Solve for some rows: refine their grids of entry times until the error is small enough."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from msmodels.numerics._arrays import Floats, Ints
from msmodels.numerics._cells import rule
from msmodels.prediction._entry_grid import EntryGrid
from msmodels.prediction._follow import follow
from msmodels.prediction._network import Known, Network, Problem

_TIMES_AT_ONCE = 20
_NUMBERS_AT_ONCE = 4_000_000


def solve(problem: Problem) -> tuple[Floats, Floats]:
    """Each row's totals (rows, times + 1, exits, draws), and a bound on their error."""
    rows = np.arange(len(problem.start))
    totals, error = np.zeros((len(rows), *problem.shape)), np.zeros(len(rows))
    stay = problem.plan.stays[0]
    if not stay.exits or problem.times[-1] == 0:
        return totals, error
    if not stay.onward:
        cohorts = problem.cohorts(0, rows, np.zeros(len(rows)))
        for flows in follow(cohorts, problem.aim / 300, problem.discount):
            own, values = flows.totals(problem.times, problem.discount)
            totals[np.ix_(own, range(totals.shape[1]), stay.numbers)] = values
        return totals, error + problem.aim / 30
    # Each time needs cells of its own, so many times at once would cost their square.
    count = len(problem.times)
    for some in np.array_split(np.arange(count), -(-count // _TIMES_AT_ONCE)):
        for own, values, bound in _adapt(replace(problem, times=problem.times[some])):
            totals[np.ix_(own, np.append(some, count))] = values
            error[own] = np.maximum(error[own], bound)
    # Following the cohorts adds a little to the error from sharing entries among them.
    return totals, np.maximum(error, problem.aim / 3)


def _adapt(problem: Problem) -> Iterator[tuple[Ints, Floats, Floats]]:
    """Refine each row's grid for the estimate. Yield rows, their totals and their errors."""
    plan, alone = problem.plan, replace(problem, draws=None)
    own = rule(7 if problem.draws is None else 4)
    grid = EntryGrid.first(np.arange(len(problem.start)), problem.times, plan.jumps, own)
    effort = 1.0 if problem.draws is None else 0.05
    waiting = [(some, 0, Known()) for some in _in_batches(alone, grid)]
    while waiting:
        grid, done, known = waiting.pop()
        network = Network(alone, grid, known)
        rows = grid.row[grid.firsts]
        error, rough, kind = network.errors()
        again = np.logical_or.reduceat(rough, grid.firsts) & (network.effort() < effort)
        again &= done < problem.rounds
        if again.any():
            finer = grid.divided(rough, kind, network.suspects()).of_rows(rows[again])
            known = network.reusable()
            waiting += [(some, done + 1, known) for some in _in_batches(alone, finer)]
        if problem.draws is None:
            yield rows[~again], network.totals()[~again], error[~again]
        elif not again.all():
            for some in _in_batches(problem, grid.of_rows(rows[~again])):
                yield some.row[some.firsts], Network(problem, some, {}).totals(), np.zeros(1)


def _in_batches(problem: Problem, grid: EntryGrid) -> Iterator[EntryGrid]:
    nodes = np.diff(grid.firsts, append=len(grid.row)) * grid.stride * (len(problem.plan.stays) - 1)
    slots, exits, columns = problem.shape
    numbers = nodes * columns * (slots * exits + (0 if problem.plan.depth == 1 else 2 * nodes))
    batch = np.cumsum(numbers) // _NUMBERS_AT_ONCE
    for points in np.split(grid.points, grid.firsts[np.flatnonzero(np.diff(batch)) + 1]):
        yield replace(grid, points=points)
