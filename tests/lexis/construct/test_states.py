"""relabel, stack and resample."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import msmodels as ms
from tests.lexis.histories import assert_same_records, random_lexis, records, spells


def test_renaming_changes_nothing_but_labels():
    lex = random_lexis(1)
    names = {"H": 0, "I": "J", "J": "I", "D": ("dead", 1)}
    renamed = lex.relabel(names)
    assert renamed._layout.timescales["tI"] == renamed._layout.counts["n_I"] == ("J",)
    np.testing.assert_array_equal(renamed.summary(), lex.summary())
    assert_same_records(renamed.relabel({new: old for old, new in names.items()}), lex)
    assert lex.relabel({}, states=["J", "H", "I", "D"]).summary().index[0] == "J"


def test_transitions_inside_a_pool_are_reported_dropped_or_kept():
    lex = spells((1, 0, 1, "H>A"), (1, 1, 2, "A>A!"), (1, 2, 3, "A>B"), (1, 3, 4, "B>D"))
    pool = {"A": "I", "B": "I"}
    with pytest.warns(ms.MsmodelsWarning, match=r"removes 1 transition.*ids 1"):
        assert [r[3] for r in records(lex.relabel(pool))] == ["H>I", "I>I!", "I>I", "I>D"]
    assert lex.relabel(pool, within="drop").data.lex_event.sum() == 3
    assert lex.relabel(pool, within="keep").data.lex_event.sum() == 4
    with pytest.raises(ms.MsmodelsError, match="Unknown state 'a'"):
        lex.relabel({"a": "I"})


def test_clocks_and_counts_follow_the_pooled_state():
    lex = spells((1, 0, 9, "H>D")).cut(1, "A").cut(3, "B", new_timescale="tB")
    with pytest.warns(ms.MsmodelsWarning, match="'tB', 'n' have changed"):
        lex = lex.add_counts({"n": "B"}).relabel({"A": "B"}, within="drop")
    np.testing.assert_array_equal(lex.data.tB, [np.nan, 0, 2])
    assert lex.data.n.tolist() == [0, 1, 1]


def test_one_process_of_a_combined_model_keeps_only_its_own_clocks():
    lex = spells((1, 0, 1, "Ho>Hi"), (1, 1, 3, "Hi>Ii"), (1, 3, 4, "Ii>Ii"))
    data = lex.data.assign(enrolled=[np.nan, 0, 2], ill=[np.nan, np.nan, 0])
    health = {state: state[0] for state in lex.states}
    clocks = {"t": None, "enrolled": ("Hi",), "ill": ("Ii",)}
    own = ms.Lexis._from_records(
        data, replace(lex._layout, timescales=clocks, processes={"health": health})
    ).relabel(health)
    assert [r[3] for r in records(own)] == ["H>H", "H>I", "I>I"]
    assert own._layout.timescales == {"t": None, "ill": ("I",)}


@pytest.mark.parametrize("seed", range(3))
def test_each_stacked_transition_has_its_events_and_its_origins_time(seed):
    lex = random_lexis(seed)
    sums = lex.stack().data.groupby(["lex_state", "lex_target"], observed=True)
    events = lex.data[lex.data.lex_event].groupby(["lex_state", "lex_next"], observed=True).size()
    assert sums.lex_event.sum().to_dict() == events.to_dict()
    for (origin, _), years in sums.lex_dur.sum().items():
        assert years == pytest.approx(lex.summary().risk_time[origin])


def test_stacking_chosen_transitions_reports_the_records_left_out():
    lex = spells((1, 0, 1, "H>I"), (1, 1, 3, "I>D")).stack({"H": ["D", "I"]})
    assert lex.data[["lex_target", "lex_next"]].values.tolist() == [["I", "I"], ["D", "H"]]
    assert lex.dropped.lex_dur.tolist() == [2]
    assert lex._records.absorbing == ("D",)


@pytest.mark.parametrize(
    "use",
    [
        lambda lex: lex.summary(),
        lambda lex: lex.stack(),
        lambda lex: lex.split(t=1),
        lambda lex: lex.cut(1, "X"),
        lambda lex: lex.query("Age > 50").resample(1).add_counts({"n": "I"}),
    ],
)
def test_stacked_records_are_refused_where_time_would_count_twice(use):
    with pytest.raises(ms.MsmodelsError, match="cannot use stacked records"):
        use(random_lexis(0).stack())


def test_resampling_draws_whole_persons_under_new_ids():
    lex = random_lexis(2)
    sample = lex.resample(rng=1)
    assert sample.data.lex_id.unique().tolist() == list(range(40))
    assert sample.data.lex_source.nunique() < 40
    for _, person in sample.data.groupby("lex_id"):
        source = lex.data[lex.data.lex_id == person.lex_source.iloc[0]]
        assert person.t.tolist() == source.t.tolist()
    assert_same_records(sample, lex.resample(rng=1))
    assert not sample.data.equals(lex.resample(rng=2).data)


def test_resampling_draws_each_person_equally_often_however_many_records():
    lex = spells((1, 0, 50, "H>H"), (2, 0, 1, "H>H")).split(t=1)
    rng = np.random.default_rng(1)
    drawn = [lex.resample(rng).data.query("t == 0").lex_source.mean() for _ in range(100)]
    assert np.mean(drawn) == pytest.approx(1.5, abs=4 * 0.5 / np.sqrt(200))


def test_old_ids_are_not_matched_to_resampled_persons():
    with pytest.raises(ms.MsmodelsError, match="Resampled persons have new ids"):
        spells((0, 0, 5, "H>H"), (1, 0, 5, "H>H")).resample(1).cut(pd.Series({1: 2.0}), "I")


def test_a_move_within_a_joint_state_is_not_credited_to_a_process_unasked():
    lex = spells((1, 0, 1, "Ho>Ho!"), (1, 1, 3, "Ho>Hi"))
    health = {"Ho": "H", "Hi": "H"}
    lex = ms.Lexis._from_records(lex.data, replace(lex._layout, processes={"health": health}))
    with pytest.warns(ms.MsmodelsWarning, match="1 transition within a joint state"):
        assert not lex.relabel(health).data.lex_event.any()
    assert lex.relabel(health, within="keep").data.lex_event.tolist() == [True, False]
