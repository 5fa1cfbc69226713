"""The steps that every family takes: check the formula, build the design, conclude the fit."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from types import SimpleNamespace
from typing import Generic, Protocol, TypeVar

import numpy as np

from msmodels._messages import some, unknown
from msmodels.errors import MsmodelsError
from msmodels.formula._design import Design
from msmodels.formula._parse import formula_columns, required_columns
from msmodels.lexis._lexis import Lexis, check_lexis
from msmodels.lexis.records._selection import describe
from msmodels.numerics._arrays import Floats, Ints
from msmodels.numerics.inference._newton import Evaluation, Solution
from msmodels.numerics.inference._sandwich import sandwich
from msmodels.regression.base._entries import zero_at_entry
from msmodels.regression.base._fit_warnings import time_fixed_warning, warn_about_fit
from msmodels.regression.base._fitted import Extra, Fitted, Lazy, Statistics, TransitionCheck
from msmodels.regression.base._sample import Sample

Fit = TypeVar("Fit", bound=Fitted)
Results = TypeVar("Results")

_OUTCOMES = ("lex_dur", "lex_next", "lex_event")


class Likelihood(Protocol):
    """A family's log-likelihood on its records. Penalties and barriers wrap it."""

    def evaluate(self, params: Floats) -> Evaluation:
        """The value, score and information, in one pass."""

    def cluster_scores(self, params: Floats) -> Iterator[Floats]:
        """A row for each cluster with its part of the score, a chunk of clusters at a time."""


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
        cov_type = "cluster" if self._sample.weights is not None else cov_type
        if cov_type == "cluster" and self._sample.totals().persons < 2:
            raise MsmodelsError(
                "Errors clustered by person need more than one person, or they would be 0. "
                "Check id=, or fit without weights and cov_type."
            )
        return cov_type

    def _conclude(
        self,
        cls: Callable[..., Fit],
        solution: Solution,
        cov_type: str,
        check: Callable[[], TransitionCheck],
        *,
        exact: bool = False,
        df: float | None = None,
        extra: Extra | None = None,
        **fields: object,
    ) -> Fit:
        """Warn about the solution, whose covariance is of ``cov_type``, and keep what a fit needs.

        ``check`` and ``fields`` are those that belong to the family of ``cls``.
        """
        sample = self._sample
        warn_about_fit(solution, sample, self._design, self.exog_names, exact)
        records, persons, exposure = sample.totals()
        statistics = Statistics(
            llf=solution.llf,
            df=int((~solution.aliased).sum()) if df is None else df,
            records=records,
            persons=persons,
            events=int(sample.event.sum()),
            exposure=exposure,
            dropped=sample.dropped,
            cov_type=cov_type,
            converged=solution.converged,
            weighted=sample.weights is not None,
            extra=extra or {},
        )
        fitted = cls(
            formula=self.formula,
            design=self._design,
            params=solution.params,
            cov=(solution.cov + solution.cov.T) / 2,
            aliased=solution.aliased,
            not_estimable=solution.not_estimable,
            layout=sample.layout,
            transitions=sample.transitions,
            stacked=sample.stacked,
            statistics=statistics,
            ranges=sample.ranges(self._design.columns),
            transition_check=Lazy(check),
            exact=exact,
            zero_at_entry=zero_at_entry(sample),
            entered=sample.entered,
            **fields,
        )
        both = partial(_with_time_fixed_warning, check, sample, fitted)
        return replace(fitted, transition_check=Lazy(both))

    def _baseline_codes(self) -> Ints | None:
        """Each record's baseline hazard, if the likelihood leaves baselines unspecified."""
        return None

    def _risk_set_llf(self) -> float:
        """The part of the log-likelihood that only the risk sets decide, if it has any."""
        return 0.0

    def _matrix(self) -> Floats:
        """The design at each record's start. Values such as log(0) are refused."""
        matrix = self._design.matrix(self._sample.starts, self._sample.size)
        if (bad := ~np.isfinite(matrix)).any():
            terms = [term.name for term in self._design.terms if bad[:, term.slice].any()]
            records = np.flatnonzero(bad.any(axis=1))
            raise MsmodelsError(
                f"The term {some(terms)} is infinite or undefined in {len(records):,} records (ids "
                f"{self._sample.ids(records)}). Change the term, or leave those records out."
            )
        return matrix

    def _typical_row(self, share: float) -> Floats:
        events = np.flatnonzero(self._sample.event)
        rows = events[:: 1 + len(events) // 100]
        starts = replace(self._sample.starts, data=self._sample.at(rows, share))
        matrix = self._design.matrix(starts, len(rows))
        return np.nan_to_num(matrix, posinf=0, neginf=0).mean(axis=0)


class BaselineModel(HazardModel, ABC, Generic[Results]):
    """A model whose baseline hazard runs on one timescale. It is fitted in memory."""

    def fit(self, cov_type: str = "nonrobust") -> Results:
        """Maximise the likelihood; for a Cox model, the partial one.

        Parameters
        ----------
        cov_type : {"nonrobust", "cluster"}
            ``"cluster"`` gives robust errors, clustered by person. A weighted fit always has them.

        Returns
        -------
        CoxResults or ParametricResults

        Examples
        --------
        >>> import pandas as pd, msmodels as ms
        >>> data = pd.DataFrame({"t": [1, 1, 2, 3], "to": list("DDDH"), "x": [0, 1, 1, 0]})
        >>> lex = ms.Lexis(data, {"time": 0}, {"time": "t"}, entry_state="H", exit_state="to")
        >>> ms.cox("x", lex, "time").fit("cluster").cov_type
        'cluster'
        """
        return self._fit(self._cov_type(cov_type))

    @abstractmethod
    def _fit(self, cov_type: str) -> Results: ...


def _with_time_fixed_warning(
    check: Callable[[], TransitionCheck], sample: Sample, fitted: Fitted
) -> TransitionCheck:
    error, warning = check()
    in_offset = fitted.offset.columns if fitted.offset else ()
    warnings = filter(None, [warning, time_fixed_warning(sample, fitted.columns, in_offset)])
    return TransitionCheck(error, " ".join(warnings) or None)


def meat_of(likelihood: Likelihood, params: Floats) -> Floats:
    """The cross-product of the clusters' scores."""
    products = (scores.T @ scores for scores in likelihood.cluster_scores(params))
    return sum(products, np.zeros((len(params), len(params))))


def with_covariance(solution: Solution, likelihood: Likelihood, cov_type: str) -> Solution:
    """The solution, with the sandwich for its covariance if ``cov_type`` asks for that."""
    if cov_type != "cluster":
        return solution
    return replace(solution, cov=sandwich(solution.cov, meat_of(likelihood, solution.params)))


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


def optional_columns(lex: Lexis, *formulas: str) -> set[str]:
    """The columns whose missing values the formulas provide for, as ``np.nan_to_num(x)`` does."""
    available = lex._prototypes.data.columns
    used = {name for formula in formulas for name in formula_columns(formula, available)}
    return used.difference(*(required_columns(formula, available) for formula in formulas))


def refuse_penalties(design: Design, function: str) -> None:
    if design.penalised:
        raise MsmodelsError(
            f"{function} cannot fit the penalised term {some(design.penalised)}. Use Ns here, or "
            "Ps in ms.poisson."
        )


def build_design(
    formula: str,
    sample: Sample,
    env: Mapping[str, object],
    *,
    intercept: bool = True,
    exact: bool = False,
) -> Design:
    return Design.build(
        formula,
        sample.data if exact else sample.starts,
        env=env,
        clocks=tuple(sample.layout.timescales),
        events=sample.at_events(),
        durations=sample.layout.durations,
        intercept=intercept,
        lengths=sample.duration if exact else None,
        others=sample.available,
        text=sample.text,
        make_training=sample.training,
    )
