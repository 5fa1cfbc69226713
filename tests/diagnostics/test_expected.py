import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import msmodels as ms
from tests.diagnostics.cohorts import (
    gompertz,
    gompertz_model,
    illness_death,
    illness_death_model,
    records,
)

# Entry at event times, and a covariate.
DATA_C = [
    (0, 2, "H", "D", 1),
    (0, 3, "H", "D", 0),
    (0, 6, "H", "H", 1),
    (2, 5, "H", "D", 1),
    (3, 7, "H", "D", 1),
    (4, 8, "H", "H", 0),
]
MOVE = {"from_state": "H", "to_state": "D"}


@pytest.fixture(scope="module")
def cohort():
    return illness_death(1500, 1, lambda rng, entry: 2012 - entry)


def test_constant_rate_by_hand_with_exact_limits():
    table = ms.check_events(0.1, records(DATA_C), {"t": [0, 3, 8]}, ci=0.9, **MOVE)
    # Years in (0, 3]: 2 + 3 + 3 + 1. In (3, 8]: 3 + 2 + 4 + 4. The death at 3 is in the first.
    assert table["t"].tolist() == [pd.Interval(0.0, 3.0), pd.Interval(3.0, 8.0)]
    assert table["observed"].tolist() == [2, 2]
    assert_allclose(table[["exposure", "expected"]], [[9, 0.9], [13, 1.3]])
    assert_allclose(table["estimate"], 2 / np.array([0.9, 1.3]))
    assert_allclose(table["lower"], stats.chi2.ppf(0.05, 4) / 2 / np.array([0.9, 1.3]))
    assert_allclose(table["upper"], stats.chi2.ppf(0.95, 6) / 2 / np.array([0.9, 1.3]))


@pytest.mark.parametrize(
    ("hazard", "integral"),
    [
        (lambda: ms.hazards.Weibull(0.5, 4, timescale="t"), lambda t, x: np.sqrt(t / 4)),
        (lambda: lambda f: 0.25 / np.sqrt(f["t"]), lambda t, x: np.sqrt(t / 4)),
        (lambda: lambda f: (1 + f["x"]) * np.exp(f["t"]), lambda t, x: (1 + x) * np.exp(t)),
        (lambda: lambda f: 1.0 * (f["t"] > 2.71), lambda t, x: np.maximum(t - 2.71, 0)),
        (
            lambda: ms.hazards.Piecewise([0, 2.5], [1, 3], timescale="t") * (lambda f: f["t"]),
            lambda t, x: t**2 / 2 + np.maximum(t**2 - 6.25, 0),
        ),
        (
            lambda: ms.hazards.Cumulative([2, 3, 8], [0.1, 0.3, 0.7], timescale="t") + 0.5,
            lambda t, x: 0.1 * (t >= 2) + 0.2 * (t >= 3) + 0.4 * (t >= 8) + 0.5 * t,
        ),
        (
            lambda: ms.hazards.Cumulative([2, 8], [0.01, 0.03], timescale="t") * (lambda f: f["t"]),
            lambda t, x: 0.01 * 2 * (t >= 2) + 0.02 * 8 * (t >= 8),
        ),
    ],
)
def test_any_kind_of_hazard_equals_its_closed_form(hazard, integral):
    start, stop, *_, x = map(np.array, zip(*DATA_C, strict=True))
    table = ms.check_events(hazard(), records(DATA_C), {"t": [0, 3, 8]}, **MOVE)
    right = [
        (integral(stop.clip(a, b), x) - integral(start.clip(a, b), x)).sum()
        for a, b in [(0, 3), (3, 8)]
    ]
    assert_allclose(table["expected"], right, rtol=1e-5)


def test_a_hazard_with_no_clock_runs_from_each_persons_entry():
    lex = records([(10, 13, "H", "D", 0), (11, 12, "H", "H", 0)]).split(t=[10.5])
    table = ms.check_events(ms.hazards.Weibull(2, 1), lex, {"t": [10, 12, 13]}, **MOVE)
    assert_allclose(table["expected"], [2**2 + 1**2, 3**2 - 2**2])


def test_breslow_fit_expects_its_own_events_in_every_band_and_level():
    lex = records(DATA_C)
    fit = ms.cox("x", lex, "t", ties="breslow").fit()
    for options in ({"bands": {"t": [0, 2, 5, 8]}}, {"by": "x"}):
        table = ms.check_events(fit, lex, **options)
        assert_allclose(table["expected"], table["observed"], atol=1e-7)


def test_stratified_and_joint_fits_expect_their_own_events(cohort):
    for fit in (
        ms.cox("1", cohort, "Per", strata=["sex", "lex_state"], ties="breslow").fit(),
        ms.poisson("lex_state * sex + I(Per - 2005)", cohort).fit(),
    ):
        table = ms.check_events(fit, cohort, by="sex")
        assert table["from_state"].tolist() == ["H", "H", "I", "I"]
        assert_allclose(table["expected"], table["observed"], rtol=1e-5)


def test_a_foreign_fit_expects_its_own_events(cohort):
    import statsmodels.formula.api as smf

    data = cohort.query("lex_state == 'I'").data
    data = data.assign(died=data["lex_event"].astype(int))
    fit = smf.poisson("died ~ sex", data, exposure=data["lex_dur"]).fit(disp=False)
    table = ms.check_events(fit, cohort, by="sex", from_state="I", to_state="D")
    assert_allclose(table["expected"], data.groupby("sex")["died"].sum())


def test_pooled_and_stacked_fits(cohort):
    pooled = ms.check_events(ms.poisson("1", cohort, "H", ["I", "D"]).fit(), cohort)
    assert set(pooled["to_state"].item().split(" or ")) == {"I", "D"}
    assert_allclose(pooled["estimate"], 1)
    stacked = cohort.stack()
    apart = ms.check_events(ms.poisson("lex_target", stacked, "H", ["I", "D"]).fit(), stacked)
    assert_allclose(apart["estimate"], [1, 1])
    assert apart["observed"].sum() == pooled["observed"].item()


def test_right_model_passes_and_wrong_one_is_flagged(cohort):
    right = ms.check_events(illness_death_model(), cohort, {"Per": 4}, "sex", ci=0.999)
    assert len(right) == 18
    assert ((right["lower"] < 1) & (right["upper"] > 1)).all()
    wrong = ms.check_events(illness_death_model(ill_dead=0.2), cohort, ci=0.999)
    assert (wrong["lower"] > 1).tolist() == [False, False, True]


def test_a_missing_trend_shows_in_the_bands():
    lex = gompertz("Age", 1e-4, 0.1, np.linspace(50, 70, 2000), 10, 2)
    bands = {"Age": [50, 60, 70, 80]}
    flat = ms.check_events(ms.poisson("1", lex).fit(), lex, bands)
    assert flat["upper"].iloc[0] < 1 < flat["lower"].iloc[-1]
    true = ms.check_events(gompertz_model("Age", 1e-4, 0.1), lex, bands, ci=0.999)
    assert ((true["lower"] < 1) & (true["upper"] > 1)).all()


def test_a_split_fit_is_run_in_continuous_time_without_a_warning():
    lex = gompertz("Age", 1e-4, 0.1, np.linspace(50, 70, 300), 10, 2).split(Age=5)
    fit = ms.poisson("Age", lex).fit()
    (level, slope), age = fit.params, lex.data["Age"]
    right = np.exp(level + slope * age) * np.expm1(slope * lex.data["lex_dur"]) / slope
    table = ms.check_events(fit, lex)
    assert_allclose(table["expected"], right.sum(), rtol=1e-6)
    assert table["estimate"].item() < 0.9


def test_splitting_changes_nothing_and_cells_are_those_of_rates(cohort):
    hazard = ms.hazards.Weibull(1.5, 5) * (lambda f: np.where(f["sex"] == "F", 1, 2))
    model = ms.MultiStateModel({"H": {"I": hazard, "D": 0.1}, "I": {"D": hazard}}, ["Per"])
    options = {"bands": {"Per": [2002, 2007], "window": 5}, "by": "sex"}
    whole = ms.check_events(model, cohort, **options)
    pd.testing.assert_frame_equal(whole, ms.check_events(model, cohort.split(Per=1.3), **options))
    keys = ["from_state", "to_state", "sex", "Per", "window"]
    both = whole.merge(ms.rates(cohort, **options), on=keys, validate="1:1")
    assert len(both) == len(whole)
    assert_allclose(both[["observed", "exposure_x"]], both[["events", "exposure_y"]])


def test_a_transition_that_the_model_lacks_is_listed(cohort):
    model = ms.MultiStateModel({"H": {"I": 0.2}, "I": {"D": 0.3}})
    last = ms.check_events(model, cohort).iloc[-1]
    assert (last.from_state, last.to_state, last.expected, last.estimate) == ("H", "D", 0, np.inf)
    assert ms.check_events(model, cohort, to_state="I")["to_state"].tolist() == ["I"]


def test_integer_states_and_returns_to_the_same_state():
    lex = records([(0, 2, 1, 1, 0), (0, 3, 1, 2, 0)], event=np.array([True, True]))
    table = ms.check_events(ms.MultiStateModel({1: {1: 0.2, 2: 0.4}}), lex)
    assert table["to_state"].tolist() == [1, 2]
    assert_allclose(table[["observed", "expected"]], [[1, 1], [1, 2]])


def test_follow_up_past_a_cox_baseline_warns():
    fit = ms.cox("x", records(DATA_C), "t").fit()
    with pytest.warns(ms.MsmodelsWarning, match="known up to t 8, but follow-up runs to 12"):
        ms.check_events(fit, records([(0, 12, "H", "D", 1)]))


def test_follow_up_before_a_cox_baseline_warns():
    fit = ms.cox("x", records(DATA_C).window(t=(1, 8)), "t").fit()
    with pytest.warns(ms.MsmodelsWarning, match="known from t 1, but follow-up begins at 0"):
        ms.check_events(fit, records(DATA_C))


def test_each_stratum_answers_only_for_its_own_records():
    # x = 1 is followed from 0 to 7, and x = 0 from 0 to 8.
    lex = records(DATA_C)
    fit = ms.cox("1", lex, "t", strata="x").fit()
    assert_allclose(ms.check_events(fit, lex, by="x")["expected"], [1, 3])
    with pytest.warns(ms.MsmodelsWarning, match=r"up to t 7, but follow-up runs to 7\.5"):
        ms.check_events(fit, records([(0, 7.5, "H", "D", 1), (0, 8, "H", "H", 0)]))


def test_returns_of_two_combined_processes_add_up():
    falls, visits = ms.MultiStateModel({"A": {"A": 0.2}}), ms.MultiStateModel({"B": {"B": 0.5}})
    model = ms.combine({"falls": falls, "visits": visits})
    lives = model.simulate("A & B", 10, n=20, rng=1)
    table = ms.check_events(model, lives)
    assert table["observed"].tolist() == [lives.data["lex_event"].sum()]
    assert_allclose(table["expected"], (0.2 + 0.5) * 10 * 20)


def test_bad_input_is_refused_by_name():
    lex = records(DATA_C)
    fit = ms.cox("x", lex, "t").fit()
    late = ms.hazards.Piecewise([1], [0.1], timescale="t")
    on_x = ms.hazards.Gompertz(1, 1, timescale="x")
    for call, text in [
        (lambda: ms.check_events(0.1, lex), "from_state= and to_state="),
        (lambda: ms.check_events(fit, lex.data), "must be a Lexis"),
        (lambda: ms.check_events(fit, lex, to_state="Dead"), "Unknown to_state 'Dead'"),
        (lambda: ms.check_events(fit, lex, by="sex"), "Unknown column 'sex'"),
        (lambda: ms.check_events(fit, lex, ci=95), "ci must be a level"),
        (lambda: ms.check_events(fit, records([(0, 1, "H", "D", np.nan)])), "'x', which is miss"),
        (lambda: ms.check_events(fit, records([(0, 1, "I", "D", 1)], states=["I", "D"])), "No rec"),
        (lambda: ms.check_events(late, lex, **MOVE), "begins at t 1, but follow-up at 0"),
        (lambda: ms.check_events(on_x, lex, **MOVE), "would stand still"),
        (lambda: ms.check_events(lambda f: 1 - f["t"], lex, **MOVE), "H -> D is negative"),
    ]:
        with pytest.raises(ms.MsmodelsError, match=text):
            call()


def test_a_cox_term_that_was_held_does_not_run_without_a_word():
    rng = np.random.default_rng(1)
    rows = pd.DataFrame({"onset": rng.uniform(40, 80, 300), "to": "D"})
    rows["end"] = rng.exponential(5 * np.exp(-0.08 * (rows.onset - 60)))
    lex = ms.Lexis(rows, {"t": 0, "Age": "onset"}, {"t": "end"}, entry_state="H", exit_state="to")
    with pytest.warns(ms.MsmodelsWarning, match="not as it was fitted.*'Age' moves with time"):
        ms.check_events(ms.cox("Age", lex, "t").fit(), lex)
    for fit in ms.cox("onset", lex, "t").fit(), ms.cox("Age", lex, "t", exact=True).fit():
        assert ms.check_events(fit, lex).expected.item() == pytest.approx(300)
