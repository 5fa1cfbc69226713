"""How a life table reads its rows: whose exposure, which states, and what unit."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import msmodels as ms


def life(columns, **options):
    table = ms.life_table({"age": 0} | columns, "age", **options)
    return table.expectancy(total=True)["estimate"].iloc[0]


def moves(text, **columns):
    origins, targets = zip(*(move.split(">") for move in text.split()), strict=True)
    return {"from_state": origins, "to_state": targets} | columns


def told(about):
    return pytest.warns(ms.MsmodelsWarning, match=about)


@pytest.mark.parametrize("extra", [{}, {"label": ["x", "y", "y"]}, {"share": [0.5, 0.3, 0.2]}])
@pytest.mark.parametrize("men", [1000, 500])
def test_a_population_with_no_row_for_a_transition_is_still_at_risk(extra, men):
    rows = moves("A>C A>O A>O", sex=list("FFM"), events=[50, 30, 20], exposure=[1000, 1000, men])
    assert_allclose(life(rows | extra, by=[]), (1000 + men) / 100)


def test_a_label_of_the_transition_is_no_population():
    rows = moves("A>C A>O", label=["x", "y"], events=[3, 1], exposure=100)
    assert_allclose(life(rows, by=[]), 25)


def test_exposure_that_is_split_by_how_the_records_ended():
    assert_allclose(life(moves("A>A A>C A>O", events=[0, 3, 1], exposure=[80, 15, 5])), 25)
    assert_allclose(life(moves("A>A A>C A>O", events=[9, 3, 1], exposure=100)), 25)
    with told("different exposures"):
        life(moves("A>C A>O", events=[3, 1], exposure=[15, 5]))


@pytest.mark.parametrize(
    "rows",
    [
        {"events": [1, 1], "exposure": 20},
        {"events": [3, 1], "exposure": 20, "cause": ["x", "y"]},
        {
            "age": [0, 0, 5, 5],
            "events": [3, 1, 2, 2],
            "exposure": [90, 90, 7, 7],
            "k": list("xyxy"),
        },
    ],
)
def test_repeated_exposure_is_told(rows):
    with told("same exposure"):
        life(rows, by=[])


def test_populations_and_persons_are_added_without_a_word():
    assert_allclose(life({"events": [3, 1], "exposure": 20, "sex": ["F", "M"]}, by=[]), 10)
    assert_allclose(life({"events": [3, 1], "exposure": [21, 19]}), 10)
    assert_allclose(life({"events": [0, 0, 1], "exposure": [5, 5, 2]}), 12)
    with told("'Total'"):
        life({"events": [3, 1, 4], "exposure": [9, 8, 17], "sex": ["F", "M", "Total"]}, by=[])


def test_rows_of_zeros():
    expected = (1 - np.exp(-1)) / 0.1
    assert_allclose(life(moves("A>Dead Dead>A", rate=[0.1, 0]), end=10), expected)
    with told("out of 'B' are 0"):
        assert_allclose(life(moves("A>B B>A", rate=[0.1, 0]), end=10), expected)
    assert_allclose(life(moves("A>B B>Dead", rate=[0.1, 0]), end=10), 10)


def test_probabilities_are_not_rates():
    for whole in (1, 100):
        with pytest.raises(ms.MsmodelsError, match="probabilities"):
            life(moves("A>A A>D", rate=[0.2 * whole, 0.8 * whole]))
    assert_allclose(life(moves("A>A A>D", rate=[-0.8, 0.8])), 1.25)  # a generator
    assert_allclose(life(moves("A>A A>D", rate=[0.5, 0.8])), 1.25)  # a recurrent event
    with told("ends in exactly 1"):
        life({"age": [0, 50, 85], "rate": [0.05, 0.5, 1]})


def test_the_default_start():
    assert_allclose(life(moves("I>D W>I W>D", rate=[0.5, 0.05, 0.05])), 10 + 0.5 * 2)
    life(moves("W>I I>W I>D W>D", rate=[0.1, 0.1, 0.5, 0.05]))
    for text in ("I>W W>I I>D W>D", "A>C B>C C>D C>E"):
        with told("start="):
            life(moves(text, rate=[0.1, 0.1, 0.5, 0.05]))


def test_rates_per_1000():
    for rows in ({"age": [60, 70], "rate": [12, 40]}, {"estimate": [12]}):
        with told("per=1000"):
            life(rows)
        life(rows, per=1)
    assert_allclose(life({"rate": [12.5]}, per=1000), 80)


@pytest.mark.parametrize(
    ("age", "rate"),
    [
        ([0], [40]),  # intensive care, in years
        ([0, 0.02, 0.1], [40, 20, 3]),
        ([0, 7, 30, 365], [0.08, 0.03, 0.002, 0.001]),  # in days
        (np.arange(100, 125), 0.5 * 1.1 ** np.arange(25)),
        (np.arange(131), 5e-5 * 1.1 ** np.arange(131)),
    ],
)
def test_rates_that_are_truly_high(age, rate):
    assert min(1 / np.array(rate)) <= life({"age": age, "rate": rate}) <= max(1 / np.array(rate))


def test_limits_lie_within_the_ages_that_are_left():
    rows = pd.DataFrame({"age": [0, 4], "events": 1, "exposure": 100})
    table = ms.life_table(rows, "age", end=10, radix=1)
    assert table.expectancy()["upper"].tolist() == [10, 6]
    assert table.person_years["upper"].tolist() == [4, 6]
    people = {"t": [1, 10, 10, 10], "end": ["D", "A", "A", "A"]}
    lex = ms.Lexis(people, {"time": 0}, {"time": "t"}, entry_state="A", exit_state="end")
    assert ms.actuarial_table(lex, [0, 4, 10])["expectancy_upper"].tolist() == [10, 6]
