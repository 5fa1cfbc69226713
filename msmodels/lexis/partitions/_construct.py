"""Partitioned follow-up from a partitioned table, or from a folder of our own files."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from msmodels.errors import MsmodelsError
from msmodels.inputs import _date_text
from msmodels.inputs._table import Columns, as_frame, read_ids
from msmodels.lexis._lexis import Lexis
from msmodels.lexis.construct import _from_table
from msmodels.lexis.construct._states import given_categories, read_labels, state_order
from msmodels.lexis.operations import _parquet
from msmodels.lexis.partitions import _sources
from msmodels.lexis.partitions._column_types import common_types, types_of, with_types
from msmodels.lexis.partitions._partitions import (
    Partitions,
    frozen,
    refuse_shared_ids,
    shared_ids,
    span,
)
from msmodels.lexis.partitions._steps import Step, Whole, record_ids, take_step
from msmodels.lexis.records._frame import codes, state_columns, take
from msmodels.lexis.records._layout import State

#: Arguments that give a value for each row travel with the rows, in columns named so.
_GIVEN = "lex_given_"


@dataclass(frozen=True)
class Recipe:
    """The arguments of `Lexis` that say how to read the rows."""

    #: Whatever may be a column, an expression or an array: by argument, and clock if it has any.
    specs: Mapping[tuple[str, str | None], Any]
    states: Any
    censored: Any
    dayfirst: bool | None

    def ids(self, data: pd.DataFrame) -> Any:
        return read_ids(Columns(data), self.specs["id", None])

    def assemble(self, data: pd.DataFrame, alone: bool = False) -> Lexis:
        """``alone`` leaves out the checks on states that need to see all of them."""
        given = {name: data[name] for name in data if str(name).startswith(_GIVEN)}
        columns = Columns(data.drop(columns=list(given)))
        named: dict[str, Any] = {"entry": {}, "exit": {}}
        for (argument, clock), spec in self.specs.items():
            spec = given[spec].rename(None) if isinstance(spec, str) and spec in given else spec
            named[argument] = spec if clock is None else {**named[argument], clock: spec}
        ends, states = [named["entry_state"], named["exit_state"]], self.states
        if alone and states is None:
            ends = [data.get(spec, spec) if isinstance(spec, str) else spec for spec in ends]
            found = (read_labels(columns, spec, "states", [])[1] for spec in ends)
            states = list(dict.fromkeys(label for labels in found for label in labels))
        times = (named["entry"], named["exit"], named["duration"])
        course = (ends[0], ends[1], states, self.censored, named["event"])
        lex = _from_table.assemble(Lexis, columns.data, times, course, named["id"], self.dayfirst)
        if alone and self.states is None:
            used = np.union1d(codes(lex.data, "lex_state"), codes(lex.data, "lex_next"))
            return _with_states(lex, [lex.states[i] for i in used])
        return lex


def _with_states(lex: Lexis, states: list[State]) -> Lexis:
    place = np.array([states.index(s) if s in states else -1 for s in lex.states])
    state, following = (place[codes(lex.data, name)] for name in ("lex_state", "lex_next"))
    new = state_columns(states, state, following, lex.data["lex_event"].to_numpy())
    return lex._with(take(lex.data, None, new))


def build(
    data: Any,
    times: tuple[Any, Any, Any],
    course: tuple[Any, Any, Any, Any, Any],
    id: Any,
    dayfirst: bool | None,
    rules: tuple[str, bool],
    executor: Any,
) -> Whole:
    """The arguments are those of `_build.assemble`, then of `_build.conclude`."""
    entry_state, exit_state, states, censored, event = course
    named = {"entry": times[0], "exit": times[1], "duration": times[2], "id": id, "event": event}
    named |= {"entry_state": entry_state, "exit_state": exit_state}
    specs: dict[tuple[str, str | None], Any] = {}
    for argument, spec in named.items():
        by_clock = isinstance(spec, Mapping) and argument in ("entry", "exit")
        specs |= {(argument, k): v for k, v in (spec if by_clock else {None: spec}).items()}
    partitions, specs = _tables(data, specs, executor)
    partitions, recipe, types = _settled(partitions, Recipe(specs, states, censored, dayfirst))
    alone, together = (
        frozen(partial(recipe.assemble, alone=alone), specs.values()) for alone in (True, False)
    )
    whole = take_step(partitions, Step(alone, recipe.ids, together))
    if states is None:
        blank = Columns(pd.DataFrame({name: pd.Series(dtype=t) for name, t in types.items()}))
        ends = specs["entry_state", None], specs["exit_state", None]
        whole = _commonest_first(whole, given_categories(blank, *ends))
    concluded = partial(_from_table.conclude, zero_length=rules[0], validate=rules[1])
    return take_step(whole.partitions, Step(concluded))


def _tables(data: Any, specs: dict[Any, Any], executor: Any) -> tuple[Partitions, dict[Any, Any]]:
    """The partitions, with the arguments that are arrays as columns; and the specs naming those."""
    arrays, specs = {}, dict(specs)
    for number, ((argument, clock), spec) in enumerate(specs.items()):
        name = f"{_GIVEN}{number}"
        if _sources.is_dask(spec) and _sources.is_dask(data) and np.ndim(spec):
            data, specs[argument, clock] = data.assign(**{name: spec}), name
        elif isinstance(spec, list | range | np.ndarray | pd.Index | pd.Categorical):
            if np.ndim(spec) == 1:
                arrays[argument, name], specs[argument, clock] = pd.Series(spec).array, name
        elif _sources.is_dask(spec) or (
            pd.api.types.is_list_like(spec) and not isinstance(spec, tuple)
        ):
            raise MsmodelsError(
                f"With a partitioned table, {argument} cannot be a {type(spec).__name__}. Give a "
                "column name, an expression, a single value, an array in the order of the rows, "
                "or a column of the same Dask DataFrame."
            )
    if _sources.is_folder(data):
        partitions = _sources.folder_partitions(data, _sources.as_rows, executor)
    else:
        partitions = _sources.dask_partitions(data, executor)
    return _with_arrays(partitions.then(as_frame), arrays), specs


def _with_arrays(partitions: Partitions, arrays: Mapping[tuple[str, str], Any]) -> Partitions:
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


def _assign(columns: Mapping[str, Any], data: pd.DataFrame) -> pd.DataFrame:
    return data.assign(**columns)


def _look(recipe: Recipe, data: pd.DataFrame) -> dict[str, Any]:
    """What reading the rows of any partition must know of this one."""
    if not len(data):
        return {"size": 0}
    ids, written = recipe.ids(data), Columns(data)._written if recipe.dayfirst is None else {}
    telling = {
        name: [dates.texts[np.argmax(np.where(dates.either_way, part, 0))] for part in parts]
        for name, dates in written.items()
        for parts in [(dates.day, dates.month)]
    }
    indexed = data.index.nlevels == 1 and data.index.is_unique and not data.index.hasnans
    found = {"size": len(data), "types": types_of(data), "span": span(ids), "indexed": indexed}
    return found | {"dates": telling}


def _settled(partitions: Partitions, recipe: Recipe) -> tuple[Partitions, Recipe, dict[Any, Any]]:
    """Tables with rows, one type for each column and ids of their own; and how to read dates."""
    looks = list(partitions.map(partial(_look, recipe)))
    parts = tuple(part for part, look in zip(partitions.parts, looks, strict=True) if look["size"])
    looks = [look for look in looks if look["size"]]
    if not looks:
        raise MsmodelsError("data has no rows.")
    edges, spans = np.cumsum([0, *(x["size"] for x in looks)]), [x["span"] for x in looks]
    types = common_types([look["types"] for look in looks])
    partitions = Partitions(parts, partitions.executor, edges[-1]).then(partial(with_types, types))
    if recipe.specs["id", None] is not None:
        refuse_shared_ids(partitions, recipe.ids, spans)
    elif not all(x["indexed"] for x in looks) or len(shared_ids(partitions, recipe.ids, spans)):
        numbered = zip(partitions.parts, edges, strict=False)
        parts = tuple(part.then(partial(_numbered, first)) for part, first in numbered)
        partitions = replace(partitions, parts=parts)
    if recipe.dayfirst is None:
        recipe = replace(recipe, dayfirst=_dayfirst([look["dates"] for look in looks]))
    return partitions, recipe, types


def _numbered(first: int, data: pd.DataFrame) -> pd.DataFrame:
    return data.set_axis(pd.RangeIndex(first, first + len(data)), axis=0)


def _dayfirst(found: list[dict[str, list[str]]]) -> bool | None:
    """The order of day and month, if any date in any partition leaves no choice."""
    texts: dict[str, list[str]] = {}
    for own in found:
        for name, examples in own.items():
            texts.setdefault(name, []).extend(examples)
    dates = {name: _date_text.take_apart(own, name) for name, own in texts.items()}
    if any((d.either_way & (np.fmax(d.day, d.month) > 12)).any() for d in dates.values()):
        return _date_text.settle_dayfirst(dates)
    return None


def _commonest_first(whole: Whole, categories: list[State]) -> Whole:
    """The witnesses show which states there are, but not how many persons start in each."""
    lex = whole.prototypes
    starters = np.array([whole.tally.starters[state] for state in lex.states])
    start, end = codes(lex.data, "lex_state"), codes(lex.data, "lex_next")
    order = state_order(lex.states, start, end, starters, None, categories)
    return Whole.shaped(whole.partitions, _with_states(lex, order), whole.tally, whole.spans)


def from_folder(path: Any, executor: Any) -> Whole:
    """Files written by `to_parquet` or by a simulation, together or one at a time."""
    partitions = _sources.folder_partitions(path, _as_lexis, executor)
    layout = partitions.parts[0]()._layout
    known = layout.absorbing is not None
    whole = take_step(partitions, Step(partial(_like, _form(layout))), known)
    refuse_shared_ids(whole.partitions, record_ids, whole.spans)
    return whole


def _as_lexis(table: Any, name: str) -> Lexis:
    return _parquet.from_arrow(Lexis, table, repr(name))


def _form(layout: Any) -> tuple[Any, ...]:
    return list(layout.timescales), set(layout.breaks), set(layout.counts), layout.absorbing


def _like(form: tuple[Any, ...], lex: Lexis) -> Lexis:
    if _form(lex._layout) != form:
        raise MsmodelsError(
            "Its timescales, splitting, counts or absorbing states differ from the first file's. "
            "Keep one kind of follow-up in a folder."
        )
    return lex
