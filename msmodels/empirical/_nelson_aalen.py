"""The Nelson-Aalen estimator of the cumulative hazard of every transition."""

import uuid
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from msmodels.empirical._increments import Increments, warn_if_sparse, weighted
from msmodels.empirical._variance import Jackknife
from msmodels.errors import MsmodelsError
from msmodels.inputs._arguments import as_times
from msmodels.lexis._lexis import Lexis, checked
from msmodels.lexis.records._arrays import Records
from msmodels.lexis.records._layout import Layout
from msmodels.numerics._arrays import Floats
from msmodels.numerics._ties import count_through
from msmodels.numerics.inference._intervals import level, limits
from msmodels.reporting._at_risk import AtRisk
from msmodels.reporting._display import Displayed
from msmodels.reporting._groups import ESTIMATES, By, Groups, labels, members

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLUMNS = ("from_state", "to_state", "time", "at_risk", "events", *ESTIMATES)


@dataclass(frozen=True, eq=False)
class Hazard:
    """The jumps of one transition in one group."""

    times: Floats
    at_risk: Floats
    events: Floats
    #: Of the cumulative hazard after each jump.
    variance: Floats
    #: Of each jump alone, as a proportion of those at risk.
    jump_variance: Floats
    #: The end of follow-up in the origin state; -inf if there was none.
    last: float
    earliest: float
    #: Whether persons' repeated events make `variance` far more than the sum of the jumps'.
    clustered: bool

    @property
    def jumps(self) -> Floats:
        return np.minimum(self.events / self.at_risk, 1.0)

    def columns(self, times: Floats | None) -> dict[str, Floats]:
        """The estimate at each jump, or else at the given times."""
        estimate, se = np.cumsum(self.jumps), np.sqrt(self.variance)
        if times is None:
            counts = {"at_risk": self.at_risk, "events": self.events}
            return {"time": self.times, **counts, "estimate": estimate, "se": se}
        place, before = count_through(self.times, times), 0.0 if self.last > -np.inf else np.nan
        return {
            "time": times,
            "estimate": np.append(before, estimate)[place],
            "se": np.append(before, se)[place],
        }


@dataclass(frozen=True, eq=False, repr=False)
class NelsonAalen(Displayed):
    """Cumulative hazards, as returned by :func:`nelson_aalen`.

    Attributes
    ----------
    timescale : str or None
        The clock; None for time since entry.
    ci : float
        The level of the limits.

    Examples
    --------
    >>> import pandas as pd, msmodels as ms
    >>> people = pd.DataFrame({"years": [1, 2, 3, 3], "end": ["Dead", "Dead", "Well", "Well"]})
    >>> lex = ms.Lexis(people, {"t": 0}, {"t": "years"}, entry_state="Well", exit_state="end")
    >>> ms.nelson_aalen(lex).to_frame()[["time", "at_risk", "estimate"]]
       time  at_risk  estimate
    0   1.0      4.0  0.250000
    1   2.0      3.0  0.583333
    """

    timescale: str | None
    ci: float
    _layout: Layout
    _states: list[Hashable]
    _groups: Groups
    #: By origin and destination, as places among the states: one for each group.
    _hazards: dict[tuple[int, int], list[Hazard]]
    _key: str
    #: For each group.
    _at_risk: list[AtRisk]

    @property
    def transitions(self) -> dict[Hashable, dict[Hashable, "NelsonAalen"]]:
        """Each observed transition on its own, in the form that `MultiStateModel` takes.

        The model's prediction is the Aalen-Johansen curve.

        Examples
        --------
        >>> import pandas as pd, msmodels as ms
        >>> people = pd.DataFrame({"years": [1, 2, 3, 3], "end": ["Dead", "Dead", "Well", "Well"]})
        >>> lex = ms.Lexis(people, {"t": 0}, {"t": "years"}, entry_state="Well", exit_state="end")
        >>> ms.MultiStateModel(ms.nelson_aalen(lex).transitions).states
        ['Well', 'Dead']
        """
        result: dict[Hashable, dict[Hashable, NelsonAalen]] = {}
        for (origin, target), hazards in self._hazards.items():
            one = replace(self, _hazards={(origin, target): hazards})
            result.setdefault(self._states[origin], {})[self._states[target]] = one
        return result

    def to_frame(self, times: ArrayLike | None = None) -> pd.DataFrame:
        """The cumulative hazards by transition, group and time, with limits on the log scale.

        Parameters
        ----------
        times : array_like, optional
            When to report. By default at each event, with the numbers at risk and of events.

        Examples
        --------
        >>> import pandas as pd, msmodels as ms
        >>> people = pd.DataFrame({"years": [1, 2, 3, 3], "end": ["Dead", "Dead", "Well", "Well"]})
        >>> lex = ms.Lexis(people, {"t": 0}, {"t": "years"}, entry_state="Well", exit_state="end")
        >>> ms.nelson_aalen(lex).to_frame(times=[1.5]).round(2)
          from_state to_state  time  estimate    se  lower  upper
        0       Well     Dead   1.5      0.25  0.25   0.04   1.77
        """
        known = [hazard.last for each in self._hazards.values() for hazard in each]
        at = None if times is None else as_times(times, known=known)
        blocks = [hazard.columns(at) for each in self._hazards.values() for hazard in each]
        sizes = [len(block["time"]) for block in blocks]
        pair, group = np.divmod(np.repeat(np.arange(len(blocks)), sizes), len(self._groups))
        ends = np.array(list(self._hazards))[pair].T
        table = self._groups.keys.take(group).reset_index(drop=True)
        for place, name in enumerate(["from_state", "to_state"]):
            table.insert(place, name, pd.Categorical.from_codes(ends[place], labels(self._states)))
        values = {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]}
        lower, upper = limits(values["estimate"], values["se"], self.ci, "log")
        return table.assign(**values, lower=lower, upper=upper)

    def plot(self, **options: Any) -> "Axes | NDArray[np.object_]":
        """Draw the curves. The options are those of ``ms.plot.cumulative_hazard``.

        Examples
        --------
        >>> import msmodels as ms
        >>> lex = ms.MultiStateModel({"Alive": {"Dead": 0.1}}).simulate("Alive", 10, n=200, rng=1)
        >>> ax = ms.nelson_aalen(lex).plot(at_risk=True)
        """
        from msmodels import plot

        return plot.cumulative_hazard(self, **options)

    def _heading(self) -> str:
        return f"Nelson-Aalen cumulative hazards on {self.timescale or 'time since entry'}"

    def _shown(self) -> pd.DataFrame:
        return self.to_frame()


def nelson_aalen(
    lex: Lexis,
    timescale: str | None = None,
    by: By = None,
    weights: str | ArrayLike | None = None,
    *,
    ci: float = 0.95,
) -> NelsonAalen:
    """Estimate the cumulative hazard of every transition that occurs.

    It warns if a risk set is empty for a while, or is tiny before it grows.

    Parameters
    ----------
    lex : Lexis
        The follow-up.
    timescale : str, optional
        The clock. By default, time since each person's entry.
    by : str or list of str, optional
        Columns that group the records.
    weights : str or array_like, optional
        Sampling weights. With them the variance is the infinitesimal jackknife over persons;
        without, it is Aalen's.
    ci : float
        The level of the limits, which are symmetric on the log scale.

    Returns
    -------
    NelsonAalen
        With ``to_frame(times)`` for the estimates, ``plot()``, and ``transitions`` for a model.

    Examples
    --------
    >>> import pandas as pd, msmodels as ms
    >>> people = pd.DataFrame({"years": [1, 2, 3, 3], "end": ["Dead", "Dead", "Well", "Well"]})
    >>> lex = ms.Lexis(people, {"t": 0}, {"t": "years"}, entry_state="Well", exit_state="end")
    >>> ms.nelson_aalen(lex).to_frame(times=[0, 2]).estimate.round(3).tolist()
    [0.0, 0.583]
    """
    ci = level(ci)
    records, weight = weighted(lex, Records.of(checked(lex)._records, timescale), weights)
    groups, group = Groups.of(lex.data, by, _COLUMNS, rows=records.row)
    pairs = records.transitions()
    if not pairs:
        raise MsmodelsError("The records have no transitions, so there is no hazard to estimate.")
    hazards: dict[tuple[int, int], list[Hazard]] = {pair: [] for pair in pairs}
    sparse, at_risk = [], []
    for number, in_group in enumerate(map(records.take, members(group, len(groups)))):
        jumps = Increments.of(in_group, weight[in_group.row])
        spans = in_group.origin, in_group.start, in_group.end, in_group.entering()
        at_risk.append(AtRisk(records.states, *spans))
        sparse += [text + groups.place(number) for text in jumps.sparse_risk_sets(None, None)]
        for pair, hazard in zip(pairs, _hazards(jumps, pairs, weights is not None), strict=True):
            hazards[pair].append(hazard)
    warn_if_sparse(sparse, "Increases across such times are unreliable: compare later times.")
    return NelsonAalen(
        timescale, ci, lex._layout, records.states, groups, hazards, uuid.uuid4().hex, at_risk
    )


def _hazards(jumps: Increments, pairs: list[tuple[int, int]], robust: bool) -> Iterator[Hazard]:
    records, squares = jumps.records, jumps.weights**2
    risk_squares = jumps.risk_sums(squares)
    for origin, target in pairs:
        events = jumps.event_sums(jumps.weights, origin, target)
        steps = np.flatnonzero(events)
        count, at_risk = events[steps], jumps.at_risk[steps, origin]
        share, left = count / at_risk, jumps.event_sums(squares, origin, target)[steps]
        spread = left * (1 - share) ** 2 + (risk_squares[steps, origin] - left).clip(0) * share**2
        if robust:
            variance = _robust_variance(jumps, origin, target, events)[steps]
            # Where all at risk have had the event, as one person does, the jackknife has no spread.
            variance[np.logical_and.accumulate(share > 1 - 1e-12)] = np.nan
        else:
            variance = np.cumsum(share / at_risk)
        last = records.end[records.origin == origin].max(initial=-np.inf)
        span = last, records.start[records.origin == origin].min(initial=np.inf)
        alone = spread / at_risk**2
        clustered = robust and _repeats(jumps, origin, target) and _far_above(variance, alone)
        yield Hazard(jumps.times[steps], at_risk, count, variance, alone, *span, clustered)


def _repeats(jumps: Increments, origin: int, target: int) -> bool:
    records = jumps.records
    persons = records.person[
        records.event & (records.origin == origin) & (records.target == target)
    ]
    return len(np.unique(persons)) < len(persons)


def _far_above(cumulative: Floats, alone: Floats) -> bool:
    """Whether errors from independent jumps are a fifth too small, along a third of the curve."""
    return bool(np.mean(0.8**2 * cumulative > np.cumsum(alone)) > 1 / 3)


def _robust_variance(jumps: Increments, origin: int, target: int, events: Floats) -> Floats:
    rows = jumps.records.origin == origin
    records, weights, stop = jumps.records.take(rows), jumps.weights[rows], jumps.sets.stop[rows]
    inverse_at_risk = jumps.inverse_at_risk[:, origin]
    event = records.event & (records.target == target)
    at_event = weights * np.append(0.0, inverse_at_risk)[stop] * event
    return Jackknife(
        np.ones((len(events), 1, 1)),
        compensator=(-events * inverse_at_risk**2)[:, None, None],
        person=records.person,
        risk_set=np.zeros_like(stop),
        weights=weights,
        first=jumps.sets.first[rows],
        stop=stop,
        initial=np.zeros((len(stop), 1)),
        at_event=at_event[:, None],
    ).variances()[1:, 0]
