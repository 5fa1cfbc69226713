"""Waiting times by thinning, for many lives whose hazards differ but whose multipliers are few.

Candidates come from the baseline times a bound on the multipliers, and each is accepted with the
ratio of the true multipliers to the bound. The bounds are tabulated once for each multiplier. The
accepted times are exact, so the tables' coarseness costs speed and no accuracy.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from msmodels.numerics._arrays import Floats, Ints
from msmodels.numerics._quadrature import lobatto
from msmodels.numerics._ties import INSTANT, TIE, just_before
from msmodels.numerics.inference._draws import Draws
from msmodels.prediction.setup._graph import Exit
from msmodels.prediction.simulator._lives import Lines, Lives
from msmodels.timescales._dependence import Dependence
from msmodels.transitions._parts import Baseline, Frame, Multiplier, Steps

_CELLS, _ENVELOPE_POINTS = 128, 17
_MOST_TURNS = 500
_LEVEL = np.log2(np.arange(1, _CELLS + 1)).astype(np.intp)


class Envelope(Multiplier):
    """The most that a multiplier reaches over a range of one of its timescales.

    A table by age and period has a line for each date of birth, and its envelope only one.
    """

    def __init__(self, multiplier: Multiplier, timescale: str, low: float, high: float) -> None:
        whole = multiplier.dependence
        assert whole.columns is not None
        breaks = whole.breaks_within({timescale: (low, high)}).get(timescale, np.empty(0))
        edges = np.r_[low, breaks[(breaks > low) & (breaks < high)], high]
        points = (edges[:-1] + edges[1:]) / 2
        if len(points) < _ENVELOPE_POINTS:
            points = np.r_[points, np.linspace(low, high, _ENVELOPE_POINTS)]
        self.multiplier, self.timescale, self.points = multiplier, timescale, points
        others = tuple(x for x in whole.breakpoints if x.combination.column != timescale)
        self.dependence = replace(Dependence.on(whole.columns - {timescale}), breakpoints=others)

    def values(self, frame: Frame, draws: Draws | None = None) -> Floats:
        every = frame.take(np.tile(np.arange(frame.size), len(self.points)))
        every[self.timescale] = np.repeat(self.points, frame.size)
        with np.errstate(all="ignore"):
            values = self.multiplier.values(every, draws)
        return values.reshape(len(self.points), frame.size, 1).max(axis=0)


@dataclass(frozen=True)
class Bound:
    """The most that one multiplier reaches over any stretch of its lines."""

    multiplier: Multiplier
    lines: Lines
    #: The largest value in runs of 1, 2, 4, ... cells from each cell of each line.
    runs: Floats
    #: The lives' own lines, if ``lines`` are those of an `Envelope`.
    exact: Lines | None = None

    @classmethod
    def of(
        cls, multiplier: Multiplier, lines: Lines, exit: Exit, draws: Draws | None
    ) -> "Bound | None":
        """None if the multiplier jumps where it declared no breakpoint, as beside a pole."""
        pieces = lines.cut(multiplier.dependence.breakpoints, _CELLS)
        along = pieces.left + lobatto(4)[0][:, None] * (pieces.right - pieces.left)
        # Within a tie of a breakpoint, the value is already that beyond it.
        inset = np.minimum(INSTANT, (pieces.right - pieces.left) / 4)
        along = along.clip(pieces.left + inset, pieces.right - inset)
        frame = lines.frame(exit, np.tile(pieces.line, 4), along.ravel())
        values = exit.checked(multiplier.values(frame, draws), frame).reshape(along.shape)
        if (values[0] > 3 * values[1]).any() or (values[3] > 3 * values[2]).any():
            return None
        top = values.max(axis=0)
        runs = np.zeros((_LEVEL[-1] + 1, len(lines) * _CELLS))
        np.maximum.at(runs[0], pieces.part, 1.01 * top + (top - values.min(axis=0)) / 4)
        for level in range(1, len(runs)):
            half = 2 ** (level - 1)
            runs[level, :-half] = np.maximum(runs[level - 1, :-half], runs[level - 1, half:])
        return cls(multiplier, lines, runs)

    def for_lives(self, multiplier: Multiplier, lives: Lives, limit: Floats) -> "Bound":
        """From the bound on an envelope along the start rows' lines, one for their lives now."""
        line, offset = self.lines.line[lives.row], self.lines.offset[lives.row] + lives.now
        each = np.arange(len(lives))
        exact = Lines.of(lives, multiplier.columns, limit, (each, each))
        return Bound(multiplier, replace(self.lines, line=line, offset=offset), self.runs, exact)

    def over(self, lives: Ints, begin: Floats, end: Floats) -> Floats:
        line, offset = self.lines.line[lives], self.lines.offset[lives]
        per_time = _CELLS / self.lines.span[line]
        first = ((offset + begin - INSTANT - TIE) * per_time).clip(0, _CELLS - 1).astype(np.intp)
        last = ((offset + end + TIE) * per_time).clip(0, _CELLS - 1).astype(np.intp)
        level = _LEVEL[last - first]
        place = level * self.runs.shape[1] + line * _CELLS
        flat = self.runs.ravel()
        return np.maximum(flat[place + first], flat[place + last + 1 - (1 << level)])

    def at(self, exit: Exit, lives: Ints, wait: Floats, draws: Draws | None) -> Floats:
        lines = self.exact or self.lines
        frame = lines.frame(exit, lines.line[lives], lines.offset[lives] + wait)
        return exit.checked(self.multiplier.values(frame, draws), frame)[:, 0]


def thin(
    exit: Exit,
    bounds: Sequence[Bound],
    baseline: Baseline | None,
    clock: Floats,
    scale: Floats,
    limit: Floats,
    generator: np.random.Generator,
    draws: Draws | None,
) -> tuple[Floats, Floats] | None:
    """Each life's wait and the baseline's cumulative value there; None if a bound failed."""

    def cumulative(lives: Ints, wait: Floats) -> Floats:
        return wait if baseline is None else baseline.cumulative(clock[lives] + wait, draws)[:, 0]

    waits, levels = np.full(len(limit), np.inf), np.zeros(len(limit))
    lives, reached, window = np.arange(len(limit)), np.zeros(len(limit)), limit
    level = cumulative(lives, reached)
    for _ in range(_MOST_TURNS):
        end = np.minimum(reached + window, limit[lives])
        bound = np.prod([one.over(lives, reached, end) for one in bounds], axis=0)
        ceiling = cumulative(lives, end)
        with np.errstate(divide="ignore", over="ignore"):
            level = level + generator.standard_exponential(len(lives)) / (bound * scale[lives])
        inside = np.flatnonzero(level < ceiling)
        going, level, reached = end < limit[lives], np.minimum(level, ceiling), end
        # A shorter window has a tighter bound: halve it after a rejection, double it after none.
        window = window * 2
        if len(inside):
            who, wait = lives[inside], level[inside]
            if baseline is not None:
                wait = baseline.inverse(wait, draws) - clock[who]
            read = just_before(wait) if isinstance(baseline, Steps) else wait
            true = np.prod([one.at(exit, who, read, draws) for one in bounds], axis=0)
            if (true > bound[inside]).any():
                return None
            kept = generator.random(len(who)) * bound[inside] < true
            waits[who[kept]], levels[who[kept]] = wait[kept], level[inside[kept]]
            going[inside], reached[inside] = ~kept, wait
            window[inside] /= np.where(true > bound[inside] / 4, 2, 4)
        rest = np.flatnonzero(going)
        if not len(rest):
            return waits, levels
        lives, reached, window, level = lives[rest], reached[rest], window[rest], level[rest]
    return None
