"""Maximising the likelihood of an additive rate, which may not fall below 0."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from msmodels.errors import MsmodelsError
from msmodels.numerics._arrays import Floats
from msmodels.numerics.inference._newton import Evaluation, Solution, maximise

#: Imaginary events at each node, by stages.
_BARRIERS = 10.0 ** -np.arange(2, 12)


def maximise_positive(evaluate: Callable[..., Evaluation], start: Floats, unit: float) -> Solution:
    """Follow the maximum as a barrier against negative rates is taken away."""
    stages = [partial(evaluate, barrier=share * unit) for share in _BARRIERS]
    first = stages[0](start)
    if not np.isfinite(first[0]):
        raise MsmodelsError(
            "No coefficients were found to start from that make the additive rate positive "
            "in all records. Give the formula an intercept, or look for a negative offset."
        )
    solution = maximise(stages[0], start, unit=unit, first=first)
    free, params = ~solution.aliased, solution.params.copy()
    for share, stage in zip(_BARRIERS, stages, strict=True):
        params[free], settled = _centre(partial(_among, stage, free), params[free], share * unit)
    return replace(
        solution,
        params=params,
        converged=settled,
        unbounded=np.zeros_like(free),
        not_estimable=solution.not_estimable[:, : (~free).sum()],
    )


def _among(evaluate: Callable[[Floats], Evaluation], free: np.ndarray, part: Floats) -> Evaluation:
    params = np.zeros(len(free))
    params[free] = part
    llf, score, information = evaluate(params)
    return llf, score[free], information[np.ix_(free, free)]


def _centre(
    evaluate: Callable[[Floats], Evaluation], params: Floats, barrier: float
) -> tuple[Floats, bool]:
    """Newton's method against a barrier, where a vast information does not mean aliasing."""
    llf, score, information = evaluate(params)
    for _ in range(100):
        scale = np.diag(information) ** -0.5
        step = (
            scale * np.linalg.lstsq(information * np.outer(scale, scale), score * scale, 1e-15)[0]
        )
        if step @ score < 0.1 * barrier:
            return params + step, True
        for length in 0.5 ** np.arange(40):
            trial = evaluate(params + length * step)
            if trial[0] >= llf - 1e-13 * abs(llf):
                break
        else:
            break
        params, (llf, score, information) = params + length * step, trial
    return params, False
