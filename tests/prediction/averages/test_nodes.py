"""Populations through nodes, against closed forms and against solving row by row."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import msmodels as ms
from msmodels.prediction.averages import _tasks
from tests.prediction.solver.test_delta import DELTA, delta_se

pytestmark = pytest.mark.filterwarnings("ignore:.*The rates there are extrapolated")
TIMES = [1, 4, 8]


def people(n, seed=1):
    rng = np.random.default_rng(seed)
    columns = {"Age": rng.uniform(50, 80, n), "x": rng.normal(size=n), "z": rng.exponential(size=n)}
    return pd.DataFrame({"lex_state": "H", "t": 0, "unit": rng.integers(60, size=n), **columns})


@pytest.fixture(scope="module")
def lives():
    def ageing(level):
        return lambda f: level * np.exp(0.05 * (f.Age - 65) + 0.4 * f.x - 0.2 * f.z)

    rates = {
        "H": {"I": lambda f: 0.1 * np.exp(0.4 * f.z), "D": ageing(0.05)},
        "I": {"D": ageing(0.2)},
    }
    model = ms.MultiStateModel(rates, {"Age": None, "t": None, "d": "I"})
    return model.simulate(people(1500, seed=0), 10, rng=1)


@pytest.fixture
def solved(monkeypatch):
    """The numbers of rows that the solver is given."""
    sizes, solve = [], _tasks.solve
    monkeypatch.setattr(_tasks, "solve", lambda x: sizes.append(len(x.start)) or solve(x))
    return sizes


def row_by_row(monkeypatch):
    monkeypatch.setattr("msmodels.prediction.averages._solve.MANY", np.inf)
    monkeypatch.setattr("msmodels.prediction.averages._solve.FEW", np.inf)


@pytest.mark.parametrize(
    "fit",
    [
        lambda lex, a, b: ms.poisson("Ns(Age, df=3) + x + z" + " + d" * (a == "I"), lex, a, b),
        lambda lex, a, b: ms.poisson("band(Age, [0, 60, 65, 70, 75, 99]) + x + z", lex, a, b),
        lambda lex, a, b: ms.cox("I(Age - t) + x + z", lex, "t", a, b),
    ],
    ids=["splines", "bands", "cox"],
)
def test_nodes_agree_with_all_rows_within_their_error(lives, fit, solved, monkeypatch):
    model = ms.MultiStateModel(
        {a: {b: fit(lives, a, b).fit() for b in to} for a, to in {"H": "ID", "I": "D"}.items()}
    )
    start = people(1800).assign(w=lambda f: 1 + f.z**2)
    quick = model.predict(start, TIMES, weights="w", **DELTA)
    assert sum(solved) < 1200 and quick.numerical_error < 1e-4
    row_by_row(monkeypatch)
    slow = model.predict(start, TIMES, weights="w", **DELTA)
    assert_allclose(quick.prob, slow.prob, atol=quick.numerical_error)
    assert_allclose(quick.se, slow.se, rtol=0.005)
    years, expected = quick.time_in_state(), slow.time_in_state()
    assert_allclose(years.estimate, expected.estimate, atol=8 * quick.numerical_error)
    assert_allclose(years.se, expected.se, rtol=0.005)


@pytest.mark.parametrize(
    "rate",
    [
        lambda f: 0.1 * np.exp(f.x + 0.5 * f.z),
        lambda f: np.where(f.z > 7, 3, 0.01),
        # Only a few rows differ, and only at a time that no coordinate looks at.
        lambda f: 0.05 * np.exp(f.x) + 9 * f.rare * f.t.between(2, 2.1),
    ],
    ids=["long tails", "threshold", "hidden"],
)
def test_the_error_holds_for_a_large_population(rate, solved):
    start = people(20_000).assign(rare=lambda f: f.index % 1000 == 7)
    result = ms.MultiStateModel({"H": {"D": rate}}, ["t"]).predict(start, 8)
    hazard = 7.9 * rate(start) + 0.1 * rate(start.assign(t=2.05))
    assert_allclose(result.prob["H"], np.exp(-hazard).mean(), atol=result.numerical_error)
    assert sum(solved) <= 2500 and result.numerical_error < 1e-4


def test_further_nodes_make_up_for_what_the_coordinates_miss(monkeypatch):
    monkeypatch.setattr("msmodels.numerics._cubature.MOST_CENTRES", 64)
    monkeypatch.setattr("msmodels.prediction.averages._nodes.MOST_CENTRES", 64)
    start = people(6000)
    rate = ms.as_transition(
        lambda f: 0.1 * np.exp(f.x + 0.001 * np.sin(99 * f.z)), columns=["x", "z"]
    )
    with monkeypatch.context() as patch:
        patch.setattr(
            "msmodels.prediction.averages._nodes.coordinates",
            lambda p, _: p.start.covariates["x"][:, None] / 3,
        )
        result = ms.MultiStateModel({"H": {"D": rate}}, {}).predict(start, 1)
    expected = np.exp(-0.1 * np.exp(start.x + 0.001 * np.sin(99 * start.z))).mean()
    assert 1e-5 < result.numerical_error < 1e-4
    assert_allclose(result.prob["H"], expected, atol=result.numerical_error)


@pytest.fixture(scope="module")
def by_unit(lives):
    return ms.poisson("C(unit) + x + z", lives, "H", "I").fit()


def survival(start, time):
    design = np.column_stack([np.ones(len(start)), np.eye(60)[start.unit, 1:], start.x, start.z])
    return lambda params: np.exp(-time * np.exp(design @ params)).mean(axis=0)


def test_every_rows_level_counts_in_the_interval(by_unit):
    start, model = people(5000), ms.MultiStateModel({"H": {"I": by_unit}})
    params, cov = by_unit.params.to_numpy(), by_unit.cov_params().to_numpy()
    se = delta_se(survival(start, 4), params, cov)
    assert_allclose(model.predict(start, 4, **DELTA).se["H"], se, rtol=1e-3)
    drawn = survival(start, 4)(np.random.default_rng(1).multivariate_normal(params, cov, 2000).T)
    result = model.predict(start, 4, ci=0.95, draws=2000, rng=1)
    # Three standard errors of the ratio of two standard deviations.
    assert_allclose(result.se["H"], drawn.std(), rtol=3 / np.sqrt(2000))


def test_typical_rows_give_the_same_draws_as_all_rows(lives, solved, monkeypatch):
    few = lives.query("lex_id < 150")
    fits = {b: ms.poisson("Ns(Age, df=2) + x", few, "H", b).fit() for b in "ID"}
    model, options = ms.MultiStateModel({"H": fits}), {"ci": 0.95, "draws": 500, "rng": 1}
    quick = model.predict(people(150), TIMES, **options)
    assert sum(solved) < 150 + 10 * 40
    row_by_row(monkeypatch)
    slow = model.predict(people(150), TIMES, **options)
    assert_allclose(quick.se, slow.se, rtol=0.02)
    for side in ("lower", "upper"):
        gap = (getattr(quick, side) - getattr(slow, side)) / slow.se
        assert gap.abs().max(axis=None) < 2.7 / np.sqrt(500)  # a limit's own standard error


@pytest.mark.parametrize("variance", ["delta", "draws"])
def test_the_order_of_rows_and_the_executor_change_nothing(by_unit, variance):
    start, model = people(1000), ms.MultiStateModel({"H": {"I": by_unit}})
    options = {"ci": 0.95, "variance": variance, "draws": 100, "rng": 1}
    result = model.predict(start, TIMES, **options)
    with ThreadPoolExecutor(2) as pool:
        other = model.predict(start.sample(frac=1, random_state=1), TIMES, executor=pool, **options)
    assert_array_equal(result.prob, other.prob)
    assert_array_equal(result.se, other.se)


@pytest.mark.parametrize("variance", ["delta", "draws"])
def test_a_contrast_that_three_rows_bring_about(by_unit, variance):
    usual, model = people(4000), ms.MultiStateModel({"H": {"I": by_unit}})
    changed = usual.assign(z=usual.z.mask(usual.index < 3, 4.0))
    both = {"usual": (model, usual), "changed": (model, changed[::-1])}
    effect = ms.compare_scenarios(both, 4, ci=0.95, variance=variance, rng=1).difference.iloc[0]

    def difference(params):
        return (survival(changed[:3], 4)(params) - survival(usual[:3], 4)(params)) * 3 / 4000

    params, cov = by_unit.params.to_numpy(), by_unit.cov_params().to_numpy()
    assert_allclose(effect.estimate, difference(params), rtol=1e-6)
    if variance == "delta":
        assert_allclose(effect.se, delta_se(difference, params, cov), rtol=1e-3)
    else:
        drawn = difference(np.random.default_rng(1).multivariate_normal(params, cov, 10_000).T)
        assert_allclose(effect.se, drawn.std(), rtol=3 / np.sqrt(2000))


def test_a_lifelong_population_with_some_already_dead():
    start = people(3000).assign(lex_state=lambda f: np.where(f.index % 3, "H", "D"))
    model = ms.MultiStateModel({"H": {"D": lambda f: 0.1 * np.exp(0.3 * f.x)}}, {})
    years = model.predict(start, np.inf).time_in_state().estimate["H"]
    assert_allclose(years, (10 * np.exp(-0.3 * start.x) * (start.lex_state == "H")).mean(), 1e-5)
