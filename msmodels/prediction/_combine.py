"""Processes that run side by side, as one model on their joint states."""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from msmodels._messages import some, unknown
from msmodels.errors import MsmodelsError
from msmodels.lexis.records._frame import listed
from msmodels.lexis.records._layout import State
from msmodels.prediction._model import MultiStateModel
from msmodels.prediction.setup._graph import Graph, one_label
from msmodels.transitions._transition import Transition

_MOST_STATES = 2000


class CombinedModel(MultiStateModel):
    """The result of `combine`."""

    def __init__(self, models: Mapping[str, MultiStateModel], stop: Mapping[str, Any]) -> None:
        self._models = dict(models)
        self._stop = {name: tuple(listed(states)) for name, states in stop.items()}
        self._transitions = {}
        self._graph = _joint_graph({k: model._graph for k, model in models.items()}, self._stop)

    @property
    def transitions(self) -> dict[State, dict[State, Transition]]:
        raise MsmodelsError("Take the transitions of a combined model from its processes' models.")

    def states_of(self, process: str) -> dict[State, State]:
        """One process's own state in each joint state, as `Lexis.relabel` takes them.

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
    models: Mapping[str, MultiStateModel], *, stop: Mapping[str, Any] | None = None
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
    label = {own: " & ".join(map(str, own)) for own in joint}
    if len(joint) > _MOST_STATES:
        raise MsmodelsError(f"The processes have more than {_MOST_STATES:,} joint states.")
    if len(set(label.values())) < len(joint):
        raise MsmodelsError("Two joint states would have the same label; rename states with ' & '.")
    exits = []
    for own in joint:
        now = dict(zip(graphs, own, strict=True))
        if any(now[name] in states for name, states in stop.items()):
            continue
        seen = {name: one_label(state, graphs[name].states) for name, state in now.items()}
        for name, graph in graphs.items():
            for exit in graph.leaving(now[name]):
                target = label[tuple((now | {name: exit.target}).values())]
                context = {**seen, **exit.context}
                exits.append(
                    replace(exit, origin=label[own], target=target, context=context, process=name)
                )
    origins = {exit.origin for exit in exits}
    joint.sort(key=lambda own: label[own] not in origins)
    processes = {name: {label[own]: own[i] for own in joint} for i, name in enumerate(graphs)}
    clocks = _owned(graphs, processes, lambda graph: graph.clocks)
    counts = _owned(graphs, processes, lambda graph: graph.counts)
    return Graph(tuple(label[own] for own in joint), tuple(exits), clocks, counts, processes)


def _owned(
    graphs: Mapping[str, Graph],
    processes: Mapping[str, Mapping[State, State]],
    of: Callable[[Graph], Mapping[str, Any]],
) -> dict[str, Any]:
    """All clocks, or counts, with their states made joint. One process at most may drive each."""
    merged: dict[str, Any] = {}
    for process, graph in graphs.items():
        for name, at in of(graph).items():
            driven = [state for state in at or () if state in graph.states]
            if driven and merged.get(name):
                raise MsmodelsError(
                    f"Two processes restart or count {some([name])}. Give each its own name."
                )
            joint = tuple(state for state, own in processes[process].items() if own in driven)
            merged[name] = merged.get(name) or (joint if at else None)
    return merged
