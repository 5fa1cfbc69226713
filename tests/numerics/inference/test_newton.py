import numpy as np
import pytest
from numpy.testing import assert_allclose

import msmodels as ms
from msmodels.numerics.inference._newton import independent_columns, maximise
from tests.regression.records import SYNTHETIC, illness, lexis


def counts(matrix, events, time):
    matrix, events = np.array(matrix, dtype=float), np.array(events)

    def evaluate(params):
        mean = time * np.exp(matrix @ params)
        llf = events @ (matrix @ params) - mean.sum()
        return llf, matrix.T @ (events - mean), matrix.T @ (matrix * mean[:, None])

    return evaluate


def test_halving_recovers_from_an_overflowing_step():
    solution = maximise(counts([[1]], [50], 10), np.array([-15.0]))
    assert solution.converged and not solution.unbounded.any()
    assert_allclose([solution.params[0], solution.cov[0, 0]], [np.log(5), 1 / 50])


@pytest.mark.parametrize("size", [1, 1e6])
@pytest.mark.parametrize("empty", range(3))
def test_a_level_without_events_leaves_the_others_their_variance(empty, size):
    matrix = np.array([[1, 0, 0], [1, 1, 0], [1, 0, 1]])
    events = np.array([2, 4, 5]) * size * (np.arange(3) != empty)
    solution = maximise(counts(matrix, events, 10 * size), np.zeros(3))
    assert solution.converged
    assert solution.unbounded.tolist() == [empty in (0, j) for j in range(3)]
    assert_allclose(np.exp(matrix @ solution.params), events / 10 / size, atol=1e-9)
    variance = np.diag(matrix @ solution.cov @ matrix.T)
    assert_allclose(variance[events > 0], 1 / events[events > 0], rtol=1e-6)
    assert variance.max() <= 1 / size


def test_a_tiny_rate_is_not_taken_for_none():
    solution = maximise(counts([[1, 0], [1, 1]], [1e9, 1], 1e9), np.zeros(2))
    assert not solution.unbounded.any()
    assert_allclose([solution.params[1], solution.cov[1, 1]], [np.log(1e-9), 1], rtol=1e-6)


def test_only_a_column_that_others_determine_is_aliased():
    rng = np.random.default_rng(0)
    period, age = rng.uniform(1995, 2010, 50_000), rng.uniform(50, 80, 50_000)
    matrix = np.column_stack([np.ones(50_000), period, period - age, age, period**2, 0 * age])
    assert independent_columns(matrix.T @ matrix).tolist() == [1, 1, 1, 0, 1, 0]


@pytest.mark.parametrize(
    ("formula", "aliased"), [("x + I(2 * x)", r"I\(2 \* x\)"), ("x + s", r"s\[T.v\]")]
)
def test_aliased_terms_are_named_and_change_nothing(formula, aliased):
    lex = lexis(SYNTHETIC)
    with pytest.warns(ms.MsmodelsWarning, match=f"H -> D, '{aliased}' is aliased"):
        fit = ms.cox(formula, lex, "t", strata="s").fit()
    plain = ms.cox("x", lex, "t", strata="s").fit()
    assert_allclose(fit.params, [plain.params["x"], 0])
    assert_allclose(fit.bse, [plain.bse["x"], np.nan])
    assert fit.aic == pytest.approx(plain.aic)
    assert fit.rate_ratios().iloc[1].isna().all()
    assert fit.wald_test_terms().table["df_constraint"].tolist() == [1, 0]


@pytest.mark.parametrize("level", ["a", "c"])
def test_a_level_without_events_is_named_even_if_it_is_the_reference(level):
    data = SYNTHETIC.assign(d=SYNTHETIC.d * (SYNTHETIC.g != level))
    with pytest.warns(ms.MsmodelsWarning, match=f"H -> D, there are no events where g = '{level}'"):
        fit = ms.cox("x + g", lexis(data), "t").fit()
    rest = ms.cox("x + g", lexis(data[data.g != level]), "t").fit()
    new = {"x": 1, "g": "b"}
    assert_allclose(fit.cumulative_hazard(new, [5]), rest.cumulative_hazard(new, [5]), rtol=1e-6)
    ratio = fit.contrast({"g": level}, {"g": "b"}).iloc[0]
    assert ratio["estimate"] < 1e-9 and np.isnan(ratio["upper"])
    assert fit.t_test("g[T.c]").pvalue > 0.99
    assert_allclose(fit.t_test("x").sd, rest.bse["x"], rtol=1e-6)


def test_a_term_that_orders_the_events_is_named():
    lex = lexis({"exit": [1, 2, 3, 4], "d": 1, "x": [4, 3, 2, 1]})
    with pytest.warns(ms.MsmodelsWarning, match="does not converge to a maximum in 'x'"):
        assert np.isnan(ms.cox("x", lex, "t").fit().bse["x"])


def test_no_convergence_is_reported_by_the_fit_and_by_a_model():
    with pytest.warns(ms.MsmodelsWarning, match="did not converge in 1 iterations: 'age0'"):
        fit = ms.cox("age0", illness(), "t").fit(maxiter=1)
    assert not fit.converged
    with pytest.warns(ms.MsmodelsWarning, match="did not converge"):
        ms.MultiStateModel({"H": {"D": fit}})
