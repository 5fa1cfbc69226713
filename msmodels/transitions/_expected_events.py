"""The hazard that each record has run through: its expected number of events."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from msmodels.numerics._arrays import Floats, Ints, expand
from msmodels.numerics._quadrature import cut_at, refine
from msmodels.numerics._ties import count_through, just_before
from msmodels.prediction.setup._graph import Exit
from msmodels.transitions._parts import Frame, Multiplier, Part, Steps

_RECORDS_AT_ONCE = 20_000
_JUMPS_AT_ONCE = 500_000


@dataclass(frozen=True)
class Sojourns:
    """Records in one state: their clocks at the start, their other columns and their lengths."""

    clocks: Mapping[str, Floats]
    fixed: Mapping[str, Any]
    duration: Floats

    def frame(self, exit: Exit, read: Collection[str] | None, rows: Ints, after: Any) -> Frame:
        """The columns that are read, some time after the start of each of the rows."""
        columns = {k: v[rows] for k, v in self.fixed.items() if read is None or k in read}
        columns |= {k: v[rows] + after for k, v in self.clocks.items() if read is None or k in read}
        return exit.frame(columns, len(rows), read)


def expected_events(exit: Exit, stays: Sojourns) -> Floats:
    """The integral of an exit's hazard over each record, jumps on (start, end] included."""
    total = np.zeros(len(stays.duration))
    for part in exit.parts:
        moving = tuple(factor for factor in part.multipliers if factor.moves(stays.clocks))
        for start in range(0, len(total), _RECORDS_AT_ONCE):
            rows = np.arange(start, min(start + _RECORDS_AT_ONCE, len(total)))
            scale = time_constant_product(exit, part, stays, rows)
            rows, scale = rows[scale > 0], scale[scale > 0]
            if len(rows):
                total[rows] += scale * _integral(exit, Part(moving, part.baseline), stays, rows)
    return total


def time_constant_product(exit: Exit, part: Part, stays: Sojourns, rows: Ints) -> Floats:
    """The product of the factors that stand still. It is 0 outside a part's own stratum."""
    still = [factor for factor in part.multipliers if not factor.moves(stays.clocks)]
    return _product(exit, still, stays, rows, stays.duration[rows] / 2)


def _product(
    exit: Exit, factors: Collection[Multiplier], stays: Sojourns, rows: Ints, after: Any
) -> Floats:
    product = np.ones(len(rows))
    for factor in factors:
        frame = stays.frame(exit, factor.columns, rows, after)
        with np.errstate(all="ignore"):
            product *= exit.checked(factor.values(frame), frame)[:, 0]
    return product


def _integral(exit: Exit, part: Part, stays: Sojourns, rows: Ints) -> Floats:
    duration, baseline = stays.duration[rows], part.baseline
    if not part.multipliers:
        if baseline is None:
            return duration
        start = stays.clocks[baseline.timescale][rows]
        return (baseline.cumulative(start + duration) - baseline.cumulative(start))[:, 0]
    if isinstance(baseline, Steps):
        return _over_jumps(exit, part.multipliers, baseline, stays, rows)

    def rate(owner: Ints, after: Floats) -> Floats:
        value = _product(exit, part.multipliers, stays, rows[owner], after)
        if baseline is None:
            return value
        return value * baseline.rate(stays.clocks[baseline.timescale][rows[owner]] + after)[:, 0]

    owner, left, right = np.arange(len(rows)), np.zeros(len(rows)), duration
    for clock, breaks in part.breaks():
        if clock in stays.clocks:
            shift = np.nan_to_num(stays.clocks[clock][rows[owner]], nan=np.inf)
            piece, left, right = cut_at(left, right, breaks, shift)
            owner = owner[piece]
    # A sliver between two breaks that differ by rounding has no inside to look at.
    real = right - left > 1e-9 * duration[owner]
    if not real.any():
        return np.zeros(len(rows))
    panels = refine(rate, owner[real], left[real], right[real], atol=1e-9, rtol=1e-6)
    return np.bincount(panels.owner, panels.integrals, minlength=len(rows)).astype(float)


def _over_jumps(
    exit: Exit, factors: Collection[Multiplier], steps: Steps, stays: Sojourns, rows: Ints
) -> Floats:
    """Each jump that a record passes, times the factors just before it."""
    start = stays.clocks[steps.timescale][rows]
    first = count_through(steps.times, start)
    passed = count_through(steps.times, start + stays.duration[rows]) - first
    total = np.zeros(len(rows))
    blocks = np.flatnonzero(np.diff(np.cumsum(passed) // _JUMPS_AT_ONCE)) + 1
    for block in np.split(np.arange(len(rows)), blocks):
        owner, rank = expand(passed[block])
        if len(owner):
            jump = first[block][owner] + rank
            after = just_before(steps.times[jump] - start[block][owner])
            sizes = steps.jumps[jump] * _product(exit, factors, stays, rows[block][owner], after)
            total[block] = np.bincount(owner, sizes, minlength=len(block))
    return total
