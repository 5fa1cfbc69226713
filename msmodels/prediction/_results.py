"""The result of `MultiStateModel.predict`."""

from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from msmodels.inputs._arguments import position
from msmodels.numerics._arrays import Floats
from msmodels.prediction._runs import Columns, Runs
from msmodels.prediction.setup._study import View, with_infinity
from msmodels.reporting._groups import Groups, labels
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

    def __init__(self, runs: Runs, view: View, groups: Groups, prob: Columns) -> None:
        self._runs, self._view, study = runs, view, runs.study
        super().__init__(
            groups,
            study.times,
            view.states,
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
        columns = self._runs.summary(map(self._view.moves, self._runs.totals()))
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
        position("state", state, self._states)
        inside = [joint for joint in graph.states if view.own[joint] == state]
        held = np.isin(np.arange(len(graph.states)), [graph.number[joint] for joint in inside])
        leads = graph.reach()
        returns = leads[leads[held].any(axis=0) & ~held][:, held].any()
        if returns:
            exits = tuple(exit for exit in graph.exits if exit.origin not in inside)
            view = replace(view, graph=replace(graph, exits=exits))
        batches = self._runs.totals(stop_in=tuple(inside) if returns else ())
        return as_frame(self._runs.summary(view.entered(x, inside) for x in batches), self._index)

    def _time_parts(self, discount: float, values: Floats) -> Iterator[tuple[Floats, Floats]]:
        """For each batch of groups, valued time: its finite part and its multiple of infinity."""
        for totals in self._runs.totals(discount):
            finite, endless = self._view.time(totals, discount)
            yield finite @ values, endless @ values

    def _valued_time(self, discount: float, values: Floats) -> Columns:
        parts: Iterable[tuple[Floats, Floats]] = self._time_parts(discount, values)
        return self._runs.summary(with_infinity(*part) for part in parts)

    def _columns(self) -> dict[str, pd.DataFrame | None]:
        return super()._columns() | {"simulation_se": self.simulation_se}

    def _heading(self) -> str:
        if self.simulation_se is None:
            return super()._heading()
        return (
            f"{super()._heading()}; simulation error up to {self.simulation_se.max(axis=None):.1g}"
        )
