"""Start-stop rows in days, and the habits that come with them from R's survival."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import msmodels as ms

CLOCKS = {"entry": {"t": "start"}, "exit": {"t": "stop"}, "id": "id"}
#: Synthetic infections: 2 for person 1, none for person 2, 1 each for persons 3 and 4.
EPISODES = pd.DataFrame(
    {
        "id": [1, 1, 1, 2, 3, 3, 4, 4],
        "start": [0, 20, 50, 0, 0, 70, 0, 30],
        "stop": [20, 50, 100, 100, 70, 100, 30, 100],
        "status": [1, 1, 0, 0, 1, 0, 1, 0],
        "enum": [1, 2, 3, 1, 1, 2, 1, 2],
        "age": [12, 12, 12, 15, 19, 19, 7, 7],
    }
)


@pytest.fixture(scope="module")
def rows():
    return pytest.importorskip("lifelines.datasets").load_stanford_heart_transplants()


@pytest.fixture(scope="module")
def heart(rows):
    lex = ms.Lexis(rows, **CLOCKS, entry_state="Wait", exit_state="Dead", event="event")
    return lex.cut("start.where(transplant == 1)", "Tx", new_timescale="tTx")


@pytest.fixture(scope="module")
def episodes():
    return ms.Lexis(EPISODES, **CLOCKS, entry_state="Well", exit_state="Well", event="status")


def deaths_in_a_model(fit):
    return ms.MultiStateModel({"Wait": {"Tx": 0.01, "Dead": fit}, "Tx": {"Dead": fit}})


def test_the_heart_data_give_survfits_curve(heart):
    curve = ms.aalen_johansen(heart, [365, 1000])
    assert_allclose(curve.prob.loc[365], [0.0201450, 0.3017491, 0.6781059], atol=1e-7)
    assert_allclose(curve.se.loc[365], [0.01409535, 0.04691964, 0.04772138], atol=1e-8)
    assert_allclose(curve.time_in_state().estimate, [61.10576, 299.69757, 639.19667], atol=1e-5)


def test_broken_histories_name_the_usual_cause(rows):
    state = np.where(rows.transplant, "Tx", "Wait")
    with pytest.raises(ms.MsmodelsError, match=r"no transition.*one entry_state.*\.cut\(\)"):
        ms.Lexis(rows, **CLOCKS, entry_state=state, exit_state="Dead", event="event")
    years = CLOCKS | {"entry": {"t": "start", "Age": "age + start / 365.25"}}
    with pytest.raises(ms.MsmodelsError, match=r"on 'Age'.*same unit"):
        ms.Lexis(rows, **years, entry_state="Wait", exit_state="Dead", event="event")
    with pytest.raises(ms.MsmodelsError, match="recurs, give the entry state as exit_state"):
        ms.Lexis(EPISODES, **CLOCKS, entry_state="Well", exit_state="Ill", event="status")


@pytest.mark.parametrize("term", ["I(age^2)", "age^2", "Ns(age^2, n_knots=2)", "I(age / 10^2)"])
def test_a_caret_is_not_taken_for_an_exclusive_or(episodes, term):
    with pytest.raises(ms.MsmodelsError, match=r"not a power. Write I\(x \*\* 2\)"):
        ms.poisson(term, episodes)


@pytest.mark.parametrize(
    ("term", "remedy"),
    [
        ("factor(enum)", r"Write C\(x\)"),
        ("Ns(age, knots=c(7, 19))", "Write a list"),
        ("strata(enum)", "Pass strata="),
        ("cluster(id)", 'cov_type="cluster"'),
    ],
)
def test_a_function_of_r_gets_its_counterpart(episodes, term, remedy):
    with pytest.raises(ms.MsmodelsError, match=remedy):
        ms.cox(term, episodes, "t")


def test_other_slips_get_their_remedy(heart):
    model = ms.poisson("age", heart)
    fit = model.fit()
    for slip, remedy in [
        (lambda: model.fit(cov_type="robust"), 'use cov_type="cluster"'),
        (lambda: ms.poisson("tTx", heart), r"'tTx' has not started.*np.nan_to_num\(tTx\)"),
        (lambda: ms.parametric("gompertz", "age", heart, "t"), "ms.poisson with 't' as a term"),
        (lambda: ms.aalen_johansen(heart, 1000).time_in_state(365), "For a horizon, pass times="),
        (lambda: 2 * fit, r"ms.as_transition\(fit\)"),
        (lambda: fit + fit, r"ms.as_transition\(fit\)"),
    ]:
        with pytest.raises(ms.MsmodelsError, match=remedy):
            slip()
    doubled = (fit * ms.hazards.Constant(2)).rate(pd.DataFrame({"age": [0.0]}))
    assert_allclose(doubled, 2 * np.exp(fit.params["Intercept"]))


@pytest.mark.parametrize("fit", [ms.poisson, lambda terms, lex: ms.cox(terms, lex, "t")])
def test_a_column_that_mirrors_the_state_is_warned_of(heart, fit):
    for lex in (heart, heart.split(t=100)):
        with pytest.warns(ms.MsmodelsWarning, match="'transplant' changes when.*use lex_state"):
            deaths_in_a_model(fit("age + transplant", lex).fit())
    deaths_in_a_model(fit("age + lex_state", heart).fit())


def test_a_column_that_counts_events_is_warned_of(episodes):
    with pytest.warns(ms.MsmodelsWarning, match="'enum' changes when.*add_counts"):
        ms.MultiStateModel({"Well": {"Well": ms.poisson("enum", episodes).fit()}})
    counted = episodes.add_counts({"n": "Well"})
    ms.MultiStateModel({"Well": {"Well": ms.poisson("n", counted).fit()}})
    visits = {"id": [1, 2, 3, 4, 1, 2], "on": [0, 0, 0, 0, 20, 40], "crp": [1, 2, 3, 1, 2, 3]}
    measured = episodes.add_covariates(visits, "on")
    ms.MultiStateModel({"Well": {"Well": ms.poisson("crp", measured).fit()}})


def test_lifelines_can_fit_the_state_as_a_term(heart):
    table = heart.to_start_stop(columns=["age", "year", "surgery", "lex_state"])
    fit = pytest.importorskip("lifelines").CoxTimeVaryingFitter()
    fit.fit(table, "event", id_col="lex_id", formula="age + year + surgery + lex_state")
    # From R's coxph.
    assert_allclose(fit.params_, [0.02717, -0.14635, -0.63721, -0.01025], atol=2e-5)
