"""The parts of a hazard with a linear predictor, for our fits and foreign ones alike."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from msmodels.formula._offset import Offset
from msmodels.numerics._arrays import Floats
from msmodels.numerics.inference._draws import Draws, Estimate
from msmodels.transitions._parts import Frame, Multiplier
from msmodels.transitions.forms._cox import cox_parts as cox_parts


class Terms(Multiplier):
    """The sum of some terms of a design, less ``shift @ params``."""

    columns: frozenset[str]

    def __init__(self, terms: Sequence[Any], estimate: Estimate, shift: Floats | None = None):
        self.terms, self.shift = tuple(terms), shift
        self.estimate: Estimate = estimate
        self.columns = frozenset().union(*(term.columns for term in terms))
        self.optional = self.columns.difference(*(getattr(t, "required", t.columns) for t in terms))
        names = {name for term in terms for name in term.breaks}
        self.breaks = {
            name: np.unique(np.concatenate([term.breaks.get(name, []) for term in terms]))
            for name in sorted(names)
        }

    def values(self, frame: Frame, draws: Draws | None = None) -> Floats:
        params = self.estimate.values(draws)
        pieces = [term.dot(frame, frame.size, params[term.slice]) for term in self.terms]
        total = sum(pieces[1:], pieces[0]) if pieces else np.zeros((frame.size, params.shape[1]))
        return total if self.shift is None else total - self.shift @ params

    def moves(self, clocks: Collection[str]) -> bool:
        return any(term.moves(clocks) for term in self.terms)


class ExpTerms(Terms):
    """The rate ratio of some terms of a log-linear model."""

    def values(self, frame: Frame, draws: Draws | None = None) -> Floats:
        with np.errstate(over="ignore"):
            return np.exp(super().values(frame, draws))


def term_factors(
    terms: Sequence[Any],
    estimate: Estimate,
    centre: Floats,
    clocks: Collection[str],
    *,
    relative: bool = False,
) -> tuple[Multiplier, ...]:
    """Factors whose product is exp(x @ params), or exp((x - centre) @ params) if ``relative``.

    Each is centred, so that none overflows where their product does not. For the same reason a
    covariate joins its interaction, which has to be evaluated for each of its values anyway.
    """
    groups: dict[int, list[Any]] = {}
    for place in sorted(range(len(terms)), key=lambda i: -len(terms[i].columns)):
        term = terms[place]
        joins = term.columns and term.columns.isdisjoint(clocks)
        hosts = (i for i in groups if joins and term.columns <= terms[i].columns)
        groups.setdefault(next(hosts, place), []).append(term)
    factors: list[Multiplier] = []
    constant = [term for term in terms if not term.columns]
    left = np.zeros(len(centre)) if relative else -centre
    for place in sorted(groups):
        if terms[place].columns:
            factors.append(ExpTerms(groups[place], estimate, _only(centre, groups[place])))
    left = left + _only(centre, constant)
    if constant or not relative:
        factors.append(ExpTerms(constant, estimate, left))
    return tuple(factors)


def _only(centre: Floats, terms: Sequence[Any]) -> Floats:
    own = np.zeros(len(centre))
    for term in terms:
        own[term.slice] = centre[term.slice]
    return own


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

    def __init__(
        self, terms: Sequence[Any], estimate: Estimate, offset: Offset | None = None
    ) -> None:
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
