"""The parts of a hazard with a linear predictor, for our fits and foreign ones alike."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from msmodels.errors import MsmodelsError
from msmodels.numerics._arrays import Floats
from msmodels.numerics.inference._draws import Draws, Estimate
from msmodels.regression.base._fitted import CoxBaseline
from msmodels.transitions._parts import Frame, Multiplier, Part, Steps
from msmodels.transitions._transition import Place
from msmodels.transitions.forms._strata import Label, describe_stratum, find_strata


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


class InStratum(Multiplier):
    """1 for the rows of one stratum, and 0 for those of the others."""

    def __init__(self, names: Sequence[str], labels: Sequence[Label], number: int) -> None:
        self.names, self.labels, self.number = names, labels, number
        self.columns = frozenset(names)

    def values(self, frame: Frame, draws: Draws | None = None) -> Floats:
        found = find_strata(self.names, self.labels, frame, frame.size)
        return np.where(found < 0, np.nan, found == self.number)[:, None]


def cox_parts(
    factors: tuple[Multiplier, ...],
    baselines: Sequence[CoxBaseline],
    strata: Sequence[str],
    timescale: str,
    estimate: Estimate,
    place: Place,
) -> list[Part]:
    """One part for each stratum that can occur at this place in a model."""
    fixed = {} if place.origin is None else {"lex_state": place.origin, "lex_target": place.target}
    numbers = [
        number
        for number, baseline in enumerate(baselines)
        if all(
            fixed.get(k, value) == value for k, value in zip(strata, baseline.label, strict=True)
        )
    ]
    if not numbers:
        names = [name for name in strata if name in fixed]
        wanted = describe_stratum(names, tuple(fixed[name] for name in names))
        raise MsmodelsError(f"The Cox fit has no stratum with {wanted}.")
    free = [i for i, name in enumerate(strata) if name not in fixed]
    labels = [tuple(baselines[number].label[i] for i in free) for number in numbers]
    parts = []
    for position, number in enumerate(numbers):
        own = baselines[number]
        steps = Steps(
            timescale,
            own.times,
            own.jumps,
            probability=False,
            earliest=own.earliest,
            last=own.last,
            estimate=estimate,
            variance=own.variance,
            slopes=own.slopes,
            number=number,
        )
        inside = (InStratum([strata[i] for i in free], labels, position),) if free else ()
        parts.append(Part((*factors, *inside), steps))
    return parts
