"""Folders of Parquet files: each file as a partition, and partitions as files."""

import os
import re
from collections.abc import Callable, Hashable, Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd

from msmodels._atomic import atomic_folder
from msmodels._messages import require, some
from msmodels.errors import MsmodelsError
from msmodels.inputs._columns import as_array
from msmodels.inputs._containers import to_pandas
from msmodels.inputs.files._parquet import parquet_files, partition_columns
from msmodels.lexis.operations._parquet import PathLike, read_table, write_table
from msmodels.lexis.partitions._partitions import Part, Partitions, Value
from msmodels.numerics._arrays import Column
from msmodels.numerics.parallel._chunks import Executor

if TYPE_CHECKING:
    import pyarrow

#: The columns that the names of a file's folders give, as ``sex=F`` does.
Outside: TypeAlias = Mapping[Hashable, Column]
_OURS = re.compile(r"part-\d+-of-(\d+)\.parquet")


def is_folder(data: object) -> bool:
    return isinstance(data, str | os.PathLike) and os.path.isdir(os.path.expanduser(data))


def folder_partitions(
    path: PathLike,
    read: Callable[["pyarrow.Table", str, Outside], Value],
    executor: Executor | None,
) -> Partitions[Value]:
    """One part for each Parquet file. ``read`` takes its Arrow table, name and other columns."""
    require("pyarrow.parquet", "Parquet", "parquet")
    folder = Path(path).expanduser().resolve()
    names = parquet_files(folder)
    if not names:
        raise MsmodelsError(f"The folder {str(folder)!r} holds no Parquet files.")
    _refuse_incomplete(folder, names)
    keys = partition_columns(folder, names)
    parts = tuple(
        Part[Value](
            repr(name.as_posix()),
            partial(_read, folder, name, _stamp(folder / name), keys.iloc[i : i + 1], read),
        )
        for i, name in enumerate(names)
    )
    return Partitions(parts, executor)


def _refuse_incomplete(folder: Path, names: list[Path]) -> None:
    """Our own files say how many they are."""
    sets = {(name.parent, int(hit[1])) for name in names if (hit := _OURS.fullmatch(name.name))}
    expected = {place / _file_name(i + 1, total) for place, total in sets for i in range(total)}
    if lacking := sorted(name.as_posix() for name in expected - set(names)):
        raise MsmodelsError(
            f"The folder {str(folder)!r} is incomplete: it lacks {some(lacking)}. To use the other "
            "files alone, rename them."
        )


def _file_name(number: int, total: int) -> str:
    return f"part-{number:05}-of-{total:05}.parquet"


def _stamp(file: Path) -> tuple[int, int]:
    status = file.stat()
    return status.st_size, status.st_mtime_ns


def _read(
    folder: Path, name: Path, stamp: tuple[int, int], keys: pd.DataFrame, read: Callable[..., Value]
) -> Value:
    file = folder / name
    if file.exists() and _stamp(file) != stamp:
        raise MsmodelsError(f"{str(file)!r} has changed since the Lexis was made. Make it again.")
    table = read_table(file)
    rows = np.zeros(len(table), dtype=np.intp)
    return read(table, name.as_posix(), {key: as_array(keys[key]).take(rows) for key in keys})


def as_rows(table: "pyarrow.Table", name: str, outside: Outside) -> pd.DataFrame:
    """A file's rows, with the columns that its folders give."""
    data = to_pandas(table)
    return data.assign(**{str(k): values for k, values in outside.items() if k not in data})


def write_folder(path: PathLike, tables: Iterable["pyarrow.Table"]) -> Path:
    """Write Arrow tables as a new folder, which appears complete or not at all.

    The files are written here and not by workers, so that none can still be writing after an
    error or an interrupt.
    """
    folder = Path(path).expanduser().resolve()
    try:
        with atomic_folder(folder) as temporary:
            total = 0
            for total, table in enumerate(tables, 1):
                write_table(table, temporary / str(total))
            for number in range(1, total + 1):
                (temporary / str(number)).rename(temporary / _file_name(number, total))
    except OSError as error:
        raise MsmodelsError(f"Cannot write {str(folder)!r}: {error}") from error
    return folder
