"""Sums over risk sets of each person's cumulative population rate H, and of the weight exp(H).

To evaluate every person at every time takes quadratic time. But between the table's breaks H is a
line, so exp(H) is a power series in time, and the series of those at risk add up coefficient by
coefficient. Time is taken in blocks, so short that a few terms are exact to rounding.
"""

from dataclasses import replace
from itertools import count, pairwise
from math import factorial

import numpy as np
from numpy.polynomial.polynomial import polyval

from msmodels.lexis.records._arrays import RecordArrays
from msmodels.lexis.records._frame import firsts, lasts, latest
from msmodels.numerics._arrays import Floats, Ints
from msmodels.transitions.forms._population import constant_pieces
from msmodels.transitions.forms._rate_table import RateTable

#: The most that H grows in a block.
_GROWTH = 2.0


def block_edges(low: float, high: float, highest_rate: float) -> Floats:
    return np.linspace(low, high, 2 + int((high - low) * highest_rate / _GROWTH))


def population_sums(
    table: RateTable,
    lines: RecordArrays,
    at_start: Floats,
    grid: Floats,
    first: Ints,
    stop: Ints,
    edges: Ints,
    highest_rate: float,
) -> tuple[Floats, Floats]:
    """The sums of H and of exp(H) over those at risk just before each time of the grid.

    A line runs from ``grid[first]``, where H is ``at_start``, to ``grid[stop]``. ``edges`` are the
    places of the `block_edges` in the grid.
    """
    sums, reached = np.zeros((2, len(grid))), at_start.copy()
    for low, high in pairwise(edges):
        rows = np.flatnonzero(np.maximum(first, low) < np.minimum(stop, high))
        begin, end = np.maximum(first[rows], low), np.minimum(stop[rows], high)
        inside = replace(
            lines.take(rows),
            columns=lines.at(rows, grid[begin] - grid[first[rows]]),
            duration=grid[end] - grid[begin],
        )
        times = grid[low : high + 1] - (grid[low] + grid[high]) / 2
        reach = highest_rate * times[-1]
        terms = next(k for k in count(1) if reach**k / factorial(k) < 1e-15)
        # Two coefficients of H, then those of exp(H); each as its changes, going back in time.
        changes = np.zeros((2 + terms, len(times)))
        for pieces, rate in constant_pieces(table, inside):
            line, opens, closes = pieces.line, firsts(pieces.line), lasts(pieces.line)
            growth = rate * (pieces.right - pieces.left)
            before = np.cumsum(growth) - growth
            level = reached[rows[line]] + (before - before[latest(opens)])
            reached[rows[line[closes]]] = (level + growth)[closes]
            start = times[begin[line] - low] + pieces.left
            # In order, the search of a long grid stays in the processor's cache.
            order, enters = np.argsort(start), np.empty(len(start), dtype=np.intp)
            enters[order] = np.searchsorted(times, start[order], side="right") - 1
            leaves = np.where(closes, end[line] - low, np.roll(enters, -1))
            level -= rate * start  # H in the middle of the block, had it always this slope
            term = np.exp(level)
            for k, row in enumerate(changes):
                values = level if k == 0 else rate if k == 1 else term
                np.add.at(row, leaves, values)
                np.subtract.at(row, enters, values)
                if k > 1:
                    term = term * rate / (k - 1)
        # Summed from the end, where few are left, so that their sums keep their digits.
        series = np.cumsum(changes[:, :0:-1], axis=1)[:, ::-1]
        sums[0, low + 1 : high + 1] = series[0] + series[1] * times[1:]
        sums[1, low + 1 : high + 1] = polyval(times[1:], series[2:], tensor=False)
    return sums[0], sums[1]
