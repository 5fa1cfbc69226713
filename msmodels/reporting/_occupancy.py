"""``Occupancy``: the probability of each state over time, as estimators and models report it."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from msmodels.errors import MsmodelsError
from msmodels.inputs._arguments import as_number, as_times
from msmodels.inputs._states import state_code
from msmodels.numerics._arrays import Floats, Ints
from msmodels.numerics._ties import tolerance
from msmodels.numerics.inference._intervals import level
from msmodels.numerics.parallel._chunks import Rng, root_seed
from msmodels.reporting._display import Displayed
from msmodels.reporting._groups import ESTIMATES, labels
from msmodels.reporting._shares import Band, Columns, Shares, Source

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Names that the tables use, and that a ``by`` column therefore cannot have.
RESERVED = ("time", "state", *ESTIMATES, "count")


class Occupancy(Displayed):
    """The probability of being in each state, by time and group.

    It is returned by :func:`occupancy`, :func:`aalen_johansen` and
    :meth:`MultiStateModel.predict`, and is not built directly.

    Attributes
    ----------
    prob : DataFrame
        Rows are indexed by time, or by the groups and time. One column for each state.
    se, lower, upper : DataFrame or None
        Standard errors and confidence limits, shaped like ``prob``: pointwise, but see `band`.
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
        source: Source,
        shares: Shares | None = None,
        band: Band | None = None,
        columns: Columns | None = None,
    ) -> None:
        self._source, self._shares, self._band = source, shares or Shares.of(source.states), band
        self._groups, self._times, self._states = source.groups, source.times, self._shares.states
        self._index = source.groups.index(pd.Index(source.times, name="time"))
        columns = columns or source.prob(self._shares, band)
        self._tables = {name: self._table(values) for name, values in columns.items()}
        self.prob = self._tables["estimate"]
        self.se, self.lower, self.upper, self.counts = map(
            self._tables.get, ("se", "lower", "upper", "count")
        )
        self.method, self.timescale, self._at_risk = source.method, source.timescale, source.at_risk
        self.ci = source.ci if band is None else band.level

    def _with_steps(self) -> "Occupancy":
        """For a figure: also at the steps between its times."""
        return Occupancy(self._source.with_steps(), self._shares, self._band)

    def relabel(self, mapping: Mapping[Any, Hashable]) -> Self:
        """The same curves with states renamed or pooled, and the errors of the pooled ones.

        Parameters
        ----------
        mapping : dict
            From old states to new ones. States that are left out stay as they are.

        Returns
        -------
        Occupancy

        Examples
        --------
        >>> import msmodels as ms
        >>> risk = ms.MultiStateModel({"Well": {"Cancer": 0.01, "Other": 0.04}}).predict("Well", 10)
        >>> risk.relabel({"Cancer": "Dead", "Other": "Dead"}).prob.round(4)
        state    Well    Dead
        time
        10.0   0.6065  0.3935
        """
        return type(self)(self._source, self._shares.relabel(mapping), self._band)

    def given(self, states: Hashable | Sequence[Hashable]) -> Self:
        """The shares among those who are in some states, such as prevalence among the living.

        Parameters
        ----------
        states : label or list of labels

        Returns
        -------
        Occupancy
            It has only those states, and is missing when nobody is in them.

        Examples
        --------
        >>> import msmodels as ms
        >>> model = ms.MultiStateModel({"Well": {"Ill": 0.1, "Dead": 0.1}, "Ill": {"Dead": 0.1}})
        >>> model.predict("Well", 10).given(["Well", "Ill"]).prob.round(4)
        state    Well     Ill
        time
        10.0   0.3679  0.6321
        """
        return type(self)(self._source, self._shares.given(states), self._band)

    def band(self, level: float = 0.95, rng: Rng = None) -> Self:
        """The same curves, with limits that hold at all their times at once, state by state.

        The pointwise limits are widened by one factor for each curve. It comes from normal paths
        with the curve's covariance: for Aalen-Johansen, from the wild bootstrap over persons.

        Parameters
        ----------
        level : float
            The chance that a whole curve lies within its band.
        rng : int or numpy.random.Generator, optional

        Returns
        -------
        Occupancy

        Examples
        --------
        >>> import msmodels as ms
        >>> lives = ms.MultiStateModel({"Alive": {"Dead": 0.1}}).simulate("Alive", 9, n=300, rng=1)
        >>> risk = ms.aalen_johansen(lives, times=range(1, 10))
        >>> bool((risk.band(rng=1).lower < risk.lower).all(axis=None))
        True
        """
        return type(self)(self._source, self._shares, self._read_band(level, rng))

    def _read_band(self, ci: float, rng: Rng) -> Band:
        if self._source.ci is None:
            remedy = (
                "Use ms.aalen_johansen." if self.method == "count" else "Pass ci=0.95 for them."
            )
            raise MsmodelsError(f"A band is made from errors, and this result has none. {remedy}")
        return Band(level(ci, "level"), root_seed(rng))

    def quantile(self, states: Hashable | Sequence[Hashable], q: float = 0.5) -> pd.DataFrame:
        """The first time at which the probability of some states has risen, or fallen, to ``q``.

        It is read from the whole curve up to the last time, whichever other times were asked for.

        Parameters
        ----------
        states : label or list of labels
            Their probabilities are added up.
        q : float
            Between 0 and 1.

        Returns
        -------
        DataFrame
            A row for each group, with the columns of `time_in_state`. An estimate or a limit that
            is not reached by the last time is missing.

        Examples
        --------
        >>> import msmodels as ms
        >>> risk = ms.MultiStateModel({"Alive": {"Dead": 0.1}}).predict("Alive", 20)
        >>> risk.quantile("Dead").round(4)
           estimate
        0    6.9315
        """
        columns = self._source.quantile(self._shares.against_rest(states), read_share(q))
        return as_frame(without_infinity(columns), self._groups.index())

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
        times: ArrayLike | None = None,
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
        times : float or array, optional
            Horizons up to the last time, for restricted means. The index gains ``time``.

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
        columns = self._source.time(self._horizons(times), rate, worth)
        return as_frame(columns, self._groups.index(*self._time_labels(times, total)))

    def _horizons(self, times: ArrayLike | None) -> Floats:
        if times is None:
            return self._times[-1:]
        known = self._times[np.isfinite(self._times)]
        horizons, last = as_times(times, infinite=True, known=known), self._times[-1]
        if horizons[-1] > last + tolerance(last):
            raise MsmodelsError(
                f"times go up to {horizons[-1]:g}, but this result ends at {last:g}. Make it "
                "again with a later last time."
            )
        if self.timescale is None and horizons[0] < 0:
            raise MsmodelsError(f"times count from the start, and cannot be {horizons[0]:g}.")
        return horizons

    def _time_labels(self, times: ArrayLike | None, total: bool) -> list[pd.Index]:
        horizons = [] if times is None else [pd.Index(self._horizons(times), name="time")]
        return horizons + ([] if total else [labels(self._states, "state")])

    def _valuation(
        self, discount: float, values: Mapping[Hashable, float] | pd.Series | None, total: bool
    ) -> tuple[float, Floats]:
        """The discount rate, and the values (the source's states, sums) of a unit of time."""
        self._shares.require_whole("Time in state")
        if values is not None and not isinstance(values, Mapping | pd.Series):
            raise MsmodelsError("values must map states to numbers, as in {'Well': 1, 'Ill': 0.6}.")
        worth = np.full(len(self._states), float(values is None))
        for state, value in () if values is None else values.items():
            worth[state_code(state, self._states)] = as_number(value, f"The value of {state!r}")
        sums = worth[:, None] if total else np.diag(worth)
        return read_discount(discount), self._shares.pool @ sums

    def expected_value(
        self, states: Any = None, transitions: Any = None, discount: float = 0
    ) -> pd.DataFrame:
        """For predictions only: see `Prediction.expected_value`.

        Examples
        --------
        >>> import msmodels as ms
        >>> risk = ms.MultiStateModel({"Alive": {"Dead": 0.1}}).predict("Alive", float("inf"))
        >>> risk.expected_value({"Alive": 2}).round().estimate.tolist()
        [20.0]
        """
        raise MsmodelsError(
            "expected_value follows the lives of a model, and this result has none. For a worth "
            "in each state use time_in_state(values=..., total=True), or predict from "
            "ms.MultiStateModel(ms.nelson_aalen(lex))."
        )

    def derive(self, function: Callable[[pd.DataFrame], float | pd.Series]) -> pd.DataFrame:
        """For predictions only: see `Prediction.derive`.

        Examples
        --------
        >>> import msmodels as ms
        >>> risk = ms.MultiStateModel({"Alive": {"Dead": 0.1}}).predict("Alive", 10)
        >>> risk.derive(lambda prob: 100 * prob["Dead"]).round().estimate.tolist()
        [63.0]
        """
        raise MsmodelsError(
            "derive needs the draws or derivatives of a prediction, and this result keeps none. "
            "For an interval of any function of it, use ms.bootstrap."
        )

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
        columns = {name: table.to_numpy().ravel() for name, table in self._tables.items()}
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
        kind = "intervals" if self._band is None else "simultaneous bands"
        limits = "" if self.ci is None else f", with {100 * self.ci:g}% {kind}"
        return f"Occupancy{timescale} (method: {self.method}){limits}"

    def _shown(self) -> pd.DataFrame:
        return self.prob


def as_frame(columns: Mapping[str, Floats], index: pd.Index) -> pd.DataFrame:
    return pd.DataFrame({name: np.ravel(column) for name, column in columns.items()}, index)


def without_infinity(columns: Columns) -> Columns:
    return {name: np.where(np.isinf(values), np.nan, values) for name, values in columns.items()}


def read_share(q: float) -> float:
    if not 0 < (share := as_number(q, "q")) < 1:
        raise MsmodelsError(f"q must be a probability between 0 and 1, such as 0.5, not {q!r}.")
    return share


def read_discount(discount: float) -> float:
    rate = as_number(discount, "discount")
    if rate < 0:
        raise MsmodelsError(f"discount must be 0 or more, not {discount!r}.")
    if rate >= 1:
        raise MsmodelsError(
            f"discount is a rate per unit of time, such as 0.03, and must be below 1, not "
            f"{discount!r}. For a horizon, pass times=."
        )
    return rate
