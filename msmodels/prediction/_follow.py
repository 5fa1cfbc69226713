"""The solver's totals for sums of start rows, as life tables and projections build on them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from msmodels._messages import collected_warnings
from msmodels.errors import MsmodelsError
from msmodels.numerics._arrays import Floats, Ints
from msmodels.prediction._predict import plan
from msmodels.prediction.questions._runs import Runs
from msmodels.prediction.setup._graph import Graph
from msmodels.prediction.setup._start import AXIS, Start
from msmodels.prediction.setup._study import Population, Request, Study
from msmodels.prediction.setup._totals import STEP, Curves
from msmodels.prediction.solver._plan import Unsolvable, plans_for
from msmodels.reporting._groups import Groups


@dataclass(frozen=True)
class Followed:
    """Some of the sums. Along the first axis: the estimate, then it moved by a `STEP` in each
    independent source of error."""

    sums: slice
    curves: Curves
    study: Study


def require_solvable(graph: Graph, start: Start, what: str, remedy: str) -> None:
    try:
        plans_for(graph, start)
    except Unsolvable as reason:
        raise MsmodelsError(
            f"{what} cannot be solved for this model: {reason}, and the solver knows only the "
            f"time and when the current state was entered. {remedy}"
        ) from None


def follow(
    graph: Graph,
    start: Start,
    sums: Ints,
    weight: Floats,
    times: Floats,
    *,
    errors: bool = False,
    warnings: dict[str, None],
) -> Iterator[Followed]:
    """Row i adds ``weight[i]`` lives to ``sums[i]``, and starts at its `Start.lag`.

    Warnings are gathered, since a caller solves many times.
    """
    order, groups = (
        np.argsort(sums, kind="stable"),
        Groups(pd.DataFrame(index=range(sums.max() + 1))),
    )
    ones = np.ones(len(start), np.intp)
    rows = Population(graph, start.take(order), groups, sums[order], weight[order], ones)
    request = Request(
        times, None, None, 0.95 if errors else None, 2, "solve", 0, None, None, "delta", None
    )
    with collected_warnings() as met:
        [study] = plan([rows], request)
    warnings |= dict.fromkeys(map(str, met))
    if study.columns is not None and AXIS in start.clocks:
        study = replace(study, columns=study.columns | {AXIS})
    runs = Runs(study)
    for first in range(0, len(groups), study.groups_at_once):
        some = range(len(groups))[first : first + study.groups_at_once]
        with collected_warnings() as met:
            totals = runs.run(study, some)
        warnings |= dict.fromkeys(map(str, met))
        curves = totals.estimate
        if (moved := totals.perturbed) is not None:
            initial, moves = (
                np.concatenate(x)
                for x in ((curves.initial, moved.initial), (curves.moves, moved.moves))
            )
            curves = replace(curves, initial=initial, moves=moves)
        yield Followed(slice(some.start, some.stop), curves, study)


def standard_errors(values: Floats) -> Floats:
    """Of any function of `Followed` curves."""
    return np.sqrt(np.square(values[1:] - values[0]).sum(axis=0)) / STEP
