"""Smooth and piecewise baselines, each with its integral and the inverse of that."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from msmodels.errors import MsmodelsError
from msmodels.numerics._arrays import Column, Floats, Ints
from msmodels.numerics._ties import count_through, tolerance
from msmodels.numerics.inference._draws import Draws, Estimate
from msmodels.transitions._parts import Baseline

# Below this slope, level / slope is so large that the integral must be taken from 0.
_GENTLE_SLOPE = 1e-4
_LEAST_TIME = 1e-100
_GRID = 4096


def from_first(values: ArrayLike | Column, timescale: str, first: float = 0.0) -> Floats:
    """A timescale's values, refused if they lie before a hazard begins."""
    x = np.asarray(values, dtype=float)
    if (early := x < first - tolerance(first)).any():
        raise MsmodelsError(
            f"The hazard begins at {timescale} = {first:g}, but is needed at {x[early].min():g}. "
            "Extend it, or start later."
        )
    return x


@dataclass(eq=False)
class Power(Baseline):
    """The cumulative hazard (x / scale) ** shape."""

    timescale: str
    shape: float
    scale: float
    first: float = 0.0

    def rate(self, x: Floats, draws: Draws | None = None) -> Floats:
        x = from_first(x, self.timescale)
        with np.errstate(divide="ignore"):
            return self.shape / self.scale * self._scaled(x) ** (self.shape - 1)

    def cumulative(self, x: Floats, draws: Draws | None = None) -> Floats:
        return self._scaled(x) ** self.shape

    def inverse(self, level: Floats, draws: Draws | None = None) -> Floats:
        with np.errstate(over="ignore"):
            return self.scale * level ** (1 / self.shape)

    def _scaled(self, x: Floats) -> Floats:
        # A time that is 0 but for rounding may lie just below it.
        return np.maximum(x, 0.0)[:, None] / self.scale


@dataclass(eq=False)
class Growth(Baseline):
    """The rate level * exp(slope * x), for a level above 0 and a slope other than 0."""

    timescale: str
    level: float
    slope: float

    def rate(self, x: Floats, draws: Draws | None = None) -> Floats:
        with np.errstate(over="ignore"):
            return np.exp(np.log(self.level) + self.slope * x)[:, None]

    def cumulative(self, x: Floats, draws: Draws | None = None) -> Floats:
        if abs(self.slope) >= _GENTLE_SLOPE:
            # From where the rate vanishes: from 0, a falling rate on the calendar loses all digits.
            return self.rate(x) / self.slope
        with np.errstate(over="ignore"):
            return self.level / self.slope * np.expm1(self.slope * x)[:, None]

    def inverse(self, level: Floats, draws: Draws | None = None) -> Floats:
        with np.errstate(divide="ignore"):
            if abs(self.slope) >= _GENTLE_SLOPE:
                return (np.log(np.maximum(level * self.slope, 0)) - np.log(self.level)) / self.slope
            return np.log1p(np.maximum(level * self.slope / self.level, -1)) / self.slope


@dataclass(eq=False)
class Bands(Baseline):
    """``rates[i]`` from ``breaks[i]`` on. Draws multiply them by exp(slopes @ change)."""

    timescale: str
    rates: Floats
    breaks: Floats = field()
    last: float = np.inf
    estimate: Estimate | None = None
    slopes: Floats | None = None

    def __post_init__(self) -> None:
        self.first = float(self.breaks[0])

    def rate(self, x: Floats, draws: Draws | None = None) -> Floats:
        x = from_first(x, self.timescale, self.first)
        rates = self._tables(draws)[0][count_through(self.breaks[1:], x)]
        rates[np.isnan(x)] = np.nan
        return rates

    def cumulative(self, x: Floats, draws: Draws | None = None) -> Floats:
        rates, totals = self._tables(draws)
        band = np.searchsorted(self.breaks[1:], x, side="right")
        rate, time = rates[band], (x - self.breaks[band])[:, None]
        # A last rate of 0 adds nothing, even for ever.
        return totals[band] + np.multiply(rate, time, out=np.zeros(rate.shape), where=rate > 0)

    def inverse(self, level: Floats, draws: Draws | None = None) -> Floats:
        rates, totals = (table[:, 0] for table in self._tables(draws))
        band = np.searchsorted(totals[1:], level, side="right")
        rate, left = rates[band], level - totals[band]
        with np.errstate(over="ignore"):
            wait = np.divide(left, rate, out=np.full(len(band), np.inf), where=rate > 0)
        return self.breaks[band] + wait

    def _tables(self, draws: Draws | None) -> tuple[Floats, Floats]:
        """Each band's rate, and the integral up to its start."""
        rates = self.rates[:, None]
        if draws is not None and self.estimate is not None and self.slopes is not None:
            change = draws.of(self.estimate) - self.estimate.params[:, None]
            rates = rates * np.exp(self.slopes @ change)
        totals = np.zeros(rates.shape)
        np.cumsum(rates[:-1] * np.diff(self.breaks)[:, None], axis=0, out=totals[1:])
        return rates, totals


@dataclass(eq=False)
class LogSpline(Baseline):
    """Royston and Parmar's: the log cumulative hazard is a natural spline in log time.

    The coefficients are at ``positions``: of log time, then one for each inner knot.
    """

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
