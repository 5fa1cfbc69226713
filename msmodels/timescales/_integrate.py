"""Cut life lines at breakpoints, and integrate along the pieces.

All timescales advance together, so a record or a simulated sojourn is a straight line in the
Lexis diagram. A place on it is given by the time elapsed since its start.
"""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from msmodels.numerics._arrays import Column, Floats, Ints
from msmodels.numerics._quadrature import Panels, cut_at, refine
from msmodels.timescales._dependence import Breakpoint

#: A function's values on the given lines, each at a time since that line's start.
Integrand = Callable[[Ints, Floats], Floats]


@dataclass(frozen=True)
class Pieces:
    """Stretches of life lines that hold no known breakpoint, in order of line and time."""

    line: Ints
    #: Which of the equal parts it lies in, counted through all the lines.
    part: Ints
    left: Floats
    right: Floats

    def integrate(self, function: Integrand, *, atol: float, rtol: float) -> Panels:
        """Divide the pieces further, until the integral over each meets the tolerance."""
        return refine(function, self.line, self.left, self.right, atol=atol, rtol=rtol)


def cut_life_lines(
    columns: Mapping[str, Column],
    timescales: Collection[str],
    length: Floats,
    breakpoints: Iterable[Breakpoint],
    *,
    parts: int = 1,
    also_at: Floats | None = None,
    sliver: float = 1e-9,
) -> Pieces:
    """Cut lines that start at ``columns`` wherever they pass a breakpoint.

    To search for undeclared steps, each line can also be cut into equal ``parts``, or ``also_at``
    some times since its start. Breakpoints that differ by rounding leave a piece with no inside
    to evaluate, so pieces no longer than the share ``sliver`` of a part are left out.
    """
    cuts = [] if also_at is None else [(also_at, np.zeros(len(length)))]
    for point in breakpoints:
        combination, values = point.combination, point.values
        # Divided by its speed, a combination advances at the pace of time. Where a timescale has
        # not started it is NaN, which makes no cut.
        if len(values) and (speed := combination.speed(timescales)):
            start = sum(k * np.asarray(columns[c], float) for c, k in combination.slopes.items())
            shift = np.asarray((start + combination.constant) / speed)
            values = np.unique(values / speed)
            if point.period:
                low = np.fmin.reduce(shift, initial=np.inf)
                high = np.fmax.reduce(shift + length, initial=-np.inf)
                values = Breakpoint(combination, values, point.period / abs(speed)).within(
                    low, high
                )
            cuts.append((values, shift))
    edges = length[:, None] * np.linspace(0, 1, parts + 1)
    left, right = edges[:, :-1].ravel(), edges[:, 1:].ravel()
    part = np.arange(len(left))
    line = part // parts
    for values, shift in cuts:
        piece, left, right = cut_at(left, right, values, shift.take(line))
        line, part = line.take(piece), part.take(piece)
    kept = right - left > (sliver / parts) * length.take(line)
    return Pieces(line[kept], part[kept], left[kept], right[kept])
