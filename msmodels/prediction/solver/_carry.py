"""Carry lives across cells whose hazards are known: in one state, in a few, or in many."""

import numpy as np

from msmodels.numerics._arrays import Floats, Ints, expand
from msmodels.numerics._collocation import (
    apply,
    as_collocated,
    collocate,
    later_integrals,
    leave_state,
    rule,
    sum_before,
)
from msmodels.numerics._product_integral import propagate
from msmodels.prediction.solver._plan import MarkovBlock

#: Up to this hazard in a cell, each iteration at least halves the error.
SLOW = 1.2
_MOST_ITERATIONS, _SETTLED = 60, 1e-12

#: Who is present in each cell, the smooth flows, the jumps, and the error.
Carried = tuple[Floats, Floats | None, Floats | None, Floats]


def carry(
    block: MarkovBlock, first: Ints, initial: Floats, rates: Floats | None, chances: Floats | None
) -> Carried:
    """For cohorts whose cells begin at ``first``, with the shares ``initial`` of the states."""
    if max(block.targets) < 0:
        return _carry_one(block, first, rates, chances)
    return (_carry_sparse if block.is_sparse else _carry_many)(
        block, first, initial, rates, chances
    )


def _carry_one(
    block: MarkovBlock, first: Ints, rates: Floats | None, chances: Floats | None
) -> Carried:
    """Carry lives in one state across cells: the smooth hazards within each, then its jumps."""
    flows, jumps, hazard, error = None, None, np.zeros(1), np.zeros((1, 1))
    if rates is not None:
        flows, hazard, error = leave_state(rates)
    total = hazard
    if chances is not None:
        total = hazard - np.log1p(-np.minimum(block.from_same_state(chances)[:, 0], 1 - 1e-16))
    present = np.exp(-sum_before(np.minimum(total, 40.0), first))
    if flows is not None:
        flows *= present[:, None]
        error = error * present
    if chances is not None:
        jumps = chances * (present * np.exp(-hazard))[:, None]
    return present[:, :1], flows, jumps, error.mean(axis=1)


def _carry_many(
    block: MarkovBlock, first: Ints, initial: Floats, rates: Floats | None, chances: Floats | None
) -> Carried:
    """As `_carry_one`, for states with moves between them: the product integral."""
    identity = np.eye(block.states)
    within = None if rates is None else collocate(block.generators(rates))
    steps = identity if chances is None else block.generators(chances) + identity
    if within is not None:
        steps = within[-1] if chances is None else within[-1] @ steps
    cohort, rank = expand(np.diff(first, append=len(steps)))
    padded = np.empty((len(first), steps.shape[1], rank.max() + 1, *identity.shape))
    padded[...] = identity
    padded[cohort, :, rank] = steps
    present = propagate(initial[:, None, None], padded)[cohort, :, rank, 0]
    if within is None:
        return _flows_out(block, present, None, None, chances)
    at_nodes = np.einsum("cdi,kcdij->kcdj", present, within)
    return _flows_out(block, present, at_nodes, rates, chances)


def _carry_sparse(
    block: MarkovBlock, first: Ints, initial: Floats, rates: Floats | None, chances: Floats | None
) -> Carried:
    """As `_carry_many`, at a cost that grows with the exits and not with the states cubed.

    The cohorts' first cells are taken together, then their second, and so on.
    """
    given = rates[0] if rates is not None else chances
    assert given is not None
    size, _, draws = given.shape
    counts, change = np.diff(first, append=size), block.change.T
    at_nodes = np.empty((block.states, 1 if rates is None else len(rates), size, draws))
    now = np.repeat(initial.T[:, :, None], draws, axis=2)
    for rank in range(counts.max()):
        going = np.flatnonzero(counts > rank)
        cell, shares = first[going] + rank, now[:, going]
        at_nodes[:, 0, cell] = shares
        if rates is not None:
            at_nodes[:, 1:, cell] = later = _iterate(block, shares, rates[:, cell])
            shares = later[:, -1]
        if chances is not None:
            shares = shares + apply(change, chances[cell].swapaxes(0, 1) * shares[block.origins])
        now[:, going] = shares
    at_nodes = np.moveaxis(at_nodes, 0, -1)
    return _flows_out(block, at_nodes[0], at_nodes, rates, chances)


def _iterate(block: MarkovBlock, shares: Floats, rates: Floats) -> Floats:
    """From shares (states, cells, draws), those at the later nodes, by Picard's iteration."""
    fast = block.from_same_state(np.abs(rates).max(axis=0)).max(axis=1) > SLOW
    slow = (
        (rates[1:] * ~fast[:, None]).transpose(2, 0, 1, 3).reshape(len(block.exits), -1, fast.size)
    )
    start, integrals = shares.reshape(block.states, 1, -1), later_integrals(len(rates))
    later = start
    for _ in range(_MOST_ITERATIONS):
        before, later = (
            later,
            start + integrals @ apply(block.change.T, slow * later[block.origins]),
        )
        if np.abs(later - before).max() < _SETTLED:
            break
    later = later.reshape(block.states, -1, *fast.shape)
    if fast.any():
        cell, draw = np.nonzero(fast)
        steps = collocate(block.generators(rates[:, cell, :, draw].swapaxes(0, 1)[..., None]))
        later[:, :, cell, draw] = np.einsum("ic,kcij->jkc", shares[:, cell, draw], steps[1:, :, 0])
    return later


def _flows_out(
    block: MarkovBlock,
    present: Floats,
    at_nodes: Floats | None,
    rates: Floats | None,
    chances: Floats | None,
) -> Carried:
    """From the shares (cells, draws, states) at the start of cells, and those at their nodes."""
    at_end, flows, error = present, None, np.zeros(len(present))
    if rates is not None and at_nodes is not None:
        at_end, flows = at_nodes[-1], rates * at_nodes[..., block.origins].swapaxes(2, 3)
        rounding = 1e-13 * np.abs(flows).sum(axis=0)
        error = (rule(len(rates)).roughness(flows) - rounding).sum(axis=1).mean(axis=1)
        flows = as_collocated(flows)
    jumps = None if chances is None else chances * at_end[..., block.origins].swapaxes(1, 2)
    return (present if rates is None else at_end + present)[:, 0], flows, jumps, error
