"""The partial likelihood of a design with factors of many levels, whose columns stay sparse.

The information among those columns costs a few passes over event times by columns, where the
risk sets' means would cost that for each column.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.sparse import csc_array, csr_array

from msmodels.numerics._arrays import Bools, Floats
from msmodels.numerics._risk_sets import RiskSets
from msmodels.regression.cox._clustered import JumpInfluence
from msmodels.regression.cox._likelihood import PartialLikelihood, Sums

# Event times by columns that stay in the processor's cache together.
_CELLS = 2**18


class SparsePartialLikelihood(PartialLikelihood):
    """``matrix`` holds the columns ``~is_sparse``, and ``sparse`` the others, not centred."""

    def __init__(
        self,
        start: Floats,
        end: Floats,
        event: Bools,
        matrix: Floats,
        sparse: csr_array,
        is_sparse: Bools,
        **options: Any,
    ) -> None:
        super().__init__(start, end, event, matrix, **options)
        self._sparse, self._is_sparse = sparse, is_sparse
        self.centre = self._merged(self.centre, np.zeros(sparse.shape[1]))

    def squares(self, params: Floats) -> Floats:
        return self._merged(super().squares(params), self.expected(params) @ self._sparse.power(2))

    def schoenfeld(self, params: Floats) -> Floats:
        sums, rows = self._sums(params), self._sparse[self.events].toarray()
        for chunk, mean in self._means(sums):
            rows[:, chunk] -= self._tied_mean(mean)
        return self._merged(super().schoenfeld(params), rows)

    def scores(self, params: Floats, emphasis: Floats | None = None) -> Floats:
        sums, dense = self._sums(params), super().scores(params, emphasis)
        scores = np.empty((len(self.centre), len(dense)))
        scores[~self._is_sparse] = dense.T
        factor = 1.0 if emphasis is None else emphasis[self.place]
        step, weights = factor * sums.step, factor * self._event_weights
        residual = -sums.risk * self._while_at_risk(step)
        residual[self.events] += weights
        own = _scaled(self._sparse, residual).tocsc()
        # An event's mean is the risk set's total, less a share of the tied events', over its size.
        plain, once, twice = self._by_share(step / sums.total)
        mean, tied_mean = (
            part[self.place] for part in self._by_share(1 / sums.total)[:2] / self._counts
        )
        risk, tied = sums.risk[self.events], self._tied(sums)
        at, shape = (self.events, self.place), (len(dense), self.sets.size)
        of_totals = csr_array((-risk * once[self.place] - weights * mean, at), shape)
        of_tied = csr_array((risk * twice[self.place] + weights * tied_mean, at), shape)
        own, spared = (own + of_tied @ tied).tocsc(), _scaled(tied, once).tocsc()
        edges, places = _edges(self.sets, sums.risk).T.tocsr(), np.flatnonzero(self._is_sparse)
        for chunk, totals in self._risk_set_totals(self._changes(sums)):
            passed = np.cumsum(
                totals * plain[:, None] - spared[:, chunk].toarray(order="C"), axis=0
            )
            part = edges @ passed
            part += of_totals @ totals
            scores[places[chunk]] = own[:, chunk].T.toarray() + part.T
        return scores.T

    def _influence(self, params: Floats, *fields: Any) -> JumpInfluence:
        return _WideInfluence(*fields)

    def _by_share(self, per_event: Floats) -> Floats:
        """Its sums at each time, times the powers 0, 1 and 2 of Efron's shares."""
        return np.array([self._by_time(per_event * self._efron_shares**k) for k in range(3)])

    def _means(self, sums: Sums) -> Iterator[tuple[slice, Floats]]:
        """Each event's mean of the sparse columns over its risk set, a few columns at a time."""
        tied, shares = self._tied(sums).tocsc(), self._efron_shares[:, None]
        for chunk, totals in self._risk_set_totals(self._changes(sums)):
            first = totals[self.place] - tied[:, chunk].toarray()[self.place] * shares
            yield chunk, first / sums.total[:, None]

    def _linear(self, params: Floats) -> Floats:
        return super()._linear(params[~self._is_sparse]) + self._sparse @ params[self._is_sparse]

    def _derivatives(self, sums: Sums, emphasis: Floats) -> tuple[Floats, Floats]:
        dense_score, dense = super()._derivatives(sums, emphasis)
        step, sparse = emphasis * sums.step, self._sparse
        expected = sums.risk * self._while_at_risk(step)
        residual = -expected
        residual[self.events] += emphasis * self._event_weights
        means = sums.risk[:, None] * self._while_at_risk(step[:, None] * sums.mean)
        cross = sparse.T @ (expected[:, None] * self.matrix - means)
        own = (sparse.T @ _scaled(sparse, expected)).toarray() - self._mean_squares(sums, step)
        information = self._merged(self._merged(dense, cross.T).T, self._merged(cross, own).T)
        return self._merged(dense_score, residual @ sparse), information

    def _mean_squares(self, sums: Sums, step: Floats) -> Floats:
        """The cross-product of the risk sets' mean rows, weighted by ``step * total``."""
        plain, once, twice = self._by_share(step / sums.total)
        changes, tied = self._changes(sums), self._tied(sums)
        product = (tied.T @ _scaled(tied, twice)).toarray()
        spared = _scaled(tied, 2 * once)
        spared.eliminate_zeros()
        for chunk, totals in self._risk_set_totals(changes):
            product[:, chunk] -= spared.T @ totals
            totals *= plain[:, None]
            product[:, chunk] += changes.T @ np.cumsum(totals, axis=0, out=totals)
        return (product + product.T) / 2

    def _slopes(self, sums: Sums) -> Floats:
        jumps, share = self._by_time(sums.step), sums.step / sums.total
        slopes = np.empty((len(jumps), len(self.centre)))
        slopes[:, ~self._is_sparse] = super()._slopes(sums)
        plain = self._by_time(share) / jumps
        spared = _scaled(
            self._tied(sums), self._by_time(share * self._efron_shares) / jumps
        ).tocsc()
        places = np.flatnonzero(self._is_sparse)
        for chunk, totals in self._risk_set_totals(self._changes(sums)):
            slopes[:, places[chunk]] = totals * plain[:, None] - spared[:, chunk].toarray()
        return slopes

    def _changes(self, sums: Sums) -> csc_array:
        """By how much each risk set's total of risk times row exceeds that of the next."""
        return (_edges(self.sets, sums.risk) @ self._sparse).tocsc()

    def _tied(self, sums: Sums) -> csr_array:
        """At each event time, the total of risk times row among its events."""
        shape = self.sets.size, len(sums.risk)
        return csr_array((sums.risk[self.events], (self.place, self.events)), shape) @ self._sparse

    def _risk_set_totals(self, changes: csc_array) -> Iterator[tuple[slice, Floats]]:
        """The totals of risk times row at each event time, for a few columns at a time."""
        width = max(8, _CELLS // self.sets.size)
        for begin in range(0, changes.shape[1], width):
            chunk = slice(begin, begin + width)
            totals = changes[:, chunk].toarray(order="C")
            np.cumsum(totals[::-1], axis=0, out=totals[::-1])
            yield chunk, totals

    def _merged(self, dense: Floats, sparse: Floats) -> Floats:
        """The columns of both kinds, in the design's order."""
        merged = np.empty((*dense.shape[:-1], len(self._is_sparse)))
        merged[..., ~self._is_sparse], merged[..., self._is_sparse] = dense, sparse
        return merged


class _WideInfluence(JumpInfluence):
    """For many columns of values, with running sums in place of `RiskSets.sums`."""

    def cross(self, values: Floats) -> Floats:
        records, size = np.arange(len(self.clusters)), self.sets.size
        member = csr_array((np.ones(len(records)), (records, self.clusters)))
        at = self.sets.stop[self.events] - 1, self.events
        own = csr_array((self.own, at), (size, len(records))) @ member
        edges, total = _edges(self.sets, self.risk) @ member, np.empty((size, values.shape[1]))
        for begin in range(0, values.shape[1], width := max(8, _CELLS // size)):
            part = np.ascontiguousarray(values[:, begin : begin + width])
            sums = np.cumsum((edges @ part)[::-1], axis=0)[::-1]
            total[:, begin : begin + width] = own @ part - self.share[:, None] * sums
        return total


def _edges(sets: RiskSets, risk: Floats) -> csr_array:
    """Times by records: ``risk`` at the last time at risk, and minus that before the first."""
    first, stop = sets.first, sets.stop
    leave, enter = (np.flatnonzero((stop > first) & (edge > 0)) for edge in (stop, first))
    at = np.r_[stop[leave], first[enter]] - 1, np.r_[leave, enter]
    return csr_array((np.r_[risk[leave], -risk[enter]], at), (sets.size, len(first)))


def _scaled(rows: csr_array, factors: Floats) -> csr_array:
    return csr_array(rows.multiply(factors[:, None]))
