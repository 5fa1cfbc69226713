"""``ms.cox``: choose the records and strata, build the design, and fit."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from msmodels._messages import unknown
from msmodels.errors import MsmodelsError
from msmodels.formula._design import UNKNOWN_OFFSET, Design, Offset
from msmodels.formula._parse import formula_columns
from msmodels.inputs._caller import callers_variables
from msmodels.lexis._lexis import Lexis
from msmodels.lexis.records._selection import describe
from msmodels.numerics._arrays import Bools, Floats, Ints, distinct
from msmodels.numerics.inference._newton import Evaluation, Solution
from msmodels.numerics.inference._sandwich import sum_by_cluster
from msmodels.regression.base._fitted import Extra, TransitionCheck
from msmodels.regression.base._held_terms import warn_of_held_terms
from msmodels.regression.base._model import (
    InMemoryModel,
    build_design,
    known_columns,
    optional_columns,
    refuse_outcomes,
    refuse_penalties,
    used_columns,
)
from msmodels.regression.base._offset import offset_formulas, read_offset
from msmodels.regression.base._options import FitOptions
from msmodels.regression.base._piecewise_constant import piecewise_constant_error
from msmodels.regression.base._sample import Sample, select
from msmodels.regression.cox._fitted import CoxFit
from msmodels.regression.cox._likelihood import TIES, PartialLikelihood
from msmodels.regression.cox._moving import MovingPartialLikelihood
from msmodels.regression.cox._results import CoxResults
from msmodels.regression.cox._sparse import SparsePartialLikelihood
from msmodels.regression.cox._strata import build_strata, strata_names
from msmodels.transitions.forms._strata import Stratifier, stratum_formula, stratum_values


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
    *,
    offset: Any = None,
    exact: bool = False,
    transitions: Any = None,
) -> "CoxModel":
    """A Cox model for one or several transitions. Call ``.fit()`` on it.

    Parameters
    ----------
    formula : str
        The right-hand side. ``"1"`` gives the baseline alone.
    lex : Lexis
        The follow-up. A record is at risk on (start, end], so delayed entry counts.
    timescale : str
        The timescale that carries the baseline hazard.
    from_state, to_state : label or list, optional
        The transitions. By default, all those into absorbing states.
    strata : str or list of str, optional
        Columns or expressions whose values each get a baseline of their own, such as
        ``"lex_state"`` or ``"height > 140"``.
    ties : {"efron", "breslow"}
        For the coefficients and the baseline alike.
    weights : str or array, optional
        Sampling weights. They bring errors clustered by person.
    missing : {"raise", "drop"}
        What to do with records that lack a value the fit needs.
    offset : str or array_like, optional
        A known part of the log hazard ratio: a column, an expression or values.
    exact : bool
        Whether terms and offsets that involve a clock, such as ``x:np.log(t)``, are evaluated at
        each event time, as R's ``tt()`` does. Otherwise they keep their values at each record's
        start. It has nothing to do with ties.
    transitions : list of (from, to), optional
        In place of ``from_state`` and ``to_state``: one joint fit of exactly these pairs, each with
        its own copy of the records at risk. The factor ``lex_transition`` tells them apart, in the
        formula and in ``strata``.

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
    if not isinstance(exact, bool | np.bool_):
        raise MsmodelsError(f"exact must be True or False, not {exact!r}.")
    read, in_offset = strata_names(strata, lex), offset_formulas(offset, known_columns(lex))
    known_names = known_columns(lex)
    others = [*in_offset, *(stratum_formula(name) for name in read if name not in known_names)]
    columns += [name for name in read if name in known_names]
    columns += [name for one in others for name in formula_columns(one, known_names)]
    refuse_outcomes(columns)
    sample = select(
        lex,
        from_state,
        to_state,
        columns=columns,
        optional=optional_columns(known_names, formula, *others) - {timescale, *read},
        weights=weights,
        offset=None if in_offset else offset,
        missing=missing,
        pairs=transitions,
    )
    baseline = [timescale] * bool(exact) + ["lex_transition"] * ("lex_transition" in read)
    design = build_design(formula, sample, env, intercept=False, exact=exact, baseline=baseline)
    refuse_penalties(design, "ms.cox")
    sample, known, label = read_offset(offset, sample, env, exact, "ms.cox")
    stratifiers = build_strata(read, sample, env)
    return CoxModel(
        formula, sample, design, timescale, stratifiers, ties, bool(exact), known, label
    )


class CoxModel(InMemoryModel[CoxResults]):
    """A Cox model that is ready to fit, as :func:`msmodels.cox` makes it.

    Examples
    --------
    >>> import pandas as pd, msmodels as ms
    >>> data = pd.DataFrame({"t": [1, 1, 2, 3], "to": list("DDDH"), "x": [0, 1, 1, 0]})
    >>> lex = ms.Lexis(data, {"time": 0}, {"time": "t"}, entry_state="H", exit_state="to")
    >>> ms.cox("x", lex, "time")
    <CoxModel of H -> D ~ x: 3 events; call .fit()>
    """

    _has_exact = True

    def __init__(
        self,
        formula: str,
        sample: Sample,
        design: Design,
        timescale: str,
        strata: tuple[Stratifier, ...],
        ties: str,
        exact: bool,
        offset: Offset | None,
        offset_label: str,
    ) -> None:
        super().__init__(formula, sample, design)
        self._timescale, self._strata, self._ties, self._exact = timescale, strata, ties, exact
        self._offset, self._offset_label = offset, offset_label

    def _fit(self, options: FitOptions) -> CoxResults:
        sample, robust = self._sample, None
        codes, labels = self._strata_codes()
        likelihood = self._likelihood(codes, options.clusters)
        start = np.zeros(len(likelihood.centre))
        squares = likelihood.squares(start)
        solution = options.newton.maximise(likelihood.evaluate, start, sample.unit, squares)
        if not self._exact:
            risk_sets = likelihood.times, likelihood.sets
            held = self._with_offset(solution)
            warn_of_held_terms(sample, *held, self._timescale, risk_sets=risk_sets)
        if options.cov_type == "cluster":
            baselines, robust = likelihood.clustered_baselines(
                solution.params, solution.cov, labels
            )
        else:
            baselines = likelihood.baselines(solution.params, labels)
        extra: Extra = {"ties": self._ties}
        if self._offset is not None:
            extra |= {"offset": self._offset_label, "mean_offset": likelihood.mean_offset}
        efron_warning = self._efron_warning(likelihood, solution.params)
        fitted = self._conclude(
            CoxFit,
            solution,
            options,
            lambda: TransitionCheck(self._why_no_transition(solution), efron_warning),
            robust=robust,
            exact=self._exact,
            extra=extra,
            centre=likelihood.centre,
            offset=self._offset,
            timescale=self._timescale,
            strata=self._strata,
            baselines=baselines,
            auxiliary=baselines[0].slopes.shape[1] - len(start),
        )
        return CoxResults(fitted, self, options.clusters)

    def _objective(self) -> Callable[[Floats], Evaluation]:
        return self._likelihood().evaluate

    def _scores(self, sample: Sample, params: Floats, runs: Ints) -> Floats:
        return sum_by_cluster(self._likelihood().scores(params), runs)

    def _expected(self, sample: Sample, params: Floats, runs: Ints) -> Floats:
        return sum_by_cluster(self._likelihood().expected(params), runs)

    def _schoenfeld(self, params: Floats) -> tuple[Floats, Floats]:
        likelihood = self._likelihood()
        return likelihood.times[likelihood.place], likelihood.schoenfeld(params)

    def _why_no_transition(self, solution: Solution) -> str | None:
        if self._offset is not None and not self._offset.known:
            return UNKNOWN_OFFSET
        if self._exact:
            return None
        return piecewise_constant_error(self._sample, *self._with_offset(solution), has_exact=True)

    def _with_offset(self, solution: Solution) -> tuple[Design, Solution]:
        """With the offset as a term whose coefficient is known to be 1."""
        if self._offset is None or not self._offset.terms:
            return self._design, solution
        size, name = len(solution.params), f"offset {self._offset_label}"
        term = replace(self._offset.terms[0], name=name, slice=slice(size, size + 1))
        design = Design(self.formula, (*self._design.terms, term), [*self._design.names, name])
        params, cov = np.append(solution.params, 1), np.pad(solution.cov, (0, 1))
        return design, replace(solution, params=params, cov=cov)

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
        matrix, strata = np.empty((self._sample.size, 0)), self._strata_codes()[0]
        options: dict[str, Any] = {
            "strata": strata,
            "weights": self._sample.weights,
            "ties": self._ties,
        }
        return PartialLikelihood(*self._spans(), matrix, **options).evaluate(np.empty(0))[0]

    def _strata_codes(self) -> tuple[Ints | None, list[tuple[Hashable, ...]]]:
        if not self._strata:
            return None, [()]
        sample = self._sample
        columns = [
            stratum_values(by, sample.data if isinstance(by, str) else sample.starts, sample.size)
            for by in self._strata
        ]
        codes, first = distinct(columns, self._sample.size)
        return codes, list(zip(*(column.iloc[first].tolist() for column in columns), strict=True))

    def _spans(self) -> tuple[Floats, Floats, Bools]:
        start = self._sample.data[self._timescale].to_numpy(dtype=float)
        return start, start + self._sample.duration, self._sample.event

    def _likelihood(
        self, strata: Ints | None = None, clusters: Ints | None = None
    ) -> PartialLikelihood:
        """By default with the model's own strata, and clustered by person."""
        sample, design = self._sample, self._design
        clocks = tuple(sample.layout.timescales) if self._exact else ()
        moving = [term for term in design.terms if term.dependence.varies(clocks)]
        offsets = [t for t in (self._offset or Offset()).terms if t.dependence.varies(clocks)]
        offset = None if offsets else self._finite_offset()
        options: dict[str, Any] = {
            "strata": self._strata_codes()[0] if strata is None else strata,
            "weights": sample.weights,
            "offset": offset,
            "mean_offset": 0.0 if offset is None else float(offset[sample.event].mean()),
            "clusters": sample.persons if clusters is None else clusters,
            "ties": self._ties,
        }
        if moving or offsets:
            is_moving = np.zeros(len(design.names), dtype=bool)
            for term in moving:
                is_moving[term.slice] = True
            return MovingPartialLikelihood(
                *self._spans(),
                self._matrix([term for term in design.terms if term not in moving])[:, ~is_moving],
                sample=sample,
                timescale=self._timescale,
                terms=[*moving, *offsets],
                is_moving=is_moving,
                **options,
            )
        if (is_sparse := design.is_sparse).any():
            dense, sparse = design.blocks(sample.starts, sample.size)
            if np.isfinite(dense).all() and np.isfinite(sparse.data).all():
                return SparsePartialLikelihood(*self._spans(), dense, sparse, is_sparse, **options)
        return PartialLikelihood(*self._spans(), self._matrix(), **options)

    def _finite_offset(self) -> Floats | None:
        offset = self._sample.offset
        if offset is not None and (bad := ~np.isfinite(offset)).any():
            raise MsmodelsError(
                f"The offset is infinite or undefined in {bad.sum():,} records (ids "
                f"{self._sample.ids(bad)}). Change it, or leave those records out."
            )
        return offset
