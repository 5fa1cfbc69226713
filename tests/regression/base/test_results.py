import csv
import io
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.iolib.summary2 import summary_col

import msmodels as ms
from tests.regression.records import SYNTHETIC, R, illness, lexis

COEF, SE = np.array(R["cox"][0]["coef"]), np.array(R["cox"][0]["se"])


@pytest.fixture(scope="module")
def fit():
    return ms.cox("x + g", lexis(SYNTHETIC), "t").fit()


def test_it_is_a_statsmodels_result(fit):
    assert isinstance(fit, LikelihoodModelResults)
    assert fit.cov_params().columns.tolist() == ["x", "g[T.b]", "g[T.c]"]
    assert_allclose(fit.conf_int(0.1)[1], COEF + 1.644854 * SE, atol=1e-6)
    assert fit.aic == pytest.approx(-2 * R["cox"][0]["llf"] + 6)
    assert fit.bic == pytest.approx(-2 * R["cox"][0]["llf"] + 3 * np.log(SYNTHETIC.d.sum()))
    assert_allclose(fit.t_test("g[T.b] = g[T.c]").effect, COEF[1] - COEF[2])
    assert fit.wald_test("x = 0").statistic == pytest.approx((COEF[0] / SE[0]) ** 2)
    terms = fit.wald_test_terms().table
    assert terms["df_constraint"].to_dict() == {"x": 1, "g": 2}
    assert terms.loc["g", "pvalue"] == pytest.approx(fit.wald_test("g[T.b], g[T.c]").pvalue)
    assert terms.loc["x", "pvalue"] == pytest.approx(fit.pvalues["x"])
    assert f"({SE[0]:.4f})" in str(summary_col([fit, fit], stars=True))


def test_ratios_and_contrasts(fit):
    expected = np.exp(COEF[0] + np.array([0, -1.959964, 1.959964]) * SE[0])
    assert_allclose(fit.rate_ratios().loc["x"], expected, rtol=1e-6)
    new = pd.DataFrame({"x": [1, np.nan, 2], "g": ["c", "a", "b"]}, index=list("pqp"))
    table = fit.contrast(new, {"x": 0})
    assert table.index.equals(new.index)
    assert_allclose(table, [expected, [np.nan] * 3, expected**2], rtol=1e-6)
    assert_allclose(fit.contrast({"x": 1}, {"x": [0, 1]}), [expected, [1] * 3], rtol=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: f.rate_ratios(ci=95), "ci must be a level"),
        (lambda f: f.conf_int(5), "alpha must be between 0 and 1, such as 0.05, not 5"),
        (lambda f: f.contrast({"x": [1, 2, 3]}, {"x": [0, 1]}), "3 rows and reference 2"),
        (lambda f: f.contrast({"X": 1}, {"X": 0}), "needs the column 'g', 'x'"),
        (lambda f: f.contrast({"x": 1}, {"x": 0, "g": "a"}), "needs the column 'g'"),
        (lambda f: f.contrast({"x": 1, "G": "b"}, {"x": 0, "G": "a"}), "needs the column 'g'"),
        (lambda f: f.contrast({"x": 1, "t": 2}, {"t": 1.0}), "differ in the timescale 't'"),
        (lambda f: f.cumulative_hazard({"x": 1}, [1]), "needs the column 'g'"),
        (lambda f: f.cumulative_hazard({"x": 1, "g": "z"}, [1]), "'z'"),
        (lambda f: f.cumulative_hazard({"x": 1, "g": "a"}, [np.nan]), "none missing"),
        (lambda f: f.cumulative_hazard([1], [1]), "must be a DataFrame or a dict"),
        (lambda f: f.predict({"x": 1}), "needs the column 'g'"),
        (lambda f: f.model.fit("HC0"), "Unknown cov_type 'HC0'"),
    ],
)
def test_refusals(fit, call, message):
    with pytest.raises(ms.MsmodelsError, match=message):
        call(fit)


def test_a_contrast_needs_the_columns_that_do_not_cancel():
    with pytest.raises(ms.MsmodelsError, match="needs the column 'g'"):
        ms.cox("x * g", lexis(SYNTHETIC), "t").fit().contrast({"x": 1}, {"x": 0})


def test_labels_stay_text_in_summaries():
    lex = lexis(SYNTHETIC.replace({"g": {"b": "x<b>&$_%"}})).relabel({"D": "<i>"})
    summary = ms.cox("g", lex, "t").fit().summary()
    assert "g[T.x<b>&$_%]" in str(summary)
    assert "x&lt;b&gt;&amp;" in summary._repr_html_() and "<i>" not in summary.as_html()
    assert r"x\textless{}b\textgreater{}\&\$\_\%" in summary.as_latex()


def test_it_pickles_into_a_new_process():
    knots = [55, 65, 75]  # noqa: F841
    fit = ms.cox("Ns(age - t, knots=knots) + g", illness(), "t", strata="lex_state").fit()
    call = "cumulative_hazard({'age': 60, 't': 0, 'g': 'b', 'lex_state': 'I'}, [5]).se.item()"
    code = f"import pickle, sys; print(pickle.load(sys.stdin.buffer).{call})"
    run = subprocess.run([sys.executable, "-c", code], input=pickle.dumps(fit), capture_output=True)
    assert float(run.stdout) == eval(f"fit.{call}")


def test_without_its_records_it_still_predicts():
    lex = lexis(SYNTHETIC.assign(id="secret" + SYNTHETIC.id.astype(str)))
    fit = ms.cox("x + g", lex, "t").fit()
    assert b"secret" in pickle.dumps(fit) and b"secret" not in pickle.dumps(fit._fitted)
    fit.remove_data()
    assert b"secret" not in pickle.dumps(fit)
    curve = fit.cumulative_hazard({"x": 0.3, "g": "b"}, R["times"])
    assert_allclose(curve["estimate"], R["cox"][0]["cumhaz"])
    with pytest.raises(ms.MsmodelsError, match="does not hold its records"):
        ms.compare({"a": fit})


def test_dates_are_not_read_as_times():
    lex, dates = lexis(SYNTHETIC), np.array(["2000-01-01"], dtype="datetime64[D]")
    with pytest.raises(ms.MsmodelsError, match="not in calendar years"):
        ms.cox("x", lex, "t").fit().cumulative_hazard({"x": 0}, dates)
    pytest.importorskip("lifelines")
    with pytest.raises(ms.MsmodelsError, match="Convert dates"):
        ms.parametric("weibull", "x", lex, "t").fit().cumulative_hazard({"x": 0}, dates)


def test_dates_in_new_rows_are_read_as_calendar_years():
    data = {"entry": 2000, "exit": [2001, 2003, 2005, 2007], "d": [1, 1, 1, 0]}
    date = pd.to_datetime(["2004-01-01"])
    curve = ms.cox("1", lexis(data), "t").fit().cumulative_hazard({}, date)
    assert_allclose(curve.estimate, 1 / 4 + 1 / 3)
    fit = ms.poisson("I(t >= 2002)", lexis(data).split(t=[2002])).fit()
    assert_allclose(fit.predict_rate({"t": date}).estimate, 2 / 9)
    assert_allclose(ms.as_transition(fit).rate({"t": date}), 2 / 9)
    risk = ms.MultiStateModel({"H": {"D": fit}}).predict({"lex_state": "H", "t": date}, 1)
    assert_allclose(risk.prob["H"], np.exp(-2 / 9), atol=1e-6)


def three_groups(labels, formula="g"):
    """Two events each, in 4, 8 and 20 years."""
    data = {"exit": [1, 3, 2, 6, 8, 12], "d": 1, "g": np.repeat(labels, 2)}
    return ms.poisson(formula, lexis(data), "H", "D").fit()


@pytest.mark.parametrize("formula", ["g", "0 + g", "C(g, Sum)"])
def test_pairwise_tests_do_not_depend_on_the_coding(formula):
    fit = three_groups(list("abc"), formula)
    table = fit.t_test_pairwise("C(g)" if "C" in formula else "g", "bonferroni").result_frame
    assert list(table.index) == ["b-a", "c-a", "c-b"]
    assert_allclose(table["coef"], np.log([4 / 8, 4 / 20, 8 / 20]), atol=1e-6)
    assert_allclose(table["std err"], 1, atol=1e-6)
    assert_allclose(table["pvalue-bonferroni"], np.minimum(3 * table["P>|z|"], 1))


def test_pairwise_tests_need_a_factor():
    fit = ms.cox("x + g", lexis(SYNTHETIC), "t").fit()
    assert_allclose(fit.t_test_pairwise("g").result_frame["coef"][:2], R["cox"][0]["coef"][1:])
    with pytest.raises(ms.MsmodelsError, match="levels of one factor"):
        fit.t_test_pairwise("x")
    with pytest.raises(ms.MsmodelsError, match="Unknown term"):
        fit.t_test_pairwise("h")


def test_the_summary_keeps_labels_as_text_in_csv_and_html():
    summary = three_groups(["$0-$9", "$10-$19", 'Law, "civil"']).summary()
    rows = {row[0]: row[1:] for row in csv.reader(io.StringIO(summary.as_csv()))}
    assert float(rows['g[T.Law, "civil"]'][0]) == pytest.approx(np.log(4 / 20), abs=1e-4)
    assert "mathjax_ignore" in summary._repr_html_().splitlines()[0]


def test_params_cannot_be_edited():
    fit = three_groups(list("abc"))
    with pytest.raises(ValueError, match="read-only"):
        fit.params["g[T.b]"] = 0.0
    with pytest.raises(ValueError, match="read-only"):
        ms.as_transition(fit).params[0] = 0.0
    with pytest.raises(ms.MsmodelsError, match="params cannot be replaced"):
        fit.params = fit.params * 0
    assert_allclose(fit.rate_ratios().estimate, [1 / 2, 1 / 2, 1 / 5])
