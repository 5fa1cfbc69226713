"""One synthetic register, in memory and as a folder whose partitions are unlike each other."""

import warnings
from itertools import pairwise

import numpy as np
import pandas as pd

import msmodels as ms

CLOCKS = {"entry": {"Per": "dodm", "Age": "dodm - dobth", "DMdur": 0}, "exit": {"Per": "dox"}}
BUILD = {**CLOCKS, "entry_state": "DM", "exit_state": "status"}
CUT = {"at": "doins", "to_state": "Ins", "new_timescale": "tIns", "split_states": True}


def register(n=1200):
    """Pieces with nobody on insulin, no rows, only deaths, and a state and a level of their own."""
    table = ms.datasets.synthetic_register(n, rng=1)
    table["status"] = np.where(table.dodth.notna(), "Dead", "DM")
    table["region"] = np.array(["north", "south"])[np.arange(n) % 2]
    table["w"] = 1.0 + np.arange(n) % 3
    piece = np.where(table.doins.isna() & (table.index % 3 == 0), 0, 3 + table.index % 2)
    piece[(table.status == "Dead") & (table.index % 7 == 0)] = 2
    table.loc[(piece == 4) & (table.index % 5 == 0), "region"] = "east"
    table.loc[(piece == 3) & (table.status == "DM") & (table.index % 10 == 0), "status"] = "Abroad"
    table = table.iloc[np.argsort(piece, kind="stable")].reset_index(drop=True)
    edges = np.searchsorted(np.sort(piece), range(6))
    return [table.iloc[a:b].reset_index(drop=True) for a, b in pairwise(edges)]


def saved(pieces, folder):
    folder.mkdir(exist_ok=True)
    for number, piece in enumerate(pieces):
        pd.DataFrame(piece).to_parquet(folder / f"part.{number}.parquet")
    return folder


def together(pieces):
    frames = [pd.DataFrame(piece) for piece in pieces]
    return pd.concat([frame for frame in frames if len(frame)], ignore_index=True).infer_objects()


def with_warnings(function, *args, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ms.MsmodelsWarning)
        return function(*args, **options), sorted(str(w.message) for w in caught)


def assert_same(partitioned, lex):
    collected = partitioned.collect()
    assert type(collected) is ms.Lexis
    pd.testing.assert_frame_equal(collected.data, lex.data, rtol=1e-12)
    assert (partitioned.states, len(partitioned)) == (lex.states, len(lex))
    assert (
        partitioned._prototypes._records.absorbing
        == collected._records.absorbing
        == lex._records.absorbing
    )
    for field in ("timescales", "durations", "counts", "derived", "absorbing", "processes"):
        assert getattr(collected._layout, field) == getattr(lex._layout, field)
    np.testing.assert_equal(partitioned.breaks, lex.breaks)
    assert sorted(partitioned.dropped.lex_id) == sorted(lex.dropped.lex_id)
