"""Where records, fits and functions meet a model."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import lambertw

import msmodels as ms
from msmodels.hazards import Cumulative, Gompertz, Piecewise, Weibull

Model = ms.MultiStateModel


def deaths(end, died, **columns):
    table = {"end": end, "to": np.where(died, "D", "H"), **columns}
    return ms.Lexis(table, {"t": 0}, {"t": "end"}, entry_state="H", exit_state="to")


def ill():
    lex = deaths([2, 3, 4, 5, 6, 7], [1, 1, 0, 1, 1, 0], ill=[1, np.nan, 1, 2, np.nan, 3])
    return lex.cut("ill", "I", new_timescale="tI")


def assert_share(model, start, time, state, expected, n=40_000):
    share = ms.occupancy(model.simulate(start, time, n=n, rng=1), [time]).prob[state].iloc[0]
    lives = n * (len(start) if isinstance(start, pd.DataFrame) else 1)
    assert abs(share - expected) < 4 * np.sqrt(expected * (1 - expected) / lives)


@pytest.mark.parametrize("kind", ["fit", "function"])
def test_a_clock_cannot_be_left_out_in_the_state_where_it_runs(kind):
    def function(f):
        return np.where(f.tI < 1, 1.0, 0.1)

    hazard = ms.poisson("np.nan_to_num(tI)", ill()).fit() if kind == "fit" else function
    model = Model({"H": {"I": 0.1, "D": hazard}, "I": {"D": hazard}}, {"tI": "I"})
    model.simulate({"lex_state": "H"}, 1, rng=1)
    with pytest.raises(ms.MsmodelsError, match=r"needs 'tI'.*are in 'I', where it runs"):
        model.simulate({"lex_state": "I"}, 1, rng=1)
    with pytest.warns(ms.MsmodelsWarning, match="'tI'.*It stays missing"):
        model.simulate({"lex_state": "I", "tI": np.nan}, 1, rng=1)


def test_a_forgotten_restart_is_suggested():
    model = Model({"H": {"I": 0.1}, "I": {"D": Weibull(2, 3, timescale="tI")}})
    with pytest.raises(ms.MsmodelsError, match=r"say timescales={'tI': 'I'}"):
        model.predict("H", [1])


def test_a_model_built_from_another_keeps_its_restarts_and_counts():
    moves = {"H": {"I": Gompertz(0.1, 0.1, timescale="Age")}, "I": {"D": lambda f: f.tI * f.k}}
    model = Model(moves, {"tI": "I"}, counts={"k": "I"})
    for source in (model, model.transitions):
        again = Model(source)
        assert again.timescales == {"Age": None, "tI": ("I",)}
        lives = again.simulate({"lex_state": "H", "Age": 0}, 50, n=5, rng=1).data
        assert lives.k.tolist() == [0, 1] * 5
    moves = Model({"H": {"D": 0.1}}).transitions
    moves["H"]["D"] = lambda f: f.Age
    with pytest.raises(ms.MsmodelsError, match="which of its columns are clocks"):
        Model(moves)


def test_fits_must_agree_on_what_a_count_counts():
    a, b = (ms.poisson("1", ill().add_counts({"k": state})).fit() for state in ("I", "H"))
    with pytest.raises(ms.MsmodelsError, match="'k' counts entries to 'I' in one transition"):
        Model({"H": {"D": a}, "I": {"D": b}})


def test_a_covariate_of_one_fit_that_is_a_clock_of_another_warns():
    fit = ms.poisson("Age", deaths([1, 2, 3, 4], [1, 1, 0, 1], Age=[60, 50, 55, 70])).fit()
    other = Model({"H": {"I": Gompertz(1e-3, 0.05, timescale="Age")}})
    together = Model({"H": {"D": 2 * ms.as_transition(fit), **other.transitions["H"]}})
    beside = ms.combine({"a": Model({"H": {"D": fit}}), "b": other})
    for model in (together, beside):
        with pytest.warns(ms.MsmodelsWarning, match="'Age' was a fixed covariate in the fit"):
            model.simulate({"lex_state": "H", "a": "H", "b": "H", "Age": 60}, 1, rng=1)


def test_processes_that_jump_together_warn():
    yearly = Model({"a": {"b": Cumulative([61, 62], [0.3, 0.6], timescale="Age")}})
    by_year = Model({"a": {"b": Cumulative([2001, 2002], [0.4, 0.8], timescale="Per")}})
    model, start = ms.combine({"x": yearly, "y": by_year}), {"x": "a", "y": "a", "Age": 60}
    with pytest.warns(ms.MsmodelsWarning, match="'x' and 'y' jump at the same times"):
        model.predict(start | {"Per": 2000}, [1])
    apart = model.predict(start | {"Per": 2000.5}, [1]).prob
    assert_allclose(apart.iloc[0], np.outer([0.7, 0.3], [0.6, 0.4]).ravel())


def test_a_function_may_map_labels_and_square_narrow_integers():
    start = pd.DataFrame({"lex_state": "H", "sex": ["F", "M"], "age": np.int8([100, 50])})
    model = Model({"H": {"D": lambda f: f.sex.map({"F": 1e-4, "M": 2e-4}) * f.age**2}}, {})
    assert_allclose(model.predict(start, [1], by="sex").prob["H"], np.exp([-1, -0.5]), rtol=1e-6)


@pytest.mark.parametrize("given", [0.1, lambda f: 0.1, "fit"])
def test_an_unknown_option_is_named(given):
    given = ms.poisson("1", ill()).fit() if given == "fit" else given
    with pytest.raises(ms.MsmodelsError, match=r"Unknown option.*Did you mean 'timescale'"):
        ms.as_transition(given, timescales="t")


STEPPING = Model({"H": {"D": Cumulative([1, 2], [0.2, 0.4]) * Piecewise([0, 1], [1, 2])}})


def stepping_cox(formula):
    """Times in whole months, so that events fall on the step. With survival to 2 for x = 1."""
    counts = [6, 6, 8, 20, 12, 14, 4, 10]
    end, x = np.repeat([1, 2, 3, 4] * 2, counts), np.repeat([0] * 4 + [1] * 4, counts)
    z = np.random.default_rng(1).normal(size=80)
    lex = deaths(end, end < 4, x=x, z=z).split(t=[2])
    fit = ms.cox(formula, lex, "t", ties="breslow").fit()
    risk = np.exp(fit.params.iloc[0] * x + fit.params["z"] * z)
    baseline = 18 / risk.sum() + 20 / risk[end >= 2].sum()
    return lex, fit, lambda z: np.exp(-baseline * np.exp(fit.params.iloc[0] + fit.params["z"] * z))


def test_a_jump_on_a_step_takes_the_factor_before_it():
    assert_share(STEPPING, "H", 2, "H", 0.8 * 0.6)
    assert_allclose(STEPPING.predict("H", [1, 2]).prob["H"], [0.8, 0.8 * 0.6])


@pytest.mark.parametrize("formula", ["x + I(x * (t >= 2)) + z", "x:band(t, [2]) + z"])
def test_a_cox_effect_that_steps_at_tied_events(formula):
    lex, fit, survival = stepping_cox(formula)
    model, start = Model({"H": {"D": fit}}), {"lex_state": "H", "t": 0, "x": 1, "z": 0}
    assert_share(model, start, 2, "H", survival(0))
    assert_allclose(model.predict(start, [2]).prob["H"], survival(0))
    many = pd.DataFrame(start | {"z": np.linspace(-1, 1, 200)})
    assert_share(model, many, 2, "H", survival(many.z).mean(), n=200)
    assert_allclose(ms.check_events(fit, lex).estimate, 1)


def test_a_lookup_is_not_mistaken_for_reordered_rows():
    start, rates = pd.DataFrame({"lex_state": "H", "g": [2, 1]}), pd.Series([0, 100.0])
    for function in (lambda f: rates.loc[f.g - 1], lambda f: 100.0 * (f.g.sort_values() - 1)):
        model = Model({"H": {"D": ms.as_transition(function, columns="g")}}, {})
        assert model.simulate(start, 1, rng=1).data.lex_event.tolist() == [True, False]


@pytest.fixture(scope="module")
def yearly():
    rng = np.random.default_rng(1)
    return deaths(rng.uniform(1, 8, 80), rng.random(80) < 0.7).split(t=1)


@pytest.mark.parametrize("make", [np.square, lambda t: t >= 3, lambda t: ms.band(t, [2, 4])])
def test_a_column_made_from_a_clock_by_hand_warns(yearly, make):
    fit = ms.poisson("x", yearly.assign(x=make(yearly.data.t))).fit()
    with pytest.warns(ms.MsmodelsWarning, match="'x' follows the clock 't'"):
        Model({"H": {"D": fit}})


def test_a_measurement_that_drifts_with_time_does_not_warn(yearly):
    data, rng = yearly.data, np.random.default_rng(1)
    measured = data.t + rng.normal(size=80)[data.lex_id]
    assert Model({"H": {"D": ms.poisson("x", yearly.assign(x=measured)).fit()}}).states


def test_nelson_aalen_groups_do_not_stand_still():
    lex = deaths([1, 3, 3, 4], [1, 1, 0, 0]).split(t=[2]).add_bands({"b": "t"})
    with pytest.raises(ms.MsmodelsError, match="'b' changes during follow-up"):
        Model(ms.nelson_aalen(lex, "t", by="b"))
    relapses = {"lex_id": [0, 1, 0], "at": [1, 1, 2], "to": "H"}
    lex = deaths([3] * 4, [0] * 4).add_events(relapses, "at", "to").add_counts({"k": "H"})
    model = Model({"H": {"H": ms.nelson_aalen(lex.query("k < 2"), by="k")}})
    lives = model.simulate("H", 2, n=10_000, rng=1)
    # Half move at 1, and half of those again at 2.
    assert lives.data.lex_event.sum() / 10_000 == pytest.approx(0.75, abs=4 * 0.83 / 100)


def test_cycling_lives_warn_where_their_history_is_lost():
    model = Model({"H": {"I": 1}, "I": {"H": 1}}, {"stay": ["H", "I"], "t": None})
    lives = model.simulate({"lex_state": "H", "stay": 0, "t": 0}, 5, n=200, rng=1)
    with pytest.warns(ms.MsmodelsWarning, match="'stay' starts again"):
        ms.aalen_johansen(lives, [0.5], "stay")
    with pytest.warns(ms.MsmodelsWarning, match="call add_counts before"):
        lives.query("lex_state == 'I'").add_counts({"k": "I"})


def test_a_life_table_does_not_take_rates_per_thousand_for_rates(yearly):
    table = ms.rates(yearly, {"t": [0]}, per=1000).drop(columns=["events", "exposure"])
    with pytest.raises(ms.MsmodelsError, match="made with per=1000"):
        ms.life_table(table, "t")
    halved = ms.life_table(table.assign(rate=table.estimate / 2000), "t").expectancy()
    assert_allclose(halved.estimate, 2 * yearly.data.lex_dur.sum() / yearly.data.lex_event.sum())


def test_the_delta_method_takes_a_constant_fit_within_a_sum():
    fit = ms.poisson("1", deaths([1, 2, 3, 4], [1, 1, 1, 1])).fit()
    risk = Model({"H": {"D": ms.as_transition(fit) + 0.1}}).predict(
        {"lex_state": "H", "t": 0}, 2, ci=0.95, variance="delta"
    )
    # The rate is 0.4 + 0.1, with the error 0.4 / sqrt(4).
    assert risk.se.H.item() == pytest.approx(np.exp(-1) * 2 * 0.2, rel=1e-5)


@pytest.mark.parametrize(("method", "error"), [("solve", 1e-5), ("simulate", 0.02)])
def test_a_worth_sees_the_states_of_all_processes(method, error):
    both = ms.combine({"health": Model({"H": {"D": 0.1}}), "drug": Model({"off": {"on": 0.3}})})
    risk = both.predict("H & off", 10, process="drug", method=method, rng=1)
    cost = risk.expected_value({"on": lambda f: 1.0 * (f.health == "H")})
    alive_and_on = (1 - np.exp(-1)) / 0.1 - (1 - np.exp(-4)) / 0.4
    assert cost.estimate.item() == pytest.approx(alive_and_on, rel=error)


@pytest.mark.parametrize("horizon", [1, 100, np.inf])
def test_a_quantile_is_found_just_under_a_peak(horizon):
    risk = Model({"H": {"I": 3}, "I": {"D": 3}}).predict("H", horizon)
    # The share of the ill is 3t exp(-3t), which peaks at 0.3679.
    assert risk.quantile("I", 0.367).estimate.item() == pytest.approx(
        -lambertw(-0.367).real / 3, rel=1e-4
    )
    assert np.isnan(risk.quantile("I", 0.368).estimate.item())


@pytest.mark.parametrize("frail", [False, True])
def test_robust_nelson_aalen_errors_are_not_dropped_without_a_word(frail):
    rates = np.random.default_rng(1).gamma(0.5, 2, 200) if frail else np.ones(200)
    start = pd.DataFrame({"lex_state": "H", "t": 0.0, "rate": rates})
    lives = Model({"H": {"H": lambda f: f.rate}}, ["t"]).simulate(start, 4, n=1, rng=1)
    hazards = ms.nelson_aalen(lives, "t", weights=1)
    model = Model(hazards.transitions)
    model.predict(start[:1], 3)
    told = pytest.warns(ms.MsmodelsWarning, match="cluster within persons")
    with told if frail else nullcontext():
        risk = model.predict(start[:1], 3, ci=0.95, variance="delta")
    ratio = risk.expected_transitions().se.item() / hazards.to_frame(3).se.item()
    assert ratio < 0.5 if frail else ratio == pytest.approx(1, abs=0.15)


def test_a_stratum_does_not_call_the_callers_c():
    def C(values):
        return 0 * values

    lex = deaths([1, 2, 3, 4], [1, 1, 1, 1], x=[1, 5, 1, 5])
    fit = ms.cox("1", lex, "t", strata="x > 3").fit()
    # Each stratum has two persons, and then one.
    assert fit.llf == pytest.approx(-2 * np.log(2))


def test_the_age_in_a_worth_does_not_stand_still_without_a_word():
    def value(worth, **clocks):
        risk = Model({"H": {"D": 0.1}}, **clocks).predict({"lex_state": "H", "Age": 60}, np.inf)
        return risk.expected_value({"H": worth}).estimate.item()

    with pytest.warns(ms.MsmodelsWarning, match="worth of 'H' reads 'Age'.*stand still"):
        value(lambda f: f.Age)
    # Ten years are lived, on average ten years after the start.
    assert value(lambda f: f.Age, timescales=["Age"]) == pytest.approx(700, rel=1e-5)
    assert value(lambda f: f.Age + f.lex_time) == pytest.approx(700, rel=1e-5)
    assert value(lambda f: f.Age, timescales=[]) == pytest.approx(600, rel=1e-5)


def test_a_worth_that_depends_on_other_rows_is_refused():
    risk = Model({"H": {"D": 0.1}}, ["Age"]).predict({"lex_state": "H", "Age": 60}, 10)
    with pytest.raises(ms.MsmodelsError, match="depends on the other rows"):
        risk.expected_value({"H": lambda f: f.Age - f.Age.mean()})
