import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad

import msmodels as ms
from tests.prediction.lives import assert_mean, assert_share, share

H = ms.hazards
DISABILITY = {"H": {"I": 0.12, "D": 0.03}, "I": {"H": 0.06, "D": 0.06}}


def years(lives, state):
    data = lives.data
    return (data.lex_dur * (data.lex_state == state)).groupby(data.lex_id).sum()


def test_healthy_disabled_dead():
    lives = ms.MultiStateModel(DISABILITY).simulate("H", 10, n=150_000, rng=1)
    for state, at_1, at_10 in [("H", 0.86383963, 0.31770757), ("I", 0.1049757, 0.35104023)]:
        assert_share(lives, state, 1, at_1)
        assert_share(lives, state, 10, at_10)
    assert_mean(years(lives, "H"), 5.63080353)
    assert lives.timescales == ["time"]
    assert lives.states == ["H", "I", "D"]


@pytest.mark.parametrize("start, in_h, in_i", [("H", 100 / 9, 100 / 9), ("I", 50 / 9, 125 / 9)])
def test_whole_lives(start, in_h, in_i):
    lives = ms.MultiStateModel(DISABILITY).simulate(start, np.inf, n=30_000, rng=2)
    assert_mean(years(lives, "H"), in_h)
    assert_mean(years(lives, "I"), in_i)
    assert (lives.data.groupby("lex_id").lex_next.last() == "D").all()


def test_censored_lives_are_all_there_and_can_be_refitted():
    lives = ms.MultiStateModel({"H": {"D": 0.1}}).simulate("H", 5, n=30_000, rng=3)
    data = lives.data
    assert data.lex_id.tolist() == list(range(30_000))
    assert (data.lex_dur[~data.lex_event] == 5).all()
    assert_share(lives, "H", 5, 0.606531)
    fit = ms.poisson("1", lives.split(time=1)).fit()
    assert abs(fit.params.iloc[0] - np.log(0.1)) < 4 * fit.bse.iloc[0]


def test_who_starts_dead_stays_in_the_denominator():
    start = pd.DataFrame({"lex_state": ["H", "I", "D"]})
    lives = ms.MultiStateModel(DISABILITY).simulate(start, 1e-9, rng=1)
    assert lives.data.lex_state.tolist() == ["H", "I", "D"]
    assert ms.occupancy(lives, [0]).prob.iloc[0].tolist() == pytest.approx([1 / 3] * 3)


def test_clocks_advance_restart_and_run_on():
    model = ms.MultiStateModel(DISABILITY, timescales={"Age": None, "tI": "I"}, counts={"k": "I"})
    data = model.simulate({"lex_state": "H", "Age": 50}, 40, n=500, rng=4).data
    person = data.groupby("lex_id")
    np.testing.assert_allclose(data.Age, 50 + person.lex_dur.cumsum() - data.lex_dur)
    last_entry = data.Age.where(data.lex_state == "I").groupby(data.lex_id).ffill()
    np.testing.assert_allclose(data.tI, data.Age - last_entry, atol=1e-12)
    assert data.k.tolist() == (data.lex_state == "I").groupby(data.lex_id).cumsum().tolist()
    assert data.k.max() > 1


def test_each_row_has_its_own_horizon_number_and_covariates():
    start = pd.DataFrame(
        {"lex_state": "H", "until": [1.0, 2.0, 3.0], "note": pd.array([1, None, 3], "Int64")},
        index=["007", "7", "x"],
    )
    before = start.copy()
    horizon = start.until[::-1]  # matched by label
    data = ms.MultiStateModel({"H": {"D": 0}}).simulate(start, horizon, n=[2, 0, 1], rng=1).data
    assert data.lex_source.tolist() == ["007", "007", "x"]
    assert data.lex_dur.tolist() == [1, 1, 3]
    assert data.note.dtype == "Int64"
    pd.testing.assert_frame_equal(start, before)


def test_a_lexis_gives_first_records_and_its_clocks_run():
    table = pd.DataFrame({"a": [50, 52, 70], "b": [52, 55, 71], "id": ["p", "p", "q"]})
    lex = ms.Lexis(table, {"Age": "a"}, {"Age": "b"}, entry_state="H", exit_state="H", id="id")
    model = ms.MultiStateModel({"H": {"D": lambda f: 1e6 * (f.Age > 75)}}, timescales={})
    data = model.simulate(lex, 30, rng=1).data
    assert data.lex_source.tolist() == ["p", "q"]
    np.testing.assert_allclose(data.lex_dur, [25, 5], atol=1e-4)


def test_returns_to_the_same_state_are_a_poisson_process():
    lives = ms.MultiStateModel({"A": {"A": 2.0}}).simulate("A", 3, n=20_000, rng=5)
    events = lives.data.groupby("lex_id").lex_event.sum()
    assert_mean(events, 6)
    assert_mean((events - 6) ** 2, 6)


def test_rates_can_depend_on_earlier_entries():
    model = ms.MultiStateModel({"A": {"A": lambda f: 0.5 * (f.k + 1)}}, {}, counts={"k": "A"})
    events = model.simulate("A", 2, n=20_000, rng=6).data.groupby("lex_id").lex_event.sum()
    assert_mean(events, np.e - 1)  # a Yule process


def test_a_start_part_way_through_a_stay():
    model = ms.MultiStateModel({"I": {"D": H.Weibull(2, 4, timescale="tI")}}, {"tI": "I"})
    lives = model.simulate({"lex_state": "I", "tI": 3}, 2, n=40_000, rng=7)
    assert_share(lives, "I", 2, np.exp(-(25 - 9) / 16))


@pytest.mark.parametrize("shape", [0.3, 0.5, 3])
def test_a_function_with_a_pole_on_a_restarting_clock(shape):
    model = ms.MultiStateModel(
        {"H": {"I": 1.0}, "I": {"D": lambda f: shape * f.tI ** (shape - 1)}},
        timescales={"Age": None, "tI": "I"},
    )
    lives = model.simulate({"lex_state": "H", "Age": 60}, 1, n=8000, rng=8)
    assert_share(lives, "I", 1, quad(lambda u: np.exp(-u - (1 - u) ** shape), 0, 1)[0])


def test_a_short_burst_is_found_for_lives_on_different_lines():
    start = pd.DataFrame({"lex_state": "H", "Age": np.linspace(20, 50, 5000)})
    model = ms.MultiStateModel({"H": {"D": lambda f: 4.0 * f.Age.between(65, 65.25)}}, ["Age"])
    lives = model.simulate(start, 50, rng=9)
    assert_share(lives, "H", 50, np.exp(-1))
    deaths = lives.data[lives.data.lex_event]
    assert (deaths.Age + deaths.lex_dur).between(65 - 1e-5, 65.25 + 1e-5).all()


def test_chances_that_jump_together_keep_their_sizes():
    model = ms.MultiStateModel(
        {"H": {"I": H.Cumulative([1, 2], [0.2, 0.7]), "D": H.Cumulative([1, 2], [0.2, 0.7])}}
    )
    lives = model.simulate("H", 2, n=40_000, rng=10)
    assert_share(lives, "I", 1, 0.2)
    assert_share(lives, "I", 2, 0.5)
    assert share(lives, "H", 2) == 0
    assert set(lives.data.lex_dur) == {1, 2}


def test_chances_above_one_are_refused():
    steps = H.Cumulative([1], [0.6])
    with pytest.raises(ms.MsmodelsError, match=r"1\.2"):
        ms.MultiStateModel({"H": {"I": steps, "D": steps}}).simulate("H", 2)


def test_one_jump_moves_a_life_only_once():
    steps = H.Cumulative([0.1 + 0.2], [1.0])
    model = ms.MultiStateModel({"A": {"B": steps}, "B": {"C": H.Cumulative([0.3], [1.0])}})
    assert share(model.simulate("A", 0.3, n=10, rng=1), "B", 0.3) == 1


def test_the_seed_alone_decides():
    model = ms.MultiStateModel({"H": {"D": lambda f: 0.01 * f.time}}, timescales={})
    expected = model.simulate("H", 10, n=210_000, rng=11).data
    with ThreadPoolExecutor(3) as pool:
        assert model.simulate("H", 10, 210_000, 11, pool).data.equals(expected)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert model.simulate("H", 10, 210_000, 11, pool).data.equals(expected)
    assert not model.simulate("H", 10, n=210_000, rng=12).data.equals(expected)
    assert not np.array_equal(expected.lex_dur[:1000], expected.lex_dur[100_000:101_000])


class Level(ms.Transition):
    timescales, columns = (), ()
    params, cov = np.array([0.0]), np.array([[0.25]])

    def rate(self, frame):
        return np.exp(self.params[0])


def test_draws_spread_the_rate_and_share_it_between_transitions():
    one = Level()
    data = (
        ms.MultiStateModel({"H": {"A": one, "B": one}}).simulate("H", 50, 1000, 1, draws=100).data
    )
    assert data.lex_id.is_unique
    draw = data.groupby("lex_draw")
    log_rate = np.log(draw.lex_event.sum() / draw.lex_dur.sum() / 2)
    assert_mean(log_rate**2, 0.25 + 1 / 1000)
    to_a = (data.lex_next == "A").groupby(data.lex_draw).mean()
    assert_mean((to_a - 0.5) ** 2, 0.25 / 1000)


def test_draws_warn_of_a_fit_without_covariance():
    one = Level()
    one.cov = None
    with pytest.warns(ms.MsmodelsWarning, match="H -> A.*no covariance"):
        ms.MultiStateModel({"H": {"A": one}}).simulate("H", 1, draws=2)


@pytest.mark.parametrize("labels", [(0, 1, 2), ("NA", "None", "a $b$"), (("a", 1), ("a", 2), 3)])
def test_renaming_states_changes_nothing(labels):
    name = dict(zip("HID", labels, strict=True))
    renamed = {name[a]: {name[b]: r for b, r in to.items()} for a, to in DISABILITY.items()}
    ours = ms.MultiStateModel(renamed).simulate(labels[0], 10, n=50, rng=1).data
    plain = ms.MultiStateModel(DISABILITY).simulate("H", 10, n=50, rng=1).data
    assert ours.lex_next.tolist() == [name[state] for state in plain.lex_next]


def test_later_batches_may_hold_many_more_records_than_the_first():
    start = pd.DataFrame({"lex_state": ["D"] * 200 + ["H"]})
    data = ms.MultiStateModel(DISABILITY).simulate(start, np.inf, [500] * 200 + [20_000], 1).data
    assert data.lex_id.is_monotonic_increasing
    assert data.groupby("lex_source").lex_id.nunique().tolist() == [500] * 200 + [20_000]
    assert (data.lex_next == "D").sum() == 120_000
