"""Checks on users' own functions, which prediction calls on rows and at times of its choosing."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from msmodels.errors import MsmodelsError
from msmodels.numerics._arrays import Floats
from msmodels.prediction.setup._graph import Exit, Graph
from msmodels.transitions._parts import Frame
from msmodels.transitions._transition import Opaque

if TYPE_CHECKING:
    from msmodels.prediction.setup._start import Start

_ROWS = 16


def refuse_shared_rows(graph: Graph, start: "Start") -> None:
    """Refuse a function whose rate for a row depends on the other rows, or on chance."""
    for exit, factor, frame in _trials(graph, start, 0.01):
        together = _values(factor, frame)
        for row in (0, frame.size - 1):
            alone = _values(factor, frame.take([row, row]))[0]
            if abs(alone - together[row]) > 1e-5 * abs(alone):
                raise MsmodelsError(
                    f"{exit}: the {factor.transition!r} gave one row the rates {alone:g} and "
                    f"{together[row]:g}. A rate must depend on nothing but its row: write a mean "
                    "or the like as a number, and put a random effect in a column of start."
                )


def fingerprint(graph: Graph, start: "Start", horizon: float) -> Floats:
    """Some values of the functions, to tell later whether they still are what they were."""
    trials = _trials(graph, start, horizon if np.isfinite(horizon) else 1.0)
    return np.concatenate([[], *(_values(factor, frame) for _, factor, frame in trials)])


def refuse_changed(before: Floats, now: Floats) -> None:
    if not np.allclose(before, now, rtol=1e-5, atol=0, equal_nan=True):
        raise MsmodelsError(
            "This needs the model to be run again, but one of its functions now gives other rates "
            "than when it predicted: a variable that it reads has changed, as in a loop. Bind "
            "the value, as in lambda f, k=k: ..., and predict again."
        )


def _trials(graph: Graph, start: "Start", span: float) -> Iterator[tuple[Exit, Opaque, Frame]]:
    """Each function, with a few start rows that have been moved on by up to ``span``."""
    rows = np.linspace(0, len(start) - 1, _ROWS).astype(np.intp)
    later = span * np.linspace(0.013, 0.987, _ROWS)
    seen = set()
    for exit in graph.exits:
        for factor in (factor for part in exit.parts for factor in part.multipliers):
            if isinstance(factor, Opaque) and factor not in seen:
                seen.add(factor)
                columns = start.columns(factor.columns, rows)
                for name in columns.keys() & start.clocks.keys():
                    columns[name] = np.nan_to_num(columns[name]) + later
                yield exit, factor, exit.frame(columns, _ROWS, factor.columns)


def _values(factor: Opaque, frame: Frame) -> Floats:
    """NaN if it fails: no life need ever be where it was tried."""
    try:
        with np.errstate(all="ignore"):
            values = factor.values(frame)[:, 0]
    except Exception:
        return np.full(frame.size, np.nan)
    return np.where(np.isfinite(values), values, np.nan)
