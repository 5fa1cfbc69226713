"""Predictions from fitted models, against R and against sums written out."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import msmodels as ms

pytestmark = pytest.mark.filterwarnings("ignore:The Poisson fit of .* expects about")
START = pd.DataFrame({"lex_state": "DM", "Per": 1995, "Age": 60, "DMdur": 5, "sex": ["M", "F"]})


def diabetes_model(lex, knots, proportional=False):
    def fit(origin, target, extra=""):
        kind = "ins" if target == "Ins" else "dead"
        age, duration = knots[f"age_{kind}"], knots[f"dur_{kind}"]
        terms = f"Ns(Age, knots={age}) + Ns(DMdur, knots={duration}) + I(Per - 2000) + sex"
        return ms.poisson(terms + extra, lex, origin, target).fit()

    if proportional:
        dead = on_insulin = fit(["DM", "Ins"], ["Dead", "Dead(Ins)"], " + lex_state")
    else:
        dead = fit("DM", "Dead")
        on_insulin = fit("Ins", "Dead(Ins)", f" + Ns(tIns, knots={knots['tins_dead']})")
    transitions = {"DM": {"Ins": fit("DM", "Ins"), "Dead": dead}, "Ins": {"Dead(Ins)": on_insulin}}
    return ms.MultiStateModel(transitions)


@pytest.mark.parametrize("kind", ["separate", "proportional"])
def test_diabetes_occupancy(diabetes_split, diabetes_reference, kind):
    model = diabetes_model(diabetes_split, diabetes_reference["knots"], kind == "proportional")
    result = model.predict(START, [1, 2, 5, 8, 12], by="sex")
    for sex, expected in diabetes_reference["occupancy"][kind].items():
        assert_allclose(result.prob.loc[sex], pd.DataFrame(expected["prob"]), atol=1e-5)
        years = result.time_in_state().estimate[sex]
        assert_allclose(years, pd.Series(expected["years_in_state"])[years.index], atol=1e-4)


def test_diabetes_from_diagnosis(diabetes, diabetes_reference):
    model = diabetes_model(diabetes, diabetes_reference["knots"])
    expected = diabetes_reference["exact_from_diagnosis"]["occupancy"]
    prob = model.predict(START[:1].assign(DMdur=0), expected["time"]).prob
    assert_allclose(prob, pd.DataFrame(expected["prob"]), atol=1e-5)


def test_competing_cox_models_equal_survfit(shared, histories_reference):
    data = pd.read_csv(shared / "data" / "mgus2.csv")
    data["months"] = data.ptime.where(data.pstat == 1, data.futime)
    data["end"] = np.select([data.pstat == 1, data.death == 1], ["PCM", "Dead"], "MGUS")
    lex = ms.Lexis(data, {"t": 0}, {"t": "months"}, entry_state="MGUS", exit_state="end")
    fits = {
        to: ms.cox("age + sex", lex, "t", "MGUS", to, ties="breslow").fit()
        for to in ("PCM", "Dead")
    }
    man = {"lex_state": "MGUS", "t": 0, "age": 70, "sex": "M"}
    expected = histories_reference["mgus2"]
    prob = ms.MultiStateModel({"MGUS": fits}).predict(man, expected["months"]).prob
    assert_allclose(prob, pd.DataFrame(expected["breslow_prob_man_70"]), atol=1e-7)


@pytest.fixture(scope="module")
def lives():
    ill = ms.hazards.Weibull(0.7, 4, timescale="d")
    model = ms.MultiStateModel({"H": {"I": 0.3, "D": 0.05}, "I": {"D": ill}}, {"t": None, "d": "I"})
    start = pd.DataFrame({"lex_state": "H", "t": 0, "x": np.linspace(-1, 1, 300)})
    return model.simulate(start, 12, rng=1)


def test_cox_into_a_cox_on_a_restarting_clock(lives):
    to_ill = ms.cox("x", lives, "t", "H", "I").fit()
    dying = ms.cox("I(t - d)", lives, "d", "I", "D").fit()
    model = ms.MultiStateModel({"H": {"I": to_ill}, "I": {"D": dying}})
    data = lives.data
    entries = np.sort(data.lex_dur[(data.lex_state == "H") & (data.lex_next == "I")])
    well = np.exp(
        -to_ill.cumulative_hazard(pd.DataFrame({"x": [0.5]}), entries).estimate.to_numpy()
    )
    entering = -np.diff(well, prepend=1)

    def ill(t):
        s = entries[entries <= t]
        base = dying.cumulative_hazard(pd.DataFrame({"t": [0], "d": [0]}), (t - s)[::-1]).estimate
        return entering[: len(s)] @ np.exp(
            -base.to_numpy()[::-1] * np.exp(dying.params.iloc[0] * s)
        )

    start = {"lex_state": "H", "t": 0, "x": 0.5}
    assert_allclose(model.predict(start, [2, 7]).prob["I"], [ill(2), ill(7)], atol=1e-5)
    with pytest.warns(ms.MsmodelsWarning, match="H -> I is needed past t = 12"):
        ms.MultiStateModel({"H": {"I": to_ill}}).predict(start, 13)


def test_cox_draws_include_the_baseline(lives):
    fit = ms.cox("x", lives, "t", "H", "I").fit()
    hazard = fit.cumulative_hazard(pd.DataFrame({"x": [1]}), [2]).iloc[0]
    model = ms.MultiStateModel({"H": {"I": fit}})
    result = model.predict({"lex_state": "H", "t": 0, "x": 1}, 2, ci=0.95, draws=2000, rng=1)
    limits = [result.upper["H"].item(), result.lower["H"].item()]
    assert_allclose(-np.log(limits), [hazard.lower, hazard.upper], rtol=0.025)


@pytest.mark.filterwarnings("ignore:Empty or tiny risk set")
def test_nelson_aalen_transitions_give_aalen_johansen(lives):
    steps = ms.nelson_aalen(lives, "t")
    model = ms.MultiStateModel({"H": {"I": steps, "D": steps}, "I": {"D": steps}})
    predicted = model.predict({"lex_state": "H", "t": 0}, [1, 4, 9])
    observed = ms.aalen_johansen(lives, [1, 4, 9], "t")
    assert_allclose(predicted.prob, observed.prob[predicted.prob.columns], atol=1e-12)
    assert_allclose(predicted.time_in_state().estimate, observed.time_in_state().estimate, 1e-10)


def test_a_clustered_fit_uses_its_clustered_covariance():
    # Half of the persons have all the events, so the clustered variance of the log rate is
    # sum((events - 5) ** 2) / 200 ** 2 = 1 / 40, where the model's own is 1 / 200.
    model = ms.MultiStateModel(
        {"A": {"A": ms.hazards.Cumulative(np.arange(1, 11), np.arange(1, 11))}}
    )
    often = model.simulate(pd.DataFrame({"lex_state": ["A"] * 20}), 10, rng=1).data
    never = pd.DataFrame(
        {"lex_id": range(20, 40), "time": 0.0, "lex_dur": 10.0, "lex_event": False}
    )
    data = pd.concat([often[never.columns], never]).rename(columns=lambda x: x.removeprefix("lex_"))
    lex = ms.Lexis(
        data, {"t": "time"}, duration="dur", entry_state="A", exit_state="A", id="id", event="event"
    )
    fit = ms.poisson("1", lex, "A", "A").fit(cov_type="cluster")
    result = ms.MultiStateModel({"A": {"A": fit}}).predict(
        {"lex_state": "A", "t": 0}, 2, ci=0.9, rng=1
    )
    assert result.expected_transitions().se.item() == pytest.approx(np.sqrt(1 / 40), rel=0.1)
