"""Lifelong predictions: a finite time that stands in for infinity."""

from dataclasses import replace

import numpy as np

from msmodels.errors import MsmodelsError
from msmodels.numerics._arrays import Floats
from msmodels.prediction.setup._study import NEGLIGIBLE
from msmodels.prediction.solver._network import Problem
from msmodels.prediction.solver._renewal import solve

_LEFT_AT_THE_END, _ENDLESS = 1e-8, 1e13


def _remaining(problem: Problem, totals: Floats) -> Floats:
    """The share (rows, draws) that is not absorbed at the last time."""
    stays = problem.plan.stays
    final = {
        number
        for stay in stays
        for place, number in enumerate(stay.numbers)
        if stay.targets[place] < 0 and place not in dict(stay.onward)
    }
    return bool(stays[0].exits) - totals[:, -2, sorted(final)].sum(axis=1)


def horizon(problem: Problem) -> float:
    """A time, later than the finite ones, by which next to nobody is left."""
    end = max(1.0, 1.25 * problem.times[:-1].max(initial=0.0))
    while end < _ENDLESS:
        trial = replace(problem, times=np.array([end]), discount=0.0, rounds=0, notes={})
        left = np.abs(_remaining(trial, solve(trial)[0])).max()
        if left < _LEFT_AT_THE_END:
            return end
        end *= 4 if left > 0.9 or end > 1e4 else 2
    raise MsmodelsError(
        f"An infinite horizon needs absorption to be certain, but a share of {left:.3g} is never "
        "absorbed: the rates die away, or a baseline ends with its data. Give a finite last time."
    )


def to_the_end(problem: Problem, totals: Floats) -> Floats:
    """Go on for longer, a few times, while some draws have lives left."""
    for _ in range(4):
        if _remaining(problem, totals).max() < NEGLIGIBLE / 10:
            break
        problem = replace(problem, times=np.append(problem.times[:-1], 2 * problem.times[-1]))
        try:
            totals = solve(problem)[0]
        except MsmodelsError:  # So far out, the rates of other draws overflow.
            break
    return totals


def check_tail(problem: Problem, totals: Floats) -> list[str]:
    left, notes = _remaining(problem, totals), []
    if left.max() > NEGLIGIBLE:
        notes.append(
            "Under some parameter draws, lives go on far longer than estimated. Their lifelong "
            "time counts as infinite, and so may a limit. Give a finite last time, or discount."
        )
    lived = totals[:, -1, :, 0].sum(axis=1)
    if not problem.discount and (left[:, 0] * problem.times[-1] > 1e-4 * lived + 1e-6).any():
        notes.append(
            "A few lives last so long that the lifelong time in state may be much larger than "
            "reported, or infinite. Give a finite last time, or discount."
        )
    return notes
