"""Simulated lives written to a folder, a batch at a time."""

import weakref
from functools import partial

import numpy as np
import pandas as pd
import pytest

import msmodels as ms
from msmodels.numerics.parallel import _memory
from msmodels.prediction.simulator import _histories, _simulate
from tests.lexis.partitioned import assert_same

pytest.importorskip("pyarrow")
RATES = {"Well": {"Ill": 0.2, "Dead": 0.05}, "Ill": {"Well": 0.1, "Dead": 0.3}}
START = pd.DataFrame(
    {"lex_state": ["Well", "Dead", "Ill"], "Age": 50, "tIll": [np.nan, np.nan, 1], "g": list("bca")}
)


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    monkeypatch.setattr(_simulate, "batches", partial(_histories.batches, size=100))


@pytest.fixture(scope="module")
def model():
    return ms.MultiStateModel(RATES, timescales={"Age": None, "tIll": "Ill"})


def test_the_lives_are_those_in_memory(model, tmp_path):
    lives = model.simulate(START, 10, n=150, rng=1)
    streamed = model.simulate(START, 10, n=150, rng=1, path=tmp_path / "lives")
    assert len(list((tmp_path / "lives").iterdir())) == 5
    assert_same(streamed, lives)
    assert_same(ms.Lexis.from_parquet(tmp_path / "lives").split(Age=4), lives.split(Age=4))
    assert len(pd.read_parquet(tmp_path / "lives")) == len(lives)
    for by in (None, "g"):
        found = [ms.occupancy(x, [0, 4, 10], by=by) for x in (streamed, lives)]
        pd.testing.assert_frame_equal(*(own.prob for own in found))
        pd.testing.assert_frame_equal(*(own.time_in_state(0.03) for own in found), rtol=1e-12)


def test_draws_and_combined_models(tmp_path):
    lex = ms.Lexis({"t": [1, 2, 3], "to": "B"}, {"t": 0}, None, "t", "A", "to")
    one = ms.MultiStateModel({"A": {"B": ms.poisson("1", lex).fit()}})
    model = ms.combine({"first": one, "second": ms.MultiStateModel({0: {1: 0.3}, 1: {0: 0.3}})})
    start = pd.DataFrame({"first": ["A"], "second": 0, "t": 0})
    run = partial(model.simulate, start, 2, n=120, rng=1, draws=2)
    streamed, lives = run(path=tmp_path), run()
    assert_same(streamed, lives)
    found = (ms.occupancy(x, [1], by="lex_draw", process="second") for x in (streamed, lives))
    pd.testing.assert_frame_equal(*(own.counts for own in found))


def test_batches_are_not_kept_and_need_not_fit_together(model, tmp_path, monkeypatch):
    monkeypatch.setattr(_memory, "_ALWAYS_FITS", 0)
    monkeypatch.setattr(_memory, "memory_limit", lambda: 50_000)
    with pytest.raises(ms.MsmodelsError, match=r"simulate\(path=\)"):
        model.simulate(START, 10, n=400, rng=1)
    made, held, as_lexis = [], [], _simulate.as_lexis

    def watched(graph, rows, columns):
        made.append(weakref.ref(columns["lex_dur"]))
        held.append(sum(ref() is not None for ref in made))
        return as_lexis(graph, rows, columns)

    monkeypatch.setattr(_simulate, "as_lexis", watched)
    model.simulate(START, 10, n=400, rng=1, path=tmp_path)
    assert len(held) == 12
    assert max(held) <= 3


@pytest.mark.parametrize("kind", [ZeroDivisionError, KeyboardInterrupt])
def test_a_failure_leaves_nothing(tmp_path, kind):
    def rate(frame):
        if list(tmp_path.glob("*/*")):
            raise kind("after the first file")
        return np.full(len(frame), 0.1)

    model = ms.MultiStateModel({"A": {"B": rate}}, timescales={})
    with pytest.raises(kind, match="after the first file"):
        model.simulate("A", 1, n=500, path=tmp_path / "lives")
    assert list(tmp_path.iterdir()) == []


def test_nothing_is_overwritten_or_mixed_in(model, tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    for path in (tmp_path, tmp_path / "notes.txt"):
        with pytest.raises(ms.MsmodelsError, match="exists and is not an empty folder"):
            model.simulate(START, 1, path=path)
    with pytest.raises(ms.MsmodelsError, match="Cannot write"):
        model.simulate(START, 1, path=tmp_path / "no" / "such")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["mine"]
