"""Residuals, clusters and concordance against R (see reference/residuals.R) and by counting."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import msmodels as ms
from tests.regression.records import SYNTHETIC, illness, lexis

R = json.loads((Path(__file__).parents[1] / "reference" / "residuals.json").read_text())
FIRST = SYNTHETIC.iloc[:90].assign(exit=lambda d: d.exit - d.entry, entry=0)


@pytest.mark.parametrize("step", [None, 1.5])
@pytest.mark.parametrize(
    ("case", "options"),
    [("plain", {"offset": "0.1 * w", "strata": "w > 1"}), ("weighted", {"weights": "w"})],
)
def test_cox_residuals_are_rs(case, options, step):
    lex, expected = lexis(SYNTHETIC), R[case]
    model = ms.cox("x + g", lex.split(t=step) if step else lex, "t", **options)
    fit = model.fit()
    assert_allclose(fit.params, expected["coef"], rtol=1e-7)
    for kind in expected.keys() & {*fit._residual_kinds}:
        found = pd.DataFrame(fit.residuals(kind)).groupby(level=0).sum()
        assert_allclose(found.iloc[:6], expected[kind], atol=1e-7, err_msg=kind)
    assert_allclose(fit.concordance()[:2], expected["concordance"], rtol=1e-7)
    if case == "weighted":
        assert_allclose(model.fit(groups="lex_id % 11").bse, expected["se_by_family"], rtol=1e-7)


def test_weibull_residuals_are_rs():
    pytest.importorskip("lifelines")
    fit = ms.parametric("weibull", "x + g", lexis(FIRST).split(t=1), "t").fit()
    for kind in ("dfbeta", "cox_snell"):
        assert_allclose(pd.DataFrame(fit.residuals(kind))[:6], R["weibull"][kind], atol=1e-7)
    assert_allclose(fit.concordance()[:2], R["weibull"]["concordance"], rtol=1e-7)


def test_terms_at_event_times_are_rs_tt():
    formula = "x + g + x:np.log(t) + I(1 * (g == 'b') * (t > 2))"
    fit = ms.cox(formula, lexis(FIRST), "t", exact=True).fit()
    assert_allclose([fit.params, fit.bse], [R["moving"]["coef"], R["moving"]["se"]], rtol=1e-7)
    assert fit.llf == pytest.approx(R["moving"]["llf"], rel=1e-9)


def test_the_unit_of_the_weights_changes_no_residual():
    one, other = (ms.cox("x", lexis(SYNTHETIC), "t", weights=w).fit() for w in ("w", "50 * w"))
    for kind in one._residual_kinds:
        assert_allclose(one.residuals(kind), other.residuals(kind), atol=1e-9)


def test_deviance_residuals_of_recurrent_events_by_hand():
    rows = {"id": list("aab"), "a": [0, 1, 0], "b": [1, 2, 6], "event": [True, True, False]}
    states = {"entry_state": "H", "exit_state": "H", "event": "event"}
    fit = ms.poisson("1", ms.Lexis(rows, {"t": "a"}, {"t": "b"}, id="id", **states), "H", "H").fit()
    # The rate is 2 / 8, so a expects 0.5 events and has 2, and b expects 1.5 and has none.
    assert fit.residuals().to_dict() == pytest.approx({"a": 1.5, "b": -1.5})
    assert_allclose(fit.residuals("deviance"), [(2 * (2 * np.log(4) - 1.5)) ** 0.5, -(3**0.5)])
    assert_allclose(fit.residuals("dfbeta")["Intercept"], [0.75, -0.75])
    with pytest.raises(ms.MsmodelsError, match="Only a Cox fit"):
        fit.residuals("schoenfeld")


def test_clusters_and_weights_may_change_within_a_person():
    lex = illness(200).split(t=3).assign(w="1 + (t > 2)", place="(lex_id + 5 * (t > 2)) % 9")
    fit, rows = ms.poisson("x", lex, weights="w").fit(groups="place"), lex.data
    design, expected = (
        np.column_stack([np.ones(len(rows)), rows.x]),
        fit.predict(rows) * rows.lex_dur,
    )
    martingale = (rows.lex_next == "D") - expected
    bread = np.linalg.inv(design.T @ (design * (rows.w * expected).to_numpy()[:, None]))
    moves = pd.DataFrame(design @ bread).mul(rows.w * martingale, axis=0).groupby(rows.place).sum()
    assert_allclose(fit.cov_params(), moves.T @ moves, rtol=1e-6)
    assert_allclose(fit.residuals(), martingale.groupby(rows.lex_id).sum(), atol=1e-9)


def test_a_term_for_each_cluster_leaves_no_error():
    with pytest.warns(ms.MsmodelsWarning, match="clustered error of 'Intercept'.* is 0"):
        ms.poisson("g", illness()).fit(groups="g")
    assert (ms.poisson("x", illness()).fit(groups="g").bse > 0).all()


def test_the_proportionality_test_uses_the_fits_clusters():
    twice = pd.concat([FIRST, FIRST], ignore_index=True).assign(pair=lambda d: d.id, id=range(180))
    fits = (
        ms.cox("x", lexis(twice), "t", ties="breslow").fit(groups="pair"),
        ms.cox("x", lexis(FIRST), "t", ties="breslow").fit("cluster"),
    )
    assert_allclose(*map(ms.proportionality_test, fits))
    assert_allclose(*(fit.cumulative_hazard({"x": 1}, [1, 3]) for fit in fits))


@pytest.mark.parametrize("formula", ["g + x", "Ns(age, knots=[55, 70, 85]) + g * t", "1"])
@pytest.mark.parametrize("timescale", ["t", "age"])
def test_a_poisson_fits_concordance_by_counting_pairs(formula, timescale):
    lex = illness(80).assign(w="1 + lex_id % 3")
    fit, rows = ms.poisson(formula, lex, weights="w").fit(), lex.data
    start, end = rows[timescale], rows[timescale] + rows.lex_dur
    agree, pairs = np.zeros((2, 80, 80))
    for i in np.flatnonzero(rows.lex_next == "D"):
        waited = end[i] - start
        rate = fit.predict(rows.assign(t=rows.t + waited, age=rows.age + waited)).round(11)
        for j in np.flatnonzero((start < end[i]) & (end > end[i])):
            at, weight = (rows.lex_id[i], rows.lex_id[j]), rows.w[i] * rows.w[j]
            pairs[at] += weight
            agree[at] += weight * (1 + np.sign(rate[i] - rate[j])) / 2
    estimate = agree.sum() / pairs.sum()
    excess = (agree - estimate * pairs) / pairs.sum()
    found = fit.concordance(timescale)
    assert_allclose(
        found[:2], [estimate, np.linalg.norm(excess.sum(0) + excess.sum(1))], atol=1e-12
    )
    assert 0 < found.lower <= found.estimate <= found.upper < 1


def test_refusals_of_a_concordance():
    fit = ms.poisson("x", illness()).fit()
    with pytest.raises(ms.MsmodelsError, match="Say with timescale="):
        fit.concordance()
    with pytest.raises(ms.MsmodelsError, match="'since' has not started"):
        fit.concordance("since")
    with pytest.raises(ms.MsmodelsError, match="nobody outlasts"):
        ms.poisson("1", lexis({"exit": [1, 1], "d": 1})).fit().concordance()
