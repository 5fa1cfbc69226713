"""What is kept of any fit: estimates and terms, but no records. Each family subclasses it.

Transitions and model files need nothing else.
"""

import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from enum import Enum
from typing import ClassVar, Generic, NamedTuple, Self, TypedDict, TypeVar

import numpy as np

from msmodels.formula._design import Design, Offset
from msmodels.inputs._states import State
from msmodels.lexis.records._layout import Layout
from msmodels.lexis.records._selection import describe
from msmodels.numerics._arrays import Bools, Floats
from msmodels.numerics.inference._draws import Estimate
from msmodels.transitions._parts import Part
from msmodels.transitions._transition import Place

Value = TypeVar("Value")


def read_only(values: Floats) -> Floats:
    """A copy that refuses edits, which could not reach everything that was computed from it."""
    copy = values.copy()
    copy.flags.writeable = False
    return copy


class Lazy(Generic[Value]):
    """A value computed on first use. It pickles as the value, without what it was made from."""

    _value: Value

    def __init__(self, compute: Callable[[], Value] | None) -> None:
        self._compute = compute

    @classmethod
    def known(cls, value: Value) -> "Lazy[Value]":
        lazy = cls(None)
        lazy._value = value
        return lazy

    def get(self) -> Value:
        if (compute := self._compute) is not None:
            self._value, self._compute = compute(), None
        return self._value

    def __reduce__(self) -> tuple[Callable[[Value], "Lazy[Value]"], tuple[Value]]:
        return Lazy.known, (self.get(),)


class TransitionCheck(NamedTuple):
    """Why a fit cannot serve as a transition, and what to warn of if it does."""

    error: str | None = None
    warning: str | None = None


class LikelihoodKind(Enum):
    """Only likelihoods of one kind can be compared. The values are for messages."""

    CONTINUOUS = "a continuous-time likelihood (exact Poisson or parametric)"
    SPLIT = "the likelihood of a split Poisson fit"
    PARTIAL = "a Cox partial likelihood"
    GROUPED = "the likelihood of grouped counts"
    PANEL = "the likelihood of panel data"


class Extra(TypedDict, total=False):
    """The statistics that only some fits have. The keys are stored in model files."""

    ties: str
    deviance: float
    null_deviance: float
    quadrature_error: float
    edf: list[float]
    offset: str
    mean_offset: float
    groups: str
    #: Of grouped counts: the column of events.
    events: str
    #: Of a panel fit: the exact states, and the number of persons with no interval.
    exact: str
    unused: int


@dataclass(frozen=True)
class Statistics:
    """What a summary reports. All are plain numbers and text."""

    llf: float
    #: The number of parameters estimated; for a penalised fit, the effective number.
    df: float
    records: int
    persons: int
    events: int
    exposure: float
    #: Records left out for missing values.
    dropped: int
    cov_type: str
    converged: bool
    weighted: bool
    extra: Extra


@dataclass(frozen=True, eq=False, kw_only=True)
class Fitted(ABC):
    """A fitted hazard model."""

    #: The family's name in messages.
    label: ClassVar[str]
    #: Whether it gives rates, and not only ratios of them.
    has_rate: ClassVar[bool] = True
    #: -1 if a larger linear predictor means later events.
    risk_sign: ClassVar[int] = 1

    formula: str
    design: Design
    params: Floats
    #: Zero in one row for each direction that is not estimable, which is therefore never drawn.
    cov: Floats
    aliased: Bools
    #: As columns, the directions of the parameters that the data do not determine.
    not_estimable: Floats
    layout: Layout
    transitions: tuple[tuple[State, State], ...]
    stacked: bool
    statistics: Statistics
    #: About the least and greatest value of each numeric column that the terms read.
    ranges: Mapping[str, tuple[float, float]]
    #: A typical row of the design.
    centre: Floats
    #: It takes a pass over the records, so it waits until the fit is used or saved.
    transition_check: Lazy[TransitionCheck]
    offset: Offset | None = None
    #: Whether the terms followed the timescales along each record, or were taken at its start.
    exact: bool = False
    #: By timescale and state, the share of stays first seen with it at 0, if known.
    zero_at_entry: Mapping[tuple[str, State], float] = field(default_factory=dict)
    #: The states that were entered during follow-up. Only those of ``layout`` restarted a clock.
    entered: tuple[State, ...] = ()
    #: The covariance that ignores clustering. Model files do not hold it.
    model_cov: Floats | None = None
    #: Equal keys mean the same fit.
    key: str = field(default_factory=lambda: uuid.uuid4().hex)

    @abstractmethod
    def parts(self, estimate: Estimate, place: Place) -> list[Part]:
        """The hazard, as prediction sees it."""

    @property
    @abstractmethod
    def likelihood_kind(self) -> LikelihoodKind:
        """Which other fits' likelihoods this one's can be compared with."""

    @property
    def estimate(self) -> Estimate:
        """The parameters, as intervals of predictions use them."""
        return Estimate(self.key, self.params, self.cov, self.ranges)

    def by_transition(self) -> dict[str, Self]:
        """Where each transition has terms of its own, their fits by label; else itself, as ""."""
        return {"": self}

    @property
    def outcome(self) -> str:
        """What is modelled. Grouped counts need not belong to a named transition."""
        return describe(self.transitions) or self.statistics.extra["events"]

    @property
    def form(self) -> str:
        """The model apart from its terms, in words."""
        return self.label

    @property
    def is_exponential(self) -> bool:
        """Whether the rate is log-linear and constant in time."""
        return False

    def why_not_special_case(self, small: "Fitted") -> str | None:
        """Why no choice of terms would make ``small`` a special case of this model."""
        return None if small.form == self.form else f"one is {small.form} and the other {self.form}"

    @property
    def multiplicative(self) -> bool:
        """Whether the coefficients are logs of ratios, and not differences."""
        return True

    @property
    def effect_label(self) -> str:
        """What a term's effect is called on an axis."""
        return "Rate ratio" if self.multiplicative else "Rate difference"

    @property
    def timescales(self) -> tuple[str, ...]:
        """The timescales that it may be said to run on."""
        return tuple(self.layout.timescales)

    @property
    def names(self) -> list[str]:
        """The parameters: the design's coefficients, then any ancillary ones."""
        return list(self.design.names)

    @property
    def columns(self) -> frozenset[str]:
        """The columns that its terms, strata and offset read."""
        return self.design.columns.union(self.offset.columns if self.offset else ())

    @property
    def infinite_directions(self) -> Floats:
        """The directions in which the likelihood is monotone, so that the estimate is infinite."""
        return self.not_estimable[:, self.aliased.sum() :]

    @property
    def transition_warning(self) -> str | None:
        return self.transition_check.get().warning

    def standard_errors(self, rows: Floats) -> Floats:
        """Of each ``row @ params``; NaN where the data give that no finite estimate."""
        along = np.abs(rows @ self.not_estimable)
        lost = (along > 1e-8 + 1e-6 * (np.abs(rows) @ np.abs(self.not_estimable))).any(axis=1)
        variance = np.einsum("ij,ij->i", rows @ self.cov, rows)
        return np.where(lost, np.nan, np.sqrt(variance.clip(0)))
