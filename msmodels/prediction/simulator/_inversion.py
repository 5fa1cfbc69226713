"""Waiting times by inverting a cumulative hazard that is tabulated along each line.

This is the general way: it asks nothing of a hazard but its values.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np
from numpy.polynomial import Legendre, Polynomial

from msmodels.numerics._arrays import Floats, Ints, expand
from msmodels.numerics._quadrature import Panels
from msmodels.numerics._ties import TIE, count_through
from msmodels.prediction.simulator._lives import Lines
from msmodels.timescales._dependence import Breakpoint
from msmodels.timescales._integrate import Integrand
from msmodels.transitions._parts import Steps

#: So few lines that each can be tabulated finely at no real cost.
FEW_LINES = 32
_FINE = 256
# No standard exponential draw exceeds this, so larger increments need not enter a running sum,
# where they would swamp the digits of the lines that follow.
_CERTAIN = 50.0


def smooth_wait(
    lines: Lines, rate: Integrand, breakpoints: Sequence[Breakpoint], target: Floats
) -> Floats:
    """How long until each life's cumulative hazard reaches ``target``, without jumps; or inf."""
    panels = _tabulate(lines, rate, breakpoints, _panel_count(lines, rate, breakpoints))
    powers = (_to_powers(len(panels.coefficients)) @ panels.coefficients) * panels.width
    edges = np.searchsorted(panels.owner, np.arange(len(lines) + 1))
    here, stop = edges[lines.line], edges[lines.line + 1]
    if lines.offset.any():
        # Count from the edge of the panel in which each life stands.
        here = _search(panels.left, here, stop, lines.offset) - 1
        share = (lines.offset - panels.left[here]) / panels.width[here]
        target = target + _horner(powers[:, here], share.clip(0, 1))[0]
    lives, place, rest = _passage(np.maximum(panels.integrals, 0), here, stop, target)
    wait = np.full(len(target), np.inf)
    share = _solve(powers.take(place, axis=1), rest, panels.integrals[place])
    wait[lives] = panels.left[place] + share * panels.width[place] - lines.offset[lives]
    return wait


def jump_wait(
    lines: Lines, steps: Steps, sizes: Floats, multiplier: Integrand, target: Floats
) -> tuple[Floats, Floats]:
    """The same for a hazard that jumps, and how far into the jump ``target`` was reached."""
    origin = np.asarray(lines.origin[steps.timescale])
    first = count_through(steps.times, origin)
    count = count_through(steps.times, origin + lines.span) - first
    line, rank = expand(count)
    jump = first[line] + rank
    along = steps.times[jump] - origin[line]
    wait, depth = np.full(len(target), np.inf), np.zeros(len(target))
    if not len(line):
        return wait, depth
    hazards = sizes[jump] * multiplier(line, along)
    stop = np.cumsum(count)[lines.line]
    here = _search(along, stop - count[lines.line], stop, lines.offset + TIE)
    lives, place, rest = _passage(hazards, here, stop, target)
    wait[lives], depth[lives] = along[place] - lines.offset[lives], rest / hazards[place]
    return wait, depth


def _tabulate(
    lines: Lines,
    rate: Integrand,
    breakpoints: Sequence[Breakpoint],
    parts: int,
    which: Ints | None = None,
) -> Panels:
    return lines.cut(breakpoints, parts, which).integrate(rate, atol=5e-6, rtol=2e-5)


def _panel_count(lines: Lines, rate: Integrand, breakpoints: Sequence[Breakpoint]) -> int:
    """Enough first panels that no short burst in the rate falls between their nodes."""
    if len(lines) <= FEW_LINES:
        return _FINE
    trial = np.argsort(-lines.span)[np.linspace(0, len(lines) // 2, FEW_LINES).astype(int)]

    def totals(count: int) -> Floats:
        panels = _tabulate(lines, rate, breakpoints, count, trial)
        return np.bincount(panels.owner, panels.integrals).astype(float)

    fine, count = totals(_FINE), 1
    while count < _FINE // 2 and not np.allclose(totals(count), fine, rtol=2e-5, atol=2e-5):
        count *= 2
    return 2 * count


def _passage(hazards: Floats, here: Ints, stop: Ints, target: Floats) -> tuple[Ints, Ints, Floats]:
    """The lives that reach their target before ``stop``, in which cell, and the rest of it."""
    hazards = np.append(hazards, 0.0)
    totals = np.concatenate([[0.0], np.cumsum(np.minimum(hazards, _CERTAIN))])
    # The first cell is taken apart, uncapped: a life that stands within it needs its true size.
    beyond = target - hazards[here]
    level = totals[here + 1] + beyond
    lives = np.flatnonzero((here < stop) & ((beyond < 0) | (level < totals[stop])))
    at_once, level = beyond[lives] < 0, level[lives]
    place = np.where(at_once, here[lives], np.searchsorted(totals, level, side="right") - 1)
    return lives, place, np.where(at_once, target[lives], level - totals[place])


def _search(ordered: Floats, low: Ints, high: Ints, values: Floats) -> Ints:
    """``searchsorted`` from the right, each value within its own ordered stretch."""
    for _ in range(int((high - low).max()).bit_length()):
        middle = (low + high) // 2
        after = (middle < high) & (ordered.take(middle, mode="clip") <= values)
        low, high = np.where(after, middle + 1, low), np.where(after, high, middle)
    return low


@cache
def _to_powers(order: int) -> Floats:
    """From a rate's Legendre coefficients on (0, 1) to its integral's powers 1, 2, ..."""
    bases = (Legendre.basis(k, domain=[0, 1]).convert(kind=Polynomial) for k in range(order))
    return np.column_stack([np.pad(b.integ().coef[1:], (0, order - len(b))) for b in bases])


def _horner(powers: Floats, x: Floats) -> tuple[Floats, Floats]:
    """A polynomial with no constant term, and its slope."""
    value, slope = powers[-1].copy(), np.zeros(len(x))
    for coefficient in (*powers[-2::-1], 0.0):
        slope *= x
        slope += value
        value *= x
        value += coefficient
    return value, slope


def _solve(powers: Floats, target: Floats, whole: Floats) -> Floats:
    """Where on (0, 1) each polynomial meets its target: Newton's steps, kept within a bracket."""
    root = (target / whole).clip(0, 1)
    open_: Ints = np.arange(len(target))
    x = root.copy()
    low, high = np.zeros_like(x), np.ones_like(x)
    close = 1e-6 * np.minimum(whole, 1.0)
    for _ in range(60):
        value, slope = _horner(powers, x)
        miss = value - target
        going = np.flatnonzero(np.abs(miss) > close)
        if not len(going):
            break
        low, high = np.where(miss < 0, x, low), np.where(miss < 0, high, x)
        x = x - miss / np.maximum(slope, 1e-300 + 1e-9 * np.abs(miss))
        x = np.where((low < x) & (x < high), x, (low + high) / 2)
        open_, target, close = open_[going], target[going], close[going]
        x, low, high = x[going], low[going], high[going]
        powers, root[open_] = powers.take(going, axis=1), x
    return root
