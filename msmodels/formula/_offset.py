"""The known part of a Poisson model's predictor, kept so that prediction can put it back."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from msmodels.errors import MsmodelsError
from msmodels.formula._design import Design
from msmodels.formula._term import Term
from msmodels.inputs._columns import Data
from msmodels.numerics._arrays import Floats
from msmodels.timescales._dependence import Dependence

UNKNOWN_OFFSET = (
    "The fit's offset was given as an array, so its value for new rows is not known. Add it as "
    "a column with lex.assign, and fit again with offset= naming that column."
)
#: The expressions of ``Lexis`` know these without ``np.``, and so do offsets.
BARE_FUNCTIONS = {name: getattr(np, name) for name in ("log", "log1p", "log10", "exp", "sqrt")}


def offset_formula(offset: str, columns: Collection[str]) -> str:
    return f"0 + Q({offset!r})" if offset in columns else f"0 + I({offset})"


@dataclass(frozen=True, eq=False)
class Offset:
    """A design of one column, or a constant. With neither, it was an array."""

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

    @property
    def required(self) -> frozenset[str]:
        return self.design.required if self.design else frozenset()

    @property
    def dependence(self) -> Dependence:
        return self.design.dependence if self.design else Dependence()

    @property
    def breaks(self) -> dict[str, Floats]:
        return self.terms[0].breaks if self.terms else {}

    def moves(self, clocks: Collection[str]) -> bool:
        return any(term.moves(clocks) for term in self.terms)

    def values(self, data: Data, size: int) -> Floats:
        """What it adds, on the scale of the link."""
        if self.design is not None:
            return self.design.matrix(data, size)[:, 0]
        if self.constant is None:
            raise MsmodelsError(UNKNOWN_OFFSET)
        return np.full(size, self.constant)
