"""Dates wherever a Lexis takes a time."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest

import msmodels as ms

DATES = pd.DataFrame(
    {
        "dob": ["1940-03-25", "1950-01-02"],
        "doe": ["2000-01-02", "2001-03-04"],
        "dox": ["2005-06-07", "2008-11-12"],
        "ill": ["2003-04-05", None],
    }
).apply(pd.to_datetime)


def year(text):
    return 1970 + (dt.date.fromisoformat(text) - dt.date(1970, 1, 1)).days / 365.25


def build(table, **options):
    entry = {"Per": "doe", "Age": "doe - dob"}
    return ms.Lexis(table, entry, {"Per": "dox"}, None, "H", "H", **options)


@pytest.mark.parametrize(
    "form",
    [
        lambda column: column,
        lambda column: column.astype("M8[s]"),
        lambda column: column.dt.tz_localize("Pacific/Auckland"),
        lambda column: column.dt.date,
        lambda column: column.dt.strftime("%Y-%m-%d"),
        lambda column: column.dt.strftime("%d/%m/%Y"),
        lambda column: column.dt.strftime("%m/%d/%Y").astype("string"),
        lambda column: column.dt.strftime("%d %b %Y").astype("category"),
        lambda column: column if column.name == "dob" else ms.decimal_year(column),
    ],
)
def test_every_form_of_date_gives_the_same_clocks(form):
    data = build(pd.DataFrame({name: form(c) for name, c in DATES.items()})).cut("ill", "I").data
    starts = np.array([year("2000-01-02"), year("2003-04-05"), year("2001-03-04")])
    births = [year("1940-03-25"), year("1940-03-25"), year("1950-01-02")]
    ends = [year("2003-04-05"), year("2005-06-07"), year("2008-11-12")]
    expected = np.column_stack([starts, starts - births, ends - starts])
    np.testing.assert_allclose(data[["Per", "Age", "lex_dur"]], expected, rtol=0, atol=1e-10)


def test_ambiguous_dates_need_dayfirst_which_is_remembered():
    table = DATES.apply(lambda column: column.dt.strftime("%d/%m/%Y")).assign(dob="02/01/1940")
    with pytest.raises(ms.MsmodelsError, match=r"column 'doe'.*ambiguous.*dayfirst="):
        build(table)
    lex = build(table, dayfirst=True).cut("ill", "I")
    assert lex.data.Per[1] == pytest.approx(year("2003-04-05"), abs=1e-10)


def test_columns_that_disagree_on_the_order_are_refused():
    with pytest.raises(ms.MsmodelsError, match=r"day comes first in column 'dob'.*'dox'"):
        build({"dob": ["25/03/1940"], "doe": "01/02/2000", "dox": "03/25/2005"})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"dob": ["25/03/40", "02/01/50"]}, "two-digit"),
        ({"dox": [38510, 39764]}, "serial numbers"),
        ({"dob": [14695, 18265]}, "serial numbers"),
        ({"dob": [19400325, 19500231]}, "written as 20000131, but also 19500231"),
        ({"ill": [37716, np.nan]}, "serial numbers"),
        ({"dox": ["2005-06-07", "unknown"]}, "'dox' holds values that are not dates: 'unknown'"),
    ],
)
def test_doubtful_dates_are_never_guessed(change, message):
    with pytest.raises(ms.MsmodelsError, match=message):
        build(DATES.assign(**change)).cut("ill", "I")


def test_instants_in_different_zones_are_compared_as_instants():
    noon = pd.Series(pd.to_datetime(["2000-01-01 12:00"], utc=True))
    later = (noon + pd.Timedelta(hours=6)).dt.tz_convert("Asia/Tokyo")
    lex = ms.Lexis({"a": noon, "b": later}, {"Per": "a"}, {"Per": "b"}, "b - a", "H", "H")
    assert lex.data.lex_dur[0] * 365.25 * 24 == pytest.approx(6)


def test_breaks_windows_and_exits_may_be_dates():
    lex = ms.Lexis(DATES, {"Per": "doe"}, {"Per": "2010-01-01"}, None, "H", "H")
    lex = lex.window(Per=("2002-01-01", dt.date(2006, 1, 1)))
    for breaks in (["2004-01-01"], "2004-01-01", pd.date_range("2004-01-01", periods=1)):
        assert (lex.split(Per=breaks).data.lex_dur * 365.25).round(6).tolist() == [730, 731] * 2
    assert lex.split(Per=pd.Timedelta(days=730.5)).breaks["Per"][:2].tolist() == [2002, 2004]


def test_expressions_mix_dates_clocks_and_time_spans():
    lex = build(DATES).assign(
        age="Per - dob",
        days="(dox - doe).dt.days",
        soon="doe + pd.Timedelta(days=30)",
        stop="ill.fillna(dox) - doe",
        first="fmin(ill, dox) - doe",
    )
    assert lex.data.age.tolist() == lex.data.Age.tolist()
    assert lex.data.days.tolist() == (DATES.dox - DATES.doe).dt.days.tolist()
    assert lex.data.soon[0] == pytest.approx(year("2000-02-01"), abs=1e-10)
    assert lex.data.stop.tolist() == lex.data["first"].tolist()
    for condition in ("doe > '2001-01-01'", "Per > '2001-01-01'", "dob.dt.year == 1950"):
        assert lex.query(condition).data.lex_id.tolist() == [1]
    with pytest.raises(ms.MsmodelsError, match="in years already"):
        lex.assign(age="(doe - dob) / 365.25")


def test_a_duration_in_days_is_not_added_to_dates_as_years():
    with pytest.raises(ms.MsmodelsError, match="same unit"):
        ms.Lexis(DATES, {"Per": "doe"}, None, [1983, 2810], "H", "H")


def test_the_diet_data_give_their_recorded_years(shared):
    diet = pd.read_csv(shared / "data" / "diet.csv")
    entry = {"Per": "doe", "Age": "doe - dob"}
    lex = ms.Lexis(diet, entry, {"Per": "dox"}, "y", "Well", "chd", "id", censored=0)
    assert lex.data.lex_event.sum() == diet.chd.sum()
    days = (pd.to_datetime(diet.doe) - pd.to_datetime(diet.dob)).dt.days
    np.testing.assert_allclose(lex.data.Age, days / 365.25, rtol=1e-12)
