"""Percentile limits for draws of estimated jumps, which few events leave skewed."""

import numpy as np
from scipy import special

from msmodels.numerics._arrays import Floats

#: On the normal scale. A single event has 0.34; more comes from an estimate at a function's peak.
_MOST_BIAS = 0.4


def corrected_limits(draws: Floats, estimate: Floats, ci: float) -> tuple[Floats, Floats]:
    """Efron's bias-corrected percentile limits along the first axis, for draws of jumps.

    The drawn sum of d jumps is gamma of shape d, whose median lies a third of an event below the
    estimate, so its plain upper percentile is too low. These limits are close to Jeffreys',
    gamma of shape d + 1/2, whichever jumps are summed and whatever function is taken of the sum.
    """
    ordered, count = np.sort(draws, axis=0), len(draws)
    below = (draws < estimate).mean(axis=0) + (draws == estimate).mean(axis=0) / 2
    bias = special.ndtri(below).clip(-_MOST_BIAS, _MOST_BIAS)

    def limit(share: float) -> Floats:
        share = special.ndtr(2 * bias + special.ndtri(share))
        place = np.clip((count + 1) * share - 1, 0, count - 1)
        low, high = (
            np.take_along_axis(ordered, np.expand_dims(at(place).astype(np.intp), 0), 0)[0]
            for at in (np.floor, np.ceil)
        )
        with np.errstate(invalid="ignore"):
            between = np.where((low == high) | np.isinf(low), low, low + place % 1 * (high - low))
        return np.where(np.isnan(ordered[-1]), np.nan, between)

    return limit((1 - ci) / 2), limit((1 + ci) / 2)
