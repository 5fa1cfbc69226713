"""Partitions as functions that make them, and passes over them that hold few at a time."""

import re
from collections.abc import Callable, Generator, Iterable, Mapping
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from msmodels._messages import collected_warnings
from msmodels.errors import MsmodelsError
from msmodels.inputs._query import callers_variables
from msmodels.lexis.records._frame import name_ids
from msmodels.lexis.records._warnings import warn_once_each
from msmodels.numerics.parallel._chunks import map_chunks

_WORTH_THREADS = 200_000
_IDS_AT_ONCE = 5_000_000


@dataclass(frozen=True)
class Part:
    """One partition: where it comes from, and the steps that it has been through since."""

    name: str
    source: Callable[[], Any]
    steps: tuple[Callable[[Any], Any], ...] = ()

    def then(self, *steps: Callable[[Any], Any]) -> "Part":
        return replace(self, steps=(*self.steps, *steps))

    def __call__(self) -> Any:
        with collected_warnings():  # each step warned when it was added
            value = self.source()
            for step in self.steps:
                value = step(value)
        return value


@dataclass(frozen=True)
class Partitions:
    """All the partitions, and where work on them runs."""

    parts: tuple[Part, ...]
    executor: Any = None
    #: Their rows together, once these have been counted.
    rows: int = 0

    def __len__(self) -> int:
        return len(self.parts)

    def __reduce__(self) -> tuple[Any, ...]:
        return Partitions, (self.parts, None, self.rows)

    def then(self, *steps: Callable[[Any], Any]) -> "Partitions":
        return replace(self, parts=tuple(part.then(*steps) for part in self.parts))

    def map(self, work: Callable[[Any], Any]) -> Generator[Any, None, None]:
        """Yield the work on each partition, in order. Its warnings come last, with their totals."""
        visit, threads = partial(_visit, work), self.rows > _WORTH_THREADS
        messages: list[object] = []
        answers = map_chunks(visit, self.parts, self.executor, threads=threads, label="Partitions")
        with closing(answers):
            for answer, met in answers:
                messages += met
                yield answer
        warn_once_each(messages)


def _visit(work: Callable[[Any], Any], part: Part) -> tuple[Any, list[object]]:
    try:
        with collected_warnings() as messages:
            return work(part()), messages
    except MsmodelsError as error:
        raise MsmodelsError(f"In {part.name}: {error}") from error


def frozen(function: Callable[..., Any], specs: Iterable[Any]) -> Callable[..., Any]:
    """A copy that gives the same answer later and elsewhere, whatever the caller's variables do.

    ``specs`` are its arguments that may be expressions, and so name variables with ``@``.
    """
    import cloudpickle

    names = {n for spec in specs if isinstance(spec, str) for n in re.findall(r"@(\w+)", spec)}
    known = callers_variables()
    call = partial(_among, {name: known[name] for name in names if name in known}, function)
    try:
        return cloudpickle.loads(cloudpickle.dumps(call))
    except Exception as error:
        raise MsmodelsError(
            f"Work on partitions must be possible to pickle, but this is not: {error}."
        ) from error


def _among(variables: Mapping[str, Any], function: Callable[..., Any], *args: Any) -> Any:
    # Expressions look for variables in the nearest frame that is not ours. This makes one.
    return eval("__call__()", {**variables, "__call__": partial(function, *args)})


def refuse_array(spec: Any, what: str) -> None:
    if pd.api.types.is_list_like(spec):
        raise MsmodelsError(
            f"With partitioned follow-up, {what} must be a column name, an expression or a single "
            "value. Put the values in a column of the table, or use .collect()."
        )


def span(ids: Any) -> tuple[Any, Any] | None:
    """The lowest and highest id, if they have an order."""
    values = pd.Series(np.asarray(ids))
    try:
        return values.min(), values.max()
    except TypeError:
        return None


def shared_ids(partitions: Partitions, ids_of: Callable[[Any], Any], spans: list[Any]) -> pd.Series:
    """Some ids that lie in several partitions, indexed by those partitions; or none."""
    if not _apart(spans):
        groups = 1 + partitions.rows // _IDS_AT_ONCE
        for group in range(groups):
            found = partitions.map(partial(_ids_in_group, ids_of, group, groups))
            ids = pd.concat(list(found), keys=range(len(partitions))).droplevel(1)
            if (twice := ids.duplicated(keep=False)).any():
                return ids[twice]
    return pd.Series([], dtype=object)


def refuse_shared_ids(
    partitions: Partitions, ids_of: Callable[[Any], Any], spans: list[Any]
) -> None:
    ids = shared_ids(partitions, ids_of, spans)
    if len(ids):
        places = [partitions.parts[i].name for i in ids.index[ids == ids.iloc[0]][:2]]
        raise MsmodelsError(
            f"Each person must lie in one partition, but some lie in several ({name_ids(ids)}; the "
            f"first is in {' and '.join(places)}). Partition by id: with Dask, "
            "frame.shuffle(on=id).to_parquet(folder)."
        )


def _apart(spans: list[Any]) -> bool:
    try:
        ordered = sorted(spans)
        return all(ordered[i][1] < ordered[i + 1][0] for i in range(len(ordered) - 1))
    except TypeError:
        return False


def _ids_in_group(ids_of: Callable[[Any], Any], group: int, groups: int, part: Any) -> pd.Series:
    ids = pd.Series(pd.unique(np.asarray(ids_of(part))))
    if groups == 1:
        return ids
    return ids[pd.util.hash_pandas_object(ids, index=False) % groups == group]
