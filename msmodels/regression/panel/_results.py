"""The results of a panel fit: each transition's rate, and the transitions of a model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from msmodels.errors import MsmodelsError
from msmodels.inputs._columns import get_column, level_codes
from msmodels.inputs._states import State
from msmodels.numerics._arrays import Floats
from msmodels.regression.base._new_data import as_rows, design_rows, exp_interval
from msmodels.regression.base._predict import RateResults
from msmodels.regression.base._residuals import OF_EVENTS
from msmodels.regression.base._transition import FittedTransition
from msmodels.regression.panel._fitted import PanelFit
from msmodels.reporting._groups import labels
from msmodels.transitions._transition import Transition


class PanelResults(RateResults):
    """A fitted panel model: statsmodels' results, and the rates of its transitions.

    A parameter is named by its transition and term, as ``"Well->Ill:Intercept"`` is. ``nobs``
    counts the intervals between visits, and ``n_events`` those with a change of state.
    ``predict``, ``predict_rate`` and ``contrast`` read the transition from ``lex_transition``.

    Examples
    --------
    >>> import msmodels as ms
    >>> visits = {"id": [1, 1, 1, 2, 2], "year": [0, 1, 2, 0, 1], "health": list("WWIWW")}
    >>> fit = ms.panel("1", visits, "id", "year", "health", [("W", "I")]).fit()
    >>> fit.params.round(3)  # one in three falls ill within a year: the rate is log(3 / 2)
    W->I:Intercept   -0.903
    dtype: float64
    """

    _fitted: PanelFit
    _title = "Markov model for panel data"
    _rows = "visits"

    @property
    def transitions(self) -> dict[State, dict[State, Transition]]:
        """By origin and destination, as :class:`MultiStateModel` takes them, with one estimate."""
        found: dict[State, dict[State, Transition]] = {}
        for origin, target in self._fitted.transitions:
            one = FittedTransition(self._fitted.only(origin, target))
            found.setdefault(origin, {})[target] = one
        return found

    def rates(
        self, new: pd.DataFrame | Mapping[str, Any] | None = None, *, ci: float = 0.95
    ) -> pd.DataFrame:
        """The rate of each transition.

        Parameters
        ----------
        new : pandas.DataFrame or dict, optional
            The timescales and covariates that the formulas read, if they read any.
        ci : float
            The level of the limits, which are symmetric on the log scale.

        Returns
        -------
        pandas.DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper`` by ``from_state`` and ``to_state``, after
            a level for the rows of ``new`` if it has several.

        Examples
        --------
        >>> import msmodels as ms
        >>> visits = {"id": [1, 1, 1, 2, 2], "year": [0, 1, 2, 0, 1], "health": list("WWIWW")}
        >>> fit = ms.panel("1", visits, "id", "year", "health", [("W", "I")]).fit()
        >>> fit.rates().loc["W", "I"].round(3).to_dict()
        {'estimate': 0.405, 'se': 0.408, 'lower': 0.056, 'upper': 2.917}
        """
        frame = pd.DataFrame(index=[0]) if new is None else as_rows(new, self._fitted)
        pairs = self._fitted.transitions
        rows = frame.iloc[np.arange(len(frame)).repeat(len(pairs))]
        rows = rows.assign(lex_transition=np.tile([*self._fitted.by_transition()], len(frame)))
        log_rate, gradient = self._predictor(rows)
        outer = [] if len(frame) == 1 else range(rows.index.nlevels)
        levels = [rows.index.get_level_values(number) for number in outer]
        for side, name in enumerate(("from_state", "to_state")):
            levels.append(labels([pair[side] for pair in pairs] * len(frame), name))
        se = self._fitted.standard_errors(gradient)
        table = exp_interval(log_rate, se, pd.MultiIndex.from_arrays(levels), ci)
        table.insert(1, "se", table["estimate"] * se)
        return table

    def _predictor(self, frame: pd.DataFrame) -> tuple[Floats, Floats]:
        fitted, each = self._fitted, self._fitted.by_transition()
        labels = list(each)
        if "lex_transition" in frame:
            codes = level_codes(get_column(frame, "lex_transition"), labels, "lex_transition")
        elif len(labels) == 1:
            codes = np.zeros(len(frame), dtype=np.intp)
        else:
            raise MsmodelsError(
                "Say which transition each new row is for, in a column lex_transition with values "
                f"such as {labels[0]!r}. For all of them at once, use rates(new)."
            )
        rows = np.full((len(frame), len(fitted.params)), np.nan)
        for code in np.unique(codes[codes >= 0]):
            design = each[labels[code]].design
            rows[codes == code] = design_rows(design, frame[codes == code])
        return rows @ fitted.params, rows

    def _log_ratio(self, new: pd.DataFrame, reference: pd.DataFrame) -> tuple[Floats, Floats]:
        (top, top_rows), (bottom, bottom_rows) = self._predictor(new), self._predictor(reference)
        return top - bottom, top_rows - bottom_rows

    def _residuals(self, kind: str) -> pd.Series | pd.DataFrame:
        if kind in OF_EVENTS:
            raise MsmodelsError(
                f"A panel fit has no {kind} residuals, for the number of moves is not seen. It has "
                '"score" and "dfbeta"; to check its fit, use ms.check_prevalence.'
            )
        return super()._residuals(kind)

    def _sizes(self) -> dict[str, int]:
        facts = self._fitted.statistics
        persons = {"Persons": facts.persons, "With no interval": facts.extra["unused"]}
        return persons | {"Intervals": facts.records, "Changes seen": facts.events}

    def _details(self) -> list[tuple[str, str]]:
        extra = self._fitted.statistics.extra
        return [
            ("Exact times:", extra["exact"] or "none"),
            ("Timescales:", ", ".join(self._fitted.timescales) or "none"),
        ]
