"""A Lexis as a Parquet file: ordinary columns, and its layout as JSON in the metadata."""

import json
import os
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from msmodels._atomic import atomic_file
from msmodels._messages import require
from msmodels.errors import MsmodelsError
from msmodels.inputs._columns import as_array
from msmodels.inputs._states import State
from msmodels.lexis.records._follow_up import FollowUp
from msmodels.lexis.records._frame import codes, frame
from msmodels.lexis.records._layout import Layout

if TYPE_CHECKING:
    import pyarrow

PathLike = str | os.PathLike[str]
_KEY = b"msmodels"
_VERSION = 1
_STATE_COLUMNS = ("lex_state", "lex_next", "lex_target")


def to_parquet(records: FollowUp, path: PathLike) -> None:
    parquet = require("pyarrow.parquet", "Parquet", "parquet")
    table, path = as_arrow(records), Path(path).expanduser()
    try:
        with atomic_file(path) as temporary:
            parquet.write_table(table, os.fspath(temporary))
    except OSError as error:
        raise MsmodelsError(f"Cannot write {str(path)!r}: {error}") from error


def from_parquet(path: PathLike) -> FollowUp:
    parquet = require("pyarrow.parquet", "Parquet", "parquet")
    name = os.fspath(Path(path).expanduser())
    try:
        with open(name, "rb") as file:
            table = parquet.ParquetFile(file).read()
    except (OSError, ValueError) as error:
        raise MsmodelsError(f"Cannot read {name!r} as Parquet: {error}") from error
    return from_arrow(table, name)


def as_arrow(records: FollowUp) -> "pyarrow.Table":
    """An Arrow table that describes itself. States are text in it, whatever their labels."""
    arrow, data = require("pyarrow", "Parquet", "parquet"), records.data
    texts = _texts(records.states)
    states = {
        c: pd.Categorical.from_codes(codes(data, c), texts) for c in _STATE_COLUMNS if c in data
    }
    # Parquet itself remembers categories only if they are text and in use.
    levels = {
        name: [_as_json(column.cat.categories.tolist()), bool(column.cat.ordered)]
        for name, column in data.items()
        if isinstance(column.dtype, pd.CategoricalDtype)
        and name not in states
        and column.cat.categories.inferred_type in ("string", "integer", "floating", "boolean")
    }
    about = {
        "version": _VERSION,
        "states": _as_json(records.states),
        "levels": list(levels.items()),
    }
    try:
        table = arrow.Table.from_pandas(data.assign(**states), preserve_index=False)
    except (arrow.ArrowException, OverflowError) as error:
        raise MsmodelsError(
            f"Parquet needs one type in each column: {error.args[-1]}. Convert it, as to text."
        ) from error
    text = json.dumps({**about, "layout": _layout_as_json(records.layout)})
    return table.replace_schema_metadata({**table.schema.metadata, _KEY: text.encode()})


def from_arrow(table: "pyarrow.Table", name: str) -> FollowUp:
    if _KEY not in (table.schema.metadata or {}):
        raise MsmodelsError(
            f"{name!r} was not written by Lexis.to_parquet. Read it with ms.read_table, and pass "
            "that to ms.Lexis or ms.Lexis.from_frame."
        )
    about = json.loads(table.schema.metadata[_KEY])
    if about["version"] > _VERSION:
        raise MsmodelsError(f"{name!r} was written by a newer msmodels. Upgrade to read it.")
    data, states = table.to_pandas(), _labels(about["states"])
    columns = {name: as_array(column) for name, column in data.items()}
    for name, (levels, ordered) in about["levels"]:
        columns[name] = pd.Categorical(columns[name]).set_categories(levels, ordered=ordered)
    kind = pd.CategoricalDtype(pd.Index(list(states), tupleize_cols=False))
    for name in columns.keys() & _STATE_COLUMNS:
        numbers = pd.Categorical(columns[name]).set_categories(_texts(states)).codes
        columns[name] = pd.Categorical.from_codes(numbers, dtype=kind)
    copies = {name: values.copy() for name, values in columns.items()}  # Arrow's are read-only
    return FollowUp(frame(copies), _layout_from_json(about["layout"]))


def _texts(states: Iterable[State]) -> list[str]:
    texts = [str(state) for state in states]
    return texts if len(set(texts)) == len(texts) else [repr(state) for state in states]


def _as_json(label: object) -> object:
    if isinstance(label, list | tuple):
        return [_as_json(part) for part in label]
    label = label.item() if isinstance(label, np.generic) else label
    if label is not None and not isinstance(label, str | int | float):
        raise MsmodelsError(
            f"The label {label!r} cannot be stored. Relabel it as text or a number."
        )
    return label


def _labels(value: Any) -> Any:
    """The reverse of `_as_json`: lists were tuples."""
    return tuple(map(_labels, value)) if isinstance(value, list) else value


def _layout_as_json(layout: Layout) -> dict[str, object]:
    return {
        "timescales": _as_json(list(layout.timescales.items())),
        "durations": sorted(layout.durations),
        "breaks": {name: np.asarray(edges).tolist() for name, edges in layout.breaks.items()},
        "counts": _as_json(list(layout.counts.items())),
        "absorbing": _as_json(layout.absorbing),
        "processes": {
            name: _as_json(list(states.items())) for name, states in layout.processes.items()
        },
        "derived": dict(layout.derived),
        "id_column": _as_json(layout.id_column),
        "dayfirst": layout.dayfirst,
    }


def _layout_from_json(stored: dict[str, Any]) -> Layout:
    processes: dict[str, dict[State, State]] = {
        name: dict(_labels(states)) for name, states in stored["processes"].items()
    }
    return Layout(
        timescales=dict(_labels(stored["timescales"])),
        durations=frozenset(stored["durations"]),
        breaks={name: np.array(edges, dtype=float) for name, edges in stored["breaks"].items()},
        counts=dict(_labels(stored["counts"])),
        absorbing=_labels(stored["absorbing"]),
        processes=processes,
        derived=stored["derived"],
        id_column=stored["id_column"],
        dayfirst=stored["dayfirst"],
    )
