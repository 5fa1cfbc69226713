import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import msmodels as ms
from tests.prediction.test_predict import Z, fitted_rate, start_in

USUAL = ms.MultiStateModel({"H": {"I": 0.12, "D": 0.03}, "I": {"H": 0.06, "D": 0.06}})
# The states come in another order.
PROGRAMME = ms.MultiStateModel({"I": {"D": 0.06, "H": 0.18}, "H": {"D": 0.03, "I": 0.06}})


def test_years_gained_by_a_programme():
    result = ms.compare_scenarios({"usual": (USUAL, "H"), "new": (PROGRAMME, "H")}, 10)
    usual = np.array([5.63080353, 2.70546829, 1.66372818])
    new = np.array([7.29971242, 1.20214325, 1.49814433])
    assert result.time_in_state().index.tolist() == [("new", state) for state in "HID"]
    assert_allclose(result.time_in_state().estimate, new - usual, atol=1e-7)
    assert_allclose(result.time_in_state(contrast="ratio").estimate, new / usual, atol=1e-7)
    worth = result.time_in_state(values={"H": 1, "I": 0.5}, total=True).estimate["new"]
    assert worth == pytest.approx((new - usual) @ [1, 0.5, 0])


def test_lifelong_years_lost_are_finite():
    result = ms.compare_scenarios({"well": (USUAL, "H"), "ill": (USUAL, "I")}, np.inf)
    assert_allclose(result.time_in_state().estimate, [-50 / 9, 25 / 9, 25 / 9], rtol=1e-6)


@pytest.mark.parametrize("method", ["solve", "simulate"])
def test_equal_scenarios_differ_by_exactly_nothing(method):
    fit = fitted_rate(20, 100)
    scenarios = {name: (ms.MultiStateModel({"A": {"D": fit}}), start_in("A")) for name in "ab"}
    result = ms.compare_scenarios(scenarios, [1, 5], 0.95, draws=20, method=method, n=4000)
    assert not result.difference.any(axis=None) and not result.time_in_state(0.1).any(axis=None)
    assert (result.ratio[["estimate", "lower", "upper"]] == 1).all(axis=None)


def test_draws_are_shared_and_independent_fits_are_not():
    fit, twin = (ms.as_transition(fitted_rate(100, 500)) for _ in range(2))
    rates = {"usual": fit, "halved": fit * 0.5, "twin": twin}
    scenarios = {k: (ms.MultiStateModel({"A": {"D": x}}), start_in("A")) for k, x in rates.items()}
    result = ms.compare_scenarios(scenarios, np.inf, 0.95, rng=1)
    ratio = result.time_in_state(contrast="ratio")[["lower", "upper"]]
    assert_allclose(ratio.loc["halved", "A"], 2, rtol=1e-6)
    assert_allclose(ratio.loc["twin", "A"], np.exp(np.array([-Z, Z]) * np.sqrt(0.02)), rtol=0.04)
    alone = scenarios["usual"][0].predict(start_in("A"), np.inf, ci=0.95, rng=1)
    assert_frame_equal(result.scenarios["usual"].time_in_state(), alone.time_in_state())


def test_groups_are_matched_by_label():
    model = ms.MultiStateModel({"A": {"D": lambda f: f["rate"]}}, {})
    first = pd.DataFrame({"lex_state": "A", "g": ["x", "y"], "rate": [0.1, 0.2]})
    other = first.assign(g=pd.Categorical(first.g, ["y", "x"]), rate=[0.3, 0.7])
    result = ms.compare_scenarios({0: (model, first), 1: (model, other)}, [0, 1], by="g")
    assert result.ratio.index.names == ["scenario", "g", "time", "state"]
    assert_allclose(result.ratio.estimate[1, :, 1, "A"], np.exp([-0.2, -0.5]), atol=1e-8)
    assert np.isnan(result.ratio.estimate[1, "x", 0, "D"])
    with pytest.raises(ms.MsmodelsError, match="Scenario 1 lacks the groups of the first, by 'g'"):
        ms.compare_scenarios({0: (model, first), 1: (model, first.assign(g="x"))}, 1, by="g")


@pytest.mark.parametrize(
    ("others", "message"),
    [
        ({}, "two or more"),
        ({"b": USUAL}, "'b' must be a MultiStateModel and its start rows"),
        ({"b": (USUAL, "X")}, "Scenario 'b': Unknown state"),
        ({"b": (ms.MultiStateModel({"H": {"D": 1}}), "H")}, "differ in the states 'I'"),
    ],
)
def test_bad_scenarios(others, message):
    with pytest.raises(ms.MsmodelsError, match=message):
        ms.compare_scenarios({"a": (USUAL, "H"), **others}, 1)
