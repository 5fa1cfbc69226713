"""The rows from which lives and predictions start, checked before any work."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from msmodels._messages import some, unknown
from msmodels.errors import MsmodelsError
from msmodels.lexis._lexis import Lexis
from msmodels.lexis.records._frame import firsts
from msmodels.lexis.records._matching import by_record
from msmodels.numerics._arrays import Floats, Ints
from msmodels.prediction.setup._graph import Graph
from msmodels.transitions._parts import SINCE_START, plain

# What a record says of its own course has no meaning for a life that starts from it.
_NOT_CARRIED = [
    "lex_id",
    "lex_dur",
    "lex_next",
    "lex_event",
    "lex_source",
    "lex_target",
    "lex_draw",
]


@dataclass(frozen=True)
class Start:
    """Start rows as arrays."""

    #: The rows as they were given, indexed by the row or person that each stands for.
    table: pd.DataFrame
    #: Each row's place in ``Graph.states``.
    state: Ints
    #: Everything that advances, ``SINCE_START`` too. NaN for a clock that has not started.
    clocks: Mapping[str, Floats]
    counts: Mapping[str, Ints]
    #: What stays as it is, as NumPy arrays and Categoricals.
    covariates: Mapping[str, Any]
    #: The frame or Lexis that was given, to which a Series is matched. Not kept by `take`.
    given: Any = None

    def __len__(self) -> int:
        return len(self.state)

    def take(self, rows: Ints | slice) -> "Start":
        groups: list[Mapping[str, Any]] = [self.clocks, self.counts, self.covariates]
        taken = ({name: values[rows] for name, values in group.items()} for group in groups)
        return Start(self.table.iloc[rows], self.state[rows], *taken)

    def columns(self, read: Collection[str] | None, rows: Ints) -> dict[str, Any]:
        """The values at the start of the columns that are read (all of them, for None)."""
        every = {**self.clocks, **self.counts, **self.covariates}
        return {k: values[rows] for k, values in every.items() if read is None or k in read}

    def per_row(self, value: Any, name: str) -> Floats:
        """An argument that is a number, a column's name, or one value for each row."""
        if isinstance(value, str):
            if value not in self.table:
                raise unknown(f"column for {name}:", value, self.table.columns)
            value = self.table[value]
        elif isinstance(value, pd.Series):
            value = self._matched(value, name)
        if np.ndim(value) and np.shape(value) != (len(self),):
            raise MsmodelsError(
                f"{name} must be a number or one for each of the {len(self)} start rows; "
                f"got shape {np.shape(value)}."
            )
        return np.broadcast_to(_numbers(pd.Series(np.atleast_1d(value)), name), len(self))

    def _matched(self, series: pd.Series, name: str) -> pd.Series:
        if isinstance(self.given, Lexis):
            return by_record(self.given, series, name)[firsts(self.given._persons())]
        index = (self.given if isinstance(self.given, pd.DataFrame) else self.table).index
        if series.index.equals(index):
            return series
        if not (series.index.is_unique and index.isin(series.index).all()):
            raise MsmodelsError(
                f"{name} is a Series, so it is matched by label, but its index does not hold "
                "each start row once. An array is matched by position."
            )
        return series.reindex(index)

    def labels(self, rows: Any) -> str:
        return some(self.table.index[rows])


def read_start(graph: Graph, start: Any) -> Start:
    """Turn any form of ``start`` into rows, and refuse rows that the model cannot follow."""
    from msmodels.prediction.setup._start_checks import check_start

    table, clocks = _as_table(graph, start), dict(graph.clocks)
    moving: set[str] = set()
    if isinstance(start, Lexis):
        # What moves in the records must not stand still: it runs on, or cannot be read.
        layout = start._layout
        foreign = {k: v for k, v in layout.timescales.items() if k not in clocks}
        clocks |= {name: None for name, restart in foreign.items() if restart is None}
        moving = {*foreign, *layout.counts, *layout.derived}
    state = _states(graph, table)
    running = _clocks(clocks, table)
    fixed = {"lex_state", *_NOT_CARRIED, *graph.processes, *running, *graph.counts}
    rows = Start(
        table,
        state,
        running,
        {name: _count(table, name) for name in graph.counts},
        {name: plain(table[name]) for name in table if name not in fixed | moving},
        start,
    )
    check_start(graph, rows)
    return rows


def _as_table(graph: Graph, start: Any) -> pd.DataFrame:
    if isinstance(start, Lexis):
        first = start.data[firsts(start._persons())]
        table = first.set_axis(pd.Index(first["lex_id"].array), axis=0)
    elif isinstance(start, pd.DataFrame):
        table = start if start.index.is_unique else start.reset_index(drop=True)
    elif isinstance(start, Mapping | pd.Series):
        row = dict(start)
        table = pd.DataFrame(row, index=None if any(map(np.ndim, row.values())) else [0])
    elif hasattr(start, "to_pandas"):
        table = start.to_pandas()
    elif pd.api.types.is_hashable(start):
        fresh = {name: 0.0 for name, at in graph.clocks.items() if start in (at or ())}
        table = pd.DataFrame({"lex_state": [start], **fresh})
    else:
        raise MsmodelsError(f"start must be a frame, a Lexis or a state, not {start!r}.")
    if not len(table):
        raise MsmodelsError("start has no rows.")
    if not table.columns.is_unique:
        twice = table.columns[table.columns.duplicated()]
        raise MsmodelsError(f"start has more than one column named {some(twice)}.")
    return table


def _states(graph: Graph, table: pd.DataFrame) -> Ints:
    if graph.processes and set(graph.processes) <= set(table.columns):
        own = [list(states.values()) for states in graph.processes.values()]
        for name, labels in zip(graph.processes, own, strict=True):
            _find(table[name], dict.fromkeys(labels), f"state of {name}:")
        given = pd.MultiIndex.from_frame(table[list(graph.processes)].astype(object))
        return pd.MultiIndex.from_arrays(own).get_indexer(given)
    if "lex_state" not in table:
        other = f", or a column for each of {some(graph.processes)}" if graph.processes else ""
        raise MsmodelsError(f"start needs a column 'lex_state' with each row's state{other}.")
    return _find(table["lex_state"], graph.states, "state in start:")


def _find(column: pd.Series, states: Collection[Any], kind: str) -> Ints:
    codes, labels = pd.factorize(column, use_na_sentinel=False)
    number = {state: i for i, state in enumerate(states)}
    for label in labels:
        if label not in number:
            raise unknown(kind, label, states)
    return np.array([number[label] for label in labels], dtype=np.intp)[codes]


def _clocks(clocks: Mapping[str, Any], table: pd.DataFrame) -> dict[str, Floats]:
    values = {}
    for name, restart in clocks.items():
        if name in table:
            values[name] = _numbers(table[name], f"The clock {name!r}")
            if np.isinf(values[name]).any():
                raise MsmodelsError(f"The clock {name!r} is infinite in some start rows.")
        elif restart:
            values[name] = np.full(len(table), np.nan)
    if not values:
        given = table["time"] if "time" in table else pd.Series(np.zeros(len(table)))
        values["time"] = _numbers(given, "The clock 'time'")
    return values | {SINCE_START: np.zeros(len(table))}


def _count(table: pd.DataFrame, name: str) -> Ints:
    values = _numbers(table[name], f"The count {name!r}") if name in table else np.zeros(len(table))
    if not (np.isfinite(values) & (values >= 0) & (values == np.floor(values))).all():
        raise MsmodelsError(f"The count {name!r} must be a whole number, 0 or more, in every row.")
    return values.astype(np.intp)


def _numbers(column: pd.Series, what: str) -> Floats:
    if column.isna().all():
        return np.full(len(column), np.nan)
    values = plain(column)
    if not isinstance(values, np.ndarray) or values.dtype.kind not in "iuf":
        raise MsmodelsError(
            f"{what} must hold numbers, not {some(column.dropna().iloc[:1])}. "
            "ms.decimal_year turns dates into numbers."
        )
    return values.astype(float)
