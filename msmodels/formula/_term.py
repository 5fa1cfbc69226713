"""A term of a formula: its columns of the design matrix, as products of coded factors."""

from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
from scipy.sparse import csr_array, hstack

from msmodels.formula._factor import Factor
from msmodels.inputs._columns import Data
from msmodels.numerics._arrays import Floats
from msmodels.timescales._dependence import Dependence

#: Factors to multiply, each with its contrast matrix (levels by columns) if it has levels.
Product = tuple[tuple[Factor, Floats | None], ...]
#: A term is sparse if at most this share of its entries can differ from 0.
_SPARSE_SHARE = 1 / 32


@dataclass(frozen=True, eq=False)
class Term:
    """The columns ``slice`` of a design. The intercept is the product of no factors."""

    name: str
    slice: slice
    products: tuple[Product, ...]

    @cached_property
    def factors(self) -> tuple[Factor, ...]:
        return tuple(dict.fromkeys(f for product in self.products for f, _ in product))

    @cached_property
    def columns(self) -> frozenset[str]:
        """The data columns that it reads."""
        return frozenset(c.name for f in self.factors for c in f.expression.columns.values())

    @cached_property
    def required(self) -> frozenset[str]:
        """Those of its columns that may not be missing: not x in ``np.nan_to_num(x)``."""
        return frozenset(name for f in self.factors for name in f.expression.required)

    @cached_property
    def dependence(self) -> Dependence:
        return Dependence.combine(factor.dependence for factor in self.factors)

    @cached_property
    def is_sparse(self) -> bool:
        """Whether a row is nearly all zeros, as for a factor of many levels or its interactions."""
        entries = sum(
            np.prod([f.width if c is None else np.count_nonzero(c) / len(c) for f, c in product])
            for product in self.products
        )
        return bool(0 < entries <= _SPARSE_SHARE * (self.slice.stop - self.slice.start))

    def sparse_matrix(self, data: Data, size: int) -> csr_array:
        """Its columns, with no dense row built. A row with a missing input holds a NaN."""
        blocks = [
            reduce(
                _multiply_sparse,
                [
                    csr_array(f.numbers(data, size)) if c is None else c[f.codes(data, size)]
                    for f, c in product
                ]
                or [csr_array(np.ones((size, 1)))],
            )
            for product in self._sparse_products
        ]
        return blocks[0] if len(blocks) == 1 else hstack(blocks, format="csr")

    @cached_property
    def _sparse_products(self) -> list[list[tuple[Factor, csr_array | None]]]:
        """Each coding has a last row of NaN, which the code -1 of a missing level picks."""
        return [
            [
                (f, None if c is None else csr_array(np.vstack([c, np.full(c.shape[1], np.nan)])))
                for f, c in product
            ]
            for product in self.products
        ]

    def matrix(self, data: Data, size: int) -> Floats:
        out = np.empty((size, self.slice.stop - self.slice.start), order="F")
        self.fill(data, size, out)
        return out

    def fill(self, data: Data, size: int, out: Floats) -> None:
        """Write its columns into ``out``."""
        start = 0
        for product in self.products:
            block = _multiply([_coded(f, coding, data, size) for f, coding in product], size)
            out[:, start : start + block.shape[1]] = block
            start += block.shape[1]

    def dot(self, data: Data, size: int, coef: Floats) -> Floats:
        """Its columns times ``coef``, which has a row for each of them."""
        if self.is_sparse:
            return self.sparse_matrix(data, size) @ coef
        if len(self.products) == 1 and len(self.products[0]) == 1:
            factor, coding = self.products[0][0]
            if coding is None:
                return factor.dot(data, size, coef)
            return _coded(factor, coding @ coef, data, size)
        return self.matrix(data, size) @ coef


def _coded(factor: Factor, coding: Floats | None, data: Data, size: int) -> Floats:
    if coding is None:
        return factor.numbers(data, size)
    codes = factor.codes(data, size)
    if size < len(coding):
        return np.where(codes[:, None] < 0, np.nan, coding[codes])
    table = np.full((coding.shape[1], len(coding) + 1), np.nan)
    table[:, :-1] = coding.T
    return table.take(codes, axis=1).T


def _multiply(blocks: list[Floats], size: int) -> Floats:
    """All products of one column from each block, the first block's running fastest."""
    result = blocks[0].T if blocks else np.ones((1, size))
    for block in blocks[1:]:
        result = (block.T[:, None] * result).reshape(block.shape[1] * len(result), size)
    return result.T


def _multiply_sparse(first: csr_array, second: csr_array) -> csr_array:
    """As `_multiply`, for two blocks. NaN times an absent 0 stays NaN."""
    size, width = first.shape
    rows = np.repeat(np.arange(size), np.diff(second.indptr))
    copies = first[rows]  # one for each entry of the second
    entry = np.repeat(np.arange(len(rows)), np.diff(copies.indptr))
    columns = second.indices[entry].astype(np.intp) * width + copies.indices
    product = csr_array(
        (second.data[entry] * copies.data, columns, copies.indptr[second.indptr]),
        shape=(size, width * second.shape[1]),
    )
    if not (np.isfinite(first.data).all() and np.isfinite(second.data).all()):
        gaps = np.flatnonzero(~np.isfinite(first.sum(axis=1)) | ~np.isfinite(second.sum(axis=1)))
        product += csr_array((np.full(len(gaps), np.nan), (gaps, 0 * gaps)), shape=product.shape)
    return product
