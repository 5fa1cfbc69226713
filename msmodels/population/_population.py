"""`Population`: a multistate model with births and immigrants."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from msmodels._messages import collected_warnings, counted, some, unknown, warn
from msmodels.empirical._bands import Bands
from msmodels.errors import MsmodelsError
from msmodels.inputs._arguments import as_times
from msmodels.inputs._states import State, listed
from msmodels.inputs._table import as_table
from msmodels.lexis._lexis import Lexis
from msmodels.numerics._arrays import Floats
from msmodels.numerics._ties import tolerance
from msmodels.numerics.inference._intervals import level
from msmodels.numerics.parallel._chunks import Executor, Rng
from msmodels.population._align import Targets, find_factors
from msmodels.population._cells import Cells
from msmodels.population._description import Description, Persons, read_newborn, with_births
from msmodels.population._project import expected
from msmodels.population._projection import Projection
from msmodels.population._simulate import simulate
from msmodels.prediction._model import MultiStateModel
from msmodels.prediction.setup._read import start_frame
from msmodels.reporting._groups import By
from msmodels.transitions._transition import Transition, as_transition


class Population:
    """An open population: a multistate model with births and immigrants.

    Emigration is an absorbing state of the model.

    Parameters
    ----------
    model : MultiStateModel
    births : transition or dict, optional
        The birth rate of everyone living, and so 0 for men; or a rate for each state that has any.
    newborn : DataFrame, optional
        Rows of ``lex_state``, covariates and a ``share`` that sums to 1. A child starts at age 0.
    inherit : str or list of str
        What a child takes from its mother: covariates, or her ``lex_state`` at the birth.
    immigrants : DataFrame, optional
        Start rows whose `calendar` is their arrival, with the same column of weights as the start.
    age, calendar : str
        The names of the two clocks, which advance whether or not the model has them.

    Attributes
    ----------
    model : MultiStateModel
    factors : DataFrame or None
        After `align`: for each target, its transition, its period's ``start`` and ``end``, and
        the ``factor`` by which the rate was scaled.

    Examples
    --------
    >>> import msmodels as ms
    >>> population = ms.Population(
    ...     ms.MultiStateModel({"Alive": {"Dead": 0.015}}),
    ...     births=lambda f: 0.05 * (f["sex"] == "F"),
    ...     newborn={"sex": ["F", "M"], "share": [0.48, 0.52]},
    ... )
    >>> start = {"lex_state": "Alive", "Age": 30, "Per": 2000, "sex": ["F", "M"], "n": [1000, 800]}
    >>> population.project(start, 2050, weights="n", by="sex").counts.round()
    state        Alive   Dead
    sex time
    F   2050.0  1568.0  947.0
    M   2050.0  1565.0  877.0
    """

    def __init__(
        self,
        model: MultiStateModel,
        births: Any = None,
        newborn: Any = None,
        inherit: str | Sequence[str] = (),
        immigrants: Any = None,
        age: str = "Age",
        calendar: str = "Per",
    ) -> None:
        if not isinstance(model, MultiStateModel):
            raise MsmodelsError(f"model must be a MultiStateModel, not a {type(model).__name__}.")
        self.model, self._births = model, _read_births(model, births)
        self.factors: pd.DataFrame | None = None
        graph = with_births(model._graph, self._births, age, calendar)
        passed = tuple(map(str, [] if inherit is None else listed(inherit)))
        if not self._births and (newborn is not None or passed):
            raise MsmodelsError("newborn and inherit describe children, so births= is needed too.")
        kinds = (
            pd.DataFrame(index=[0])
            if newborn is None
            else as_table(newborn, "newborn", one_row=True)
        )
        if self._births:
            kinds = read_newborn(graph, kinds, passed, age, calendar)
        if immigrants is not None:
            empty = isinstance(immigrants, pd.DataFrame) and not len(immigrants)
            immigrants = None if empty else start_frame(graph, immigrants).copy()
        self._description = Description(graph, kinds, passed, immigrants, age, calendar)

    def project(
        self,
        start: Any,
        times: ArrayLike,
        weights: ArrayLike | str | None = None,
        bands: Bands = None,
        by: By = None,
        ci: float | None = None,
    ) -> Projection:
        """The expected numbers in each state, with no simulation.

        Parameters
        ----------
        start : DataFrame
            Rows with ``lex_state``, the age, one date for all, and covariates.
        times : float or array
            On the calendar.
        weights : column name, number or array, optional
            The persons that each row stands for; by default 1.
        bands : dict, optional
            For a clock, its breaks or a width, as in `rates`. A band holds its lower end.
        by : str or list of str, optional
            Columns that the start rows, the immigrants and the children all have.
        ci : float, optional
            The level of delta-method intervals, which show the uncertainty of the rates.

        Returns
        -------
        Projection

        Examples
        --------
        >>> import msmodels as ms
        >>> population = ms.Population(ms.MultiStateModel({"Alive": {"Dead": 0.01}}), births=0.02)
        >>> start = {"lex_state": "Alive", "Age": 30, "Per": 2000}
        >>> population.project(start, 2020, 1000, bands={"Age": [0, 15, 65]}).counts.round()
        state                 Alive   Dead
        Age          time
        [0.0, 15.0)  2020.0   317.0    0.0
        [15.0, 65.0) 2020.0   905.0    0.0
        nan          2020.0     0.0  221.0
        """
        ci = None if ci is None else level(ci)
        persons = Persons.read(self._description, start, weights, ci is not None)
        dates = self._dates(persons, times, "times")
        cells, met = (
            Cells.read(persons, (dates - persons.date).clip(0), by, bands),
            dict[str, None](),
        )
        found = expected(cells, ci is not None, met)
        for message in met:
            warn(message)
        return Projection(cells, found, dates, ci)

    def simulate(
        self,
        start: Any,
        until: Any,
        weights: ArrayLike | str | None = None,
        rng: Rng = None,
        executor: Executor | None = None,
    ) -> Lexis:
        """Draw the lives of everyone up to a date. Their mean is the projection.

        Parameters
        ----------
        start
            As in `project`.
        until : float or date
        weights : column name, number or array, optional
            A whole number of persons for each row; by default 1.
        rng, executor
            As in `MultiStateModel.simulate`. The same seed gives the same lives on any executor.

        Returns
        -------
        Lexis
            One record for each sojourn. ``lex_mother`` is the mother's ``lex_id``, and
            ``lex_source`` the start row. Immigrants have neither.

        Examples
        --------
        >>> import msmodels as ms
        >>> population = ms.Population(ms.MultiStateModel({"Alive": {"Dead": 0.01}}), births=0.02)
        >>> start = {"lex_state": "Alive", "Age": 30, "Per": 2000}
        >>> lives = population.simulate(start, 2050, weights=20_000, rng=1)
        >>> print(round(lives.data.lex_mother.count() / 20_000, 1))
        1.3
        """
        persons = Persons.read(self._description, start, weights)
        if len(dates := self._dates(persons, until, "until")) > 1:
            raise MsmodelsError(f"until must be one date, not {some(dates)}.")
        return simulate(persons, max(dates[0], persons.date), rng, executor)

    def align(
        self, start: Any, targets: Any, weights: ArrayLike | str | None = None
    ) -> "Population":
        """A population whose expected events meet given totals, such as an office's forecast.

        Parameters
        ----------
        start, weights
            As in `project`.
        targets : DataFrame
            ``from_state``, ``to_state``, Intervals in a column named as the calendar, and
            ``events``. Each row scales its rate in its period, for everyone alike.

        Returns
        -------
        Population
            With the scaled rates in ``model``, and ``factors``. Intervals take those as known.

        Examples
        --------
        >>> import pandas as pd, msmodels as ms
        >>> population = ms.Population(ms.MultiStateModel({"Alive": {"Dead": 0.01}}))
        >>> start = {"lex_state": "Alive", "Age": 30, "Per": 2000}
        >>> deaths = {"from_state": "Alive", "to_state": "Dead", "events": 200,
        ...           "Per": [pd.Interval(2000, 2010)]}
        >>> population.align(start, deaths, weights=1000).factors.round(4)
          from_state to_state   start     end  factor
        0      Alive     Dead  2000.0  2010.0  2.2314
        """
        if self.model._graph.processes:
            raise MsmodelsError("A combined model cannot be aligned. Scale its processes' rates.")
        calendar = self._description.calendar
        date = Persons.read(self._description, start, weights).date
        wanted = Targets.read(targets, self.model, calendar, date)

        def scaled(factors: Floats) -> "Population":
            return self._with_model(wanted.scaled(self.model, calendar, factors))

        def events(factors: Floats) -> Floats:
            return wanted.of(scaled(factors).project(start, wanted.times, weights).events.estimate)

        # Any warning of the rates is given when the result is used.
        with collected_warnings():
            factors = find_factors(wanted, events)
            aligned = scaled(factors)
        aligned.factors = pd.DataFrame(wanted.pairs, columns=["from_state", "to_state"])
        aligned.factors[["start", "end", "factor"]] = np.c_[wanted.left, wanted.right, factors]
        return aligned

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the population to a model file, with its rows of immigrants; `load` reads it.

        Parameters
        ----------
        path : str or path

        Examples
        --------
        >>> import tempfile, msmodels as ms
        >>> population = ms.Population(ms.MultiStateModel({"Alive": {"Dead": 0.01}}), births=0.02)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     population.save(f"{folder}/population.msm")
        ...     ms.load(f"{folder}/population.msm").model.states
        ['Alive', 'Dead']
        """
        from msmodels.storage._save import save

        save(self, path)

    def _with_model(self, model: MultiStateModel) -> "Population":
        one = self._description
        newborn = one.newborn if self._births else None
        return Population(
            model, self._births, newborn, one.inherit, one.immigrants, one.age, one.calendar
        )

    def _dates(self, persons: Persons, times: Any, name: str) -> Floats:
        dates = as_times(times, name, known=[persons.date])
        if dates[0] < persons.date - tolerance(persons.date):
            raise MsmodelsError(
                f"{name} must be on the calendar {self._description.calendar!r}, and not before "
                f"the start in {persons.date:g}; got {dates[0]:g}."
            )
        return dates

    def __repr__(self) -> str:
        one = self._description
        lines = [f"Population on {one.age} and {one.calendar}, of a {self.model!r}"]
        lines += [f"  births in {state}: {rate!r}" for state, rate in self._births.items()]
        lines += [f"  children inherit {some(one.inherit)}"] * bool(one.inherit)
        if one.immigrants is not None:
            lines.append(f"  {counted(len(one.immigrants), 'row')} of immigrants")
        return "\n".join(lines)


def _read_births(model: MultiStateModel, births: Any) -> dict[State, Transition]:
    living = [state for state in model.states if state not in model._graph.absorbing]
    if births is None:
        return {}
    try:
        if not isinstance(births, Mapping):
            return dict.fromkeys(living, as_transition(births))
        for state in set(births) - set(living):
            raise unknown("living state", state, living)
        return {state: as_transition(births[state]) for state in living if state in births}
    except MsmodelsError as error:
        raise MsmodelsError(f"births: {error}") from error
