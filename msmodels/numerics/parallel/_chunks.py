"""Work in seeded chunks, with the same result on any executor and number of workers.

Callers size their chunks from the input alone and give each its own seed. Results come back in
the order of the tasks, so even their sums round alike.
"""

import os
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sized
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from numbers import Integral
from typing import Any, Protocol, TypeVar

import numpy as np

from msmodels.errors import MsmodelsError

Task = TypeVar("Task")
Result = TypeVar("Result")
Rng = int | np.random.Generator | np.random.SeedSequence | None

_SECONDS_BEFORE_BAR = 3.0
#: In bytes. Dask warns of messages above 10 MB.
_SENT_WITH_EACH_TASK, _PIECE = 2**16, 2**23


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
    executor: Any = None,
    *,
    threads: bool = False,
    label: str | None = None,
    total: int | None = None,
    sent: dict[int, Any] | None = None,
) -> Generator[Result, None, None]:
    """Yield ``work(task)`` in order, with few results held at a time.

    With no executor the work runs here, on the machine's cores if ``threads``. Work with a
    ``label`` shows a progress bar once it has taken a few seconds. Calls with the same tasks may
    share a dictionary ``sent``, so that a Dask cluster is sent them only once.
    """
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise MsmodelsError(
            f"executor must be a concurrent.futures executor or a Dask Client, not {executor!r}."
        )
    total = len(tasks) if isinstance(tasks, Sized) else total
    with ExitStack() as stack:
        if executor is None and threads and total != 1 and _cores() > 1:
            executor = stack.enter_context(ThreadPoolExecutor(_cores()))
        results: Iterator[Result] = map(work, tasks)
        if executor is not None:
            results = _submit_in_order(work, tasks, executor, sent, stack)
        if label is not None and total != 1:
            results = _with_bar(results, label, total, stack)
        yield from results


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _with_bar(results: Iterator[Any], label: str, total: int | None, stack: ExitStack) -> Any:
    from tqdm import tqdm

    bar = tqdm(results, desc=label, total=total, delay=_SECONDS_BEFORE_BAR, leave=False)
    return stack.enter_context(bar)


def _submit_in_order(
    work: Callable[[Any], Any],
    tasks: Iterable[Any],
    executor: Any,
    sent: dict[int, Any] | None,
    stack: ExitStack,
) -> Iterator[Any]:
    pending: deque[Any] = deque()
    stack.callback(lambda: [future.cancel() for future in pending])
    is_dask = hasattr(executor, "nthreads")
    workers = sum(executor.nthreads().values()) if is_dask else getattr(executor, "_max_workers", 0)
    submit, unpack = _post(work, executor, is_dask, sent)

    def collect() -> Any:
        answer = pending[0].result()
        pending.popleft()
        return unpack(answer)

    for number, task in enumerate(tasks):
        pending.append(submit(number, task))
        if len(pending) > 2 * (workers or _cores()):
            yield collect()
    while pending:
        yield collect()


def _post(
    work: Callable[[Any], Any], executor: Any, is_dask: bool, sent: dict[int, Any] | None
) -> tuple[Callable[[int, Any], Any], Callable[[Any], Any]]:
    """How to send a task, and how to open its answer."""
    if isinstance(executor, ThreadPoolExecutor):
        return lambda _, task: executor.submit(work, task), lambda answer: answer
    import cloudpickle

    from msmodels.numerics.parallel import _worker

    send = partial(executor.submit, pure=False) if is_dask else executor.submit

    def packed(value: Any, most: int) -> list[Any]:
        # cloudpickle carries lambdas and notebook functions, which a process pool's pickle cannot.
        data = cloudpickle.dumps(value)
        if not is_dask or len(data) <= most:
            return [data]
        # As results of tasks, the pieces are sent once. Unlike scattered data, they can be made
        # again if their worker dies.
        return [send(bytes, data[i : i + _PIECE]) for i in range(0, len(data), _PIECE)]

    shared, caller = packed(work, _SENT_WITH_EACH_TASK), _worker.this_process()

    def submit(number: int, task: Any) -> Any:
        if sent is None or not is_dask:
            return send(_worker.run, caller, shared, packed(task, _PIECE))
        if number not in sent:
            sent[number] = packed(task, _SENT_WITH_EACH_TASK)
        return send(_worker.run, caller, shared, sent[number])

    return submit, _worker.unpack
