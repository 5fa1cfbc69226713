"""Solve Kolmogorov's forward equations across cells, by polynomials through Lobatto nodes.

Rates are given at the nodes of each cell and times its width, shaped (nodes, cells, exits, draws).
"""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import legendre
from scipy import sparse

from msmodels.numerics._arrays import Bools, Floats, Ints
from msmodels.numerics._quadrature import lobatto

_NUMBERS_AT_ONCE = 4_000_000


@dataclass(frozen=True)
class Rule:
    """Nodes on [0, 1], its ends among them, and linear maps of the values there."""

    nodes: Floats
    to_legendre: Floats
    #: To the power series, in 2x - 1, of the polynomial and of its integral from 0.
    to_series: Floats
    to_integral_series: Floats
    derivative: Floats

    @classmethod
    def through(cls, nodes: Floats) -> "Rule":
        z, size = 2 * nodes - 1, len(nodes)
        series = np.linalg.inv(np.vander(z, increasing=True)).astype(float)
        return cls(
            nodes,
            np.linalg.inv(legendre.legvander(z, size - 1)).astype(float),
            series,
            np.polynomial.polynomial.polyint(series, lbnd=-1) / 2,
            _powers(z, size - 1).T @ np.polynomial.polynomial.polyder(series) * 2,
        )

    @property
    def weights(self) -> Floats:
        return self.to_legendre[0]

    def basis(self, x: Floats) -> Floats:
        """The weights (nodes, len(x)) that give the polynomial at x."""
        return self.to_series.T @ _powers(2 * x - 1, len(self.nodes))

    def partial(self, x: Floats) -> Floats:
        """The weights (nodes, len(x)) that give its integral from 0 to x."""
        return self.to_integral_series.T @ _powers(2 * x - 1, len(self.nodes) + 1)

    def roughness(self, values: Floats) -> Floats:
        """What the highest coefficients add to an integral up to any point of a cell."""
        highest = self.to_legendre[-(len(self.nodes) // 3) :]
        return 0.05 * np.abs(apply(highest, values)).sum(axis=0)

    def lumpiness(self, masses: Floats) -> Floats:
        """The highest two moments of masses (..., nodes) at the nodes; 0 for an even spread."""
        highest = legendre.legvander(2 * self.nodes - 1, len(self.nodes) - 1)[:, -2:]
        return np.abs(masses @ highest).sum(axis=-1)

    def rough_at_end(self, values: Floats) -> Bools:
        """Whether leaving out the last node makes the values smoother than the first does."""
        early, late = (
            np.abs(Rule.through(self.nodes[some]).to_series[-1] @ values[some])
            for some in (slice(-1), slice(1, None))
        )
        return late > 1.5 * early


@cache
def rule(order: int) -> Rule:
    return Rule.through(np.concatenate([[0.0], lobatto(order)[0][1:-1], [1.0]]))


@cache
def _without_first(order: int) -> tuple[Floats, Floats]:
    """From all nodes but the first: the integrals up to them, and the value at the first."""
    later = Rule.through(rule(order).nodes[1:])
    return later.partial(later.nodes).T, later.basis(np.zeros(1))[:, 0]


def _powers(z: Floats, count: int) -> Floats:
    powers = np.ones((count, len(z)))
    for k in range(1, count):
        np.multiply(powers[k - 1], z, out=powers[k])
    return powers


def apply(matrix: Floats | sparse.csc_array, values: Floats) -> Floats:
    """A vector or matrix times the first axis of the values."""
    flat = values.reshape(len(values), math.prod(values.shape[1:]))
    return (matrix @ flat).reshape(matrix.shape[:-1] + values.shape[1:])


def sum_by(place: Ints, values: Floats, size: int, weights: Floats | None = None) -> Floats:
    """Sums along the first axis, by place. Unlike ``np.add.at`` it is quick for whole rows."""
    count, inner = len(place), values.shape[1:]
    flat = values.reshape(count, int(np.prod(inner)))
    if flat.shape[1] == 1 and weights is None:
        return np.bincount(place, flat[:, 0], size).astype(float).reshape(size, *inner)
    entries = np.ones(count) if weights is None else weights
    matrix = sparse.csc_array((entries, place, np.arange(count + 1)), shape=(size, count))
    return (matrix @ flat).reshape(size, *inner)


def sum_before(values: Floats, first: Ints) -> Floats:
    """Along the first axis, the sum of the earlier values of each run; runs begin at ``first``."""
    steps = np.zeros(values.shape)
    steps[1:] = values[:-1]
    # Taking each run's total off again keeps the running sum, and so its rounding, small.
    steps[first[1:]] -= np.add.reduceat(values, first)[:-1]
    np.cumsum(steps, axis=0, out=steps)
    return steps - np.repeat(steps[first], np.diff(first, append=len(values)), axis=0)


def leave_state(rates: Floats) -> tuple[Floats, Floats, Floats]:
    """For one state, occupied at each cell's start: the flows out, the total hazard, and the error.

    The flows are scaled to add up to exactly what the total hazard takes.
    """
    cell_rule = rule(len(rates))
    total = rates[:, :, 0] if rates.shape[2] == 1 else rates.sum(axis=2)
    log_survival = apply(-cell_rule.partial(cell_rule.nodes).T, total)
    np.clip(log_survival, -700.0, 0.0, out=log_survival)
    hazard = -log_survival[-1]
    flows = rates * np.exp(log_survival, out=log_survival)[:, :, None]
    moved, due = apply(cell_rule.weights, flows).sum(axis=1), -np.expm1(-hazard)
    error = cell_rule.roughness(flows).sum(axis=1) + np.abs(moved - due)
    flows *= np.divide(due, moved, out=np.zeros(due.shape), where=moved != 0)[:, None]
    return flows, hazard, error


def later_integrals(order: int) -> Floats:
    """From the values at all nodes but the first, to the integrals up to those nodes."""
    return _without_first(order)[0]


def _system(generators: Floats) -> Floats:
    """The collocation equations (cells, size, size), transposed, from (nodes, cells, S, S)."""
    integrals, later = later_integrals(len(generators)), generators[1:].transpose(1, 3, 0, 2)
    size = len(integrals) * generators.shape[-1]
    system = (-integrals[:, None, :, None] * later[:, None]).reshape(-1, size, size)
    np.einsum("nii->ni", system)[...] += 1.0
    return system


def collocation_inverse(generators: Floats) -> Floats:
    """The rows at the later nodes, side by side, are copies of the first row times this."""
    return np.linalg.inv(_system(generators)).astype(float, copy=False).swapaxes(1, 2)


def collocate(generators: Floats) -> Floats:
    """From the generators (nodes, ..., S, S): the steps from a cell's start to each node.

    The equations hold at all nodes but the first, which damps rates far too fast for the cell.
    """
    order, states = len(generators), generators.shape[-1]
    flat = generators.reshape(order, -1, states, states)
    steps = np.empty(flat.shape)
    steps[0] = np.eye(states)
    start = np.tile(np.eye(states), (order - 1, 1))[None]
    stride = max(1, _NUMBERS_AT_ONCE // ((order - 1) * states) ** 2)
    for first in range(0, flat.shape[1], stride):
        solved = np.linalg.solve(_system(flat[:, first : first + stride]), start)
        solved = solved.reshape(-1, order - 1, states, states)
        steps[1:, first : first + stride] = solved.transpose(1, 0, 3, 2)
    return steps.reshape(generators.shape)


def as_collocated(flows: Floats) -> Floats:
    """The flows with their first node replaced, so that they add up to the collocated steps."""
    flows[0] = apply(_without_first(len(flows))[1], flows[1:])
    return flows
