"""Predict under several scenarios, with groups and states matched and errors shared."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from msmodels._messages import some
from msmodels.errors import MsmodelsError
from msmodels.numerics._arrays import distinct
from msmodels.numerics.parallel._chunks import Executor, Rng
from msmodels.prediction._comparison import Comparison
from msmodels.prediction._model import MultiStateModel
from msmodels.prediction._predict import plan
from msmodels.prediction.averages._solve import with_shared_rows
from msmodels.prediction.questions._predicted import Predicted
from msmodels.prediction.questions._runs import Runs
from msmodels.prediction.setup._read import read_population
from msmodels.prediction.setup._study import Population, Request, Study
from msmodels.reporting._groups import By, Groups
from msmodels.reporting._shares import Shares


def compare_scenarios(
    scenarios: Mapping[Hashable, tuple[MultiStateModel, Any]],
    times: ArrayLike,
    ci: float | None = None,
    *,
    by: By = None,
    weights: ArrayLike | str | None = None,
    draws: int = 1000,
    method: str = "auto",
    rng: Rng = None,
    executor: Executor | None = None,
    n: ArrayLike | str | None = None,
    process: str | None = None,
    variance: str = "draws",
    timescale: str | None = None,
) -> Comparison:
    """Predict under several scenarios, and contrast each with the first.

    A fit that appears in several scenarios has the same errors in all of them, so the intervals
    are those of the contrasts. If one scenario must be simulated, all are.

    Parameters
    ----------
    scenarios : dict
        Each scenario's name, and its model and start rows. States and groups are matched by label.
    times, ci, by, weights, draws, method, rng, executor, n, process, variance, timescale
        As in `MultiStateModel.predict`.

    Returns
    -------
    Comparison

    Examples
    --------
    >>> import msmodels as ms
    >>> usual = ms.MultiStateModel({"Alive": {"Dead": 0.2}})
    >>> treated = ms.MultiStateModel({"Alive": {"Dead": 0.1}})
    >>> both = {"usual": (usual, "Alive"), "treated": (treated, "Alive")}
    >>> ms.compare_scenarios(both, times=5).difference.round(4)
                         estimate
    scenario time state
    treated  5.0  Alive    0.2387
                  Dead    -0.2387
    """
    request = Request(times, by, weights, ci, draws, method, rng, n, process, variance, timescale)
    studies = with_shared_rows(plan(_read(scenarios, request), request))
    sources = {
        name: Predicted(Runs(_same_states(name, study, studies[0])))
        for name, study in zip(scenarios, studies, strict=True)
    }
    return Comparison(sources, Shares.of(studies[0].view.states), executor=executor)


def _read(scenarios: Any, request: Request) -> list[Population]:
    if not isinstance(scenarios, Mapping) or len(scenarios) < 2:
        raise MsmodelsError("scenarios must be a dict of two or more {name: (model, start)}.")
    populations: list[Population] = []
    for name, pair in scenarios.items():
        paired = isinstance(pair, tuple | list) and len(pair) == 2
        if not paired or not isinstance(pair[0], MultiStateModel):
            raise MsmodelsError(f"Scenario {name!r} must be a MultiStateModel and its start rows.")
        try:
            populations.append(read_population(pair[0]._graph, pair[1], request))
        except MsmodelsError as error:
            raise MsmodelsError(f"Scenario {name!r}: {error}") from error
    groups = populations[0].groups
    return [
        _same_groups(name, one, groups) for name, one in zip(scenarios, populations, strict=True)
    ]


def _same_groups(name: Hashable, population: Population, groups: Groups) -> Population:
    """The same rows, with their groups numbered as those of the first scenario are."""
    if not groups.names:
        return population
    keys, first = (x.keys.astype(object) for x in (population.groups, groups))
    number = distinct((pd.concat([first[k], keys[k]]) for k in keys), len(first) + len(keys))[0]
    if len(keys) != len(first) or number.max() >= len(first):
        raise MsmodelsError(
            f"Scenario {name!r} lacks the groups of the first, by {some(groups.names)}. "
            "A column in which the scenarios differ cannot be in by=."
        )
    group = number[len(first) :][population.group]
    order = np.argsort(group, kind="stable")
    start, weight, n = population.start.take(order), population.weight[order], population.n[order]
    return Population(population.graph, start, groups, group[order], weight, n)


def _same_states(name: Hashable, study: Study, first: Study) -> Study:
    """The same study, with its states in the order of the first scenario's."""
    if odd := set(study.view.states) ^ set(first.view.states):
        raise MsmodelsError(
            f"Scenario {name!r} and the first differ in the states {some(sorted(odd, key=str))}. "
            "Keep a transition that does not happen at rate 0, or name a process=."
        )
    return replace(study, view=replace(study.view, states=first.view.states))
