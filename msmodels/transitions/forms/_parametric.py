"""Weibull, log-normal, log-logistic and generalized gamma regressions as parts of a hazard."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from msmodels.inputs._columns import Data
from msmodels.numerics._arrays import Floats
from msmodels.numerics._distributions import DISTRIBUTIONS
from msmodels.numerics.inference._draws import Draws, Estimate
from msmodels.transitions._parts import Baseline, Frame, Part
from msmodels.transitions.forms._baselines import from_first
from msmodels.transitions.forms._linear import BaseTerm, DesignTerm, TermMultiplier, columns_of

_NO_COVARIATES = Frame({}, 1)


@dataclass(frozen=True, eq=False)
class LinearPredictor:
    """A sum of a design's terms, whose coefficients begin at ``start`` among a fit's."""

    terms: Sequence[DesignTerm] = ()
    start: int = 0
    sign: float = 1.0
    #: A design row that is added to every row.
    shift: Floats | None = None

    @classmethod
    def parameter(cls, start: int, sign: float = 1.0) -> "LinearPredictor":
        """One of the fit's parameters, the same for every row."""
        return cls([UnitTerm()], start, sign)

    @property
    def columns(self) -> frozenset[str]:
        return columns_of(self.terms)

    def values(self, frame: Frame, params: Floats) -> Floats:
        """Rows by draws; a single row where all are equal."""
        coef = params[self.start :]
        total = np.zeros((1, 1)) if self.shift is None else self.shift[None] @ coef
        for term in self.terms:
            total = total + term.dot(frame, frame.size if term.columns else 1, coef[term.slice])
        return self.sign * total


class UnitTerm(BaseTerm):
    """The term of a parameter that is the same for every row."""

    name = "1"
    slice = slice(0, 1)
    columns = frozenset[str]()

    def matrix(self, data: Data, size: int) -> Floats:
        return np.ones((size, 1))


_ZERO = LinearPredictor()


@dataclass(frozen=True, eq=False)
class Lifetime:
    """log T = location + exp(log_spread) * z, where z has the distribution ``family``."""

    family: str
    estimate: Estimate
    location: LinearPredictor
    log_spread: LinearPredictor = _ZERO
    shape: LinearPredictor = _ZERO

    @property
    def terms(self) -> list[DesignTerm]:
        return [*self.location.terms, *self.log_spread.terms, *self.shape.terms]

    def part(self, timescale: str, centre: Floats | None = None) -> Part:
        """The hazard, with a baseline wherever covariates only multiply it.

        ``centre`` is a typical row of the location's design.
        """
        if not (self.log_spread.columns or self.shape.columns):
            if not self.location.columns:
                return Part(baseline=LifetimeBaseline(self, timescale))
            if self.family == "weibull":
                return self._proportional(timescale, centre)
        return Part((LifetimeRate(self, timescale),))

    def arguments(self, frame: Frame, draws: Draws | None) -> tuple[Floats, Floats, Floats]:
        """The location, spread and shape."""
        params = self.estimate.values(draws)
        return (
            self.location.values(frame, params),
            np.exp(self.log_spread.values(frame, params)),
            self.shape.values(frame, params),
        )

    def _proportional(self, timescale: str, centre: Floats | None) -> Part:
        """A baseline at the centre and a ratio for each term, so that none of them overflows."""

        def only(terms: list[DesignTerm], shift: Floats) -> Lifetime:
            return replace(self, location=replace(self.location, terms=terms, shift=shift))

        ratios, total = [], np.zeros(len(self.estimate.params) - self.location.start)
        for term in self.location.terms:
            if term.columns:
                shift = np.zeros(len(total))
                shift[term.slice] = 0 if centre is None else centre[term.slice]
                ratios.append(WeibullRatio(only([term], -shift)))
                total += shift
        constant = [term for term in self.location.terms if not term.columns]
        return Part(tuple(ratios), LifetimeBaseline(only(constant, total), timescale))


class LifetimeBaseline(Baseline):
    """A lifetime without covariates."""

    first = 0.0

    def __init__(self, lifetime: Lifetime, timescale: str) -> None:
        self.lifetime, self.timescale, self.estimate = lifetime, timescale, lifetime.estimate

    def rate(self, x: Floats, draws: Draws | None = None) -> Floats:
        x = from_first(x, self.timescale)
        return DISTRIBUTIONS[self.lifetime.family].rate(x[:, None], *self._arguments(draws))

    def cumulative(self, x: Floats, draws: Draws | None = None) -> Floats:
        return DISTRIBUTIONS[self.lifetime.family].cumulative(x[:, None], *self._arguments(draws))

    def inverse(self, level: Floats, draws: Draws | None = None) -> Floats:
        return DISTRIBUTIONS[self.lifetime.family].inverse(level[:, None], *self._arguments(draws))[
            :, 0
        ]

    def _arguments(self, draws: Draws | None) -> tuple[Floats, Floats, Floats]:
        return self.lifetime.arguments(_NO_COVARIATES, draws)


class WeibullRatio(TermMultiplier):
    """The hazard ratio that a shift in a Weibull lifetime's location amounts to."""

    def __init__(self, lifetime: Lifetime) -> None:
        super().__init__(lifetime.terms)
        self.lifetime, self.estimate = lifetime, lifetime.estimate

    def values(self, frame: Frame, draws: Draws | None = None) -> Floats:
        location, spread, _ = self.lifetime.arguments(frame, draws)
        return np.exp(-location / spread)


class LifetimeRate(TermMultiplier):
    """The whole rate, where covariates change its course over time."""

    def __init__(self, lifetime: Lifetime, timescale: str) -> None:
        super().__init__(lifetime.terms, timescale)
        self.lifetime, self.estimate, self.timescale = lifetime, lifetime.estimate, timescale

    def values(self, frame: Frame, draws: Draws | None = None) -> Floats:
        time = from_first(frame[self.timescale], self.timescale)
        return DISTRIBUTIONS[self.lifetime.family].rate(
            time[:, None], *self.lifetime.arguments(frame, draws)
        )
