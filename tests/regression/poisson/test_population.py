"""SMR regression and excess mortality."""

from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize

import msmodels as ms
from msmodels.regression.poisson import _maximise, _model
from tests.relative.cohorts import cumulative, follow, patients, population

ROLES = ["offset", "background"]
TABLE = ms.hazards.RateTable(population(), ["Age", "Per"], "sex")
FLAT = pd.DataFrame({"sex": ["F", "M"], "rate": 0.05})
NEW = pd.DataFrame({"Age": [61.0, 77], "Per": 2001.5, "sex": ["F", "M"], "fot": 1.0, "stage": "II"})


@cache
def cohort():
    table = patients(300).query("age < 85").reset_index(drop=True)
    return table, follow(table)


@cache
def fitted(role):
    return ms.poisson("stage + fot", cohort()[1], **{role: TABLE}).fit()


def by_hand(role, params):
    """Each person's log rate at death, and expected deaths, with the terms 1, stage and fot."""
    logs, expected = [], []
    for person in cohort()[0].itertuples():
        level, slope, end = params[0] + params[1] * (person.stage == "II"), params[2], person.years
        at_end = np.diff(cumulative(person, [end - 1e-6, end]))[0] / 1e-6
        own = np.exp(level + slope * end)
        if role == "background":
            expected.append(cumulative(person, end) + (own - np.exp(level)) / slope)
        else:
            knots = np.r_[
                np.arange(40, 101, 5) - person.age, np.arange(1990, 2030, 2) - person.year
            ]
            t = np.unique(np.r_[0, knots.clip(0, end)])
            rates = np.diff(cumulative(person, t)) / np.diff(t)
            expected.append(rates @ np.diff(np.exp(level + slope * t)) / slope)
        logs.append(np.log(at_end + own if role == "background" else at_end * own))
    return np.array(logs) * (cohort()[0].end == "Dead").to_numpy(), np.array(expected)


def shares(role, params):
    return np.subtract(*by_hand(role, params))


@pytest.mark.parametrize("role", ROLES)
def test_the_likelihood_its_derivatives_and_the_residuals(role):
    fit = fitted(role)
    params, steps = fit.params.to_numpy(), 1e-4 * np.eye(3)
    scores = np.array([shares(role, params + h) - shares(role, params - h) for h in steps]).T / 2e-4
    assert_allclose([fit.llf, fit.model.loglike(params)], shares(role, params).sum(), rtol=1e-8)
    assert_allclose(scores.sum(axis=0), 0, atol=2e-4)
    assert_allclose(fit.residuals("score"), scores, atol=1e-5)
    deaths = cohort()[0].end == "Dead"
    assert_allclose(fit.residuals(), deaths - by_hand(role, params)[1], atol=1e-6)
    slopes = [(fit.model.score(params + h) - fit.model.score(params - h)) / 2e-4 for h in steps]
    assert_allclose(fit.model.hessian(params), slopes, rtol=1e-5)
    assert_allclose(fit.cov_params(), np.linalg.inv(-np.array(slopes)), rtol=1e-5)
    robust = fit.model.fit("cluster").cov_params()
    assert_allclose(robust, (x := scores @ fit.cov_params().to_numpy()).T @ x, rtol=1e-4)
    away = params + np.array([0.5, -0.3, 0.1])
    assert_allclose(fit.model.loglike(away), shares(role, away).sum(), rtol=1e-7)


@pytest.mark.parametrize("split", [False, True])
def test_the_intercept_is_the_smr_even_if_the_table_steps_within_records(split):
    table, lex = cohort()
    fit = ms.poisson("1", lex.split(fot=3) if split else lex, offset=population()).fit()
    deaths = (table.end == "Dead").sum()
    expected = sum(cumulative(person, person.years) for person in table.itertuples())
    assert_allclose([np.exp(fit.params), fit.bse], [[deaths / expected], [deaths**-0.5]])
    if split:
        assert_allclose(fit.null_deviance, fit.deviance)


def test_over_a_constant_background_the_excess_is_a_difference():
    rates = ms.rates(cohort()[1], by="stage")
    fit = ms.poisson("0 + stage", cohort()[1], background=FLAT).fit()
    excess = rates.estimate - 0.05
    assert_allclose(np.exp(fit.params), excess)
    assert_allclose(fit.bse, np.sqrt(rates.events) / rates.exposure / excess, rtol=1e-6)
    assert_allclose(fit.llf, ms.poisson("stage", cohort()[1]).fit().llf)


@pytest.mark.parametrize("role", ROLES)
def test_splitting_changes_no_estimate(role):
    lex, formula = cohort()[1], "band(fot, [2, 4]) + band(Age, [70])"
    pieces = lex.split(fot=[2, 4], Age=[70])
    whole, split = (ms.poisson(formula, x, **{role: TABLE}).fit() for x in (lex, pieces))
    assert_allclose([split.params, split.bse], [whole.params, whole.bse], rtol=1e-6)
    assert_allclose(split.llf, whole.llf + np.log(pieces.data.query("lex_event").lex_dur).sum())
    assert_allclose(split.residuals(), whole.residuals(), atol=1e-6)
    ms.MultiStateModel({"Ill": {"Dead": split}})  # with no warning that the records are too long


@pytest.mark.parametrize("role", ROLES)
def test_a_death_on_a_break_of_both_table_and_term_belongs_before_it(role):
    people = {"age": [60.1, 60.3, 60.2, 60.7], "t": [9.9, 9.7, 12, 13], "end": "Dead"}
    lex = ms.Lexis(people, {"Age": "age"}, None, "t", "Ill", "end")
    table = pd.DataFrame({"Age": [0, 70], "rate": [0.01, 0.02]})
    fit = ms.poisson("0 + band(Age, [70])", lex, **{role: table}).fit()
    assert_allclose(fit.predict_rate({"Age": [65, 75]}).estimate, [2 / 38.7, 2 / 5.9], rtol=1e-6)
    assert_allclose(fit.llf, 2 * np.log(2 / 38.7) + 2 * np.log(2 / 5.9) - 4)


@pytest.mark.parametrize("role", ROLES)
def test_weights_chunks_workers_and_partitions_agree(role, monkeypatch, tmp_path):
    pytest.importorskip("pyarrow")
    table, one = cohort()[0], fitted(role)
    doubled = ms.poisson("stage + fot", cohort()[1], weights=2.0, **{role: TABLE}).fit()
    assert_allclose([*doubled.params, doubled.llf], [*one.params, 2 * one.llf], rtol=1e-6)
    monkeypatch.setattr(_model, "_CHUNK", {True: 50, False: 50})
    monkeypatch.setattr(_model, "_PILOT", {True: 60, False: 60})
    monkeypatch.setattr(_maximise, "MANY", 100)
    for number, rows in enumerate(np.array_split(table.index, 3)):
        table.loc[rows].assign(id=rows).to_parquet(tmp_path / f"{number}.parquet")
    entry = {"Per": "year", "Age": "age", "fot": 0}
    for lex in (cohort()[1], ms.Lexis(tmp_path, entry, None, "years", "Ill", "end", "id")):
        with ThreadPoolExecutor(2) as pool:
            fit = ms.poisson("stage + fot", lex, **{role: TABLE}).fit(executor=pool)
        assert_allclose([*fit.params, fit.llf], [*one.params, one.llf], rtol=1e-5)
        assert_allclose(fit.bse, one.bse, rtol=1e-4)


@pytest.mark.parametrize("role", ROLES)
def test_rates_contrasts_and_files(role, tmp_path):
    fitted(role).save(tmp_path / "fit.msm")
    for fit in (fitted(role), ms.load(tmp_path / "fit.msm")):
        own, known = np.exp(fit.params.sum()), TABLE.rate(NEW)
        terms, whole = (fit.smr, own * known) if role == "offset" else (fit.excess, own + known)
        assert_allclose(fit.predict_rate(NEW, per=10).estimate, 10 * whole)
        assert_allclose(fit.predict(NEW), whole)
        assert_allclose(fit.get_prediction(NEW).summary_frame().iloc[:, 0], whole)
        assert_allclose(ms.as_transition(fit).rate(NEW), whole)
        assert_allclose([terms.rate(NEW), terms.predict_rate(NEW).estimate], own)
        for one in (fit, terms) if role == "offset" else (terms,):
            assert_allclose(one.contrast({"stage": "II"}, {"stage": "I"}), fit.rate_ratios()[1:2])
        se = np.sqrt(fit.cov_params().sum().sum())  # of the terms, which are the same in both rows
        reach = 0 if role == "offset" else 1.959964 * se * abs(own / whole[1] - own / whole[0])
        ratios = whole[1] / whole[0] * np.exp([[0, -reach, reach]])
        assert_allclose(fit.contrast(NEW[1:], NEW[:1]), ratios)
        assert "rates by Age, Per, sex" in fit.summary().as_text()
        with pytest.raises(ms.MsmodelsError, match=r"needs the column 'Per'.*For the terms alone"):
            fit.predict_rate(NEW.drop(columns="Per"))


def test_the_terms_alone_are_drawn():
    new = {"fot": [0.0, 1.0], "stage": "I"}
    for role, name, label in [("offset", "smr", "SMR"), ("background", "excess", "Rate")]:
        ax = ms.plot.rates(getattr(fitted(role), name), new)
        a, _, b = fitted(role).params
        assert_allclose(ax.lines[0].get_ydata(), np.exp([a, a + b]))
        assert ax.get_ylabel() == label


def test_crude_probabilities_follow_from_the_excess(tmp_path):
    fit, start = fitted("background"), NEW[:1].assign(lex_state="Ill", fot=0.0)
    level, slope = fit.params.iloc[:2].sum(), fit.params["fot"]
    person = pd.Series({"age": 61, "year": 2001.5, "sex": "F"})

    def density(t):
        own = np.exp(level + slope * t)
        return own * np.exp(-cumulative(person, t) - (own - np.exp(level)) / slope)

    ms.MultiStateModel({"Ill": {"Cancer": fit.excess, "Other": TABLE}}).save(tmp_path / "m.msm")
    apart = ms.load(tmp_path / "m.msm").predict(start, 5, ci=0.95, variance="delta")
    expected = integrate.quad(density, 0, 5, points=[0.5, 2.5, 4, 4.5])[0]
    assert_allclose(apart.prob["Cancer"], expected, rtol=1e-6)
    total = ms.MultiStateModel({"Ill": {"Dead": fit}}).predict(start, 5, ci=0.95, variance="delta")
    assert_allclose(
        [apart.prob["Ill"], apart.se["Ill"]], [total.prob["Ill"], total.se["Ill"]], 1e-5
    )
    with pytest.raises(ms.MsmodelsError, match="was fitted to time in 'Ill'"):
        ms.MultiStateModel({"Well": {"Dead": fit.excess}})


def test_fits_are_nested_only_over_the_same_table():
    lex, large = cohort()[1], fitted("background")
    small = ms.poisson("stage", lex, background=population().sample(frac=1, random_state=1)).fit()
    assert_allclose(ms.lr_test(small, large)["statistic"], 2 * (large.llf - small.llf))
    assert len(ms.compare({"smr": fitted("offset"), "excess": large, "small": small})) == 3
    other = ms.poisson("stage", lex, background=FLAT).fit()
    for fit, reason in [
        (other, "tables of population rates differ"),
        (fitted("offset"), "a ratio"),
    ]:
        with pytest.raises(ms.MsmodelsError, match=reason):
            ms.lr_test(fit, ms.poisson("fot * stage", lex, background=TABLE).fit())


def two_groups(deaths):
    """100 years in each group, in which the population expects 5 deaths."""
    table = patients(200).assign(years=1.0, stage=np.repeat(["I", "II"], 100))
    dead = np.arange(200) % 100 < np.repeat(deaths, 100)
    return follow(table.assign(end=np.where(dead, "Dead", "Ill")))


@pytest.mark.parametrize(
    ("deaths", "place"),
    [([30, 4], "where stage = 'II'"), ([0, 30], "where stage = 'I'"), ([3, 4], "throughout")],
)
def test_an_excess_that_tends_to_zero_is_named(deaths, place):
    words = f"observed rate lies below the population's {place}, so that the excess tends to zero"
    with pytest.warns(ms.MsmodelsWarning, match=words):
        fit = ms.poisson("stage", two_groups(deaths), background=FLAT).fit()
    excess = fit.excess.predict_rate({"stage": ["I", "II"]})
    assert_allclose(excess.estimate, np.maximum(np.array(deaths) / 100 - 0.05, 0), atol=1e-8)
    reach = np.exp(1.959964 * np.sqrt(30) / 25)
    assert_allclose(excess.upper, np.where(np.array(deaths) == 30, 0.25 * reach, np.nan), 1e-5)


def test_a_band_with_no_excess_is_named():
    table = patients(200).assign(years=np.r_[[0.5] * 60, [3.0] * 140])
    lex = follow(table.assign(end=np.where(np.arange(200) < 65, "Dead", "Ill")))
    for formula, place in [
        ("band(fot, [1])", r"band\(fot\) = '\[1, inf\)'"),
        ("I(1.0 * (fot > 1))", "fot is from about 1 to 3"),
    ]:
        with pytest.warns(ms.MsmodelsWarning, match=f"where {place}, so that"):
            ms.poisson(formula, lex, background=FLAT).fit()


def test_a_cell_with_no_excess_is_named():
    table = patients(400).assign(years=1.0, stage=np.repeat(["I", "II"], 200), x=[0, 1] * 200)
    dead = np.arange(400) % 200 < np.where((table.stage == "II") & (table.x == 1), 6, 40)
    lex = follow(table.assign(end=np.where(dead, "Dead", "Ill")))
    with pytest.warns(ms.MsmodelsWarning, match="where stage = 'II' and x = 1, so that"):
        ms.poisson("stage * x", lex, background=FLAT).fit()


@pytest.mark.parametrize("seed", range(3))
def test_penalised_splines_recover_an_excess_that_fades(seed):
    truth = TABLE + ms.hazards.Gompertz(0.2, -0.5, "fot")
    start = follow(patients(1500, seed)).data[["Age", "Per", "fot", "sex", "lex_state"]]
    lives = ms.MultiStateModel({"Ill": {"Dead": truth}}).simulate(start, 10, rng=seed)
    fit = ms.poisson("Ps(fot) + Ps(Age)", lives, background=TABLE).fit()
    found = np.log(fit.excess.predict_rate({"fot": [0.5, 2, 4], "Age": 60}))
    error = found.estimate - (np.log(0.2) - 0.5 * np.array([0.5, 2, 4]))
    assert (error.abs() < 1.5 * (found.upper - found.estimate)).all()
    assert (found.upper - found.estimate < 0.6).all()


def test_a_tiny_excess_is_estimated_without_a_warning():
    fit = ms.poisson("0 + stage", two_groups([95, 6]), background=FLAT.assign(rate=0.0599)).fit()
    assert_allclose(np.exp(fit.params), [0.95 - 0.0599, 0.0001], rtol=1e-5)


@pytest.mark.parametrize("seed", range(5))
def test_the_maximum_is_found_where_the_likelihood_is_not_concave(seed):
    rng = np.random.default_rng(seed)
    x, old = rng.normal(size=400), rng.integers(2, size=400)
    known = np.where(old, 0.5, 0.002)
    death = rng.exponential(1 / (known + 0.03 * np.exp(x)))
    end, t = np.where(death < 5, "Dead", "Ill"), np.minimum(death, 5)
    lex = follow(patients(400).assign(x=x, old=old, years=t, end=end))
    fit = ms.poisson("x", lex, background={"old": [0, 1], "rate": [0.002, 0.5]}).fit()

    def loss(b):
        rate = known + np.exp(b[0] + b[1] * x)
        return rate @ t - np.log(rate[death < 5]).sum()

    best = optimize.minimize(loss, [-3, 1], method="Nelder-Mead", tol=1e-10)
    assert_allclose([*fit.params, fit.llf], [*best.x, -best.fun], rtol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"offset": FLAT.assign(rate=[0, 0.1])}, "rate is 0 at .* events"),
        ({"offset": FLAT, "background": FLAT}, "not both"),
        ({"background": FLAT, "link": "identity"}, "needs the log link"),
        ({"background": 0.05}, "RateTable"),
        ({"background": FLAT.assign(sex=[1, 2])}, "records have 'F', 'M'; the table has 1, 2"),
        ({"offset": population().query("Per > 2000")}, "from 2002 to 2028, and the records run"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(ms.MsmodelsError, match=message):
        ms.poisson("1", cohort()[1], **options)


def test_rates_in_another_unit_get_a_warning():
    with pytest.warns(ms.MsmodelsWarning, match="per=1000"):
        ms.poisson("1", cohort()[1], offset=FLAT.assign(rate=50))


def test_time_with_a_rate_of_zero_and_no_deaths_counts_for_nothing():
    lex = two_groups([0, 30])
    fit = ms.poisson("1", lex, offset={"stage": ["I", "II"], "rate": [0, 0.05]}).fit()
    assert_allclose(np.exp(fit.params), 6)


def assert_as_r(fit, known, names=slice(None)):
    assert_allclose(fit.params[names], known["coef"], rtol=2e-6, atol=1e-6)
    assert_allclose(fit.bse[names], known["se"], rtol=1e-5)
    assert_allclose(fit.llf, known["llf"], rtol=1e-8)


def test_the_cancer_cohort_agrees_with_r(sire, popmort, registers_reference):
    known = registers_reference["sire"]
    smr = ms.poisson("band(fot, [1, 5]) + I(Age - 70) + recent", sire, offset=popmort)
    assert_as_r(smr.fit(), known["smr_regression_all_follow_up"])
    bands = ms.poisson("band(fot, [1, 2, 3, 4]) + old", sire.window(fot=(0, 5)), background=popmort)
    assert_as_r(bands.fit(), known["excess_bands_first_5_years"])
    formula = "Ns(fot, knots=[0, 0.5, 2, 5, 10]) + old + I(Per - 2000)"
    fit = ms.poisson(formula, sire.window(fot=(0, 10)), background=popmort).fit()
    assert_as_r(fit, known["excess_spline_first_10_years"])
    crude = known["crude_probabilities_from_excess_spline"]
    model = ms.MultiStateModel({"Ill": {"cancer": fit.excess, "other": popmort}})
    risk = model.predict({**crude["start"], "sex": 1, "lex_state": "Ill"}, crude["times"])
    for cause, years in crude["years_lost_by_last_time"].items():
        assert_allclose(risk.prob[cause], crude[cause], rtol=1e-5)
        assert_allclose(risk.time_in_state().estimate[cause], years, rtol=1e-5)


def test_the_nickel_refiners_agree_with_r(shared, registers_reference):
    men, rates = (pd.read_csv(shared / "data" / f"{name}.csv") for name in ("nickel", "ewrates"))
    men = men.assign(end=np.where(men.icd.isin([162, 163]), "Lung", "Well"))
    entry = {"Per": "dob + agein", "Age": "agein", "fot": "agein - age1st"}
    lex = ms.Lexis(men, entry, {"Age": "ageout"}, entry_state="Well", exit_state="end")
    lex = lex.assign(exposed="1 * (exposure > 0)")
    table = ms.hazards.RateTable(rates, {"Age": "age", "Per": "year"}, rate="lung", per=1e6)
    known = registers_reference["nickel"]
    assert_as_r(
        ms.poisson("I(fot - 30) + exposed", lex, offset=table).fit(), known["smr_regression"]
    )
    fit = ms.poisson("band(fot, [30, 40]) + exposed", lex, background=table).fit()
    assert_as_r(fit, known["excess_bands"])


def test_smoothness_is_chosen_where_only_the_penalty_makes_the_likelihood_concave(sire, popmort):
    smooth, straight = (
        ms.poisson(formula, sire, background=popmort).fit()
        for formula in ("Ps(fot) + Ps(Age)", "fot + Age")
    )
    assert smooth.converged
    assert smooth.aic < straight.aic
