"""Short windows in time, however they are written, against their closed forms."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

import msmodels as ms

# A rate above 0.01, and its integral over ages 50 to 100.
EXCESS = {
    "years": (lambda f: 0.1 * f.Age.between(65, 67), 0.2),
    "week": (lambda f: 20 * f.Age.between(71.3, 71.32), 0.4),
    "season": (lambda f: 0.04 * (f.Age % 1 < 0.25), 0.5),
    "hump": (lambda f: 9 * np.exp(-(((f.Age - 83.1) / 0.01) ** 2)), 0.09 * np.sqrt(np.pi)),
    "wide hump": (lambda f: np.exp(-(((f.Age - 83.1) / 0.2) ** 2)), 0.2 * np.sqrt(np.pi)),
    "after surgery": (lambda f: 5 * (f.Age - f.operated).between(0, 1 / 12), 5 / 12),
}


@pytest.mark.parametrize("columns", [None, ["Age", "operated"]])
@pytest.mark.parametrize("name", EXCESS)
def test_a_functions_window_is_found(name, columns):
    excess, total = EXCESS[name]
    rate = ms.as_transition(lambda f: 0.01 + excess(f), "Age", columns=columns)
    start = pd.DataFrame({"lex_state": "A", "Age": 50, "operated": [58.21, 90.07]})
    result = ms.MultiStateModel({"A": {"D": rate}}).predict(start, 50, by="operated")
    assert_allclose(result.prob["A"], np.exp(-0.5 - total), atol=result.numerical_error)


def cohort(exits):
    table = pd.DataFrame({"left": exits, "end": ["D"] * 6 + ["A"] * 4, "due": 2009.0})
    return ms.Lexis(table, {"Per": 2000}, {"Per": "left"}, entry_state="A", exit_state="end")


@pytest.mark.parametrize(
    ("term", "inside"),
    [
        ("Per.between(2009, 2009.02)", 0.02),
        ("(Per - due).between(0, 0.02)", 0.02),
        ("Per % 1 < 0.02", 0.4),
    ],
)
def test_a_formulas_window_is_known(term, inside):
    fit = ms.poisson(f"I({term})", cohort([2009.01] * 4 + [2020.5] * 2 + [2030] * 4)).fit()
    low, high = np.exp(fit.params.cumsum())
    start = {"lex_state": "A", "Per": 2000, "due": 2009}
    prob = ms.MultiStateModel({"A": {"D": fit}}).predict(start, 20).prob
    assert_allclose(prob["A"], np.exp(-high * inside - low * (20 - inside)), atol=1e-7)


# The rate of death while ill, and its integral for one who fell ill at s and has been for d.
ILLNESSES = {
    "duration": (lambda f: 30 * f.d.between(2, 2.02), lambda s, d: 30 * np.clip(d - 2, 0, 0.02)),
    "age": (
        lambda f: 30 * f.Age.between(55.1, 55.12) + 0 * f.d,
        lambda s, d: 30 * max(0, min(s + d, 5.12) - max(s, 5.1)),
    ),
    "age at onset": (
        lambda f: 1.0 * (f.Age - f.d).between(55.1, 55.12),
        lambda s, d: d * (5.1 < s < 5.12),
    ),
}


@pytest.mark.parametrize("name", ILLNESSES)
def test_a_window_after_a_clock_has_restarted(name):
    death, total = ILLNESSES[name]
    model = ms.MultiStateModel({"H": {"I": 0.2}, "I": {"D": death}}, {"Age": None, "d": "I"})
    result = model.predict({"lex_state": "H", "Age": 50}, 20)
    ill = quad(
        lambda s: 0.2 * np.exp(-0.2 * s - total(s, 20 - s)), 0, 20, points=[5.1, 5.12, 17.98, 18]
    )
    assert_allclose(result.prob["I"], ill[0], atol=result.numerical_error)
