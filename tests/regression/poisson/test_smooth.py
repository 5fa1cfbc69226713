import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import msmodels as ms
from msmodels.regression.poisson._penalty import Penalty, square_root
from tests.regression.poisson.cases import cohort, table

AGE, NUMBER = np.arange(40, 90), np.arange(1, 51)
WAVY = (np.round(4 * np.exp(np.sin(AGE / 6))) + NUMBER * 7 % 5).astype(int)
STRAIGHT = (np.round(np.exp(AGE / 30)) + NUMBER * 3 % 4).astype(int)
NEW = {"age": [30, 45, 62, 80, 100], "g": "a"}


@pytest.fixture(scope="module")
def wavy():
    return table(WAVY, 1, age=AGE)


@pytest.fixture(scope="module")
def fit(wavy):
    return ms.poisson("Ps(age)", wavy).fit()


def log_rates(fit, new):
    logs = np.log(fit.predict_rate(new))
    return logs.estimate, (logs.upper - logs.estimate) / 1.959964


def test_it_is_mgcvs_fit(fit):
    # R: bam(y ~ s(age, bs = "cr"), poisson, knots = list(age = seq(40, 89, length = 10)))
    estimate, se = log_rates(fit, NEW)
    assert fit.edf["Ps(age)"] == pytest.approx(5.26595, abs=1e-3)
    assert_allclose(estimate, [1.69257, 2.48376, 1.39050, 2.26035, 2.26292], atol=1e-4)
    assert_allclose(se, [0.666808, 0.104682, 0.150581, 0.109840, 0.687902], atol=1e-4)


def test_it_is_linear_beyond_the_data(fit):
    for ages in ([0, 20, 40], [89, 100, 111]):
        assert np.diff(log_rates(fit, {"age": ages})[0], 2) == pytest.approx(0, abs=1e-10)


def test_effective_degrees_of_freedom_are_reported(fit, wavy):
    assert "5.27 effective df" in str(fit.summary())
    assert fit.aic == pytest.approx(-2 * fit.llf + 2 * 6.26595, abs=1e-2)
    compared = ms.compare({"smooth": fit, "line": ms.poisson("age", wavy).fit()})
    assert_allclose(compared.loc[["smooth", "line"], "df"], [6.26595, 2], atol=1e-3)


def test_the_log_likelihood_holds_no_penalty(fit, wavy):
    rates = fit.predict_rate({"age": AGE}).estimate
    assert fit.llf == pytest.approx(WAVY @ np.log(rates) - rates.sum())


def test_each_group_gets_its_own_smoothness(fit):
    lex = table(np.r_[WAVY, STRAIGHT], 1, age=np.r_[AGE, AGE], g=np.repeat(["a", "b"], 50))
    both = ms.poisson("g + g:Ps(age)", lex).fit()
    assert_allclose(log_rates(both, NEW), log_rates(fit, NEW), atol=1e-4)
    line = ms.poisson("age", table(STRAIGHT, 1, age=AGE)).fit()
    assert_allclose(log_rates(both, NEW | {"g": "b"}), log_rates(line, NEW), atol=1e-3)


def test_units_and_the_scale_of_weights_do_not_matter(fit, wavy):
    other = ms.poisson("Ps(age * 365 + 1e6)", wavy, weights=1000).fit()
    assert_allclose(log_rates(other, NEW)[0], log_rates(fit, NEW)[0], atol=1e-4)


def test_it_serves_as_a_transition():
    smooth = ms.poisson("Ps(Age)", cohort()).fit()
    ages = np.arange(80.005, 100, 0.01)
    alive = np.exp(-0.01 * smooth.predict_rate({"Age": ages}).estimate.sum())
    model = ms.MultiStateModel({"H": {"D": smooth}})
    start = pd.DataFrame({"lex_state": ["H"], "Age": 80})
    risk = model.predict(start, times=[20], ci=0.95, draws=50, rng=1)
    assert risk.prob["H"].item() == pytest.approx(alive, abs=1e-5)
    assert risk.lower["H"].item() < alive < risk.upper["H"].item()


def test_on_the_diabetes_data_it_lies_well_inside_mgcvs_band(diabetes_split):
    # R: bam(event ~ s(Age) + s(DMdur) + sex + offset(log(lex.dur)), poisson, discrete = TRUE)
    fit = ms.poisson("Ps(Age) + Ps(DMdur) + sex", diabetes_split, "DM", "Dead").fit()
    new = {
        "Age": [30.0, 60.0, 90.0, 65.0, 65.0, 65.0, 65.0],
        "DMdur": [3.0, 3.0, 3.0, 0.0, 1.0, 6.0, 12.0],
        "sex": "M",
    }
    theirs = np.array([-6.4222, -4.0145, -1.4658, -2.9327, -3.4056, -3.5427, -3.5111])
    se = np.array([0.193, 0.063, 0.0638, 0.0648, 0.0504, 0.0663, 0.1259])
    estimate, own_se = log_rates(fit, new)
    assert (np.abs(estimate - theirs) < 0.25 * se).all()
    assert_allclose(own_se, se, rtol=0.1)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("Ps(age):Ps(np.log(age))", "cannot be penalised"),
        ("I(2 * Ps(age))", "cannot be penalised"),
        ("Ps(age, n_knots=2)", "whole number of 3 or more"),
        ("Ps(age, knots=[1, 2, 3], n_knots=3)", "not both"),
        ("Ps(1 * (age > 60))", "fewer than three knots"),
    ],
)
def test_bad_terms(formula, message, wavy):
    with pytest.raises(ms.MsmodelsError, match=message):
        ms.poisson(formula, wavy)


def test_a_heavy_penalty_leaves_no_rounding_noise_on_a_straight_line():
    # As b'Sb, it is noisier than Newton's last steps are long, and the search stalls.
    second_differences = np.diff(np.eye(10), 2, axis=0) * np.pi
    matrix = second_differences.T @ second_differences
    root = square_root([Penalty(matrix, rank=8)], np.array([16.0]), size=10)
    assert_allclose(root.T @ root / np.exp(16), matrix, atol=1e-12)
    assert np.square(root @ np.linspace(0.3, 7.1, 10)).sum() < 1e-15
