"""Cut life lines at breakpoints, and integrate along the pieces.

All timescales advance together, so a record or a simulated sojourn is a straight line in the
Lexis diagram. A place on it is given by the time elapsed since its start.
"""

from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np

from msmodels.errors import MsmodelsError
from msmodels.numerics._arrays import Column, Floats, Ints, distinct
from msmodels.numerics._quadrature import Panels, cut_at, refine
from msmodels.timescales._dependence import Breakpoint, LinearCombination, find_steps

#: A function's values on the given lines, each at a time since that line's start.
Integrand = Callable[[Ints, Floats], Floats]
#: A search for steps follows so many different lines, chosen from so many.
_SEARCHED, _CANDIDATES = 4, 200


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


def search_life_lines(
    function: Callable[[dict[str, Column], int], Floats | Ints],
    columns: Mapping[str, Column],
    timescales: Collection[str],
    length: Floats,
    *,
    codes: bool = False,
) -> list[Breakpoint]:
    """The undeclared steps of a function of some columns, and of the number of their rows.

    Each timescale is searched over the span of all the lines, with the rest as on a few of them.
    """

    def along(name: str, lines: Ints, points: Floats) -> Floats | Ints:
        rows = np.tile(lines, len(points))
        moved = {key: values[rows] for key, values in columns.items()}
        with np.errstate(all="ignore"):
            return function(moved | {name: np.repeat(points, len(lines))}, len(rows))

    found = []
    for name in (name for name in columns if name in timescales):
        start = np.asarray(columns[name], dtype=float)
        if not len(known := np.flatnonzero(np.isfinite(start))):
            continue
        lines = known[:: 1 + len(known) // _CANDIDATES]
        others = [values[lines] for key, values in columns.items() if key != name]
        lines = lines[distinct(others, len(lines))[1]]
        lines = lines[:: -(-len(lines) // _SEARCHED)]
        low, high = start[known].min(), (start + length)[known].max()
        with suppress(MsmodelsError):  # It may be undefined where nobody is followed.
            steps = find_steps(partial(along, name, lines), low, high, codes=codes)
            found.append(Breakpoint(LinearCombination.of(name), steps))
    return found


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
