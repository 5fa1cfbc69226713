"""Multipliers made from the terms of a linear predictor, for our fits and other libraries'."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import cached_property
from types import MappingProxyType
from typing import TypeAlias

import numpy as np

from msmodels.formula._design import Offset
from msmodels.formula._term import Term
from msmodels.inputs._columns import Data
from msmodels.numerics._arrays import Floats, Ints
from msmodels.numerics.inference._draws import Draws, Estimate
from msmodels.timescales._dependence import Dependence
from msmodels.transitions._parts import Frame, Multiplier


class BaseTerm(ABC):
    """The columns ``slice`` of a design, with the interface of our formulas' terms."""

    name: str
    slice: slice
    columns: frozenset[str]
    #: By column, the values at which it is known to step or bend.
    breaks: Mapping[str, Floats] = MappingProxyType({})

    @property
    def required(self) -> frozenset[str]:
        return self.columns

    @cached_property
    def dependence(self) -> Dependence:
        return Dependence.on(self.columns, self.breaks)

    @abstractmethod
    def matrix(self, data: Data, size: int) -> Floats: ...

    def dot(self, data: Data, size: int, coef: Floats) -> Floats:
        return self.matrix(data, size) @ coef


DesignTerm: TypeAlias = Term | BaseTerm


def columns_of(terms: Iterable[DesignTerm]) -> frozenset[str]:
    return frozenset[str]().union(*(term.columns for term in terms))


class TermMultiplier(Multiplier):
    """A multiplier that is a smooth function of some terms, and perhaps of a timescale."""

    def __init__(self, terms: Sequence[DesignTerm], timescale: str | None = None) -> None:
        time = [] if timescale is None else [timescale]
        self.dependence = Dependence.combine(
            [*(term.dependence for term in terms), Dependence.on(time, smooth=True)]
        )
        self.optional = columns_of(terms).difference(time, *(term.required for term in terms))


class Terms(TermMultiplier):
    """The sum of some terms of a design, less ``shift @ params``."""

    estimate: Estimate

    def __init__(
        self, terms: Sequence[DesignTerm], estimate: Estimate, shift: Floats | None = None
    ) -> None:
        super().__init__(terms)
        self.terms, self.estimate, self.shift = tuple(terms), estimate, shift

    def values(self, frame: Frame, draws: Draws | None = None) -> Floats:
        params = self.estimate.values(draws)
        pieces = [term.dot(frame, frame.size, params[term.slice]) for term in self.terms]
        total = sum(pieces[1:], pieces[0]) if pieces else np.zeros((frame.size, params.shape[1]))
        return total if self.shift is None else total - self.shift @ params


class ExpTerms(Terms):
    """The rate ratio of some terms of a log-linear model."""

    def values(self, frame: Frame, draws: Draws | None = None) -> Floats:
        with np.errstate(over="ignore"):
            return np.exp(super().values(frame, draws))

    def log_slopes(self, frame: Frame) -> tuple[Ints, Floats]:
        """The places of the parameters that it reads, and its log's derivatives in them."""
        shift = np.zeros(len(self.estimate.params)) if self.shift is None else self.shift
        read = shift != 0
        for term in self.terms:
            read[term.slice] = True
        places = np.flatnonzero(read)
        slopes = np.tile(-shift[places], (frame.size, 1))
        for term in self.terms:
            first, columns = (
                np.searchsorted(places, term.slice.start),
                term.matrix(frame, frame.size),
            )
            slopes[:, first : first + columns.shape[1]] += columns
        return places, slopes


def term_multipliers(
    terms: Sequence[DesignTerm],
    estimate: Estimate,
    centre: Floats,
    timescales: Collection[str],
    *,
    relative: bool = False,
) -> tuple[Multiplier, ...]:
    """Multipliers whose product is exp(x @ params), or exp((x - centre) @ params) if ``relative``.

    Each is centred, so that none overflows where their product does not. For the same reason a
    covariate joins its interaction, which has to be evaluated for each of its values anyway.
    """
    groups: dict[int, list[DesignTerm]] = {}
    for place in sorted(range(len(terms)), key=lambda i: -len(terms[i].columns)):
        term = terms[place]
        joins = term.columns and term.columns.isdisjoint(timescales)
        hosts = (i for i in groups if joins and term.columns <= terms[i].columns)
        groups.setdefault(next(hosts, place), []).append(term)
    multipliers: list[Multiplier] = []
    constant = [term for term in terms if not term.columns]
    left = np.zeros(len(centre)) if relative else -centre
    for place in sorted(groups):
        if terms[place].columns:
            multipliers.append(ExpTerms(groups[place], estimate, _only(centre, groups[place])))
    left = left + _only(centre, constant)
    if constant or not relative:
        multipliers.append(ExpTerms(constant, estimate, left))
    return tuple(multipliers)


def _only(centre: Floats, terms: Sequence[DesignTerm]) -> Floats:
    kept = np.zeros(len(centre))
    for term in terms:
        kept[term.slice] = centre[term.slice]
    return kept


class ExpOffset(TermMultiplier):
    """The known multiplier of a log-linear fit."""

    def __init__(self, offset: Offset) -> None:
        super().__init__(offset.terms)
        self.offset = offset

    def values(self, frame: Frame, draws: Draws | None = None) -> Floats:
        return np.exp(self.offset.values(frame, frame.size))[:, None]


class Additive(Terms):
    """The rate of a fit with the identity link, whose terms are no hazards by themselves."""

    def __init__(
        self, terms: Sequence[DesignTerm], estimate: Estimate, offset: Offset | None = None
    ) -> None:
        super().__init__([*terms, *(offset.terms if offset else ())], estimate)
        self.terms, self.offset = tuple(terms), offset

    def values(self, frame: Frame, draws: Draws | None = None) -> Floats:
        rate = super().values(frame, draws)
        if self.offset is not None:
            rate = rate + self.offset.values(frame, frame.size)[:, None]
        # A fitted rate below 0 is refused. One that only a draw makes negative is none.
        return rate if draws is None else np.maximum(rate, 0)
