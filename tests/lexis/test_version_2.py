"""Parquet files of format 2 open, whole. ``write`` made them, and is never run on them again."""

from pathlib import Path

import pandas as pd
import pytest

import msmodels as ms

pytest.importorskip("pyarrow")
FOLDER = Path(__file__).parent / "version_2"


def write(folder):
    people = {"id": ["007", "7"], "age": [60, 50], "years": [8, 4], "end": ["Dead", "NA"]}
    people["bmi"] = pd.cut([31, 22], [18, 25, 30, 40])
    lex = ms.Lexis(people, {"Age": "age", "Fu": 0}, None, "years", "NA", "end", id="id")
    lex.cut([63, None], "Ill", new_timescale="tIll").stack().to_parquet(folder / "stacked.parquet")
    gaps = {"lex_id": 1, "gap": 0, "lex_dur": [3, 1, 2], "lex_state": "W", "lex_next": "W"}
    gaps = ms.Lexis.from_frame(gaps | {"lex_event": True}, {"gap": "W"}, validate=False)
    gaps.to_parquet(folder / "gap_times.parquet")


def test_stacked_records_with_intervals_as_levels():
    lex = ms.Lexis.from_parquet(FOLDER / "stacked.parquet")
    data = lex.data
    assert (lex.timescales, lex.states) == (["Age", "Fu", "tIll"], ["NA", "Ill", "Dead"])
    assert data.lex_id.tolist() == ["007", "007", "7"]
    assert data.lex_dur.tolist() == [3, 5, 4]
    assert data.lex_target.tolist() == ["Ill", "Dead", "Ill"]
    assert data.bmi.dtype == pd.cut([31], [18, 25, 30, 40]).dtype
    assert data.bmi.cat.codes.tolist() == [2, 2, 0]
    assert lex._layout.timescales["tIll"] == ("Ill",)


def test_records_that_no_timescale_orders():
    data = ms.Lexis.from_parquet(FOLDER / "gap_times.parquet").data
    assert data.lex_dur.tolist() == [3, 1, 2]
    assert "lex_order" not in data
