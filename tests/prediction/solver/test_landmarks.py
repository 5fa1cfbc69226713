"""Many landmarks to one horizon, against the Cox model's own sums and one landmark at a time."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import msmodels as ms
from msmodels.prediction.solver import _renewal

LANDMARKS = pd.DataFrame({"lex_state": "H", "t": np.arange(25) / 4, "x": 1})
OPTIONS = {"by": ["lex_state", "t"], "timescale": "t"}


@pytest.fixture(scope="module")
def fits():
    start = pd.DataFrame({"lex_state": "H", "t": 0, "x": np.arange(400) % 2})
    rates = {"H": {"I": 0.2, "D": 0.05}, "I": {"H": 0.3, "D": 0.1}}
    lives = ms.MultiStateModel(rates, ["t"]).simulate(start, 9, rng=1)
    return {a: {b: ms.cox("x", lives, "t", a, b).fit() for b in to} for a, to in rates.items()}


def test_survival_from_each_landmark(fits, monkeypatch):
    passes, backward = [], _renewal.backward
    monkeypatch.setattr(_renewal, "backward", lambda *x: passes.append(1) or backward(*x))
    risk = ms.MultiStateModel({"H": {"I": fits["H"]["I"]}}).predict(LANDMARKS, 6, **OPTIONS)
    hazard = fits["H"]["I"].cumulative_hazard({"x": 1}, LANDMARKS.t).estimate.to_numpy()
    assert_allclose(risk.prob["H"], np.exp(hazard - hazard[-1]), rtol=1e-12)
    assert len(passes) == 1


def test_draws_and_discounted_time_are_those_of_a_single_landmark(fits):
    model, options = ms.MultiStateModel(fits), {"ci": 0.95, "draws": 60, "rng": 1}
    start = pd.concat([LANDMARKS, LANDMARKS.assign(lex_state="I")])
    every = model.predict(start, [6, 7, 8], **OPTIONS, **options)
    one = model.predict({"lex_state": "I", "t": 2.5, "x": 1}, [3.5, 4.5, 5.5], **options)
    assert_allclose(every.upper.loc["I", 2.5], one.upper, atol=1e-10)
    assert_allclose(every.time_in_state(0.1).loc["I", 2.5], one.time_in_state(0.1), atol=1e-10)


def test_a_landmark_with_persons_in_several_states_is_their_mean(fits):
    model = ms.MultiStateModel(fits)
    start = pd.concat([LANDMARKS.assign(w=3), LANDMARKS.assign(lex_state="I", w=1)])
    each = model.predict(start, 7, **OPTIONS).prob
    mixed = model.predict(start, 7, by="t", weights="w", timescale="t").prob
    assert_allclose(mixed, 0.75 * each.loc["H"] + 0.25 * each.loc["I"], atol=1e-12)
