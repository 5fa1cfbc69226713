import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.iolib.summary2 import summary_col

import msmodels as ms
from tests.regression.poisson.cases import cohort, grouped, table, three_states

FORMULA = "Ns(Age, knots=[55, 70, 85]) + Dur + sex"


@pytest.fixture(scope="module")
def lex():
    return cohort()


@pytest.fixture(scope="module")
def split(lex):
    return lex.split(Dur=1)


def glm(split, offset=0, **options):
    data = split.data
    x = np.column_stack(
        [np.ones(len(data)), ms.Ns(data.Age, knots=[55, 70, 85]), data.Dur, data.sex == "M"]
    )
    offset = np.log(data.lex_dur.to_numpy()) + offset
    return sm.GLM(data.lex_event.to_numpy(float), x, sm.families.Poisson(), offset, **options)


def two_groups():
    return grouped(group=list("aabb"), d=[1, 0, 1, 1], t=[2, 3, 1, 3])


def test_the_split_fit_is_a_poisson_glm(split):
    ours, theirs = ms.poisson(FORMULA, split).fit(), glm(split).fit(tol=1e-13)
    counts = ("deviance", "null_deviance", "df_resid", "df_model")
    for name in ("params", "bse", "pvalues", "llf", "aic", *counts):
        assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-6, err_msg=name)
    assert ours.bic == pytest.approx(-2 * theirs.llf + 5 * np.log(split.data.lex_event.sum()))


def test_errors_clustered_by_person(split):
    options = {"groups": split.data.lex_id.to_numpy(), "use_correction": False}
    theirs = glm(split).fit(tol=1e-13, cov_type="cluster", cov_kwds=options)
    ours = ms.poisson(FORMULA, split).fit(cov_type="cluster")
    assert_allclose(ours.cov_params(), theirs.cov_params(), rtol=1e-6)


def test_weights_bring_the_sandwich_whatever_their_scale(split):
    w = split.data.w.to_numpy(float)
    model = glm(split, freq_weights=w)
    theirs = model.fit(tol=1e-13)
    scores = pd.DataFrame(model.exog * (w * (model.endog - theirs.mu))[:, None])
    scores = scores.groupby(split.data.lex_id).sum().to_numpy()
    cov = theirs.cov_params() @ scores.T @ scores @ theirs.cov_params()
    for weights in ("w", w * 1e6, w * 1e-6):
        ours = ms.poisson(FORMULA, split, weights=weights).fit()
        assert ours.cov_type == "cluster"
        assert_allclose(ours.params, theirs.params, rtol=1e-7)
        assert_allclose(ours.cov_params(), cov, rtol=1e-6)


def test_the_summary_says_which_fit_ran(lex, split):
    for records, exact, word in [
        (lex, None, "exact"),
        (split, None, "split"),
        (lex, False, "split"),
        (split, True, "exact"),
    ]:
        fit = ms.poisson("Age", records, exact=exact).fit()
        assert fit.exact == (word == "exact") != hasattr(fit, "deviance")
        assert f"Likelihood: {word}" in " ".join(str(fit.summary()).split())


def test_results_work_in_summary_col(lex, split):
    fits = [ms.poisson(FORMULA, records).fit() for records in (lex, split)]
    text = str(summary_col(fits, model_names=["exact", "split"]))
    assert "Ns(Age)[2]" in text
    assert all(f"{fit.params['sex[T.M]']:.4f}" in text for fit in fits)


def test_rates_stay_on_their_rows():
    fit = ms.poisson("group", two_groups()).fit()
    new = pd.DataFrame({"group": ["b", None, "a"]}, index=[7, 7, 3])
    rates = fit.predict_rate(new, per=10)
    assert rates.index.equals(new.index)
    assert_allclose(rates.estimate, [5, np.nan, 2])
    assert_allclose(rates.upper, rates.estimate * np.exp(1.959964 / np.sqrt([2, 1, 1])), rtol=1e-6)
    with pytest.raises(ms.MsmodelsError, match="'group' has the level 'c'"):
        fit.predict_rate({"group": "c"})
    with pytest.raises(ms.MsmodelsError, match="needs the column 'group'"):
        fit.predict_rate({"other": "a"})


def test_knots_do_not_move_in_prediction_or_in_a_new_process():
    knots = [40, 60, 80]  # noqa: F841
    lex = table([1, 3, 4, 9, 20], 100, age=[40, 50, 60, 70, 80])
    fit = ms.poisson("ms.Ns(age, knots=knots)", lex).fit()
    ages, expected = [55, 80, 90, 100], [0.031599, 0.198924, 0.438336, 0.965892]
    assert_allclose(fit.predict_rate({"age": ages}).estimate, expected, atol=1e-6)
    singly = [fit.predict_rate({"age": age}).estimate[0] for age in ages]
    assert_allclose(singly, expected, atol=1e-6)
    script = (
        "import pickle, sys; fit = pickle.load(sys.stdin.buffer); "
        f"print(*fit.predict_rate({{'age': {ages}}}).estimate)"
    )
    run = subprocess.run(
        [sys.executable, "-c", script], input=pickle.dumps(fit), capture_output=True
    )
    assert_allclose([float(x) for x in run.stdout.split()], expected, atol=1e-6, err_msg=run.stderr)


@pytest.mark.parametrize("empty", ["a", "b"])
def test_a_level_with_no_events(empty):
    lex = grouped(
        group=[*"bb", *"aa"] if empty == "a" else [*"aabb"], d=[1, 1, 0, 0], t=[2, 3, 1, 3]
    )
    with pytest.warns(ms.MsmodelsWarning, match=f"H -> D.*no events where group = '{empty}'"):
        fit = ms.poisson("group", lex).fit()
    rates = fit.predict_rate({"group": ["b" if empty == "a" else "a", empty]})
    assert_allclose(rates.estimate, [0.4, 0], atol=1e-9)
    assert_allclose(rates.upper, [0.4 * np.exp(1.959964 / 2**0.5), np.nan], rtol=1e-6)
    assert np.diag(fit.cov_params()).max() < 1


@pytest.mark.parametrize("exact", [True, False])
def test_a_level_with_no_events_beside_moving_terms(lex, exact):
    rare = ~lex.data.lex_event & (lex.data.index % 10 == 0)
    with pytest.warns(ms.MsmodelsWarning, match="no events where rare = True"):
        fit = ms.poisson("Age + Per + rare", lex.assign(rare=rare), exact=exact).fit()
    rest = ms.poisson("Age + Per", lex.assign(rare=rare).query("not rare"), exact=exact).fit()
    assert_allclose(fit.params[:3], rest.params, rtol=1e-6)
    assert_allclose(fit.bse, [*rest.bse, np.nan], rtol=1e-6)


@pytest.mark.parametrize("exact", [True, False])
def test_an_age_band_with_no_events_is_named(lex, exact):
    first = (lex.data.Age + lex.data.lex_dur)[lex.data.lex_event].min()
    limit = int(first)
    with pytest.warns(ms.MsmodelsWarning, match=rf"no events where band\(Age\) = '\[-inf, {limit}"):
        ms.poisson(f"band(Age, [{limit}, 70])", lex.split(Age=1), exact=exact).fit()


def test_a_split_clock_may_be_a_factor():
    lex = grouped(t=[0.5, 1.5, 2, 2], d=[1, 1, 1, 0]).split(time=1)
    fit = ms.poisson("0 + C(time)", lex).fit()
    assert_allclose(np.exp(fit.params), [1 / 3.5, 2 / 2.5])
    assert (
        "cannot be evaluated along the whole of its own records" in fit._fitted.transition_warning
    )


def test_text_stays_text_inside_a_term():
    fit = ms.poisson("group.map({'a': 0.0, 'b': 2.0})", two_groups()).fit()
    assert_allclose(fit.params, [np.log(0.2), np.log(2.5) / 2])


def test_a_measurement_stored_as_text_is_refused():
    lex = cohort(2500)
    with pytest.raises(ms.MsmodelsError, match=r"more than 2,000 levels.*pd\.to_numeric"):
        ms.poisson("x", lex.assign(x=lex.data.x.astype(str)))


def test_aliased_terms():
    cells = {"age": [50, 60, 50, 60], "period": [2000, 2000, 2010, 2010]}
    with pytest.warns(ms.MsmodelsWarning, match=r"'I\(period - age\)' is aliased"):
        fit = ms.poisson("age + period + I(period - age)", table([1, 2, 2, 4], 10, **cells)).fit()
    rates = fit.predict_rate(cells)
    assert_allclose(rates.estimate, [0.1, 0.2, 0.2, 0.4])
    assert rates.notna().all(axis=None)
    assert fit.params.iloc[-1] == 0
    assert fit.df_model == 2


@pytest.mark.parametrize("exact", [True, False])
def test_powers_of_a_calendar_year_keep_their_digits(lex, exact):
    raw = ms.poisson("sex * Per + I(Per**2) + I(Per**3)", lex, exact=exact).fit()
    terms = "sex * I(Per - 2005) + I((Per - 2005)**2) + I((Per - 2005)**3)"
    centred = ms.poisson(terms, lex, exact=exact).fit()
    assert raw.llf == pytest.approx(centred.llf, abs=1e-6)
    assert_allclose(raw.params[-2:].iloc[-1], centred.params.iloc[-1], rtol=1e-6)
    assert_allclose(raw.bse.iloc[-1], centred.bse.iloc[-1], rtol=1e-6)


def test_one_fit_of_two_origins_equals_the_separate_fits():
    lex = three_states()
    joint = ms.poisson("0 + lex_state + lex_state:Age + np.nan_to_num(tIll)", lex).fit()
    well = ms.poisson("Age", lex, "H", "D").fit()
    ill = ms.poisson("Age + tIll", lex, "I", "D").fit()
    assert list(joint.params.index[:2]) == ["lex_state[H]", "lex_state[I]"]
    assert_allclose(joint.params.iloc[[0, 2, 1, 3, 4]], [*well.params, *ill.params], rtol=1e-6)
    assert joint.llf == pytest.approx(well.llf + ill.llf)


def test_a_stacked_fit_equals_the_separate_fits():
    lex = three_states()
    joint = ms.poisson("lex_target * Age", lex.stack(), from_state="H").fit()
    for target in ("I", "D"):
        new = {"Age": [60, 80], "lex_target": target}
        alone = ms.poisson("Age", lex, "H", target).fit()
        assert_allclose(joint.predict_rate(new), alone.predict_rate(new), rtol=1e-6)


def test_missing_values_count_only_where_they_are_used():
    lex = three_states()
    with pytest.raises(ms.MsmodelsError, match="Values are missing: 'tIll'"):
        ms.poisson("tIll", lex)
    dropped = ms.poisson("tIll", lex, missing="drop").fit()
    assert_allclose(dropped.params, ms.poisson("tIll", lex, "I", "D").fit().params)


def test_an_offset_is_put_back_in_prediction(split):
    theirs = glm(split, offset=0.5 * split.data.x.to_numpy()).fit(tol=1e-13)
    new = {"Age": 55, "Dur": 0, "sex": "F", "x": [0, 2], "half x": [0, 1]}
    split = split.assign(**{"half x": split.data.x / 2})
    for offset in ("half x", "x / 2", "log(np.exp(x)) / 2"):
        fit = ms.poisson(FORMULA, split, offset=offset).fit()
        assert_allclose(fit.params, theirs.params, rtol=1e-7)
        assert fit.null_deviance == pytest.approx(theirs.null_deviance)
        assert_allclose(fit.predict_rate(new).estimate, np.exp(theirs.params[0] + np.arange(2)))
        assert_allclose(fit.contrast(new, {"x": 0, "half x": 0}).estimate, [1, np.e])


def test_a_constant_offset_changes_no_rate():
    fit = ms.poisson("group", two_groups(), offset=-np.log(1000)).fit()
    assert fit.rate_ratios().estimate["Intercept"] == pytest.approx(200)
    assert_allclose(fit.predict_rate({"group": ["a", "b"]}).estimate, [0.2, 0.5])


def test_an_array_offset_fits_but_cannot_predict():
    fit = ms.poisson("group", two_groups(), offset=np.log([1, 1, 2, 2])).fit()
    assert_allclose(np.exp(fit.params), [0.2, 0.25 / 0.2])
    with pytest.raises(ms.MsmodelsError, match="offset was given as an array"):
        fit.predict_rate({"group": "a"})
    with pytest.raises(ms.MsmodelsError, match="offset was given as an array"):
        ms.MultiStateModel({"H": {"D": fit}})


def test_a_frozen_term_that_misleads_gets_a_caution(lex):
    fit = ms.poisson("Age", lex, exact=False).fit()
    (level, slope), data = fit.params, lex.data
    expected = (np.exp(level + slope * data.Age) * np.expm1(slope * data.lex_dur) / slope).sum()
    with pytest.warns(
        ms.MsmodelsWarning, match=f"H -> D expects about {expected:.0f} .*exact=True"
    ):
        ms.MultiStateModel({"H": {"D": fit}})


@pytest.mark.parametrize(("width", "cautioned"), [(0.25, False), (0.8, False), (2, True)])
def test_the_caution_starts_at_five_percent(width, cautioned):
    # A rate that rises by 9% a year is frozen about 4.5% too low for each year of band.
    fit = ms.poisson("Age", cohort(3000).split(Dur=width)).fit()
    assert (fit._fitted.transition_warning is not None) == cautioned


def test_steady_terms_need_no_caution(lex):
    assert (
        ms.poisson("I(Age - Dur) + sex", lex, exact=False).fit()._fitted.transition_warning is None
    )


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("Age", {"link": "logit"}, "Unknown link 'logit'"),
        ("Age", {"exact": "yes"}, "exact must be True, False or None"),
        ("0", {}, "nothing to estimate"),
        ("Sex", {}, "Unknown column 'Sex'. Did you mean 'sex'"),
        ("I(Age + lex_dur / 2)", {}, "cannot depend on 'lex_dur'"),
        ("Age", {"offset": "np.log(lex_dur)"}, "Time at risk is accounted for already"),
        ("Age", {"offset": "np.log(t / 1000)"}, "log of the time at risk"),
        ("Age", {"offset": "sex"}, "one number for each record"),
        ("Age", {"offset": "np.log(w - 1)"}, "offset is infinite or undefined.*ids"),
        ("np.log(Dur)", {"exact": False}, r"'np.log\(Dur\)' is infinite or undefined.*ids 0, 1"),
        ("C(Age)", {}, r"new level at every moment.*band\(clock, breaks\)"),
        ("np.sqrt(70 - Age)", {}, "is infinite or undefined"),
    ],
)
def test_bad_input(lex, formula, options, message):
    with pytest.raises(ms.MsmodelsError, match=message):
        ms.poisson(formula, lex, **options).fit()


def test_one_person_gives_no_clustered_errors():
    rows = {"id": [1, 1, 2], "a": [0, 1, 0], "b": [1, 3, 2], "event": True}
    lex = ms.Lexis(
        rows, {"t": "a"}, {"t": "b"}, entry_state="H", exit_state="H", id="id", event="event"
    )
    assert ms.poisson("1", lex, "H", "H").fit("cluster").bse.iloc[0] > 0
    with pytest.raises(ms.MsmodelsError, match="more than one person"):
        ms.poisson("1", lex.query("lex_id == 1"), "H", "H").fit("cluster")
