import copy

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import msmodels as ms
from tests.plotting.reading import band_at, legend


def test_a_panel_for_each_variable_with_its_band(cohort):
    fit = ms.poisson("Age + bmi + I(bmi**2) + sex", cohort).fit()
    age, bmi, sex = ms.plot.terms(fit, ["Age", "bmi", "sex"], reference={"Age": 60, "bmi": 25})
    (x, y), b = age.lines[0].get_data(), fit.params
    assert_allclose(y, np.exp(b["Age"] * (x - 60)))
    reach = stats.norm.ppf(0.975) * fit.bse["Age"] * np.array([-1, 1])
    assert_allclose(band_at(age.collections[0], x[-1]), np.exp((b["Age"] + reach) * (x[-1] - 60)))
    assert x[-1] > 75  # The clock runs on after the last entry, at 70.
    x, y = bmi.lines[0].get_data()
    assert_allclose(y, np.exp(b["bmi"] * (x - 25) + b.filter(like="**").item() * (x**2 - 625)))
    assert_allclose(sex.lines[0].get_ydata(), [1, np.exp(b.filter(like="sex").item())])


def test_a_spline_of_two_clocks_is_drawn_against_its_argument(cohort):
    fit = ms.cox("Ns(Age - t, knots=[52, 60, 68])", cohort, "t").fit()
    ax = ms.plot.terms(fit)
    x, y = ax.lines[0].get_data()
    right = fit.contrast({"Age": x, "t": 0}, {"Age": x[y == 1][0], "t": 0})
    assert ax.get_xlabel() == "Age - t"
    assert_allclose(y, right["estimate"])


def test_an_interaction_gives_a_curve_for_each_level(cohort):
    fit = ms.poisson("Age * sex", cohort).fit()
    ax = ms.plot.terms(fit, "Age", reference={"Age": 60})
    assert legend(ax) == ["sex = F", "sex = M"]
    x, y = ax.lines[1].get_data()
    assert_allclose(y, np.exp(fit.params.filter(like="Age").sum() * (x - 60)))


def test_additive_and_parametric_fits_name_their_scale(cohort):
    additive = ms.poisson("sex", cohort, link="identity").fit()
    ax = ms.plot.terms(additive)
    assert (ax.get_ylabel(), ax.get_yscale()) == ("Rate difference", "linear")
    assert_allclose(ax.lines[0].get_ydata(), [0, additive.params.iloc[1]])
    pytest.importorskip("lifelines")
    weibull = ms.parametric("weibull", "sex", cohort, "t", "Well", "Dead").fit()
    ax = ms.plot.terms(weibull)
    assert ax.get_ylabel() == "Time ratio"
    assert_allclose(ax.lines[0].get_ydata(), [1, np.exp(weibull.params.filter(like="sex").item())])


def test_bad_input_is_refused_by_name(cohort):
    fit = ms.poisson("Age", cohort).fit()
    bare = copy.copy(fit)
    bare.remove_data()
    for call, text in [
        (lambda: ms.plot.terms(cohort), "result of .fit"),
        (lambda: ms.plot.terms(bare), "no longer holds its records"),
        (lambda: ms.plot.terms(fit, "age"), "Did you mean 'Age'"),
        (lambda: ms.plot.terms(fit, reference={"bmi": 2}), "Unknown column in reference 'bmi'"),
        (lambda: ms.plot.terms(ms.poisson("1", cohort).fit()), "no variable to draw"),
    ]:
        with pytest.raises(ms.MsmodelsError, match=text):
            call()
