"""Processes that run side by side, as one model on their joint states."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace

from msmodels._messages import some, unknown
from msmodels.errors import MsmodelsError
from msmodels.inputs._states import State, listed
from msmodels.prediction._model import MultiStateModel
from msmodels.prediction.setup._graph import Graph, one_label
from msmodels.timescales._declarations import Timescales
from msmodels.transitions._transition import Transition

_MOST_STATES = 2000


class CombinedModel(MultiStateModel):
    """A `MultiStateModel` on the joint states of several processes. It is returned by `combine`.

    Examples
    --------
    >>> import msmodels as ms
    >>> switch = ms.MultiStateModel({"off": {"on": 0.1}})
    >>> both = ms.combine({"a": switch, "b": switch})
    >>> both.predict("off & off", times=5, process="b").prob.round(4)
    state     off      on
    time
    5.0    0.6065  0.3935
    """

    def __init__(
        self, models: Mapping[str, MultiStateModel], stop: Mapping[str, State | Sequence[State]]
    ) -> None:
        self._models = dict(models)
        self._stop = {name: tuple(listed(states)) for name, states in stop.items()}
        self._transitions = {}
        self._graph = _joint_graph({k: model._graph for k, model in models.items()}, self._stop)

    @property
    def transitions(self) -> dict[State, dict[State, Transition]]:
        raise MsmodelsError("Take the transitions of a combined model from its processes' models.")

    def states_of(self, process: str) -> dict[State, State]:
        """One process's state in each joint state, as `Lexis.relabel` takes them.

        Parameters
        ----------
        process : str
            A name that was given to `combine`.

        Examples
        --------
        >>> import msmodels as ms
        >>> switch = ms.MultiStateModel({"off": {"on": 0.1}})
        >>> ms.combine({"a": switch, "b": switch}).states_of("b")
        {'off & off': 'off', 'off & on': 'on', 'on & off': 'off', 'on & on': 'on'}
        """
        if process not in self._graph.processes:
            raise unknown("process", process, self._graph.processes)
        return dict(self._graph.processes[process])


def combine(
    models: Mapping[str, MultiStateModel],
    *,
    stop: Mapping[str, State | Sequence[State]] | None = None,
) -> CombinedModel:
    """Run processes side by side, each seeing the others' current states as columns.

    Parameters
    ----------
    models : dict
        Each process's name and model. Start rows give a column of states under each name.
        Clocks that never restart are shared by name.
    stop : dict, optional
        For a process, the state(s) that end all of them, such as ``{"health": "Dead"}``.

    Returns
    -------
    CombinedModel
        A `MultiStateModel` on joint states, such as ``"Ill & enrolled"``. For one process alone,
        pass ``process=`` to ``predict`` or `occupancy`, or relabel lives with ``states_of(name)``.

    Examples
    --------
    >>> import msmodels as ms
    >>> health = ms.MultiStateModel(
    ...     {"Well": {"Ill": lambda f: 0.2 - 0.1 * (f["programme"] == "in")}}, timescales={}
    ... )
    >>> programme = ms.MultiStateModel({"out": {"in": 0.1}})
    >>> ms.combine({"health": health, "programme": programme}).states
    ['Well & out', 'Well & in', 'Ill & out', 'Ill & in']
    """
    if not isinstance(models, Mapping) or len(models) < 2:
        raise MsmodelsError("combine takes a dict of two or more names and their models.")
    for name, model in models.items():
        if not isinstance(model, MultiStateModel) or isinstance(model, CombinedModel):
            raise MsmodelsError(f"{name!r} must be a MultiStateModel that is not itself combined.")
        taken = {key for m in models.values() for key in (*m._graph.clocks, *m._graph.counts)}
        if not isinstance(name, str) or name.startswith("lex_") or name in taken:
            raise MsmodelsError(f"{name!r} cannot name a process: it has to name a new column.")
    for name, states in (stop or {}).items():
        if name not in models:
            raise unknown("process", name, models)
        for state in set(listed(states)) - set(models[name].states):
            raise unknown(f"state of {name}:", state, models[name].states)
    return CombinedModel(models, stop or {})


def _joint_graph(graphs: Mapping[str, Graph], stop: Mapping[str, tuple[State, ...]]) -> Graph:
    joint = list(
        itertools.islice(itertools.product(*(g.states for g in graphs.values())), _MOST_STATES + 1)
    )
    label = {states: " & ".join(map(str, states)) for states in joint}
    if len(joint) > _MOST_STATES:
        raise MsmodelsError(f"The processes have more than {_MOST_STATES:,} joint states.")
    if len(set(label.values())) < len(joint):
        raise MsmodelsError("Two joint states would have the same label; rename states with ' & '.")
    exits = []
    for states in joint:
        now = dict(zip(graphs, states, strict=True))
        if any(now[name] in ends for name, ends in stop.items()):
            continue
        seen = {name: one_label(state, graphs[name].states) for name, state in now.items()}
        for name, graph in graphs.items():
            for exit in graph.leaving(now[name]):
                target = label[tuple((now | {name: exit.target}).values())]
                context = {**seen, **exit.context}
                exits.append(
                    replace(
                        exit, origin=label[states], target=target, context=context, process=name
                    )
                )
    origins = {exit.origin for exit in exits}
    joint.sort(key=lambda states: label[states] not in origins)
    processes: dict[str, dict[State, State]] = {
        name: {label[states]: states[i] for states in joint} for i, name in enumerate(graphs)
    }
    clocks = _joint_clocks(graphs, processes, {k: graph.clocks for k, graph in graphs.items()})
    counted = _joint_clocks(graphs, processes, {k: graph.counts for k, graph in graphs.items()})
    counts = {name: at or () for name, at in counted.items()}
    told = [graph.declared for graph in graphs.values() if graph.declared is not None]
    declared = frozenset[str]().union(*told) if told else None
    labels = tuple(label[states] for states in joint)
    return Graph(labels, tuple(exits), clocks, counts, processes, declared)


def _joint_clocks(
    graphs: Mapping[str, Graph],
    processes: Mapping[str, Mapping[State, State]],
    clocks: Mapping[str, Timescales],
) -> Timescales:
    """All clocks, or counts, with their states made joint. One process at most may drive each."""
    merged: dict[str, tuple[State, ...] | None] = {}
    for process, graph in graphs.items():
        for name, at in clocks[process].items():
            driven = [state for state in at or () if state in graph.states]
            if driven and merged.get(name):
                raise MsmodelsError(
                    f"Two processes restart or count {some([name])}. Give each its own name."
                )
            joint = tuple(state for state, part in processes[process].items() if part in driven)
            merged[name] = merged.get(name) or (joint if at else None)
    return merged
