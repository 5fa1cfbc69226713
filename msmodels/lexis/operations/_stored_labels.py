"""States and the levels of categorical columns as JSON, and back."""

import datetime as dt
from collections.abc import Iterable
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from msmodels.errors import MsmodelsError

#: The types of level that Parquet holds as they are. Others are written as text.
_NATIVE = ("string", "integer", "floating", "boolean", "empty")
_FROM_TEXT = {"timestamp": pd.Timestamp, "date": dt.date.fromisoformat, "decimal": Decimal}


def as_texts(labels: Iterable[object]) -> list[str]:
    """Distinct texts for distinct labels."""
    texts = [str(label) for label in labels]
    return texts if len(set(texts)) == len(texts) else [repr(label) for label in labels]


def is_native(levels: pd.Index) -> bool:
    return levels.inferred_type in _NATIVE


def label_as_json(label: object) -> object:
    if isinstance(label, list | tuple):
        return [label_as_json(part) for part in label]
    label = label.item() if isinstance(label, np.generic) else label
    if label is None or isinstance(label, str | int | float):
        return label
    if isinstance(label, pd.Interval):
        return {"interval": label_as_json([label.left, label.right, label.closed])}
    if isinstance(label, pd.Period):
        return {"period": [label.ordinal, label.freqstr]}
    if isinstance(label, dt.timedelta):
        return {"timedelta": pd.Timedelta(label).value}
    for kind, name in ((dt.datetime, "timestamp"), (dt.date, "date"), (Decimal, "decimal")):
        if isinstance(label, kind):
            return {name: str(label)}
    raise MsmodelsError(f"The label {label!r} cannot be stored. Relabel it as text or a number.")


def label_from_json(value: Any) -> Any:
    match value:
        case list():
            return tuple(map(label_from_json, value))
        case {"interval": parts}:
            return pd.Interval(*label_from_json(parts))
        case {"period": [ordinal, frequency]}:
            return pd.Period(ordinal=ordinal, freq=frequency)
        case {"timedelta": nanoseconds}:
            return pd.Timedelta(nanoseconds)
        case dict():
            ((name, text),) = value.items()
            return _FROM_TEXT[name](text)
    return value


def levels_from_json(stored: list[Any], dtype: str | None = None) -> pd.Index:
    return pd.Index(list(label_from_json(stored)), dtype=dtype, tupleize_cols=False)
