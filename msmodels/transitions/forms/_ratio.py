"""A published hazard ratio, with its uncertainty."""

import uuid

import numpy as np

from msmodels._messages import warn
from msmodels.errors import MsmodelsError
from msmodels.inputs._arguments import as_parameter
from msmodels.numerics.inference import _intervals
from msmodels.numerics.inference._draws import Estimate
from msmodels.transitions._parts import Part
from msmodels.transitions._transition import BuiltInTransition, Place
from msmodels.transitions.forms._linear import ExpTerms
from msmodels.transitions.forms._parametric import UnitTerm

# Of the limits' distance on the log scale. Rounding to two decimals stays well below it.
_LOPSIDED = 0.15


class Ratio(BuiltInTransition):
    """A hazard ratio with its confidence limits, to scale a transition: ``transition * ratio``.

    Its log is normal around the log of the estimate, with the error that the limits imply. One
    object is one draw, in however many transitions and scenarios it is used.

    Parameters
    ----------
    estimate, lower, upper : float
        All above 0.
    level : float
        That of the limits.

    Examples
    --------
    >>> import msmodels as ms
    >>> treated = ms.hazards.Constant(0.1) * ms.hazards.Ratio(0.8, 0.64, 1.0)
    >>> model = ms.MultiStateModel({"Alive": {"Dead": treated}})
    >>> model.predict("Alive", 10, ci=0.95, variance="delta").se.round(3)
    state  Alive   Dead
    time
    10.0   0.041  0.041
    """

    timescales = ()

    def __init__(self, estimate: float, lower: float, upper: float, level: float = 0.95) -> None:
        self.estimate = as_parameter(estimate, "estimate", above=0)
        self.lower = as_parameter(lower, "lower", above=0)
        self.upper = as_parameter(upper, "upper", above=0)
        self.level = _intervals.level(level, "level")
        if not self.lower <= self.estimate <= self.upper:
            raise MsmodelsError(
                f"The limits must lie on either side of the estimate, in {self!r}. Give the "
                "estimate first, then the lower and the upper limit."
            )
        below, above = np.diff(np.log([self.lower, self.estimate, self.upper]))
        if abs(above - below) > 2 * _LOPSIDED * (above + below) + 0.02:
            warn(
                f"The limits of {self!r} are far from symmetric on the log scale, so its intervals "
                "here will differ from them. Check that they are the limits of a ratio."
            )
        se = (above + below) / (2 * _intervals.normal_quantile(self.level))
        self.params, self.cov = np.log([self.estimate]), np.array([[se**2]])
        # Made now, so that copies sent to other processes share it.
        vars(self)["_key"] = uuid.uuid4().hex

    def _parts(self, place: Place) -> list[Part]:
        return [Part((ExpTerms([UnitTerm()], Estimate(self._key, self.params, self.cov)),))]

    def __repr__(self) -> str:
        return f"Ratio({self.estimate:g}, {self.lower:g}, {self.upper:g})"
