import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.gam.api import BSplines, CyclicCubicSplines, GLMGam

import msmodels as ms
from msmodels.transitions._parts import Frame
from tests.adapters.external import draws_for, parts_of, quietly

POISSON = sm.families.Poisson()
# Rates 1/5 and 2/4.
GROUPS = pd.DataFrame({"g": list("aabb"), "d": [1, 0, 1, 1], "y": [2.0, 3, 1, 3], "id": range(4)})
BOTH = pd.DataFrame({"g": ["a", "b"]})
AGES = pd.DataFrame({"Age": [40.0, 50, 60, 70, 80], "d": [1, 3, 4, 9, 20], "y": 100.0})


@pytest.fixture(params=["patsy", "formulaic"])
def engine(request):
    options = getattr(pytest.importorskip("statsmodels.formula"), "options", None)
    if request.param == "patsy":
        yield request.param
        return
    if options is None:
        pytest.skip("this statsmodels has only patsy")
    options.formula_engine = request.param
    yield request.param
    options.formula_engine = "patsy"


def glm(formula, data, **options):
    with quietly():
        return smf.glm(formula, data, family=POISSON, exposure=data.y, **options).fit(tol=1e-12)


def rates(fit, new, **options):
    return ms.as_transition(fit, **options).rate(pd.DataFrame(new))


@pytest.fixture(scope="module")
def counts():
    rng = np.random.default_rng(3)
    data = pd.DataFrame({"Age": rng.uniform(40, 80, 200), "g": rng.choice(list("abc"), 200)})
    data = data.assign(y=rng.uniform(5, 20, 200), k=rng.integers(3, size=200), id=data.index // 4)
    return data.assign(d=rng.poisson(data.y * np.exp(data.Age / 20 - 4) * rng.gamma(3, 1 / 3, 200)))


GROUP_FITS = {
    "exposure": lambda d: smf.glm("d ~ g", d, family=POISSON, exposure=d.y).fit(),
    "offset": lambda d: smf.glm("d ~ g", d, family=POISSON, offset=np.log(d.y)).fit(),
    "weights": lambda d: smf.glm("I(d / y) ~ g", d, family=POISSON, var_weights=d.y).fit(),
    "additive": lambda d: smf.glm(
        "I(d / y) ~ g", d, family=sm.families.Poisson(sm.families.links.Identity()), var_weights=d.y
    ).fit(),
    "discrete": lambda d: smf.poisson("d ~ g", d, exposure=d.y).fit(disp=0),
    "GEE": lambda d: smf.gee("d ~ g", "id", d, family=POISSON, offset=np.log(d.y)).fit(),
}


@pytest.mark.parametrize("kind", GROUP_FITS)
def test_a_count_model_gives_rates_not_counts(engine, kind):
    with quietly():
        fit = GROUP_FITS[kind](GROUPS)
    assert_allclose(rates(fit, BOTH), [0.2, 0.5], rtol=1e-6)


@pytest.mark.parametrize("kind", [sm.NegativeBinomial, sm.NegativeBinomialP, sm.GeneralizedPoisson])
def test_the_dispersion_is_no_part_of_the_rate(counts, kind):
    with quietly():
        fit = kind.from_formula("d ~ I(Age - 60) + g", counts, exposure=counts.y).fit(disp=0)
    transition = ms.as_transition(fit)
    assert_allclose(transition.rate(counts), np.exp(fit.model.exog @ fit.params.iloc[:-1]))
    assert_allclose(transition.cov, fit.cov_params().iloc[:-1, :-1])


def test_rows_stay_in_line_and_an_unseen_level_is_refused(engine):
    transition = ms.as_transition(glm("d ~ g", GROUPS))
    new = pd.DataFrame({"g": ["b", None, "a"]}, index=[0, 0, 1])
    assert_allclose(transition.rate(new), [0.5, np.nan, 0.2])
    assert_allclose(transition.rate(pd.DataFrame({"g": pd.Categorical(["b"])})), [0.5])
    with pytest.raises(ms.MsmodelsError, match="'g' has the level 'c'"):
        transition.rate(pd.DataFrame({"g": ["c"]}))


@pytest.mark.parametrize(
    "formula",
    [
        "d ~ g * I(Age > 60) + np.log(Age)",
        "d ~ 0 + C(k) + g:center(Age)",
        "d ~ C(np.floor(Age / 10)) + Q('k')",
        "d ~ bs(Age, df=4) + I(g == 'b')",
    ],
)
def test_any_formula_gives_the_fitted_rates(engine, counts, formula):
    fit = glm(formula, counts)
    assert_allclose(rates(fit, counts[::-7]), (fit.fittedvalues / counts.y)[::-7])


def test_an_unseen_level_of_a_computed_factor_is_refused(engine, counts):
    with pytest.raises(ms.MsmodelsError, match="has the level 7"):
        rates(glm("d ~ C(k)", counts), {"k": [0, 7]})


def test_the_engine_selected_later_does_not_matter(engine, monkeypatch):
    fit = glm("d ~ g", GROUPS)
    options = getattr(pytest.importorskip("statsmodels.formula"), "options", None)
    if options is not None:
        other = "patsy" if engine == "formulaic" else "formulaic"
        monkeypatch.setattr(options, "formula_engine", other)
    assert_allclose(rates(fit, BOTH), [0.2, 0.5])
    monkeypatch.undo()


def test_a_spline_keeps_its_knots_and_goes_on_as_a_line(engine):
    fit = glm("d ~ cr(Age, knots=[60], lower_bound=40, upper_bound=80, constraints='center')", AGES)
    transition = pickle.loads(pickle.dumps(ms.as_transition(fit)))
    expected = [0.031599, 0.198924, 0.438336, 0.965892]  # R, with Epi's Ns
    assert_allclose(transition.rate(pd.DataFrame({"Age": [55, 80, 90, 100]})), expected, atol=1e-6)
    assert_allclose(transition.rate(pd.DataFrame({"Age": [90]})), expected[2], atol=1e-6)
    assert parts_of(transition)[0].dependence.breaks["Age"].tolist() == [40, 60, 80]


def test_the_callers_variables_are_used(engine):
    knots = [40, 60, 80]
    context = {"ms": ms, "knots": knots}
    with quietly():
        fit = smf.glm("d ~ ms.Ns(Age, knots=knots)", AGES, family=POISSON, exposure=AGES.y).fit()
    if engine == "formulaic":
        with pytest.raises(ms.MsmodelsError, match=r"uses 'knots', 'ms'.*context="):
            ms.as_transition(fit)
    assert_allclose(rates(fit, {"Age": [55, 90]}, context=context), [0.031599, 0.438336], atol=1e-6)


def test_a_term_that_depends_on_other_rows_is_refused(engine):
    with pytest.raises(ms.MsmodelsError, match="depends on the other rows"):
        ms.as_transition(glm("d ~ I(Age - np.mean(Age))", AGES))


def test_rows_dropped_from_the_fit_are_allowed_for(engine):
    data = pd.concat([pd.DataFrame({"g": [None], "d": 1, "y": 1.0}), GROUPS], ignore_index=True)
    assert_allclose(rates(glm("d ~ g", data), BOTH), [0.2, 0.5])


def test_data_edited_before_pickling_are_noticed():
    data = AGES.copy()
    fit = glm("d ~ center(Age)", data)
    data.loc[0, "Age"] = 20
    with pytest.raises(ms.MsmodelsError, match=r"no longer gives its columns 'center.Age.'"):
        ms.as_transition(pickle.loads(pickle.dumps(fit)), data=AGES)
    assert_allclose(rates(fit, AGES, data=AGES), fit.fittedvalues / 100)


def test_a_formula_fit_serves_after_remove_data():
    fit = glm("d ~ g", GROUPS)
    fit.remove_data()
    assert_allclose(rates(fit, BOTH), [0.2, 0.5])


def test_fits_without_a_formula():
    exog = pd.DataFrame({"b": [0.0, 0, 1, 1], "const": 1.0})
    named = sm.GLM(GROUPS.d, exog, family=POISSON, exposure=GROUPS.y).fit()
    assert_allclose(rates(named, {"b": [0, 1]}), [0.2, 0.5])
    bare = sm.GLM(GROUPS.d.to_numpy(), exog.to_numpy(), family=POISSON, exposure=GROUPS.y).fit()
    assert_allclose(rates(bare, {"male": [0, 1]}, columns=["male"]), [0.2, 0.5])
    with pytest.raises(ms.MsmodelsError, match=r"each of its 1 columns.*columns=\["):
        ms.as_transition(bare)


def test_a_matrix_made_by_patsy_needs_its_data():
    endog, exog = patsy.dmatrices("d ~ g", GROUPS, return_type="dataframe")
    fit = sm.GLM(endog, exog, family=POISSON, exposure=GROUPS.y).fit()
    assert_allclose(rates(fit, BOTH, data=GROUPS), [0.2, 0.5])
    with pytest.raises(ms.MsmodelsError, match="data=frame"):
        ms.as_transition(fit)


def test_an_offset_that_is_not_person_time():
    data = GROUPS.assign(reference=np.log([0.1, 0.1, 0.2, 0.2]))
    fit = glm("d ~ 1", data, offset=data.reference)
    with pytest.raises(ms.MsmodelsError, match="offset that is not person-time"):
        ms.as_transition(fit)
    ratio, new = 3 / (0.5 + 0.8), {"reference": np.log([0.1, 0.4])}
    assert_allclose(rates(fit, new, offset=0), ratio)
    assert_allclose(rates(fit, new, offset="reference"), [0.1 * ratio, 0.4 * ratio])
    assert_allclose(rates(fit, new, offset=lambda f: f.reference), [0.1 * ratio, 0.4 * ratio])


def test_an_offset_that_rescales_time():
    constant = glm("d ~ g", GROUPS, offset=np.full(4, -np.log(1000)))
    assert_allclose(rates(constant, BOTH), [0.2, 0.5])
    per_1000 = smf.glm("d ~ g", GROUPS, family=POISSON, offset=np.log(GROUPS.y / 1000)).fit()
    assert_allclose(rates(per_1000, BOTH, offset=-np.log(1000)), [0.2, 0.5])


def test_a_forgotten_exposure_gets_a_warning():
    fit = smf.glm("d ~ g", GROUPS, family=POISSON).fit()
    with pytest.warns(ms.MsmodelsWarning, match="no exposure or offset"):
        ms.as_transition(fit)
    assert_allclose(rates(fit, BOTH, offset=0), [0.5, 1])


@pytest.mark.parametrize("levels", ["abc", "cab"])
def test_a_category_without_rows_is_not_taken_for_the_reference(engine, levels):
    fit = glm("d ~ g", GROUPS.assign(g=pd.Categorical(GROUPS.g, list(levels))))
    assert_allclose(rates(fit, BOTH), [0.2, 0.5])
    with pytest.raises(ms.MsmodelsError, match="'g' has the level 'c'"):
        rates(fit, {"g": ["c"]})


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
@pytest.mark.parametrize("groups", ["aabb", "bbaa"])
def test_a_level_without_events_is_not_drawn(groups, cov_type):
    data = GROUPS.assign(g=list(groups), d=[1, 1, 0, 0])
    fit = smf.glm("d ~ g", data, family=POISSON, exposure=data.y).fit(cov_type=cov_type)
    with pytest.warns(ms.MsmodelsWarning, match="has no finite estimate"):
        transition = ms.as_transition(fit)
    new = Frame.from_pandas(pd.DataFrame({"g": [groups[0], groups[-1]]}))
    drawn = parts_of(transition)[0].rate(new, draws_for(transition, 4000))
    # The log of 2 events: variance 1/2, or by the residuals (0.2^2 + 0.2^2) / 2^2.
    assert_allclose(np.log(drawn[0]).var(), 0.5 if cov_type == "nonrobust" else 0.02, rtol=0.1)
    assert drawn[1].max() < 1e-7


def test_an_aliased_term_is_named_and_changes_no_rate():
    data = pd.DataFrame({"age": [50, 60] * 2, "period": [2000] * 2 + [2010] * 2, "d": [1, 2, 2, 4]})
    data = data.assign(cohort=data.period - data.age, y=10.0)
    with pytest.warns(ms.MsmodelsWarning, match="'cohort' is aliased"):
        found = rates(glm("d ~ age + period + cohort", data), data)
    assert_allclose(found, [0.1, 0.2, 0.2, 0.4])


def test_strongly_correlated_terms_keep_their_covariance(counts):
    fit = glm("d ~ Per + I(Per ** 2)", counts.assign(Per=1990 + counts.Age / 4))
    assert_allclose(ms.as_transition(fit).cov, fit.cov_params(), rtol=1e-6)


def test_clustered_covariances_are_used(counts):
    model = smf.glm("d ~ Age", counts, family=POISSON, exposure=counts.y)
    clustered = model.fit(cov_type="cluster", cov_kwds={"groups": counts.id})
    gee = smf.gee("d ~ Age", "id", counts, family=POISSON, exposure=counts.y).fit()
    assert_allclose(ms.as_transition(clustered).cov, clustered.cov_params())
    assert_allclose(ms.as_transition(gee).cov, gee.cov_robust)


def test_regularized_and_constrained_fits(counts):
    model = smf.glm("d ~ Age", counts, family=POISSON, exposure=counts.y)
    with quietly():
        assert ms.as_transition(model.fit_regularized(alpha=0.01)).cov is None
    found = rates(model.fit_constrained("Age = 0"), {"Age": [50]})
    assert_allclose(found, counts.d.sum() / counts.y.sum())


def test_a_fit_that_did_not_converge_gets_a_warning(counts):
    fit = smf.glm("d ~ Age", counts, family=POISSON, exposure=counts.y).fit(maxiter=1)
    with pytest.warns(ms.MsmodelsWarning, match="did not converge"):
        ms.as_transition(fit)


@pytest.mark.parametrize("constraints", [None, "center"])
def test_a_gam_goes_on_as_a_line_beyond_its_knots(engine, counts, constraints):
    smoother = BSplines(counts[["Age"]], df=[6], degree=[3], constraints=constraints)
    options = {"smoother": smoother, "alpha": 100.0, "family": POISSON, "exposure": counts.y}
    fit = GLMGam.from_formula("d ~ g", counts, **options).fit()
    assert_allclose(rates(fit, counts), fit.fittedvalues / counts.y)
    ages = counts.Age.max() + np.array([-1e-6, 0, 10, 20])
    slopes = np.diff(np.log(rates(fit, {"Age": ages, "g": "a"}))) / np.diff(ages)
    assert_allclose(slopes, slopes[0], rtol=1e-4)


def test_a_gam_of_arrays_with_a_cyclic_smoother(counts):
    smoother = CyclicCubicSplines(counts[["Age"]].to_numpy(), df=[5], constraints="center")
    options = {"smoother": smoother, "alpha": 1.0, "exposure": counts.y.to_numpy()}
    fit = GLMGam(counts.d.to_numpy(), np.ones((200, 1)), family=POISSON, **options).fit()
    assert_allclose(rates(fit, counts, columns=["Age"]), fit.fittedvalues / counts.y)


@pytest.mark.parametrize(
    ("fit", "message"),
    [
        (lambda d: smf.glm("d ~ y", d, family=sm.families.Binomial()).fit(), "Binomial.*Logit"),
        (lambda d: smf.logit("d ~ 1", d).fit(disp=0), "Logit does not give a rate"),
        (lambda d: smf.ols("y ~ g", d).fit(), "OLS does not give a rate.*exposure="),
        (lambda d: sm.ZeroInflatedPoisson(d.d, d[["y"]]).fit(disp=0), "does not give a rate"),
        (lambda d: smf.glm("d ~ g", d, family=POISSON), r"Call .fit\(\)"),
    ],
)
def test_models_that_give_no_hazard_are_refused(fit, message):
    with quietly():
        result = fit(GROUPS)
    with pytest.raises(ms.MsmodelsError, match=message):
        ms.as_transition(result)


def test_a_model_asks_for_its_clocks():
    with pytest.raises(ms.MsmodelsError, match="timescales="):
        ms.MultiStateModel({"H": {"D": glm("d ~ Age", AGES)}})


def test_rows_too_long_for_their_terms_get_a_warning():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"Age": rng.uniform(40, 80, 2000), "y": 5.0})
    data["d"] = (rng.random(2000) < 0.01 * np.exp(0.1 * (data.Age - 40))).astype(int)
    fit = glm("d ~ Age", data)
    slope = 5 * fit.params["Age"]
    with pytest.warns(ms.MsmodelsWarning, match=rf"by \{np.expm1(slope) / slope - 1:+.0%}"):
        ms.MultiStateModel({"H": {"D": fit}}, ["Age"])
    ms.MultiStateModel({"H": {"D": fit}}, {})


def test_the_diabetes_fit_has_the_rates_of_ours(diabetes_split):
    rows = diabetes_split.data.query("lex_state == 'DM'")
    rows = rows.assign(d=(rows.lex_next == "Dead").astype(int), y=rows.lex_dur)
    spline = "cr(Age, knots=[72, 79], lower_bound=60, upper_bound=88, constraints='center')"
    theirs = glm(f"d ~ {spline} + I(Per - 2000) + sex", rows)
    formula = "Ns(Age, knots=[60, 72, 79, 88]) + I(Per - 2000) + sex"
    ours = ms.poisson(formula, diabetes_split, "DM", "Dead").fit()
    new = pd.DataFrame({"Age": [30, 65, 75, 100], "Per": 2005, "sex": list("MFMF")})
    assert_allclose(rates(theirs, new), ours.predict_rate(new).estimate, rtol=1e-7)
