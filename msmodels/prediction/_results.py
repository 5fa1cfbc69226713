"""`Prediction`: a study's summaries with their labels, and the further questions to it."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from msmodels.prediction.questions._derived import Function, derived
from msmodels.prediction.questions._predicted import Predicted
from msmodels.prediction.questions._worths import Worth
from msmodels.prediction.setup._totals import with_infinity
from msmodels.reporting._groups import labels
from msmodels.reporting._occupancy import Occupancy, as_frame, read_discount
from msmodels.reporting._shares import Band, Columns, Shares


class Prediction(Occupancy):
    """An `Occupancy` predicted by a model. It is returned by `MultiStateModel.predict`.

    Most questions to it are answered from what it keeps. `quantile`, a worth that is a function,
    a new ``discount`` and a new horizon solve or simulate again, with the same seed.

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

    _source: Predicted

    def __init__(
        self,
        source: Predicted,
        shares: Shares | None = None,
        band: Band | None = None,
        columns: Columns | None = None,
    ) -> None:
        super().__init__(source, shares, band, columns)
        self.simulation_se = self._tables.get("simulation_se")
        self.numerical_error = source.error(self._shares) if self.method == "solve" else None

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
        columns = self._source.runs.summarise(self._source.moves(self._shares))
        times, pairs = pd.Index(self._times, name="time"), self._source.view(self._shares).pairs
        return as_frame(
            columns, with_pairs(self._groups.index(times, pd.RangeIndex(len(pairs))), pairs)
        )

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
        batches = self._source.entered(self._shares, state)
        return as_frame(self._source.runs.summarise(batches), self._index)

    def expected_value(
        self,
        states: Mapping[Hashable, Worth] | None = None,
        transitions: Mapping[tuple[Hashable, Hashable], Worth] | None = None,
        discount: float = 0,
    ) -> pd.DataFrame:
        """The expected total of costs or utilities, up to the last time.

        A worth is a number, or a function of the frame of current clocks and covariates.

        Parameters
        ----------
        states : dict, optional
            The worth of a unit of time in each state.
        transitions : dict, optional
            For (from_state, to_state), the worth of making that move once. A function sees the
            clocks as they are just before the move.
        discount : float
            A continuous rate, as in `time_in_state`.

        Returns
        -------
        DataFrame
            A row for each group, with the columns of `time_in_state`.

        Examples
        --------
        >>> import numpy as np, msmodels as ms
        >>> model = ms.MultiStateModel({"Well": {"Ill": 0.1}, "Ill": {"Dead": 0.5}})
        >>> risk = model.predict("Well", np.inf)
        >>> risk.expected_value({"Ill": 1000}, {("Well", "Ill"): 5000}).round()
           estimate
        0    7000.0
        """
        parts = self._source.value(self._shares, states, transitions, read_discount(discount))
        columns = self._source.runs.summarise(one.map(with_infinity) for one in parts)
        return as_frame(columns, self._groups.index())

    def derive(self, function: Function) -> pd.DataFrame:
        """Any function of the probabilities, with its interval.

        Parameters
        ----------
        function : callable
            From a table shaped as ``prob`` to a number or a Series. It is called for each draw.
            For the delta method it must be smooth, and the limits are symmetric.

        Returns
        -------
        DataFrame
            One row, or a row for each label of the Series, with the columns of `time_in_state`.

        Examples
        --------
        >>> import msmodels as ms
        >>> risk = ms.MultiStateModel({"Alive": {"Dead": 0.1}}).predict("Alive", [5, 10])
        >>> risk.derive(lambda prob: prob.loc[10, "Alive"] / prob.loc[5, "Alive"]).round(4)
           estimate
        0    0.6065
        """
        [totals], index = derived(function, [self._source.prob_totals(self._shares)], self.prob)
        columns = self._source.runs.summarise([totals])
        return as_frame(columns, pd.RangeIndex(1) if index is None else index)

    def _heading(self) -> str:
        if self.simulation_se is None:
            return super()._heading()
        return (
            f"{super()._heading()}; simulation error up to {self.simulation_se.max(axis=None):.1g}"
        )


def with_pairs(index: pd.Index, pairs: list[tuple[Hashable, Hashable]]) -> pd.MultiIndex:
    """The index with its last level, of places among the pairs, as their two states."""
    *outer, pair = (index.get_level_values(i) for i in range(index.nlevels))
    ends = (
        labels((x[i] for x in pairs), name) for i, name in enumerate(["from_state", "to_state"])
    )
    return pd.MultiIndex.from_arrays([*outer, *(end.take(np.asarray(pair)) for end in ends)])
