"""The predictor's rows at some moments of follow-up, and the sums that a likelihood takes."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array, diags_array

from msmodels.numerics._arrays import Floats, Ints


@dataclass(frozen=True)
class Block:
    """Moments, each with a weight. Coefficients and sums are the design's, then the offset's."""

    #: A column for each moment.
    rows: Floats
    weights: Floats
    #: In order. The moments may run through them several times.
    persons: Ints

    def predictor(self, coef: Floats) -> Floats:
        return coef @ self.rows

    def total(self, weights: Floats) -> Floats:
        return self.rows @ weights

    def add_products(self, weights: Floats, to: Floats) -> None:
        """Add the weighted cross-products of the rows."""
        to += self._products(weights)

    def by_person(self, weights: Floats) -> tuple[Floats | csr_array, Ints]:
        """Each person's weighted total as a row, and those persons."""
        first = np.flatnonzero(np.diff(self.persons, prepend=-1))
        sums = self.rows * weights
        if len(weights) > len(self.persons):
            sums = sums.reshape(len(sums), -1, len(self.persons)).sum(axis=1)
        return np.add.reduceat(sums, first, axis=1).T, self.persons[first]

    def design(self) -> Floats:
        """All the predictor's rows."""
        return self.rows

    def _products(self, weights: Floats) -> Floats:
        scaled = self.rows * np.sqrt(weights)
        return scaled @ scaled.T


@dataclass(frozen=True)
class LiftedBlock(Block):
    """The predictor's rows are ``lift @ rows``, where the rows are few or cheap to make."""

    lift: Floats

    def predictor(self, coef: Floats) -> Floats:
        return (coef @ self.lift) @ self.rows

    def total(self, weights: Floats) -> Floats:
        return self.lift @ (self.rows @ weights)

    def add_products(self, weights: Floats, to: Floats) -> None:
        to += self.lift @ self._products(weights) @ self.lift.T

    def by_person(self, weights: Floats) -> tuple[Floats, Ints]:
        sums, persons = super().by_person(weights)
        return sums @ self.lift.T, persons

    def design(self) -> Floats:
        return self.lift @ self.rows


@dataclass(frozen=True)
class SparseBlock(Block):
    """``rows`` are the predictor's at the places ``dense``, and ``sparse`` has the others."""

    dense: Ints
    #: A row for each moment, and a column for every place.
    sparse: csr_array

    def predictor(self, coef: Floats) -> Floats:
        return coef[self.dense] @ self.rows + self.sparse @ coef

    def total(self, weights: Floats) -> Floats:
        total = weights @ self.sparse
        total[self.dense] = self.rows @ weights
        return total

    def add_products(self, weights: Floats, to: Floats) -> None:
        weighted = self.sparse.T @ diags_array(weights)
        across, among = weighted @ self.rows.T, (weighted @ self.sparse).tocoo()
        to[:, self.dense] += across
        to[self.dense] += across.T
        to[among.row, among.col] += among.data
        to[np.ix_(self.dense, self.dense)] += self._products(weights)

    def by_person(self, weights: Floats) -> tuple[csr_array, Ints]:
        sums, persons = super().by_person(weights)
        bounds = np.append(np.searchsorted(self.persons, persons), len(weights))
        adder = csr_array((weights, np.arange(len(weights)), bounds), (len(persons), len(weights)))
        return csr_array(sums) @ placing(
            self.dense, self.sparse.shape[1]
        ) + adder @ self.sparse, persons

    def design(self) -> Floats:
        rows = self.sparse.T.toarray()
        rows[self.dense] = self.rows
        return rows


def placing(places: Ints, width: int) -> csr_array:
    """The matrix by which to multiply columns, to put them at these places among ``width``."""
    count = len(places)
    return csr_array((np.ones(count), places, np.arange(count + 1)), (count, width))
