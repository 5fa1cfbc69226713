import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize

import msmodels as ms
from tests.regression.poisson.cases import cohort, grouped, table


@pytest.fixture(scope="module")
def lex():
    return cohort(800)


def test_coefficients_are_differences_of_rates():
    fit = ms.poisson("group", table([1, 2], [5, 4], group=["a", "b"]), link="identity").fit()
    assert_allclose(fit.params, [0.2, 0.3], rtol=1e-7)
    assert_allclose(fit.bse, np.sqrt([1 / 25, 1 / 25 + 2 / 16]), rtol=1e-7)
    rate = fit.predict_rate({"group": "b"}, per=10).iloc[0]
    assert_allclose(rate, 5 + np.array([0, -1, 1]) * 1.959964 * 10 * 2**0.5 / 4, rtol=1e-6)
    ratio = fit.contrast({"group": "b"}, {"group": "a"}).iloc[0]
    assert_allclose(ratio, 2.5 * np.exp(np.array([0, -1, 1]) * 1.959964 * 1.5**0.5), rtol=1e-6)
    with pytest.raises(ms.MsmodelsError, match="differences of rates"):
        fit.rate_ratios()


@pytest.mark.filterwarnings("ignore:The Identity link function")
@pytest.mark.parametrize("cov_type", ["nonrobust", "cluster"])
def test_the_split_fit_is_a_glm(lex, cov_type):
    split = lex.split(Dur=2)
    data = split.data
    x = np.column_stack([np.ones(len(data)), data.Dur, data.sex == "M"]) * data[["lex_dur"]].values
    model = sm.GLM(
        data.lex_event.to_numpy(float), x, sm.families.Poisson(sm.families.links.Identity())
    )
    theirs = model.fit(start_params=[0.05, 0, 0], tol=1e-14)
    cov = theirs.cov_params()
    if cov_type == "cluster":
        scores = np.zeros((800, 3))
        np.add.at(scores, data.lex_id, x * (model.endog / theirs.mu - 1)[:, None])
        cov = cov @ scores.T @ scores @ cov
    ours = ms.poisson("Dur + sex", split, link="identity").fit(cov_type)
    assert_allclose(ours.params, theirs.params, rtol=1e-6)
    assert_allclose(ours.cov_params(), cov, rtol=1e-6, atol=1e-12)
    assert_allclose([ours.llf, ours.deviance], [theirs.llf, theirs.deviance], rtol=1e-9)


def test_the_exact_fit_solves_the_closed_form_score(lex):
    t, dead = lex.data.lex_dur.to_numpy(), lex.data.lex_event.to_numpy()

    def score(b):
        rate = b[0] + b[1] * t[dead]
        return [(1 / rate).sum() - t.sum(), (t[dead] / rate).sum() - (t**2).sum() / 2]

    expected = optimize.fsolve(score, [0.05, 0.001], xtol=1e-12)
    assert_allclose(ms.poisson("Dur", lex, link="identity").fit().params, expected, rtol=1e-6)


def test_an_offset_is_a_background_rate():
    lex = table([4, 6], 10, dose=[0, 2], background=[0.3, 0.1])
    fit = ms.poisson("0 + dose", lex, link="identity", offset="background").fit()
    assert_allclose(fit.params, [(0.6 - 0.1) / 2], rtol=1e-7)
    assert_allclose(fit.predict_rate({"dose": 4, "background": 1}).estimate, 2, rtol=1e-7)


def test_a_rate_is_held_at_zero_and_not_below():
    # With rate b * t on the boundary, b = events / sum(t**2 / 2).
    t = np.array([3.0, 3.5, 4, 4])
    with pytest.warns(ms.MsmodelsWarning, match="H -> D, the additive rate reaches 0"):
        fit = ms.poisson("time", grouped(t=t, d=[1, 1, 1, 0]), link="identity").fit()
    assert_allclose(fit.params, [0, 3 / (t @ t / 2)], atol=1e-6)
    assert fit.params["Intercept"] >= 0


def test_a_curve_on_the_boundary_meets_the_constrained_maximum():
    age = np.arange(30.0, 90, 5)
    events = np.array([0, 0, 0, 0, 0, 1, 0, 2, 5, 11, 20, 42])
    with pytest.warns(ms.MsmodelsWarning, match="reaches 0"):
        fit = ms.poisson(
            "Ns(age, knots=[30, 50, 70, 85])", table(events, 1, age=age), link="identity"
        ).fit()
    x = np.column_stack([np.ones(12), ms.Ns(age, knots=[30, 50, 70, 85])])
    rate = x @ fit.params.to_numpy()
    assert fit.converged
    assert rate.min() >= 0
    # Kuhn and Tucker: the score is a non-negative mix of the rows that are held at 0.
    assert optimize.nnls(x[rate < 1e-7].T, x.T @ (1 - events / rate))[1] < 1e-6


def test_a_level_with_no_events_has_rate_zero():
    with pytest.warns(ms.MsmodelsWarning, match="reaches 0"):
        fit = ms.poisson("group", table([2, 0], 5, group=["a", "b"]), link="identity").fit()
    assert_allclose(fit.predict_rate({"group": ["a", "b"]}).estimate, [0.4, 0], atol=1e-7)


def test_aliased_terms_are_named(lex):
    with pytest.warns(ms.MsmodelsWarning, match="is aliased"):
        fit = ms.poisson("Dur + I(2 * Dur)", lex, link="identity").fit()
    plain = ms.poisson("Dur", lex, link="identity").fit()
    assert_allclose(fit.params, [*plain.params, 0], rtol=1e-6)


def test_a_rate_that_cannot_be_positive_is_refused(lex):
    with pytest.raises(ms.MsmodelsError, match="Give the formula an intercept"):
        ms.poisson("0 + x", lex, link="identity").fit()
