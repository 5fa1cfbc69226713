"""Search once for the steps that hazards have not declared, so that no short window is missed."""

import copy
from dataclasses import replace

import numpy as np

from msmodels.numerics._arrays import Floats, distinct
from msmodels.prediction.setup._graph import Exit, Graph
from msmodels.prediction.setup._start import Start, reads, trial_frame, trial_values
from msmodels.timescales._dependence import Breakpoint, LinearCombination, find_steps
from msmodels.transitions._parts import Frame, Multiplier

#: For an infinite horizon: a lifetime in years, and in days.
_LIFETIMES = (150.0, 55_000.0)
#: Beyond this many on one clock only the largest are kept; integration closes in on the rest.
_MOST_STEPS = 400
_ROWS = 8


def with_found_steps(graph: Graph, start: Start, horizon: float) -> Graph:
    """The graph, with a breakpoint wherever a multiplier is seen to step along a clock."""
    if not horizon:
        return graph
    spans = (horizon,) if np.isfinite(horizon) else _LIFETIMES
    searched: dict[tuple[Multiplier, object], Multiplier] = {}

    def with_steps(exit: Exit, multiplier: Multiplier) -> Multiplier:
        dependence, read = multiplier.dependence, multiplier.columns
        anywhere = read is not None and read.isdisjoint(exit.context)
        key = multiplier, None if anywhere else exit.context["lex_state"][0]
        if dependence.smooth(start.clocks):
            return multiplier
        if key not in searched:
            found = tuple(_breakpoints(graph, start, exit, multiplier, spans))
            searched[key] = copy.copy(multiplier) if found else multiplier
            if found:
                points = dependence.breakpoints + found
                searched[key].dependence = replace(dependence, breakpoints=points)
        return searched[key]

    return graph.with_multipliers(with_steps)


def _breakpoints(
    graph: Graph, start: Start, exit: Exit, multiplier: Multiplier, spans: tuple[float, ...]
) -> list[Breakpoint]:
    frame, found = trial_frame(start, exit, multiplier, 0.0), []
    for name in start.clocks:
        if name not in frame or (multiplier.columns is None and not reads(multiplier, frame, name)):
            continue
        others = (values for key, values in frame.items() if key != name)
        rows = distinct(others, frame.size)[1]
        some = frame.take(rows[:: -(-len(rows) // _ROWS)])
        values = np.nan_to_num(start.clocks[name])
        low, high = 0.0 if graph.clocks.get(name) else values.min(), values.max()
        steps = np.concatenate([_steps(multiplier, some, name, low, high + x) for x in spans])
        if len(steps):
            found.append(Breakpoint(LinearCombination.of(name), np.unique(steps)))
    return found


def _steps(multiplier: Multiplier, frame: Frame, name: str, low: float, high: float) -> Floats:
    """Where a multiplier steps in any of some rows, as one clock alone advances."""

    def along(points: Floats) -> Floats:
        rows = frame.take(np.tile(np.arange(frame.size), len(points)))
        rows[name] = np.repeat(points, frame.size)
        values = trial_values(multiplier, rows)
        values = np.zeros(rows.size) if values is None else values[:, 0]
        return np.where(np.isfinite(values), values, 0.0).reshape(len(points), frame.size)

    steps = find_steps(along, low, high)
    if not len(steps):
        return steps
    before, after = (along(steps + sign * 1e-9 * (high - low)) for sign in (-1, 1))
    size = np.abs(after - before)
    real = (size > 1e-5 * np.abs(after)).any(axis=1)
    return steps[real][np.argsort(-size.max(axis=1)[real], kind="stable")[:_MOST_STEPS]]
