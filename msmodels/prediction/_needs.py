"""Whether the start rows hold all that the transitions within their reach will read."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from msmodels._messages import unknown, warn
from msmodels.errors import MsmodelsError
from msmodels.numerics._arrays import Bools, Ints
from msmodels.numerics._ties import TIE
from msmodels.prediction._graph import Exit, Graph
from msmodels.transitions._parts import SINCE_START, Factor, Frame, Part

if TYPE_CHECKING:
    from msmodels.prediction._start import Start

_ROWS_AT_ONCE = 200_000
# Of the span of follow-up: a start this little before the first entry misses next to nothing.
_EARLY = 0.02


def check_needs(graph: Graph, start: "Start") -> None:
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
            read = clock.union(*(factor.columns or () for factor in part.factors))
            full = clock.union(*((f.columns or frozenset()) - f.optional for f in part.factors))
            for name in sorted(read - set(exit.context)):
                where = needed.get(name, leads[start.state, origin]) & (name in full)
                _require(start, exit, name, where)
            for factor in part.factors:
                for block in np.array_split(rows, 1 + len(rows) // _ROWS_AT_ONCE):
                    _try(start, exit, factor, block, needed, start.state[block] == origin)
            _warn_if_early(start, exit, part, np.flatnonzero(start.state == origin))


def _warn_if_early(start: "Start", exit: Exit, part: Part, rows: Ints) -> None:
    """Warn of a start well before anyone was followed, where a baseline has no jumps."""
    own = part.baseline
    if own is None or not np.isfinite([own.earliest, own.last]).all():
        return
    edge = own.earliest - _EARLY * (own.last - own.earliest)
    early = rows[start.clocks[own.timescale][rows] < edge]
    frame = exit.frame(start.columns(part.columns, early), len(early), part.columns)
    if len(early) and part.multiplier(frame).any():
        warn(exit.unobserved(own, late=False))


def _require(start: "Start", exit: Exit, name: str, needed: Bools) -> None:
    every = {**start.clocks, **start.counts, **start.covariates}
    if name not in every:
        nearest = unknown("column", name, [k for k in every if k != SINCE_START])
        raise MsmodelsError(f"{exit} needs {name!r}, which start lacks. {nearest}")
    missing = needed & np.asarray(pd.isna(every[name]))
    if missing.any():
        raise MsmodelsError(
            f"{exit} needs {name!r}, which is missing in {missing.sum():,} start rows "
            f"({start.labels(missing)}). Give it a value there, or leave those rows out."
        )


def _try(
    start: "Start", exit: Exit, factor: Factor, rows: Ints, needed: dict[str, Bools], now: Bools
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


def _reads(factor: Factor, frame: Frame, name: str) -> bool:
    """Whether a function fails without a column."""
    others = {key: values[:100] for key, values in frame.items() if key != name}
    try:
        with np.errstate(all="ignore"):
            factor.values(Frame(others, min(frame.size, 100)))
    except Exception:
        return True
    return False
