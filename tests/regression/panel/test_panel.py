"""Panel fits: closed forms, R's msm, the truth behind synthetic data, and bad input."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import msmodels as ms
from msmodels.regression.panel import _maximise

from .visits import CODES, MOVES, TRUE, coded, generator, panel, survey

TERMS = "I(age - 70) + g"


@pytest.fixture(scope="module")
def fit():
    return panel(TERMS, survey(1500), timescales="age").fit()


@pytest.fixture(scope="module")
def plain():
    return panel("1", survey()).fit()


def pairs(counts):
    """Two visits a year apart for each person, from counts such as {"HI": 3}."""
    states = "".join(key * count for key, count in counts.items())
    rows = np.arange(len(states))
    return pd.DataFrame({"id": rows // 2, "t": rows % 2, "s": list(states)})


def test_two_states_have_a_closed_form():
    fit = panel(
        "1", pairs({"HH": 80, "HI": 20, "IH": 15, "II": 35}), [MOVES[0], MOVES[2]], ()
    ).fit()

    def rates(p):
        return p / p.sum() * -np.log(1 - p.sum())

    p = np.array([0.2, 0.3])
    slopes = np.array([(rates(p + h) - rates(p - h)) / 2e-6 for h in 1e-6 * np.eye(2)])
    assert_allclose(fit.rates().estimate, rates(p), rtol=1e-8)
    assert_allclose(fit.rates().se, np.sqrt(p * (1 - p) / [100, 50] @ slopes**2), rtol=1e-7)
    assert fit.llf == pytest.approx(np.log([0.8, 0.2, 0.3, 0.7]) @ [80, 20, 15, 35])
    assert (fit.nobs, fit.n_events, fit.df_model) == (150, 35, 0)


def test_with_only_exact_deaths_it_is_the_exact_poisson_fit():
    visits = survey().replace({"s": {"I": "H"}})
    ends = visits.groupby("id").last().assign(entry=lambda d: d.age - d.t)
    lex = ms.Lexis(ends, {"age": "entry"}, {"age": "age"}, entry_state="H", exit_state="s")
    formula = "Ns(age, knots=[60, 70, 80]) + g + I(age > 75)"
    fit = panel(formula, visits, [("H", "D")], timescales="age", weights="w").fit()
    other = ms.poisson(formula, lex, weights="w").fit()
    assert_allclose(fit.params, other.params, atol=1e-6)
    assert_allclose(fit.cov_params(), other.cov_params(), atol=1e-6)
    assert_allclose(fit.residuals("score"), other.residuals("score"), atol=1e-5)
    assert fit.llf == pytest.approx(other.llf, rel=1e-8)


def test_rates_that_change_with_age_are_recovered(fit):
    distance = fit.params - TRUE.ravel()
    assert distance @ np.linalg.solve(fit.cov_params(), distance) < 26.2  # chi-squared, 12 df, 99%
    assert fit.params.index[:3].tolist() == ["H->I:Intercept", "H->I:I(age - 70)", "H->I:g[T.b]"]


def test_a_pilot_sample_leads_to_the_same_fit(fit, monkeypatch):
    monkeypatch.setattr(_maximise, "_PILOT", 300)
    assert_allclose(fit.model.fit().params, fit.params, atol=1e-7)


def test_rates_are_labelled_and_agree_with_the_transitions(fit):
    new = pd.DataFrame({"age": [70, 80], "g": ["a", "b"]}, pd.Index(["p", "q"], name="who"))
    rates = fit.rates(new, ci=0.9)
    assert rates.index.names == ["who", "from_state", "to_state"]
    assert rates.loc["q"].index.tolist() == MOVES
    assert_allclose(rates.estimate["q"], np.exp(fit.params.to_numpy().reshape(4, 3) @ [1, 10, 1]))
    assert_allclose(rates.upper["p"], np.exp(fit.conf_int(0.1)[1].iloc[::3]))
    pd.testing.assert_frame_equal(fit.rates(new.iloc[0], ci=0.9), rates.loc["p"])
    expected = rates.estimate.xs(("I", "D"), level=[1, 2])
    assert_allclose(fit.transitions["I"]["D"].rate(new), expected)
    assert_allclose(fit.predict(new.assign(lex_transition="I->D")), expected)
    for call, message in [
        (fit.rates, "needs the column 'age', 'g'"),
        (lambda: fit.predict(new), "lex_transition"),
        (lambda: fit.predict(new.assign(lex_transition="D->H")), "D->H"),
        (lambda: ms.as_transition(fit).rate(new), "fit.transitions"),
        (lambda: ms.MultiStateModel({"I": {"H": fit.transitions["H"]["I"]}}), "not fitted to"),
        (fit.residuals, "no martingale residuals"),
        (fit.concordance, "times of events"),
    ]:
        with pytest.raises(ms.MsmodelsError, match=message):
            call()


def test_tables_and_figures_keep_the_transitions_apart(fit):
    ratios = np.exp(fit.params.to_numpy().reshape(4, 3))
    table = ms.ratio_table(fit, terms=[f"{a}->{b}:g" for a, b in MOVES]).to_frame()
    assert_allclose(table.estimate.iloc[1::2], ratios[:, 2])
    ax = ms.plot.terms(fit, "g")
    assert_allclose([line.get_ydata()[1] for line in ax.lines[:4]], ratios[:, 2])
    assert [text.get_text() for text in ax.get_legend().texts] == [f"{a}->{b}" for a, b in MOVES]
    axes = np.ravel(ms.plot.rates(fit, {"age": [70, 75], "g": "a"}))
    drawn = [line.get_ydata()[0] for ax in axes for line in ax.lines]
    assert_allclose(sorted(drawn), sorted(ratios[:, 0]))


def test_predictions_use_the_joint_covariance_and_survive_a_file(plain, tmp_path):
    def prob(params):
        return linalg.expm(3 * generator(np.exp(params)))[0]

    b = plain.params.to_numpy()
    slopes = np.array([(prob(b + h) - prob(b - h)) / 2e-6 for h in 1e-6 * np.eye(4)])
    se = np.sqrt(np.diag(slopes.T @ plain.cov_params().to_numpy() @ slopes))
    plain.save(tmp_path / "fit.msm")
    ms.MultiStateModel(plain.transitions).save(tmp_path / "model.msm")
    for model in (
        ms.MultiStateModel(plain.transitions),
        ms.MultiStateModel({"H": {"I": plain, "D": plain}, "I": {"H": plain, "D": plain}}),
        ms.MultiStateModel(ms.load(tmp_path / "fit.msm").transitions),
        pickle.loads(pickle.dumps(ms.load(tmp_path / "model.msm"))),
    ):
        risk = model.predict("H", [3], ci=0.95, variance="delta")
        assert_allclose(risk.prob[list("HID")].iloc[0], prob(b), atol=1e-6)
        assert_allclose(risk.se[list("HID")].iloc[0], se, rtol=1e-4)


def test_order_labels_and_units_change_nothing(plain):
    visits = survey().sample(frac=1, random_state=0)
    numbers = {"H": 3, "I": 1, "D": 2}
    other = visits.assign(id="p" + visits.id.astype(str), s=visits.s.map(numbers) * 1.0)
    moves = [(numbers[a], numbers[b]) for a, b in MOVES[::-1]]
    days = panel("1", other.assign(t=other.t * 365.25), moves, 2).fit()
    assert_allclose(days.rates()[::-1] * 365.25, plain.rates(), rtol=1e-6)
    dates = pd.Timestamp(2000, 1, 1) + pd.to_timedelta(visits.t * 365.25, "D")
    mapping = {"H": ["I", "D"], "I": ["H", "D"]}
    assert_allclose(
        panel("1", visits.assign(t=dates).set_index(["id", "t"]), mapping).fit().params,
        plain.params,
        1e-3,
    )


def test_visits_that_tell_nothing_change_nothing(plain):
    visits = survey()
    dead = visits[visits.s == "D"]
    between = visits[visits.s != "D"].query("t == 0").assign(t=1e-3, s="any")
    once = visits.head(1).assign(id=-1)
    more = pd.concat([visits, dead.assign(t=20), dead.assign(t=21, s="any"), between, once])
    fit = panel("1", more, censored={"any": list("HID")}).fit()
    assert fit.llf == pytest.approx(plain.llf, rel=1e-10)
    assert_allclose(fit.cov_params(), plain.cov_params(), rtol=1e-6)
    assert "With no interval: 1" in " ".join(str(fit.summary()).split())


def test_weights_are_copies_of_persons():
    visits = coded(survey()).eval("w = w - 1")
    copies = pd.concat([visits[visits.w > 0], visits[visits.w > 1].eval("id = id + 1000")])
    weighted = panel("g", visits, censored=CODES, weights="w").fit()
    assert_allclose(weighted.params, panel("g", copies, censored=CODES).fit().params, atol=1e-6)
    clustered = panel("g", copies, censored=CODES).fit(groups="id % 1000")
    assert_allclose(weighted.cov_params(), clustered.cov_params(), atol=1e-6)


def test_only_earlier_visits_need_covariates():
    visits = survey()
    last = ~visits.id.duplicated(keep="last")
    expected = panel("x", visits).loglike(np.full(8, -1.0))
    visits.loc[last, "x"] = np.nan
    assert panel("x", visits).loglike(np.full(8, -1.0)) == expected
    gap = visits.index[~last & (visits.t > 0)][0]
    visits.loc[gap, "x"] = np.nan
    with pytest.raises(ms.MsmodelsError, match=f"'x' at 1 of .*ids {visits.id[gap]}"):
        panel("x", visits)
    fit = panel("x", visits, missing="drop").fit()
    assert fit.llf == panel("x", visits.drop(gap)).fit().llf
    assert "1 visits with missing" in str(fit.summary())


def test_comparison(plain):
    visits = survey()
    large = panel({("H", "I"): "g", ("I", "D"): "x"}, visits[::-1], MOVES[::-1]).fit()
    test = ms.lr_test(plain, large)
    assert (test.df, test.statistic) == (2, pytest.approx(2 * (large.llf - plain.llf)))
    fewer = panel("1", visits, [*MOVES[:1], *MOVES[2:]]).fit()
    table = ms.compare({"plain": plain, "fewer": fewer})
    assert_allclose(table[["aic", "bic"]], [[one.aic, one.bic] for one in (plain, fewer)])
    for small, other, message in [
        (fewer, plain, "only one has H -> D, and a rate of 0"),
        (panel({("H", "D"): "g"}, visits).fit(), large, "gives 'H->D:g'"),
        (panel("1", visits, exact=()).fit(), large, "same state, exact and censored"),
        (panel("1", visits[visits.id > 0]).fit(), large, "different records"),
        (ms.poisson("1", {"d": [1], "y": [1]}, events="d", exposure="y").fit(), large, "only one"),
        ([plain, fewer], large, "more than one fit"),
    ]:
        with pytest.raises(ms.MsmodelsError, match=message):
            ms.lr_test(small, other)


def test_a_move_that_is_never_needed_is_named():
    visits = pairs({"HH": 80, "HI": 20, "II": 35})
    with pytest.warns(ms.MsmodelsWarning, match="cannot identify the rate of 'I->H':"):
        fit = panel("1", visits, [MOVES[0], MOVES[2]], ()).fit()
    assert_allclose(fit.rates().estimate, [-np.log(0.8), 0], atol=1e-8)
    assert fit.rates().se.isna().tolist() == [False, True]


def test_rates_that_only_count_together_are_named():
    visits = pairs({"HH": 80, "H?": 20})
    with pytest.warns(ms.MsmodelsWarning, match="cannot identify the rate of 'H->I', 'H->D':"):
        fit = panel("1", visits, MOVES[:2], (), censored={"?": ["I", "D"]}).fit()
    assert fit.rates().estimate.sum() == pytest.approx(-np.log(0.8))
    assert fit.bse.isna().all()


@pytest.mark.parametrize(
    ("counts", "moves", "named"),
    [
        ({"HH": 80, "HD": 20}, [MOVES[0], MOVES[3]], "'(H->I|I->D)'"),
        ({"HH": 40, "HI": 60, "IH": 60, "II": 40}, [MOVES[0], MOVES[2]], "'H->I', 'I->H'"),
        ({"HI": 20}, MOVES[:1], "'H->I'"),
        ({"HH": 80, "HD": 20}, MOVES[1::2], "'I->D'"),
    ],
)
def test_rates_that_are_too_fast_or_unseen_are_named(counts, moves, named):
    with pytest.warns(ms.MsmodelsWarning) as caught:
        panel("1", pairs(counts), moves, ()).fit()
    assert pd.Series([str(w.message) for w in caught]).str.count(f"identify.* {named}").sum() == 1


def test_fast_rates_that_the_visits_do_show_are_sound():
    fit = panel("1", pairs({"HH": 505, "HI": 495, "IH": 495, "II": 505}), MOVES[::2], ()).fit()
    assert_allclose(fit.rates().estimate, -np.log(0.01) / 2)


def test_an_aliased_term():
    with pytest.warns(ms.MsmodelsWarning, match=r"'H->I:I\(2 \* x\)' is aliased"):
        fit = panel({("H", "I"): "x + I(2 * x)"}, survey()).fit()
    assert fit.llf == pytest.approx(panel({("H", "I"): "x"}, survey()).fit().llf)


def test_terms_far_from_zero():
    visits = survey().eval("year = t + 2000")
    near = panel("t + I(t**2)", visits, timescales="t").fit("cluster")
    far = panel("year + I(year**2)", visits, timescales="year").fit("cluster")
    assert far.llf == pytest.approx(near.llf, abs=1e-6)
    assert_allclose([far.params[2::3], far.bse[2::3]], [near.params[2::3], near.bse[2::3]], 1e-3)
    assert_allclose(far.rates({"year": 2003}).estimate, near.rates({"t": 3}).estimate, rtol=1e-6)
    assert_allclose(far.rates({"year": 2003}).se, near.rates({"t": 3}).se, rtol=1e-2)
    assert far.model.fit(start_params=far.params).llf == pytest.approx(far.llf)
    with pytest.warns(ms.MsmodelsWarning, match="'H->I:k' is aliased"):
        fit = panel({("H", "I"): "k"}, visits.assign(k=0.1)).fit()
    assert fit.llf == pytest.approx(panel("1", visits).fit().llf)


def test_clocks_that_do_not_keep_time():
    visits = survey()
    for wrong in (visits.age - visits.t, visits.age * 12, (visits.age - visits.t) // 1):
        with pytest.warns(ms.MsmodelsWarning, match="'age' is taken to advance as fast as time"):
            panel("age", visits.assign(age=wrong), timescales="age")
    for n in (5, 200):
        panel("age", survey(n).eval("age = age // 1"), timescales="age")
    with pytest.warns(ms.MsmodelsWarning, match="'age' advances with time .* Name it in times"):
        ms.MultiStateModel(panel({("H", "D"): "age"}, visits).fit().transitions)
    ms.MultiStateModel(
        panel({("H", "D"): "x + I(age - t)"}, visits, timescales=["age", "t"]).fit().transitions
    )


def test_a_censored_first_visit_warns():
    visits = survey()
    visits.loc[0, "s"] = "alive"
    with pytest.warns(ms.MsmodelsWarning, match=r"first visit of 1 person \(ids 0\)"):
        panel("1", visits, censored=CODES)


SMALL = pd.DataFrame(
    {"id": [7, 7, 7, 8, 8, 8], "t": [0.0, 1, 2] * 2, "s": list("HIHHID"), "x": [0.0, 1] * 3}
)


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({}, {"transitions": [MOVES[0], MOVES[3]]}, r"'I->H' is seen in 1 case \(ids 7; at 2"),
        ({"s": list("HIHHDH")}, {}, r"'D->H' is seen in 1 case \(ids 8"),
        (
            {"s": list("I?HHID")},
            {"transitions": [MOVES[0], MOVES[3]], "censored": {"?": ["H", "I"]}},
            "'I->H' .*ids 7.* through the censored states",
        ),
        ({"t": [0, 1, 2, 0, 0.3, 0.1 + 0.2]}, {}, r"two visits at one time in 1 case \(ids 8"),
        ({"t": [0, 1, np.nan, 0, 1, 2]}, {}, "'time' at 1 of 6 visits .ids 7"),
        ({"t": [0, 1, np.inf, 0, 1, 2]}, {}, "infinite .*ids 7"),
        ({"t": list("abcdef")}, {}, "text"),
        ({"s": [*"HIHHI", None]}, {}, "'state' at 1 .*censored="),
        ({"s": list("HIHH?D")}, {}, r"The state '\?' \(ids 8\) is in no transition"),
        ({"s": "H"}, {}, "Nobody is seen to change"),
        ({"id": range(6)}, {}, "a row for each visit"),
        ({"id": [7, 7, None, 8, 8, 8]}, {}, "id is missing"),
        ({}, {"transitions": ("H", "I")}, "list of .from, to. pairs"),
        ({}, {"transitions": []}, "list of .from, to. pairs"),
        ({}, {"transitions": [*MOVES, ("H", "I")]}, "'H->I' more than once"),
        ({}, {"transitions": [*MOVES, ("H", "H")]}, "to itself"),
        ({}, {"exact": "I"}, "lead out of 'I'"),
        ({}, {"exact": "Dead"}, "Unknown state 'Dead'"),
        ({}, {"censored": ["?"]}, "must map each code"),
        ({}, {"censored": {"H": ["H", "I"]}}, "must not be a state"),
        ({}, {"censored": {"?": ["H", "X"]}}, "Unknown state 'X'"),
        ({}, {"timescales": "Age"}, "timescales: 'Age'"),
        ({}, {"weights": "x - 1"}, "not negative"),
        ({}, {"missing": "skip"}, "missing"),
        ({}, {"formula": {("D", "H"): "x"}}, "transition in formula"),
        ({}, {"formula": {"H->I": "x"}}, "keys of formula"),
        ({}, {"formula": "s"}, "cannot read 's'"),
        ({}, {"formula": "0"}, "nothing to estimate"),
        ({}, {"formula": "y"}, "'y'"),
        ({}, {"formula": "Ps(t, knots=[0, 1, 2])"}, "penalised"),
        ({}, {"formula": "np.log(x)"}, "'H->I:np.log.x.'.* infinite .*ids 7, 8"),
    ],
)
def test_bad_input(changes, options, message):
    with pytest.raises(ms.MsmodelsError, match=message):
        panel(**{"formula": "1", "visits": SMALL.assign(**changes), **options}).fit()


@pytest.fixture(scope="module")
def cav(shared):
    reference = json.loads((shared / "reference" / "demography.json").read_text())["cav"]
    moves = pd.DataFrame(reference["transitions"])

    def fit(formula, change=lambda table: table, **options):
        table = change(pd.read_csv(shared / "data" / "cav.csv"))
        return ms.panel(formula, table, "PTNUM", "years", "state", moves, 4, **options).fit()

    return fit, reference


def as_msm(fit, expected, **rows):
    assert -2 * fit.llf == pytest.approx(expected["minus_2_loglike"], abs=1e-6)
    for key, new in rows.items():
        # msm's search stops sooner, and its Hessian comes from differences.
        assert_allclose(fit.rates(new).estimate, expected[key]["estimate"], rtol=1e-4)
        assert_allclose(fit.rates(new).se, expected[key]["se"], rtol=1e-3)


def test_heart_transplants_as_in_msm(cav):
    fit, r = cav
    as_msm(plain := fit("1"), r["constant_rates"], rates=None)
    model = ms.MultiStateModel(plain.transitions)
    risk = model.predict(1, [5, 10], ci=0.95, variance="delta")
    for time in (5, 10):
        expected = r["constant_rates"][f"prob_from_1_at_{time}"]
        assert_allclose(risk.prob.loc[time, [1, 2, 3, 4]], expected["estimate"], atol=1e-5)
        assert_allclose(risk.se.loc[time, [1, 2, 3, 4]], expected["se"], rtol=1e-3)
    years = model.predict(1, np.inf).time_in_state().estimate[[1, 2, 3]]
    assert_allclose(years, r["constant_rates"]["lifelong_years_in_1_2_3_from_1"], rtol=1e-4)


def test_covariates_and_censored_states_as_in_msm(cav):
    fit, r = cav
    as_msm(
        fit({(1, 2): "sex + dage", (1, 4): "dage"}),
        r["sex_and_dage_on_1_2_dage_on_1_4"],
        rates_sex_0_dage_20={"sex": 0, "dage": 20},
        rates_sex_1_dage_40={"sex": 1, "dage": 40},
    )
    expected = r["cumrej_of_the_earlier_visit_on_1_2"]
    as_msm(fit({(1, 2): "cumrej"}), expected, rates_cumrej_2={"cumrej": 2})

    def hide(t):
        return t.assign(state=t.state.mask((t.PTNUM % 3 == 0) & t.state.isin([2, 3]), 99))

    expected = r["states_2_and_3_coded_99_where_3_divides_PTNUM"]
    as_msm(fit("1", hide, censored={99: [2, 3]}), expected, rates=None)


def test_conventions_for_censored_states_are_msms(shared):
    """-2 log-likelihood from msm with ``fixedpars=TRUE``, at these rates and with these codes."""
    cav, params = pd.read_csv(shared / "data" / "cav.csv"), np.log([10, 5, 20, 30, 4, 13, 30])
    moves = {1: [2, 4], 2: [1, 3, 4], 3: [2, 4]}

    def deviance(hidden, meant, exact=4):
        state = cav.state.mask((cav.PTNUM % 3 == 0) & hidden, 99)
        model = ms.panel("1", cav, "PTNUM", "years", state, moves, exact, {99: meant})
        return -2 * model.loglike(params - np.log(100))

    with pytest.warns(ms.MsmodelsWarning, match="censored at the first visit"):
        assert deviance(cav.firstobs == 1, [1, 2]) == pytest.approx(3787.9789917, abs=1e-6)
    assert deviance(cav.state == 3, [3, 4]) == pytest.approx(3950.68676684, abs=1e-6)
    assert deviance(False, [1], ()) == pytest.approx(4001.89111968, abs=1e-6)
