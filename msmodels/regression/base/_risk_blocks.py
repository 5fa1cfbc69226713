"""Terms that move with time, for each record at each event time at which it is at risk.

R's ``tt()`` copies the records for every event time. Here a few event times are evaluated and used
at once, so memory is linear in the records. A factor that reads only the timescale is evaluated
once for each time, and one that stands still once for each record.
"""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from msmodels.errors import MsmodelsError
from msmodels.formula._factor import Factor
from msmodels.formula._term import Term
from msmodels.inputs._columns import get_column
from msmodels.numerics._arrays import Bools, Floats, Ints
from msmodels.numerics._risk_sets import RiskSets
from msmodels.numerics._ties import INSTANT, just_before
from msmodels.regression.base._sample import Sample

#: Times by records in a block, so that it stays in the processor's cache.
_CELLS = 2**15


class RiskBlock(NamedTuple):
    """A run of event times, and the records at risk at any of them."""

    times: slice
    records: Ints
    #: Times by records.
    at_risk: Bools
    #: The terms' columns by times by records. They are finite where a record is not at risk too.
    columns: Floats


class RiskBlocks:
    """``times`` and ``sets`` are those of `event_risk_sets` on ``timescale``."""

    def __init__(
        self, sample: Sample, terms: Sequence[Term], timescale: str, times: Floats, sets: RiskSets
    ) -> None:
        self._sample, self._terms, self._timescale = sample, terms, timescale
        self._times, self._sets = times, sets
        self._clocks = tuple(sample.layout.timescales)
        names = {timescale}.union(*(term.columns for term in terms))
        self._columns = {name: get_column(sample.data, name) for name in names}
        self._start = np.asarray(self._columns[timescale], dtype=float)
        present = np.flatnonzero(sets.stop > sets.first)
        self._by_entry = present[np.argsort(sets.first[present], kind="stable")]
        edges = np.arange(sets.size + 1)
        self._entered = np.searchsorted(sets.first[self._by_entry], edges)
        self._left = np.searchsorted(np.sort(sets.stop[present]), edges, side="right")
        self._width = sum(term.slice.stop - term.slice.start for term in terms)

    def __iter__(self) -> Iterator[RiskBlock]:
        sets, begin, records = self._sets, 0, self._by_entry[:0]
        while begin < sets.size:
            end = self._end_of_block(begin)
            entering = self._by_entry[self._entered[begin] : self._entered[end]]
            records = np.append(records[sets.stop[records] > begin], entering)
            places = np.arange(begin, end)[:, None]
            at_risk = (sets.first[records] <= places) & (places < sets.stop[records])
            yield RiskBlock(slice(begin, end), records, at_risk, self._evaluate(places, records))
            begin = end

    def at_events(self, events: Ints) -> Floats:
        """A row for each of these records, at the time of its own event."""
        return self._evaluate(self._sets.stop[None, events] - 1, events)[:, 0].T

    def _end_of_block(self, begin: int) -> int:
        def cells(end: int) -> int:
            return int((end - begin) * (self._entered[end] - self._left[begin]))

        return begin + max(
            1, bisect_right(range(begin + 1, self._sets.size + 1), _CELLS, key=cells)
        )

    def _evaluate(self, places: Ints, records: Ints) -> Floats:
        """``places`` number the times, and broadcast against the records."""
        out, done = np.empty((self._width, len(places), len(records))), 0
        for term in self._terms:
            for product in term.products:
                block, *others = (self._coded(*factor, places, records) for factor in product)
                for other in others:
                    block = other[:, None] * block
                    block = block.reshape(-1, *block.shape[2:])
                if not np.isfinite(block).all():
                    self._refuse(term, block, places, records)
                out[done : done + len(block)] = block
                done += len(block)
        return out

    def _coded(self, factor: Factor, coding: Floats | None, places: Ints, records: Ints) -> Floats:
        names = {column.name for column in factor.expression.columns.values()}
        if not factor.dependence.varies(self._clocks):
            shape, data = (1, len(records)), {name: self._columns[name][records] for name in names}
        elif names == {self._timescale}:
            times = self._times[places.ravel()] - INSTANT * self._may_step(factor)
            shape, data = places.shape, {self._timescale: times}
        else:
            inside = places.clip(self._sets.first[records], self._sets.stop[records] - 1)
            elapsed = (self._times[inside] - self._start[records]).clip(0)
            elapsed = just_before(elapsed) if self._may_step(factor) else elapsed
            shape = elapsed.shape
            data = {
                name: (self._columns[name][records] + elapsed).ravel()
                if name in self._clocks
                else self._columns[name][np.tile(records, len(elapsed))]
                for name in names
            }
        size = shape[0] * shape[1]
        with np.errstate(all="ignore"):
            if coding is None:
                return factor.numbers(data, size).T.reshape(-1, *shape)
            codes = factor.codes(data, size)
        return np.where(codes < 0, np.nan, coding.T[:, codes]).reshape(coding.shape[1], *shape)

    def _may_step(self, factor: Factor) -> bool:
        """A record is at risk on (start, end], so an event on a step belongs before it."""
        declared = bool(factor.dependence.breakpoints) and not factor.expression.spline
        return declared or factor.levels is not None or not factor.dependence.smooth(self._clocks)

    def _refuse(self, term: Term, block: Floats, places: Ints, records: Ints) -> None:
        shape = len(places), len(records)
        bad = np.broadcast_to(~np.isfinite(block).all(axis=0), shape)
        time = self._times[np.broadcast_to(places, shape)[bad][0]]
        raise MsmodelsError(
            f"The term {term.name!r} is infinite or undefined at the event time {self._timescale} "
            f"= {time:g} (ids {self._sample.ids(records[bad.any(axis=0)])}). Change the term, or "
            "leave those records out."
        )
