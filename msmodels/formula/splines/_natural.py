"""``Ns`` and ``Ps``: natural cubic splines for formulas, plain and penalised.

The basis is that of R's ``splines::ns`` and ``Epi::Ns``. ``_knots`` places the knots.
"""

from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from msmodels.errors import MsmodelsError
from msmodels.formula.splines._basis import Spline, as_numbers
from msmodels.formula.splines._knots import Argument, ns_knots, ps_knots
from msmodels.numerics._arrays import Floats


def Ns(
    x: ArrayLike,
    knots: ArrayLike | None = None,
    n_knots: int | None = None,
    df: int | None = None,
    ref: float | None = None,
    intercept: bool = False,
) -> Floats:
    """A natural cubic spline basis, linear outside the outer knots.

    Formulas know it with no import, and remember its knots for prediction. Give one of
    ``knots``, ``n_knots`` and ``df``.

    Parameters
    ----------
    x : array_like
        The values. A missing value gives a row of NaN.
    knots : array_like, optional
        All the knots, the outer two included.
    n_knots : int, optional
        That many knots at quantiles of the modelled events: see `event_knots`. Only in the
        formula of a msmodels fit.
    df : int, optional
        That many columns, with knots at the extremes of ``x`` and at equally spaced quantiles.
    ref : float, optional
        The value at which every column is 0. By default, the first knot.
    intercept : bool, default False
        Whether the columns span a constant too, for a formula that starts with ``0 +``.

    Returns
    -------
    numpy.ndarray
        One column fewer than there are knots, or as many with ``intercept``.

    Examples
    --------
    >>> import msmodels as ms
    >>> ms.Ns([50, 70, 90], knots=[40, 60, 80]).round(3)
    array([[ 0.357, -0.217],
           [ 0.529,  0.168],
           [ 0.134,  1.41 ]])
    """
    return fit_ns(Argument("x", lambda: x), knots, n_knots, df, ref, intercept)(x)


def fit_ns(
    x: Argument,
    knots: ArrayLike | None = None,
    n_knots: int | None = None,
    df: int | None = None,
    ref: float | None = None,
    intercept: bool = False,
) -> Spline:
    if sum(choice is not None for choice in (knots, n_knots, df)) != 1:
        raise MsmodelsError(f"Ns({x.name}) needs exactly one of knots=, n_knots= and df=.")
    if ref is not None and not (isinstance(ref, Real) and np.isfinite(float(ref))):
        raise MsmodelsError(f"Ns({x.name}): ref must be one finite number, not {ref!r}.")
    if ref is not None and intercept:
        raise MsmodelsError(
            f"Ns({x.name}) cannot both be 0 at ref= and span a constant. Drop one of ref= and "
            "intercept=True."
        )
    spline = Spline.natural(ns_knots(x, knots, n_knots, df, intercept), intercept)
    return spline if ref is None else spline.minus(spline(ref)[0])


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
    n_knots : int, optional
        That many knots, equally spaced over the range of ``x``, or at its values if it has no
        more. The curve has at most ``n_knots - 1`` degrees of freedom. By default 10, and a few
        more near the start of a timescale if the rate changes fast there.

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
    return fit_ps(Argument("x", lambda: x), knots, n_knots)(x)


def fit_ps(x: Argument, knots: ArrayLike | None = None, n_knots: int | None = None) -> Spline:
    if knots is not None and n_knots is not None:
        raise MsmodelsError(f"Ps({x.name}) takes knots= or n_knots=, not both.")
    places = ps_knots(x, knots, n_knots)
    if len(places) < 3:
        raise MsmodelsError(
            f"Ps({x.name}) has fewer than three knots, so nothing to smooth. Use a linear term."
        )
    spline = Spline.natural(places, penalised=True)
    return spline.minus(spline.mean(x.finite))


class PatsyNs:
    """Lets ``Ns`` remember its knots in the formulas of other libraries too."""

    spline: Spline

    def __init__(self) -> None:
        self._seen: list[Floats] = []

    def memorize_chunk(self, x: ArrayLike, *args: Any, **options: Any) -> None:
        self._seen.append(as_numbers(x))
        self._args, self._options = args, options

    def memorize_finish(self) -> None:
        seen, self._seen = np.concatenate(self._seen), []
        self.spline = fit_ns(Argument("x", lambda: seen), *self._args, **self._options)

    def transform(self, x: ArrayLike, *args: Any, **options: Any) -> Floats:
        return self.spline(x)


Ns.__patsy_stateful_transform__ = PatsyNs  # type: ignore[attr-defined]
