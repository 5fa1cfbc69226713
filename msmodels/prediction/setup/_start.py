"""Start rows as arrays, with the errors and warnings that they may earn before any work."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from msmodels._messages import some, unknown, warn
from msmodels.errors import MsmodelsError
from msmodels.numerics._arrays import Bools, Column, Floats, Ints
from msmodels.numerics._ties import TIE, count_before, count_through, just_before
from msmodels.prediction.setup._graph import Exit, Graph
from msmodels.transitions._parts import SINCE_START, Frame, Multiplier, Part, Steps
from msmodels.transitions._transition import Transition, UserRate

#: If times are reported on a named clock: that clock, less its earliest value in any start row.
AXIS = "lex_axis"
_ROWS_AT_ONCE = 200_000
_TRIAL_ROWS = 16
# Of the span of follow-up: a start this little before the first entry misses next to nothing.
_EARLY = 0.02
# The chance of two processes moving at once that may be overlooked.
_COINCIDENCE = 1e-3
# Of the span of a fit's data: how far outside it a start may lie without remark.
_BEYOND = 0.1

#: For each clock that restarts, the rows in which it must have started.
_Needed = dict[str, Bools]


@dataclass(frozen=True)
class Start:
    """The rows from which lives and predictions start."""

    #: The row or person that each stands for.
    index: pd.Index
    #: Each row's place in ``Graph.states``.
    state: Ints
    #: Everything that advances, ``SINCE_START`` too. NaN for a clock that has not started.
    clocks: Mapping[str, Floats]
    counts: Mapping[str, Ints]
    covariates: Mapping[str, Column]
    #: For the solver: each row's shares of the states of a Markov block, in place of its state.
    mix: Floats | None = None

    def __len__(self) -> int:
        return len(self.state)

    @property
    def axis(self) -> str:
        """The clock of the reporting times."""
        return AXIS if AXIS in self.clocks else SINCE_START

    @property
    def lag(self) -> Floats:
        """Where each row starts on that clock."""
        return self.clocks[self.axis]

    def take(self, rows: Ints | slice) -> "Start":
        return Start(
            self.index[rows],
            self.state[rows],
            {name: values[rows] for name, values in self.clocks.items()},
            {name: values[rows] for name, values in self.counts.items()},
            {name: values[rows] for name, values in self.covariates.items()},
            None if self.mix is None else self.mix[rows],
        )

    def columns(self, read: Collection[str] | None, rows: Ints | slice) -> dict[str, Column]:
        """The values at the start of the columns that are read (all of them, for None)."""
        every = {**self.clocks, **self.counts, **self.covariates}
        return {k: values[rows] for k, values in every.items() if read is None or k in read}

    def labels(self, rows: Ints | Bools) -> str:
        return some(self.index[rows])


def check_start(graph: Graph, start: Start, given: Collection[str]) -> None:
    """Refuse missing columns and values, unseen levels and impossible first rates.

    ``given`` names the columns that the user passed.
    """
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
            read = clock.union(*(multiplier.columns or () for multiplier in part.multipliers))
            full = clock.union(*((f.columns or frozenset()) - f.optional for f in part.multipliers))
            for name in sorted(read - set(exit.context)):
                where = needed.get(name, leads[start.state, origin]) & (name in full)
                _require(start, exit, name, where, _restart_hint(graph, start, exit, name))
            for multiplier in part.multipliers:
                for block in np.array_split(rows, 1 + len(rows) // _ROWS_AT_ONCE):
                    now = start.state[block] == origin
                    _check_values(start, exit, multiplier, block, needed, now)
        for name in needed:
            _check_started(graph, start, exit, name, needed[name], name in given)
    _refuse_shared_rows(graph, start)
    _warn_about_start(graph, start)


def _restart_hint(graph: Graph, start: Start, exit: Exit, name: str) -> str:
    """Starting a forgotten restarting clock at 0 would end the error and give a wrong answer."""
    if name not in graph.clocks or graph.number[exit.origin] in start.state or graph.processes:
        return ""
    return f" If it is the time since entry to that state, say timescales={ {name: exit.origin} }."


def _check_started(
    graph: Graph, start: Start, exit: Exit, name: str, needed: Bools, given: bool
) -> None:
    """A hazard may provide for a clock that has not started, but in its own state it has."""
    inside = np.array([state in (graph.clocks[name] or ()) for state in graph.states])
    rows = np.flatnonzero(needed & inside[start.state] & np.isnan(start.clocks[name]))
    if not len(rows):
        return
    trial = exit.frame(start.columns(None, rows[:100]), len(rows[:100]), None)
    read = (
        reads(m, trial, name) if m.columns is None else name in m.columns
        for m in exit.multipliers()
    )
    if not any(read):
        return
    state = graph.states[start.state[rows[0]]]
    problem = (
        f"{exit} needs {name!r}, which is missing in {len(rows):,} start rows "
        f"({start.labels(rows)}) although they are in {some([state])}, where it runs. "
    )
    if not given:
        raise MsmodelsError(f"{problem}Give it a value: 0 for those who have just entered.")
    # The records behind a fit may lack it too, for those who entered before their follow-up.
    warn(f"{problem}It stays missing, as if it had not started, unless you give it a value.")


def _require(start: Start, exit: Exit, name: str, needed: Bools, hint: str = "") -> None:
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


def _check_values(
    start: Start, exit: Exit, multiplier: Multiplier, rows: Ints, needed: _Needed, now: Bools
) -> None:
    """Evaluate a multiplier just after the start, as if each row had reached this exit at once."""
    columns = start.columns(multiplier.columns, rows)
    for name in columns.keys() & start.clocks.keys():
        if name in needed:
            columns[name] = np.where(needed[name][rows], columns[name], 0.0)
        columns[name] = columns[name] + 10 * TIE
    frame = exit.frame(columns, len(rows), multiplier.columns)
    try:
        with np.errstate(all="ignore"):
            values = multiplier.values(frame)
    except MsmodelsError as error:
        raise MsmodelsError(f"{exit}: {error}") from error
    if multiplier.columns is None:
        for name, column in columns.items():
            # A function may well ask whether a clock has started.
            lacking = np.asarray(pd.isna(column)) & (np.isnan(values[:, 0]) | (name not in needed))
            if lacking.any() and reads(multiplier, frame, name):
                _require(start, exit, name, np.isin(np.arange(len(start)), rows[lacking]))
    exit.checked(np.where(now[:, None], values, 0.0), frame)


def reads(multiplier: Multiplier, frame: Frame, name: str) -> bool:
    """Whether a function fails without a column."""
    others = {key: values[:100] for key, values in frame.items() if key != name}
    return trial_values(multiplier, Frame(others, min(frame.size, 100))) is None


def trial_values(multiplier: Multiplier, frame: Frame) -> Floats | None:
    """None if it fails, which is no error: no life need ever be where it was tried."""
    try:
        with np.errstate(all="ignore"):
            return multiplier.values(frame)
    except Exception:
        return None


def _refuse_shared_rows(graph: Graph, start: Start) -> None:
    """Refuse a function whose rate for a row depends on the other rows, or on chance."""
    for exit, multiplier, frame in _function_trials(graph, start, 0.01):
        for alone, together in unequal_values(multiplier, frame):
            raise MsmodelsError(
                f"{exit}: the {multiplier.transition!r} gave one row the rates {alone:g} and "
                f"{together:g}. A rate must depend on nothing but its row: write a mean "
                "or the like as a number, and put a random effect in a column of start."
            )


def unequal_values(multiplier: Multiplier, frame: Frame) -> Iterator[tuple[float, float]]:
    """The values of a row alone and among the others, where these differ."""
    together = _function_values(multiplier, frame)
    for row in (0, frame.size - 1):
        alone = _function_values(multiplier, frame.take([row, row]))[0]
        if abs(alone - together[row]) > 1e-5 * abs(alone):
            yield alone, together[row]


def fingerprint(graph: Graph, start: Start, horizon: float) -> Floats:
    """Some values of the functions, to tell later whether they still are what they were."""
    trials = _function_trials(graph, start, horizon if np.isfinite(horizon) else 1.0)
    return np.ravel([_function_values(multiplier, frame) for _, multiplier, frame in trials])


def _function_trials(
    graph: Graph, start: Start, span: float
) -> Iterator[tuple[Exit, UserRate, Frame]]:
    """Each function, with a few start rows that have been moved on by up to ``span``."""
    seen = set()
    for exit in graph.exits:
        for multiplier in exit.multipliers():
            if isinstance(multiplier, UserRate) and multiplier not in seen:
                seen.add(multiplier)
                yield exit, multiplier, trial_frame(start, exit, multiplier, span)


def trial_frame(start: Start, exit: Exit, multiplier: Multiplier, span: float = 1.0) -> Frame:
    """A few start rows that have been moved on by up to ``span``."""
    later = span * np.linspace(0.013, 0.987, _TRIAL_ROWS)
    columns = start.columns(multiplier.columns, _trial_rows(start))
    for name in columns.keys() & start.clocks.keys():
        columns[name] = np.nan_to_num(columns[name]) + later
    return exit.frame(columns, _TRIAL_ROWS, multiplier.columns)


def _trial_rows(start: Start) -> Ints:
    return np.linspace(0, len(start) - 1, _TRIAL_ROWS).astype(np.intp)


def exit_reads(start: Start, exit: Exit, name: str) -> bool:
    """Whether a hazard reads a column of the start rows."""
    return any(
        reads(piece, trial_frame(start, exit, piece), name)
        if isinstance(piece, Multiplier) and piece.columns is None
        else name in (piece.dependence.columns or ())
        for part in exit.parts
        for piece in part.pieces
    )


def warn_of_unused_parameters(graph: Graph, start: Start) -> None:
    """Warn of a subclass whose ``params`` cannot reach its rate, and so add no uncertainty."""
    for exit, multiplier, frame in _function_trials(graph, start, 1.0):
        if multiplier.estimate is None or not len(multiplier.estimate.params):
            continue
        transition = multiplier.transition
        # Where params are only kept, any use of None fails, even one that these rows undo.
        plain = type(transition).with_params is Transition.with_params
        useless: Any = None if plain else np.full(len(multiplier.estimate.params), np.nan)
        try:
            with np.errstate(all="ignore"):
                rates = np.ravel(transition.with_params(useless).rate(frame.to_pandas()))
            unused = np.all(rates == _function_values(multiplier, frame))
        except Exception:
            continue
        if unused:
            warn(
                f"{exit}: the rate of the {type(transition).__name__} does not change with its "
                "params, so their uncertainty is left out. Compute rate from self.params, or "
                "write with_params. To scale a fit, use ms.as_transition(fit) * k."
            )


def _function_values(multiplier: Multiplier, frame: Frame) -> Floats:
    """NaN where it fails or is not finite."""
    if (values := trial_values(multiplier, frame)) is None:
        return np.full(frame.size, np.nan)
    return np.where(np.isfinite(values[:, 0]), values[:, 0], np.nan)


def _warn_about_start(graph: Graph, start: Start) -> None:
    """Warn of rows that the model can follow, but probably not as the user means."""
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
        for name in sorted(exit.time_fixed & start.clocks.keys()):
            warn(
                f"{name!r} was a fixed covariate in the fit of {exit}, but is a clock here, and "
                "will run. If it is a value at entry, give it a name that is not a clock's."
            )
    for message in far.values():
        warn(message)
    if graph.processes:
        _warn_of_coincidences(graph, start)


def _far_from_data(
    start: Start, exit: Exit, part: Part, reaching: Bools, here: Bools
) -> dict[str, str]:
    """A warning for each column that starts well outside a fit's data, as in another unit."""
    varying, found = {**start.clocks, **start.counts}, {}
    for name, (low, high) in {k: v for e in part.estimates() for k, v in e.ranges.items()}.items():
        # By the time a later state is reached, clocks and counts have moved on.
        values, rows = (
            (varying[name], here) if name in varying else (start.covariates.get(name), reaching)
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


def _warn_of_coincidences(graph: Graph, start: Start) -> None:
    """Jumps at one time compete, which those of two processes should not."""
    rows = np.unique(_trial_rows(start))
    jumping = {
        (exit.process, part): exit
        for exit in graph.exits
        for part in exit.parts
        if isinstance(part.baseline, Steps)
    }
    chances: dict[tuple[str | None, ...], Floats] = {}
    for (first, a), (second, b) in combinations(jumping, 2):
        if first == second:
            continue
        assert isinstance(a.baseline, Steps)
        waits = a.baseline.times - np.nan_to_num(start.clocks[a.baseline.timescale][rows, None])
        both = _jumps_after(start, rows, waits, jumping[second, b], b)
        if both.any():
            both = both * _jumps_after(start, rows, waits, jumping[first, a], a)
        pair = tuple(sorted([first, second], key=str))
        chances[pair] = chances.get(pair, 0) + both.sum(axis=1)
        if chances[pair].max() > _COINCIDENCE:
            warn(
                f"The hazards of {first!r} and {second!r} jump at the same times. A life makes one "
                "move at a time, so the chance that both move at once is left out, and joint "
                "states are miscounted. Give one of them as rates, such as ms.hazards.Piecewise."
            )
            return


def _jumps_after(start: Start, rows: Ints, waits: Floats, exit: Exit, part: Part) -> Floats:
    """A part's jumps, multipliers and all, at some times after the start of each of the rows."""
    steps = part.baseline
    assert isinstance(steps, Steps)
    times = np.nan_to_num(start.clocks[steps.timescale][rows, None]) + waits
    totals = steps.totals()[:, 0]
    jumps = totals[count_through(steps.times, times)] - totals[count_before(steps.times, times)]
    row, place = np.nonzero(jumps * (waits > 0))
    columns = start.columns(part.columns, rows[row])
    for name in columns.keys() & start.clocks.keys():
        columns[name] = np.nan_to_num(columns[name]) + just_before(waits[row, place])
    frame, scaled = exit.frame(columns, len(row), part.columns), np.zeros(waits.shape)
    scaled[row, place] = jumps[row, place]
    for multiplier in part.multipliers if len(row) else ():
        if (values := trial_values(multiplier, frame)) is not None:
            scaled[row, place] *= np.nan_to_num(values[:, 0], nan=1.0)
    return scaled


def _warn_if_early(start: Start, exit: Exit, part: Part, rows: Ints) -> None:
    """Warn of a start well before anyone was followed, where a baseline has no jumps."""
    baseline = part.baseline
    if baseline is None or not np.isfinite([baseline.earliest, baseline.last]).all():
        return
    edge = baseline.earliest - _EARLY * (baseline.last - baseline.earliest)
    early = rows[start.clocks[baseline.timescale][rows] < edge]
    frame = exit.frame(start.columns(part.columns, early), len(early), part.columns)
    if len(early) and part.multiplier(frame).any():
        warn(exit.unobserved(baseline, late=False))
