"""``ms.parametric``: choose the distribution and the records, build the design, and fit."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from msmodels._messages import require, unknown
from msmodels.errors import MsmodelsError
from msmodels.formula._design import Design
from msmodels.inputs._caller import callers_variables
from msmodels.lexis._lexis import Lexis
from msmodels.numerics._arrays import Floats, Ints
from msmodels.numerics._ties import TIE
from msmodels.numerics.inference._newton import Evaluation
from msmodels.numerics.inference._sandwich import sandwich
from msmodels.regression.base._fitted import TransitionCheck
from msmodels.regression.base._held_terms import warn_of_held_terms
from msmodels.regression.base._model import (
    InMemoryModel,
    build_design,
    known_columns,
    optional_columns,
    refuse_penalties,
    used_columns,
)
from msmodels.regression.base._options import FitOptions
from msmodels.regression.base._piecewise_constant import piecewise_constant_error
from msmodels.regression.base._sample import Sample, select
from msmodels.regression.parametric._fitted import ParametricFit
from msmodels.regression.parametric._likelihood import ANCILLARY, LifetimeLikelihood
from msmodels.regression.parametric._results import ParametricResults

_SPELLINGS = {"generalizedgamma": "gengamma", "generalisedgamma": "gengamma"}


def parametric(
    family: str,
    formula: str,
    lex: Lexis,
    timescale: str,
    from_state: Any = None,
    to_state: Any = None,
    *,
    weights: Any = None,
    missing: str = "raise",
    transitions: Any = None,
) -> "ParametricModel":
    """An accelerated failure time model, log T = x @ params + sigma * z. Call ``.fit()`` on it.

    lifelines finds the maximum, and Newton's method refines it.

    Parameters
    ----------
    family : {"weibull", "lognormal", "loglogistic", "gengamma"}
        The distribution of T. Spellings such as ``"log-normal"`` and ``"generalized_gamma"``
        also work.
    formula : str
        The right-hand side. A positive coefficient means later events. Terms are evaluated at
        each record's start.
    lex : Lexis
        The follow-up. Delayed entry counts.
    timescale : str
        The timescale that T is measured on. It must not be negative.
    from_state, to_state : label or list, optional
        The transitions. By default, all those into absorbing states.
    weights : str or array, optional
        Sampling weights. They bring errors clustered by person.
    missing : {"raise", "drop"}
        What to do with records that lack a value the fit needs.
    transitions : list of (from, to), optional
        In place of ``from_state`` and ``to_state``: one joint fit of exactly these pairs, each with
        its own copy of the records at risk. The factor ``lex_transition`` tells them apart. They
        share sigma.

    Returns
    -------
    ParametricModel

    Examples
    --------
    >>> import pandas as pd, msmodels as ms
    >>> data = pd.DataFrame({"t": [1.0, 2.0, 4.0, 8.0]})
    >>> lex = ms.Lexis(data, {"time": 0}, {"time": "t"}, entry_state="H", exit_state=["D"] * 4)
    >>> ms.parametric("lognormal", "1", lex, "time", "H", "D").fit().params.round(4)
    Intercept    1.0397
    log_sigma   -0.2549
    dtype: float64
    """
    env = callers_variables()
    distribution = re.sub(r"[-_ ]", "", str(family).lower())
    distribution = _SPELLINGS.get(distribution, distribution)
    if distribution in ("exponential", "gompertz"):
        term = f" with {timescale!r} as a term" * (distribution == "gompertz")
        raise MsmodelsError(f"The {family} model is a Poisson model: use ms.poisson{term}.")
    if distribution not in ANCILLARY:
        raise unknown("family", family, ANCILLARY)
    require("lifelines", "ms.parametric")
    columns = used_columns(formula, lex, [timescale])
    sample = select(
        lex,
        from_state,
        to_state,
        columns=columns,
        optional=optional_columns(known_columns(lex), formula) - {timescale},
        weights=weights,
        missing=missing,
        pairs=transitions,
    )
    early = sample.data[timescale].to_numpy(dtype=float) < -TIE
    if early.any():
        raise MsmodelsError(
            f"A parametric law starts at time 0, but {timescale!r} is negative in "
            f"{early.sum():,} records (ids {sample.ids(early)}). Use a clock that starts at 0."
        )
    design = build_design(formula, sample, env)
    refuse_penalties(design, "ms.parametric")
    if not design.names:
        raise MsmodelsError("A parametric model needs at least an intercept: use the formula '1'.")
    return ParametricModel(formula, sample, design, timescale, distribution)


class ParametricModel(InMemoryModel[ParametricResults]):
    """A parametric model that is ready to fit, as :func:`msmodels.parametric` makes it.

    Examples
    --------
    >>> import pandas as pd, msmodels as ms
    >>> data = pd.DataFrame({"t": [1.0, 2.0, 4.0, 8.0]})
    >>> lex = ms.Lexis(data, {"time": 0}, {"time": "t"}, entry_state="H", exit_state=["D"] * 4)
    >>> ms.parametric("weibull", "1", lex, "time")
    <ParametricModel of H -> D ~ 1: 4 events; call .fit()>
    """

    def __init__(
        self, formula: str, sample: Sample, design: Design, timescale: str, family: str
    ) -> None:
        names = ANCILLARY[family]
        self._ancillary = tuple(name + "_" * (name in design.names) for name in names)
        super().__init__(formula, sample, design, self._ancillary)
        self._timescale, self._family = timescale, family

    def _objective(self) -> Callable[[Floats], Evaluation]:
        return self._likelihood(self._sample.persons).evaluate

    def _scores(self, sample: Sample, params: Floats, runs: Ints) -> Floats:
        return self._likelihood(runs).scores(params)

    def _expected(self, sample: Sample, params: Floats, runs: Ints) -> Floats:
        return self._likelihood(runs).expected(params)

    def _likelihood(self, runs: Ints) -> LifetimeLikelihood:
        sample = self._sample
        start = sample.data[self._timescale].to_numpy(dtype=float).clip(0)
        return LifetimeLikelihood(
            self._family,
            start,
            start + sample.duration,
            sample.event,
            self._matrix(),
            np.ones(sample.size) if sample.weights is None else sample.weights,
            runs,
        ).joined()

    def _fit(self, options: FitOptions) -> ParametricResults:
        sample, robust = self._sample, None
        solution = self._likelihood(sample.persons).solve(sample.unit, options.newton)
        if options.cov_type == "cluster":
            scores = self._cluster_scores(sample, solution.params, options.clusters)
            robust = sandwich(solution.cov, scores.T @ scores)
        sigma = float(np.exp(solution.params[len(self._design.names)]))
        warn_of_held_terms(sample, self._design, solution, self._timescale, scale=1 / sigma)
        fitted = self._conclude(
            ParametricFit,
            solution,
            options,
            lambda: TransitionCheck(
                piecewise_constant_error(sample, self._design, solution, 1 / sigma)
            ),
            robust=robust,
            centre=self._typical_row(0.0),
            timescale=self._timescale,
            family=self._family,
            ancillary=self._ancillary,
        )
        return ParametricResults(fitted, self)
