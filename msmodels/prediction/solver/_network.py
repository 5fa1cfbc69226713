"""Join the blocks of a life: solve for how many enter each cohort, and sum what they all do."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from msmodels.numerics._arrays import Bools, Floats, Ints
from msmodels.numerics._collocation import apply, rule, sum_by
from msmodels.numerics._product_integral import discounted_length
from msmodels.numerics._ties import tolerance
from msmodels.prediction.setup._start import Start
from msmodels.prediction.setup._totals import missed_time
from msmodels.prediction.solver._cohorts import AnchoredDraws, Cohorts, joined_marks
from msmodels.prediction.solver._entry_grid import EntryGrid, Points, distinct_points
from msmodels.prediction.solver._flows import Flows, follow
from msmodels.prediction.solver._plan import Plan
from msmodels.prediction.solver._windows import Windows
from msmodels.reporting._groups import members

_NOTHING = 1e-15

#: By block: the rows and entry times of cohorts, and their totals.
Known = dict[int, tuple[Points, Floats]]


@dataclass(frozen=True, eq=False)
class Problem:
    """Rows that start in one state, to be followed to the last of some finite times."""

    plan: Plan
    start: Start
    times: Floats
    discount: float
    #: The error to aim for in any probability.
    aim: float
    draws: AnchoredDraws | None = None
    #: How often the grid of entry times may be refined.
    rounds: int = 16
    #: Whether the last time stands in for infinity.
    infinite: bool = False
    #: Warnings, gathered while solving.
    warnings: dict[str, None] = field(default_factory=dict)

    @property
    def shape(self) -> tuple[int, int, int]:
        """Of one row's totals; see `Flows.totals`."""
        return 2 * len(self.times), self.plan.exits, 1 if self.draws is None else self.draws.size

    @cached_property
    def missed(self) -> Floats:
        """`missed_time` for each row and time."""
        times = np.append(self.times[:-1], np.inf) if self.infinite else self.times
        return missed_time(times, self.start.lag, self.discount)

    def in_batches(self, size: int) -> Iterator[tuple[Ints, Ints, "Problem"]]:
        """A few times at a time: the rows with time left, the slots of the totals, the problem."""
        count = len(self.times)
        for some in np.array_split(np.arange(count), -(-count // size)):
            times = self.times[some]
            rows = np.flatnonzero(times[-1] - self.start.lag > tolerance(times[-1]))
            infinite = self.infinite and some[-1] == count - 1
            if len(rows) and self.plan.blocks[0].exits:
                part = replace(self, start=self.start.take(rows), times=times, infinite=infinite)
                yield rows, np.append(some, count + some), part

    @cached_property
    def windows(self) -> list[Windows]:
        """For each block."""
        return [Windows.of(self.at_start(i)) for i in range(len(self.plan.blocks))]

    def follow(
        self, block: int, cohorts: Cohorts, grid: EntryGrid | None, times: Floats | None = None
    ) -> Iterator[Flows]:
        """The flows of a block's cohorts, in cells that can be shared out on a grid."""
        edges = [self.windows[block].ahead(cohorts)]
        if grid is not None and cohorts.block.onward and cohorts.block.smooth:
            edges.append(grid.ahead(cohorts.row, cohorts.entry))
        # An error matters more where it is passed on to many cohorts.
        margin = 300 if grid is None else 100 if block == 0 else 10 if cohorts.block.onward else 1
        return follow(cohorts, self.aim / margin, self.discount, joined_marks(edges), times)

    def at_start(self, block: int, rows: Ints | None = None) -> Cohorts:
        """For each row, or each of some, the cohort that enters a block at once."""
        rows = np.arange(len(self.start)) if rows is None else rows
        return self.cohorts(block, rows, np.zeros(len(rows)))

    def cohorts(self, block: int, row: Ints, entry: Floats) -> Cohorts:
        chosen, horizon = self.plan.blocks[block], self.times[-1]
        return Cohorts(
            chosen, self.start, row, entry, horizon, self.infinite, self.draws, self.warnings
        )


class Network:
    """The cohorts that can be reached on one grid, and the flows that link them.

    A cohort's key is its node times the number of blocks, plus its block: keys go by row and time.
    """

    def __init__(self, problem: Problem, grid: EntryGrid, known: Known) -> None:
        self.problem, self.grid, self.blocks = problem, grid, len(problem.plan.blocks)
        self._direct: list[tuple[Ints, list[int], Floats]] = []
        #: Source cohort, the block and cell entered (as a key), and the shares of the cell's nodes.
        self._spread: list[tuple[Ints, Ints, Floats]] = []
        #: Source cohort, target cohort, and the flow.
        self._links: list[tuple[Ints, Ints, Floats]] = []
        self._atoms: list[Points] = [np.empty(0, complex)]
        self._cells = np.zeros(len(problem.start))
        starts = grid.firsts * grid.stride * self.blocks
        self._reached = np.zeros(len(grid.row) * grid.stride * self.blocks, bool)
        self._reached[starts] = True
        self._follow_all(known)
        self._number = np.cumsum(self._reached) - 1
        self._starts = self._number[starts]
        #: Each cohort's totals within its block.
        self.direct = self._gather()
        self._inverse = self._invert()
        source = np.zeros((len(self.direct), problem.shape[2]))
        source[self._starts] = 1.0
        #: The expected number of entries to each cohort.
        self.mass = self._inverse(source.ravel(), True).reshape(source.shape)

    def _follow_all(self, known: Known) -> None:
        followed = np.zeros(len(self._reached), bool)
        while len(keys := np.flatnonzero(self._reached & ~followed)):
            followed[keys] = True
            for block in np.unique(keys % self.blocks):
                self._follow(
                    block, self._unknown(keys[keys % self.blocks == block], known.get(block))
                )

    def _gather(self) -> Floats:
        direct = np.zeros((self._number[-1] + 1, *self.problem.shape))
        while self._direct:
            keys, exits, values = self._direct.pop()
            for place, exit in enumerate(exits):
                direct[self._number[keys], :, exit] = values[:, :, place]
        return direct

    def _points(self, keys: Ints) -> Points:
        node = keys // self.blocks
        return self.grid.row[node // self.grid.stride] + 1j * self.grid.entry(node)

    def _unknown(self, keys: Ints, known: tuple[Points, Floats] | None) -> Ints:
        """Of one block's cohorts, those that have time left and were not followed before."""
        keys = keys[self.grid.width[keys // (self.blocks * self.grid.stride)] > 0]
        if known is None or not len(keys):
            return keys
        points, wanted = known[0], self._points(keys)
        place = np.searchsorted(points, wanted).clip(max=len(points) - 1)
        found = points[place] == wanted
        self._direct.append(
            (keys[found], list(range(self.problem.plan.exits)), known[1][place[found]])
        )
        return keys[~found]

    def reusable(self) -> Known:
        """The cohorts of blocks that lead to no other, which a finer grid does not change."""
        keys, known = np.flatnonzero(self._reached), Known()
        for number, block in enumerate(self.problem.plan.blocks):
            if not block.onward and (inside := keys % self.blocks == number).any():
                known[number] = self._points(keys[inside]), self.direct[inside]
        return known

    def _follow(self, number: int, keys: Ints) -> None:
        if not len(keys):
            return
        problem, points = self.problem, self._points(keys)
        row, entry = points.real.astype(np.intp), points.imag.copy()
        cohorts = problem.cohorts(number, row, entry)
        block = cohorts.block
        for flows in problem.follow(number, cohorts, self.grid):
            cohort, values = flows.totals(problem.times, problem.discount, cohorts.lag)
            self._direct.append((keys[cohort], block.numbers, values))
            self._cells += np.bincount(row[flows.cohort], minlength=len(self._cells))
            for place, to in block.onward:
                if flows.smooth is not None:
                    self._link_smooth(flows, flows.smooth[:, :, place], keys, row, to)
                if flows.jumps is not None:
                    self._link_jumps(flows, flows.jumps[:, place], keys, row, to)

    def _link_smooth(self, flows: Flows, density: Floats, keys: Ints, row: Ints, to: int) -> None:
        grid, quad = self.grid, rule(len(density))
        some = np.flatnonzero((np.abs(density).max(axis=(0, 2)) > _NOTHING) & (flows.width > 0))
        cohort, left, width = flows.cohort[some], flows.left[some], flows.width[some]
        cell = grid.cell_of(row[cohort], left + width / 2)
        cell -= grid.width[cell] == 0
        x = (left - grid.time[cell] + quad.nodes[:, None] * width) / grid.width[cell]
        basis = (
            grid.rule.basis(x.clip(0, 1).ravel()).reshape(len(grid.rule.nodes), *x.shape)
            * quad.weights[:, None]
        )
        shares = basis.transpose(2, 0, 1) @ density[:, some].transpose(1, 0, 2)
        self._share(keys[cohort], cell, to, shares)

    def _link_jumps(self, flows: Flows, jumps: Floats, keys: Ints, row: Ints, to: int) -> None:
        grid, some = self.grid, np.flatnonzero(jumps.max(axis=1) > _NOTHING)
        cohort, time, jumps = flows.cohort[some], (flows.left + flows.width)[some], jumps[some]
        source, cell = keys[cohort], grid.cell_of(row[cohort], time + tolerance(time))
        offset = time - grid.time[cell]
        at_edge = (offset <= tolerance(time)) | (grid.width[cell] == 0)
        self._link(source[at_edge], cell[at_edge] * grid.stride * self.blocks + to, jumps[at_edge])
        inside = ~at_edge
        # Only a cohort at an edge is a real one, whose jumps enter the next block at one instant.
        real = inside & (source // self.blocks % grid.stride == 0)
        self._atoms.append(row[cohort[real]] + 1j * time[real])
        basis = grid.rule.basis(offset[inside] / grid.width[cell[inside]]).T
        self._share(source[inside], cell[inside], to, basis[:, :, None] * jumps[inside, None])

    def _share(self, source: Ints, cell: Ints, to: int, shares: Floats) -> None:
        if len(source):
            first = np.flatnonzero(np.diff(source, prepend=-1) | np.diff(cell, prepend=-1))
            source, cell, shares = source[first], cell[first], np.add.reduceat(shares, first)
            self._spread.append((source, cell * self.blocks + to, shares))
            target = self.grid.nodes(cell).ravel() * self.blocks + to
            self._link(np.repeat(source, shares.shape[1]), target, shares.reshape(len(target), -1))

    def _link(self, source: Ints, target: Ints, flow: Floats) -> None:
        self._reached[target] = True
        self._links.append((source, target, flow))

    def _invert(self) -> Callable[[Floats, bool], Floats]:
        """The map to x from b in x = b + links @ x, or with the links reversed."""
        if not self._links:
            return lambda given, _: given
        source, target, flow = (np.concatenate(x) for x in zip(*self._links, strict=True))
        columns, levels = flow.shape[1], self.problem.plan.levels
        size = len(self.direct) * columns
        places = [
            (self._number[keys][:, None] * columns + np.arange(columns)).ravel()
            for keys in (source, target)
        ]
        links = sparse.csr_array((flow.ravel(), tuple(places)), shape=(size, size))
        if levels is None:
            from scipy.sparse.linalg import splu

            # In order of time the system is nearly triangular already.
            system = sparse.csc_matrix(sparse.identity(size) - links)
            factors = splu(system, permc_spec="NATURAL", diag_pivot_thresh=0.1)
            return lambda given, reverse: factors.solve(given, "T" if reverse else "N")

        level = np.repeat(levels[np.flatnonzero(self._reached) % self.blocks], columns)
        # Links lead to lower levels, so each level is settled by those below it.
        stages = [(rows, links[rows]) for rows in members(level, levels[0] + 1)[1:]]

        def add_up(given: Floats, reverse: bool) -> Floats:
            total = given.copy()
            for rows, out in stages[::-1] if reverse else stages:
                if reverse:
                    total += out.T @ total[rows]
                else:
                    total[rows] += out @ total
            return total

        return add_up

    def totals(self) -> Floats:
        return np.add.reduceat(self.direct * self.mass[:, None, None], self._starts)

    def entered(self, block: int, rows: Ints) -> tuple[Cohorts, Floats]:
        """Of some rows, the cohorts of a block that have time left, and the entries to them."""
        keys = np.flatnonzero(self._reached[block :: self.blocks]) * self.blocks + block
        cell = keys // (self.blocks * self.grid.stride)
        keys = keys[(self.grid.width[cell] > 0) & np.isin(self.grid.row[cell], rows)]
        points = self._points(keys)
        cohorts = self.problem.cohorts(block, points.real.astype(np.intp), points.imag.copy())
        return cohorts, self.mass[self._number[keys], 0]

    @cached_property
    def _outcomes(self) -> Floats:
        """All that follows from entering each cohort, in any later block too."""
        return self._inverse(self.direct.reshape(len(self.direct), -1), False)

    def outcome(self, block: int, row: Ints, time: Floats, middle: Floats | None) -> Floats:
        """What follows from entering a block at any times; see `_adjoint.Outcome`."""
        grid = self.grid
        cell = grid.cell_of(row, time[0] + tolerance(time[0]) if middle is None else middle)
        offset, ended = time - grid.time[cell], grid.width[cell] == 0
        shares = grid.rule.basis((offset / (grid.width[cell] + ended)).clip(0, 1).ravel())
        shares = shares.reshape(-1, *time.shape).T
        nodes = grid.nodes(cell)
        at_edge = ended | ((middle is None) & (offset[0] <= tolerance(time[0])))
        nodes[at_edge] = cell[at_edge, None] * grid.stride
        keys = nodes * self.blocks + block
        outcomes = (shares * self._reached[keys][:, None]) @ self._outcomes[self._number[keys]]
        return outcomes.swapaxes(0, 1).reshape(*time.shape, *self.problem.shape[:2])

    def work(self) -> tuple[Floats, Floats]:
        """For each row, the number of links and of cells followed."""
        grid, links = self.grid, np.zeros(len(self._cells))
        for source, _, _ in self._links:
            row = grid.row[source // (self.blocks * grid.stride)]
            links += np.bincount(row, minlength=len(links))
        return links[grid.rows], self._cells[grid.rows]

    def errors(self) -> tuple[Floats, Bools, Ints]:
        """Each row's error; and for each cell whether to divide it, and how."""
        grid, problem = self.grid, self.problem
        rough, kind = np.zeros(len(grid.row), bool), np.zeros(len(grid.row), np.intp)
        error = np.zeros(len(grid.firsts))
        if not self._spread:
            return error, rough, kind
        cell, outcome, squares = self._squared_errors()
        row = np.searchsorted(grid.firsts, cell, side="right") - 1
        opens = np.diff(row, prepend=-1) > 0
        first, row_of_cell = np.flatnonzero(opens), np.cumsum(opens) - 1
        total, largest = np.add.reduceat(squares, first), np.maximum.reduceat(squares, first)
        error[row[first]] = np.sqrt(total[:, : -problem.plan.exits].max(axis=1))
        failed = total > (aim := self._aims()[row[first]]) ** 2
        if failed.any():
            allowed = np.full(total.shape, np.inf)
            allowed[failed] = 0.25 * aim[failed] ** 2 * largest[failed] / total[failed]
            excess = squares / allowed[row_of_cell]
            bad = np.flatnonzero(excess.max(axis=1) > 1)
            worst = excess[bad].argmax(axis=1)
            at_end = grid.rule.rough_at_end(outcome[:, bad, worst])
            rough[cell[bad]] = True
            kind[cell[bad]] = np.where(at_end, 2, excess[bad, worst] > 50)
        return error, rough, kind

    def _squared_errors(self) -> tuple[Ints, Floats, Floats]:
        """For each cell of a block that is entered: the cell, the totals by node, their errors."""
        grid = self.grid
        source, key, shares = (np.concatenate(x) for x in zip(*self._spread, strict=True))
        key, place = np.unique(key, return_inverse=True)
        inflow = sum_by(place, shares[:, :, 0] * self.mass[self._number[source]], len(key))
        cell, block = np.divmod(key, self.blocks)
        outcome = self._checked(self._outcomes)[
            self._number[grid.nodes(cell).T * self.blocks + block]
        ]
        highest = apply(grid.rule.to_legendre[-2:], outcome)
        # The errors of a polynomial mostly cancel under an even inflow, and not under a lump.
        weight = 0.15 * np.abs(inflow).sum(axis=1) + grid.rule.lumpiness(inflow)
        return cell, outcome, weight[:, None] ** 2 * (highest**2).sum(axis=0)

    def _checked(self, totals: Floats) -> Floats:
        """Of flat totals: the flows up to each time, and the sums of times up to the last."""
        size, exits = totals.shape[1], self.problem.plan.exits
        return totals[:, np.r_[: size // 2, size - exits : size]]

    def _aims(self) -> Floats:
        """The error allowed in each of a row's totals: less, if few are in the exit's origin."""
        problem = self.problem
        totals = self.totals()[:, : len(problem.times) + 1, :, 0]
        in_origin = problem.plan.initial + totals @ problem.plan.change
        allowed = np.clip(0.02 * in_origin, problem.aim / 100, problem.aim)
        span = discounted_length(0.0, problem.times[-1], problem.discount)
        allowed[:, -1] = problem.aim * span / 8
        return allowed.reshape(len(totals), -1)

    def breakpoints(self) -> list[tuple[Points, int]]:
        """Entry times at which outcomes may change abruptly, and how many a cell may take."""
        problem, rows = self.problem, self.grid.rows
        found = [np.empty(0, complex)]
        for number, block in enumerate(problem.plan.blocks[1:], 1):
            cohorts = problem.at_start(number, rows)
            jumps = ((steps.timescale, steps.times) for _, _, steps in block.steps)
            marks = [*block.dependence.breaks.items(), *jumps]
            for name, at in marks:
                if name in cohorts.clocks and len(at) <= 200:
                    cohort, time, _ = cohorts.passing(name, at)
                    times = time[:, None]
                    if name in block.restarted:
                        times = problem.times - cohorts.lag[cohort, None] - times
                    found.append((rows[cohort, None] + 1j * times)[times > 0])
        atoms, marked = (distinct_points(np.concatenate(x)) for x in (self._atoms, found))
        return [(atoms, 200 if problem.plan.depth == 1 and problem.aim < 1e-5 else 8), (marked, 4)]
