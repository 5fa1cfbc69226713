"""``ms.panel``: read the visits and each transition's formula, and fit."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from msmodels._messages import some, unknown, warn
from msmodels.errors import MsmodelsError
from msmodels.formula._design import Design
from msmodels.formula._parse import formula_columns
from msmodels.inputs._caller import callers_variables
from msmodels.inputs._states import State, as_pairs, listed, transition_label
from msmodels.inputs._table import as_table, with_index_columns
from msmodels.numerics._arrays import Bools, Floats, Ints
from msmodels.numerics.inference._newton import Evaluation, Solution
from msmodels.numerics.inference._sandwich import sum_by_cluster
from msmodels.regression.base._fitted import TransitionCheck
from msmodels.regression.base._model import (
    InMemoryModel,
    build_design,
    meat_of,
    optional_columns,
    refuse_penalties,
)
from msmodels.regression.base._options import FitOptions
from msmodels.regression.base._sample import Sample
from msmodels.regression.panel._fitted import PanelFit
from msmodels.regression.panel._likelihood import PanelLikelihood
from msmodels.regression.panel._maximise import Search
from msmodels.regression.panel._results import PanelResults
from msmodels.regression.panel._states import StateSpace
from msmodels.regression.panel._visits import Visits, keeps_pace, read_visits


def panel(
    formula: str | Mapping[tuple[Any, Any], str],
    visits: Any,
    id: Any,
    time: Any,
    state: Any,
    transitions: Any,
    exact: Any = (),
    censored: Mapping[Any, Any] | None = None,
    timescales: str | Sequence[str] = (),
    *,
    weights: Any = None,
    missing: str = "raise",
) -> "PanelModel":
    """A Markov model for states that are seen only at visits. Call ``.fit()`` on it.

    Any number of moves may happen between two visits. The rates are log-linear, and the likelihood
    is conditional on each person's first visit.

    Parameters
    ----------
    formula : str or dict
        One right-hand side, in which each transition gets its own coefficients; or one for each
        (from, to) pair, where a pair left out gets a constant rate.
    visits : table
        A row for each visit, in any order. Covariates hold until the next visit.
    id, time, state : str or array_like
        Whose visit it is, when it took place (dates count in years), and the state seen.
    transitions : list of (from, to)
        The moves that can happen in an instant.
    exact : label or list of labels
        Absorbing states whose time of entry is known, as that of death usually is.
    censored : dict, optional
        For each code in the state column, the states that it may mean.
    timescales : str or list of str
        Columns that advance between visits, such as age. ``time`` does so only if it is named.
    weights : str or array_like, optional
        Sampling weights, taken from the earlier visit. They bring errors clustered by person.
    missing : {"raise", "drop"}
        What to do with visits that lack a value the fit needs. A last visit needs no covariates.

    Returns
    -------
    PanelModel

    Examples
    --------
    Three deaths in 9 years, at known times:

    >>> import msmodels as ms
    >>> visits = {"id": [1, 1, 2, 2, 3, 3, 4, 4], "year": [0, 2, 0, 3, 0, 1, 0, 3],
    ...           "health": list("WDWWWDWD")}
    >>> fit = ms.panel("1", visits, "id", "year", "health", [("W", "D")], exact="D").fit()
    >>> fit.rates()["estimate"].round(4).to_dict()
    {('W', 'D'): 0.3333}
    """
    env = callers_variables()
    frame = with_index_columns(as_table(visits, "visits"))
    space = StateSpace.read(transitions, exact, censored)
    formulas = _formulas(formula, space.transitions)
    clocks = list(dict.fromkeys(listed(() if timescales is None else timescales)))
    for name in clocks:
        if not isinstance(name, str) or name not in frame.columns:
            raise unknown("column for timescales:", name, frame.columns)
    columns = list(dict.fromkeys(c for f in formulas for c in formula_columns(f, frame.columns)))
    for name in columns:
        if name.startswith("lex_") or (isinstance(state, str) and name == state):
            raise MsmodelsError(
                f"The formula of a panel model cannot read {name!r}. Each transition has its own "
                "coefficients already, and the state changes between visits."
            )
    sample = read_visits(
        frame,
        space,
        id,
        time,
        state,
        timescales=list(map(str, clocks)),
        columns=columns,
        optional=optional_columns(frame.columns, *formulas),
        weights=weights,
        missing=missing,
    )
    designs = {one: build_design(one, sample, env, exact=True) for one in dict.fromkeys(formulas)}
    for one, design in designs.items():
        refuse_penalties(design, "ms.panel")
        if not design.names:
            raise MsmodelsError(f"The formula {one!r} has nothing to estimate. Use '1'.")
    return PanelModel(sample, [designs[one] for one in formulas])


def _formulas(formula: Any, transitions: tuple[tuple[State, State], ...]) -> list[str]:
    if not isinstance(formula, Mapping):
        return [formula] * len(transitions)
    pairs = as_pairs(list(formula), "The keys of formula") if formula else ()
    for pair in pairs:
        if pair not in transitions:
            raise unknown("transition in formula:", pair, transitions)
    given = dict(zip(pairs, formula.values(), strict=True))
    return [given.get(pair, "1") for pair in transitions]


def _joined(labels: Sequence[str], designs: Sequence[Design]) -> Design:
    """One design, with each transition's label before its terms."""
    terms, names = [], list[str]()
    for label, design in zip(labels, designs, strict=True):
        for term in design.terms:
            place = slice(len(names) + term.slice.start, len(names) + term.slice.stop)
            terms.append(replace(term, name=f"{label}:{term.name}", slice=place))
        names += [f"{label}:{name}" for name in design.names]
    each = "; ".join(f"{k}: {one.formula}" for k, one in zip(labels, designs, strict=True))
    return Design(designs[0].formula if len(set(designs)) == 1 else each, tuple(terms), names)


class PanelModel(InMemoryModel[PanelResults]):
    """A panel model that is ready to fit, as :func:`msmodels.panel` makes it.

    Examples
    --------
    >>> import msmodels as ms
    >>> visits = {"id": [1, 1, 1, 2, 2], "year": [0, 1, 2, 0, 1], "health": list("WWIWW")}
    >>> ms.panel("1", visits, "id", "year", "health", [("W", "I")]).exog_names
    ['W->I:Intercept']
    """

    _sample: Visits

    def __init__(self, sample: Visits, designs: Sequence[Design]) -> None:
        self._labels = [transition_label(*pair) for pair in sample.transitions]
        design, self._designs = _joined(self._labels, designs), designs
        super().__init__(design.formula, sample, design)

    def _likelihood(self) -> PanelLikelihood:
        intervals = self._sample.intervals(self._design.columns)
        return PanelLikelihood(self._designs, self._sample.space.moves, intervals)

    def _objective(self) -> Callable[[Floats], Evaluation]:
        return self._likelihood().evaluate

    def _scores(self, sample: Sample, params: Floats, runs: Ints) -> Floats:
        return sum_by_cluster(self._likelihood().scores(params), runs)

    def _fit(self, options: FitOptions) -> PanelResults:
        sample, likelihood = self._sample, self._likelihood()
        self._refuse_undefined(likelihood)
        search = Search.of(likelihood, sample.unit)
        solution, too_fast = search.run(options.newton)
        self._warn_of_rates(solution, search, too_fast)
        robust = None
        if options.cov_type == "cluster":
            scores = self._cluster_scores(sample, solution.params, options.clusters)
            # In this order, the sandwich keeps its digits for terms far from 0.
            robust = meat_of([scores @ solution.cov], len(solution.params))
        exact = ", ".join(map(str, compress(sample.space.states, sample.space.exact)))
        fitted = self._conclude(
            PanelFit,
            solution,
            options,
            self._check,
            robust=robust,
            exact=True,
            extra={"exact": exact, "unused": sample.unused},
            centre=search.typical_row,
            spans=tuple((place.start, place.stop) for place in likelihood.slices),
        )
        return PanelResults(fitted, self)

    def _refuse_undefined(self, likelihood: PanelLikelihood) -> None:
        with np.errstate(all="ignore"):
            chunks = likelihood.design_rows(np.array([0.01, 0.5, 0.99]))
            bad = np.hstack(
                [np.vstack([~np.isfinite(x).all(axis=0) for x in r]) for _, r in chunks]
            )
        if bad.any():
            ids = self._sample.ids(np.flatnonzero(bad.any(axis=0)))
            terms = [term.name for term in self._design.terms if bad[term.slice].any()]
            raise MsmodelsError(
                f"The term {some(terms)} is infinite or undefined after some visits (ids "
                f"{ids}). Change the term, or leave those out."
            )

    def _warn_of_rates(self, solution: Solution, search: Search, too_fast: Bools) -> None:
        if too_fast.any():
            warn(
                f"The data cannot identify the rate of {some(compress(self._labels, too_fast))}: "
                "the likelihood keeps rising with it, as if the state were left many times over "
                "between two visits. The search was stopped, so do not rely on any estimate. Merge "
                "that state with the next, or take it out."
            )
        elif solution.unbounded.any():
            lost = [solution.unbounded[place].any() for place in search.likelihood.slices]
            warn(
                f"The data cannot identify the rate of {some(compress(self._labels, lost), 8)}: "
                "the likelihood is flat, or greatest at a rate of 0 or infinity, in "
                f"{some(compress(self.exog_names, solution.unbounded), 8)}. Those have no interval "
                "and are not drawn for predictions. Take out a transition that the visits do not "
                "need, or simplify its formula."
            )

    def _warn(self, solution: Solution, exact: bool) -> None:
        """Levels without events say little here, so `_warn_of_rates` speaks for infinite ones."""
        super()._warn(replace(solution, unbounded=np.zeros_like(solution.unbounded)), exact)

    def _check(self) -> TransitionCheck:
        sample = self._sample
        same = np.flatnonzero(np.diff(sample.persons) == 0)
        for name in sorted(self._design.columns.difference(sample.layout.timescales)):
            if len(same) < 10 or not pd.api.types.is_numeric_dtype(sample.data[name]):
                continue
            change = np.diff(sample.data[name].to_numpy(dtype=float, na_value=np.nan))[same]
            gaps = np.diff(sample.time)[same]
            if keeps_pace(change, gaps) and np.nanmax(np.abs(change - gaps), initial=0) <= 1:
                return TransitionCheck(
                    warning=f"In the panel fit, {name!r} advances with time from visit to visit, "
                    "but a prediction holds it at its value in the start row. Name it in "
                    "timescales= of ms.panel."
                )
        return TransitionCheck()
