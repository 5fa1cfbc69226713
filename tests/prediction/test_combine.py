import numpy as np
import pytest

import msmodels as ms
from tests.prediction.lives import assert_mean

HEALTH = ms.MultiStateModel(
    {
        "H": {"I": lambda f: np.where(f.programme == "in", 0.06, 0.12), "D": 0.03},
        "I": {"H": lambda f: np.where(f.programme == "in", 0.18, 0.06), "D": 0.06},
    },
    timescales={"tI": "I"},
)
PROGRAMME = ms.MultiStateModel({"out": {"in": 0.1}})
BOTH = ms.combine({"health": HEALTH, "programme": PROGRAMME}, stop={"health": "D"})


@pytest.mark.parametrize(
    "programme, expected", [("out", (6.13720249, 2.23819198)), ("in", (7.29971242, 1.20214325))]
)
def test_years_with_a_programme(programme, expected):
    data = BOTH.simulate({"health": "H", "programme": programme}, 10, n=15_000, rng=1).data
    for state, years in zip("HI", expected, strict=True):
        assert_mean((data.lex_dur * (data.health == state)).groupby(data.lex_id).sum(), years)


def test_a_clock_runs_on_when_another_process_moves():
    lives = BOTH.simulate({"health": "I", "programme": "out", "tI": 2}, 10, n=300, rng=2)
    data, before = lives.data, lives.data.groupby("lex_id").shift()
    enrolled = (data.health == "I") & (before.health == "I")
    assert enrolled.sum() > 20
    np.testing.assert_allclose(data.tI[enrolled], (before.tI + before.lex_dur)[enrolled])


def test_one_process_is_the_sum_of_its_joint_states():
    lives = BOTH.simulate("H & out", 10, n=500, rng=3)
    joint = ms.occupancy(lives, [5]).prob
    alone = ms.occupancy(lives, [5], process="health").prob
    assert alone["I"].item() == pytest.approx(joint[["I & out", "I & in"]].sum(axis=1).item())


@pytest.mark.parametrize(
    "models, stop, message",
    [
        ({"a": HEALTH}, None, "two or more"),
        ({"a": HEALTH, "b": HEALTH}, None, "Two processes restart or count 'tI'"),
        ({"tI": HEALTH, "b": PROGRAMME}, None, "cannot name a process"),
        ({"a": BOTH, "b": PROGRAMME}, None, "not itself combined"),
        ({"a": HEALTH, "b": PROGRAMME}, {"a": "Dead"}, "Unknown state of a: 'Dead'"),
    ],
)
def test_refusals(models, stop, message):
    with pytest.raises(ms.MsmodelsError, match=message):
        ms.combine(models, stop=stop)
