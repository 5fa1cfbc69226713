import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import msmodels as ms
from tests.empirical.cases import (
    build,
    careers,
    liver,
    random_lexis,
    random_table,
    spells,
    thin,
    twenty_two,
)

pytestmark = thin
GRID = np.arange(13.0)


def by_definition(table, weights, start, mix):
    """The curve at each whole time, one risk set at a time."""
    origin, target = (table[k].map("HID".index).to_numpy() for k in ("origin", "target"))
    entry, exit = table["entry"].to_numpy(), table["exit"].to_numpy()
    prob = np.eye(3)[0]
    if mix:
        prob = np.bincount(origin, weights * (entry <= start) * (exit > start), 3)
    curve = [prob / prob.sum()]
    for t in range(start + 1, 13):
        step = np.eye(3)
        for j in (0, 1):
            risk = weights * (origin == j) * (entry < t) * (exit >= t)
            if risk.any():
                step[j] = np.bincount(np.where(exit == t, target, j), risk, 3) / risk.sum()
        curve.append(curve[-1] @ step)
    return np.array(curve)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("mix", [False, True])
def test_curve_area_and_jackknife_follow_their_definitions(seed, mix):
    table, worth = random_table(seed, 25), np.array([1, 0.5, -2])
    weights, ids = table["w"].to_numpy(), table["id"].to_numpy()
    result = ms.aalen_johansen(
        build(table, list("HID")), GRID[1:], "t", 1, None if mix else "H", weights="w"
    )
    curve = by_definition(table, weights, 1, mix)
    influence = (
        np.array(
            [
                by_definition(table, weights * (1 + 1e-5 * (ids == i)), 1, mix)
                - by_definition(table, weights * (1 - 1e-5 * (ids == i)), 1, mix)
                for i in range(25)
            ]
        )
        / 2e-5
    )
    assert_allclose(result.prob, curve, atol=1e-14)
    assert_allclose(result.se, np.sqrt((influence**2).sum(axis=0)), atol=1e-8)
    lengths = -np.diff(np.exp(-0.1 * np.arange(12))) / 0.1
    total = result.time_in_state(0.1, dict(zip("HID", worth, strict=True)), total=True)
    assert_allclose(total["estimate"], lengths @ curve[:-1] @ worth)
    assert_allclose(total["se"], np.linalg.norm(influence[:, :-1] @ worth @ lengths), rtol=1e-7)


def test_entry_at_an_event_time():
    lex = spells([(0, 2, "H>D"), (0, 4, "H>H"), (2, 5, "H>D"), (2, 6, "H>H")])
    assert_allclose(ms.aalen_johansen(lex, [2, 5], "t").prob["H"], [0.5, 0.25])


def test_times_that_differ_by_rounding_are_tied():
    lex = spells([(0, 0.1 + 0.2, "H>D"), (0, 0.3, "H>H"), (0, 1, "H>H")])
    assert_allclose(ms.aalen_johansen(lex, [0.3, 1]).prob["H"], 2 / 3)


def test_tied_causes():
    lex = spells([(0, t, f"H>{s}") for t, s in zip([1, 1, 1, 2, 3], "IDHIH", strict=True)])
    result = ms.aalen_johansen(lex).prob[list("HID")]
    assert result.index.tolist() == [0, 1, 2, 3]
    assert_allclose(result.loc[1:2], [[0.6, 0.2, 0.2], [0.3, 0.5, 0.2]])


def test_a_coarse_grid_loses_no_jump():
    lex = spells([(0, t, f"H>{s}") for t, s in zip([1, 3, 5, 7, 9], "IDIHI", strict=True)])
    result = ms.aalen_johansen(lex, [0, 4, 8])
    assert_allclose(result.prob["I"], [0, 0.2, 0.4])
    assert_allclose(result.time_in_state().loc["I", "estimate"], 0.2 * 7 + 0.2 * 3)


@pytest.mark.parametrize("variance", ["greenwood", "jackknife"])
def test_one_transition_is_kaplan_meier(variance):
    lex = spells([(0, 1, "H>D"), (0, 2, "H>D"), (0, 3, "H>H")])
    result = ms.aalen_johansen(lex, [1, 2, 3], variance=variance)
    assert_allclose(result.prob["H"], [2 / 3, 1 / 3, 1 / 3])
    assert_allclose(result.se.loc[2] ** 2, 2 / 27)
    # With no censoring before 3, the restricted mean is the mean of 1, 2 and 3.
    assert_allclose(result.time_in_state().loc["H", ["estimate", "se"]], [2, np.sqrt(2 / 9)])


def test_interval_scales():
    lex = spells([(0, t, "H>D") for t in range(1, 11)])
    reach = 1.6448536269514722 * np.sqrt(0.6 * 0.4 / 10) * np.array([-1, 1])
    expected = {
        "plain": 0.6 + reach,
        "log": 0.6 * np.exp(reach / 0.6),
        "log-log": 0.6 ** np.exp(reach / (0.6 * np.log(0.6))),
    }
    for scale, limits in expected.items():
        result = ms.aalen_johansen(lex, [0, 4, 10], ci=0.9, interval=scale)
        found = np.array([result.lower["H"], result.upper["H"]]).T
        assert_allclose(found, [[1, 1], limits, [0, 0]])
    bare = ms.aalen_johansen(lex, 4, ci=None)
    assert (bare.se, bare.lower, list(bare.time_in_state())) == (None, None, ["estimate"])


def test_greenwood_includes_the_starting_mix():
    lex = spells([(0, 2, "H>D"), (0, 3, "H>H"), (0, 3, "I>I"), (0, 1, "I>D"), (0, 3, "I>I")])
    result = ms.aalen_johansen(lex, [0, 2], variance="greenwood")
    assert_allclose(result.se**2, result.prob * (1 - result.prob) / 5)


def test_late_entry_starts_from_those_at_risk_at_the_first_event():
    rows = [(0, 5, "H>D"), (1, 2, "I>D"), (1, 6, "I>I"), (3, 7, "I>D"), (0, 0.5, "H>H")]
    lex = spells(rows, list("HID"))
    assert_allclose(ms.aalen_johansen(lex, 0, "t").prob, [[1 / 3, 2 / 3, 0]])  # as survfit's p0
    assert_allclose(ms.aalen_johansen(lex, 0, "t", start_time=0).prob, [[1, 0, 0]])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("variance", ["greenwood", "jackknife"])
def test_splitting_stacking_shuffling_renaming_and_the_grid_change_nothing(seed, variance):
    def summary(lex, times=GRID):
        result = ms.aalen_johansen(lex, times, "t", by="g", variance=variance)
        tables = [result.prob.xs(12, level="time"), result.se.xs(12, level="time")]
        return np.concatenate([np.ravel(t) for t in (*tables, result.time_in_state(0.03))])

    table, lex = random_table(seed), random_lexis(seed)
    renamed = table.sample(frac=1, random_state=seed).assign(id=lambda f: -f["id"])
    for name in ("origin", "target"):
        renamed[name] = renamed[name].map({"H": 7, "I": 3, "D": 5})
    for other in (lex.split(t=0.7), lex.split(t=1), lex.stack(), build(renamed, [7, 3, 5])):
        assert_allclose(summary(other), summary(lex), atol=1e-12)
    assert_allclose(summary(lex, [12]), summary(lex), atol=1e-12)


def test_groups_are_separate_curves_and_a_zero_weight_is_absence():
    lex = random_lexis(1)
    grouped = ms.aalen_johansen(lex, GRID, "t", by="g")
    alone = ms.aalen_johansen(lex.query("g == 'b'"), GRID, "t")
    weighted = ms.aalen_johansen(lex, GRID, "t", weights=5.0 * (lex.data["g"] == "b"))
    for name in ("prob", "se"):
        assert_allclose(getattr(grouped, name).loc["b"], getattr(alone, name))
        assert_allclose(getattr(weighted, name), getattr(alone, name))


def test_transition_matrices_multiply():
    def matrix(start, end):
        result = ms.aalen_johansen(lex, end, "t", start, lex.states)
        assert result.prob.index.names == ["from_state", "time"]
        return result.prob.to_numpy()

    lex = random_lexis(2)
    assert_allclose(matrix(1, 4) @ matrix(4, 9), matrix(1, 9))
    assert_allclose(matrix(4, 4), np.eye(3))


def test_landmark_uses_only_those_in_the_state():
    rows = [(1, 0, 1, "H>I"), (1, 1, 4, "I>D"), (2, 0, 2, "H>I"), (2, 2, 6, "I>I")]
    lex = spells([*rows, (3, 0, 3, "H>I"), (3, 3, 5, "I>D")], list("HID"))
    assert_allclose(ms.aalen_johansen(lex, 5, "t", 2, "I").prob["D"], 2 / 3)
    result = ms.aalen_johansen(lex, 5, "t", 2, lex.states, landmark=True)
    assert_allclose(result.prob["D"], [1, 1 / 2, 1])
    partly = ms.aalen_johansen(lex, 5, "t", 3.5, ["H", "I"], landmark=True)
    assert_allclose(partly.prob["D"], [np.nan, 2 / 3])
    with pytest.raises(ms.MsmodelsError, match="nobody is observed in 'H' at 4"):
        ms.aalen_johansen(lex, 5, "t", 4, "H", landmark=True)


def test_a_restarting_clock_clusters_a_persons_stays():
    model = ms.MultiStateModel({"H": {"I": 1}, "I": {"H": 1}}, timescales={"t": None, "s": "I"})
    lives = model.simulate(pd.DataFrame({"lex_state": ["H"], "t": 0}), 6, n=15, rng=1)
    ill, options = lives.query("lex_state == 'I'"), {"times": 0.7, "timescale": "s", "ci": None}
    ids = ill.data["lex_id"].to_numpy()

    def survival(weights):
        return ms.aalen_johansen(ill, weights=weights, **options).prob["I"].item()

    changes = [survival(1 + 1e-5 * (ids == i)) - survival(1 - 1e-5 * (ids == i)) for i in set(ids)]
    result = ms.aalen_johansen(ill, 0.7, "s")
    assert len(ids) > 2 * len(set(ids))
    assert_allclose(result.se["I"], np.linalg.norm(changes) / 2e-5, rtol=1e-7)


def test_complete_follow_up_gives_the_head_counts():
    model = ms.MultiStateModel({"H": {"I": 0.3, "D": 0.1, "H": 0.2}, "I": {"H": 0.2, "D": 0.2}})
    lives = model.simulate(pd.DataFrame({"lex_state": list("HID")}), 5, n=200, rng=1)
    counted, result = ms.occupancy(lives, range(6)), ms.aalen_johansen(lives, range(6))
    assert_allclose(result.prob, counted.prob)
    assert_allclose(result.se**2, counted.prob * (1 - counted.prob) / 600)
    restored = pickle.loads(pickle.dumps(result))
    assert_allclose(restored.time_in_state(0.2)[["estimate"]], counted.time_in_state(0.2))


def test_no_events():
    result = ms.aalen_johansen(spells([(0, 2, "H>H"), (1, 3, "H>H")], ["H", "D"]), timescale="t")
    assert_allclose(result.prob, [[1, 0], [1, 0]])
    assert_allclose(result.time_in_state()[["estimate", "se"]], [[3, 0], [0, 0]])


@pytest.mark.parametrize(
    ("rows", "times", "text"),
    [
        ([(0, 2, "H>H"), (3, 5, "H>D")], 5, "nobody is at risk in 'H' from 2 to 3"),
        ([(0, 1, "H>D"), (0, 2, "H>H")], 9, "nobody is at risk in 'H' from 2 to 9"),
        ([(0, 1, "H>D"), (2, 5, "H>D"), (2, 6, "H>H")], 5, "at 1 has only 1 at risk in 'H'"),
        ([(0, 1, "H>H")] * 9 + [(0, 3, "H>D")], 3, "at 3 has only 1 at risk in 'H'"),
    ],
)
def test_thin_risk_sets_warn(rows, times, text):
    with pytest.warns(ms.MsmodelsWarning, match=text):
        ms.aalen_johansen(spells(rows), times, "t")


def test_the_natural_end_of_a_curve_does_not_warn(recwarn):
    ms.aalen_johansen(spells([(0, t, "H>D") for t in range(1, 30)]), [5, 50])
    assert not recwarn.list


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"timescale": "T"}, "Unknown timescale 'T'. Did you mean 't'"),
        ({"start_state": "X"}, "Unknown state 'X'"),
        ({"start_state": []}, "empty list"),
        ({"start_time": 99}, "Nobody is followed after start_time=99"),
        ({"start_time": "a"}, "start_time must be a finite number"),
        ({"start_time": 2, "times": [1, 3]}, "before start_time=2"),
        ({"times": [1, np.nan]}, "times must be finite"),
        ({"times": ["1"]}, "times must be one or more numbers"),
        ({"landmark": True}, "needs start_time"),
        ({"variance": "aalen"}, "Unknown variance"),
        ({"interval": "logit"}, "Unknown interval"),
        ({"ci": 95}, "ci must be a level"),
        ({"weights": "w", "variance": "greenwood"}, "does not hold with sampling weights"),
        ({"weights": "w - 1"}, "not negative, but are not in .* ids"),
        ({"weights": "g"}, "weights must be numbers"),
        ({"weights": 0}, "All weights are 0"),
        ({"by": "G"}, "Unknown column 'G'"),
    ],
)
def test_bad_input(options, text):
    with pytest.raises(ms.MsmodelsError, match=text):
        ms.aalen_johansen(random_lexis(0), **options)


def test_twenty_two_subjects(shared):
    result = ms.aalen_johansen(twenty_two(shared), [35, 112], variance="greenwood")
    assert_allclose(result.prob["H"], [0.732601, 0.115123], atol=1e-6)
    found = [table.loc[35, "H"] for table in (result.se, result.lower, result.upper)]
    assert_allclose(found, [0.103352, 0.469227, 0.879896], atol=1e-6)


def test_careers_agree_with_etm(shared, histories_reference):
    lex, glhs = careers(shared), histories_reference["glhs"]
    ten = lex.query(f"lex_id in {glhs['ten']['ids']}")
    for data, expected in [(lex, glhs["from_job"]), (ten, glhs["ten"]["from_job"])]:
        result = ms.aalen_johansen(data, expected["age"], "t", 0, "J", variance="greenwood")
        assert_allclose(result.prob["J"], expected["prob_J"], rtol=1e-9)
        assert_allclose(result.se["J"] ** 2, expected["greenwood_var"], rtol=1e-9)


def test_liver_agrees_with_survfit(shared, histories_reference):
    lex, expected = liver(shared), histories_reference["prothr"]
    result = ms.aalen_johansen(lex, [0, *expected["days"]])
    assert_allclose(result.prob.loc[0], expected["start"], rtol=1e-9)
    assert_allclose(result.prob.iloc[1:], pd.DataFrame(expected["prob"]), rtol=1e-9)
    assert_allclose(result.se.iloc[1:], pd.DataFrame(expected["jackknife_se"]), rtol=1e-7)
    days = list(expected["days_in_state_to_3000"].values())
    assert_allclose(result.time_in_state()["estimate"], days, rtol=1e-9)
    later = ms.aalen_johansen(lex, [2000, 3000], start_time=1000, start_state=2, landmark=True)
    assert_allclose(later.prob, pd.DataFrame(expected["landmark_state_2_at_1000"]["prob"]), 1e-9)


def test_mgus_agrees_with_survfit(shared, histories_reference):
    table, expected = pd.read_csv(shared / "data" / "mgus2.csv"), histories_reference["mgus2"]
    months = table["ptime"].where(table["pstat"] == 1, table["futime"])
    ends = np.select([table["pstat"] == 1, table["death"] == 1], ["PCM", "Dead"], "MGUS")
    lex = ms.Lexis(table, {"t": 0}, {"t": months}, entry_state="MGUS", exit_state=ends)
    result = ms.aalen_johansen(lex, expected["months"])
    assert_allclose(result.prob[list(expected["prob"])], pd.DataFrame(expected["prob"]), 1e-9)


@pytest.mark.parametrize("options", [{}, {"weights": "w"}, {"variance": "greenwood"}], ids=str)
@pytest.mark.parametrize("start", [None, "I"])
def test_states_that_nobody_visits_change_nothing(options, start, monkeypatch):
    """With them the steps are taken in turn, and without them as full matrices."""
    monkeypatch.setattr("msmodels.empirical._curve_variance._BLOCK", 3)
    table = random_table(3, n=80)
    few, many = (
        ms.aalen_johansen(build(table, list(s)), GRID[1:], "t", 1, start, **options)
        for s in ("HID", "HIDstuvwxyz")
    )
    assert (few.se.iloc[-1] > 0).all()
    assert_allclose(many.prob[list("HID")], few.prob, atol=1e-13)
    assert_allclose(many.se[list("HID")], few.se, atol=1e-12)
    assert_allclose(many.time_in_state().iloc[:3], few.time_in_state(), atol=1e-12)


def test_sixty_states_need_no_full_matrices():
    rng, shape = np.random.default_rng(1), (1000, 4)
    ends, states = rng.exponential(size=shape).cumsum(axis=1), rng.integers(60, size=(1000, 5))
    columns = {"entry": np.c_[np.zeros(1000), ends[:, :-1]], "exit": ends}
    columns |= {"origin": states[:, :-1], "target": states[:, 1:], "id": np.indices(shape)[0]}
    lex = build(pd.DataFrame({name: values.ravel() for name, values in columns.items()}))
    tracemalloc.start()
    curve = ms.aalen_johansen(lex, [0, 1])
    curve.time_in_state()
    ms.nelson_aalen(lex)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4000 * 60**2 * 8  # one matrix for each event
    start = np.bincount(states[:, 0]) / 1000
    assert_allclose(curve.se.iloc[0].sort_index(), np.sqrt(start * (1 - start) / 1000))


def test_limits_of_time_in_state_lie_within_the_period():
    lex = spells([(0, 1, "H>D"), *[(0, 10, "H>H")] * 4])
    table = ms.aalen_johansen(lex, 10).time_in_state()
    assert_allclose(table["se"], 9 * np.sqrt(0.2 * 0.8 / 5))
    assert (table.loc["H", "upper"], table.loc["D", "lower"]) == (10, 0)


@pytest.mark.parametrize("variance", ["jackknife", "greenwood"])
def test_one_person_gives_no_error(variance):
    lex = spells([(0, 1, "H>D"), (0, 1, "H>D"), (0, 3, "H>H")], g=["one", "two", "two"])
    curve = ms.aalen_johansen(lex, 2, by="g", variance=variance)
    for table in (curve.se, curve.lower, curve.upper, curve.time_in_state()[["se", "lower"]]):
        assert table.loc["one"].isna().all(axis=None)
        assert table.loc["two"].notna().all(axis=None)
    lex = spells([(0, 1, "I>D"), (0, 1, "H>D"), (0, 3, "H>H")])
    curve = ms.aalen_johansen(lex, [0.5, 2], start_state="I", variance=variance)
    assert curve.se["D"].isna().tolist() == [False, True]


def test_one_person_gives_no_error_in_the_other_estimators():
    lex = spells([(0, 1, "H>D")], w=2.0)
    assert ms.nelson_aalen(lex, weights="w").to_frame()[["se", "upper"]].isna().all(axis=None)
    table = ms.actuarial_table(lex, [0, 2])
    assert table.filter(regex="_(se|lower|upper)").isna().all(axis=None)


def test_dates_serve_as_times_on_a_calendar():
    lex, date = spells([(2000, 2001, "H>D"), (2000, 2004, "H>H")]), pd.Timestamp("2002-06-01")
    assert ms.aalen_johansen(lex, [date], "t", pd.Timestamp("2000-06-01")).prob["D"].item() == 0.5
    assert ms.nelson_aalen(lex, "t").to_frame([date])["estimate"].item() == 0.5
    assert ms.occupancy(lex, [date], "t").prob["D"].item() == 0.5
