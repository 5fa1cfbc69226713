"""Multistate life tables from rates that are constant within age groups."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from msmodels._messages import warn
from msmodels.empirical.life_tables._cohort import Cohort
from msmodels.empirical.life_tables._schedule import Schedule
from msmodels.errors import MsmodelsError
from msmodels.inputs._arguments import number, position
from msmodels.numerics._arrays import Floats
from msmodels.numerics.inference._intervals import level, limits, probability_limits
from msmodels.reporting._display import Displayed
from msmodels.reporting._groups import By, labels


class LifeTable(Displayed):
    """A multistate life table, as returned by :func:`life_table`.

    Each table is indexed by the groups, the age at the start of each age group, and states. It
    has the column ``estimate`` and, if events and exposures were given, ``se``, ``lower`` and
    ``upper``. Time is counted in the living states: those that have rates of their own.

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
        tables = [
            Cohort(schedule, method, start, group).estimates() for group in range(len(self._groups))
        ]
        self._values = {name: np.stack([t[name] for t in tables], axis=1) for name in tables[0]}
        edges, living = schedule.edges, schedule.states[: schedule.living]
        self._ages, self._living = pd.Index(edges[:-1], name=age), labels(living, "state")
        self.probabilities = self._table(
            "probabilities",
            [self._ages, labels(living, "from_state"), labels(schedule.states, "to_state")],
        )
        reached = pd.Index(edges[np.isfinite(edges)], name=age)
        self.survivors = radix * self._table(
            "survivors", [reached, labels(schedule.states, "state")]
        )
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
        The state at the first age, or the shares of the states. By default the first state.
    radix : float
        The size of the cohort.
    by : str or list of str, optional
        The columns that tell tables apart. By default all other columns. Events and exposures
        are summed over those left out.
    end : float, optional
        The age at which to close the table.
    ci : float
        The level of the limits, which come from Poisson errors of the events by the delta method.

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
    radix, ci = number(radix, "radix", positive=True), level(ci)
    schedule = Schedule.read(rates, age, by, end)
    table = LifeTable(schedule, age, method, _start_mix(start, schedule.states), radix, ci)
    holes = np.argwhere(np.isnan(schedule.rates))
    if len(holes):
        group, band, pair = holes[0]
        origin, target = (schedule.states[s[pair]] for s in (schedule.origin, schedule.target))
        warn(
            f"{len(holes):,} rate(s) have no exposure or are missing, and are taken as 0; the "
            f"first is {origin} -> {target} at {age} {schedule.edges[band]:g}"
            f"{schedule.groups.place(group)}. Use wider age groups, or fewer of them."
        )
    return table


def _start_mix(start: Any, states: list[Hashable]) -> Floats:
    if not isinstance(start, Mapping | pd.Series):
        return np.eye(len(states))[0 if start is None else position("state", start, states)]
    mix = np.zeros(len(states))
    for state, share in start.items():
        mix[position("state", state, states)] = number(share, f"The share of {state!r} in start")
    if mix.min() < 0 or not mix.any():
        raise MsmodelsError("The shares in start must not be negative, nor all 0.")
    return mix / mix.sum()
