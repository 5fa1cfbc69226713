"""Quadrature along records: panels that end at knots and steps, each with a rule that suffices."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np

from msmodels.numerics._arrays import Floats, Ints, expand
from msmodels.numerics._quadrature import gauss, lobatto
from msmodels.regression.base._sample import WeightedRecords
from msmodels.regression.poisson._predictor import BLOCK, Predictor
from msmodels.timescales._integrate import Integrand, Pieces, cut_life_lines

_HIGHEST = 6
#: Where terms may hide steps, no panel starts longer than this share of the longest record.
_SEARCH_WIDTH = 1 / 16
_ENDS = 0
#: Records refined at a time, so that their values stay in the processor's cache.
_RECORDS = 2048


@dataclass(frozen=True)
class Accuracy:
    """What a mesh must integrate well, and how well.

    The integrand is the rate under ``coef`` times a mix of the time-varying columns. The mix
    makes a step or a pole count even while its coefficient is near 0, for the score still has it.
    """

    #: The design's coefficients and then 1 for the offset; None for a constant rate.
    coef: Floats | None
    mix: Floats
    mix_centre: float
    #: The integral over a typical record.
    scale: float
    error: float
    #: Whether panels have nodes at their ends, where an additive rate must stay positive too.
    ends: bool = False

    def integrand(self, predictor: Predictor, records: WeightedRecords) -> Integrand:
        coef = self.coef
        both = np.column_stack([self.mix] if coef is None else [self.mix, coef])
        constant = None if coef is None else predictor.constant_part(records, coef)

        def function(owner: Ints, elapsed: Floats) -> Floats:
            parts = predictor.varying_part(records, owner, elapsed, both)
            values = parts[0] + (4 - self.mix_centre)
            return values if constant is None else values * np.exp(parts[1] + constant.take(owner))

        return function


@dataclass(frozen=True)
class Mesh:
    """Panels in order of record and time, each with the order of its Gauss rule."""

    owner: Ints
    left: Floats
    width: Floats
    order: Ints

    @property
    def size(self) -> int:
        """The number of nodes."""
        return int(_rules()[2].take(self.order).sum())

    def take(self, panels: Ints | slice) -> "Mesh":
        return Mesh(self.owner[panels], self.left[panels], self.width[panels], self.order[panels])

    def nodes(self) -> tuple[Ints, Floats, Floats]:
        """Each node's record, time since that record's start, and weight."""
        places, weights, counts = _rules()
        panel, rank = expand(counts.take(self.order))
        rule = self.order.take(panel).astype(np.intp) * places.shape[1] + rank
        width = self.width.take(panel)
        elapsed = self.left.take(panel) + places.take(rule) * width
        return self.owner.take(panel), elapsed, weights.take(rule) * width

    def blocks(self) -> Iterator[tuple[Ints, Floats, Floats]]:
        for start in range(0, len(self.owner), BLOCK // 2):
            yield self.take(slice(start, start + BLOCK // 2)).nodes()


@cache
def _rules() -> tuple[Floats, Floats, Ints]:
    """A row of nodes and of weights for each order. Row 0 is Lobatto's rule of 7 nodes."""
    nodes, to_legendre = lobatto(_HIGHEST + 1)
    rules = [(nodes, to_legendre[0]), *map(gauss, range(1, _HIGHEST + 1))]
    places, weights = np.zeros((2, len(rules), len(nodes)))
    for order, (x, w) in enumerate(rules):
        places[order, : len(x)], weights[order, : len(w)] = x, w
    return places, weights, np.array([len(x) for x, _ in rules])


def _between_breakpoints(predictor: Predictor, records: WeightedRecords) -> Pieces:
    """Each record in pieces on which the terms are smooth, as far as is known."""
    dependence, timescales, grid = predictor.dependence, predictor.timescales, None
    if not dependence.smooth(timescales):
        grid = np.arange(_SEARCH_WIDTH, 1, _SEARCH_WIDTH) * records.duration.max(initial=0)
    columns, length = records.columns, records.duration
    return cut_life_lines(
        columns, timescales, length, dependence.breakpoints, also_at=grid, sliver=0
    )


def rough_mesh(predictor: Predictor, records: WeightedRecords, nodes: int = 2) -> Mesh:
    """So many nodes between each breakpoint and the next."""
    pieces = _between_breakpoints(predictor, records)
    return Mesh(
        pieces.line,
        pieces.left,
        pieces.right - pieces.left,
        np.full(len(pieces.line), nodes, np.int8),
    )


def build_mesh(predictor: Predictor, records: WeightedRecords, accuracy: Accuracy) -> Mesh:
    if predictor.only_steps and not accuracy.ends:
        return rough_mesh(predictor, records, nodes=1)
    parts = []
    for first in range(0, max(len(records), 1), _RECORDS):
        mesh = _refined(predictor, records.take(slice(first, first + _RECORDS)), accuracy)
        parts.append((mesh.owner + first, mesh.left, mesh.width, mesh.order))
    return Mesh(*map(np.concatenate, zip(*parts, strict=True)))


def _refined(predictor: Predictor, records: WeightedRecords, accuracy: Accuracy) -> Mesh:
    error = accuracy.error
    # On a smooth panel the error of 6 nodes is about the square of what refine measures.
    rtol = np.sqrt(error) if predictor.dependence.smooth(predictor.timescales) else 10 * error
    with np.errstate(all="ignore"):
        panels = _between_breakpoints(predictor, records).integrate(
            accuracy.integrand(predictor, records), atol=error * accuracy.scale / 10, rtol=rtol
        )
        order = _orders(panels.coefficients, error)
    if accuracy.ends:
        order[:] = _ENDS
    return Mesh(panels.owner, panels.left, panels.width, order)


def _orders(coefficients: Floats, error: float) -> Ints:
    """If Legendre coefficients fall as r**degree, a rule of n nodes errs by r**(2 n)."""
    relative = np.abs(coefficients[1:] / coefficients[0]).astype(np.float32)
    logs = np.log(np.where(relative < error / 100, 0, relative))
    rate = (logs / np.arange(1, len(coefficients), dtype=np.float32)[:, None]).max(axis=0)
    needed = np.log(error) / (2 * np.minimum(rate, -0.1))
    return np.ceil(np.nan_to_num(needed, nan=_HIGHEST)).clip(1, _HIGHEST).astype(np.int8)


def audit(
    predictor: Predictor, records: WeightedRecords, mesh: Mesh, accuracy: Accuracy
) -> tuple[float, float]:
    """The sum of the panels' errors, judged by a higher rule on their halves; and the integral."""
    function = accuracy.integrand(predictor, records)

    def integrals(panels: Mesh) -> Floats:
        owner, elapsed, weights = panels.nodes()
        panel = np.repeat(np.arange(len(panels.owner)), _rules()[2].take(panels.order))
        values = function(owner, elapsed) * weights * records.weights.take(owner)
        return np.bincount(panel, values, len(panels.owner)).astype(float)

    half, high = mesh.width / 2, np.minimum(mesh.order + 1, _HIGHEST)
    with np.errstate(all="ignore"):
        finer = integrals(Mesh(mesh.owner, mesh.left, half, high))
        finer += integrals(Mesh(mesh.owner, mesh.left + half, half, high))
        return float(np.abs(integrals(mesh) - finer).sum()), float(np.abs(finer).sum())
