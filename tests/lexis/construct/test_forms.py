"""Records from and to the forms of other programs, and Parquet."""

import dataclasses

import numpy as np
import pandas as pd
import pytest

import msmodels as ms
from tests.lexis.histories import assert_same_records, random_lexis, records, spells

WIDE = pd.DataFrame(
    {
        "ID": [7, 8],
        "born": [361, 373],
        "start": [361, 493],
        "end": [961, 733],
        "path": ["NJJN", "ND"],
    }
).assign(Tr1=[601, 733], Tr2=[661, np.nan], Tr3=[841, np.nan])


def test_job_careers_match_r(shared, histories_reference):
    expected, wide = histories_reference["glhs"], pd.read_csv(shared / "data" / "GLHS.csv")
    lex = ms.Lexis.from_paths(wide, unit="cmc", within="drop")
    lex = lex.window(Age=("(Tr1 - born) / 12", None))
    assert len(lex) == expected["spells"]
    table = lex.summary().drop("Total")
    assert table.events.to_dict() == expected["events"]
    assert table.risk_time.to_dict() == pytest.approx(expected["years"], abs=1e-8)
    paths = lex.data.lex_state.astype(str).groupby(lex.data.lex_id).agg("".join)
    assert paths.value_counts().to_dict() == expected["paths"]
    every_move = ms.Lexis.from_paths(wide, unit="cmc")
    assert every_move.data.lex_event.sum() == (wide.path.str.len() - 1).sum()


def test_paths_in_century_months_keep_or_drop_moves_within_a_state():
    kept = ms.Lexis.from_paths(WIDE, unit="cmc").data
    assert kept[["lex_id", "Age", "Per", "lex_dur", "lex_event"]].values.tolist() == [
        [7, 0, 1930, 20, True],
        [7, 20, 1950, 5, True],
        [7, 25, 1955, 15, True],
        [7, 40, 1970, 10, False],
        [8, 10, 1941, 20, True],
    ]
    dropped = ms.Lexis.from_paths(WIDE, unit="cmc", within="drop")
    assert dropped.data.lex_dur.tolist() == [20, 20, 10, 20]
    assert dropped.states == ["N", "J", "D"]


def test_paths_of_words_with_dates_or_ages():
    wide = {"path": ["Single - Married"], "born": "1950-01-01", "start": "1970-01-01"}
    wide |= {"wed": "1974-01-01", "end": "1982-01-01"}
    data = ms.Lexis.from_paths(wide, separator="-", prefix=["wed"]).data
    assert data[["Age", "lex_dur", "lex_state"]].values.tolist() == [
        [20, 4, "Single"],
        [24, 8, "Married"],
    ]
    ages = ms.Lexis.from_paths({"path": ["AB"], "start": 20, "Tr1": 24, "end": 32}, unit="age")
    assert ages.data[ages.timescales].values.tolist() == [[20], [24]]


def test_paths_in_columns_of_other_names():
    wide = {"moves": ["ABA"], "first": 20, "at2": 27, "at1": 24, "last": 32}
    names = {"sequence": "moves", "entry": "first", "exit": "last", "unit": "age"}
    assert ms.Lexis.from_paths(wide, prefix="at", **names).data.lex_dur.tolist() == [4, 3, 5]
    with pytest.raises(ms.MsmodelsError, match="columns of prefix="):
        ms.Lexis.from_paths(wide, **names)


def test_dates_in_paths_are_not_taken_for_months_or_ages():
    dated = {"path": ["A"], "born": "1950-01-01", "start": "1970-01-01", "end": "1982-01-01"}
    for wide, unit in ((dated, "cmc"), (dated, "age"), (WIDE.assign(born="1930-01-01"), "cmc")):
        with pytest.raises(ms.MsmodelsError, match="some of the times are dates"):
            ms.Lexis.from_paths(wide, unit=unit)
    spans = {"path": ["A"], "start": pd.Timedelta(days=1461), "end": pd.Timedelta(days=2922)}
    assert ms.Lexis.from_paths(spans, unit="age").data.lex_dur.tolist() == [4]


@pytest.mark.parametrize(
    ("change", "unit", "message"),
    [
        ({}, None, "unit='cmc'"),
        ({}, "CMC", "Did you mean 'cmc'"),
        ({"path": ["NJJ", "ND"]}, "cmc", r"1 row \(ids 7\) the path does not have one transition"),
        ({"path": ["NJJNJ", "NDJ"]}, "cmc", r"2 rows \(ids 7, 8\)"),
        ({"path": ["N-J", None]}, "cmc", "not a sequence of states for ids 7, 8"),
        ({"Tr2": [500, np.nan]}, "cmc", "not in order of time for ids 7"),
        ({"ID": 7}, "cmc", "ids 7 repeat"),
    ],
)
def test_bad_paths_are_refused(change, unit, message):
    with pytest.raises(ms.MsmodelsError, match=message):
        ms.Lexis.from_paths(WIDE.assign(**change), unit=unit, within="drop")


def test_the_liver_trial_keeps_its_transitions_and_days(shared):
    long = pd.read_csv(shared / "data" / "prothr.csv")
    with pytest.warns(ms.MsmodelsWarning, match="set aside"):
        lex = ms.Lexis.from_long(long, zero_length="drop")
    moves = long.query("status == 1 and Tstop > Tstart").groupby(["from", "to"]).size()
    assert {move: lex.summary().loc[move] for move in moves.index} == moves.to_dict()
    assert lex.data.lex_dur.sum() == (long.Tstop - long.Tstart).sum() / 2
    with pytest.warns(ms.MsmodelsWarning, match="end the record before"):
        merged = ms.Lexis.from_long(long, states=["Normal", "Low", "Dead"])
    assert merged.summary().loc["Total", "Dead"] == long.query("to == 3").status.sum()
    assert merged.check().empty


def test_the_long_form_has_a_row_for_each_possible_transition():
    lex = spells((5, 0, 1, "H>I"), (5, 1, 3, "I>D"), (6, 0, 2, "H>D"))
    long = lex.to_long()
    assert long.iloc[:, :8].values.tolist() == [
        [5, 1, 2, 1, 0, 1, 1, 1],
        [5, 1, 3, 2, 0, 1, 1, 0],
        [5, 2, 3, 3, 1, 3, 2, 1],
        [6, 1, 2, 1, 0, 2, 2, 0],
        [6, 1, 3, 2, 0, 2, 2, 1],
    ]
    with pytest.raises(ms.MsmodelsError, match="several transitions"):
        ms.Lexis.from_long(long.assign(status=1))
    with pytest.raises(ms.MsmodelsError, match="names the states 1 to 2, but not 3"):
        ms.Lexis.from_long(long, states=["H", "I"])
    with pytest.warns(ms.MsmodelsWarning, match="'x.1' differ between the transitions"):
        ms.Lexis.from_long(long.assign(**{"x.1": long.trans == 1}))


def test_the_long_form_warns_of_what_chosen_transitions_leave_out():
    lex = spells((5, 0, 1, "H>I"), (5, 1, 3, "I>D"), (6, 0, 2, "H>H"))
    with pytest.warns(ms.MsmodelsWarning, match="1 record in states with no transition"):
        lex.to_long(transitions={"H": "I"})


@pytest.mark.parametrize("seed", range(3))
def test_the_long_form_and_epis_come_back_as_they_left(seed):
    lex = random_lexis(seed)
    back = ms.Lexis.from_long(lex.to_long(), lex.timescales, states=lex.states)
    assert records(back) == records(lex)
    assert back._layout.timescales == lex._layout.timescales
    assert_same_records(ms.Lexis.from_frame(lex.to_frame()), lex)


def test_from_frame_takes_what_a_frame_cannot_show():
    epi = {"lex.id": [1], "t": 0, "tI": 2, "lex.dur": 1, "lex.Cst": 0, "lex.Xst": 1}
    lex = ms.Lexis.from_frame(epi, {"t": None, "tI": 0}, breaks={"t": [0, 1]})
    assert lex._layout.timescales == {"t": None, "tI": (0,)}
    assert lex._layout.durations == {"t", "tI"}
    assert lex.breaks["t"].tolist() == [0, 1]
    with pytest.raises(ms.MsmodelsError, match="Name the columns that are clocks"):
        ms.Lexis.from_frame({"sex": "M", **epi})
    with pytest.raises(ms.MsmodelsError, match=r"Unknown column 'lex.Xst'"):
        ms.Lexis.from_frame(pd.DataFrame(epi).iloc[:, :-1])


def test_start_stop_makes_rounding_ties_exact():
    lex = spells((1, 0, 0.1 + 0.2, "H>I"), (1, 0.3, 1, "I>D"), (2, 0, 0.3, "H>H")).assign(start=9)
    table = lex.to_start_stop()
    assert table.stop[0] == table.start[1] == table.stop[2]
    assert table.event.tolist() == [0, 1, 0]
    assert table.start_input.tolist() == [9, 9, 9]
    assert lex.to_start_stop("t", "H", "I").event.tolist() == [1, 0]
    with pytest.raises(ms.MsmodelsError, match="'tI' is missing in"):
        random_lexis(0).to_start_stop("tI")


def test_lifelines_fits_split_start_stop_records_as_r_does():
    lifelines = pytest.importorskip("lifelines")
    rows = [(0, 2, "D"), (0, 3, "D"), (0, 6, "H"), (2, 5, "D"), (3, 7, "D"), (4, 8, "H")]
    lex = spells(*[(i, a, b, f"H>{to}") for i, (a, b, to) in enumerate(rows)])
    table = lex.assign(x=[1, 0, 1, 1, 1, 0]).split(t=[2, 3, 5]).to_start_stop(columns="x")
    fit = lifelines.CoxTimeVaryingFitter().fit(table, "event", id_col="lex_id")
    assert fit.params_["x"] == pytest.approx(0.515231, abs=1e-6)


@pytest.mark.parametrize("names", [{}, {"H": 0, "I": 1, "J": 2, "D": 3}, {"I": ("a", 1), "J": 1}])
def test_parquet_keeps_records_and_layout(tmp_path, names):
    pytest.importorskip("pyarrow")
    lex = random_lexis(0).split(Age=1 / 3).add_bands({"band": "Age"}).relabel(names)
    lex = lex.assign(
        grade=pd.Categorical(lex.data.n_I, [9, 3, 2, 1, 0]), on=pd.Timestamp(2000, 1, 1)
    )
    for own in (lex, lex.stack(), lex.query("t < 0")):
        own.to_parquet(tmp_path / "records.parquet")
        back = ms.Lexis.from_parquet(tmp_path / "records.parquet")
        pd.testing.assert_frame_equal(back.data, own.data, check_exact=True)
        np.testing.assert_equal(dataclasses.asdict(back._layout), dataclasses.asdict(own._layout))
    assert [file.name for file in tmp_path.iterdir()] == ["records.parquet"]


def test_files_that_are_not_ours_and_columns_that_cannot_be_stored_are_refused(tmp_path):
    pytest.importorskip("pyarrow")
    path = tmp_path / "file.parquet"
    with pytest.raises(ms.MsmodelsError, match="Cannot read"):
        ms.Lexis.from_parquet(path)
    pd.DataFrame({"x": [1]}).to_parquet(path)
    with pytest.raises(ms.MsmodelsError, match=r"not written by Lexis\.to_parquet"):
        ms.Lexis.from_parquet(path)
    with pytest.raises(ms.MsmodelsError, match=r"one type in each column.*lex_id"):
        spells((1, 0, 1, "H>D"), ("x", 0, 1, "H>D")).to_parquet(path)
    assert pd.read_parquet(path).x.tolist() == [1]
    path.write_bytes(path.read_bytes()[:50])
    with pytest.raises(ms.MsmodelsError, match="Cannot read"):
        ms.Lexis.from_parquet(path)


def test_a_replaced_parquet_file_keeps_its_permissions(tmp_path):
    path = tmp_path / "private.parquet"
    path.touch(0o600)
    spells((1, 0, 1, "H>D")).to_parquet(path)
    assert path.stat().st_mode & 0o777 == 0o600
