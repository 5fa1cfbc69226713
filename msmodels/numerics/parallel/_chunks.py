"""Work in seeded chunks, with the same result on any executor and number of workers.

Callers size their chunks from the input alone and give each its own seed. Results come back in
the order of the tasks, so even their sums round alike.
"""

import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sized
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from numbers import Integral
from typing import Protocol, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from msmodels.errors import MsmodelsError

Task = TypeVar("Task")
Result = TypeVar("Result")
Rng = int | np.random.Generator | np.random.SeedSequence | None
#: By its number, the pieces of each task that a Dask cluster already holds.
Sent = dict[int, list[bytes] | list[Future[bytes]]]

_SECONDS_BEFORE_BAR = 3.0


class Executor(Protocol):
    """A ``concurrent.futures`` executor or a Dask ``Client``."""

    def submit(self, function: Callable[..., Result], /, *args: object) -> Future[Result]: ...


def root_seed(rng: Rng) -> int:
    """One number from the user's ``rng``, from which every chunk's stream is derived."""
    kinds = (Integral, np.random.Generator, np.random.SeedSequence, type(None))
    if not isinstance(rng, kinds) or (isinstance(rng, Integral) and int(rng) < 0):
        raise MsmodelsError(f"rng must be a seed of 0 or more or a NumPy Generator, not {rng!r}.")
    return int(np.random.default_rng(rng).integers(2**63))


def stream(seed: int, *place: int) -> np.random.Generator:
    """The independent random stream of one chunk."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=place))


def map_chunks(
    work: Callable[[Task], Result],
    tasks: Iterable[Task],
    executor: Executor | None = None,
    *,
    threads: bool = False,
    label: str | None = None,
    total: int | None = None,
    sent: Sent | None = None,
) -> Generator[Result, None, None]:
    """Yield ``work(task)`` in order, with few results held at a time.

    With no executor the work runs here, on the machine's cores if ``threads``. Work with a
    ``label`` shows a progress bar in a terminal or notebook once it has taken a few seconds. Calls
    with the same tasks may share a dictionary ``sent``, so that a Dask cluster gets them only once.
    """
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise MsmodelsError(
            f"executor must be a concurrent.futures executor or a Dask Client, not {executor!r}."
        )
    total = len(tasks) if isinstance(tasks, Sized) else total
    with ExitStack() as stack:
        if executor is None and threads and total != 1 and _cores() > 1:
            executor = stack.enter_context(ThreadPoolExecutor(_cores()))
        # Not map(), which a StopIteration from a user's function would end without a word.
        results: Iterator[Result] = (work(task) for task in tasks)
        if executor is not None:
            results = _submit(work, tasks, executor, sent, stack)
        if label is not None and total != 1 and _watched():
            from tqdm import tqdm

            bar = tqdm(results, desc=label, total=total, delay=_SECONDS_BEFORE_BAR, leave=False)
            results = stack.enter_context(bar)
        yield from results


def _watched() -> bool:
    """Whether a bar would be redrawn in place, as in a terminal or notebook, and not fill a log."""
    with suppress(AttributeError, ValueError):  # no stream, or a closed one
        return sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel")
    return False


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _submit(
    work: Callable[[Task], Result],
    tasks: Iterable[Task],
    executor: Executor,
    sent: Sent | None,
    stack: ExitStack,
) -> Iterator[Result]:
    dask = getattr(executor, "nthreads", None)
    workers = sum(dask().values()) if dask else getattr(executor, "_max_workers", 0)
    ahead = 2 * (workers or _cores())
    if isinstance(executor, ThreadPoolExecutor):
        yield from _in_order((executor.submit(work, task) for task in tasks), ahead, stack)
        return
    from msmodels.numerics.parallel._worker import RemoteWork

    remote = RemoteWork(work, executor.submit, dask is not None, sent)
    futures = (remote.submit(number, task) for number, task in enumerate(tasks))
    yield from (remote.unpack(answer) for answer in _in_order(futures, ahead, stack))


def _in_order(futures: Iterator[Future[Result]], ahead: int, stack: ExitStack) -> Iterator[Result]:
    """Each future's result, with no more than ``ahead`` later ones submitted."""
    pending: deque[Future[Result]] = deque()
    stack.callback(lambda: [future.cancel() for future in pending])

    def collect() -> Result:
        # It stays pending while we wait, so that an interrupt cancels it too.
        answer = pending[0].result()
        pending.popleft()
        return answer

    for future in futures:
        pending.append(future)
        if len(pending) > ahead:
            yield collect()
    while pending:
        yield collect()


_blas_lock = threading.Lock()
_blas_limit = ExitStack()
_blas_users = 0
_controller = cache(ThreadpoolController)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep BLAS to one thread, so that sums round alike on every machine and worker.

    The limit is the whole process's, so the last thread to leave lifts it.
    """
    global _blas_users
    with _blas_lock:
        if not _blas_users:
            _blas_limit.enter_context(_controller().limit(limits=1, user_api="blas"))
        _blas_users += 1
    try:
        yield
    finally:
        with _blas_lock:
            _blas_users -= 1
            if not _blas_users:
                _blas_limit.close()
