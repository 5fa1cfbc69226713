"""The robust (sandwich) covariance, from scores summed within clusters."""

import numpy as np
from scipy.sparse import csr_array

from msmodels.numerics._arrays import Floats, Ints


def sum_by_cluster(scores: Floats, clusters: Ints) -> Floats:
    """A row of scores for each cluster, from a row for each record, in any order."""
    if (clusters[1:] > clusters[:-1]).all():
        return scores
    labels, places = np.unique(clusters, return_inverse=True)
    rows = np.arange(len(places))
    return csr_array((np.ones(len(rows)), (places, rows)), (len(labels), len(rows))) @ scores


def cluster_meat(scores: Floats, clusters: Ints) -> Floats:
    """The cross-product of the clusters' scores. Chunks add up if no cluster spans two."""
    sums = sum_by_cluster(scores, clusters)
    return sums.T @ sums


def sandwich(bread: Floats, meat: Floats) -> Floats:
    """The robust covariance. ``bread`` is the inverse information."""
    return bread @ meat @ bread
