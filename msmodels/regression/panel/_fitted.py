"""What is kept of a panel fit: one design, in which each transition has its own terms."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from msmodels.errors import MsmodelsError
from msmodels.inputs._states import State, transition_label
from msmodels.lexis.records._selection import describe
from msmodels.numerics.inference._draws import Estimate
from msmodels.regression.base._fitted import Fitted, LikelihoodKind
from msmodels.transitions._parts import Part
from msmodels.transitions._transition import Place
from msmodels.transitions.forms._linear import term_multipliers


@dataclass(frozen=True, eq=False, kw_only=True)
class PanelFit(Fitted):
    """Log-linear rates, whose coefficients were estimated together."""

    label = "panel"
    likelihood_kind = LikelihoodKind.PANEL

    #: For each transition, where its coefficients start and stop.
    spans: tuple[tuple[int, int], ...]

    def only(self, origin: State, target: State) -> Self:
        """The fit of one transition. It keeps the key, and so shares the estimate."""
        start, stop = span = self.spans[self.transitions.index((origin, target))]
        terms = tuple(term for term in self.design.terms if start <= term.slice.start < stop)
        centre = np.zeros_like(self.centre)
        centre[start:stop] = self.centre[start:stop]
        design = replace(self.design, terms=terms)
        return replace(
            self, design=design, centre=centre, transitions=((origin, target),), spans=(span,)
        )

    def by_transition(self) -> dict[str, Self]:
        return {transition_label(*pair): self.only(*pair) for pair in self.transitions}

    def why_not_special_case(self, small: Fitted) -> str | None:
        if apart := set(small.transitions) ^ set(self.transitions):
            return (
                f"only one has {describe(tuple(sorted(apart, key=str)))}, and a rate of 0 lies on "
                "the boundary, where the likelihood ratio is not chi-squared"
            )
        return None

    def parts(self, estimate: Estimate, place: Place) -> list[Part]:
        if place.origin is None and len(self.transitions) > 1:
            raise MsmodelsError(
                "A panel fit has a rate for each of its transitions. Take one from "
                "fit.transitions[from_state][to_state], or give fit.transitions to "
                "ms.MultiStateModel."
            )
        one = self if place.origin is None else self.only(place.origin, place.target)
        return [Part(term_multipliers(one.design.terms, estimate, one.centre, self.timescales))]
