"""What is kept of a parametric fit, its hazard, and which models it contains."""

from dataclasses import dataclass

from msmodels.numerics.inference._draws import Estimate
from msmodels.regression.base._fitted import Fitted, LikelihoodKind
from msmodels.transitions._parts import Part
from msmodels.transitions._transition import Place
from msmodels.transitions.forms._parametric import Lifetime, LinearPredictor

_SPECIAL_CASES = {"weibull": ("exponential",), "gengamma": ("exponential", "weibull", "lognormal")}


@dataclass(frozen=True, eq=False, kw_only=True)
class ParametricFit(Fitted):
    """The distribution ``family`` of the time to the event, measured on ``timescale``."""

    label = "parametric"
    risk_sign = -1
    effect_label = "Time ratio"
    likelihood_kind = LikelihoodKind.CONTINUOUS

    timescale: str
    family: str
    #: The names of the parameters that follow the design's coefficients.
    ancillary: tuple[str, ...]

    def parts(self, estimate: Estimate, place: Place) -> list[Part]:
        others = map(LinearPredictor.parameter, range(len(self.design.names), len(self.params)))
        lifetime = Lifetime(self.family, estimate, LinearPredictor(self.design.terms), *others)
        return [lifetime.part(self.timescale, self.centre)]

    @property
    def form(self) -> str:
        return self.family

    def why_not_special_case(self, small: Fitted) -> str | None:
        form = "exponential" if small.is_exponential else small.form
        if form not in (self.family, *_SPECIAL_CASES.get(self.family, ())):
            return f"one is {form} and the other {self.family}"
        if isinstance(small, ParametricFit) and small.timescale != self.timescale:
            return f"they run on {small.timescale!r} and {self.timescale!r}"
        return None

    @property
    def timescales(self) -> tuple[str, ...]:
        return (self.timescale,)

    @property
    def names(self) -> list[str]:
        return [*self.design.names, *self.ancillary]
