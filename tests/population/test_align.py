"""Rates scaled to meet given totals."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import msmodels as ms
from tests.population.cases import rich

CLOSED = ms.Population(ms.MultiStateModel({"Alive": {"Dead": 0.01}}))
START = {"lex_state": "Alive", "Age": 30, "Per": 2000, "n": 1000}


def deaths(events, periods=((2000, 2010),)):
    periods = pd.IntervalIndex.from_tuples(periods)
    return pd.DataFrame(
        {"from_state": "Alive", "to_state": "Dead", "Per": periods, "events": events}
    )


@pytest.mark.parametrize("events", [0, 0.01, 200, 999.9])
def test_one_period_in_closed_form(events):
    aligned = CLOSED.align(START, deaths(events), "n")
    assert_allclose(aligned.factors.factor, -np.log1p(-events / 1000) / 0.1, rtol=1e-4)
    alive = aligned.project(START, [2010, 2020], "n").counts.Alive
    assert_allclose(alive, (1000 - events) * np.exp([0, -0.1]), atol=1e-4)
    assert CLOSED.factors is None


def test_periods_that_draw_on_the_same_persons(tmp_path):
    targets = deaths([90, 600, 300], [(2015, 2020), (2000, 2005), (2005, 2015)])
    CLOSED.align(START, targets, "n").save(tmp_path / "aligned.msm")
    loaded = ms.load(tmp_path / "aligned.msm")
    assert_allclose(loaded.factors.factor, -np.log([0.1, 0.4, 0.25]) / [0.05, 0.05, 0.1], rtol=1e-5)
    assert_allclose(loaded.project(START, 2020, "n").counts.Alive, 10, rtol=1e-5)


def test_several_transitions_of_an_open_population_and_its_lives():
    population, start = rich()
    rows = [
        ("Well", "Ill", 2000, 2005, 9000),
        ("Ill", "Dead", 2002, 2010, 400),
        ("Well", "Abroad", 2005, 2010, 2000),
    ]
    targets = pd.DataFrame(
        [(a, b, pd.Interval(left, right), n) for a, b, left, right, n in rows],
        columns=["from_state", "to_state", "Per", "events"],
    )
    aligned = population.align(start, targets, "n")
    events = aligned.project(start, [2000, 2002, 2005, 2010], "n").events.estimate
    data = aligned.simulate(start, 2010, "n", rng=1).data
    for origin, target, left, right, n in rows:
        assert_allclose(events[right, origin, target] - events[left, origin, target], n, rtol=1e-6)
        moved = data[(data.lex_state == origin) & (data.lex_next == target)]
        assert abs((moved.Per + moved.lex_dur).between(left, right).sum() - n) < 4 * np.sqrt(n)


@pytest.mark.parametrize(
    ("targets", "text"),
    [
        (deaths(1001), "1001.* from 2000 to 2010 is out of reach"),
        (deaths([600, 500], [(2000, 2005), (2005, 2010)]), "out of reach"),
        (deaths(-1), "0 or more"),
        (deaths(5, [(1995, 2005)]), "before the start"),
        (deaths(5, [(2000, 2005), (2004, 2010)]), "overlaps"),
        (deaths(5).assign(to_state="Gone"), "no transition"),
        (deaths(5).assign(Per=2000), "must hold periods"),
        (deaths(5).drop(columns="events"), "Unknown column"),
    ],
)
def test_bad_targets(targets, text):
    with pytest.raises(ms.MsmodelsError, match=text):
        CLOSED.align(START, targets, "n")


def test_a_rate_of_zero_cannot_be_scaled():
    population = ms.Population(ms.MultiStateModel({"Alive": {"Dead": 0}}))
    with pytest.raises(ms.MsmodelsError, match="out of reach"):
        population.align(START, deaths(5), "n")
