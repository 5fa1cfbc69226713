"""Rows that start at different points of one life line share one backward pass over its jumps.

That is dynamic prediction from a Markov Cox model: many landmarks, and few horizons.
"""

from collections.abc import Iterator

import numpy as np

from msmodels.numerics._arrays import Floats, Ints, distinct
from msmodels.numerics._product_integral import discounted_length, propagate
from msmodels.numerics._ties import count_before, count_through
from msmodels.prediction.setup._start import Start
from msmodels.prediction.solver._network import Problem
from msmodels.prediction.solver._plan import Plan
from msmodels.reporting._groups import members
from msmodels.timescales._dependence import Dependence

#: A backward pass costs about as much as so many forward ones, for each reporting time.
_FORWARD_PASSES = 3


def shared_lines(plan: Plan, start: Start, times: int) -> list[Ints] | None:
    """The rows of each life line, or None where following each row forward does as well."""
    block = plan.blocks[0]
    if plan.depth != 0 or block.smooth or block.is_sparse or not np.ptp(start.lag):
        return None
    read = Dependence.combine(part.dependence for _, part in block.parts()).columns
    if read is None:
        return None
    columns = start.columns(read, slice(None))
    for name in columns.keys() & start.clocks.keys():
        columns[name] = np.round(start.clocks[name] - start.lag, 10)
    line, first = distinct(columns.values(), len(start))
    return members(line, len(first)) if len(start) > _FORWARD_PASSES * times * len(first) else None


def backward(problem: Problem, rows: Ints) -> Iterator[tuple[Ints, Floats]]:
    """Those of a line's rows, and their totals of the block's exits."""
    lag, times, discount = problem.start.lag[rows], problem.times, problem.discount
    cohorts = problem.at_start(0, rows[[lag.argmin()]])
    block, wait = cohorts.block, lag - lag.min()
    for flows in problem.follow(0, cohorts, None):
        chances, at = flows.cells().chances, flows.left + flows.width
        assert chances is not None
        counted = np.arange(len(times)) >= count_before(times, at + lag.min())[:, None]
        own = np.hstack([counted, counted * discounted_length(0.0, at, discount)[:, None]])
        # By draw and cell: what those in each state add to each total, and where they go.
        moves = chances.transpose(2, 0, 1)[..., None] * np.eye(block.states)[block.origins]
        added = (own[:, :, None, None] * moves[:, :, None]).reshape(
            *moves.shape[:2], -1, block.states
        )
        steps = block.generators(chances).swapaxes(0, 1) + np.eye(block.states)
        to_come = propagate(0 * added[:, 0], steps[:, ::-1].swapaxes(2, 3), added[:, ::-1])
        initial = problem.at_start(0).initial(rows)
        totals = np.einsum("drms,rs->rdm", to_come[:, len(at) - count_through(at, wait)], initial)
        counts, timed = np.split(
            totals.reshape(len(rows), len(moves), 2 * len(times), -1), 2, axis=2
        )
        # From times since the first row's start, to times since each row's own.
        before, growth = discounted_length(0.0, wait, discount), np.exp(discount * wait)
        timed = (timed - before[:, None, None, None] * counts) * growth[:, None, None, None]
        yield rows, np.moveaxis(np.concatenate([counts, timed], axis=2), 1, -1)
