"""Partitioned follow-up from a Dask DataFrame or a folder of Parquet files."""

import os
import re
import sys
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from msmodels._messages import warn
from msmodels.errors import MsmodelsError
from msmodels.inputs import _date_text
from msmodels.inputs._states import State
from msmodels.inputs._table import Table, as_table, by_position, read_ids
from msmodels.lexis.construct._from_table import Arguments, assemble, conclude
from msmodels.lexis.construct._states import given_categories, read_labels, state_order
from msmodels.lexis.operations import _parquet
from msmodels.lexis.partitions._column_types import Dtype, Found, common_types, types_of, with_types
from msmodels.lexis.partitions._folders import as_rows, folder_partitions, is_folder
from msmodels.lexis.partitions._partitions import (
    Part,
    Partitions,
    Span,
    refuse_shared_ids,
    shared_ids,
    snapshot,
    span,
)
from msmodels.lexis.partitions._steps import Partitioned, Step, record_ids, take_step
from msmodels.lexis.records._follow_up import FollowUp
from msmodels.lexis.records._frame import codes, state_columns, take
from msmodels.lexis.records._layout import Layout
from msmodels.numerics._arrays import Column
from msmodels.numerics.parallel._chunks import Executor

#: Arguments that give a value for each row travel with the rows, in columns named so.
_GIVEN = "lex_given_"
#: The steps of Dask that move rows.
_REORDERING = "Shuffle|Rearrange|Merge|Join|Sort|SetIndex|Sample|DropDuplicates"
_BY_ROW = ("entry", "exit", "duration", "id", "event", "entry_state", "exit_state")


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


def build(
    data: Any, given: Arguments, zero_length: str, validate: bool, executor: Executor | None
) -> Partitioned:
    """`assemble` and `conclude` on each partition, with all else settled over them together."""
    partitions, given, specs = _tables(data, given, executor)
    partitions, given, types = _settled(partitions, given)
    alone, together = (snapshot(partial(_assemble, given, one), specs) for one in (True, False))
    whole = take_step(partitions, Step(alone, partial(_ids, given), together))
    if given.states is None:
        blank = Table(pd.DataFrame({name: pd.Series(dtype=t) for name, t in types.items()}))
        categories = given_categories(blank, given.entry_state, given.exit_state)
        whole = _commonest_first(whole, categories)
    concluded = partial(conclude, zero_length=zero_length, validate=validate)
    return take_step(whole.partitions, Step(concluded))


def _mapped(given: Arguments, change: Callable[[str, Any], object]) -> Arguments:
    """Change each argument that may be a column, an expression or an array."""
    new = given._asdict()
    for name in _BY_ROW:
        spec = new[name]
        several = isinstance(spec, Mapping) and name in ("entry", "exit")
        new[name] = {k: change(name, v) for k, v in spec.items()} if several else change(name, spec)
    return Arguments(**new)


def _ids(given: Arguments, data: pd.DataFrame) -> Column:
    return read_ids(Table(data), given.id)


def _assemble(given: Arguments, alone: bool, data: pd.DataFrame) -> FollowUp:
    """``alone`` leaves out the checks on states that need to see all of them."""
    arrays = {name: data[name].rename(None) for name in data if str(name).startswith(_GIVEN)}
    given = _mapped(given, lambda _, x: arrays.get(x, x) if isinstance(x, str) else x)
    columns = Table(data.drop(columns=list(arrays)))
    if not alone or given.states is not None:
        return assemble(columns.data, given)
    ends = [
        data.get(x, x) if isinstance(x, str) and x not in given.not_columns else x
        for x in (given.entry_state, given.exit_state)
    ]
    found = (x for end in ends for x in read_labels(columns, end, "states", given.not_columns)[1])
    given = given._replace(entry_state=ends[0], exit_state=ends[1], states=[*dict.fromkeys(found)])
    records = assemble(columns.data, given)
    used = np.union1d(codes(records.data, "lex_state"), codes(records.data, "lex_next"))
    return _with_states(records, [records.states[i] for i in used])


def _with_states(records: FollowUp, states: list[State]) -> FollowUp:
    place = np.array([states.index(s) if s in states else -1 for s in records.states])
    state, following = (place[codes(records.data, name)] for name in ("lex_state", "lex_next"))
    new = state_columns(states, state, following, records.data["lex_event"].to_numpy())
    return records.with_data(take(records.data, None, new))


def _tables(
    data: Any, given: Arguments, executor: Executor | None
) -> tuple[Partitions[pd.DataFrame], Arguments, list[object]]:
    """The partitions with any arrays as columns; the arguments that name those; and each spec."""
    arrays, specs = {}, list[object]()

    def as_column(argument: str, spec: Any) -> object:
        nonlocal data
        name, spec = f"{_GIVEN}{len(specs)}", by_position(spec)
        if is_dask(spec) and is_dask(data) and np.ndim(spec):
            data, spec = data.assign(**{name: spec}), name
        elif isinstance(spec, list | range | np.ndarray | pd.Index | ExtensionArray):
            if np.ndim(spec) == 1:
                arrays[argument, name], spec = pd.Series(spec).array, name
        elif is_dask(spec) or (pd.api.types.is_list_like(spec) and not isinstance(spec, tuple)):
            raise MsmodelsError(
                f"With a partitioned table, {argument} cannot be a {type(spec).__name__}. Give a "
                "column name, an expression, a single value, an array in the order of the rows, "
                "or a column of the same Dask DataFrame."
            )
        specs.append(spec)
        return spec

    given = _mapped(given, as_column)
    if is_folder(data):
        partitions = folder_partitions(data, as_rows, executor)
    else:
        partitions = dask_partitions(data, executor)
    if arrays:
        _check_row_order(data, partitions, next(iter(arrays))[0])
    return _with_arrays(partitions.then(as_table), arrays), given, specs


def _check_row_order(data: Any, partitions: Partitions[pd.DataFrame], argument: str) -> None:
    """An array is matched by position, but the rows may not be where its maker saw them."""
    remedy = f"Put {argument} in a column of the table before it is partitioned, and give its name."
    steps = list(data.expr.walk()) if hasattr(data, "expr") else []
    if any(re.search(_REORDERING, type(step).__name__) for step in steps):
        raise MsmodelsError(
            f"{argument} is an array, but the Dask DataFrame has been shuffled, sorted or merged, "
            f"so its rows are in another order. {remedy}"
        )
    sources = [step.operand("frame") for step in steps if type(step).__name__ == "FromPandas"]
    regrouped = is_folder(data) and any("=" in part.name for part in partitions.parts)
    # from_pandas sorts by the index, and a persisted shuffle shows only in the index.
    if regrouped or not all(
        [*(x.index.is_monotonic_increasing for x in sources), *partitions.map(_index_rises)]
    ):
        warn(
            f"{argument} is an array, and is matched to the rows in the order of the partitions, "
            f"which seems not to be that of the table they came from. {remedy}"
        )


def _index_rises(data: pd.DataFrame) -> bool:
    return data.index.dtype.kind not in "iu" or data.index.is_monotonic_increasing


def _with_arrays(
    partitions: Partitions[pd.DataFrame], arrays: Mapping[tuple[str, str], Column]
) -> Partitions[pd.DataFrame]:
    if not arrays:
        return partitions
    edges = np.cumsum([0, *partitions.map(len)])
    for (argument, _), values in arrays.items():
        if len(values) != edges[-1]:
            raise MsmodelsError(f"{argument} has {len(values):,} values for {edges[-1]:,} rows.")
    parts = (
        part.then(partial(_assign, {name: v[a:b].copy() for (_, name), v in arrays.items()}))
        for part, a, b in zip(partitions.parts, edges, edges[1:], strict=False)
    )
    return replace(partitions, parts=tuple(parts))


def _assign(columns: Mapping[str, Column], data: pd.DataFrame) -> pd.DataFrame:
    return data.assign(**columns)


@dataclass(frozen=True)
class _Survey:
    """What reading the rows of any partition must know of this one."""

    size: int
    types: Found
    span: Span
    #: Whether its index can serve as ids.
    indexed: bool
    #: For each column of dates as text, those that say most about the order of day and month.
    dates: dict[str, list[str]]


def _survey(given: Arguments, data: pd.DataFrame) -> _Survey | None:
    if not len(data):
        return None
    ids, written = _ids(given, data), Table(data)._written if given.dayfirst is None else {}
    telling = {
        name: [dates.texts[np.argmax(np.where(dates.order_unknown, part, 0))] for part in parts]
        for name, dates in written.items()
        for parts in [(dates.day, dates.month)]
    }
    indexed = data.index.nlevels == 1 and data.index.is_unique and not data.index.hasnans
    return _Survey(len(data), types_of(data), span(ids), indexed, telling)


def _settled(
    partitions: Partitions[pd.DataFrame], given: Arguments
) -> tuple[Partitions[pd.DataFrame], Arguments, dict[Hashable, Dtype]]:
    """Tables with rows, one type for each column and ids of their own; and how to read dates."""
    found = list(partitions.map(partial(_survey, given)))
    parts, surveys = tuple(compress(partitions.parts, found)), list(filter(None, found))
    if not surveys:
        raise MsmodelsError("data has no rows.")
    edges, spans = np.cumsum([0, *(x.size for x in surveys)]), [x.span for x in surveys]
    types, ids_of = common_types([x.types for x in surveys]), partial(_ids, given)
    partitions = Partitions(parts, partitions.executor, edges[-1]).then(partial(with_types, types))
    if given.id is not None:
        refuse_shared_ids(partitions, ids_of, spans)
    elif not all(x.indexed for x in surveys) or len(shared_ids(partitions, ids_of, spans)):
        numbered = zip(partitions.parts, edges, strict=False)
        parts = tuple(part.then(partial(_numbered, first)) for part, first in numbered)
        partitions = replace(partitions, parts=parts)
    if given.dayfirst is None:
        given = given._replace(dayfirst=_dayfirst([x.dates for x in surveys]))
    return partitions, given, types


def _numbered(first: int, data: pd.DataFrame) -> pd.DataFrame:
    return data.set_axis(pd.RangeIndex(first, first + len(data)), axis=0)


def _dayfirst(found: list[dict[str, list[str]]]) -> bool | None:
    """The order of day and month, if any date in any partition leaves no choice."""
    texts: dict[str, list[str]] = {}
    for dates_of in found:
        for name, examples in dates_of.items():
            texts.setdefault(name, []).extend(examples)
    dates = {name: _date_text.parse_dates(some, name) for name, some in texts.items()}
    if any((d.order_unknown & (np.fmax(d.day, d.month) > 12)).any() for d in dates.values()):
        return _date_text.infer_dayfirst(dates)
    return None


def _commonest_first(whole: Partitioned, categories: list[State]) -> Partitioned:
    """The prototypes show which states there are, but not how many persons start in each."""
    records = whole.prototypes
    starters = np.array([whole.tally.starters[state] for state in records.states])
    start, end = codes(records.data, "lex_state"), codes(records.data, "lex_next")
    order = state_order(records.states, start, end, starters, None, categories)
    return Partitioned.shaped(
        whole.partitions, _with_states(records, order), whole.tally, whole.spans
    )


def from_folder(path: _parquet.PathLike, executor: Executor | None) -> Partitioned:
    """Files written by `to_parquet` or by a simulation, together or one at a time."""
    partitions = folder_partitions(path, _parquet.from_arrow, executor)
    layout = partitions.parts[0]().layout
    known = layout.absorbing is not None
    whole = take_step(partitions, Step(partial(_like, _form(layout))), known)
    refuse_shared_ids(whole.partitions, record_ids, whole.spans)
    return whole


def _form(layout: Layout) -> tuple[object, ...]:
    return list(layout.timescales), set(layout.breaks), set(layout.counts), layout.absorbing


def _like(form: tuple[object, ...], records: FollowUp) -> FollowUp:
    if _form(records.layout) != form:
        raise MsmodelsError(
            "Its timescales, splitting, counts or absorbing states differ from the first file's. "
            "Keep one kind of follow-up in a folder."
        )
    return records
