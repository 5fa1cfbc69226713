"""Work in seeded chunks, with the same result on any executor and number of workers.

Callers size their chunks from the input alone and give each its own seed. Results come back in
the order of the tasks, so even their sums round alike.
"""

import os
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sized
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from numbers import Integral
from typing import Any, TypeVar

import numpy as np

from msmodels.errors import MsmodelsError

Task = TypeVar("Task")
Result = TypeVar("Result")
Rng = int | np.random.Generator | np.random.SeedSequence | None

_SECONDS_BEFORE_BAR = 3.0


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
) -> Iterator[Result]:
    """Yield ``work(task)`` in order, with few results held at a time.

    With no executor the work runs here, on the machine's cores if ``threads``. Work with a
    ``label`` shows a progress bar once it has taken a few seconds.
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
            results = _submit_in_order(work, tasks, executor, stack)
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
    work: Callable[[Any], Any], tasks: Iterable[Any], executor: Any, stack: ExitStack
) -> Iterator[Any]:
    import cloudpickle

    pending: deque[Any] = deque()
    stack.callback(lambda: [future.cancel() for future in pending])
    is_dask = hasattr(executor, "nthreads")
    workers = sum(executor.nthreads().values()) if is_dask else getattr(executor, "_max_workers", 0)
    local = isinstance(executor, ThreadPoolExecutor)
    # cloudpickle carries lambdas and notebook functions, which a process pool's pickle cannot.
    packed = None if local else cloudpickle.dumps(work)

    def submit(task: Any) -> Any:
        if local:
            return executor.submit(work, task)
        options = {"pure": False} if is_dask else {}
        return executor.submit(_run_elsewhere, packed, cloudpickle.dumps(task), **options)

    def collect() -> Any:
        answer = pending[0].result()
        pending.popleft()
        return answer if local else _unpack(answer)

    for task in tasks:
        pending.append(submit(task))
        if len(pending) > 2 * (workers or _cores()):
            yield collect()
    while pending:
        yield collect()


def _run_elsewhere(work: bytes, task: bytes) -> bytes:
    """Run one task in another process, keeping its warnings for the caller."""
    import cloudpickle

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        result = cloudpickle.loads(work)(cloudpickle.loads(task))
    return cloudpickle.dumps(
        (result, [w.message for w in caught if w.category is not ResourceWarning])
    )


def _unpack(answer: bytes) -> Any:
    import cloudpickle

    result, messages = cloudpickle.loads(answer)
    for message in messages:
        warnings.warn(message, stacklevel=2)
    return result
