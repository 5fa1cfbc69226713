"""The likelihood of a survival distribution on records with delayed entry, and its maximum.

lifelines finds the maximum, but stops about four digits from it, cannot tell aliased columns,
and has robust errors that are wrong under delayed entry. So Newton's method goes on from its
answer, with derivatives taken by differences in each record's few predictors.
"""

import itertools
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import linalg

from msmodels._messages import require
from msmodels.numerics._arrays import Bools, Floats, Ints
from msmodels.numerics._distributions import DISTRIBUTIONS
from msmodels.numerics._ties import tolerance
from msmodels.numerics.inference._newton import Evaluation, Solution, independent_columns
from msmodels.numerics.inference._sandwich import sum_by_cluster
from msmodels.regression.base._options import Newton

#: Each family's parameters after the coefficients.
ANCILLARY = {
    "weibull": ("log_sigma",),
    "lognormal": ("log_sigma",),
    "loglogistic": ("log_sigma",),
    "gengamma": ("log_sigma", "Q"),
}
# lifelines' fitter, its names for location and spread, and the sign that makes that log sigma.
_FITTERS = {
    "weibull": ("WeibullAFTFitter", "lambda_", "rho_", -1),
    "lognormal": ("LogNormalAFTFitter", "mu_", "sigma_", 1),
    "loglogistic": ("LogLogisticAFTFitter", "alpha_", "beta_", -1),
}
# Its own generalized gamma takes a minute for 10,000 persons with delayed entry, so Newton's
# method sets out from its fits of these two families, with their values of Q.
_SPECIAL_CASES = {"gengamma": {"weibull": 1.0, "lognormal": 0.0}}
_STEP = 0.004


def distribution_arguments(location: Floats, ancillary: Floats) -> tuple[Floats, Floats, Floats]:
    """Location, spread and shape, from the parameters that follow the coefficients."""
    return location, np.exp(ancillary[0]), np.asarray(ancillary[1] if len(ancillary) > 1 else 0.0)


def differences(
    function: Callable[[Floats], Floats], ancillary: Floats
) -> tuple[Floats, Floats, Floats]:
    """A function of shifts in location and ``ancillary``, at 0, with two orders of derivatives."""
    steps = _STEP * np.r_[np.exp(ancillary[0]), np.ones(len(ancillary))]
    centre, size = function(np.zeros(len(steps))), len(steps)

    def along(shift: Floats) -> tuple[Floats, Floats]:
        near, back, far, far_back = (function(k * shift) - centre for k in (1, -1, 2, -2))
        return (8 * (near - back) - far + far_back) / 12, (16 * (near + back) - far - far_back) / 12

    shifts = np.diag(steps)
    first, second = np.empty((size, len(centre))), np.empty((size, size, len(centre)))
    for i in range(size):
        first[i], second[i, i] = along(shifts[i])
    for i, j in itertools.combinations(range(size), 2):
        both = along(shifts[i] + shifts[j])[1]
        second[i, j] = second[j, i] = (both - second[i, i] - second[j, j]) / 2
    return centre, first / steps[:, None], second / np.outer(steps, steps)[..., None]


@dataclass(frozen=True, eq=False)
class LifetimeLikelihood:
    """Parameters are the coefficients of log time, log sigma and, for "gengamma", Q."""

    family: str
    start: Floats
    end: Floats
    event: Bools
    matrix: Floats
    weights: Floats
    persons: Ints

    def joined(self) -> "LifetimeLikelihood":
        """The same likelihood, with records joined wherever a split changed nothing."""
        opens = np.ones(len(self.start), dtype=bool)
        opens[1:] = (
            self.event[:-1]
            | (np.diff(self.persons) != 0)
            | (np.diff(self.weights) != 0)
            | (np.abs(self.start[1:] - self.end[:-1]) > tolerance(self.start[1:]))
            | ~np.isclose(self.matrix[1:], self.matrix[:-1], rtol=1e-12, atol=1e-12).all(axis=1)
        )
        closes = np.roll(opens, -1)
        return LifetimeLikelihood(
            self.family,
            self.start[opens],
            self.end[closes],
            self.event[closes],
            self.matrix[opens],
            self.weights[opens],
            self.persons[opens],
        )

    def evaluate(self, params: Floats, uphill: bool = False) -> Evaluation:
        """If ``uphill``, the information is one with which a Newton step is sure to climb."""
        value, first, second = self._derivatives(params)
        scores, cross = self._by_parameter(first), self.matrix.T @ second[0, 1:].T
        information = -np.block(
            [
                [self.matrix.T @ (self.matrix * second[0, 0][:, None]), cross],
                [cross.T, second[1:, 1:].sum(axis=2)],
            ]
        )
        if uphill and np.isfinite(information).all() and not _is_concave(information):
            information = scores.T @ (scores / self.weights[:, None])
        return float(value.sum()), scores.sum(axis=0), information

    def scores(self, params: Floats) -> Floats:
        """Each person's part of the score."""
        return sum_by_cluster(self._by_parameter(self._derivatives(params)[1]), self.persons)

    def expected(self, params: Floats) -> Floats:
        """Each person's expected events."""
        coefficients, ancillary = np.split(params, [self.matrix.shape[1]])
        censored = replace(self, event=np.zeros_like(self.event))
        return sum_by_cluster(
            -censored._records(self.matrix @ coefficients, ancillary), self.persons
        )

    @np.errstate(all="ignore")
    def solve(self, unit: float, newton: Newton) -> Solution:
        gram = self.matrix.T @ (self.matrix * self.weights[:, None])
        free = independent_columns(gram)
        extra, events = len(ANCILLARY[self.family]), self.weights[self.event].sum()
        solutions = []
        for guess in self._guesses(self.matrix[:, free], unit):
            start = np.zeros(len(free) + extra)
            start[np.r_[free, [True] * extra]] = guess
            # Roughly the information, had every level its share of the events.
            scale = events / self.weights.sum() / np.exp(2 * start[len(free)])
            yardstick = linalg.block_diag(gram * scale, events * np.eye(extra))
            climb = partial(self.evaluate, uphill=True)
            solutions.append(newton.maximise(climb, start, unit, yardstick=yardstick))
            # Under delayed entry the likelihood has plateaus, where a search can get lost.
            if solutions[-1].converged and not solutions[-1].unbounded.any():
                break
        return max(solutions, key=lambda solution: solution.llf)

    def _by_parameter(self, first: Floats) -> Floats:
        return np.column_stack([self.matrix * first[0][:, None], first[1:].T])

    def _derivatives(self, params: Floats) -> tuple[Floats, Floats, Floats]:
        coefficients, ancillary = np.split(params, [self.matrix.shape[1]])
        location = self.matrix @ coefficients
        return differences(
            lambda shift: self._records(location + shift[0], ancillary + shift[1:]),
            ancillary,
        )

    def _records(self, location: Floats, ancillary: Floats) -> Floats:
        distribution, late, event = DISTRIBUTIONS[self.family], self.start > 0, self.event
        _, *shape = distribution_arguments(location, ancillary)
        value = -distribution.cumulative(self.end, location, *shape)
        value[late] += distribution.cumulative(self.start[late], location[late], *shape)
        value[event] += np.log(distribution.rate(self.end[event], location[event], *shape))
        return self.weights * value

    def _guesses(self, matrix: Floats, unit: float) -> list[Floats]:
        """lifelines' estimates, and two rough ones in case those fail; the best first."""
        basis, triangle = np.linalg.qr(matrix)
        # lifelines' starting values take a constant column to be +1.
        scale = np.sign(np.diag(triangle)) * len(matrix) ** 0.5
        basis, triangle = basis * scale, triangle / scale[:, None]
        size = basis.shape[1]
        frame = pd.DataFrame(basis).add_prefix("x")
        frame = frame.assign(t0=self.start, t1=self.end, d=self.event, w=self.weights / unit)
        mean_time = self.weights @ (self.end - self.start) / self.weights[self.event].sum()
        logs, constant = np.log(self.end[self.event]), basis.mean(axis=0)
        guesses = [
            np.r_[constant * np.log(mean_time), 0.0, 1.0],
            np.r_[constant * logs.mean(), np.log(logs.std()), 1.0],
        ]
        for family, shape in _SPECIAL_CASES.get(self.family, {self.family: 0.0}).items():
            found = _by_lifelines(family, frame[self.end > self.start])
            guesses += [] if found is None else [np.r_[found, shape]]
        values = [self._records(basis @ guess[:size], guess[size:]).sum() for guess in guesses]
        stop = size + len(ANCILLARY[self.family])
        return [
            np.r_[linalg.solve_triangular(triangle, guesses[i][:size]), guesses[i][size:stop]]
            for i in np.argsort(np.negative(values))
            if np.isfinite(values[i]) or i == 0
        ]


def _by_lifelines(family: str, frame: pd.DataFrame) -> Floats | None:
    """The coefficients of the columns x0, x1, ... and log sigma, or None if it gives up."""
    name, location, spread, sign = _FITTERS[family]
    fitter = getattr(require("lifelines", "ms.parametric"), name)(fit_intercept=False)
    columns = [column for column in frame if column.startswith("x")]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # our own checks follow, and name the user's terms
        try:
            fitter.fit(
                frame,
                "t1",
                "d",
                formula=" + ".join(["0", *columns]),
                entry_col="t0",
                weights_col="w",
                timeline=[1.0],
            )
        except (ValueError, ArithmeticError):  # its ConvergenceError is a ValueError
            return None
    return np.r_[fitter.params_[location][columns], sign * fitter.params_[spread].iloc[0]]


def _is_concave(information: Floats) -> bool:
    scale = np.sqrt(np.abs(np.diag(information)))
    scale[scale == 0] = 1.0
    return bool(np.linalg.eigvalsh(information / np.outer(scale, scale))[0] > -1e-11)
