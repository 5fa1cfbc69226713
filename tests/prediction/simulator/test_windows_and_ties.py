"""Short windows in time, and recurrent events that share a jump."""

import numpy as np
import pandas as pd
import pytest

import msmodels as ms

LIVES = 40_000


def risk(hazard, start, horizon, timescales=None):
    model = ms.MultiStateModel({"H": {"D": hazard}}, timescales)
    start = pd.DataFrame({"lex_state": "H", **start})
    lives = model.simulate(start, horizon, n=LIVES // len(start), rng=1)
    return lives.data.lex_event.mean()


def close(share):
    return pytest.approx(share, abs=4 * np.sqrt(share * (1 - share) / LIVES))


def burst(frame):
    return np.where(frame.Per.between(2009.3, 2009.305), 100.0, 0.01) * np.sign(frame.k)


@pytest.mark.parametrize("columns", [None, ["Per", "k"]])
@pytest.mark.parametrize("rows", [1, 400])
def test_a_functions_burst_of_two_days_is_seen(columns, rows):
    start = {"Per": np.linspace(2000, 2005, rows), "k": 1.0 + np.arange(rows)}
    found = risk(ms.as_transition(burst, "Per", columns=columns), start, 50)
    assert found == close(1 - np.exp(-0.5 - 0.005 * 99.99))


def fitted(formula, deaths):
    """Ten persons from 2000 to 2030, of whom two die in 2020.5 and four at the time given."""
    data = {"left": [deaths] * 4 + [2020.5] * 2 + [2030] * 4, "jab": 2009.0}
    ends = np.where(np.arange(10) < 6, "D", "H")
    lex = ms.Lexis(data, {"Per": 2000}, {"Per": "left"}, entry_state="H", exit_state=ends)
    return ms.poisson(formula, lex).fit()


@pytest.mark.parametrize("window", ["Per.between(2009, 2009.02)", "(Per - jab).between(0, 0.02)"])
@pytest.mark.parametrize("rows", [1, 400])
def test_a_formulas_window_of_a_week_is_seen(window, rows):
    # Inside: 4 deaths in 0.16 years. Outside: 2 in 196.88.
    start = {"Per": np.linspace(2000, 2005, rows), "jab": 2009 + np.linspace(0, 1e-3, rows)}
    found = risk(fitted(f"I({window})", 2009.01), start, 25)
    assert found == close(1 - np.exp(-0.02 * 4 / 0.16 - 24.98 * 2 / 196.88))


def test_a_season_is_seen():
    # In first quarters: 4 deaths in 50 years. In the rest: 2 in 147.5.
    found = risk(fitted("I(Per % 1 < 0.25)", 2009.125), {"Per": [2000]}, 16)
    assert found == close(1 - np.exp(-16 * (0.25 * 4 / 50 + 0.75 * 2 / 147.5)))


def tied(ties="breslow"):
    """Half of eight persons have an event at each of 1, 2 and 3."""
    rows = [(i, t, t + 1, (i // 2 + t) % 2 == 0) for i in range(8) for t in range(3)]
    rows = pd.DataFrame(rows, columns=["id", "a", "b", "event"])
    states = {"entry_state": "H", "exit_state": "H", "event": "event"}
    lex = ms.Lexis(rows, {"t": "a"}, {"t": "b"}, id="id", **states)
    return ms.cox("1", lex, "t", "H", "H", ties=ties).fit()


@pytest.mark.parametrize("factor", [3, lambda f: 3 + 0 * f.t])
def test_a_jump_of_recurrent_events_is_their_mean_number(factor):
    model = ms.MultiStateModel({"H": {"H": ms.as_transition(tied()) * factor}}, ["t"])
    lives = model.simulate({"lex_state": "H", "t": 0}, 3, n=LIVES, rng=1)
    events = lives.data.groupby("lex_id").lex_event.sum()
    assert events.mean() == pytest.approx(4.5, abs=4 * np.sqrt(4.5 / LIVES))
    assert (events == 0).mean() == close(np.exp(-4.5))
    assert not len(lives.check())


def test_recurrent_events_do_not_save_anyone_from_a_death_at_the_same_jump():
    model = ms.MultiStateModel(
        {"H": {"H": tied(), "D": ms.hazards.Cumulative([1, 3], [0.5, 0.5], "t")}}
    )
    prediction = model.predict({"lex_state": "H", "t": 0}, 1, method="simulate", n=LIVES, rng=1)
    assert prediction.prob["D"].item() == close(0.5)
    # Events come at the rate 0.5 through the jump, while lives end at the rate log 2.
    assert prediction.expected_transitions().estimate.iloc[0] == pytest.approx(
        0.25 / np.log(2), abs=0.012
    )


def test_efrons_method_warns_for_heavily_tied_recurrent_events():
    # Each jump is 1/8 + 1/7 + 1/6 + 1/5 in place of 1/2.
    with pytest.warns(ms.MsmodelsWarning, match='by 27%. Fit with ties="breslow"'):
        ms.MultiStateModel({"H": {"H": tied("efron")}})
