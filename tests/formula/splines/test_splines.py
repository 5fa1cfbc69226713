import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, interpolate

import msmodels as ms
from msmodels.formula.splines._basis import Spline

X, KNOTS = [1, 2.5, 4, 7, 9, 12], [2, 4, 6, 10]


# Rows 1, 4 and 6 of Epi::Ns(X, ...) in R.
@pytest.mark.parametrize(
    ("options", "expected"),
    [
        (
            {"knots": KNOTS},
            [
                [0.15389675, -0.3847419, 0.230845129],
                [0.50194680, 0.3623205, -0.004892298],
                [-0.78947368, 0.4736842, 1.315789474],
            ],
        ),
        (
            {"knots": [10, 4, 6, 2, 4], "intercept": True},
            [
                [-0.877617987, -0.36754636, 0.9188659, -0.55131954],
                [0.134079222, 0.53885907, 0.2700398, 0.05047611],
                [0, -0.78947368, 0.4736842, 1.31578947],
            ],
        ),
        (
            {"knots": KNOTS, "ref": 5},
            [
                [0.0068377643, -0.94678191, 0.55973581],
                [0.3548878129, -0.19971953, 0.32399839],
                [-0.9365326728, -0.08835582, 1.64468016],
            ],
        ),
        ({"knots": [2, 10]}, [[-0.10022297], [0.50111483], [1.00222966]]),
        (
            {"df": 3},
            [[0, 0, 0], [0.46228985, 0.4066936, -0.1750370], [-0.14403650, 0.4265696, 0.7174669]],
        ),
        (
            {"df": 3, "intercept": True},
            [
                [-0.44213406, 0.5901161, -0.37093011],
                [0.46538788, 0.3656336, 0.01293041],
                [-0.14280216, 0.3979814, 0.74984028],
            ],
        ),
    ],
)
def test_the_basis_is_epis(options, expected):
    assert_allclose(ms.Ns(X, **options)[[0, 3, 5]], expected, atol=1e-7)


def test_it_is_a_natural_spline_even_with_crowded_knots():
    knots, x = np.array([0, 1e-4, 1e-2, 1, 100]), np.geomspace(1e-6, 100, 20_000)
    expected = interpolate.CubicSpline(knots, ms.Ns(knots, knots), bc_type="natural")(x)
    assert_allclose(ms.Ns(x, knots), expected, atol=1e-12)


def test_missing_values_give_nan_and_do_not_move_the_knots():
    basis = ms.Ns(pd.Series([None, *X], dtype="Float64"), df=3)
    assert np.isnan(basis[0]).all()
    assert_allclose(basis[1:], ms.Ns(X, df=3))


def test_the_penalty_is_the_integrated_squared_curvature():
    spline, coef = Spline.natural(np.array(KNOTS, dtype=float)), np.array([1.0, -2, 3])
    curve = interpolate.CubicSpline(KNOTS, spline(KNOTS) @ coef, bc_type="natural")
    expected = integrate.quad(lambda x: curve(x, 2) ** 2, 2, 10, points=KNOTS)[0]
    assert coef @ spline.penalty() @ coef == pytest.approx(expected)


def test_ps_averages_zero():
    assert_allclose(ms.Ps(np.arange(30) ** 2).mean(axis=0), np.zeros(9), atol=1e-12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "exactly one of"),
        ({"knots": KNOTS, "df": 3}, "exactly one of"),
        ({"knots": 5}, "use n_knots="),
        ({"knots": [1, np.nan, 3]}, "finite numbers"),
        ({"df": 2.5}, "whole number"),
        ({"n_knots": 3}, "ms.event_knots"),
        ({"knots": KNOTS, "ref": "5"}, "ref must be one finite number"),
        ({"knots": KNOTS, "ref": 5, "intercept": True}, "Drop one of"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ms.MsmodelsError, match=message):
        ms.Ns(X, **options)


@pytest.fixture(scope="module")
def lex():
    data = pd.DataFrame({"t": [1, 2, 3, 4, 5, 6, 7, 8], "to": list("DDDDDHII"), "same": 1})
    entry = {"Age": 60, "Dur": 0}
    states = ["H", "I", "D"]
    return ms.Lexis(data, entry, duration="t", entry_state="H", exit_state="to", states=states)


def test_knots_at_events(lex):
    # Quantiles 1/8, 3/8, 5/8 and 7/8 of 61 to 65; then 1/4, 2/4 and 3/4 of 1 to 5.
    assert_allclose(ms.event_knots(lex, "Age", 4, "H", "D"), [61.5, 62.5, 63.5, 64.5])
    assert_allclose(ms.event_knots(lex.split(Dur=0.3), "Dur", 4, to_state="D"), [0, 2, 3, 4])
    assert_allclose(ms.event_knots(lex, "Dur", 2, to_state=["D", "I"]), [0, 4])
    design = ms.poisson("Ns(Age, n_knots=4) + Ns(Dur, n_knots=4)", lex, "H", "D")._design
    assert_allclose(design.terms[1].dependence.breaks["Age"], [61.5, 62.5, 63.5, 64.5])
    assert_allclose(design.terms[2].dependence.breaks["Dur"], [0, 2, 3, 4])


def test_tied_knots_are_merged_with_a_warning():
    with pytest.warns(ms.MsmodelsWarning, match="3 distinct knots of the 5 asked for"):
        assert ms.Ns([0, 0, 0, 0, 0, 1, 2], df=4).shape == (7, 2)


def test_knots_that_cannot_be_placed(lex):
    for arguments, message in [
        (("age", 3), "Did you mean 'Age'"),
        (("Age", 1), "whole number of 2 or more"),
        (("Age", 3, "H", "dead"), "Unknown state 'dead'"),
        (("Age", 3, "I"), "no events"),
    ]:
        with pytest.raises(ms.MsmodelsError, match=message):
            ms.event_knots(lex, *arguments)
    with pytest.raises(ms.MsmodelsError, match="All knots for same fall at 1"):
        ms.poisson("Ns(same, n_knots=3)", lex)
