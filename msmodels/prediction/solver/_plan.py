"""Divide a model into Markov blocks, within which every clock is known, or say why it cannot be.

A model in which no hazard reads a restarted clock is one block of all its transient states.
Otherwise it is semi-Markov: each state is a block, and lives in it differ by when they entered.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from msmodels.inputs._states import State
from msmodels.numerics._arrays import Bools, Column, Floats, Ints
from msmodels.numerics._product_integral import reachable
from msmodels.prediction.setup._graph import Exit, Graph
from msmodels.prediction.setup._start import Start, trial_values
from msmodels.timescales._dependence import Dependence
from msmodels.transitions._parts import Multiplier, Part, Steps

#: With more states, moves are taken one by one and not as matrices.
MOST_DENSE = 6


class Unsolvable(Exception):
    """The model remembers more than the time of entry to the current state."""


@dataclass(frozen=True, eq=False)
class MarkovBlock:
    """States that are followed together. Lives enter by the first."""

    states: int
    exits: tuple[Exit, ...]
    #: For each exit: its place among the graph's, its origin, and its target or -1 if outside.
    numbers: list[int]
    origins: list[int]
    targets: list[int]
    #: For each exit, the columns that restart or count and that it does not read.
    unread: tuple[frozenset[str], ...]
    #: For each exit, whether it is one of `Graph.recurrent`.
    recurrent: Bools
    #: The clocks that are 0 at entry.
    restarted: frozenset[str] = frozenset()
    #: For each exit that leads into another block, the number of that block.
    onward: tuple[tuple[int, int], ...] = ()

    def parts(self) -> Iterator[tuple[int, Part]]:
        return ((place, part) for place, exit in enumerate(self.exits) for part in exit.parts)

    @cached_property
    def steps(self) -> list[tuple[int, Part, Steps]]:
        return [(i, p, p.baseline) for i, p in self.parts() if isinstance(p.baseline, Steps)]

    @cached_property
    def smooth(self) -> list[tuple[int, Part]]:
        return [(i, part) for i, part in self.parts() if not isinstance(part.baseline, Steps)]

    @cached_property
    def dependence(self) -> Dependence:
        """That of the smooth rates, with breakpoints where a baseline begins or ends too."""
        bases = (part.baseline for _, part in self.parts() if part.baseline is not None)
        ends = (Dependence.on([x.timescale], {x.timescale: [x.first, x.last]}) for x in bases)
        return Dependence.combine([*(part.dependence for _, part in self.smooth), *ends])

    @cached_property
    def rewards(self) -> Bools:
        return np.array([exit.reward is not None for exit in self.exits], bool)

    @property
    def is_sparse(self) -> bool:
        return self.states > MOST_DENSE

    def from_same_state(self, values: Floats) -> Floats:
        """For each exit (axis 1), the sum over the exits from its origin."""
        if self.states == 1:
            return values if len(self.exits) == 1 else values.sum(axis=1, keepdims=True)
        totals = np.zeros((len(values), self.states, values.shape[2]))
        for place, origin in enumerate(self.origins):
            totals[:, origin] += values[:, place]
        return totals[:, self.origins]

    def generators(self, hazards: Floats) -> Floats:
        """From hazards (..., exits, draws) to (..., draws, states, states)."""
        matrices = np.zeros((*hazards.shape[:-2], hazards.shape[-1], self.states, self.states))
        for place, (origin, target) in enumerate(zip(self.origins, self.targets, strict=True)):
            if target != origin:
                matrices[..., origin, origin] -= hazards[..., place, :]
                if target >= 0:
                    matrices[..., origin, target] += hazards[..., place, :]
        return matrices

    @cached_property
    def change(self) -> Floats:
        """(exits, states): what each exit does to the count in each state."""
        one = np.eye(self.states + 1)[:, :-1]
        return one[self.targets] - one[self.origins]


@dataclass(frozen=True, eq=False)
class Plan:
    """The blocks of lives that start in one state. The first is the block they start in."""

    blocks: tuple[MarkovBlock, ...]
    #: The number of exits in the graph, and the places of those that lead to absorption.
    exits: int
    final: list[int]
    #: With several blocks, the share in each exit's origin is ``initial + moves @ change``.
    initial: Bools | float = 0.0
    change: Floats = field(default_factory=lambda: np.empty(0))

    @cached_property
    def jumps(self) -> bool:
        return any(block.steps for block in self.blocks)

    @cached_property
    def rough(self) -> bool:
        """Whether entry times matter, and an estimated staircase makes their effect jagged."""
        steps = (steps for block in self.blocks for _, _, steps in block.steps)
        return self.depth != 0 and any(one.estimate is not None for one in steps)

    @cached_property
    def levels(self) -> Ints | None:
        """For each block, the most moves between blocks that can follow; None if unlimited."""
        levels = np.zeros(len(self.blocks), np.intp)
        for _ in self.blocks:
            before = levels
            later = ([before[to] + 1 for _, to in block.onward] for block in self.blocks)
            levels = np.array([max(each, default=0) for each in later])
            if (levels == before).all():
                return levels
        return None

    @property
    def depth(self) -> int | None:
        """The most moves between blocks in one life, or None if there is no limit."""
        return None if self.levels is None else int(self.levels[0])

    @cached_property
    def ahead(self) -> list[Ints]:
        """For each block, the numbers of its own exits and of those that can follow them."""
        moves = np.zeros((len(self.blocks),) * 2, bool)
        owns = np.zeros((len(self.blocks), self.exits), bool)
        for number, block in enumerate(self.blocks):
            moves[number, [to for _, to in block.onward]] = True
            owns[number, block.numbers] = True
        return [np.flatnonzero(row) for row in reachable(moves) @ owns]


def plans_for(graph: Graph, start: Start) -> dict[int, Plan]:
    """A plan for each state that rows start in, or `Unsolvable`."""
    return {int(state): _plan(graph, start, state) for state in np.unique(start.state)}


def _plan(graph: Graph, start: Start, state: int) -> Plan:
    """The plan for the rows that start in one state, or `Unsolvable` with the reason."""
    changing = frozenset[str]().union(*(exit.restarts | exit.increments for exit in graph.exits))
    leads = graph.reach()[state]
    reached = [exit for exit in graph.exits if leads[graph.number[exit.origin]]]
    example = start.take(np.flatnonzero(start.state == state)[:20])
    reads = {exit: _read(exit, changing, example) for exit in reached}
    first = graph.states[state]
    _refuse_memory(graph, reads)
    final = [i for i, x in enumerate(graph.exits) if x in reads and x.target in graph.absorbing]

    def block(states: list[State], restarted: frozenset[str] = frozenset()) -> MarkovBlock:
        exits = tuple(exit for exit in reached if exit.origin in states)
        return MarkovBlock(
            len(states),
            exits,
            [graph.exits.index(exit) for exit in exits],
            [states.index(exit.origin) for exit in exits],
            [states.index(exit.target) if exit.target in states else -1 for exit in exits],
            tuple(changing - reads[exit] for exit in exits),
            np.array([exit in graph.recurrent for exit in exits], bool),
            restarted,
        )

    def entry(exit: Exit) -> tuple[State, frozenset[str]]:
        read = frozenset[str]().union(*(reads[on] for on in graph.leaving(exit.target)))
        return exit.target, exit.restarts & read

    def enters(exit: Exit) -> bool:
        return exit.target not in graph.absorbing and exit not in graph.recurrent

    entries = list(dict.fromkeys(map(entry, filter(enters, reached))))
    if not any(restarted for _, restarted in entries):
        together = dict.fromkeys([first, *(exit.origin for exit in reached)])
        return Plan((block(list(together)),), len(graph.exits), final)
    blocks = []
    for target, restarted in [(first, frozenset[str]()), *entries]:
        one = block([target], restarted)
        onward = tuple(
            (i, 1 + entries.index(entry(x))) for i, x in enumerate(one.exits) if enters(x)
        )
        blocks.append(replace(one, targets=np.where(one.recurrent, 0, -1).tolist(), onward=onward))
    origins = np.array([graph.number[exit.origin] for exit in graph.exits])
    return Plan(tuple(blocks), len(origins), final, origins == state, graph.change()[:, origins])


def _refuse_memory(graph: Graph, reads: dict[Exit, frozenset[str]]) -> None:
    leads = graph.reach()

    def is_after(exit: Exit, earlier: Exit) -> bool:
        return bool(leads[graph.number[earlier.target], graph.number[exit.origin]])

    for exit, names in reads.items():
        for name in sorted(names):
            if any(name in other.increments and is_after(exit, other) for other in reads):
                raise Unsolvable(f"{exit} reads the count {name!r} of past events")
            # The clock runs on through a move that does not restart it.
            for move in (x for x in reads if x not in graph.recurrent):
                carried = move.target == exit.origin and name not in move.restarts
                if carried and any(name in x.restarts and is_after(move, x) for x in reads):
                    raise Unsolvable(
                        f"{exit} reads the clock {name!r}, which restarted before the move {move}"
                    )


def _read(exit: Exit, names: frozenset[str], example: Start) -> frozenset[str]:
    """Which of the names the exit reads."""
    read: set[str] = set()
    for part in exit.parts:
        read.update([part.baseline.timescale] if part.baseline else [])
        for multiplier in part.multipliers:
            known = multiplier.columns
            read.update(_probe(exit, multiplier, names, example) if known is None else known)
    return names & read


def _probe(
    exit: Exit, multiplier: Multiplier, names: Collection[str], example: Start
) -> Iterator[str]:
    """The names without which a function fails or gives other values.

    The others are kept from it while solving, so that it cannot read a wrong value unnoticed.
    """

    def values(columns: dict[str, Column]) -> Floats | None:
        return trial_values(multiplier, exit.frame(columns, len(example), None))

    columns = example.columns(None, np.arange(len(example)))
    columns |= {name: np.ones(len(example), columns[name].dtype) for name in names}
    for name in names:
        without = values({key: column for key, column in columns.items() if key != name})
        tried = (values(columns | {name: columns[name] * size}) for size in (0, 1, 1000))
        if without is None or not all(x is not None and np.array_equal(without, x) for x in tried):
            yield name
