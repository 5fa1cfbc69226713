"""Sums over the records at risk, on (start, end] and under the tie rule.

The usual way, a running sum of entries less exits, loses every digit once a large value has
passed through it. Here nothing is subtracted. Each record's run of times is cut at its roundest
index into the tail of one block and the head of the next (a disjoint sparse table), and sums
run within blocks only. An empty risk set sums to exactly 0.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import sparse

from msmodels.numerics._arrays import Bools, Floats, Ints
from msmodels.numerics._ties import count_through, merge_ties

_TABLE_CELLS = 2**22


class RiskSets:
    """Record i is at risk at the times numbered ``first[i]`` to ``stop[i] - 1``, of ``size``."""

    def __init__(self, first: Ints, stop: Ints, size: int) -> None:
        self.first, self.stop, self.size = first, stop, size
        length = stop - first
        last = np.maximum(stop - 1, 0)
        level = np.where(length > 0, np.frexp(first ^ last)[1], 0)
        used = np.bincount(level, minlength=1) > 0
        self._levels = np.flatnonzero(used)
        self._width = 1 << max(size - 1, 0).bit_length()
        offset = ((np.cumsum(used) - 1) * self._width)[level]
        # A run of one time has one cell, and an empty run none; the rest go to a spare cell.
        self._spare = len(self._levels) * self._width
        self._cells = np.empty((len(first), 2), np.int32 if self._spare < 2**31 else np.int64)
        self._cells[:, 0] = np.where(length > 0, offset + first, self._spare)
        self._cells[:, 1] = np.where(length > 1, offset + last, self._spare)

    @classmethod
    def at(cls, times: Floats, start: Floats, end: Floats) -> "RiskSets":
        """The risk sets at any increasing times."""
        return cls(count_through(times, start), count_through(times, end), len(times))

    def sums(self, values: Floats | None = None, weights: Floats | None = None) -> Floats:
        """At each time, the sum of weights times values (a number or a row for each record)."""
        records = len(self.first)
        deposit = sparse.csc_array(
            (
                np.ones(2 * records) if weights is None else np.repeat(weights, 2),
                self._cells.ravel(),
                np.arange(0, 2 * records + 1, 2, dtype=self._cells.dtype),
            ),
            shape=(self._spare + 1, records),
        )

        def spread(columns: Floats) -> Floats:
            table = deposit @ columns
            for block in self._blocks(table):
                np.cumsum(block[:, 0], axis=1, out=block[:, 0])
                np.cumsum(block[:, 1, ::-1], axis=1, out=block[:, 1, ::-1])
            return self._layers(table).sum(axis=0)[: self.size]

        return self._by_columns(spread, np.ones(records) if values is None else values)

    def totals(self, values: Floats) -> Floats:
        """For each record, the sum of values (a number or a row for each time) while at risk."""

        def gather(columns: Floats) -> Floats:
            table = np.zeros((self._spare + 1, columns.shape[1]))
            self._layers(table)[:, : self.size] = columns
            for block in self._blocks(table):
                np.cumsum(block[:, 0, ::-1], axis=1, out=block[:, 0, ::-1])
                np.cumsum(block[:, 1], axis=1, out=block[:, 1])
            return table.take(self._cells[:, 0], axis=0) + table.take(self._cells[:, 1], axis=0)

        return self._by_columns(gather, values)

    def _layers(self, table: Floats) -> Floats:
        return table[:-1].reshape(len(self._levels), self._width, table.shape[1])

    def _blocks(self, table: Floats) -> Iterator[Floats]:
        """Each level as pairs of neighbouring blocks: pair, side, time, column."""
        for level, layer in zip(self._levels, self._layers(table), strict=True):
            if level > 1:
                yield layer.reshape(self._width >> level, 2, 1 << (level - 1), table.shape[1])

    def _by_columns(self, work: Callable[[Floats], Floats], values: Floats) -> Floats:
        """Take as many columns at a time as keep the table small."""
        values = np.asarray(values, dtype=float)
        if values.ndim == 1:
            return work(values[:, None])[:, 0]
        step = max(1, _TABLE_CELLS // (self._spare + 1))
        if values.shape[1] <= step:
            return work(values)
        return np.hstack([work(values[:, i : i + step]) for i in range(0, values.shape[1], step)])


def event_risk_sets(
    start: Floats, end: Floats, event: Bools, strata: Ints | None = None
) -> tuple[Floats, Ints, RiskSets]:
    """The distinct event times of each stratum in turn, their strata, and their risk sets.

    A record's event is at the time numbered ``stop - 1``. It is at risk then, even if it is
    shorter than a tie.
    """
    times, place = merge_ties(end[event])
    first, stop = count_through(times, start), count_through(times, end)
    stop[event] = place + 1
    first[event] = np.minimum(first[event], place)
    if strata is None:
        return times, np.zeros(len(times), dtype=np.intp), RiskSets(first, stop, len(times))
    span = len(times) + 1
    base = strata.astype(np.intp) * span
    kept = np.unique(base[event] + place)
    first, stop = np.searchsorted(kept, base + first), np.searchsorted(kept, base + stop)
    return times[kept % span], kept // span, RiskSets(first, stop, len(kept))
