"""Run a task in another process, and bring back its result, warnings or error."""

import os
import threading
import traceback
import uuid
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager, nullcontext
from functools import partial
from typing import Generic, TextIO, TypeVar

import cloudpickle

Task = TypeVar("Task")
Result = TypeVar("Result")
#: A pickle in pieces, which a Dask cluster may already hold.
Pickled = list[bytes] | list[Future[bytes]]

_IMPORT = uuid.uuid4().hex
#: In bytes. Dask warns of messages above 10 MB.
_SENT_WITH_EACH_TASK, _PIECE = 2**16, 2**23


class RemoteWork(Generic[Task, Result]):
    """The caller's side: it sends the tasks of one function, and opens their answers."""

    def __init__(
        self,
        work: Callable[[Task], Result],
        submit: Callable[..., Future[bytes]],
        is_dask: bool,
        sent: dict[int, Pickled] | None,
    ) -> None:
        self._send = partial(submit, pure=False) if is_dask else submit
        self._is_dask, self._sent = is_dask, sent if is_dask else None
        self._work = self._pickled(work, _SENT_WITH_EACH_TASK)

    def submit(self, number: int, task: Task) -> Future[bytes]:
        if self._sent is None:
            return self._send(run, this_process(), self._work, self._pickled(task, _PIECE))
        if number not in self._sent:
            self._sent[number] = self._pickled(task, _SENT_WITH_EACH_TASK)
        return self._send(run, this_process(), self._work, self._sent[number])

    def unpack(self, answer: bytes) -> Result:
        result, messages, error = cloudpickle.loads(answer)
        for message in messages:
            warnings.warn(message, stacklevel=2)
        if error is not None:
            raise error[0] from WorkerTraceback(error[1])
        return result

    def _pickled(self, value: Task | Callable[[Task], Result], most: int) -> Pickled:
        # cloudpickle carries lambdas and notebook functions, which a process pool's pickle cannot.
        data = cloudpickle.dumps(value)
        if not self._is_dask or len(data) <= most:
            return [data]
        # As results of tasks, the pieces are sent once. Unlike scattered data, they can be made
        # again if their worker dies.
        return [self._send(bytes, data[i : i + _PIECE]) for i in range(0, len(data), _PIECE)]


def this_process() -> tuple[str, int]:
    """Differs between machines, and between a process and its forks."""
    return _IMPORT, os.getpid()


def run(caller: tuple[str, int], work: list[bytes], task: list[bytes]) -> bytes:
    """The worker's side: run pickled work, each pickle given in pieces."""
    result = error = None
    # A Dask worker may be a thread of the caller's process, whose own filters then apply.
    here = tuple(caller) == this_process()
    with nullcontext(list[Warning]()) if here else _CATCHER.catching() as caught:
        try:
            result = cloudpickle.loads(b"".join(work))(cloudpickle.loads(b"".join(task)))
        except Exception as raised:
            error = _portable(raised, RuntimeError), traceback.format_exc()
    return cloudpickle.dumps((result, [_portable(w, UserWarning) for w in caught], error))


class WorkerTraceback(Exception):
    """Shows where in the worker an error was raised."""


def _portable(raised: Exception, plain: type[Exception]) -> Exception:
    """The same, unless pickling would fail or change its message, as a custom __init__ can."""
    try:
        if str(cloudpickle.loads(cloudpickle.dumps(raised))) == str(raised):
            return raised
    except Exception:
        pass
    return plain(f"{type(raised).__name__}: {raised}")


class _Catcher:
    """Catches each thread's warnings apart.

    ``warnings.catch_warnings`` changes the whole process, so tasks that overlap in one worker
    would take each other's warnings, and the last to end would restore the wrong state.
    """

    def __init__(self) -> None:
        self._lock, self._restore = threading.Lock(), ExitStack()
        self._caught: dict[int, list[Warning]] = {}

    @contextmanager
    def catching(self) -> Iterator[list[Warning]]:
        thread = threading.get_ident()
        with self._lock:
            if not self._caught:
                self._restore.enter_context(warnings.catch_warnings())
                warnings.simplefilter("always", UserWarning)
                self._show, warnings.showwarning = warnings.showwarning, self._catch
            caught = self._caught[thread] = []
        try:
            yield caught
        finally:
            with self._lock:
                del self._caught[thread]
                if not self._caught:
                    self._restore.close()

    def _catch(
        self,
        message: Warning | str,
        category: type[Warning],
        filename: str,
        lineno: int,
        file: TextIO | None = None,
        line: str | None = None,
    ) -> None:
        caught = self._caught.get(threading.get_ident())
        if caught is None:
            self._show(message, category, filename, lineno, file, line)
        elif category is not ResourceWarning:
            caught.append(category(message) if isinstance(message, str) else message)


_CATCHER = _Catcher()
