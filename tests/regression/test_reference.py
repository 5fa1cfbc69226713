"""Residuals, concordance, clusters and moving terms on real data, against R's survival."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import msmodels as ms


@pytest.fixture(scope="module")
def expected(shared):
    return json.loads((shared / "reference" / "regression.json").read_text())


@pytest.fixture(scope="module")
def mgus(shared):
    return pd.read_csv(shared / "data" / "mgus2.csv").assign(male=lambda d: 1 * (d.sex == "M"))


@pytest.fixture(scope="module")
def cgd(shared):
    table = pd.read_csv(shared / "data" / "cgd.csv")
    states = {"entry_state": "H", "exit_state": "H", "event": "status == 1"}
    return ms.Lexis(table, {"t": "tstart"}, {"t": "tstop"}, id="id", **states)


def deaths(table, entry, exit):
    ends = np.where(table.death == 1, "Dead", "Alive")
    return ms.Lexis(table, entry, exit, entry_state="Alive", exit_state=ends, id="id")


def check_estimates(fit, values):
    assert_allclose(fit.params, values["coef"], rtol=1e-6)
    assert_allclose(fit.bse, values["se"], rtol=1e-6)
    assert_allclose(fit.llf, values.get("llf", fit.llf), rtol=1e-8)


def check_residuals(fit, values):
    check_estimates(fit, values)
    for kind in ("martingale", "deviance", "cox_snell", "score", "dfbeta"):
        found = fit.residuals(kind)
        assert_allclose(found.iloc[:5], values[kind]["first_five"], rtol=1e-5, atol=1e-9)
        assert_allclose((found**2).sum(), values[kind]["sum_of_squares"], rtol=1e-6)
    for kind in {"schoenfeld", "scaled_schoenfeld"} & values.keys():
        found = fit.residuals(kind)
        first = found.groupby("time").sum().iloc[:3]
        assert_allclose(first.index, values[kind]["first_three_times"])
        assert_allclose(first, values[kind]["summed_at_those_times"], rtol=1e-5)
        assert_allclose((found**2).sum(), values[kind]["sum_of_squares"], rtol=1e-6)
    if "concordance" in values:
        assert_allclose(fit.concordance()[:2], [*values["concordance"].values()], rtol=1e-7)


@pytest.mark.parametrize("step", [None, 50])
@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_cox_residuals_with_late_entry(mgus, expected, ties, step):
    lex = deaths(mgus, {"A": "12 * age"}, {"A": "12 * age + futime"})
    fit = ms.cox("sex + dxyr", lex.split(A=step) if step else lex, "A", ties=ties).fit()
    check_residuals(fit, expected["residuals"]["mgus2_cox"][ties])


@pytest.mark.parametrize("step", [None, 5])
def test_exact_poisson_residuals(mgus, expected, step):
    lex = deaths(mgus, {"Age": "age"}, {"Age": "age + futime / 12"})
    fit = ms.poisson("Age + sex", lex.split(Age=step) if step else lex, exact=True).fit()
    check_residuals(fit, expected["residuals"]["mgus2_exact_poisson"])


@pytest.mark.parametrize("family", ["cox", "poisson"])
def test_recurrent_events_in_centres(cgd, expected, family):
    clock, values = ["t"] * (family == "cox"), expected["cgd"][family]
    model = getattr(ms, family)("treat + age", cgd, *clock, "H", "H")
    check_residuals(model.fit(), values)
    assert_allclose(model.fit("cluster").bse, values["se_by_person"], rtol=1e-6)
    for options in ({"groups": "center"}, {"cov_kwds": {"groups": cgd.data.center}}):
        assert_allclose(model.fit(**options).bse, values["se_by_center"], rtol=1e-6)


def test_an_offset_and_strata_from_an_expression(cgd, expected):
    fit = ms.cox("treat", cgd, "t", offset="-0.03 * age").fit()
    check_estimates(fit, expected["cgd"]["cox_offset"])
    fit = ms.cox("treat + age", cgd, "t", strata="height > 140").fit()
    check_estimates(fit, values := expected["cgd"]["cox_strata"])
    assert_allclose(fit.concordance()["estimate"], values["concordance_within_strata"])


@pytest.mark.parametrize("case", ["linear", "log", "second_clock"])
def test_terms_at_each_event_time(mgus, expected, case):
    values = expected["time_varying"][case]
    # All clocks run in one unit, here months.
    lex = deaths(mgus, {"t": 0, "A": "12 * age"}, {"t": "futime"})
    fit = ms.cox(values["model"].replace("Age", "A / 12"), lex, "t", exact=True).fit()
    check_estimates(fit, values)
    man, curve = {"male": 1, "age": 70, "A": 840, "t": 0}, values["man_70"]
    hazard = fit.cumulative_hazard(man, curve["months"])
    assert_allclose(hazard.estimate, curve["cumhaz"], rtol=1e-6)
    assert_allclose(hazard.se * curve["survival"], curve["survival_se"], rtol=1e-6)
    model = ms.MultiStateModel({"Alive": {"Dead": fit}})
    for options, rtol in (({"variance": "delta"}, 1e-4), ({"rng": 1, "draws": 1000}, 0.1)):
        risk = model.predict({"lex_state": "Alive", **man}, curve["months"], ci=0.95, **options)
        alive = risk.to_frame().query("state == 'Alive'")
        assert_allclose(alive.estimate, curve["survival"], rtol=1e-6)
        assert_allclose(alive.se, curve["survival_se"], rtol=rtol)
