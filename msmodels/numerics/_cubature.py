"""The mean of a smooth function over many points, from its values at a few of them.

This is kernel quadrature: the function is interpolated through some nodes, and the interpolant is
averaged over all the points. Nodes are taken by priority sampling, so that a longer list of them
begins with a shorter one, and leaving out each in turn shows the error.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from msmodels.numerics._arrays import Floats, Ints
from msmodels.numerics._collocation import sum_by

#: Further nodes are not interpolated through, but correct the mean by their residuals.
MOST_CENTRES = 1024
_RIDGES = 10.0 ** np.arange(-12, 0)
_NUMBERS_IN_CACHE = 60_000
_CLUSTERED, _LLOYD_STEPS = 2000, 10

#: Values (points, columns) at all the points, as runs with the number of their first point.
Runs = Iterable[tuple[int, Floats]]


@dataclass(frozen=True)
class Sums:
    """What the weights of nodes need to know of some columns of values."""

    total: Floats
    #: With the kernel of each centre: (centres, columns).
    kernel: Floats
    at_nodes: Floats


@dataclass(frozen=True)
class Interpolation:
    """Through the first nodes, with the ridge that predicts them best."""

    count: int
    #: The eigenvectors of the centres' kernel matrix, and its eigenvalues plus the ridge.
    vectors: Floats
    values: Floats
    #: The largest standard error of a mean.
    error: float

    def solve(self, right: Floats) -> Floats:
        # An explicit inverse would lose the digits that small eigenvalues carry.
        return self.vectors @ (self.vectors.T @ right / self.values[:, None])


class Cubature:
    """For ``points`` (n, d) on whose unit scale the function bends, with weights that sum to 1.

    ``uniform`` are fixed numbers in (0, 1), and ``rarity`` multiplies the chance of being a node.
    """

    def __init__(self, points: Floats, weight: Floats, uniform: Floats, rarity: Floats) -> None:
        points = points - weight @ points
        spread, axes = np.linalg.eigh((points.T * weight) @ points)
        kept = spread >= 1e-13 * spread[-1]
        self._points, self._weight = points @ axes[:, kept], weight
        # An interpolant is at its worst in the tails, so those get more nodes.
        distance = np.square(self._points) @ (1 / (spread[kept] + 0.01 * spread[-1] + 1e-300))
        self._size = weight * rarity * (1 + distance / (weight @ distance + 1e-300)) ** 1.5
        priority = uniform / self._size
        self._order = np.argsort(priority)
        self._threshold = np.append(priority[self._order], np.inf)

    def nodes(self, count: int) -> Ints:
        return self._order[:count]

    def chances(self, count: int) -> Floats:
        """Of each node, to be among so many."""
        return np.minimum(self._size[self.nodes(count)] * self._threshold[count], 1)

    def shares(self, count: int) -> Floats:
        """The share of all points that each node stands for, as a sampled point."""
        shares = self._weight[self.nodes(count)] / self.chances(count)
        return shares / shares.sum()

    def interpolate(self, values: Floats, least_ridge: float = 0.0) -> Interpolation:
        """From the values (nodes, columns) of functions at the first nodes."""
        count, size = len(values), min(len(values), MOST_CENTRES)
        values = values - self.shares(size) @ values[:size]
        eigenvalues, vectors = np.linalg.eigh(self._kernel(size, self.nodes(size)))
        projected, squares = vectors.T @ values[:size], np.square(vectors)
        variance = np.square(self.shares(size)) * (1 - self.chances(size))

        def with_ridge(ridge: float) -> Interpolation:
            inverse = 1 / (eigenvalues.clip(0) + ridge)
            left_out = vectors @ (inverse[:, None] * projected) / (squares @ inverse)[:, None]
            return Interpolation(count, vectors, 1 / inverse, (variance @ left_out**2).max() ** 0.5)

        best = min(map(with_ridge, np.unique(_RIDGES.clip(least_ridge))), key=lambda one: one.error)
        if count == size:
            return best
        further, chances = self.nodes(count)[size:], self._further_chances(count)
        residuals = values[size:] - self._kernel(size, further) @ best.solve(values[:size])
        variance = np.square(self._weight[further] / chances) * (1 - chances)
        return Interpolation(count, vectors, best.values, (variance @ residuals**2).max() ** 0.5)

    def sums(self, count: int, runs: Runs) -> Sums:
        """One pass over all the points, which serves so many nodes or fewer."""
        size, nodes = min(count, MOST_CENTRES), self.nodes(count)
        total, kernel, at_nodes = (np.zeros((k, 1)) for k in (1, size, count))
        for first, values in runs:
            own = (nodes >= first) & (nodes < first + len(values))
            at_nodes = at_nodes + own[:, None] * values.take(nodes - first, axis=0, mode="clip")
            total = total + values.sum(axis=0)
            kernel = kernel + self._kernel_sums(size, slice(first, first + len(values)), values)
        return Sums(total[0], kernel, at_nodes)

    def weights(self, interpolation: Interpolation, sums: Sums) -> Floats:
        """For each column q: what the nodes (nodes, columns) weigh in the sum of q times f."""
        count, size = interpolation.count, len(interpolation.values)
        further = sums.at_nodes[size:count] / self._further_chances(count)[:, None]
        rest = sums.kernel[:size] - self._kernel(size, self.nodes(count)[size:]).T @ further
        weights = interpolation.solve(rest)
        left = sums.total - weights.sum(axis=0) - further.sum(axis=0)
        return np.vstack([weights + self.shares(size)[:, None] * left, further])

    def clusters(self, count: int, runs: Runs) -> tuple[Ints, Floats]:
        """At most so many typical points, and the sums of values over the points nearest to each.

        Unlike those of an interpolation, these weights are all positive.
        """
        size = min(len(self._weight), max(_CLUSTERED, 4 * count))
        sample, share = self._points[self.nodes(size)], self.shares(size)
        through = np.cumsum(share[order := np.argsort(sample[:, -1], kind="stable")])
        centres = sample[order[np.searchsorted(through, (np.arange(count) + 0.5) / count)]]
        for _ in range(_LLOYD_STEPS):
            used, near = np.unique(cdist(sample, centres).argmin(axis=1), return_inverse=True)
            centres = sum_by(near, sample, len(used), share) / np.bincount(near, share)[:, None]
        typical = self.nodes(size)[np.unique(cdist(centres, sample).argmin(axis=1))]
        totals = np.zeros((len(typical), 1))
        for first, values in runs:
            distance = cdist(self._points[first : first + len(values)], self._points[typical])
            totals = totals + sum_by(distance.argmin(axis=1), values, len(typical))
        return typical[totals[:, 0] > 0], totals[totals[:, 0] > 0]

    def _further_chances(self, count: int) -> Floats:
        """Of the nodes after the centres, given that they are no centres."""
        size = self._size[self.nodes(count)[MOST_CENTRES:]]
        before = size * self._threshold[min(count, MOST_CENTRES)]
        return (np.minimum(size * self._threshold[count], 1) - before) / (1 - before).clip(1e-300)

    def _sides(self, size: int, points: Ints | slice) -> tuple[Floats, Floats]:
        """Two matrices whose product is 1 + the squared distances from points to the centres."""
        a, b = self._points[points], self._points[self.nodes(size)]
        return (
            np.column_stack([a, np.einsum("ij,ij->i", a, a) + 1, np.ones(len(a))]),
            np.vstack([-2 * b.T, np.ones(size), np.einsum("ij,ij->i", b, b)]),
        )

    def _kernel(self, size: int, points: Ints) -> Floats:
        """Cauchy's kernel (points, centres), which needs no exponential."""
        return 1 / np.matmul(*self._sides(size, points))

    def _kernel_sums(self, size: int, points: slice, values: Floats) -> Floats:
        left, right = self._sides(size, points)
        total = np.zeros((values.shape[1], size))
        step = max(_NUMBERS_IN_CACHE // size, min(values.shape[1], 512))
        for first in range(0, len(left), step):
            kernel = left[first : first + step] @ right
            total += values[first : first + step].T @ np.reciprocal(kernel, out=kernel)
        return total.T
