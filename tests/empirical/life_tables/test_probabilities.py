"""Life tables as offices print them: probabilities, Chiang's a, labels of ages; Sullivan."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import msmodels as ms

PRINTED = pd.DataFrame({"age": ["0", "1-4", "5+"], "q": [0.1, 0.2, 1], "rate": [None, None, 0.05]})
COUNTS = pd.DataFrame({"age": [0, 1, 5], "events": [20, 30, 50], "exposure": [400, 900, 500]})


def years(table):
    return table.person_years["estimate"].to_numpy() / 1e5


def moves(text, **columns):
    origins, targets = zip(*(move.split(">") for move in text.split()), strict=True)
    return pd.DataFrame({"from_state": origins, "to_state": targets} | columns)


def test_the_reference_table(shared):
    expected = json.loads((shared / "reference" / "demography.json").read_text())
    expected = expected["life_table_from_q"]
    given, survey = expected["input"], expected["sullivan"]
    rows = pd.DataFrame({"age": given["age"], "q": given["q"]})
    rows = rows.assign(ax=[*given["a_of_closed_groups"], None], rate=[None] * 5 + [0.2])
    table = ms.life_table(rows, "age", a="ax")
    assert_allclose(table.survivors.estimate.xs("Alive", level="state"), expected["survivors"])
    assert_allclose(table.person_years.estimate, expected["person_years"])
    assert_allclose(table.expectancy().estimate, expected["expectancy"])
    closed = ms.life_table(rows[["age", "q"]], "age", a=given["a_of_closed_groups"], end=85)
    assert_allclose(closed.expectancy().estimate, expected["expectancy_if_closed_at_85"])
    counts = {"cases": survey["disabled"], "n": survey["surveyed"]}
    healthy = table.sullivan(pd.DataFrame(counts, [0, 1, 5, 40, 65, 85]))
    assert_allclose(healthy.estimate, survey["years_free_of_disability"])
    assert_allclose(healthy.se, survey["se_from_the_survey"], atol=1e-8)


@pytest.mark.parametrize(
    ("a", "first", "second"),
    [
        (None, 0.5, 0.5),
        (0.3, 0.3, 0.3),
        ({0: 0.1}, 0.1, 0.5),
        ({"1-4": 0.4, "0": 0.1}, 0.1, 0.4),
        (pd.Series([0.1, 0.4, 20], [0, 1, 5]), 0.1, 0.4),
        ([0.1, 0.4], 0.1, 0.4),
        ("ax", 0.1, 0.4),
    ],
)
def test_probabilities_with_a_in_every_form(a, first, second):
    rows = PRINTED.assign(ax=[0.1, 0.4, 20]) if isinstance(a, str) else PRINTED
    expected = [0.9 + 0.1 * first, 4 * (0.72 + 0.18 * second), 0.72 / 0.05]
    assert_allclose(years(ms.life_table(rows.iloc[::-1], "age", a=a)), expected)


def test_rates_with_a_follow_chiangs_formula_and_its_error():
    table = ms.life_table(COUNTS, "age", a={0: 0.1, 1: 0.4})
    width, a, rate = np.array([1, 4]), np.array([0.1, 0.4]), np.array([20 / 400, 30 / 900])
    below = 1 + (1 - a) * width * rate
    dying = table.probabilities.xs("Dead", level="to_state")[:2]
    assert_allclose(dying.estimate, width * rate / below)
    assert_allclose(dying.se, width / below**2 * rate / np.sqrt([20, 30]), rtol=1e-7)
    deaths = np.diff(table.survivors.estimate.xs("Dead", level="state"))
    assert_allclose(deaths / table.person_years.estimate[:2], rate)


def test_an_age_with_no_a_keeps_the_method():
    table = ms.life_table(COUNTS, "age", a={0: 0.1})
    assert_allclose(table.probabilities.estimate[1.0, "Alive", "Alive"], np.exp(-4 * 30 / 900))


def test_several_states_from_probabilities():
    rows = moves("H>H H>I H>D I>D", age="0-9", q=[0.5, 0.3, 0.2, 0.4])
    table = ms.life_table(rows, "age", a=0.7)
    assert_allclose(table.survivors.estimate[10.0], [5e4, 3e4, 2e4])
    assert_allclose(years(table), [10 * (0.5 + 0.3 / 2 + 0.2 * 0.7), 10 * 0.3 / 2])


def test_several_states_with_a_keep_their_rates_and_a_half_is_the_linear_method():
    rows = moves("H>I H>D I>H I>D", age="0-4", rate=[0.12, 0.03, 0.06, 0.06])
    half, linear = ms.life_table(rows, "age", a=0.5), ms.life_table(rows, "age", "linear")
    assert_allclose(years(half), years(linear))
    table = ms.life_table(rows, "age", a=0.2)
    healthy, ill, dead = table.survivors.estimate[5.0] / 1e5
    assert_allclose(years(table) @ [0.03, 0.06], dead)
    assert_allclose(years(table).sum(), 5 * (healthy + ill + 0.2 * dead))


def test_the_open_group_from_counts_and_probabilities_per_thousand():
    rows = PRINTED[["age"]].assign(
        q=[100, 200, 1000], events=[None, None, 5], exposure=[None, None, 100]
    )
    assert_allclose(years(ms.life_table(rows, "age", per=1000)), [0.95, 3.24, 14.4])


def test_of_two_sources_that_agree_one_is_used_without_remark():
    rows = PRINTED.assign(rate=[0.1 / 0.91, 0.2 / 3.96, 0.05])  # a is 0.1 and 0.95
    assert_allclose(years(ms.life_table(rows, "age")), [0.95, 3.24, 14.4])
    both = ms.life_table(COUNTS.assign(q=[0.049, 0.125, 1]), "age")
    pd.testing.assert_frame_equal(both.expectancy(), ms.life_table(COUNTS, "age").expectancy())
    with pytest.warns(ms.MsmodelsWarning, match="do not agree .* the probabilities are used"):
        ms.life_table(rows.assign(rate=rows.rate / 2), "age")
    with pytest.warns(ms.MsmodelsWarning, match="the counts are used"):
        ms.life_table(COUNTS.assign(q=[0.02, 0.125, 1]), "age")


def test_a_column_q_of_quintiles_still_tells_tables_apart():
    table = ms.life_table({"age": 0, "q": [1, 2], "rate": [0.1, 0.2]}, "age")
    assert table.expectancy(total=True).estimate.to_dict() == {(1, 0): 10, (2, 0): 5}


@pytest.mark.parametrize(
    ("ages", "edges"),
    [
        (["0", "1-4", "5+"], [0, 1, 5]),
        ([0, "1\u20134", "5 and over"], [0, 1, 5]),
        (["<1", "01-04", "05-09"], [0, 1, 5, 10]),
        (["Under 1 year", "1 to 4 years", "5 years and over"], [0, 1, 5]),
        (["0-1", "1-5", "5-10"], [0, 1, 5, 10]),
        (["0", "5", "10"], [0, 5, 10]),
        (pd.Categorical(["5-9", "10-14", "15+"]), [5, 10, 15]),
    ],
)
def test_ages_as_offices_print_them(ages, edges):
    alive = ms.life_table({"age": ages, "rate": 0.1}, "age").survivors.xs("Alive", level="state")
    assert list(alive.index) == edges
    assert_allclose(alive.estimate, 1e5 * np.exp(-0.1 * (np.array(edges) - edges[0])))


@pytest.mark.parametrize(
    ("rows", "options", "text"),
    [
        (PRINTED[["age", "q"]], {}, "open-ended age group from 5. Give it a 'rate'"),
        (PRINTED.assign(q=[0.1, None, 1]), {}, "no q or rate in the age group from 1"),
        (PRINTED.assign(a=[0.1, 0.4, 1]), {}, "the columns 'a' tell tables apart"),
        (PRINTED.assign(q=[10, 20, 100]), {}, "add up to 20"),
        (PRINTED.assign(q=[-0.1, 0.2, 1]), {}, "not negative"),
        (PRINTED.assign(age=["0", "1-4", "Total"]), {}, "not 'Total'"),
        (PRINTED.assign(age=["0-9", "1-4", "5+"]), {}, "overlap"),
        (pd.concat([PRINTED] * 2), {}, "more than one probability"),
        (PRINTED, {"end": 3}, "inside the age group from 1"),
        (PRINTED, {"a": [0.1, 1.6]}, "divide the years"),
        (PRINTED, {"a": [0.1]}, "1 values, and the table 2 closed"),
        (PRINTED, {"a": {2: 0.1}}, "the age 2"),
        (PRINTED, {"a": "ax"}, "Unknown column for a"),
        (COUNTS.assign(exposure=50), {"a": 0.9}, "Chiang's a gives a negative probability"),
        (moves("H>H H>D", age="0-4", q=[0.5, 0.2]), {}, "must add up to 1"),
        (moves("H>C H>D", age="0-4", q=0.2, a=[0.4, 0.5]), {"a": "a"}, "one value in each"),
    ],
)
def test_bad_input(rows, options, text):
    with pytest.raises(ms.MsmodelsError, match=text):
        ms.life_table(rows, "age", **options)


BY_SEX = pd.concat(moves("H>I H>D I>D", age=0, sex=sex, rate=[0.1, 0.1, 0.5]) for sex in "FM")
SHARES = pd.DataFrame({"H": [0, 3], "I": [2, 1]}, pd.Index(["M", "F"], name="sex"))


@pytest.mark.parametrize(
    "start", [{"F": {"H": 3, "I": 1}, "M": "I"}, SHARES, SHARES.reset_index(), SHARES.stack()]
)
def test_start_by_group(start):
    table = ms.life_table(BY_SEX, "age", start=start)
    # From H: 5 years there, and 2 in I for the half who reach it.
    assert_allclose(table.expectancy(total=True).estimate, [0.75 * 6 + 0.25 * 2, 2])


def test_a_group_with_no_start_is_refused():
    with pytest.raises(ms.MsmodelsError, match="start has nothing for sex = 'M'"):
        ms.life_table(BY_SEX, "age", start={"F": "H"})


def test_sullivan_adds_the_errors_of_survey_and_deaths():
    table = ms.life_table({"age": [0], "events": [100], "exposure": [1000]}, "age")
    healthy = table.sullivan(pd.DataFrame({"cases": [20], "n": [100]}, [0]))
    assert_allclose(healthy[["estimate", "se"]], [[8, np.hypot(8 / 10, 10 * 0.04)]], rtol=1e-7)
    assert_allclose(table.sullivan({0: 0.2}).se, 0.8, rtol=1e-7)


def test_sullivan_with_wider_groups_shares_their_error():
    survey = {"age": ["0-4", "5+"], "cases": [10, 50], "n": [100, 100]}
    healthy = ms.life_table(PRINTED, "age").sullivan(survey)
    young, alive = np.array([0.95 + 3.24, 3.24, 0]), np.array([1, 0.9, 0.72])
    assert_allclose(healthy.estimate, (0.9 * young + 0.5 * 14.4) / alive)
    assert_allclose(healthy.se, np.hypot(0.03 * young, 0.05 * 14.4) / alive)


def test_sullivan_by_group_and_for_all_groups():
    table = ms.life_table(BY_SEX, "age")
    index = pd.MultiIndex.from_tuples([(0, "M"), (0, "F")], names=[None, "sex"])
    assert_allclose(table.sullivan(pd.Series([0.5, 0.25], index)).estimate, [4.5, 3])
    assert_allclose(table.sullivan(pd.Series({0: 0.5})).estimate, [3, 3])


@pytest.mark.parametrize(
    ("prevalence", "text"),
    [
        (pd.Series({0: 0.1, 1: 0.1}), "nothing at the ages 5"),
        (pd.Series([0.1, 0.2, 0.3]), "the age 2"),
        (pd.Series({"0-2": 0.1, "3+": 0.1}), "the age 3"),
        (pd.Series(0.1, [0, 1, 1, 5]), "several rows at the age 1"),
        (pd.Series({0: 1, 1: 5, 5: 20}), "Divide percentages"),
        (pd.DataFrame({"cases": 0, "n": [5, 0, 5]}, [0, 1, 5]), "nobody was surveyed"),
        (pd.DataFrame({"ill": [0.1]}), "'cases' and 'n'"),
    ],
)
def test_bad_prevalence(prevalence, text):
    with pytest.raises(ms.MsmodelsError, match=text):
        ms.life_table(PRINTED, "age").sullivan(prevalence)
