"""Joint fits of named transitions: separate fits, records stacked by hand, and R."""

import json
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import msmodels as ms
from tests.regression.records import illness

LEX = illness().assign(w="1 + lex_id % 3")
PAIRS = [("I", "D"), ("H", "I"), ("H", "D")]
LABELS = ["I->D", "H->I", "H->D"]
START = {"lex_state": "H", "t": 0, "age": 65, "g": "b", "x": 0.5}


def model(fits):
    nested = {}
    for (origin, target), fit in zip(PAIRS, fits, strict=True):
        nested.setdefault(origin, {})[target] = fit
    return ms.MultiStateModel(nested)


@pytest.mark.parametrize("family", ["poisson", "cox", "exact cox"])
def test_with_nothing_shared_it_is_the_separate_fits(family, tmp_path):
    if family == "poisson":
        joint = ms.poisson("0 + lex_transition + lex_transition:age", LEX, transitions=PAIRS).fit()
        separate = [ms.poisson("age", LEX, *pair).fit() for pair in PAIRS]
    else:
        term, exact = ("x", False) if family == "cox" else ("I(x * t)", True)
        options = {"strata": "lex_transition", "transitions": PAIRS, "exact": exact}
        joint = ms.cox(f"lex_transition:{term}", LEX, "t", **options).fit()
        separate = [ms.cox(term, LEX, "t", *pair, exact=exact).fit() for pair in PAIRS]
    assert [name.split("[")[1][:4] for name in joint.params.index[-3:]] == LABELS
    assert_allclose(joint.params[-3:], [fit.params.iloc[-1] for fit in separate], atol=1e-6)
    assert_allclose(joint.bse[-3:], [fit.bse.iloc[-1] for fit in separate], rtol=1e-5)
    assert_allclose(ms.compare({"joint": joint, "separate": separate}).delta_aic, 0, atol=1e-4)
    martingale = pd.concat([fit.residuals() for fit in separate]).groupby(level=0).sum()
    assert_allclose(joint.residuals(), martingale, atol=1e-5)
    assert_allclose(ms.check_events(joint, LEX).estimate, 1, atol=1e-6)
    model([joint] * 3).save(tmp_path / "model.msm")
    *ours, theirs = (
        one.predict(START, [2, 6], ci=0.95, variance="delta")
        for one in (model([joint] * 3), ms.load(tmp_path / "model.msm"), model(separate))
    )
    for risk in ours:
        assert_allclose([risk.prob, risk.se], [theirs.prob, theirs.se], atol=1e-5)


@pytest.mark.parametrize("family", ["poisson", "cox", "weibull"])
def test_shared_effects_are_those_of_records_stacked_by_hand(family):
    if family == "weibull":
        pytest.importorskip("lifelines")
    fit = {
        "poisson": ms.poisson,
        "cox": partial(ms.cox, timescale="t"),
        "weibull": partial(ms.parametric, "weibull", timescale="t"),
    }[family]
    data, pairs = LEX.data, PAIRS[:2]  # not H -> D, which their origins and destinations include
    copies = [
        data[data.lex_state == a].assign(k=k, to=lambda d, b=b: np.where(d.lex_next == b, "E", "R"))
        for k, (a, b) in enumerate(pairs)
    ]
    table = pd.concat(copies, ignore_index=True).rename(columns={"lex_id": "who", "lex_dur": "y"})
    table = table[["who", "t", "y", "to", "k", "g", "x", "w"]]
    by_hand = ms.Lexis(table, {"t": "t"}, None, "y", "R", "to")
    expected = fit("k * x + g", by_hand, weights="w").fit(groups="who")
    for lex, weights in [(LEX, data.w.to_numpy()), (LEX.stack(), "w")]:
        joint = fit("lex_transition * x + g", lex, transitions=pairs, weights=weights).fit()
        assert_allclose([joint.params, joint.bse], [expected.params, expected.bse], atol=1e-6)
    with pytest.raises(ms.MsmodelsError, match="not fitted to"):
        model([joint] * 3)
    other = ms.MultiStateModel({"I": {"D": joint}}).predict(START | {"lex_state": "I"}, 3)
    same = ms.MultiStateModel({"R": {"E": expected}}).predict(START | {"lex_state": "R", "k": 0}, 3)
    assert_allclose(other.prob, same.prob, atol=1e-6)


def test_a_factor_is_coded_within_each_stratum_of_transitions():
    joint = ms.cox("lex_transition:g", LEX, "t", strata="lex_transition", transitions=PAIRS).fit()
    assert joint.params.index.tolist() == [f"lex_transition[{label}]:g[T.b]" for label in LABELS]
    assert_allclose(joint.params, [ms.cox("g", LEX, "t", *p).fit().params.item() for p in PAIRS])


def test_rates_and_tests_of_shared_effects():
    crude = ms.poisson("lex_transition", LEX, transitions=PAIRS).fit()
    data = LEX.data
    rates = [
        (data.lex_next[data.lex_state == a] == b).sum() / data.lex_dur[data.lex_state == a].sum()
        for a, b in PAIRS
    ]
    assert_allclose(crude.predict({"lex_transition": LABELS}), rates)
    deaths = ms.poisson("lex_transition + I(lex_target == 'D'):x", LEX, transitions=PAIRS).fit()
    separate = [ms.poisson("x", LEX, *pair).fit() for pair in PAIRS]
    assert (ms.lr_test(crude, deaths).df, ms.lr_test(deaths, separate).df) == (2, 1)
    scores = ms.evaluate({"joint": deaths}, LEX, times=[3])
    assert scores.loglike.item() == pytest.approx(deaths.llf)


def test_simulated_and_combined_models_supply_the_transition():
    joint = ms.poisson("lex_transition", LEX, transitions=PAIRS).fit()
    expected = model(joint.predict({"lex_transition": LABELS})).predict("H", 4).prob
    lives = model([joint] * 3).predict("H", 4, method="simulate", n=20_000, rng=1)
    assert_allclose(lives.prob, expected, atol=0.012)
    both = ms.combine({"a": model([joint] * 3), "b": ms.MultiStateModel({0: {1: 0.0}})})
    prob = both.predict({"a": "H", "b": 0}, 4).prob
    assert_allclose(prob[[f"{state} & 0" for state in expected]], expected, atol=1e-6)


def test_a_pair_without_events_warns():
    with pytest.warns(ms.MsmodelsWarning, match="no events of I -> H, but its time at risk counts"):
        fit = ms.poisson("1", LEX, transitions=[("H", "I"), ("I", "H")]).fit()
    assert np.exp(fit.params.item()) == pytest.approx(fit.n_events / LEX.data.lex_dur.sum())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"transitions": PAIRS, "from_state": "H"}, "either transitions=, or"),
        ({"transitions": ("H", "D")}, "list of .from, to. pairs"),
        ({"transitions": ["HD"]}, "list of .from, to. pairs"),
        ({"transitions": []}, "list of .from, to. pairs"),
        ({"transitions": [("H", "Dead")]}, "Unknown state 'Dead'"),
        ({"transitions": [*PAIRS, ("D", "H")]}, "Nobody is at risk of D -> H"),
        ({"transitions": [("I", "H")]}, "no events of I -> H to fit"),
        ({"transitions": PAIRS * 2}, "more than once"),
        ({}, "lex_transition tells apart the transitions of a joint fit"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ms.MsmodelsError, match=message):
        ms.poisson("lex_transition", LEX, **options)
    with pytest.raises(ms.MsmodelsError, match=message):
        ms.cox("x", LEX, "t", strata="lex_transition", **options)


@pytest.mark.parametrize("name", ["two_deaths", "two_steps"])
def test_the_diabetes_register_as_in_r(name, shared, diabetes):
    r = json.loads((shared / "reference" / "regression.json").read_text())["joint_cox"][name]
    options = {"strata": "lex_transition", "transitions": [t.split("->") for t in r["transitions"]]}
    model = ms.cox("sex + lex_transition:I(Age - DMdur)", diabetes, "DMdur", **options)
    fit, clustered = model.fit(), model.fit("cluster")
    expected = [r["coef"], r["se"], r["se_by_person"]]
    assert_allclose([fit.params, fit.bse, clustered.bse], expected, rtol=1e-6)
    assert (fit.llf, fit.n_events) == (pytest.approx(r["llf"], abs=1e-4), r["events"])
