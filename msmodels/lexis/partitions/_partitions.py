"""Partitions as functions that make them, and passes over them that hold few at a time."""

import re
from collections.abc import Callable, Generator, Hashable, Iterable, Mapping
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Generic, TypeVar, cast

import numpy as np
import pandas as pd

from msmodels._messages import collected_warnings, name_ids
from msmodels.errors import MsmodelsError
from msmodels.inputs._caller import callers_variables
from msmodels.lexis.records._warnings import warn_once_each
from msmodels.numerics._arrays import Column
from msmodels.numerics.parallel._chunks import Executor, map_chunks

Value = TypeVar("Value")
Result = TypeVar("Result")
#: The lowest and highest id of a partition; None if they have no order.
Span = tuple[Hashable, Hashable] | None
_WORTH_THREADS = 200_000
_IDS_AT_ONCE = 5_000_000


@dataclass(frozen=True)
class Part(Generic[Value]):
    """One partition: where it comes from, and the steps that it has been through since."""

    name: str
    source: Callable[[], object]
    steps: tuple[Callable[..., object], ...] = ()

    def then(self, step: Callable[[Value], Result]) -> "Part[Result]":
        return Part(self.name, self.source, (*self.steps, step))

    def __call__(self) -> Value:
        with collected_warnings():  # each step warned when it was added
            value = self.source()
            for step in self.steps:
                value = step(value)
        return cast(Value, value)  # `then` has checked the types


@dataclass(frozen=True)
class Partitions(Generic[Value]):
    """All the partitions, and where work on them runs."""

    parts: tuple[Part[Value], ...]
    executor: Executor | None = None
    #: Their rows together, once these have been counted.
    rows: int = 0

    def __len__(self) -> int:
        return len(self.parts)

    def __reduce__(self) -> tuple[object, ...]:
        return Partitions, (self.parts, None, self.rows)

    def then(self, step: Callable[[Value], Result]) -> "Partitions[Result]":
        return Partitions(tuple(part.then(step) for part in self.parts), self.executor, self.rows)

    def map(self, work: Callable[[Value], Result]) -> Generator[Result, None, None]:
        """Yield the work on each partition, in order. Its warnings come last, with their totals."""
        visit, threads = partial(_visit, work), self.rows > _WORTH_THREADS
        messages: list[object] = []
        answers = map_chunks(visit, self.parts, self.executor, threads=threads, label="Partitions")
        with closing(answers):
            for answer, met in answers:
                messages += met
                yield answer
        warn_once_each(messages)


def _visit(work: Callable[[Value], Result], part: Part[Value]) -> tuple[Result, list[object]]:
    try:
        with collected_warnings() as messages:
            return work(part()), messages
    except MsmodelsError as error:
        raise MsmodelsError(f"In {part.name}: {error}") from error


def snapshot(
    function: Callable[[Value], Result], specs: Iterable[object]
) -> Callable[[Value], Result]:
    """A copy that gives the same answer later and on a worker, whatever the caller's variables do.

    ``specs`` are its arguments that may be expressions, and so name variables with ``@``.
    """
    import cloudpickle

    names = {n for spec in specs if isinstance(spec, str) for n in re.findall(r"@(\w+)", spec)}
    known = callers_variables()
    call = partial(
        _with_variables, {name: known[name] for name in names if name in known}, function
    )
    try:
        return cloudpickle.loads(cloudpickle.dumps(call))
    except Exception as error:
        raise MsmodelsError(
            f"Work on partitions must be possible to pickle, but this is not: {error}."
        ) from error


def _with_variables(
    variables: Mapping[str, object], function: Callable[[Value], Result], value: Value
) -> Result:
    # Expressions look for variables in the nearest frame that is not ours. This makes one.
    return eval("__call__()", {**variables, "__call__": partial(function, value)})


def refuse_array(spec: object, what: str) -> None:
    if pd.api.types.is_list_like(spec):
        raise MsmodelsError(
            f"With partitioned follow-up, {what} must be a column name, an expression or a single "
            "value. Put the values in a column of the table, or use .collect()."
        )


def span(ids: Column) -> Span:
    """The lowest and highest id, if they have an order."""
    values = pd.Series(np.asarray(ids))
    try:
        return values.min(), values.max()
    except TypeError:
        return None


def shared_ids(
    partitions: Partitions[Value], ids_of: Callable[[Value], Column], spans: list[Span]
) -> pd.Series:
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
    partitions: Partitions[Value], ids_of: Callable[[Value], Column], spans: list[Span]
) -> None:
    ids = shared_ids(partitions, ids_of, spans)
    if len(ids):
        places = [partitions.parts[i].name for i in ids.index[ids == ids.iloc[0]][:2]]
        raise MsmodelsError(
            f"Each person must lie in one partition, but some lie in several ({name_ids(ids)}; the "
            f"first is in {' and '.join(places)}). Partition by id: with Dask, "
            "frame.shuffle(on=id).to_parquet(folder)."
        )


def _apart(spans: list[Span]) -> bool:
    try:
        return all(a[1] < b[0] for a, b in pairwise(sorted(spans)))  # type: ignore[type-var, index, operator]
    except TypeError:
        return False


def _ids_in_group(
    ids_of: Callable[[Value], Column], group: int, groups: int, part: Value
) -> pd.Series:
    ids = pd.Series(pd.unique(np.asarray(ids_of(part))))
    if groups == 1:
        return ids
    return ids[pd.util.hash_pandas_object(ids, index=False) % groups == group]
