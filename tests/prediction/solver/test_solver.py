"""The solver against closed forms, matrix exponentials and scipy's quadrature."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.integrate import quad, solve_ivp
from scipy.linalg import expm
from scipy.special import gamma

import msmodels as ms
from msmodels.hazards import Cumulative, Gompertz, Piecewise, Weibull

TIMES = np.array([0, 0.5, 1, 2.5, 6, 10])


def recovery(rates, restarting=False):
    """Constant rates, as they are or on clocks that restart, which takes the other route."""
    a, b, c, d = (
        Weibull(1, 1 / rate, timescale=clock) if restarting else rate
        for rate, clock in zip(rates, ["tH", "tH", "tI", "tI"], strict=True)
    )
    clocks = {"tH": "H", "tI": "I"} if restarting else None
    return ms.MultiStateModel({"H": {"I": a, "D": b}, "I": {"H": c, "D": d}}, clocks)


def generator(a, b, c, d):
    return np.array([[-a - b, a, b], [c, -c - d, d], [0, 0, 0]])


@pytest.mark.parametrize("restarting", [False, True])
def test_healthy_disabled_dead(restarting):
    model = recovery((0.12, 0.03, 0.06, 0.06), restarting)
    result = model.predict("H", [1, 10])
    expected = [[0.86383963, 0.10497570, 0.03118467], [0.31770757, 0.35104023, 0.33125220]]
    assert result.method == "solve" and result.simulation_se is None and result.lower is None
    assert_allclose(result.prob, expected, atol=1e-8)
    assert_allclose(
        result.time_in_state().estimate, [5.63080353, 2.70546829, 1.66372818], atol=1e-7
    )
    for state, years in {"H": [100 / 9, 100 / 9], "I": [50 / 9, 125 / 9]}.items():
        lifelong = model.predict(state, [5, np.inf])
        assert_allclose(lifelong.time_in_state().estimate, [*years, np.inf], rtol=1e-6)
        assert lifelong.prob.loc[np.inf].tolist() == [0, 0, 1]


@pytest.mark.parametrize(
    ("rates", "restarting"),
    [
        ((1e3, 1e-6, 500, 0.1), False),
        *itertools.product([(0.1, 1e-6, 1e3, 1), (1e-6, 1e-6, 1e-6, 1e3), (9, 0.1, 20, 1)], [0, 1]),
    ],
)
def test_very_fast_and_very_slow_rates(rates, restarting):
    prob = recovery(rates, restarting).predict("H", TIMES).prob
    assert_allclose(prob, [expm(generator(*rates) * t)[0] for t in TIMES], atol=1e-6)
    assert prob.min(axis=None) >= 0
    assert_allclose(prob.sum(axis=1), 1, atol=1e-14)


@pytest.mark.parametrize("restarting", [False, True])
@pytest.mark.parametrize("unit", [1, 365.25])
def test_discounting_values_and_counts_in_any_unit(restarting, unit):
    rates = np.array([0.12, 0.03, 0.06, 0.06]) / unit
    flow, rate = generator(*rates), 0.04 / unit
    for end in (10 * unit, np.inf):
        result = recovery(rates, restarting).predict("H", end)
        shifted = rate * np.eye(3) - flow
        rest = 0 if end == np.inf else expm(-shifted * end)
        years = np.linalg.solve(shifted, np.eye(3) - rest)[0]
        assert_allclose(result.time_in_state(rate).estimate, years, rtol=1e-6)
        worth = result.time_in_state(rate, {"H": 1, "I": 0.6}, total=True)
        assert_allclose(worth.estimate, years @ [1, 0.6, 0], rtol=1e-6)
    # In a lifetime, 100 / 9 years are spent in each of H and I.
    assert_allclose(result.expected_transitions().estimate, rates * unit * 100 / 9, rtol=1e-6)
    assert_allclose(result.ever_entered("I").estimate, 0.12 / 0.15, atol=1e-6)
    assert_allclose(result.ever_entered("H").estimate, 1)


def test_rates_that_change_with_age_against_an_ode_solver():
    def flow(t):
        age = 60.3 + t
        return generator(0.5 / np.sqrt(3 * t), 1e-4 * np.exp(0.09 * age), 0.4 + 3 * (age > 62), 0.2)

    model = ms.MultiStateModel(
        {
            "H": {"I": Weibull(0.5, 3), "D": Gompertz(1e-4, 0.09, timescale="Age")},
            "I": {"H": lambda f: 0.4 + 3 * (f["Age"] > 62), "D": 0.2},
        }
    )
    # In u = sqrt(t) the pole at 0 is gone.
    expected = solve_ivp(
        lambda u, p: 2 * u * p @ flow(u**2),
        (1e-12, np.sqrt(10)),
        [1, 0, 0],
        t_eval=np.sqrt(TIMES[1:]),
        rtol=1e-10,
        atol=1e-12,
    )
    prob = model.predict({"lex_state": "H", "Age": 60.3}, TIMES).prob
    assert prob.iloc[0].tolist() == [1, 0, 0]
    assert_allclose(prob.iloc[1:], expected.y.T, atol=1e-6)


def piecewise(s, d):
    return 2 * min(d, 0.37) + 0.1 * max(d - 0.37, 0)


# The hazard of death, and its integral for one who fell ill at s and has been ill for d.
ILLNESSES = {
    "steep": (Weibull(0.5, 2, timescale="d"), lambda s, d: np.sqrt(d / 2)),
    "steeper": (Weibull(0.2, 2, timescale="d"), lambda s, d: (d / 2) ** 0.2),
    "steep function": (lambda f: 0.5 / np.sqrt(2 * f["d"]), lambda s, d: np.sqrt(d / 2)),
    "nearly fixed sojourn": (Weibull(8, 0.7, timescale="d"), lambda s, d: (d / 0.7) ** 8),
    "fast": (Weibull(1, 1e-3, timescale="d"), lambda s, d: 1e3 * d),
    "step": (Piecewise([0, 0.37], [2, 0.1], timescale="d"), piecewise),
    "hidden step": (lambda f: np.where(f["d"] < 0.37, 2, 0.1), piecewise),
    "jumps": (
        Cumulative([0.37, 2, 20], [0.5, 1.1, 1.1], timescale="d"),
        lambda s, d: -np.log(0.5) * (d >= 0.37) - np.log(0.4) * (d >= 2),
    ),
    "two clocks": (
        lambda f: 0.4 * f["d"] + 3 * (f["Age"] > 53.3),
        lambda s, d: 0.2 * d**2 + 3 * (max(s + d, 3.3) - max(s, 3.3)),
    ),
    "jump by age": (
        Weibull(2, 3, timescale="d") + Cumulative([53.3, 99], [0.7, 0.7], timescale="Age"),
        lambda s, d: (d / 3) ** 2 - np.log(0.3) * (s < 3.3 <= s + d),
    ),
}


@pytest.mark.parametrize("name", ILLNESSES)
def test_illness_death_by_time_since_illness(name):
    death, cumulative = ILLNESSES[name]
    transitions = {"H": {"I": Weibull(0.5, 3), "D": 0.03}, "I": {"D": death}}
    model = ms.MultiStateModel(transitions, {"Age": None, "d": "I"})

    def ill(t):
        def density(s):
            entering = 0.5 / np.sqrt(3 * s) * np.exp(-np.sqrt(s / 3) - 0.03 * s)
            return entering * np.exp(-cumulative(s, t - s))

        edges = np.unique(np.clip([0, 0.01, 3.3, t - 2, t - 0.37, t - 0.02, t], 0, t))
        return sum(quad(density, a, b, epsabs=1e-9)[0] for a, b in itertools.pairwise(edges))

    result = model.predict({"lex_state": "H", "Age": 50}, TIMES)
    assert result.method == "solve" and result.numerical_error < 1e-5
    assert_allclose(result.prob["I"], [ill(t) for t in TIMES], atol=1e-5)
    assert_allclose(result.prob["H"], np.exp(-np.sqrt(TIMES / 3) - 0.03 * TIMES), atol=1e-7)


def test_renewals_with_gamma_gaps():
    # The k-th event comes after a gamma time of shape 2k.
    model = ms.MultiStateModel({"A": {"A": lambda f: f["d"] / (1 + f["d"])}}, {"d": "A"})
    counts = model.predict("A", TIMES, method="solve").expected_transitions().estimate
    assert_allclose(counts, sum(stats.gamma.cdf(TIMES, 2 * k) for k in range(1, 40)), atol=1e-5)


def test_lifelong_sojourns_and_a_start_part_way_through_one():
    sojourns = {
        "A": {"B": Weibull(0.5, 2, timescale="a")},
        "B": {"C": Weibull(3, 4, timescale="b")},
    }
    model = ms.MultiStateModel(sojourns, {"a": "A", "b": "B"})
    start = pd.DataFrame({"lex_state": ["A", "A", "C"], "a": [0, 8, np.nan], "who": [0, 1, 2]})
    years = model.predict(start, np.inf, by="who").time_in_state().estimate.unstack()
    # The mean residual life of exp(-sqrt(t / 2)) at t is 4 (1 + sqrt(t / 2)).
    assert_allclose(
        years[["A", "B"]], [[4, 4 * gamma(4 / 3)], [12, 4 * gamma(4 / 3)], [0, 0]], 1e-5
    )


def test_jumps_on_clocks_that_restart_are_followed_exactly():
    # A lasts 1 or 3 with equal chances, and B lasts exactly 0.1 + 0.2.
    sojourns = {
        "A": {"B": Cumulative([1, 3], [0.5, 1.5], timescale="a")},
        "B": {"A": Cumulative([0.1 + 0.2], [1], timescale="b")},
    }
    times = [0.999, 1, 1.299, 1.3, 2.3, 3, 3.3, 3.6, 4.3]
    prob = ms.MultiStateModel(sojourns, {"a": "A", "b": "B"}).predict("A", times).prob
    assert_allclose(prob["B"], [0, 0.5, 0.5, 0, 0.25, 0.5, 0, 0.125, 0.5], atol=1e-12)


def test_fixed_sojourns_in_a_row_after_a_smooth_entry():
    sojourns = {
        "A": {"B": 0.3},
        "B": {"C": Cumulative([0.77], [1], timescale="b")},
        "C": {"D": Cumulative([1.9], [1], timescale="c")},
    }
    prob = ms.MultiStateModel(sojourns, {"b": "B", "c": "C"}).predict("A", TIMES).prob
    assert_allclose(prob["D"], stats.expon.cdf(TIMES, 2.67, 1 / 0.3), atol=1e-5)


def test_smooth_and_jumping_hazards_together():
    model = ms.MultiStateModel({"H": {"I": Cumulative([1, 2], [0.2, 0.7]), "D": 0.1}})
    result = model.predict("H", [1 - 1e-6, 1, 2])
    first, second = 0.2 * np.exp(-0.1), 0.8 * 0.5 * np.exp(-0.2)
    assert_allclose(result.prob["I"], [0, first, first + second], atol=1e-12)
    assert_allclose(result.time_in_state().estimate["I"], first, atol=1e-12)


def test_a_multiplier_that_steps_at_a_jump_is_read_before_it():
    hazard = Cumulative([1, 2], [0.2, 0.4]) * Piecewise([0, 1], [1, 2])
    prob = ms.MultiStateModel({"A": {"D": hazard}}).predict("A", [1, 2]).prob
    assert_allclose(prob["A"], [0.8, 0.8 * 0.6], atol=1e-12)


def test_the_reporting_grid_changes_no_value():
    transitions = {"H": {"I": 0.3}, "I": {"D": Weibull(0.7, 2, timescale="d")}}
    model = ms.MultiStateModel(transitions, {"d": "I"})
    few, many = (model.predict("H", times) for times in ([5, 10], np.linspace(0, 10, 51)))
    assert_allclose(few.prob, many.prob.loc[[5, 10]], atol=5e-6)
    assert_allclose(few.time_in_state(), many.time_in_state(), atol=2e-5)
    assert model.predict("H", 0).prob.iloc[0].tolist() == [1, 0, 0]


@pytest.mark.parametrize("seed", range(4))
def test_solver_and_simulator_agree_on_random_models(seed):
    rng = np.random.default_rng(seed)

    def hazard(state):
        clock = rng.choice(["Age", f"t{state}"])
        origin = 50 if clock == "Age" else 0
        marks = origin + np.sort(rng.uniform(0, 4, 2))
        return [
            Weibull(rng.uniform(0.6, 2), rng.uniform(2, 6), timescale=f"t{state}"),
            Gompertz(0.2 * np.exp(-0.1 * origin), 0.1, timescale=clock),
            Piecewise([0, *marks], rng.uniform(0, 0.6, 3), timescale=clock),
            Cumulative([*marks, 99], [0.1, 0.3, 0.3], timescale=clock),
        ][rng.integers(4)]

    transitions = {a: {b: hazard(a) for b in "ABD" if a != b} for a in "AB"}
    model = ms.MultiStateModel(transitions, {"Age": None, "tA": "A", "tB": "B"})
    start = pd.DataFrame({"lex_state": ["A", "B"], "Age": [50, 51.5], "tA": 0.4, "tB": 0.0})
    solved = model.predict(start, [2, 5], weights=[1, 3], method="solve")
    lives = model.predict(start, [2, 5], weights=[1, 3], method="simulate", rng=seed)
    assert ((solved.prob - lives.prob).abs() < 4 * lives.simulation_se).all(axis=None)
    for table in (lambda x: x.time_in_state(0.1), lambda x: x.expected_transitions()):
        gap = (table(solved).estimate - table(lives).estimate).abs()
        assert (gap <= 4 * table(lives).simulation_se + 1e-9).all()


def test_many_joint_states():
    switch = ms.MultiStateModel({"a": {"b": 0.3}, "b": {"a": 0.5}})
    model = ms.combine(dict.fromkeys("pqrst", switch))
    prob = model.predict(dict.fromkeys("pqrst", "a"), TIMES).prob
    assert_allclose(prob.iloc[:, 0], (5 / 8 + 3 / 8 * np.exp(-0.8 * TIMES)) ** 5, atol=1e-7)


def test_times_long_after_the_last_death():
    death = Gompertz(1e-4, 0.1, timescale="Age")
    transitions = {"H": {"I": 1.0, "D": death}, "I": {"D": death * Weibull(1, 1, timescale="d")}}
    result = ms.MultiStateModel(transitions, {"d": "I"}).predict(
        {"lex_state": "H", "Age": 0}, [70, 2000]
    )
    assert_allclose(result.prob["D"], [-np.expm1(-1e-3 * np.expm1(7)), 1], atol=1e-5)


def test_an_error_target_that_is_missed_gets_a_warning(monkeypatch):
    monkeypatch.setattr("msmodels.prediction.solver._renewal._MOST_CELLS", 1)
    transitions = {"H": {"I": 0.3}, "I": {"D": Weibull(0.3, 2, timescale="d")}}
    with pytest.warns(ms.MsmodelsWarning, match="limit of work"):
        assert ms.MultiStateModel(transitions, {"d": "I"}).predict("H", 5).numerical_error > 1e-5


def test_a_heavy_tail_gets_a_warning():
    with pytest.warns(ms.MsmodelsWarning, match="much larger than reported, or infinite"):
        ms.MultiStateModel({"A": {"D": lambda f: 1 / (1 + f["t"])}}, ["t"]).predict(
            {"lex_state": "A", "t": 0}, np.inf
        )


def test_a_hazard_need_only_be_defined_where_lives_are():
    pension = Piecewise([60], [0.1], timescale="Age")
    retire = Piecewise([0, 60], [0, 0.5], timescale="Age")
    start = {"lex_state": "W", "Age": 55}
    prob = ms.MultiStateModel({"W": {"R": retire}, "R": {"D": pension}}).predict(start, 7).prob
    assert_allclose(prob["R"], 0.5 / 0.4 * (np.exp(-0.2) - np.exp(-1)), atol=1e-7)
    with pytest.raises(ms.MsmodelsError, match="R -> D begins at Age = 60"):
        ms.MultiStateModel({"W": {"R": 0.5}, "R": {"D": pension}}).predict(start, 7)


@pytest.mark.parametrize(
    ("exits", "times", "message"),
    [
        ({"D": lambda f: 3 - f["t"]}, 5, "A -> D is negative"),
        ({"D": lambda f: 1 + np.sin(1e9 * f["t"])}, 5, "could not be integrated"),
        ({"D": Cumulative([1], [0.7]), "E": Cumulative([1], [0.6])}, 1, "sum to 1.3"),
        ({"A": 1}, np.inf, "no absorbing state"),
        ({"D": Gompertz(1, -1)}, np.inf, "a share of 0.368 is never absorbed"),
    ],
)
def test_hazards_that_cannot_be_solved(exits, times, message):
    with pytest.raises(ms.MsmodelsError, match=message):
        ms.MultiStateModel({"A": exits}, ["t"]).predict({"lex_state": "A", "t": 0}, times)


@pytest.mark.parametrize("age", [62, 63, 65, 67, 70])
def test_a_lifelong_prediction_sees_one_bad_year(age):
    def rate(f):
        return 0.02 + 0.5 * f["Age"].between(age, age + 1)

    model = ms.MultiStateModel({"A": {"D": rate}}, ["Age"])
    result = model.predict({"lex_state": "A", "Age": 60}, [20, np.inf])
    assert_allclose(result.prob["A"], [np.exp(-0.02 * 20 - 0.5), 0], atol=1e-6)
    before = np.exp(-0.02 * (age - 60))
    years = (1 - before) / 0.02 + before * (-np.expm1(-0.52) / 0.52 + np.exp(-0.52) / 0.02)
    assert_allclose(result.time_in_state().estimate["A"], years, rtol=1e-6)


@pytest.mark.parametrize("fast", [2, 1e4])
def test_a_long_chain_with_returns_and_jumps(fast):
    flow, transitions = np.zeros((13, 13)), {}
    for i in range(12):
        rates = {i + 1: fast if i == 3 else 1.5, max(i - 1, 0): 0.4, 12: 0.05}
        transitions[i] = {to: rate for to, rate in rates.items() if to != i}
        flow[i, list(transitions[i])] = list(transitions[i].values())
    flow -= np.diag(flow.sum(axis=1))
    transitions[1][7] = Cumulative([1, 99], [0.3, 0.3])
    jump = np.eye(13)
    jump[1, [1, 7]] = 0.7, 0.3
    prob = ms.MultiStateModel(transitions).predict(0, [1, 6]).prob
    assert_allclose(prob, [(expm(flow) @ jump @ expm(flow * t))[0] for t in (0, 5)], atol=1e-7)


def test_a_long_chain_of_sojourns_is_simulated_where_that_is_far_quicker():
    def chain(states):
        stay = Weibull(1, 0.5, timescale="d")
        return ms.MultiStateModel(
            {i: {i + 1: stay} for i in range(states)}, {"d": [*range(states)]}
        )

    short, long = (chain(states).predict(0, 5, rng=1) for states in (8, 30))
    assert (short.method, long.method) == ("solve", "simulate")
    assert_allclose(short.prob.iloc[0, :8], stats.poisson.pmf(range(8), 10), atol=1e-6)
    assert_allclose(long.prob.iloc[0, :30], stats.poisson.pmf(range(30), 10), atol=0.005)
