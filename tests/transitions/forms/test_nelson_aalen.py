import pandas as pd
import pytest
from numpy.testing import assert_allclose

import msmodels as ms
from tests.empirical.cases import random_lexis, spells, thin

pytestmark = thin


@pytest.mark.parametrize("timescale", [None, "t"])
@pytest.mark.parametrize("by", [None, "g"])
def test_prediction_is_the_aalen_johansen_curve(timescale, by):
    lex, times = random_lexis(0, 80), [0, 1, 2.5, 9]
    model = ms.MultiStateModel(ms.nelson_aalen(lex, timescale, by, "w").transitions)
    start = pd.DataFrame({"lex_state": "I", "t": 0, "g": ["a", "b"]})
    found = model.predict(start, times, by=by)
    expected = ms.aalen_johansen(lex, times, timescale, 0, "I", by=by, weights="w")
    assert_allclose(found.prob, expected.prob, atol=1e-12)
    assert_allclose(found.time_in_state()["estimate"], expected.time_in_state()["estimate"])


def test_simulated_lives_follow_the_curve_from_a_later_start():
    lex = random_lexis(1, 80)
    model = ms.MultiStateModel(ms.nelson_aalen(lex, "t").transitions)
    lives = model.simulate(pd.DataFrame({"lex_state": ["H"], "t": 2}), 6, n=40_000, rng=1)
    expected = ms.aalen_johansen(lex, [3, 8], "t", 2, "H").prob
    assert_allclose(ms.occupancy(lives, [3, 8], "t").prob, expected, atol=4 * 0.5 / 200)


def test_draws_reproduce_greenwoods_error():
    lex = spells([(0, 1 + i % 20, "H>D" if i % 3 else "H>H") for i in range(300)])
    model = ms.MultiStateModel({"H": {"D": ms.nelson_aalen(lex)}})
    found = model.predict("H", [10, 20], ci=0.95, draws=2000, rng=1)
    expected = ms.aalen_johansen(lex, [10, 20], variance="greenwood")
    assert_allclose(found.se, expected.se, rtol=4 / (2 * 2000) ** 0.5)


def test_a_wrong_place_or_clock_is_refused():
    estimate = ms.nelson_aalen(random_lexis(0), "t")
    with pytest.raises(ms.MsmodelsError, match=r"has no transition H -> D. It has 'H -> I'"):
        ms.MultiStateModel({"H": {"D": estimate.transitions["H"]["I"]}})
    with pytest.raises(ms.MsmodelsError, match="runs on t"):
        ms.as_transition(estimate, timescale="Age")
