"""A term of a formula: its columns of the design matrix, as products of coded factors."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from msmodels.formula._factor import Factor
from msmodels.inputs._columns import Data
from msmodels.numerics._arrays import Floats
from msmodels.timescales._dependence import Dependence

#: Factors to multiply, each with its contrast matrix (levels by columns) if it has levels.
Product = tuple[tuple[Factor, Floats | None], ...]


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
        if len(self.products) == 1 and len(self.products[0]) == 1:
            factor, coding = self.products[0][0]
            if coding is None:
                return factor.dot(data, size, coef)
            return _coded(factor, coding @ coef, data, size)
        return self.matrix(data, size) @ coef


def _coded(factor: Factor, coding: Floats | None, data: Data, size: int) -> Floats:
    if coding is None:
        return factor.numbers(data, size)
    table = np.full((coding.shape[1], len(coding) + 1), np.nan)
    table[:, :-1] = coding.T
    return table.take(factor.codes(data, size), axis=1).T


def _multiply(blocks: list[Floats], size: int) -> Floats:
    """All products of one column from each block, the first block's running fastest."""
    result = blocks[0].T if blocks else np.ones((1, size))
    for block in blocks[1:]:
        result = (block.T[:, None] * result).reshape(block.shape[1] * len(result), size)
    return result.T
