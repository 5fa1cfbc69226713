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

_GRID = 20_000
_HALVINGS = 40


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

    def speed(self, timescales: Collection[str]) -> float:
        """How fast it changes as the timescales advance."""
        return sum(slope for c, slope in self.slopes.items() if c in timescales)


class Breakpoint(NamedTuple):
    """Something steps or bends where ``combination`` takes one of the ``values``."""

    combination: LinearCombination
    values: Floats


@dataclass(frozen=True, eq=False)
class Dependence:
    """How a term, offset, multiplier or baseline depends on the columns. By default, not at all."""

    #: The columns that it reads; None if it may read any.
    columns: frozenset[str] | None = frozenset()
    #: It is a function of these alone, as ``np.log(Age - time)`` is of ``Age - time``.
    arguments: tuple[LinearCombination, ...] = ()
    #: Where it is known to step or bend.
    breakpoints: tuple[Breakpoint, ...] = ()
    #: The arguments in which it may also step or bend elsewhere, as ``Age // 5`` does.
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

    @cached_property
    def breaks(self) -> dict[str, Floats]:
        """The breakpoints that lie on a single column, as its finite values in order."""
        found: dict[str, Floats] = {}
        for combination, values in self.breakpoints:
            slopes = {name: slope for name, slope in combination.slopes.items() if slope}
            if len(slopes) == 1:
                ((name, slope),) = slopes.items()
                at = (values - combination.constant) / slope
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
            size = np.abs(np.diff(values, axis=0)).sum(axis=-1)
        return 1.0 * (size != 0) if codes else size

    grid = np.linspace(low, high, _GRID)[1:-1]
    change = changes(grid)
    around = np.pad(change, 1)
    at = np.flatnonzero(change > 4 * np.maximum(around[:-2], around[2:]))
    left, right = grid[at], grid[at + 1]
    for _ in range(_HALVINGS if len(at) else 0):
        middle = (left + right) / 2
        before, after = changes(np.stack([left, middle, right]))
        left, right = np.where(before > after, (left, middle), (middle, right))
    return right
