"""Times and states that are codes, flags or rounded, each beside sound input that is like it."""

import numpy as np
import pandas as pd
import pytest

import msmodels as ms


def dated(left, entered="2000-01-01", born="1950-01-01", exit="left"):
    table = pd.DataFrame({"born": born, "entered": entered, "left": left})
    entry = {"Per": "entered", "Age": "entered - born"}
    return ms.Lexis(table, entry, {"Per": exit}, None, "Well", ["Dead"] * len(table))


@pytest.mark.parametrize(
    "columns",
    [
        {"left": ["2004-01-01", "9999-12-31"]},
        {"left": ["2004-01-01", "2099-12-31"]},
        {"left": [20040101, 99991231]},
        {"left": ms.decimal_year(["2004-01-01", "9999-12-31"]), "entered": 2000},
        {"left": "2004-01-01", "born": ["1950-01-01", "0001-01-01"]},
        {"left": "2004-01-01", "born": ["1950-01-01", "9999-12-31"]},
    ],
)
def test_a_date_that_stands_for_none_is_told(columns):
    with pytest.warns(ms.MsmodelsWarning, match=r"such as 9999-12-31 .* 1 row \(ids 1\)"):
        dated(**columns)


def test_such_a_date_is_sound_where_it_does_not_show():
    lex = dated(["2004-01-01", "9999-12-31"], exit="minimum(left, '2008-01-01')")
    assert lex.cut([None, "9999-12-31"], "Ill").data.lex_dur.tolist() == pytest.approx([4, 8])


def test_dates_as_whole_numbers_meet_real_dates():
    lex = dated([20080101], 20000101, 19600101).cut([pd.Timestamp("2004-01-01")], "Ill")
    assert lex.data.Age.tolist() == pytest.approx([40, 44])
    assert lex.data.lex_dur.tolist() == pytest.approx([4, 4])


def test_dates_are_not_taken_for_days():
    table = {"days": [3000, 400], "seen": "2000-01-01", "ill": ["2001-03-01", "2000-02-01"]}
    lex = ms.Lexis(table, {"t": 0}, None, "days", "Well", "Well")
    with pytest.raises(ms.MsmodelsError, match="'t' is not in calendar years"):
        lex.cut("ill", "Ill")
    for job in (lambda: lex.cut("ill - seen", "Ill"), lambda: lex.split(t=[pd.Timedelta(days=30)])):
        with pytest.warns(ms.MsmodelsWarning, match="looks like a count of days"):
            job()
    days = lex.cut("(ill - seen) * 365.25", "Ill").data.lex_dur
    assert days.tolist() == pytest.approx([425, 2575, 31, 369])
    years = ms.Lexis(table, {"t": 0}, None, "days / 365.25", "Well", "Well")
    assert len(years.cut("ill - seen", "Ill")) == 4


def test_float32_spells_of_any_length_meet():
    ends = np.cumsum(np.random.default_rng(1).uniform(0.1, 2, (50, 4)), axis=1)
    start, length = ends[:, :-1].ravel(), np.diff(ends).ravel()
    table = pd.DataFrame({"age": 60 + start, "year": 2000 + start, "years": length}, dtype="f4")
    table["id"] = np.arange(150) // 3
    lex = ms.Lexis(table[::-1], {"Per": "year", "Age": "age"}, None, "years", "W", "W", "id")
    assert lex.check().empty
    assert lex.data.lex_dur.sum() == pytest.approx(length.sum(), abs=0.01)


def test_a_day_between_float32_spells_is_still_a_gap():
    table = pd.DataFrame({"year": [2000, 2001 + 1 / 365], "years": 1}, dtype="f4")
    lex = ms.Lexis(table, {"Per": "year"}, None, "years", "W", "W", id=[1, 1])
    assert lex.check().problem.tolist() == ["gap"]


@pytest.mark.parametrize("text", ["nan", "<NA>", "NaT"])
def test_a_missing_value_made_into_text_is_still_missing(text):
    table = {"t": [1, 2], "end": ["Dead", text]}
    assert ms.Lexis(table, {"Fu": 0}, None, "t", "Well", "end").states == ["Well", "Dead"]
    declared = ms.Lexis(table, {"Fu": 0}, None, "t", "Well", "end", states=["Well", "Dead", text])
    assert declared.data.lex_event.all()
    with pytest.raises(ms.MsmodelsError, match="id is missing"):
        ms.Lexis(table, {"Fu": 0}, None, "t", "Well", "Well", id="end")


def test_the_text_none_with_nobody_censored_must_be_explained():
    table = {"t": [1, 2], "end": ["Dead", "None"]}
    with pytest.raises(ms.MsmodelsError, match="nothing says which is censoring"):
        ms.Lexis(table, {"Fu": 0}, None, "t", "Well", "end")


def test_a_state_may_be_named_like_the_column_of_its_flags_or_times():
    table = {"id": [1, 2], "t": [1, 2], "Dead": [1, 0], "Ill": [0.5, 1.5]}
    lex = ms.Lexis(table, {"Fu": 0}, None, "t", "Well", "Dead", "id", event="Dead")
    assert lex.add_events(table, "Ill", "Ill").states == ["Well", "Ill", "Dead"]
    assert ms.Lexis(table, {"Fu": 0}, None, "t", 0, "Dead", event="Dead").states == [0, 1]
    with pytest.warns(ms.MsmodelsWarning, match="If 'Dead' itself is the state"):
        ms.Lexis(table, {"Fu": 0}, None, "t", "Well", "Dead", event="Dead == 1")


def test_repeated_statuses_are_told_dropped_or_kept():
    lex = ms.Lexis({"t": [10]}, {"Fu": 0}, None, "t", "Well", "Well")
    seen = {"lex_id": 0, "on": [2, 4, 6, 8, 9], "is": ["Well", "Ill", "Ill", "Well", "Well"]}
    with pytest.warns(ms.MsmodelsWarning, match="3 rows for the state that the person is already"):
        lex.add_events(seen, "on", "is")
    assert lex.add_events(seen, "on", "is", within="drop").data.lex_dur.tolist() == [4, 4, 2]
    assert lex.add_events(seen, "on", "is", within="keep").data.lex_event.sum() == 5
    assert lex.add_events(seen, "on", "Fall").data.lex_event.sum() == 5


def test_other_forms_keep_the_time_at_risk_and_the_restarts():
    table = {"t": [4, 6, 5], "end": ["Dead", "Dead", None], "ill": [1, None, None]}
    lex = ms.Lexis(table, {"Fu": 0}, None, "t", "Well", "end").cut("ill", "Ill", None, "tIll")
    for ends, columns, years in (
        ("Dead", None, 12),
        (["Ill", "Dead"], [], 12),
        (["Ill", "Dead"], None, 24),
    ):
        rows = lex.stack().to_start_stop("Fu", "Well", ends, columns=columns)
        assert ((rows.stop - rows.start).sum(), rows.event.sum()) == (
            years,
            len(np.atleast_1d(ends)),
        )
    back = ms.Lexis.from_frame(lex.query("lex_state == 'Ill'").to_frame())
    assert back._layout.timescales == {"Fu": None, "tIll": ("Ill",)}


def test_an_event_on_a_birthday_or_on_new_year_counts_in_the_completed_year():
    born = pd.date_range("1940-02-27", "1944-03-02")
    for shift, band in ((0, 65), (-1, 60)):
        left = born + pd.DateOffset(years=65) + pd.Timedelta(days=shift)
        real = ~((born.month == 2) & (born.day == 29))
        table = ms.rates(dated(left[real], born=born[real]), {"Age": [60, 65, 70]}, closed="left")
        assert [x.left for x in table.Age[table.events > 0]] == [band]
    table = ms.rates(dated(["2003-12-31", "2004-01-01"]), {"Per": 1}, closed="left")
    assert [x.left for x in table.Per[table.events > 0]] == [2003, 2004]


def test_an_array_is_not_matched_to_rows_that_have_moved(tmp_path):
    dd = pytest.importorskip("dask.dataframe")
    table = pd.DataFrame({"id": range(6), "t": 1.0, "sex": list("MFMFMF")})
    frame = dd.from_pandas(table, npartitions=2)

    def build(data):
        return ms.Lexis(data, {"Fu": 0}, None, np.arange(1, 7), "Well", "Well", "id")

    assert build(frame[frame.t > 0]).collect().data.lex_dur.tolist() == [1, 2, 3, 4, 5, 6]
    for moved in (frame.shuffle(on="id"), frame.sort_values("sex"), frame.merge(frame[["id"]])):
        with pytest.raises(ms.MsmodelsError, match="shuffled, sorted or merged"):
            build(moved)
    table.to_parquet(tmp_path, partition_cols=["sex"])
    for moved in (tmp_path, dd.from_pandas(table[::-1], npartitions=2)):
        with pytest.warns(ms.MsmodelsWarning, match="in the order of the partitions"):
            build(moved)


@pytest.mark.parametrize(
    ("entry", "exit", "message"),
    [
        ([1995.5, 2001.2], [2725.5, 2100.2], "look like calendar years"),
        ([200001, 200105], [200112, 200203], "months written as 200012"),
    ],
)
def test_numbers_that_cannot_share_a_unit_are_told(entry, exit, message):
    with pytest.warns(ms.MsmodelsWarning, match=message):
        ms.Lexis({"a": entry, "b": exit}, {"t": "a"}, {"t": "b"}, None, "Well", "Well")
    days = ms.Lexis({"a": [0, entry[1]], "b": exit}, {"t": "a"}, {"t": "b"}, None, "Well", "Well")
    assert days.data.lex_dur[0] == exit[0]


def test_an_exit_date_needs_an_entry_date():
    with pytest.raises(ms.MsmodelsError, match="its entry is no calendar year"):
        ms.Lexis({"left": ["2004-01-01"]}, {"t": 0}, {"t": "left"}, None, "Well", "Well")


def test_days_added_to_a_date_as_in_r_are_told():
    lex = dated(["2008-01-01", "2018-01-01"], born="1980-01-01")
    with pytest.warns(ms.MsmodelsWarning, match="adds 30 years to a date"):
        lex.window(Per=("entered", "entered + 30"))
    assert len(lex.cut("born + 30", "Thirty")) == 3
    with pytest.raises(ms.MsmodelsError, match="would be a subtraction"):
        lex.cut("2003-11", "Ill")


def test_status_codes_1_and_2_with_censored_0_are_told():
    with pytest.warns(ms.MsmodelsWarning, match="nobody is censored"):
        ms.Lexis({"s": [1, 2]}, {"t": 0}, None, 1, "Well", "s", censored=0)
    assert len(ms.Lexis({"s": [1, 2, 0]}, {"t": 0}, None, 1, "Well", "s", censored=0)) == 3


def test_long_ids_keep_their_digits_or_are_told():
    pl = pytest.importorskip("polars")
    table = pl.DataFrame({"family": [2**53, 2**53 + 1, None]})
    for given in (table, table.to_arrow()):
        lex = ms.Lexis(given, {"t": 0}, None, 1, "Well", "Well")
        assert lex.query(f"family == {2**53 + 1}").data.lex_id.tolist() == [1]
    with pytest.warns(ms.MsmodelsWarning, match="stored as float32"):
        ms.Lexis({"id": np.float32([2**24, 1])}, {"t": 0}, None, 1, "Well", "Well", "id")


def test_dates_are_no_weights_and_the_text_nan_is_no_quiet_level():
    lex = dated(pd.to_datetime(["2004-01-01", "2008-01-01"])).assign(sex=["F", "nan"])
    with pytest.raises(ms.MsmodelsError, match="not a number, as weights must be"):
        ms.poisson("1", lex, weights="left")
    with pytest.warns(ms.MsmodelsWarning, match="the text 'nan', which is fitted as a level"):
        ms.poisson("sex", lex)
