"""The panel likelihood and its derivatives, against Kolmogorov's equations and differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.numdiff import approx_fprime

import msmodels as ms
from msmodels.regression.panel import _likelihood

from .visits import CODES, MOVES, coded, loglike, panel, survey


def hump(age):
    return (age > 66.3) * 1.0


#: A formula, its row of the design a time u after a visit, typical coefficients, and its steps.
CASES = {
    "constant": ("x", lambda v, u: [1, v.x], [-1.5, 0.3], ()),
    "fast": ("x", lambda v, u: [1, v.x], [1.5, 0.3], ()),
    "slow": ("x", lambda v, u: [1, v.x], [-12, 0.3], ()),
    "gompertz": ("I(age - 70) + x", lambda v, u: [1, v.age + u - 70, v.x], [-1, 0.08, 0.3], ()),
    "steep": ("np.sin(3 * age)", lambda v, u: [1, np.sin(3 * (v.age + u))], [-1.5, 1], ()),
    "step": ("I(1 * (age > 70))", lambda v, u: [1, v.age + u > 70], [-1.5, 1], [70]),
    "hidden step": ("hump(age)", lambda v, u: [1, hump(v.age + u)], [-1.5, 1], [66.3]),
    "weibull": ("np.log(t)", lambda v, u: [1, np.log(v.t + u)], [-1.5, -0.15], ()),
}


@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize("case", CASES)
def test_value_score_and_hessian(case, exact):
    formula, row, typical, steps = CASES[case]
    visits = coded(survey(14, seed=1))
    options = {"censored": CODES, "timescales": ["age", "t"]}
    model = ms.panel(formula, visits, "id", "t", "s", MOVES, ["D"] * exact, **options)
    coef = np.array(typical) * np.array([[1.0], [1.3], [0.8], [1.1]])
    expected = loglike(visits, lambda v, u: np.exp(coef @ row(v, u)), exact, steps)
    params = coef.ravel()
    assert model.loglike(params) == pytest.approx(expected, abs=2e-6 if case == "weibull" else 1e-7)
    directions = np.random.default_rng(0).normal(size=(len(params), 2)) * 0.1

    def slopes(function):
        return approx_fprime(
            np.zeros(2), lambda u: function(params + directions @ u), 1e-3, centered=True
        )

    assert_allclose(model.score(params) @ directions, slopes(model.loglike), 1e-5, 1e-5)
    assert_allclose(model.hessian(params) @ directions, slopes(model.score), 1e-5, 1e-4)


def test_chunks_and_batches_change_nothing(monkeypatch):
    def evaluated():
        options = {"censored": CODES, "timescales": "age", "weights": "w"}
        model = panel("I(age - 70)", coded(survey(60)), **options)
        params = np.tile([-0.5, 0.05], 4)
        return model.loglike(params), model.score(params), model.hessian(params)

    whole = evaluated()
    monkeypatch.setattr(_likelihood, "_CHUNK", 40)
    monkeypatch.setattr(_likelihood, "_BATCH", 7)
    for part, expected in zip(evaluated(), whole, strict=True):
        assert_allclose(part, expected, rtol=1e-8)


def test_rates_too_high_to_follow_give_no_number():
    assert np.isnan(panel("1", survey(20)).loglike([50, 0, 0, 0]))
