"""A million simulated lives against the illness-death integrals worked out in R."""

import numpy as np
import pandas as pd
import pytest

import msmodels as ms

START = pd.DataFrame({"lex_state": "DM", "Per": 1995, "Age": 60, "DMdur": 5, "sex": ["M", "F"]})


def fit(lex, k, kind, origin, target, extra=""):
    terms = f"Ns(Age, knots=k['age_{kind}']) + Ns(DMdur, knots=k['dur_{kind}'])"
    return ms.poisson(f"{terms} + I(Per - 2000) + sex{extra}", lex, origin, target).fit()


def separate(lex, k):
    on_insulin = fit(lex, k, "dead", "Ins", "Dead(Ins)", " + Ns(tIns, knots=k['tins_dead'])")
    first = {"Ins": fit(lex, k, "ins", "DM", "Ins"), "Dead": fit(lex, k, "dead", "DM", "Dead")}
    return {"DM": first, "Ins": {"Dead(Ins)": on_insulin}}


def proportional(lex, k):
    dead = fit(lex, k, "dead", None, None, " + lex_state")
    return {
        "DM": {"Ins": fit(lex, k, "ins", "DM", "Ins"), "Dead": dead},
        "Ins": {"Dead(Ins)": dead},
    }


def assert_within_four_errors(shares, expected, n):
    expected = pd.DataFrame(expected["prob"])
    errors = np.sqrt(expected * (1 - expected) / n).to_numpy()
    assert (np.abs(shares[expected.columns].to_numpy() - expected.to_numpy()) < 4 * errors).all()


@pytest.mark.parametrize("fits", [separate, proportional])
def test_split_fits(fits, diabetes_split, diabetes_reference):
    transitions = fits(diabetes_split, diabetes_reference["knots"])
    with pytest.warns(ms.MsmodelsWarning, match="expect"):
        model = ms.MultiStateModel(transitions)
    expected = diabetes_reference["occupancy"][fits.__name__]
    lives = model.simulate(START, 12, n=500_000, rng=1)
    shares = ms.occupancy(lives, expected["M"]["time"], by="sex").prob
    for sex in "MF":
        assert_within_four_errors(shares.loc[sex], expected[sex], 500_000)


def test_exact_fits_from_diagnosis(diabetes, diabetes_reference):
    model = ms.MultiStateModel(separate(diabetes, diabetes_reference["knots"]))
    expected = diabetes_reference["exact_from_diagnosis"]["occupancy"]
    lives = model.simulate(START[:1].assign(DMdur=0), 1, n=1_000_000, rng=2)
    assert_within_four_errors(ms.occupancy(lives, expected["time"]).prob, expected, 1_000_000)


def test_insulin_within_a_year_needs_the_exact_fit(diabetes, diabetes_split, diabetes_reference):
    expected, k = diabetes_reference["insulin_within_a_year"], diabetes_reference["knots"]
    before = diabetes.query("lex_state == 'DM'")

    def predicted(lex):
        model = ms.MultiStateModel({"DM": separate(lex, k)["DM"]})
        return model.predict(before, 1).prob["Ins"].item()

    assert round(ms.aalen_johansen(before, 1).prob["Ins"].item(), 3) == expected["aalen_johansen"]
    assert round(predicted(diabetes), 3) == expected["exact_fits"]
    with pytest.warns(ms.MsmodelsWarning, match="DM -> Ins expects"):
        assert round(predicted(diabetes_split), 3) == expected["split_fits"]
