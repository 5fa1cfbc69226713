"""Operators inside a factor, read as R and ``Lexis.query`` read them.

``&``, ``|`` and ``~`` are logical and bind after comparisons, and conditions count as 0 and 1. The
meaning is written into the compiled code, which is plain Python and is stored as such.
"""

import ast
import re
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from msmodels.errors import MsmodelsError
from msmodels.formula._syntax import QUOTED, called, parse, reads
from msmodels.inputs._date_text import looks_like_date
from msmodels.inputs._times import holds_whole_dates

#: What an operand holds. A mask is a constant whole number, and an indicator a column of 0 and 1.
#: Truths are conditions that are held as numbers where some are missing.
Kind: TypeAlias = Literal[
    "condition", "truths", "mask", "indicator", "integer", "number", "text", "other"
]

#: Only dates written in this way sort by their spelling.
_ISO_DATE = re.compile(r"\d{4}-\d\d")
_WORDS = {"&": " and ", "|": " or "}
#: R's pmax and pmin take any number of arguments. NumPy would write into the third.
_CHAINED = {"maximum", "minimum", "fmax", "fmin", "logical_and", "logical_or", "add", "multiply"}


def regrouped(code: str, available: Collection[str]) -> ast.expr:
    """The code's tree, with comparisons binding first and with no ``and``, ``or`` or ``not``."""
    parse(code)
    worded = re.sub(rf"{QUOTED}|[&|]", lambda found: _WORDS.get(found[0], found[0]), code)
    return ast.fix_missing_locations(_Regroup(available, worded != code).visit(parse(worded)))


@dataclass
class _Regroup(ast.NodeTransformer):
    available: Collection[str]
    had_symbols: bool

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        if not (self.had_symbols or reads(node, self.available)):
            return node
        op = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()

        def join(left: ast.expr, right: ast.expr) -> ast.expr:
            # Nobody means 4 > 0 in flags & 4 > 0.
            constant = isinstance(right, ast.Compare) and not reads(right, self.available)
            if constant and isinstance(right, ast.Compare) and not isinstance(left, ast.Compare):
                return ast.Compare(ast.BinOp(left, op, right.left), right.ops, right.comparators)
            return ast.BinOp(left, op, right)

        return reduce(join, map(self.visit, node.values))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        self.generic_visit(node)
        negates = isinstance(node.op, ast.Not) and reads(node, self.available)
        return ast.UnaryOp(ast.Invert(), node.operand) if negates else node

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        self.generic_visit(node)
        if not reads(node, self.available):
            return node
        sides = pairwise([node.left, *node.comparators])
        tests = (_test(left, op, right) for op, (left, right) in zip(node.ops, sides, strict=True))
        return reduce(lambda left, right: ast.BinOp(left, ast.BitAnd(), right), tests)


def _test(left: ast.expr, op: ast.cmpop, right: ast.expr) -> ast.expr:
    to_list = isinstance(op, ast.Eq | ast.NotEq) and isinstance(right, ast.List | ast.Tuple)
    if not (to_list or isinstance(op, ast.In | ast.NotIn)):
        return ast.Compare(left, [op], [right])
    found = ast.Call(ast.Attribute(left, "isin", ast.Load()), [right], [])
    return found if isinstance(op, ast.In | ast.Eq) else ast.UnaryOp(ast.Invert(), found)


@dataclass(frozen=True)
class Operators:
    """Rewrites an operation on compiled operands, where NumPy's meaning for them is not R's."""

    text: str
    kind: Callable[[ast.expr], Kind]
    sampled: Callable[[ast.expr], pd.Series]
    constant: Callable[[float], ast.expr]

    def rewrite(self, node: ast.expr) -> ast.expr:
        self._refuse_raw_dates(node)
        match node:
            case ast.BinOp(left, ast.BitAnd() | ast.BitOr() as op, right):
                return self._logical(left, op, right)
            case ast.BinOp(left, ast.Add() | ast.Sub() as op, right):
                if self._counts(left) and self._counts(right):
                    return ast.BinOp(self._times(left, 1), op, right)
            case ast.BinOp(left, ast.Pow() as op, right):
                if self.kind(left) == "integer":  # It would wrap around at 9e18.
                    return ast.BinOp(self._times(left, 1.0), op, right)
                if self.kind(right) == "integer":
                    return ast.BinOp(left, op, self._times(right, 1.0))
            case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
                if self._counts(operand):
                    return ast.UnaryOp(sign, self._times(operand, 1))
            case ast.UnaryOp(ast.Invert(), operand):
                if self.kind(operand) in ("truths", "indicator", "integer", "number"):
                    return ast.Compare(operand, [ast.Eq()], [self.constant(0)])
            case (
                ast.Compare(left, [ast.Eq() | ast.NotEq()], [right])
                | ast.Call(ast.Attribute(ast.Name("np"), "isin"), [left, right])
                | ast.Call(ast.Attribute(left, "isin" | "eq" | "ne"), [right])
            ):
                self._refuse_text_against_number({self.kind(left), self.kind(right)})
            case ast.Call(ast.Attribute(ast.Name("np"), name)):
                if isinstance(function := getattr(np, name), np.ufunc):
                    return self._ufunc(node, function)
        return node

    def refuse_negated(self, node: ast.Compare) -> None:
        """Before its operands are compiled: ``~stage == 2`` negates only ``stage``."""
        left = node.left
        if isinstance(left, ast.UnaryOp) and isinstance(left.op, ast.Invert):
            raise MsmodelsError(
                f"In the term {self.text}, it is unclear what ~ negates. Use parentheses, as in "
                "~(stage == 2)."
            )

    def refuse_grouping(self, left: ast.expr, right: ast.expr) -> None:
        """A whole factor ``a | b`` is R's random effect, unless both sides are conditions."""
        if not {self.kind(left), self.kind(right)} <= {"condition", "truths", "indicator"}:
            raise MsmodelsError(
                f"The term ({self.text}) is R's way to write a random effect, and there are no "
                "random effects or frailties here. Use C(group) for fixed effects, or strata= in "
                'ms.cox. For "or", write I(a | b).'
            )

    def _refuse_raw_dates(self, node: ast.expr) -> None:
        """``Lexis.assign`` reads dates in text and in whole numbers. A formula does not."""
        match node:
            case ast.BinOp(left, ast.Add() | ast.Sub(), right):
                subtracted = isinstance(node.op, ast.Sub)
            case ast.Compare(left, [ast.Lt() | ast.LtE() | ast.Gt() | ast.GtE()], [right]):
                subtracted = False
            case _:
                return
        sides = [self.sampled(left).dropna(), self.sampled(right).dropna()]
        whole = [holds_whole_dates(side) for side in sides]
        years = [
            side.dtype.kind in "fiu" and len(side) and side.between(1000, 3000).all()
            for side in sides
        ]
        texts = [
            x for side in sides if side.dtype.kind in "OU" for x in side[:20] if isinstance(x, str)
        ]
        unsorted = any(looks_like_date(x) and not _ISO_DATE.match(x) for x in texts)
        if (any(whole) and (any(years) or (all(whole) and subtracted))) or (
            unsorted and isinstance(node, ast.Compare)
        ):
            raise MsmodelsError(
                f"The term {self.text} would compute with dates as plain text or whole numbers. "
                "Convert them with ms.decimal_year, or add the term as a column with lex.assign."
            )

    def _refuse_text_against_number(self, kinds: set[Kind]) -> None:
        if "text" in kinds and kinds - {"text", "other"}:
            raise MsmodelsError(
                f"The term {self.text} compares text with a number or a truth value, which are "
                "never equal. Add or remove quotes, or convert the column with pd.to_numeric."
            )

    def _logical(self, left: ast.expr, op: ast.operator, right: ast.expr) -> ast.expr:
        kinds = {self.kind(left), self.kind(right)}
        if "mask" in kinds and not kinds & {"indicator", "integer"}:
            raise MsmodelsError(
                f"The term {self.text} has & or | between a number and something other than "
                "whole numbers. Write each comparison in full, or as in stage.isin([1, 2])."
            )
        if "mask" in kinds or kinds <= {"condition", "indicator"}:
            return ast.BinOp(left, op, right)
        if kinds <= {"indicator", "integer"}:
            raise MsmodelsError(
                f"In the term {self.text}, & or | joins whole numbers that are not all 0 or 1, "
                "which R reads as conditions and Python bit by bit. Write the conditions, as in "
                "(a > 0) & (b > 0), or use np.bitwise_and."
            )
        return ast.BinOp(self._truth(left), op, self._truth(right))

    def _ufunc(self, node: ast.Call, function: np.ufunc) -> ast.expr:
        if len(node.args) > function.nin and called(node) not in _CHAINED:
            raise MsmodelsError(
                f"In the term {self.text}, np.{called(node)} takes {function.nin} of the "
                f"{len(node.args)} arguments that it is given."
            )
        # Of truth values, add gives "or", and exp gives three digits.
        arithmetic = called(node) in ("add", "subtract") or function.types[0].startswith("e")
        args = [
            self._times(arg, 1) if arithmetic and self._counts(arg) else arg for arg in node.args
        ]
        call = ast.Call(node.func, args[: function.nin], node.keywords)
        for arg in args[function.nin :]:
            call = ast.Call(node.func, [call, arg], node.keywords)
        return call

    def _counts(self, node: ast.expr) -> bool:
        return self.kind(node) in ("condition", "truths")

    def _truth(self, node: ast.expr) -> ast.expr:
        if self.kind(node) in ("condition", "text", "other"):
            return node
        return ast.Compare(node, [ast.NotEq()], [self.constant(0)])

    def _times(self, node: ast.expr, one: float) -> ast.expr:
        return ast.BinOp(node, ast.Mult(), self.constant(one))
