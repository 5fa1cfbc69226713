"""`Prediction`: a study's summaries with their labels, and the further questions to it."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from msmodels.inputs._states import state_code
from msmodels.numerics._arrays import Floats
from msmodels.numerics._product_integral import discounted_length
from msmodels.prediction._runs import PROBABILITY, Columns, Runs
from msmodels.prediction.setup._totals import Totals, with_infinity
from msmodels.reporting._groups import labels
from msmodels.reporting._occupancy import Occupancy


def as_frame(columns: Mapping[str, Floats], index: pd.Index) -> pd.DataFrame:
    return pd.DataFrame({name: np.ravel(column) for name, column in columns.items()}, index)


class Prediction(Occupancy):
    """An `Occupancy` predicted by a model. It is returned by `MultiStateModel.predict`.

    `time_in_state` with a new ``discount`` solves or simulates again, with the same seed.

    Attributes
    ----------
    method : str
        "solve" or "simulate".
    simulation_se : DataFrame or None
        If lives were simulated, the Monte Carlo error of ``prob``. It is no part of ``se`` and
        the limits, which show the uncertainty of the parameters alone.
    numerical_error : float or None
        If the model was solved, an estimate of the largest error in ``prob``.

    Examples
    --------
    >>> import msmodels as ms
    >>> ms.MultiStateModel({"Alive": {"Dead": 0.1}}).predict("Alive", times=[5, 10])
    Occupancy (method: solve)
    state  Alive   Dead
    time
    5.0   0.6065 0.3935
    10.0  0.3679 0.6321
    """

    def __init__(self, runs: Runs, prob: Columns) -> None:
        self._runs, self._view, study = runs, runs.study.view, runs.study
        super().__init__(
            study.groups,
            study.times,
            study.view.states,
            prob["estimate"],
            method=study.method,
            integral=self._valued_time,
            se=prob.get("se"),
            lower=prob.get("lower"),
            upper=prob.get("upper"),
            ci=study.ci,
        )
        solved = study.method == "solve"
        self.simulation_se = None if solved else self._table(prob["simulation_se"])
        self.numerical_error = runs.error if solved else None

    def expected_transitions(self) -> pd.DataFrame:
        """The expected number of each transition in one life, up to each time.

        Returns
        -------
        DataFrame
            Rows are indexed by the groups, ``time``, ``from_state`` and ``to_state``. The columns
            are those of `time_in_state`.

        Examples
        --------
        >>> import msmodels as ms
        >>> model = ms.MultiStateModel({"Well": {"Ill": 1}, "Ill": {"Well": 3}})
        >>> model.predict("Well", times=10).expected_transitions().round(4)
                                  estimate
        time from_state to_state
        10.0 Well       Ill         7.5625
             Ill        Well        7.3125
        """
        pairs = self._view.pairs
        index = self._groups.index(pd.Index(self._times, name="time"), pd.RangeIndex(len(pairs)))
        *outer, pair = (index.get_level_values(i) for i in range(index.nlevels))
        origins, targets = zip(*pairs, strict=True)
        ends = [labels(origins, "from_state").take(pair), labels(targets, "to_state").take(pair)]
        batches = (totals.map(self._view.moves) for totals in self._runs.totals())
        # A move that no life can make twice has a probability.
        columns = self._runs.summarise(batches, (0.0, np.where(self._view.repeats, np.inf, 1.0)))
        return as_frame(columns, pd.MultiIndex.from_arrays([*outer, *ends]))

    def ever_entered(self, state: Hashable) -> pd.DataFrame:
        """The probability of having been in a state by each time. Those who start in it count.

        Parameters
        ----------
        state : label

        Returns
        -------
        DataFrame
            Rows as in ``prob``. The columns are those of `time_in_state`.

        Examples
        --------
        >>> import numpy as np, msmodels as ms
        >>> model = ms.MultiStateModel({"Well": {"Ill": 0.3, "Dead": 0.1}, "Ill": {"Well": 1}})
        >>> model.predict("Well", times=[1, np.inf]).ever_entered("Ill").round(4)
              estimate
        time
        1.0     0.2473
        inf     0.7500
        """
        view, graph = self._view, self._view.graph
        state_code(state, self._states)
        inside = [joint for joint in graph.states if view.reported[joint] == state]
        within, leads = np.array([joint in inside for joint in graph.states]), graph.reach()
        # Where lives can return, they are stopped, so that only the first entry counts.
        returns = leads[leads[within].any(axis=0) & ~within][:, within].any()
        stop_in = tuple(inside) if returns else ()
        entered = partial(replace(view, graph=graph.stopped_in(stop_in)).entered, inside=inside)
        batches = (totals.map(entered) for totals in self._runs.totals(stop_in=stop_in))
        return as_frame(self._runs.summarise(batches, PROBABILITY), self._index)

    def _time_parts(
        self, discount: float, values: Floats
    ) -> Iterator[Totals[tuple[Floats, Floats]]]:
        """For each batch of groups, valued time: its finite part and its multiple of infinity."""
        time = partial(self._view.time, discount=discount, values=values)
        return (totals.map(time) for totals in self._runs.totals(discount))

    def _valued_time(self, discount: float, values: Floats) -> Columns:
        batches = self._time_parts(discount, values)
        within = self._time_range(discount, values)
        return self._runs.summarise((parts.map(with_infinity) for parts in batches), within)

    def _time_range(self, discount: float, values: Floats) -> tuple[Floats, Floats]:
        """The least and the most that each sum of valued time can be."""
        span = discounted_length(0.0, self._times[-1], discount)
        low, high = values.min(axis=0), values.max(axis=0)
        return np.where(low == 0, 0, span) * low, np.where(high == 0, 0, span) * high

    def _columns(self) -> dict[str, pd.DataFrame | None]:
        return super()._columns() | {"simulation_se": self.simulation_se}

    def _heading(self) -> str:
        if self.simulation_se is None:
            return super()._heading()
        return (
            f"{super()._heading()}; simulation error up to {self.simulation_se.max(axis=None):.1g}"
        )
