"""The operations on random histories, against outputs stored by epi/random_histories.R."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import msmodels as ms

STORED = Path(__file__).parent / "epi" / "random_histories.json"


def read_tables(path):
    return {name: pd.DataFrame(columns) for name, columns in json.loads(path.read_text()).items()}


def operations(tables):
    entry = {"Per": "start", "Age": "start - born"}
    whole = ms.Lexis(tables["persons"], entry, {"Per": "end"}, None, "Well", "status", "id")
    cut = whole.cut("a", "A", new_timescale="tA", split_states=True)
    plain = whole.cut("a", "A")
    both = {"A": "a.where(a > start)", "B": "b"}
    return {
        "cut": cut,
        "split": cut.split(Age=range(40, 71, 5), tA=[0.5, 2]),
        "second_cut": plain.cut("b", "B", precursor_states=["Well", "A"]),
        "ordered": whole.cut_many(both, new_timescales={"A": "tA", "B": "tB"}),
        "unordered": whole.cut_many(both, ordered=False),
        "recurrent": whole.add_events(tables["events"], "Per", "to", id="lex.id"),
        "covariates": plain.add_covariates(tables["visits"], "Per", id="lex.id"),
        "pooled": cut.relabel({"Dead(A)": "Dead"}),
    }


def assert_like_epi(ours, theirs):
    assert len(ours) == len(theirs)
    for name, column in theirs.items():
        if name in ("lex.Cst", "lex.Xst", "lex.Tr"):
            assert ours[name].tolist() == column.tolist()
        else:
            np.testing.assert_allclose(ours[name], column.astype(float), rtol=0, atol=1e-9)


@pytest.fixture(scope="module")
def tables():
    return read_tables(STORED)


@pytest.fixture(scope="module")
def results(tables):
    return operations(tables)


@pytest.mark.parametrize(
    "name",
    ["cut", "split", "second_cut", "ordered", "unordered", "recurrent", "covariates", "pooled"],
)
def test_the_records_are_epis(name, tables, results):
    assert_like_epi(results[name].to_frame(), tables[name])


def test_stacked_records_are_epis(tables, results):
    data = results["pooled"].stack().data
    ours = data.rename(columns={"lex_state": "lex.Cst", "lex_next": "lex.Xst"})
    ours["lex.Tr"] = data.lex_state.astype(str) + "->" + data.lex_target.astype(str)
    ours["lex.id"], ours["lex.dur"] = data.lex_id, data.lex_dur
    assert_like_epi(ours, tables["stacked"])


def test_epis_records_are_read_with_their_restarting_clock(tables, results):
    lex = ms.Lexis.from_frame(tables["split"])
    assert lex._layout.timescales == {"Per": None, "Age": None, "tA": ("A",)}
    assert lex.summary().risk_time.tolist() == results["cut"].summary().risk_time.tolist()
