"""Learn once what users' functions read and where they step, and not for each of many cohorts.

A function that may read any column has to be followed apart for every date of birth.
"""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from msmodels.numerics._arrays import Floats, Ints, distinct
from msmodels.numerics._ties import merge_ties
from msmodels.prediction.setup._graph import Exit, Graph
from msmodels.prediction.setup._start import Start, trial_frame, trial_values
from msmodels.timescales._dependence import Dependence
from msmodels.timescales._search import search_lines
from msmodels.transitions._parts import Multiplier
from msmodels.transitions._transition import UserRate

#: A fine grid finds short windows, and a coarse one gentle humps.
_GRIDS, _MOST_LINES, _MOST_BREAKS = (2**15, 2**10), 32, 1000


class _Watched:
    """Stands in for a frame, and gives nothing but single columns, of which it takes note."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self._frame, self._asked = frame, set[object]()

    def __len__(self) -> int:
        return len(self._frame)

    def __getitem__(self, name: Any) -> pd.Series:
        self._asked.add(name if isinstance(name, str) else None)
        return self._frame[name]

    def __getattr__(self, name: str) -> pd.Series:
        return self[None if hasattr(pd.DataFrame, name) else name]


def with_columns(graph: Graph, start: Start) -> Graph:
    """With the columns of each function that only ever picks them by name."""

    def declare(exit: Exit, multiplier: Multiplier) -> Dependence | None:
        if not isinstance(multiplier, UserRate) or multiplier.columns is not None:
            return None
        frame = trial_frame(start, exit, multiplier, 50.0)
        watched: Any = _Watched(frame.to_pandas())
        try:
            with np.errstate(all="ignore"):
                seen = np.ravel(multiplier.transition.rate(watched))
            same = (seen == multiplier.values(frame)[:, 0]).all()
        except Exception:
            return None
        if not (same and watched._asked <= frame.keys()):
            return None
        return replace(Dependence.on(watched._asked), breakpoints=multiplier.dependence.breakpoints)

    return _with_dependences(graph, declare)


def with_all_steps(graph: Graph, start: Start, horizon: float) -> Graph:
    """With all the steps and bursts of each function of one clock and a few groups."""

    def declare(exit: Exit, multiplier: Multiplier) -> Dependence | None:
        read = multiplier.columns
        if read is None or multiplier.dependence.smooth(start.clocks) or read & graph.counts.keys():
            return None
        clocks, fixed = sorted(read & start.clocks.keys()), read - start.clocks.keys()
        rows = distinct(start.columns(fixed, slice(None)).values(), len(start))[1]
        if len(clocks) > 1 or len(rows) > _MOST_LINES:
            return None
        [clock], failed = clocks, []
        at = np.nan_to_num(start.clocks[clock])
        low, high = 0.0 if graph.clocks.get(clock) else at.min(), at.max() + horizon

        def values(line: Ints, x: Floats) -> Floats:
            frame = exit.frame(start.columns(fixed, rows[line]) | {clock: x}, len(x), read)
            if (found := trial_values(multiplier, frame)) is None:
                failed.append(True)
            return np.zeros(len(x)) if found is None else found[:, 0]

        grids = (low + (high - low) * (np.arange(size) + 0.5) / size for size in _GRIDS)
        breaks = merge_ties(np.concatenate([search_lines(values, len(rows), x)[1] for x in grids]))[
            0
        ]
        if failed or len(breaks) > _MOST_BREAKS:
            return None
        found = Dependence.on(read, {clock: breaks}, smooth=True)
        return replace(found, breakpoints=found.breakpoints + multiplier.dependence.breakpoints)

    return _with_dependences(graph, declare)


def _with_dependences(
    graph: Graph, declare: Callable[[Exit, Multiplier], Dependence | None]
) -> Graph:
    anywhere: dict[Multiplier, Multiplier] = {}

    def declared(exit: Exit, multiplier: Multiplier) -> Multiplier:
        if multiplier in anywhere or (dependence := declare(exit, multiplier)) is None:
            return anywhere.get(multiplier, multiplier)
        known = copy.copy(multiplier)
        known.dependence = dependence
        if exit.context.keys().isdisjoint(dependence.columns or ()):
            anywhere[multiplier] = known
        return known

    return graph.with_multipliers(declared)
