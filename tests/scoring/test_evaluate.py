import json
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import msmodels as ms
from tests.scoring.cohorts import by_definition, competing, jackknife, lexis, people, risk_of_death

FIVE = pd.DataFrame({"years": [1, 2, 2, 3, 5], "end": ["Dead", "Dead", "Well", "Dead", "Well"]})
TENTH = ms.MultiStateModel({"Well": {"Dead": 0.1}})


def both(formula):
    return lambda lex: [ms.poisson(formula, lex, "Well", to).fit() for to in ("Dead", "Gone")]


def cell(result, model, time, state="Dead"):
    return np.array([x.loc[(model, state, time)][:2] for x in (result.brier, result.auc)]).T


def test_five_persons_by_hand():
    # The death at 2 precedes the censoring, so G(2) = 2/3 and the weights are 1, 1, 0, 1.5, 1.5.
    result, p = ms.evaluate({"m": TENTH}, lexis(FIVE), [2, 4]), -np.expm1([-0.2, -0.4])
    expected = (np.array([2, 3.5]) * (1 - p) ** 2 + np.array([3, 1.5]) * p**2) / 5
    assert_allclose(result.brier.loc["m"].loc["Dead"].estimate, expected, atol=1e-6)
    assert_allclose(result.auc[["estimate", "se"]], [[0.5, 0]] * 4, atol=1e-12)
    assert result.loglike["m"] == pytest.approx(3 * np.log(0.1) - 1.3)
    assert result.brier.index.names == ["model", "state", "time"]


def test_those_censored_when_all_follow_up_ends_stand_for_the_living():
    p = -np.expm1(-0.5)
    brier = ms.evaluate({"m": TENTH}, lexis(FIVE), 5).brier.estimate
    assert_allclose(brier, (3.5 * (1 - p) ** 2 + 1.5 * p**2) / 5, atol=1e-6)


@pytest.mark.parametrize("by", [None, "site"])
@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("folds", [1, 2])
def test_scores_and_errors_follow_their_definitions(by, weights, folds):
    table = people().assign(fold=np.arange(60) % 7 % folds)
    models, options = {"a": competing(0.04), "b": competing(-0.004)}, {"weights": weights}
    if folds == 1:
        result = ms.evaluate(models, lexis(table), [2, 4], by, **options)
    else:
        fitters = {name: lambda _, model=model: model for name, model in models.items()}
        result = ms.cross_validate(
            fitters, lexis(table), "fold", [2, 4], censoring_by=by, **options
        )
    n = table.w.to_numpy() if weights else np.ones(60)
    rest = table.site.to_numpy() if by else np.zeros(60), table.fold.to_numpy()

    def statistic(n):
        a, b = (
            by_definition(table, risk_of_death(table, k, 4), 4, n, *rest) for k in (0.04, -0.004)
        )
        return np.array([a, b - a])

    estimate, se = jackknife(statistic, n)
    assert_allclose(cell(result, "a", 4), [estimate[0], se[0]], atol=1e-6)
    assert_allclose(cell(result.difference(), "b", 4), [estimate[1], se[1]], atol=1e-6)
    assert_allclose(cell(result.difference("b"), "a", 4), [-estimate[1], se[1]], atol=1e-6)


def test_the_log_likelihood_and_its_paired_error():
    table = people()
    result = ms.evaluate({"a": competing(0.04), "b": competing(0.01)}, lexis(table), weights="w")
    a, b = (
        (table.end == "Dead") * np.log(rate)
        + (table.end == "Gone") * np.log(0.1)
        - (rate + 0.1) * table.years
        for rate in (0.02 + slope * table.x for slope in (0.04, 0.01))
    )
    assert_allclose(result.loglike, [a @ table.w, b @ table.w])
    spread = table.w * (b - a - np.average(b - a, weights=table.w))
    row = result.difference().to_frame().iloc[0]
    assert_allclose([row.estimate, row.se], [(b - a) @ table.w, np.linalg.norm(spread)])


def test_on_its_own_records_a_fit_has_its_llf_and_cox_has_none():
    lex = lexis(people(200))
    fits = {"exact": ms.poisson("x + t", lex, to_state="Dead").fit()}
    fits["cox"] = ms.cox("x", lex, "t", to_state="Dead").fit()
    found = ms.evaluate(fits, lex.split(t=0.7)).loglike
    assert_allclose(found, [fits["exact"].llf, np.nan], rtol=1e-7)
    pooled = ms.poisson("x", lex, to_state=["Dead", "Gone"]).fit()
    assert ms.evaluate({"pooled": pooled}, lex).loglike.item() == pytest.approx(pooled.llf)


def test_an_event_on_a_step_has_the_rate_before_it():
    steps = ms.as_transition(lambda f: np.where(f["t"] < 2, 0.1, 0.3), "t", breaks={"t": [2]})
    found = ms.evaluate({"m": steps}, lexis(FIVE)).loglike.item()
    assert found == pytest.approx(np.log(0.1 * 0.1 * 0.3) - 9 * 0.1 - 4 * 0.3)


def test_every_form_of_a_model_and_of_the_records_gives_the_same_scores():
    table = people(150)
    lex = lexis(table)
    fits = both("x")(lex)
    nested = {"Well": dict(zip(["Dead", "Gone"], fits, strict=True))}
    options = {"family": sm.families.Poisson(), "exposure": table.years}
    glm = {
        to: smf.glm("y ~ x", table.assign(y=(table.end == to) * 1), **options)
        for to in nested["Well"]
    }
    forms = {
        "nested": nested,
        "model": ms.MultiStateModel(nested),
        "stacked": ms.poisson("lex_target * x", lex.stack()).fit(),
        "statsmodels": {"Well": {to: model.fit() for to, model in glm.items()}},
    }
    result = ms.evaluate({"list": fits, **forms}, lex, [2, 5])
    assert_allclose(result.difference().to_frame()[["estimate", "se"]], 0, atol=1e-6)
    for other in (lex.split(t=0.5), lex.stack(), lexis(table.sample(frac=1, random_state=1))):
        again = ms.evaluate({"list": fits, **forms}, other, [2, 5])
        assert_allclose(again.brier.sort_index(), result.brier.sort_index(), atol=1e-9)
        assert_allclose(again.auc.sort_index(), result.auc.sort_index(), atol=1e-9)
        assert_allclose(again.loglike, result.loglike)
    assert_frame_equal(pickle.loads(pickle.dumps(result)).to_frame(), result.to_frame())


def test_another_librarys_fit_stands_alone_where_there_is_one_transition():
    lifelines = pytest.importorskip("lifelines")
    table = people(150).replace({"end": {"Gone": "Dead"}})
    lex, plain = lexis(table), table[["years", "x"]].assign(dead=table.end == "Dead")
    weibull = lifelines.WeibullAFTFitter().fit(plain, "years", "dead")
    ours = ms.parametric("weibull", "x", lex, "t").fit()
    result = ms.evaluate({"ours": ours, "theirs": weibull}, lex, 3)
    assert_allclose(result.loglike, weibull.log_likelihood_, rtol=1e-6)
    assert_allclose(result.difference().brier.estimate, 0, atol=1e-5)
    with pytest.raises(ms.MsmodelsError, match="does not say which transition"):
        ms.evaluate({"theirs": weibull}, lexis(people()))


def test_a_transient_state_is_scored_by_who_is_in_it_then():
    table = FIVE.assign(ill=[np.nan, 1, 0.5, 2.5, 2])
    model = ms.MultiStateModel({"Well": {"Ill": 0.2, "Dead": 0.1}, "Ill": {"Dead": 0.3}})
    brier = ms.evaluate({"m": model}, lexis(table).cut("ill", "Ill"), 2).brier
    p = 0.2 * 2 * np.exp(-0.3 * 2)  # only the last person counts as ill, with weight 1.5
    expected = (1.5 * (1 - p) ** 2 + 3.5 * p**2) / 5
    assert brier.loc[("m", "Ill", 2), "estimate"] == pytest.approx(expected, abs=1e-6)


def test_a_model_that_must_be_simulated_scores_as_its_solved_equal(monkeypatch):
    class Simulated(ms.MultiStateModel):
        def predict(self, *args, **options):
            return super().predict(*args, **options, method="simulate")

    # Five lives add p(1 - p) / 5, about 0.04, to the squared error, unless that is taken off.
    monkeypatch.setattr("msmodels.scoring._models._FEWEST_LIVES", 5)
    monkeypatch.setattr("msmodels.scoring._models._LIVES", 5)
    model, lex = competing(0.04), lexis(people(2000))
    models = {"solved": model, "simulated": Simulated(model.transitions)}
    gaps = ms.evaluate(models, lex, 3, rng=1).difference().brier
    assert (gaps.estimate.abs() < 3 * gaps.se).all()
    assert gaps.se.between(0.001, 0.007).all()


def test_a_person_is_censored_at_a_gap():
    lex = lexis(FIVE).split(t=[1.5, 2.5]).query("(years < 5) | (t != 1.5)")
    with pytest.warns(ms.MsmodelsWarning, match="1 person has gaps"):
        found = ms.evaluate({"m": TENTH}, lex, 1.8).brier
    short = lexis(FIVE.replace({"years": {5: 1.5}}))
    assert_frame_equal(found, ms.evaluate({"m": TENTH}, short, 1.8).brier)


def test_folds_hold_out_whole_persons_and_knots_come_from_the_rest():
    lex, seen = lexis(people(100)).split(t=2), []

    def fit(train):
        seen.append(train)
        return ms.poisson("Ns(t, n_knots=3)", train, to_state="Dead", exact=True).fit()

    found = ms.cross_validate({"m": fit}, lex, folds=4, rng=1).loglike.item()
    held = [lex.query(~lex.data.lex_id.isin(train.data.lex_id)) for train in seen]
    assert sorted(pd.concat([x.data for x in held]).lex_id) == sorted(lex.data.lex_id)
    assert [x.data.lex_id.nunique() for x in held] == [25] * 4
    parts = [
        ms.evaluate({"m": fit(a)}, b).loglike.item() for a, b in zip(seen[:4], held, strict=True)
    ]
    assert found == pytest.approx(sum(parts))


def test_the_seed_alone_decides_the_folds():
    def run(rng, executor=None):
        return ms.cross_validate(
            {"m": both("x")}, lexis(people(100)), 3, 4, rng, executor
        ).to_frame()

    with ThreadPoolExecutor(2) as pool:
        assert_frame_equal(run(1), run(1, pool))
    assert run(1).estimate[0] != run(2).estimate[0]


@pytest.fixture(scope="module")
def register():
    """It closes in 2010, and the rate falls with the calendar."""
    trend = ms.as_transition(lambda f: 0.2 * 0.9 ** (f["Per"] - 2000), "Per", columns=["Per"])
    model = ms.MultiStateModel({"Well": {"Dead": trend}})
    start = pd.DataFrame({"lex_state": "Well", "Per": np.linspace(2000, 2009, 300)})
    start["late"] = start.Per > 2004.5
    return {"m": model}, model.simulate(start, 2010 - start.Per, rng=1)


def test_it_warns_where_length_of_follow_up_is_tied_to_risk(register):
    models, lex = register
    with pytest.warns(
        ms.MsmodelsWarning, match="Model 'm': Follow-up ends by the clock 'Per'"
    ) as seen:
        ms.evaluate(models, lex, 5)
    assert seen[0].filename == __file__
    with pytest.warns(ms.MsmodelsWarning, match="Follow-up ends by the clock 'Per'"):
        ms.check_calibration(models["m"], lex, 5, "Dead", groups=1)
    dated = lex.assign(year="np.floor(Per)", noise=np.arange(300) % 7)
    with pytest.warns(ms.MsmodelsWarning, match="Follow-up ends by the clock 'Per'"):
        ms.evaluate({"m": ms.poisson("year", dated).fit()}, dated, 5)
    ms.evaluate({"m": ms.poisson("noise", dated).fit()}, dated, 5)
    ms.evaluate(models, lex)
    ms.evaluate(models, lex, 1)
    ms.evaluate({"m": TENTH}, lex, 5)
    ms.evaluate(models, lex.query("Per < 2005"), 5)
    ms.evaluate(models, lex, 5, censoring_by="late")
    with pytest.raises(ms.MsmodelsError, match="as long as 7 for late = True"):
        ms.evaluate({"m": TENTH}, lex, 7, censoring_by="late")


def test_doubtful_comparisons_warn():
    lex = lexis(people())
    dead, gone = both("x")(lex)
    with pytest.warns(ms.MsmodelsWarning, match="not for the same transitions"):
        ms.evaluate({"one": dead, "two": [dead, gone]}, lex)
    with pytest.warns(ms.MsmodelsWarning, match="is 0 at 3 events"):
        assert ms.evaluate({"never": 0.0}, lexis(FIVE)).loglike.item() == -np.inf
    with pytest.warns(ms.MsmodelsWarning, match="rename them with lex.relabel"):
        ms.evaluate({"m": [dead, gone]}, lex.relabel({"Dead": "dead"}))
    ms.evaluate({"m": [dead, gone]}, lexis(FIVE.assign(x=1)))  # nobody happens to be Gone
    onward = {"Well": {"Dead": dead, "Gone": gone}, "Gone": {"Dead": 0.1}}
    with pytest.warns(ms.MsmodelsWarning, match="Follow-up ends on entry to 'Gone'"):
        ms.evaluate({"m": onward}, lex, 2)
    with pytest.warns(ms.MsmodelsWarning, match="which it lacks, so it is scored"):
        ms.evaluate({"m": {"Well": {"Dead": dead}, "Gone": {}}}, lex, 2)


@pytest.mark.parametrize("times", [None, 2])
def test_a_level_that_training_never_saw_is_named_with_its_fold(times):
    table = people(90).assign(fold=list("pqr") * 30)
    table.loc[2, "site"] = "rare"
    with pytest.raises(ms.MsmodelsError, match=r"'m', with fold 'r' held out.*'site'.*'rare'"):
        ms.cross_validate({"m": both("site")}, lexis(table), "fold", times)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda lex: ms.evaluate([TENTH], lex), "must be a dict"),
        (lambda lex: ms.evaluate({"m": []}, lex), "empty"),
        (lambda lex: ms.evaluate({"m": ms.poisson("x", lex)}, lex), r"Call \.fit\(\)"),
        (lambda lex: ms.evaluate({"m": TENTH}, lex.data), "must be a Lexis"),
        (lambda lex: ms.evaluate({"m": competing(0)}, lex, 50), "nobody is followed for longer"),
        (lambda lex: ms.evaluate({"m": competing(0)}, lex, -1), "cannot be -1"),
        (lambda lex: ms.evaluate({"m": TENTH}, lex, 2), "need every transition"),
        (lambda lex: ms.evaluate({"m": both("x")(lex) * 2}, lex), "more than one of these"),
        (lambda lex: ms.evaluate({"m": {"Up": {"Down": 1}}}, lex), "Unknown state in the rec"),
        (lambda lex: ms.evaluate({"m": TENTH}, lex).brier, "with times="),
        (lambda lex: ms.evaluate({"m": TENTH}, lex).difference(), "two models"),
        (
            lambda lex: ms.evaluate({"m": TENTH}, lex.split(t=1), weights="t + 1"),
            "must be the same",
        ),
        (lambda lex: ms.cross_validate({"m": TENTH}, lex), "must be a function"),
        (lambda lex: ms.cross_validate({"m": both("x")}, lex, 1), "from 2 to the 60"),
        (lambda lex: ms.cross_validate({"m": both("x")}, lex, "fold"), "Unknown column"),
        (lambda lex: ms.cross_validate({"m": both("x")}, lex.split(t=1), "t"), "must be the same"),
        (lambda lex: ms.cross_validate({"m": both("x")}, lex.assign(k=np.nan), "k"), "is missing"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ms.MsmodelsError, match=message):
        call(lexis(people()))


def test_one_person_gives_no_errors():
    assert ms.evaluate({"m": TENTH}, lexis(FIVE[:1]), 0.5).to_frame().se.isna().all()


def test_names_stay_text():
    result = ms.evaluate({"<b>": TENTH, ("a", 1): TENTH}, lexis(FIVE), 2)
    for one in (result, result.difference(), result.difference(("a", 1))):
        assert "<b>" in repr(one)
        assert "<b>" not in one._repr_html_()


def test_against_risk_regression(shared):
    expected = json.loads((shared / "reference" / "regression.json").read_text())["evaluate"]
    table = pd.read_csv(shared / "data" / "mgus2.csv")
    table["years"] = table.ptime.where(table.pstat == 1, table.futime)  # months, as it happens
    table["end"] = np.select([table.pstat == 1, table.death == 1], ["Gone", "Dead"], "Well")
    lex = lexis(table.assign(fold=table.id % 5), id="id")
    train, test = lex.query("lex_id % 2 == 1"), lex.query("lex_id % 2 == 0")
    models = {"sex": both("sex")(train), "age_sex": both("age + sex")(train)}
    result = ms.evaluate(models, test, expected["months"])
    assert_allclose(result.loglike, [*map(sum, expected["loglike_pcm_then_dead"].values())])
    for state, name in {"Gone": "PCM", "Dead": "Dead"}.items():
        for score, by_model in expected[name].items():
            for model, values in by_model.items():
                source = result.difference() if "minus" in model else result
                found = getattr(source, score).loc[model.partition("_minus")[0], state]
                assert_allclose(found.estimate, values["estimate"], atol=1e-7)
                assert_allclose(found.se, values["se"], rtol=1e-3)
    folded = ms.cross_validate({"m": both("age + sex")}, lex, "fold").loglike.item()
    assert folded == pytest.approx(expected["loglike_age_sex_cross_validated_by_id_mod_5"])
    pytest.importorskip("lifelines")
    weibull = ms.parametric("weibull", "age + sex", train, "t", to_state="Dead").fit()
    found = ms.evaluate({"m": weibull}, test).loglike.item()
    assert found == pytest.approx(expected["loglike_weibull_age_sex_dead"])
