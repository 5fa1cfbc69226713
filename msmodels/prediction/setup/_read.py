"""Read the user's start rows, once. No later step of a prediction sees the user's table."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from msmodels._messages import some, unknown
from msmodels.errors import MsmodelsError
from msmodels.inputs._columns import as_covariate, numeric_column
from msmodels.inputs._containers import to_pandas
from msmodels.inputs._states import state_codes
from msmodels.inputs._table import as_table, by_label
from msmodels.inputs._times import dates_as_years
from msmodels.lexis._lexis import Lexis
from msmodels.lexis.records._frame import firsts
from msmodels.numerics._arrays import Floats, Ints
from msmodels.numerics.parallel._memory import refuse_if_too_many
from msmodels.prediction.setup._clocks import (
    warn_about_clocks,
    with_default_clock,
    without_early_clocks,
)
from msmodels.prediction.setup._graph import Graph
from msmodels.prediction.setup._start import Start, check_start, warn_of_unused_parameters
from msmodels.prediction.setup._study import Population, Request
from msmodels.reporting._groups import Groups
from msmodels.reporting._occupancy import RESERVED
from msmodels.timescales._declarations import Timescales
from msmodels.transitions._parts import SINCE_START

_LIVES_IN_A_GROUP = 100_000
#: By these the tables of Arrow, Polars and Dask are known.
_OF_TABLES = ("to_pandas", "collect_schema", "npartitions")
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
class StartTable:
    """The checked rows beside the user's table, in which other arguments may name columns."""

    rows: Start
    #: The rows as they were given, indexed as ``rows``.
    frame: pd.DataFrame
    #: What a Series is matched to.
    source: Lexis | pd.DataFrame

    def per_row(self, value: ArrayLike | str, name: str) -> Floats:
        """An argument that is a number, a column's name, or one value for each row."""
        if isinstance(value, str):
            if value not in self.frame:
                raise unknown(f"column for {name}:", value, self.frame.columns)
            value = self.frame[value]
        elif isinstance(value, pd.Series):
            if isinstance(self.source, Lexis):
                value = self.source._records.by_record(value, name)[
                    firsts(self.source._records.persons())
                ]
            elif (matched := by_label(value, self.source.index)) is not None:
                value = matched
            else:
                raise MsmodelsError(
                    f"{name} is a Series, so it is matched by label, but its index does not hold "
                    "each start row once. An array is matched by position."
                )
        if np.ndim(value) and np.shape(value) != (len(self.rows),):
            raise MsmodelsError(
                f"{name} must be a number or one for each of the {len(self.rows)} start rows; "
                f"got shape {np.shape(value)}."
            )
        numbers = numeric_column(pd.Series(np.atleast_1d(to_pandas(value))), name)
        return np.broadcast_to(numbers, len(self.rows))


def read_population(graph: Graph, start: Any, request: Request) -> Population:
    """The start rows of a prediction, with their groups, weights and numbers of lives."""
    table = read_start(graph, start)
    rows = table.rows
    if request.ci is not None:
        warn_of_unused_parameters(graph, rows)
    reserved = (*RESERVED, "simulation_se", "scenario", "from_state", "to_state")
    groups, group = Groups.of(table.frame, request.by, reserved)
    weight = table.per_row(1.0 if request.weights is None else request.weights, "weights")
    if (bad := ~(np.isfinite(weight) & (weight >= 0))).any():
        raise MsmodelsError(
            f"weights must be finite and not negative; see start rows {rows.labels(bad)}."
        )
    total = np.bincount(group, weight)
    if not total.all():
        raise MsmodelsError(f"The weights sum to 0{groups.place(int(total.argmin()))}.")
    kept = np.flatnonzero(weight)
    kept = kept[np.argsort(group[kept], kind="stable")]
    share = weight[kept] / total[group[kept]]
    n = np.ceil(_LIVES_IN_A_GROUP * share - 1e-6).clip(1)
    if request.n is not None:
        n = table.per_row(request.n, "n")[kept]
        if not (np.isfinite(n) & (n >= 1) & (n == np.floor(n))).all():
            raise MsmodelsError("n must be a whole number of lives, 1 or more, for each row.")
        refuse_if_too_many(n.sum(), "lives", "n")
    return Population(graph, rows.take(kept), groups, group[kept], share, n.astype(np.intp))


def read_start(graph: Graph, start: Any) -> StartTable:
    """Turn any form of ``start`` into rows, and refuse rows that the model cannot follow."""
    table, clocks = start_frame(graph, start), dict(graph.clocks)
    varying: set[str] = set()
    if isinstance(start, Lexis):
        # What varies in the records must not be taken as fixed: it runs on, or cannot be read.
        layout = start._layout
        others = {k: v for k, v in layout.timescales.items() if k not in clocks}
        clocks |= {name: None for name, restart in others.items() if restart is None}
        varying = {*others, *layout.counts, *layout.derived}
    state = read_states(graph, table)
    running = _clocks(graph, clocks, table)
    fixed = {"lex_state", *_NOT_CARRIED, *graph.processes, *running, *graph.counts}
    rows = Start(
        table.index,
        state,
        running,
        {name: _count(table, name) for name in graph.counts},
        {name: as_covariate(table[name]) for name in table if name not in fixed | varying},
    )
    if len(running) == 1:
        rows = with_default_clock(graph, rows)
    rows = without_early_clocks(graph, rows)
    check_start(graph, rows, table.columns)
    warn_about_clocks(graph, rows)
    return StartTable(rows, table, start if isinstance(start, Lexis | pd.DataFrame) else table)


def start_frame(graph: Graph, start: Any) -> pd.DataFrame:
    if isinstance(start, Lexis):
        first = start.data[firsts(start._records.persons())]
        table = first.set_axis(pd.Index(first["lex_id"].array), axis=0)
    elif isinstance(start, pd.DataFrame):
        table = start if start.index.is_unique else start.reset_index(drop=True)
    elif isinstance(start, Mapping | pd.Series) or any(hasattr(start, k) for k in _OF_TABLES):
        given = dict(start) if isinstance(start, pd.Series) else start
        table = as_table(given, "start", one_row=True, unique=False)
    elif pd.api.types.is_hashable(start):
        restarted = {name: 0.0 for name, at in graph.clocks.items() if start in (at or ())}
        table = pd.DataFrame({"lex_state": [start], **restarted})
    else:
        raise MsmodelsError(f"start must be a frame, a Lexis or a state, not {start!r}.")
    if not len(table):
        raise MsmodelsError("start has no rows.")
    if not table.columns.is_unique:
        twice = table.columns[table.columns.duplicated()]
        raise MsmodelsError(f"start has more than one column named {some(twice)}.")
    return table


def read_states(graph: Graph, table: pd.DataFrame) -> Ints:
    if graph.processes and set(graph.processes) <= set(table.columns):
        joint = [list(states.values()) for states in graph.processes.values()]
        for name, labels in zip(graph.processes, joint, strict=True):
            state_codes(table[name], dict.fromkeys(labels), f"state of {name}:")
        given = pd.MultiIndex.from_frame(table[list(graph.processes)].astype(object))
        return pd.MultiIndex.from_arrays(joint).get_indexer(given)
    if "lex_state" not in table:
        other = f", or a column for each of {some(graph.processes)}" if graph.processes else ""
        raise MsmodelsError(f"start needs a column 'lex_state' with each row's state{other}.")
    return state_codes(table["lex_state"], graph.states, "state in start:")


def _clocks(graph: Graph, clocks: Timescales, table: pd.DataFrame) -> dict[str, Floats]:
    ranges = {name: span for one in graph.estimates() for name, span in one.ranges.items()}
    values = {}
    for name, restart in clocks.items():
        if name in table:
            what = f"The clock {name!r}"
            years = dates_as_years(table[name], what, ranges.get(name))
            values[name] = numeric_column(pd.Series(years), what)
            if np.isinf(values[name]).any():
                raise MsmodelsError(f"The clock {name!r} is infinite in some start rows.")
        elif restart:
            values[name] = np.full(len(table), np.nan)
    return values | {SINCE_START: np.zeros(len(table))}


def _count(table: pd.DataFrame, name: str) -> Ints:
    values = (
        numeric_column(table[name], f"The count {name!r}")
        if name in table
        else np.zeros(len(table))
    )
    if not (np.isfinite(values) & (values >= 0) & (values == np.floor(values))).all():
        raise MsmodelsError(f"The count {name!r} must be a whole number, 0 or more, in every row.")
    return values.astype(np.intp)
