"""What a prediction is asked for, and the form in which solver and simulator both answer."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from msmodels.numerics._arrays import Floats, Ints
from msmodels.numerics._product_integral import discounted_length
from msmodels.numerics.inference._draws import Estimate
from msmodels.prediction.setup._graph import Graph
from msmodels.prediction.setup._start import Start

#: The share of lives that may still be under way when an endless prediction stops.
NEGLIGIBLE = 1e-4


@dataclass(frozen=True, eq=False)
class Study:
    """One model and one population, whose rows are in order of group."""

    graph: Graph
    start: Start
    group: Ints
    #: Each row's share of its group.
    weight: Floats
    times: Floats
    method: str
    #: Lives for each row, if they are simulated.
    n: Ints
    ci: float | None
    #: 0 if no intervals are wanted or nothing is uncertain.
    draws: int
    #: How many draws the solver takes at once.
    block: int
    seed: int
    #: The fits of all the scenarios that share draws.
    estimates: tuple[Estimate, ...]

    def rows(self, groups: range) -> Ints:
        return np.arange(*np.searchsorted(self.group, [groups.start, groups.stop]))


@dataclass(frozen=True)
class Totals:
    """Averages over each group's lives. The first axis holds the estimate, then its variations."""

    #: (variations, groups, states)
    initial: Floats
    #: (variations, groups, times + 1, exits): the moves up to each time, and last the sum of the
    #: discounted times at which they are made.
    moves: Floats
    #: A bound on the solver's error.
    error: float = 0.0
    #: Warnings.
    notes: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class View:
    """Turns totals into the quantities reported, for the states of a model or of one process."""

    graph: Graph
    times: Floats
    #: The reported state of each of the graph's.
    own: Mapping[Any, Any]
    states: list[Any]
    process: str | None = None

    @property
    def pairs(self) -> list[tuple[Any, Any]]:
        """The transitions reported. Of a process, only its own."""
        return list(dict.fromkeys(filter(None, self._moves())))

    def prob(self, totals: Totals) -> Floats:
        """(variations, groups, times, states)"""
        return np.minimum(self._pooled(self._joint(totals, slice(-1))), 1.0)

    def moves(self, totals: Totals) -> Floats:
        """(variations, groups, times, pairs)"""
        member = np.array([[move == pair for pair in self.pairs] for move in self._moves()])
        return totals.moves[:, :, :-1].clip(0) @ member

    def time(self, totals: Totals, discount: float) -> tuple[Floats, Floats]:
        """Time in state (variations, groups, states): a finite part, and a multiple of infinity."""
        last = self._joint(totals, slice(-2, -1))[:, :, 0]
        span = float(discounted_length(0.0, self.times[-1], discount))
        # Whoever enters a state at u gains the time from u on, and whoever leaves loses it.
        finite = -totals.moves[:, :, -1] @ self._change()
        if np.isinf(span):
            return self._pooled(np.where(last > 0, finite, finite.clip(0))), self._pooled(last)
        return self._pooled(np.clip(finite + last * span, 0, span)), self._pooled(0 * last)

    def entered(self, totals: Totals, inside: list[Any]) -> Floats:
        """(variations, groups, times): those who start in some of the graph's states, or enter."""
        into = np.array([x.target in inside and x.origin not in inside for x in self.graph.exits])
        at_start = totals.initial[..., [self.graph.number[state] for state in inside]].sum(axis=-1)
        return np.clip(at_start[..., None] + totals.moves[:, :, :-1] @ into, 0, 1)

    def _moves(self) -> list[tuple[Any, Any] | None]:
        """Each exit as it is reported, or None if another process makes it."""
        return [
            (self.own[x.origin], self.own[x.target]) if self.process in (None, x.process) else None
            for x in self.graph.exits
        ]

    def _change(self) -> Floats:
        """What each exit does to the count in each state."""
        graph = self.graph
        change = np.zeros((len(graph.exits), len(graph.states)))
        for place, exit in enumerate(graph.exits):
            change[place, graph.number[exit.origin]] -= 1
            change[place, graph.number[exit.target]] += 1
        return change

    def _joint(self, totals: Totals, times: slice) -> Floats:
        prob = totals.initial[:, :, None] + totals.moves[:, :, times] @ self._change()
        if np.isinf(self.times[-1]):
            transient = [state not in self.graph.absorbing for state in self.graph.states]
            prob[:, :, -1][(prob[:, :, -1] < NEGLIGIBLE) & transient] = 0
        prob = prob.clip(0)
        return prob / prob.sum(axis=-1, keepdims=True)

    def _pooled(self, values: Floats) -> Floats:
        member = [
            [self.own[joint] == state for state in self.states] for joint in self.graph.states
        ]
        return values @ np.array(member, dtype=float)


def with_infinity(finite: Floats, endless: Floats, noise: Floats | float = 0.0) -> Floats:
    """A finite part plus a multiple of infinity."""
    return np.where(np.abs(endless) > noise, np.copysign(np.inf, endless), finite)
