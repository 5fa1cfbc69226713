"""Work on a real Dask cluster of processes, on loopback, and Ctrl-C in a child process."""

import logging
import os
import signal
import subprocess
import sys
import time
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest

import msmodels as ms
from msmodels.numerics.parallel._chunks import map_chunks
from msmodels.prediction.simulator import _histories, _simulate
from msmodels.regression.poisson import _model
from tests.lexis.partitioned import BUILD, CUT, assert_same, register, saved, together

distributed = pytest.importorskip("distributed")
START = pd.DataFrame({"lex_state": "DM", "Age": [60, 70], "sex": ["F", "M"]})
CLOCKS = {"Age": None}
PATIENCE = 120

exactly = partial(pd.testing.assert_frame_equal, check_exact=True)


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=2,
            processes=True,
            host="127.0.0.1",
            dashboard_address=None,
            worker_dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            local_directory=str(tmp_path_factory.mktemp("dask")),
            silence_logs=logging.CRITICAL,
            memory_limit=0,
        ) as cluster,
        distributed.Client(cluster, set_as_default=False, timeout=PATIENCE) as client,
    ):
        yield client


@pytest.fixture(autouse=True)
def many_chunks(monkeypatch):
    monkeypatch.setattr(_simulate, "batches", partial(_histories.batches, size=100))
    monkeypatch.setattr(_model, "_CHUNK", {True: 400, False: 400})


@pytest.fixture(scope="module")
def pieces():
    return register()


@pytest.fixture(scope="module")
def lex(pieces):
    return ms.Lexis(together(pieces), **BUILD).cut(**CUT)


@pytest.fixture(scope="module")
def model(lex):
    death = ms.poisson("Age + sex", lex, "DM", "Dead").fit()
    return ms.MultiStateModel({"DM": {"Ins": 0.05, "Dead": death}, "Ins": {"Dead": 0.1}})


def test_the_cluster_listens_on_loopback_only(client):
    import psutil

    pids = [os.getpid(), *client.run(os.getpid).values()]
    sockets = [own for pid in pids for own in psutil.Process(pid).net_connections()]
    assert {own.laddr.ip for own in sockets if own.status == "LISTEN"} == {"127.0.0.1"}


def test_simulate(client, model, tmp_path):
    run = partial(model.simulate, START, 10, n=300, rng=1)
    exactly(run(executor=client).data, run().data)
    exactly(run(executor=client, path=tmp_path).collect().data, run().data)


@pytest.mark.parametrize("options", [{"draws": 200}, {"draws": 4, "method": "simulate", "n": 4000}])
def test_predict(client, model, options):
    run = partial(model.predict, START, [2, 10], by="sex", ci=0.9, rng=1, **options)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*noise", ms.MsmodelsWarning)
        exactly(run(executor=client).to_frame(), run().to_frame())


def test_compare_scenarios(client, model):
    scenarios = {"now": (model, START), "older": (model, START.assign(Age=80))}
    run = partial(ms.compare_scenarios, scenarios, [2, 10], ci=0.9, draws=100, rng=1)
    exactly(run(executor=client).difference, run().difference)


def test_bootstrap(client, lex):
    run = partial(ms.bootstrap, lex, lambda x: x.summary().events, draws=10, rng=1)
    exactly(run(executor=client), run())


def test_fit(client, lex):
    model = ms.poisson("Ns(Age, n_knots=3) + sex", lex, "DM", "Dead")
    there, here = model.fit("cluster", executor=client), model.fit("cluster")
    exactly(there.cov_params(), here.cov_params())
    assert (there.params.tolist(), there.llf) == (here.params.tolist(), here.llf)


def test_a_folder_is_worked_on_by_the_cluster(client, pieces, lex, tmp_path):
    folder, me = saved(pieces, tmp_path), os.getpid()
    parts = ms.Lexis(folder, **BUILD, executor=client).cut(**CUT)
    assert_same(parts, lex)
    assert me not in set(parts._each(lambda part: os.getpid()))
    local = ms.Lexis(folder, **BUILD).cut(**CUT)
    there, here = (ms.poisson("sex", x, "DM", "Dead").fit().params for x in (parts, local))
    assert there.tolist() == here.tolist()


def test_a_shuffled_dask_frame_held_by_the_cluster(client, pieces, lex):
    dd = pytest.importorskip("dask.dataframe")
    frame = dd.from_pandas(together(pieces).reset_index(names="id"), npartitions=2)
    with distributed.Client(client.scheduler.address, timeout=PATIENCE):
        parts = ms.Lexis(frame.shuffle("id").persist(), **BUILD, id="id").cut(**CUT)
        pd.testing.assert_frame_equal(parts.summary(), lex.summary(), rtol=1e-12)


def test_an_error_in_a_users_function_arrives_with_its_message(client):
    class Odd(Exception):
        def __init__(self, code, text):
            super().__init__(f"{text} ({code})")

    def failing(error):
        me = os.getpid()

        def rate(frame):
            if os.getpid() != me:
                raise error()
            return 0.001 * frame["Age"]

        model = ms.MultiStateModel({"DM": {"Dead": rate}}, timescales=CLOCKS)
        model.simulate(START, 10, n=200, executor=client)

    with pytest.raises(ZeroDivisionError, match="my own words") as caught:
        failing(lambda: ZeroDivisionError("my own words"))
    assert "in rate" in str(caught.value.__cause__)
    with pytest.raises(RuntimeError, match=r"Odd: no pickle rebuilds this \(7\)"):
        failing(lambda: Odd(7, "no pickle rebuilds this"))


def test_tasks_that_share_a_worker_keep_their_own_warnings(client):
    def work(task):
        time.sleep(0.02 * (task % 3))
        warnings.warn(f"task {task}", stacklevel=1)
        time.sleep(0.03)

    def state():
        return warnings.showwarning.__name__

    with pytest.warns(UserWarning) as caught:
        list(map_chunks(work, range(16), client))
    assert [str(w.message) for w in caught] == [f"task {task}" for task in range(16)]
    wait_until(lambda: set(client.run(state).values()) == {"showwarning"})


@pytest.fixture
def sent(client, monkeypatch):
    """The bytes in each message to the cluster."""
    sent, submit = [], client.submit

    def counting(function, *args, **options):
        pieces = [p for arg in args for p in (arg if isinstance(arg, list) else [arg])]
        sent.append(sum(len(piece) for piece in pieces if isinstance(piece, bytes)))
        return submit(function, *args, **options)

    monkeypatch.setattr(client, "submit", counting)
    return sent


def test_large_work_is_sent_once(client, sent):
    table = np.arange(1_500_000.0)
    assert list(map_chunks(lambda i: table[i], range(10), client)) == list(range(10))
    assert table.nbytes < sum(sent) < 1.01 * table.nbytes


def test_the_records_of_a_fit_are_sent_once_for_all_its_passes(client, lex, sent, monkeypatch):
    monkeypatch.setattr(_model, "_CHUNK", {True: 4000, False: 4000})
    model = ms.poisson("Age + sex", lex.split(Age=1), "DM", "Dead")
    assert model.fit("cluster", executor=client).bse.equals(model.fit("cluster").bse)
    chunks = model._records().chunks(4000)
    assert sum(size > 50_000 for size in sent) == len(chunks) > 1
    assert len(sent) > 3 * len(chunks)


@pytest.mark.skipif(sys.platform == "win32", reason="needs signals")
def test_a_worker_killed_in_mid_run_changes_nothing(client, tmp_path):
    ballast, me = np.zeros(100_000), os.getpid()  # so that the work is kept on a worker

    def rate(frame):
        if os.getpid() != me and frame["Age"].min() >= 70:
            try:
                (tmp_path / "killed").open("x").close()
            except FileExistsError:
                pass
            else:
                os.kill(os.getpid(), signal.SIGKILL)
        return 0.001 * frame["Age"] + ballast[0]

    model = ms.MultiStateModel({"DM": {"Dead": rate}}, timescales=CLOCKS)
    run = partial(model.simulate, START, 5, n=600, rng=1)
    lives = run(executor=client)
    assert (tmp_path / "killed").exists()
    exactly(lives.data, run().data)


INTERRUPTED = """
import contextlib, multiprocessing, signal, sys, threading
from concurrent.futures import ProcessPoolExecutor
import msmodels as ms

signal.signal(signal.SIGINT, signal.default_int_handler)
kind, folder = sys.argv[1:]
with contextlib.ExitStack() as stack:
    executor = None
    if kind == "processes":
        executor = stack.enter_context(ProcessPoolExecutor(1, multiprocessing.get_context("spawn")))
    elif kind != "own threads":
        from distributed import Client
        executor = stack.enter_context(Client(kind))
    try:
        model = ms.MultiStateModel({"A": {"B": 0.1}})
        model.simulate("A", 1, n=10**10, path=folder, executor=executor)
    except KeyboardInterrupt:
        ours = [t for t in threading.enumerate() if t.name.startswith("ThreadPoolExecutor")]
        print("interrupted with", len(ours), "threads")
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs signals")
@pytest.mark.parametrize("kind", ["own threads", "processes", "dask"])
def test_ctrl_c_leaves_no_workers_and_no_files(client, tmp_path, kind):
    import psutil

    kind = client.scheduler.address if kind == "dask" else kind
    command = [sys.executable, "-c", INTERRUPTED, kind, str(tmp_path / "lives")]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as child:
        try:
            wait_until(lambda: any(tmp_path.glob("*/2")) or child.poll() is not None)
            workers = psutil.Process(child.pid).children(recursive=True)
            child.send_signal(signal.SIGINT)
            said = child.communicate(timeout=PATIENCE)[0]
        finally:
            child.kill()

    def ended(worker):
        try:
            return worker.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    assert said == "interrupted with 0 threads\n"
    assert list(tmp_path.iterdir()) == []
    wait_until(lambda: all(map(ended, workers)))
    wait_until(lambda: not any(client.processing().values()))


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)
