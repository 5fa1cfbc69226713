"""Describe start rows by the hazards along their life lines: rows that are near fare alike."""

from collections.abc import Collection, Iterable, Iterator

import numpy as np
import pandas as pd

from msmodels.numerics._arrays import Column, Floats, Ints
from msmodels.numerics._collocation import sum_by
from msmodels.numerics.parallel._chunks import stream
from msmodels.prediction.solver._cohorts import Cohorts
from msmodels.prediction.solver._network import Problem
from msmodels.timescales._dependence import Breakpoint, LinearCombination
from msmodels.timescales._integrate import cut_life_lines
from msmodels.transitions._parts import Part

# Shares of the horizon. The first period is short, for what happens soon after the start.
_PERIODS = np.array([0, 0.02, 1 / 3, 2 / 3, 1])
_MOST_PERIODS, _MOST_COORDINATES, _MOST_LEVELS = 24, 72, 50
_ROWS_AT_ONCE = 10_000
# The difference in a log hazard over which the totals bend.
_SCALE = 3.0


def coordinates(problem: Problem, exact: bool = False) -> Floats:
    """Each row's log cumulative hazards over a few periods: (rows, coordinates).

    If ``exact``, the periods end at the reporting times and every step within them is heeded.
    That takes longer, and leaves little for the totals to depend on where rates are not smooth.
    """
    points, floor = [], None
    for hazards in cumulative_hazards(problem, exact):
        if floor is None:
            # Totals are linear in hazards that are far below the usual.
            floor = 0.5 * hazards.mean(axis=0).clip(max=1)
            floor[floor == 0] = 0.01
        logs = np.log(hazards + floor) / (_SCALE * np.sqrt(hazards.shape[1]))
        logs = logs.reshape(len(logs), -1)
        if logs.shape[1] > _MOST_COORDINATES:
            mixing = stream(0).standard_normal((logs.shape[1], _MOST_COORDINATES))
            logs = logs @ mixing / np.sqrt(_MOST_COORDINATES)
        points.append(logs)
    if not np.ptp(lag := problem.start.lag):
        return np.concatenate(points)
    return np.column_stack([np.concatenate(points), lag / (_SCALE * problem.times[-1])])


def cumulative_hazards(problem: Problem, exact: bool = False) -> Iterator[Floats]:
    """For a few rows at a time (rows, periods, exits), as if each block were entered at once."""
    times = problem.times
    edges = times[-1] * _PERIODS / (4 if problem.infinite else 1)
    if exact:
        chosen = np.linspace(len(times) - 1, 0, min(len(times), _MOST_PERIODS)).astype(np.intp)
        edges = np.union1d(edges if len(times) < 6 else 0.0, times[chosen])
    for first in range(0, len(problem.start), _ROWS_AT_ONCE):
        rows = np.arange(first, min(first + _ROWS_AT_ONCE, len(problem.start)))
        hazards = []
        for number in range(len(problem.plan.blocks)):
            cohorts = problem.at_start(number, rows)
            hazards.append(np.zeros((len(rows), len(edges) - 1, len(cohorts.block.exits))))
            for place, part in cohorts.block.parts():
                hazards[-1][:, :, place] += _integrals(cohorts, place, part, edges, exact)
        yield np.concatenate(hazards, axis=2)


def _integrals(cohorts: Cohorts, place: int, part: Part, edges: Floats, exact: bool) -> Floats:
    """By the midpoint rule for the multipliers: (cohorts, periods)."""
    size, periods = len(cohorts), len(edges) - 1
    # A row that starts late has shorter periods or, if exact, loses the first ones.
    own = edges[:, None] * (cohorts.length / cohorts.horizon if cohorts.lag.any() else 1)
    line, left, right = np.arange(size), own[:-1], own[1:]
    if exact:
        steps = [point for one in part.multipliers for point in one.dependence.breakpoints]
        steps.append(Breakpoint(LinearCombination.of(cohorts.start.axis), edges))
        parts = 1 if part.dependence.smooth(cohorts.clocks) else 24
        pieces = cut_life_lines(
            cohorts.at_entry(), cohorts.clocks, cohorts.length, steps, parts=parts
        )
        line, left, right = pieces.line, pieces.left, pieces.right
    middle = np.broadcast_to((left + right) / 2, np.broadcast_shapes(left.shape, line.shape))
    base = (right - left)[..., None]
    if part.baseline is not None:
        clock = cohorts.clocks[part.baseline.timescale][line]
        low, high = (part.baseline.cumulative((clock + x).ravel()) for x in (left, right))
        with np.errstate(invalid="ignore"):
            base = np.fmax(high - low, 0).reshape(*middle.shape, 1)
    values = cohorts.multiplied(base, place, part, line, middle)[..., 0]
    if not exact:
        return values.T
    period = np.searchsorted(edges[1:-1], middle + cohorts.lag[line])
    return sum_by(line * periods + period, values, size * periods).reshape(size, periods)


def row_hashes(columns: Iterable[Column], size: int) -> np.ndarray:
    """64 bits for each row, which hang on its values and not on their type or its position."""
    hashes = np.zeros(size, np.uint64)
    for column in columns:
        if pd.api.types.is_numeric_dtype(column.dtype):
            # Single precision hides how a value was rounded on its way here.
            with np.errstate(over="ignore"):
                column = pd.array(column).to_numpy(np.float32, na_value=np.nan) + np.float32(0)
        hashes = pd.util.hash_array(hashes + pd.util.hash_array(column))  # type: ignore[arg-type]
    return hashes


def rarity(problem: Problem) -> Floats:
    """Large for rows in a rare level of a factor whose effect changes with time.

    A few periods may not show that effect, so such rows must be among the nodes.
    """
    start = problem.start
    parts = (part for block in problem.plan.blocks for _, part in block.parts())
    read: list[Collection[str]] = [
        start.covariates if one.columns is None else one.columns
        for part in parts
        for one in part.multipliers
        if one.dependence.varies(start.clocks)
    ]
    found = np.ones(len(start))
    for name in sorted(start.covariates.keys() & set[str]().union(*read)):
        codes: Ints = pd.factorize(start.covariates[name], use_na_sentinel=False)[0]
        if len(counts := np.bincount(codes)) <= _MOST_LEVELS:
            found = np.maximum(found, 0.1 * len(start) / (len(counts) * counts[codes]))
    return found
