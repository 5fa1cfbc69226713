"""Rates and cumulative hazards for new rows, with intervals, for the families that have them."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from msmodels.errors import MsmodelsError
from msmodels.inputs._arguments import as_times
from msmodels.numerics._arrays import Floats
from msmodels.numerics.inference._intervals import normal_quantile
from msmodels.regression.base._new_data import as_rows, exp_interval
from msmodels.regression.base._results import HazardResults


class RateResults(HazardResults):
    def predict_rate(
        self, new: pd.DataFrame | Mapping[str, Any], per: float = 1, *, ci: float = 0.95
    ) -> pd.DataFrame:
        """The rate for each new row, any offset included.

        Parameters
        ----------
        new : pandas.DataFrame or dict
            The timescales and covariates that the fit reads. In a dict, a single value
            serves all rows. A missing value gives NaN.
        per : float
            The time at risk that rates are given for, such as 1000 years.
        ci : float
            The level of the limits.

        Returns
        -------
        pandas.DataFrame
            ``estimate``, ``lower`` and ``upper``, on the index of ``new``. The limits are NaN
            where the data do not determine the rate, as for a level with no events.

        Examples
        --------
        >>> import msmodels as ms, pandas as pd
        >>> data = pd.DataFrame({"t": [2, 3, 1, 3], "to": list("DHDD"), "group": list("aabb")})
        >>> lex = ms.Lexis(data, {"time": 0}, {"time": "t"}, entry_state="H", exit_state="to")
        >>> ms.poisson("group", lex).fit().predict_rate({"group": ["a", "b"]}, per=100).round(1)
           estimate  lower  upper
        0      20.0    2.8  142.0
        1      50.0   12.5  199.9
        """
        if not (isinstance(per, Real) and 0 < per < np.inf):
            raise MsmodelsError(f"per must be a positive number, such as 1000, not {per!r}.")
        frame = as_rows(new, self._fitted)
        predictor, gradient = self._predictor(frame)
        se = self._fitted.standard_errors(gradient)
        limits = predictor[:, None] + np.outer(se, [-1, 1]) * normal_quantile(ci)
        with np.errstate(over="ignore"):
            table = self._inverse_link(np.column_stack([predictor, limits])) * per
        return pd.DataFrame(table, frame.index, ["estimate", "lower", "upper"])


class CumulativeHazardResults(HazardResults, ABC):
    def cumulative_hazard(
        self, new: pd.DataFrame | Mapping[str, Any], times: ArrayLike, *, ci: float = 0.95
    ) -> pd.DataFrame:
        """The cumulative hazard of each new row, with its covariates fixed as given.

        That of a parametric fit is counted from time 0. The fit's timescale runs in the terms that
        read it. Other timescales advance with it from the row's values, unless the fit had one
        record for each person and, without ``exact``, took their values at entry. If one of them is
        a duration, the hazard is counted from when that was 0.

        Parameters
        ----------
        new : pandas.DataFrame or dict
            The columns of the formula and any strata.
        times : array
            Values of the fit's timescale. A jump at a time counts at that time.
        ci : float
            The level of the limits, which are symmetric on the log scale.

        Returns
        -------
        pandas.DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper``, indexed by the row of ``new`` and time.

        Examples
        --------
        >>> import pandas as pd, msmodels as ms
        >>> data = pd.DataFrame({"t": [1, 1, 2, 3], "to": list("DDDH"), "x": [0, 1, 1, 0]})
        >>> lex = ms.Lexis(data, {"time": 0}, {"time": "t"}, entry_state="H", exit_state="to")
        >>> fit = ms.cox("x", lex, "time", ties="breslow").fit()
        >>> fit.cumulative_hazard({"x": 0}, [1, 2])["estimate"].round(4).tolist()
        [0.3333, 0.6667]
        """
        frame = as_rows(new, self._fitted)
        at = as_times(times, sort=False, infinite=True, known=self._observed_times())
        estimate, se = self._cumulative_hazard(frame, at)
        rows = frame.index.repeat(len(at))
        index = pd.MultiIndex.from_arrays(
            [*map(rows.get_level_values, range(rows.nlevels)), np.tile(at, len(frame))],
            names=[*rows.names, "time"],
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            table = exp_interval(np.log(estimate), np.where(se == 0, 0, se / estimate), index, ci)
        table.insert(1, "se", se)
        return table.assign(estimate=estimate)

    def _observed_times(self) -> Floats | None:
        """Some values of the timescale, which show whether dates can be meant."""
        return None

    @abstractmethod
    def _cumulative_hazard(self, frame: pd.DataFrame, at: Floats) -> tuple[Floats, Floats]:
        """The estimate and its standard error, for each row in turn at each time."""
