"""Numbers, times and labels that their type or spelling could make into something else."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import msmodels as ms
from msmodels.inputs._arguments import as_number, as_times
from msmodels.inputs._containers import as_floats
from msmodels.inputs._states import listed
from msmodels.inputs._times import are_placeholders, dates_as_years, holds_whole_dates


def test_float32_becomes_the_decimal_that_numpy_prints():
    rng = np.random.default_rng(1)
    values = rng.normal(size=20_000) * 10.0 ** rng.integers(-8, 5, 20_000)
    values = np.float32([*values, *values.round(2), np.nan, np.inf, 0])
    np.testing.assert_array_equal(as_floats(values), values.astype(str).astype(float))
    assert as_floats(np.float32([2**30])).tolist() == [2**30]
    assert as_number(np.float32(60.1), "x") == 60.1


@pytest.mark.parametrize("span", [np.timedelta64(5, "ns"), pd.Timedelta(days=5)])
def test_a_time_span_is_no_number(span):
    with pytest.raises(ms.MsmodelsError, match="must be a finite number"):
        as_number(span, "end")
    with pytest.raises(ms.MsmodelsError, match="time spans"):
        as_times([span], known=[0, 30])


def test_dates_are_years_only_on_a_calendar():
    assert as_times(["1974-01-01"], known=[1960, 2000]).tolist() == [1974]
    assert as_times([19780101], known=[1960, 2000]).tolist() == [1978]
    assert as_times([19780101], known=[0, 3e7]).tolist() == [19780101]
    for known in ([50, 90], [0, 4000], [10_957, 14_000]):  # ages, days, R's days since 1970
        with pytest.raises(ms.MsmodelsError, match="not in calendar years"):
            dates_as_years(["1974-01-01"], "times", known)


def test_seconds_of_the_same_size_are_not_dates():
    seconds = np.random.default_rng(1).integers(19_000_000, 21_000_000, 50)
    assert not holds_whole_dates(pd.Series(seconds))
    assert holds_whole_dates(pd.Series([19_991_231, np.nan, 99_991_231]))


def test_the_dates_that_stand_for_none():
    codes = ["0001-01-01", "1753-01-01", "1899-12-30", "2099-12-31", "2999-12-31", "9999-12-31"]
    assert are_placeholders(ms.decimal_year(codes)).all()
    assert not are_placeholders(ms.decimal_year(["1650-03-01", "1900-01-01", "2100-01-01"])).any()


@pytest.mark.parametrize("huge", [range(10**9), range(10**30), range(10**9, 0, -1)])
def test_a_huge_range_is_refused_unwritten(huge):
    lex = ms.Lexis({"t": [1, 2]}, {"Fu": 0}, None, "t", "Well", ["Dead", "Dead"])
    model = ms.MultiStateModel({"Well": {"Dead": 0.1}})
    for job in (
        lambda: lex.split(Fu=huge),
        lambda: ms.rates(lex, {"Fu": huge}),
        lambda: ms.band([1], huge),
        lambda: ms.aalen_johansen(lex, huge),
        lambda: model.predict("Well", huge),
        lambda: ms.hazards.Piecewise(huge, huge),
    ):
        with pytest.raises(ms.MsmodelsError, match="the limit is"):
            job()


def test_a_dict_is_no_list_of_states_and_a_set_has_one_order():
    with pytest.raises(ms.MsmodelsError, match="not a dict"):
        listed({"Well": "Ill"})
    assert listed({"b", "c", "a"}) == ["a", "b", "c"]


def test_polars_needs_no_pyarrow():
    pytest.importorskip("polars")
    script = """if True:
        import sys
        sys.modules["pyarrow"] = None
        import datetime as dt, polars as pl, msmodels as ms
        to = pl.Series(["Dead", None], dtype=pl.Categorical)
        table = pl.DataFrame({"left": [dt.date(1974, 1, 1), dt.date(1978, 1, 1)], "to": to})
        data = ms.Lexis(table, {"Per": 1970}, {"Per": "left"}, None, "Well", "to").data
        assert (data.lex_dur.tolist(), data.lex_event.tolist()) == ([4, 8], [True, False])
    """
    subprocess.run([sys.executable, "-c", script], check=True)
