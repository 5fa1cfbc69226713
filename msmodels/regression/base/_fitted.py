"""The core of a fit, with no records in it. Transitions and model files need nothing else."""

import uuid
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import numpy as np

from msmodels.formula._design import Design
from msmodels.lexis.records._layout import Layout, State
from msmodels.numerics._arrays import Bools, Floats

Value = TypeVar("Value")


class Lazy(Generic[Value]):
    """A value computed on first use. It pickles as the value, without what it was made from."""

    _value: Value

    def __init__(self, compute: Callable[[], Value] | None) -> None:
        self._compute = compute

    @classmethod
    def known(cls, value: Value) -> "Lazy[Value]":
        later = cls(None)
        later._value = value
        return later

    def get(self) -> Value:
        if (compute := self._compute) is not None:
            self._value, self._compute = compute(), None
        return self._value

    def __reduce__(self) -> tuple[Any, ...]:
        return Lazy.known, (self.get(),)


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
    #: Figures of one family of models, such as the deviance or the method for ties.
    extra: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class CoxBaseline:
    """One stratum's cumulative hazard, for a design row equal to the fit's ``centre``."""

    #: The stratum's value in each of the strata columns.
    label: tuple[Hashable, ...]
    times: Floats
    jumps: Floats
    #: Of each jump, were the coefficients known.
    variance: Floats
    #: Minus the derivative of each log jump: the risk set's mean of the centred design.
    slopes: Floats
    #: The end of follow-up, and its beginning.
    last: float
    earliest: float


@dataclass(frozen=True, eq=False, kw_only=True)
class Fitted:
    """A fitted hazard model."""

    #: "poisson", "cox" or "parametric".
    kind: str
    formula: str
    design: Design
    params: Floats
    #: Zero in one row for each undetermined direction, which is therefore never drawn.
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
    #: Equal keys mean the same fit.
    key: str = field(default_factory=lambda: uuid.uuid4().hex)
    link: str = "log"
    #: What prediction needs to put the offset back: see ``formula/_offset.py``.
    offset: Any = None
    #: Whether the likelihood is that of continuous time.
    exact: bool = False
    #: Why it cannot serve as a transition, and what to know if it does.
    verdict: Lazy[tuple[str | None, str | None]] = field(
        default_factory=lambda: Lazy.known((None, None))
    )
    #: The clock of a Cox or parametric baseline.
    timescale: str | None = None
    strata: tuple[str, ...] = ()
    #: A typical row of the design. The Cox baselines belong to it.
    centre: Floats
    baselines: tuple[CoxBaseline, ...] = ()
    #: The law of a parametric fit, and its parameters that follow the design's coefficients.
    family: str | None = None
    ancillary: tuple[str, ...] = ()

    @property
    def names(self) -> list[str]:
        return [*self.design.names, *self.ancillary]

    @property
    def columns(self) -> frozenset[str]:
        """The columns that its terms, strata and offset read."""
        return self.design.columns.union(self.strata, getattr(self.offset, "columns", ()))

    @property
    def rising(self) -> Floats:
        """The undetermined directions in which the likelihood rises for ever."""
        return self.not_estimable[:, self.aliased.sum() :]

    @property
    def refusal(self) -> str | None:
        return self.layout.derived_column_error(self.columns) or self.verdict.get()[0]

    @property
    def caution(self) -> str | None:
        return self.verdict.get()[1]

    def is_estimable(self, rows: Floats) -> Bools:
        """Whether the data give each ``row @ params`` a finite estimate."""
        along = np.abs(rows @ self.not_estimable)
        return ~(along > 1e-8 + 1e-6 * (np.abs(rows) @ np.abs(self.not_estimable))).any(axis=1)

    def standard_errors(self, rows: Floats) -> Floats:
        """Of each ``row @ params``; NaN where it is not determined."""
        variance = np.einsum("ij,ij->i", rows @ self.cov, rows)
        return np.where(self.is_estimable(rows), np.sqrt(variance.clip(0)), np.nan)
