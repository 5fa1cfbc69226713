"""A Lexis as a Parquet file: ordinary columns, and its layout as JSON in the metadata.

Format 2 adds checksums of the pages and of the JSON, levels of any type, and the column
``lex_order`` where the timescales alone would not put the records back in order.
"""

import json
import os
import zlib
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np
import pandas as pd

from msmodels._atomic import atomic_file
from msmodels._messages import require, some
from msmodels.errors import MsmodelsError
from msmodels.inputs._columns import as_array
from msmodels.inputs._states import State
from msmodels.lexis.operations._stored_labels import (
    as_texts,
    is_native,
    label_as_json,
    label_from_json,
    levels_from_json,
)
from msmodels.lexis.records._follow_up import FollowUp
from msmodels.lexis.records._frame import RESERVED, frame, spare_name, take
from msmodels.lexis.records._layout import Layout
from msmodels.lexis.records._order import is_sorted, sort_keys, sort_order
from msmodels.numerics._arrays import Column

if TYPE_CHECKING:
    import pyarrow

PathLike = str | os.PathLike[str]
_KEY, _CHECKSUM = b"msmodels", b"msmodels.crc32"
_VERSION = 2
_STATE_COLUMNS = ("lex_state", "lex_next", "lex_target")


def to_parquet(records: FollowUp, path: PathLike) -> None:
    table, path = as_arrow(records), Path(path).expanduser()
    try:
        with atomic_file(path) as temporary:
            write_table(table, temporary)
    except OSError as error:
        raise MsmodelsError(f"Cannot write {str(path)!r}: {error}") from error


def from_parquet(path: PathLike) -> FollowUp:
    file = Path(path).expanduser()
    return from_arrow(read_table(file), str(file))


def write_table(table: "pyarrow.Table", file: Path) -> None:
    parquet = require("pyarrow.parquet", "Parquet", "parquet")
    parquet.write_table(table, os.fspath(file), write_page_checksum=True)


def read_table(file: Path) -> "pyarrow.Table":
    """Any Parquet file, whose pages must match the checksums that they have."""
    arrow = require("pyarrow", "Parquet", "parquet")
    parquet = require("pyarrow.parquet", "Parquet", "parquet")
    try:
        stream: BinaryIO = file.open("rb")
    except OSError as error:
        raise MsmodelsError(f"Cannot read {str(file)!r} as Parquet: {error}") from error
    try:
        with stream:
            source = parquet.ParquetFile(stream, page_checksum_verification=True)
            table = source.read()
            table.validate(full=True)
            if len(table) != source.metadata.num_rows:
                raise ValueError("it holds fewer or more rows than it says")
    except (OSError, ValueError, arrow.ArrowException) as error:
        raise MsmodelsError(
            f"Cannot read {str(file)!r} as Parquet. It is damaged, or in another format: {error}"
        ) from error
    return table


def as_arrow(records: FollowUp) -> "pyarrow.Table":
    """An Arrow table that describes itself. States are text in it, whatever their labels."""
    arrow, data = require("pyarrow", "Parquet", "parquet"), records.data.copy(deep=False)
    levels = []
    # Parquet itself remembers categories only if they are text and in use.
    for name, column in records.data.select_dtypes("category").items():
        known = column.cat.categories
        if name in _STATE_COLUMNS or not is_native(known):
            data[name] = column.cat.rename_categories(as_texts(known))
        if name not in _STATE_COLUMNS:
            dtype = None if known.inferred_type == "string" else str(known.dtype)
            levels.append([name, [label_as_json(known.tolist()), bool(column.cat.ordered), dtype]])
    order = None if is_sorted(sort_keys(records)) else _order_column(data)
    if order:
        data[order] = np.arange(len(data))
    try:
        table = arrow.Table.from_pandas(data, preserve_index=False)
    except (arrow.ArrowException, OverflowError) as error:
        raise MsmodelsError(
            f"Parquet needs one type in each column: {error.args[-1]}. Convert it, as to text."
        ) from error
    about = {
        "version": _VERSION,
        "states": label_as_json(records.states),
        "levels": levels,
        "stacked": records.stacked,
        "order": order,
        "layout": _layout_as_json(records.layout),
    }
    text = json.dumps(about).encode()
    return table.replace_schema_metadata(
        {**table.schema.metadata, _KEY: text, _CHECKSUM: _checksum(text)}
    )


def from_arrow(
    table: "pyarrow.Table", name: str, outside: Mapping[Hashable, Column] = {}
) -> FollowUp:
    """``outside`` holds columns that another program has moved into the names of folders."""
    about = _description(table.schema.metadata or {}, name)
    layout, states = _layout_from_json(about["layout"]), levels_from_json(about["states"])
    try:
        data = table.to_pandas()
    except (KeyError, TypeError, ValueError) as error:
        raise MsmodelsError(f"{name!r} is damaged: its column types are unreadable.") from error
    # Arrow's arrays are read-only.
    columns = {key: as_array(column).copy() for key, column in data.items()}
    columns |= {key: values for key, values in outside.items() if key not in columns}
    needed = [*RESERVED[: None if about["stacked"] else -1], *layout.timescales, *layout.counts]
    if lacking := [c for c in (*needed, about["order"]) if c is not None and c not in columns]:
        raise MsmodelsError(
            f"{name!r} lacks the column {some(lacking)}, which the records need. Another program "
            "has dropped or renamed it. Use the original file, or read this one with ms.read_table."
        )
    for key, (stored, ordered, dtype) in about["levels"]:
        if key in columns:
            columns[key] = _with_levels(columns[key], levels_from_json(stored, dtype), ordered)
    for key in columns.keys() & _STATE_COLUMNS:
        coded = pd.Categorical(columns[key]).rename_categories(str)
        numbers = coded.set_categories(as_texts(states)).codes
        if (numbers < 0).any():
            raise MsmodelsError(
                f"In {name!r}, {key} holds {some(coded[numbers < 0].unique())}, but the states "
                f"are {some(states, 12)}. Another program has changed it; use .relabel() instead."
            )
        columns[key] = pd.Categorical.from_codes(numbers, dtype=pd.CategoricalDtype(states))
    order = columns.pop(about["order"], None)
    return _in_order(
        FollowUp(frame(columns), layout), order, name, about["version"] > 1 and order is None
    )


def _order_column(data: pd.DataFrame) -> str:
    return spare_name("lex_order", list(data)) if "lex_order" in data else "lex_order"


def _checksum(text: bytes) -> bytes:
    return b"%08x" % zlib.crc32(text)


def _description(metadata: Mapping[bytes, bytes], name: str) -> dict[str, Any]:
    """The JSON in a file's metadata, verified, and in the form of the present version."""
    if _KEY not in metadata:
        raise MsmodelsError(
            f"{name!r} was not written by Lexis.to_parquet, or has lost its metadata. Read it "
            "with ms.read_table, and pass that to ms.Lexis or ms.Lexis.from_frame."
        )
    damaged = MsmodelsError(
        f"{name!r} is damaged: the description of its records does not match its checksum. "
        "Use another copy, or write it again."
    )
    try:
        about = json.loads(metadata[_KEY])
        version = int(about["version"])
    except (KeyError, TypeError, ValueError) as error:
        raise damaged from error
    if version > _VERSION:
        raise MsmodelsError(f"{name!r} was written by a newer msmodels. Upgrade to read it.")
    if (version > 1 or _CHECKSUM in metadata) and metadata.get(_CHECKSUM) != _checksum(
        metadata[_KEY]
    ):
        raise damaged
    if version == 1:
        levels = [[key, [*stored, None]] for key, stored in about["levels"]]
        about |= {"levels": levels, "stacked": False, "order": None}
    return about


def _with_levels(values: Column, levels: pd.Index, ordered: bool) -> Column:
    """A column with its levels back. One that was since given other values stays as it is."""
    coded = pd.Categorical(values)
    codes = coded.set_categories(levels if is_native(levels) else as_texts(levels)).codes
    if ((codes < 0) & (coded.codes >= 0)).any():
        return values
    return pd.Categorical.from_codes(codes, levels, ordered)


def _in_order(records: FollowUp, order: Column | None, name: str, checked: bool) -> FollowUp:
    """The records by person and time, wherever another program has put their rows.

    ``checked`` says that no two were written for one person and time.
    """
    keys = sort_keys(records)
    keys = keys if order is None else [keys[0], np.asarray(order)]
    if is_sorted(keys):
        return records
    records = records.with_data(take(records.data, sort_order(keys)))
    if checked and not is_sorted(sort_keys(records)):
        raise MsmodelsError(
            f"{name!r} holds two records for one person and time. If another program has joined "
            "files, give their persons different ids."
        )
    return records


def _layout_as_json(layout: Layout) -> dict[str, object]:
    return {
        "timescales": label_as_json(list(layout.timescales.items())),
        "durations": sorted(layout.durations),
        "breaks": {name: np.asarray(edges).tolist() for name, edges in layout.breaks.items()},
        "counts": label_as_json(list(layout.counts.items())),
        "absorbing": label_as_json(layout.absorbing),
        "processes": {
            name: label_as_json(list(states.items())) for name, states in layout.processes.items()
        },
        "derived": dict(layout.derived),
        "id_column": label_as_json(layout.id_column),
        "dayfirst": layout.dayfirst,
    }


def _layout_from_json(stored: dict[str, Any]) -> Layout:
    processes: dict[str, dict[State, State]] = {
        name: dict(label_from_json(states)) for name, states in stored["processes"].items()
    }
    return Layout(
        timescales=dict(label_from_json(stored["timescales"])),
        durations=frozenset(stored["durations"]),
        breaks={name: np.array(edges, dtype=float) for name, edges in stored["breaks"].items()},
        counts=dict(label_from_json(stored["counts"])),
        absorbing=label_from_json(stored["absorbing"]),
        processes=processes,
        derived=stored["derived"],
        id_column=stored["id_column"],
        dayfirst=stored["dayfirst"],
    )
