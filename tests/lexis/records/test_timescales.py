import numpy as np
import pandas as pd
import pytest

import msmodels as ms

SPELLS = {
    "id": [1, 1, 1, 1, 2, 2],
    "start": [0, 2, 5, 7, 10, 14],
    "end": [2, 5, 6, 9, 14, 15],
    "state": list("HIHHIH"),
    "to": list("IHHDHH"),
    "before": [9, 9, 9, 9, 3, 3],
}
LEX = ms.Lexis(SPELLS, {"t": "start"}, {"t": "end"}, None, "state", "to", id="id")


@pytest.mark.parametrize(
    "states, at_entry, expected",
    [
        ("I", None, [np.nan, 0, 3, 5, np.nan, np.nan]),
        ("I", "before", [np.nan, 0, 3, 5, 3, 7]),
        (["H", "I"], 0, [0, 0, 0, 2, 0, 0]),
        (["H", "I"], None, [np.nan, 0, 0, 2, np.nan, 0]),
    ],
)
def test_a_clock_restarts_at_entries_and_runs_through_gaps(states, at_entry, expected):
    lex = LEX.add_timescales({"c": states}, at_entry=at_entry)
    np.testing.assert_array_equal(lex.data.c, expected)
    assert lex.data.columns[:4].tolist() == ["lex_id", "t", "c", "lex_dur"]
    assert lex.check().problem.tolist() == ["gap"]


def test_a_series_of_times_at_entry_is_matched_by_id():
    lex = ms.Lexis({"id": [1, 0]}, {"t": 0}, None, 5, "I", "I", id="id")
    spent = pd.Series([10, 11], pd.Index([0, 1], name="id"))
    assert lex.add_timescales({"c": "I"}, at_entry=spent).data.c.tolist() == [11, 10]


def test_a_fit_brings_the_restart_to_a_model():
    fit = ms.poisson("1", LEX.add_timescales({"c": "I"}, at_entry=0), "I", "H").fit()
    assert ms.as_transition(fit).timescales["c"] == ("I",)


@pytest.mark.parametrize(
    "clocks, at_entry, message",
    [({"t": "I"}, 0, "'t'"), ({"c": "X"}, 0, "Unknown state"), ({"c": "I"}, -1, "negative")],
)
def test_refusals(clocks, at_entry, message):
    with pytest.raises(ms.MsmodelsError, match=message):
        LEX.add_timescales(clocks, at_entry=at_entry)
