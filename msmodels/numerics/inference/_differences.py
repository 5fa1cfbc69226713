"""Derivatives in a fit's parameters, of anything that can be evaluated under draws."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from msmodels.numerics._arrays import Floats, Ints
from msmodels.numerics.inference._draws import Draws, Estimate

#: In standard errors. Small for a curved function, yet large for one in single precision.
_STEP = 1e-4


@dataclass(eq=False, kw_only=True)
class _Moved(Draws):
    params: Floats

    def of(self, estimate: Estimate) -> Floats:
        return self.params


def log_slopes(function: Callable[[Draws], Floats], estimate: Estimate) -> tuple[Ints, Floats]:
    """The uncertain parameters, and the derivatives (..., those) of the function's log in them.

    Central differences of the log are exact for a log-linear function. Where it is 0, so are they.
    """
    assert estimate.cov is not None
    places = np.flatnonzero(np.diag(estimate.cov) > 0)
    step = _STEP * np.sqrt(np.diag(estimate.cov)[places])
    change = np.zeros((len(estimate.params), len(places)))
    change[places, np.arange(len(places))] = step
    up, down = (
        function(_Moved(0, 0, len(places), {}, params=estimate.params[:, None] + sign * change))
        for sign in (1, -1)
    )
    with np.errstate(all="ignore"):
        slopes = np.log(up / down) / (2 * step)
    return places, np.where(np.isfinite(slopes), slopes, 0.0)
