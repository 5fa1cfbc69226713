import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import msmodels as ms
from tests.regression.records import SYNTHETIC, C, illness, lexis

NEW = pd.DataFrame({"age": [55, 70, 85], "t": [0, 2, 9], "g": list("aba"), "x": [0, 1, -1]})


@pytest.fixture(scope="module")
def lex():
    return illness()


def alive(fit, times, state="H", **columns):
    start = pd.DataFrame([{"lex_state": state, "t": 0, **columns}])
    return ms.MultiStateModel({state: {"D": fit}}).predict(start, times).prob[state].to_numpy()


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("1", {}),
        ("0 + g + x", {}),
        ("Ns(age, n_knots=4) * g + I(age - t) + x:t", {}),
        ("g * I(age / 10 + 3000)", {}),
        ("g", {"offset": "0.05 * age"}),
        ("g + age", {"link": "identity"}),
    ],
)
def test_a_poisson_transition_has_the_fitted_rate(lex, formula, options):
    fit = ms.poisson(formula, lex, "H", "D", **options).fit()
    expected = fit.predict_rate(NEW)["estimate"]
    assert_allclose(ms.as_transition(fit).rate(NEW), expected, rtol=1e-9)
    assert_allclose(ms.as_transition(pickle.loads(pickle.dumps(fit._fitted))).rate(NEW), expected)


def test_a_cox_jump_above_one_leaves_survival_positive():
    fit = ms.cox("x", lexis({"exit": [1, 2, 3, 4], "d": 1, "x": [1, 0, 1, 0]}), "t").fit()
    assert_allclose(alive(fit, [4], x=1), 0.014967, atol=1e-6)


def test_a_huge_covariate_does_not_overflow():
    fit = ms.cox("x", lexis(C.assign(x=C.x + 5000)), "t").fit()
    assert_allclose(alive(fit, [2, 7], x=5000), np.exp([-0.229988, -1]), atol=1e-6)


@pytest.mark.parametrize("state", ["H", "I"])
def test_strata_are_matched_by_label(lex, state):
    fit = ms.cox("x", lex, "t", strata=["g", "lex_state"]).fit()
    for g in "ab":
        curve = fit.cumulative_hazard({"x": 1, "g": g, "lex_state": state}, [2, 6])
        assert_allclose(alive(fit, [2, 6], state, x=1, g=g), np.exp(-curve["estimate"]))
    with pytest.raises(ms.MsmodelsError, match="no stratum with g = 'c'"):
        alive(fit, [1], state, x=1, g="c")


def test_simulated_lives_follow_the_cox_curve():
    fit = ms.cox("x + g", lexis(SYNTHETIC), "t", strata="s").fit()
    start = pd.DataFrame({"lex_state": "H", "t": 0, "x": 0.3, "g": "b", "s": ["u", "v"]})
    lives = ms.MultiStateModel({"H": {"D": fit}}).simulate(start, 6, n=20_000, rng=1)
    expected = np.exp(-fit.cumulative_hazard(start, [5])["estimate"])
    observed = ms.occupancy(lives, [5], by="s").prob["H"]
    assert_allclose(observed, expected, atol=4 * np.sqrt(0.25 / 20_000))


def test_cox_draws_have_the_error_of_the_cumulative_hazard(lex):
    fit = ms.cox("age0 + g", lex, "t", "H", "D").fit()
    start = pd.DataFrame({"lex_state": ["H"], "t": 0, "age0": 78, "g": "b"})
    risk = ms.MultiStateModel({"H": {"D": fit}}).predict(start, [3], ci=0.95, draws=4000, rng=1)
    curve = fit.cumulative_hazard(start, [3]).iloc[0]
    limits = -np.log([risk.upper["H"].item(), risk.lower["H"].item()])
    assert_allclose(limits, curve[["lower", "upper"]], rtol=0.04)


def test_a_fit_serves_only_where_it_was_fitted(lex):
    with pytest.raises(ms.MsmodelsError, match="placed on H -> I, which it was not fitted to"):
        ms.MultiStateModel({"H": {"I": ms.cox("g", lex, "t").fit()}})
    with pytest.raises(ms.MsmodelsError, match=r"pools H -> \w, H -> \w"):
        ms.MultiStateModel({"H": {"I": ms.poisson("g", lex, "H", ["I", "D"]).fit()}})
    with pytest.raises(ms.MsmodelsError, match="does not run on 'age'"):
        ms.as_transition(ms.cox("g", lex, "t").fit(), timescale="age")


def test_a_stacked_fit_serves_each_of_its_transitions(lex):
    joint = ms.cox("x:lex_target", lex.stack(), "t", "H", strata="lex_target").fit()
    apart = {to: ms.cox("x", lex, "t", "H", to).fit() for to in "ID"}
    start = pd.DataFrame({"lex_state": ["H"], "t": 0, "x": 1})
    one, other = (ms.MultiStateModel({"H": exits}) for exits in (dict.fromkeys("ID", joint), apart))
    assert_allclose(one.predict(start, [4]).prob, other.predict(start, [4]).prob)


def test_moving_cox_terms_need_short_records(lex):
    with pytest.warns(ms.MsmodelsWarning, match="'age' moves with the timescale"):
        fit = ms.cox("age + g", lex, "t").fit()
    with pytest.raises(ms.MsmodelsError, match=r"'age' moves.*split\(age=.*I\(age - t\)"):
        ms.MultiStateModel({"H": {"D": fit}})
    moving, steady = ms.cox("age", lex.split(t=0.1), "t"), ms.cox("I(age - t)", lex, "t")
    assert_allclose(alive(moving.fit(), [5], age=60), alive(steady.fit(), [5], age=60), atol=2e-3)


def test_a_column_computed_from_a_clock_would_stand_still(lex):
    banded = lex.split(age=[70]).assign(old="age >= 70")
    for model in ms.poisson("old", banded), ms.cox("x", banded, "t", strata="old"):
        with pytest.raises(ms.MsmodelsError, match=r"'old' changes during follow-up.*age >= 70"):
            ms.MultiStateModel({"H": {"D": model.fit()}})
