"""The constructor: states, ids, clocks, zero-length records and what it refuses."""

import pickle

import numpy as np
import pandas as pd
import pytest

import msmodels as ms
from tests.lexis.histories import assert_same_records, random_lexis, records, spells


def simple(exit_state, entry_state="H", **options):
    table = pd.DataFrame({"end": [1.0, 2.0, 3.0], "status": ["D", "H", "D"]})
    return ms.Lexis(table, {"t": 0}, {"t": "end"}, None, entry_state, exit_state, **options)


def test_the_diabetes_records_are_epis(diabetes, diabetes_split, diabetes_reference):
    expected, table = diabetes_reference, diabetes.summary()
    assert len(diabetes) == expected["records_cut"]
    assert len(diabetes_split) == expected["records_split"]
    assert table.persons.tolist() == [9899, 1791, expected["persons"]]
    for move in pd.DataFrame(expected["transitions"]).itertuples(index=False):
        assert table.loc[move[0], move[1]] == move.n
    for state, years in expected["risk_time"].items():
        assert diabetes_split.summary().risk_time[state] == pytest.approx(years, rel=1e-12)
    assert diabetes.states == ["DM", "Ins", "Dead", "Dead(Ins)"]
    assert diabetes._layout.durations == {"DMdur", "tIns"}


def test_the_columns_come_in_the_stated_order():
    own = ["lex_id", "t", "lex_dur", "lex_state", "lex_next", "lex_event"]
    assert list(simple("status").data) == [*own, "end", "status"]


def test_a_zero_length_record_is_set_aside_with_a_warning():
    with pytest.warns(ms.MsmodelsWarning, match=r"1 record with 1 event was set aside.*ids 2"):
        lex = spells((1, 0, 2, "H>D"), (2, 3, 3, "H>D"), (3, 0, 4, "H>H"))
    assert lex.summary().loc["Total", ["events", "risk_time"]].tolist() == [1, 6]
    assert lex.split(t=1).dropped.lex_id.tolist() == [2]


@pytest.mark.parametrize(
    ("rows", "rule", "expected"),
    [
        ([(0, 2, "H>I"), (2, 2, "I>D")], "merge", [(0, 2, "H>D")]),
        ([(0, 2, "H>I"), (2, 2, "I>D")], "drop", [(0, 2, "H>I")]),
        ([(0, 2, "H>I"), (2, 2, "I>J"), (2, 2, "J>D")], "merge", [(0, 2, "H>D")]),
        ([(0, 2, "H>H"), (2, 2, "H>D")], "merge", [(0, 2, "H>D")]),
        ([(0, 2, "H>I"), (2, 2, "I>I")], "merge", [(0, 2, "H>I")]),
        ([(0, 2, "H>H"), (3, 3, "H>D")], "merge", [(0, 2, "H>H")]),
        ([(2, 5, "I>D"), (2, 2, "H>I")], "merge", [(2, 5, "I>D")]),
        ([(0, 2, "H>I"), (2, 2, "I>H"), (2, 4, "H>H")], "merge", [(0, 2, "H>H"), (2, 4, "H>H")]),
        ([(0, 0.3, "H>I"), (0.3, 0.1 + 0.2, "I>D")], "merge", [(0, 0.3, "H>D")]),
    ],
)
def test_a_zero_length_record_hands_its_final_state_back(rows, rule, expected):
    with pytest.warns(ms.MsmodelsWarning, match="set aside"):
        lex = spells(*[(1, *row) for row in rows], zero_length=rule)
    assert records(lex) == [(1, *row) for row in expected]


@pytest.mark.parametrize(
    "codes",
    [
        [0, 1, 0],
        [0.0, 1.0, np.nan],
        [False, True, False],
        ["0", "1", "0"],
        [1, 2, 1],
        ["no", "yes", "no"],
        ["cens", "D", "H"],
    ],
)
def test_status_codes_are_refused_until_one_is_named_as_censoring(codes):
    with pytest.raises(ms.MsmodelsError, match=r"nothing says which is censoring.*censored="):
        simple(codes)
    assert simple(codes, censored=codes[0]).data.lex_event.tolist() == [False, True, False]


def test_numbers_serve_as_states_when_the_entry_state_is_one_of_them():
    assert simple([0, 1, np.nan], entry_state=0).states == [0, 1]
    assert simple([2, 2, 3], entry_state=1, states=[1, 2, 3]).data.lex_event.all()


def test_event_decides_and_may_lead_back_to_the_same_state():
    assert simple("H", event=[1, 0, 1]).data.lex_event.tolist() == [True, False, True]
    assert simple("D", event="end > 2").data.lex_next.tolist() == ["H", "H", "D"]


def test_states_called_na_or_none_stay_states():
    lex = simple(["NA", "None", None], entry_state="nan")
    assert lex.data.lex_next.tolist() == ["NA", "None", "nan"]


def test_labels_that_differ_by_case_or_spaces_warn():
    with pytest.warns(ms.MsmodelsWarning, match="'Dead', 'dead ' differ only by case, spaces"):
        assert simple(["Dead", "dead ", "H"]).states == ["H", "Dead", "dead "]


def test_states_are_ordered_as_declared_or_as_categories():
    assert simple("status", states=["D", "X", "H"]).states == ["D", "X", "H"]
    assert simple(pd.Categorical(["D", "A", "H"], ["H", "D", "A"])).states == ["H", "D", "A"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"exit_state": "staus"}, "Did you mean the column 'status'"),
        ({"exit_state": "staus", "event": [1, 0, 0]}, "Did you mean the column 'status'"),
        ({"exit_state": "D"}, "list it in states="),
        ({"entry_state": "staus", "exit_state": ["D"] * 3}, "Did you mean 'status'"),
        ({"entry_state": ["H", None, "H"]}, r"missing in 1 row \(ids 1\)"),
        ({"states": ["H", "Dead"]}, "Unknown state 'D'"),
        ({"states": ["H", "D", "H"]}, "twice"),
        ({"exit_state": [0, 1, 0], "censored": "0"}, "Did you mean 0"),
        ({"event": [0, 2, 1]}, "event must be true or false"),
        ({"event": [1, 1, 1], "censored": "D"}, "missing or censored in 2 rows"),
        ({"exit_state": ["D", "H"]}, "2 values for 3 rows"),
        ({"exit_state": pd.Series(["D", "H", "D"], [1, 2, 3])}, "index of the Series"),
        ({"id": [1, None, 2]}, "id is missing in 1 row"),
        ({"id": "ID"}, "Unknown column 'ID'"),
        ({"zero_length": "keep"}, "Unknown zero_length"),
        ({"exit": {"t": "edn"}}, "Unknown column 'edn'. Did you mean 'end'"),
        ({"exit": {"T": "end"}}, "Did you mean 't'"),
        ({"exit": None}, "exit or duration"),
        ({"entry": "start"}, "must map each timescale"),
        ({"entry": {"t": 2.5}}, r"2 records with exit before entry \(ids 0, 1\)"),
        ({"exit": {"t": [1, np.nan, np.inf]}}, r"2 records with a missing or inf.*ids 1, 2"),
        ({"exit": {"t": [1, "?", 3]}}, r"where a time should be, in 1 row \(ids 1\): '\?'"),
        ({"exit": {"t": ["1", "2", "3"]}}, "numbers stored as text.*to_numeric"),
        ({"exit": {"t": "end - status"}}, "'status' holds text such as 'D'"),
        ({"duration": [1, 2, 4]}, r"disagree in 1 row \(ids 2\), by up to 1"),
        ({"data": "file.csv"}, "ms.read_table"),
        ({"data": pd.DataFrame({"end": []})}, "no rows"),
        ({"data": pd.DataFrame([[1, 2]], columns=["end", "end"])}, "repeat: 'end'"),
    ],
)
def test_bad_input_is_refused_by_name(options, message):
    table = pd.DataFrame({"end": [1.0, 2.0, 3.0], "status": ["D", "H", "D"]})
    given = {"data": table, "entry": {"t": 0}, "exit": {"t": "end"}}
    with pytest.raises(ms.MsmodelsError, match=message):
        ms.Lexis(**{**given, "entry_state": "H", "exit_state": "status", **options})


def test_times_given_twice_may_agree_to_within_rounding():
    lex = ms.Lexis({"x": [0.3]}, {"t": 0.1}, {"t": 0.4, "Age": 50.3}, "x", "H", "H")
    assert lex.data.Age[0] == pytest.approx(50)


BROKEN = [
    *[(1, 0, 4, "H>H"), (1, 3, 6, "H>D")],
    *[(2, 0, 2, "H>I"), (2, 2, 5, "H>D")],
    *[(3, 0, 2, "H>H"), (3, 4, 6, "H>D")],
]


def test_broken_histories_are_refused_or_reported_together():
    with pytest.raises(ms.MsmodelsError, match=r"overlap.*\(ids 1\).*no transition \(ids 2\)\."):
        spells(*BROKEN)
    report = spells(*BROKEN, validate=False).check()
    assert report[["lex_id", "problem", "time", "allowed"]].values.tolist() == [
        [1, "overlap", 3, False],
        [2, "state jump", 2, False],
        [3, "gap", 4, True],
    ]


@pytest.mark.parametrize("start", [2, 3])
def test_follow_up_after_an_absorbing_state_is_refused(start):
    with pytest.raises(ms.MsmodelsError, match=r"after an absorbing state \(ids 1\)"):
        spells((1, 0, 2, "H>D"), (1, start, 5, "H>H"), (2, 0, 1, "H>D"))


def test_a_state_may_change_during_a_gap():
    lex = spells((1, 5, 6, "I>D"), (1, 1, 2, "H>H"))
    assert records(lex) == [(1, 1, 2, "H>H"), (1, 5, 6, "I>D")]
    assert lex._records.elapsed().tolist() == [0, 4]


def test_a_clock_at_zero_in_every_spell_restarts_or_is_refused():
    table = pd.DataFrame(
        {"id": 1, "age": [53, 50], "years": [4, 3], "a": ["I", "H"], "b": ["D", "I"]}
    )
    lex = ms.Lexis(table, {"stay": 0, "Age": "age"}, None, "years", "a", "b", "id")
    assert lex._layout.timescales == {"stay": ("I",), "Age": None}
    assert lex._records.elapsed().tolist() == [0, 3]
    with pytest.raises(ms.MsmodelsError, match="do not advance together, on 'stay'"):
        ms.Lexis(table, {"stay": 0, "Age": "age"}, None, "years", "H", "H", "id")


@pytest.mark.parametrize("ids", [["007", "7", "x"], [100000, 2**53, 2**53 + 1], [1, "1", 2.5]])
def test_ids_keep_their_values_and_type(ids):
    lex = spells(*[(i, 0, 4, "H>D") for i in ids])
    kind = lex.data.lex_id.dtype
    lex = lex.cut(pd.Series([1.0], [ids[2]]), "I").split(t=2).window(t=(0.5, None))
    lex = lex.add_covariates({"id": [ids[1]], "on": 1, "x": 5}, "on").merge(
        {"id": ids, "k": [0, 1, 2]}
    )
    assert lex.data.lex_id.dtype == kind
    assert lex.data.lex_id.unique().tolist() == ids
    assert lex.query("lex_state == 'I'").data.k.unique().tolist() == [2]
    assert lex.query("x == 5").data.k.unique().tolist() == [1]
    assert lex.summary().persons["Total"] == 3


@pytest.mark.parametrize(("index", "ids"), [(["b", "a"], ["b", "a"]), ([5, 5], [0, 1])])
def test_ids_default_to_the_index_unless_it_repeats(index, ids):
    table = pd.DataFrame({"start": [1, 2], "end": [3, 5]}, index=index)
    lex = ms.Lexis(table, {"t": "start", "u": "2 * start"}, {"t": table.end}, None, "H", "H")
    assert lex.data[["lex_id", "u", "lex_dur"]].values.tolist() == [[ids[0], 2, 2], [ids[1], 4, 3]]


def test_a_column_named_like_a_clock_gives_way_and_is_kept_unless_it_was_used():
    table = {"time": [4], "Age": [1]}
    with pytest.warns(ms.MsmodelsWarning, match="kept as 'Age_input'"):
        lex = ms.Lexis(table, {"time": 0, "Age": 60}, {"time": "time"}, None, "H", "H")
    assert lex.data[["time", "Age", "lex_dur", "Age_input"]].values.tolist() == [[0, 60, 4, 1]]


def _polars(table):
    return pytest.importorskip("polars").from_pandas(table)


def _arrow(table):
    return pytest.importorskip("pyarrow").Table.from_pandas(table)


@pytest.mark.parametrize(
    "convert",
    [
        _polars,
        lambda table: _polars(table).lazy(),
        _arrow,
        lambda table: _arrow(table).to_pandas(types_mapper=pd.ArrowDtype),
        pd.DataFrame.convert_dtypes,
        lambda table: table.astype({"id": "category", "to": "category", "ill": "category"}),
        lambda table: table.set_axis([0, 0, 0]),
    ],
)
def test_any_kind_of_table_gives_the_same_records(convert):
    table = pd.DataFrame(
        {
            "id": ["b", "a", "b"],
            "start": [2, 0, 0],
            "end": [5.5, 3, 2],
            "to": ["D", None, "H"],
            "ill": [4, None, 4],
        }
    )
    lex = ms.Lexis(convert(table), {"t": "start"}, None, "end - start", "H", "to", "id")
    lex = lex.cut("ill", "I").split(t=[5]).query("end > 2 or ill > 0").assign(x="ill * 2")
    expected = [(0, 2, "H>H"), (2, 4, "H>I"), (4, 5, "I>I"), (5, 5.5, "I>D")]
    assert records(lex) == [*(("b", *row) for row in expected), ("a", 0, 3, "H>H")]
    assert lex.summary(by="to").records.sum() == 10


def test_the_input_is_neither_changed_nor_shared():
    table = pd.DataFrame({"end": [1.0, 2.0], "x": [1.0, 2.0]})
    before = table.copy()
    lex = ms.Lexis(table, {"t": 0}, None, "end", "H", "H")
    for later in (lex.assign(y="x"), lex.split(t=[9]), lex.cut(9, "I"), lex.relabel({})):
        later.data.loc[0, ["x", "lex_dur", "t"]] = 7
        assert lex.data.loc[0, ["x", "lex_dur", "t"]].tolist() == [1, 1, 0]
    lex.data.loc[0, ["x", "lex_dur"]] = 7
    pd.testing.assert_frame_equal(table, before)


@pytest.mark.parametrize("seed", range(3))
def test_shuffling_spells_changes_nothing(seed):
    lex = random_lexis(seed)
    shuffled = ms.Lexis.from_frame(lex.data.sample(frac=1, random_state=seed))
    assert shuffled._layout.timescales == lex._layout.timescales
    a, b = (x.data.sort_values("lex_id", kind="stable", ignore_index=True) for x in (shuffled, lex))
    pd.testing.assert_frame_equal(a, b, check_categorical=False)


def test_a_lexis_pickles():
    lex = random_lexis(0)
    assert_same_records(pickle.loads(pickle.dumps(lex)), lex)
