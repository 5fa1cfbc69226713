"""Terms that move with time, in fits that hold them still on each record and in predictions."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import msmodels as ms
from tests.regression.poisson.cases import cohort, grouped


def late(time):
    return time > 2


def model_of(fit):
    return ms.MultiStateModel({"H": {"D": fit}})


@pytest.fixture(scope="module")
def banded():
    """3 deaths in 15 years up to time 2, and 4 in 10 years after it."""
    return grouped(t=[1, 2, 2, 3, 3, 4, 5, 5], d=[1] * 7 + [0]).split(time=[2, 4])


@pytest.mark.parametrize(
    "term",
    [
        "I(time > 2)",
        "I(time >= 2)",
        "I(time <= 2)",
        "pd.cut(time, [0, 2, 9])",
        "np.where(time > 2, 1.5, 0)",
        "time.between(0, 2)",
        "C(np.minimum(np.ceil(time / 2), 2))",
        "late(time)",
    ],
)
def test_a_step_at_a_split_belongs_to_the_record_that_starts_there(banded, term):
    fit = ms.poisson(term, banded).fit()
    assert_allclose(fit.predict_rate({"time": [1, 3]}).estimate, [3 / 15, 4 / 10])
    assert model_of(fit).states
    assert ms.lr_test(ms.poisson("1", banded).fit(), fit).df == 1


def test_a_step_in_an_offset_too(banded):
    fit = ms.poisson("1", banded, offset="np.log(2) * (time > 2)").fit()
    assert_allclose(np.exp(fit.params), 7 / (15 + 2 * 10))


@pytest.mark.parametrize("term", ["C(time)", "I(time == 2) + I(time >= 4)", "C(np.round(time, 1))"])
def test_a_records_start_still_names_its_band(banded, term):
    rates = ms.poisson(term, banded).fit().predict_rate({"time": [0, 2, 4]}).estimate
    assert_allclose(rates, [3 / 15, 3 / 8, 1 / 2])


def test_cox_fits_read_the_step_in_the_same_way():
    lex = cohort().split(Dur=[4])
    strict, weak = (ms.cox(f"x + I(x * (Dur {op} 4))", lex, "Dur").fit() for op in (">", ">="))
    assert_allclose(strict.params, weak.params)


def test_an_exact_fit_of_a_season():
    # First quarters: 2 deaths in 0.1 + 0.7 + 0.5 + 0.75 years. The rest: 1 in 6.8 - 2.05.
    lex = grouped(t=[0.1, 2.2, 1.5, 3], d=[1, 1, 1, 0])
    rates = ms.poisson("I(time % 1 < 0.25)", lex).fit().predict_rate({"time": [0.1, 0.5]})
    assert_allclose(rates.estimate, [2 / 2.05, 1 / 4.75])


@pytest.mark.parametrize("term", ["band(time, [9, 9.02])", "pd.cut(time, [0, 9, 9.02, 30])"])
def test_a_band_of_a_week_is_a_level(term):
    fit = ms.poisson(term, grouped(t=[4, 20, 9.01, 30], d=[1, 1, 1, 0])).fit()
    rates = fit.predict_rate({"time": [1, 9.01, 10]}).estimate
    # A time within 1.5e-8 of a break ties with it, which is 6e-7 of 0.05 years.
    assert_allclose(rates, [1 / 31, 1 / 0.05, 1 / 31.96], rtol=1e-6)


def outbreak(time, sex):
    return time.between(9, 9.02) & (sex == "M")


def test_a_short_window_in_a_function_of_several_columns_is_found():
    # Inside: 1 death in 0.01 + 0.02 years. Outside: 2 in 99.01 - 0.03.
    lex = grouped(t=[9.01, 30, 30, 30], d=[1, 1, 1, 0], sex=list("MMFF"))
    fit = ms.poisson("outbreak(time, sex)", lex).fit()
    rates = fit.predict_rate({"time": [9.01, 1], "sex": "M"}).estimate
    assert_allclose(rates, [1 / 0.03, 2 / 98.98], rtol=1e-5)
    for hazard in (fit, lambda f: np.where(outbreak(f.time, f.sex), 1 / 0.03, 2 / 98.98)):
        table = ms.check_events(hazard, lex, {"time": [0, 30]}, from_state="H", to_state="D")
        assert_allclose(table["expected"], 3, rtol=1e-5)


@pytest.fixture(scope="module")
def steep():
    """The rate is 0.05 + 2 exp(-20 Dur), for up to 10 years."""
    rng, n = np.random.default_rng(1), 5000
    burst = rng.exponential(size=n) * 10
    first = np.where(burst < 1, -np.log1p(-np.minimum(burst, 0.999999)) / 20, np.inf)
    life = np.minimum(first, rng.exponential(20, n))
    data = pd.DataFrame({"t": np.minimum(life, 10), "age": rng.uniform(50, 70, n)})
    to = np.where(life < 10, "D", "H")
    return ms.Lexis(data, {"Dur": 0, "Age": "age"}, duration="t", entry_state="H", exit_state=to)


def test_a_split_fit_with_the_right_total_and_the_wrong_curve_warns():
    # The rate is 0.1 for a year and 0.2 for the next, but the step is not where the split is.
    lex = grouped(t=[0.5] * 60 + [1.2] * 40 + [1.7] * 100 + [2] * 800, d=[1] * 200 + [0] * 800)
    fit = ms.poisson("I(time % 1 >= 0.5)", lex.split(time=[1.5])).fit()
    with pytest.warns(ms.MsmodelsWarning, match="exact=True"):
        model_of(fit)
    assert model_of(ms.poisson("I(time % 1 >= 0.5)", lex.split(time=0.5)).fit()).states


def test_a_fit_split_on_another_clock_misplaces_its_events(steep):
    fit = ms.poisson("Ns(Dur, knots=[0, 0.5, 2, 10])", steep.split(Age=2)).fit()
    with pytest.warns(ms.MsmodelsWarning, match="events in continuous time"):
        model_of(fit)


@pytest.mark.parametrize("seed", range(5))
def test_half_yearly_bands_of_age_are_fine_enough(seed):
    lex = cohort(150, seed).split(Age=0.5)
    assert model_of(ms.poisson("Ns(Age, n_knots=4) + Per + sex", lex).fit()).states


def test_a_penalised_spline_follows_a_steep_start(steep):
    times = np.array([0.01, 0.05, 0.5, 5])
    rates = ms.poisson("Ps(Dur)", steep).fit().predict_rate({"Dur": times}).estimate
    assert_allclose(rates, 0.05 + 2 * np.exp(-20 * times), rtol=0.25)
    with pytest.warns(ms.MsmodelsWarning, match="too fast at the start of Dur"):
        ms.poisson("Ps(Dur, n_knots=8)", steep)
    assert len(ms.poisson("Ps(Age) + Ps(Dur)", cohort(3000)).exog_names) == 1 + 9 + 9


def test_a_straight_penalised_term_has_the_test_of_a_line():
    lex = cohort()
    smooth = ms.poisson("Ps(Age) + sex", lex).fit()
    assert smooth.edf["Ps(Age)"] < 1.01
    ours = smooth.wald_test_terms(combine_terms=["Age"]).table
    line = ms.poisson("Age + sex", lex).fit().wald_test_terms().table
    assert_allclose(
        ours.loc[["Ps(Age)", "Age", "sex"]].statistic, line.statistic[["Age", "Age", "sex"]], 1e-3
    )
    assert ours.df_constraint.tolist() == [1, 1, 1, 1]


@pytest.fixture(scope="module")
def national():
    lex = cohort(100).split(Age=10)
    return lex.assign(
        rate=(0.001 * (lex.data.Age + 1e-6) // 0.01) * np.where(lex.data.sex == "M", 3, 1)
    )


def test_population_rates_in_a_column_are_not_held_still_without_a_word(national):
    with pytest.warns(ms.MsmodelsWarning, match="the offset reads 'rate'"):
        model_of(ms.poisson("1", national, offset="np.log(rate)").fit())
    with pytest.warns(ms.MsmodelsWarning, match="'rate' follows the clock 'Age'"):
        model_of(ms.poisson("np.log(rate)", national).fit())


def test_a_fixed_offset_and_a_treatment_begun_at_a_visit_do_not_warn():
    lex = cohort().split(Dur=1)
    begun = np.random.default_rng(1).integers(1, 20, 400)[lex.data.lex_id]
    lex = lex.assign(treated=lex.data.Dur.to_numpy() >= begun)
    lex = lex.assign(born=(lex.data.Per - lex.data.Age).to_numpy())
    assert model_of(ms.poisson("treated", lex, offset="born / 1000").fit()).states


@pytest.mark.parametrize(
    ("formula", "advice"),
    [
        ("Ns(Age, df=3) + Ns(Per, df=3) + Ns(Per - Age, df=3)", "share a linear trend"),
        ("x + I(2 * x)", "take it out"),
        ("x + Ns(x, df=3)", "rest of its term is estimated"),
    ],
)
def test_the_advice_on_aliasing_keeps_what_is_estimated(formula, advice):
    with pytest.warns(ms.MsmodelsWarning, match=advice):
        ms.poisson(formula, cohort()).fit()
