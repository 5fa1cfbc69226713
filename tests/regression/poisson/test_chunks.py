import multiprocessing
import tracemalloc
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pytest
from numpy.testing import assert_allclose, assert_array_equal

import msmodels as ms
from msmodels.regression.base._options import Newton
from msmodels.regression.poisson import _likelihood, _model
from msmodels.regression.poisson._maximise import search_for
from tests.regression.poisson.cases import cohort, three_states

FORMULA = "Ns(Age, n_knots=4) + lex_state + sex"


@pytest.fixture(scope="module")
def lex():
    return three_states()


def in_chunks(monkeypatch, size=200, pilot=60):
    monkeypatch.setattr(_model, "_CHUNK", {True: size, False: size})
    monkeypatch.setattr(_model, "_PILOT", {True: pilot, False: pilot})


@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize(
    ("formula", "link"), [(FORMULA, "log"), ("Ps(Age)", "log"), ("sex + Dur", "identity")]
)
def test_chunks_change_nothing(lex, monkeypatch, formula, link, exact):
    model = ms.poisson(formula, lex, link=link, exact=exact, weights="w")
    whole = model.fit()
    in_chunks(monkeypatch)
    chunked = model.fit()
    assert_allclose(chunked.params, whole.params, atol=1e-6)
    assert_allclose(chunked.bse, whole.bse, rtol=1e-5)


def test_any_executor_gives_the_same_bits(lex, monkeypatch):
    in_chunks(monkeypatch)
    half = lambda x: x / 2  # noqa: E731, F841
    model = ms.poisson(FORMULA + " + half(Dur)", lex)
    here = model.fit("cluster")
    fits = []
    for pool in (
        ThreadPoolExecutor(3),
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")),
    ):
        with pool:
            fits.append(model.fit("cluster", executor=pool))
    monkeypatch.setattr(_likelihood, "_KEPT_BYTES", 0)
    for fit in [*fits, model.fit("cluster")]:
        assert_array_equal(fit.params, here.params)
        assert_array_equal(fit.cov_params(), here.cov_params())
        assert fit.llf == here.llf


def test_a_chunk_may_load_its_own_records(lex):
    model = ms.poisson(FORMULA, lex)
    records = model._records()
    loaders = [lambda part=part: part for part in records.chunks(300)]
    search = search_for(model._predictor(exact=True), model._link, records.thinned(50, 50), 1.0, 0)
    found = search.run(loaders, None, Newton())
    assert_allclose(found.solution.params, model.fit().params, atol=1e-6)


def test_a_rare_level_that_the_pilot_misses(monkeypatch):
    lex = cohort()
    dead, alive = (lex.data.index[lex.data.lex_event == value] for value in (True, False))
    for person in dead[:6]:
        model = ms.poisson("Age + rare", lex.assign(rare=lex.data.index.isin([person, *alive[:9]])))
        whole = model.fit()
        with monkeypatch.context() as patch:
            in_chunks(patch, pilot=30)
            assert_allclose(model.fit().params, whole.params, atol=1e-7)


def test_memory_does_not_grow_with_the_design(monkeypatch):
    in_chunks(monkeypatch, size=500)
    monkeypatch.setattr(_likelihood, "_KEPT_BYTES", 0)
    peaks = []
    for n in (1000, 3000):
        model = ms.poisson("Ns(Age, n_knots=6) * sex", cohort(n))
        with ThreadPoolExecutor(1) as pool:
            tracemalloc.start()
            model.fit(executor=pool)
            peaks.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()
    assert peaks[1] < 1.3 * peaks[0]


def test_a_bad_executor_is_refused(lex):
    with pytest.raises(ms.MsmodelsError, match="executor must be"):
        ms.poisson("sex", lex).fit(executor=4)
