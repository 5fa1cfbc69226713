"""`LifeTable`, and ``ms.life_table``, which builds one from rates or probabilities by age."""

from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from msmodels._messages import warn
from msmodels.empirical.life_tables._cohort import FromSchedule, Source
from msmodels.empirical.life_tables._prevalence import Prevalence
from msmodels.empirical.life_tables._schedule import Schedule
from msmodels.empirical.life_tables._start import read_start
from msmodels.inputs._arguments import as_number, position
from msmodels.numerics._arrays import Floats
from msmodels.numerics.inference._intervals import level, limits, probability_limits
from msmodels.reporting._display import Displayed
from msmodels.reporting._groups import By, Groups, labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class LifeTable(Displayed):
    """A multistate life table, as returned by :func:`life_table` and `MultiStateModel.life_table`.

    Each table is indexed by the groups, the age at the start of each age group, and states. It
    has the column ``estimate`` and, if the rates have errors, ``se``, ``lower`` and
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
        self,
        source: Source,
        groups: Groups,
        edges: pd.Index,
        states: Sequence[Hashable],
        living: int,
        *,
        method: str,
        radix: float,
        ci: float,
    ) -> None:
        self._source, self._groups, self._method, self._ci = source, groups, method, ci
        self._edges, self._states, self._radix = edges, labels(states, "state"), radix
        self._ages, self._living = edges[:-1], labels(states[:living], "state")
        self._widths = np.diff(edges)
        finite = np.isfinite(edges)
        survivors = source.table("survivors")[:, :, finite]
        self.survivors = radix * self._frame(survivors, [edges[finite], self._states])
        years = source.table("person_years")
        self.person_years = radix * self._frame(years, [self._ages, self._living], self._widths)

    @cached_property
    def probabilities(self) -> pd.DataFrame:
        pairs = self._living.rename("from_state"), self._states.rename("to_state")
        return self._frame(self._source.table("probabilities"), [self._ages, *pairs])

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
        levels = [self._ages, *origins, *([] if total else [self._living])]
        return self._frame(self._source.table(name), levels, self._ages_left)

    def sullivan(self, prevalence: pd.Series | pd.DataFrame) -> pd.DataFrame:
        """The years free of ill health from each age on, by Sullivan's method.

        Each age group's person-years, in all living states, are shared out by a prevalence.

        Parameters
        ----------
        prevalence : Series or DataFrame
            The share in ill health, indexed by the age groups' lower ends and by any of the
            table's groups. A frame of ``cases`` and ``n`` adds their binomial error. Ages given
            as intervals, or as labels such as "65-74", may span several age groups.

        Returns
        -------
        DataFrame
            Indexed by the groups and age. The errors are those of the survey and of the table.

        Examples
        --------
        >>> import pandas as pd, msmodels as ms
        >>> table = ms.life_table(pd.DataFrame({"age": [0, 50], "rate": [0.002, 0.04]}), "age")
        >>> table.sullivan(pd.Series({0: 0.05, 50: 0.3})).round(1)
              estimate
        age
        0.0       61.0
        50.0      17.5
        """
        survey = Prevalence.read(prevalence, self._groups, self._edges.to_numpy(), self._ages.name)
        values = self._source.weighted_expectancy(1 - survey.share[survey.row])
        if survey.variance is not None:
            years, alive = (self._source.table(name)[0] for name in ("person_years", "alive"))
            variance = survey.survey_variance(years.sum(axis=-1)) / alive**2
            values = np.stack([values[0], np.sqrt(variance + np.square(values[1:]).sum(axis=0))])
        return self._frame(values, [self._ages], self._ages_left)

    def plot(self, *args: Any, **options: Any) -> "Axes | NDArray[np.object_]":
        """Draw the table and return the Axes. The options are those of ``ms.plot.life_table``.

        Examples
        --------
        >>> import pandas as pd, msmodels as ms
        >>> from matplotlib.figure import Figure
        >>> table = ms.life_table(pd.DataFrame({"age": [0, 50], "rate": [0.002, 0.04]}), "age")
        >>> ax = table.plot(ax=Figure().subplots())
        """
        from msmodels import plot

        return plot.life_table(self, *args, **options)

    @property
    def _ages_left(self) -> Floats:
        return self._widths[::-1].cumsum()[::-1]

    def _frame(
        self, values: Floats, levels: list[pd.Index], longest: Floats | None = None
    ) -> pd.DataFrame:
        """Probabilities, or times that cannot exceed the ``longest`` of their age."""
        estimate, *errors = (each.ravel() for each in values)
        columns = {"estimate": estimate}
        for se in errors:
            rule = probability_limits if longest is None else limits
            lower, upper = rule(estimate, se, self._ci)
            if longest is not None:
                by_age = upper.reshape(len(self._groups), len(longest), -1)
                upper = np.minimum(by_age, longest[:, None]).ravel()
            columns |= {"se": se, "lower": lower.clip(0), "upper": upper}
        return pd.DataFrame(columns, self._groups.index(*levels))

    def _heading(self) -> str:
        return f"Life table ({self._method}): expected time in each state from each age"

    def _shown(self) -> pd.DataFrame:
        return self.expectancy()


def life_table(
    rates: pd.DataFrame,
    age: str,
    method: str = "exponential",
    start: Hashable | Mapping[Any, float] | pd.Series | pd.DataFrame | None = None,
    radix: float = 100_000,
    *,
    by: By = None,
    end: float | None = None,
    ci: float = 0.95,
    per: float | None = None,
    a: ArrayLike | str | Mapping[Any, float] | None = None,
) -> LifeTable:
    """Build a multistate life table from rates or probabilities by age.

    Parameters
    ----------
    rates : DataFrame
        As from :func:`rates`: ``from_state``, ``to_state``, the ages, and ``events`` and
        ``exposure``. In place of those two, ``estimate`` or ``rate`` gives known rates per unit
        of time, or ``q`` the probability of being in ``to_state`` at the end of the age group. An
        open-ended group needs a rate or counts. With no states, the table is of "Alive" and
        "Dead". An age group with no rate gets 0, and a warning.
    age : str
        The column of age groups: intervals, labels such as "0", "1-4" and "85+", or lower ends
        with the last group open-ended. The table begins at the first finite age.
    method : {"exponential", "linear"}
        Constant rates within each age group, or events spread evenly over it. An open-ended
        group has constant rates with both.
    start : label, mapping or DataFrame, optional
        The state at the first age, or the shares of the states. By default the first state
        from which all living states are reached. For groups that differ, map each to its own
        start, or give a frame with a row for each group and a column for each state.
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
    a : float, str, mapping or array, optional
        Chiang's a: the fraction of the age group lived by those who die in it. A number, a
        column, or values by age. Where there is none, ``method`` applies; with ``q``, 0.5.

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
    schedule = Schedule.read(rates, age, by, end, per, a)
    source = FromSchedule(schedule, method, read_start(start, schedule))
    _warn_of_unit(schedule, source)
    schedule.warn_of_missing(age)
    shape = schedule.groups, pd.Index(schedule.edges, name=age), schedule.states, schedule.living
    how = f"{method} method" if np.isnan(schedule.a).all() else "with Chiang's a"
    how = how if np.isnan(schedule.q).all() else "from probabilities"
    return LifeTable(source, *shape, method=how, radix=radix, ci=ci)


def _warn_of_unit(schedule: Schedule, source: Source) -> None:
    """High rates are sound on their own, but not if nobody lives to the ages that follow."""
    if schedule.unsure_unit is None:
        return
    (name, likely), edges = schedule.unsure_unit, schedule.edges
    life = source.table("population_total")[0, :, 0].max()
    alive = source.table("survivors")[0, :, len(edges) - 2, : schedule.living].sum(axis=1).max()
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
            f"The column {name!r} ends in exactly 1, as probabilities of dying do. If they are "
            "probabilities, name the column 'q'. If they are rates, pass per=1."
        )
