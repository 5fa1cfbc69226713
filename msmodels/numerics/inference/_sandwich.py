"""The robust (sandwich) covariance, from scores summed within clusters."""

import numpy as np

from msmodels.numerics._arrays import Floats, Ints


def cluster_meat(scores: Floats, clusters: Ints) -> Floats:
    """The cross-product of the clusters' summed scores, from one row of ``scores`` per record.

    The rows may come in any order. The results for chunks add up if no cluster spans two.
    """
    if (clusters[1:] < clusters[:-1]).any():
        order = np.argsort(clusters, kind="stable")
        scores, clusters = scores[order], clusters[order]
    first = np.flatnonzero(np.diff(clusters, prepend=clusters[:1] - 1))
    sums = np.add.reduceat(scores, first, axis=0)
    return sums.T @ sums


def sandwich(bread: Floats, meat: Floats) -> Floats:
    """The robust covariance. ``bread`` is the inverse information."""
    return bread @ meat @ bread
