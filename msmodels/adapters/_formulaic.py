"""The terms of a formula that formulaic coded, for lifelines and statsmodels, and their storage.

formulaic does the evaluation. It would drop rows with missing values and code an unseen level
as the reference, so both are dealt with before it is called.
"""

import ast
import itertools
import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline

from msmodels._messages import some
from msmodels.adapters._terms import numbers, straight_beyond
from msmodels.errors import MsmodelsError
from msmodels.formula._compile import Compiler
from msmodels.formula._design import Design
from msmodels.formula._factor import Factor
from msmodels.formula._syntax import called
from msmodels.formula._term import Term
from msmodels.inputs._columns import Data, level_codes
from msmodels.numerics._arrays import Column, Floats, distinct
from msmodels.transitions.forms._linear import BaseTerm

if TYPE_CHECKING:
    from formulaic import ModelSpec
    from formulaic.parser.types import Term as ParsedTerm

_NAMES = {"np": np, "log": np.log, "log2": np.log2, "log10": np.log10, "exp": np.exp}
_STATEFUL = {"bs", "cr", "cs", "cc", "poly", "center", "scale", "standardize", "lag", "hashed"}
_TRIALS = [1.0, 2.0, 0.5, 64.0, 2048.0, -1.0]
_QUOTED = re.compile(r"""\bQ\((['"])(.+?)\1\)""")
_NUMBER = r"-?\d+(?:\.\d*)?"


def formulaic_terms(
    spec: "ModelSpec",
    names: Sequence[str],
    start: int = 0,
    context: Mapping[str, object] | None = None,
) -> list["FormulaicTerm"]:
    """The terms behind the columns ``names``, whose coefficients begin at ``start``."""
    terms = []
    for row in spec.structure:
        if row.columns and row.columns[0] in names:
            first = start + list(names).index(row.columns[0])
            place = slice(first, first + len(row.columns))
            terms.append(FormulaicTerm(spec, row.term, place, context or {}))
    return terms


class FormulaicTerm(BaseTerm):
    def __init__(
        self, spec: "ModelSpec", term: "ParsedTerm", place: slice, context: Mapping[str, object]
    ) -> None:
        self.name, self.slice = str(term), place
        self._spec = spec.subset([term]).update(na_action="ignore", output="numpy")
        variables = spec.term_variables[term]
        codes = [factor.expr for factor in term.factors]
        self.columns = frozenset(
            [_column(v, codes) for v in variables if v.source == "data"]
            + [name for code in codes for _, name in _QUOTED.findall(code)]
        )
        outside = {v.split(".")[0] for v in variables if v.source == "context"} - {"np"}
        if absent := outside - set(context):
            raise MsmodelsError(
                f"The term {self.name} uses {some(sorted(absent))}, which a formulaic fit does "
                "not keep. Pass the values, as in ms.as_transition(fit, context={'knots': knots})."
            )
        self._context = {name: context[name] for name in outside}
        states = {code: spec.encoder_state.get(code, (None, {}))[1] for code in codes}
        #: Of each categorical factor, by its code.
        self.levels = {k: list(v["categories"]) for k, v in states.items() if "categories" in v}
        self._only_levels = len(self.levels) == len(codes)
        self.breaks = {name: at for name in self.columns if len(at := self._breaks(name, codes))}
        self._natural = self._natural_spline(codes)

    def _natural_spline(self, codes: Sequence[str]) -> CubicSpline | None:
        """``cr(x)`` is fixed by its values at the knots, which saves formulaic's 4 ms a call."""
        found = re.fullmatch(r"cr\((\w+)(?:,[^()]*)?\)", self.name)
        if len(codes) > 1 or not found or self.columns != {found[1]} or "extrap" in self.name:
            return None
        knots = self.breaks.get(found[1], ())
        if len(knots) < 2:
            return None
        return CubicSpline(
            knots, self._evaluate(pd.DataFrame({found[1]: knots})), bc_type="natural"
        )

    def matrix(self, data: Data, size: int) -> Floats:
        if not self.columns:
            return np.ones((size, 1))
        if self.columns == {self.name} and not self.levels:
            return numbers(data, self.name)[:, None]
        if self._natural is not None:
            (name,) = self.columns
            return straight_beyond(self._natural, numbers(data, name), *self._natural.x[[0, -1]])
        table = pd.DataFrame({name: self._prepared(data[name], name) for name in self.columns})
        if self._only_levels:
            codes, first = distinct([table[name] for name in table], size)
            return self._evaluate(table.iloc[first])[codes]
        return self._evaluate(table)

    def _prepared(self, values: Column | pd.Series, name: str) -> Column:
        if name in self.levels:
            codes = level_codes(values, self.levels[name], f"Column {name!r}")
            return pd.Categorical.from_codes(codes, self.levels[name])
        return np.asarray(values)

    def _evaluate(self, table: pd.DataFrame) -> Floats:
        from formulaic.errors import FormulaicError

        out = np.full((len(table), self.slice.stop - self.slice.start), np.nan)
        complete = table.notna().all(axis=1).to_numpy()
        if complete.any():
            rows = table[complete].reset_index(drop=True)
            try:
                self._check_levels(rows)
                out[complete] = self._spec.get_model_matrix(rows, context=self._context)
            except FormulaicError as error:
                raise MsmodelsError(
                    f"The term {self.name} fails on these rows: {error} If it is a spline that "
                    "ends at its outer knots, fit with cr(), which goes on as a line."
                ) from error
        return out

    def _check_levels(self, rows: pd.DataFrame) -> None:
        """Refuse an unseen level of a computed factor, such as C(x)."""
        for code in self.levels.keys() - self.columns:
            factor = next(f for f in self._spec.formula[0].factors if f.expr == code)
            materializer = self._spec.get_materializer(rows, context=self._context)
            values = materializer._evaluate_factor(factor, self._spec, set()).values.__wrapped__
            codes = level_codes(np.asarray(values), self.levels[code], f"The term {code}")
            if (codes < 0).any():
                raise MsmodelsError(f"The term {code} has no level for some of these rows.")

    def _breaks(self, name: str, codes: Sequence[str]) -> Floats:
        """The knots of splines of a column, and the numbers that it is compared with."""
        found: list[float] = []
        word = re.escape(name)
        for code in codes:
            found += map(float, re.findall(rf"(?:^|\(){word} [<>]=? ({_NUMBER})\)", code))
            if re.match(rf"(cr|cs|bs)\({word}[,)]", code):
                found += list(self._spec.transform_state.get(code, {}).get("knots", ()))
        return np.unique(found)


def _column(variable: str, codes: Sequence[str]) -> str:
    """The column in a variable such as ``age.clip``, unless the dot is part of its name."""
    whole = any(code == variable or f"`{variable}`" in code for code in codes)
    return str(variable) if whole else variable.split(".")[0]


class Tabulated(BaseTerm):
    """A formulaic term in a form that can be stored: our factors, and a table that codes them.

    formulaic's description of a term is code and pickled state. A product of categorical columns
    and plain functions of columns is fixed by its value at each combination of levels, and the
    design's one term has a column for each.
    """

    def __init__(
        self, name: str, start: int, design: Design, table: Floats, breaks: Mapping[str, Floats]
    ) -> None:
        self.name, self.start, self.design, self.table = name, start, design, table
        self.slice = slice(start, start + table.shape[1])
        self.columns, self.breaks = design.columns, breaks

    def matrix(self, data: Data, size: int) -> Floats:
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


def _trial_rows(term: FormulaicTerm, design: Design) -> tuple[dict[str, Column], int]:
    levels = {
        column.name: factor.levels
        for factor in design.factors
        if factor.levels is not None
        for column in factor.expression.columns.values()
    }
    trials = [*_TRIALS, *(at + step for v in term.breaks.values() for at in v for step in (-1, 1))]
    *labels, numbers = zip(*itertools.product(*levels.values(), trials), strict=True)
    rows: dict[str, Column] = {name: np.array(numbers) for name in term.columns}
    rows |= {name: np.array(v, dtype=object) for name, v in zip(levels, labels, strict=True)}
    return rows, len(numbers)
