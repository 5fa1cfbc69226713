"""The partial likelihood of a design with factors of many levels, whose columns stay sparse.

The information among those columns costs a few passes over event times by columns, where the
risk sets' means would cost that for each column.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.sparse import csc_array, csr_array

from msmodels.numerics._arrays import Bools, Floats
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
        sums = self._sums(params)
        scores = self._merged(super().scores(params, emphasis), np.zeros(self._sparse.shape))
        places, columns = np.flatnonzero(self._is_sparse), self._sparse.tocsc()
        for chunk, mean in self._means(sums):
            rows = columns[:, chunk].toarray(order="C")
            scores[:, places[chunk]] = self._scores(sums, rows, mean, emphasis)
        return scores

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
        plain, once, twice = (
            self._by_time(step / sums.total * self._efron_shares**power) for power in range(3)
        )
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
        first, stop = self.sets.first, self.sets.stop
        leave, enter = (np.flatnonzero((stop > first) & (edge > 0)) for edge in (stop, first))
        at = np.r_[stop[leave], first[enter]] - 1, np.r_[leave, enter]
        risk = np.r_[sums.risk[leave], -sums.risk[enter]]
        return (csr_array((risk, at), (self.sets.size, len(first))) @ self._sparse).tocsc()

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


def _scaled(rows: csr_array, factors: Floats) -> csr_array:
    return csr_array(rows.multiply(factors[:, None]))
