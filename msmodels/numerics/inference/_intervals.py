"""Confidence limits from estimates and their standard errors, or from counts."""

from numbers import Real

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gammaincinv, ndtri

from msmodels.errors import MsmodelsError
from msmodels.numerics._arrays import Floats

SCALES = ("log-log", "log", "plain")


def level(ci: float, name: str = "ci") -> float:
    """A checked confidence level."""
    if not isinstance(ci, Real) or not 0 < float(ci) < 1:
        raise MsmodelsError(f"{name} must be a level between 0 and 1, such as 0.95, not {ci!r}.")
    return float(ci)


def normal_quantile(ci: float) -> float:
    """How many standard errors the limits at this level lie from the estimate."""
    return float(ndtri(0.5 + level(ci) / 2))


def limits(estimate: Floats, se: Floats, ci: float, scale: str = "plain") -> tuple[Floats, Floats]:
    """Normal limits on one of the SCALES. Where a scale has no value, both are the estimate.

    They are missing where the error is.
    """
    reach, estimate = normal_quantile(ci) * se, np.where(np.isnan(se), np.nan, estimate)
    if scale == "plain":
        return estimate - reach, estimate + reach
    with np.errstate(all="ignore"):
        if scale == "log":
            ratio = np.where(estimate > 0, np.exp(reach / estimate), 1.0)
            return estimate / ratio, estimate * ratio
        inside = (estimate > 0) & (estimate < 1)
        power = np.where(inside, np.exp(-reach / (estimate * np.log(estimate))), 1.0)
        return estimate**power, estimate ** (1 / power)


def limits_within(
    estimate: Floats, se: Floats, ci: float, low: Floats | float, high: Floats | float
) -> tuple[Floats, Floats]:
    """Normal limits on the logit scale of a range, or the log scale if it has only one end."""
    with np.errstate(all="ignore"):
        below, above = estimate - low, high - estimate
        # The reciprocal of the room to an end that does not exist is 0.
        down, up = 1 / below, 1 / above
        plain = [np.where(np.isinf(estimate), estimate, x) for x in limits(estimate, se, ci)]
        room = np.minimum(below, above)
        # So near an end, the estimate and its error are both the solver's noise.
        usable = (room > 0) & (down + up > 0) & ((room > se) | (room > 1e-6 * (below + above)))
        usable |= (room > 1e-9) & np.isinf(below + above) & (down + up > 0)
        reach = (plain[1] - estimate) * (down + up)
        shrunk, grown = -np.expm1(-reach), np.exp(-reach)
        curved = estimate - shrunk / (down + up * grown), estimate + shrunk / (up + down * grown)
    lower, upper = (
        np.where(usable, a, b).clip(low, high) for a, b in zip(curved, plain, strict=True)
    )
    return lower, upper


def probability_limits(
    prob: Floats, se: Floats, ci: float, scale: str = "log-log"
) -> tuple[Floats, Floats]:
    """Limits within [0, 1]."""
    # An estimate that is 0 or 1 but for rounding would get the limits 0 and 1 on a log scale.
    certain = ((prob < 1e-13) | (prob > 1 - 1e-13)) & ~np.isnan(se)
    lower, upper = limits(prob, np.where(certain, 0.0, se), ci, scale)
    return lower.clip(0, 1), upper.clip(0, 1)


def poisson_limits(events: ArrayLike, ci: float) -> tuple[Floats, Floats]:
    """Garwood's exact limits for the mean of each count."""
    tail = (1 - level(ci)) / 2
    counts, place = np.unique(np.asarray(events, dtype=float), return_inverse=True)
    lower = np.where(counts == 0, 0.0, gammaincinv(counts, tail))
    return lower[place], gammaincinv(counts + 1, 1 - tail)[place]
