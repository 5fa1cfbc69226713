"""Royston and Parmar's baseline: the log cumulative hazard is a natural spline in log time."""

from dataclasses import dataclass, field

import numpy as np

from msmodels.numerics._arrays import Floats, Ints
from msmodels.numerics.inference._draws import Draws, Estimate
from msmodels.transitions._parts import Baseline
from msmodels.transitions.forms._baselines import from_first

_LEAST_TIME = 1e-100
_GRID = 4096


@dataclass(eq=False)
class LogSpline(Baseline):
    """The coefficients are at ``positions``: of log time, then one for each inner knot."""

    timescale: str
    knots: Floats
    estimate: Estimate = field()
    positions: Ints
    first: float = 0.0

    def __post_init__(self) -> None:
        self.breaks = self.knots

    def rate(self, x: Floats, draws: Draws | None = None) -> Floats:
        u = np.log(np.maximum(from_first(x, self.timescale), _LEAST_TIME))
        value, slope = self._curve(u, draws)
        # The fitted curve is checked to rise; a drawn one may dip.
        return np.exp(value - u[:, None]) * np.maximum(slope, 0)

    def cumulative(self, x: Floats, draws: Draws | None = None) -> Floats:
        value, _ = self._curve(np.log(np.maximum(x, _LEAST_TIME)), draws)
        with np.errstate(over="ignore"):
            return np.where(x[:, None] <= 0, 0.0, np.exp(value))

    def inverse(self, level: Floats, draws: Draws | None = None) -> Floats:
        grid = self._grid()
        with np.errstate(divide="ignore", over="ignore"):
            wanted = np.log(level)
            u = np.interp(wanted, np.maximum.accumulate(self._curve(grid, draws)[0][:, 0]), grid)
            # One step of Newton's method: exact beyond the knots, where the curve is a line.
            value, slope = (a[:, 0] for a in self._curve(u, draws))
            return np.exp(u + (wanted - value) / np.maximum(slope, 1e-12))

    def falls_at(self) -> Floats:
        """The times at which the fitted hazard is negative."""
        grid = self._grid()
        return np.exp(grid[self._curve(grid, None)[1][:, 0] <= 0])

    def _grid(self) -> Floats:
        return np.linspace(np.log(self.knots[0]), np.log(self.knots[-1]), _GRID)

    def _curve(self, u: Floats, draws: Draws | None) -> tuple[Floats, Floats]:
        """The log cumulative hazard at log times, and its slope."""
        knots, coef = np.log(self.knots), self.estimate.values(draws)[self.positions]
        share = (knots[-1] - knots[1:-1]) / (knots[-1] - knots[0])
        cubic = np.vstack([-share @ coef[1:], coef[1:]])
        inside = u.clip(knots[0], knots[-1])[:, None]
        past = np.maximum(inside - knots[:-1], 0)
        squares = past * past
        slope = coef[0] + 3 * squares @ cubic
        return inside * coef[0] + (squares * past) @ cubic + (u[:, None] - inside) * slope, slope
