"""A life table from a model.

In a Markov model each age group is solved on its own, from each state, and the life table's own
arithmetic joins them: so the oldest ages are as exact as the first. Otherwise the cohort is
followed through all ages at once.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from msmodels._messages import some, warn
from msmodels.empirical.life_tables._cohort import (
    Tables,
    cohort_tables,
    status_tables,
    tables,
    weighted_expectancy,
)
from msmodels.empirical.life_tables._life_table import LifeTable
from msmodels.errors import MsmodelsError
from msmodels.inputs._arguments import as_number, as_times
from msmodels.numerics._arrays import Floats, Ints, distinct
from msmodels.numerics._collocation import sum_by
from msmodels.numerics._ties import count_before, tolerance
from msmodels.numerics.inference._intervals import level
from msmodels.prediction._follow import follow, require_solvable, standard_errors
from msmodels.prediction.setup._graph import Graph
from msmodels.prediction.setup._read import read_population, start_frame
from msmodels.prediction.setup._start import AXIS, Start, exit_reads
from msmodels.prediction.setup._study import Population, Request
from msmodels.prediction.solver._plan import plans_for
from msmodels.reporting._groups import By
from msmodels.timescales._dependence import Dependence
from msmodels.transitions._parts import SINCE_START

#: Up to so many distinct start rows, each gets its own Markov table at once.
_FEW_ROWS = 50
#: Followed through all ages at once, fewer survivors than this are lost in the solver's error.
_TOO_FEW = 1e-5
_CELLS_AT_ONCE = 2000


def life_table(
    graph: Graph,
    start: Any,
    ages: Any,
    timescale: str,
    by: By,
    ci: float | None,
    weights: Any,
    end: float | None,
    radix: float,
) -> LifeTable:
    edges = _edges(as_times(ages, "ages"), end)
    radix, ci = as_number(radix, "radix", positive=True), None if ci is None else level(ci)
    if graph.clocks.get(timescale):
        raise MsmodelsError(f"{timescale!r} restarts, so it cannot be the age of a life table.")
    frame = start_frame(graph, start)
    lacking = [name for name, at in graph.clocks.items() if not at and name not in frame]
    if lacking and timescale not in (*graph.clocks, *frame):
        raise MsmodelsError(
            f"{timescale!r} is no clock of this model, and start lacks {some(lacking)}. Name the "
            "age with timescale=, and give any other clock in start."
        )
    graph = replace(graph, clocks={timescale: None, **graph.clocks})
    request = Request(edges, by, weights, ci, 2, "solve", None, None, None, "delta", None)
    rows = read_population(
        graph, start if timescale in frame else frame.assign(**{timescale: edges[0]}), request
    )
    at = rows.start.clocks[timescale]
    if (off := ~(np.abs(at - edges[0]) <= tolerance(edges[0]))).any():
        raise MsmodelsError(
            f"The table begins at {timescale} = {edges[0]:g}, but start rows "
            f"{rows.start.labels(off)} are at {at[off][0]:g}. Give them that value, or leave the "
            "column out."
        )
    if timescale in rows.groups.names:
        raise MsmodelsError(f"Cannot group by {timescale!r}: the table uses that name.")
    remedy = "Simulate lives, and pass their ms.rates to ms.life_table."
    require_solvable(graph, rows.start, "A life table", remedy)
    source = _FromModel(rows, edges - edges[0], ci is not None)
    shape = rows.groups, pd.Index(edges, name=timescale), graph.states, source.living
    return LifeTable(source, *shape, method="from a model", radix=radix, ci=ci or 0.95)


def _edges(ages: Floats, end: float | None) -> Floats:
    if end is not None and as_number(end, "end") <= ages[0]:
        raise MsmodelsError(f"end={end:g} must lie after the first of the ages.")
    last = np.inf if end is None else float(end)
    return np.append(ages[: count_before(ages, last)], last)


@dataclass(eq=False)
class _FromModel:
    """A life table's `Source`. Arrays begin with the first axis of `Followed`."""

    rows: Population
    #: Since the first age.
    edges: Floats
    errors: bool
    _warned: set[str] = field(default_factory=set)

    def table(self, name: str) -> Floats:
        by_status = name == "probabilities" or name.startswith("status")
        if by_status and not self._markov:
            self._warn(
                "In this model the future depends on the time since a state was entered. "
                "Probabilities and status-based expectancies are for someone who has just entered "
                "it. Survivors, person-years and population-based expectancies assume nothing."
            )
        return self._with_errors((self._by_row if by_status else self._cohort)[name])

    def weighted_expectancy(self, shares: Floats) -> Floats:
        return self._with_errors(weighted_expectancy(self._cohort, shares))

    def _with_errors(self, values: Floats) -> Floats:
        return np.stack([values[0], standard_errors(values)]) if self.errors else values

    @property
    def living(self) -> int:
        return len(self.rows.graph.states) - len(self.rows.graph.absorbing)

    @cached_property
    def _markov(self) -> bool:
        each = self._landmarks(np.zeros(1, np.intp), np.zeros(1))
        return all(plan.depth == 0 for plan in plans_for(self.rows.graph, each).values())

    @cached_property
    def _kinds(self) -> tuple[Ints, Ints]:
        """Rows of one group that meet the same rates, whatever their state."""
        rows = self.rows
        read = Dependence.combine(x.dependence for exit in rows.graph.exits for x in exit.parts)
        columns = rows.start.columns(read.columns, slice(None)).values()
        return distinct([rows.group, *columns], len(rows.start))

    @cached_property
    def _cohort(self) -> Tables:
        if self._markov and len(self._kinds[1]) <= max(_FEW_ROWS, len(self.rows.groups)):
            return self._by_row
        rows = self.rows
        prob, time = self._follow(rows.start, rows.group, rows.weight, self.edges)
        found = cohort_tables(prob, np.diff(time, axis=-2).clip(0))
        lost = found["alive"][0] < _TOO_FEW
        for name in ("alive", "population", "population_total"):
            found[name][:, lost] = np.nan
        return found

    @cached_property
    def _by_row(self) -> Tables:
        """From each kind of row's own table. Those in a state at an age are a mix of the kinds."""
        rows, (kind, first), ages = self.rows, self._kinds, len(self.edges) - 1
        size = np.bincount(kind, rows.weight).astype(float)
        mix = sum_by(
            kind, np.eye(len(rows.graph.states))[rows.start.state], len(first), rows.weight
        )
        sums: Tables = {}
        batches = min(len(first), 1 + len(first) * ages // _CELLS_AT_ONCE)
        for kinds in np.array_split(np.arange(len(first)), batches):
            own = self._of_kinds(kinds, mix[kinds] / size[kinds, None])
            # Where nobody is in a state, the kinds count as they did at the start.
            there = own["survivors"][..., :-1, : self.living, None] + 1e-100
            parts = {name: own[name] for name in ("survivors", "person_years")}
            parts |= {name: own[name] * there for name in ("probabilities", "status")}
            for name, values in (parts | {"there": there}).items():
                group = rows.group[first[kinds]]
                total = sum_by(group, values.swapaxes(0, 1), len(rows.groups), size[kinds])
                sums[name] = sums.get(name, 0.0) + total.swapaxes(0, 1)
        return cohort_tables(sums["survivors"], sums["person_years"]) | status_tables(
            sums["probabilities"] / sums["there"], sums["status"] / sums["there"]
        )

    def _of_kinds(self, kinds: Ints, mix: Floats) -> Tables:
        rows, (kind, first), living = self.rows, self._kinds, self.living
        steps, spent = self._from_each_state(first[kinds], np.diff(self.edges))
        if self._markov:
            absorbing = np.eye(steps.shape[-1])[living:]
            ends = np.broadcast_to(absorbing, (*steps.shape[:3], *absorbing.shape))
            spent = np.concatenate([spent, 0 * ends[..., :living]], axis=3)
            return tables(mix, np.concatenate([steps, ends], axis=3), spent)
        own = np.flatnonzero(np.isin(kind, kinds))
        place = kind[own] - kinds[0]
        share = rows.weight[own] / np.bincount(place, rows.weight[own])[place]
        prob, time = self._follow(rows.start.take(own), place, share, self.edges)
        ahead = self._from_each_state(first[kinds], self.edges[-1] - self.edges[:-1])[1]
        return cohort_tables(prob, np.diff(time, axis=-2)) | status_tables(steps, ahead)

    def _from_each_state(self, rows: Ints, spans: Floats) -> tuple[Floats, Floats]:
        """Over each age's span: the states reached and the time, by (row, age, living state)."""
        ages, parts = [], []
        for span in np.unique(spans.round(9)):
            ages.append(np.flatnonzero(spans.round(9) == span))
            each = self._landmarks(rows, self.edges[ages[-1]])
            found = self._follow(each, np.arange(len(each)), np.ones(len(each)), np.array([span]))
            parts.append(
                [x.reshape(len(x), len(rows), len(ages[-1]), self.living, -1) for x in found]
            )
        order = np.argsort(np.concatenate(ages))
        prob, time = (np.concatenate(x, axis=2)[:, :, order] for x in zip(*parts, strict=True))
        return prob, time

    def _landmarks(self, rows: Ints, later: Floats) -> Start:
        """Some rows at later times, just arrived in each living state."""
        row, age, state = np.indices((len(rows), len(later), self.living)).reshape(3, -1)
        start, graph = self.rows.start.take(rows[row]), self.rows.graph
        clocks = {name: values + later[age] for name, values in start.clocks.items()}
        for name, at in graph.clocks.items():
            if at:
                entered = np.array([one in at for one in graph.states])[state]
                clocks[name] = np.where(entered, 0.0, clocks[name])
        if any(exit_reads(start, exit, SINCE_START) for exit in graph.exits):
            clocks[AXIS] = start.clocks[SINCE_START]
        else:
            clocks[SINCE_START] = start.clocks[SINCE_START]
        return replace(start, state=state, clocks=clocks)

    def _follow(
        self, start: Start, sums: Ints, weight: Floats, times: Floats
    ) -> tuple[Floats, Floats]:
        """By sum and time: the probability of each state, and the time so far in the living."""
        graph, probs, spent = self.rows.graph, [], []
        met: dict[str, None] = {}
        counted, every = np.eye(len(graph.states))[:, : self.living], np.arange(len(times))
        try:
            for one in follow(graph, start, sums, weight, times, errors=self.errors, warnings=met):
                probs.append(one.study.view.prob(one.curves))
                spent.append(one.study.view.time(one.curves, 0.0, counted, every)[0])
        except MsmodelsError as error:
            if "infinite horizon" not in str(error):
                raise
            raise MsmodelsError(
                f"The last age group is open-ended; to close the table, pass end=. {error}"
            ) from None
        for message in met:
            self._warn(message)
        return np.concatenate(probs, axis=1), np.concatenate(spent, axis=1)

    def _warn(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            warn(message)
