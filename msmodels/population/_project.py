"""Expected numbers: the solver follows every cohort, and the renewal equation sizes the children's.

Arrays begin with the first axis of `Followed`: the estimate, and then its perturbed copies.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from msmodels.errors import MsmodelsError
from msmodels.numerics._arrays import Floats, Ints
from msmodels.numerics._collocation import sum_by
from msmodels.numerics._ties import count_before, tolerance
from msmodels.numerics.parallel._memory import refuse_if_too_large
from msmodels.population._birth_dates import FROM_MOMENTS, GAUSS, MOST_PERIODS, NODES, Periods
from msmodels.population._cells import Cells, Entries
from msmodels.population._functions import with_all_steps
from msmodels.prediction._follow import follow, require_solvable
from msmodels.prediction.setup._graph import Graph
from msmodels.prediction.setup._start import AXIS, Start
from msmodels.prediction.setup._uncertainty import Uncertainty
from msmodels.reporting._groups import Groups

#: For the mean cube of the curvature of outcomes within periods. Where outcomes are exponential in
#: the date of birth, that is about 250 times the relative error.
_AIM = 3e-5
_MOST_COHORTS = 500_000


class Expected(NamedTuple):
    groups: Groups
    #: (copies, groups, times, states)
    counts: Floats
    #: Since the start, by each exit and the births too: (copies, times, exits).
    moves: Floats


class _Outcomes(NamedTuple):
    """Of some cohorts: (copies, cohorts, ...)."""

    #: By time and state, and by time and exit.
    counts: Floats
    moves: Floats
    #: The children's cohorts that they bear: by mother, period and node, flattened.
    children: Floats


def expected(cells: Cells, errors: bool, warnings: dict[str, None]) -> Expected:
    persons = cells.persons
    remedy = "Use Population.simulate, and count with ms.occupancy."
    require_solvable(persons.description.graph, persons.table.rows, "A projection", remedy)
    graph = with_all_steps(persons.description.graph, persons.table.rows, cells.times[-1])
    if not persons.children.size or not cells.times[-1]:
        return _Projector(cells, graph, None, warnings).run(errors)
    periods = Periods.suited_to(persons, cells.times, cells.dates_of_birth(cells.times))
    while (projector := _Projector(cells, graph, periods, warnings)).roughness() > _AIM:
        periods = periods.no_longer_than(periods.widths.max() / 2)
        if len(periods) > max(MOST_PERIODS, 2 * len(cells.times)):
            warnings[
                "The rates change so fast, for so long a projection, that it is less accurate than "
                "usual. Check the unit of time, and compare with Population.simulate."
            ] = None
            break
    return projector.run(errors)


@dataclass(frozen=True, eq=False)
class _Projector:
    cells: Cells
    graph: Graph
    #: None if nobody is born.
    periods: Periods | None
    warnings: dict[str, None] = field(repr=False)

    def run(self, errors: bool) -> Expected:
        persons, times = self.cells.persons, self.cells.times
        graph, rows = persons.description.graph, persons.table.rows
        lag = (
            rows.clocks[persons.description.calendar][: len(persons.weight)] - persons.date
        ).clip(0)
        lag[: persons.founders] = 0.0
        chosen = np.flatnonzero((persons.weight > 0) & (lag <= times[-1] + tolerance(times[-1])))
        if not len(chosen):
            raise MsmodelsError("Nobody is in the population by the last of the times.")
        lag = np.minimum(lag[chosen], times[-1])
        cohort, first = self.cells.cohorts(chosen, lag)
        groups, given, children = self.cells.entries(chosen[first], lag[first], self.periods)
        copies = 1 + errors * Uncertainty([graph]).size
        shape = copies, len(groups) * len(times), len(graph.states)
        refuse_if_too_large(
            32 * np.prod(shape, dtype=float),
            f"A projection of {len(groups):,} groups and bands at {len(times):,} times",
            "Ask for fewer times, or for wider bands.",
        )
        total = _Totals(np.zeros(shape), np.zeros((copies, len(times), len(graph.exits))), self)
        born = np.zeros((copies, len(persons.children), self._unknowns))
        start, lineage = _starting(rows.take(chosen), lag), persons.lineage[chosen[first]]
        for some, outcomes in self._follow(start, cohort, persons.weight[chosen], errors):
            total.add(given, some, outcomes)
            born += _by_lineage(lineage[some], outcomes.children, born.shape[1])
        if self.periods is not None:
            self._add_children(total, children, born)
        if not np.isfinite(total.counts).all():
            raise MsmodelsError("The population grows beyond all numbers. Check the birth rates.")
        counts = total.counts.reshape(copies, len(groups), len(times), -1)
        return Expected(groups, counts, total.moves)

    def _add_children(self, total: "_Totals", entries: Entries, born: Floats) -> None:
        """``born`` are the children of everyone else, by lineage."""
        own, kinds = self._per_child, self.cells.persons.children
        share = self.cells.persons.description.newborn["share"].to_numpy()
        bears = own.children[0].reshape(*kinds.shape[:2], self._unknowns, self._unknowns)
        renewal = np.eye(self._unknowns) - np.einsum("r,lrij->lji", share, bears)

        def sizes(born: Floats) -> Floats:
            with np.errstate(all="ignore"):
                every = np.linalg.solve(renewal, born.transpose(1, 2, 0)).transpose(2, 0, 1)
            return (every[:, :, None] * share[:, None]).reshape(len(born), -1)

        if len(born) > 1:
            # The children's own rates are uncertain too.
            size = sizes(born[:1])[0]
            lineage = np.arange(len(size)) // (len(size) // len(kinds))
            for some, moved in self._follow(
                self._children, np.arange(len(size)), size * 0 + 1, True
            ):
                changes = _Outcomes(*(_scaled(x - x[0], size[some]) for x in moved))
                total.add(entries, some, changes)
                born += _by_lineage(lineage[some], changes.children, len(kinds))
        total.add_sized(entries, own, sizes(born))

    def roughness(self) -> float:
        """How far outcomes are from a parabola in the date of birth, judged by their curvature."""
        assert self.periods is not None
        own, count = self._per_child, len(self.periods)
        births = own.moves[0][..., self.cells.persons.description.births].sum(
            axis=-1, keepdims=True
        )
        outcomes = np.concatenate([own.counts[0], births / max(1, births.max())], axis=-1)
        by_node = outcomes.reshape(-1, count, NODES, outcomes[0].size)
        curvature = np.abs(GAUSS.to_legendre[-1] @ by_node).max(axis=(0, 2))
        # Children who have children within their own period bend the births themselves.
        bears = own.children[0].reshape(len(by_node), count, NODES, -1, count, NODES)
        at_once = np.einsum("kpmpn->kp", bears[:, :, 0]).max(axis=0)
        if (fastest := (at_once / self.periods.widths).max()) * self.cells.times[-1] > MOST_PERIODS:
            raise MsmodelsError(
                f"A child has {fastest:.3g} children per unit of time, which makes too many "
                "generations to project. Birth rates are per person: divide those per 1,000."
            )
        curvature = np.maximum(curvature, at_once**2 / 12)
        return float(np.average(curvature**3, weights=self.periods.widths))

    @property
    def _unknowns(self) -> int:
        """The cohorts of one lineage, apart from the rows of ``newborn``."""
        mothers = self.cells.persons.children.shape[2]
        return 0 if self.periods is None else mothers * len(self.periods) * NODES

    @cached_property
    def _children(self) -> Start:
        """Each kind of child at each date of birth."""
        assert self.periods is not None
        persons, dates = self.cells.persons, self.periods.dates.ravel()
        count, description = persons.children.size * len(dates), persons.description
        what = f"A projection of {count:,} cohorts of children"
        remedy = "Inherit fewer distinct values, ask for fewer times, or simulate."
        if count > _MOST_COHORTS:
            raise MsmodelsError(f"{what} would take very long. {remedy}")
        each = len(self.cells.times) * (
            len(description.graph.exits) + len(description.graph.states) + 10
        )
        refuse_if_too_large(24 * count * (self._unknowns + each), what, remedy)
        start = persons.table.rows.take(np.repeat(persons.children.ravel(), len(dates)))
        lag = np.tile(dates, persons.children.size)
        clocks = {**start.clocks, description.calendar: persons.date + lag}
        return _starting(replace(start, clocks=clocks), lag)

    @cached_property
    def _per_child(self) -> _Outcomes:
        count = len(self._children)
        found = [
            x for _, x in self._follow(self._children, np.arange(count), np.ones(count), False)
        ]
        return _Outcomes(*(np.concatenate(x, axis=1) for x in zip(*found, strict=True)))

    def _follow(
        self, start: Start, cohort: Ints, weight: Floats, errors: bool
    ) -> Iterator[tuple[slice, _Outcomes]]:
        description, times = self.cells.persons.description, self.cells.times
        graph, edges, exits = self.graph, times, len(description.graph.exits)
        if self.periods is not None:
            graph, edges = self.periods.with_moments(graph, description.births), self.periods.edges
        reported, change = count_before(edges, times), description.graph.change()
        arrival = np.zeros(cohort.max() + 1, np.intp)
        arrival[cohort] = count_before(times, start.lag)
        for one in follow(
            graph, start, cohort, weight, edges, errors=errors, warnings=self.warnings
        ):
            moves = one.curves.moves[:, :, reported, :exits]
            arrived = np.arange(len(times))[:, None] >= arrival[one.sums, None, None]
            counts = one.curves.initial[:, :, None] * arrived + moves @ change
            yield (
                one.sums,
                _Outcomes(counts, moves, self._borne(one.curves.moves[:, :, : len(edges)])),
            )

    def _borne(self, moves: Floats) -> Floats:
        if self.periods is None:
            return np.zeros((*moves.shape[:2], 0))
        description = self.cells.persons.description
        moments = np.diff(moves[..., description.births[0] :], axis=2)
        moments = moments.reshape(*moments.shape[:3], NODES, -1)
        by_mother = moments @ np.eye(description.mother.max() + 1)[description.mother]
        return (np.moveaxis(by_mother, -1, 2) @ FROM_MOMENTS).reshape(*moves.shape[:2], -1)


@dataclass(eq=False)
class _Totals:
    #: (copies, cells, states) and (copies, times, exits)
    counts: Floats
    moves: Floats
    projector: _Projector

    def _states(self) -> Iterator[tuple[int, bool]]:
        graph = self.projector.cells.persons.description.graph
        return enumerate(state in graph.absorbing for state in graph.states)

    def add(self, entries: Entries, cohorts: slice, outcomes: _Outcomes) -> None:
        """Cohorts whose outcomes are already those of their whole size."""
        own = np.flatnonzero((entries.cohort >= cohorts.start) & (entries.cohort < cohorts.stop))
        values = outcomes.counts[:, entries.cohort[own] - cohorts.start, entries.time[own]]
        for state, absorbed in self._states():
            cell = (entries.absorbed if absorbed else entries.living)[own]
            each = values[..., state].T
            self.counts[..., state] += sum_by(
                cell, each, self.counts.shape[1], entries.share[own]
            ).T
        self.moves += outcomes.moves.sum(axis=1)

    def add_sized(self, entries: Entries, per_head: _Outcomes, sizes: Floats) -> None:
        """Cohorts with estimated outcomes, and sizes (copies, cohorts)."""
        values = per_head.counts[0, entries.cohort, entries.time]
        for state, absorbed in self._states():
            matrix = entries.matrix(
                absorbed, values[:, state], self.counts.shape[1], sizes.shape[1]
            )
            self.counts[..., state] += (matrix @ sizes.T).T
        self.moves += np.tensordot(sizes, per_head.moves[0], 1)


def _starting(start: Start, lag: Floats) -> Start:
    return replace(start, clocks={**start.clocks, AXIS: lag})


def _by_lineage(lineage: Ints, values: Floats, count: int) -> Floats:
    return sum_by(lineage, values.swapaxes(0, 1), count).swapaxes(0, 1)


def _scaled(values: Floats, sizes: Floats) -> Floats:
    return (values.swapaxes(1, -1) * sizes).swapaxes(1, -1)
