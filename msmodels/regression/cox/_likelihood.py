"""Cox's partial likelihood on arrays: derivatives, residuals and baseline hazards.

Every sum is vectorised over records and event times. lifelines scans all records at each event
time and ignores entry in its baseline; statsmodels' PHReg takes risk sets as [entry, exit], and
so counts split records twice.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from msmodels._messages import unknown
from msmodels.numerics._arrays import Bools, Floats, Ints, expand
from msmodels.numerics._risk_sets import event_risk_sets
from msmodels.numerics.inference._newton import Evaluation
from msmodels.numerics.inference._sandwich import sandwich, sum_by_cluster
from msmodels.regression.cox._clustered import JumpInfluence, clustered
from msmodels.transitions.forms._cox import CoxBaseline

TIES = ("efron", "breslow")
# Rows of a cross-product that stay in the processor's cache together.
_BLOCK = 4096


@dataclass(frozen=True)
class Sums:
    """The risk sets at one value of the coefficients, as each event in turn sees them."""

    linear: Floats
    #: Each record's weight times its relative hazard.
    risk: Floats
    #: For each event: the risk set's total, its mean design row, and the step in the baseline.
    total: Floats
    mean: Floats
    step: Floats


class PartialLikelihood:
    """Records on (start, end] with a design ``matrix``; ``strata`` numbers them from 0.

    Without ``clusters``, each record is a cluster.
    """

    def __init__(
        self,
        start: Floats,
        end: Floats,
        event: Bools,
        matrix: Floats,
        *,
        strata: Ints | None = None,
        weights: Floats | None = None,
        offset: Floats | None = None,
        mean_offset: float = 0.0,
        clusters: Ints | None = None,
        ties: str = "efron",
    ) -> None:
        if ties not in TIES:
            raise unknown("method for ties", ties, TIES)
        self.times, self.time_strata, self.sets = event_risk_sets(start, end, event, strata)
        self.start, self.end, self.strata = start, end, strata
        self.weights, self.clusters = weights, clusters
        # Centring keeps exp() in range, and the information from cancelling.
        self.mean_offset = mean_offset
        self.offset = None if offset is None else offset - self.mean_offset
        self.centre = matrix[event].mean(axis=0)
        self.matrix = np.subtract(matrix, self.centre, order="C")
        events = np.flatnonzero(event)
        self.events = events[np.argsort(self.sets.stop[events], kind="stable")]
        self._counts = np.bincount(self.sets.stop[self.events] - 1)
        self._firsts = np.cumsum(self._counts) - self._counts
        self.place, rank = expand(self._counts)
        # Efron: the j-th of d tied events sees the risk set less j/d of all of them.
        self._efron_shares = rank / self._counts[self.place] * (ties == "efron")
        self._event_weights = np.ones(len(events)) if weights is None else weights[self.events]
        self._tied_weights = self._tied_mean(self._event_weights)
        self._at_events = self.matrix[self.events]
        self._latest: dict[bytes, Sums] = {}

    def evaluate(self, params: Floats) -> Evaluation:
        sums = self._sums(params)
        llf = self._event_weights @ sums.linear[self.events] - self._tied_weights @ np.log(
            sums.total
        )
        return float(llf), *self._derivatives(sums, np.ones(len(self.events)))

    def expected(self, params: Floats) -> Floats:
        """Each record's weight times its expected events."""
        sums = self._sums(params)
        return sums.risk * self._while_at_risk(sums.step)

    def schoenfeld(self, params: Floats) -> Floats:
        """For each of ``events``, its design row less the mean of its risk set."""
        return self._at_events - self._tied_mean(self._sums(params).mean)

    def derivatives(self, params: Floats, emphasis: Floats) -> tuple[Floats, Floats]:
        """The score and information, with each event time's part multiplied by ``emphasis``."""
        return self._derivatives(self._sums(params), emphasis[self.place])

    def squares(self, params: Floats) -> Floats:
        """The size of the sums that the information's diagonal is a difference of."""
        return np.einsum("i,ij,ij->j", self.expected(params), self.matrix, self.matrix)

    def scores(self, params: Floats, emphasis: Floats | None = None) -> Floats:
        """Each record's part of the score: its weighted score residuals."""
        sums = self._sums(params)
        return self._scores(sums, self.matrix, sums.mean, emphasis)

    @np.errstate(over="ignore")  # only an infinite estimate overflows, and that is warned of
    def baselines(
        self, params: Floats, labels: Sequence[tuple[Hashable, ...]] = ((),)
    ) -> tuple[CoxBaseline, ...]:
        """Each stratum's cumulative hazard at ``centre`` and ``mean_offset``, by its label."""
        sums = self._sums(params)
        jumps = self._by_time(sums.step)
        variance = self._by_time(self._tied_mean(self._event_weights**2) / sums.total / sums.total)
        slopes = self._slopes(sums)
        last = np.full(len(labels), self.end.max() if self.strata is None else -np.inf)
        earliest = np.full(len(labels), self.start.min() if self.strata is None else np.inf)
        if self.strata is not None:
            np.maximum.at(last, self.strata, self.end)
            np.minimum.at(earliest, self.strata, self.start)
        spans = zip(last.tolist(), earliest.tolist(), strict=True)
        edges = np.searchsorted(self.time_strata, np.arange(len(labels) + 1))
        return tuple(
            CoxBaseline(label, self.times[at], jumps[at], variance[at], slopes[at], *span)
            for label, at, span in zip(labels, map(slice, edges, edges[1:]), spans, strict=True)
        )

    def efron_excess(self, params: Floats) -> float:
        """The share by which the events that the baselines expect exceed those observed."""
        sums = self._sums(params)
        whole = sums.total[self._firsts][self.place]
        return float(sums.step @ whole / self._tied_weights.sum() - 1)

    def clustered_baselines(
        self, params: Floats, cov: Floats, labels: Sequence[tuple[Hashable, ...]] = ((),)
    ) -> tuple[tuple[CoxBaseline, ...], Floats]:
        """The baselines with robust errors, and the sandwich around the inverse information."""
        sums, records = self._sums(params), np.arange(len(self.start))
        clusters = records if self.clusters is None else self.clusters
        share = sums.step / sums.total
        spared = self._by_time(share * self._efron_shares)[self.place] * sums.risk[self.events]
        influence = self._influence(
            params,
            self.sets,
            np.unique(clusters, return_inverse=True)[1],
            sums.risk,
            self._by_time(share),
            self.time_strata,
            self.events,
            self._event_weights * self._tied_mean(1 / sums.total) + spared,
        )
        scores = sum_by_cluster(self.scores(params), clusters)
        robust = sandwich(cov, scores.T @ scores)
        return clustered(self.baselines(params, labels), influence, scores, cov, robust), robust

    def _influence(self, params: Floats, *fields: Any) -> JumpInfluence:
        return JumpInfluence(*fields)

    def _sums(self, params: Floats) -> Sums:
        key = params.tobytes()
        if key not in self._latest:
            self._latest = {key: self._add_up(params)}
        return self._latest[key]

    def _linear(self, params: Floats) -> Floats:
        linear = self.matrix @ params
        return linear if self.offset is None else linear + self.offset

    def _add_up(self, params: Floats) -> Sums:
        linear = self._linear(params)
        risk = np.exp(linear) if self.weights is None else self.weights * np.exp(linear)
        total = self.sets.sums(None, risk)[self.place]
        first = self.sets.sums(self.matrix, risk)[self.place]
        if self._efron_shares.any():
            tied = risk[self.events]
            total -= self._efron_shares * self._by_time(tied)[self.place]
            first -= (
                self._efron_shares[:, None]
                * self._by_time(tied[:, None] * self._at_events)[self.place]
            )
        return Sums(linear, risk, total, first / total[:, None], self._tied_weights / total)

    def _derivatives(self, sums: Sums, emphasis: Floats) -> tuple[Floats, Floats]:
        tied_weights = emphasis * self._tied_weights
        score = (emphasis * self._event_weights) @ self._at_events - tied_weights @ sums.mean
        return score, self._products(sums, emphasis) - gram(sums.mean, tied_weights)

    def _products(self, sums: Sums, emphasis: Floats) -> Floats:
        """The cross-product of the design, weighted by the expected events."""
        return gram(self.matrix, sums.risk * self._while_at_risk(emphasis * sums.step))

    def _scores(self, sums: Sums, rows: Floats, mean: Floats, emphasis: Floats | None) -> Floats:
        """Those of some columns, from their ``rows`` and each event's ``mean`` of them."""
        factor = 1.0 if emphasis is None else emphasis[self.place]
        step, weights = factor * sums.step, factor * self._event_weights
        scores = self._while_at_risk(step[:, None] * mean)
        scores -= rows * self._while_at_risk(step)[:, None]
        scores *= sums.risk[:, None]
        scores[self.events] += weights[:, None] * (rows[self.events] - self._tied_mean(mean))
        return scores

    def _slopes(self, sums: Sums) -> Floats:
        return self._by_time(sums.step[:, None] * sums.mean) / self._by_time(sums.step)[:, None]

    def _while_at_risk(self, per_event: Floats) -> Floats:
        """Each record's sum over the events it was at risk for; in part, for those tied with it."""
        totals = self.sets.totals(self._by_time(per_event))
        totals[self.events] -= self._by_time((per_event.T * self._efron_shares).T)[self.place]
        return totals

    def _by_time(self, per_event: Floats) -> Floats:
        return np.add.reduceat(per_event, self._firsts, axis=0)

    def _tied_mean(self, per_event: Floats) -> Floats:
        return (self._by_time(per_event).T / self._counts).T[self.place]


def gram(rows: Floats, weights: Floats) -> Floats:
    total = np.zeros((rows.shape[1], rows.shape[1]))
    for i in range(0, len(rows), _BLOCK):
        block = rows[i : i + _BLOCK]
        total += block.T @ (block * weights[i : i + _BLOCK, None])
    return (total + total.T) / 2
