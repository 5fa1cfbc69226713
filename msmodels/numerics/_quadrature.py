"""Quadrature rules, and panels refined until many integrals at once are accurate.

scipy.integrate.quad_vec refines all integrands on the same panels. Here each integrand has its
own, since each person meets a knot or a step at a different time.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import legendre

from msmodels.errors import MsmodelsError
from msmodels.numerics._arrays import Floats, Ints, expand

_DEEPEST = 200
_MOST_PANELS_EACH = 200_000
# The end nodes lie this far inside a panel, on the right side of a step or a pole at its edge.
_INSET = 1e-7


@cache
def gauss(order: int) -> tuple[Floats, Floats]:
    """Gauss-Legendre nodes and weights on (0, 1)."""
    nodes, weights = legendre.leggauss(order)
    return (nodes + 1) / 2, weights / 2


@cache
def lobatto(order: int) -> tuple[Floats, Floats]:
    """Nodes on (0, 1) that reach its ends, so that no step hides outside them.

    Also the matrix from values there to Legendre coefficients, whose first row is the weights.
    """
    inner = legendre.Legendre.basis(order - 1).deriv().roots().real
    nodes = np.concatenate([[_INSET], (inner + 1) / 2, [1 - _INSET]])
    return nodes, np.linalg.inv(legendre.legvander(2 * nodes - 1, order - 1))


def cut_at(
    start: Floats, end: Floats, breaks: Floats, shift: Floats
) -> tuple[Ints, Floats, Floats]:
    """Cut intervals where ``x + shift`` meets a break: each piece's interval, start and end."""
    first = np.searchsorted(breaks, start + shift, side="right")
    # Most intervals meet no break, and are only copied.
    cut = np.flatnonzero(np.append(breaks, np.inf)[first] < end + shift)
    inside = np.searchsorted(breaks, end[cut] + shift[cut], side="left") - first[cut]
    pieces = np.ones(len(start), dtype=np.intp)
    pieces[cut] += inside
    owner = np.repeat(np.arange(len(start)), pieces)
    left, right = start[owner].astype(float, copy=False), end[owner].astype(float, copy=False)
    which, rank = expand(inside)
    cut = cut[which]
    place = cut + np.arange(len(cut))
    left[place + 1] = right[place] = (breaks[first[cut] + rank] - shift[cut]).clip(
        start[cut], end[cut]
    )
    return owner, left, right


@dataclass(frozen=True)
class Panels:
    """Polynomial pieces of many functions, ordered by owner and position."""

    owner: Ints
    left: Floats
    width: Floats
    #: Legendre coefficients on each panel, one row for each degree.
    coefficients: Floats

    @property
    def integrals(self) -> Floats:
        return self.coefficients[0] * self.width


def refine(
    function: Callable[[Ints, Floats], Floats],
    owner: Ints,
    left: Floats,
    right: Floats,
    *,
    atol: float,
    rtol: float,
    order: int = 7,
) -> Panels:
    """Divide panels until ``function(owner, x)`` is a polynomial on each.

    The two highest coefficients stand for the error of the integral up to any point of a panel.
    It must fall below ``atol + rtol * integral``. Steps and integrable poles are closed in on.
    """
    nodes, to_legendre = lobatto(order)
    done, width = [], right - left
    most = _MOST_PANELS_EACH + 1000 * len(owner)
    for _ in range(_DEEPEST):
        x = left + nodes[:, None] * width
        values = function(np.tile(owner, order), x.ravel()).reshape(x.shape)
        coefficients = to_legendre @ values
        error = np.abs(coefficients[-2:]).sum(axis=0) * width
        rough = error > atol + rtol * np.abs(coefficients[0]) * width
        rough &= width > 1e-13 * np.abs(left)
        done.append((owner[~rough], left[~rough], width[~rough], coefficients[:, ~rough]))
        if not rough.any():
            owner, left, width, coefficients = (np.hstack(x) for x in zip(*done, strict=True))
            place = np.lexsort((left, owner)) if len(done) > 1 else slice(None)
            return Panels(owner[place], left[place], width[place], coefficients[:, place])
        # Halving would take too long to close in on a pole at the left edge.
        share = np.where(values[0, rough] > 10 * np.abs(values[1, rough]), 1 / 32, 1 / 2)
        owner, left, width = (np.repeat(x[rough], 2) for x in (owner, left, width))
        width[::2] *= share
        width[1::2] -= width[::2]
        left[1::2] += width[::2]
        if len(owner) > most:
            break
    raise MsmodelsError(
        f"A rate could not be integrated near {left[0]:g}: it is unbounded there, or it is noisy. "
        "A rate must be a fixed function of each row, and not of chance or of the other rows."
    )
