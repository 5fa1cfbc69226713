"""The four steps of a prediction, and the second of them: checking and planning the study."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np

from msmodels._messages import unknown
from msmodels.errors import MsmodelsError
from msmodels.inputs._arguments import as_times
from msmodels.numerics._arrays import Floats
from msmodels.numerics.inference._intervals import level
from msmodels.numerics.parallel._chunks import Executor, root_seed
from msmodels.prediction._results import Prediction
from msmodels.prediction._runs import Runs
from msmodels.prediction.setup._graph import Graph
from msmodels.prediction.setup._read import read_population
from msmodels.prediction.setup._study import Population, Request, Study
from msmodels.prediction.setup._totals import REPLICATES, View
from msmodels.prediction.solver._plan import Unsolvable, plans_for
from msmodels.prediction.solver._solve import draws_at_once

_METHODS = ("auto", "solve", "simulate")
_NUMBERS_AT_ONCE = 8_000_000


def predict(graph: Graph, start: Any, request: Request, executor: Executor | None) -> Prediction:
    # 1. Read and check the start rows.
    population = read_population(graph, start, request)
    # 2. Settle the times, the method and the draws.
    [study] = plan([population], request)
    # 3. Solve or simulate, a batch of groups at a time.
    runs = Runs(study)
    batches = runs.totals(executor=executor)
    # 4. Find the estimates and their limits, and label them.
    return Prediction(runs, runs.summarise(totals.map(study.view.prob) for totals in batches))


def plan(populations: Sequence[Population], request: Request) -> list[Study]:
    """Studies that share their method, their draws and their batches of groups."""
    times = as_times(request.times, infinite=True)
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
    copies = 1 + 2 * draws + (REPLICATES if method == "simulate" else 0)
    width = (len(times) + 1) * max(len(x.graph.exits) + len(x.graph.states) for x in populations)
    return [
        Study(
            **vars(one),
            view=view,
            times=times,
            method=method,
            ci=ci,
            draws=draws,
            seed=seed,
            estimates=estimates,
            draws_at_once=min(draws_at_once(x.graph) for x in populations),
            groups_at_once=max(1, _NUMBERS_AT_ONCE // (copies * width)),
        )
        for one, view in zip(populations, views, strict=True)
    ]


def check_draws(draws: int) -> None:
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
    reported = graph.processes[process]
    return View(graph, times, reported, list(dict.fromkeys(reported.values())), process)
