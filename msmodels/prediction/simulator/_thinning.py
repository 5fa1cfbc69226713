"""Waiting times by thinning, for many lives whose hazards differ but whose multipliers are few.

Candidates come from the baseline times a bound on the multipliers, and each is accepted with the
ratio of the true multipliers to the bound. The bounds are tabulated once for each multiplier. The
accepted times are exact, so the tables' coarseness costs speed and no accuracy.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from msmodels.numerics._arrays import Floats, Ints
from msmodels.numerics._quadrature import lobatto
from msmodels.numerics._ties import INSTANT, TIE, just_before
from msmodels.numerics.inference._draws import Draws
from msmodels.prediction.setup._graph import Exit
from msmodels.prediction.simulator._lives import Lines
from msmodels.transitions._parts import Baseline, Multiplier, Steps

_CELLS = 128
_MOST_TURNS = 500
_LEVEL = np.log2(np.arange(1, _CELLS + 1)).astype(np.intp)


@dataclass(frozen=True)
class Bound:
    """The most that one multiplier reaches over any stretch of its lines."""

    multiplier: Multiplier
    lines: Lines
    #: The largest value in runs of 1, 2, 4, ... cells from each cell of each line.
    runs: Floats

    @classmethod
    def of(
        cls, multiplier: Multiplier, lines: Lines, exit: Exit, draws: Draws | None
    ) -> "Bound | None":
        """None if the multiplier jumps where it declared no breakpoint, as beside a pole."""
        pieces = lines.cut(multiplier.dependence.breakpoints, _CELLS)
        along = pieces.left + lobatto(4)[0][:, None] * (pieces.right - pieces.left)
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
        frame = self.lines.frame(exit, self.lines.line[lives], self.lines.offset[lives] + wait)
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
