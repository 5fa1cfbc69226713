"""The form in which solver and simulator both answer, and the quantities that follow from it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np

from msmodels.inputs._states import State
from msmodels.numerics._arrays import Bools, Floats, Ints
from msmodels.numerics._product_integral import discounted_length
from msmodels.prediction.setup._graph import Graph
from msmodels.reporting._shares import Shares

#: Simulated lives are dealt out to this many sets, whose differences show the simulation error.
REPLICATES = 100
#: The share of lives that may still be under way when a prediction to infinity stops.
NEGLIGIBLE = 1e-4
#: In standard errors: how far the curves are moved to differentiate a function of them.
STEP = 1e-4

Range = tuple[Floats | float, Floats | float]
UNBOUNDED: Range = (-np.inf, np.inf)
PROBABILITY: Range = (0.0, 1.0)

T = TypeVar("T")
U = TypeVar("U")


@dataclass(frozen=True)
class Curves:
    """Averages over each group's lives, from which every reported quantity follows."""

    #: (draws, groups, states): the share that starts in each state.
    initial: Floats
    #: (draws, groups, 2 * times, exits): the moves up to each time; then for each time the sum,
    #: over those moves, of the discounted time since the start and of the `missed_time`.
    moves: Floats
    #: (groups, times, states): the `missed_time` of those who start in each state.
    missed: Floats


def missed_time(times: Floats, lag: Floats, discount: float) -> Floats:
    """How much less discounted time (rows, times) a row has for starting late."""
    if not discount:
        return np.broadcast_to(lag[:, None], (len(lag), len(times)))
    return (
        np.exp(-discount * (times - lag[:, None])) * discounted_length(0.0, lag, discount)[:, None]
    )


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
    #: The least and the most that it can be.
    within: Range = UNBOUNDED
    #: A bound on the solver's error.
    error: float = 0.0
    warnings: tuple[str, ...] = ()

    def map(self, function: Callable[[T], U], within: Range | None = None) -> "Totals[U]":
        """The answer to a question, which is a function of the curves, in every field."""
        estimate, draws = function(self.estimate), function(self.draws)
        half_draws = draws if self.half_draws is self.draws else function(self.half_draws)
        perturbed = None if self.perturbed is None else function(self.perturbed)
        return Totals(
            estimate, draws, half_draws, function(self.replicates), perturbed, within or self.within
        )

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
    #: What was reported before states were pooled.
    unpooled: Mapping[State, State] | None = None

    @property
    def pairs(self) -> list[tuple[State, State]]:
        """The transitions reported. Of a process, only those that it makes."""
        return list(dict.fromkeys(filter(None, self.exits())))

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
        return np.array([[move == pair for pair in pairs] for move in self.exits()], bool)

    def prob(self, curves: Curves) -> Floats:
        """(draws, groups, times, states)"""
        return np.minimum(self._pooled(self._joint(curves)), 1.0)

    def moves(self, curves: Curves) -> Floats:
        """(draws, groups, times, pairs)"""
        return curves.moves[:, :, : len(self.times)].clip(0) @ self._member

    def time(
        self, curves: Curves, discount: float, values: Floats, which: Ints
    ) -> tuple[Floats, Floats]:
        """Valued time (draws, groups, some times, sums): finite, and a multiple of infinity."""
        last = self._joint(curves)[:, :, which]
        span = discounted_length(0.0, self.times[which, None], discount)
        # Whoever enters a state at u gains the time from u on, and whoever leaves loses it.
        finite = -curves.moves[:, :, len(self.times) + which] @ self.graph.change()
        finite -= curves.missed[:, which]
        infinite = last * np.isinf(span)
        finite += last * np.nan_to_num(span, posinf=0.0)
        finite = np.where(infinite > 0, finite, finite.clip(0, span))
        return self._pooled(finite) @ values, self._pooled(infinite) @ values

    def time_range(
        self, curves: Curves, discount: float, values: Floats, which: Ints
    ) -> tuple[Floats, Floats]:
        """The least and the most that each sum of valued time can be."""
        span = discounted_length(0.0, self.times[which], discount)
        span = (span - curves.missed[:, which].sum(axis=-1))[..., None]
        low, high = values.min(axis=0), values.max(axis=0)
        return np.where(low == 0, 0, span) * low, np.where(high == 0, 0, span) * high

    def pooled(self, shares: Shares) -> "View":
        """With the states that some shares of this one's have."""
        label = dict(zip(self.states, shares.pool.argmax(axis=1), strict=True))
        reported = {joint: shares.states[label[state]] for joint, state in self.reported.items()}
        before = self.unpooled or self.reported
        return replace(self, reported=reported, states=shares.states, unpooled=before)

    def entered(self, curves: Curves, inside: list[State]) -> Floats:
        """(draws, groups, times): those who start in some of the graph's states, or enter them."""
        into = np.array([x.target in inside and x.origin not in inside for x in self.graph.exits])
        at_start = curves.initial[..., [self.graph.number[state] for state in inside]].sum(axis=-1)
        return np.clip(at_start[..., None] + curves.moves[:, :, : len(self.times)] @ into, 0, 1)

    def exits(self) -> list[tuple[State, State] | None]:
        """Each exit as it is reported; None if another process makes it, or pooling hides it."""
        label, before = self.reported, self.unpooled or self.reported
        return [
            (label[x.origin], label[x.target])
            if self.process in (None, x.process)
            and (label[x.origin] != label[x.target] or before[x.origin] == before[x.target])
            else None
            for x in self.graph.exits
        ]

    def _joint(self, curves: Curves) -> Floats:
        moves = curves.moves[:, :, : len(self.times)]
        prob = curves.initial[:, :, None] + moves @ self.graph.change()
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
