"""Reading a Parquet file, or a folder of them whose subfolders are named as in ``sex=F``."""

import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pandas as pd

from msmodels._messages import require
from msmodels.inputs.files._options import ReadOptions

_SUFFIXES = (".parquet", ".parq", ".pq")
_MISSING = "__HIVE_DEFAULT_PARTITION__"
_WHOLE = r"0|-?[1-9]\d*"
#: By pandas' name for a type, how its values are written. Codes such as 007 are text.
_WRITTEN = {
    "int": _WHOLE,
    "float": r"-?((0|[1-9]\d*)(\.\d+)?([eE][-+]\d+)?|inf)|nan|NaN",
    "bool": "(?i)true|false",
    "date": r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d:[\d.]+(Z|[-+][\d:]+)?)?",
}


def read_parquet(file: Path, options: ReadOptions) -> pd.DataFrame:
    pyarrow = require("pyarrow", "Reading Parquet", "parquet")
    frame = _read_folder(file) if file.is_dir() else pd.read_parquet(file)
    pyarrow.default_memory_pool().release_unused()  # or it keeps a copy's worth
    for name, column in frame.items():
        kind = pd.api.types.infer_dtype(column) if column.dtype == object else None
        if kind == "date":
            frame[name] = column.astype("M8[us]")
        elif kind == "decimal":
            numbers = column.astype(float)
            # Databases export long ids as decimals, which floats would round into each other.
            long = (numbers.abs() >= 2**53).any()
            frame[name] = column.map("{:f}".format, na_action="ignore") if long else numbers
    return frame


def _read_folder(folder: Path) -> pd.DataFrame:
    import pyarrow.parquet

    names = parquet_files(folder)
    tables = [pyarrow.parquet.read_table(folder / name, partitioning=None) for name in names]
    frame = pyarrow.concat_tables(tables, promote_options="permissive").to_pandas()
    rows = np.repeat(np.arange(len(names)), [len(table) for table in tables])
    keys = partition_columns(folder, names)
    return frame.assign(**{key: keys[key].array.take(rows) for key in keys if key not in frame})


def parquet_files(folder: Path) -> list[Path]:
    """The files with data in a folder and below it, relative to it; part.2 before part.10."""

    def natural(name: Path) -> list[int | str]:
        return [int(s) if i % 2 else s for i, s in enumerate(re.split(r"(\d+)", name.as_posix()))]

    names = sorted((file.relative_to(folder) for file in folder.rglob("*")), key=natural)
    return [name for name in names if _holds_data(folder, name)]


def _holds_data(folder: Path, name: Path) -> bool:
    if any(word.startswith((".", "_")) for word in name.parts) or not (folder / name).is_file():
        return False
    if name.suffix.lower() in _SUFFIXES:
        return True
    with (folder / name).open("rb") as file:
        return file.read(4) == b"PAR1"


def partition_columns(folder: Path, names: Sequence[Path]) -> pd.DataFrame:
    """A row for each file, with the values that the names of its folders give.

    A column has the type that pandas noted in the files, or else the one that fits all its values.
    """
    import pyarrow.parquet

    pairs = ([word.partition("=") for word in name.parts[:-1]] for name in names)
    rows = [{unquote(key): unquote(text) for key, sign, text in row if sign} for row in pairs]
    texts = pd.DataFrame(rows, dtype=object)
    noted = {}
    if len(texts.columns):
        with suppress(OSError, ValueError):  # damage is reported when the file is read
            about = pyarrow.parquet.read_schema(folder / names[0]).pandas_metadata or {}
            noted = {column["name"]: column["pandas_type"] for column in about.get("columns", ())}
    for key, column in texts.items():
        texts[key] = _typed(column.mask(column == _MISSING), noted.get(key))
    return texts


def _typed(texts: pd.Series, noted: str | None) -> pd.Series:
    known = texts.dropna()
    fitting = [kind for kind, form in _WRITTEN.items() if known.str.fullmatch(form).all()]
    if noted not in (None, "categorical"):
        fitting = [kind for kind in fitting if kind in str(noted)]
    match fitting[:1]:
        case ["int"] if all(abs(int(text)) < 2**63 for text in known):
            values = known.map(int).astype("Int64" if texts.hasnans else np.int64)
        case ["float"]:
            values = known.astype(float)
        case ["bool"]:
            values = (known.str.lower() == "true").astype("boolean" if texts.hasnans else bool)
        case ["date"] if known.str.contains(r":.*[-+Z]").any():
            values = pd.to_datetime(known, format="ISO8601", utc=True)
        case ["date"]:
            values = pd.Series(known.to_numpy(str).astype("M8[us]"), known.index)
        case _:
            values = known
    values = values.reindex(texts.index)
    return values.astype("category") if noted == "categorical" else values
