"""A Poisson model's terms and offset, evaluated at moments within records."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from msmodels._messages import some
from msmodels.errors import MsmodelsError
from msmodels.formula._design import Design
from msmodels.formula._starts import RecordStarts
from msmodels.formula._term import Term
from msmodels.inputs._columns import Data
from msmodels.numerics._arrays import Floats, Ints
from msmodels.numerics._ties import tolerance
from msmodels.regression.base._sample import WeightedRecords
from msmodels.regression.poisson._block import Block, SparseBlock, placing
from msmodels.timescales._dependence import Breakpoint, Dependence

#: Moments at a time, so that their design stays in the processor's cache.
BLOCK = 8192


@dataclass(frozen=True, eq=False)
class Predictor:
    """Rows of values: one for each column of the design, and last one for the offset."""

    design: Design
    offset: tuple[Term, ...]
    #: The timescales that advance along a record. None do in a split fit.
    timescales: tuple[str, ...]
    #: The timescales that a split fit holds at each record's start.
    held: tuple[str, ...] = ()
    #: Steps that the terms' code does not show.
    steps: tuple[Breakpoint, ...] = ()
    #: Columns replaced by combinations of columns that are better conditioned.
    replaced: Mapping[int, Floats] = field(default_factory=dict)

    @property
    def size(self) -> int:
        return len(self.design.names)

    @cached_property
    def _places(self) -> dict[Term, slice]:
        places = {term: term.slice for term in self.design.terms}
        return places | {term: slice(self.size, self.size + 1) for term in self.offset}

    @cached_property
    def varying(self) -> dict[Term, slice]:
        return {
            term: at for term, at in self._places.items() if term.dependence.varies(self.timescales)
        }

    @cached_property
    def constant(self) -> dict[Term, slice]:
        return {term: at for term, at in self._places.items() if term not in self.varying}

    @cached_property
    def dependence(self) -> Dependence:
        searched = Dependence(breakpoints=self.steps)
        return Dependence.combine([searched, *(term.dependence for term in self.varying)])

    @cached_property
    def only_steps(self) -> bool:
        """Whether the time-varying terms are constant between declared breakpoints."""
        factors = (factor for term in self.varying for factor in term.factors)
        return all(
            factor.levels is not None and factor.dependence.smooth(self.timescales)
            for factor in factors
            if factor.dependence.varies(self.timescales)
        )

    def with_steps(self, records: WeightedRecords) -> Self:
        """With the undeclared steps that a search finds, such as those of a user's function."""
        steps = []
        for factor in dict.fromkeys(f for term in self.varying for f in term.factors):
            if not factor.dependence.smooth(self.timescales):
                steps += factor.find_steps(records.columns, self.timescales, records.duration)
        return replace(self, steps=tuple(steps))

    @cached_property
    def basis(self) -> Floats:
        """The matrix that turns coefficients of the rows into those of the design."""
        basis = np.eye(self.size)
        for column, combination in self.replaced.items():
            basis[:, column] = combination
        return basis

    @cached_property
    def inverse(self) -> Floats:
        """The matrix that turns coefficients of the design into those of the rows."""
        return np.asarray(np.linalg.inv(self.basis), float) if self.replaced else self.basis

    @cached_property
    def dense(self) -> Ints:
        """The places of the rows that are not sparse."""
        return np.flatnonzero(~np.append(self.design.is_sparse, False))

    def at(self, records: WeightedRecords, owner: Ints, elapsed: Floats, weights: Floats) -> Block:
        """The rows at times since the starts of the records ``owner``, which do not decrease."""
        first, last = (owner[0], owner[-1]) if len(owner) else (0, -1)
        records, owner = records.take(slice(first, last + 1)), owner - first
        rows = self.constant_rows(records, check=False).take(owner, axis=1)
        sparse = {
            term: term.sparse_matrix(self._starts(records), len(records))[owner]
            for term in self.constant
            if term.is_sparse
        }
        for term, data in self._varying_data(records, owner, elapsed):
            if term.is_sparse:
                sparse[term] = term.sparse_matrix(data, len(owner))
            else:
                term.fill(data, len(owner), rows[self._among_dense[term]].T)
        self._refuse_undefined(rows, sparse, records, owner)
        if self.replaced:
            columns = list(self.replaced)
            mixes = self.basis[np.ix_(self.dense[:-1], np.array(columns))]
            rows[np.searchsorted(self.dense, columns)] = mixes.T @ rows[:-1]
        persons = records.person.take(owner)
        if not sparse:
            return Block(rows, weights, persons)
        places = np.arange(self.size + 1)
        parts = [part @ placing(places[t.slice], len(places)) for t, part in sparse.items()]
        return SparseBlock(rows, weights, persons, self.dense, sum(parts[1:], parts[0]))

    def offset_at_starts(self, records: WeightedRecords) -> Floats:
        if self.offset:
            return self.offset[0].matrix(self._starts(records), len(records))[:, 0]
        return np.zeros(len(records)) if records.offset is None else records.offset

    def constant_part(self, records: WeightedRecords, coef: Floats) -> Floats:
        """What the time-constant terms add to the predictor. ``coef`` is the design's, then 1."""
        total = np.zeros(len(records)) if records.offset is None else records.offset.copy()
        for term, place in self.constant.items():
            total += term.dot(self._starts(records), len(records), coef[place, None])[:, 0]
        return total

    def varying_part(
        self, records: WeightedRecords, owner: Ints, elapsed: Floats, coef: Floats
    ) -> Floats:
        """What the time-varying terms add, as a row for each column of ``coef``."""
        total = np.zeros((coef.shape[1], len(owner)))
        for start in range(0, len(owner), 4 * BLOCK):
            block = slice(start, start + 4 * BLOCK)
            part = total[:, block]
            for term, data in self._varying_data(records, owner[block], elapsed[block]):
                part += term.dot(data, part.shape[1], coef[self.varying[term]]).T
        return total

    def _starts(self, records: WeightedRecords) -> Data:
        return RecordStarts(records.columns, self.held)

    def constant_rows(self, records: WeightedRecords, check: bool = True) -> Floats:
        """The dense rows, with 0 in those of time-varying terms."""
        rows = np.zeros((len(self.dense), len(records)))
        for term in self.constant.keys() & self._among_dense:
            term.fill(self._starts(records), len(records), rows[self._among_dense[term]].T)
        if records.offset is not None:
            rows[-1] = records.offset
        if check:
            self._refuse_undefined(rows, {}, records, np.arange(len(records)))
        return rows

    @cached_property
    def _among_dense(self) -> dict[Term, slice]:
        return {
            term: slice(*np.searchsorted(self.dense, [at.start, at.stop]))
            for term, at in self._places.items()
            if not term.is_sparse
        }

    def _varying_data(
        self, records: WeightedRecords, owner: Ints, elapsed: Floats
    ) -> list[tuple[Term, Data]]:
        """Each time-varying term, with its columns at these moments."""
        names = {name for term in self.varying for name in term.columns}
        starts = {name: records.columns[name].take(owner) for name in names}
        timescales = names.intersection(self.timescales)
        now = starts | {timescale: starts[timescale] + elapsed for timescale in timescales}
        pairs: list[tuple[Term, Data]] = []
        for term in self.varying:
            if term not in self._stepping:
                pairs.append((term, now))
                continue
            # A record is at risk on (start, end]: a step that ties with an end lies outside it.
            read, duration = term.columns & timescales, records.duration.take(owner)
            margin = np.minimum(2 * tolerance([starts[c] for c in read]).max(axis=0), duration / 2)
            inside = elapsed.clip(margin if self._stepping[term] else 0, duration - margin)
            pairs.append(
                (term, starts | {timescale: starts[timescale] + inside for timescale in read})
            )
        return pairs

    @cached_property
    def _stepping(self) -> dict[Term, bool]:
        """The time-varying terms that may step, and whether each has levels that change."""
        found = {}
        for term in self.varying:
            factors = [f for f in term.factors if f.dependence.varies(self.timescales)]
            levels = any(factor.levels is not None for factor in factors)
            only_splines = all(factor.expression.spline for factor in factors)
            declared = term.dependence.breakpoints and not only_splines
            if levels or declared or not term.dependence.smooth(self.timescales):
                found[term] = levels
        return found

    def _refuse_undefined(
        self, rows: Floats, sparse: Mapping[Term, csr_array], records: WeightedRecords, owner: Ints
    ) -> None:
        if np.isfinite(rows).all() and all(np.isfinite(p.data).all() for p in sparse.values()):
            return
        bad = {term: ~np.isfinite(rows[at]).all(axis=0) for term, at in self._among_dense.items()}
        bad |= {term: ~np.isfinite(part.sum(axis=1)) for term, part in sparse.items()}
        terms = [term.name for term in self.design.terms if np.any(bad.get(term, False))]
        moments = np.any([~np.isfinite(rows[-1]), *bad.values()], axis=0)
        ids = pd.unique(records.columns["lex_id"][owner[moments][:1000]])[:5]
        raise MsmodelsError(
            f"The {f'term {some(terms)}' if terms else 'offset'} is infinite or undefined "
            f"in some records (such as ids {some(ids)}). "
            "Change it, or leave those records or times out with lex.query or lex.window."
        )


def better_conditioned(rows: Floats, among: Ints) -> dict[int, Floats]:
    """For each column that earlier ones nearly determine, such as a squared year, what is left.

    Cross-products would lose twice the digits that such a column shares with the others.
    """
    reduced = np.linalg.qr(rows[among].T, mode="r")
    sizes = np.linalg.norm(reduced, axis=0)
    reduced = reduced / np.where(sizes > 0, sizes, 1)
    kept: list[int] = []
    replaced = {}
    for j in np.flatnonzero(sizes).tolist():
        if j < len(reduced) and abs(reduced[j, j]) > 1e-2:
            kept.append(j)
            continue
        mix = np.linalg.lstsq(reduced[:, kept], reduced[:, j], rcond=None)[0]
        if np.linalg.norm(reduced[:, j] - reduced[:, kept] @ mix) > 1e-10:
            replaced[int(among[j])] = combination = np.zeros(len(rows))
            combination[among[[*kept, j]]] = np.append(-mix * sizes[j] / sizes[kept], 1)
            kept.append(j)
    return replaced
