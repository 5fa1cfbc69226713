"""Solve a study: each distinct row once, and a large stratum of them through its nodes."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from msmodels.numerics._arrays import Bools, Floats, Ints, distinct
from msmodels.numerics._collocation import apply
from msmodels.numerics.parallel._chunks import Executor
from msmodels.prediction.averages._likeness import cumulative_hazards, row_hashes
from msmodels.prediction.averages._nodes import FEW, MANY, Stratum
from msmodels.prediction.averages._tasks import Rows, Solver
from msmodels.prediction.setup._start import Start
from msmodels.prediction.setup._study import Study
from msmodels.prediction.setup._totals import STEP, Curves, Totals
from msmodels.prediction.solver._plan import Plan, plans_for
from msmodels.reporting._groups import members

# Where scenarios share more of their rows, a contrast is small beside the error of the nodes.
_MOSTLY_SHARED = 0.8


def solved(
    study: Study, groups: range, discount: float, executor: Executor | None
) -> Totals[Curves]:
    """The totals of some groups."""
    solver, count = Solver(study, discount, executor), len(groups)
    initial, rows, strata = _divide(solver, groups)
    estimate, error = solver.estimate(rows, count)
    # The linear part of the changes, and for draws all else.
    wanted = study.uncertainty.size if study.variance == "delta" or (study.draws and strata) else 0
    jacobian = np.zeros((wanted, *estimate.shape))
    blocks = range(-(-study.draws // study.draws_at_once))
    drawn = solver.changes(rows, count, blocks)
    if wanted and not study.draws:
        jacobian = solver.jacobian(rows, count)
    for group, weight, stratum in strata:
        totals, bound = stratum.estimate()
        estimate[group] += weight * totals
        error[group] += weight * bound
        if wanted:
            changes, linear = stratum.changes() if study.draws else (0.0, stratum.jacobian)
            drawn[:, group] += weight * changes
            jacobian[:, group] += weight * linear
    if wanted and study.draws:
        drawn += np.concatenate([apply(study.changes(block).T, jacobian) for block in blocks])
    deviations = jacobian[:0] if study.draws else study.uncertainty.deviations(jacobian)

    missed = study.missed(groups, discount)

    def curves(changes: Floats) -> Curves:
        each = np.broadcast_to(initial, (len(changes), *initial.shape))
        return Curves(each, estimate + changes, missed)

    return Totals(
        estimate=curves(np.zeros((1, 1, 1, 1))),
        draws=(draws := curves(drawn)),
        half_draws=draws,
        replicates=curves(drawn[:0]),
        perturbed=curves(STEP * deviations) if study.variance == "delta" else None,
        error=float(error.max()),
        warnings=tuple(solver.warnings),
    )


def _divide(
    solver: Solver, groups: range
) -> tuple[Floats, list[Rows], list[tuple[int, float, Stratum]]]:
    """The groups' initial shares; rows to solve one by one; strata with their group and weight."""
    study, chosen = solver.study, solver.study.rows(groups)
    start = _as_read(study, chosen)
    group, weight = study.group[chosen] - groups.start, study.weight[chosen]
    initial = sparse.coo_array(
        (weight, (group, start.state)), (len(groups), len(study.graph.states))
    )
    plans = plans_for(study.graph, start)
    columns = start.columns(study.columns, slice(None)).values()
    kind, example = distinct([start.state, *columns], len(start))
    shared = [] if study.shared is None else [study.shared[chosen]]
    stratum, first = distinct([group, start.state, *shared], len(start))
    # Each stratum's distinct rows, with their weights.
    pairs = sparse.csr_array((weight, (stratum, kind)))
    moving = np.isin(start.state[first], [x for x, plan in plans.items() if plan.blocks[0].exits])
    large = (
        (np.diff(pairs.indptr) > (FEW if study.draws else MANY)) & moving & (study.times[-1] > 0)
    )
    strata = []
    for number in np.flatnonzero(large):
        own, row = pairs[[number]], first[number]
        some, total = start.take(example[own.indices]), own.data.sum()
        one = Stratum(solver, plans[start.state[row]], some, own.data / total)
        strata.append((group[row], total, one))
    alike, left, rows = distinct([group, *columns], len(start))[0], ~large[stratum], []
    for state in sorted(plans, key=lambda state: -plans[state].blocks[0].states):
        if len(own := _in_other_states(study, plans[state], start, alike, left)):
            rows.append(
                _mixed(study, plans[state], start.take(own), alike[own], group[own], weight[own])
            )
            left[own] = False
    for state, plan in plans.items():
        if len(own := np.flatnonzero(left & (start.state == state))):
            kinds, place = np.unique(kind[own], return_inverse=True)
            weights = sparse.csc_array((weight[own], (group[own], place)))
            rows.append(Rows(plan, start.take(example[kinds]), weights))
    return initial.toarray(), rows, strata


def _block_places(study: Study, plan: Plan) -> Ints:
    """Each state's place in the first block, or -1."""
    block, places = plan.blocks[0], np.full(len(study.graph.states), -1)
    places[[study.graph.number[exit.origin] for exit in block.exits]] = block.origins
    return places


def _in_other_states(study: Study, plan: Plan, start: Start, alike: Ints, left: Bools) -> Ints:
    """Rows that differ only in their state: one in a Markov plan's first, and any in its others."""
    place = np.where(left & (plan.depth == 0), _block_places(study, plan)[start.state], -1)
    shared = np.intersect1d(alike[place == 0], alike[place > 0])
    return np.flatnonzero((place >= 0) & np.isin(alike, shared))


def _mixed(
    study: Study, plan: Plan, start: Start, alike: Ints, group: Ints, weight: Floats
) -> Rows:
    """Such rows take the same steps, so they are carried as one."""
    _, first, kind = np.unique(alike, return_index=True, return_inverse=True)
    shape = len(first), plan.blocks[0].states
    mix = sparse.coo_array(
        (weight, (kind, _block_places(study, plan)[start.state])), shape
    ).toarray()
    total = mix.sum(axis=1)
    weights = sparse.csc_array((total, (group[first], np.arange(len(first)))))
    return Rows(plan, replace(start.take(first), mix=mix / total[:, None]), weights)


def _as_read(study: Study, rows: Ints) -> Start:
    """Some start rows, without their labels and the covariates that nothing reads."""
    start, read = study.start, study.columns
    covariates = {k: x for k, x in start.covariates.items() if read is None or k in read}
    return replace(start, index=pd.RangeIndex(len(start)), covariates=covariates).take(rows)


def with_shared_rows(studies: Sequence[Study]) -> list[Study]:
    """Mark the rows that scenarios have in common with the first, where these are most of them.

    Such rows get the same nodes in each scenario, so that they cancel exactly in a contrast.
    """
    if studies[0].method != "solve" or min(len(study.start) for study in studies) <= FEW:
        return list(studies)
    first, *others = keys = [_row_keys(study) for study in studies]
    common: list[Ints] = []
    for key in others:
        same: Bools = np.isin(first, key)
        if same.mean() > _MOSTLY_SHARED:
            common.append(first[same])
    if not common:
        return list(studies)
    return [
        replace(study, shared=distinct((np.isin(key, rows) for rows in common), len(key))[0])
        for study, key in zip(studies, keys, strict=True)
    ]


def _row_keys(study: Study) -> np.ndarray:
    """A hash of each row's group, state, values and hazards."""
    start, solver = _as_read(study, np.arange(len(study.start))), Solver(study, 0.0, None)
    columns = start.columns(study.columns, slice(None))
    states = pd.Categorical.from_codes(start.state, pd.Index(map(repr, study.graph.states)))
    keys = row_hashes([study.group, states, *map(columns.pop, sorted(columns))], len(start))
    plans = plans_for(study.graph, start)
    for state, rows in enumerate(members(start.state, len(study.graph.states))):
        if len(rows):
            problem = solver.work.problem(plans[state], start.take(rows), slice(FEW))
            hazards = cumulative_hazards(problem)
            sums = np.concatenate([some.sum(axis=1) for some in hazards])
            keys[rows] += row_hashes(np.sort(sums, axis=1).T, len(rows))
    return keys
