"""What the Poisson, Cox and parametric models share: records, design, covariance, warnings."""

from collections.abc import Callable, Sequence
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np

from msmodels._messages import some, unknown
from msmodels.errors import MsmodelsError
from msmodels.formula._design import Design, formula_columns, required_columns
from msmodels.lexis._lexis import Lexis, check_lexis
from msmodels.lexis.records._selection import describe
from msmodels.numerics._arrays import Floats, Ints
from msmodels.numerics.inference._newton import Solution
from msmodels.regression.base._fit_warnings import warn_about_fit
from msmodels.regression.base._fitted import Fitted, Lazy, Statistics
from msmodels.regression.base._sample import Sample
from msmodels.regression.base._time_fixed import time_fixed_warning

_OUTCOMES = ("lex_dur", "lex_next", "lex_event")


class Labels:
    """The names that statsmodels looks for on a result's model."""

    def __init__(self, formula: str, names: Sequence[str], outcome: str) -> None:
        self.formula = formula
        self.endog_names = outcome
        self.exog_names = list(names)
        self.data = SimpleNamespace(
            param_names=self.exog_names, cov_names=self.exog_names, xnames=self.exog_names
        )


class HazardModel(Labels):
    """A formula and its records, ready to fit."""

    def __init__(
        self, formula: str, sample: Sample, design: Design, ancillary: Sequence[str] = ()
    ) -> None:
        super().__init__(formula, [*design.names, *ancillary], describe(sample.transitions))
        self._sample, self._design = sample, design

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__} of {self.endog_names} ~ {self.formula}: "
            f"{self._sample.event.sum():,} events; call .fit()>"
        )

    def _cov_type(self, cov_type: str) -> str:
        """The covariance to compute. Sampling weights leave only the robust one valid."""
        if str(cov_type).lower() in ("robust", "sandwich", "hc0", "hc1"):
            raise MsmodelsError(
                f'Unknown cov_type {cov_type!r}. For robust errors use cov_type="cluster", which '
                "clusters by person."
            )
        if cov_type not in ("nonrobust", "cluster"):
            raise unknown("cov_type", cov_type, ("nonrobust", "cluster"))
        return "cluster" if self._sample.weights is not None else cov_type

    def _conclude(
        self,
        solution: Solution,
        cov_type: str,
        meat: Callable[[], Floats] | None,
        *,
        df: float | None = None,
        extra: dict[str, Any] | None = None,
        **fields: Any,
    ) -> Fitted:
        """Warn of any trouble and build the fit's core; ``fields`` are those of ``Fitted``.

        ``meat`` gives the cross-product of the persons' scores, and is called only if needed.
        With none, the solution's covariance is already of the type asked for.
        """
        sample = self._sample
        running = bool(fields.get("exact"))
        warn_about_fit(solution, sample, self._design, self.exog_names, running)
        cov = solution.cov
        if cov_type == "cluster" and meat is not None:
            cov = cov @ meat() @ cov
        statistics = Statistics(
            llf=solution.llf,
            df=int((~solution.aliased).sum()) if df is None else df,
            **sample.totals(),
            events=int(sample.event.sum()),
            dropped=sample.dropped,
            cov_type=cov_type,
            converged=solution.converged,
            weighted=sample.weights is not None,
            extra=extra or {},
        )
        if "centre" not in fields:
            fields["centre"] = self._typical_row(0.5 if running else 0.0)
        read = self._design.columns.union(
            fields.get("strata", ()), getattr(fields.get("offset"), "columns", ())
        )
        fields["verdict"] = Lazy(partial(_verdict, fields["verdict"], sample, read))
        return Fitted(
            formula=self.formula,
            design=self._design,
            params=solution.params,
            cov=(cov + cov.T) / 2,
            aliased=solution.aliased,
            not_estimable=solution.not_estimable,
            layout=sample.layout,
            transitions=sample.transitions,
            stacked=sample.stacked,
            statistics=statistics,
            ranges=sample.ranges(self._design.columns),
            **fields,
        )

    def _matrix(self) -> Floats:
        """The design at each record's start."""
        matrix = self._design.matrix(self._sample.data, self._sample.size)
        check_finite(matrix, self._design, self._sample)
        return matrix

    def _typical_row(self, share: float) -> Floats:
        events = np.flatnonzero(self._sample.event)
        rows = events[:: 1 + len(events) // 100]
        matrix = self._design.matrix(self._sample.at(rows, share), len(rows))
        return np.nan_to_num(matrix, posinf=0, neginf=0).mean(axis=0)


def _verdict(
    own: Lazy[tuple[str | None, str | None]], sample: Sample, read: frozenset[str]
) -> tuple[str | None, str | None]:
    """A family's own refusal and caution, with the caution that all families share."""
    refusal, caution = own.get()
    return refusal, " ".join(filter(None, [caution, time_fixed_warning(sample, read)])) or None


def used_columns(formula: str, lex: Lexis, timescales: Sequence[str] = ()) -> list[str]:
    """Check a model's first arguments, and give the columns that they name."""
    check_lexis(lex)
    for timescale in timescales:
        if not (isinstance(timescale, str) and timescale in lex.timescales):
            raise unknown("timescale", timescale, lex.timescales)
    columns = formula_columns(formula, lex._prototypes.data.columns)
    refuse_outcomes(columns)
    return [*columns, *timescales]


def refuse_outcomes(columns: list[str]) -> None:
    if used := [name for name in _OUTCOMES if name in columns]:
        raise MsmodelsError(
            f"A rate cannot depend on {some(used)}, which is known only when the record ends. "
            "Time at risk is accounted for already. To let terms move along a record, split it "
            "or use exact=True in ms.poisson; to tell destinations apart, use lex.stack() and "
            "lex_target."
        )


def optional_columns(formula: str, lex: Lexis) -> set[str]:
    """The columns whose missing values the formula provides for, as ``np.nan_to_num(x)`` does."""
    available = lex.data.columns
    return set(formula_columns(formula, available)) - set(required_columns(formula, available))


def refuse_penalties(design: Design, function: str) -> None:
    if design.penalised:
        raise MsmodelsError(
            f"{function} cannot fit the penalised term {some(design.penalised)}. Use Ns here, or "
            "Ps in ms.poisson."
        )


def build_design(
    formula: str, sample: Sample, env: Any, *, intercept: bool = True, running: bool = False
) -> Design:
    return Design.build(
        formula,
        sample.data,
        env=env,
        clocks=tuple(sample.layout.timescales),
        events=sample.at_events(),
        durations=sample.layout.durations,
        intercept=intercept,
        lengths=sample.duration if running else None,
        others=sample.available,
        text=sample.text,
        learner=sample.training,
    )


def cluster_meat(scores: Floats, persons: Ints) -> Floats:
    """The cross-product of the scores summed by person. Rows must be in order of person."""
    sums = np.add.reduceat(scores, np.flatnonzero(np.diff(persons, prepend=-1)), axis=0)
    return sums.T @ sums


def check_finite(matrix: Floats, design: Design, sample: Sample, rows: Ints | None = None) -> None:
    """Refuse a design with values such as log(0). ``rows`` gives each row's record."""
    bad = ~np.isfinite(matrix)
    if bad.any():
        terms = [term.name for term in design.terms if bad[:, term.slice].any()]
        records = np.flatnonzero(bad.any(axis=1))
        records = records if rows is None else np.unique(rows[records])
        raise MsmodelsError(
            f"The term {some(terms)} is infinite or undefined in {len(records):,} records (ids "
            f"{sample.ids(records)}). Change the term, or leave those records out."
        )
