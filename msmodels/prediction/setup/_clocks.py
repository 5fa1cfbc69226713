"""Which columns are clocks and what restarts them, where start rows settle it or raise doubt."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from msmodels._messages import some, warn
from msmodels.inputs._columns import numeric_column
from msmodels.numerics._arrays import Bools
from msmodels.prediction.setup._graph import Exit, Graph
from msmodels.prediction.setup._start import Start, exit_reads, reads, trial_frame, trial_values
from msmodels.transitions._parts import SINCE_START, Frame, Multiplier
from msmodels.transitions._transition import UserRate

#: The usual names of clocks.
_CLOCK = re.compile(r"(?i:(current_?)?age|per(iod)?|(calendar_?)?(year|time)|t|fu|\w*dur(ation)?)")


def with_default_clock(graph: Graph, start: Start) -> Start:
    """Lives need a clock. Without one it is ``time``, unless that is a covariate in use."""
    name, values, covariates = "time", np.zeros(len(start)), dict(start.covariates)
    if name in covariates and any(exit_reads(start, exit, name) for exit in graph.exits):
        while name in covariates:
            name += "_"
    elif name in covariates:
        values = numeric_column(pd.Series(covariates.pop(name)), "The clock 'time'")
    return replace(start, clocks={name: values, **start.clocks}, covariates=covariates)


def without_early_clocks(graph: Graph, start: Start) -> Start:
    """Outside its own states, a restarting clock at 0 has not started, if the hazards allow that.

    A hazard that cannot do without it shows that it is meant to run from the start.
    """
    clocks = dict(start.clocks)
    for name, at in graph.clocks.items():
        if not at:
            continue
        inside = np.array([state in at for state in graph.states])
        later, before = graph.reach()[inside].any(axis=0), graph.reach(without=name)
        for state in np.unique(start.state[~inside[start.state] & ~np.isnan(clocks[name])]):
            rows = (start.state == state) & ~np.isnan(clocks[name])
            exits = [exit for exit in graph.exits if before[state, graph.number[exit.origin]]]
            needs = set(_needs(start, exits, name))
            if needs == {"optional"}:
                clocks[name] = np.where(rows & (clocks[name] == 0), np.nan, clocks[name])
            possible = later[state] or not inside.any()
            rows &= ~np.isnan(clocks[name]) & ((clocks[name] == 0) | (not possible))
            if needs - {"required"} and rows.any():
                warn(
                    f"The clock {name!r} starts on entry to {some(at)}, but has a value in start "
                    f"rows that are in {some([graph.states[state]])} ({start.labels(rows)}), and "
                    "will run there. Leave it missing until it starts, or name that state too "
                    "among those that restart it."
                )
    return replace(start, clocks=clocks)


def _needs(start: Start, exits: list[Exit], name: str) -> Iterator[str]:
    """For each piece of a hazard that reads a clock, whether it must have started."""
    for exit in exits:
        if any(part.baseline and part.baseline.timescale == name for part in exit.parts):
            yield "required"
        for multiplier in exit.multipliers():
            if name in multiplier.optional:
                yield "optional"
            elif multiplier.columns is None or name in multiplier.columns:
                yield from _function_needs(start, exit, multiplier, name)


def _function_needs(start: Start, exit: Exit, multiplier: Multiplier, name: str) -> Iterator[str]:
    if not isinstance(multiplier, UserRate):
        yield "required"
        return
    frame = trial_frame(start, exit, multiplier)
    running = trial_values(multiplier, frame)
    frame[name] = np.full(frame.size, np.nan)
    missing = trial_values(multiplier, frame)
    if running is None or missing is None or np.isnan(missing).any():
        yield "required"
    elif not np.array_equal(running, missing):
        yield "unknown"


def warn_about_clocks(graph: Graph, start: Start) -> None:
    """Warn of a clock that may lack its restart, and of a covariate that may be a clock."""
    leads, messages = graph.reach(), {}
    fixed = frozenset[str]().union(*(exit.time_fixed for exit in graph.exits))
    for exit in graph.exits:
        origin = graph.number[exit.origin]
        reaching = leads[start.state, origin]
        arriving = reaching & ~_in_own_state(graph, start, exit)
        for name in sorted(exit.may_restart):
            if arriving.any() and not (
                graph.clocks.get(name) or start.clocks[name][arriving].any()
            ):
                messages[name] = _may_restart(exit, name)
        if exit.unsure and reaching.any():
            for name in _possible_clocks(start, exit):
                if name not in fixed:
                    messages[name] = f"{exit} reads {name!r} {_stands_still(graph, name)}"
    for message in messages.values():
        warn(message)


def warn_of_still_clocks(graph: Graph, start: Start, worth: Multiplier, frame: Frame) -> None:
    """Warn of a worth that reads no clock, but a covariate that is named like one."""
    fixed = frozenset[str]().union(*(exit.time_fixed for exit in graph.exits))
    if graph.declared is not None or any(reads(worth, frame, name) for name in start.clocks):
        return
    for name in start.covariates:
        if name not in fixed and _CLOCK.fullmatch(str(name)) and reads(worth, frame, name):
            warn(f"{worth!r} reads {name!r} {_stands_still(graph, name)}")


def _stands_still(graph: Graph, name: str) -> str:
    return (
        "and cannot say whether it is a clock, so it will stand still. Pass timescales= with all "
        f"the clocks, such as {[*graph.clocks, name]}, or without {name!r} if it is fixed."
    )


def _may_restart(exit: Exit, name: str) -> str:
    state = exit.context["lex_state"][0]
    runs = f"it runs from the start, before {some([state])} is entered."
    if name == SINCE_START:
        return (
            f"The fit for {exit} names no clock, so {runs} Wrap it as ms.as_transition(fit, 't'), "
            f"and say timescales={ {'t': state} } for the time since that entry, or ['t'] with 0 "
            "in the start rows."
        )
    return (
        f"{exit} reads the clock {name!r}, which nothing restarts: {runs} If it is the time since "
        f"that entry, say timescales={ {name: state} }; if not, { {name: None} }."
    )


def _in_own_state(graph: Graph, start: Start, exit: Exit) -> Bools:
    """Which rows start in the state that an exit leaves; in a combined model, its process's."""
    own = graph.processes[exit.process] if exit.process else {s: s for s in graph.states}
    return np.array([own[state] == own[exit.origin] for state in graph.states])[start.state]


def _possible_clocks(start: Start, exit: Exit) -> Iterator[str]:
    """The measurements that an exit reads: those named like clocks, or all if it reads no clock."""
    timeless = not any(part.baseline for part in exit.parts) and not any(
        exit_reads(start, exit, name) for name in start.clocks
    )
    terms = {name for one in exit.multipliers() if one.estimate for name in one.columns or ()}
    for name, values in start.covariates.items():
        if isinstance(values, np.ndarray) and values.dtype.kind in "fiu":
            # A function with no clock is usual; a Poisson fit with none is not.
            fitted = timeless and name in terms and not np.isin(values, (0, 1)).all()
            if (fitted or _CLOCK.fullmatch(str(name))) and exit_reads(start, exit, name):
                yield name
