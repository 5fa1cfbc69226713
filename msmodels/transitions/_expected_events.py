"""Each record's expected number of events: the hazard integrated along its life line."""

from collections.abc import Collection, Mapping
from typing import Protocol

import numpy as np

from msmodels.lexis.records._arrays import RecordArrays
from msmodels.numerics._arrays import Column, Floats, Ints, expand
from msmodels.numerics._ties import count_through, just_before
from msmodels.timescales._dependence import Breakpoint
from msmodels.timescales._integrate import cut_life_lines, search_life_lines
from msmodels.transitions._parts import Frame, Multiplier, Part, Steps

_RECORDS_AT_ONCE = 20_000
_JUMPS_AT_ONCE = 500_000


class PlacedHazard(Protocol):
    """The hazard of one transition between known states, such as an exit of a model."""

    @property
    def parts(self) -> tuple[Part, ...]: ...

    def frame(
        self, columns: Mapping[str, Column], size: int, read: Collection[str] | None
    ) -> Frame:
        """The columns, with those that the transition itself fixes."""

    def checked(self, values: Floats, frame: Frame) -> Floats:
        """The values of a multiplier, unless one is negative or not finite."""


def expected_events(hazard: PlacedHazard, records: RecordArrays) -> Floats:
    """The integral of the hazard over each record, jumps on (start, end] included."""
    total = np.zeros(len(records))
    for part in hazard.parts:
        varying = tuple(m for m in part.multipliers if m.dependence.varies(records.timescales))
        for start in range(0, len(total), _RECORDS_AT_ONCE):
            rows = np.arange(start, min(start + _RECORDS_AT_ONCE, len(total)))
            scale = time_constant_product(hazard, part, records, rows)
            rows, scale = rows[scale > 0], scale[scale > 0]
            if len(rows):
                rest = Part(varying, part.baseline)
                total[rows] += scale * _integral(hazard, rest, records.take(rows))
    return total


def time_constant_product(
    hazard: PlacedHazard, part: Part, records: RecordArrays, rows: Ints
) -> Floats:
    """The product of the time-constant multipliers. It is 0 outside the part's stratum."""
    constant = [m for m in part.multipliers if not m.dependence.varies(records.timescales)]
    return _product(hazard, constant, records, rows, records.duration[rows] / 2)


def _product(
    hazard: PlacedHazard,
    multipliers: Collection[Multiplier],
    records: RecordArrays,
    rows: Ints,
    after: Floats,
) -> Floats:
    product = np.ones(len(rows))
    for multiplier in multipliers:
        read = multiplier.columns
        frame = hazard.frame(records.at(rows, after, read), len(rows), read)
        with np.errstate(all="ignore"):
            product *= hazard.checked(multiplier.values(frame), frame)[:, 0]
    return product


def _integral(hazard: PlacedHazard, part: Part, records: RecordArrays) -> Floats:
    duration, baseline = records.duration, part.baseline
    start = np.asarray(records.columns[baseline.timescale] if baseline else 0.0)
    if not part.multipliers:
        if baseline is None:
            return duration
        return (baseline.cumulative(start + duration) - baseline.cumulative(start))[:, 0]
    if isinstance(baseline, Steps):
        return _over_jumps(hazard, part.multipliers, baseline, records, start)

    def rate(rows: Ints, after: Floats) -> Floats:
        value = _product(hazard, part.multipliers, records, rows, after)
        return value if baseline is None else value * baseline.rate(start[rows] + after)[:, 0]

    breakpoints = list(part.dependence.breakpoints)
    for multiplier in part.multipliers:
        if not multiplier.dependence.smooth(records.timescales):
            breakpoints += _undeclared_steps(hazard, multiplier, records)
    pieces = cut_life_lines(records.columns, records.timescales, duration, breakpoints)
    if not len(pieces.line):
        return np.zeros(len(records))
    panels = pieces.integrate(rate, atol=1e-9, rtol=1e-6)
    return np.bincount(panels.owner, panels.integrals, minlength=len(records)).astype(float)


def _undeclared_steps(
    hazard: PlacedHazard, multiplier: Multiplier, records: RecordArrays
) -> list[Breakpoint]:
    read = multiplier.columns

    def values(columns: dict[str, Column], size: int) -> Floats:
        return multiplier.values(hazard.frame(columns, size, read))

    starts = records.at(np.arange(len(records)), 0.0, read)
    return search_life_lines(values, starts, records.timescales, records.duration)


def _over_jumps(
    hazard: PlacedHazard,
    multipliers: Collection[Multiplier],
    steps: Steps,
    records: RecordArrays,
    start: Floats,
) -> Floats:
    """Each jump that a record passes, times the multipliers just before it."""
    first = count_through(steps.times, start)
    passed = count_through(steps.times, start + records.duration) - first
    total = np.zeros(len(records))
    blocks = np.flatnonzero(np.diff(np.cumsum(passed) // _JUMPS_AT_ONCE)) + 1
    for block in np.split(np.arange(len(records)), blocks):
        owner, rank = expand(passed[block])
        if len(owner):
            rows = block[owner]
            jump = first[rows] + rank
            after = just_before(steps.times[jump] - start[rows])
            sizes = steps.jumps[jump] * _product(hazard, multipliers, records, rows, after)
            total[block] = np.bincount(owner, sizes, minlength=len(block))
    return total
