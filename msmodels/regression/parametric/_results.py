"""The results of a parametric fit, with intervals by the delta method."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from msmodels.errors import MsmodelsError
from msmodels.numerics._arrays import Floats
from msmodels.numerics._distributions import DISTRIBUTIONS, Distribution
from msmodels.numerics._ties import TIE
from msmodels.regression.base._course import Course
from msmodels.regression.base._new_data import design_rows, exp_interval, require_columns
from msmodels.regression.base._predict import CumulativeHazardResults, RateResults
from msmodels.regression.parametric._fitted import ParametricFit
from msmodels.regression.parametric._likelihood import differences, distribution_arguments

_TITLES = {
    "weibull": "Weibull",
    "lognormal": "Log-normal",
    "loglogistic": "Log-logistic",
    "gengamma": "Generalized gamma",
}


class ParametricResults(RateResults, CumulativeHazardResults):
    """A fitted parametric model. ``params`` are those of log time, then ``log_sigma`` and ``Q``.

    Examples
    --------
    >>> import pandas as pd, msmodels as ms
    >>> data = pd.DataFrame({"t": [1.0, 2.0, 4.0, 8.0]})
    >>> lex = ms.Lexis(data, {"time": 0}, {"time": "t"}, entry_state="H", exit_state=["D"] * 4)
    >>> ms.parametric("weibull", "1", lex, "time").fit().params.index.tolist()
    ['Intercept', 'log_sigma']
    >>> fit = ms.parametric("lognormal", "1", lex, "time").fit()
    >>> fit.cumulative_hazard({}, [8**0.5])["estimate"].round(4).tolist()  # the median
    [0.6931]
    """

    _fitted: ParametricFit
    _title = "Accelerated failure time regression"

    def _cumulative_hazard(self, frame: pd.DataFrame, at: Floats) -> tuple[Floats, Floats]:
        course = Course(self._fitted, self._fitted.timescale, frame)
        if course.running:
            curves = np.empty((2, len(frame), len(at)))
            for row, alike in course.distinct(np.ones(len(frame), dtype=bool)):
                curves[:, alike] = self._running_curve(course, row, at)[:, None]
            return curves[0].ravel(), curves[1].ravel()
        rows = course.fixed.repeat(len(at), axis=0)
        log_hazard, gradient = self._logarithm(
            Distribution.cumulative, np.tile(at, len(frame)), rows
        )
        estimate = np.exp(log_hazard)
        se = np.where(estimate == 0, 0, estimate * self._fitted.standard_errors(gradient))
        return estimate, se

    def _running_curve(self, course: Course, row: int, at: Floats) -> Floats:
        """Estimates and errors, summed over short stretches with the terms at their middles."""
        if np.isinf(at).any() or (at < -TIE).any():
            raise MsmodelsError(
                "Where terms move with time, times must be finite and not negative."
            )
        edges = course.edges(row, at.clip(0))
        rows = course.rows(row, (edges[:-1] + edges[1:]) / 2)
        change = np.zeros((len(edges), 1 + len(self._fitted.params)))
        for sign, times in ((-1, edges[:-1]), (1, edges[1:])):
            log_hazard, gradient = self._logarithm(Distribution.cumulative, times, rows)
            change[1:] += sign * np.exp(log_hazard)[:, None] * np.insert(gradient, 0, 1, axis=1)
        totals = np.cumsum(change, axis=0)[np.searchsorted(edges, at.clip(0))]
        return np.array([totals[:, 0], self._fitted.standard_errors(totals[:, 1:])])

    def rate_ratios(self, *, ci: float = 0.95) -> pd.DataFrame:
        """The rate ratios exp(-coefficient / sigma) of a Weibull fit; no other family has any.

        Parameters
        ----------
        ci : float
            The level of the limits.

        Returns
        -------
        pandas.DataFrame
            ``estimate``, ``lower`` and ``upper`` for each coefficient but the intercept.

        Examples
        --------
        >>> import pandas as pd, msmodels as ms
        >>> data = pd.DataFrame({"t": [1.0, 3.0, 1.0, 3.0], "x": [0, 0, 1, 1]})
        >>> lex = ms.Lexis(data, {"time": 0}, {"time": "t"}, entry_state="H", exit_state=["D"] * 4)
        >>> ms.parametric("weibull", "x", lex, "time").fit().rate_ratios()["estimate"].round(4)
        x    1.0
        Name: estimate, dtype: float64
        """
        fitted = self._fitted
        if fitted.family != "weibull":
            raise MsmodelsError(
                f"In a {fitted.family} model the ratio of two rates changes with time. Use "
                "contrast() at chosen times; np.exp(params) gives ratios of time to the event."
            )
        sigma = np.exp(fitted.params[-1])
        log_ratio = -self.params.mask(fitted.aliased).iloc[:-1] / sigma
        gradient = np.column_stack([-np.eye(len(log_ratio)) / sigma, -log_ratio])
        se = np.where(self._estimated[:-1], fitted.standard_errors(gradient), np.nan)
        table = exp_interval(log_ratio, se, log_ratio.index, ci)
        return table.drop("Intercept", errors="ignore")

    def _log_ratio(self, new: pd.DataFrame, reference: pd.DataFrame) -> tuple[Floats, Floats]:
        (top, up), (bottom, down) = self._predictor(new), self._predictor(reference)
        return top - bottom, up - down

    def _predictor(self, frame: pd.DataFrame) -> tuple[Floats, Floats]:
        timescale = self._fitted.timescale
        require_columns(frame, [timescale])
        times = frame[timescale].to_numpy(dtype=float, na_value=np.nan)
        return self._logarithm(Distribution.rate, times, design_rows(self._fitted.design, frame))

    def _logarithm(
        self, quantity: Callable[..., Floats], times: Floats, rows: Floats
    ) -> tuple[Floats, Floats]:
        """The log of the rate or cumulative hazard, and its gradient in the parameters."""
        fitted = self._fitted
        if (times < -TIE).any():
            raise MsmodelsError(
                f"A parametric law starts at time 0, but {fitted.timescale!r} is "
                f"{np.nanmin(times):g} in the rows to predict for."
            )
        coefficients, ancillary = np.split(fitted.params, [rows.shape[1]])
        distribution, location = DISTRIBUTIONS[fitted.family], rows @ coefficients

        def at(shift: Floats) -> Floats:
            arguments = distribution_arguments(location + shift[0], ancillary + shift[1:])
            return np.log(quantity(distribution, times, *arguments))

        with np.errstate(divide="ignore", invalid="ignore"):
            value, first, _ = differences(at, ancillary)
        first[:, value == -np.inf] = 0
        return value, np.column_stack([rows * first[0][:, None], first[1:].T])

    def _details(self) -> list[tuple[str, str]]:
        fitted = self._fitted
        return [("Family:", _TITLES[fitted.family]), ("Timescale:", fitted.timescale)]
