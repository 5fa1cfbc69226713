"""Warnings about start rows that a model can follow, but probably not as the user means."""

from itertools import combinations
from typing import TYPE_CHECKING

import numpy as np

from msmodels._messages import warn
from msmodels.numerics._arrays import Bools, Ints
from msmodels.numerics._ties import count_before, count_through
from msmodels.prediction.setup._graph import Exit, Graph
from msmodels.transitions._parts import Part, Steps

if TYPE_CHECKING:
    from msmodels.prediction.setup._start import Start

# Of the span of follow-up: a start this little before the first entry misses next to nothing.
_EARLY = 0.02
# The chance of two processes moving at once that may be overlooked.
_COINCIDENCE = 1e-3
# Of the span of a fit's data: how far outside it a start may lie without remark.
_BEYOND = 0.1


def warn_about_start(graph: Graph, start: "Start") -> None:
    leads = graph.reach()
    far: dict[str, str] = {}
    for exit in graph.exits:
        origin = graph.number[exit.origin]
        reaching, here = leads[start.state, origin], start.state == origin
        if not reaching.any():
            continue
        for part in exit.parts:
            _warn_if_early(start, exit, part, np.flatnonzero(here))
            far = _far_from_data(start, exit, part, reaching, here) | far
        for name in sorted(exit.held & start.clocks.keys()):
            warn(
                f"{name!r} was a fixed covariate in the fit of {exit}, but is a clock here, and "
                "will run. If it is a value at entry, give it a name that is not a clock's."
            )
    for message in far.values():
        warn(message)
    if graph.processes:
        _warn_of_coincidences(graph, start)


def _far_from_data(
    start: "Start", exit: Exit, part: Part, reaching: Bools, here: Bools
) -> dict[str, str]:
    """A warning for each column that starts well outside a fit's data, as in another unit."""
    moving, found = {**start.clocks, **start.counts}, {}
    for name, (low, high) in {k: v for e in part.estimates() for k, v in e.ranges.items()}.items():
        # By the time a later state is reached, clocks and counts have moved on.
        values, rows = (
            (moving[name], here) if name in moving else (start.covariates.get(name), reaching)
        )
        if not isinstance(values, np.ndarray):
            continue
        margin = _BEYOND * (high - low)
        outside = rows & ((values < low - margin) | (values > high + margin))
        if outside.any():
            found[name] = (
                f"{name!r} is {values[outside][0]:g} in start (rows {start.labels(outside)}), but "
                f"{exit} was fitted to values from about {low:g} to {high:g}. The rates there are "
                "extrapolated. If that is not meant, check the unit."
            )
    return found


def _warn_of_coincidences(graph: Graph, start: "Start") -> None:
    """Jumps at one time act as rivals, which those of two processes are not."""
    shared = {
        (exit.process, part.baseline): None
        for exit in graph.exits
        for part in exit.parts
        if isinstance(part.baseline, Steps)
    }
    for (first, a), (second, b) in combinations(shared, 2):
        if first != second and _coincidence(start, a, b) > _COINCIDENCE:
            warn(
                f"The hazards of {first!r} and {second!r} jump at the same times. A life makes one "
                "move at a time, so the chance that both move at once is left out, and joint "
                "states are miscounted. Give one of them as rates, such as ms.hazards.Piecewise."
            )
            return


def _coincidence(start: "Start", a: Steps, b: Steps) -> float:
    """The sum of the products of simultaneous jumps, for the worst of a few start rows."""
    leads = np.nan_to_num(start.clocks[b.timescale]) - np.nan_to_num(start.clocks[a.timescale])
    times = a.times + np.unique(leads[:20])[:, None]
    totals = b.totals()[:, 0]
    other = totals[count_through(b.times, times)] - totals[count_before(b.times, times)]
    return float((other @ a.jumps).max())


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
