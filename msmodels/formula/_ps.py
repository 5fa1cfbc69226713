"""Penalised natural cubic splines."""

import numpy as np
from numpy.typing import ArrayLike

from msmodels.errors import MsmodelsError
from msmodels.formula._knots import check_count, distinct_knots, given_knots
from msmodels.formula._ns import Observed
from msmodels.formula._spline import Spline
from msmodels.numerics._arrays import Floats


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
        That many knots, at the extremes of ``x`` and at equally spaced quantiles of its
        distinct values. The curve has at most ``n_knots - 1`` degrees of freedom.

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
    values, counts = np.unique(x.finite(), return_counts=True)
    if knots is not None:
        places = given_knots(knots, x.name)
    else:
        n_knots = 10 if n_knots is None else n_knots
        check_count(n_knots, f"n_knots in Ps({x.name})", 3)
        shares = np.linspace(0, 1, min(n_knots, len(values)))
        places = distinct_knots(np.quantile(values, shares), x.name)
    if len(places) < 3:
        raise MsmodelsError(
            f"Ps({x.name}) has only two knots, so there is nothing to smooth. Use a linear term."
        )
    spline = Spline.natural(places, penalised=True)
    return spline.minus(counts @ spline(values) / counts.sum())
