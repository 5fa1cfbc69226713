"""Joining cohorts."""

import pandas as pd
import pytest

import msmodels as ms


def cohort(ids, end="Dead", clock="Age", **columns):
    table = {"id": ids, "age": 50.0, "years": 2.0, "end": end} | columns
    return ms.Lexis(table, {clock: "age"}, None, "years", "Well", "end", id="id")


def test_states_and_columns_are_joined_and_nothing_is_rounded(tmp_path):
    first = cohort([7, 2**53 + 1], sex="F", code=2**53 + 1, smokes=True)
    both = ms.Lexis.concat([first, cohort([3], "Gone", sex="M")])
    assert both.states == ["Well", "Dead", "Gone"]
    assert both.data.lex_id.tolist() == [7, 2**53 + 1, 3]
    assert both.data.lex_next.tolist() == ["Dead", "Dead", "Gone"]
    assert both.data.sex.tolist() == ["F", "F", "M"]
    assert both.data.code.tolist() == [2**53 + 1, 2**53 + 1, pd.NA]
    assert both.data.smokes.tolist() == [True, True, pd.NA]
    assert both.check().empty
    both.to_parquet(tmp_path / "both.parquet")
    assert len(ms.Lexis.from_parquet(tmp_path / "both.parquet")) == 3


def test_states_in_another_order_keep_their_meaning():
    ends = [["Dead", "Gone"], ["Gone", "Dead"]]
    lives = [
        ms.MultiStateModel({"Well": {a: 1e3, b: 0}}).simulate("Well", 9, rng=1) for a, b in ends
    ]
    assert ms.occupancy(ms.Lexis.concat(lives), 9).counts.iloc[0].tolist() == [0, 1, 1]


def test_ids_of_different_types_stay_as_they_are():
    assert ms.Lexis.concat([cohort([7]), cohort(["7"])]).data.lex_id.tolist() == [7, "7"]


def test_only_breaks_that_all_have_are_kept():
    both = ms.Lexis.concat([cohort([1]).split(Age=[50.5, 51]), cohort([2]).split(Age=[51])])
    assert both.breaks["Age"].tolist() == [51]


def test_named_ids_that_repeat_are_refused_or_replaced():
    parts = [cohort([1, 2]).split(Age=[51]), cohort([2])]
    with pytest.raises(ms.MsmodelsError, match=r"more than one Lexis .*2.*new_ids=True"):
        ms.Lexis.concat(parts)
    data = ms.Lexis.concat(parts, new_ids=True).data
    assert data.lex_id.tolist() == [0, 0, 1, 1, 2]
    assert data.lex_id_input.tolist() == [1, 1, 2, 2, 2]


def test_simulated_lives_are_numbered_anew_and_row_numbers_with_a_warning():
    lives = ms.MultiStateModel({"Well": {"Dead": 0.1}}).simulate("Well", 1, n=2, rng=1)
    assert ms.Lexis.concat([lives, lives]).data.lex_id.tolist() == [0, 1, 2, 3]
    rows = ms.Lexis({"years": [1], "end": "Dead"}, {"t": 0}, None, "years", "Well", "end")
    with pytest.warns(ms.MsmodelsWarning, match="numbered anew"):
        assert ms.Lexis.concat([rows, rows]).data.lex_id.tolist() == [0, 1]


@pytest.mark.parametrize(
    ("parts", "text"),
    [
        (lambda: [], "a list of one or more"),
        (lambda: cohort([1]), "a list of one or more"),
        (lambda: [cohort([1]), cohort([2]).data], "Lexis"),
        (lambda: [cohort([1]), cohort([2], clock="A")], "same clocks.*'Age', 'A'"),
        (lambda: [cohort([1]), cohort([2]).add_counts({"n": "Dead"})], "same counts"),
        (lambda: [cohort([1]).stack(), cohort([2])], "stacked"),
    ],
)
def test_bad_input(parts, text):
    with pytest.raises(ms.MsmodelsError, match=text):
        ms.Lexis.concat(parts())
