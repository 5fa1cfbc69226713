"""lifelines' parametric fits against its own formulas, and its curves against R's survfit."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import msmodels as ms
from msmodels.transitions._parts import Frame
from tests.adapters.external import (
    DATA_A,
    TIMES_A,
    cohort,
    cumulative,
    draws_for,
    parts_of,
    quietly,
)

lifelines = pytest.importorskip("lifelines")

DATA = cohort(150)
TIMES = np.array([0.2, 1.5, 4.0, 15.0])
GENGAMMA = {"sigma_": "1", "mu_": "x", "lambda_": "1"}


def fitted(fitter, data=DATA, **options):
    with quietly():
        if isinstance(fitter, lifelines.fitters.UnivariateFitter):
            return fitter.fit(data.exit, data.d, entry=data.entry, **options)
        return fitter.fit(data, "exit", "d", entry_col="entry", **options)


class Rayleigh(lifelines.WeibullFitter):
    def _cumulative_hazard(self, params, times):
        return (times / params[0]) ** 2 + times / params[1]

    _log_hazard = lifelines.fitters.ParametricUnivariateFitter._log_hazard


UNIVARIATE = [
    lifelines.ExponentialFitter(),
    lifelines.WeibullFitter(),
    lifelines.LogNormalFitter(),
    lifelines.LogLogisticFitter(),
    lifelines.GeneralizedGammaFitter(),
    lifelines.PiecewiseExponentialFitter([1, 3]),
    lifelines.SplineFitter([1, 3, 8]),
    Rayleigh(),
]


@pytest.mark.parametrize("fitter", UNIVARIATE, ids=lambda fitter: type(fitter).__name__)
def test_univariate_fits_keep_their_hazard_and_its_uncertainty(fitter):
    fit = fitted(fitter)
    transition = ms.as_transition(fit, "t")
    assert_allclose(transition.rate(pd.DataFrame({"t": TIMES})), fit.hazard_at_times(TIMES))
    assert_allclose(transition.cov, fit.variance_matrix_, atol=1e-12)

    def log_rate(params):
        return np.log(fit._hazard(params, TIMES[2:3]))[0]

    best = fit._fitted_parameters_
    slope = np.array([log_rate(best + h) - log_rate(best - h) for h in 1e-6 * np.eye(len(best))])
    error = np.sqrt(slope @ fit.variance_matrix_ @ slope) / 2e-6
    drawn = parts_of(transition)[0].rate(Frame({"t": TIMES[2:3]}, 1), draws_for(transition, 600))
    # Quartiles, since a draw far out bends a nonlinear law.
    assert_allclose(np.ptp(np.log(np.percentile(drawn, [25, 75]))) / 1.349, error, rtol=0.2)


REGRESSIONS = {
    "Weibull": (lifelines.WeibullAFTFitter(), {"formula": "x + g"}),
    "Weibull shapes": (lifelines.WeibullAFTFitter(), {"formula": "x", "ancillary": "g"}),
    "log-normal": (
        lifelines.LogNormalAFTFitter(),
        {"formula": "cr(x, df=3, constraints='center')"},
    ),
    "log-logistic": (lifelines.LogLogisticAFTFitter(), {"formula": "x * g", "ancillary": "x"}),
    "columns": (lifelines.LogNormalAFTFitter(), {"data": DATA[["x", "entry", "exit", "d"]]}),
    "gengamma": (lifelines.GeneralizedGammaRegressionFitter(), {"regressors": GENGAMMA}),
    "Cox spline": (
        lifelines.CoxPHFitter(baseline_estimation_method="spline", n_baseline_knots=3),
        {"formula": "x + g"},
    ),
    "Cox piecewise": (
        lifelines.CoxPHFitter(baseline_estimation_method="piecewise", breakpoints=[1, 3]),
        {"formula": "x + g"},
    ),
    "other": (
        lifelines.PiecewiseExponentialRegressionFitter([3]),
        {"regressors": {"lambda_0_": "x + g", "lambda_1_": "x + g"}},
    ),
}


@cache
def regression(kind):
    fitter, options = REGRESSIONS[kind]
    return fitted(fitter, **options)


@pytest.mark.parametrize("kind", REGRESSIONS)
def test_regressions_keep_their_hazard(kind):
    fit, new = regression(kind), pd.DataFrame({"x": [1, -1, 0, 0.5], "g": list("cabc")})
    with quietly():
        ends = [fit.predict_cumulative_hazard(new, times=TIMES + h) for h in (-1e-5, 1e-5)]
    expected = np.diag(ends[1].to_numpy() - ends[0].to_numpy()) / 2e-5
    assert_allclose(ms.as_transition(fit, "t").rate(new.assign(t=TIMES)), expected, rtol=1e-6)


def test_a_missing_value_moves_no_other_row_and_an_unseen_level_is_refused():
    transition = ms.as_transition(fitted(lifelines.LogNormalAFTFitter(), formula="x + g"), "t")
    new = pd.DataFrame({"x": [1, np.nan, 0, 2], "g": ["b", "a", None, "c"], "t": 2.0})
    whole = transition.rate(new.iloc[[0, 3]])
    assert_allclose(transition.rate(new), [whole[0], np.nan, np.nan, whole[1]])
    with pytest.raises(ms.MsmodelsError, match="'g' has the level 'z'"):
        transition.rate(new.assign(g="z"))
    with pytest.raises(ms.MsmodelsError, match="begins at t = 0"):
        transition.rate(new.assign(t=-1.0))


def test_the_covariance_follows_the_coefficients_whatever_their_order():
    by_name = dict(sorted(GENGAMMA.items()))
    right = fitted(
        lifelines.GeneralizedGammaRegressionFitter(), regressors=by_name
    ).variance_matrix_
    cov = ms.as_transition(regression("gengamma"), "t").cov
    assert_allclose(cov.loc[right.index, right.index], right, rtol=1e-6)


def test_a_robust_fit_uses_its_robust_errors():
    fit = fitted(lifelines.WeibullAFTFitter(), DATA[:40], formula="x", robust=True)
    transition = ms.as_transition(fit, "t")
    assert_allclose(np.sqrt(np.diag(transition.cov)), fit.standard_errors_)
    model = ms.MultiStateModel({"H": {"D": transition}})
    with pytest.warns(ms.MsmodelsWarning, match="approximate"):
        model.predict({"lex_state": "H", "t": 0, "x": 0}, [1], ci=0.95, draws=20, rng=1)


def test_a_weibull_ratio_does_not_overflow():
    fit = fitted(lifelines.WeibullAFTFitter(), formula="x")
    expected = fit.predict_cumulative_hazard(pd.DataFrame({"x": [1]}), times=TIMES)[0]
    fit.params_["lambda_", "Intercept"] -= 5000 * fit.params_["lambda_", "x"]
    fit._central_values["x"] += 5000
    assert_allclose(cumulative(ms.as_transition(fit, "t"), TIMES, x=5001), expected)


def test_levels_without_rows_or_events():
    unused = DATA.assign(g=pd.Categorical(DATA.g, list("abcd")))
    transition = ms.as_transition(fitted(lifelines.WeibullAFTFitter(), unused, formula="g"), "t")
    with pytest.raises(ms.MsmodelsError, match="'g' has the level 'd'"):
        cumulative(transition, [1], g="d")
    fit = fitted(lifelines.WeibullAFTFitter(), DATA.assign(d=DATA.d * (DATA.g != "a")), formula="g")
    with pytest.warns(ms.MsmodelsWarning, match="no finite estimate"):
        assert np.diag(ms.as_transition(fit, "t").cov).max() < 0.1


@pytest.mark.parametrize("term", ["I(x - x.mean())", "I(x > np.median(x))"])
def test_a_term_that_depends_on_other_rows_is_refused(term):
    with pytest.raises(ms.MsmodelsError, match="depends on the other rows"):
        ms.as_transition(fitted(lifelines.WeibullAFTFitter(), formula=term), "t")


def test_a_spline_that_ends_is_refused_beyond_its_end():
    transition = ms.as_transition(fitted(lifelines.CoxPHFitter(), formula="bs(x, df=4)"), "t")
    with pytest.raises(ms.MsmodelsError, match=r"fit with cr\(\)"):
        cumulative(transition, [1], x=10.0)


def test_a_fit_that_is_at_no_maximum_gets_a_warning():
    fit = fitted(lifelines.WeibullFitter())
    fit.variance_matrix_ *= -1
    with pytest.warns(ms.MsmodelsWarning, match="has not reached a maximum"):
        assert ms.as_transition(fit).cov is None


def test_a_spline_with_a_negative_hazard_is_refused():
    fit = fitted(lifelines.SplineFitter([1, 3, 8]))
    fit._fitted_parameters_[2] = 1.0
    with pytest.raises(ms.MsmodelsError, match="negative hazard"):
        ms.as_transition(fit)


@pytest.mark.parametrize("fitter", [lifelines.KaplanMeierFitter, lifelines.NelsonAalenFitter])
def test_curves_are_rebuilt_from_their_rows(fitter):
    (part,) = parts_of(ms.as_transition(fitted(fitter(), DATA_A, timeline=[0, 4, 8])))
    steps = part.baseline
    assert (steps.probability, steps.times.tolist(), steps.last) == (True, TIMES_A, 8)
    survival = np.cumprod(1 - steps.jumps)
    assert_allclose(survival, [2 / 3, 4 / 9, 8 / 27, 0.237037037, 0.177777778, 0.088888889])
    greenwood = survival * np.sqrt(np.cumsum(steps.variance / (1 - steps.jumps) ** 2))
    assert_allclose(greenwood[[0, 3, 5]], [0.192450090, 0.129830532, 0.083542946])


def test_weights_count_as_rows():
    weighted = fitted(lifelines.KaplanMeierFitter(), DATA_A, weights=DATA_A.w)
    repeated = fitted(lifelines.KaplanMeierFitter(), DATA_A.loc[DATA_A.index.repeat(DATA_A.w)])
    a, b = (parts_of(ms.as_transition(fit))[0].baseline for fit in (weighted, repeated))
    assert_allclose([a.jumps, a.variance], [b.jumps, b.variance])


def test_events_at_time_zero_get_a_warning():
    with pytest.warns(ms.MsmodelsWarning, match="events at time 0"):
        ms.MultiStateModel({"H": {"D": lifelines.KaplanMeierFitter().fit([0, 1, 2])}})


def test_a_transition_outlives_a_refit():
    fitter = lifelines.ExponentialFitter().fit([1.0, 3.0])
    transition = ms.as_transition(fitter, "t")
    fitter.fit([10.0, 30.0])
    assert_allclose(transition.rate(pd.DataFrame({"t": [1.0]})), 0.5, rtol=1e-5)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lifelines.AalenAdditiveFitter, "censored rows.*link='identity'"),
        (lifelines.AalenJohansenFitter, "ms.nelson_aalen"),
        (lifelines.CoxPHFitter, "has not been fitted"),
        (lifelines.KaplanMeierFitter, "has not been fitted"),
        (lifelines.WeibullFitter, "has not been fitted"),
        (lambda: lifelines.KaplanMeierFitter().fit_left_censoring([1, 2]), "left- or interval"),
        (lambda: lifelines.BreslowFlemingHarringtonFitter().fit([1, 2]), "Use a KaplanMeier"),
        (
            lambda: fitted(
                lifelines.CoxPHFitter(baseline_estimation_method="piecewise", breakpoints=[2]),
                formula="x",
                strata="g",
            ),
            "all strata share",
        ),
    ],
)
def test_fits_that_give_no_right_hazard_are_refused(make, message):
    with pytest.raises(ms.MsmodelsError, match=message):
        ms.as_transition(make(), "t")
