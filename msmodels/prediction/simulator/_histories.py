"""Follow one batch of simulated lives, sojourn by sojourn, into arrays."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from msmodels._messages import some
from msmodels.errors import MsmodelsError
from msmodels.numerics._arrays import Bools, Floats, Ints, expand
from msmodels.numerics._ties import TIE
from msmodels.numerics.inference._draws import Draws
from msmodels.numerics.parallel._memory import refuse_if_too_large
from msmodels.prediction.setup._graph import Exit, Graph
from msmodels.prediction.setup._start import Start
from msmodels.prediction.simulator._lives import Lives
from msmodels.prediction.simulator._waiting_times import NO_TIME, Sampler

LIVES_AT_ONCE = 100_000
MAX_TRANSITIONS = 10_000
_PILOT_LIVES, _PILOT_ROUND = 8, 50
_LONGEST_SOJOURN = 1e13


@dataclass(frozen=True)
class Batch:
    """Some consecutive lives, with no more of the start rows than they need."""

    number: int
    first_life: int
    first_row: int
    start: Start
    horizon: Floats
    n: Ints


@dataclass(frozen=True)
class Histories:
    """One entry for each sojourn, by life and time. Lives and rows count within the batch."""

    life: Ints
    row: Ints
    state: Ints
    #: The place in ``Graph.exits`` of the move that ends the sojourn, or -1 at the horizon.
    exit: Ints
    time: Floats
    dur: Floats
    #: Restarting timescales and counts, at the start of the sojourn.
    columns: Mapping[str, Floats | Ints]
    warnings: tuple[str, ...]


def batches(start: Start, horizon: Floats, n: Ints, size: int = LIVES_AT_ONCE) -> Iterator[Batch]:
    """Divide the lives in a way that depends on nothing but their number."""
    through = np.cumsum(n)
    for number, begin in enumerate(range(0, int(through[-1]), size)):
        end = min(begin + size, int(through[-1]))
        first, last = np.searchsorted(through, [begin, end - 1], side="right")
        rows = slice(first, last + 1)
        lives = np.diff(through[rows].clip(begin, end), prepend=begin)
        yield Batch(number, begin, int(first), start.take(rows), horizon[rows], lives)


def run_batch(
    graph: Graph,
    batch: Batch,
    generator: np.random.Generator,
    draws: Draws | None = None,
    max_transitions: int = MAX_TRANSITIONS,
) -> Histories:
    """Follow every life of a batch to absorption or to its horizon."""
    start, row = batch.start, expand(batch.n)[0]
    restarting = [name for name, at in graph.clocks.items() if at]
    lives = Lives(
        start,
        row,
        np.zeros(len(row)),
        {name: -start.clocks[name][row] for name in restarting},
        {name: values[row] for name, values in start.counts.items()},
    )
    walk = _Walk(graph, batch.horizon, Sampler(generator, draws, batch.horizon), max_transitions)
    rounds = list(walk.rounds(lives, start.state[row], pilot=True))
    # Every life under way makes one record in each round, so the round is the record's rank.
    records = np.bincount(np.concatenate([sojourns["life"] for sojourns in rounds]))
    first = np.cumsum(records) - records
    places = [first[sojourns["life"]] + rank for rank, sojourns in enumerate(rounds)]
    arrays = {name: np.empty(records.sum(), values.dtype) for name, values in rounds[0].items()}
    for name, array in arrays.items():
        for place, sojourns in zip(places, rounds, strict=True):
            array[place] = sojourns.pop(name)
    life, state, exit, time, dur = (arrays.pop(name) for name in _FIELDS)
    columns = {name.removeprefix(":"): values for name, values in arrays.items()}
    return Histories(life, row[life], state, exit, time, dur, columns, tuple(walk.sampler.warnings))


_FIELDS = ("life", "state", "exit", "time", "dur")


@dataclass(frozen=True)
class _Walk:
    graph: Graph
    horizon: Floats
    sampler: Sampler
    max_transitions: int

    def rounds(self, lives: Lives, state: Ints, pilot: bool) -> Iterator[dict[str, np.ndarray]]:
        """The first sojourn of every life, then the second of those that have one, and so on."""
        graph, life = self.graph, np.arange(len(lives))
        targets = np.array([graph.number[exit.target] for exit in graph.exits])
        transient = np.array([state not in graph.absorbing for state in graph.states])
        recurrent = np.array([exit in graph.recurrent for exit in graph.exits])
        # The moves that follow a recurrent event within its jump, and what is left of that then.
        exit: Ints = np.full(len(lives), -1)
        rest: Floats = np.zeros(len(lives))
        for rank in range(self.max_transitions + 1):
            if pilot and rank == _PILOT_ROUND and len(lives) > 10 * _PILOT_LIVES:
                self._pilot_run(lives, state)
            dur, exit, rest = self._sojourns(lives, state, exit, rest)
            columns = {name: lives.clock(name) for name in lives.zero} | dict(lives.counts)
            sojourns = dict(zip(_FIELDS, (life, state, exit, lives.now, dur), strict=True))
            yield sojourns | {f":{name}": values for name, values in columns.items()}
            remains = dur < self.horizon[lives.row] - lives.now
            rest = rest * recurrent[exit]
            going = np.flatnonzero((exit >= 0) & transient[targets[exit]] & (remains | (rest > 0)))
            life, exit = life[going], exit[going]
            lives, state = self._enter(lives.take(going).later(dur[going]), exit), targets[exit]
            exit, rest = self._same_jump(lives, state, rest[going])
            if len(going := np.flatnonzero(remains[going] | (exit >= 0))) < len(life):
                life, state, exit, rest = life[going], state[going], exit[going], rest[going]
                lives = lives.take(going)
            if not len(life):
                return
        raise MsmodelsError(
            f"A life made more than {self.max_transitions:,} transitions by time {lives.now[0]:g}, "
            f"the last into {some([graph.states[state[0]]])}. Check that the rates and the horizon "
            "are in the same unit of time; if they are right, raise max_transitions= in simulate."
        )

    def _pilot_run(self, lives: Lives, state: Ints) -> None:
        """Run a few lives ahead, to learn of a runaway before all the others have been stored."""
        few = np.linspace(0, len(lives) - 1, _PILOT_LIVES).astype(np.intp)
        ahead = self.rounds(lives.take(few), state[few], pilot=False)
        records = sum(len(sojourns["life"]) for sojourns in ahead) * len(lives) / _PILOT_LIVES
        refuse_if_too_large(
            int(records * 100),
            f"A batch of lives with about {records:,.0f} transitions",
            "Simulate fewer lives at a time, or shorten the horizon.",
        )

    def _by_state(self, state: Ints, chosen: Bools) -> Iterator[tuple[Ints, list[Exit], Ints]]:
        """The chosen lives in each state, its exits, and their places in the graph's, then -1."""
        for number in np.flatnonzero(np.bincount(state[chosen])):
            if exits := self.graph.leaving(self.graph.states[number]):
                places = np.array([*map(self.graph.exits.index, exits), -1])
                yield np.flatnonzero(chosen & (state == number)), exits, places

    def _sojourns(
        self, lives: Lives, state: Ints, taken: Ints, rest: Floats
    ) -> tuple[Floats, Ints, Floats]:
        """Those with an exit ``taken`` already leave at once."""
        dur = np.where(taken < 0, 0.0, NO_TIME)
        for here, exits, places in self._by_state(state, taken < 0):
            dur[here], exit, rest[here] = self._sojourn(lives.take(here), exits)
            taken[here] = places[exit]
        return dur, taken, rest

    def _same_jump(self, lives: Lives, state: Ints, rest: Floats) -> tuple[Ints, Floats]:
        taken = np.full(len(lives), -1)
        for here, exits, places in self._by_state(state, rest > 0):
            exit, rest[here] = self.sampler.same_jump(lives.take(here), exits, rest[here])
            taken[here] = places[exit]
        return taken, rest

    def _sojourn(self, lives: Lives, exits: list[Exit]) -> tuple[Floats, Ints, Floats]:
        limit = self.horizon[lives.row] - lives.now
        infinite = np.isinf(limit)
        dur, exit, rest = self.sampler.first_exit(lives, exits, np.where(infinite, 1.0, limit))
        # With no horizon to tabulate up to, look further and further ahead.
        while len(open_ := np.flatnonzero(infinite & (exit < 0))):
            if dur[open_[0]] > _LONGEST_SOJOURN:
                raise MsmodelsError(
                    f"An infinite horizon needs absorption to be certain, but {len(open_):,} lives "
                    f"never leave {exits[0].origin!r}: its rates die away. Give a finite horizon."
                )
            later = lives.take(open_).later(dur[open_])
            wait, exit[open_], rest[open_] = self.sampler.first_exit(later, exits, 3 * dur[open_])
            dur[open_] += wait
        # A jump that ties with the horizon leaves no time for another sojourn.
        return np.where((limit - dur <= TIE) & (dur > TIE), limit, dur), exit, rest

    def _enter(self, lives: Lives, exit: Ints) -> Lives:
        exits = self.graph.exits
        zero = {
            name: np.where(np.array([name in e.restarts for e in exits])[exit], lives.now, values)
            for name, values in lives.zero.items()
        }
        counts = {
            name: values + np.array([name in e.increments for e in exits])[exit]
            for name, values in lives.counts.items()
        }
        return replace(lives, zero=zero, counts=counts)
