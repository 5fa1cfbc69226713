"""Join the stays of a life: solve for how many enter each cohort, and sum what they all do."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from msmodels.numerics._arrays import Bools, Floats, Ints
from msmodels.numerics._cells import Rule, rule, sum_by
from msmodels.numerics._product import discounted_length
from msmodels.numerics._ties import tolerance
from msmodels.prediction._cohorts import Anchored, Cohorts
from msmodels.prediction._entry_grid import ORDER, RULE, EntryGrid, Points, distinct_points
from msmodels.prediction._follow import Flows, follow
from msmodels.prediction._plan import Plan
from msmodels.prediction._start import Start

_TIMES_AT_ONCE = 20
_NUMBERS_AT_ONCE = 4_000_000
# A row is not refined again once its links or its cells are this many.
_MOST_LINKS, _MOST_CELLS = 700_000, 3_000_000
_NOTHING = 1e-15
_HIGHEST = np.polynomial.legendre.legvander(2 * RULE.nodes - 1, ORDER - 1)[:, -2:]
# The highest coefficient of the polynomial through all nodes but the last, and all but the first.
_WITHOUT_AN_END = np.array(
    [
        np.append(Rule.through(RULE.nodes[:-1]).to_series[-1], 0.0),
        np.append(0.0, Rule.through(RULE.nodes[1:]).to_series[-1]),
    ]
)


@dataclass(frozen=True, eq=False)
class Problem:
    """Rows that start in one state, to be followed to the last of some finite times."""

    plan: Plan
    start: Start
    times: Floats
    discount: float
    #: The error to aim for in any probability.
    aim: float
    draws: Anchored | None = None
    #: How often the grid of entry times may be refined.
    rounds: int = 16
    #: Warnings, gathered while solving.
    notes: dict[str, None] = field(default_factory=dict)

    @property
    def shape(self) -> tuple[int, int, int]:
        """Of one row's totals; see `Flows.totals`."""
        return len(self.times) + 1, self.plan.exits, 1 if self.draws is None else self.draws.size

    def cohorts(self, stay: int, row: Ints, entry: Floats) -> Cohorts:
        cohorts = Cohorts(self.plan.stays[stay], self.start, row, entry, self.times[-1], self.draws)
        self.notes.update(dict.fromkeys(cohorts.overruns()))
        return cohorts


def solve(problem: Problem) -> tuple[Floats, Floats]:
    """Each row's totals (rows, times + 1, exits, draws), and a bound on their error."""
    rows = np.arange(len(problem.start))
    totals, error = np.zeros((len(rows), *problem.shape)), np.zeros(len(rows))
    stay = problem.plan.stays[0]
    if not stay.exits or problem.times[-1] == 0:
        return totals, error
    if not stay.onward:
        cohorts = problem.cohorts(0, rows, np.zeros(len(rows)))
        for flows in follow(cohorts, problem.aim / 300, problem.discount):
            own, values = flows.totals(problem.times, problem.discount)
            totals[np.ix_(own, range(totals.shape[1]), stay.numbers)] = values
        return totals, error + problem.aim / 30
    # Each time needs cells of its own, so many times at once would cost their square.
    count = len(problem.times)
    for some in np.array_split(np.arange(count), -(-count // _TIMES_AT_ONCE)):
        for own, values, bound in _adapt(replace(problem, times=problem.times[some])):
            totals[np.ix_(own, np.append(some, count))] = values
            error[own] = np.maximum(error[own], bound)
    return totals, error


def _adapt(problem: Problem) -> Iterator[tuple[Ints, Floats, Floats]]:
    """Refine each row's grid for the estimate. Yield rows, their totals and their errors."""
    plan, alone = problem.plan, replace(problem, draws=None)
    grid = EntryGrid.first(np.arange(len(problem.start)), problem.times, plan.jumps)
    effort = 1.0 if problem.draws is None else 0.05
    waiting = [(some, 0) for some in _in_batches(alone, grid)]
    while waiting:
        grid, done = waiting.pop()
        network = _Network(alone, grid)
        rows = grid.row[grid.firsts]
        error, rough, kind = network.errors()
        again = (error > problem.aim) & (network.effort() < effort) & (done < problem.rounds)
        if again.any():
            finer = grid.divided(rough, kind, network.suspects()).of_rows(rows[again])
            waiting += [(some, done + 1) for some in _in_batches(alone, finer)]
        if problem.draws is None:
            yield rows[~again], network.totals()[~again], error[~again]
        elif not again.all():
            for some in _in_batches(problem, grid.of_rows(rows[~again])):
                yield some.row[some.firsts], _Network(problem, some).totals(), np.zeros(1)


def _in_batches(problem: Problem, grid: EntryGrid) -> Iterator[EntryGrid]:
    nodes = np.diff(grid.firsts, append=len(grid.row)) * ORDER * (len(problem.plan.stays) - 1)
    slots, exits, columns = problem.shape
    numbers = nodes * columns * (slots * exits + (0 if problem.plan.depth == 1 else 2 * nodes))
    batch = np.cumsum(numbers) // _NUMBERS_AT_ONCE
    for points in np.split(grid.points, grid.firsts[np.flatnonzero(np.diff(batch)) + 1]):
        yield EntryGrid(points, grid.jumps)


class _Network:
    """The cohorts that can be reached on one grid, and the flows that link them.

    A cohort's key is its node times the number of stays, plus its stay: keys go by row and time.
    """

    def __init__(self, problem: Problem, grid: EntryGrid) -> None:
        self.problem, self.grid, self.stays = problem, grid, len(problem.plan.stays)
        self._direct: list[tuple[Ints, list[int], Floats]] = []
        #: Source cohort, the stay and cell entered (as a key), and the shares of the cell's nodes.
        self._spread: list[tuple[Ints, Ints, Floats]] = []
        #: Source cohort, target cohort, and the flow.
        self._links: list[tuple[Ints, Ints, Floats]] = []
        self._atoms: list[Points] = [np.empty(0, complex)]
        self._cells = np.zeros(len(problem.start))
        size = len(grid.row) * grid.stride * self.stays
        self._reached, followed = np.zeros(size, bool), np.zeros(size, bool)
        starts = grid.firsts * grid.stride * self.stays
        self._reached[starts] = True
        while len(keys := np.flatnonzero(self._reached & ~followed)):
            followed[keys] = True
            for stay in np.unique(keys % self.stays):
                self._follow(stay, keys[keys % self.stays == stay])
        self._number = np.cumsum(followed) - 1
        self._starts = self._number[starts]
        self.direct = np.zeros((self._number[-1] + 1, *problem.shape))
        for keys, exits, values in self._direct:
            place = self._number[keys]
            for own, exit in enumerate(exits):
                self.direct[place, :, exit] = values[:, :, own]
        self._direct.clear()
        self._inverse = self._invert()
        source = np.zeros((len(self.direct), problem.shape[2]))
        source[self._starts] = 1.0
        #: The expected number of entries to each cohort.
        self.mass = self._inverse(source.ravel(), True).reshape(source.shape)

    def _follow(self, number: int, keys: Ints) -> None:
        problem, grid = self.problem, self.grid
        keys = keys[grid.width[keys // (self.stays * grid.stride)] > 0]
        if not len(keys):
            return
        row, entry = grid.row[keys // (self.stays * grid.stride)], grid.entry(keys // self.stays)
        cohorts = problem.cohorts(number, row, entry)
        stay = cohorts.stay
        edges = grid.ahead(row, entry) if stay.onward and stay.smooth else None
        aim = problem.aim / (100 if number == 0 else 10 if stay.onward else 2)
        for flows in follow(cohorts, aim, problem.discount, edges):
            own, values = flows.totals(problem.times, problem.discount)
            self._direct.append((keys[own], stay.numbers, values))
            self._cells += np.bincount(row[flows.cohort], minlength=len(self._cells))
            for place, to in stay.onward:
                if flows.smooth is not None:
                    self._link_smooth(flows, flows.smooth[:, :, place], keys, row, to)
                if flows.jumps is not None:
                    self._link_jumps(flows, flows.jumps[:, place], keys, row, to)

    def _link_smooth(self, flows: Flows, density: Floats, keys: Ints, row: Ints, to: int) -> None:
        grid, own = self.grid, rule(len(density))
        some = np.flatnonzero((np.abs(density).max(axis=(0, 2)) > _NOTHING) & (flows.width > 0))
        cohort, left, width = flows.cohort[some], flows.left[some], flows.width[some]
        cell = grid.cell_of(row[cohort], left + width / 2)
        cell -= grid.width[cell] == 0
        x = (left - grid.time[cell] + own.nodes[:, None] * width) / grid.width[cell]
        basis = RULE.basis(x.clip(0, 1).ravel()).reshape(ORDER, *x.shape) * own.weights[:, None]
        shares = basis.transpose(2, 0, 1) @ density[:, some].transpose(1, 0, 2)
        self._share(keys[cohort], cell, to, shares)

    def _link_jumps(self, flows: Flows, jumps: Floats, keys: Ints, row: Ints, to: int) -> None:
        grid, some = self.grid, np.flatnonzero(jumps.max(axis=1) > _NOTHING)
        cohort, time, jumps = flows.cohort[some], (flows.left + flows.width)[some], jumps[some]
        source, cell = keys[cohort], grid.cell_of(row[cohort], time + tolerance(time))
        offset = time - grid.time[cell]
        at_edge = (offset <= tolerance(time)) | (grid.width[cell] == 0)
        self._link(source[at_edge], cell[at_edge] * grid.stride * self.stays + to, jumps[at_edge])
        inside = ~at_edge
        # Only a cohort at an edge is a real one, whose jumps enter the next stay at one instant.
        real = inside & (source // self.stays % grid.stride == 0)
        self._atoms.append(row[cohort[real]] + 1j * time[real])
        basis = RULE.basis(offset[inside] / grid.width[cell[inside]]).T
        self._share(source[inside], cell[inside], to, basis[:, :, None] * jumps[inside, None])

    def _share(self, source: Ints, cell: Ints, to: int, shares: Floats) -> None:
        if len(source):
            first = np.flatnonzero(np.diff(source, prepend=-1) | np.diff(cell, prepend=-1))
            source, cell, shares = source[first], cell[first], np.add.reduceat(shares, first)
            self._spread.append((source, cell * self.stays + to, shares))
            target = self.grid.nodes(cell).ravel() * self.stays + to
            self._link(np.repeat(source, ORDER), target, shares.reshape(len(target), -1))

    def _link(self, source: Ints, target: Ints, flow: Floats) -> None:
        self._reached[target] = True
        self._links.append((source, target, flow))

    def _invert(self) -> Callable[[Floats, bool], Floats]:
        """The map to x from b in x = b + links @ x, or with the links reversed."""
        if not self._links:
            return lambda given, _: given
        source, target, flow = (np.concatenate(x) for x in zip(*self._links, strict=True))
        columns, depth = flow.shape[1], self.problem.plan.depth
        size = len(self.direct) * columns
        places = [
            (self._number[keys][:, None] * columns + np.arange(columns)).ravel()
            for keys in (source, target)
        ]
        links = sparse.csr_array((flow.ravel(), tuple(places)), shape=(size, size))
        if depth is None:
            from scipy.sparse.linalg import splu

            # In order of time the system is nearly triangular already.
            system = sparse.csc_matrix(sparse.identity(size) - links)
            factors = splu(system, permc_spec="NATURAL", diag_pivot_thresh=0.1)
            return lambda given, reverse: factors.solve(given, "T" if reverse else "N")

        def add_up(given: Floats, reverse: bool) -> Floats:
            total = given
            for _ in range(depth):
                total = given + (links.T if reverse else links) @ total
            return total

        return add_up

    def totals(self) -> Floats:
        return np.add.reduceat(self.direct * self.mass[:, None, None], self._starts)

    def effort(self) -> Floats:
        """For each row, the share that it has used of the work that it may take."""
        grid, links = self.grid, np.zeros(len(self._cells))
        for source, _, _ in self._links:
            row = grid.row[source // (self.stays * grid.stride)]
            links += np.bincount(row, minlength=len(links))
        return np.maximum(links / _MOST_LINKS, self._cells / _MOST_CELLS)[grid.row[grid.firsts]]

    def errors(self) -> tuple[Floats, Bools, Ints]:
        """Each row's error; and for each cell whether to divide it, and how."""
        grid, problem = self.grid, self.problem
        rough, kind = np.zeros(len(grid.row), bool), np.zeros(len(grid.row), np.intp)
        error = np.zeros(len(grid.firsts))
        if not self._spread:
            return error, rough, kind
        source, key, shares = (np.concatenate(x) for x in zip(*self._spread, strict=True))
        key, place = np.unique(key, return_inverse=True)
        inflow = sum_by(place, shares[:, :, 0] * self.mass[self._number[source]], len(key))
        cell, stay = np.divmod(key, self.stays)
        # All that follows from entering a cohort, in any later stay too.
        fate = self._inverse(self.direct.reshape(len(self.direct), -1), False)
        fate = fate[self._number[grid.nodes(cell).T * self.stays + stay]]
        fate[..., -problem.plan.exits :] *= 8 / discounted_length(
            0.0, problem.times[-1], problem.discount
        )
        fifth, sixth = np.tensordot(RULE.to_legendre[-2:], fate, 1)
        # The errors of a polynomial mostly cancel under an even inflow, and not under a lump.
        weight = 0.15 * np.abs(inflow).sum(axis=1) + np.abs(inflow @ _HIGHEST).sum(axis=1)
        squares = weight[:, None] ** 2 * (sixth**2 + fifth**2)
        row = np.searchsorted(grid.firsts, cell, side="right") - 1
        opens = np.diff(row, prepend=-1) > 0
        first, own = np.flatnonzero(opens), np.cumsum(opens) - 1
        total, largest = np.add.reduceat(squares, first), np.maximum.reduceat(squares, first)
        error[row[first]] = np.sqrt(total.max(axis=1))
        failed = total > problem.aim**2
        if failed.any():
            allowed = np.full(total.shape, np.inf)
            allowed[failed] = 0.25 * problem.aim**2 * largest[failed] / total[failed]
            excess = squares / allowed[own]
            bad = np.flatnonzero(excess.max(axis=1) > 1)
            worst = excess[bad].argmax(axis=1)
            early, late = np.abs(_WITHOUT_AN_END @ fate[:, bad, worst])
            at_end = late > 1.5 * early
            rough[cell[bad]] = True
            kind[cell[bad]] = np.where(at_end, 2, excess[bad, worst] > 50)
        return error, rough, kind

    def suspects(self) -> list[tuple[Points, int]]:
        """Entry times at which a life's fate may change abruptly, and how many a cell may take."""
        problem, rows = self.problem, self.grid.row[self.grid.firsts]
        found = [np.empty(0, complex)]
        for number, stay in enumerate(problem.plan.stays[1:], 1):
            cohorts = problem.cohorts(number, rows, np.zeros(len(rows)))
            marks = [*stay.breaks.items(), *((s.timescale, s.times) for _, _, s in stay.steps)]
            for name, at in marks:
                if name in cohorts.clocks and len(at) <= 200:
                    cohort, time, _ = cohorts.passing(name, at)
                    times = problem.times - time[:, None] if name in stay.fresh else time[:, None]
                    found.append((rows[cohort, None] + 1j * times)[times > 0])
        atoms, marked = (distinct_points(np.concatenate(x)) for x in (self._atoms, found))
        return [(atoms, 200 if problem.plan.depth == 1 else 16), (marked, 4)]
