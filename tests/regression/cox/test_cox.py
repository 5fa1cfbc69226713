import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import msmodels as ms
from tests.regression.records import SYNTHETIC, A, C, R, illness, lexis


def hazard(fit, new, times):
    return fit.cumulative_hazard(new, times)["estimate"].to_numpy()


@pytest.mark.parametrize(
    "case", R["cox"], ids=lambda c: "{ties}-{stratified}-{weighted}".format(**c)
)
def test_equals_survival(case):
    model = ms.cox(
        "x + g",
        lexis(SYNTHETIC),
        "t",
        ties=case["ties"],
        strata="s" if case["stratified"] else None,
        weights="w" if case["weighted"] else None,
    )
    fit = model.fit()
    curve = fit.cumulative_hazard({"x": 0.3, "g": "b", "s": "v"}, R["times"])
    assert_allclose(fit.params, case["coef"], atol=1e-9)
    assert_allclose(fit.llf, case["llf"], rtol=1e-10)
    assert_allclose(curve["estimate"], case["cumhaz"], rtol=1e-8)
    assert_allclose(model.fit("cluster").bse, case["robust_se"], rtol=1e-6)
    assert_allclose(fit.bse, case["robust_se" if case["weighted"] else "se"], rtol=1e-6)
    if not case["weighted"]:
        assert_allclose(curve["se"], case["cumhaz_se"], rtol=1e-6)


@pytest.mark.parametrize(
    ("ties", "coefficient", "expected"),
    [
        ("breslow", 0.405465, [0.266667, 0.516667, 0.783333, 0.95, 1.15, 1.65]),
        ("efron", 0.436753, [0.287844, 0.560468, 0.848312, 1.012372, 1.208629, 1.708629]),
    ],
)
def test_delayed_entry_counts_in_the_baseline(ties, coefficient, expected):
    fit = ms.cox("x", lexis(A), "t", ties=ties).fit()
    assert fit.params["x"] == pytest.approx(coefficient, abs=1e-6)
    assert_allclose(hazard(fit, {"x": 0}, [2, 3, 5, 6, 7, 8]), expected, atol=1e-6)
    assert_allclose(hazard(fit, {"x": 0}, [0, 2.5]), [0, expected[0]], atol=1e-6)


@pytest.mark.parametrize("breaks", [None, [2, 3, 5]])
@pytest.mark.parametrize("shift", [0, 5000])
def test_splitting_on_event_times_and_huge_covariates_change_nothing(breaks, shift):
    lex = lexis(C.assign(x=C.x + shift))
    model = ms.cox("x", lex if breaks is None else lex.split(t=breaks), "t")
    fit = model.fit()
    assert_allclose([fit.params["x"], fit.bse["x"]], [0.515231, 1.172998], atol=1e-6)
    assert model.fit("cluster").bse["x"] == pytest.approx(0.860748, abs=1e-6)
    expected = [0.229988, 0.459976, 0.626032, 1]
    assert_allclose(hazard(fit, {"x": shift}, [2, 3, 5, 7]), expected, atol=1e-6)


def test_each_stratum_has_its_baseline():
    data = {"exit": range(1, 7), "d": [1, 1, 0] * 2, "x": [1, 0, 1, 1, 1, 0], "s": list("aaabbb")}
    fit = ms.cox("x", lexis(data), "t", strata="s").fit()
    assert fit.params["x"] == pytest.approx(0.782138, abs=1e-6)
    assert_allclose(hazard(fit, {"x": 0, "s": "a"}, [1, 2]), [0.186141, 0.5], atol=1e-6)
    assert_allclose(hazard(fit, {"x": 0, "s": "b"}, [2, 4, 5]), [0, 0.186141, 0.5], atol=1e-6)
    new = pd.DataFrame({"x": [0, 0, np.nan, 0], "s": ["b", None, "a", "a"]}, index=[7, 7, 3, 1])
    table = fit.cumulative_hazard(new, [2])
    assert table.index.tolist() == [(7, 2), (7, 2), (3, 2), (1, 2)]
    assert_allclose(table["estimate"], [0, np.nan, np.nan, 0.5])
    with pytest.raises(ms.MsmodelsError, match="no stratum with s = 'c'"):
        hazard(fit, {"x": 0, "s": "c"}, [1])
    with pytest.raises(ms.MsmodelsError, match="differ in the stratum 's'"):
        fit.contrast({"x": 0, "s": "a"}, {"s": "b"})
    with pytest.warns(ms.MsmodelsWarning, match="where s = 'a' ends at t = 3"):
        hazard(fit, {"x": 0, "s": "a"}, [4])


def test_no_terms_give_nelson_aalen_with_rounding_ties():
    lex = lexis({"exit": [0.1 + 0.2, 0.3, 1], "d": [1, 0, 0]})
    fit = ms.cox("1", lex, "t").fit("cluster")
    # The robust variance of d events among n is d (n - d) / n ** 3.
    assert_allclose(fit.cumulative_hazard({}, [0.3]).iloc[0, :2], [1 / 3, (2 / 27) ** 0.5])
    assert "Cox regression" in str(fit.summary())


def test_the_scale_of_the_weights_changes_nothing():
    one, other = (ms.cox("x", lexis(A), "t", weights=A.w.to_numpy() * k).fit() for k in (1, 1e6))
    pd.testing.assert_frame_equal(*(f.cumulative_hazard({"x": 1}, [3, 7]) for f in (one, other)))


@pytest.mark.parametrize("seed", range(3))
def test_shuffling_renaming_and_splitting_change_nothing(seed):
    data = SYNTHETIC.sample(frac=1, random_state=seed).assign(id=lambda d: "p" + d.id.astype(str))
    breaks = np.random.default_rng(seed).uniform(0, 12, 9).round(seed)
    lex = lexis(data).relabel({"H": 1, "D": 0}).split(t=breaks)
    fit = ms.cox("x + g", lex, "t", 1, 0, strata=["s"], weights="w").fit()
    (case,) = [c for c in R["cox"] if c["ties"] == "efron" and c["stratified"] and c["weighted"]]
    assert_allclose(fit.params, case["coef"], atol=1e-9)
    assert_allclose(fit.bse, case["robust_se"], rtol=1e-6)


def test_a_joint_fit_equals_the_separate_fits():
    lex = illness()
    pairs = [("H", "I"), ("H", "D"), ("I", "D")]
    apart = [ms.cox("x", lex, "t", *pair).fit() for pair in pairs]
    states = ms.cox("x:lex_state", lex, "t", strata="lex_state").fit()
    assert_allclose(states.params, [fit.params["x"] for fit in apart[1:]], atol=1e-9)
    stacked = ms.cox("x:lex_target", lex.stack(), "t", "H", strata="lex_target").fit()
    assert_allclose(sorted(stacked.params), sorted(fit.params["x"] for fit in apart[:2]), atol=1e-9)


def test_equals_lifelines():
    lifelines = pytest.importorskip("lifelines")
    theirs = lifelines.CoxPHFitter().fit(
        A[["entry", "exit", "d", "x"]].astype(float),
        "exit",
        "d",
        entry_col="entry",
        fit_options={"precision": 1e-12, "r_precision": 1e-15},
    )
    ours = ms.cox("x", lexis(A), "t").fit()
    assert_allclose(ours.params, theirs.params_, rtol=1e-6)
    assert_allclose(ours.bse, theirs.standard_errors_, rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"timescale": "T"}, "Unknown timescale 'T'. Did you mean 't'"),
        ({"timescale": None}, "Unknown timescale None"),
        ({"ties": "exact"}, "Unknown method for ties 'exact'"),
        ({"strata": "ss"}, "Unknown strata column 'ss'"),
        ({"strata": "t"}, "clock 't' cannot be a stratum"),
        ({"strata": A.s}, "strata must be a column name"),
        ({"formula": "Ps(exit)"}, "cannot fit the penalised term"),
        ({"formula": "x + lex_dur"}, "cannot depend on 'lex_dur'"),
        ({"strata": "lex_next"}, "cannot depend on 'lex_next'"),
        ({"lex": A}, "lex must be a Lexis, not DataFrame"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ms.MsmodelsError, match=message):
        ms.cox(**{"formula": "x", "lex": lexis(A), "timescale": "t", **options})


@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize("cause", ["PCM", "Dead"])
def test_mgus(shared, histories_reference, ties, cause):
    data = pd.read_csv(shared / "data" / "mgus2.csv")
    lex = ms.Lexis(
        data,
        entry={"t": 0},
        exit={"t": np.where(data.pstat == 1, data.ptime, data.futime)},
        entry_state="MGUS",
        exit_state=np.select([data.pstat == 1, data.death == 1], ["PCM", "Dead"], "MGUS"),
    )
    model = ms.cox("age + sex", lex, "t", to_state=cause, ties=ties)
    fit, expected = model.fit(), histories_reference["mgus2"]["cox"][ties][cause]
    curve = fit.cumulative_hazard({"age": 70, "sex": "M"}, [12, 60, 120, 240])
    assert_allclose(fit.params, list(expected["coef"].values()), atol=1e-7)
    assert_allclose(fit.bse, list(expected["se"].values()), rtol=1e-6)
    assert_allclose(model.fit("cluster").bse, list(expected["robust_se"].values()), rtol=1e-6)
    assert fit.llf == pytest.approx(expected["llf"], abs=1e-6)
    assert_allclose(curve["estimate"], expected["cumhaz_man_70"], rtol=1e-6)
    assert_allclose(curve["se"], expected["cumhaz_se"], rtol=1e-6)
    pvalues = ms.proportionality_test(fit)["pvalue"]
    assert pvalues.to_dict() == pytest.approx(expected["proportionality_p"], rel=1e-6)


def test_diabetes(diabetes, diabetes_split, diabetes_reference):
    k = diabetes_reference["knots"]["age_dead"]  # noqa: F841
    rhs = "Ns(Age - DMdur, knots=k) + I(lex_state == 'Ins') + I(Per - 2000) + sex"
    fit, expected = ms.cox(rhs, diabetes_split, "DMdur").fit(), diabetes_reference["cox"]
    assert_allclose(fit.params, list(expected["coef"].values()), atol=1e-8)
    assert_allclose(fit.bse, list(expected["se"].values()), rtol=1e-7)
    assert fit.llf == pytest.approx(expected["llf"], abs=1e-6)
    ms.MultiStateModel({"DM": {"Dead": fit}})
    frozen = ms.cox("Age + sex", diabetes, "DMdur").fit()
    with pytest.raises(ms.MsmodelsError, match=r"'Age' moves.*split.*I\(Age - DMdur\)"):
        ms.MultiStateModel({"DM": {"Dead": frozen}})
