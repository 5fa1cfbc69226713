"""Head counts by the current value of a clock."""

import pandas as pd
import pytest

import msmodels as ms

PEOPLE = pd.DataFrame(
    {"age": [58, 55, 62, 49], "years": [5, 3, 5, 5], "end": ["Well", "Dead", "Well", "Well"]}
).assign(sex=list("FFMM"), ill=[2001, None, 2005, None])
LEX = ms.Lexis(PEOPLE, {"Per": 2000, "Age": "age"}, None, "years", "Well", "end")


@pytest.mark.parametrize("lex", [LEX, LEX.split(Age=1)])
def test_a_birthday_counts_in_the_new_band_and_the_dead_in_none(lex):
    found = ms.occupancy(lex, [2000, 2002, 2005], "Per", bands={"Age": [50, 60]})
    assert found.counts.to_numpy().reshape(4, 3, 2).tolist() == [
        [[1, 0], [0, 0], [0, 0]],
        [[2, 0], [2, 0], [1, 0]],
        [[1, 0], [2, 0], [2, 0]],
        [[0, 0], [0, 0], [0, 1]],
    ]
    assert found.counts.index[3] == (pd.Interval(50, 60, "left"), 2000)
    assert pd.isna(found.counts.index[-1][0])


def test_groups_widths_and_birth_cohorts():
    counts = ms.occupancy(LEX, 5, by="sex", bands={"Per - Age": 10}).counts
    assert counts.index.names == ["sex", "Per - Age", "time"]
    assert counts.Well.tolist() == [0, 1, 0, 0, 1, 0, 1, 0]
    assert counts.Dead.tolist() == [0, 0, 0, 1, 0, 0, 0, 0]


def test_a_clock_that_restarts_has_a_missing_band_until_it_starts():
    lex = LEX.cut("ill", to_state="Ill", timescale="Per", new_timescale="tIll")
    counts = ms.occupancy(lex, 5, bands={"tIll": [0, 2]}).counts[["Well", "Ill", "Dead"]]
    assert counts.to_numpy().tolist() == [[0, 1, 0], [0, 1, 0], [1, 0, 1]]


def test_partitions_give_the_same_counts(tmp_path):
    model = ms.MultiStateModel({"Well": {"Dead": 0.1}}, ["Age"])
    start = {"lex_state": "Well", "Age": [50, 70], "sex": ["M", "F"]}
    lives = model.simulate(start, 5, n=[100_000, 10], rng=1, path=tmp_path / "lives")
    options = {"times": [0, 5], "by": "sex", "bands": {"Age": 5}}
    counts = ms.occupancy(lives, **options).counts
    pd.testing.assert_frame_equal(counts, ms.occupancy(lives.collect(), **options).counts)
    assert counts.groupby(["sex", "time"]).sum().sum(axis=1).tolist() == [10, 10, 100_000, 100_000]


def test_what_needs_a_cohort_is_refused():
    with pytest.raises(ms.MsmodelsError, match="Leave out bands="):
        ms.occupancy(LEX, 5, bands={"Age": 10}).time_in_state()
    with pytest.raises(ms.MsmodelsError, match="uses that name"):
        ms.occupancy(LEX, 5, by="Age", bands={"Age": 10})
