"""Terms that read a clock, in Cox and parametric fits. Warnings are errors, so silence counts."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate

import msmodels as ms


def cohort(late=False):
    rng, size = np.random.default_rng(1), 300
    data = pd.DataFrame({"x": np.arange(size) % 2, "age0": rng.uniform(50, 80, size)})
    data["in"] = late * rng.random(size)
    wait = rng.weibull(1.5 - 0.7 * data.x) * 4 * np.exp(-0.04 * (data.age0 - 65))
    data["out"] = np.minimum(data["in"] + wait + 0.001, 6)
    ends = np.where(data.out < 6, "D", "H")
    return ms.Lexis(
        data, {"t": "in", "Age": "age0"}, {"t": "out"}, entry_state="H", exit_state=ends
    )


def weibull(formula, lex, timescale):
    pytest.importorskip("lifelines")
    return ms.parametric("weibull", formula, lex, timescale)


@pytest.mark.parametrize("family", [ms.cox, weibull])
@pytest.mark.parametrize("term", ["x:t", "I(x * (t > 0.5))", "I(Age > 65)", "Ns(Age, n_knots=4)"])
def test_a_term_that_is_held_on_long_records_warns(family, term):
    with pytest.warns(ms.MsmodelsWarning, match="moves with the timescale .* held at each record"):
        family(f"x + {term}", cohort(late=True).split(Age=10), "t").fit()


def test_a_term_that_is_aliased_only_because_it_is_held_says_so():
    with pytest.warns(ms.MsmodelsWarning) as caught:
        ms.cox("x + x:t", cohort(), "t").fit()
    assert any("'x:t' moves with the timescale 't'" in str(one.message) for one in caught)


@pytest.mark.parametrize("family", [ms.cox, weibull])
def test_sound_terms_are_quiet(family):
    lex = cohort(late=True)
    family("x + age0", lex, "t").fit()
    family("x + I(Age - t)", lex, "t").fit()
    family("x + I(x * (t > 2))", lex.split(t=[2]), "t").fit()
    family("x + I(Age >= 65)", lex.split(Age=[65]), "t").fit()
    family("x + Ns(Age, n_knots=3)", lex.split(Age=0.5), "t").fit()
    family("x + x:t", lex.split(t=lex.data.out), "t").fit()


def test_a_linear_age_that_all_gain_alike_is_the_age_at_entry():
    clock, column = (ms.cox(name, cohort(), "t").fit() for name in ("Age", "age0"))
    assert_allclose(clock.params, column.params)
    new = {"Age": 60, "age0": 60, "t": 0}
    assert_allclose(clock.cumulative_hazard(new, [1, 5]), column.cumulative_hazard(new, [1, 5]))


@pytest.mark.parametrize("family", [ms.cox, weibull])
@pytest.mark.parametrize("new", [{"x": 1}, {"x": 1, "t": 0}, {"x": 1, "t": 3}])
def test_a_cumulative_hazard_changes_ratio_where_a_term_steps(family, new):
    lex = cohort().split(t=[2])
    fit = family("x + I(x * (t > 2))", lex, "t").fit()
    by_column = family("x + late", lex.assign(late=lex.data.x * (lex.data.t >= 2)), "t").fit()
    held = by_column.cumulative_hazard({"x": 1, "late": [0, 1]}, [1, 2, 5])
    curve = fit.cumulative_hazard(new, [5, 1])
    expected = held.estimate[0, 2] + held.estimate[1, 5] - held.estimate[1, 2]
    assert_allclose(curve.estimate, [expected, held.estimate[0, 1]], rtol=1e-7)
    assert_allclose(curve.se.iloc[1], held.se[0, 1], rtol=1e-6)


def test_a_stepping_cox_term_has_the_error_of_survfit():
    lex = cohort().split(t=[2])
    curve = ms.cox("x + I(x * (t > 2))", lex, "t").fit().cumulative_hazard({"x": 1}, [5])
    # R: survfit(coxph(Surv(a, b, e) ~ u + v), data.frame(u = 0, v = 0)), where u and v are the two
    # columns less this person's values. With id =, survfit has the same estimate, but error 0.126.
    assert_allclose(curve[["estimate", "se"]].iloc[0], [1.09394499, 0.110183388], rtol=1e-6)


def test_other_clocks_advance_with_the_timescale_or_are_said_to_stand_still():
    fit = ms.cox("Age", cohort().split(t=0.25), "t").fit()
    start = {"lex_state": "H", "t": 0, "Age": 60}
    alive = ms.MultiStateModel({"H": {"D": fit}}).predict(start, 5).prob["H"].item()
    curves = fit.cumulative_hazard({"t": [0, 2], "Age": [60, 62]}, [5])
    assert_allclose(curves.estimate, -np.log(alive), rtol=1e-6)
    with pytest.warns(ms.MsmodelsWarning, match="'Age' ran in the fit, but is held still"):
        fit.cumulative_hazard({"Age": 60}, [5])


def test_a_parametric_cumulative_hazard_is_the_integral_of_its_rate():
    fit = weibull("Age", cohort().split(t=0.25), "t").fit()
    area = integrate.quad(lambda t: fit.predict_rate({"t": t, "Age": 60 + t}).estimate[0], 0, 5)[0]
    assert_allclose(fit.cumulative_hazard({"t": 0, "Age": 60}, [0, 5]).estimate, [0, area], 1e-6)


def test_a_spline_that_ends_at_its_knots_runs_within_them():
    lex = cohort().split(t=0.25)
    spline = ms.cox("bs(Age, df=1, degree=1)", lex, "t").fit()
    new = {"t": 0, "Age": 60}
    expected = ms.cox("Age", lex, "t").fit().cumulative_hazard(new, [5])
    assert_allclose(spline.cumulative_hazard(new, [5]), expected, rtol=1e-7)


def test_a_cumulative_hazard_says_when_the_records_were_too_long_for_it():
    fit = ms.cox("Age", cohort().split(t=3), "t").fit()
    with pytest.warns(ms.MsmodelsWarning, match="lets terms run, and cannot be relied on"):
        fit.cumulative_hazard({"t": 0, "Age": 60}, [5])
