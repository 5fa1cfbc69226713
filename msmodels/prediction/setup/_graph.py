"""A model's states and exits, in the one form that the simulator and the solver read."""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from msmodels._messages import some, unknown, warn
from msmodels.errors import MsmodelsError
from msmodels.inputs._states import State
from msmodels.numerics._arrays import Bools, Column, Floats
from msmodels.numerics._product_integral import reachable
from msmodels.numerics.inference._draws import Estimate
from msmodels.timescales._declarations import Timescales, read_timescales
from msmodels.timescales._dependence import Dependence
from msmodels.transitions._parts import SINCE_START, Baseline, Frame, Multiplier, Part
from msmodels.transitions._transition import Place, Transition, UserRate


@dataclass(frozen=True, eq=False)
class Reward:
    """A worth for each unit of time in a state, or for each move by the exit numbered ``move``.

    It is carried by an exit back to the same state, whose expected count is the total worth.
    """

    worth: Multiplier
    move: int | None


@dataclass(frozen=True, eq=False)
class Exit:
    """One way out of a state."""

    origin: State
    target: State
    parts: tuple[Part, ...]
    #: Columns that the move itself fixes, such as ``lex_state``: a Categorical of one value each.
    context: Mapping[str, pd.Categorical]
    #: The clocks that the move restarts, and the counts that it increments.
    restarts: frozenset[str] = frozenset()
    increments: frozenset[str] = frozenset()
    #: Columns that were fixed covariates when its hazard was fitted.
    time_fixed: frozenset[str] = frozenset()
    #: In a combined model, the process that moves.
    process: str | None = None
    #: Whether its hazard cannot say which columns are clocks, and the model was not told either.
    unsure: bool = False
    #: Clocks that it reads and nothing restarts, though they may be meant to on entry to its state.
    may_restart: frozenset[str] = frozenset()
    #: If it is no move, but adds up a worth.
    reward: Reward | None = None

    def __str__(self) -> str:
        return f"{self.origin} -> {self.target}"

    def multipliers(self) -> Iterator[Multiplier]:
        return (one for part in self.parts for one in part.multipliers)

    def frame(
        self, columns: Mapping[str, Column], size: int, read: Collection[str] | None
    ) -> Frame:
        """The columns, with those of the context that are read (all of them, for None)."""
        frame = Frame(columns, size)
        for name, value in self.context.items():
            if read is None or name in read:
                codes = np.full(size, value.codes[0])
                frame[name] = pd.Categorical.from_codes(codes, dtype=value.dtype, validate=False)
        return frame

    def checked(self, values: Floats, frame: Frame) -> Floats:
        """The values of a rate or multiplier, unless one is negative or not finite."""
        if values.size == 0 or (values.min() >= 0 and values.max() < np.inf):
            return values
        place = tuple(np.argwhere(~((values >= 0) & (values < np.inf)))[0])
        kind = "negative" if values[place] < 0 else "not finite"
        row = [f"{k}={some([v[place[0]]])}" for k, v in frame.items() if k not in self.context]
        raise MsmodelsError(
            f"The rate of {self} is {kind} ({values[place]:g}) at {', '.join(row) or 'the start'}. "
            "A rate must be finite and at least 0 wherever a life can be; mend the transition or "
            "shorten the horizon."
        )

    def too_early(self, baseline: Baseline, needed: float) -> MsmodelsError:
        return MsmodelsError(
            f"The hazard of {self} begins at {_reading(baseline, baseline.first)}, but is needed "
            f"from {needed:g}. Start later, or give the hazard from an earlier time."
        )

    def unobserved(self, baseline: Baseline, late: bool) -> str:
        """The warning for going outside the follow-up behind a baseline."""
        side, edge = ("past", baseline.last) if late else ("before", baseline.earliest)
        return (
            f"The baseline of {self} is needed {side} {_reading(baseline, edge)}, where the "
            f"follow-up behind it {'ends' if late else 'begins'}. The data say nothing there; stay "
            "within them, or use a model that extrapolates."
        )


def _reading(baseline: Baseline, value: float) -> str:
    return f"{'time' if baseline.timescale == SINCE_START else baseline.timescale} = {value:g}"


@dataclass(frozen=True, eq=False)
class Graph:
    """States, transient ones first, and the exits between them."""

    states: tuple[State, ...]
    exits: tuple[Exit, ...]
    #: The named clocks. ``SINCE_START`` runs besides them. Exits say what restarts each.
    clocks: Timescales
    counts: Mapping[str, tuple[State, ...]] = field(default_factory=dict)
    #: For a combined model: each process's state in each joint state.
    processes: Mapping[str, Mapping[State, State]] = field(default_factory=dict)
    #: The clocks named by ``timescales=``; None if that was left out.
    declared: frozenset[str] | None = None

    @cached_property
    def number(self) -> dict[State, int]:
        return {state: i for i, state in enumerate(self.states)}

    @cached_property
    def absorbing(self) -> tuple[State, ...]:
        origins = {exit.origin for exit in self.exits}
        return tuple(state for state in self.states if state not in origins)

    def change(self) -> Floats:
        """(exits, states): what each exit does to the count in each state."""
        one = np.eye(len(self.states))
        targets = [self.number[exit.target] for exit in self.exits]
        return one[targets] - one[[self.number[exit.origin] for exit in self.exits]]

    def leaving(self, state: State) -> list[Exit]:
        return [exit for exit in self.exits if exit.origin == state]

    @cached_property
    def recurrent(self) -> frozenset[Exit]:
        """The exits back to their own state that restart no clock that a hazard reads.

        A Cox jump in one is the mean of a Poisson number of events. They do not compete with the
        state's other exits, and happen until one of those is taken.
        """
        read = Dependence.combine(x.dependence for exit in self.exits for x in exit.parts).columns
        return frozenset(
            exit
            for exit in self.exits
            if exit.origin == exit.target
            and not (exit.restarts if read is None else exit.restarts & read)
        )

    def stopped_in(self, states: Collection[State]) -> "Graph":
        """The same graph with these states made absorbing."""
        return replace(self, exits=tuple(exit for exit in self.exits if exit.origin not in states))

    def with_multipliers(self, change: Callable[[Exit, Multiplier], Multiplier]) -> "Graph":
        def changed(exit: Exit, part: Part) -> Part:
            return replace(part, multipliers=tuple(change(exit, one) for one in part.multipliers))

        exits = (replace(x, parts=tuple(changed(x, part) for part in x.parts)) for x in self.exits)
        return replace(self, exits=tuple(exits))

    def multipliers(self) -> Iterator[Multiplier]:
        return (one for exit in self.exits for one in exit.multipliers())

    def estimates(self) -> Iterator[Estimate]:
        for exit in self.exits:
            for part in exit.parts:
                yield from part.estimates()

    def warn_of_unknown_covariance(self) -> None:
        lacking = [
            str(exit)
            for exit in self.exits
            if any(one.cov is None for part in exit.parts for one in part.estimates())
        ]
        if lacking:
            warn(
                f"The fit for {some(lacking)} has no covariance, so its parameters count as known "
                "and the uncertainty is understated. ms.bootstrap can include it."
            )
        messages = [one.draw_warning() for one in self.multipliers()]
        messages += [one.caveat for one in self.estimates()]
        for message in dict.fromkeys(filter(None, messages)):
            warn(message)

    def thread_safe(self) -> bool:
        """False if a user's own code is called, which may not expect to run twice at once."""
        return not any(isinstance(x, UserRate) or x.columns is None for x in self.multipliers())

    def reach(self, without: str | None = None) -> Bools:
        """Which states lead to which, each to itself too, without restarting a given clock."""
        moves = np.zeros((len(self.states), len(self.states)), dtype=bool)
        for exit in self.exits:
            if without not in exit.restarts:
                moves[self.number[exit.origin], self.number[exit.target]] = True
        return reachable(moves)

    def require_absorption(self, starts: Collection[int]) -> None:
        """Refuse an infinite horizon where some lives can never end."""
        leads = self.reach()
        ends = leads[:, [self.number[state] for state in self.absorbing]].any(axis=1)
        trapped = np.flatnonzero(leads[list(starts)].any(axis=0) & ~ends)
        if len(trapped):
            raise MsmodelsError(
                "An infinite horizon needs absorption to be certain, but no absorbing state can be "
                f"reached from {some(self.states[i] for i in trapped)}. Give a finite horizon."
            )


def one_label(state: State, states: Collection[State]) -> pd.Categorical:
    labels = list(states)
    index = pd.Index(labels, tupleize_cols=False)
    return pd.Categorical.from_codes([labels.index(state)], categories=index)


def context_columns(place: Place, states: Collection[State]) -> dict[str, pd.Categorical]:
    return {
        name: one_label(value, [value] if name == "lex_transition" else states)
        for name, value in place.context.items()
    }


def build_graph(
    transitions: Mapping[State, Mapping[State, Transition]],
    clocks: Timescales,
    counts: Mapping[str, tuple[State, ...]],
    declared: frozenset[str] | None,
) -> Graph:
    """Place each transition, which may refuse or warn, and record what each move restarts."""
    transient = [origin for origin, targets in transitions.items() if targets]
    targets = [target for targets in transitions.values() for target in targets]
    states = tuple(dict.fromkeys([*transient, *targets, *transitions]))
    exits = []
    for origin in transient:
        for target, transition in transitions[origin].items():
            place = Place(origin, target, clocks)
            parts = tuple(transition._parts(place))
            unsure = any(one.timescales is None for one in transition._operands())
            exits.append(
                Exit(
                    origin,
                    target,
                    parts,
                    context_columns(place, states),
                    frozenset(name for name, at in clocks.items() if target in (at or ())),
                    frozenset(name for name, at in counts.items() if target in at),
                    transition._time_fixed,
                    unsure=declared is None and unsure,
                )
            )
    for exit in exits:
        for part in exit.parts:
            if part.baseline and part.baseline.timescale not in (*clocks, SINCE_START):
                raise unknown(f"clock of {exit}:", part.baseline.timescale, clocks)
    graph = Graph(states, tuple(exits), clocks, counts, declared=declared)
    return replace(graph, exits=tuple(_with_doubts(graph, transitions)))


def _with_doubts(
    graph: Graph, transitions: Mapping[State, Mapping[State, Transition]]
) -> Iterator[Exit]:
    """Compare what restarts each clock in the model with what each hazard knows of it."""
    leads, brought = graph.reach(), dict[str, set[int]]()
    for exit in graph.exits:
        hazard = transitions[exit.origin][exit.target]
        baselines = (part.baseline.timescale for part in exit.parts if part.baseline)
        for name in (*read_timescales(hazard.timescales), *baselines):
            brought.setdefault(name, set()).add(graph.number[exit.origin])
    for exit in graph.exits:
        origin, doubtful = graph.number[exit.origin], set()
        earlier = {k for k, at in brought.items() if leads[list(at - {origin}), origin].any()}
        before = [state for state in graph.states if leads[graph.number[state], origin]]
        for hazard in transitions[exit.origin][exit.target]._operands():
            for name, restart in read_timescales(hazard.timescales).items():
                if restart or not hazard._reads(name):
                    continue
                declared = name in (graph.declared or ())
                if at := graph.clocks[name]:
                    _check_restart(exit, hazard, name, [x for x in at if x in before], declared)
                elif not declared:
                    share = hazard._zero_at_entry.get((name, exit.origin))
                    if share == 1 or (share is None and name not in earlier):
                        doubtful.add(name)
        if SINCE_START not in earlier and any(_fitted_from_entry(part) for part in exit.parts):
            doubtful.add(SINCE_START)
        yield replace(exit, may_restart=frozenset(doubtful))


def _fitted_from_entry(part: Part) -> bool:
    """Whether it is a fit that names no clock, and whose persons were at risk from time 0."""
    if (baseline := part.baseline) is None or baseline.estimate is None:
        return False
    return baseline.timescale == SINCE_START and baseline.earliest <= 0


def _check_restart(
    exit: Exit, hazard: Transition, name: str, at: list[State], declared: bool
) -> None:
    """Warn where the model restarts a clock that a fit's records did not."""
    share = hazard._zero_at_entry.get((name, exit.origin))
    if share == 1 and exit.origin in at:
        return
    # A state that ended the fit's follow-up says nothing of the clock afterwards.
    if passed := [x for x in at if x in hazard._entered and (x == exit.origin or x != exit.target)]:
        warn(
            f"The model restarts the clock {name!r} at {some(passed)}, but in the records of the "
            f"{hazard!r} it ran on there. Give the two clocks different names, or fit again on "
            "records in which it restarts."
        )
    elif exit.origin in at and not declared and share is not None and share < 0.5:
        warn(
            f"The clock {name!r} restarts at {some([exit.origin])} in one transition, but in "
            f"the records of the {hazard!r} it does not begin at 0 there. If they are "
            "different clocks, rename one. If they are the same, with delayed entry, say "
            f"timescales={ {name: exit.origin} }."
        )
