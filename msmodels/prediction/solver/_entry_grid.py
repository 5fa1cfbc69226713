"""The entry times at which cohorts are followed, and how they are refined.

What becomes of a life is a polynomial of its entry time within each cell. So any flow into a cell,
however steep or lumpy, can be shared among the cohorts at the cell's nodes.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from msmodels.numerics._arrays import Bools, Floats, Ints, expand
from msmodels.numerics._collocation import Rule
from msmodels.numerics._ties import TIE, tolerance

# Where a cell is cut: in two, in four, or towards a sharp change at its end.
_CUTS = np.array([[1 / 2] * 3, [1 / 4, 1 / 2, 3 / 4], [3 / 4, 15 / 16, 63 / 64]])
_MOST_EDGES = 60

#: Rows and times, as ``row + 1j * time``: NumPy orders such numbers by row and then by time.
Points = np.ndarray


@dataclass(frozen=True, eq=False)
class EntryGrid:
    """Each row's edges, from 0 to the horizon. A cell has the number of its left edge."""

    points: Points
    #: With jumps, entering just before, at and just after an edge are three different things.
    jumps: bool
    rule: Rule

    @classmethod
    def first(cls, lag: Floats, times: Floats, jumps: bool, rule: Rule) -> "EntryGrid":
        """For rows that start at ``lag``: edges at the times, and between those far apart."""
        edges = np.union1d(0.0, times)
        gaps = np.diff(edges)
        pieces = np.ceil(6 * gaps / times[-1]).astype(np.intp).clip(1)
        gap, rank = expand(pieces)
        edges = np.append(edges[gap] + rank * (gaps / pieces)[gap], times[-1])
        own = edges - lag[:, None]
        kept = own > tolerance(edges)
        own[:, 0], kept[:, 0] = 0.0, True
        return cls((np.arange(len(lag))[:, None] + 1j * own)[kept], jumps, rule)

    @cached_property
    def row(self) -> Ints:
        return self.points.real.astype(np.intp)

    @cached_property
    def time(self) -> Floats:
        return self.points.imag.copy()

    @cached_property
    def width(self) -> Floats:
        """0 at each row's last edge."""
        return np.diff(self.time, append=0.0).clip(0)

    @cached_property
    def firsts(self) -> Ints:
        return np.flatnonzero(np.diff(self.row, prepend=-1))

    @property
    def rows(self) -> Ints:
        return self.row[self.firsts]

    @property
    def sizes(self) -> Ints:
        """Each row's number of edges."""
        return np.diff(self.firsts, append=len(self.row))

    @property
    def stride(self) -> int:
        """Nodes for each edge. The first is at the edge itself."""
        return len(self.rule.nodes) + (1 if self.jumps else -1)

    def nodes(self, cell: Ints) -> Ints:
        """The numbers (cells, nodes) of the nodes of cells."""
        return cell[:, None] * self.stride + np.arange(len(self.rule.nodes)) + self.jumps

    def entry(self, node: Ints) -> Floats:
        cell, rank = np.divmod(node, self.stride)
        time, width = self.time[cell], self.width[cell]
        if not self.jumps:
            return time + self.rule.nodes[rank] * width
        inset = np.minimum(4 * tolerance(time), 0.05 * width)
        inside = np.clip(self.rule.nodes[rank - 1] * width, inset, width - inset)
        return time + np.where(rank == 0, 0.0, inside)

    def cell_of(self, row: Ints, time: Floats) -> Ints:
        """The last edge at or before each time."""
        return np.searchsorted(self.points, row + 1j * time, side="right") - 1

    def ahead(self, row: Ints, entry: Floats) -> tuple[Ints, Floats]:
        """The edges after each entry: the entry's place, and how long after it they come."""
        first = self.cell_of(row, entry + TIE) + 1
        owner, rank = expand(np.searchsorted(self.row, row, side="right") - first)
        return owner, self.time[first[owner] + rank] - entry[owner]

    def with_edges(self, points: Points) -> "EntryGrid":
        """With these edges too, in the rows for which they are few."""
        points = distinct_points(points)
        row = points.real.astype(np.intp)
        cell = np.searchsorted(self.points, points, side="right") - 1
        offset, margin = points.imag - self.time[cell], tolerance(points.imag)
        new = (offset > margin) & (offset < self.width[cell] - margin)
        new &= np.bincount(row)[row] <= _MOST_EDGES
        return replace(self, points=np.sort(np.concatenate([self.points, points[new]])))

    def of_rows(self, rows: Ints) -> "EntryGrid":
        return replace(self, points=self.points[np.isin(self.row, rows)])

    def divided(
        self, rough: Bools, kind: Ints, breakpoints: list[tuple[Points, int]]
    ) -> "EntryGrid":
        """Cut the rough cells at the first set of breakpoints of which they hold only a few."""
        rough, added = rough & (self.width > 200 * tolerance(self.time)), []
        for points, few in breakpoints:
            cell = np.searchsorted(self.points, points, side="right") - 1
            offset, margin = points.imag - self.time[cell], tolerance(points.imag)
            inside = rough[cell] & (offset > margin) & (offset < self.width[cell] - margin)
            count = np.bincount(cell[inside], minlength=len(rough))
            added.append(points[inside & (count[cell] <= few)])
            rough = rough & ((count == 0) | (count > few))
        cuts = self.points[rough, None] + 1j * _CUTS[kind[rough]] * self.width[rough, None]
        new = distinct_points(np.concatenate([*added, cuts.ravel()]))
        return replace(self, points=np.sort(np.concatenate([self.points, new])))


def distinct_points(points: Points) -> Points:
    """In order, with one of each tie."""
    points = np.sort(points)
    return points[np.abs(np.diff(points, prepend=-1)) > tolerance(points.imag)]
