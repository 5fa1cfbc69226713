"""The multistate model: transitions put together, to simulate and to predict."""

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from msmodels._messages import some, unknown
from msmodels.errors import MsmodelsError
from msmodels.inputs._states import State, listed
from msmodels.lexis._lexis import Lexis
from msmodels.numerics.parallel._chunks import Executor, Rng
from msmodels.prediction.setup._graph import Graph, build_graph
from msmodels.prediction.setup._study import Request
from msmodels.prediction.simulator._simulate import simulate
from msmodels.timescales._declarations import (
    Timescales,
    TimescaleSpec,
    read_timescales,
)
from msmodels.transitions._transition import (
    Transition,
    as_transition,
    merge_counts,
    merge_timescales,
)

if TYPE_CHECKING:
    from msmodels.empirical.life_tables._life_table import LifeTable
    from msmodels.prediction._results import Prediction


class _Copy(dict[State, dict[State, Transition]]):
    """A model's transitions, with what it was told: a forgotten restart would go unnoticed."""

    _clocks: Timescales | None
    _counts: Mapping[str, tuple[State, ...]]


class MultiStateModel:
    """States, and the hazard of each move between them.

    Parameters
    ----------
    transitions : dict
        ``{from_state: {to_state: transition}}``. A transition is one of our fits, a statsmodels
        or lifelines fit, a constant rate, a function from a frame of current clocks, state and
        covariates to rates, or a `Transition`. A state with no exits is absorbing. The result
        of `nelson_aalen` serves as the whole dict.
    timescales : dict or list, optional
        Each clock, with None or the state(s) whose entry restarts it; a list means clocks that
        never restart. Our own fits and given hazards bring theirs. Functions and other libraries'
        fits cannot, so name their clocks here (``{}`` for none): any other column is time-fixed.
    counts : dict, optional
        Columns that count the moves made so far into the given state(s). They start from the
        start rows' values, or from 0.

    Examples
    --------
    >>> import msmodels as ms
    >>> model = ms.MultiStateModel({"H": {"I": 0.12, "D": 0.03}, "I": {"H": 0.06, "D": 0.06}})
    >>> model.states
    ['H', 'I', 'D']
    """

    def __init__(
        self,
        transitions: Mapping[Any, Mapping[Any, Any]],
        timescales: TimescaleSpec | None = None,
        *,
        counts: Mapping[str, State | Sequence[State]] | None = None,
    ) -> None:
        transitions = getattr(transitions, "transitions", transitions)
        if isinstance(transitions, _Copy):
            if transitions._clocks is not None:
                timescales = {**transitions._clocks, **read_timescales(timescales)}
            counts = {**transitions._counts, **(counts or {})}
        self._transitions = _read_transitions(transitions)
        every = [one for targets in self._transitions.values() for one in targets.values()]
        states = {*self._transitions, *(to for each in self._transitions.values() for to in each)}
        clocks = _settle_clocks(every, timescales)
        given = {name: tuple(listed(at)) for name, at in (counts or {}).items()}
        for name, at in (*read_timescales(timescales).items(), *given.items()):
            for state in set(at or ()) - states:
                raise unknown(f"state for {name!r}:", state, sorted(states, key=str))
        brought = merge_counts(every, settled=given)
        for name in clocks.keys() & (brought | given).keys():
            raise MsmodelsError(f"{name!r} cannot be both a clock and a count.")
        declared = None if timescales is None else frozenset(read_timescales(timescales))
        self._graph: Graph = build_graph(self._transitions, clocks, brought | given, declared)

    @classmethod
    def from_rates(
        cls,
        rates: Any,
        timescales: str | TimescaleSpec,
        by: str | Sequence[str] | None = None,
        *,
        per: float | None = None,
    ) -> "MultiStateModel":
        """A model whose rates are constant within the bands of a table.

        The last band of each clock holds for ever. A cell with no rate gets 0, and a warning.

        Parameters
        ----------
        rates : DataFrame
            As `rates` gives it or `life_table` takes it. With ``events`` and ``exposure``, the
            model has intervals. Probabilities ``q`` are over the bands of the first clock.
        timescales : str, list or dict
            The columns of bands, which become the clocks. A dict says what restarts each.
        by : str or list of str, optional
            The columns that become covariates. By default all others; counts are summed over
            those left out.
        per : float, optional
            The person-time that given rates refer to, such as 1000.

        Examples
        --------
        >>> import msmodels as ms
        >>> rates = {"Age": ["0-49", "50+"], "events": [20, 400], "exposure": 10_000}
        >>> model = ms.MultiStateModel.from_rates(rates, "Age")
        >>> model.predict({"lex_state": "Alive", "Age": 45}, times=10).prob.round(4)
        state   Alive    Dead
        time
        10.0   0.8106  0.1894
        """
        from msmodels.prediction._from_rates import transitions_from

        clocks = read_timescales(timescales)
        return MultiStateModel(transitions_from(rates, list(clocks), by, per), clocks)

    @property
    def states(self) -> list[State]:
        """The states, transient ones first."""
        return list(self._graph.states)

    @property
    def timescales(self) -> dict[str, tuple[State, ...] | None]:
        """Each clock, with the states that restart it, or None."""
        return dict(self._graph.clocks)

    @property
    def transitions(self) -> dict[State, dict[State, Transition]]:
        """A copy of the transitions, to alter and build another model from.

        A model built from it keeps this one's ``timescales=`` and ``counts=``. Alter it in place:
        a further copy is a plain dict, which needs them again.
        """
        copy = _Copy({origin: dict(targets) for origin, targets in self._transitions.items()})
        every = [one for targets in copy.values() for one in targets.values()]
        clocks, counts = self._graph.clocks, self._graph.counts
        brought = {**merge_timescales(every, clocks), **merge_counts(every, counts)}
        declared = self._graph.declared
        told = {
            k: at for k, at in clocks.items() if brought.get(k, ()) != at or k in (declared or ())
        }
        unsure = any(one.timescales is None for each in every for one in each._operands())
        copy._clocks = told if told or (unsure and declared is not None) else None
        copy._counts = {name: at for name, at in counts.items() if brought.get(name) != at}
        return copy

    def simulate(
        self,
        start: Any,
        horizon: ArrayLike | str,
        n: ArrayLike | str = 1,
        rng: Rng = None,
        executor: Executor | None = None,
        *,
        draws: int | None = None,
        max_transitions: int = 10_000,
        path: str | os.PathLike[str] | None = None,
    ) -> Lexis:
        """Draw life histories in continuous time.

        Parameters
        ----------
        start : DataFrame, Lexis or state
            Rows with ``lex_state``, clocks and covariates; a `Lexis` gives each person's first
            record. A clock that has not started may be left out.
        horizon : float, array or column name
            How long to follow the lives of each row; ``np.inf`` where absorption is certain.
        n : int, array or column name
            Lives for each row.
        rng : int or numpy.random.Generator, optional
            The same seed gives the same result on any executor.
        executor : concurrent.futures.Executor or dask.distributed.Client, optional
            Where to run. By default large jobs use this machine's cores.
        draws : int, optional
            Draw the parameters this many times, and simulate all the lives under each draw.
            The column ``lex_draw`` numbers the draws.
        max_transitions : int
            More transitions than this in one life are refused as a runaway.
        path : folder, optional
            Write the lives to this new or empty folder as Parquet, a batch at a time, and return
            them as a partitioned `Lexis`. They are the same lives as in memory.

        Returns
        -------
        Lexis
            One record for each sojourn. ``lex_source`` names the row or person a life came from.

        Examples
        --------
        >>> import msmodels as ms
        >>> model = ms.MultiStateModel({"Alive": {"Dead": 0.1}})
        >>> lives = model.simulate("Alive", horizon=5, n=100_000, rng=1)
        >>> print(round(lives.data.lex_event.mean(), 1))
        0.4
        """
        options = rng, executor, draws, max_transitions, path
        return simulate(self._graph, start, horizon, n, *options)

    def predict(
        self,
        start: Any,
        times: ArrayLike,
        by: str | Sequence[str] | None = None,
        weights: ArrayLike | str | None = None,
        ci: float | None = None,
        draws: int = 1000,
        method: str = "auto",
        rng: Rng = None,
        executor: Executor | None = None,
        *,
        n: ArrayLike | str | None = None,
        process: str | None = None,
        variance: str = "draws",
        timescale: str | None = None,
    ) -> "Prediction":
        """The probability of each state over time, averaged over the start rows.

        Parameters
        ----------
        start, rng, executor
            As in `simulate`.
        times : float or array
            Times since the start. The last may be ``np.inf`` where absorption is certain.
        by : str or list of str, optional
            Columns of ``start``. Each group of rows gets its own average.
        weights : array or column name, optional
            Each row's weight in that average.
        ci : float, optional
            The level of the intervals, such as 0.95. They show the uncertainty of the fits.
        draws : int
            How often to draw the fits' parameters for the intervals.
        method : {"auto", "solve", "simulate"}
            "auto" solves, unless a hazard reads a count, or a clock that an earlier state
            restarted, or a long chain of states with a restarting clock makes that far slower.
        n : int, array or column name, optional
            If lives are simulated, how many for each row; by default about 100,000 in each group.
            Each draw takes a tenth as many. No lives are kept, so memory does not limit ``n``.
        process : str, optional
            For a model made by `combine`: report this process's states, and not the joint ones.
        variance : {"draws", "delta"}
            "delta" gives delta-method errors, with no random numbers and at less cost. It needs
            a model that can be solved.
        timescale : str, optional
            A clock whose values ``times`` are, such as ages. Each row reaches them after its own
            wait, and none may start later than the first of them.

        Returns
        -------
        Prediction
            An `Occupancy`, which also gives expected transitions and the risk of ever entering.

        Examples
        --------
        >>> import msmodels as ms
        >>> model = ms.MultiStateModel({"H": {"I": 0.12, "D": 0.03}, "I": {"H": 0.06, "D": 0.06}})
        >>> model.predict("H", times=[1, 10]).prob.round(4)
        state       H      I       D
        time
        1.0    0.8638  0.105  0.0312
        10.0   0.3177  0.351  0.3313
        """
        # Imported late: the solver loads parts of SciPy that a simulation does not need.
        from msmodels.prediction._predict import predict

        request = Request(
            times, by, weights, ci, draws, method, rng, n, process, variance, timescale
        )
        return predict(self._graph, start, request, executor)

    def life_table(
        self,
        start: Any,
        ages: ArrayLike,
        timescale: str = "Age",
        by: str | Sequence[str] | None = None,
        ci: float | None = None,
        *,
        weights: ArrayLike | str | None = None,
        end: float | None = None,
        radix: float = 100_000,
    ) -> "LifeTable":
        """The life table of a cohort under this model.

        All clocks advance with age, the calendar too. The age groups do not affect accuracy.

        Parameters
        ----------
        start : state or DataFrame
            A state, or start rows at the first of ``ages``, which they need not repeat.
        ages : array
            The lower ends of the age groups. The last is open-ended.
        timescale : str
            The clock that ``ages`` are on.
        by, weights
            As in `predict`.
        ci : float, optional
            The level of delta-method intervals, such as 0.95.
        end : float, optional
            The age at which to close the table.
        radix : float
            The size of the cohort.

        Returns
        -------
        LifeTable

        Examples
        --------
        >>> import msmodels as ms
        >>> death = ms.hazards.Gompertz(5e-5, 0.09, timescale="Age")
        >>> model = ms.MultiStateModel({"Alive": {"Dead": death}})
        >>> model.life_table("Alive", [0, 65]).expectancy(total=True).round(1)
              estimate
        Age
        0.0       76.9
        65.0      16.9
        """
        from msmodels.prediction._life_table import life_table

        return life_table(self._graph, start, ages, timescale, by, ci, weights, end, radix)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to a file that holds no records; `load` reads it.

        Parameters
        ----------
        path : str or path

        Examples
        --------
        >>> import tempfile, msmodels as ms
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     ms.MultiStateModel({"Alive": {"Dead": 0.1}}).save(f"{folder}/model.msm")
        ...     ms.load(f"{folder}/model.msm").states
        ['Alive', 'Dead']
        """
        from msmodels.storage._save import save

        save(self, path)

    def __repr__(self) -> str:
        lines = [f"{type(self).__name__} with states {some(self.states, 20)}"]
        for name, at in self._graph.clocks.items():
            lines.append(f"  clock {name}" + (f", restarts at {some(at)}" if at else ""))
        lines += [f"  count {name} of {some(at)}" for name, at in self._graph.counts.items()]
        for exit in self._graph.exits:
            hazard = self._transitions.get(exit.origin, {}).get(exit.target)
            lines.append(f"  {exit}" + ("" if hazard is None else f": {hazard!r}"))
        return "\n".join(lines)


def _read_transitions(transitions: Any) -> dict[State, dict[State, Transition]]:
    nested = isinstance(transitions, Mapping) and all(
        isinstance(targets, Mapping) for targets in transitions.values()
    )
    if not nested or not any(transitions.values()):
        raise MsmodelsError(
            "transitions must be {from_state: {to_state: transition}}, with at least one of them."
        )
    read: dict[State, dict[State, Transition]] = {origin: {} for origin in transitions}
    for origin, targets in transitions.items():
        for target, given in targets.items():
            try:
                read[origin][target] = as_transition(given)
            except MsmodelsError as error:
                raise MsmodelsError(f"{origin} -> {target}: {error}") from error
    return read


def _settle_clocks(transitions: list[Transition], timescales: TimescaleSpec | None) -> Timescales:
    given = read_timescales(timescales)
    clocks = merge_timescales(transitions, settled=[name for name in given if given[name]])
    unsure = [one for one in transitions if one.timescales is None]
    if unsure and timescales is None and not clocks:
        raise MsmodelsError(
            f"{unsure[0]!r} cannot say which of its columns are clocks, and a forgotten clock "
            "would stand still. Pass timescales=, such as ['Age'] or {'Age': None, 'tIll': 'Ill'}, "
            "or {} if it has none."
        )
    for name, restart in given.items():
        if restart is None and clocks.get(name):
            raise MsmodelsError(
                f"timescales= says that {name!r} never restarts, but a transition was fitted with "
                f"it restarting at {some(clocks[name] or ())}. Leave it out, or name the state."
            )
    return {**given, **clocks, **given}
