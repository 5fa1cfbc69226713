"""Evaluating a natural cubic spline on given knots: polynomial pieces, one matrix product."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from msmodels.errors import MsmodelsError
from msmodels.inputs._containers import as_floats
from msmodels.numerics._arrays import Floats

#: Rows at a time, so that the powers stay in the processor's cache.
_BLOCK = 8192


@dataclass(frozen=True, eq=False)
class Spline:
    """A basis that is cubic between its knots and linear outside them.

    ``pieces`` has a row for each basis function. Its columns multiply: 1; the distance that x
    has covered below the knots, in each interval and above the knots; and the squares and the
    cubes of the distances in the intervals. Unlike truncated powers, these never grow large.
    """

    knots: Floats
    pieces: Floats
    penalised: bool = False

    @classmethod
    def natural(cls, knots: Floats, intercept: bool = False, penalised: bool = False) -> "Spline":
        """B-splines, rotated so that their second derivatives vanish at the outer knots."""
        from scipy.interpolate import BSpline

        padded = np.pad(knots, 3, mode="edge")
        basis = BSpline(padded, np.eye(len(knots) + 2)[:, 0 if intercept else 1 :], 3)
        rotation = np.linalg.qr(basis(knots[[0, -1]], 2).T, mode="complete")[0][:, 2:]
        slopes = basis(np.concatenate([knots[:1], knots]), 1)
        parts = [basis(knots[:1]), slopes, basis(knots[:-1], 2) / 2, basis(knots[:-1], 3) / 6]
        return cls(knots, np.ascontiguousarray((np.vstack(parts) @ rotation).T), penalised)

    def minus(self, values: Floats) -> "Spline":
        """The basis with a constant taken from each function."""
        pieces = self.pieces.copy()
        pieces[:, 0] -= values
        return Spline(self.knots, pieces, self.penalised)

    def __call__(self, x: ArrayLike) -> Floats:
        return self._combine(self.pieces, x)

    def dot(self, x: ArrayLike, coef: Floats) -> Floats:
        if coef.shape[1] > len(coef):
            return self(x) @ coef
        return self._combine(coef.T @ self.pieces, x)

    def mean(self, x: Floats) -> Floats:
        """Each function's mean, without the basis at all of x at once."""
        parts = np.array_split(x, 1 + len(x) // (16 * _BLOCK))
        return np.sum([self(part).sum(axis=0) for part in parts], axis=0) / len(x)

    def polynomials(self) -> list[Floats]:
        """Below the knots and after each: the functions' coefficients in powers of the distance.

        It is measured from the knot before, or else the first. The outer ones have two powers.
        """
        n = len(self.knots)
        values = self(np.append(self.knots[0], self.knots)).T
        slopes, squares, cubes = np.split(self.pieces[:, 1:], [n + 1, 2 * n], axis=1)
        curved = [np.column_stack([squares[:, i], cubes[:, i]]) for i in range(n - 1)]
        straight = np.empty((len(values), 0))
        higher = [straight, *curved, straight]
        return [np.column_stack([values[:, i], slopes[:, i], higher[i]]) for i in range(n + 1)]

    def penalty(self) -> Floats:
        """The matrix of integrals of products of second derivatives."""
        width = np.diff(self.knots)
        squares, cubes = np.split(self.pieces[:, len(self.knots) + 2 :], 2, axis=1)
        middle = 2 * squares + 3 * cubes * width
        return (middle * width) @ middle.T + (3 * cubes * width**3) @ cubes.T

    @cached_property
    def _limits(self) -> tuple[Floats, Floats, Floats]:
        origin = np.concatenate([self.knots[:1], self.knots])
        lower = np.concatenate([[-np.inf], np.zeros(len(self.knots))])
        upper = np.concatenate([[0.0], np.diff(self.knots), [np.inf]])
        return origin[:, None], lower[:, None], upper[:, None]

    def _combine(self, pieces: Floats, x: ArrayLike) -> Floats:
        x = as_numbers(x)
        origin, lower, upper = self._limits
        n = len(self.knots)
        out = np.empty((len(pieces), len(x)))
        powers = np.empty((3 * n, min(len(x), _BLOCK)))
        powers[0] = 1
        for start in range(0, len(x), _BLOCK):
            part = x[start : start + _BLOCK]
            block = powers[:, : len(part)]
            covered, squares = block[1 : n + 2], block[n + 2 : 2 * n + 1]
            np.subtract(part, origin, out=covered)
            covered.clip(lower, upper, out=covered)
            np.square(covered[1:-1], out=squares)
            np.multiply(covered[1:-1], squares, out=block[2 * n + 1 :])
            np.matmul(pieces, block, out=out[:, start : start + _BLOCK])
        return out.T


def as_numbers(x: ArrayLike) -> Floats:
    """A spline's argument, as one float for each row."""
    try:
        if getattr(getattr(x, "dtype", None), "kind", "f") in "mM":
            raise TypeError("convert dates with ms.decimal_year")
        values = as_floats(x if hasattr(x, "dtype") else np.asarray(x))
    except (TypeError, ValueError) as error:
        raise MsmodelsError(f"A spline needs numbers: {error}.") from error
    if values.ndim > 1 and values.size != len(values):
        raise MsmodelsError(f"A spline takes one column of numbers, not shape {values.shape}.")
    return values.reshape(-1)
