"""Whether the start rows hold all that the transitions within their reach will read."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from msmodels._messages import some, unknown, warn
from msmodels.errors import MsmodelsError
from msmodels.numerics._arrays import Bools, Ints
from msmodels.numerics._ties import TIE
from msmodels.prediction.setup._function_checks import refuse_shared_rows
from msmodels.prediction.setup._graph import Exit, Graph
from msmodels.prediction.setup._start_warnings import warn_about_start
from msmodels.transitions._parts import SINCE_START, Frame, Multiplier

if TYPE_CHECKING:
    from msmodels.prediction.setup._start import Start

_ROWS_AT_ONCE = 200_000


def check_start(graph: Graph, start: "Start") -> None:
    """Refuse missing columns and values, unseen levels and impossible first rates."""
    leads = graph.reach()
    unstarted = {name: graph.reach(without=name) for name, at in graph.clocks.items() if at}
    for exit in graph.exits:
        origin = graph.number[exit.origin]
        rows = np.flatnonzero(leads[start.state, origin])
        if not len(rows):
            continue
        # A clock that restarts on every way here need not have started.
        needed = {name: reach[start.state, origin] for name, reach in unstarted.items()}
        for part in exit.parts:
            clock = {part.baseline.timescale} if part.baseline else set()
            read = clock.union(*(factor.columns or () for factor in part.multipliers))
            full = clock.union(*((f.columns or frozenset()) - f.optional for f in part.multipliers))
            for name in sorted(read - set(exit.context)):
                where = needed.get(name, leads[start.state, origin]) & (name in full)
                _require(start, exit, name, where, _restart_hint(graph, start, exit, name))
            for factor in part.multipliers:
                for block in np.array_split(rows, 1 + len(rows) // _ROWS_AT_ONCE):
                    _try(start, exit, factor, block, needed, start.state[block] == origin)
        for name in needed:
            _check_started(graph, start, exit, name, needed[name])
    refuse_shared_rows(graph, start)
    warn_about_start(graph, start)


def _restart_hint(graph: Graph, start: "Start", exit: Exit, name: str) -> str:
    """Starting a forgotten restarting clock at 0 would end the error and give a wrong answer."""
    if name not in graph.clocks or graph.number[exit.origin] in start.state or graph.processes:
        return ""
    return f" If it is the time since entry to that state, say timescales={ {name: exit.origin} }."


def _check_started(graph: Graph, start: "Start", exit: Exit, name: str, needed: Bools) -> None:
    """A hazard may provide for a clock that has not started, but in its own state it has."""
    inside = np.array([state in (graph.clocks[name] or ()) for state in graph.states])
    rows = np.flatnonzero(needed & inside[start.state] & np.isnan(start.clocks[name]))
    if not len(rows):
        return
    trial = exit.frame(start.columns(None, rows[:100]), len(rows[:100]), None)
    factors = (factor for part in exit.parts for factor in part.multipliers)
    if not any(_reads(f, trial, name) if f.columns is None else name in f.columns for f in factors):
        return
    state = graph.states[start.state[rows[0]]]
    problem = (
        f"{exit} needs {name!r}, which is missing in {len(rows):,} start rows "
        f"({start.labels(rows)}) although they are in {some([state])}, where it runs. "
    )
    if name not in start.table:
        raise MsmodelsError(f"{problem}Give it a value: 0 for those who have just entered.")
    # The records behind a fit may lack it too, for those who entered before their follow-up.
    warn(f"{problem}It stays missing, as if it had not started, unless you give it a value.")


def _require(start: "Start", exit: Exit, name: str, needed: Bools, hint: str = "") -> None:
    every = {**start.clocks, **start.counts, **start.covariates}
    if name not in every:
        nearest = unknown("column", name, [k for k in every if k != SINCE_START])
        raise MsmodelsError(f"{exit} needs {name!r}, which start lacks. {nearest}{hint}")
    missing = needed & np.asarray(pd.isna(every[name]))
    if missing.any():
        raise MsmodelsError(
            f"{exit} needs {name!r}, which is missing in {missing.sum():,} start rows "
            f"({start.labels(missing)}). Give it a value there, or leave those rows out."
        )


def _try(
    start: "Start", exit: Exit, factor: Multiplier, rows: Ints, needed: dict[str, Bools], now: Bools
) -> None:
    """Evaluate a factor just after the start, as if each row had reached this exit at once."""
    columns = start.columns(factor.columns, rows)
    for name in columns.keys() & start.clocks.keys():
        if name in needed:
            columns[name] = np.where(needed[name][rows], columns[name], 0.0)
        columns[name] = columns[name] + 10 * TIE
    frame = exit.frame(columns, len(rows), factor.columns)
    try:
        with np.errstate(all="ignore"):
            values = factor.values(frame)
    except MsmodelsError as error:
        raise MsmodelsError(f"{exit}: {error}") from error
    if factor.columns is None:
        for name, column in columns.items():
            # A function may well ask whether a clock has started.
            lacking = np.asarray(pd.isna(column)) & (np.isnan(values[:, 0]) | (name not in needed))
            if lacking.any() and _reads(factor, frame, name):
                _require(start, exit, name, np.isin(np.arange(len(start)), rows[lacking]))
    exit.checked(np.where(now[:, None], values, 0.0), frame)


def _reads(factor: Multiplier, frame: Frame, name: str) -> bool:
    """Whether a function fails without a column."""
    others = {key: values[:100] for key, values in frame.items() if key != name}
    try:
        with np.errstate(all="ignore"):
            factor.values(Frame(others, min(frame.size, 100)))
    except Exception:
        return True
    return False
