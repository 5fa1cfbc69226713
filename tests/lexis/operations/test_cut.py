"""cut, cut_many and add_events."""

import numpy as np
import pandas as pd
import pytest

import msmodels as ms
from tests.lexis.histories import (
    assert_same_records,
    from_table,
    random_events,
    random_lexis,
    random_table,
    records,
    spells,
)

nan = np.nan


def one(*rows):
    return spells(*[(1, *row) for row in rows])


def history(lex):
    return [record[1:] for record in records(lex)]


@pytest.mark.parametrize("at", [pd.Series({1: 4, 3: 2}), {1: 4, 3: 2}, [2, 4, nan]])
def test_cuts_find_their_persons_in_unsorted_records(at):
    lex = spells((3, 0, 6, "H>H"), (1, 0, 10, "H>D"), (2, 0, 8, "H>H")).cut(at, "I")
    assert sorted(records(lex)) == [
        *[(1, 0, 4, "H>I"), (1, 4, 10, "I>D")],
        (2, 0, 8, "H>H"),
        *[(3, 0, 2, "H>I"), (3, 2, 6, "I>I")],
    ]


@pytest.mark.parametrize(
    ("at", "expected", "clock"),
    [
        (-2, [(0.3, 1, "I>I"), (2, 3, "I>I")], [2.3, 4]),
        (0.1 + 0.2, [(0.3, 1, "I>I"), (2, 3, "I>I")], [0, 1.7]),
        (0.5, [(0.3, 0.5, "H>I"), (0.5, 1, "I>I"), (2, 3, "I>I")], [nan, 0, 1.5]),
        (1 + 1e-12, [(0.3, 1, "H>I"), (2, 3, "I>I")], [nan, 1]),
        (1.5, [(0.3, 1, "H>H"), (2, 3, "I>I")], [nan, 0.5]),
        (3 - 1e-12, [(0.3, 1, "H>H"), (2, 3, "H>I")], [nan, nan]),
        (4, [(0.3, 1, "H>H"), (2, 3, "H>H")], [nan, nan]),
        (np.inf, [(0.3, 1, "H>H"), (2, 3, "H>H")], [nan, nan]),
        (None, [(0.3, 1, "H>H"), (2, 3, "H>H")], [nan, nan]),
    ],
)
def test_a_cut_at_each_place_in_follow_up_with_a_gap(at, expected, clock):
    lex = one((0.3, 1, "H>H"), (2, 3, "H>H")).cut(at, "I", new_timescale="tI")
    assert history(lex) == expected
    np.testing.assert_allclose(lex.data.tI, clock, atol=1e-9)
    assert lex.states == ["H", "I"]


def test_a_recorded_event_at_exit_stands_unless_tie_gap_makes_room():
    lex = one((0, 5, "H>D"))
    with pytest.warns(ms.MsmodelsWarning, match=r"1 event fell at.*ids 1.*stands.*tie_gap"):
        assert history(lex.cut(5, "I", split_states=True)) == [(0, 5, "H>D")]
    moved = lex.cut(5, "I", tie_gap=0.5, split_states=True)
    assert history(moved) == [(0, 4.5, "H>I"), (4.5, 5, "I>D(I)")]
    assert history(lex.cut(3, "I", tie_gap=0.5)) == [(0, 3, "H>I"), (3, 5, "I>D")]


def test_a_cut_at_an_earlier_transition_redirects_it():
    with pytest.warns(ms.MsmodelsWarning, match="leads to the new state"):
        lex = one((0, 2, "H>A"), (2, 5, "A>D")).cut(2, "I")
    assert history(lex) == [(0, 2, "H>I"), (2, 5, "I>D")]


def test_only_precursor_states_are_replaced():
    lex = one((0, 2, "H>X"), (2, 4, "X>H"), (4, 6, "H>D"))
    early = lex.cut(1, "I", precursor_states="H", new_timescale="tI", split_states=True)
    assert history(early) == [(0, 1, "H>I"), (1, 2, "I>X(I)"), (2, 4, "X(I)>I"), (4, 6, "I>D(I)")]
    np.testing.assert_array_equal(early.data.tI, [nan, 0, 1, 0])
    assert early._records.absorbing == ("X", "D", "D(I)")
    during = lex.cut(3, "I", precursor_states="H", new_timescale="tI")
    assert history(during) == [(0, 2, "H>X"), (2, 4, "X>I"), (4, 6, "I>D")]
    np.testing.assert_array_equal(during.data.tI, [nan, nan, 0])


def test_an_overwritten_transition_is_reported_and_leaves_no_clock_or_count():
    lex = one((0, 6, "H>D")).cut(4, "A", new_timescale="tA").add_counts({"n_A": "A"})
    with pytest.warns(ms.MsmodelsWarning, match="overwrites 1 later transition"):
        lex = lex.cut(2, "B")
    assert history(lex) == [(0, 2, "H>B"), (2, 4, "B>B"), (4, 6, "B>D")]
    assert lex.data.tA.isna().all()
    assert lex.data.n_A.tolist() == [0, 0, 0]


def test_a_second_entry_restarts_the_clock_and_is_counted():
    lex = one((0, 9, "H>H")).cut(1, "I", new_timescale="tI").add_counts({"n": "I"})
    lex = lex.cut(3, "H").split(t=[7]).cut(6, "I")
    np.testing.assert_array_equal(lex.data.tI, [nan, 0, 2, 0, 1])
    assert lex.data.n.tolist() == [0, 1, 1, 2, 2]


def test_a_cut_on_a_restarting_clock_falls_where_it_is_first_reached():
    lex = one((0, 20, "H>H")).add_events(
        {"id": 1, "at": [1, 3, 10]}, "at", "I", new_timescales={"I": "tI"}
    )
    lex = lex.cut(5, "Long", "tI", precursor_states="I")
    assert history(lex)[:4] == [
        (0, 1, "H>I"),
        (1, 3, "I>I!"),
        (3, 8, "I>Long"),
        (8, 10, "Long>Long!"),
    ]


def test_follow_up_that_goes_on_in_an_absorbing_state_warns():
    with pytest.warns(ms.MsmodelsWarning, match="goes on in 'D', which was absorbing"):
        spells((1, 0, 5, "H>D"), (2, 0, 5, "H>H")).cut({2: 3}, "D")


def test_unknown_ids_warn():
    with pytest.warns(ms.MsmodelsWarning, match=r"1 row of at matched no person.*ids 9"):
        assert len(one((0, 5, "H>D")).cut({1: 3, 9: 1}, "I")) == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"at": "exti"}, "Did you mean 'exit'"),
        ({"at": "exit"}, "one time per person, but varies within ids 1"),
        ({"at": pd.Series([1.0, 2.0])}, "index holds row numbers"),
        ({"at": pd.Series([1, 2], [1, 1])}, "several times for ids 1"),
        ({"at": {"1": 2}}, "None of the ids.*types agree"),
        ({"at": "2001-02-03"}, "not on the scale of 't'.*look like dates"),
        ({"to_state": ["A", "B"]}, "one label"),
        ({"timescale": "T"}, "Unknown timescale 'T'"),
        ({"new_timescale": "exit"}, "'exit' is taken"),
        ({"new_timescale": True}, "must be text"),
        ({"precursor_states": "h"}, "Unknown state 'h'. Did you mean 'H'"),
        ({"tie_gap": 0}, "positive length"),
        ({"at": 5, "tie_gap": 6}, "smaller gap"),
    ],
)
def test_bad_cuts_are_refused(options, message):
    with pytest.raises(ms.MsmodelsError, match=message):
        one((0, 2, "H>H"), (2, 5, "H>D")).cut(**{"at": 1, "to_state": "I", **options})


def test_the_size_of_tie_gap_is_judged_whatever_the_splitting():
    lex = one((0, 5, "H>D")).split(t=[1, 4.9])
    with pytest.raises(ms.MsmodelsError, match="smaller gap"):
        lex.cut(5, "I", tie_gap=6)
    assert lex.cut(5, "I", tie_gap=0.5).summary().risk_time["I"] == pytest.approx(0.5)


def test_several_events_remember_their_order_or_not():
    lex = spells((1, 0, 10, "H>H"), (2, 0, 10, "H>D"), (3, 0, 10, "H>H"))
    events = {"A": [2, 7, nan], "B": [5, 3, 4]}
    ordered = lex.cut_many(events, new_timescales={"A": "tA"})
    assert records(ordered) == [
        *[(1, 0, 2, "H>A"), (1, 2, 5, "A>A-B"), (1, 5, 10, "A-B>A-B")],
        *[(2, 0, 3, "H>B"), (2, 3, 7, "B>B-A"), (2, 7, 10, "B-A>D")],
        *[(3, 0, 4, "H>B"), (3, 4, 10, "B>B")],
    ]
    np.testing.assert_array_equal(ordered.data.tA, [nan, 0, 3, nan, nan, 0, nan, nan])
    assert ordered._layout.timescales["tA"] == ("A", "B-A")
    assert lex.cut_many(events, ordered=False).states == ["H", "A", "B", "A+B", "D"]
    with pytest.raises(ms.MsmodelsError, match="needs ordered=True"):
        lex.cut_many(events, ordered=False, new_timescales={"A": "tA"})


def test_events_at_one_time_are_taken_in_the_order_listed():
    lex, events = one((0, 1, "H>D")), {"B": 0.1 + 0.2, "A": 0.3}
    with pytest.warns(ms.MsmodelsWarning, match="same time.*one transition.*tie_gap"):
        assert history(lex.cut_many(events)) == [(0, 0.3, "H>B-A"), (0.3, 1, "B-A>D")]
    apart = lex.cut_many(events, tie_gap=0.1)
    assert history(apart) == [(0, 0.2, "H>B"), (0.2, 0.3, "B>B-A"), (0.3, 1, "B-A>D")]
    at_death = lex.cut_many({"B": 1, "A": 1}, tie_gap=0.1)
    assert history(at_death) == [(0, 0.8, "H>B"), (0.8, 0.9, "B>B-A"), (0.9, 1, "B-A>D")]
    with pytest.raises(ms.MsmodelsError, match="its clock cannot start"):
        lex.cut_many(events, new_timescales={"B": "tB"})


def test_events_before_entry_all_start_their_clocks():
    lex = one((5, 9, "H>H")).cut_many({"A": 3, "B": 1}, new_timescales={"A": "tA", "B": "tB"})
    assert lex.data[["lex_state", "tA", "tB"]].values.tolist() == [["B-A", 2, 4]]


def test_the_transplant_data_make_their_six_states(shared):
    table = pd.read_csv(shared / "data" / "ebmt4.csv")
    end = np.select([table["rel.s"] == 1, table["srv.s"] == 1], ["Rel", "Death"], "Tx")
    lex = ms.Lexis(table, {"days": 0}, {"days": "fmin(rel, srv)"}, None, "Tx", end, "id")
    events = {"Rec": "rec.where(`rec.s` == 1)", "AE": "ae.where(`ae.s` == 1)"}
    counts = lex.cut_many(events, ordered=False).summary()
    assert set(counts.columns[:6]) == {"Tx", "Rec", "AE", "Rec+AE", "Rel", "Death"}
    rec, ae = (table[name].where(table[f"{name}.s"] == 1, np.inf) for name in ("rec", "ae"))
    both = np.isfinite(rec + ae)
    assert counts.loc["Tx", ["Rec", "AE"]].tolist() == [(rec < ae).sum(), (ae < rec).sum()]
    assert counts.loc["Rec", "Rec+AE"] == (both & (rec < ae)).sum()
    assert counts.loc["AE", "Rec+AE"] == (both & (ae < rec)).sum()
    assert counts.loc["Rec+AE", "Rel"] == (both & (table["rel.s"] == 1)).sum()
    assert counts.loc["Total", "Death"] == (end == "Death").sum()


@pytest.mark.parametrize("seed", range(5))
def test_recurrent_events_give_the_states_clocks_and_counts_of_a_plain_loop(seed):
    table, lex = random_table(seed), random_lexis(seed).split(t=0.7)
    events, entry = random_events(seed, table).sort_values("at"), table.set_index("id").start
    by_id = {i: list(zip(own["at"], own.to, strict=True)) for i, own in events.groupby("id")}
    for record in lex.data.itertuples():
        past = [(at, to) for at, to in by_id.get(record.lex_id, []) if at < record.t + 1e-9]
        ill = [at for at, to in past if to == "I"]
        assert record.lex_state == (past[-1][1] if past else "H")
        assert record.tI == pytest.approx(record.t - ill[-1] if ill else nan, nan_ok=True)
        assert record.n_I == sum(at > entry[record.lex_id] for at in ill)
    inside = events.merge(table, on="id").query("start < at < end")
    assert lex.data.lex_event.sum() == len(inside) + (table.status == "D").sum()
    assert lex.check().empty


@pytest.mark.parametrize("seed", range(5))
def test_cutting_commutes_with_splitting_and_counting(seed):
    def cut(lex):
        return lex.cut("a + 0.02", "I", precursor_states=["H", "J"], split_states=True)

    lex = random_lexis(seed)
    assert_same_records(cut(lex.split(Age=0.5)), cut(lex).split(Age=0.5))
    recounted = cut(lex).add_counts({"again": "I"}).data
    assert recounted.n_I.tolist() == recounted.again.tolist()
    assert cut(lex).check().empty


@pytest.mark.parametrize("seed", range(5))
def test_tied_cuts_keep_deaths_and_person_time_and_leave_no_slivers(seed):
    table = random_table(seed, 200)
    lex = from_table(table).cut_many({"A": "a - born", "B": "b - born"}, "Age", tie_gap=0.01)
    assert lex.data.lex_dur.sum() == pytest.approx((table.end - table.start).sum(), rel=1e-12)
    assert (lex.data.lex_next == "D").sum() == (table.status == "D").sum()
    assert lex.data.lex_dur.min() > 0.0099
    assert lex.check().empty


def test_events_without_a_time_or_a_state_are_reported():
    lex = one((0, 5, "H>D"))
    with pytest.warns(ms.MsmodelsWarning, match="1 row of events had no time"):
        lex.add_events({"id": 1, "at": [2, nan]}, "at", "I")
    with pytest.raises(ms.MsmodelsError, match="to_state is missing for 1 event"):
        lex.add_events({"id": 1, "at": [2, 3], "to": ["I", None]}, "at", "to")
    with pytest.raises(ms.MsmodelsError, match="Did you mean the column 'state'"):
        lex.add_events({"id": 1, "at": [2], "state": "I"}, "at", "stat")
    with pytest.raises(ms.MsmodelsError, match="with id="):
        lex.add_events({"who": 1, "at": [2]}, "at", "I")
