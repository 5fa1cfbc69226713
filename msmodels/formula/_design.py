"""The design matrix of a formula, and an offset: rebuilt on new rows, pickled and stored.

They hold no records. patsy parses the formula and chooses the codings. The evaluation is ours:
patsy takes about 2 ms a call, cannot be pickled, drops rows with missing values, and refits
``ms.Ns(x)`` on new data.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import patsy
from scipy.sparse import csr_array, hstack

from msmodels.errors import MsmodelsError
from msmodels.formula._expression import Expression, Function
from msmodels.formula._factor import Factor
from msmodels.formula._parse import adopt_terms, build_terms
from msmodels.formula._term import Term
from msmodels.formula._training import Training
from msmodels.formula._values import Json, decode, encode
from msmodels.inputs._columns import Data
from msmodels.numerics._arrays import Bools, Floats

UNKNOWN_OFFSET = (
    "The fit's offset was given as an array, so its value for new rows is not known. Add it as "
    "a column with lex.assign, and fit again with offset= naming that column."
)
#: The expressions of ``Lexis`` know these without ``np.``, and so do offsets.
BARE_FUNCTIONS = {name: getattr(np, name) for name in ("log", "log1p", "log10", "exp", "sqrt")}


@dataclass(frozen=True, eq=False)
class Design:
    """The terms of a formula in its order, and the names of their columns."""

    formula: str
    terms: tuple[Term, ...]
    names: list[str]

    @classmethod
    def build(
        cls,
        formula: str,
        data: Data,
        *,
        env: Mapping[str, object],
        clocks: Collection[str] = (),
        events: Data | None = None,
        durations: Collection[str] = (),
        intercept: bool = True,
        baseline: Collection[str] = (),
        lengths: Floats | None = None,
        others: Collection[str] = (),
        text: Collection[str] = (),
        make_training: Callable[..., Training] = Training,
    ) -> "Design":
        """Learn knots and levels from the records of a fit.

        Without ``intercept``, terms are coded as if there were one, and likewise as if all
        functions of the columns ``baseline`` were among them. The other options are the fields
        of `Training`, and ``make_training`` makes that.
        """
        training = make_training(data, events, clocks, durations, lengths, others, text)
        return cls(formula, *build_terms(formula, env, training, intercept, baseline))

    @classmethod
    def from_patsy(cls, design_info: patsy.DesignInfo, columns: Collection[str] | Data) -> "Design":
        """Another library's design, with patsy's names and order.

        ``columns`` is the data of the fit, or failing that the names of its columns.
        """
        return cls(design_info.describe(), *adopt_terms(design_info, columns))

    @cached_property
    def columns(self) -> frozenset[str]:
        """The data columns that it reads."""
        return frozenset(name for term in self.terms for name in term.columns)

    @cached_property
    def factors(self) -> tuple[Factor, ...]:
        return tuple(dict.fromkeys(factor for term in self.terms for factor in term.factors))

    @property
    def penalised(self) -> list[str]:
        """The names of the factors that contain ``Ps``."""
        return [
            factor.name
            for factor in self.factors
            if any(getattr(t, "penalised", False) for t in factor.expression.transforms.values())
        ]

    def matrix(self, data: Data, size: int) -> Floats:
        """The design matrix, in column-major order. A missing input gives NaN."""
        out = np.empty((size, len(self.names)), order="F")
        for term in self.terms:
            term.fill(data, size, out[:, term.slice])
        return out

    @cached_property
    def is_sparse(self) -> Bools:
        """For each column, whether it belongs to a sparse term."""
        widths = [term.slice.stop - term.slice.start for term in self.terms]
        return np.repeat(np.array([term.is_sparse for term in self.terms], dtype=bool), widths)

    def blocks(self, data: Data, size: int) -> tuple[Floats, csr_array]:
        """The matrix in two parts: its columns ``~is_sparse``, and its columns ``is_sparse``."""
        dense = np.empty((size, np.count_nonzero(~self.is_sparse)), order="F")
        sparse, start = [csr_array((size, 0))], 0
        for term in self.terms:
            if term.is_sparse:
                sparse.append(term.sparse_matrix(data, size))
            else:
                stop = start + term.slice.stop - term.slice.start
                term.fill(data, size, dense[:, start:stop])
                start = stop
        return dense, hstack(sparse, format="csr")

    def dot(self, data: Data, size: int, coef: Floats) -> Floats:
        """The matrix times ``coef``, which has a row for each column. It builds no matrix."""
        total = np.zeros((size, coef.shape[1]))
        for term in self.terms:
            total += term.dot(data, size, coef[term.slice])
        return total

    def to_dict(self) -> dict[str, Json]:
        """The design in JSON's types. A user's own functions are only named."""
        number = {factor: i for i, factor in enumerate(self.factors)}
        factors: list[Json] = [
            {"name": f.name, "width": f.width, "levels": encode(f.levels), **f.expression.to_dict()}
            for f in self.factors
        ]
        terms: list[Json] = [
            {
                "name": term.name,
                "slice": [term.slice.start, term.slice.stop],
                "products": [[[number[f], encode(c)] for f, c in p] for p in term.products],
            }
            for term in self.terms
        ]
        return {"formula": self.formula, "names": self.names, "factors": factors, "terms": terms}

    @classmethod
    def from_dict(
        cls, stored: Mapping[str, Any], functions: Mapping[str, Function] | None = None
    ) -> "Design":
        """Rebuild a design. Each factor's ``code`` runs when it is evaluated: check it first."""
        factors = [
            Factor(
                f["name"], Expression.from_dict(f, functions or {}), f["width"], decode(f["levels"])
            )
            for f in stored["factors"]
        ]
        terms = tuple(
            Term(
                term["name"],
                slice(*term["slice"]),
                tuple(tuple((factors[i], decode(c)) for i, c in p) for p in term["products"]),
            )
            for term in stored["terms"]
        )
        return cls(stored["formula"], terms, list(stored["names"]))


def offset_formula(offset: str, columns: Collection[str]) -> str:
    return f"0 + Q({offset!r})" if offset in columns else f"0 + I({offset})"


@dataclass(frozen=True, eq=False)
class Offset:
    """The known part of a predictor: a one-column design or a constant. Neither, for an array."""

    design: Design | None = None
    constant: float | None = None

    @property
    def known(self) -> bool:
        return self.design is not None or self.constant is not None

    @property
    def terms(self) -> tuple[Term, ...]:
        return self.design.terms if self.design else ()

    @property
    def columns(self) -> frozenset[str]:
        return self.design.columns if self.design else frozenset()

    def values(self, data: Data, size: int) -> Floats:
        """What it adds, on the scale of the link."""
        if self.design is not None:
            return self.design.matrix(data, size)[:, 0]
        if self.constant is None:
            raise MsmodelsError(UNKNOWN_OFFSET)
        return np.full(size, self.constant)
