"""split, band labels and window."""

import numpy as np
import pandas as pd
import pytest

import msmodels as ms
from msmodels.lexis.records._layout import Layout
from tests.lexis.histories import assert_same_records, random_lexis, records, spells

TOTALS = ["events", "risk_time", "persons"]


def test_breaks_may_repeat_and_come_in_any_order():
    lex = spells((1, 0, 7, "H>D"), (2, 1, 5, "H>D"), (3, 5, 6, "H>H")).split(t=[5, 2, 5])
    assert lex.data.lex_dur.tolist() == [2, 3, 2, 1, 3, 1]
    assert lex.data.lex_event.tolist() == [False, False, True, False, True, False]
    assert lex.split(t=[3, 2, np.inf]).breaks["t"].tolist() == [2, 3, 5]


@pytest.mark.parametrize("seed", range(5))
def test_splitting_keeps_events_and_time_and_crosses_no_break(seed):
    lex = random_lexis(seed)
    fine = lex.split(t=0.3, Age=np.arange(40, 70, 0.2), tI=[0.1, 1])
    pd.testing.assert_frame_equal(fine.summary()[TOTALS], lex.summary()[TOTALS])
    for clock, breaks in fine.breaks.items():
        start = fine.data[[clock]].to_numpy()
        end = start + fine.data[["lex_dur"]].to_numpy()
        assert not ((start + 1e-9 < breaks) & (breaks < end - 1e-9)).any()
    assert fine.data.lex_dur.min() > 0.049
    assert fine.check().empty
    in_turn = lex.split(tI=[0.1, 1]).split(Age=np.arange(40, 70, 0.2)).split(t=0.3)
    assert_same_records(fine, in_turn)


def test_pieces_begin_exactly_on_their_breaks():
    table = pd.DataFrame({"start": 1990 + np.random.default_rng(1).random(200)})
    lex = ms.Lexis(table, {"Per": "start", "Age": "(start - 1930) * 3 / 3"}, None, 12, "H", "H")
    later = lex.split(Per=[2000], Age=[70]).data.iloc[1::2]
    assert set(later.Per) == {2000}
    assert set(later.Age) == {70}
    assert set(lex.window(Age=(65.1, None)).data.Age) == {65.1}


def test_simulated_records_of_any_shortness_survive():
    data = spells((1, 0, 1, "H>I"), (1, 1, 2, "I>D"), (2, 0, 1, "D>D")).data
    lex = ms.Lexis._from_records(
        data.assign(lex_dur=[1, 1e-12, 0]), Layout({"t": None}, absorbing=("D",))
    )
    for later in (lex.split(t=1), lex.window(t=(0, 5)), lex.cut(7, "X")):
        assert later.data.lex_dur.tolist() == [1, 1e-12, 0]
        assert later.data.lex_event.tolist() == [True, True, False]


@pytest.mark.parametrize(
    ("breaks", "message"),
    [
        ({}, "Name a timescale"),
        ({"T": 1}, "Did you mean 't'"),
        ({"t": 0}, "band width and must be positive"),
        ({"t": [1, np.nan]}, "none missing"),
        ({"t": []}, "band width or breaks"),
        ({"t": np.ones((2, 2))}, "one sequence"),
        ({"t": ["a"]}, "where a time should be"),
        ({"t": ["2001-01-01"]}, "look like dates"),
        ({"t": "2001-01-01"}, "look like dates"),
    ],
)
def test_bad_breaks_are_refused(breaks, message):
    with pytest.raises(ms.MsmodelsError, match=message):
        spells((1, 0, 7, "H>D")).split(**breaks)


def test_a_split_too_large_for_memory_is_refused_with_its_size():
    lex = ms.Lexis({"x": np.zeros(100_000)}, {"t": 0}, None, 1e6, "H", "H")
    with pytest.raises(ms.MsmodelsError, match=r"100,000,000,000 records.*GiB.*wider bands"):
        lex.split(t=1)
    with pytest.raises(ms.MsmodelsError, match=r"width of 1e-07 asks for .* the limit is"):
        lex.split(t=1e-7)


def test_band_labels_follow_the_tie_rule_and_do_not_depend_on_other_values():
    assert ms.band([0.3, 0.29, np.nan], [0.1 + 0.2]).tolist() == [
        "[0.3, inf)",
        "[-inf, 0.3)",
        np.nan,
    ]
    assert ms.band([-3, 61], 5).tolist() == [ms.band([x], 5)[0] for x in (-3, 61)]
    assert ms.band([-3, 60], 5).tolist() == ["[-5, 0)", "[60, 65)"]


def test_band_columns_serve_tables_and_are_marked_as_standing_still():
    lex = spells((1, 8, 21, "H>D"))
    with pytest.raises(ms.MsmodelsError, match=r"First call \.split\(t="):
        lex.add_bands({"decade": "t"})
    lex = lex.split(t=10).add_bands({"decade": "t"})
    years = lex.summary(by="decade").risk_time.xs("H", level="from_state")
    assert list(years.items()) == [("[0, 10)", 2), ("[10, 20)", 10), ("[20, 30)", 1)]
    assert list(lex._layout.derived) == ["decade"]


def test_a_window_is_open_at_its_start_and_closed_at_its_end():
    lex = spells((1, 0, 0.1 + 0.2, "H>D"), (2, 0, 2, "H>D"), (3, 1, 3, "H>D"), (4, 2, 3, "H>D"))
    lex = lex.window(t=(0.3, 2))
    assert records(lex) == [(2, 0.3, 2, "H>D"), (3, 1, 2, "H>H")]
    assert "Dropped (outside window): 4 records, 3 events, risk time 2.60" in repr(lex)


def test_a_window_from_one_event_to_another():
    lex = spells(*[(i, 0, 9, "H>D") for i in range(4)])
    lex = lex.assign(a=[1, np.nan, 3, 5], b=[4, 4, np.nan, 2]).window(t=("a", "b"))
    assert records(lex) == [(0, 1, 4, "H>H"), (2, 3, 9, "H>D")]


@pytest.mark.parametrize("seed", range(5))
def test_a_window_is_a_split_and_a_selection_and_accounts_for_the_rest(seed):
    lex = random_lexis(seed)
    inside = lex.window(Age=(50, 65), tI=(None, 1.5))
    chosen = lex.split(Age=[50, 65], tI=[1.5]).query("50 <= Age < 65 and tI < 1.5")
    assert_same_records(inside, chosen)
    inside = inside.window(t=(2, None))
    for column in ("lex_dur", "lex_event"):
        total = inside.data[column].sum() + inside.dropped[column].sum()
        assert total == pytest.approx(lex.data[column].sum())


@pytest.mark.parametrize("seed", range(3))
def test_a_cut_after_a_window_remembers_the_entries_before_it(seed):
    def cut(lex):
        return lex.cut("a + 3.02", "I", precursor_states=["H", "J"])

    lex = random_lexis(seed)
    assert_same_records(cut(lex.window(t=(3, None))), cut(lex).window(t=(3, None)))


def test_an_empty_window_can_still_be_shown_and_reshaped():
    lex = random_lexis(0).window(t=(100, None))
    assert "0 persons" in repr(lex)
    assert lex.summary(by="status").empty
    assert lex.split(t=1).cut("a", "X").resample(1).relabel({"I": "J"}).check().empty


@pytest.mark.parametrize(
    ("bounds", "message"),
    [(5, "must be a pair"), ((5, 1), "ends before"), ((np.nan, 1), "is missing")],
)
def test_bad_windows_are_refused(bounds, message):
    with pytest.raises(ms.MsmodelsError, match=message):
        spells((1, 0, 7, "H>D")).window(t=bounds)
