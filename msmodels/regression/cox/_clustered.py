"""The covariance of a clustered fit's baselines, by the infinitesimal jackknife.

In full it has a cell for each pair of jumps. It is kept as a regression of the jumps on the
coefficients, a few auxiliary standard normal parameters, and an independent rest. That is exact
for the variance of each cumulative hazard at every time, for its covariance with the coefficients,
and for all covariances between the ends of blocks of jumps. Between those ends it interpolates.

R's ``survfit`` does the same for a Nelson-Aalen estimate, but for a Cox fit it clusters only the
coefficients.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from msmodels.numerics._arrays import Bools, Floats, Ints
from msmodels.numerics._risk_sets import RiskSets
from msmodels.transitions.forms._cox import CoxBaseline

#: The number of blocks lies between these, and keeps jumps times blocks near `_CELLS`.
_FEWEST_BLOCKS, _MOST_BLOCKS, _CELLS = 16, 64, 4_000_000
_RIDGE = 1e-10
_ROWS = 1024


@dataclass(frozen=True)
class JumpInfluence:
    """The derivative of each jump in each record's log weight, were the coefficients known.

    It is ``-risk * share`` at each jump that the record is at risk for, plus ``own`` at its event.
    """

    sets: RiskSets
    #: For each record. Clusters are numbered from 0.
    clusters: Ints
    risk: Floats
    #: For each jump.
    share: Floats
    strata: Ints
    #: The records that end in an event, and a number for each.
    events: Ints
    own: Floats

    def cross(self, values: Floats) -> Floats:
        """For each jump, the sum over clusters of their influence times their row of values."""
        rows = values[self.clusters]
        total = -self.share[:, None] * self.sets.sums(rows, self.risk)
        at = self.sets.stop[self.events] - 1, self.events
        return total + sparse.csr_array((self.own, at), (self.sets.size, len(rows))) @ rows

    def on_sums(self, runs: Sequence[slice]) -> Floats:
        """Each cluster's influence on the sum of each run of jumps."""
        return np.column_stack([self._on_sum(run) for run in runs])

    def _on_sum(self, block: slice) -> Floats:
        passed = np.append(0.0, np.cumsum(self.share[block]))
        first, stop = (
            (at - block.start).clip(0, len(passed) - 1) for at in (self.sets.first, self.sets.stop)
        )
        records = self.risk * (passed[first] - passed[stop])
        ends = self.sets.stop[self.events]
        records[self.events] += self.own * ((ends > block.start) & (ends <= block.stop))
        return np.bincount(self.clusters, records).astype(float)

    def lone_strata(self, count: int) -> Bools:
        """Which strata have fewer than two clusters at risk."""
        rows = np.flatnonzero(self.sets.stop > self.sets.first)
        stratum, clusters = self.strata[self.sets.first[rows]], self.clusters[rows]
        one = np.zeros(count, dtype=np.intp)
        one[stratum] = clusters
        return np.bincount(stratum[clusters != one[stratum]], minlength=count) == 0

    def cumulative_variance(self, spans: Sequence[slice]) -> Floats:
        """The variance of its stratum's cumulative hazard, after each jump.

        Until one of its records begins or ends, a cluster's influence is ``level - risk * passed``.
        So the sum of squares needs only three sums over such stretches.
        """
        passed = np.concatenate([np.cumsum(self.share[span]) for span in spans])
        rows = np.flatnonzero(self.sets.stop > self.sets.first)
        first, stop, risk = self.sets.first[rows], self.sets.stop[rows], self.risk[rows]
        owner = np.concatenate([rows, rows, self.events])
        stratum = self.strata[self.sets.first[owner]]
        at = np.concatenate([first, stop, self.sets.stop[self.events] - 1])
        changes = np.column_stack(
            [
                np.concatenate(
                    [risk * (passed - self.share)[first], -risk * passed[stop - 1], self.own]
                ),
                np.concatenate([risk, -risk, np.zeros(len(self.own))]),
            ]
        )
        group = self.clusters[owner] * len(spans) + stratum
        order = np.lexsort((at, group))
        at, group, stratum = at[order], group[order], stratum[order]
        level, risk = _cumsum_by(changes[order], group).T
        ends = np.array([span.stop for span in spans])[stratum]
        until = np.where(np.diff(group, append=-1) == 0, np.roll(at, -1), ends)
        # Once a cluster has left, rounding must not leave it some risk.
        present = np.repeat([1, -1, 0], [len(rows), len(rows), len(self.own)])[order].cumsum()
        risk = risk * (present > 0)
        squares = np.column_stack([level**2, level * risk, risk**2])
        a, b, c = RiskSets(at, until, self.sets.size).sums(squares).T
        return a - 2 * b * passed + c * passed**2


def clustered(
    baselines: Sequence[CoxBaseline],
    influence: JumpInfluence,
    scores: Floats,
    cov: Floats,
    robust: Floats,
) -> tuple[CoxBaseline, ...]:
    """The baselines with robust errors. Their slopes gain a column for each auxiliary parameter.

    ``scores`` has a row for each cluster, ``cov`` is the inverse information, and ``robust`` the
    sandwich.
    """
    edges = np.cumsum([0, *(len(curve.times) for curve in baselines)]).tolist()
    spans = list(map(slice, edges, edges[1:]))
    jumps = np.concatenate([curve.jumps for curve in baselines])
    naive = np.concatenate([curve.variance for curve in baselines])

    whitener = _whitener(robust)
    # The columns of scores @ to_basis are orthonormal, and span the coefficients' influences.
    to_basis = cov @ whitener
    moves, rest = influence.cross(scores), influence.cumulative_variance(spans)
    for span in spans:
        passed = np.zeros(whitener.shape[1])
        # In place and by parts, for with many columns each copy is large.
        for begin in range(span.start, span.stop, _ROWS):
            part = slice(begin, min(begin + _ROWS, span.stop))
            explained = moves[part] @ to_basis
            moves[part] = explained @ whitener.T
            explained[0] += passed
            passed = np.cumsum(explained, axis=0, out=explained)[-1]
            rest[part] -= np.einsum("ij,ij->i", explained, explained)
    rest = rest.clip(0)

    blocks = _blocks(spans)
    every = [block for own in blocks for block in own]
    sums = influence.on_sums(every)
    sums -= scores @ (to_basis @ (to_basis.T @ (scores.T @ sums)))
    sizes = np.array([naive[block].sum() for block in every])
    between = sums.T @ sums + np.diag(_RIDGE * sizes)

    variance = naive.copy()
    for block, ratio in zip(every, _independent_part(between) / sizes, strict=True):
        variance[block] *= ratio
    for span, own in zip(spans, blocks, strict=True):
        variance[span] = _within(variance[span], rest[span]) if own else _closest(rest[span])
    root = _root(between - np.diag([variance[block].sum() for block in every]), sizes)

    loadings = np.zeros((len(jumps), len(every)))
    for block, row in zip(every, root, strict=True):
        loadings[block] = np.outer(jumps[block] / jumps[block].sum(), row)
    curves = []
    lone = influence.lone_strata(len(spans))
    for curve, span, own, alone in zip(baselines, spans, blocks, lone, strict=True):
        if own:
            loadings[span] = _stretched(loadings[span], rest[span] - np.cumsum(variance[span]))
        slopes = np.hstack([moves[span], loadings[span]])
        slopes /= -curve.jumps[:, None]
        slopes[:, : len(cov)] += curve.slopes
        # The jackknife of one cluster is 0, which is no estimate.
        independent = curve.variance if alone else variance[span]
        curves.append(replace(curve, variance=independent, slopes=slopes))
    return tuple(curves)


def _cumsum_by(values: Floats, group: Ints) -> Floats:
    """Running sums within runs of a group, by doubling, so that no group rounds another's."""
    total, step = values.copy(), 1
    while (same := group[step:] == group[:-step]).any():
        total[step:] += total[:-step] * same[:, None]
        step *= 2
    return total


def _whitener(cov: Floats) -> Floats:
    """Columns that turn variables of this covariance into independent ones of variance 1."""
    scale = np.sqrt(np.diag(cov))
    scale = np.where(scale > 0, scale, np.inf)
    values, vectors = np.linalg.eigh(cov / np.outer(scale, scale))
    kept = values > _RIDGE
    return vectors[:, kept] / np.sqrt(values[kept]) / scale[:, None]


def _blocks(spans: Sequence[slice]) -> list[list[slice]]:
    """Each stratum's runs of jumps. Where strata outnumber blocks, the smallest get none."""
    sizes = np.array([span.stop - span.start for span in spans])
    counts = np.zeros(len(spans), dtype=np.intp)
    total = np.clip(_CELLS // sizes.sum(), _FEWEST_BLOCKS, _MOST_BLOCKS)
    for _ in range(min(total, sizes.sum())):
        claim = np.where(counts, 1 / (counts + 1), sizes.max()) * sizes
        counts[np.argmax(claim * (counts < sizes))] += 1
    cuts = (
        np.linspace(span.start, span.stop, count + 1).round().astype(int).tolist()
        for span, count in zip(spans, counts, strict=True)
    )
    return [list(map(slice, edges, edges[1:])) for edges in cuts]


def _independent_part(cov: Floats) -> Floats:
    """Variances that can be taken off the diagonal, leaving a covariance matrix."""
    scale = np.sqrt(np.diag(cov))
    precision = np.linalg.inv(cov / np.outer(scale, scale))
    partial = 1 / np.diag(precision)
    largest = np.linalg.eigvalsh(precision * np.sqrt(np.outer(partial, partial)))[-1]
    return partial * scale**2 / largest


def _within(variance: Floats, limit: Floats) -> Floats:
    """The variances, lowered where their running sum would pass the limit, then or later."""
    total, room = np.cumsum(variance), np.minimum.accumulate(limit[::-1])[::-1]
    return np.diff(total + np.minimum.accumulate(room - total).clip(max=0), prepend=0).clip(0)


def _closest(total: Floats) -> Floats:
    """The variances whose running sum has the least greatest distance from the total."""
    above, below = np.maximum.accumulate(total), np.minimum.accumulate(total[::-1])[::-1]
    return np.diff((above + below) / 2, prepend=0)


def _root(cov: Floats, sizes: Floats) -> Floats:
    """A square root without a row of zeros. ``sizes`` are typical of the diagonal."""
    scale = np.sqrt(sizes)
    values, vectors = np.linalg.eigh(cov / np.outer(scale, scale))
    return scale[:, None] * ((vectors * np.sqrt(values.clip(_RIDGE))) @ vectors.T)


def _stretched(loadings: Floats, variance: Floats) -> Floats:
    """The loadings, with their running sums scaled to have exactly this variance."""
    total = np.cumsum(loadings, axis=0)
    total *= (np.sqrt(variance.clip(0)) / np.linalg.norm(total, axis=1))[:, None]
    return np.diff(total, axis=0, prepend=0)
