"""The product integral: products of many small matrices, and the matrices themselves.

Rows are origins and columns destinations, so a row of probabilities moves as ``p @ step``.
Everything is batched over leading axes. ``scipy.linalg.expm`` loops over a batch in Python, lets
rows drift from 1 when rates differ widely and gives no time in state; the tests compare with it.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from msmodels.numerics._arrays import Bools, Floats, Ints

_SERIES_RADIUS = 0.25


def generator(hazards: Floats) -> Floats:
    """The hazards (..., S, S) with a diagonal that makes each row sum to 0.

    The given diagonal is ignored: a return to the same state moves nobody.
    """
    result = np.array(hazards, dtype=float)
    diagonal = np.einsum("...ii->...i", result)
    diagonal[...] = 0.0
    diagonal[...] = -np.einsum("...ij->...i", result)
    return result


def jump_matrix(chances: Floats) -> Floats:
    """The step of a jump, from the chances (..., S, S) of moving between different states."""
    return np.maximum(generator(chances) + np.eye(chances.shape[-1]), 0.0)


def propagate(start: Floats, steps: Floats, inflow: Floats | None = None) -> Floats:
    """Rows (..., R, S) before and after each of the steps (..., n, S, S): (..., n + 1, R, S).

    The identity as ``start`` gives the running products. ``inflow`` (..., n, R, S) is added
    after each step. The steps may be any square matrices.
    """
    return _scan(start, steps, inflow, np.matmul)


def propagate_moments(start: Floats, steps: Floats, inflow: Floats) -> Floats:
    """As :func:`propagate`, for the second moments (..., S, S) of rows that take the steps."""
    return _scan(start, steps, inflow, lambda moments, step: step.swapaxes(-1, -2) @ moments @ step)


def _scan(
    start: Floats, steps: Floats, inflow: Floats | None, act: Callable[[Floats, Floats], Floats]
) -> Floats:
    """Join the steps in pairs, solve that half-size problem, and fill in what lies between."""
    n = steps.shape[-3]
    batch = np.broadcast_shapes(
        start.shape[:-2], steps.shape[:-3], () if inflow is None else inflow.shape[:-3]
    )
    result = np.empty((*batch, n + 1, *start.shape[-2:]))
    if n == 0:
        result[..., 0, :, :] = start
        return result
    even = np.s_[..., ::2, :, :]
    first, second = np.s_[..., : n - 1 : 2, :, :], np.s_[..., 1::2, :, :]
    joined = None if inflow is None else act(inflow[first], steps[second]) + inflow[second]
    result[even] = _scan(start, steps[first] @ steps[second], joined, act)
    result[second] = act(result[..., :n:2, :, :], steps[even])
    if inflow is not None:
        result[second] += inflow[even]
    return result


class Spans:
    """Products over any runs of the steps (n, S, S), with no inverses: a step may be singular."""

    def __init__(self, steps: Floats) -> None:
        self._levels = [steps]
        while len(steps) > 1:
            steps = steps[:-1:2] @ steps[1::2]
            self._levels.append(steps)

    def carry(self, rows: Floats, first: Ints, stop: Ints) -> Floats:
        """Each of the rows (m, S) after its own ``steps[first:stop]``."""
        rows, at = rows.copy(), first.copy()

        def take(level: int, wanted: Bools) -> None:
            which = np.flatnonzero(wanted)
            blocks = self._levels[level].take(at[which] >> level, axis=0)
            rows[which] = np.einsum("mi,mij->mj", rows.take(which, axis=0), blocks)
            at[which] += 1 << level

        depth = int((stop - first).max(initial=0)).bit_length()
        for level in range(depth):
            take(level, (at & (1 << level) > 0) & (stop - at >= 1 << level))
        for level in reversed(range(depth)):
            take(level, stop - at >= 1 << level)
        return rows


def exponential(hazards: Floats, discount: ArrayLike = 0.0) -> tuple[Floats, Floats]:
    """The step over an interval with constant rates, and the share of it spent in each state.

    ``hazards`` (..., S, S) are finite rates times the interval's length, and ``discount`` (...)
    is the discount rate times that length. The step is a stochastic matrix and is not
    discounted; the shares are, to the interval's start.
    """
    shape, size = hazards.shape, hazards.shape[-1]
    scaled = generator(hazards).reshape(-1, size, size)
    decay = np.broadcast_to(np.asarray(discount, dtype=float), shape[:-2]).ravel()
    diagonal = np.einsum("nii->ni", scaled)
    norm = np.abs(decay) - 2 * diagonal.min(axis=1)
    halvings = np.maximum(np.frexp(norm / _SERIES_RADIUS)[1], 0)
    diagonal -= decay[:, None]
    shrink = np.ldexp(1.0, -halvings)
    scaled *= shrink[:, None, None]
    spent = _series(scaled, float((norm * shrink).max(initial=0.0)))
    step = _stochastic(scaled @ spent + np.eye(size))
    for done in range(halvings.max(initial=0)):
        which = np.flatnonzero(halvings > done)
        half, early = step[which], spent[which]
        later = np.exp(-decay[which] * shrink[which] * 2.0**done)[:, None, None]
        spent[which] = 0.5 * (early + later * (half @ early))
        step[which] = _stochastic(half @ half)
    return step.reshape(shape), np.maximum(spent, 0.0).reshape(shape)


def _series(matrices: Floats, norm: float) -> Floats:
    """The sum of A^k / (k + 1)!, to rounding for matrices of this norm."""
    degree = next(k for k in range(2, 20) if not norm**k / math.factorial(k + 1) > 1e-16)
    total = matrices / math.factorial(degree + 1)
    for k in range(degree, 1, -1):
        np.einsum("nii->ni", total)[...] += 1 / math.factorial(k)
        total = matrices @ total
    return total + np.eye(matrices.shape[-1])


def _stochastic(step: Floats) -> Floats:
    np.maximum(step, 0.0, out=step)
    step /= np.einsum("nij->ni", step)[:, :, None]
    return step


def reachable(moves: Bools) -> Bools:
    """Which states lead to which by any number of the moves (..., S, S), each to itself too."""
    reach = moves | np.eye(moves.shape[-1], dtype=bool)
    for _ in range(moves.shape[-1].bit_length()):
        reach = reach @ reach
    return reach


def time_without_end(rates: Floats, discount: float = 0.0) -> Floats:
    """The time in each state when the rates (..., S, S) hold for ever.

    Undiscounted, it is infinite in the states that can be reached and are never left for good.
    """
    flow, identity = generator(rates), np.eye(rates.shape[-1])
    reach = reachable(flow > 0)
    if discount > 0:
        return np.where(reach, np.linalg.inv(discount * identity - flow), 0.0)
    passing = np.count_nonzero(reach & ~reach.swapaxes(-1, -2), axis=-1) > 0
    among = passing[..., :, None] & passing[..., None, :]
    time = np.where(among, np.linalg.inv(np.where(among, -flow, identity)), np.inf)
    return np.where(reach, time, 0.0)


def discounted_length(start: ArrayLike, end: ArrayLike, discount: float) -> Floats:
    """The integral of exp(-discount * t) from each start to its end."""
    length = np.subtract(end, start, dtype=float)
    if discount == 0:
        return length
    return np.exp(-discount * np.asarray(start)) * -np.expm1(-discount * length) / discount
