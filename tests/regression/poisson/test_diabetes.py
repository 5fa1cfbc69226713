"""The diabetes register, against R's Epi."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import msmodels as ms

DEAD = "Ns(Age, knots=k['age_dead']) + Ns(DMdur, knots=k['dur_dead'])"
MODELS = {
    "dm_ins": ("Ns(Age, knots=k['age_ins']) + Ns(DMdur, knots=k['dur_ins'])", "DM", "Ins"),
    "dm_dead": (DEAD, "DM", "Dead"),
    "ins_dead": (DEAD + " + Ns(tIns, knots=k['tins_dead'])", "Ins", "Dead(Ins)"),
    "all_dead": (DEAD + " + lex_state", None, None),
}


def fit(name, lex, k):
    terms, origin, destination = MODELS[name]
    return ms.poisson(terms + " + I(Per - 2000) + sex", lex, origin, destination).fit()


def assert_matches(result, expected, atol):
    assert_allclose(result.params, list(expected["coef"].values()), rtol=0, atol=atol)
    assert_allclose(result.bse, list(expected["se"].values()), rtol=0, atol=atol)
    for name in expected.keys() - {"coef", "se"}:
        assert getattr(result, name) == pytest.approx(expected[name], abs=atol)


@pytest.mark.parametrize("name", MODELS)
def test_split_fits(name, diabetes_split, diabetes_reference):
    result = fit(name, diabetes_split, diabetes_reference["knots"])
    assert_matches(result, diabetes_reference["poisson"][name], 1e-6)
    assert (result._fitted.transition_warning is not None) == (name in ("dm_ins", "ins_dead"))
    if name == "dm_dead":
        new = pd.DataFrame(diabetes_reference["rates_dm_dead"])
        assert_allclose(result.predict_rate(new), new[["rate", "lower", "upper"]], rtol=1e-6)


@pytest.mark.parametrize("name", ["dm_ins", "dm_dead", "ins_dead"])
def test_exact_fits(name, diabetes, diabetes_reference):
    result = fit(name, diabetes, diabetes_reference["knots"])
    assert_matches(result, diabetes_reference["exact"][name], 1e-6)


@pytest.mark.parametrize(
    ("name", "clock", "to_state"),
    [
        ("age_ins", "Age", "Ins"),
        ("age_dead", "Age", "Dead"),
        ("dur_ins", "DMdur", "Ins"),
        ("dur_dead", "DMdur", "Dead"),
        ("tins_dead", "tIns", "Dead(Ins)"),
    ],
)
def test_knots(name, clock, to_state, diabetes, diabetes_reference):
    expected = diabetes_reference["knots"][name]
    assert_allclose(ms.event_knots(diabetes, clock, 5, to_state=to_state), expected, atol=1e-9)
    model = ms.poisson(f"Ns({clock}, n_knots=5)", diabetes, to_state=to_state)
    assert_allclose(model._design.terms[1].dependence.breaks[clock], expected, atol=1e-9)


def test_basis(diabetes_reference):
    case = diabetes_reference["ns_basis"]
    assert_allclose(ms.Ns(case["x"], knots=case["knots"]), np.transpose(case["basis"]), atol=1e-9)
