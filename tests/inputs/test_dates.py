import datetime as dt

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import msmodels as ms
from msmodels.inputs._dates import date_columns_as_years

DATES = [dt.date(1988, 5, 4), None, dt.date(1931, 12, 25)]
STAMPS = pd.Series(pd.to_datetime(DATES))


def years(date):
    return np.nan if date is None else 1970 + (date - dt.date(1970, 1, 1)).days / 365.25


EXPECTED = [years(date) for date in DATES]


@pytest.mark.parametrize(
    "column",
    [
        DATES,
        STAMPS,
        STAMPS.to_numpy().astype("M8[D]"),
        STAMPS.astype("M8[s]"),
        STAMPS.astype("category"),
        STAMPS.dt.to_period("D"),
        pd.DatetimeIndex(STAMPS),
        STAMPS.dt.tz_localize("Asia/Tokyo"),
        STAMPS.dt.tz_localize("America/New_York").astype(object),
        pd.Series(["1988-05-04", None, "1931-12-25"], dtype="string"),
        pd.Categorical(["1988-05-04", None, "1931-12-25"]),
        np.array(["1988/5/4", "", "1931/12/25"]),
        [dt.datetime(1988, 5, 4), "NA", "25/12/1931"],
        ["4.5.1988", ".", " 25.12.1931 "],
        ["5/4/1988 12:00:00 AM", np.nan, "12/25/1931 0:00"],
        ["04may1988", None, "25DEC1931:00:00:00"],
        ["Wednesday, May 4th, 1988", None, "25 December 1931"],
        ["1988-05-04T00:00:00+02:00", None, "1931-12-25T00:00:00.000Z"],
    ],
)
def test_every_kind_of_date_gives_the_same_years(column):
    assert_array_equal(ms.decimal_year(column), EXPECTED)
    assert_array_equal(date_columns_as_years({"d": column})["d"], EXPECTED)


def test_arrow_and_polars_dates():
    pa, pl = pytest.importorskip("pyarrow"), pytest.importorskip("polars")
    zoned = pa.array(STAMPS.dt.tz_localize("Asia/Tokyo"))
    text = pa.array(["1988-05-04", None, "1931-12-25"])
    for array in (pa.array(DATES), pa.array(DATES, pa.date64()), zoned, text):
        for column in (array, pd.Series(array, dtype=pd.ArrowDtype(array.type))):
            assert_array_equal(date_columns_as_years({"d": column})["d"], EXPECTED)
    assert_array_equal(ms.decimal_year(pl.Series(DATES)), EXPECTED)


def test_the_result_has_the_shape_of_the_input():
    assert ms.decimal_year(np.datetime64("1988-05-04")) == EXPECTED[0]
    assert np.isnan(ms.decimal_year(None))
    assert ms.decimal_year([]).shape == (0,)
    assert ms.decimal_year(np.array([["1988-05-04"], ["19880504"]])).tolist() == [EXPECTED[:1]] * 2
    column = pd.Series(DATES, index=[5, 5, 1], name="born")
    pd.testing.assert_series_equal(
        ms.decimal_year(column), pd.Series(EXPECTED, index=[5, 5, 1], name="born")
    )


def test_calendar_method_and_times_of_day():
    assert ms.decimal_year("1988-05-04", method="calendar") == 1988 + 124 / 366
    assert ms.decimal_year("1999-01-01 12:00", method="calendar") == 1999 + 0.5 / 365
    assert ms.decimal_year("1/1/1970 6:00 PM") == 1970 + 0.75 / 365.25
    with pytest.raises(ms.MsmodelsError, match="Did you mean 'calendar'"):
        ms.decimal_year(DATES, method="calender")


def test_one_instant_in_two_zones_is_one_time():
    utc = pd.Series(pd.to_datetime(["2020-01-01 22:30"], utc=True))
    columns = {"a": utc, "b": utc.dt.tz_convert("Asia/Tokyo"), "c": ["2020-01-01T17:30-05:00"]}
    expected = years(dt.date(2020, 1, 1)) + 22.5 / 24 / 365.25
    assert_allclose(list(date_columns_as_years(columns).values()), [[expected]] * 3, rtol=1e-15)


@given(st.lists(st.dates(), min_size=1), st.sampled_from(["365.25", "calendar"]))
def test_round_trip_in_any_century(dates, method):
    dates = [date for date in dates if date.year > 1]
    back = ms.to_date(ms.decimal_year([*dates, None], method=method), method=method)
    assert back.astype("M8[D]").tolist() == [*dates, None]


def test_century_months():
    assert ms.to_cmc(["1900-01-31", "1946-03", "March 1946", "1899-12-01"]).tolist() == [
        *(1, 555, 555, 0)
    ]
    assert_array_equal(ms.to_cmc(STAMPS), [88 * 12 + 5, np.nan, 31 * 12 + 12])
    assert ms.from_cmc(555) == pd.Timestamp("1946-03-01")
    assert ms.from_cmc(556.5) == pd.Timestamp("1946-04-16")
    assert ms.from_cmc(np.nan) is pd.NaT


def test_one_column_settles_the_order_for_all():
    frame = pd.DataFrame({"a": ["04/05/1988"], "b": ["12/25/1931"]})
    assert ms.decimal_year(frame).iloc[0].tolist() == [years(dt.date(1988, 4, 5)), EXPECTED[2]]
    assert ms.decimal_year("04/05/1988", dayfirst=True) == EXPECTED[0]
    assert ms.decimal_year("01/01/1970") == 1970


@pytest.mark.parametrize(
    ("columns", "dayfirst", "message"),
    [
        ({"a": ["04/05/1988"], "b": ["1931-12-25"]}, None, "column 'a'.*ambiguous.*dayfirst="),
        ({"a": ["13/05/1988"], "b": ["05/13/1988"]}, None, "first in column 'a'.*column 'b'"),
        ({"a": ["13/05/1988"]}, False, "do not exist with dayfirst=False: '13/05/1988'"),
        ({"a": ["1900-02-29", "2000-02-29"]}, None, "do not exist: '1900-02-29'\\."),
        ({"a": ["2000-01-00"]}, None, "do not exist"),
        ({"a": ["13/05/88"]}, None, "column 'a' has two-digit years.*latest_year="),
        ({"a": ["4-May-88"]}, True, "two-digit years"),
        ({"a": ["1988-05-04", "unknown"]}, None, "column 'a'.*not dates: 'unknown'"),
        ({"a": [dt.date(1988, 5, 4), 32267]}, None, "'32267'.*serial numbers"),
    ],
)
def test_doubtful_dates_are_refused(columns, dayfirst, message):
    with pytest.raises(ms.MsmodelsError, match=message):
        date_columns_as_years(columns, dayfirst)


def test_short_years_and_serial_numbers_need_a_word_from_the_user():
    assert_array_equal(ms.decimal_year(["4/5/88", None, "25/12/31"], latest_year=2024), EXPECTED)
    assert ms.decimal_year("1/1/24", latest_year=2024) == years(dt.date(2024, 1, 1))
    serial = (DATES[0] - dt.date(1899, 12, 30)).days
    assert ms.decimal_year(serial, origin="1899-12-30") == EXPECTED[0]
    with pytest.raises(ms.MsmodelsError, match=r"serial numbers.*origin="):
        ms.decimal_year([serial])
    with pytest.raises(ms.MsmodelsError, match="not decimal years: 32267"):
        ms.to_date([serial])


def test_other_columns_pass_through_and_spans_become_years():
    columns = {"x": np.ones(2), "text": ["a", "1998.5"], "zero": 0, "day": "1988-05-04"}
    result = date_columns_as_years(columns | {"span": pd.to_timedelta([1461, None], unit="D")})
    assert all(result[name] is columns[name] for name in ("x", "text", "zero"))
    assert result["day"] == EXPECTED[0]
    assert_array_equal(result["span"], [4, np.nan])
