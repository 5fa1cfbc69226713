"""Carry lives across given cells: the smooth hazards within each, and then its jumps."""

import numpy as np

from msmodels.errors import MsmodelsError
from msmodels.numerics._arrays import Floats, Ints, expand
from msmodels.numerics._collocation import (
    as_collocated,
    collocate,
    leave_state,
    rule,
    sum_before,
    sum_by,
)
from msmodels.numerics._product_integral import propagate
from msmodels.prediction.solver._cohorts import Cohorts
from msmodels.prediction.solver._plan import MarkovBlock


def jumps_at(
    cohorts: Cohorts, jumps: list[tuple[Ints, Floats, Ints]], cell: Ints, cells: int
) -> Floats:
    """The jump in each exit's cumulative hazard at each cell's end: (cells, exits, draws)."""
    stay, done = cohorts.stay, 0
    shape = (cells, len(stay.exits), cohorts.columns)
    sizes = {steps.probability: np.zeros(shape) for _, _, steps in stay.steps}
    for number, ((place, _, steps), passed) in enumerate(zip(stay.steps, jumps, strict=True)):
        if count := len(passed[0]):
            own = cohorts.jumps(number, *passed)
            sizes[steps.probability][:, place] += sum_by(cell[done : done + count], own, cells)
            done += count
    if True in sizes:
        total = _from_same_state(stay, sizes[True])
        if total[:, :, 0].max() > 1 + 1e-9:
            state = stay.exits[int(total[:, :, 0].max(axis=0).argmax())].origin
            raise MsmodelsError(
                f"The jumps out of {state!r} sum to {total[:, :, 0].max():g} at one time. They are "
                "chances of leaving, so they must not sum to more than 1."
            )
        # Chances that sum to d act as hazards that sum to -log(1 - d).
        total = total.clip(1e-300)
        sizes[True] *= -np.log1p(-np.minimum(total, 1 - 1e-16)) / total
    first, *others = sizes.values()
    return sum(others, first)


def _chances(stay: MarkovBlock, leaps: Floats) -> Floats:
    """The chance of each exit at each cell's end, for those who are in its origin."""
    total = np.minimum(-_from_same_state(stay, leaps), -1e-300)
    return leaps * (np.expm1(total) / total)


def _from_same_state(stay: MarkovBlock, values: Floats) -> Floats:
    """For each exit (axis 1), the sum over the exits from its origin."""
    if stay.states == 1:
        return values if len(stay.exits) == 1 else values.sum(axis=1, keepdims=True)
    totals = np.zeros((len(values), stay.states, values.shape[2]))
    for place, origin in enumerate(stay.origins):
        totals[:, origin] += values[:, place]
    return totals[:, stay.origins]


Carried = tuple[Floats, Floats | None, Floats | None, Floats]


def carry_one(
    stay: MarkovBlock, first: Ints, rates: Floats | None, leaps: Floats | None
) -> Carried:
    """For one state: who is present in each cell, the smooth flows, the jumps, and the error."""
    flows, jumps, hazard, error = None, None, np.zeros(1), np.zeros((1, 1))
    if rates is not None:
        flows, hazard, error = leave_state(rates)
    total = hazard if leaps is None else hazard + _from_same_state(stay, leaps)[:, 0]
    present = np.exp(-sum_before(np.minimum(total, 40.0), first))
    if flows is not None:
        flows *= present[:, None]
        error = error * present
    if leaps is not None:
        jumps = _chances(stay, leaps) * (present * np.exp(-hazard))[:, None]
    return present[:, :1], flows, jumps, error.mean(axis=1)


def carry_many(
    stay: MarkovBlock, first: Ints, rates: Floats | None, leaps: Floats | None
) -> Carried:
    """As `carry_one`, for states with moves between them: the product integral."""
    identity = np.eye(stay.states)
    within = None if rates is None else collocate(_generators(stay, rates))
    chances = None if leaps is None else _chances(stay, leaps)
    steps = identity if chances is None else _generators(stay, chances) + identity
    if within is not None:
        steps = within[-1] if leaps is None else within[-1] @ steps
    cohort, rank = expand(np.diff(first, append=len(steps)))
    padded = np.empty((len(first), steps.shape[1], rank.max() + 1, *identity.shape))
    padded[...] = identity
    padded[cohort, :, rank] = steps
    present = propagate(identity[:1], padded)[cohort, :, rank, 0]
    at_end, flows, error = present, None, np.zeros(len(steps))
    if rates is not None and within is not None:
        at_nodes = np.einsum("cdi,kcdij->kcdj", present, within)
        at_end, flows = at_nodes[-1], rates * at_nodes[..., stay.origins].swapaxes(2, 3)
        rounding = 1e-13 * np.abs(flows).sum(axis=0)
        error = (rule(len(rates)).roughness(flows) - rounding).sum(axis=1).mean(axis=1)
        flows = as_collocated(flows)
    jumps = None if chances is None else chances * at_end[..., stay.origins].swapaxes(1, 2)
    return (present if rates is None else at_end + present)[:, 0], flows, jumps, error


def _generators(stay: MarkovBlock, hazards: Floats) -> Floats:
    """From hazards (..., exits, draws) to (..., draws, states, states)."""
    matrices = np.zeros((*hazards.shape[:-2], hazards.shape[-1], stay.states, stay.states))
    for place, (origin, target) in enumerate(zip(stay.origins, stay.targets, strict=True)):
        if target != origin:
            matrices[..., origin, origin] -= hazards[..., place, :]
            if target >= 0:
                matrices[..., origin, target] += hazards[..., place, :]
    return matrices
