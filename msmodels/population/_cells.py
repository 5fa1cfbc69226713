"""In which group and band the persons of a projection are counted at each time."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from msmodels.empirical._bands import Banding, Bands, banded_groups, read_bands
from msmodels.errors import MsmodelsError
from msmodels.inputs._table import Table, as_numbers
from msmodels.numerics._arrays import Floats, Ints, distinct
from msmodels.numerics._ties import count_before, tolerance
from msmodels.population._birth_dates import NODES, Line, Periods
from msmodels.population._description import Persons
from msmodels.reporting._groups import By, Groups, by_columns
from msmodels.reporting._occupancy import RESERVED


class _Band(NamedTuple):
    banding: Banding
    breaks: Floats
    #: With a first value for every row of the persons.
    line: Line

    def lower_ends(self, rows: Ints, later: Floats | float, born: Floats | float = 0.0) -> Floats:
        values = self.line.first[rows] + self.line.by_birth * born + self.line.speed * later
        return self.banding.lower_ends(self.breaks, values)


class Entries(NamedTuple):
    """A share of a cohort is counted at a time: the living in one cell, the absorbed in another."""

    cohort: Ints
    time: Ints
    share: Floats
    living: Ints
    absorbed: Ints

    def matrix(self, absorbed: bool, values: Floats, cells: int, cohorts: int) -> sparse.csr_array:
        """(cells, cohorts), from a value for each entry."""
        cell = self.absorbed if absorbed else self.living
        return sparse.csr_array((self.share * values, (cell, self.cohort)), (cells, cohorts))


@dataclass(frozen=True, eq=False)
class Cells:
    persons: Persons
    #: Since the start.
    times: Floats
    groups: Groups
    group: Ints
    bands: list[_Band]

    @classmethod
    def read(cls, persons: Persons, times: Floats, by: By, bands: Bands) -> "Cells":
        frame = persons.table.frame
        names = by_columns(by, frame.columns, RESERVED)
        for name in names:
            persons.require(name, "by")
        read = []
        for banding in read_bands(bands, [], "left"):
            if banding.name in (*names, *RESERVED):
                raise MsmodelsError(f"The result uses the name {banding.name!r} already.")
            line = _line(persons, banding.name)
            ends = [line.first + times[-1] * k for k in (0, line.speed, line.by_birth)]
            read.append(_Band(banding, banding.breaks_for(np.concatenate(ends)), line))
        return cls(persons, times, *Groups.of(frame, names), read)

    def dates_of_birth(self, times: Floats) -> list[Floats]:
        """For each band, of the children who are on one of its breaks at one of the times."""
        kinds = self.persons.children.ravel()
        lines = (band.line._replace(first=band.line.first[kinds]) for band in self.bands)
        return [x.dates(band.breaks, times) for x, band in zip(lines, self.bands, strict=True)]

    def cohorts(self, rows: Ints, lag: Floats) -> tuple[Ints, Ints]:
        """As `distinct`, for rows that are always counted together and have the same children."""
        paths = (band.lower_ends(rows, time - lag) for band in self.bands for time in self.times)
        path = distinct(paths, len(rows))[0]
        arrival = count_before(self.times, lag)
        return distinct([self.group[rows], self.persons.lineage[rows], arrival, path], len(rows))

    def entries(
        self, rows: Ints, lag: Floats, periods: Periods | None
    ) -> tuple[Groups, Entries, Entries]:
        """The groups with their bands, and the entries of some rows and of the children."""
        cohort, time = np.nonzero(lag[:, None] <= self.times + tolerance(self.times))
        later, born = self.times[time] - lag[cohort], np.zeros(len(time))
        parts: list[tuple[np.ndarray, ...]]
        parts = [(cohort, time, np.ones(len(time)), rows[cohort], later, born)]
        if periods is not None:
            parts += [self._children(periods, number) for number in range(len(self.times))]
        cohort, time, share, row, later, born = map(np.concatenate, zip(*parts, strict=True))
        lower = {band.banding: band.lower_ends(row, later, born) for band in self.bands}
        groups, living, absorbed = banded_groups(self.groups, self.group[row], lower)
        every = cohort, time, share, *(x * len(self.times) + time for x in (living, absorbed))
        given, children = zip(*(np.split(x, [len(parts[0][0])]) for x in every), strict=True)
        return groups, Entries(*given), Entries(*children)

    def _children(self, periods: Periods, number: int) -> tuple[np.ndarray, ...]:
        kinds, time = self.persons.children.ravel(), self.times[number]
        cuts = np.concatenate([np.empty(0), *self.dates_of_birth(np.array([time]))])
        born, period, shares = periods.shares(cuts, time)
        kind, piece, node = np.indices((len(kinds), len(born), NODES)).reshape(3, -1)
        cohort = (kind * len(periods) + period[piece]) * NODES + node
        at = np.full(len(kind), number)
        return cohort, at, shares[piece, node], kinds[kind], time - born[piece], born[piece]


def _line(persons: Persons, name: str) -> Line:
    """A clock, or a column or expression that stays the same through life."""
    frame, description = persons.table.frame, persons.description
    graph, clocks, calendar = description.graph, persons.table.rows.clocks, description.calendar
    if name in frame and name not in clocks:
        persons.require(name, "bands")
    # What restarts or counts is left out, so that no expression reads it unnoticed.
    changing = [*(clock for clock, at in graph.clocks.items() if at), *graph.counts]
    refusal = MsmodelsError(
        f"A projection cannot band {name!r}. Band a clock that never restarts, a fixed column or "
        f"'{calendar} - {description.age}'; or simulate, and count with ms.occupancy(bands=)."
    )
    if name in changing:
        raise refusal
    if name in clocks:
        return Line(clocks[name], float(name == calendar), 1.0)
    frame = frame.drop(columns=changing, errors="ignore")

    def values(moved: list[str]) -> Floats:
        later = frame.assign(**{clock: clocks[clock] + 1 for clock in moved if clock in frame})
        return as_numbers(Table(later).values(name, "bands"), f"The band {name!r}")

    first = values([])
    by_birth = (values([calendar]) - first)[~np.isnan(first)]
    if (
        not len(by_birth)
        or np.ptp(by_birth) > 1e-6
        or np.nanmax(np.abs(values([*clocks]) - first)) > 1e-6
    ):
        raise refusal
    return Line(first, round(float(by_birth[0]), 6), 0.0)
