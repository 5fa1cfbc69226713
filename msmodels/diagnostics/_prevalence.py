"""The states seen at the visits, beside those that a panel fit expects there."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from msmodels._messages import unknown
from msmodels.errors import MsmodelsError
from msmodels.lexis.records._frame import firsts
from msmodels.numerics._arrays import Floats, distinct
from msmodels.numerics._ties import count_through, merge_ties, tolerance
from msmodels.numerics.inference._intervals import level, probability_limits
from msmodels.numerics.inference._sandwich import sum_by_cluster
from msmodels.regression.panel._likelihood import PanelLikelihood
from msmodels.regression.panel._model import PanelModel
from msmodels.regression.panel._results import PanelResults
from msmodels.regression.panel._visits import Visits
from msmodels.reporting._display import Displayed
from msmodels.reporting._groups import By, Groups, labels
from msmodels.timescales._bands import read_breaks

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLUMNS = ("band", "state", "time", "visits", "observed", "se", "lower", "upper", "expected")
_BANDS = 6


@dataclass(frozen=True, eq=False, repr=False)
class PrevalenceCheck(Displayed):
    """Observed and expected prevalence. It is returned by :func:`check_prevalence`.

    Examples
    --------
    >>> import msmodels as ms
    >>> visits = {"id": [1, 1, 2, 2, 3, 3], "year": [0, 1] * 3, "health": list("WIWWWW")}
    >>> fit = ms.panel("1", visits, "id", "year", "health", [("W", "I")]).fit()
    >>> type(ms.check_prevalence(fit)).__name__
    'PrevalenceCheck'
    """

    _table: pd.DataFrame
    _by: list[str]
    _timescale: str | None
    _show_index = False

    def to_frame(self) -> pd.DataFrame:
        """A row for each group, ``band`` and ``state``.

        ``time`` is the mean over the ``visits`` in the band. ``observed`` and ``expected`` are
        shares of them. ``se``, ``lower`` and ``upper`` belong to ``observed``, with each person's
        visits as a cluster.

        Examples
        --------
        >>> import msmodels as ms
        >>> visits = {"id": [1, 1, 2, 2, 3, 3], "year": [0, 1] * 3, "health": list("WIWWWW")}
        >>> fit = ms.panel("1", visits, "id", "year", "health", [("W", "I")]).fit()
        >>> ms.check_prevalence(fit).to_frame()[["state", "observed", "expected"]].round(3)
          state  observed  expected
        0     W     0.667     0.667
        1     I     0.333     0.333
        """
        return self._table.copy()

    def plot(self, *, ax: Any = None, colors: Any = None) -> "Axes | NDArray[np.object_]":
        """Draw the observed shares as points and the expected as lines, in a panel for each group.

        Parameters
        ----------
        ax : matplotlib Axes, or one for each group, optional
            Where to draw.
        colors : dict or list, optional
            The states' colours.

        Examples
        --------
        >>> import msmodels as ms
        >>> visits = {"id": [1, 1, 2, 2, 3, 3], "year": [0, 1] * 3, "health": list("WIWWWW")}
        >>> fit = ms.panel("1", visits, "id", "year", "health", [("W", "I")]).fit()
        >>> ax = ms.check_prevalence(fit).plot()
        """
        from msmodels.plotting._prevalence import prevalence

        return prevalence(self._table, self._by, self._timescale, ax, colors)

    def _heading(self) -> str:
        return "Observed and expected prevalence at the visits"

    def _shown(self) -> pd.DataFrame:
        return self._table


def check_prevalence(
    fit: PanelResults,
    breaks: Any = None,
    *,
    timescale: str | None = None,
    by: By = None,
    ci: float = 0.95,
) -> PrevalenceCheck:
    """Compare the states seen at the visits with those that a panel fit expects.

    Each visit after the first counts at its own time. The expected share is the probability of
    the state then, given the person's first visit, their covariates so far, and that they are not
    in an absorbing state. A censored state is shared out by its probabilities given all the visits.
    Where only one state can be left, the shares are those of staying in it and of each exit that
    is not exact, given the previous visit.

    Parameters
    ----------
    fit : PanelResults
        A result of :func:`panel` that still holds its visits.
    breaks : sequence or number, optional
        The limits of the bands of time, or their width. The outer bands are open-ended. By
        default six bands have about equally many visits.
    timescale : str, optional
        One of the fit's timescales. By default, the time since each person's first visit.
    by : str or list of str, optional
        Columns of the visits, as they were at the first.
    ci : float
        The level of the limits of the observed shares.

    Returns
    -------
    PrevalenceCheck

    Examples
    --------
    >>> import msmodels as ms
    >>> visits = {"id": [1, 1, 2, 2, 3, 3], "year": [0, 1] * 3, "health": list("WIWWWW")}
    >>> fit = ms.panel("1", visits, "id", "year", "health", [("W", "I")]).fit()
    >>> ms.check_prevalence(fit).to_frame()["visits"].tolist()
    [3.0, 3.0]
    """
    if not isinstance(fit, PanelResults):
        raise MsmodelsError(
            f"check_prevalence takes a result of ms.panel(...).fit(), not a {type(fit).__name__}. "
            "For follow-up with known times, use ms.check_occupancy."
        )
    model, ci = fit._with_records("check_prevalence needs"), level(ci)
    assert isinstance(model, PanelModel)
    visits, space = model._sample, model._sample.space
    opening = firsts(visits.persons)
    first = np.flatnonzero(opening)[np.cumsum(opening) - 1]
    if timescale is None:
        time = visits.time + visits.duration - visits.time[first]
    elif timescale in fit._fitted.timescales:
        time = visits.data[timescale].to_numpy(dtype=float) + visits.duration
    else:
        raise unknown("timescale of the fit", timescale, fit._fitted.timescales)
    shown = ~space.absorbing if (~space.absorbing).sum() > 1 else ~space.exact
    if shown.sum() < 2:
        raise MsmodelsError(
            "Everyone who is seen at a visit is in the same state, so there is no prevalence to "
            "check. With exact times of death, use ms.Lexis and ms.check_occupancy."
        )
    observed, expected = _shares(model._likelihood(), visits, fit._fitted.params, shown)
    counted = observed.sum(axis=1)
    rows = np.flatnonzero((counted > 0) & np.isfinite(time))
    if not len(rows):
        raise MsmodelsError("Nobody is seen alive after the first visit: there is no prevalence.")
    # A pickled fit has only the columns that it uses.
    table = visits.data if visits.source is None else visits.source.table().data
    origins = first if visits.source is None else visits.source.rows[first]
    groups, group = Groups.of(table, by, _COLUMNS, origins[rows])
    edges = _edges(breaks, time[rows])
    cells, cell = np.unique(
        group * len(edges) + count_through(edges, time[rows]) - 1, return_inverse=True
    )
    weight = np.ones(len(rows)) if visits.weights is None else visits.weights[rows]
    observed, expected, counted = observed[rows], expected[rows], counted[rows, None]
    total = sum_by_cluster(weight[:, None] * counted, cell)

    def mean(values: Floats) -> Floats:
        return sum_by_cluster(weight[:, None] * values, cell) / total

    share = mean(observed)
    cluster, example = distinct([cell, visits.persons[rows]], len(rows))
    errors = sum_by_cluster(weight[:, None] * (observed - counted * share[cell]), cluster)
    se = np.sqrt(sum_by_cluster(errors**2, cell[example])) / total
    values = (
        mean(counted * time[rows, None]),
        sum_by_cluster(counted, cell),
        share,
        se,
        *probability_limits(share, se, ci),
        mean(counted * expected),
    )
    states = labels(np.array(labels(space.states), dtype=object)[shown])
    place = cells.repeat(len(states))
    frame = groups.keys.take(place // len(edges)).reset_index(drop=True)
    frame["band"] = pd.IntervalIndex.from_breaks(edges, closed="left")[place % len(edges)]
    frame["state"] = states.take(np.tile(np.arange(len(states)), len(cells)))
    for name, one in zip(_COLUMNS[2:], values, strict=True):
        frame[name] = np.broadcast_to(one, share.shape).ravel()
    return PrevalenceCheck(frame, groups.names, timescale)


def _shares(
    likelihood: PanelLikelihood, visits: Visits, params: Floats, shown: NDArray[np.bool_]
) -> tuple[Floats, Floats]:
    """At the end of each interval: the states seen, and those expected if it is one of them."""
    records, shown = likelihood.intervals, shown[visits.space.followed]
    observed = likelihood.probabilities(params)[1][:, shown] * (
        records.exact.sum(axis=1, keepdims=True) == 0
    )
    ends = visits.time + visits.duration
    gap = np.append(True, visits.time[1:] - ends[:-1] > tolerance(ends[:-1]))
    # Nobody is seen again after absorption, so its share is known only from visit to visit.
    stepwise = records.begins & (shown & visits.space.absorbing[visits.space.followed]).any()
    unseen = replace(
        records,
        begins=firsts(records.person) | gap | stepwise,
        after=np.ones_like(records.after),
        exact=np.zeros_like(records.exact),
    )
    blind = PanelLikelihood(likelihood.designs, likelihood.moves, unseen)
    expected = blind.probabilities(params)[0][:, shown]
    return observed, expected / expected.sum(axis=1, keepdims=True).clip(1e-300)


def _edges(breaks: Any, time: Floats) -> Floats:
    if breaks is None:
        inner = merge_ties(np.quantile(time, np.arange(_BANDS) / _BANDS, method="lower"))[0][1:]
        # Round limits, which still leave each of these visits in the later band.
        step = 10.0 ** np.floor(np.log10(np.diff(inner, prepend=time.min()).min(initial=10) / 10))
        inner = np.round(np.floor((inner + tolerance(inner)) / step) * step, 12)
    else:
        inner = read_breaks(breaks, "breaks", time, time)
    return np.concatenate([[-np.inf], inner, [np.inf]])
