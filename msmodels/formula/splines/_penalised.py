"""Penalised natural cubic splines."""

import numpy as np
from numpy.typing import ArrayLike

from msmodels.errors import MsmodelsError
from msmodels.formula.splines._basis import Spline
from msmodels.formula.splines._knots import check_count, given_knots
from msmodels.formula.splines._natural import Observed
from msmodels.numerics._arrays import Floats
from msmodels.numerics._ties import merge_ties


def Ps(x: ArrayLike, knots: ArrayLike | None = None, n_knots: int | None = None) -> Floats:
    """A penalised spline, for the formula of `poisson`.

    The fit penalises the integral of the squared second derivative, with a weight chosen by
    REML. The curve averages 0 over the data and is linear beyond them.

    Parameters
    ----------
    x : array_like
        The values.
    knots : array_like, optional
        All the knots, the outer two included.
    n_knots : int, default 10
        That many knots, equally spaced over the range of ``x``, or at its values if it has no
        more. The curve has at most ``n_knots - 1`` degrees of freedom.

    Returns
    -------
    numpy.ndarray
        The basis. Only `poisson` applies the penalty.

    Examples
    --------
    >>> import msmodels as ms
    >>> ms.Ps(range(100), n_knots=6).shape
    (100, 5)
    """
    return fit_ps(Observed("x", lambda: x), knots, n_knots)(x)


def fit_ps(x: Observed, knots: ArrayLike | None = None, n_knots: int | None = None) -> Spline:
    if knots is not None and n_knots is not None:
        raise MsmodelsError(f"Ps({x.name}) takes knots= or n_knots=, not both.")
    seen = x.finite()
    if knots is not None:
        places = given_knots(knots, x.name)
    else:
        n_knots = 10 if n_knots is None else n_knots
        check_count(n_knots, f"n_knots in Ps({x.name})", 3)
        values = merge_ties(seen)[0]
        places = values if len(values) <= n_knots else np.linspace(values[0], values[-1], n_knots)
    if len(places) < 3:
        raise MsmodelsError(
            f"Ps({x.name}) has fewer than three knots, so nothing to smooth. Use a linear term."
        )
    spline = Spline.natural(places, penalised=True)
    return spline.minus(spline.mean(seen))
