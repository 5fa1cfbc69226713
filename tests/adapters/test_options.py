"""Options, offsets and covariances that other libraries' fits do not state plainly."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import msmodels as ms
from tests.adapters.external import cohort, quietly

COUNTS = pd.DataFrame({"x": [0, 0, 1, 1], "d": [4, 6, 20, 10], "y": [300.0, 700, 400, 600]})
NEW = pd.DataFrame({"x": [0.0, 1.0]})


def told(about):
    return pytest.warns(ms.MsmodelsWarning, match=about)


def test_a_phreg_model_that_is_fitted_again():
    rows = pd.concat([cohort(60)] * 2, ignore_index=True)
    model, persons = smf.phreg("y ~ x", rows, status="d"), np.tile(np.arange(60), 2)
    plain, clustered = model.fit(), model.fit(groups=persons)
    assert_allclose(ms.as_transition(plain, "t").cov, plain.cov_params(), rtol=1e-5)
    assert ms.as_transition(clustered, "t").cov.iloc[0, 0] > 1.3 * plain.cov_params()[0, 0]
    model.fit()
    with pytest.raises(ms.MsmodelsError, match="other groups= or none"):
        ms.as_transition(clustered, "t")


def test_copies_of_a_cluster_do_not_narrow_the_intervals_of_a_cox_baseline():
    def width(copies):
        rows = pd.concat([cohort(80)] * copies, ignore_index=True)
        with quietly():
            fit = smf.phreg("y ~ x", rows, status="d").fit(groups=np.tile(np.arange(80), copies))
        model = ms.MultiStateModel({"A": {"D": ms.as_transition(fit, "t")}})
        start = pd.DataFrame({"lex_state": ["A"], "t": 0.0, "x": 0.0})
        risk = model.predict(start, [2], ci=0.95, draws=2000, rng=1)
        return (risk.upper - risk.lower)["D"].item()

    assert width(4) == pytest.approx(width(1), rel=0.1)  # it would halve


def test_one_cluster_gives_the_model_based_errors():
    rows = cohort(60).assign(home=1)
    with quietly():
        gee = smf.gee("d ~ x", "home", rows, family=sm.families.Poisson(), exposure=rows.y).fit()
        model = smf.phreg("y ~ x", rows, status="d")
        naive, cox = model.fit().cov_params(), model.fit(groups=rows.home)
    for fit, expected in ((gee, gee.cov_naive), (cox, naive)):
        with told("one cluster"):
            assert_allclose(ms.as_transition(fit, "t").cov, expected, rtol=1e-5)


def test_a_lasso_that_was_fitted_again_keeps_its_zeros():
    rows = cohort().assign(z=np.arange(300) % 2)
    fit = smf.phreg("y ~ x + z", rows, status="d").fit_regularized(alpha=0.1, refit=True)
    alone, transition = smf.phreg("y ~ x", rows, status="d").fit(), ms.as_transition(fit, "t")
    assert_allclose(transition.params, [alone.params[0], 0], rtol=1e-6)
    assert_allclose(transition.cov, np.diag([alone.bse[0] ** 2, 0]), rtol=1e-5)


def test_an_offset_that_was_removed():
    options = {"exposure": COUNTS.y}, {"offset": np.log(COUNTS.y)}, {}
    both = smf.poisson("d ~ x", COUNTS, exposure=COUNTS.y, offset=np.ones(4)).fit(disp=0)
    exposure, offset, neither = (smf.poisson("d ~ x", COUNTS, **o).fit(disp=0) for o in options)
    for fit in (both, exposure, offset, neither):
        fit.remove_data()
    with pytest.raises(ms.MsmodelsError, match="offset that is not person-time"):
        ms.as_transition(both)
    with told("no exposure"):
        ms.as_transition(neither)
    for transition in (
        ms.as_transition(both, offset=1),
        *map(ms.as_transition, (exposure, offset)),
    ):
        assert_allclose(transition.rate(NEW), [0.01, 0.03])


@pytest.mark.parametrize("link", [sm.families.links.Identity, sm.families.links.Log])
@pytest.mark.parametrize("weights", [None, np.full(4, 2.0)])
def test_counts_with_no_person_time_are_told(link, weights):
    with quietly():
        family = sm.families.Poisson(link())
        counts = smf.glm("d ~ x", COUNTS, family=family, var_weights=weights).fit()
        rates = smf.glm("I(d / y) ~ x", COUNTS, family=family, var_weights=COUNTS.y).fit()
    with told("one unit of person-time"):
        ms.as_transition(counts)
    assert_allclose(ms.as_transition(counts, offset=0).rate(NEW), [5, 15])
    assert_allclose(ms.as_transition(rates).rate(NEW), [0.01, 0.03])


@pytest.mark.parametrize("index", [np.arange(5), np.arange(5)[::-1] + 7])
def test_a_gee_that_dropped_rows(index):
    rows = pd.concat([pd.DataFrame({"x": [np.nan], "d": 9, "y": 1.0}), COUNTS]).set_axis(index)
    rows["home"] = range(5)
    fit = smf.gee("d ~ x", "home", rows, family=sm.families.Poisson(), exposure=rows.y).fit()
    assert_allclose(ms.as_transition(fit).rate(NEW), [0.01, 0.03])


def test_a_spline_with_given_knots():
    fitter = pytest.importorskip("lifelines").CoxPHFitter
    with quietly():
        fit = fitter(baseline_estimation_method="spline", knots=[0.5, 2, 3, 6])
        fit.fit(cohort()[["y", "d", "x"]], "y", "d")
    slope = np.diff(fit.predict_cumulative_hazard(NEW, times=[2.4999, 2.5001]), axis=0) / 0.0002
    assert_allclose(ms.as_transition(fit, "t").rate(NEW.assign(t=2.5)), slope[0], rtol=1e-6)


def test_the_robust_covariance_of_a_generalized_gamma_is_that_of_its_density():
    fitter, rows = pytest.importorskip("lifelines").GeneralizedGammaRegressionFitter(), cohort(80)
    with quietly():
        regressors = {"mu_": "x", "sigma_": "1", "lambda_": "1"}
        fit = fitter.fit(rows, "exit", "d", regressors=regressors, robust=True, entry_col="entry")

    def each(p):
        sigma, q = np.exp(p[2]), p[3]
        scale = np.exp(p[0] + p[1] * rows.x) * abs(q) ** (2 * sigma / q)
        law = stats.gengamma(1 / q**2, q / sigma, scale=scale)
        return np.where(rows.d, law.logpdf(rows.exit), law.logsf(rows.exit)) - law.logsf(rows.entry)

    params = fit.params_.to_numpy()
    bread = np.linalg.inv(approx_hess(params, lambda p: -each(p).sum()))
    influence = approx_fprime(params, each, centered=True) @ bread
    assert_allclose(ms.as_transition(fit, "t", data=rows).cov, influence.T @ influence, atol=1e-4)
    with told("mix up its parameters"):
        assert_allclose(ms.as_transition(fit, "t").cov, bread, atol=1e-4)
    with pytest.raises(ms.MsmodelsError, match="not those of"):
        ms.as_transition(fit, "t", data=rows.assign(x=-rows.x))


def test_the_robust_covariance_of_a_weibull_fit_has_its_own_errors():
    fitter, rows = pytest.importorskip("lifelines").WeibullAFTFitter(), cohort(60)
    with quietly():
        fit = fitter.fit(rows, "y", "d", formula="x", robust=True)
    cov = ms.as_transition(fit, "t", data=rows).cov
    assert_allclose(np.sqrt(np.diag(cov)), fit.standard_errors_, rtol=1e-5)
