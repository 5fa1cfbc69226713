"""``ms.cox``: choose the records and strata, build the design, and fit."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from msmodels._messages import some, unknown
from msmodels.errors import MsmodelsError
from msmodels.formula._design import Design
from msmodels.inputs._caller import callers_variables
from msmodels.lexis._lexis import Lexis
from msmodels.lexis.records._selection import describe
from msmodels.numerics._arrays import Floats, Ints, distinct
from msmodels.numerics.inference._newton import maximise
from msmodels.regression.base._fitted import TransitionCheck
from msmodels.regression.base._held_terms import warn_of_held_terms
from msmodels.regression.base._model import (
    BaselineModel,
    build_design,
    optional_columns,
    refuse_outcomes,
    refuse_penalties,
    used_columns,
    with_covariance,
)
from msmodels.regression.base._piecewise_constant import piecewise_constant_error
from msmodels.regression.base._sample import Sample, select
from msmodels.regression.cox._fitted import CoxFit
from msmodels.regression.cox._likelihood import TIES, PartialLikelihood
from msmodels.regression.cox._results import CoxResults
from msmodels.regression.cox._sparse import SparsePartialLikelihood


def cox(
    formula: str,
    lex: Lexis,
    timescale: str,
    from_state: Any = None,
    to_state: Any = None,
    strata: str | Sequence[str] | None = None,
    ties: str = "efron",
    weights: Any = None,
    missing: str = "raise",
) -> "CoxModel":
    """A Cox model for one or several transitions. Call ``.fit()`` on it.

    Parameters
    ----------
    formula : str
        The right-hand side. Terms are evaluated at each record's start, so split the records
        for a time-varying term. ``"1"`` gives the baseline alone.
    lex : Lexis
        The follow-up. A record is at risk on (start, end], so delayed entry counts.
    timescale : str
        The timescale that carries the baseline hazard.
    from_state, to_state : label or list, optional
        The transitions. By default, all those into absorbing states.
    strata : str or list of str, optional
        Columns whose values each get a baseline of their own, such as ``"lex_state"``.
    ties : {"efron", "breslow"}
        For the coefficients and the baseline alike.
    weights : str or array, optional
        Sampling weights. They bring errors clustered by person.
    missing : {"raise", "drop"}
        What to do with records that lack a value the fit needs.

    Returns
    -------
    CoxModel

    Examples
    --------
    >>> import pandas as pd, msmodels as ms
    >>> data = pd.DataFrame({"entry": [0, 0, 0, 2, 3, 4], "exit": [2, 3, 6, 5, 7, 8],
    ...                      "to": list("DDHDDH"), "x": [1, 0, 1, 1, 1, 0]})
    >>> lex = ms.Lexis(data, {"t": "entry"}, {"t": "exit"}, entry_state="H", exit_state="to")
    >>> ms.cox("x", lex, "t").fit().params.round(6)
    x    0.515231
    dtype: float64
    """
    env = callers_variables()
    columns = used_columns(formula, lex, [timescale])
    if ties not in TIES:
        raise unknown("method for ties", ties, TIES)
    names = _strata_columns(strata, lex)
    refuse_outcomes(list(names))
    sample = select(
        lex,
        from_state,
        to_state,
        columns=[*columns, *names],
        optional=optional_columns(lex, formula) - {timescale, *names},
        weights=weights,
        missing=missing,
    )
    design = build_design(formula, sample, env, intercept=False)
    refuse_penalties(design, "ms.cox")
    return CoxModel(formula, sample, design, timescale, names, ties)


def _strata_columns(strata: Any, lex: Lexis) -> tuple[str, ...]:
    names = () if strata is None else [strata] if isinstance(strata, str) else strata
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise MsmodelsError(
            "strata must be a column name or a list of them. Add other values as a column first, "
            "with lex.assign(...)."
        )
    for name in names:
        if name not in lex.data:
            raise unknown("strata column", name, lex.data.columns)
        if name in lex.timescales:
            raise MsmodelsError(
                f"The clock {some([name])} cannot be a stratum: it changes all the time. Split on "
                "it and use its band."
            )
    return tuple(dict.fromkeys(names))


class CoxModel(BaselineModel[CoxResults]):
    """A Cox model that is ready to fit, as :func:`msmodels.cox` makes it.

    Examples
    --------
    >>> import pandas as pd, msmodels as ms
    >>> data = pd.DataFrame({"t": [1, 1, 2, 3], "to": list("DDDH"), "x": [0, 1, 1, 0]})
    >>> lex = ms.Lexis(data, {"time": 0}, {"time": "t"}, entry_state="H", exit_state="to")
    >>> ms.cox("x", lex, "time")
    <CoxModel of H -> D ~ x: 3 events; call .fit()>
    """

    def __init__(
        self,
        formula: str,
        sample: Sample,
        design: Design,
        timescale: str,
        strata: tuple[str, ...],
        ties: str,
    ) -> None:
        super().__init__(formula, sample, design)
        self._timescale, self._strata, self._ties = timescale, strata, ties

    def _fit(self, cov_type: str) -> CoxResults:
        sample = self._sample
        codes, labels = self._strata_codes()
        likelihood = self._likelihood(strata=codes)
        start = np.zeros(len(likelihood.centre))
        squares = likelihood.squares(start)
        solution = maximise(likelihood.evaluate, start, unit=sample.unit, squares=squares)
        risk_sets = likelihood.times, likelihood.sets
        warn_of_held_terms(sample, self._design, solution, self._timescale, risk_sets=risk_sets)
        baselines = (
            likelihood.clustered_baselines(solution.params, solution.cov, labels)
            if cov_type == "cluster"
            else likelihood.baselines(solution.params, labels)
        )
        efron_warning = self._efron_warning(likelihood, solution.params)
        fitted = self._conclude(
            CoxFit,
            with_covariance(solution, likelihood, cov_type),
            cov_type,
            lambda: TransitionCheck(
                piecewise_constant_error(sample, self._design, solution), efron_warning
            ),
            extra={"ties": self._ties},
            centre=likelihood.centre,
            timescale=self._timescale,
            strata=self._strata,
            baselines=baselines,
            auxiliary=baselines[0].slopes.shape[1] - len(start),
        )
        return CoxResults(fitted, self)

    def _efron_warning(self, likelihood: PartialLikelihood, params: Floats) -> str | None:
        """Efron's jumps suit a first event. Tied events that recur do not thin their risk set."""
        transitions = self._sample.transitions
        restart = self._sample.layout.timescales[self._timescale] or ()
        if not any(origin == target and target not in restart for origin, target in transitions):
            return None
        if (excess := likelihood.efron_excess(params)) < 0.01:
            return None
        return (
            f"The recurrent events of {describe(transitions)} are heavily tied, and Efron's method "
            f'overstates their expected number by {excess:.0%}. Fit with ties="breslow".'
        )

    def _baseline_codes(self) -> Ints:
        codes = self._strata_codes()[0]
        return np.zeros(self._sample.size, dtype=np.intp) if codes is None else codes

    def _risk_set_llf(self) -> float:
        return self._likelihood(np.empty((self._sample.size, 0))).evaluate(np.empty(0))[0]

    def _strata_codes(self) -> tuple[Ints | None, list[tuple[Hashable, ...]]]:
        if not self._strata:
            return None, [()]
        columns = [self._sample.data[name] for name in self._strata]
        codes, first = distinct(columns, self._sample.size)
        return codes, list(zip(*(column.iloc[first].tolist() for column in columns), strict=True))

    def _likelihood(
        self, matrix: Floats | None = None, strata: Ints | None = None
    ) -> PartialLikelihood:
        """By default with the model's own design and strata."""
        sample = self._sample
        start = sample.data[self._timescale].to_numpy(dtype=float)
        records = start, start + sample.duration, sample.event
        options: dict[str, Any] = {
            "strata": self._strata_codes()[0] if strata is None else strata,
            "weights": sample.weights,
            "clusters": sample.persons,
            "ties": self._ties,
        }
        if matrix is None and (is_sparse := self._design.is_sparse).any():
            dense, sparse = self._design.blocks(sample.starts, sample.size)
            if np.isfinite(dense).all() and np.isfinite(sparse.data).all():
                return SparsePartialLikelihood(*records, dense, sparse, is_sparse, **options)
        return PartialLikelihood(*records, self._matrix() if matrix is None else matrix, **options)
