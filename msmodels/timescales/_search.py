"""Search life lines for the windows and bursts of a function that declares none.

Adaptive quadrature refines only where its first nodes see something, so it steps over a short
window and reports no error. Here each line is looked at in many places first.
"""

import numpy as np

from msmodels.numerics._arrays import Floats, Ints
from msmodels.timescales._integrate import Integrand

_LINES_AT_ONCE = 8
# A fourth difference, relative to the values. Single precision stays below it.
_ABRUPT = 1e-5
_SECTIONS, _ROUNDS = 64, 5


def search_lines(function: Integrand, lines: int, grid: Floats) -> tuple[Ints, Floats]:
    """Lines, and the times at which to cut them, from a ``grid`` whose spacing changes slowly.

    A step is cut exactly, and a burst at its ends and its steepest point. NaN is passed over.
    """
    found = []
    for first in range(0, lines, _LINES_AT_ONCE):
        line = np.arange(first, min(first + _LINES_AT_ONCE, lines))
        values = function(np.repeat(line, len(grid)), np.tile(grid, len(line)))
        found.append(_abrupt_runs(line, values.reshape(len(line), -1)))
    line, begin, end, steepest = (np.concatenate(x) for x in zip(*found, strict=True))
    left, right = grid[steepest], grid[steepest + 1]
    for _ in range(_ROUNDS if len(line) else 0):
        points = np.linspace(left, right, _SECTIONS + 1, axis=1)
        values = function(np.repeat(line, _SECTIONS + 1), points.ravel()).reshape(points.shape)
        with np.errstate(invalid="ignore"):
            part = np.nan_to_num(np.abs(np.diff(values))).argmax(axis=1)
        left, right = (points[np.arange(len(line)), part + side] for side in (0, 1))
    # A lone step is in four fourth differences.
    burst = end - begin != 4
    times = [(left + right) / 2, grid[begin[burst]], grid[end[burst] + 3]]
    return np.concatenate([line, line[burst], line[burst]]), np.concatenate(times)


def _abrupt_runs(line: Ints, values: Floats) -> tuple[Ints, Ints, Ints, Ints]:
    """For each run of large fourth differences: its line, its ends, and its largest change."""
    with np.errstate(invalid="ignore", over="ignore"):
        size = np.abs(np.nan_to_num(values[:, 2:-2], posinf=0.0))
        # Where a rate is next to nothing, its relative changes do not matter.
        size += 1e-3 * np.median(size[:, ::64], axis=1, keepdims=True)
        first = np.diff(values)
        abrupt = np.abs(np.diff(first, 3)) > _ABRUPT * size + 1e-200
    row, edge = np.nonzero(np.diff(abrupt, prepend=False, append=False))
    row, begin, end = row[::2], edge[::2], edge[1::2]
    inside, place = np.nonzero(abrupt)
    run = np.repeat(np.arange(len(row)), end - begin)
    order = np.lexsort((np.nan_to_num(np.abs(first[inside, place + 1])), run))
    return line[row], begin, end, place[order[np.cumsum(end - begin) - 1]] + 1
