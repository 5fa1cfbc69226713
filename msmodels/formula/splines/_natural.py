"""Natural cubic splines, with the basis of R's ``splines::ns`` and ``Epi::Ns``."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from msmodels.errors import MsmodelsError
from msmodels.formula.splines._basis import Spline, as_numbers
from msmodels.formula.splines._knots import (
    check_count,
    distinct_knots,
    given_knots,
    knots_at_events,
)
from msmodels.numerics._arrays import Floats


@dataclass(frozen=True)
class Observed:
    """A spline's argument in the fit. Its values are computed only if the knots need them."""

    name: str
    values: Callable[[], Any]
    at_events: Callable[[], Any] | None = None
    #: Whether it is a clock that starts at 0.
    duration: bool = False

    def finite(self) -> Floats:
        values = as_numbers(self.values())
        values = values[np.isfinite(values)]
        if not len(values):
            raise MsmodelsError(f"{self.name} has no finite values to place knots at.")
        return values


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
    return fit_ns(Observed("x", lambda: x), knots, n_knots, df, ref, intercept)(x)


def fit_ns(
    x: Observed,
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
    if knots is not None:
        places = given_knots(knots, x.name)
    elif df is not None:
        check_count(df, f"df in Ns({x.name})", 2 if intercept else 1)
        shares = np.linspace(0, 1, df if intercept else df + 1)
        places = distinct_knots(np.quantile(x.finite(), shares), x.name)
    elif x.at_events is None:
        raise MsmodelsError(
            "n_knots= places knots at events, so it works only in the formula of a msmodels "
            "fit. Elsewhere pass knots=ms.event_knots(lex, timescale, n)."
        )
    else:
        places = knots_at_events(as_numbers(x.at_events()), n_knots or 0, x.duration, x.name)
    spline = Spline.natural(places, intercept)
    return spline if ref is None else spline.minus(spline(ref)[0])


class PatsyNs:
    """Lets ``Ns`` remember its knots in the formulas of other libraries too."""

    spline: Spline

    def __init__(self) -> None:
        self._seen: list[Floats] = []

    def memorize_chunk(self, x: Any, *args: Any, **options: Any) -> None:
        self._seen.append(as_numbers(x))
        self._args, self._options = args, options

    def memorize_finish(self) -> None:
        seen, self._seen = np.concatenate(self._seen), []
        self.spline = fit_ns(Observed("x", lambda: seen), *self._args, **self._options)

    def transform(self, x: Any, *args: Any, **options: Any) -> Floats:
        return self.spline(x)


Ns.__patsy_stateful_transform__ = PatsyNs  # type: ignore[attr-defined]
