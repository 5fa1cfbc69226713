"""Whether a value changes as time passes, and where it steps or bends.

All timescales advance together, so ``Age - time`` is time-constant though it reads two of them.
"""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from msmodels.numerics._arrays import Floats, Ints
from msmodels.numerics.parallel._memory import refuse_if_too_large

_GRID = 20_000
_HALVINGS = 40
_NOISE = 1e-13


@dataclass(frozen=True)
class LinearCombination:
    """A constant plus multiples of columns."""

    slopes: Mapping[str, float]
    constant: float = 0.0

    @classmethod
    def of(cls, column: str) -> "LinearCombination":
        return cls({column: 1.0})

    def plus(self, other: "LinearCombination", sign: float = 1.0) -> "LinearCombination":
        names = {**self.slopes, **other.slopes}
        slopes = {c: self.slopes.get(c, 0) + sign * other.slopes.get(c, 0) for c in names}
        return LinearCombination(slopes, self.constant + sign * other.constant)

    def times(self, k: float) -> "LinearCombination":
        slopes = {c: k * slope for c, slope in self.slopes.items()}
        return LinearCombination(slopes, k * self.constant)

    @property
    def column(self) -> str | None:
        """The only column that it changes with, if there is just one."""
        names = [name for name, slope in self.slopes.items() if slope]
        return names[0] if len(names) == 1 else None

    def speed(self, timescales: Collection[str]) -> float:
        """How fast it changes as the timescales advance."""
        return sum(slope for c, slope in self.slopes.items() if c in timescales)


class Breakpoint(NamedTuple):
    """Something steps or bends where ``combination`` takes one of the ``values``."""

    combination: LinearCombination
    values: Floats
    #: If above 0, the values repeat at this distance, as those of ``Per % 1 < 0.25`` do.
    period: float = 0.0

    def within(self, low: float, high: float) -> Floats:
        """The values from ``low`` to ``high`` in order, with their repeats."""
        values = self.values
        if self.period and low <= high:
            first, last = np.floor(low / self.period), np.floor(high / self.period)
            refuse_if_too_large(
                64 * (last - first) * len(values),
                f"A term that steps every {self.period:g} from {low:g} to {high:g}",
                "Give it wider steps.",
            )
            values = values % self.period + self.period * np.arange(first, last + 1)[:, None]
        return np.unique(values[(low <= values) & (values <= high)])


@dataclass(frozen=True, eq=False)
class Dependence:
    """How a term, offset, multiplier or baseline depends on the columns. By default, not at all."""

    #: The columns that it reads; None if it may read any.
    columns: frozenset[str] | None = frozenset()
    #: It is a function of these alone, as ``np.log(Age - time)`` is of ``Age - time``.
    arguments: tuple[LinearCombination, ...] = ()
    #: Where it is known to step or bend.
    breakpoints: tuple[Breakpoint, ...] = ()
    #: The arguments in which it may also step or bend elsewhere, as a user's function may.
    undeclared: tuple[LinearCombination, ...] = ()

    @classmethod
    def on(
        cls,
        columns: Iterable[str] | None,
        breaks: Mapping[str, ArrayLike] | None = None,
        *,
        smooth: bool = False,
    ) -> "Dependence":
        """That of a function of these columns. If ``smooth``, ``breaks`` has all its steps."""
        names = None if columns is None else frozenset(columns)
        arguments = tuple(LinearCombination.of(name) for name in sorted(names or ()))
        breakpoints = tuple(
            Breakpoint(LinearCombination.of(name), np.asarray(values, dtype=float))
            for name, values in (breaks or {}).items()
        )
        return cls(names, arguments, breakpoints, () if smooth else arguments)

    @classmethod
    def combine(cls, operands: Iterable["Dependence"]) -> "Dependence":
        """That of a sum, a product or any other smooth function of the operands."""
        parts = list(operands)
        known = [part.columns for part in parts if part.columns is not None]
        return cls(
            frozenset().union(*known) if len(known) == len(parts) else None,
            tuple(argument for part in parts for argument in part.arguments),
            tuple(point for part in parts for point in part.breakpoints),
            tuple(argument for part in parts for argument in part.undeclared),
        )

    def varies(self, timescales: Collection[str]) -> bool:
        """Whether it may change as these timescales advance."""
        return self.columns is None or any(a.speed(timescales) for a in self.arguments)

    def smooth(self, timescales: Collection[str]) -> bool:
        """Whether it is sure to be smooth between its breakpoints as these timescales advance."""
        return self.columns is not None and not any(a.speed(timescales) for a in self.undeclared)

    def listed(self, timescales: Collection[str]) -> bool:
        """Whether `breaks_within` is sure to hold all its steps as these timescales advance."""
        combinations = (point.combination for point in self.breakpoints)
        moving = (c for c in combinations if c.speed(timescales))
        return self.smooth(timescales) and all(combination.column for combination in moving)

    @cached_property
    def breaks(self) -> dict[str, Floats]:
        """The breakpoints that lie on a single column and do not repeat, in order."""
        return self.breaks_within({})

    def breaks_within(self, spans: Mapping[str, tuple[float, float]]) -> dict[str, Floats]:
        """`breaks`, with those that repeat too, from the least to the greatest of each span."""
        found: dict[str, Floats] = {}
        for combination, values, period in self.breakpoints:
            name = combination.column
            if name is None or (period and name not in spans):
                continue
            slope = combination.slopes[name]
            at = (values - combination.constant) / slope
            if period:
                at = Breakpoint(combination, at, period / abs(slope)).within(*spans[name])
            found[name] = np.union1d(found.get(name, []), at[np.isfinite(at)])
        return {name: found[name] for name in sorted(found) if len(found[name])}


def find_steps(
    function: Callable[[Floats], Floats | Ints], low: float, high: float, *, codes: bool = False
) -> Floats:
    """Search between ``low`` and ``high`` for the undeclared steps of a function of one variable.

    It gives a number or a row of numbers for each point; with ``codes``, the code of a level.
    Adaptive quadrature would find the steps too, but once for each life that passes them.
    """

    def changes(points: Floats) -> Floats:
        """How much the function changes from each row of points to the next."""
        values = function(points.ravel()).reshape(*points.shape, -1)
        with np.errstate(invalid="ignore"):
            size = np.abs(np.diff(values, axis=0))
            size = np.where(size <= _NOISE * np.abs(values[1:]), 0, size).sum(axis=-1)
        return 1.0 * (size != 0) if codes else size

    grid = np.linspace(low, high, _GRID)[1:-1]
    change = changes(grid)
    # The second largest change nearby, for the largest may be the other end of a short window.
    around = np.pad(change, 2, mode="reflect")
    nearby = np.sort([around[:-4], around[1:-3], around[3:-1], around[4:]], axis=0)[2]
    at = np.flatnonzero(change > 4 * nearby)
    left, right = grid[at], grid[at + 1]
    for _ in range(_HALVINGS if len(at) else 0):
        middle = (left + right) / 2
        before, after = changes(np.stack([left, middle, right]))
        left, right = np.where(before > after, (left, middle), (middle, right))
    return right
