"""Partitioned follow-up gives what the same rows give in memory, or refuses."""

import datetime
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import msmodels as ms
from msmodels.lexis.partitions import _partitions
from msmodels.numerics.parallel import _memory
from tests.lexis.partitioned import (
    BUILD,
    CLOCKS,
    CUT,
    assert_same,
    register,
    saved,
    together,
    with_warnings,
)

pytest.importorskip("pyarrow")
SMALL = {"entry": {"t": "a"}, "exit": {"t": "b"}, "entry_state": "Well", "exit_state": "end"}


@pytest.fixture(scope="module")
def pieces():
    return register()


@pytest.fixture(scope="module")
def built(pieces, tmp_path_factory):
    folder = saved(pieces, tmp_path_factory.mktemp("register"))
    return ms.Lexis(folder, **BUILD), ms.Lexis(together(pieces), **BUILD)


@pytest.fixture(scope="module")
def both(built):
    return tuple(lex.cut(**CUT) for lex in built)


@pytest.fixture
def make(tmp_path):
    """Build both ways, and see that records and warnings agree."""

    def run(pieces, **options):
        options = SMALL | options
        parts, said = with_warnings(ms.Lexis, saved(pieces, tmp_path / "in"), **options)
        lex, expected = with_warnings(ms.Lexis, together(pieces), **options)
        assert said == expected
        assert_same(parts, lex)
        return parts, lex, said

    return run


def test_build_and_cut_settle_the_states_over_all_partitions(built, both):
    assert_same(*built)
    assert_same(*both)
    assert both[0].states == ["DM", "Ins", "Abroad", "Dead", "Abroad(Ins)", "Dead(Ins)"]
    assert isinstance(both[0], ms.Lexis)
    assert both[1].collect() is both[1]


OPERATIONS = {
    "split by width": lambda lex: lex.split(Age=5, tIns=2),
    "split and label": lambda lex: lex.split(Age=[40, 70], Per=5).add_bands({"band": "Age"}),
    "empty some partitions": lambda lex: lex.query("region == 'east'").split(Per=4),
    "window": lambda lex: lex.window(Age=(50, 70), tIns=(0, 3)).assign(x="2 * w"),
    "moving column": lambda lex: lex.assign(late="lex_state == 'Ins'", y=lambda d: d.w + 1),
    "pool": lambda lex: lex.relabel({"Ins": "DM", "Dead(Ins)": "Dead"}),
    "clock": lambda lex: lex.add_timescales({"stay": ["DM", "Ins"]}, at_entry=0),
    "count": lambda lex: lex.add_counts({"n": "Ins"}),
    "overwrite": lambda lex: lex.cut("dooad", "OAD"),
    "stack": lambda lex: lex.stack(),
}


@pytest.mark.parametrize("name", OPERATIONS)
def test_operations_and_their_warnings(both, name):
    (parts, said), (lex, expected) = (with_warnings(OPERATIONS[name], lex) for lex in both)
    assert_same(parts, lex)
    assert said == expected
    assert bool(said) == (name in ("pool", "overwrite"))


def test_states_that_never_share_a_partition_are_in_the_order_of_the_whole(make):
    row = {"a": [0.0], "b": 9.0}
    pieces = [
        row | {"end": "Gone", "x": 2.0, "y": 1.0},
        row | {"end": "Dead", "x": 1.0, "y": 2.0},
        row | {"end": "Dead", "x": np.nan, "y": 2.0},
    ]
    parts, lex, _ = make(pieces)
    events = {"X": "x", "Y": "y"}
    assert_same(parts.cut_many(events, split_states=True), lex.cut_many(events, split_states=True))


@pytest.mark.parametrize("seed", range(2))
def test_random_spells_divided_at_random(make, seed):
    rng = np.random.default_rng(seed)
    rows = []
    for person in range(25):
        time, state = int(rng.integers(3)), str(rng.choice(["A", "B", "C"]))
        events = np.where(rng.random(2) < 0.5, rng.integers(0, 9, 2), np.nan)
        while state in "ABC" and time < 8:
            end, length = str(rng.choice(["A", "B", "C", "Dead", "Gone"])), int(rng.integers(4))
            rows.append([person, time, time + length, state, end, *events])
            time, state = time + length, end
    table = pd.DataFrame(rows, columns=["id", "a", "b", "s", "end", "x", "y"])
    edges = np.sort(rng.integers(25, size=4))
    pieces = [piece for _, piece in table.groupby(np.searchsorted(edges, table.id))]
    pair = make(pieces, entry_state="s", id="id")[:2]
    for step in (
        lambda lex: lex.cut("x", "X", new_timescale="tX", split_states=True, precursor_states="A"),
        lambda lex: lex.cut("y", "Y", split_states=True),
        lambda lex: lex.window(t=(1, 7)),
    ):
        pair, said = zip(*(with_warnings(step, lex) for lex in pair), strict=True)
        assert_same(*pair)
        assert said[0] == said[1]


def test_the_commonest_first_state_leads(make):
    pieces = [{"a": [0] * n, "b": 1, "s": s, "end": "Dead"} for s, n in (("A", 30), ("B", 31))]
    assert make(pieces, entry_state="s")[0].states == ["B", "A", "Dead"]


def test_a_state_is_absorbing_only_if_it_is_in_every_partition(make):
    pieces = [
        {"a": [0.0], "b": 5, "s": "Well", "end": "Ill", "x": 2.0},
        {"a": [0.0], "b": 5, "s": "Ill", "end": "Dead", "x": np.nan},
    ]
    parts, lex, _ = make(pieces, entry_state="s")
    (parts, said), (lex, expected) = (with_warnings(x.cut, "x", "New") for x in (parts, lex))
    assert_same(parts, lex)
    assert said == expected


def test_codes_are_judged_over_all_partitions(make, tmp_path):
    pieces = [{"a": 0, "b": [1, 2], "end": end} for end in ([2, 2], [1, 2])]
    assert make(pieces, entry_state=1)[0].states == [1, 2]
    coded = [{"a": 0, "b": [1, 2], "end": end} for end in ([1, 1], [0, 1])]
    with pytest.raises(ms.MsmodelsError, match="nothing says which is censoring"):
        ms.Lexis(saved(coded, tmp_path / "coded"), **SMALL)
    assert make(coded, censored=0)[0].states == ["Well", 1]


def test_a_clock_that_restarts_in_one_partition_restarts_in_all(make):
    pieces = [
        {"id": [1], "a": 0, "b": 4, "d": 0, "s": "Well", "end": "Dead"},
        {"id": 2, "a": [0, 3], "b": [3, 5], "d": 0, "s": ["Well", "Ill"], "end": ["Ill", "Dead"]},
    ]
    parts = make(pieces, entry={"t": "a", "d": "d"}, entry_state="s", id="id")[0]
    assert parts._layout.timescales == {"t": None, "d": ("Ill",)}


def test_one_warning_has_the_counts_of_all_partitions(make):
    parts, _, said = make([{"a": 0, "b": [0, 0, 0, 1], "end": "Dead"}] * 3)
    assert said == [
        "9 records with 9 events were set aside in .dropped, for having zero length "
        "(ids 0, 1, 2, 4, 5 and 4 more)."
    ]
    assert "Dropped (zero length): 9 records, 9 events" in repr(parts)


def test_the_order_of_day_and_month_comes_from_any_partition(make, tmp_path):
    open_ = {"a": ["01/02/2000"], "b": "03/04/2005", "end": "Dead", "ill": "05/06/2001"}
    telling = open_ | {"b": "25/04/2005", "ill": None}
    parts, lex, _ = make([open_, telling])
    assert parts.collect().data.t[0] == ms.decimal_year("2000-02-01")
    assert_same(parts.cut("ill", "Ill"), lex.cut("ill", "Ill"))
    assert_same(parts.assign(wait="ill - a"), lex.assign(wait="ill - a"))
    with pytest.raises(ms.MsmodelsError, match="ambiguous"):
        ms.Lexis(saved([open_, open_], tmp_path / "open"), **SMALL)
    with pytest.raises(ms.MsmodelsError, match=r"day comes first .* but the month"):
        ms.Lexis(saved([telling, open_ | {"b": "04/25/2005"}], tmp_path / "mixed"), **SMALL)


def test_columns_get_the_type_that_they_would_have_in_one_table(tmp_path):
    row = {"a": [2000], "b": 2005, "end": "Dead"}
    day = datetime.date(2001, 1, 1)
    pieces = [
        row | {"n": 1, "k": 1, "when": None, "day": None, "c": pd.Categorical(["z"])},
        row
        | {"n": 1.5, "k": None, "when": pd.Timestamp(day), "day": day, "c": pd.Categorical(["m"])},
    ]
    lex = ms.Lexis(saved(pieces, tmp_path), **SMALL)
    data = lex.collect().data
    assert [data[name].dtype.kind for name in ("n", "k", "when")] == ["f", "f", "M"]
    assert (data.c.tolist(), data.c.cat.categories.tolist()) == (["z", "m"], ["m", "z"])
    for at in ("when", "day", "day + 1"):
        assert lex.cut(at, "Ill").collect().data.lex_state.tolist() == ["Well", "Well", "Ill"]


@pytest.mark.parametrize(
    ("odd", "message"),
    [({"x": "one"}, "'x' has different types"), ({"y": 1}, "'x', 'y' is in some partitions")],
)
def test_unlike_columns_are_refused(tmp_path, odd, message):
    row = {"a": [0], "b": 1, "end": "Dead"}
    with pytest.raises(ms.MsmodelsError, match=message):
        ms.Lexis(saved([row | {"x": 1}, row | odd], tmp_path), **SMALL)


@pytest.mark.parametrize(
    ("second", "ids"), [(["b", "d"], ["a", "c", "b", "d"]), (["b", "c"], [0, 1, 2, 3])]
)
def test_the_index_gives_the_ids_only_if_it_is_unique_in_all(tmp_path, second, ids):
    pieces = [pd.DataFrame({"a": 0, "b": 1, "end": "Dead"}, i) for i in (["a", "c"], second)]
    assert ms.Lexis(saved(pieces, tmp_path), **SMALL).collect().data.lex_id.tolist() == ids


@pytest.mark.parametrize("at_once", [2, 1000])
def test_a_person_in_two_partitions_is_refused(tmp_path, monkeypatch, at_once):
    monkeypatch.setattr(_partitions, "_IDS_AT_ONCE", at_once)
    pieces = [{"id": ids, "a": 0, "b": 1, "end": "Well"} for ids in ([1, 7], [2, 9], [7, 8])]
    with pytest.raises(ms.MsmodelsError, match=r"ids 7; .* 'part.0.parquet' and 'part.2.parquet'"):
        ms.Lexis(saved(pieces, tmp_path / "all"), **SMALL, id="id")
    assert len(ms.Lexis(saved(pieces[:2], tmp_path / "two"), **SMALL, id="id")) == 4


def test_an_error_names_its_partition_and_check_lists_it(tmp_path):
    pieces = [{"a": [0, 0], "b": b, "end": "Dead"} for b in ([1, 2], [3, -1])]
    with pytest.raises(ms.MsmodelsError, match=r"In 'part.1.parquet'.*exit before entry \(ids 3"):
        ms.Lexis(saved(pieces, tmp_path), **SMALL)
    found = (ms.Lexis(x, **SMALL, validate=False).check() for x in (tmp_path, together(pieces)))
    pd.testing.assert_frame_equal(*found)


def test_arrays_are_divided_among_the_partitions(pieces, built, tmp_path):
    folder, status = saved(pieces, tmp_path), together(pieces).status
    assert_same(ms.Lexis(folder, **BUILD | {"exit_state": status.to_numpy()}), built[1])
    with pytest.raises(ms.MsmodelsError, match="exit_state has 2 values for 1,200 rows"):
        ms.Lexis(folder, **BUILD | {"exit_state": ["DM", "Dead"]})
    with pytest.raises(ms.MsmodelsError, match="exit_state cannot be a Series"):
        ms.Lexis(folder, **BUILD | {"exit_state": status})


def test_a_dask_frame_and_its_columns(pieces):
    dd = pytest.importorskip("dask.dataframe")
    frame = dd.from_pandas(together(pieces), npartitions=4)
    frame = frame[(frame.dodm > 1996) & (frame.region != "south")]
    table, states = frame.compute(), {"entry_state": "DM", "exit_state": "Dead"}
    parts = ms.Lexis(frame, **CLOCKS, **states, event=frame.dodth.notnull())
    lex = ms.Lexis(table, **CLOCKS, **states, event=table.dodth.notna())
    assert_same(parts.cut(**CUT), lex.cut(**CUT))
    with pytest.raises(ms.MsmodelsError, match=r"Call \.compute\(\)"):
        ms.Lexis.from_frame(frame)


def test_folders_named_as_values_give_columns(tmp_path):
    table = pd.DataFrame({"a": 0, "b": [1, 2, 3], "end": "Dead", "year": [1999, 1999, 2000]})
    table.to_parquet(tmp_path, partition_cols=["year"])
    (tmp_path / "_SUCCESS").touch()
    assert ms.Lexis(tmp_path, **SMALL).collect().data.year.tolist() == [1999, 1999, 2000]


@pytest.mark.parametrize("by", [None, "region", ["sex", "gap"]])
def test_summary(both, by):
    marked = (lex.assign(gap="where(w > 1, w, nan)") for lex in both)
    pd.testing.assert_frame_equal(*(lex.summary(by) for lex in marked), rtol=1e-12)


def test_it_shows_its_totals(both):
    shown, expected = (repr(lex).splitlines() for lex in both)
    assert shown[0] == expected[0].replace("Lexis", "Lexis in 4 partitions")
    assert shown[1:3] == expected[1:3]
    assert shown[-1].startswith("Columns: 'lex_id', 'Per'")
    assert "4 partitions" in both[0]._repr_html_()


def test_variables_are_read_when_the_step_is_added(both):
    limit, names = 60, ["north"]
    kept = []
    for lex in both:
        kept.append(lex.query("Age > @limit").query(lambda d: d.region.isin(names)))
    limit += 10
    names.append("south")
    assert_same(pickle.loads(pickle.dumps(both[0].query("Age > 60"))), both[1].query("Age > 60"))
    assert_same(*kept)


@pytest.mark.parametrize(
    "operation",
    [
        lambda lex: lex.query("Age > Age.mean()"),
        lambda lex: lex.assign(x="Age - Age.min()"),
        lambda lex: lex.assign(x=lambda d: np.random.default_rng().random(len(d))),
        lambda lex: lex.cut("dox.median()", "Late", precursor_states="DM"),
    ],
)
def test_what_depends_on_other_persons_is_refused(both, operation):
    with pytest.raises(ms.MsmodelsError, match="depends on the other persons"):
        operation(both[0])


@pytest.mark.parametrize(
    "use",
    [
        lambda lex: lex.data,
        lambda lex: lex.to_frame(),
        lambda lex: lex.resample(1),
        lambda lex: lex.merge({"lex_id": [0], "x": 1}),
        lambda lex: lex.add_events({"lex_id": [0], "x": 2000}, "x", "Ins"),
        lambda lex: lex.cut(pd.Series({0: 2001.0}), "X"),
        lambda lex: lex.window(Age=([1, 2], None)),
        lambda lex: ms.cox("sex", lex, "Age"),
        lambda lex: ms.aalen_johansen(lex),
        lambda lex: ms.nelson_aalen(lex),
        lambda lex: ms.paths(lex),
        lambda lex: ms.bootstrap(lex, len),
        lambda lex: ms.MultiStateModel({"DM": {"Dead": 0.1}}).predict(lex, [1]),
        lambda lex: ms.poisson("sex", lex, weights=np.ones(len(lex))),
    ],
)
def test_what_needs_all_records_names_collect(both, use):
    with pytest.raises(ms.MsmodelsError, match=r"\.collect\(\)"):
        use(both[0])


def test_collecting_too_much_is_refused(both, monkeypatch):
    monkeypatch.setattr(_memory, "_ALWAYS_FITS", 0)
    monkeypatch.setattr(_memory, "memory_limit", lambda: 10_000)
    with pytest.raises(ms.MsmodelsError, match=r"Collecting [\d,]+ records would need"):
        both[0].collect()


def test_a_folder_of_records_is_read_back_whole_or_refused(both, tmp_path):
    parts, lex = (x.query("doins > 0").split(Age=10) for x in both)
    folder = tmp_path / "records"
    parts.to_parquet(folder)
    with ThreadPoolExecutor(2) as pool:
        assert_same(ms.Lexis.from_parquet(folder, executor=pool), lex)
    with pytest.raises(ms.MsmodelsError, match="exists and is not an empty folder"):
        parts.to_parquet(folder)
    opened, files = ms.Lexis.from_parquet(folder), sorted(folder.iterdir())
    files[1].write_bytes(files[2].read_bytes())
    with pytest.raises(ms.MsmodelsError, match="has changed since"):
        opened.summary()
    with pytest.raises(ms.MsmodelsError, match="one partition"):
        ms.Lexis.from_parquet(folder)
    files[1].unlink()
    with pytest.raises(ms.MsmodelsError, match="lacks 'part-00002-of-00004"):
        ms.Lexis.from_parquet(folder)


def test_files_written_one_at_a_time_are_united(tmp_path):
    for number, end in enumerate(["Gone", "Dead"]):
        lex = ms.Lexis({"id": [number], "a": 0, "b": 3, "end": end}, **SMALL, id="id")
        lex.to_parquet(tmp_path / f"{number}.parquet")
    assert ms.Lexis.from_parquet(tmp_path).collect().data.lex_next.tolist() == ["Gone", "Dead"]
    lex.split(t=1).to_parquet(tmp_path / "1.parquet")
    with pytest.raises(ms.MsmodelsError, match="differ from the first file's"):
        ms.Lexis.from_parquet(tmp_path)


def test_nothing_to_read(tmp_path, both):
    with pytest.raises(ms.MsmodelsError, match="holds no Parquet files"):
        ms.Lexis(tmp_path, **SMALL)
    with pytest.raises(ms.MsmodelsError, match="There is no folder"):
        ms.Lexis(tmp_path / "misspelt", **SMALL)
    with pytest.raises(ms.MsmodelsError, match="executor= is for"):
        ms.Lexis({"a": [0], "b": 1, "end": "Dead"}, **SMALL, executor=object())
    nobody = both[0].query("Age < 0")
    assert len(nobody) == len(nobody.collect()) == len(nobody.split(Age=5)) == 0
    with pytest.raises(ms.MsmodelsError, match="no records"):
        ms.rates(nobody)


@pytest.mark.parametrize(
    "options",
    [{}, {"bands": {"Age": 10, "Per - Age": 20}, "by": "region"}, {"bands": {"tIns": [0, 1, 5]}}],
)
def test_rates(both, options):
    pd.testing.assert_frame_equal(*(ms.rates(lex, **options) for lex in both), rtol=1e-12)


def test_event_knots(both):
    np.testing.assert_array_equal(*(ms.event_knots(lex, "tIns", 4, "Ins") for lex in both))


@pytest.mark.parametrize("options", [{"by": "region"}, {"timescale": "tIns"}])
def test_occupancy(both, options):
    (parts, said), (whole, expected) = (
        with_warnings(ms.occupancy, lex, [0, 2, 5], **options) for lex in both
    )
    pd.testing.assert_frame_equal(parts.counts, whole.counts)
    assert said == expected != []
    with pytest.raises(ms.MsmodelsError, match="collect"):
        parts.time_in_state()
