import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import msmodels as ms
from tests.empirical.cases import random_lexis, spells

ROWS = [(1, 0, 1, "H>I"), (1, 1, 3, "I>D"), (2, 0, 4, "H>H"), (3, 0, 4, "H>I"), (3, 4, 6, "I>I")]
censored = pytest.mark.filterwarnings("ignore:Follow-up has")


def test_counts_include_what_happens_at_the_time():
    result = ms.occupancy(spells(ROWS, list("HID")), [4, 0, 1, 3])
    assert_array_equal(result.counts, [[3, 0, 0], [2, 1, 0], [2, 0, 1], [1, 1, 1]])
    assert_allclose(result.prob, result.counts / 3)
    assert (result.se, result.lower, result.method) == (None, None, "count")
    assert_allclose(result.time_in_state()["estimate"], [9 / 3, 2 / 3, 1 / 3])


def test_discounted_and_valued_time():
    result = ms.occupancy(spells([(0, 1, "H>D"), (0, 3, "H>H")]), 3)
    alive = (2 - np.exp(-0.1) - np.exp(-0.3)) / 0.1 / 2
    assert_allclose(result.time_in_state(0.1, {"H": 0.5})["estimate"], [alive / 2, 0])
    assert_allclose(result.time_in_state(0.1, total=True), (1 - np.exp(-0.3)) / 0.1)


def test_censoring_warns_and_the_area_follows_the_shares():
    with pytest.warns(ms.MsmodelsWarning, match="1 censoring before .* ms.aalen_johansen"):
        result = ms.occupancy(spells(ROWS, list("HID")), 6)
    assert_array_equal(result.counts, [[0, 1, 1]])
    assert_allclose(result.time_in_state()["estimate"], [3, 2 / 3 + 1, 1 / 3 + 1])


def test_another_clock_and_rounding():
    lex = spells([(0.1, 0.1 + 0.2, "H>D"), (0.2, 0.7 - 0.4, "H>H")])
    assert_allclose(ms.occupancy(lex, [0, 0.1, 0.3], "t").prob["H"], [np.nan, 1, 0.5])
    assert_array_equal(ms.occupancy(lex, 0.1).counts, [[2, 0]])


@censored
@pytest.mark.parametrize("seed", range(3))
def test_counts_follow_their_definition_and_survive_reshaping(seed):
    lex, times = random_lexis(seed), np.arange(0.5, 12)
    data = lex.data
    dead = [((data["lex_next"] == "D") & (data["exit"] < t)).sum() for t in times]
    ill = [
        ((data["origin"] == "I") & (data["entry"] < t) & (data["exit"] > t)).sum() for t in times
    ]
    for other in (lex, lex.split(t=0.5), lex.stack()):
        result = ms.occupancy(other, times, "t")
        assert_array_equal(result.counts[["I", "D"]].T, [ill, dead])
        area = ms.occupancy(other, 12, "t").time_in_state()
        assert_allclose(area["estimate"], result.prob.sum())


@censored
def test_chunks_of_lives_add_up():
    def sums(lex):
        return ms.occupancy(lex, range(9)).counts

    lex = random_lexis(0)
    assert_allclose(sums(lex.query("g == 'a'")) + sums(lex.query("g == 'b'")), sums(lex))
    assert sums(lex).loc[0].sum() == lex.data["lex_id"].nunique()


def test_groups_keep_missing_values_and_category_order():
    size = pd.Categorical(["small", "big", None, "small"], ["small", "big", "unused"])
    lex = spells([(0, t, "H>D") for t in (1, 2, 3, 4)], size=size, k=[1, 1, 1, None])
    result = ms.occupancy(lex, [2.5], by=["size", "k"])
    assert result.prob.index.names == ["size", "k", "time"]
    tidy = result.to_frame().query("state == 'H'")
    assert tidy["size"].cat.codes.tolist() == [0, 0, 1, -1]
    assert_allclose(tidy[["k", "count"]], [[1, 0], [np.nan, 1], [1, 0], [1, 1]])
    assert_allclose(result.time_in_state().xs("H", level="state")["estimate"], [1, 2.5, 2, 2.5])


def test_starting_dead_stays_in_the_denominator():
    model = ms.MultiStateModel({"H": {"I": 0}, "I": {"D": 0}})
    lives = model.simulate(pd.DataFrame({"lex_state": list("HID")}), 5, rng=1)
    assert_allclose(ms.occupancy(lives, [0, 5]).prob, 1 / 3)
    assert_allclose(ms.occupancy(lives, 5, by="lex_state").prob, np.eye(3))


def test_one_process_of_combined_lives():
    health = ms.MultiStateModel({"H": {"D": 0.2}})
    programme = ms.MultiStateModel({"Out": {"In": 0.3}, "In": {"Out": 0.1}})
    model = ms.combine({"health": health, "programme": programme})
    lives = model.simulate(model.states[0], 4, n=20_000, rng=1)
    result = ms.occupancy(lives, 4, process="health")
    assert list(result.prob) == ["H", "D"]
    assert abs(result.prob["H"].item() - np.exp(-0.8)) < 4 * np.sqrt(0.25 / 20_000)
    assert_allclose(ms.aalen_johansen(lives, 4, process="health").prob, result.prob)
    assert set(ms.paths(lives, process="health")["path"]) == {("H",), ("H", "D")}
    with pytest.raises(ms.MsmodelsError, match="Unknown process 'helth'"):
        ms.occupancy(lives, 4, process="helth")


def test_labels_stay_text():
    result = ms.occupancy(spells([(0, 1, "<b $x$>D")]), 1)
    assert "&lt;b $x$" in result._repr_html_()
    assert repr(result).startswith("Occupancy (method: count)\nstate")


@pytest.mark.parametrize(
    ("call", "text"),
    [
        (lambda lex: ms.occupancy(lex.data, 1), "must be a Lexis"),
        (lambda lex: ms.occupancy(lex, []), "one or more numbers"),
        (lambda lex: ms.occupancy(lex, 1, by="state"), "the result uses that name"),
        (lambda lex: ms.occupancy(lex, 1, by=lex.data["id"]), "by must be a column name"),
        (lambda lex: ms.occupancy(lex, 1, process="a"), "ms.combine"),
        (lambda lex: ms.occupancy(lex, 1).time_in_state(-1), "discount must be 0 or more"),
        (lambda lex: ms.occupancy(lex, 1).time_in_state(values=[1, 2]), "must map states"),
        (lambda lex: ms.occupancy(lex, 1).time_in_state(values={"h": 1}), "Did you mean 'H'"),
    ],
)
def test_bad_input(call, text):
    with pytest.raises(ms.MsmodelsError, match=text):
        call(spells(ROWS, state="Ohio"))
