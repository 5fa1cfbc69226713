"""lifelines' parametric fits as transitions.

The built-in distributions are evaluated by our formulas, row by row and for many draws at once. Any
other fitter is evaluated by its hazard function.
"""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import numpy as np
import pandas as pd
from lifelines.fitters import ParametricRegressionFitter, ParametricUnivariateFitter
from numpy.typing import ArrayLike

from msmodels._messages import warn
from msmodels.adapters._external import DrawWarning, ExternalTransition, as_covariance, estimate_of
from msmodels.adapters._lifelines_design import (
    empty_levels,
    finite_covariance,
    parameter_slices,
    terms_by_parameter,
    typical_records,
    typical_rows,
)
from msmodels.adapters._lifelines_robust import robust_covariance
from msmodels.adapters._terms import ColumnTerm, matrix_of
from msmodels.errors import MsmodelsError
from msmodels.numerics._arrays import Bools, Floats, Ints
from msmodels.numerics.inference._draws import Draws, Estimate
from msmodels.timescales._declarations import Timescales
from msmodels.timescales._dependence import Dependence
from msmodels.transitions._parts import Frame, Multiplier, Part
from msmodels.transitions._transition import Place
from msmodels.transitions.forms._baselines import Bands, LogSpline, from_first
from msmodels.transitions.forms._linear import DesignTerm, columns_of, term_multipliers
from msmodels.transitions.forms._parametric import Lifetime, LinearPredictor

_Fitter: TypeAlias = ParametricUnivariateFitter | ParametricRegressionFitter
#: Each parameter's terms.
_Terms = Mapping[str, Sequence[DesignTerm]]
#: Gives the hazard on the named timescale.
Maker = Callable[[str], Part]

#: By the class that defines the hazard: the distribution, and the parameters that give its
#: location, log spread and shape, each with its sign.
_REGRESSIONS = {
    "WeibullAFTFitter": ("weibull", {"lambda_": 1, "rho_": -1}),
    "LogNormalAFTFitter": ("lognormal", {"mu_": 1, "sigma_": 1}),
    "LogLogisticAFTFitter": ("loglogistic", {"alpha_": 1, "beta_": -1}),
    "GeneralizedGammaRegressionFitter": ("gengamma", {"mu_": 1, "sigma_": 1, "lambda_": 1}),
}
#: The same in the fitter's order, and which parameters are positive and so are drawn as logs.
_UNIVARIATE = {
    "ExponentialFitter": ("weibull", [1], [True]),
    "WeibullFitter": ("weibull", [1, -1], [True, True]),
    "LogNormalFitter": ("lognormal", [1, 1], [False, True]),
    "LogLogisticFitter": ("loglogistic", [1, -1], [True, True]),
    "GeneralizedGammaFitter": ("gengamma", [1, 1, 1], [False, False, False]),
}


def _parts(
    make: Maker, check: Callable[[Timescales], None] | None, timescale: str, place: Place
) -> list[Part]:
    if check is not None:
        check(place.clocks)
    return [make(timescale)]


def _distribution(fit: _Fitter) -> str:
    """The lifelines class that defines the hazard, or "" if a user's subclass does."""
    owner = next(kind for kind in type(fit).__mro__ if "_cumulative_hazard" in vars(kind))
    return owner.__name__ if owner.__module__.startswith("lifelines.") else ""


def from_univariate(
    fit: ParametricUnivariateFitter, label: str, timescale: str | None
) -> ExternalTransition:
    params = np.array(fit._fitted_parameters_, dtype=float)
    cov = as_covariance(fit.variance_matrix_)
    _check_maximum(cov, label)
    distribution = _distribution(fit)
    make: Maker
    if distribution in _UNIVARIATE:
        family, signs, positive = _UNIVARIATE[distribution]
        estimate = _as_logs(params, cov, np.array(positive))
        make = Lifetime(family, estimate, *map(LinearPredictor.parameter, range(3), signs)).part
    elif distribution == "PiecewiseExponentialFitter":
        estimate = _as_logs(params, cov, np.ones(len(params), dtype=bool))
        make = partial(_proportional, (), _bands(fit.breakpoints, estimate, -np.eye(len(params))))
    elif distribution == "SplineFitter":
        estimate = estimate_of(params, cov)
        multipliers = term_multipliers([ColumnTerm(None, 0)], estimate, np.zeros(len(params)), ())
        spline = _spline(fit.knot_locations, estimate, np.arange(1, len(params)), label)
        make = partial(_proportional, multipliers, spline)
    else:
        estimate = estimate_of(params, cov)
        make = partial(_by_fitter, copy.copy(fit), estimate, None)
    names, build = fit._fitted_parameter_names, partial(_parts, make, None)
    return ExternalTransition(
        label, build, timescale, names=names, params=params, cov=cov, reads_columns=False
    )


def _check_maximum(cov: Floats | None, label: str) -> None:
    if cov is None:
        warn(
            f"The {label} fit has negative or undefined variances, so it has not reached a "
            "maximum and predictions from it cannot be relied on. Simplify it, or give it another "
            "initial_point."
        )


def _as_logs(params: Floats, cov: Floats | None, positive: Bools) -> Estimate:
    """By the delta method, so that no draw is negative."""
    scale = np.where(positive, params, 1.0)
    logs = np.where(positive, np.log(scale), params)
    return estimate_of(logs, None if cov is None else cov / np.outer(scale, scale))


def from_regression(
    fit: ParametricRegressionFitter, label: str, timescale: str | None, data: pd.DataFrame | None
) -> ExternalTransition:
    if fit.strata is not None:
        raise MsmodelsError(
            f"In the {label} fit, lifelines makes all strata share the level of the spline or "
            "piecewise baseline, so no stratum has its own hazard. Use the default baseline, or "
            "leave out strata= and make that column a covariate."
        )
    by_parameter = terms_by_parameter(fit, label)
    terms = [term for group in by_parameter.values() for term in group]
    params, naive = fit.params_.to_numpy(dtype=float), _covariance(fit)
    _check_maximum(naive, label)
    cov, caveat = (
        robust_covariance(fit, by_parameter, naive, data, label) if fit.robust else (naive, None)
    )
    cov = finite_covariance(fit, terms, cov, naive, label)
    estimate = estimate_of(params, cov)
    extras: list[Multiplier] = [*empty_levels(fit, terms)]
    if caveat:
        extras.append(DrawWarning(caveat))
    make = _regression(fit, by_parameter, estimate, label)
    records = typical_records(fit, terms, fit.entry)
    check = None if records is None else partial(records.refuse_long_records, estimate, label=label)
    return ExternalTransition(
        label,
        partial(_parts, make, check),
        timescale,
        names=fit.params_.index,
        params=params,
        cov=cov,
        duration=getattr(fit, "duration_col", None),
        extras=extras,
    )


def _covariance(fit: ParametricRegressionFitter) -> Floats | None:
    """The model-based covariance, in the order of the coefficients.

    lifelines takes the Hessian with its parameters sorted by name, but labels it in the order of
    the regressors. The two differ for the generalized gamma, and for ten knots or bands and more.
    """
    parameters = fit.params_.index.get_level_values(0).to_numpy(dtype=str)
    order = np.argsort(np.argsort(parameters, kind="stable"))
    scale = np.outer(fit._norm_std, fit._norm_std)
    return as_covariance((fit.variance_matrix_.to_numpy() * scale)[np.ix_(order, order)] / scale)


def _regression(fit: _Fitter, terms: _Terms, estimate: Estimate, label: str) -> Maker:
    distribution, width = _distribution(fit), len(estimate.params)
    varying = [term for group in terms.values() for term in group if term.columns]
    row = typical_rows(fit, varying, 1)
    centre = np.zeros(width) if row is None else np.nan_to_num(matrix_of(varying, row, width)[0])
    if distribution in _REGRESSIONS:
        family, signs = _REGRESSIONS[distribution]
        predictors = (LinearPredictor(terms[name], sign=sign) for name, sign in signs.items())
        return partial(Lifetime(family, estimate, *predictors).part, centre=centre)
    if distribution != "ParametricCoxModelFitter":
        return partial(_by_fitter, copy.copy(fit), estimate, terms)
    multipliers = term_multipliers(terms["beta_"], estimate, centre, ())
    names = [name for name in fit._fitted_parameter_names if name != "beta_"]
    positions = np.array([terms[name][0].slice.start for name in names])
    if hasattr(fit, "n_baseline_knots"):
        # With knots= there is one more coefficient, of a column that is all zeros.
        positions = positions[: len(fit.knots) - 1]
        return partial(_proportional, multipliers, _spline(fit.knots, estimate, positions, label))
    slopes = np.vstack([np.zeros(width), np.eye(width)[positions]])
    return partial(_proportional, multipliers, _bands(fit.breakpoints, estimate, slopes))


def _proportional(ratios: tuple[Multiplier, ...], baseline: Bands | LogSpline, axis: str) -> Part:
    return Part(ratios, replace(baseline, timescale=axis))


def _bands(breakpoints: ArrayLike, estimate: Estimate, slopes: Floats) -> Bands:
    rates, breaks = np.exp(slopes @ estimate.params), np.append(0.0, breakpoints)
    return Bands("", rates, breaks, estimate=estimate, slopes=slopes)


def _spline(knots: ArrayLike, estimate: Estimate, positions: Ints, label: str) -> LogSpline:
    times = np.array(knots, dtype=float)
    if times[0] <= 0 or (np.diff(times) < 0).any():
        raise MsmodelsError(f"The knots of the {label} fit must be above 0, and increase.")
    spline = LogSpline("", times, estimate, positions)
    if len(falls := spline.falls_at()):
        raise MsmodelsError(
            f"The spline of the {label} fit gives a negative hazard between the times "
            f"{falls[0]:g} and {falls[-1]:g}. Fit it with fewer knots."
        )
    return spline


def _by_fitter(fit: _Fitter, estimate: Estimate, terms: _Terms | None, timescale: str) -> Part:
    return Part((_FitterRate(fit, estimate, terms, timescale),))


class _FitterRate(Multiplier):
    """The hazard as the fitter computes it. A univariate fitter has no ``terms``."""

    def __init__(self, fit: _Fitter, estimate: Estimate, terms: _Terms | None, timescale: str):
        self.fit, self.terms, self.timescale = fit, terms, timescale
        self.estimate: Estimate = estimate
        self._all = [term for group in (terms or {}).values() for term in group]
        breaks = {timescale: getattr(fit, "breakpoints", ())}
        self.dependence = Dependence.on(columns_of(self._all) | {timescale}, breaks)

    def values(self, frame: Frame, draws: Draws | None = None) -> Floats:
        # lifelines' derivatives are halved at a break, and undefined at 0.
        time = np.nextafter(
            np.maximum(from_first(frame[self.timescale], self.timescale), 1e-20), np.inf
        )
        versions = self.estimate.values(draws).T
        if self.terms is None:
            rates = [self.fit._hazard(params, time) for params in versions]
        else:
            matrix = matrix_of(self._all, frame, len(self.estimate.params))
            places = parameter_slices(self.terms)
            design = {name: matrix[:, at] for name, at in places.items()}
            rates = [
                self.fit._hazard({name: params[at] for name, at in places.items()}, time, design)
                for params in versions
            ]
        return np.where(np.isnan(time)[:, None], np.nan, np.column_stack(rates))
