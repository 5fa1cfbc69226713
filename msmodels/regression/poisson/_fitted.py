"""What is kept of a Poisson fit, and its link: whether terms multiply the rate or add to it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from msmodels.numerics._arrays import Floats
from msmodels.numerics.inference._draws import Estimate
from msmodels.regression.base._fitted import Fitted, LikelihoodKind
from msmodels.transitions._parts import Part
from msmodels.transitions._transition import Place
from msmodels.transitions.forms._linear import Additive, ExpOffset, term_multipliers


class Link(NamedTuple):
    """How the linear predictor gives the rate."""

    name: str
    #: If not, nothing but a constraint on the coefficients keeps the rate positive.
    multiplicative: bool
    rate: Callable[[Floats], Floats]
    #: The derivatives of the rate and of its log, in the predictor.
    slope: Callable[[Floats], Floats]
    log_slope: Callable[[Floats], Floats]


LINKS = {
    "log": Link("log", True, np.exp, np.exp, np.ones_like),
    "identity": Link("identity", False, np.positive, np.ones_like, np.reciprocal),
}


@dataclass(frozen=True, eq=False, kw_only=True)
class PoissonFit(Fitted):
    """The terms and the offset give the whole rate, with no baseline beside them."""

    label = "Poisson"

    link: Link

    def parts(self, estimate: Estimate, place: Place) -> list[Part]:
        if not self.multiplicative:
            return [Part((Additive(self.design.terms, estimate, self.offset),))]
        ratios = term_multipliers(self.design.terms, estimate, self.centre, self.timescales)
        return [Part(ratios if self.offset is None else (*ratios, ExpOffset(self.offset)))]

    @property
    def likelihood_kind(self) -> LikelihoodKind:
        if "events" in self.statistics.extra:
            return LikelihoodKind.GROUPED
        return LikelihoodKind.CONTINUOUS if self.exact else LikelihoodKind.SPLIT

    @property
    def form(self) -> str:
        return f"Poisson with the {self.link.name} link"

    @property
    def is_exponential(self) -> bool:
        varies = any(term.dependence.varies(self.timescales) for term in self.design.terms)
        return self.multiplicative and self.offset is None and not varies

    @property
    def multiplicative(self) -> bool:
        return self.link.multiplicative
