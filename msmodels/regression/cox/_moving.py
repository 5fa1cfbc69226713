"""The partial likelihood with terms that move with time, taken at each event time.

It gives what a split at every event time gives. Each sum is a pass over `RiskBlocks`, so time
grows with records times event times, and memory only with the records.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from msmodels.formula._term import Term
from msmodels.numerics._arrays import Bools, Floats, Ints
from msmodels.regression.base._risk_blocks import RiskBlock, RiskBlocks
from msmodels.regression.base._sample import Sample
from msmodels.regression.cox._clustered import JumpInfluence
from msmodels.regression.cox._likelihood import PartialLikelihood, Sums, gram


@dataclass(frozen=True)
class MovingSums(Sums):
    """A record's ``linear`` and ``risk`` include the moving terms only if it has an event."""

    params: Floats
    #: The cross-product of the design, weighted by the expected events.
    products: Floats


class MovingPartialLikelihood(PartialLikelihood):
    """``matrix`` holds the columns ``~is_moving``, and ``terms`` give the others.

    One more term, with a coefficient of 1, is an offset that moves.
    """

    def __init__(
        self,
        start: Floats,
        end: Floats,
        event: Bools,
        matrix: Floats,
        *,
        sample: Sample,
        timescale: str,
        terms: Sequence[Term],
        is_moving: Bools,
        **options: Any,
    ) -> None:
        super().__init__(start, end, event, matrix, **options)
        self._blocks = RiskBlocks(sample, terms, timescale, self.times, self.sets)
        self._fixed, self._moving = np.flatnonzero(~is_moving), np.flatnonzero(is_moving)
        at_events, width = self._blocks.at_events(self.events), len(self._moving)
        self._shift = at_events.mean(axis=0)
        self._moving_at_events = at_events - self._shift
        self.mean_offset += float(self._shift[width:].sum())
        self.centre = self._merged(self.centre, self._shift[:width])
        self._at_events = self._merged(self._at_events, self._moving_at_events[:, :width])

    def squares(self, params: Floats) -> Floats:
        return np.diag(self._own(self._sums(params)).products)

    def expected(self, params: Floats) -> Floats:
        sums = self._sums(params)
        jumps, expected = self._by_time(sums.step), np.zeros(len(self.start))
        for block, risk in self.risks(params):
            expected[block.records] += jumps[block.times] @ risk
        expected[self.events] -= self._spared(sums, sums.step)
        return expected

    def scores(self, params: Floats, emphasis: Floats | None = None) -> Floats:
        sums = self._sums(params)
        factor = 1.0 if emphasis is None else emphasis[self.place]
        step, weights = factor * sums.step, factor * self._event_weights
        jumps, means = self._by_time(step), self._by_time(step[:, None] * sums.mean)
        scores = np.zeros((len(self.start), len(params)))
        for block, risk in self.risks(params):
            expected = jumps[block.times, None] * risk
            fixed = self.matrix[block.records] * expected.sum(axis=0)[:, None]
            moving = np.einsum("ctr,tr->rc", block.columns[: len(self._moving)], expected)
            scores[block.records] += risk.T @ means[block.times] - self._merged(fixed, moving)
        scores[self.events] += (
            weights[:, None] * self.schoenfeld(params)
            + self._at_events * self._spared(sums, step)[:, None]
            - self._spared(sums, step[:, None] * sums.mean)
        )
        return scores

    def risks(self, params: Floats) -> Iterator[tuple[RiskBlock, Floats]]:
        """Each block, centred, with its weights times relative hazards: 0 where not at risk."""
        linear, coef = self._linear(params), self._coef(params)
        if self.weights is not None:
            linear = linear + np.log(self.weights)
        for block in self._blocks:
            np.subtract(block.columns, self._shift[:, None, None], out=block.columns)
            risk = np.einsum("c,ctr->tr", coef, block.columns)
            risk += linear[block.records]
            risk *= block.at_risk  # so that nothing overflows where it does not count
            np.exp(risk, out=risk)
            risk *= block.at_risk
            yield block, risk

    def _linear(self, params: Floats) -> Floats:
        return super()._linear(params[self._fixed])

    def _coef(self, params: Floats) -> Floats:
        return np.append(params[self._moving], np.ones(len(self._shift) - len(self._moving)))

    def _add_up(self, params: Floats, emphasis: Floats | float = 1.0) -> MovingSums:
        """One pass gives all: a block's totals are the weights of its cross-products."""
        linear = self._linear(params)
        linear[self.events] += self._moving_at_events @ self._coef(params)
        own = np.exp(linear) if self.weights is None else self.weights * np.exp(linear)
        tied, shares = own[self.events], self._efron_shares
        total = -shares * self._by_time(tied)[self.place]
        first = -shares[:, None] * self._by_time(tied[:, None] * self._at_events)[self.place]
        weights, edges = emphasis * self._tied_weights, np.append(self._firsts, len(tied))
        width = len(self._moving)
        expected, across = np.zeros(len(own)), np.zeros((len(self._fixed), width))
        among = np.zeros((width, width))
        for (times, records, _, columns), risk in self.risks(params):
            events = slice(edges[times.start], edges[times.stop])
            place, rows = self.place[events] - times.start, self.matrix[records]
            total[events] += risk.sum(axis=1)[place]
            weighted = columns[:width] * risk
            first[events] += self._merged(risk @ rows, weighted.sum(axis=2).T)[place]
            jumps = np.bincount(place, weights[events] / total[events])
            expected[records] += jumps @ risk
            across += ((jumps @ weighted) @ rows).T
            weighted *= jumps[:, None]
            among += (
                weighted.reshape(width, risk.size) @ columns[:width].reshape(width, risk.size).T
            )
        products = self._merged(
            self._merged(gram(self.matrix, expected), across).T, self._merged(across.T, among).T
        )
        products -= gram(
            self._at_events, tied * self._by_time(weights / total * shares)[self.place]
        )
        step = self._tied_weights / total
        return MovingSums(linear, own, total, first / total[:, None], step, params, products)

    def _products(self, sums: Sums, emphasis: Floats) -> Floats:
        own = self._own(sums)
        products = (own if (emphasis == 1).all() else self._add_up(own.params, emphasis)).products
        return (products + products.T) / 2

    def _influence(self, params: Floats, *fields: Any) -> JumpInfluence:
        return MovingInfluence(*fields, likelihood=self, params=params)

    def _spared(self, sums: Sums, per_event: Floats) -> Floats:
        """What Efron's method takes off each event's own sum over its risk set."""
        tied = self._by_time((per_event.T * self._efron_shares).T)[self.place]
        return (tied.T * sums.risk[self.events]).T

    @staticmethod
    def _own(sums: Sums) -> MovingSums:
        assert isinstance(sums, MovingSums)
        return sums

    def _merged(self, fixed: Floats, moving: Floats) -> Floats:
        """The columns of both kinds, in the design's order."""
        merged = np.empty((*fixed.shape[:-1], len(self._fixed) + len(self._moving)))
        merged[..., self._fixed], merged[..., self._moving] = fixed, moving
        return merged


@dataclass(frozen=True, kw_only=True)
class MovingInfluence(JumpInfluence):
    """A record's risk differs from jump to jump, so each sum takes a pass."""

    likelihood: MovingPartialLikelihood
    params: Floats

    def cross(self, values: Floats) -> Floats:
        total = np.empty((self.sets.size, values.shape[1]))
        for times, records, influence in self._blocks():
            total[times] = influence @ values[self.clusters[records]]
        return total

    def on_sums(self, runs: Sequence[slice]) -> Floats:
        member = np.zeros((self.sets.size, len(runs)), dtype=bool)
        for number, run in enumerate(runs):
            member[run, number] = True
        sums = np.zeros((len(runs), self.clusters.max() + 1))
        for times, records, influence in self._blocks():
            for number in np.flatnonzero(member[times].any(axis=0)).tolist():
                np.add.at(sums[number], self.clusters[records], member[times, number] @ influence)
        return sums.T

    def cumulative_variance(self, spans: Sequence[slice]) -> Floats:
        """Each cluster's influence in each stratum is carried from block to block."""
        stratum = self.strata[self.sets.first.clip(max=self.sets.size - 1)]
        owners = np.unique(self.clusters * len(spans) + stratum, return_inverse=True)[1]
        level, gains = np.zeros(owners.max() + 1), np.empty(self.sets.size)
        for times, records, influence in self._blocks():
            seen, place = np.unique(owners[records], return_inverse=True)
            adder = csr_array((np.ones(len(place)), (place, np.arange(len(place)))))
            change = adder @ influence.T
            after = level[seen, None] + np.cumsum(change, axis=1)
            gains[times], level[seen] = (change * (2 * after - change)).sum(axis=0), after[:, -1]
        return np.concatenate([np.cumsum(gains[span]) for span in spans])

    def _blocks(self) -> Iterator[tuple[slice, Ints, Floats]]:
        """Jumps, records, and the influence of each of those records on each of those jumps."""
        own = np.zeros(len(self.clusters))
        own[self.events] = self.own
        for (times, records, _, _), risk in self.likelihood.risks(self.params):
            influence = -self.share[times, None] * risk
            ends = np.flatnonzero(self.sets.stop[records] <= times.stop)
            influence[self.sets.stop[records[ends]] - 1 - times.start, ends] += own[records[ends]]
            yield times, records, influence
