"""The dates of birth from which children are followed, and how all births are shared among them.

Time is cut into periods, within each of which what becomes of a child is close to a parabola in its
date of birth. So three cohorts stand for all of a period's births, if they match their number and
their first two moments in time. The solver gives those exactly, as weighted births.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from msmodels.numerics._arrays import Column, Floats, Ints, expand
from msmodels.numerics._collocation import Rule
from msmodels.numerics._ties import count_before, count_through, merge_ties
from msmodels.numerics.inference._draws import Draws
from msmodels.population._description import Persons
from msmodels.prediction.setup._graph import Graph, Reward
from msmodels.prediction.setup._start import AXIS
from msmodels.prediction.setup._steps import with_found_steps
from msmodels.timescales._dependence import Breakpoint, Dependence, LinearCombination
from msmodels.transitions._parts import Frame, Multiplier, Steps

NODES = 3
GAUSS = Rule.through((np.polynomial.legendre.leggauss(NODES)[0] + 1) / 2)
#: From the moments of the births within a period, to the size of its cohorts.
FROM_MOMENTS = np.linalg.inv(np.vander(GAUSS.nodes, increasing=True))
#: The work grows with the square of the periods. Bands may have the most, and rates fewer.
MOST_PERIODS, _FOR_RATES, _FEWEST = 400, 160, 12


class Line(NamedTuple):
    """A value that is ``first + by_birth * s + speed * (t - s)`` at t, for a child born at s."""

    #: For each kind of child.
    first: Floats
    by_birth: float
    speed: float

    def dates(self, values: Floats, times: Floats) -> Floats:
        """The dates of birth of those who are at one of the values at one of the times."""
        if self.by_birth == self.speed:
            return np.empty(0)
        gaps = np.unique(values[:, None] - np.unique(self.first[np.isfinite(self.first)]))
        dates = (gaps[:, None] - self.speed * times) / (self.by_birth - self.speed)
        return dates[(dates > 0) & (dates < times)]

    def born_at(self, values: Floats) -> Floats:
        """The dates of birth of those who start at one of the values."""
        gaps = np.unique(values[:, None] - np.unique(self.first[np.isfinite(self.first)]))
        return gaps / self.by_birth if self.by_birth else np.empty(0)


@dataclass(frozen=True)
class Periods:
    #: Since the start. The reporting times are among them.
    edges: Floats

    @classmethod
    def suited_to(cls, persons: Persons, times: Floats, bands: Iterable[Floats]) -> "Periods":
        """Cut where a child's outcome steps or bends, as far as that can be afforded."""
        periods = cls(merge_ties(np.append(0.0, times))[0])
        for dates in bands:
            periods = periods._cut(dates, MOST_PERIODS)
        for dates in sorted(_bends(persons, times), key=len):
            periods = periods._cut(dates, _FOR_RATES)
        return periods.no_longer_than(times[-1] / _FEWEST)

    def __len__(self) -> int:
        return len(self.edges) - 1

    @property
    def widths(self) -> Floats:
        return np.diff(self.edges)

    @property
    def dates(self) -> Floats:
        """Of the cohorts: (periods, nodes)."""
        return self.edges[:-1, None] + self.widths[:, None] * GAUSS.nodes

    def _cut(self, dates: Floats, most: int) -> "Periods":
        dates = merge_ties(dates[(dates > 0) & (dates < self.edges[-1])])[0]
        new = dates[count_before(self.edges, dates) == count_through(self.edges, dates)]
        return self if len(self) + len(new) > most else Periods(np.union1d(self.edges, new))

    def no_longer_than(self, width: float) -> "Periods":
        parts = np.ceil(self.widths / width - 1e-6).astype(np.intp).clip(1)
        period, rank = expand(parts)
        inner = self.edges[period] + rank * (self.widths / parts)[period]
        return Periods(np.append(inner, self.edges[-1]))

    def with_moments(self, graph: Graph, births: list[int]) -> Graph:
        """After the births, the same weighted by each power of the time within its period."""
        weighted = []
        for power in range(1, NODES):
            weight = _TimeInPeriod(self.edges, power)
            for number in births:
                birth = graph.exits[number]
                parts = (replace(x, multipliers=(*x.multipliers, weight)) for x in birth.parts)
                weighted.append(replace(birth, parts=tuple(parts), reward=Reward(weight, number)))
        return replace(graph, exits=(*graph.exits, *weighted))

    def shares(self, cuts: Floats, until: float) -> tuple[Floats, Ints, Floats]:
        """The pieces between edges and cuts: their middles, periods, and shares of its cohorts."""
        edges = self._cut(cuts, np.iinfo(np.intp).max).edges
        edges = edges[: count_through(edges, until)]
        middle = (edges[:-1] + edges[1:]) / 2
        period = np.searchsorted(self.edges, middle) - 1
        low, high = (
            (x - self.edges[period]) / self.widths[period] for x in (edges[:-1], edges[1:])
        )
        return middle, period, (GAUSS.partial(high) - GAUSS.partial(low)).T / GAUSS.weights


class _TimeInPeriod(Multiplier):
    def __init__(self, edges: Floats, power: int) -> None:
        self.edges, self.power = edges, power
        self.dependence = Dependence.on([AXIS], {AXIS: edges}, smooth=True)

    def values(self, frame: Frame, draws: Draws | None = None) -> Floats:
        place = np.interp(np.asarray(frame[AXIS], float), self.edges, np.arange(len(self.edges)))
        return (place - np.floor(place))[:, None] ** self.power


def _bends(persons: Persons, times: Floats) -> list[Floats]:
    """For each set of breakpoints, the dates of birth at which the outcomes feel it."""
    rows, calendar = persons.table.rows, persons.description.calendar
    graph = with_found_steps(persons.description.graph, rows, times[-1])
    children = rows.take(persons.children.ravel())
    columns: Mapping[str, Column] = children.columns(None, slice(None))
    parts = [part for exit in graph.exits for part in exit.parts]
    points = [point for part in parts for point in part.dependence.breakpoints]
    for steps in (part.baseline for part in parts if isinstance(part.baseline, Steps)):
        points.append(Breakpoint(LinearCombination.of(steps.timescale), steps.times))
    found = {}
    for point in points:
        slopes = point.combination.slopes
        key = repr((point.combination, point.period)), point.values.tobytes()
        if key in found or not slopes.keys() <= columns.keys():
            continue
        first = sum(k * np.nan_to_num(np.asarray(columns[c], float)) for c, k in slopes.items())
        first = np.unique(first + point.combination.constant)
        line = Line(first, slopes.get(calendar, 0.0), point.combination.speed(children.clocks))
        reach = (abs(line.by_birth) + abs(line.speed)) * times[-1]
        values = point.within(first[0] - reach, first[-1] + reach)
        if len(values) * len(first) <= 10 * _FOR_RATES:
            found[key] = np.unique(np.append(line.born_at(values), line.dates(values, times)))
    return list(found.values())
