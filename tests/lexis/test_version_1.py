"""Parquet files of format 1 open, whole. ``write`` made them, and is never run on them again."""

from pathlib import Path

import numpy as np
import pytest

import msmodels as ms

pytest.importorskip("pyarrow")
FOLDER = Path(__file__).parent / "version_1"


def write(folder):
    people = {"id": ["007", "7"], "age": [60, 50], "years": [8, 4], "end": ["Dead", "NA"]}
    lex = ms.Lexis(people, {"Age": "age", "Fu": 0}, None, "years", "NA", "end", id="id")
    lex = lex.cut([63, None], "Ill", new_timescale="tIll").add_counts({"n": "Ill"})
    lex.split(Age=[65]).add_bands({"band": "Age"}).to_parquet(folder / "records.parquet")
    at_once = ms.MultiStateModel({0: {1: ms.hazards.Cumulative([1, 9], [1, 1])}})
    both = ms.combine({"a": at_once, "b": ms.MultiStateModel({"off": {"on": 0}})}, stop={"a": 1})
    both.simulate({"a": 0, "b": "off"}, 5, n=2, rng=1, path=folder / "lives")


def test_a_file_of_records():
    lex = ms.Lexis.from_parquet(FOLDER / "records.parquet")
    data = lex.data
    assert (lex.timescales, lex.states) == (["Age", "Fu", "tIll"], ["NA", "Ill", "Dead"])
    assert data.lex_id.tolist() == ["007", "007", "007", "7"]
    assert data.Age.tolist() == [60, 63, 65, 50]
    assert data.lex_dur.tolist() == [3, 2, 3, 4]
    np.testing.assert_array_equal(data.tIll, [np.nan, 0, 2, np.nan])
    assert data.lex_next.tolist() == ["Ill", "Ill", "Dead", "NA"]
    assert data.lex_event.tolist() == [True, False, True, False]
    assert data.n.tolist() == [0, 1, 1, 0]
    assert data.band.cat.codes.tolist() == [0, 0, 1, 0]
    assert lex.breaks["Age"].tolist() == [65]
    layout = lex._layout
    assert (layout.timescales["tIll"], layout.counts) == (("Ill",), {"n": ("Ill",)})
    assert (layout.durations, layout.id_column) == ({"Fu", "tIll"}, "id")
    assert list(layout.derived) == ["band"]


def test_a_folder_of_combined_lives():
    lives = ms.Lexis.from_parquet(FOLDER / "lives").collect()
    assert lives.data.lex_dur.tolist() == [1, 1]
    assert lives.data.lex_next.tolist() == ["1 & off"] * 2
    assert ms.occupancy(lives, [0.5, 3], process="a").prob.to_dict("list") == {0: [1, 0], 1: [0, 1]}
