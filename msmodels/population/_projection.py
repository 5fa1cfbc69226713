"""`Projection`: the expected numbers of an open population, with their labels."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from msmodels.numerics._arrays import Floats
from msmodels.numerics.inference._intervals import limits_within
from msmodels.population._cells import Cells
from msmodels.population._project import Expected
from msmodels.prediction._follow import standard_errors
from msmodels.reporting._display import Displayed
from msmodels.reporting._groups import Groups, labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Projection(Displayed):
    """The expected numbers of an open population, as returned by `Population.project`.

    Attributes
    ----------
    counts : DataFrame
        Rows are indexed by the groups, the bands and time, with one column for each state. An
        absorbing state counts all who have entered it, in a missing band.
    se, lower, upper : DataFrame or None
        Shaped like ``counts``. They show the uncertainty of the rates, and not the chance in
        persons' lives.
    births : DataFrame
        Since the start, by time: ``estimate`` and, with intervals, ``se``, ``lower``, ``upper``.
    events : DataFrame
        The same for each transition, by time, ``from_state`` and ``to_state``.
    ci : float or None
        The level of the limits.

    Examples
    --------
    >>> import msmodels as ms
    >>> population = ms.Population(ms.MultiStateModel({"Alive": {"Dead": 0.01}}), births=0.02)
    >>> start = {"lex_state": "Alive", "Age": 30, "Per": 2000}
    >>> population.project(start, [2010, 2050], weights=1000).births.round(1)
            estimate
    time
    2010.0     210.3
    2050.0    1297.4
    """

    def __init__(self, cells: Cells, found: Expected, times: Floats, ci: float | None) -> None:
        description = cells.persons.description
        graph, self.ci = description.graph, ci
        self._age, self._calendar = description.age, description.calendar
        self._by, self._groups, self._times = (
            cells.groups,
            found.groups,
            pd.Index(times, name="time"),
        )
        self._states = labels(graph.states, "state")
        self._living = [state for state in graph.states if state not in graph.absorbing]
        self._tables = self._by_state(found.counts, found.groups)
        self.counts = self._tables["estimate"]
        self.se, self.lower, self.upper = map(self._tables.get, ("se", "lower", "upper"))
        by_band = found.counts.reshape(
            len(found.counts), len(self._by), -1, *found.counts.shape[2:]
        )
        self._all_bands = self._by_state(by_band.sum(axis=2), self._by)
        births = found.moves[..., description.births].sum(axis=-1)
        self.births = pd.DataFrame(self._columns(births), self._times)
        exits = graph.exits[: len(graph.exits) - len(description.births)]
        pairs = list(dict.fromkeys((exit.origin, exit.target) for exit in exits))
        member = np.array([[(x.origin, x.target) == pair for pair in pairs] for x in exits])
        moves = (found.moves[..., : len(exits)] @ member).reshape(len(births), -1)
        index = pd.MultiIndex.from_tuples(
            [(time, *pair) for time in times for pair in pairs],
            names=["time", "from_state", "to_state"],
        )
        self.events = pd.DataFrame(self._columns(moves), index)

    def _columns(self, values: Floats) -> dict[str, Floats]:
        estimate = values[0].clip(0)
        if self.ci is None:
            return {"estimate": estimate}
        se = standard_errors(values)
        lower, upper = limits_within(estimate, se, self.ci, 0.0, np.inf)
        return {"estimate": estimate, "se": se, "lower": lower, "upper": upper}

    def _by_state(self, values: Floats, groups: Groups) -> dict[str, pd.DataFrame]:
        index, flat = groups.index(self._times), values.reshape(len(values), -1, len(self._states))
        return {k: pd.DataFrame(x, index, self._states) for k, x in self._columns(flat).items()}

    def to_frame(self) -> pd.DataFrame:
        """A tidy frame of the counts, with a row for each group, band, time and state.

        Examples
        --------
        >>> import msmodels as ms
        >>> population = ms.Population(ms.MultiStateModel({"Alive": {"Dead": 0.01}}))
        >>> population.project({"lex_state": "Alive", "Age": 30, "Per": 2000}, 2010).to_frame()
             time  state  estimate
        0  2010.0  Alive  0.904837
        1  2010.0   Dead  0.095163
        """
        columns = {name: table.to_numpy().ravel() for name, table in self._tables.items()}
        return pd.DataFrame(columns, self._groups.index(self._times, self._states)).reset_index()

    def plot(self, *args: Any, **options: Any) -> "Axes | NDArray[np.object_]":
        """Draw the numbers over time. The options are those of ``ms.plot.projection``.

        Examples
        --------
        >>> import msmodels as ms
        >>> population = ms.Population(ms.MultiStateModel({"Alive": {"Dead": 0.01}}))
        >>> start = {"lex_state": "Alive", "Age": 30, "Per": 2000}
        >>> ax = population.project(start, range(2000, 2011)).plot()
        """
        from msmodels import plot

        return plot.projection(self, *args, **options)

    def pyramid(self, time: Any, **options: Any) -> "Axes | NDArray[np.object_]":
        """Draw the numbers by age at one time. The options are those of ``ms.plot.pyramid``.

        Parameters
        ----------
        time : float
            One of the projection's times.

        Examples
        --------
        >>> import msmodels as ms
        >>> population = ms.Population(ms.MultiStateModel({"Alive": {"Dead": 0.01}}), births=0.02)
        >>> start = {"lex_state": "Alive", "Age": 30, "Per": 2000}
        >>> ax = population.project(start, 2050, bands={"Age": 10}).pyramid(2050)
        """
        from msmodels import plot

        return plot.pyramid(self, time, **options)

    def _heading(self) -> str:
        limits = "" if self.ci is None else f", with {100 * self.ci:g}% intervals"
        return f"Projection: expected numbers on {self._calendar}{limits}"

    def _shown(self) -> pd.DataFrame:
        return self.counts
