"""Predicted risks against the Aalen-Johansen estimate, in groups of similar predicted risk."""

from dataclasses import dataclass
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from msmodels._messages import warn
from msmodels.diagnostics._twins import columns_read
from msmodels.empirical._aalen_johansen import aalen_johansen
from msmodels.errors import MsmodelsError
from msmodels.inputs._states import State, state_code
from msmodels.lexis._lexis import Lexis, checked
from msmodels.numerics._arrays import Floats, Ints
from msmodels.numerics.inference._intervals import level
from msmodels.numerics.parallel._chunks import Executor, Rng
from msmodels.reporting._display import Displayed
from msmodels.scoring._models import Candidate, observed_moves
from msmodels.scoring._outcomes import censoring_clock, scoring_times

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class CalibrationCheck(Displayed):
    """Predicted and observed risks by group. It is returned by :func:`check_calibration`.

    Attributes
    ----------
    state : label
    time : float
        Since entry.

    Examples
    --------
    >>> import msmodels as ms
    >>> model = ms.MultiStateModel({"Alive": {"Dead": 0.1}})
    >>> check = ms.check_calibration(model, model.simulate("Alive", 10, n=500, rng=1), 5, "Dead")
    >>> check.state, check.time
    ('Dead', 5.0)
    """

    state: State
    time: float
    _table: pd.DataFrame

    def to_frame(self) -> pd.DataFrame:
        """A row for each group, from the lowest risk up.

        ``predicted`` is the mean risk of its ``persons``. ``observed`` is their Aalen-Johansen
        estimate, to which ``se``, ``lower`` and ``upper`` belong.

        Examples
        --------
        >>> import msmodels as ms
        >>> model = ms.MultiStateModel({"Alive": {"Dead": 0.1}})
        >>> lex = model.simulate("Alive", 10, n=500, rng=1)
        >>> list(ms.check_calibration(model, lex, 5, "Dead").to_frame())
        ['persons', 'predicted', 'observed', 'se', 'lower', 'upper']
        """
        return self._table.copy()

    def plot(self, **options: Any) -> "Axes":
        """Draw observed against predicted. The options are those of ``ms.plot.calibration``.

        Examples
        --------
        >>> import msmodels as ms
        >>> model = ms.MultiStateModel({"Alive": {"Dead": 0.1}})
        >>> lex = model.simulate("Alive", 10, n=500, rng=1)
        >>> ax = ms.check_calibration(model, lex, 5, "Dead").plot()
        """
        from msmodels import plot

        return plot.calibration(self, **options)

    def _heading(self) -> str:
        return f"Probability of {self.state} at {self.time:g}, by group of predicted risk"

    def _shown(self) -> pd.DataFrame:
        return self._table


def check_calibration(
    model: Any,
    lex: Lexis,
    time: float,
    state: State,
    groups: int = 10,
    *,
    ci: float = 0.95,
    rng: Rng = None,
    executor: Executor | None = None,
) -> CalibrationCheck:
    """Set predicted risks beside the Aalen-Johansen estimate, by quantile group of the risk.

    It warns if follow-up ends by a clock that the rates depend on.

    Parameters
    ----------
    model : fit, list of fits or MultiStateModel
        As in :func:`evaluate`. Each person's risk is predicted from their first record.
    lex : Lexis
        The follow-up, best of persons that the model was not fitted to.
    time : float
        Since each person's entry.
    state : label
        The risk is that of being in this state then.
    groups : int
        The number of groups. Equal risks stay together, which may leave fewer.
    ci : float
        The level of the limits, which take the model as given.
    rng, executor
        As in :func:`evaluate`.

    Returns
    -------
    CalibrationCheck
        With ``to_frame()`` and ``plot()``.

    Examples
    --------
    >>> import msmodels as ms
    >>> model = ms.MultiStateModel({"Alive": {"Dead": lambda f: f["x"] / 10}}, timescales={})
    >>> lex = model.simulate({"lex_state": "Alive", "x": [1, 2]}, 10, n=500, rng=1)
    >>> ms.check_calibration(model, lex, 5, "Dead").to_frame().predicted.round(3).tolist()
    [0.393, 0.632]
    """
    lex, ci = checked(lex)._unstacked(), level(ci)
    at = scoring_times(time, lex, "time")
    if len(at) > 1:
        raise MsmodelsError("time must be one number. Check each time on its own.")
    if not isinstance(groups, Integral) or groups < 1:
        raise MsmodelsError(f"groups must be a whole number, 1 or more, not {groups!r}.")
    state = lex.states[state_code(state, lex.states)]
    candidate = Candidate(model, lex, observed_moves(lex))
    state_code(state, candidate.model.states)
    risk = candidate.risks(at, rng, executor).prob[state][:, 0]
    group = _quantile_groups(risk, groups)
    graph = candidate.model._graph
    if clock := censoring_clock(lex, columns_read(candidate.model), graph.absorbing, at[0], group):
        warn(
            f"Follow-up ends by the clock {clock!r}, and the rates depend on it too. The observed "
            "risks then rest on early entrants, so even a right model may miss. Check the persons "
            f"who could be followed for {at[0]:g}."
        )
    grouped = lex.data.assign(lex_group=group[lex._records.persons()] + 1)
    seen = aalen_johansen(Lexis._from_records(grouped, lex._layout), at, by="lex_group", ci=ci)
    persons = np.bincount(group)
    columns = {"persons": persons, "predicted": np.bincount(group, risk) / persons}
    tables = {"observed": seen.prob, "se": seen.se, "lower": seen.lower, "upper": seen.upper}
    place = lex.states.index(state)
    columns |= {name: np.asarray(table)[:, place] for name, table in tables.items()}
    index = pd.RangeIndex(1, len(persons) + 1, name="group")
    return CalibrationCheck(state, float(at[0]), pd.DataFrame(columns, index))


def _quantile_groups(risk: Floats, count: int) -> Ints:
    """Each run of equal risks goes to the group in which its middle falls."""
    _, rank, size = np.unique(risk.round(13), return_inverse=True, return_counts=True)
    middle = (np.cumsum(size) - size / 2) / len(risk)
    return np.unique(np.floor(middle * count), return_inverse=True)[1][rank]
