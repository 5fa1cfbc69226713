"""Converting the constants and levels of a design to JSON's types, and back."""

import datetime
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from msmodels.errors import MsmodelsError

Json: TypeAlias = "bool | int | float | str | Sequence[Json] | Mapping[str, Json] | None"

_SEQUENCES = {"tuple": tuple, "set": set, "frozenset": frozenset, "list": list}
_SCALAR_TYPES = {"bool": bool, "int": int, "float": float, "str": str}


def encode(value: object) -> Json:
    """Strict JSON: anything but a finite scalar becomes ``{"type": ..., "value": ...}``."""
    if isinstance(value, np.datetime64 | datetime.date):
        return {"type": "date", "value": pd.Timestamp(value).isoformat()}
    if isinstance(value, np.generic) and not isinstance(value, np.timedelta64):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"type": "float", "value": repr(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    kind, content = _content(value)
    return {"type": kind, "value": [encode(item) for item in content]}


def _content(value: object) -> tuple[str, Iterable[object]]:
    if isinstance(value, Iterable) and type(value) in (*_SEQUENCES.values(), range):
        return type(value).__name__.replace("range", "list"), value
    # A dict would come back without its default, and an array of dates as whole numbers.
    if isinstance(value, dict) and not hasattr(value, "__missing__"):
        return "dict", value.items()
    if isinstance(value, np.ndarray | pd.Index) and value.dtype.kind not in "mM":
        return "array", [value.shape, np.asarray(value).ravel().tolist()]
    if isinstance(value, pd.Series):
        return "series", [value.index.tolist(), value.tolist()]
    if isinstance(value, pd.Interval):
        return "interval", [value.left, value.right, value.closed]
    if isinstance(value, type) and value in _SCALAR_TYPES.values():
        return "type", [value.__name__]
    raise MsmodelsError(
        f"A formula's value of type {type(value).__name__} cannot be stored. Use numbers, text, "
        "lists, plain dicts or arrays of them, or move it into a function of your own."
    )


def decode(stored: Any) -> Any:
    """The user's value, from what a file holds."""
    if not isinstance(stored, dict):
        return stored
    kind, value = stored["type"], stored["value"]
    if kind in ("date", "float"):
        return pd.Timestamp(value) if kind == "date" else float(value)
    items = [decode(item) for item in value]
    if kind == "array":
        return np.array(items[1]).reshape(items[0])
    if kind == "series":
        return pd.Series(items[1], index=items[0])
    if kind == "interval":
        return pd.Interval(*items)
    if kind == "type":
        return _SCALAR_TYPES[items[0]]
    return dict(items) if kind == "dict" else _SEQUENCES[kind](items)
