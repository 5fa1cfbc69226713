"""The readers of tables, times and states that all rooms share."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import msmodels as ms
from msmodels.inputs._arguments import as_times
from msmodels.inputs._states import state_codes, state_mask
from msmodels.inputs._table import as_table, by_label


def test_single_values_are_a_table_only_where_one_row_is_allowed():
    assert as_table({"x": 1}, one_row=True).to_dict() == {"x": {0: 1}}
    assert as_table(pd.Series({"x": 1}, name="a"), one_row=True).to_dict() == {"x": {"a": 1}}
    assert as_table({"x": 1, "y": [2, 3]}, one_row=True).x.tolist() == [1, 1]
    with pytest.raises(ms.MsmodelsError, match="do not make a table"):
        as_table({"x": 1})


def test_a_series_is_matched_only_if_it_holds_each_label_once():
    index = pd.Index(["b", "a"])
    assert by_label(pd.Series({"a": 1, "b": 2, "c": 3}), index).tolist() == [2, 1]
    assert by_label(pd.Series({"a": 1}), index) is None
    assert by_label(pd.Series([1, 2, 3], ["a", "b", "b"]), index) is None


def test_times_are_a_grid_or_stay_as_given():
    assert_array_equal(as_times([2, np.inf, 1, 2], infinite=True), [1, 2, np.inf])
    assert_array_equal(as_times([2, 1, 2], sort=False), [2, 1, 2])
    with pytest.raises(ms.MsmodelsError, match="finite"):
        as_times([-np.inf, 1], infinite=True)


@pytest.mark.parametrize("sort", [True, False])
@pytest.mark.parametrize(
    "times",
    [
        np.datetime64("2000-01-01"),
        pd.to_datetime(["2000-01-01"]),
        pd.to_datetime(["2000-01-01"], utc=True),
        pd.Series(pd.to_datetime(["2000-01-01"], utc=True)),
        pd.to_timedelta([100], "D"),
        [2000.0, np.datetime64("2001-01-01")],
    ],
)
def test_dates_are_not_read_as_counts_since_1970(times, sort):
    with pytest.raises(ms.MsmodelsError, match="decimal_year"):
        as_times(times, sort=sort)


def test_a_tuple_that_is_a_state_is_one_state():
    states = ["a", "b", ("a", "b")]
    assert state_mask(("a", "b"), states).tolist() == [False, False, True]
    assert state_mask(["a", "b"], states).tolist() == [True, True, False]
    assert state_codes(pd.Series([("a", "b"), "a"]), states).tolist() == [2, 0]
    with pytest.raises(ms.MsmodelsError, match="Unknown state nan"):
        state_codes(pd.Series(["a", np.nan]), states)
