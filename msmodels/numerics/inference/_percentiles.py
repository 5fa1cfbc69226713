"""Errors and limits from draws of parameters, or from bootstrap samples."""

import numpy as np
from scipy import special

from msmodels.numerics._arrays import Floats

#: On the normal scale. A single event has 0.34; more comes from an estimate at a function's peak.
_MOST_BIAS = 0.4


def spread(draws: Floats, ci: float, estimate: Floats | None = None) -> dict[str, Floats]:
    """The standard deviation and the percentile limits along the first axis.

    The limits are the (n + 1) p-th of the n ordered draws, which keeps the level right for few.

    With an ``estimate`` they are Efron's bias-corrected ones, which drawn jumps need. The sum of d
    jumps is gamma of shape d, whose median lies a third of an event below the estimate, so its
    plain upper percentile is too low. The corrected limits are close to Jeffreys', gamma of shape
    d + 1/2, whichever jumps are summed and whatever function is taken of the sum.
    """
    ordered, count, bias = np.sort(draws, axis=0), len(draws), np.zeros(draws.shape[1:])
    if estimate is not None:
        below = (draws < estimate).mean(axis=0) + (draws == estimate).mean(axis=0) / 2
        bias = special.ndtri(below).clip(-_MOST_BIAS, _MOST_BIAS)

    def limit(share: float) -> Floats:
        shifted = np.where(bias == 0, share, special.ndtr(2 * bias + special.ndtri(share)))
        place = np.clip((count + 1) * shifted - 1, 0, count - 1)
        low, high = (
            np.take_along_axis(ordered, np.expand_dims(at(place).astype(np.intp), 0), 0)[0]
            for at in (np.floor, np.ceil)
        )
        between = np.where((low == high) | np.isinf(low), low, low + place % 1 * (high - low))
        return np.where(np.isnan(ordered[-1]), np.nan, between)

    with np.errstate(invalid="ignore"):
        # From the first draw, so that equal draws have a spread of exactly 0.
        se = (draws - draws[0]).std(axis=0, ddof=1)
        return {"se": se, "lower": limit((1 - ci) / 2), "upper": limit((1 + ci) / 2)}
