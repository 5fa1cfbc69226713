"""Hazards of four lifetime distributions, in which log T is ``location + spread * z``.

All arguments broadcast. lifelines has the same four, but on one grid of times for all rows, and
its generalized gamma stops growing at a cumulative hazard of 80; these hold far into the tail.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from msmodels.numerics._arrays import Floats

_LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)
# Nearer to 0, the generalized gamma is the log-normal to within rounding of its own formulas.
_LEAST_SHAPE = 1e-7
# Stands for time 0, where the hazard is a limit: 0, finite, or too large to matter.
_LEAST_TIME = 1e-100

Kernel = Callable[[Floats, Floats], Floats]


@dataclass(frozen=True)
class Distribution:
    """The distribution of z. Each kernel takes a shape, which only the generalized gamma reads."""

    log_rate_of_z: Kernel
    cumulative_of_z: Kernel
    z_of_cumulative: Kernel

    def rate(self, time: Floats, location: Floats, spread: Floats, shape: Floats) -> Floats:
        log_time = np.log(np.maximum(time, _LEAST_TIME))
        with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
            log_rate = self.log_rate_of_z((log_time - location) / spread, shape)
            return np.exp(log_rate - log_time) / spread

    def cumulative(self, time: Floats, location: Floats, spread: Floats, shape: Floats) -> Floats:
        with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
            return self.cumulative_of_z((np.log(np.maximum(time, 0)) - location) / spread, shape)

    def inverse(self, level: Floats, location: Floats, spread: Floats, shape: Floats) -> Floats:
        """The time at which the cumulative hazard reaches each level."""
        with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
            return np.exp(location + spread * self.z_of_cumulative(level, shape))


def _off_zero(shape: Floats) -> Floats:
    return np.where(np.abs(shape) < _LEAST_SHAPE, _LEAST_SHAPE, shape)


def _gamma_log_density(z: Floats, shape: Floats) -> Floats:
    """Written with Stirling's remainder, so that nothing cancels as the shape nears 0."""
    k = shape**-2.0
    direct = special.gammaln(k) - (k - 0.5) * np.log(k) + k - _LOG_ROOT_TWO_PI
    remainder = np.where(k > 200, 1 / (12 * k) - 1 / (360 * k**3), direct)
    return -_LOG_ROOT_TWO_PI - remainder - k * (np.expm1(shape * z) - shape * z)


def _gamma_logs(z: Floats, shape: Floats) -> tuple[Floats, Floats]:
    """The log hazard and the log survival of z, from their asymptotes where survival underflows."""
    shape = _off_zero(shape)
    log_density = _gamma_log_density(z, shape)
    k, u, upper = np.broadcast_arrays(shape**-2.0, np.exp(shape * z) / shape**2, shape > 0)
    survival = np.empty(u.shape)
    survival[upper] = special.gammaincc(k[upper], u[upper])
    survival[~upper] = special.gammainc(k[~upper], u[~upper])
    log_survival = np.log(survival)
    log_rate = log_density - log_survival
    far = survival < 1e-290
    if far.any():
        limit = np.log(np.abs(shape) * np.where(upper, u - k + 1, k * (1 - u / (k + 1))))
        log_rate = np.where(far, limit, log_rate)
        log_survival = np.where(far, log_density - limit, log_survival)
    return log_rate, np.where(z == np.inf, -np.inf, log_survival)


def _gamma_z(level: Floats, shape: Floats) -> Floats:
    shape = _off_zero(shape)
    k, survival, upper = np.broadcast_arrays(
        shape**-2.0, np.exp(-np.minimum(level, 600)), shape > 0
    )
    u = np.empty(k.shape)
    u[upper] = special.gammainccinv(k[upper], survival[upper])
    u[~upper] = special.gammaincinv(k[~upper], survival[~upper])
    z = np.log(u / k) / shape
    far = (level > 600) & np.isfinite(level)
    # Survival underflows there: Newton's method on the log of the cumulative hazard goes on.
    for _ in range(30 if far.any() else 0):
        log_rate, log_survival = _gamma_logs(z, shape)
        z = np.where(far, z + np.log(-log_survival / level) * log_survival / np.exp(log_rate), z)
    return np.where(level == np.inf, np.inf, z)


DISTRIBUTIONS = {
    "weibull": Distribution(
        log_rate_of_z=lambda z, _: z,
        cumulative_of_z=lambda z, _: np.exp(z),
        z_of_cumulative=lambda level, _: np.log(level),
    ),
    "lognormal": Distribution(
        log_rate_of_z=lambda z, _: np.log(2 / special.erfcx(z / np.sqrt(2))) - _LOG_ROOT_TWO_PI,
        cumulative_of_z=lambda z, _: -special.log_ndtr(-z),
        z_of_cumulative=lambda level, _: -special.ndtri_exp(-level),
    ),
    "loglogistic": Distribution(
        log_rate_of_z=lambda z, _: special.log_expit(z),
        cumulative_of_z=lambda z, _: -special.log_expit(-z),
        z_of_cumulative=lambda level, _: level + np.log(-np.expm1(-level)),
    ),
    "gengamma": Distribution(
        log_rate_of_z=lambda z, shape: _gamma_logs(z, shape)[0],
        cumulative_of_z=lambda z, shape: -_gamma_logs(z, shape)[1],
        z_of_cumulative=_gamma_z,
    ),
}
