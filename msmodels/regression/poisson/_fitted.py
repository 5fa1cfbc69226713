"""What is kept of a Poisson fit, and its link: whether terms multiply the rate or add to it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from msmodels.numerics._arrays import Floats
from msmodels.numerics.inference._draws import Estimate
from msmodels.regression.base._fitted import Fitted, LikelihoodKind
from msmodels.transitions._parts import Multiplier, Part
from msmodels.transitions._transition import Place
from msmodels.transitions.forms._linear import Additive, ExpOffset, term_factors


class Link(ABC):
    """How the linear predictor gives the rate."""

    name: str
    #: If not, nothing but a constraint on the coefficients keeps the rate positive.
    multiplicative: bool

    @abstractmethod
    def rate(self, predictor: Floats) -> Floats:
        """The inverse of the link."""

    @abstractmethod
    def slope(self, predictor: Floats) -> Floats | float:
        """The derivative of the rate in the predictor."""

    @abstractmethod
    def log_slope(self, predictor: Floats) -> Floats | float:
        """The derivative of the log rate in the predictor."""

    @abstractmethod
    def multipliers(self, fit: Fitted, estimate: Estimate) -> tuple[Multiplier, ...]:
        """What a fit's rate is the product of."""


class LogLink(Link):
    name, multiplicative = "log", True

    def rate(self, predictor: Floats) -> Floats:
        return np.exp(predictor)

    def slope(self, predictor: Floats) -> Floats:
        return np.exp(predictor)

    def log_slope(self, predictor: Floats) -> float:
        return 1.0

    def multipliers(self, fit: Fitted, estimate: Estimate) -> tuple[Multiplier, ...]:
        ratios = term_factors(fit.design.terms, estimate, fit.centre, fit.timescales)
        return ratios if fit.offset is None else (*ratios, ExpOffset(fit.offset))


class IdentityLink(Link):
    name, multiplicative = "identity", False

    def rate(self, predictor: Floats) -> Floats:
        return predictor

    def slope(self, predictor: Floats) -> float:
        return 1.0

    def log_slope(self, predictor: Floats) -> Floats:
        return 1 / predictor

    def multipliers(self, fit: Fitted, estimate: Estimate) -> tuple[Multiplier, ...]:
        return (Additive(fit.design.terms, estimate, fit.offset),)


LINKS = {link.name: link for link in (LogLink(), IdentityLink())}


@dataclass(frozen=True, eq=False, kw_only=True)
class PoissonFit(Fitted):
    """The terms and the offset give the whole rate, with no baseline beside them."""

    label = "Poisson"

    link: Link

    def parts(self, estimate: Estimate, place: Place) -> list[Part]:
        return [Part(self.link.multipliers(self, estimate))]

    @property
    def likelihood_kind(self) -> LikelihoodKind:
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
