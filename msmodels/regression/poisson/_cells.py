"""Quadrature for many records, where each time-varying term is a spline or a line in a clock.

The knots divide the Lexis diagram into cells. Within one, every column is a cubic in its clock, so
the sums are taken of powers of the clocks and turned into the design's afterwards. The log rate is
a cubic too, which bounds the error of a Gauss rule beforehand: no panels are refined or kept.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from msmodels.formula._expression import Expression
from msmodels.formula._term import Term
from msmodels.numerics._arrays import Floats, Ints
from msmodels.numerics._quadrature import gauss
from msmodels.regression.base._sample import WeightedRecords
from msmodels.regression.poisson._block import LiftedBlock
from msmodels.regression.poisson._predictor import Predictor

#: Nodes at a time: few enough for the processor's cache, and enough to keep threads busy.
_NODES = 2**14
#: Even under a constant rate, the product of two cubic columns needs 4 nodes.
_ORDERS = (4, 5, 6, 7, 8, 10, 12, 16, 24, 32, 48)
#: The bound is for the longest and steepest stretch in a cell. Most err far less.
_SLACK = 10


@dataclass(frozen=True)
class _Band:
    """Where a term's argument lies between two knots, and its columns are polynomials."""

    low: float
    high: float
    origin: float
    #: For each of the term's columns, the coefficients of the powers of the argument less origin.
    powers: Floats

    def bounds(self, coef: Floats) -> Floats:
        """The greatest sizes that the term's first three Taylor coefficients take here."""
        _, first, *rest = coef @ self.powers
        if not rest:
            return np.array([abs(first), 0, 0])
        (second, third), x = rest, np.linspace(0, self.high - self.low, 9)
        slopes, bends = first + x * (2 * second + 3 * third * x), second + 3 * third * x
        return np.array([np.abs(slopes).max(), np.abs(bends).max(), abs(third)])


@dataclass(frozen=True)
class _Axis:
    """A time-varying term, whose argument advances at a steady speed."""

    argument: Expression
    speed: float
    place: slice
    bands: tuple[_Band, ...]

    @classmethod
    def of(cls, term: Term, place: slice, predictor: Predictor, rows: Floats) -> "_Axis | None":
        if len(term.factors) > 1 or term.factors[0].levels is not None:
            return None
        expression = term.factors[0].expression
        spline, argument = expression.spline or (None, expression)
        if argument.linear is None:
            return None
        if spline is None:
            centre = float(rows[place].mean())
            bands = [_Band(-np.inf, np.inf, centre, np.array([[centre, 1.0]]))]
        else:
            edges = [-np.inf, *spline.knots, np.inf]
            bands = [*map(_Band, edges, edges[1:], [edges[1], *spline.knots], spline.polynomials())]
        return cls(argument, argument.linear.speed(predictor.timescales), place, tuple(bands))


@dataclass(frozen=True)
class _Cell:
    """The stretch of each record that lies in one band of every axis."""

    bands: tuple[int, ...]
    owner: Ints
    left: Floats
    right: Floats


@dataclass(frozen=True)
class Cells:
    """The axes of a predictor, with what the rate does along them under some coefficients."""

    predictor: Predictor
    axes: tuple[_Axis, ...]
    #: By axis and band, bounds on the log rate's Taylor coefficients in time.
    bounds: tuple[Floats, ...]
    error: float

    @classmethod
    def of(cls, predictor: Predictor, rows: Floats, coef: Floats, error: float) -> "Cells | None":
        """None unless all terms suit. ``rows`` are typical of the design."""
        found = [_Axis.of(term, at, predictor, rows) for term, at in predictor.varying.items()]
        axes = sorted(filter(None, found), key=lambda axis: len(axis.bands))
        if len(axes) < len(found) or predictor.design.is_sparse.any():
            return None
        bounds = (
            np.array([band.bounds(coef[axis.place]) for band in axis.bands])
            * abs(axis.speed) ** np.arange(1, 4)
            for axis in axes
        )
        return cls(predictor, tuple(axes), tuple(bounds), error)

    def blocks(self, records: WeightedRecords, finer: int = 0) -> Iterator[LiftedBlock]:
        """The nodes of all the records, with ``finer`` more of them in each rule."""
        longest = records.duration.max(initial=0)
        fixed, fixed_lift = self._fixed(records)
        starts = [
            np.asarray(axis.argument.evaluate(records.columns)[0], float) for axis in self.axes
        ]
        whole = _Cell((), np.arange(len(records)), np.zeros(len(records)), records.duration)
        for cell in self._divided(whole, starts):
            bands = [axis.bands[i] for axis, i in zip(self.axes, cell.bands, strict=True)]
            nodes, weights = gauss(self._order(cell, bands, longest) + finer)
            lift = self._lift(bands, fixed_lift)
            for first in range(0, len(cell.owner), step := _NODES // len(nodes)):
                owner, left = cell.owner[first : first + step], cell.left[first : first + step]
                width = cell.right[first : first + step] - left
                elapsed = nodes[:, None] * width
                rows = np.empty((lift.shape[1], *elapsed.shape))
                rows[0], row = 1, 1 + len(fixed)
                rows[1:row] = fixed.take(owner, axis=1)[:, None]
                for axis, band, start in zip(self.axes, bands, starts, strict=True):
                    at_left = start.take(owner) + (axis.speed * left - band.origin)
                    moved = elapsed if axis.speed == 1 else axis.speed * elapsed
                    x = np.add(at_left, moved, out=rows[row])
                    for power in range(1, degree := band.powers.shape[1] - 1):
                        np.multiply(rows[row + power - 1], x, out=rows[row + power])
                    row += degree
                exposure = weights[:, None] * (width * records.weights.take(owner))
                persons = records.person.take(owner)
                yield LiftedBlock(rows.reshape(row, -1), exposure.ravel(), persons, lift)

    def audit(self, records: WeightedRecords, params: Floats) -> float:
        """The relative error in the expected events, judged by higher rules."""
        coef = np.append(params, 1.0)

        def integrals(finer: int) -> Floats:
            pieces = [np.zeros(0)]
            for block in self.blocks(records, finer):
                expected = np.exp(block.predictor(coef)) * block.weights
                pieces.append(expected.reshape(-1, len(block.persons)).sum(axis=0))
            return np.concatenate(pieces)

        with np.errstate(all="ignore"):
            better = integrals(3)
            return float(
                np.nan_to_num(np.abs(integrals(0) - better).sum() / better.sum(), nan=np.inf)
            )

    def _fixed(self, records: WeightedRecords) -> tuple[Floats, Floats]:
        """The time-constant rows that differ between records, centred; the lift of 1 and these."""
        rows = self.predictor.constant_rows(records)
        places = np.flatnonzero((rows != rows[:, :1]).any(axis=1))
        lift = np.zeros((len(rows), 1 + len(places)))
        lift[:, 0] = rows[:, :1].sum(axis=1)
        lift[places, 0], lift[places, 1:] = rows[places].mean(axis=1), np.eye(len(places))
        return rows[places] - lift[places, :1], lift

    def _lift(self, bands: list[_Band], fixed: Floats) -> Floats:
        lifts = [fixed.copy()]
        for axis, band in zip(self.axes, bands, strict=True):
            lifts.append(np.zeros((len(fixed), band.powers.shape[1] - 1)))
            lifts[0][axis.place, 0], lifts[-1][axis.place] = band.powers[:, 0], band.powers[:, 1:]
        lift = np.hstack(lifts)
        lift[:-1] = self.predictor.basis.T @ lift[:-1]
        return lift

    def _divided(self, cell: _Cell, starts: list[Floats]) -> Iterator[_Cell]:
        """The cell's parts in the bands of the remaining axes."""
        depth = len(cell.bands)
        if depth == len(self.axes):
            yield cell
            return
        axis = self.axes[depth]
        if len(axis.bands) == 1:
            yield from self._divided(replace(cell, bands=(*cell.bands, 0)), starts)
            return
        start = starts[depth].take(cell.owner) / axis.speed
        begins, ends = start + cell.left, start + cell.right
        for i, band in enumerate(axis.bands):
            low, high = sorted([band.low / axis.speed, band.high / axis.speed])
            if len(inside := np.flatnonzero((begins < high) & (ends > low))):
                origin = start.take(inside)
                left = np.maximum(cell.left.take(inside), low - origin)
                right = np.maximum(np.minimum(cell.right.take(inside), high - origin), left)
                part = _Cell((*cell.bands, i), cell.owner.take(inside), left, right)
                yield from self._divided(part, starts)

    def _order(self, cell: _Cell, bands: list[_Band], longest: float) -> int:
        """The first rule that suffices for a function with no smaller Taylor coefficients.

        That is the rate at its steepest, times a power that stands for the design's columns.
        """
        spans = ((b.high - b.low) / abs(a.speed) for a, b in zip(self.axes, bands, strict=True))
        half = min(longest, *spans) / 2
        each = [bounds[i] for bounds, i in zip(self.bounds, cell.bands, strict=True)]
        first, second, third = np.sum(each, axis=0)
        nodes, weights, columns = _trial_rules()
        x = half * nodes
        integrals = weights @ (np.exp(x * (first + x * (second + x * third))) * columns)
        enough = np.abs(integrals - integrals[-1]) <= _SLACK * self.error
        return _ORDERS[int(np.argmax(enough)) if enough.any() else -1]


@cache
def _trial_rules() -> tuple[Floats, Floats, Floats]:
    """The nodes of all the rules on (-1, 1), a row of weights for each rule, and the power."""
    nodes, weights = (np.concatenate(part) for part in zip(*map(gauss, _ORDERS), strict=True))
    rule = np.repeat(np.arange(len(_ORDERS)), _ORDERS)
    return 2 * nodes - 1, weights * (rule == np.arange(len(_ORDERS))[:, None]), (0.5 + nodes) ** 3
