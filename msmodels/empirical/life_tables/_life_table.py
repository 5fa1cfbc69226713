"""Multistate life tables from rates that are constant within age groups."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from msmodels._messages import some, warn
from msmodels.empirical.life_tables._schedule import Schedule
from msmodels.empirical.life_tables._states import first_state
from msmodels.errors import MsmodelsError
from msmodels.inputs._arguments import as_number, position
from msmodels.inputs._states import state_code
from msmodels.numerics._arrays import Floats, Ints
from msmodels.numerics._product_integral import exponential, generator, propagate, time_without_end
from msmodels.numerics.inference._intervals import level, limits, probability_limits
from msmodels.reporting._display import Displayed
from msmodels.reporting._groups import By, labels

#: The step of the delta method's central differences, as a share of each rate.
_RELATIVE_STEP = 1e-5
_CELLS_AT_A_TIME = 2**20


class LifeTable(Displayed):
    """A multistate life table, as returned by :func:`life_table`.

    Each table is indexed by the groups, the age at the start of each age group, and states. It
    has the column ``estimate`` and, if events and exposures were given, ``se``, ``lower`` and
    ``upper``. Time is counted in the living states: those that have rates out of them.

    Attributes
    ----------
    probabilities : DataFrame
        Of being in ``to_state`` at the end of the age group, for someone in ``from_state`` at
        its start.
    survivors : DataFrame
        The number in each state at each age, and at the end of a table that is not open-ended.
    person_years : DataFrame
        The time that the cohort spends in each state within the age group.

    Examples
    --------
    >>> import pandas as pd, msmodels as ms
    >>> table = ms.life_table(pd.DataFrame({"age": [0, 50], "rate": [0.002, 0.04]}), "age")
    >>> table.survivors.estimate.unstack().round()
    state     Alive    Dead
    age
    0.0    100000.0     0.0
    50.0    90484.0  9516.0
    """

    def __init__(
        self, schedule: Schedule, age: str, method: str, start: Floats, radix: float, ci: float
    ) -> None:
        self._groups, self._method, self._ci = schedule.groups, method, ci
        cohorts = (_Cohort(schedule, method, start, group) for group in range(len(self._groups)))
        tables = [cohort.estimates() for cohort in cohorts]
        self._values = {name: np.stack([t[name] for t in tables], axis=1) for name in tables[0]}
        edges, states = pd.Index(schedule.edges, name=age), labels(schedule.states, "state")
        self._ages, self._living = edges[:-1], labels(schedule.states[: schedule.living], "state")
        pairs = self._living.rename("from_state"), states.rename("to_state")
        self._widths = np.diff(schedule.edges)
        self.probabilities = self._table("probabilities", [self._ages, *pairs])
        self.survivors = radix * self._table("survivors", [edges[np.isfinite(edges)], states])
        self.person_years = radix * self._table("person_years", [self._ages, self._living])

    def expectancy(self, *, status_based: bool = False, total: bool = False) -> pd.DataFrame:
        """The expected time in each living state from each age to the end of the table.

        Parameters
        ----------
        status_based : bool
            For someone in each ``from_state`` at that age. By default it is population-based:
            for the cohort's mix of living states at that age.
        total : bool
            Sum over the states, with the interval of that sum.

        Examples
        --------
        >>> import pandas as pd, msmodels as ms
        >>> table = ms.life_table(pd.DataFrame({"age": [0, 50], "rate": [0.002, 0.04]}), "age")
        >>> table.expectancy(total=True).round(1)
              estimate
        age
        0.0       70.2
        50.0      25.0
        """
        name = ("status" if status_based else "population") + ("_total" if total else "")
        origins = [self._living.rename("from_state")] if status_based else []
        return self._table(name, [self._ages, *origins, *([] if total else [self._living])])

    def _table(self, name: str, levels: list[pd.Index]) -> pd.DataFrame:
        estimate, *errors = (values.ravel() for values in self._values[name])
        columns = {"estimate": estimate}
        for se in errors:
            rule = probability_limits if name in ("probabilities", "survivors") else limits
            lower, upper = rule(estimate, se, self._ci)
            if rule is limits:  # no time is longer than the ages that it is counted over
                ahead = self._widths[::-1].cumsum()[::-1]
                longest = (self._widths if name == "person_years" else ahead)[:, None]
                by_age = upper.reshape(len(self._groups), len(longest), -1)
                upper = np.minimum(by_age, longest).ravel()
            columns |= {"se": se, "lower": lower.clip(0), "upper": upper}
        return pd.DataFrame(columns, self._groups.index(*levels))

    def _heading(self) -> str:
        return f"Life table ({self._method} method): expected time in each state from each age"

    def _shown(self) -> pd.DataFrame:
        return self.expectancy()


def life_table(
    rates: pd.DataFrame,
    age: str,
    method: str = "exponential",
    start: Hashable | Mapping[Any, float] | pd.Series | None = None,
    radix: float = 100_000,
    *,
    by: By = None,
    end: float | None = None,
    ci: float = 0.95,
    per: float | None = None,
) -> LifeTable:
    """Build a multistate life table from rates by age.

    Parameters
    ----------
    rates : DataFrame
        As from :func:`rates`: ``from_state``, ``to_state``, the ages, and ``events`` and
        ``exposure``. In place of those two, ``estimate`` or ``rate`` gives known rates per unit
        of time. With no states, the table is of "Alive" and "Dead". An age group with no rate
        gets 0, and a warning.
    age : str
        The column of age groups: intervals, or lower ends with the last group open-ended. The
        table begins at the first finite age.
    method : {"exponential", "linear"}
        Constant rates within each age group, or events spread evenly over it. An open-ended
        group has constant rates with both.
    start : label or mapping, optional
        The state at the first age, or the shares of the states. By default the first state
        from which all living states are reached.
    radix : float
        The size of the cohort.
    by : str or list of str, optional
        The columns that tell tables apart. By default all other columns. Events and exposures
        are summed over those left out.
    end : float, optional
        The age at which to close the table.
    ci : float
        The level of the limits, which come from Poisson errors of the events by the delta method.
    per : float, optional
        The person-time that given rates refer to, such as 1000. By default it is 1, with a
        warning if they look too high for that.

    Returns
    -------
    LifeTable
        With ``probabilities``, ``survivors``, ``person_years`` and ``expectancy()``.

    Examples
    --------
    >>> import pandas as pd, msmodels as ms
    >>> rates = pd.DataFrame({"from_state": list("HHII"), "to_state": list("IDHD"), "age": 0,
    ...                       "rate": [0.12, 0.03, 0.06, 0.06]})
    >>> ms.life_table(rates, "age", start="I").expectancy().round(2)
               estimate
    age state
    0.0 H          5.56
        I         13.89
    """
    position("method", method, ["exponential", "linear"])
    radix, ci = as_number(radix, "radix", positive=True), level(ci)
    per = None if per is None else as_number(per, "per", positive=True)
    schedule = Schedule.read(rates, age, by, end, per)
    table = LifeTable(schedule, age, method, _start_mix(start, schedule), radix, ci)
    _warn_of_unit(schedule, table)
    missing = np.argwhere(np.isnan(schedule.rates))
    if len(missing):
        group, band, pair = missing[0]
        origin, target = (schedule.states[s[pair]] for s in (schedule.origin, schedule.target))
        warn(
            f"{len(missing):,} rate(s) have no exposure or are missing, and are taken as 0; the "
            f"first is {origin} -> {target} at {age} {schedule.edges[band]:g}"
            f"{schedule.groups.place(group)}. Use wider age groups, or fewer of them."
        )
    return table


def _warn_of_unit(schedule: Schedule, table: LifeTable) -> None:
    """High rates are sound on their own, but not if nobody lives to the ages that follow."""
    if schedule.unsure_unit is None:
        return
    (name, likely), edges = schedule.unsure_unit, schedule.edges
    life = table._values["population_total"][0, :, 0].max()
    alive = table._values["survivors"][0, :, len(edges) - 2, : schedule.living].sum(axis=1).max()
    too_short = alive < 1e-9 and life < 0.05 * (edges[-2] - edges[0])
    last = schedule.rates[:, -1]
    if too_short or (likely and life < min(1, (edges[-1] - edges[0]) / 2)):
        warn(
            f"With {name!r} as rates per unit of age, the life expectancy at {edges[0]:g} is only "
            f"{life:.2g}. If they are per 1,000, pass per=1000; if they are right, pass per=1."
        )
    elif (
        len(edges) > 3
        and edges[-2] < 105
        and last.size
        and (last == 1).all()
        and (schedule.rates[:, -2] < 1).all()
    ):
        warn(
            f"The column {name!r} ends in exactly 1, as probabilities of dying do. A probability q "
            "over a width h is the rate -log(1 - q) / h. If they are rates, pass per=1."
        )


def _start_mix(
    start: Hashable | Mapping[Hashable, float] | pd.Series | None, schedule: Schedule
) -> Floats:
    states = schedule.states
    if start is None:
        totals = np.nansum(schedule.rates, axis=(0, 1))
        start = states[
            first_state(states, schedule.living, schedule.origin, schedule.target, totals)
        ]
    if not isinstance(start, Mapping | pd.Series):
        return np.eye(len(states))[state_code(start, states)]
    mix = np.zeros(len(states))
    for state, share in start.items():
        mix[state_code(state, states)] = as_number(share, f"The share of {state!r} in start")
    if mix.min() < 0 or not mix.any():
        raise MsmodelsError("The shares in start must not be negative, nor all 0.")
    return mix / mix.sum()


@dataclass(frozen=True)
class _Cohort:
    """The arithmetic of one group's life table, and its errors by the delta method."""

    schedule: Schedule
    method: str
    start: Floats
    group: int

    def estimates(self) -> dict[str, Floats]:
        """Each table's values and, if the rates have errors, their errors."""
        rates = np.nan_to_num(self.schedule.rates[self.group])
        steps, spent = self._age_groups(rates, np.arange(len(rates)), check=True)
        values = self._tables(steps, spent)
        if self.schedule.se is None:
            return {name: value[None] for name, value in values.items()}
        variance = {name: 0 * value for name, value in values.items()}
        for change in self._changes(rates, self.schedule.se[self.group], steps, spent):
            for name, each in change.items():
                variance[name] += np.sum(each**2, axis=0)
        return {name: np.stack([values[name], np.sqrt(variance[name])]) for name in values}

    def _changes(
        self, rates: Floats, se: Floats, steps: Floats, spent: Floats
    ) -> Iterator[dict[str, Floats]]:
        """How the tables change with each rate, per standard error of that rate."""
        cells = np.argwhere(rates > 0)
        size = max(1, _CELLS_AT_A_TIME // steps.size)
        for first in range(0, len(cells), size):
            band, pair = cells[first : first + size].T
            each, sides = np.arange(len(band)), []
            for factor in (1 + _RELATIVE_STEP, 1 - _RELATIVE_STEP):
                perturbed = rates[band]
                perturbed[each, pair] *= factor
                step, time = (np.repeat(x[None], len(band), axis=0) for x in (steps, spent))
                step[each, band], time[each, band] = self._age_groups(perturbed, band)
                sides.append(self._tables(step, time))
            scale = se[band, pair] / (2 * _RELATIVE_STEP * rates[band, pair])
            yield {name: ((up - sides[1][name]).T * scale).T for name, up in sides[0].items()}

    def _age_groups(self, rates: Floats, band: Ints, check: bool = False) -> tuple[Floats, Floats]:
        """The step over each age group, and the time spent in it in each living state."""
        schedule, size = self.schedule, len(self.schedule.states)
        matrix = np.zeros((len(rates), size, size))
        matrix[:, schedule.origin, schedule.target] = rates
        width = np.diff(schedule.edges)[band]
        open_ended = np.isinf(width)
        width = np.where(open_ended, 0.0, width)[:, None, None]
        steps, share = (exponential if self.method == "exponential" else _linear)(width * matrix)
        spent = (width * share)[..., : schedule.living]
        spent[open_ended] = time_without_end(matrix[open_ended])[..., : schedule.living]
        if check:
            self._check(steps, spent)
        steps[open_ended, :, : schedule.living] = 0.0
        absorbed = spent[open_ended] @ matrix[open_ended, : schedule.living, schedule.living :]
        steps[open_ended, :, schedule.living :] += absorbed
        return steps.clip(0, 1), spent

    def _check(self, steps: Floats, spent: Floats) -> None:
        schedule, place = self.schedule, self.schedule.groups.place(self.group)
        stuck = np.flatnonzero(np.isinf(spent[-1]).any(axis=0))
        if len(stuck):
            raise MsmodelsError(
                f"In the open-ended age group from {schedule.edges[-2]:g}{place}, no rate leads "
                f"from {some(schedule.states[s] for s in stuck)} to an absorbing state, so time "
                "there has no end. Close the table with end=, or start that group earlier."
            )
        for band in np.flatnonzero((steps < -1e-12).any(axis=(1, 2))):
            raise MsmodelsError(
                "The linear method gives a negative probability in the age group from "
                f"{schedule.edges[band]:g}{place}: a rate is too high for its width. Use "
                "method='exponential', or narrower groups."
            )

    def _tables(self, steps: Floats, spent: Floats) -> dict[str, Floats]:
        """Everything that follows from the age groups. Leading axes are batches."""
        living, ages = self.schedule.living, np.isfinite(self.schedule.edges).sum()
        survivors = propagate(self.start[None], steps)
        # Backwards from the last age, and transposed so that the steps act on rows.
        back_steps, back_spent = (x[..., ::-1, :, :].swapaxes(-1, -2) for x in (steps, spent))
        ahead = propagate(np.zeros(back_spent.shape[-2:]), back_steps, back_spent)
        status = ahead[..., :0:-1, :, :living].swapaxes(-1, -2)
        alive = survivors[..., :-1, :, :living]
        total_alive = alive.sum(axis=-1)
        population = (alive @ status)[..., 0, :] / np.where(total_alive > 0, total_alive, np.nan)
        return {
            "probabilities": steps[..., :living, :],
            "survivors": survivors[..., :ages, 0, :],
            "person_years": (survivors[..., :-1, :, :] @ spent)[..., 0, :],
            "status": status,
            "status_total": status.sum(axis=-1),
            "population": population,
            "population_total": population.sum(axis=-1),
        }


def _linear(hazards: Floats) -> tuple[Floats, Floats]:
    """As ``exponential``, when the numbers in each state change linearly over the interval."""
    identity = np.eye(hazards.shape[-1])
    share = np.asarray(np.linalg.inv(identity - generator(hazards) / 2), dtype=float)
    return 2 * share - identity, share
