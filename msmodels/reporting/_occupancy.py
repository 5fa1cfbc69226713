"""``Occupancy``: the probability of each state over time, as estimators and models report it."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from msmodels.errors import MsmodelsError
from msmodels.inputs._arguments import as_number
from msmodels.inputs._states import state_code
from msmodels.numerics._arrays import Floats, Ints
from msmodels.reporting._display import Displayed
from msmodels.reporting._groups import ESTIMATES, Groups, labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Names that the tables use, and that a ``by`` column therefore cannot have.
RESERVED = ("time", "state", *ESTIMATES, "count")

#: From a discount rate and values (states x m): by column name, the m valued sums of the times
#: in state (groups x m).
Integral = Callable[[float, Floats], Mapping[str, Floats]]


class Occupancy(Displayed):
    """The probability of being in each state, by time and group.

    It is returned by :func:`occupancy`, :func:`aalen_johansen` and
    :meth:`MultiStateModel.predict`, and is not built directly.

    Attributes
    ----------
    prob : DataFrame
        Rows are indexed by time, or by the groups and time. One column for each state.
    se, lower, upper : DataFrame or None
        Standard errors and pointwise confidence limits, shaped like ``prob``.
    counts : DataFrame or None
        The numbers of persons, shaped like ``prob``.
    method : str
        How it was found: "count", "aalen-johansen", "solve" or "simulate".
    ci : float or None
        The level of the limits.
    timescale : str or None
        The clock of the times; None for time since entry, or since the start of a prediction.

    Examples
    --------
    >>> import pandas as pd, msmodels as ms
    >>> people = pd.DataFrame({"years": [1, 3, 4, 4], "end": ["Dead", "Dead", "Well", "Well"]})
    >>> lex = ms.Lexis(people, {"t": 0}, {"t": "years"}, entry_state="Well", exit_state="end")
    >>> ms.occupancy(lex, times=[0, 2, 4]).prob
    state  Well  Dead
    time
    0.0    1.00  0.00
    2.0    0.75  0.25
    4.0    0.50  0.50
    """

    def __init__(
        self,
        groups: Groups,
        times: Floats,
        states: Sequence[Hashable],
        prob: Floats,
        *,
        method: str,
        integral: Integral,
        se: Floats | None = None,
        lower: Floats | None = None,
        upper: Floats | None = None,
        counts: Floats | Ints | None = None,
        ci: float | None = None,
        timescale: str | None = None,
        with_steps: Callable[[], "Occupancy"] | None = None,
    ) -> None:
        self._groups, self._times, self._states = groups, times, list(states)
        self._integral, self._with_steps = integral, with_steps
        self._index = groups.index(pd.Index(times, name="time"))
        self.prob = self._table(prob)
        self.se, self.lower, self.upper, self.counts = (
            None if values is None else self._table(values) for values in (se, lower, upper, counts)
        )
        self.method, self.ci, self.timescale = method, ci, timescale

    def _table(self, values: Floats | Ints) -> pd.DataFrame:
        """Label an array of groups by times by states."""
        columns = labels(self._states, "state")
        return pd.DataFrame(values.reshape(-1, len(columns)), self._index, columns)

    def time_in_state(
        self,
        discount: float = 0,
        values: Mapping[Any, float] | pd.Series | None = None,
        *,
        total: bool = False,
    ) -> pd.DataFrame:
        """The expected time in each state, from the start up to the last time.

        It is the area under the whole curve, whichever other times were asked for.

        Parameters
        ----------
        discount : float
            A continuous rate, below 1: time t after the start counts exp(-discount * t). For 3% a
            year compounded yearly, pass ``np.log(1.03)``, over 365.25 if the clocks are in days.
        values : mapping, optional
            The worth of a unit of time in each state, such as a quality weight or a cost.
            States that are left out are worth 0.
        total : bool
            Sum over the states, with the interval of that sum.

        Returns
        -------
        DataFrame
            A row for each group and state, or for each group if ``total``. The column
            ``estimate`` and, if the result has intervals, ``se``, ``lower`` and ``upper``.

        Examples
        --------
        >>> import pandas as pd, msmodels as ms
        >>> people = pd.DataFrame({"years": [1, 4], "end": ["Dead", "Well"]})
        >>> lex = ms.Lexis(people, {"t": 0}, {"t": "years"}, entry_state="Well", exit_state="end")
        >>> ms.occupancy(lex, times=4).time_in_state(values={"Well": 0.8})
               estimate
        state
        Well        2.0
        Dead        0.0
        """
        rate, worth = self._valuation(discount, values, total)
        index = self._groups.index(*([] if total else [labels(self._states, "state")]))
        columns = self._integral(rate, worth)
        return pd.DataFrame({name: np.ravel(column) for name, column in columns.items()}, index)

    def _valuation(
        self, discount: float, values: Mapping[Hashable, float] | pd.Series | None, total: bool
    ) -> tuple[float, Floats]:
        """The checked arguments of an :data:`Integral`."""
        rate = as_number(discount, "discount")
        if rate < 0:
            raise MsmodelsError(f"discount must be 0 or more, not {discount!r}.")
        if rate >= 1:
            raise MsmodelsError(
                f"discount is a rate per unit of time, such as 0.03, and must be below 1, not "
                f"{discount!r}. Time in state always runs to the last of times=."
            )
        if values is not None and not isinstance(values, Mapping | pd.Series):
            raise MsmodelsError("values must map states to numbers, as in {'Well': 1, 'Ill': 0.6}.")
        worth = np.full(len(self._states), float(values is None))
        for state, value in () if values is None else values.items():
            worth[state_code(state, self._states)] = as_number(value, f"The value of {state!r}")
        return rate, worth[:, None] if total else np.diag(worth)

    def _columns(self) -> dict[str, pd.DataFrame | None]:
        """The tables of the tidy frame, by column name."""
        limits = {"se": self.se, "lower": self.lower, "upper": self.upper}
        return {"estimate": self.prob, **limits, "count": self.counts}

    def to_frame(self) -> pd.DataFrame:
        """A tidy frame, with a row for each group, time and state.

        Examples
        --------
        >>> import pandas as pd, msmodels as ms
        >>> people = pd.DataFrame({"years": [1, 4], "end": ["Dead", "Well"]})
        >>> lex = ms.Lexis(people, {"t": 0}, {"t": "years"}, entry_state="Well", exit_state="end")
        >>> ms.occupancy(lex, times=2).to_frame()
           time state  estimate  count
        0   2.0  Well       0.5      1
        1   2.0  Dead       0.5      1
        """
        index = self._groups.index(pd.Index(self._times, name="time"), self.prob.columns)
        tables = {name: table for name, table in self._columns().items() if table is not None}
        columns = {name: table.to_numpy().ravel() for name, table in tables.items()}
        return pd.DataFrame(columns, index).reset_index()

    def plot(self, *args: Any, **options: Any) -> "Axes | NDArray[np.object_]":
        """Draw the curves and return the Axes. The options are those of ``ms.plot.occupancy``.

        Examples
        --------
        >>> import pandas as pd, msmodels as ms
        >>> from matplotlib.figure import Figure
        >>> people = pd.DataFrame({"years": [1, 4], "end": ["Dead", "Well"]})
        >>> lex = ms.Lexis(people, {"t": 0}, {"t": "years"}, entry_state="Well", exit_state="end")
        >>> ax = ms.occupancy(lex, times=range(5)).plot(ax=Figure().subplots())
        """
        from msmodels import plot

        return plot.occupancy(self, *args, **options)

    def _heading(self) -> str:
        timescale = "" if self.timescale is None else f" on {self.timescale}"
        limits = "" if self.ci is None else f", with {100 * self.ci:g}% intervals"
        return f"Occupancy{timescale} (method: {self.method}){limits}"

    def _shown(self) -> pd.DataFrame:
        return self.prob
