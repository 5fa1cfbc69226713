"""The steps that every family takes: check the formula, build the design, conclude the fit."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from types import SimpleNamespace
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from msmodels._messages import some, unknown, warn
from msmodels.errors import MsmodelsError
from msmodels.formula._design import Design
from msmodels.formula._parse import formula_columns, required_columns
from msmodels.formula._term import Term
from msmodels.lexis._lexis import Lexis, check_lexis
from msmodels.numerics._arrays import Floats, Ints
from msmodels.numerics.inference._newton import DECREMENT, Evaluation, Solution
from msmodels.numerics.inference._sandwich import sum_by_cluster
from msmodels.regression.base._entries import zero_at_entry
from msmodels.regression.base._fit_warnings import time_fixed_warning, warn_about_fit
from msmodels.regression.base._fitted import Extra, Fitted, Lazy, Statistics, TransitionCheck
from msmodels.regression.base._options import (
    MAXITER,
    FitOptions,
    Groups,
    Newton,
    as_params,
    groups_given,
    read_cov_type,
    require_clusters,
)
from msmodels.regression.base._sample import JOINT, Sample

Fit = TypeVar("Fit", bound=Fitted)
Results = TypeVar("Results")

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


class HazardModel(Labels, ABC):
    """A formula and its records, ready to fit.

    A family provides `_objective`, `_scores` and `_expected`, all in the design's parameters and
    with the sampling weights. Its ``fit`` reads `_options`, and ends with `_conclude`.
    """

    #: Whether the family lets terms run along records with ``exact=True``.
    _has_exact = False

    def __init__(
        self, formula: str, sample: Sample, design: Design, ancillary: Sequence[str] = ()
    ) -> None:
        super().__init__(formula, [*design.names, *ancillary], sample.outcome)
        self._sample, self._design = sample, design

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__} of {self.endog_names} ~ {self.formula}: "
            f"{self._sample.counts.sum():,.0f} events; call .fit()>"
        )

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_kept_objective"}

    def loglike(self, params: ArrayLike) -> float:
        """The log-likelihood, with no penalty; for a Cox model, the partial one.

        Parameters
        ----------
        params : array_like or pandas.Series
            A value for each of ``exog_names``.

        Returns
        -------
        float

        Examples
        --------
        >>> import msmodels as ms
        >>> data = {"t": [2, 3, 1, 3], "to": list("DHDD")}
        >>> lex = ms.Lexis(data, {"time": 0}, {"time": "t"}, entry_state="H", exit_state="to")
        >>> round(ms.poisson("1", lex).loglike([0]), 6)  # a rate of 1 for 9 years
        -9.0
        """
        return float(self._evaluate(params)[0])

    def score(self, params: ArrayLike) -> Floats:
        """The gradient of :meth:`loglike`.

        Parameters
        ----------
        params : array_like or pandas.Series
            A value for each of ``exog_names``.

        Returns
        -------
        numpy.ndarray

        Examples
        --------
        >>> import msmodels as ms
        >>> data = {"t": [2, 3, 1, 3], "to": list("DHDD")}
        >>> lex = ms.Lexis(data, {"time": 0}, {"time": "t"}, entry_state="H", exit_state="to")
        >>> ms.poisson("1", lex).score([0])  # 3 events, less 9 expected
        array([-6.])
        """
        return self._evaluate(params)[1]

    def hessian(self, params: ArrayLike) -> Floats:
        """The second derivatives of :meth:`loglike`: minus the observed information.

        Parameters
        ----------
        params : array_like or pandas.Series
            A value for each of ``exog_names``.

        Returns
        -------
        numpy.ndarray

        Examples
        --------
        >>> import msmodels as ms
        >>> data = {"t": [2, 3, 1, 3], "to": list("DHDD")}
        >>> lex = ms.Lexis(data, {"time": 0}, {"time": "t"}, entry_state="H", exit_state="to")
        >>> ms.poisson("1", lex).hessian([0])
        array([[-9.]])
        """
        return -self._evaluate(params)[2]

    def _evaluate(self, params: ArrayLike) -> Evaluation:
        with np.errstate(all="ignore"):
            return self._kept_objective(as_params(params, self.exog_names))

    @cached_property
    def _kept_objective(self) -> Callable[[Floats], Evaluation]:
        return self._objective()

    @abstractmethod
    def _objective(self) -> Callable[[Floats], Evaluation]:
        """Gives the log-likelihood as ``llf`` counts it, its score and observed information."""

    @abstractmethod
    def _scores(self, sample: Sample, params: Floats, runs: Ints) -> Floats | csr_array:
        """The part of the score of each of the `Sample.runs`, in one of the `Sample.parts`."""

    def _expected(self, sample: Sample, params: Floats, runs: Ints) -> Floats:
        """Likewise, the expected number of events, for the families whose residuals need it."""
        raise NotImplementedError

    def _options(
        self, cov_type: Any, start: Any, maxiter: Any, tol: Any, groups: Any, cov_kwds: Any
    ) -> FitOptions:
        if start is None and not isinstance(cov_type, str | bool):  # statsmodels' first argument
            start, cov_type = cov_type, "nonrobust"
        newton, sample = Newton.read(start, maxiter, tol, self.exog_names), self._sample
        cov_type, spec = read_cov_type(cov_type), groups_given(groups, cov_kwds)
        if spec is not None:
            name, codes = repr(spec) if isinstance(spec, str) else "the given groups", None
            if sample.in_memory:
                codes, labels = pd.factorize(sample.groups(spec))
                require_clusters(len(labels), name)
            return FitOptions(newton, "cluster", Groups(name, spec, codes))
        # Sampling weights leave only the robust covariance valid.
        cov_type = "cluster" if sample.weights is not None else cov_type
        if cov_type == "cluster" and sample.totals().persons < 2:
            raise MsmodelsError(
                "Errors clustered by person need more than one person, or they would be 0. "
                "Check id=, or fit without weights and cov_type."
            )
        return FitOptions(newton, cov_type)

    def _cluster_scores(
        self, sample: Sample, params: Floats, clusters: Ints | None
    ) -> Floats | csr_array:
        """A row for each cluster, or by default for each person."""
        runs, first = sample.runs(clusters)
        scores = self._scores(sample, params, runs)
        return scores if clusters is None else sum_by_cluster(scores, clusters[first])

    def _conclude(
        self,
        cls: Callable[..., Fit],
        solution: Solution,
        options: FitOptions,
        check: Callable[[], TransitionCheck],
        *,
        robust: Floats | None = None,
        exact: bool = False,
        df: float | None = None,
        extra: Extra | None = None,
        **fields: object,
    ) -> Fit:
        """Warn about the solution, and keep what a fit needs.

        ``robust`` is the sandwich covariance, if the options ask for it.
        ``check`` and ``fields`` are those that belong to the family of ``cls``.
        """
        sample = self._sample
        self._warn(solution, exact)
        cov = solution.cov if robust is None else robust
        grouped: Extra = {"groups": options.groups.name} if options.groups else {}
        if (vanished := np.diag(cov) < 1e-10 * sample.unit * np.diag(solution.cov)).any():
            warn(
                f"In the fit of {self.endog_names}, the clustered error of "
                f"{some(np.array(self.exog_names)[vanished])} is 0, which is no estimate: the "
                f"terms leave no variation between clusters ({grouped.get('groups', 'persons')}). "
                "Use more clusters, or no term that singles them out."
            )
        records, persons, exposure = sample.totals()
        statistics = Statistics(
            llf=solution.llf,
            df=int((~solution.aliased).sum()) if df is None else df,
            records=records,
            persons=persons,
            events=round(sample.counts.sum()),
            exposure=exposure,
            dropped=sample.dropped,
            cov_type=options.cov_type,
            converged=solution.converged,
            weighted=sample.weights is not None,
            extra=(extra or {}) | grouped,
        )
        fitted = cls(
            formula=self.formula,
            design=self._design,
            params=solution.params,
            cov=(cov + cov.T) / 2,
            model_cov=solution.cov,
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

    def _warn(self, solution: Solution, exact: bool) -> None:
        warn_about_fit(solution, self._sample, self._design, self.exog_names, exact)

    def _baseline_codes(self) -> Ints | None:
        """Each record's baseline hazard, if the likelihood leaves baselines unspecified."""
        return None

    def _risk_set_llf(self) -> float:
        """The part of the log-likelihood that only the risk sets decide, if it has any."""
        return 0.0

    def _matrix(self, only: Iterable[Term] | None = None) -> Floats:
        """The design at each record's start, with 0 for terms left out. log(0) is refused."""
        sample = self._sample
        matrix = np.zeros((sample.size, len(self._design.names)), order="F")
        for term in self._design.terms if only is None else only:
            term.fill(sample.starts, sample.size, matrix[:, term.slice])
        if (bad := ~np.isfinite(matrix)).any():
            terms = [term.name for term in self._design.terms if bad[:, term.slice].any()]
            records = np.flatnonzero(bad.any(axis=1))
            clocks = tuple(sample.layout.timescales)
            moves = any(t.dependence.varies(clocks) for t in self._design.terms if t.name in terms)
            exact = " To take it at each event time, pass exact=True." * (moves and self._has_exact)
            raise MsmodelsError(
                f"The term {some(terms)} is infinite or undefined in {len(records):,} records (ids "
                f"{self._sample.ids(records)}). Change the term, or leave those records out.{exact}"
            )
        return matrix

    def _typical_row(self, share: float) -> Floats:
        events = np.flatnonzero(self._sample.event)
        rows = events[:: 1 + len(events) // 100]
        starts = replace(self._sample.starts, data=self._sample.at(rows, share))
        matrix = self._design.matrix(starts, len(rows))
        return np.nan_to_num(matrix, posinf=0, neginf=0).mean(axis=0)


class InMemoryModel(HazardModel, Generic[Results]):
    """A model that is fitted in memory."""

    def fit(
        self,
        cov_type: str = "nonrobust",
        *,
        start_params: ArrayLike | None = None,
        maxiter: int = MAXITER,
        tol: float = DECREMENT,
        groups: Any = None,
        cov_kwds: Mapping[str, Any] | None = None,
        disp: bool = False,
    ) -> Results:
        """Maximise the likelihood; for a Cox model, the partial one.

        Parameters
        ----------
        cov_type : {"nonrobust", "cluster"}
            ``"cluster"`` gives sandwich errors, by person unless there are ``groups``, with no
            small-sample factor. A weighted fit always has them.
        start_params : array_like or pandas.Series, optional
            Where Newton's method starts. As in statsmodels, they may be the first argument.
        maxiter : int
            The most steps that it takes. A fit that needs more warns, and is not ``converged``.
        tol : float
            It stops after a step whose squared length, in standard errors, is below this.
        groups : str or array_like, optional
            The clusters, such as families or centres: a column, an expression, or a value for
            each record. They imply ``cov_type="cluster"``.
        cov_kwds : dict, optional
            statsmodels' spelling of the same: ``{"groups": ...}``.
        disp : bool
            For code written for statsmodels. Nothing is printed either way.

        Returns
        -------
        CoxResults, ParametricResults or PanelResults

        Examples
        --------
        >>> import pandas as pd, msmodels as ms
        >>> data = pd.DataFrame({"t": [1, 1, 2, 3], "to": list("DDDH"), "x": [0, 1, 1, 0]})
        >>> lex = ms.Lexis(data, {"time": 0}, {"time": "t"}, entry_state="H", exit_state="to")
        >>> ms.cox("x", lex, "time").fit("cluster").cov_type
        'cluster'
        """
        return self._fit(self._options(cov_type, start_params, maxiter, tol, groups, cov_kwds))

    @abstractmethod
    def _fit(self, options: FitOptions) -> Results: ...


def _with_time_fixed_warning(
    check: Callable[[], TransitionCheck], sample: Sample, fitted: Fitted
) -> TransitionCheck:
    error, warning = check()
    in_offset = fitted.offset.columns if fitted.offset else ()
    warnings = filter(None, [warning, time_fixed_warning(sample, fitted.columns, in_offset)])
    return TransitionCheck(error, " ".join(warnings) or None)


def meat_of(chunks: Iterable[Floats | csr_array], size: int) -> Floats:
    """The cross-product of the clusters' scores, which come a chunk of clusters at a time."""
    return sum((scores.T @ scores for scores in chunks), np.zeros((size, size)))


def known_columns(lex: Lexis) -> list[str]:
    """The columns that a formula may name."""
    return list(dict.fromkeys([*lex._prototypes.data.columns, *JOINT]))


def used_columns(formula: str, lex: Lexis, timescales: Sequence[str] = ()) -> list[str]:
    """Check a model's first arguments, and give the columns that they name."""
    check_lexis(lex)
    for timescale in timescales:
        if not (isinstance(timescale, str) and timescale in lex.timescales):
            raise unknown("timescale", timescale, lex.timescales)
    columns = formula_columns(formula, known_columns(lex))
    refuse_outcomes(columns)
    return [*columns, *timescales]


def refuse_outcomes(columns: list[str]) -> None:
    if used := [name for name in _OUTCOMES if name in columns]:
        raise MsmodelsError(
            f"A rate cannot depend on {some(used)}, which is known only when the record ends. "
            "Time at risk is accounted for already. To let terms move along a record, split it "
            "or use exact=True; to tell destinations apart, use transitions= and "
            "lex_transition."
        )


def optional_columns(available: Collection[str], *formulas: str) -> set[str]:
    """The columns whose missing values the formulas provide for, as ``np.nan_to_num(x)`` does."""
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
    baseline: Collection[str] = (),
) -> Design:
    return Design.build(
        formula,
        sample.data if exact else sample.starts,
        env=env,
        clocks=tuple(sample.layout.timescales),
        events=sample.at_events(),
        durations=sample.layout.durations,
        intercept=intercept,
        baseline=baseline,
        lengths=sample.duration if exact else None,
        others=sample.available,
        text=sample.text,
        make_training=sample.training,
    )
