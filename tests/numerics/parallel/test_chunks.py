import multiprocessing
import sys
import threading
import time
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest

import msmodels as ms
from msmodels.numerics.parallel import _chunks
from msmodels.numerics.parallel._chunks import map_chunks, root_seed, stream


def test_results_keep_the_order_of_the_tasks():
    def slow_first(task):
        time.sleep(0.05 * (task == 0))
        return task

    with ThreadPoolExecutor(3) as pool:
        assert list(map_chunks(slow_first, range(20), pool)) == list(range(20))


def test_few_tasks_are_taken_ahead_of_their_results():
    tasks = iter(range(1000))
    with ThreadPoolExecutor(2) as pool:
        assert next(map_chunks(abs, tasks, pool)) == 0
    assert next(tasks) < 10


def test_a_process_pool_takes_local_functions_and_hands_back_warnings_and_errors():
    class Local(Exception):
        pass

    def work(task):
        if task == 2:
            raise Local("my own words")
        warnings.warn(f"task {task}", ms.MsmodelsWarning, stacklevel=1)

    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        with pytest.warns(ms.MsmodelsWarning, match="task 1"):
            list(map_chunks(work, [1], pool))
        with pytest.raises(Local, match="my own words"):
            list(map_chunks(work, [2], pool))


def test_a_worker_in_this_process_leaves_its_warning_filters_alone():
    """As with a Dask cluster of threads, to which work is pickled all the same."""
    with ThreadPoolExecutor(1) as pool, warnings.catch_warnings():
        warnings.simplefilter("error")
        foreign = SimpleNamespace(submit=pool.submit)
        assert list(map_chunks(lambda _: warnings.filters[0][0], [1], foreign)) == ["error"]


def test_an_interrupt_stops_the_remaining_work_and_its_threads(monkeypatch):
    monkeypatch.setattr(_chunks, "_cores", lambda: 2)
    begun, before = [], set(threading.enumerate())

    def work(task):
        begun.append(task)
        if task == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        list(map_chunks(work, range(1000), threads=True))
    assert len(begun) < 12
    assert set(threading.enumerate()) <= before


def test_a_log_gets_no_bar(monkeypatch, capsys):
    monkeypatch.setattr(_chunks, "_SECONDS_BEFORE_BAR", 0)
    list(map_chunks(abs, range(3), label="Counting"))
    assert capsys.readouterr().err == ""


def test_only_long_work_shows_a_bar_in_a_terminal(monkeypatch, capsys):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    list(map_chunks(abs, range(3), label="Counting"))
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(_chunks, "_SECONDS_BEFORE_BAR", 0)
    list(map_chunks(abs, range(3), label="Counting"))
    assert "Counting" in capsys.readouterr().err


def test_a_generator_moves_on_and_a_seed_does_not():
    generator = np.random.default_rng(1)
    assert root_seed(generator) == root_seed(1) != root_seed(generator)
    assert stream(1, 0).random() == stream(1, 0).random() != stream(1, 1).random()
