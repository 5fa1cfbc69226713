"""Give each node the mean derivatives in the coefficients of the rows that it stands for.

Rows with equal hazards may have quite different covariates, such as two hospitals of equal risk.
They then fare alike at the estimate, but not when the coefficients move.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from msmodels.numerics._arrays import Floats, Ints
from msmodels.numerics._cubature import Runs
from msmodels.numerics.inference._draws import Draws, Estimate
from msmodels.prediction.averages._tasks import Rows
from msmodels.prediction.setup._graph import Exit
from msmodels.prediction.setup._start import Start
from msmodels.prediction.setup._study import Study
from msmodels.prediction.solver._plan import Plan, plans_for
from msmodels.timescales._dependence import Dependence
from msmodels.transitions._parts import Frame, Multiplier

_NUMBERS_AT_ONCE = 1_000_000
_NODE = "lex_node"


@dataclass(frozen=True, eq=False)
class _Tilt(Multiplier):
    """1 at the estimate, with log slopes (nodes, places) of its own."""

    estimate: Estimate = field()
    places: Ints
    slopes: Floats
    dependence = Dependence.on([_NODE])

    def values(self, frame: Frame, draws: Draws | None = None) -> Floats:
        change = self.estimate.values(draws) - self.estimate.params[:, None]
        return np.exp(self.slopes @ change[self.places])[frame[_NODE]]

    def log_slopes(self, frame: Frame) -> tuple[Ints, Floats]:
        return self.places, self.slopes[frame[_NODE]]


class Slopes:
    """The log slopes of the multipliers in which rows differ.

    Those that change with time are read at one time, and the nodes' own course supplies the rest.
    """

    def __init__(self, study: Study, plan: Plan, start: Start, weight: Floats) -> None:
        self._graph, self._start, self._weight = study.graph, start, weight
        self._time = study.times[-1] / 3 if np.isfinite(study.times[-1]) else 1.0
        exits = dict.fromkeys(exit for block in plan.blocks for exit in block.exits)
        restarted = frozenset[str]().union(*(exit.restarts for exit in exits))
        alike = {k for k, x in start.clocks.items() if k in restarted or not np.ptp(x)}
        #: Exit, the number of its part, multiplier, and the places of its parameters.
        self._sources = [
            (exit, number, one, self._of(exit, one, np.arange(1))[0])
            for exit in exits
            for number, part in enumerate(exit.parts)
            for one in part.multipliers
            if study.uncertainty.place(one.estimate)
            and (one.columns is None or one.columns - alike - exit.context.keys())
        ]

    def _of(self, exit: Exit, multiplier: Multiplier, rows: Ints) -> tuple[Ints, Floats]:
        columns = self._start.columns(multiplier.columns, rows)
        for name in columns.keys() & self._start.clocks.keys():
            columns[name] = np.nan_to_num(columns[name]) + self._time
        return multiplier.log_slopes(exit.frame(columns, len(rows), multiplier.columns))

    def _side_by_side(self, rows: Ints) -> Floats:
        slopes = (self._of(exit, one, rows)[1].T for exit, _, one, _ in self._sources)
        return np.vstack([np.ones(len(rows)), *slopes]).T

    def of_all(self) -> Runs:
        """For all rows: the weight, and the weight times each slope."""
        size = 1 + _NUMBERS_AT_ONCE // (10 + sum(len(places) for *_, places in self._sources))
        for first in range(0, len(self._start), size):
            rows = np.arange(first, min(first + size, len(self._start)))
            yield first, self._weight[rows, None] * self._side_by_side(rows)

    def tilted(self, nodes: Ints, weights: Floats) -> Rows:
        """Nodes with their shares of the columns `of_all`, in a model that has those slopes."""
        extra, first = weights / weights[:, :1] - self._side_by_side(nodes), 1
        parts = {exit: list(exit.parts) for exit in self._graph.exits}
        for exit, number, one, places in self._sources:
            assert one.estimate is not None
            tilt = _Tilt(one.estimate, places, extra[:, first : first + len(places)])
            part, first = parts[exit][number], first + len(places)
            parts[exit][number] = replace(part, multipliers=(*part.multipliers, tilt))
        exits = tuple(replace(exit, parts=tuple(own)) for exit, own in parts.items())
        start = self._start.take(nodes)
        start = replace(start, covariates={**start.covariates, _NODE: np.arange(len(nodes))})
        [plan] = plans_for(replace(self._graph, exits=exits), start).values()
        return Rows(plan, start, sparse.csc_array(weights[:, :1].T))
