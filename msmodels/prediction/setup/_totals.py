"""The form in which solver and simulator both answer, and the quantities that follow from it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from msmodels.inputs._states import State
from msmodels.numerics._arrays import Bools, Floats
from msmodels.numerics._product_integral import discounted_length
from msmodels.prediction.setup._graph import Graph

#: Simulated lives are dealt out to this many sets, whose differences show the simulation error.
REPLICATES = 100
#: The share of lives that may still be under way when a prediction to infinity stops.
NEGLIGIBLE = 1e-4
#: In standard errors: how far the curves are moved to differentiate a function of them.
STEP = 1e-4

T = TypeVar("T")
U = TypeVar("U")


@dataclass(frozen=True)
class Curves:
    """Averages over each group's lives, from which every reported quantity follows."""

    #: (draws, groups, states): the share that starts in each state.
    initial: Floats
    #: (draws, groups, times + 1, exits): the moves up to each time, and last the sum of the
    #: discounted times at which they are made.
    moves: Floats


@dataclass(frozen=True)
class Totals(Generic[T]):
    """The `Curves`, or a function of them, with all that its errors are found from.

    Each field has its own first axis: of length 1 for the estimate, and 0 where there are none.
    """

    estimate: T
    #: Under each draw of the parameters.
    draws: T
    #: The same from half of the simulated lives, to show the noise in the draws.
    half_draws: T
    #: The estimate, moved by the deviation of each set of simulated lives.
    replicates: T
    #: For the delta method: the estimate, moved by a `STEP` in each independent source of error.
    perturbed: T | None = None
    #: A bound on the solver's error.
    error: float = 0.0
    warnings: tuple[str, ...] = ()

    def map(self, function: Callable[[T], U]) -> "Totals[U]":
        """The answer to a question, which is a function of the curves, in every field."""
        estimate, draws = function(self.estimate), function(self.draws)
        half_draws = draws if self.half_draws is self.draws else function(self.half_draws)
        perturbed = None if self.perturbed is None else function(self.perturbed)
        return Totals(estimate, draws, half_draws, function(self.replicates), perturbed)

    @staticmethod
    def zip(scenarios: Sequence["Totals[U]"]) -> "Totals[Sequence[U]]":
        """Side by side, for a function of several scenarios under the same draws."""
        return Totals(
            [one.estimate for one in scenarios],
            [one.draws for one in scenarios],
            [one.half_draws for one in scenarios],
            [one.replicates for one in scenarios],
            [one.perturbed for one in scenarios if one.perturbed is not None] or None,
        )


@dataclass(frozen=True, eq=False)
class View:
    """Turns curves into the quantities reported, for the states of a model or of one process."""

    graph: Graph
    times: Floats
    #: The reported state of each of the graph's.
    reported: Mapping[State, State]
    states: list[State]
    process: str | None = None

    @property
    def pairs(self) -> list[tuple[State, State]]:
        """The transitions reported. Of a process, only those that it makes."""
        return list(dict.fromkeys(filter(None, self._moves())))

    @property
    def repeats(self) -> Bools:
        """For each of the pairs, whether one life can make that move more than once."""
        graph, leads = self.graph, self.graph.reach()
        targets = [graph.number[exit.target] for exit in graph.exits]
        follows = leads[np.ix_(targets, [graph.number[exit.origin] for exit in graph.exits])]
        return np.diagonal(self._member.T @ follows @ self._member)

    @property
    def _member(self) -> Bools:
        """(exits, pairs)"""
        pairs = self.pairs
        return np.array([[move == pair for pair in pairs] for move in self._moves()])

    def prob(self, curves: Curves) -> Floats:
        """(draws, groups, times, states)"""
        return np.minimum(self._pooled(self._joint(curves, slice(-1))), 1.0)

    def moves(self, curves: Curves) -> Floats:
        """(draws, groups, times, pairs)"""
        return curves.moves[:, :, :-1].clip(0) @ self._member

    def time(self, curves: Curves, discount: float, values: Floats) -> tuple[Floats, Floats]:
        """Valued time in state (draws, groups, sums): a finite part, and a multiple of infinity."""
        last = self._joint(curves, slice(-2, -1))[:, :, 0]
        span = float(discounted_length(0.0, self.times[-1], discount))
        # Whoever enters a state at u gains the time from u on, and whoever leaves loses it.
        finite = -curves.moves[:, :, -1] @ self.graph.change()
        if np.isinf(span):
            finite, infinite = np.where(last > 0, finite, finite.clip(0)), last
        else:
            finite, infinite = np.clip(finite + last * span, 0, span), 0 * last
        return self._pooled(finite) @ values, self._pooled(infinite) @ values

    def entered(self, curves: Curves, inside: list[State]) -> Floats:
        """(draws, groups, times): those who start in some of the graph's states, or enter them."""
        into = np.array([x.target in inside and x.origin not in inside for x in self.graph.exits])
        at_start = curves.initial[..., [self.graph.number[state] for state in inside]].sum(axis=-1)
        return np.clip(at_start[..., None] + curves.moves[:, :, :-1] @ into, 0, 1)

    def _moves(self) -> list[tuple[State, State] | None]:
        """Each exit as it is reported, or None if another process makes it."""
        label = self.reported
        return [
            (label[x.origin], label[x.target]) if self.process in (None, x.process) else None
            for x in self.graph.exits
        ]

    def _joint(self, curves: Curves, times: slice) -> Floats:
        prob = curves.initial[:, :, None] + curves.moves[:, :, times] @ self.graph.change()
        if np.isinf(self.times[-1]):
            transient = [state not in self.graph.absorbing for state in self.graph.states]
            prob[:, :, -1][(prob[:, :, -1] < NEGLIGIBLE) & transient] = 0
        prob = prob.clip(0)
        return prob / prob.sum(axis=-1, keepdims=True)

    def _pooled(self, values: Floats) -> Floats:
        member = [[self.reported[joint] == to for to in self.states] for joint in self.graph.states]
        return values @ np.array(member, dtype=float)


def with_infinity(parts: Sequence[Floats], noise: Floats | float = 0.0) -> Floats:
    """A finite part plus a multiple of infinity."""
    finite, infinite = parts
    return np.where(np.abs(infinite) > noise, np.copysign(np.inf, infinite), finite)
