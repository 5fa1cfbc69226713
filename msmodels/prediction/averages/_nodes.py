"""The totals of many rows from a few of them, the nodes, with an error that is checked.

- The estimate is a `Cubature`. Its nodes are doubled until its error is small enough.
- Its derivatives are too, and each row's own covariates reach them through its `Slopes`.
- A draw moves the totals by the derivatives of all rows, times the change in the parameters. What
  is not linear in that change comes from a handful of typical rows, doubled until it stays put.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from msmodels.numerics._arrays import Floats, Ints
from msmodels.numerics._collocation import apply
from msmodels.numerics._cubature import MOST_CENTRES, Cubature
from msmodels.prediction.averages._likeness import coordinates, rarity, row_hashes
from msmodels.prediction.averages._slopes import Slopes
from msmodels.prediction.averages._tasks import Rows, Solver
from msmodels.prediction.setup._start import Start
from msmodels.prediction.solver._plan import Plan

#: Up to so many distinct rows, each is solved under each draw; and each is solved at all.
FEW, MANY = 16, 200
#: The error to aim for in any probability, and what will do when the centres are all used.
_AIM, _ENOUGH = 6e-6, 6e-5
# In standard errors of the cubature. Its residuals have long tails.
_MARGIN = 4
# With so many nodes, a larger standard error shows that the rates are not smooth.
_TRIAL, _ROUGH = 128, 1e-4
#: In standard errors of the estimate: how far twice the nodes may move its derivatives.
_DERIVATIVE_AIM = 0.05
#: Three times that will do, if the errors themselves move by less than this.
_ERROR_AIM = 0.01
# Derivatives are solved coarsely, so their weights must not amplify noise.
_LEAST_RIDGE = 1e-7
_FIRST_TYPICAL = 4


class _Trial(NamedTuple):
    """Typical rows under the first block of draws."""

    rows: Rows
    #: The derivatives of all rows, less their own.
    missed: Floats
    #: The changes in their totals, and those with what they miss.
    first: Floats
    whole: Floats


class Stratum:
    """More than a few distinct rows that start in one state, with weights that sum to 1."""

    def __init__(self, solver: Solver, plan: Plan, start: Start, weight: Floats) -> None:
        columns = start.columns(solver.study.columns, slice(None))
        hashes = row_hashes((columns[name] for name in sorted(columns)), len(start))
        # In this order nothing hangs on that of the user's rows.
        order = np.argsort(hashes)
        self.solver, self.plan = solver, plan
        self.start, self.weight = start.take(order), weight[order]
        self._uniform = ((hashes[order] & np.uint64(2**32 - 1)) + 0.5) / 2**32
        self._solved = np.full(len(start), -1)
        self._totals, self._errors = np.empty((0, *solver.shape)), np.empty(0)

    @cached_property
    def cubature(self) -> Cubature:
        cubature = self._cubature(exact=False)
        if len(self.start) > 2 * MANY:
            for count in (_TRIAL // 2, _TRIAL):
                values = self._checked(self._solve(cubature.nodes(count))[0])
                if cubature.interpolate(values).error < _ROUGH:
                    return cubature
            return self._cubature(exact=True)
        return cubature

    @cached_property
    def _slopes(self) -> Slopes:
        return Slopes(self.solver.study, self.plan, self.start, self.weight)

    def _cubature(self, exact: bool) -> Cubature:
        problem = self.solver.work.problem(self.plan, self.start, slice(FEW))
        points, rare = coordinates(problem, exact), rarity(problem)
        if exact:
            # Whatever sets the rows of a rare level apart, it must not upset their neighbours.
            points = np.column_stack([points, np.log(rare)])
        return Cubature(points, self.weight, self._uniform, rare)

    def _counts(self, count: int) -> Iterator[int]:
        """Ever more nodes, while they save work."""
        while len(self.start) > 1.5 * count:
            yield count
            count *= 2

    def estimate(self) -> tuple[Floats, float]:
        """The totals, and a bound on their error."""
        before = None
        for count in self._counts(32) if len(self.start) > MANY else ():
            totals, errors = self._solve(self.cubature.nodes(count))
            values, aim = self._checked(totals), _AIM if count < MOST_CENTRES else _ENOUGH
            now = self.cubature.interpolate(values)
            if before is not None and before.error + _MARGIN * now.error < aim:
                sums = self.cubature.sums(count, [(0, self.weight[:, None])])
                fewer, weights = (self.cubature.weights(x, sums)[:, 0] for x in (before, now))
                change = np.abs(weights @ values - fewer @ values[: len(fewer)]).max()
                if (error := max(change, before.error) + _MARGIN * now.error) < aim:
                    return apply(weights, totals), float(
                        error + self.cubature.shares(count) @ errors
                    )
            before = now
        done, rest = np.flatnonzero(self._solved >= 0), np.flatnonzero(self._solved < 0)
        (totals, errors), weight = self._solve(done), self.weight[done]
        [more], [error] = self.solver.estimate([self._rows(rest)], 1)
        return apply(weight, totals) + more, float(weight @ errors + error)

    @cached_property
    def jacobian(self) -> Floats:
        """The derivatives of the totals in all that is uncertain."""
        before = sums = None
        for count in self._counts(16) if len(self.start) > MANY // 2 else ():
            if sums is None or len(sums.at_nodes) < count:
                sums = self.cubature.sums(
                    max(count, min(_TRIAL, len(self.start))), self._slopes.of_all()
                )
            nodes = self.cubature.nodes(count)
            values = self._checked(self._solve(nodes)[0])
            interpolation = self.cubature.interpolate(values, _LEAST_RIDGE)
            weights = self.cubature.weights(interpolation, sums)
            now = self.solver.jacobian([self._slopes.tilted(nodes, weights)], 1)[:, 0]
            if before is not None and self._settled(before, now):
                return now
            before = now
        return self.solver.jacobian([self._rows()], 1)[:, 0]

    def changes(self) -> tuple[Floats, Floats]:
        """What each draw adds to typical rows, and the derivatives that those fail to show."""
        study, count, before = self.solver.study, _FIRST_TYPICAL, None
        blocks = range(-(-study.draws // study.draws_at_once))
        while count < len(self.start):
            typical = self._slopes.tilted(*self.cubature.clusters(count, self._slopes.of_all()))
            typical = replace(typical, typical=True)
            missed = self.jacobian - self.solver.jacobian([typical], 1)[:, 0]
            first = self.solver.changes([typical], 1, blocks[:1])[:, 0]
            now = _Trial(typical, missed, first, first + apply(study.changes(0).T, missed))
            if before is not None:
                moved = _ratio(self._norm(now.whole - before.whole), self._norm(now.whole))
                # The limits from so many draws have a standard error of 2.7 / sqrt(draws) anyway.
                if moved.max() < 1 / np.sqrt(study.draws):
                    others = self.solver.changes([before.rows], 1, blocks[1:])[:, 0]
                    return np.concatenate([before.first, others]), before.missed
            before, count = now, 2 * count
        return self.solver.changes([self._rows()], 1, blocks)[:, 0], 0 * self.jacobian

    def _rows(self, rows: Ints | slice = slice(None)) -> Rows:
        return Rows(self.plan, self.start.take(rows), sparse.csc_array(self.weight[None, rows]))

    def _solve(self, rows: Ints) -> tuple[Floats, Floats]:
        """Some rows' own totals and errors. No row is solved twice."""
        if len(new := rows[self._solved[rows] < 0]):
            each = Rows(
                self.plan, self.start.take(new), sparse.csc_array(sparse.identity(len(new)))
            )
            totals, errors = self.solver.estimate([each], len(new))
            self._solved[new] = len(self._errors) + np.arange(len(new))
            self._totals = np.concatenate([self._totals, totals])
            self._errors = np.concatenate([self._errors, errors])
        return self._totals[self._solved[rows]], self._errors[self._solved[rows]]

    def _quantities(self, totals: Floats) -> Floats:
        """The moves by each exit, and the changes in each state."""
        return np.concatenate([totals, totals @ self.solver.study.graph.change()], axis=-1)

    def _checked(self, totals: Floats) -> Floats:
        """Rows' quantities (rows, columns), on the scale of probabilities."""
        values, usual = self._quantities(totals), np.abs(totals).mean(axis=0).max(axis=1)
        counts, times = np.split(usual, 2)
        scale = np.append(counts.clip(1), np.full(len(times), max(2 * times[-1], 1e-300)))
        return (values / scale[:, None]).reshape(len(totals), -1)

    def _norm(self, changes: Floats) -> Floats:
        return np.linalg.norm(self._quantities(changes), axis=0)

    def _se(self, jacobian: Floats) -> Floats:
        return self._norm(self.solver.study.uncertainty.deviations(jacobian))

    def _settled(self, before: Floats, now: Floats) -> bool:
        """Whether two sets of derivatives differ little, beside each quantity's error."""
        se = self._se(now)
        moved, changed = (
            _ratio(x, se).max() for x in (self._se(now - before), np.abs(self._se(before) - se))
        )
        return moved < _DERIVATIVE_AIM or (moved < 3 * _DERIVATIVE_AIM and changed < _ERROR_AIM)


def _ratio(size: Floats, se: Floats) -> Floats:
    """Errors that are far below the others of their time need not be known as closely."""
    return size / (se + 0.01 * se.max(axis=-1, keepdims=True) + 1e-12)
