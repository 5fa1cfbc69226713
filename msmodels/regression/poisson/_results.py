"""The results of a Poisson fit: rates for new rows, deviance and degrees of freedom."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from msmodels.numerics._arrays import Floats
from msmodels.numerics.inference._intervals import normal_quantile
from msmodels.regression.base._new_data import (
    as_rows,
    check_per,
    design_rows,
    require_columns,
)
from msmodels.regression.base._results import HazardResults
from msmodels.regression.poisson._fitted import PoissonFit


class PoissonResults(HazardResults):
    """A fitted Poisson model: statsmodels' results, and rates for new rows.

    Examples
    --------
    >>> import msmodels as ms, pandas as pd
    >>> data = pd.DataFrame({"t": [2, 3, 1, 3], "to": list("DHDD"), "group": list("aabb")})
    >>> lex = ms.Lexis(data, {"time": 0}, {"time": "t"}, entry_state="H", exit_state="to")
    >>> ms.poisson("group", lex).fit().rate_ratios().round(2)
                estimate  lower  upper
    Intercept        0.2   0.03   1.42
    group[T.b]       2.5   0.23  27.57
    """

    _fitted: PoissonFit
    _title = "Poisson regression of rates"

    @property
    def exact(self) -> bool:
        """Whether the likelihood is that of continuous time, and not of split records."""
        return self._fitted.exact

    @property
    def deviance(self) -> float:
        """The deviance of a split fit. An exact fit has none."""
        if self.exact:
            raise AttributeError(
                "An exact fit has no deviance, for it has no saturated model. Use llf, "
                "ms.compare or ms.lr_test."
            )
        return self._fitted.statistics.extra["deviance"]

    @property
    def null_deviance(self) -> float:
        """The deviance of a split fit with only an intercept and the offset."""
        if "null_deviance" not in self._fitted.statistics.extra:
            raise AttributeError(
                "There is no null deviance for an exact fit, or an additive one with an offset. "
                'Fit the formula "1", and use ms.lr_test.'
            )
        return self._fitted.statistics.extra["null_deviance"]

    @property
    def edf(self) -> pd.Series:
        """Each term's degrees of freedom; for a ``Ps`` term, the effective number."""
        fitted = self._fitted
        each = np.asarray(fitted.statistics.extra.get("edf", ~fitted.aliased), dtype=float)
        return pd.Series({t.name: each[t.slice].sum() for t in fitted.design.terms}, name="edf")

    def predict_rate(
        self, new: pd.DataFrame | Mapping[str, Any], per: float = 1, *, ci: float = 0.95
    ) -> pd.DataFrame:
        """The rate for each new row, any offset included.

        Parameters
        ----------
        new : pandas.DataFrame or dict
            The timescales and covariates in the formula and the offset. In a dict, a single
            value serves all rows. A missing value gives NaN.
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
        check_per(per)
        frame = as_rows(new)
        predictor, rows = self._predictor(frame)
        se = self._fitted.standard_errors(rows)
        limits = predictor[:, None] + np.outer(se, [-1, 1]) * normal_quantile(ci)
        with np.errstate(over="ignore"):
            table = self._fitted.link.rate(np.column_stack([predictor, limits])) * per
        return pd.DataFrame(table, frame.index, ["estimate", "lower", "upper"])

    def _predictor(self, frame: pd.DataFrame) -> tuple[Floats, Floats]:
        rows = design_rows(self._fitted.design, frame)
        with np.errstate(invalid="ignore"):
            return rows @ self._fitted.params + self._offset(frame), rows

    def _offset(self, frame: pd.DataFrame) -> Floats | float:
        offset = self._fitted.offset
        if offset is None:
            return 0.0
        require_columns(frame, offset.columns)
        return offset.values(frame, len(frame))

    def _log_ratio(self, new: pd.DataFrame, reference: pd.DataFrame) -> tuple[Floats, Floats]:
        offset = self._fitted.offset
        if self._fitted.multiplicative:
            log_ratio, rows = super()._log_ratio(new, reference)
            given = offset.columns.intersection(new.columns) if offset else ()
            if any(not new[name].equals(reference[name]) for name in given):
                log_ratio = log_ratio + self._offset(new) - self._offset(reference)
            return log_ratio, rows
        (top, top_rows), (bottom, bottom_rows) = self._predictor(new), self._predictor(reference)
        top, bottom = (np.where(rate > 0, rate, np.nan) for rate in (top, bottom))
        return np.log(top / bottom), top_rows / top[:, None] - bottom_rows / bottom[:, None]

    def _details(self) -> list[tuple[str, str]]:
        fitted = self._fitted
        method = "exact (continuous time)" if self.exact else "split (terms at record starts)"
        lines = [("Likelihood:", method), ("Link:", fitted.link.name)]
        if fitted.offset is not None:
            lines.append(("Offset:", fitted.statistics.extra["offset"]))
        if not self.exact:
            lines += [
                ("Deviance:", f"{self.deviance:.3f}"),
                ("Residual df:", f"{self.df_resid:.0f}"),
            ]
        smoothed = set(fitted.design.penalised)
        for term in fitted.design.terms:
            if any(factor.name in smoothed for factor in term.factors):
                lines.append((f"{term.name}:", f"{self.edf[term.name]:.2f} effective df"))
        return lines
