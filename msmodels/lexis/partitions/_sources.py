"""Where partitions come from and go to: a Dask DataFrame, or a folder of Parquet files."""

import os
import re
import sys
from collections.abc import Callable, Hashable, Iterable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import unquote

import pandas as pd

from msmodels._atomic import atomic_folder
from msmodels._messages import require, some
from msmodels.errors import MsmodelsError
from msmodels.lexis.operations._parquet import PathLike
from msmodels.lexis.partitions._partitions import Part, Partitions, Value
from msmodels.numerics.parallel._chunks import Executor

if TYPE_CHECKING:
    import pyarrow

_SUFFIXES = (".parquet", ".parq", ".pq")
_OURS = re.compile(r"part-\d+-of-(\d+)\.parquet")
_HIVE_MISSING = "__HIVE_DEFAULT_PARTITION__"


def is_folder(data: object) -> bool:
    return isinstance(data, str | os.PathLike) and os.path.isdir(os.path.expanduser(data))


def is_dask(data: object) -> bool:
    return "dask" in sys.modules and sys.modules["dask"].is_dask_collection(data)


def is_partitioned(data: object) -> bool:
    if isinstance(data, str | os.PathLike) and not os.path.exists(os.path.expanduser(data)):
        raise MsmodelsError(
            f"There is no folder {os.fspath(data)!r}. data must be a table or a folder of Parquet "
            "files; ms.read_table reads files."
        )
    return is_folder(data) or (is_dask(data) and hasattr(data, "columns"))


def refuse_executor(executor: Executor | None) -> None:
    if executor is not None:
        raise MsmodelsError(
            "executor= is for a Dask DataFrame or a folder of Parquet files. Leave it out here."
        )


def dask_partitions(frame: Any, executor: Executor | None) -> Partitions[pd.DataFrame]:
    """Each part carries only its own tasks, so that it is light to send to a worker."""
    from dask.optimization import cull

    pieces = frame.to_delayed()
    graph = dict(pieces[0].dask)
    parts = tuple(
        Part[pd.DataFrame](
            f"partition {i}", partial(_compute, cull(graph, [piece.key])[0], piece.key)
        )
        for i, piece in enumerate(pieces)
    )
    return Partitions(parts, _active_client() if executor is None else executor)


def _compute(graph: dict[Hashable, object], key: Hashable) -> pd.DataFrame:
    from dask.delayed import Delayed

    # Persisted data and shuffles between workers exist only on their cluster.
    remote = any(type(task).__name__ == "Future" or "p2p" in str(k) for k, task in graph.items())
    return Delayed(key, graph).compute(scheduler=None if remote else "sync", optimize_graph=False)


def _active_client() -> Executor | None:
    try:
        return sys.modules["distributed"].default_client()
    except (KeyError, ValueError):
        return None


def folder_partitions(
    path: PathLike, read: Callable[["pyarrow.Table", str], Value], executor: Executor | None
) -> Partitions[Value]:
    """One part for each Parquet file. ``read`` takes its Arrow table and its name."""
    require("pyarrow.parquet", "Parquet", "parquet")
    folder = Path(path).expanduser().resolve()
    names = sorted((file.relative_to(folder) for file in folder.rglob("*")), key=_natural)
    names = [name for name in names if _holds_data(folder, name)]
    if not names:
        raise MsmodelsError(f"The folder {str(folder)!r} holds no Parquet files.")
    _refuse_incomplete(folder, names)
    parts = tuple(
        Part[Value](
            repr(name.as_posix()), partial(_read, folder, name, _stamp(folder / name), read)
        )
        for name in names
    )
    return Partitions(parts, executor)


def _natural(name: Path) -> list[int | str]:
    """Puts part.2 before part.10."""
    return [int(s) if i % 2 else s for i, s in enumerate(re.split(r"(\d+)", name.as_posix()))]


def _holds_data(folder: Path, name: Path) -> bool:
    if any(word.startswith((".", "_")) for word in name.parts) or not (folder / name).is_file():
        return False
    if name.suffix.lower() in _SUFFIXES:
        return True
    with (folder / name).open("rb") as file:
        return file.read(4) == b"PAR1"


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


def _read(folder: Path, name: Path, stamp: tuple[int, int], read: Callable[..., Value]) -> Value:
    import pyarrow.parquet

    file = folder / name
    try:
        with file.open("rb") as stream:
            changed = _stamp(file) != stamp
            table = None if changed else pyarrow.parquet.ParquetFile(stream).read()
    except (OSError, ValueError) as error:
        raise MsmodelsError(f"Cannot read {str(file)!r} as Parquet: {error}") from error
    if changed:
        raise MsmodelsError(f"{str(file)!r} has changed since the Lexis was made. Make it again.")
    return read(table, name.as_posix())


def as_rows(table: "pyarrow.Table", name: str) -> pd.DataFrame:
    """A file's rows, with a column for each folder above it that is named as in ``sex=F``."""
    data = table.to_pandas()
    for key, is_pair, text in (unquote(word).partition("=") for word in name.split("/")[:-1]):
        if is_pair and key not in data.columns:
            value = int(text) if re.fullmatch(r"0|-?[1-9]\d*", text) else text
            data[key] = None if text == _HIVE_MISSING else value
    return data


def write_folder(path: PathLike, tables: Iterable["pyarrow.Table"]) -> Path:
    """Write Arrow tables as a new folder, which appears complete or not at all.

    The files are written here and not by workers, so that none can still be writing after an
    error or an interrupt.
    """
    parquet = require("pyarrow.parquet", "Parquet", "parquet")
    folder = Path(path).expanduser().resolve()
    try:
        with atomic_folder(folder) as temporary:
            total = 0
            for total, table in enumerate(tables, 1):
                parquet.write_table(table, os.fspath(temporary / str(total)))
            for number in range(1, total + 1):
                (temporary / str(number)).rename(temporary / _file_name(number, total))
    except OSError as error:
        raise MsmodelsError(f"Cannot write {str(folder)!r}: {error}") from error
    return folder
