"""A large likelihood, stood in for near one point by a small sample's.

The difference between the two is nearly quadratic, so one pass over all the records gives their
maximum about as well as two or three steps of Newton's method would.
"""

from collections.abc import Callable

import numpy as np

from msmodels.numerics._arrays import Floats
from msmodels.numerics.inference._newton import Evaluation, Solution, maximise

Evaluate = Callable[[Floats], Evaluation]
#: The relative error accepted in the information at the worst moment. The mean is far less.
_ACCEPTED = 3e-5


class Anchored:
    """The sample's likelihood, corrected to equal the whole's to second order at an anchor.

    ``rows`` holds the design at typical moments.
    """

    def __init__(self, whole: Evaluate, sample: Evaluate, rows: Floats) -> None:
        self._whole, self._sample, self._rows = whole, sample, rows
        self._anchor: Floats | None = None

    def maximise(
        self, penalised: Callable[[Evaluate], Evaluate], start: Floats, unit: float
    ) -> Solution | None:
        """Move the anchor until the maximum is next to it. None if it does not close in fast."""
        params, before = start, np.inf
        usable = self._anchor is not None or self._move(start)
        while usable:
            solution = maximise(penalised(self._evaluate), params, unit=unit, max_iterations=8)
            params, error = solution.params, self._error(solution)
            if not solution.converged or solution.unbounded.any() or error > before / 4:
                break
            if error <= _ACCEPTED:
                return solution
            usable, before = self._move(params), error
        self._anchor = None
        return None

    def _move(self, params: Floats) -> bool:
        (llf, score, information), sample = self._whole(params), self._sample(params)
        self._anchor = params
        self._gap = llf - sample[0], score - sample[1], information - sample[2]
        return all(np.isfinite(part).all() for part in self._gap)

    def _evaluate(self, params: Floats) -> Evaluation:
        assert self._anchor is not None
        (llf, score, information), step = self._sample(params), params - self._anchor
        level, slope, bend = self._gap
        llf += level + float(step @ (slope - bend @ step / 2))
        return llf, score + slope - bend @ step, information + bend

    def _error(self, solution: Solution) -> float:
        """The log rate's move from the anchor, times how far off the sample's information is."""
        assert self._anchor is not None
        step, sizes = solution.params - self._anchor, np.abs(self._rows).max(axis=1)
        move = np.abs(np.append(step @ self._rows, step * np.where(sizes > 0, sizes, 1))).max()
        off = np.abs(np.linalg.eigvals(solution.cov @ self._gap[2])).max()
        return float(move * max(off, 0.02))
