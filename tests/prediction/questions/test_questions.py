"""Questions to predictions and comparisons, against closed forms and identities."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.integrate import quad

import msmodels as ms
from msmodels.hazards import Constant, Cumulative, Gompertz, Ratio, Weibull
from tests.prediction.solver.test_delta import DELTA, delta_se
from tests.prediction.test_predict import Z, fitted_rate, start_in

RATES, EVENTS = np.array([0.2, 0.05, 0.3]), np.array([400, 300, 500])
#: Options, and the relative tolerance of estimates and of errors.
WAYS = {
    "delta": (DELTA, 1e-5, 2e-3),
    # Three standard errors of a standard deviation from 1,000 draws.
    "draws": ({"ci": 0.95, "rng": 1}, 1e-5, 0.07),
    "simulate": (
        {"ci": 0.95, "rng": 1, "method": "simulate", "draws": 200, "n": 50_000},
        0.03,
        0.2,
    ),
}


def illness(ratio=1):
    a, b, c = (
        fitted_rate(n, n / rate, *pair)
        for n, rate, pair in zip(EVENTS, RATES, ["HI", "HD", "IE"], strict=True)
    )
    return {"H": {"I": ms.as_transition(a) * ratio, "D": b}, "I": {"E": c}}


def well(logs, t):
    return np.exp(-np.exp(logs[:2]).sum() * t)


def ill(logs, t):
    a, b, c = np.exp(logs[:3])
    return a / (c - a - b) * (np.exp(-(a + b) * t) - np.exp(-c * t))


def area(function, end):
    return quad(function, 0, end, epsabs=1e-12, epsrel=1e-12)[0]


def agree(table, function, way):
    _, close, se_close = WAYS[way]
    estimate = table.prob if hasattr(table, "prob") else table.estimate
    assert_allclose(np.ravel(estimate), np.ravel(function(np.log(RATES))), rtol=close)
    se = delta_se(function, np.log(RATES), np.diag(1 / EVENTS))
    assert_allclose(np.ravel(table.se), se, rtol=se_close)
    assert (table.lower < estimate).all(axis=None) and (estimate < table.upper).all(axis=None)


@pytest.fixture(scope="module", params=WAYS)
def way(request):
    return request.param


@pytest.fixture(scope="module")
def risk(way):
    return ms.MultiStateModel(illness()).predict(start_in("H"), [2, 5, 10], **WAYS[way][0])


def test_pooled_and_conditional_states(risk, way):
    times = np.array([2, 5, 10])
    pooled = risk.relabel({"H": "Alive", "I": "Alive", "E": "D"})

    def alive(x):
        return well(x, times) + ill(x, times)

    assert list(pooled.prob) == ["Alive", "D"]
    agree(pooled, lambda x: np.c_[alive(x), 1 - alive(x)], way)
    living = risk.relabel({"E": "D"}).given(["H", "I"])
    agree(living, lambda x: np.c_[well(x, times), ill(x, times)] / alive(x)[:, None], way)
    assert pooled.expected_transitions().index.tolist()[:2] == [
        (2, "Alive", "D"),
        (5, "Alive", "D"),
    ]
    assert_allclose(pooled.ever_entered("D").estimate, pooled.prob["D"])


@pytest.mark.parametrize("times", [[2, 10], [3.5, 5]])
def test_restricted_means(risk, way, times):
    table = risk.time_in_state(times=times)
    assert table.index.names == ["time", "state"]
    agree(
        table.xs("I", level="state"),
        lambda x: [area(lambda t: ill(x, t), end) for end in times],
        way,
    )
    assert_allclose(table.estimate.groupby("time").sum(), times)


def test_quantiles(risk, way):
    agree(risk.quantile(["I", "D", "E"]), lambda x: np.log(2) / np.exp(x[:2]).sum(), way)
    assert risk.quantile("D").isna().all(axis=None)


def test_numbers_and_functions_as_worths(risk, way):
    def total(x):
        def flow(t):
            return (800 + 50 * t) * ill(x, t) - 9 * well(x, t) + np.exp(x[0]) * well(x, t) * 5000

        deaths = area(lambda t: np.exp(x[2] - 0.03 * t) * ill(x, t) * (100 * t - 300), 10)
        return area(lambda t: np.exp(-0.03 * t) * flow(t), 10) + deaths

    if way == "simulate":  # Each draw would follow its lives again.
        risk = ms.MultiStateModel(illness()).predict(
            start_in("H"), 10, **WAYS[way][0] | {"n": 20_000}
        )
    states = {"I": lambda f: 800 + 50 * f.t, "H": -9}
    moves = {("H", "I"): 5000, ("I", "E"): lambda f: 100 * f.t - 300}
    agree(risk.expected_value(states, moves, 0.03), total, way)


def test_a_derived_quantity(risk, way):
    agree(risk.derive(lambda p: p.H[10] / p.H[5]), lambda x: well(x, 5), way)
    odds = risk.derive(lambda p: (p.I / p.H).loc[:5])
    assert odds.index.tolist() == [2, 5]
    agree(odds, lambda x: [ill(x, t) / well(x, t) for t in (2, 5)], way)


def test_a_band_holds_95_percent_of_the_curves(risk, way):
    band = risk.band(rng=1)
    logs = np.log(RATES) + np.random.default_rng(1).normal(size=(4000, 3)) / np.sqrt(EVENTS)
    curves = np.array([ill(x, np.array([2, 5, 10])) for x in logs]) - ill(
        np.log(RATES), band._times
    )
    low, high = ((x["I"] - band.prob["I"]).to_numpy() for x in (band.lower, band.upper))
    held = ((low < curves) & (curves < high)).all(axis=1).mean()
    assert held == pytest.approx(0.95, abs=0.012 if way == "delta" else 0.03)
    assert (band.lower <= risk.lower).all(axis=None) and "simultaneous" in repr(band)


def test_kept_curves_answer_without_solving_again(monkeypatch):
    risk = ms.MultiStateModel(illness()).predict(start_in("H"), [5, 10], **DELTA)
    monkeypatch.setattr("msmodels.prediction.questions._runs.solved", None)
    pooled = risk.relabel({"E": "D"})
    assert pooled.given(["H", "I"]).band(rng=1).derive(lambda p: p.I).shape == (2, 4)
    assert pooled.time_in_state(times=[5, 10]).shape == (6, 4)
    assert pooled.expected_value({"H": 1}, {("I", "D"): 2}).shape == (1, 4)


def test_the_quantile_of_a_step_curve_is_a_jump():
    hazard = Cumulative([1, np.pi, 7, 50], [0.2, 0.575, 1, 1])
    risk = ms.MultiStateModel({"A": {"D": hazard}}).predict("A", 40)
    assert_allclose([risk.quantile(s, 0.5).estimate[0] for s in "AD"], np.pi, rtol=1e-6)


def test_quantiles_of_groups_over_a_lifetime():
    model = ms.MultiStateModel({"A": {"D": Gompertz(1e-4, 0.1, timescale="Age")}})
    start = pd.DataFrame({"lex_state": "A", "Age": [0, 60]})
    ages = 10 * np.log(np.exp(start.Age / 10) + 1000 * np.log(10))
    waits = model.predict(start, np.inf, by="Age").quantile("D", 0.9).estimate
    assert_allclose(waits, ages - start.Age, rtol=1e-6)
    on_age = model.predict(start, 120, by="Age", timescale="Age").quantile("D", 0.9).estimate
    assert_allclose(on_age, ages, rtol=1e-6)


@pytest.mark.parametrize("method", ["solve", "simulate"])
def test_worths_by_time_in_state_after_death_and_at_jumps(method):
    rates = {"H": {"I": Cumulative([1, 2, 9], [0.5, 1.5, 1.5])}, "I": {"D": 0.4}}
    model = ms.MultiStateModel(rates, {"d": "I", "Age": None})
    risk = model.predict({"lex_state": "H", "Age": 60}, 6, method=method, rng=1)
    asked = [
        ({"I": lambda f: 1000.0 * (f.d < 0.5)}, None, -2500 * np.expm1(-0.2)),
        ({"I": lambda f: f.d.between(1.3, 1.31)}, None, np.diff(-np.exp([-0.52, -0.524]))[0] / 0.4),
        (None, {("H", "I"): lambda f: f.Age}, 61.5),
        (
            {"D": lambda f: f.Age - 60},
            None,
            sum(quad(lambda t, s=s: -t * np.expm1(-0.4 * (t - s)) / 2, s, 6)[0] for s in (1, 2)),
        ),
    ]
    for states, moves, expected in asked:
        value = risk.expected_value(states, moves).iloc[0]
        assert abs(value.estimate - expected) < 1e-5 * expected + 4 * value.get("simulation_se", 0)


@pytest.mark.parametrize("method", ["solve", "simulate"])
@pytest.mark.parametrize("discount", [0, 0.05])
def test_times_on_a_clock_are_each_rows_own_waits(method, discount):
    onset = Gompertz(0.01, 0.04, timescale="Age") * Ratio(1, 0.8, 1.25)
    rates = {
        "H": {"I": onset, "D": 0.02},
        "I": {"D": Weibull(0.8, 5, timescale="d") * Ratio(1, 0.5, 2)},
    }
    model = ms.MultiStateModel(rates, {"d": "I"})
    start = pd.DataFrame({"lex_state": list("HHIH"), "Age": [50, 61.5, 66, 70], "d": 1})
    options = DELTA if method == "solve" else {"method": method, "rng": 1}
    risk = model.predict(start, [70, 78], timescale="Age", **options)

    def tables(x):
        value = x.expected_value({"H": 1}, {("H", "I"): 3}, discount)
        return pd.concat([x.to_frame(), x.time_in_state(discount, times=x._times), value])

    each = [model.predict(start[i : i + 1], np.array([70, 78]) - start.Age[i]) for i in range(4)]
    found, expected = tables(risk), np.mean([tables(x).estimate for x in each], axis=0)
    assert risk.timescale == "Age" and risk.prob.index.tolist() == [70, 78]
    noise = 4 * np.asarray(found.get("simulation_se", 0))
    assert (np.abs(found.estimate - expected) <= 1e-4 + noise).all()
    if method == "solve":
        own = tables(model.predict(start[1:2], [8.5, 16.5], **DELTA))
        by_row = tables(model.predict(start, [70, 78], by="Age", timescale="Age", **DELTA))
        mine = np.r_[6:12, 30:36, 49]
        for column in ("estimate", "se", "lower", "upper"):
            assert_allclose(by_row[column].iloc[mine], own[column], rtol=1e-3, atol=1e-6)


def test_risk_to_an_age_for_a_population():
    start = pd.DataFrame({"lex_state": "A", "Age": np.linspace(40, 80, 3000)})
    model = ms.MultiStateModel(
        {"A": {"D": Gompertz(1e-4, 0.08, timescale="Age") * Ratio(1, 0.8, 1.25)}}
    )
    risk = model.predict(start, [80, np.inf], timescale="Age", **DELTA)

    def alive(x):
        return np.exp(-np.exp(x) * (np.exp(6.4) - np.exp(0.08 * start.Age)) / 800).mean()

    assert_allclose(risk.prob["A"], [alive(0), 0], atol=risk.numerical_error)
    assert_allclose(risk.se["A"][80], delta_se(alive, [0], [[(np.log(1.25) / Z) ** 2]]), rtol=1e-3)


@pytest.mark.parametrize("way", ["delta", "draws"])
def test_a_comparison_answers_with_contrasts(way):
    ratio, usual = Ratio(0.5, 0.4, 0.625), illness()
    treated = {**usual, "H": {**usual["H"], "I": usual["H"]["I"] * ratio}}
    both = {k: (ms.MultiStateModel(x), start_in("H")) for k, x in enumerate([usual, treated])}
    effect = ms.compare_scenarios(both, 10, **WAYS[way][0])
    logs = np.log([*RATES, 0.5])
    cov = np.diag([*(1 / EVENTS), (np.log(1.25) / Z) ** 2])

    def onsets(x):
        return np.exp(x[0]) * area(lambda t: well(x, t), 10)

    asked = [
        (effect.ever_entered("I"), onsets),
        (effect.expected_transitions()[:1], onsets),
        (effect.expected_value(transitions={("H", "I"): 7}), lambda x: 7 * onsets(x)),
        (effect.expected_value({"H": lambda f: f.t}), lambda x: area(lambda t: t * well(x, t), 10)),
        (effect.time_in_state(times=4)[:1], lambda x: area(lambda t: well(x, t), 4)),
        (effect.quantile("H", 0.6), lambda x: -np.log(0.6) / np.exp(x[:2]).sum()),
        (effect.derive(lambda p: np.log(p.H)), lambda x: np.log(well(x, 10))),
        (effect.relabel({"I": "H"}).difference[:1], lambda x: well(x, 10) + ill(x, 10)),
        (effect.given(["H", "I"]).difference[:1], lambda x: 1 / (1 + ill(x, 10) / well(x, 10))),
    ]
    for table, function in asked:

        def difference(x, function=function):
            return function(x[:3] + np.array([x[3], 0, 0])) - function(x[:3])

        assert table.index.names[0] == "scenario"
        assert_allclose(table.estimate, difference(logs), rtol=1e-5)
        assert_allclose(table.se, delta_se(difference, logs, cov), rtol=WAYS[way][2])
    assert_allclose(effect.quantile("H", 0.6, contrast="ratio").estimate, 0.25 / 0.15, rtol=1e-5)
    assert_allclose(effect.band(rng=1).difference.lower, effect.difference.lower, atol=0.005)


def test_one_published_ratio_is_one_draw_and_is_saved(tmp_path):
    ratio = Ratio(2, 1, 4, level=0.9)
    model = ms.MultiStateModel({"A": {"B": Constant(0.1) * ratio, "C": ratio * 0.3}})
    model.save(tmp_path / "a.msm")
    both = {"first": (model, "A"), "loaded": (ms.load(tmp_path / "a.msm"), "A")}
    effect = ms.compare_scenarios(both, 1, **DELTA)
    risk, se = effect.scenarios["loaded"], np.log(2) / stats.norm.ppf(0.95)
    assert_allclose(risk.se["A"], 0.8 * np.exp(-0.8) * se, rtol=1e-6)
    assert risk.given(["B", "C"]).se.max(axis=None) < 1e-8 and not effect.difference.se.any()


def test_the_limits_of_a_ratio_are_checked():
    with pytest.raises(ms.MsmodelsError, match="estimate first"):
        Ratio(0.6, 0.8, 1.1)
    with pytest.warns(ms.MsmodelsWarning, match="far from symmetric"):
        Ratio(0.5, 0.1, 0.9)
    assert Ratio(0.99, 0.99, 1.00).upper == 1 and Ratio(0.13, 0.02, 0.98).lower == 0.02


@pytest.mark.parametrize(
    ("question", "message"),
    [
        (lambda x: x.given("H").time_in_state(), r"before \.given"),
        (lambda x: x.given("H").ever_entered("H"), r"before \.given"),
        (lambda x: x.relabel({"X": "H"}), "'X'"),
        (lambda x: x.given([]), "at least one"),
        (lambda x: x.band(), "ci=0.95"),
        (lambda x: x.quantile("D", 50), "between 0 and 1"),
        (lambda x: x.time_in_state(times=11), "ends at 10"),
        (lambda x: x.expected_value(), "states="),
        (lambda x: x.expected_value(transitions={("I", "H"): 1}), "transition"),
        (lambda x: x.expected_value({"I": lambda f: f.cost}), "worth of 'I' asked for 'cost'"),
        (lambda x: x.expected_value({"I": lambda f: f.t.mask(f.t > 4)}), "worth of 'I' is missing"),
        (lambda x: x.derive(lambda p: p), "a number, or a Series"),
    ],
)
def test_questions_without_a_meaning_are_refused(question, message):
    with pytest.raises(ms.MsmodelsError, match=message):
        question(ms.MultiStateModel(illness()).predict(start_in("H"), 10))


@pytest.mark.parametrize(
    ("timescale", "message"),
    [("Age", "never reach the time 65"), ("d", "restarts"), ("x", "no clock")],
)
def test_clocks_that_cannot_carry_the_times(timescale, message):
    model = ms.MultiStateModel({"H": {"I": 0.1}, "I": {"D": 1}}, {"Age": None, "d": "I"})
    with pytest.raises(ms.MsmodelsError, match=message):
        model.predict({"lex_state": "H", "Age": [60, 70], "x": 1}, [65, 80], timescale=timescale)
