"""Our own fits as transitions, built from their records-free core."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from msmodels._messages import warn
from msmodels.errors import MsmodelsError
from msmodels.formula._offset import Offset
from msmodels.lexis.records._selection import describe
from msmodels.numerics._arrays import Floats
from msmodels.numerics.inference._draws import Draws, Estimate
from msmodels.regression.base._fitted import Fitted
from msmodels.regression.base._results import HazardResults
from msmodels.transitions._convert import register
from msmodels.transitions._parts import Frame, Multiplier, Part
from msmodels.transitions._transition import Composed, Place, Transition
from msmodels.transitions.forms._linear import Terms, cox_parts, term_factors
from msmodels.transitions.forms._parametric import Lifetime, Linear

_KINDS = {"poisson": "Poisson", "cox": "Cox", "parametric": "parametric"}


class FittedTransition(Composed):
    """A Poisson, Cox or parametric fit. It brings the clocks of the records it was fitted to."""

    def __init__(self, fitted: Fitted) -> None:
        self.fitted = fitted
        self.timescales = dict(fitted.layout.timescales)
        self._counts = fitted.layout.counts
        self._held = fitted.columns.difference(self.timescales)
        self.params, self.cov = fitted.params.copy(), fitted.cov.copy()
        self._estimate = Estimate(fitted.key, fitted.params, fitted.cov, fitted.ranges)

    def __repr__(self) -> str:
        return f"{_KINDS[self.fitted.kind]} fit of {describe(self.fitted.transitions)}"

    def _parts(self, place: Place) -> list[Part]:
        fitted, estimate, terms = self.fitted, self._estimate, self.fitted.design.terms
        if place.origin is not None:
            self._check_placing(place)
        if fitted.family is not None:
            others = map(Linear.parameter, range(len(fitted.design.names), len(fitted.params)))
            lifetime = Lifetime(fitted.family, estimate, Linear(terms), *others)
            return [lifetime.part(str(fitted.timescale), fitted.centre)]
        if fitted.link == "identity":
            return [Part((Additive(terms, estimate, fitted.offset),))]
        clocks, cox = tuple(fitted.layout.timescales), fitted.kind == "cox"
        factors = term_factors(terms, estimate, fitted.centre, clocks, relative=cox)
        if cox:
            clock = str(fitted.timescale)
            return cox_parts(factors, fitted.baselines, fitted.strata, clock, estimate, place)
        return [Part(factors if fitted.offset is None else (*factors, ExpOffset(fitted.offset)))]

    def _check_placing(self, place: Place) -> None:
        fitted, here = self.fitted, describe(((place.origin, place.target),))
        if (place.origin, place.target) not in fitted.transitions:
            raise MsmodelsError(
                f"The {self!r} is placed on {here}, which it was not fitted to. Fit that "
                f"transition, with from_state={place.origin!r} and to_state={place.target!r}."
            )
        pooled = tuple(pair for pair in fitted.transitions if pair[0] == place.origin)
        if len(pooled) > 1 and not fitted.stacked:
            raise MsmodelsError(
                f"The fit placed on {here} pools {describe(pooled)}: its rate is that of all "
                "these together. Fit each with its own to_state, or fit lex.stack() with "
                "lex_target as a term."
            )
        if fitted.refusal:
            raise MsmodelsError(f"The {self!r} cannot serve as a transition: {fitted.refusal}")
        if fitted.caution:
            warn(fitted.caution)
        if not fitted.statistics.converged:
            warn(f"The {self!r} did not converge, so predictions from it cannot be relied on.")


class ExpOffset(Multiplier):
    """The known multiplier of a log-linear fit."""

    def __init__(self, offset: Offset) -> None:
        self.offset, self.columns, self.breaks = offset, offset.columns, offset.breaks
        self.optional = offset.columns - offset.required

    def values(self, frame: Frame, draws: Draws | None = None) -> Floats:
        return np.exp(self.offset.values(frame, frame.size))[:, None]

    def moves(self, clocks: Collection[str]) -> bool:
        return self.offset.moves(clocks)


class Additive(Terms):
    """The rate of a fit with the identity link, whose terms are no hazards by themselves."""

    def __init__(self, terms: Sequence[Any], estimate: Estimate, offset: Any = None) -> None:
        super().__init__(terms, estimate)
        self.offset = offset
        if self.offset is not None:
            both = Terms([*self.terms, *self.offset.terms], estimate)
            self.columns, self.optional, self.breaks = both.columns, both.optional, both.breaks

    def values(self, frame: Frame, draws: Draws | None = None) -> Floats:
        rate = super().values(frame, draws)
        if self.offset is not None:
            rate = rate + self.offset.values(frame, frame.size)[:, None]
        # A fitted rate below 0 is refused. One that only a draw makes negative is none.
        return rate if draws is None else np.maximum(rate, 0)

    def moves(self, clocks: Collection[str]) -> bool:
        known = self.offset is not None and self.offset.moves(clocks)
        return known or super().moves(clocks)


@register(Fitted)
def _from_core(obj: Fitted, timescale: str | None = None) -> FittedTransition:
    if timescale not in (None, *([obj.timescale] if obj.timescale else obj.layout.timescales)):
        raise MsmodelsError(
            f"The fit of {describe(obj.transitions)} knows its clocks, and does not run on "
            f"{timescale!r}. Leave timescale out, or fit it again on that clock."
        )
    return FittedTransition(obj)


@register(HazardResults)
def _from_results(obj: HazardResults, timescale: str | None = None) -> Transition:
    return _from_core(obj._fitted, timescale)
