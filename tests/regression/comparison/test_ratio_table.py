import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import msmodels as ms


@pytest.fixture(scope="module")
def lex():
    """Arms a, b and c have 4, 8 and 2 deaths in 55 years each."""
    table = pd.DataFrame({"arm": np.repeat(list("abc"), 10), "years": np.tile(range(1, 11), 3)})
    dead = (3 * table.years % 10) < table.arm.map({"a": 4, "b": 8, "c": 2})
    table = table.assign(end=np.where(dead, "Dead", "Well"), x=np.arange(30) % 7)
    return ms.Lexis(table, {"t": 0}, {"t": "years"}, entry_state="Well", exit_state="end")


def table(lex, *formulas, **options):
    return ms.ratio_table({one: ms.poisson(one, lex).fit() for one in formulas}, **options)


@pytest.mark.parametrize("formula", ["arm", "0 + arm", "C(arm, Sum)"])
def test_levels_are_set_against_the_reference_whatever_the_coding(lex, formula):
    found = table(lex, formula, ci=0.9).to_frame()
    reach = norm.ppf(0.95) * np.sqrt([np.nan, 1 / 4 + 1 / 8, 1 / 4 + 1 / 2])
    expected = np.array([1, 2, 0.5]) * np.exp([np.zeros(3), -reach, reach])
    assert_allclose(found[["estimate", "lower", "upper"]].T, expected, rtol=1e-6)
    assert found.reference.tolist() == [True, False, False]


def test_models_share_rows_and_keep_their_own_reference(lex):
    found = table(lex, "arm", "C(arm, Treatment('b'))", "x", labels={"arm": "Arm"})
    lines = [" ".join(line.split()) for line in str(found).splitlines()]
    assert "Arm a 1.00 (reference) 0.50 (0.15, 1.66)" in lines
    assert "b 2.00 (0.60, 6.64) 1.00 (reference)" in lines
    assert lines[-2:] == ["Events 14 14 14", "Person-time 165.0 165.0 165.0"]


def test_what_is_no_ratio_is_named_and_left_out(lex):
    found = table(lex, "Ns(x, knots=[1, 3, 5]) + arm")
    assert set(found.to_frame().index.get_level_values("term")) == {"arm"}
    assert str(found).endswith("Not shown: Ns(x)")
    assert table(lex, "arm + x", terms=["x", "arm"]).to_frame().index[0][0] == "x"


def test_interactions_and_cells_without_an_intercept(lex):
    fit = ms.poisson("arm * x", lex).fit()
    found = ms.ratio_table(fit, "arm:x").to_frame()
    assert found.index.get_level_values("level").tolist() == ["b", "c"]
    assert_allclose(found.estimate, np.exp(fit.params[-2:]))
    lex = lex.query("arm != 'c'").assign(late="years > 5")
    cells = lex.data.groupby(["late", "arm"], observed=True)[["lex_event", "lex_dur"]].sum()
    rates = cells.lex_event / cells.lex_dur
    assert_allclose(
        table(lex, "0 + arm:late").to_frame().estimate, rates / rates.iloc[0], rtol=1e-6
    )


def test_each_family_names_its_ratio(lex):
    pytest.importorskip("lifelines")
    fits = {"p": ms.poisson("x", lex), "c": ms.cox("x", lex, "t")}
    fits["w"] = ms.parametric("weibull", "x", lex, "t")
    text = " ".join(str(ms.ratio_table({k: one.fit() for k, one in fits.items()})).split())
    assert "Ratio Rate ratio Hazard ratio Time ratio" in text


def test_a_level_without_events_is_not_estimable(lex):
    with pytest.warns(ms.MsmodelsWarning):
        found = table(lex.query("(arm != 'c') | ~lex_event"), "arm")
    assert "not estimable" in str(found)
    assert "2.00 (0.60, 6.64)" in str(found)
    found.plot()


def test_labels_stay_text(lex):
    found = table(lex, "arm", labels={"arm": "<i>_50% & $"})
    assert "&lt;i&gt;_50% &amp; $" in found.to_html()
    assert r"\textless{}i\textgreater{}\_50\% \& \$ & a & 1.00 (reference) \\" in found.to_latex()


def test_a_forest_plot_draws_the_table(lex):
    ax = ms.plot.forest({"m": ms.poisson("arm", lex).fit()})
    marks = [line for line in ax.lines if line.get_marker() == "o"]
    assert_allclose([line.get_xdata()[0] for line in marks], [1, 2, 0.5], rtol=1e-6)
    assert [line.get_ydata()[0] for line in marks] == list(ax.get_yticks())
    assert ax.get_xscale() == "log"
    assert ax.texts[1].get_text() == "2.00 (0.60, 6.64)"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda lex: table(lex, "arm", terms="army"), "Did you mean 'arm'"),
        (lambda lex: table(lex, "1"), "no ratio to show"),
        (lambda lex: table(lex, "arm + x", labels={"x": "arm"}), "same name"),
        (lambda lex: ms.ratio_table([]), "must be a dict"),
        (lambda lex: ms.ratio_table({"m": ms.poisson("x", lex)}), r"after \.fit"),
        (lambda lex: ms.ratio_table(ms.poisson("arm", lex, link="identity").fit()), "additive"),
    ],
)
def test_bad_input(lex, call, message):
    with pytest.raises(ms.MsmodelsError, match=message):
        call(lex)
