"""Where partitions come from and go to: a Dask DataFrame, or a folder of Parquet files."""

import os
import re
import shutil
import sys
import uuid
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pandas as pd

from msmodels._messages import require, some
from msmodels.errors import MsmodelsError
from msmodels.lexis.partitions._partitions import Part, Partitions

_SUFFIXES = (".parquet", ".parq", ".pq")
_OURS = re.compile(r"part-\d+-of-(\d+)\.parquet")
_HIVE_MISSING = "__HIVE_DEFAULT_PARTITION__"


def is_folder(data: Any) -> bool:
    return isinstance(data, str | os.PathLike) and os.path.isdir(os.path.expanduser(data))


def is_dask(data: Any) -> bool:
    return "dask" in sys.modules and sys.modules["dask"].is_dask_collection(data)


def is_partitioned(data: Any) -> bool:
    if isinstance(data, str | os.PathLike) and not os.path.exists(os.path.expanduser(data)):
        raise MsmodelsError(
            f"There is no folder {os.fspath(data)!r}. data must be a table or a folder of Parquet "
            "files; ms.read_table reads files."
        )
    return is_folder(data) or (is_dask(data) and hasattr(data, "columns"))


def refuse_executor(executor: Any) -> None:
    if executor is not None:
        raise MsmodelsError(
            "executor= is for a Dask DataFrame or a folder of Parquet files. Leave it out here."
        )


def dask_partitions(frame: Any, executor: Any) -> Partitions:
    """Each part carries only its own tasks, so that it is light to send to a worker."""
    from dask.optimization import cull

    pieces = frame.to_delayed()
    graph = dict(pieces[0].dask)
    parts = tuple(
        Part(f"partition {i}", partial(_compute, cull(graph, [piece.key])[0], piece.key))
        for i, piece in enumerate(pieces)
    )
    return Partitions(parts, _active_client() if executor is None else executor)


def _compute(graph: dict[Any, Any], key: Any) -> pd.DataFrame:
    from dask.delayed import Delayed

    # Persisted data and shuffles between workers exist only on their cluster.
    remote = any(type(task).__name__ == "Future" or "p2p" in str(k) for k, task in graph.items())
    return Delayed(key, graph).compute(scheduler=None if remote else "sync", optimize_graph=False)


def _active_client() -> Any:
    try:
        return sys.modules["distributed"].default_client()
    except (KeyError, ValueError):
        return None


def folder_partitions(path: Any, read: Callable[[Any, str], Any], executor: Any) -> Partitions:
    """One part for each Parquet file. ``read`` takes its Arrow table and its name."""
    require("pyarrow.parquet", "Parquet", "parquet")
    folder = Path(path).expanduser().resolve()
    names = sorted((file.relative_to(folder) for file in folder.rglob("*")), key=_natural)
    names = [name for name in names if _holds_data(folder, name)]
    if not names:
        raise MsmodelsError(f"The folder {str(folder)!r} holds no Parquet files.")
    _refuse_incomplete(folder, names)
    parts = tuple(
        Part(repr(name.as_posix()), partial(_read, folder, name, _stamp(folder / name), read))
        for name in names
    )
    return Partitions(parts, executor)


def _natural(name: Path) -> list[Any]:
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
    sets = {(name.parent, int(own[1])) for name in names if (own := _OURS.fullmatch(name.name))}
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


def _read(folder: Path, name: Path, stamp: tuple[int, int], read: Callable[..., Any]) -> Any:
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


def as_rows(table: Any, name: str) -> pd.DataFrame:
    """A file's rows, with a column for each folder above it that is named as in ``sex=F``."""
    data = table.to_pandas()
    for key, is_pair, text in (unquote(word).partition("=") for word in name.split("/")[:-1]):
        if is_pair and key not in data.columns:
            value = int(text) if re.fullmatch(r"0|-?[1-9]\d*", text) else text
            data[key] = None if text == _HIVE_MISSING else value
    return data


def write_folder(path: Any, tables: Iterable[Any]) -> Path:
    """Write Arrow tables as a new folder, which appears complete or not at all.

    The files are written here and not by workers, so that none can still be writing after an
    error or an interrupt.
    """
    parquet = require("pyarrow.parquet", "Parquet", "parquet")
    folder = Path(path).expanduser().resolve()
    unfinished = folder.with_name(f".{folder.name}.{uuid.uuid4().hex}.partial")
    try:
        _refuse_occupied(folder)
        unfinished.mkdir()
        total = 0
        for total, table in enumerate(tables, 1):
            parquet.write_table(table, os.fspath(unfinished / str(total)))
        for number in range(1, total + 1):
            (unfinished / str(number)).rename(unfinished / _file_name(number, total))
        _refuse_occupied(folder)
        if folder.exists():
            folder.rmdir()
        unfinished.rename(folder)
    except OSError as error:
        raise MsmodelsError(f"Cannot write {str(folder)!r}: {error}") from error
    finally:
        shutil.rmtree(unfinished, ignore_errors=True)
    return folder


def _refuse_occupied(folder: Path) -> None:
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise MsmodelsError(
            f"{str(folder)!r} exists and is not an empty folder. Nothing is overwritten: choose "
            "another name, or remove it first."
        )
