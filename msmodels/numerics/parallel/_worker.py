"""Running a task in another process, and bringing back its result, warnings or error."""

import os
import threading
import traceback
import uuid
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from typing import Any

import cloudpickle

_IMPORT = uuid.uuid4().hex


def this_process() -> tuple[str, int]:
    """Differs between machines, and between a process and its forks."""
    return _IMPORT, os.getpid()


def run(caller: tuple[str, int], work: list[bytes], task: list[bytes]) -> bytes:
    """Run pickled work, each pickle given in pieces."""
    result = error = None
    # A Dask worker may be a thread of the caller's process, whose own filters then apply.
    catching: Any = nullcontext([]) if tuple(caller) == this_process() else _CATCHER.catching()
    with catching as caught:
        try:
            result = cloudpickle.loads(b"".join(work))(cloudpickle.loads(b"".join(task)))
        except Exception as raised:
            error = _portable(raised, RuntimeError), traceback.format_exc()
    return cloudpickle.dumps((result, [_portable(w, UserWarning) for w in caught], error))


def unpack(answer: bytes) -> Any:
    result, messages, error = cloudpickle.loads(answer)
    for message in messages:
        warnings.warn(message, stacklevel=2)
    if error is not None:
        raise error[0] from WorkerTraceback(error[1])
    return result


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

    def _catch(self, message: Any, category: type[Warning], *place: Any, **more: Any) -> None:
        caught = self._caught.get(threading.get_ident())
        if caught is None:
            self._show(message, category, *place, **more)
        elif category is not ResourceWarning:
            caught.append(message)


_CATCHER = _Catcher()
