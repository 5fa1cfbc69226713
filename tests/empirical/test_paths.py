import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import msmodels as ms
from tests.empirical.cases import build, careers, random_lexis, random_table, spells


def test_frequencies_and_times():
    rows = [(i, 10, 10 + t, "H>I") for i, t in enumerate([1, 2, 6])]
    rows += [(i, 10 + t, 18, "I>D") for i, t in enumerate([1, 2, 6])] + [(3, 10, 11, "H>H")]
    table = ms.paths(spells(rows))
    assert table["path"].tolist() == [("H", "I", "D"), ("H",)]
    assert list(table)[1:] == ["count", "share", "mean_1", "median_1", "mean_2", "median_2"]
    assert_allclose(table.iloc[:, 1:], [[3, 0.75, 3, 2, 8, 8], [1, 0.25, *[np.nan] * 4]])
    assert ms.paths(spells(rows), timescale="t")["mean_1"][0] == 13


def test_returns_to_the_same_state_and_changes_in_a_gap():
    table = pd.DataFrame({"id": 1, "entry": [0, 1, 5], "exit": [1, 2, 6], "origin": list("HHI")})
    lex = build(table.assign(target=list("HHD"), e=[True, False, True]), event="e", validate=False)
    result = ms.paths(lex)
    assert result["path"].tolist() == [("H", "H", "I", "D")]
    assert_allclose(result[["mean_1", "mean_2", "mean_3"]], [[1, np.nan, 6]])


def test_no_transitions():
    assert ms.paths(spells([(0, 1, "H>H")], ["H"])).to_numpy().tolist() == [[("H",), 1, 1.0]]


@pytest.mark.parametrize("seed", range(3))
def test_paths_follow_their_definition_and_survive_reshaping(seed):
    table, lex = random_table(seed), random_lexis(seed)
    expected = pd.Series(
        (own["g"].iloc[0], (own["origin"].iloc[0], *own.query("origin != target")["target"]))
        for _, own in table.groupby("id")
    ).value_counts()
    result = ms.paths(lex, by="g")
    assert {(g, path): n for g, path, n in result.iloc[:, :3].to_numpy()} == expected.to_dict()
    assert_allclose(result.groupby("g")["share"].sum(), 1)
    for other in (lex.split(t=0.5), lex.stack(), build(table[::-1], list("HID"))):
        pd.testing.assert_frame_equal(ms.paths(other, by="g"), result)


def test_careers_agree_with_r(shared, histories_reference):
    table = ms.paths(careers(shared))
    found = list(zip(table["path"].map("".join), table["count"], strict=True))
    assert found == list(histories_reference["glhs"]["paths"].items())
