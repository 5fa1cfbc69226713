"""Check what a prediction is asked for, choose its method, and run it."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from msmodels._messages import some, unknown
from msmodels.errors import MsmodelsError
from msmodels.inputs._arguments import reporting_times
from msmodels.numerics._arrays import Floats, Ints, distinct
from msmodels.numerics.inference._intervals import level
from msmodels.numerics.parallel._chunks import Rng, root_seed
from msmodels.prediction._results import Prediction
from msmodels.prediction._runs import Runs, groups_at_once
from msmodels.prediction.setup._graph import Graph
from msmodels.prediction.setup._start import Start, read_start
from msmodels.prediction.setup._study import Study, View
from msmodels.prediction.solver._plan import Unsolvable
from msmodels.prediction.solver._solve import draws_at_once, plans_for
from msmodels.reporting._groups import By, Groups
from msmodels.reporting._occupancy import RESERVED

_METHODS = ("auto", "solve", "simulate")
_LIVES_IN_A_GROUP = 100_000


@dataclass(frozen=True)
class Request:
    """The arguments of `MultiStateModel.predict`, apart from the start rows."""

    times: Any
    by: By
    weights: Any
    ci: float | None
    draws: int
    method: str
    rng: Rng
    n: Any
    process: str | None


@dataclass(frozen=True)
class Population:
    """A model's start rows that carry weight, in order of group."""

    graph: Graph
    start: Start
    groups: Groups
    group: Ints
    weight: Floats
    n: Ints

    @classmethod
    def of(cls, graph: Graph, start: Any, request: Request) -> "Population":
        rows = read_start(graph, start)
        reserved = (*RESERVED, "simulation_se", "scenario", "from_state", "to_state")
        groups, group = Groups.of(rows.table, request.by, reserved)
        weight = rows.per_row(1.0 if request.weights is None else request.weights, "weights")
        if (bad := ~(np.isfinite(weight) & (weight >= 0))).any():
            raise MsmodelsError(
                f"weights must be finite and not negative; see start rows {rows.labels(bad)}."
            )
        total = np.bincount(group, weight)
        if not total.all():
            raise MsmodelsError(f"The weights sum to 0{groups.place(int(total.argmin()))}.")
        kept = np.flatnonzero(weight)
        kept = kept[np.argsort(group[kept], kind="stable")]
        share = weight[kept] / total[group[kept]]
        n = np.ceil(_LIVES_IN_A_GROUP * share - 1e-6).clip(1)
        if request.n is not None:
            n = rows.per_row(request.n, "n")[kept]
            if not (np.isfinite(n) & (n >= 1) & (n == np.floor(n))).all():
                raise MsmodelsError("n must be a whole number of lives, 1 or more, for each row.")
        return cls(graph, rows.take(kept), groups, group[kept], share, n.astype(np.intp))

    def with_groups(self, groups: Groups, name: object) -> "Population":
        """The same rows, with their groups numbered as those of another scenario are."""
        if not groups.names:
            return self
        own, other = (x.keys.astype(object) for x in (self.groups, groups))
        number = distinct((pd.concat([other[k], own[k]]) for k in own), len(other) + len(own))[0]
        if len(own) != len(other) or number.max() >= len(other):
            raise MsmodelsError(
                f"Scenario {name!r} lacks the groups of the first, by {some(groups.names)}. "
                "A column in which the scenarios differ cannot be in by=."
            )
        group = number[len(other) :][self.group]
        order = np.argsort(group, kind="stable")
        return Population(
            self.graph,
            self.start.take(order),
            groups,
            group[order],
            self.weight[order],
            self.n[order],
        )


def predict(graph: Graph, start: Any, request: Request, executor: Any) -> Prediction:
    population = Population.of(graph, start, request)
    [(runs, view)] = prepare([population], request)
    prob = runs.summary(map(view.prob, runs.totals(executor=executor)))
    return Prediction(runs, view, population.groups, prob)


def prepare(populations: Sequence[Population], request: Request) -> list[tuple[Runs, View]]:
    """Studies that share their method, their draws and their batches of groups."""
    times = reporting_times(request.times, endless=True)
    if times[0] < 0:
        raise MsmodelsError(f"times count from the start and cannot be negative; got {times[0]:g}.")
    views = [_view(one.graph, times, request.process) for one in populations]
    ci = None if request.ci is None else level(request.ci)
    check_draws(request.draws)
    for one in populations:
        if np.isinf(times[-1]):
            one.graph.require_absorption(np.unique(one.start.state).tolist())
        if ci is not None:
            one.graph.warn_of_unknown_covariance()
    method, seed = _choose_method(populations, request.method), root_seed(request.rng)
    estimates = tuple(estimate for one in populations for estimate in one.graph.estimates())
    draws = int(request.draws) if ci is not None and estimates else 0
    shared = (ci, draws, min(draws_at_once(one.graph) for one in populations), seed, estimates)
    studies = [
        Study(x.graph, x.start, x.group, x.weight, times, method, x.n, *shared) for x in populations
    ]
    batch = min(map(groups_at_once, studies))
    return [(Runs(study, batch), view) for study, view in zip(studies, views, strict=True)]


def check_draws(draws: Any) -> None:
    if not isinstance(draws, Integral) or int(draws) < 2:
        raise MsmodelsError(f"draws must be a whole number, 2 or more, not {draws!r}.")


def _choose_method(populations: Sequence[Population], method: str) -> str:
    if method not in _METHODS:
        raise unknown("method", method, _METHODS)
    if method == "simulate":
        return method
    try:
        for one in populations:
            plans_for(one.graph, one.start)
    except Unsolvable as reason:
        if method == "auto":
            return "simulate"
        raise MsmodelsError(
            f"This model cannot be solved: {reason}, and the solver knows only the time and when "
            "the current state was entered. Use method='simulate' or 'auto'."
        ) from None
    return "solve"


def _view(graph: Graph, times: Floats, process: str | None) -> View:
    if process is None:
        return View(graph, times, {state: state for state in graph.states}, list(graph.states))
    if not graph.processes:
        raise MsmodelsError("process= needs a model made by ms.combine.")
    if process not in graph.processes:
        raise unknown("process", process, graph.processes)
    own = graph.processes[process]
    return View(graph, times, own, list(dict.fromkeys(own.values())), process)
