"""formulaic's terms in a form that can be stored: our factors, and a table that codes them.

formulaic's own description of a term is code and pickled state. A term that multiplies categorical
columns and plain functions of columns is fixed by its value at each combination of levels.
"""

import ast
import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from msmodels.adapters._formulaic import FormulaicTerm
from msmodels.adapters._terms import BaseTerm
from msmodels.errors import MsmodelsError
from msmodels.formula._compile import Compiler
from msmodels.formula._design import Design
from msmodels.formula._factor import Factor
from msmodels.formula._syntax import called
from msmodels.formula._term import Term
from msmodels.numerics._arrays import Floats

_NAMES = {"np": np, "log": np.log, "log2": np.log2, "log10": np.log10, "exp": np.exp}
_STATEFUL = {"bs", "cr", "cs", "cc", "poly", "center", "scale", "standardize", "lag", "hashed"}
_TRIALS = [1.0, 2.0, 0.5, 64.0, 2048.0, -1.0]


class Tabulated(BaseTerm):
    """The design has one term, with a column for each combination of levels."""

    def __init__(
        self, name: str, start: int, design: Design, table: Floats, breaks: Mapping[str, Floats]
    ) -> None:
        self.name, self.start, self.design, self.table = name, start, design, table
        self.slice = slice(start, start + table.shape[1])
        self.columns, self.breaks = design.columns, breaks

    def matrix(self, data: Any, size: int) -> Floats:
        return self.design.terms[0].matrix(data, size) @ self.table


def tabulate(term: FormulaicTerm) -> Tabulated:
    codes = [factor.expr for factor in term._spec.formula[0].factors] if term.columns else []
    try:
        factors = [_factor(code, term) for code in codes]
        product = tuple((f, None if f.levels is None else np.eye(len(f.levels))) for f in factors)
        cells = int(np.prod([len(f.levels) for f in factors if f.levels is not None]))
        design = Design(term.name, (Term(term.name, slice(0, cells), (product,)),), [])
        return Tabulated(term.name, term.slice.start, design, _table(term, design), term.breaks)
    except (MsmodelsError, SyntaxError):
        raise MsmodelsError(
            f"The term {term.name} is computed by formulaic, in a way that cannot be stored. Use "
            "columns, C(column) and plain functions of columns; or fit with patsy or with ms."
        ) from None


def _factor(code: str, term: FormulaicTerm) -> Factor:
    source = f"Q({code!r})" if code in term.columns else code
    tree = ast.parse(source, mode="eval")
    if any(called(node) in _STATEFUL for node in ast.walk(tree)):
        raise MsmodelsError("a stateful transform")
    if code in term.levels and isinstance(tree.body, ast.Call) and called(tree.body) == "C":
        source = ast.unparse(tree.body.args[0])  # the table holds the contrasts
    expression = Compiler(code, term.columns, _NAMES | term._context, None, {}).compile(source)
    if code not in term.levels:
        return Factor(code, expression, width=1)
    if expression.code not in expression.columns:
        raise MsmodelsError("computed levels")
    return Factor(code, expression, levels=tuple(term.levels[code]))


def _table(term: FormulaicTerm, design: Design) -> Floats:
    """Read the table off formulaic's columns at made-up rows, and check it on all of them."""
    (ours,) = design.terms
    if term.slice.stop - term.slice.start == 1 and not term.levels:
        return np.ones((1, 1))
    rows, size = _trial_rows(term, design)
    with np.errstate(all="ignore"):
        cells, theirs = ours.matrix(rows, size), term.matrix(rows, size)
    finite = np.isfinite(cells).all(axis=1) & np.isfinite(theirs).all(axis=1)
    cells, theirs = cells[finite], theirs[finite]
    if not (cells != 0).any(axis=0).all():
        raise MsmodelsError("no row shows the coding")
    chosen = (cells != 0).argmax(axis=0)
    table = theirs[chosen] / cells[chosen, np.arange(len(chosen))][:, None]
    if not np.allclose(cells @ table, theirs, rtol=1e-12, atol=0):
        raise MsmodelsError("not a product")
    return table


def _trial_rows(term: FormulaicTerm, design: Design) -> tuple[dict[str, Any], int]:
    levels = {
        column.name: factor.levels
        for factor in design.factors
        if factor.levels is not None
        for column in factor.expression.columns.values()
    }
    trials = [*_TRIALS, *(at + step for v in term.breaks.values() for at in v for step in (-1, 1))]
    *labels, numbers = zip(*itertools.product(*levels.values(), trials), strict=True)
    rows: dict[str, Any] = {name: np.array(numbers) for name in term.columns}
    rows |= {name: np.array(v, dtype=object) for name, v in zip(levels, labels, strict=True)}
    return rows, len(numbers)
