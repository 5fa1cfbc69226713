"""Grouped counts: statsmodels' GLM, the records behind them, R on Denmark, and bad input."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import msmodels as ms
from tests.regression.records import illness


def cells(size=1000):
    rng = np.random.default_rng(0)
    levels = [np.arange(40.5, 80), [2000.5, 2001.5, 2002.5], list("FM")]
    table = pd.MultiIndex.from_product(levels, names=["A", "P", "sex"]).to_frame(index=False)
    table["Y"] = rng.uniform(0.5, 1.5, len(table)) * size
    table["D"] = rng.poisson(table.Y * np.exp(-10 + 0.08 * table.A + 0.4 * (table.sex == "M")))
    return table.set_axis(table.index[::-1] * 2)


def grouped(formula, table, **options):
    named = {"events": "D", "exposure": "Y", "timescales": ["A", "P"]}
    return ms.poisson(formula, table, **named | options)


@pytest.mark.parametrize("size", [100, 1e9])
def test_it_is_a_glm_of_the_cells(size):
    table, formula = cells(size), "sex + I(A > 60.5) + I(A - 60)"
    empty = table.head(2).assign(D=[0, np.nan], Y=0.0, sex=["other", None]).set_axis([-1, -2])
    fit = grouped(formula, pd.concat([empty, table]), offset="0.01 * (P - 2000)").fit()
    known = {"exposure": table.Y, "offset": 0.01 * (table.P - 2000)}
    model = sm.GLM.from_formula(f"D ~ {formula}", table, family=sm.families.Poisson(), **known)
    glm = model.fit(tol=1e-13, tol_criterion="params")
    assert_allclose([fit.params, fit.bse], [glm.params, glm.bse], rtol=1e-6)
    for name in ("llf", "aic", "deviance", "null_deviance", "df_resid", "nobs"):
        assert getattr(fit, name) == pytest.approx(getattr(glm, name), rel=1e-7), name
    assert fit.n_events == table.D.sum()
    assert fit.residuals().index.equals(table.index)
    assert_allclose(fit.residuals("cox_snell"), glm.mu, rtol=1e-6)
    assert_allclose(fit.residuals("deviance"), glm.resid_deviance, atol=1e-4)
    assert_allclose(fit.model.fit("cluster").bse, model.fit(cov_type="HC0").bse, rtol=1e-5)
    by_year = {"groups": table.P.astype(int), "use_correction": False}
    expected = model.fit(cov_type="cluster", cov_kwds=by_year).bse
    assert_allclose(fit.model.fit(groups="P").bse, expected, rtol=1e-4)
    assert "Cells: 240" in " ".join(str(fit.summary()).split())


def test_fractions_of_events_and_the_identity_link():
    table = {"D": [2.5, 0.5, 8], "Y": [10, 20, 40], "g": list("aab")}
    fit = grouped("g", table, link="identity", timescales=None).fit()
    assert_allclose(fit.params, [0.1, 0.1], atol=1e-8)
    assert_allclose(fit.bse**2, [3 / 900, 3 / 900 + 8 / 1600], rtol=1e-6)


def test_tabulated_records_give_the_fit_and_the_predictions_of_the_records(tmp_path):
    lex, formula = illness(), "band(age, [60, 70]) + g"
    rates = ms.rates(lex, {"age": np.arange(50, 95, 5)}, by="g")
    rates = rates.query("from_state == 'I' and to_state == 'D'")
    fit = ms.poisson(formula, rates, events="events", exposure="exposure", timescales="age").fit()
    exact = ms.poisson(formula, lex, "I", "D").fit()
    assert_allclose(fit.params, exact.params, atol=1e-7)
    assert_allclose(fit.cov_params(), exact.cov_params(), atol=1e-7)
    fit.save(tmp_path / "fit.msm")
    start = {"lex_state": "I", "age": 57.3, "g": "b"}
    *ours, theirs = (
        ms.MultiStateModel({"I": {"D": one}}).predict(start, [5, 15], ci=0.95, variance="delta")
        for one in (fit, ms.load(tmp_path / "fit.msm"), exact)
    )
    for risk in ours:
        assert_allclose([risk.prob, risk.se], [theirs.prob, theirs.se], atol=1e-6)
    assert ms.check_events(fit, lex, from_state="I", to_state="D").estimate.item() == pytest.approx(
        1
    )
    dying = lex.query("lex_state == 'I'")
    scores = ms.evaluate({"cells": fit, "records": exact}, dying).loglike
    assert_allclose(scores, exact.llf, rtol=1e-7)


def test_population_rates_are_read_at_the_midpoints():
    table = cells()
    rates = pd.DataFrame({"A": [40, 60], "rate": [0.002, 0.004]})
    known = ms.hazards.RateTable(rates, "A")
    table["expected"] = table.Y * np.where(table.A < 60, 0.002, 0.004)
    sums = table.groupby("sex")[["D", "expected"]].sum()
    ratio = grouped("0 + sex", table, offset=known).fit()
    assert_allclose(np.exp(ratio.params), sums.D / sums.expected)
    assert ratio.llf == pytest.approx(grouped("sex", table, offset="log(expected / Y)").fit().llf)
    old = table[table.A > 60]
    excess, total = grouped("1", old, background=known).fit(), grouped("1", old).fit()
    assert np.exp(excess.params.item()) == pytest.approx(old.D.sum() / old.Y.sum() - 0.004)
    assert_allclose([excess.llf, excess.deviance], [total.llf, total.deviance])
    assert_allclose(excess.residuals(), total.residuals(), atol=1e-6)


def test_knots_are_placed_by_the_events():
    table = cells()
    knots = np.quantile(table.A.repeat(table.D), [0.125, 0.375, 0.625, 0.875])
    placed, given = (
        grouped("Ns(A, n_knots=4)", table),
        grouped(f"Ns(A, knots={knots.tolist()})", table),
    )
    assert_allclose(placed.fit().params, given.fit().params)


def test_a_penalised_spline_finds_the_line():
    fit = grouped("Ps(A) + sex", cells()).fit()
    assert fit.edf["Ps(A)"] < 2
    assert_allclose(fit.predict({"A": [50, 70], "sex": "F"}), np.exp([-6, -4.4]), rtol=0.1)


def test_many_cells_of_very_different_sizes():
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"x": rng.normal(size=40_000), "Y": rng.lognormal(3, 3, 40_000)})
    table["D"] = rng.poisson(table.Y * np.exp(-3 + 0.5 * table.x))
    fit = grouped("x", table, timescales=[]).fit()
    x = np.c_[np.ones(len(table)), table.x]
    mean = table.Y.to_numpy() * np.exp(x @ fit.params)
    assert_allclose((table.D - mean) @ x * fit.bse, 0, atol=1e-4)
    assert_allclose(fit.cov_params(), np.linalg.inv(x.T * mean @ x), rtol=1e-4)


def test_comparison():
    table = cells().assign(E=lambda d: d.D // 2 + 1)
    small, large = grouped("A", table).fit(), grouped("Ns(A, df=3) + sex", table[::-1]).fit()
    test = ms.lr_test(small, large)
    assert (test.df, test.statistic) == (3, pytest.approx(small.deviance - large.deviance))
    other = grouped("1", table, events="E").fit()
    both = ms.compare({"small": [small, other], "large": [other, large]})
    assert_allclose(both.aic, [small.aic + other.aic, large.aic + other.aic])
    for first, message in [
        (grouped("P", table).fit(), "gives 'P'"),
        (other, "different transitions"),
        (grouped("1", table[1:]).fit(), "different records"),
        (grouped("1", table.eval("D = E")).fit(), "different records"),
        (ms.poisson("1", illness()).fit(), "grouped counts"),
        ([small, small], "more than one fit of D"),
    ]:
        with pytest.raises(ms.MsmodelsError, match=message):
            ms.lr_test(first, large)


def test_a_named_transition_is_checked():
    fit = grouped("A", cells(), from_state="Well", to_state="Dead").fit()
    ms.MultiStateModel({"Well": {"Dead": fit}})
    with pytest.raises(ms.MsmodelsError, match="not fitted to"):
        ms.MultiStateModel({"Ill": {"Dead": fit}})


@pytest.mark.parametrize(
    ("formula", "changes", "options", "message"),
    [
        ("A", {"A": lambda d: d.A - 40.5}, {}, "lower ends of cells"),
        ("A", {}, {"timescales": None}, "no timescales were named"),
        ("old", {"old": lambda d: d.A > 60}, {}, "'old' follows from the timescale 'A'"),
        ("A", {}, {"timescales": []}, None),
        ("sex", {}, {"timescales": None}, None),
        ("A + born + sex", {"born": lambda d: d.P - d.A}, {}, None),
        ("A", {"A": lambda d: d.A + 0.5}, {}, None),
    ],
)
def test_what_a_prediction_would_get_wrong(formula, changes, options, message):
    transitions = {"H": {"D": grouped(formula, cells().assign(**changes), **options).fit()}}
    if message is None:
        ms.MultiStateModel(transitions)
    else:
        with pytest.warns(ms.MsmodelsWarning, match=message):
            ms.MultiStateModel(transitions)


def test_a_level_without_events_and_missing_values():
    table = cells()
    with pytest.warns(ms.MsmodelsWarning, match="In the fit of D, there are no events where sex"):
        grouped("sex", table.assign(D=table.D * (table.sex == "F"))).fit()
    gaps = table.assign(D=table.D.mask(table.A < 42))
    fit = grouped("A", gaps, missing="drop").fit()
    assert fit.llf == grouped("A", table[table.A > 42]).fit().llf
    assert "12 records with missing" in str(fit.summary())


SMALL = pd.DataFrame({"A": [0.5, 1.5, 2.5], "P": 1, "D": [1, 2, 3], "Y": [9.0, 8, 7]}, list("uvw"))


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"D": [1, -9, 3]}, {}, r"events must be .* is -9.0 in 1 row \('v'\)"),
        ({"Y": [1, 2, np.inf]}, {}, "exposure must be finite"),
        ({"Y": [1, 2, 0]}, {}, r"events but no time at risk in 1 row \('w'\)"),
        ({"D": [1, None, 3]}, {}, "'events' are missing in 1 row"),
        ({"A": [1, None, 3]}, {}, "'A' are missing in 1 row"),
        ({"D": ["1", "<5", "3"]}, {}, "events"),
        ({"D": 0}, {}, "no events"),
        ({"A": ["0-4", "5-9", "10+"]}, {}, "text"),
        ({"A": pd.IntervalIndex.from_breaks([0, 1, 5, np.inf])}, {}, "no midpoint"),
        ({}, {"events": "d"}, "'D'"),
        ({}, {"exposure": None}, "both events= and exposure="),
        ({}, {"events": None, "exposure": None, "timescales": None}, "Lexis.*give events="),
        ({}, {"timescales": "Age"}, "Unknown column 'Age'"),
        ({}, {"offset": "log(Y)"}, "accounts for already"),
        ({}, {"weights": "Y"}, "weights= is for records"),
        ({}, {"exact": True}, "exact= is for records"),
        ({}, {"transitions": [("a", "b")]}, "transitions= is for records"),
        ({}, {"to_state": "Dead"}, "both or neither"),
        ({}, {"formula": "A + D"}, "holds the events"),
        ({}, {"formula": "np.log(A - 0.5)"}, "infinite"),
        ({}, {"table": illness(10)}, "A Lexis knows its own"),
    ],
)
def test_bad_input(changes, options, message):
    with pytest.raises(ms.MsmodelsError, match=message):
        grouped(**{"formula": "A", "table": SMALL.assign(**changes), **options}).fit()


def test_denmark_as_in_r(shared):
    r = json.loads((shared / "reference" / "regression.json").read_text())["grouped_DMepi"]
    table = pd.read_csv(shared / "data" / "DMepi.csv").assign(
        A=lambda d: d.A + 0.5, P=lambda d: d.P + 0.5
    )
    formula, fits = "Ns(A, knots=[20, 45, 60, 75, 90]) + I(P - 2010) + sex", {}
    columns = {"onset": ("X", "Y.nD"), "death_well": ("D.nD", "Y.nD"), "death_dm": ("D.DM", "Y.DM")}
    for name, (events, exposure) in columns.items():
        fit = fits[name] = grouped(formula, table, events=events, exposure=exposure).fit()
        assert_allclose([fit.params, fit.bse], [r[name]["coef"], r[name]["se"]], rtol=1e-6)
        expected = [r[name][key] for key in ("llf", "deviance", "cells", "df_resid")]
        assert_allclose([fit.llf, fit.deviance, fit.nobs, fit.df_resid], expected, rtol=1e-9)
        rates = fit.get_prediction({"A": [40, 60, 80], "P": 2010, "sex": "M"}).summary_frame()
        expected = list(r[name]["men_40_60_80_in_2010"].values())
        assert_allclose([rates["mean"], rates.mean_se / rates["mean"]], expected, rtol=1e-6)
    model = ms.MultiStateModel(
        {
            "Well": {"DM": fits["onset"], "Dead": fits["death_well"]},
            "DM": {"Dead": fits["death_dm"]},
        }
    )
    start = pd.DataFrame({"lex_state": ["Well", "DM"], "A": 60, "P": 2000, "sex": "M"})
    years = (
        model.predict(start.assign(first=start.lex_state), 40, by="first").time_in_state().estimate
    )
    ours = [years["Well", "Well"], years["Well", "DM"], years["DM", "DM"]]
    assert_allclose(ours, list(r["man_60_in_2000_to_age_100"].values())[:3], rtol=1e-6)
