"""A model's occupancy beside the observed Aalen-Johansen curve."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from msmodels.diagnostics import _twins
from msmodels.empirical._aalen_johansen import aalen_johansen, read_start_time
from msmodels.errors import MsmodelsError
from msmodels.inputs._arguments import as_times
from msmodels.lexis._lexis import Lexis
from msmodels.lexis.records._arrays import Records
from msmodels.numerics._arrays import Floats, distinct
from msmodels.numerics.inference._intervals import level
from msmodels.numerics.parallel._chunks import Executor, Rng
from msmodels.prediction._model import MultiStateModel
from msmodels.reporting._display import Displayed
from msmodels.reporting._groups import By, labels
from msmodels.reporting._occupancy import Occupancy

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: By default the curves leave out the times at which less than this share is still, or yet, seen.
_SPARSE = 0.05


@dataclass(frozen=True, eq=False, repr=False)
class OccupancyCheck(Displayed):
    """Observed and predicted occupancy. It is returned by :func:`check_occupancy`.

    Attributes
    ----------
    observed : Occupancy
        The Aalen-Johansen estimate.
    predicted : Occupancy
        The model's, at the same times.

    Examples
    --------
    >>> import msmodels as ms
    >>> model = ms.MultiStateModel({"Alive": {"Dead": 0.1}})
    >>> check = ms.check_occupancy(model, model.simulate("Alive", 10, n=500, rng=1), [0, 5])
    >>> check.predicted.prob["Alive"].round(3).tolist()
    [1.0, 0.607]
    """

    observed: Occupancy
    predicted: Occupancy
    _show_index = False

    def to_frame(self) -> pd.DataFrame:
        """A row for each group, time and state.

        ``estimate`` is ``observed`` less ``predicted``. Its limits ``lower`` and ``upper`` are the
        observed curve's, and treat the prediction as known.

        Examples
        --------
        >>> import msmodels as ms
        >>> model = ms.MultiStateModel({"Alive": {"Dead": 0.1}})
        >>> check = ms.check_occupancy(model, model.simulate("Alive", 10, n=500, rng=1), [0, 5])
        >>> list(check.to_frame())
        ['time', 'state', 'observed', 'predicted', 'estimate', 'lower', 'upper']
        """
        seen, model = self.observed, self.predicted
        states = labels(dict.fromkeys([*seen._states, *model._states]), "state")
        observed, lower, upper = (
            self._aligned(seen, table, states) for table in (seen.prob, seen.lower, seen.upper)
        )
        predicted = self._aligned(model, model.prob, states)
        columns = {"observed": observed, "predicted": predicted, "estimate": observed - predicted}
        columns |= {"lower": lower - predicted, "upper": upper - predicted}
        index = seen._groups.index(pd.Index(model._times, name="time"), states)
        return pd.DataFrame(columns, index).reset_index()

    def _aligned(self, result: Occupancy, table: pd.DataFrame, states: pd.Index) -> Floats:
        """A result's table at the observed groups and all the states."""
        keys = pd.concat([result._groups.keys, self.observed._groups.keys])
        group = distinct((keys[name] for name in keys), len(keys))[0][len(result._groups) :]
        values = table.reindex(columns=states, fill_value=0.0).to_numpy()
        values = values.reshape(len(result._groups), len(result._times), -1)
        # A group that the result lacks is numbered after its own, and gets NaN.
        values = np.concatenate([values, np.full_like(values[:1], np.nan)])
        return values[np.minimum(group, len(values) - 1)].ravel()

    def plot(self, **options: Any) -> "Axes | NDArray[np.object_]":
        """Draw both, with any bands. The options are those of ``ms.plot.occupancy``.

        Examples
        --------
        >>> import msmodels as ms
        >>> model = ms.MultiStateModel({"Alive": {"Dead": 0.1}})
        >>> ax = ms.check_occupancy(model, model.simulate("Alive", 10, n=500, rng=1)).plot()
        """
        from msmodels import plot

        return plot.occupancy({"Observed": self.observed, "Predicted": self.predicted}, **options)

    def _heading(self) -> str:
        return "Observed and predicted occupancy"

    def _shown(self) -> pd.DataFrame:
        return self.to_frame()


def check_occupancy(
    model: MultiStateModel,
    lex: Lexis,
    times: ArrayLike | None = None,
    timescale: str | None = None,
    by: By = None,
    *,
    twins: bool = False,
    start_time: float | None = None,
    horizon: ArrayLike | str | None = None,
    n: int = 20,
    ci: float = 0.95,
    draws: int = 0,
    rng: Rng = None,
    executor: Executor | None = None,
) -> OccupancyCheck:
    """Set a model's predicted occupancy beside the observed Aalen-Johansen curve.

    By default time runs from each person's entry, so that nobody enters late, and the prediction
    is averaged over the persons' first records. The two then estimate the same curve, provided
    that the length of follow-up does not depend on what predicts the transitions. It warns if
    follow-up ends by a clock that the rates depend on.

    Otherwise compare with twins: each person is simulated ``n`` times from their own entry and
    within their own window of observation, and the same estimator is applied to those lives.

    Parameters
    ----------
    model : MultiStateModel
    lex : Lexis
        The observed follow-up.
    times : array_like, optional
        By default 51 times, up to when 5% of the persons are still followed.
    timescale : str, optional
        Another clock, such as age. Unless all enter at 0 on it, this implies twins.
    by : str or list of str, optional
        Columns that group the persons.
    twins : bool
        Compare with twins. Use it when those who enter later are both followed for less long and
        at another risk, as in a register with a trend in calendar time.
    start_time : float, optional
        Where the curves start; it implies twins. On another clock it is by default the first of
        ``times``, or when 5% of the persons have entered.
    horizon, n
        The twins' windows, which imply twins, and their number, as in :func:`check_paths`.
    ci : float
        The level of the bands.
    draws : int
        Parameter draws, such as 200, to give the prediction a band too. Each draw solves the model
        for every person again.
    rng : int or numpy.random.Generator, optional
    executor : concurrent.futures.Executor or dask.distributed.Client, optional

    Returns
    -------
    OccupancyCheck
        With ``observed``, ``predicted``, ``to_frame()`` and ``plot()``.

    Examples
    --------
    >>> import msmodels as ms
    >>> lex = ms.MultiStateModel({"Alive": {"Dead": 0.1}}).simulate("Alive", 10, n=500, rng=1)
    >>> too_high = ms.MultiStateModel({"Alive": {"Dead": 0.2}})
    >>> table = ms.check_occupancy(too_high, lex, times=[5]).to_frame()
    >>> table.query("lower > 0").state.tolist()
    ['Alive']
    """
    lex, ci = _twins.comparable_records(model, lex), level(ci)
    records = Records.of(lex._records, timescale)
    from_entry = len(records) == len(lex.data) and np.allclose(
        records.start, lex._records.elapsed()
    )
    twins = twins or not from_entry or start_time is not None or horizon is not None
    if twins and draws:
        raise MsmodelsError("The curve of twins has no band, so draws= does not apply to it.")
    at, start_time = _times(records, times, start_time, from_entry)
    estimator = partial(aalen_johansen, times=at, timescale=timescale, start_time=start_time, by=by)
    observed = estimator(lex, ci=ci)
    if twins:
        lives = _twins.twins(model, lex, by, horizon, n, rng, executor)
        predicted = estimator(lives, ci=None)
        predicted.method = "simulate"  # It stands for a smooth curve, and is not drawn as steps.
        return OccupancyCheck(observed, predicted)
    _twins.warn_of_dependent_censoring(model, lex, records)
    predict = partial(model.predict, lex, at, by=by, rng=rng, executor=executor)
    predicted = predict(ci=ci, draws=draws) if draws else predict()
    predicted.timescale = timescale
    return OccupancyCheck(observed, predicted)


def _times(
    records: Records, times: ArrayLike | None, start_time: float | None, from_entry: bool
) -> tuple[Floats, float | None]:
    """The times to report, and the start of the curves if it is not everybody's entry."""
    first = records.firsts()
    exits = records.end[np.roll(first, -1)]
    at = None if times is None else as_times(times, known=records.start)
    if start_time is not None:
        start_time = read_start_time(start_time, records)
    elif not from_entry:
        start_time = float(np.quantile(records.start[first], _SPARSE) if at is None else at[0])
    if at is None:
        later = exits[exits > (start_time or 0)]
        end = np.quantile(later, 1 - _SPARSE) if len(later) else exits.max()
        return np.linspace(start_time or 0, end, 51), start_time
    if at[-1] > exits.max() + 1e-6 * abs(exits.max()):
        raise MsmodelsError(
            f"times run to {at[-1]:g}, but nobody is followed after {exits.max():g}, so there is "
            "nothing to compare with. End earlier; without timescale=, times count from entry."
        )
    return at, start_time
