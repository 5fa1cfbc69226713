"""The four steps of a prediction, and the second of them: checking and planning the study."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np

from msmodels._messages import unknown
from msmodels.errors import MsmodelsError
from msmodels.inputs._arguments import as_times
from msmodels.numerics._arrays import Floats
from msmodels.numerics._ties import tolerance
from msmodels.numerics.inference._intervals import level
from msmodels.numerics.parallel._chunks import Executor, root_seed
from msmodels.numerics.parallel._memory import refuse_if_too_large, refuse_if_too_many
from msmodels.prediction._results import Prediction
from msmodels.prediction.averages._tasks import draws_at_once
from msmodels.prediction.questions._predicted import Predicted
from msmodels.prediction.questions._runs import Runs
from msmodels.prediction.setup._graph import Graph
from msmodels.prediction.setup._read import read_population
from msmodels.prediction.setup._start import AXIS
from msmodels.prediction.setup._study import Population, Request, Study
from msmodels.prediction.setup._totals import REPLICATES, View
from msmodels.prediction.setup._uncertainty import Uncertainty
from msmodels.prediction.solver._plan import Plan, Unsolvable, plans_for
from msmodels.reporting._shares import Shares
from msmodels.timescales._dependence import Dependence
from msmodels.transitions._parts import SINCE_START

_METHODS = ("auto", "solve", "simulate")
_VARIANCES = ("draws", "delta")
_MANY_BLOCKS = 6
_NUMBERS_AT_ONCE = 16_000_000


def predict(graph: Graph, start: Any, request: Request, executor: Executor | None) -> Prediction:
    # 1. Read and check the start rows.
    population = read_population(graph, start, request)
    # 2. Settle the times, the method and the draws.
    [study] = plan([population], request)
    # 3. Solve or simulate, a batch of groups at a time.
    source = Predicted(Runs(study))
    shares = Shares.of(source.states)
    batches = source.prob_totals(shares, executor)
    # 4. Find the estimates and their limits, and label them.
    return Prediction(source, columns=source.runs.summarise(batches))


def plan(populations: Sequence[Population], request: Request) -> list[Study]:
    """Studies that share their method, their draws and their batches of groups."""
    populations, given, times = _on_one_axis(populations, request)
    views = [_view(one.graph, times, request.process) for one in populations]
    ci = None if request.ci is None else level(request.ci)
    check_draws(request.draws)
    if request.variance not in _VARIANCES:
        raise unknown("variance", request.variance, _VARIANCES)
    variance = None if ci is None else request.variance
    for one in populations:
        if np.isinf(times[-1]):
            one.graph.require_absorption(np.unique(one.start.state).tolist())
        if ci is not None:
            one.graph.warn_of_unknown_covariance()
    estimates = tuple(estimate for one in populations for estimate in one.graph.estimates())
    uncertainty = Uncertainty(one.graph for one in populations)
    parts = (part for one in populations for exit in one.graph.exits for part in exit.parts)
    columns = Dependence.combine(part.dependence for part in parts).columns
    if columns is not None and request.timescale is not None:
        columns |= {AXIS}
    draws = int(request.draws) if variance == "draws" and estimates else 0
    method, seed = (
        _choose_method(populations, request.method, variance, draws),
        root_seed(request.rng),
    )
    copies = 1 + 2 * draws + (REPLICATES if method == "simulate" else 0)
    if method == "solve" and variance is not None:
        copies += uncertainty.size
    width = 2 * len(times) * max(len(x.graph.exits) + len(x.graph.states) for x in populations)
    refuse_if_too_large(
        8 * copies * width,
        f"The errors of one group at {len(times):,} times",
        "Ask for fewer times or draws. The reporting times do not affect accuracy.",
    )
    return [
        Study(
            **vars(one),
            view=view,
            times=times,
            timescale=request.timescale,
            labels=given,
            method=method,
            ci=ci,
            variance=variance,
            draws=draws,
            seed=seed,
            estimates=estimates,
            uncertainty=uncertainty,
            columns=columns,
            draws_at_once=min(draws_at_once(x.graph) for x in populations),
            groups_at_once=max(1, _NUMBERS_AT_ONCE // (copies * width)),
        )
        for one, view in zip(populations, views, strict=True)
    ]


def _on_one_axis(
    populations: Sequence[Population], request: Request
) -> tuple[Sequence[Population], Floats, Floats]:
    """The rows with their `Start.lag`, and the times: as given, and from the earliest start."""
    name = request.timescale
    if name is None:
        times = as_times(request.times, infinite=True)
        if times[0] < 0:
            raise MsmodelsError(
                f"times count from the start and cannot be negative; got {times[0]:g}."
            )
        return populations, times, times
    for one in populations:
        if name not in one.start.clocks or name == SINCE_START:
            raise MsmodelsError(
                f"timescale={name!r} is no clock of this model. If it should advance, name it in "
                "the model's timescales=, and give it in the start rows."
            )
        if one.graph.clocks.get(name):
            raise MsmodelsError(f"{name!r} restarts, so lives do not reach its values at one time.")
    clocks = [one.start.clocks[name] for one in populations]
    given = as_times(request.times, infinite=True, known=np.concatenate(clocks))
    for one, at in zip(populations, clocks, strict=True):
        if (late := ~(at <= given[0] + tolerance(given[0]))).any():
            raise MsmodelsError(
                f"Start rows {one.start.labels(late)} are at {name} = {at[late][0]:g}, so they "
                f"never reach the time {given[0]:g}. Leave them out, or ask for later times."
            )
    origin = min(given[0], *(at.min() for at in clocks))
    lags = (np.minimum(at, given[0]) - origin for at in clocks)
    starts = (replace(x.start, clocks={**x.start.clocks, AXIS: next(lags)}) for x in populations)
    return [replace(one, start=next(starts)) for one in populations], given, given - origin


def check_draws(draws: int) -> None:
    if not isinstance(draws, Integral) or int(draws) < 2:
        raise MsmodelsError(f"draws must be a whole number, 2 or more, not {draws!r}.")
    refuse_if_too_many(int(draws), "draws")


def _choose_method(
    populations: Sequence[Population], method: str, variance: str | None, draws: int
) -> str:
    if method not in _METHODS:
        raise unknown("method", method, _METHODS)
    if method == "simulate" and variance == "delta":
        raise MsmodelsError("variance='delta' needs the solver. Use method='auto', or draws.")
    if method == "simulate":
        return method
    try:
        plans = [plans_for(one.graph, one.start).values() for one in populations]
    except Unsolvable as reason:
        if method == "auto" and variance != "delta":
            return "simulate"
        remedy = "variance='draws' and " * (variance == "delta") + "method='simulate' or 'auto'"
        raise MsmodelsError(
            f"This model cannot be solved: {reason}, and the solver knows only the time and when "
            f"the current state was entered. Use {remedy}."
        ) from None
    costly = any(map(partial(_is_costly, draws=draws), populations, plans))
    return "simulate" if costly and method == "auto" and variance != "delta" else "solve"


def _is_costly(population: Population, plans: Collection[Plan], draws: int) -> bool:
    """Whether solving takes long, and far longer than simulating. Both are in rough seconds.

    Only blocks in the middle of a life are dear: each of their cohorts is linked to many others.
    """
    middle = max(sum(bool(block.onward) for block in plan.blocks[1:]) for plan in plans)
    rows = [min(len(population.start), most * len(population.groups)) for most in (300, 8)]
    cycles = 3 if any(plan.depth is None for plan in plans) else 1
    solving = 0.1 * cycles * middle * (1 + middle / 15) * (rows[0] + rows[1] * draws / 30)
    simulating = 1e-6 * (1 + middle / 10) * population.n.sum() * (1 + draws / 10)
    return middle >= _MANY_BLOCKS and solving > max(5, 10 * simulating)


def _view(graph: Graph, times: Floats, process: str | None) -> View:
    if process is None:
        return View(graph, times, {state: state for state in graph.states}, list(graph.states))
    if not graph.processes:
        raise MsmodelsError("process= needs a model made by ms.combine.")
    if process not in graph.processes:
        raise unknown("process", process, graph.processes)
    reported = graph.processes[process]
    return View(graph, times, reported, list(dict.fromkeys(reported.values())), process)
