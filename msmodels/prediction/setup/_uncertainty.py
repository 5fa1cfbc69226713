"""All that is uncertain in some models, as one vector: the fits' parameters, then log jumps."""

import math
from collections.abc import Hashable, Iterable

import numpy as np

from msmodels.numerics._arrays import Floats
from msmodels.numerics.inference._draws import Draws, Estimate
from msmodels.prediction.setup._graph import Graph
from msmodels.transitions._parts import Steps


class Uncertainty:
    """A fit has one place in the vector, however many transitions and scenarios use it."""

    def __init__(self, graphs: Iterable[Graph]) -> None:
        self._fits: dict[str, Estimate] = {}
        self._steps: dict[tuple[str, int], Steps] = {}
        for part in (part for graph in graphs for exit in graph.exits for part in exit.parts):
            self._fits |= {one.key: one for one in part.estimates() if one.cov is not None}
            if isinstance(steps := part.baseline, Steps) and steps.estimate is not None:
                self._steps[steps.estimate.key, steps.number] = steps
        every: dict[Hashable, int] = {key: len(one.params) for key, one in self._fits.items()}
        every |= {key: len(one.jumps) for key, one in self._steps.items()}
        ends = np.cumsum([0, *every.values()]).tolist()
        self._places = {key: slice(*ends[i : i + 2]) for i, key in enumerate(every)}
        self.size: int = ends[-1]
        self.has_jumps = bool(self._steps)

    def place(self, source: Estimate | Steps | None) -> slice | None:
        """Where a fit's parameters or a baseline's jumps lie; None if they are known."""
        if isinstance(source, Steps):
            fit = source.estimate
            return None if fit is None else self._places[fit.key, source.number]
        return self._places.get(source.key) if source and np.any(source.cov) else None

    def changes(self, draws: Draws) -> Floats:
        """How far each draw lies from the estimates: (size, draws)."""
        changes = np.zeros((self.size, draws.size))
        for key, fit in self._fits.items():
            changes[self._places[key]] = draws.of(fit) - fit.params[:, None]
        for name, steps in self._steps.items():
            jumps = steps.jumps[:, None]
            changes[self._places[name]] = (steps.sizes(draws) - jumps) / jumps.clip(1e-300)
        return changes

    def deviations(self, jacobian: Floats) -> Floats:
        """From derivatives (size, ...) in the vector, to those in independent standard variables.

        The squares of these sum to the delta-method variance, and no covariance matrix of the
        jumps is ever formed.
        """
        result = jacobian.reshape(len(jacobian), math.prod(jacobian.shape[1:])).copy()
        if not result.size:
            return jacobian
        for name, steps in self._steps.items():
            own = result[self._places[name]]
            if steps.slopes is not None and name[0] in self._fits:
                result[self._places[name[0]]] -= steps.slopes.T @ own
            variance = 0.0 if steps.variance is None else steps.variance
            own *= (np.sqrt(variance) / steps.jumps.clip(1e-300))[:, None]
        for key, fit in self._fits.items():
            result[self._places[key]] = fit.root.T @ result[self._places[key]]
        return result.reshape(jacobian.shape)
