"""Populations, methods, intervals and results of predict."""

import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import msmodels as ms
from msmodels.hazards import Weibull
from msmodels.numerics.inference._percentiles import spread

Z = stats.norm.ppf(0.975)
BY_RATE = ms.MultiStateModel({"A": {"D": lambda f: f["rate"]}}, {})
PEOPLE = pd.DataFrame(
    {
        "lex_state": list("AADAA"),
        "rate": [0.1, 0.4, 1, 0.1, 2],
        "g": list("yxxyy"),
        "w": range(1, 6),
    }
)


def fitted_rate(events, years, origin="A", target="D"):
    """A Poisson fit whose log rate is log(events / years), with variance 1 / events."""
    data = pd.DataFrame({"t": np.full(events, years / events), "end": target})
    lex = ms.Lexis(data, {"t": 0}, {"t": "t"}, entry_state=origin, exit_state="end", censored=[])
    return ms.poisson("1", lex).fit()


def start_in(state):
    return {"lex_state": state, "t": 0}


def test_weighted_groups_keep_the_dead_in_the_denominator():
    result = BY_RATE.predict(PEOPLE, 2, by="g", weights="w")
    expected = [2 * np.exp(-0.8) / 5, (5 * np.exp(-0.2) + 5 * np.exp(-4)) / 10]
    assert result.prob.index.tolist() == [("x", 2), ("y", 2)]
    assert_allclose(result.prob["A"], expected, atol=1e-9)
    shuffled = BY_RATE.predict(PEOPLE[::-1], 2, by="g", weights=PEOPLE.w)
    assert_allclose(shuffled.prob, result.prob, atol=1e-14)


def test_many_rows_in_blocks_and_groups_in_batches(monkeypatch):
    rng = np.random.default_rng(1)
    people = pd.DataFrame(
        {"lex_state": "A", "rate": rng.random(700), "g": rng.integers(9, size=700)}
    )
    monkeypatch.setattr("msmodels.prediction._predict._NUMBERS_AT_ONCE", 20)
    result = BY_RATE.predict(people, 3, by="g")
    years = (-np.expm1(-3 * people.rate) / people.rate).groupby(people.g).mean()
    people["rate"] = 0.0  # The result, which solves again, has its own copy.
    assert_allclose(result.time_in_state().estimate[:, "A"], years, atol=1e-8)


def test_one_process_of_a_combined_model():
    def enrolled(factor, rate):
        return lambda f: rate * np.where(f["programme"] == "in", factor, 1)

    rates = {"H": {"I": enrolled(0.5, 0.12), "D": 0.03}, "I": {"H": enrolled(3, 0.06), "D": 0.06}}
    programme = ms.MultiStateModel({"out": {"in": 0.1}})
    model = ms.combine({"health": ms.MultiStateModel(rates, {}), "programme": programme})
    start = {"health": "H", "programme": "out"}
    years = model.predict(start, 10, process="health").time_in_state().estimate
    assert_allclose(years, [6.13720249, 2.23819198, 1.62460553], atol=1e-7)
    joined = model.predict(start, 10, process="programme")
    assert_allclose(joined.ever_entered("in").estimate, 1 - np.exp(-1), atol=1e-7)
    assert joined.expected_transitions().index.tolist() == [(10, "out", "in")]


def test_a_clock_from_an_earlier_state_is_simulated():
    transitions = {"A": {"B": 1}, "B": {"C": 1}, "C": {"D": Weibull(1, 1, timescale="tB")}}
    model = ms.MultiStateModel(transitions, {"tB": "B"})
    result = model.predict("A", [0, 3], rng=1)
    dead = stats.gamma.cdf(3, 3)
    assert result.method == "simulate" and "simulation error" in repr(result)
    assert result.simulation_se.loc[3, "D"] == pytest.approx(np.sqrt(dead * (1 - dead) / 1e5), 0.25)
    assert_allclose(result.prob["D"], [0, dead], atol=4 * np.sqrt(0.25 / 1e5))
    with pytest.raises(ms.MsmodelsError, match="'tB', which restarted before the move B -> C"):
        model.predict("A", 3, method="solve")
    assert model.predict({"lex_state": "C", "tB": 1}, 3).method == "solve"


def test_counts_are_simulated_only_if_they_are_read():
    def model(rate):
        return ms.MultiStateModel({"A": {"A": rate, "D": 0.2}}, {}, counts={"k": "A"})

    assert model(lambda f: np.ones(len(f))).predict("A", 1).method == "solve"
    for rate in (lambda f: 1 + f["k"], lambda f: 1 + f.get("k", np.zeros(len(f)))):
        with pytest.raises(ms.MsmodelsError, match="reads the count 'k'"):
            model(rate).predict("A", 1, method="solve")
    # A pure birth process has rate exp(t), and is stopped at rate 0.2.
    births = model(rate).predict("A", 1, rng=2).expected_transitions().loc[1, "A", "A"]
    assert abs(births.estimate - np.expm1(0.8) / 0.8) < 4 * births.simulation_se


@pytest.mark.parametrize("method", ["solve", "simulate"])
def test_limits_are_those_of_the_rate(method):
    model = ms.MultiStateModel({"A": {"D": fitted_rate(400, 2000)}})
    # With 1,000 lives a draw, the noise is as large as a third of the parameter's variance or more.
    result = model.predict(start_in("A"), [0, 5], ci=0.95, method=method, n=10_000, rng=3)
    limits = np.exp(-np.exp([Z / 20, -Z / 20])) - np.exp(-1) + result.prob.loc[5, "A"]
    assert_allclose([result.lower.loc[5, "A"], result.upper.loc[5, "A"]], limits, atol=0.005)
    assert result.se.loc[5, "A"] == pytest.approx(np.exp(-1) / 20, rel=0.1)
    assert result.se.loc[0].tolist() == [0, 0]


def test_intervals_of_lifelong_time_and_of_ever_entering():
    rates = {"A": {"B": fitted_rate(100, 500, "A", "B"), "D": 0.2}, "B": {"A": 1}}
    result = ms.MultiStateModel(rates).predict(start_in("A"), np.inf, ci=0.95, draws=400, rng=1)
    ratio = np.exp([-Z / 10, Z / 10])
    years = result.time_in_state()[["lower", "upper"]]
    assert_allclose(years, [[5, 5], ratio, [np.inf] * 2], rtol=0.03)
    assert_allclose(result.ever_entered("B")[["lower", "upper"]], [ratio / (1 + ratio)], rtol=0.02)
    assert_allclose(result.expected_transitions().iloc[0][["lower", "upper"]], ratio, 0.03)


def test_draws_under_which_lives_never_end_make_a_limit_infinite():
    # Exponential quantiles: the slope is near 0, and a falling Gompertz rate spares some for ever.
    data = pd.DataFrame({"t": stats.expon.ppf((np.arange(12) + 0.5) / 12), "end": "D"})
    lex = ms.Lexis(data, {"t": 0}, {"t": "t"}, entry_state="A", exit_state="end")
    model = ms.MultiStateModel({"A": {"D": ms.poisson("t", lex).fit()}})
    with pytest.warns(ms.MsmodelsWarning, match="counts as infinite"):
        years = model.predict(start_in("A"), np.inf, ci=0.95, draws=100, rng=1).time_in_state()
    assert 0 < years.lower["A"] < years.estimate["A"] < years.upper["A"] == np.inf


@pytest.mark.filterwarnings("ignore:.*negative or undefined variances")
def test_a_fit_without_a_covariance_gets_a_warning():
    lifelines = pytest.importorskip("lifelines")
    fit = lifelines.ExponentialFitter().fit([1.0, 2.0, 3.0])
    fit.variance_matrix_ *= np.nan
    model = ms.MultiStateModel({"A": {"D": fit}})
    with pytest.warns(ms.MsmodelsWarning, match="A -> D' has no covariance"):
        assert not model.predict("A", 1, ci=0.9).se.any(axis=None)


def test_draws_over_a_large_population_use_samples_of_it():
    rate = ms.as_transition(fitted_rate(400, 2000)) * (lambda f: f["z"])
    model, rng = ms.MultiStateModel({"A": {"D": rate}}), np.random.default_rng(1)
    people = pd.DataFrame({**start_in("A"), "z": rng.lognormal(size=1500), "w": rng.random(1500)})
    people = pd.concat([people.assign(g=0), people[:1].assign(g=1, z=1.0)], ignore_index=True)
    people["w"] *= people.z
    result = model.predict(people, 5, by="g", weights="w", ci=0.95, draws=300, rng=1)
    # Survival is exp(-z exp(b)), whose slope in b is -z exp(-z). All groups have the same draws.
    own = people[people.g == 0]
    slopes = own.z * np.exp(1 - own.z)
    ratio = result.se.loc[(0, 5), "A"] / result.se.loc[(1, 5), "A"]
    # Three standard errors of the mean of six samples of 200.
    error = 3 * np.sqrt(np.cov(slopes, aweights=own.w) / 1200)
    assert ratio == pytest.approx(np.average(slopes, weights=own.w), abs=error)
    assert result.prob.loc[(0, 5), "A"] == pytest.approx(np.average(np.exp(-own.z), weights=own.w))


def test_a_short_sojourn_keeps_its_uncertainty():
    leave = fitted_rate(100, 1, "B", "D") * Weibull(1, 1, timescale="d")
    model = ms.MultiStateModel({"A": {"B": 0.01}, "B": {"D": leave}}, {"d": "B"})
    result = model.predict(start_in("A"), 10, ci=0.95, draws=400, rng=1)
    # The share in B is 0.01 exp(-0.1) / rate, so it has the rate's relative error of 0.1.
    assert result.se.loc[10, "B"] == pytest.approx(0.1 * 1e-4 * np.exp(-0.1), rel=0.12)


def test_a_fit_that_serves_twice_is_drawn_once():
    data = pd.DataFrame({"t": 5.0, "from": ["A", "B"] * 10, "end": "D"})
    lex = ms.Lexis(data, {"t": 0}, {"t": "t"}, entry_state="from", exit_state="end")
    fit = ms.poisson("1", lex).fit()
    both = ms.MultiStateModel({"A": {"B": 0.7, "D": fit}, "B": {"D": fit}})
    one = ms.MultiStateModel({"A": {"D": fit}})
    a, b = (x.predict(start_in("A"), 4, ci=0.9, draws=70, rng=5) for x in (both, one))
    assert_allclose(a.upper["D"], b.upper["D"], atol=1e-6)


def test_given_hazards_count_as_known():
    result = BY_RATE.predict(PEOPLE, 2, ci=0.95)
    assert_frame_equal(result.lower, result.prob, check_exact=True)
    assert not result.time_in_state().se.any()


def test_noise_that_swamps_the_uncertainty_gets_a_warning():
    model = ms.MultiStateModel({"A": {"D": fitted_rate(400, 2000)}})
    with pytest.warns(ms.MsmodelsWarning, match="Raise n"):
        result = model.predict(
            start_in("A"), 5, ci=0.95, draws=200, method="simulate", n=100, rng=1
        )
    assert result.se.loc[5, "A"] > np.exp(-1) / 20


def test_any_executor_gives_the_same_result():
    fit = ms.as_transition(fitted_rate(20, 100, "A", "B")) * (lambda f: f["rate"])
    model = ms.MultiStateModel(
        {"A": {"B": fit}, "B": {"D": Weibull(2, 3, timescale="d")}}, {"d": "B"}
    )
    with ThreadPoolExecutor(3) as threads, ProcessPoolExecutor(1, get_context("spawn")) as process:
        for method in ("solve", "simulate"):
            options = {"by": "g", "ci": 0.9, "draws": 60, "rng": 1, "method": method, "n": 5000}
            here, *elsewhere = (
                model.predict(PEOPLE.assign(t=0), 5, executor=executor, **options).to_frame()
                for executor in (None, threads, process)
            )
            for frame in elsewhere:
                assert_frame_equal(frame, here, check_exact=True)


def test_a_function_that_has_changed_is_not_run_again():
    rate = 0.1
    result = ms.MultiStateModel({"A": {"D": lambda f: np.full(len(f), rate)}}, {}).predict("A", 5)
    rate = 0.2
    assert result.time_in_state().estimate["A"] == pytest.approx(-np.expm1(-0.5) / 0.1)
    with pytest.raises(ms.MsmodelsError, match="now gives other rates"):
        result.time_in_state(discount=0.03)


def test_a_result_pickles():
    result = ms.MultiStateModel({1: {2: fitted_rate(9, 90, 1, 2)}}).predict(start_in(1), 5, ci=0.9)
    assert_frame_equal(
        pickle.loads(pickle.dumps(result)).time_in_state(0.1), result.time_in_state(0.1)
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"times": [-1, 1]}, "cannot be negative"),
        ({"times": [1, np.nan]}, "no missing values"),
        ({"by": "G"}, "Did you mean 'g'"),
        ({"weights": [1, -1, 1, 1, 1]}, "not negative; see start rows 1"),
        ({"weights": [1, 0, 0, 1, 1], "by": "g"}, "sum to 0 for g = 'x'"),
        ({"ci": 95}, "ci"),
        ({"ci": 0.95, "draws": 1}, "draws must be a whole number"),
        ({"method": "solver"}, "Did you mean 'solve'"),
        ({"n": 0}, "n must be a whole number"),
        ({"process": "health"}, "needs a model made by ms.combine"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ms.MsmodelsError, match=message):
        BY_RATE.predict(PEOPLE, **{"times": 1, **options})


def test_the_repeated_events_of_one_process_are_counted():
    health = ms.MultiStateModel({"W": {"D": 0.1}})
    visits = ms.MultiStateModel({"x": {"x": 2.0}})
    model = ms.combine({"health": health, "visits": visits}, stop={"health": "D"})
    dead = -np.expm1(-1)
    # Visits go on at rate 2 for the dead / 0.1 years that are lived.
    expected = {"health": {(10, "W", "D"): dead}, "visits": {(10, "x", "x"): 20 * dead}}
    for process, counts in expected.items():
        result = model.predict({"health": "W", "visits": "x"}, 10, process=process)
        assert result.expected_transitions().estimate.to_dict() == pytest.approx(counts)


def test_a_limit_next_to_an_infinite_draw_is_infinite():
    # The limits lie halfway between the first two draws, and between the last two.
    limits = spread(np.array([-np.inf, 1, 2, 3, np.inf]), 0.5)
    assert (limits["lower"], limits["upper"]) == (-np.inf, np.inf)
