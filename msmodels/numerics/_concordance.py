"""Concordant and discordant pairs within risk sets, in time n log n.

lifelines' and scikit-survival's counts take neither delayed entry nor several records a person.
"""

import numpy as np

from msmodels.numerics._arrays import Bools, Floats, Ints
from msmodels.numerics._risk_sets import RiskSets


def count_pairs(
    sets: RiskSets, event: Bools, scores: Floats, weights: Floats, tie: float
) -> Floats:
    """For each record: the weight of its concordant less discordant partners, and of all.

    A pair is an event and a record that outlasts it in its risk set. It is concordant if the event
    has the higher score, by more than ``tie``.
    """
    order = np.argsort(scores)
    ranks = np.empty(len(scores), dtype=np.intp)
    ranks[order] = np.cumsum(np.diff(scores[order], prepend=scores[order[:1]]) > tie)
    first, stop = sets.first, sets.stop - event
    times, own = stop[event], ranks[event]
    counts = _among_earlier(times, own, weights[event], stop, ranks)
    counts -= _among_earlier(times, own, weights[event], first, ranks)
    counts[0] *= -1
    counts[:, event] += _among_earlier(first, ranks, weights, times + 1, own)
    counts[:, event] -= _among_earlier(stop, ranks, weights, times + 1, own)
    return counts


def _among_earlier(keys: Ints, ranks: Ints, weights: Floats, limit: Ints, rank: Ints) -> Floats:
    """Among points with a key below each limit: the weight ranked lower less higher, and all.

    It is a wavelet matrix. Each bit of the ranks, from the top, narrows a range of points to those
    that agree with the query so far.
    """
    order = np.argsort(keys, kind="stable")
    ranks, weights = ranks[order], weights[order]
    low, high = np.zeros(len(limit), dtype=np.intp), np.searchsorted(keys[order], limit)
    total, lower = _running(weights)[high], np.zeros(len(limit))
    for bit in reversed(range(int(max(ranks.max(), rank.max())).bit_length())):
        zero, up = (ranks >> bit) & 1 == 0, (rank >> bit) & 1 == 1
        zeros, mass = np.append(0, np.cumsum(zero)), _running(weights * zero)
        lower += up * (mass[high] - mass[low])
        low, high = (np.where(up, zeros[-1] + at - zeros[at], zeros[at]) for at in (low, high))
        order = np.append(np.flatnonzero(zero), np.flatnonzero(~zero))
        ranks, weights = ranks[order], weights[order]
    mass = _running(weights)
    return np.array([2 * lower + (mass[high] - mass[low]) - total, total])


def _running(values: Floats) -> Floats:
    return np.append(0.0, np.cumsum(values))
