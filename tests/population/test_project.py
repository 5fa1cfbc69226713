"""Expected numbers against closed forms and R."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

import msmodels as ms
from tests.population.cases import COUPLES, NEWBORN, closed_form, constant, rich, women

ALIVE = ms.MultiStateModel({"Alive": {"Dead": 0.02}})
ONE = {"lex_state": "Alive", "Age": 30, "Per": 2000}


@pytest.mark.parametrize("times", [[10, 25, 50], [0, 0.3, 47.1], [300]])
def test_constant_rates(times):
    t = np.array(times)
    found = constant().project(COUPLES, 2000 + t, "n", by="sex")
    grown, men, births = closed_form(t)
    assert_allclose(found.counts.Alive.unstack(), [grown, men], rtol=2e-7)
    assert_allclose(found.births.estimate, births, rtol=2e-7)
    dead = 1800 + births - grown - men
    assert_allclose(found.counts.Dead.groupby("time").sum(), dead, rtol=2e-7, atol=1e-9)
    assert_allclose(found.events.estimate, dead, rtol=2e-7, atol=1e-9)


def test_generations_that_are_short_beside_the_projection():
    found = constant(6, 2.7).project(COUPLES, 2004, "n", by="sex")
    assert_allclose(found.counts.Alive, closed_form(4, 6, 2.7)[:2], rtol=1e-5)


def test_the_reference_population_with_rates_by_age(shared):
    expected = json.loads((shared / "reference" / "demography.json").read_text())
    expected = expected["population_with_rates_by_age"]
    given = expected["input"]
    death, birth = (
        ms.hazards.Piecewise(**given[name], timescale="Age")
        for name in ("death_rate_by_Age", "births_per_woman_year_by_Age")
    )
    start, immigrants = (
        pd.DataFrame(given[k]).assign(lex_state="Alive") for k in ("start", "immigrants")
    )
    model = ms.MultiStateModel({"Alive": {"Dead": death}})
    population = ms.Population(model, birth * women, NEWBORN, immigrants=immigrants)
    found = population.project(start, [2010, 2025, 2060], "n", {"Age": [0, 15, 45, 65]}, "sex")
    for year in (2010, 2025, 2060):
        own, living = expected[f"in_{year}"], found.counts.Alive.xs(year, level="time")
        assert_allclose(living.to_numpy(), [*own["women"], 0, *own["men"], 0], rtol=3e-6)
        assert_allclose(found.births.estimate[year], own["cumulated_births"], rtol=3e-6)


@pytest.mark.parametrize("times", [[2020, 2041.7], np.linspace(2020, 2041.7, 44)])
def test_age_bands_hold_the_survivors_of_their_births(times):
    # Births 0.05 exp(0.03 s), of whom exp(-0.02 a) are alive at age a = t - s.
    counts = ms.Population(ALIVE, 0.05).project(ONE, times, bands={"Age": 1}).counts
    age, last = np.arange(20), counts.xs(2041.7, level="time")
    assert_allclose(
        last.Alive.iloc[:20], np.exp(0.03 * 41.7 - 0.05 * age) * -np.expm1(-0.05), rtol=1e-5
    )
    assert_allclose(last.Alive[71.7], np.exp(-0.02 * 41.7), rtol=1e-6)
    assert pd.isna(last.index[-1])
    assert last.Alive.iloc[-1] == 0 == last.Dead.iloc[:-1].sum()


def test_someone_on_a_break_is_in_the_band_that_begins_there():
    counts = ms.Population(ALIVE).project(ONE, [2000, 2005], bands={"Age": [30, 35, 40]}).counts
    assert_allclose(counts.Alive.to_numpy(), [1, 0, 0, np.exp(-0.1), 0, 0])
    assert counts.index[0] == (pd.Interval(30, 35, "left"), 2000)


def test_bands_of_birth_cohort_and_of_two_things():
    bands = {"Per - Age": [2000, 2003.3], "Age": [0, 5]}
    counts = ms.Population(ALIVE, 0.05).project(ONE, 2010, bands=bands).counts.Alive
    # Of those born from 0 to s, so many are alive at 10.
    born = np.exp(-0.2) * np.expm1(0.05 * np.array([3.3, 5, 10]))
    expected = [0, np.exp(-0.2), 0, born[0], born[2] - born[1], born[1] - born[0], 0]
    assert_allclose(counts, expected, rtol=1e-6, atol=1e-12)


def test_a_rate_that_steps_with_the_date_of_birth():
    births = ms.as_transition(lambda f: 0.05 * (f["Per"] - f["Age"] < 1990))
    rows = pd.DataFrame({"Per": [1900, 2003.3], "rate": [0.02, 0.1]})
    model = ms.MultiStateModel({"Alive": {"Dead": ms.hazards.RateTable(rows, "Per")}})
    # Only the founder bears children, and all die alike.
    alive = ms.Population(model, births).project(ONE, 2010).counts.Alive
    assert_allclose(alive, np.exp(-0.02 * 3.3 - 0.1 * 6.7) * 1.5, rtol=1e-6)


@pytest.mark.parametrize("inherit", [(), "lex_state"])
def test_states_with_their_own_birth_rates(inherit):
    model = ms.MultiStateModel({"H": {"I": 0.1, "D": 0.01}, "I": {"H": 0.3, "D": 0.05}})
    population = ms.Population(model, {"I": 0.01, "H": 0.04}, {"lex_state": "H"}, inherit)
    growth = np.array([[-0.11 + 0.04, 0.1, 0.01], [0.3, -0.35, 0.05], [0, 0, 0]])
    growth[1, 1 if inherit else 0] += 0.01
    start = ONE | {"lex_state": ["H", "I", "D"]}
    found = population.project(start, 2030, [5, 2, 1]).counts
    assert_allclose(found.iloc[0], [5, 2, 1] @ expm(30 * growth), rtol=1e-6)


def test_an_inherited_covariate_keeps_lineages_apart():
    births = ms.as_transition(lambda f: np.where(f["faith"] == "a", 0.01, 0.06))
    population = ms.Population(ALIVE, births, inherit="faith")
    found = population.project(ONE | {"faith": ["b", "a"]}, 2040, [1, 3], by="faith").counts
    assert_allclose(found.Alive, [3 * np.exp(-0.4), np.exp(1.6)], rtol=1e-6)


def test_a_child_inherits_one_process_of_a_combined_model():
    place = ms.MultiStateModel({"north": {"south": 0.1}})
    model = ms.combine({"life": ALIVE, "place": place}, stop={"life": "Dead"})
    population = ms.Population(model, 0.05, {"life": "Alive"}, "place")
    start = {"life": "Alive", "place": "north", "Age": 30, "Per": 2000}
    counts = population.project(start, 2010).counts.iloc[0]
    assert_allclose(
        counts.iloc[:2], np.exp(0.3) * np.array([np.exp(-1), 1 - np.exp(-1)]), rtol=1e-6
    )


def test_immigrants_count_from_their_arrival_and_have_children():
    immigrants = ONE | {"Per": [2005, 2007.25, 2010, 2020], "n": [10, 20, 40, 80]}
    population = ms.Population(ALIVE, 0.05, immigrants=immigrants)
    found = population.project(ONE | {"n": 1}, [2004, 2005, 2010], "n").counts.Alive
    grown = np.exp(0.03 * np.array([4, 5, 10, 2.75]))
    assert_allclose(
        found, [grown[0], grown[1] + 10, grown[2] + 10 * grown[1] + 20 * grown[3] + 40], rtol=1e-6
    )


def test_births_at_jumps():
    births = ms.hazards.Cumulative([20, 100], [0.5, 0.5], "Age")
    found = ms.Population(ALIVE, births).project(ONE | {"Age": 12.7}, [2007, 2010, 2030])
    first, second = 0.5 * np.exp(-0.02 * 7.3), 0.25 * np.exp(-0.02 * 27.3)
    assert_allclose(found.births.estimate, [0, first, first + second], rtol=1e-4, atol=1e-9)


def test_without_births_it_is_a_prediction():
    population, start = rich()
    shares = population.model.predict(start, [7, 30], weights="n").prob
    found = ms.Population(population.model).project(start, [2007, 2030], "n")
    assert_allclose(found.counts, start.n.sum() * shares, rtol=1e-6)
    assert (found.births.estimate == 0).all()


def test_times_bands_groups_and_the_order_of_rows_change_no_total():
    population, start = rich()
    plain = population.project(start, 2035, "n").counts
    fine = population.project(
        start[::-1], [2011.1, 2035], "n", {"Age": 5}, ["sex", "region"]
    ).counts
    assert_allclose(fine.xs(2035, level="time").sum(), plain.iloc[0], rtol=1e-6)


def test_errors_of_birth_and_death_rates_in_closed_form():
    model = ms.MultiStateModel.from_rates({"Age": [0], "events": 100, "exposure": 5000}, "Age")
    births = ms.MultiStateModel.from_rates({"Age": [0], "events": 400, "exposure": 8000}, "Age")
    population = ms.Population(model, births.transitions["Alive"]["Dead"])
    found = population.project(ONE, 2020, 1000, bands={"Age": [0, 10]}, ci=0.95)
    birth, death, size = 0.05 / 20, 0.02 / 10, 1000 * np.exp(0.6)
    # The young are size x (1 - exp(-10 b)), and the others size x exp(-10 b).
    young, old = size * -np.expm1(-0.5), size * np.exp(-0.5)
    se = np.hypot(
        [birth * (20 * young + 10 * old), birth * 10 * old], [20 * death * young, 20 * death * old]
    )
    assert_allclose(found.se.Alive.iloc[:2], se, rtol=1e-4)
    assert_allclose(found.upper.Alive.iloc[0], young * np.exp(1.959964 * se[0] / young), rtol=1e-4)
    # Births are b (size - 1000) / r.
    years = (size - 1000) / 0.03
    by_growth = 0.05 * (20 * size - years) / 0.03
    assert_allclose(
        found.births.se, np.hypot(birth * (years + by_growth), death * by_growth), rtol=1e-4
    )
    assert list(found.to_frame()) == ["Age", "time", "state", "estimate", "se", "lower", "upper"]


def test_dates_and_other_names_of_the_clocks():
    population = ms.Population(ALIVE, 0.05, age="A", calendar="P")
    start = {"lex_state": "Alive", "A": 30, "P": pd.Timestamp("2000-01-01")}
    date = pd.Timestamp("2010-01-01")
    years = np.diff(ms.decimal_year(pd.Series([start["P"], date])))
    assert_allclose(population.project(start, [date]).counts.Alive, np.exp(0.03 * years), rtol=1e-6)
    assert population.project(start, [start["P"]]).counts.Alive.item() == 1


TWO = ms.MultiStateModel({"H": {"I": 0.1}, "I": {"D": ms.hazards.Weibull(2, 5, "t")}}, {"t": "I"})


@pytest.mark.parametrize(
    ("arguments", "text"),
    [
        (({"Alive": {"Dead": 1}},), "must be a MultiStateModel"),
        ((ALIVE, {"Dead": 0.1}), "births: Unknown living state"),
        ((ALIVE, -1), "births: A rate must"),
        ((ALIVE, None, NEWBORN), "births= is needed"),
        ((ALIVE, 0.1, NEWBORN.assign(share=0.4)), "must sum to 1"),
        ((ALIVE, 0.1, NEWBORN.drop(columns="share")), "needs a column 'share'"),
        ((ALIVE, 0.1, NEWBORN.assign(Age=1)), "at age 0"),
        ((ALIVE, 0.1, None, "Age"), "cannot be inherited"),
        ((TWO, 0.1), "in which state a child starts"),
        ((TWO, None, None, (), None, "t"), "never restart"),
    ],
)
def test_bad_descriptions(arguments, text):
    with pytest.raises(ms.MsmodelsError, match=text):
        ms.Population(*arguments)


@pytest.mark.parametrize(
    ("description", "options", "text"),
    [
        ({}, {"start": COUPLES.assign(Per=[2000, 2001])}, "share one date"),
        ({}, {"start": COUPLES.drop(columns="Age")}, "needs a value of 'Age'"),
        ({}, {"times": 10}, "on the calendar 'Per'"),
        ({}, {"times": np.inf}, "finite"),
        ({}, {"weights": [1, -1]}, "not negative"),
        ({}, {"weights": 0}, "sum to 0"),
        ({}, {"by": "n"}, "which newborn lacks"),
        ({}, {"bands": {"Age * 2": 5}}, "cannot band"),
        ({}, {"bands": {"Age": 5}, "by": "Age"}, "uses the name"),
        ({"inherit": "faith"}, {}, "column of start to inherit"),
        ({"immigrants": COUPLES.assign(Per=1999)}, {}, "before the start"),
        ({"immigrants": COUPLES.drop(columns="n")}, {}, "weights of immigrants"),
        ({"immigrants": COUPLES}, {"weights": [1, 2]}, "must name a column"),
        ({"immigrants": COUPLES.assign(lex_state="?")}, {}, "In immigrants"),
    ],
)
def test_bad_requests(description, options, text):
    with pytest.raises(ms.MsmodelsError, match=text):
        constant(**description).project(
            **{"start": COUPLES, "times": 2010, "weights": "n"} | options
        )


def test_a_child_that_lacks_a_covariate_is_refused():
    with pytest.raises(ms.MsmodelsError, match=r"(?s)In newborn.*sex"):
        ms.Population(ALIVE, women).project(COUPLES, 2010)


def test_birth_rates_per_thousand_are_refused():
    with pytest.raises(ms.MsmodelsError, match="divide those per 1,000"):
        constant(50).project(COUPLES, 2050)


def test_too_many_lineages_are_refused_before_any_work():
    start = ONE | {"family": np.arange(20_000)}
    with pytest.raises(ms.MsmodelsError, match="Inherit fewer distinct values"):
        ms.Population(ALIVE, 0.05, inherit="family").project(start, 2010)


def test_a_model_with_memory_is_sent_to_the_simulator():
    model = ms.MultiStateModel({"H": {"H": lambda f: 0.1 / (1 + f["k"])}}, {}, counts={"k": "H"})
    with pytest.raises(ms.MsmodelsError, match=r"reads the count 'k'.*Population.simulate"):
        ms.Population(model).project(ONE | {"lex_state": "H"}, 2010)


def test_a_population_is_saved_with_its_model(tmp_path):
    population, start = rich()
    population.save(tmp_path / "population.msm")
    loaded = ms.load(tmp_path / "population.msm", functions={"women": women})
    expected = population.project(start, 2012, "n", by="region").counts
    pd.testing.assert_frame_equal(loaded.project(start, 2012, "n", by="region").counts, expected)
    assert repr(loaded) == repr(population)


def in_window(frame):
    return 30.0 * frame.Age.between(35.2, 35.22)


@pytest.mark.parametrize(
    ("rate", "total"),
    [
        (in_window, 0.6),
        (lambda f: 30.0 * (f["Age"] - 35.21).abs().lt(0.01) * (f["Per"] > 2001), 0.6),
        (lambda f: np.exp(-(((f["Age"] - 35.21) / 0.2) ** 2)), 0.2 * np.sqrt(np.pi)),
        (lambda f: in_window(f) * f.get("k", 0), 1.2),
        (lambda f: in_window(f) * (f.k if "k" in f else 0), 1.2),
        (lambda f: in_window(f.assign(Age=f.Age + 1)) * f[["k"]].sum(axis=1), 1.2),
    ],
)
def test_functions_keep_their_columns_and_their_short_windows(rate, total):
    model = ms.MultiStateModel({"Alive": {"Dead": 0}})
    population, start = ms.Population(model, rate, inherit="k"), ONE | {"k": 2}
    assert_allclose(population.project(start, 2030).births.estimate, total, rtol=1e-6)
    born = population.simulate(start, 2030, 2000, rng=1).data.lex_mother.count()
    assert abs(born - 2000 * total) < 4 * np.sqrt(2000 * total)
