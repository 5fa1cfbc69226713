"""Which columns are clocks, and what restarts them. Warnings are errors, so silence is tested."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import msmodels as ms

WELL = {"lex_state": "Well", "t": 0}
WEIBULL = ms.hazards.Weibull(3, 4, timescale="t")


def illness():
    """Four of eight fall ill at 2. Deaths: 2 in 28 years while well, then 2 in 3, then 1 in 6."""
    data = {"left": [5] * 4 + [2.5, 2.5, 6, 6], "ill": [np.nan] * 4 + [2] * 4}
    ends = np.where([1, 1, 0, 0, 1, 1, 1, 0], "Dead", "Well")
    lex = ms.Lexis(data, {"t": 0}, {"t": "left"}, entry_state="Well", exit_state=ends)
    return lex.cut("ill", "Ill", timescale="t", new_timescale="tIll")


def patients(clock, entry=0):
    data = {"in": entry, "left": [0.5, 0.5, 4, 4], "end": ["Dead", "Dead", "Dead", "Ill"]}
    return ms.Lexis(data, {clock: "in"}, {clock: "left"}, entry_state="Ill", exit_state="end")


def illness_death(onset, death, timescales=None):
    return ms.MultiStateModel({"Well": {"Ill": onset}, "Ill": {"Dead": death}}, timescales)


def test_a_clock_that_ran_on_in_a_fit_cannot_quietly_restart():
    onward = ms.cox("1", illness(), "t", "Ill", "Dead").fit()
    other = ms.as_transition(0.1)
    other.timescales = {"t": "Ill"}
    for onset, timescales in [(other, None), (0.1, {"t": "Ill"})]:
        with pytest.warns(ms.MsmodelsWarning, match="restarts the clock 't' at 'Ill', but"):
            illness_death(onset, onward, timescales)
    prevalent = ms.cox("1", patients("t", 0.25), "t").fit()
    with pytest.warns(ms.MsmodelsWarning, match="'t' restarts at 'Ill' in one transition"):
        illness_death(other, prevalent)
    illness_death(other, prevalent, {"t": "Ill"})
    illness_death(other, ms.poisson("1", illness(), "Ill", "Dead").fit())


def test_rows_that_each_begin_at_0_suit_a_restart_and_recurrences_on_one_clock_do_not():
    stays = {"left": [1, 2, 3, 4], "from": ["Well", "Ill"] * 2, "to": ["Ill", "Dead"] * 2}
    lex = ms.Lexis(stays, {"t": 0}, {"t": "left"}, entry_state="from", exit_state="to")
    illness_death(0.1, ms.cox("1", lex, "t", "Ill", "Dead").fit(), {"t": "Ill"})
    rows = {"id": 1, "a": [0, 1, 3], "b": [1, 3, 4], "d": [True, True, False]}
    states = {"entry_state": "Well", "exit_state": "Well", "event": "d"}
    lex = ms.Lexis(rows, {"t": "a"}, {"t": "b"}, id="id", **states)
    with pytest.warns(ms.MsmodelsWarning, match="restarts the clock 't' at 'Well', but"):
        ms.MultiStateModel({"Well": {"Well": ms.cox("1", lex, "t").fit()}}, {"t": "Well"})


@pytest.mark.parametrize("entry", [0, [0, 0, 0, 0.25]])
def test_a_cohort_of_patients_takes_its_restart_from_another_fit(entry):
    onset = ms.poisson("1", illness(), "Well", "Ill").fit()
    model = illness_death(onset, ms.cox("1", patients("tIll", entry), "tIll").fit())
    assert model.timescales["tIll"] == ("Ill",)
    model.predict(WELL, 1)


def test_a_clock_read_only_in_a_later_state_is_queried(tmp_path):
    model = illness_death(0.2, 2 * WEIBULL)
    model.save(tmp_path / "model.msm")
    again = ms.MultiStateModel(model.transitions)
    for run in (model.predict, model.simulate, ms.load(tmp_path / "model.msm").predict):
        with pytest.warns(ms.MsmodelsWarning, match="'t', which nothing restarts"):
            run(WELL, 5)
    with pytest.warns(ms.MsmodelsWarning, match="'t', which nothing restarts"):
        again.predict(WELL, 5)


def test_it_is_not_queried_where_anything_shows_that_it_runs_on(tmp_path):
    illness_death(0.2, WEIBULL).predict({**WELL, "t": 1}, 5)
    illness_death(0.2, WEIBULL).predict({**WELL, "lex_state": "Ill"}, 5)
    illness_death(WEIBULL, WEIBULL).predict(WELL, 5)
    illness_death(0.2, ms.poisson("t", illness(), "Ill", "Dead").fit()).predict(WELL, 5)
    declared = illness_death(0.2, WEIBULL, ["t"])
    declared.save(tmp_path / "model.msm")
    for model in (ms.MultiStateModel(declared.transitions), ms.load(tmp_path / "model.msm")):
        model.predict(WELL, 5)


def test_a_cohort_of_patients_is_queried_though_an_earlier_fit_has_a_clock_of_its_name():
    onset = ms.poisson("1", illness(), "Well", "Ill").fit()
    model = illness_death(onset, ms.cox("1", patients("t"), "t").fit())
    with pytest.warns(ms.MsmodelsWarning, match="'t', which nothing restarts"):
        model.predict(WELL, 1)


def test_an_estimate_without_a_clock_is_queried_in_a_later_state():
    death = ms.nelson_aalen(patients("t"))
    with pytest.warns(ms.MsmodelsWarning, match="Ill -> Dead names no clock"):
        illness_death(0.2, death).predict("Well", 1)
    illness_death(0.2, death).predict("Ill", 1)
    ms.MultiStateModel(ms.nelson_aalen(illness())).predict("Well", 1)


def test_a_restarting_clock_at_0_waits_for_its_state():
    fit = ms.poisson("lex_state + I(np.nan_to_num(tIll) >= 1)", illness()).fit()
    model = ms.MultiStateModel({"Well": {"Ill": 0.2, "Dead": fit}, "Ill": {"Dead": fit}})
    prob = model.predict({**WELL, "tIll": 0}, 4).prob
    assert_allclose(prob["Well"], np.exp(-4 * (0.2 + 2 / 28)), atol=1e-6)
    with pytest.warns(ms.MsmodelsWarning, match="'tIll' starts on entry to 'Ill'"):
        model.predict({**WELL, "tIll": 0.5}, 4)


def test_a_clock_that_the_first_state_needs_runs_there():
    for onset in (WEIBULL, lambda f: 3 * f.t**2 / 64):
        prob = illness_death(onset, WEIBULL, {"t": "Ill"}).predict(WELL, 4).prob
        assert_allclose(prob["Well"], np.exp(-1), atol=1e-6)


def test_a_function_that_provides_for_a_missing_clock_is_queried_when_given_0():
    model = illness_death(lambda f: 0.1 + f.t.fillna(0), 0.1, {"t": "Ill"})
    with pytest.warns(ms.MsmodelsWarning, match="'t' starts on entry to 'Ill'"):
        model.predict(WELL, 1)


def foreign(name):
    rows = pd.DataFrame({name: [60, 60, 70, 70], "deaths": [9, 11, 19, 21]})
    family = sm.families.Poisson()
    return sm.GLM.from_formula(f"deaths ~ {name}", rows, family=family, exposure=[1000] * 4).fit()


def test_a_possible_clock_is_queried_though_another_transition_brings_one():
    for name, hazard in [("alder", foreign("alder")), ("Age", WEIBULL * (lambda f: f.Age / 60))]:
        exits, start = {"Well": {"Dead": hazard, "Left": WEIBULL}}, {**WELL, name: 60}
        with pytest.warns(ms.MsmodelsWarning, match=f"reads '{name}' and cannot say"):
            ms.MultiStateModel(exits).predict(start, 1)
        ms.MultiStateModel(exits, ["t"]).predict(start, 1)


def test_ordinary_covariates_and_unread_columns_are_not_queried():
    model = ms.MultiStateModel({"Well": {"Dead": lambda f: f.bmi / 100, "Left": WEIBULL}})
    model.predict({**WELL, "bmi": 25, "Age": 60}, 1)


def test_a_covariate_named_time_stands_still_in_a_model_without_clocks():
    model = ms.MultiStateModel({"Well": {"Dead": lambda f: 0.01 * f["time"]}}, {})
    start = {"lex_state": "Well", "time": 2}
    assert_allclose(model.predict(start, 10).prob["Well"], np.exp(-0.2), atol=1e-6)
    lives = model.simulate(start, 10, rng=1)
    assert list(lives.timescales) == ["time_"]
    assert lives.data["time"].item() == 2
    unread = ms.MultiStateModel({"Well": {"Dead": 0.1}}).simulate(start, 10, rng=1)
    assert list(unread.timescales) == ["time"]
    assert unread.data["time"].item() == 2
