"""Simulated populations, and their agreement with the projection."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import msmodels as ms
from msmodels.numerics.parallel import _memory
from tests.population.cases import COUPLES, closed_form, constant, rich

RUNS = 50


def counts_with_errors(lives, times, **options):
    """Families are independent, so sets of whole families show the simulation error."""
    first = lives.data.drop_duplicates("lex_id")
    root = first.lex_mother.fillna(first.lex_id).to_numpy(int)
    while (root != root[root]).any():
        root = root[root]
    lives = lives.assign(run=(root % RUNS)[lives.data.lex_id])
    counts = ms.occupancy(lives, times, "Per", ["run", *options.pop("by")], **options).counts
    runs = counts.to_numpy().reshape(RUNS, -1, counts.shape[1])
    return runs.sum(axis=0), np.sqrt(RUNS) * runs.std(axis=0, ddof=1)


@pytest.mark.parametrize(
    ("options", "times"),
    [
        ({}, [2010, 2035]),
        ({"recovery": ms.hazards.Weibull(2, 4, "tIll"), "timescales": {"tIll": "Ill"}}, [2012]),
    ],
)
def test_the_mean_of_the_lives_is_the_projection(options, times):
    population, start = rich(**options)
    request = {"by": ["region"], "bands": {"Age": [0, 10, 40, 120]}}
    expected = population.project(start, times, "n", **request)
    lives = population.simulate(start, times[-1], "n", rng=1)
    counts, se = counts_with_errors(lives, times, **request)
    assert (np.abs(counts - expected.counts.to_numpy()) <= 4 * se + 1e-6).all()
    assert ms.occupancy(lives, times, "Per", **request).counts.index.equals(expected.counts.index)
    assert lives.check().empty


def test_constant_rates_in_closed_form():
    lives = constant().simulate(COUPLES.assign(n=COUPLES.n * 20), 2050, "n", rng=2)
    counts, se = counts_with_errors(lives, 2050, by=["sex"])
    assert (np.abs(counts[:, 0] - 20 * np.array(closed_form(50)[:2])) < 4 * se[:, 0]).all()
    # A birth neither cuts the mother's record nor is an event in it.
    assert lives.data.lex_id.is_unique
    assert lives.data.lex_event.equals(lives.data.lex_next == "Dead")


def test_children_are_born_to_living_mothers_and_inherit_from_them():
    population, start = rich()
    data = population.simulate(start.assign(n=500), 2040, "n", rng=3).data
    first = data.drop_duplicates("lex_id")
    children = first[first.lex_mother.notna()]
    pairs = children.merge(data, left_on="lex_mother", right_on="lex_id", suffixes=("", "_m"))
    pairs = pairs[(pairs.Per_m <= pairs.Per) & (pairs.Per < pairs.Per_m + pairs.lex_dur_m)]
    assert len(pairs) == len(children) > 1000
    assert (pairs.sex_m == "F").all()
    assert pairs.region.equals(pairs.region_m)
    assert pairs.lex_state.equals(pairs.lex_state_m)
    assert (pairs.Age_m + pairs.Per - pairs.Per_m).between(15, 40).all()
    assert (children.Age == 0).all()
    assert first.lex_source.value_counts().to_dict() == dict.fromkeys(range(4), 500)
    arrived = first[first.lex_source.isna() & first.lex_mother.isna()]
    assert arrived.Per.value_counts().to_dict() == {2007.3: 3000, 2010: 3000}
    assert_allclose((data.Per + data.lex_dur)[~data.lex_event], 2040)


def test_any_number_of_workers_gives_the_same_lives():
    start = COUPLES.assign(n=60_000)
    alone = constant().simulate(start, 2003, "n", rng=4).data
    with ThreadPoolExecutor(3) as executor:
        shared = constant().simulate(start, 2003, "n", rng=4, executor=executor).data
    pd.testing.assert_frame_equal(alone, shared)


def test_a_population_that_would_outgrow_memory_is_refused_with_its_size(monkeypatch):
    monkeypatch.setattr(_memory, "memory_limit", lambda: 2**30)
    with pytest.raises(ms.MsmodelsError, match=r"about [\d,]+ persons.*project") as error:
        constant(0.15).simulate(COUPLES.assign(n=COUPLES.n * 1000), 2050, "n", rng=1)
    told = float(str(error.value).split("about ")[1].split()[0].replace(",", ""))
    assert 0.85 < told / 1000 / (1800 + closed_form(50, 0.15)[2]) < 1.15
    # The closed form gives 2.69e13 births.
    with pytest.raises(ms.MsmodelsError, match=r"of about 2[678],000,000,000,000 "):
        constant(1).simulate(COUPLES, 2050, "n", rng=1)
    with pytest.raises(ms.MsmodelsError, match="of over"):
        constant(50).simulate(COUPLES, 2050, "n", rng=1)


def test_lives_are_joined_and_saved_with_their_mothers(tmp_path):
    lives = constant().simulate(COUPLES, 2010, 50, rng=5)
    both = ms.Lexis.concat([lives, lives])
    both.to_parquet(tmp_path / "lives.parquet")
    mothers = ms.Lexis.from_parquet(tmp_path / "lives.parquet").data.lex_mother
    assert (
        mothers[len(lives) :].dropna().tolist()
        == (lives.data.lex_mother.dropna() + len(lives)).tolist()
    )


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"weights": 1.5}, "whole number of persons"),
        ({"until": 50}, "on the calendar"),
        ({"until": [2010, 2020]}, "one date"),
        ({"weights": 1e15}, "persons"),
    ],
)
def test_bad_input(options, text):
    with pytest.raises(ms.MsmodelsError, match=text):
        constant().simulate(COUPLES, **{"until": 2010} | options)
