"""Wording that errors and warnings share."""

import difflib
import functools
import importlib
import inspect
import os
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import ModuleType
from typing import SupportsInt

import numpy as np
import pandas as pd

from msmodels.errors import MsmodelsError, MsmodelsWarning

# as_transition dispatches through functools.
_INSIDE = (os.path.dirname(__file__) + os.sep, functools.__file__)
_COLLECTED: ContextVar[list[object] | None] = ContextVar("collected_warnings", default=None)


@contextmanager
def collected_warnings() -> Iterator[list[object]]:
    """Gather this thread's messages to `warn`, in place of giving them."""
    messages: list[object] = []
    token = _COLLECTED.set(messages)
    try:
        yield messages
    finally:
        _COLLECTED.reset(token)


def warn(message: object) -> None:
    """Warn at the user's line, however deep in the package the cause was found."""
    if (collected := _COLLECTED.get()) is not None:
        collected.append(message)
        return
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_INSIDE):
        frame, level = frame.f_back, level + 1
    warnings.warn(str(message), MsmodelsWarning, stacklevel=level)


def some(values: Iterable[object], limit: int = 5) -> str:
    """The first few values, and how many more there are."""
    items = list(values)
    shown = ", ".join(repr(v.item() if isinstance(v, np.generic) else v) for v in items[:limit])
    return shown if len(items) <= limit else f"{shown} and {len(items) - limit:,} more"


def name_ids(ids: Iterable[object]) -> str:
    """The first few distinct ids."""
    return f"ids {some(pd.Series(ids).drop_duplicates())}"


def counted(number: SupportsInt, noun: str) -> str:
    """Such as "1 row" or "1,200 rows"."""
    return f"{int(number):,} {noun}{'' if number == 1 else 's'}"


def unknown(kind: str, name: object, known: Iterable[object]) -> MsmodelsError:
    """The error for a name that is not among the known ones, with the nearest match."""
    options = list(known)
    folded = {str(option).casefold(): option for option in options}
    close = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    hint = f" Did you mean {some([folded[close[0]]])}?" if close else ""
    return MsmodelsError(
        f"Unknown {kind} {some([name])}.{hint} Choose from: {some(options, 12) or 'none'}."
    )


def require(module: str, purpose: str, extra: str | None = None) -> ModuleType:
    """Import an optional library, or say what to install."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = f"'msmodels[{extra}]'" if extra else module.partition(".")[0]
        raise MsmodelsError(f"{purpose} needs {module}: pip install {package}") from error
