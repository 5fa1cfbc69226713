"""Finding the steps of a function of one clock, such as ``Age // 5`` or the user's own.

Refining panels would find them too, but once for each record that passes them.
"""

from collections.abc import Iterator

import numpy as np

from msmodels.errors import MsmodelsError
from msmodels.formula._factor import Factor, unboxed
from msmodels.formula._syntax import Breakpoint, LinearCombination
from msmodels.inputs._columns import labelled
from msmodels.numerics._arrays import Floats
from msmodels.regression.poisson._predictor import Predictor
from msmodels.regression.poisson._records import Records

_GRID = 20_000
_HALVINGS = 40


def hidden_steps(predictor: Predictor, records: Records) -> Iterator[Breakpoint]:
    for factor in dict.fromkeys(f for term in predictor.moving for f in term.factors):
        names = [column.name for column in factor.expression.columns.values()]
        if len(names) > 1 or factor.expression.smooth(predictor.clocks):
            continue
        start = np.asarray(records.columns[names[0]], dtype=float)
        known = np.isfinite(start)
        if known.any():
            low, high = start[known].min(), (start + records.duration)[known].max()
            try:
                steps = _steps(factor, names[0], np.linspace(low, high, _GRID)[1:-1])
            except MsmodelsError:  # It may be undefined at times when nobody is followed.
                continue
            yield LinearCombination({names[0]: 1.0}), steps


def _steps(factor: Factor, clock: str, grid: Floats) -> Floats:
    def changes(points: Floats) -> Floats:
        """How much the factor changes from each row of points to the next."""
        value = unboxed(factor.expression.evaluate({clock: points.ravel()})[0])
        if factor.levels is not None:
            return 1.0 * (np.diff(labelled(value)[0].reshape(points.shape), axis=0) != 0)
        with np.errstate(invalid="ignore"):
            numbers = np.asarray(value, dtype=float).reshape(*points.shape, -1)
            return np.abs(np.diff(numbers, axis=0)).sum(axis=-1)

    change = changes(grid)
    around = np.pad(change, 1)
    at = np.flatnonzero(change > 4 * np.maximum(around[:-2], around[2:]))
    left, right = grid[at], grid[at + 1]
    for _ in range(_HALVINGS if len(at) else 0):
        middle = (left + right) / 2
        before, after = changes(np.stack([left, middle, right]))
        left, right = np.where(before > after, (left, middle), (middle, right))
    return right
