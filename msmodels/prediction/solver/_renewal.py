"""Solve for some rows: refine their grids of entry times until the error is small enough.

For an infinite horizon, a finite time is found that stands in for it.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from msmodels.errors import MsmodelsError
from msmodels.numerics._arrays import Bools, Floats, Ints
from msmodels.numerics._collocation import rule
from msmodels.prediction.setup._totals import NEGLIGIBLE
from msmodels.prediction.solver._entry_grid import EntryGrid, Points
from msmodels.prediction.solver._landmarks import backward, shared_lines
from msmodels.prediction.solver._network import Known, Network, Problem
from msmodels.timescales._integrate import cut_life_lines

_TIMES_AT_ONCE, _TIMES_BACKWARD = 20, 2
_NUMBERS_AT_ONCE = 4_000_000
# The most that one row may take: links bound the memory, and cells the time.
_MOST_LINKS, _MOST_CELLS = 6_000_000, 20_000_000
_LEFT_AT_THE_END, _LONGEST_HORIZON = 1e-8, 1e13


def solve(problem: Problem) -> tuple[Floats, Floats]:
    """Each row's totals (rows, 2 * times, exits, draws), and a bound on their error."""
    plan, size, count = problem.plan, len(problem.start), len(problem.times)
    totals, error = np.zeros((size, *problem.shape)), np.zeros(size)
    # Each time needs entry times of its own, so many times at once would cost their square.
    batch = count if plan.depth == 0 else _TIMES_AT_ONCE * (2 if plan.depth == 1 else 1)
    if shared_lines(plan, problem.start, count):
        batch = _TIMES_BACKWARD
    for rows, slots, part in problem.in_batches(batch):
        for done, values, bound in _one_block(part) if plan.depth == 0 else _adapt(part):
            totals[np.ix_(rows[done], slots)] = values
            error[rows[done]] = np.maximum(error[rows[done]], bound)
    if problem.start.lag.any():
        totals[:, count:] += problem.missed[:, :, None, None] * totals[:, :count]
    return totals, error


def _one_block(problem: Problem) -> Iterator[tuple[Ints, Floats, Floats]]:
    cohorts = problem.at_start(0)
    if lines := shared_lines(problem.plan, problem.start, len(problem.times)):
        found = (one for rows in lines for one in backward(problem, rows))
    else:
        flows = problem.follow(0, cohorts, None)
        found = (one.totals(problem.times, problem.discount, cohorts.lag) for one in flows)
    for done, values in found:
        totals = np.zeros((len(done), *problem.shape))
        totals[:, :, cohorts.block.numbers] = values
        yield done, totals, np.full(len(done), problem.aim / 30)


def _adapt(problem: Problem) -> Iterator[tuple[Ints, Floats, Floats]]:
    """Rows, their totals and their errors. Draws use the grid that suits the estimate."""
    for network, done, error in refined(problem):
        grid = network.grid
        if problem.draws is None:
            # Following the cohorts adds a little to the error from sharing entries among them.
            yield grid.rows[done], network.totals()[done], np.maximum(error[done], problem.aim / 3)
        else:
            for some in _in_batches(problem, grid.of_rows(grid.rows[done])):
                yield some.rows, Network(problem, some, {}).totals(), np.zeros(1)


def refined(problem: Problem) -> Iterator[tuple[Network, Bools, Floats]]:
    """Refine each row's grid. Yield networks, which of their rows are done, and their errors."""
    estimate_only = replace(problem, draws=None)
    nodes = rule(7 if problem.aim < 1e-4 else 4)
    grid = EntryGrid.first(problem.start.lag, problem.times, problem.plan.jumps, nodes)
    grid = grid.with_edges(_entry_steps(estimate_only))
    waiting = [(some, 0, Known()) for some in _in_batches(estimate_only, grid)]
    while waiting:
        grid, done, known = waiting.pop()
        network = Network(estimate_only, grid, known)
        error, rough, kind = network.errors()
        again = np.zeros(len(grid.rows), bool)
        if rough.any() and done < problem.rounds:
            finer = _finer(network, rough, kind, problem.shape[2])
            again, known = np.isin(grid.rows, finer.rows), network.reusable()
            waiting += [(some, done + 1, known) for some in _in_batches(estimate_only, finer)]
        if not again.all():
            yield network, ~again, error


def _entry_steps(problem: Problem) -> Points:
    """Where a rate steps with the time of entry itself, as with a window of ages at onset."""
    found = [np.empty(0, complex)]
    for number, block in enumerate(problem.plan.blocks[1:], 1):
        cohorts = problem.at_start(number)
        every = (point for _, part in block.parts() for point in part.dependence.breakpoints)
        if fixed := [point for point in every if not point.combination.speed(cohorts.clocks)]:
            running = cohorts.clocks.keys() - block.restarted
            pieces = cut_life_lines(cohorts.at_entry(), running, cohorts.length, fixed)
            found.append(pieces.line + 1j * pieces.right)
        row, time = problem.windows[number].entries
        found.append(row + 1j * time)
    return np.concatenate(found)


def _finer(network: Network, rough: Bools, kind: Ints, columns: int) -> EntryGrid:
    """A finer grid for the rows that need one and can afford it, if only by halving cells."""
    grid, (links, cells) = network.grid, network.work()
    chosen, left = [], np.ones(len(grid.rows), bool)
    for how, breakpoints in [(kind, network.breakpoints()), (0 * kind, [])]:
        finer = grid.divided(rough, how, breakpoints)
        growth = finer.sizes / grid.sizes
        linked = links * growth ** (1 if network.problem.plan.depth == 1 else 2) * columns
        fits = left & (growth > 1) & (linked < _MOST_LINKS) & (cells * growth < _MOST_CELLS)
        chosen.append(finer.of_rows(grid.rows[fits]).points)
        left &= ~fits
    return replace(grid, points=np.sort(np.concatenate(chosen)))


def _in_batches(problem: Problem, grid: EntryGrid) -> Iterator[EntryGrid]:
    if not len(grid.points):
        return
    nodes = grid.sizes * grid.stride * (len(problem.plan.blocks) - 1)
    slots, exits, columns = problem.shape
    numbers = nodes * columns * (slots * exits + (0 if problem.plan.depth == 1 else 2 * nodes))
    batch = np.cumsum(numbers) // _NUMBERS_AT_ONCE
    for points in np.split(grid.points, grid.firsts[np.flatnonzero(np.diff(batch)) + 1]):
        yield replace(grid, points=points)


def _remaining(problem: Problem, totals: Floats) -> Floats:
    """The share (rows, draws) that is not absorbed at the last time."""
    plan = problem.plan
    return bool(plan.blocks[0].exits) - totals[:, len(problem.times) - 1, plan.final].sum(axis=1)


def horizon(problem: Problem, latest_start: float) -> float:
    """A time, later than the finite ones, by which next to nobody is left."""
    end = max(1.0, 1.25 * problem.times[:-1].max(initial=latest_start))
    while end < _LONGEST_HORIZON:
        trial = replace(problem, times=np.array([end]), discount=0.0, rounds=0, warnings={})
        left = np.abs(_remaining(trial, solve(trial)[0])).max()
        if left < _LEFT_AT_THE_END:
            return end
        end *= 4 if left > 0.9 or end > 1e4 else 2
    raise MsmodelsError(
        f"An infinite horizon needs absorption to be certain, but a share of {left:.3g} is never "
        "absorbed: the rates die away, or a baseline ends with its data. Give a finite last time."
    )


def to_the_end(problem: Problem, totals: Floats) -> Floats:
    """Go on for longer, a few times, while some draws have lives left."""
    for _ in range(4):
        if _remaining(problem, totals).max() < NEGLIGIBLE / 10:
            break
        problem = replace(problem, times=np.append(problem.times[:-1], 2 * problem.times[-1]))
        try:
            totals = solve(problem)[0]
        except MsmodelsError:  # So far out, the rates of other draws overflow.
            break
    return totals


def check_tail(problem: Problem, totals: Floats) -> list[str]:
    left, warnings = _remaining(problem, totals), []
    if left.max() > NEGLIGIBLE:
        warnings.append(
            "Under some parameter draws, lives go on far longer than estimated. Their lifelong "
            "time counts as infinite, and so may a limit. Give a finite last time, or discount."
        )
    lived = totals[:, -1, :, 0].sum(axis=1)
    if not problem.discount and (left[:, 0] * problem.times[-1] > 1e-4 * lived + 1e-6).any():
        warnings.append(
            "A few lives last so long that the lifelong time in state may be much larger than "
            "reported, or infinite. Give a finite last time, or discount."
        )
    return warnings
