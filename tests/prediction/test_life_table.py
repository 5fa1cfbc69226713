"""Models from tables of rates, and life tables from models."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

import msmodels as ms

MOVES = [("H", "I"), ("H", "D"), ("I", "H"), ("I", "D")]
AGES = [0, 10, 30, 60]
COUNTS = pd.DataFrame(
    [(*move, age, sex) for sex in "FM" for age in AGES for move in MOVES],
    columns=["from_state", "to_state", "Age", "sex"],
).assign(events=np.random.default_rng(1).integers(10, 90, 32), exposure=1000.0)
ONE = {"lex_state": "Alive", "Age": 0}


def tables(table):
    by_kind = (
        table.expectancy(status_based=s, total=t) for s in (False, True) for t in (False, True)
    )
    healthy = table.sullivan(pd.DataFrame({"cases": 10, "n": 50}, AGES))
    return table.survivors / 1e5, table.person_years / 1e5, table.probabilities, healthy, *by_kind


@pytest.mark.parametrize("end", [None, 75])
def test_a_model_of_a_table_has_that_tables_life_table_and_errors(end):
    start = pd.DataFrame({"lex_state": list("HIH"), "sex": list("FFM"), "w": [3, 1, 1]})
    model = ms.MultiStateModel.from_rates(COUNTS, "Age")
    found = model.life_table(start, AGES, by="sex", ci=0.9, weights="w", end=end)
    shares = {"F": {"H": 3, "I": 1}, "M": "H"}
    expected = ms.life_table(COUNTS, "Age", start=shares, ci=0.9, end=end)
    for ours, theirs in zip(tables(found), tables(expected), strict=True):
        assert ours.index.equals(theirs.index)
        assert_allclose(ours.estimate, theirs.estimate, rtol=1e-6, atol=1e-7)
        assert_allclose(ours, theirs, rtol=1e-3, atol=1e-6)


def test_the_worked_example_whose_rates_read_no_clock():
    model = ms.MultiStateModel(
        {"H": {"I": 0.12, "D": 0.03}, "I": {"H": 0.06, "D": 0.06}}, ["unread", "Age"]
    )
    table = model.life_table("H", [0, 10])
    assert_allclose(table.person_years.estimate[0.0] / 1e5, [5.63080353, 2.70546829], rtol=1e-7)
    status = table.expectancy(status_based=True).estimate[10.0]
    assert_allclose(status, [100 / 9, 100 / 9, 50 / 9, 125 / 9], rtol=1e-6)
    assert list(status.to_frame()) == ["estimate"]


def test_the_oldest_ages_are_as_exact_as_the_first():
    model = ms.MultiStateModel({"Alive": {"Dead": ms.hazards.Gompertz(5e-5, 0.09, "Age")}})
    found = model.life_table("Alive", range(0, 126, 5)).expectancy().estimate.to_numpy()
    rates = 5e-5 * np.exp(0.09 * np.arange(0, 126, 5))
    expected = [
        quad(lambda t, m=m: np.exp(-m / 0.09 * np.expm1(0.09 * t)), 0, 150, points=[1, 9])[0]
        for m in rates
    ]
    assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.parametrize("rows", [2, 60])
def test_the_frail_die_first(rows):
    rate = np.linspace(0.05, 0.2, rows)
    model = ms.MultiStateModel({"Alive": {"Dead": lambda f: f["rate"]}}, timescales={})
    table = model.life_table({"lex_state": "Alive", "rate": rate}, [0, 20])
    expected = [np.mean(1 / rate), np.average(1 / rate, weights=np.exp(-20 * rate))]
    assert_allclose(table.expectancy().estimate, expected, rtol=1e-5)
    assert_allclose(table.expectancy(status_based=True).estimate, expected, rtol=1e-5)


def test_the_calendar_advances_with_age():
    death = ms.hazards.Piecewise([2000, 2010], [0.1, 0.05], "Per")
    table = ms.MultiStateModel({"Alive": {"Dead": death}}).life_table(
        {"lex_state": "Alive", "Per": 2000}, [60, 70]
    )
    assert_allclose(table.expectancy().estimate, [10 + 10 * np.exp(-1), 20], rtol=1e-6)


def test_time_since_the_start_counts_from_the_first_age():
    model = ms.MultiStateModel({"Alive": {"Dead": ms.hazards.Piecewise([0, 10], [0.1, 0.05])}})
    years = model.life_table("Alive", [60, 70]).expectancy().estimate
    assert_allclose(years, [10 + 10 * np.exp(-1), 20], rtol=1e-6)


def test_a_clock_that_restarts():
    stay = ms.hazards.Weibull(2, 5, "t")
    table = ms.MultiStateModel({"H": {"I": 0.1}, "I": {"D": stay}}, {"t": "I"}).life_table(
        "H", [0, 10]
    )
    mean = 5 * np.sqrt(np.pi) / 2
    assert_allclose(table.expectancy().estimate[0.0], [10, mean], rtol=1e-5)
    ill = quad(lambda s: 0.1 * np.exp(-0.1 * s - ((10 - s) / 5) ** 2), 0, 10)[0]
    assert_allclose(
        table.expectancy().estimate[10.0, "H"], 10 * np.exp(-1) / (np.exp(-1) + ill), rtol=1e-5
    )
    with pytest.warns(ms.MsmodelsWarning, match="just entered"):
        status = table.expectancy(status_based=True)
    assert_allclose(status.estimate[10.0], [10, mean, 0, mean], rtol=1e-5)


@pytest.mark.parametrize(
    ("start", "options", "text"),
    [
        ({"lex_state": "Alive", "A": 5}, {"timescale": "A"}, "begins at A = 0, but start rows"),
        ("Alive", {}, "'Age' is no clock of this model"),
        ("Alive", {"timescale": "A"}, "pass end="),
        ("Alive", {"timescale": "A", "end": 0}, "must lie after"),
    ],
)
def test_bad_life_tables(start, options, text):
    model = ms.MultiStateModel({"Alive": {"Dead": ms.hazards.Piecewise([0, 9], [0.1, 0], "A")}})
    with pytest.raises(ms.MsmodelsError, match=text):
        model.life_table(start, [0, 10], **options)


def test_rates_from_records_on_two_clocks():
    truth = ms.MultiStateModel({"Alive": {"Dead": 0.1}}, ["Age", "Per"])
    lives = truth.simulate(ONE | {"Age": [40, 48, 55], "Per": 2000}, 10, n=300, rng=1)
    rates = ms.rates(lives, {"Age": [50], "Per": [2000, 2005]}, per=1000)
    model = ms.MultiStateModel.from_rates(rates, ["Age", "Per"])
    # 2 years below 50, 3 above it before 2005, and 1 after.
    cells = rates.iloc[[0, 2, 3]]
    hazards = np.array([2, 3, 1]) * cells.events / cells.exposure
    found = model.predict(ONE | {"Age": 48, "Per": 2000}, 6, ci=0.95, variance="delta")
    assert_allclose(found.prob.Alive, np.exp(-hazards.sum()), rtol=1e-6)
    se = np.exp(-hazards.sum()) * np.sqrt((hazards**2 / cells.events).sum())
    assert_allclose(found.se.Alive, se, rtol=1e-4)
    assert_allclose(
        model.predict(ONE | {"Age": 48, "Per": 2000}, 6, ci=0.95, rng=1).se.Alive, se, rtol=0.1
    )


def test_a_clock_that_has_not_started_in_one_state():
    rows = {"from_state": list("HII"), "to_state": list("IDD"), "Age": 0, "t": [None, 0, 1]}
    model = ms.MultiStateModel.from_rates(rows | {"rate": [0.1, 1, 0.5]}, {"t": "I", "Age": None})
    years = model.life_table("H", [0]).expectancy().estimate
    assert_allclose(years, [10, 1 + np.exp(-1)], rtol=1e-5)


def test_one_clock_must_have_started_everywhere():
    with pytest.raises(ms.MsmodelsError, match="one clock must have a band in all"):
        ms.MultiStateModel.from_rates({"t": [None, 0], "rate": 0.1}, "t")


def test_probabilities_become_the_rates_that_give_them():
    rows = {"from_state": list("HHI"), "to_state": list("IDD"), "Age": "0-4", "q": [0.2, 0.1, 0.3]}
    found = ms.MultiStateModel.from_rates(rows, "Age").predict({"lex_state": "H", "Age": 0}, 5)
    assert_allclose(found.prob.iloc[0], [0.7, 0.2, 0.1], rtol=1e-6)
    with pytest.raises(ms.MsmodelsError, match="No constant rates"):
        ms.MultiStateModel.from_rates(rows | {"q": [0.5, 0, 0.5]}, "Age")


def test_counts_are_summed_over_columns_left_out_and_survive_a_file(tmp_path):
    rows = {"Age": 0, "sex": list("FM"), "events": [30, 70], "exposure": [400, 600]}
    ms.MultiStateModel.from_rates(rows, "Age", by=[]).save(tmp_path / "rates.msm")
    table = ms.load(tmp_path / "rates.msm").life_table("Alive", [0], ci=0.95)
    assert_allclose(table.expectancy()[["estimate", "se"]], [[10, 1]], rtol=1e-4)


def test_holes_and_doubtful_units_are_told():
    rows = {"Age": [0, 0, 50], "Per": [2000, 2010, 2010], "rate": 0.1}
    with pytest.warns(ms.MsmodelsWarning, match="1 rate.* Alive -> Dead at Age = 50.*, Per = 2000"):
        ms.MultiStateModel.from_rates(rows, ["Age", "Per"])
    rows = {"Age": [0, 50, 80], "rate": [2, 15, 100]}
    with pytest.warns(ms.MsmodelsWarning, match="per=1000"):
        ms.MultiStateModel.from_rates(rows, "Age")
    model = ms.MultiStateModel.from_rates(rows, "Age", per=1000)
    assert_allclose(model.predict(ONE, 50).prob.Alive, np.exp(-0.1), rtol=1e-6)
