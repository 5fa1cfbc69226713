"""Splitting a formula into terms and factors, with R's spellings and the slips that patsy hides."""

import re
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import patsy
from patsy.desc import Evaluator
from patsy.infix_parser import ParseNode, Token
from patsy.parse_formula import parse_formula

from msmodels.errors import MsmodelsError
from msmodels.formula._syntax import QUOTED

_FROM_R = {"!": " not ", "&&": "&", "||": "|", "%in%": " in "}
_SPELLINGS = re.compile(rf"{QUOTED}|`[^`]+`|!(?!=)|&&|\|\||%in%")
_COMPARISON = re.compile(r"([\w.]+) *[<>]=? *([\w.]+)")
_CODE = "PYTHON_EXPR"


class Formula(NamedTuple):
    #: The code of each term's factors. The intercept has none.
    terms: tuple[tuple[str, ...], ...]
    #: Operations that change nothing, so that arithmetic was probably meant.
    idle: tuple[str, ...]
    #: The two factors of each ``a / b``.
    nested: tuple[tuple[str, str], ...]
    #: Each ``a + b > c`` and the like: the factor beside the comparison, and the whole text.
    compared: tuple[tuple[str, str], ...]


def read_formula(formula: str) -> Formula:
    if not isinstance(formula, str):
        raise MsmodelsError(f'The formula must be text such as "Age + sex", not {formula!r}.')
    return _read(formula)


@lru_cache(maxsize=128)
def _read(formula: str) -> Formula:
    try:
        tree = _with_powers(parse_formula(_SPELLINGS.sub(_respelt, formula)))
        description = patsy.ModelDesc.from_formula(tree)
    except Exception as error:  # patsy lets the tokenizer's errors through
        hint = "\nPut arithmetic inside I(), as in I(Age - 60)." * (
            "numbers besides" in str(error) or "Unary" in str(error)
        )
        raise MsmodelsError(f"The formula {formula!r} could not be read: {error}{hint}") from error
    if description.lhs_termlist:
        raise MsmodelsError(
            f"Give only the right-hand side of the formula {formula!r}: from_state and to_state "
            "say what the events are."
        )
    nodes = list(_walk(tree))
    return Formula(
        tuple(tuple(f.code for f in term.factors) for term in description.rhs_termlist),
        tuple(_text(node) for node in nodes if _is_idle(node)),
        tuple(
            (node.args[0].token.extra, node.args[1].token.extra)
            for node in nodes
            if node.type == "/" and all(arg.type == _CODE for arg in node.args)
        ),
        tuple(found for node in nodes for found in _beside_comparison(node)),
    )


def _respelt(found: re.Match[str]) -> str:
    token = found[0]
    return f"Q({token[1:-1]!r})" if token[0] == "`" else _FROM_R.get(token, token)


def _with_powers(node: ParseNode) -> ParseNode:
    """``dose ** 2`` is the square: one factor has no interactions to expand into."""
    node.args = [_with_powers(arg) for arg in node.args]
    if node.type == "**" and [arg.type for arg in node.args] == [_CODE, "NUMBER"]:
        base, power = node.args
        if base.origin.code[base.origin.start] != "(":
            code = f"I({base.token.extra} ** {power.token.extra})"
            return ParseNode(_CODE, Token(_CODE, node.origin, code), [], node.origin)
    return node


def _walk(node: ParseNode) -> Iterator[ParseNode]:
    yield node
    for arg in node.args:
        yield from _walk(arg)


def _is_idle(node: ParseNode) -> bool:
    if node.type not in ("-", "*", ":", "**"):
        return False
    if node.type == "**":
        return len(_terms(node.args[0])) == 1
    *left, right = map(_terms, node.args)
    if node.type == "-":
        return bool(right) and right.isdisjoint(set().union(*left))
    return len(right) == 1 and left == [right]


def _beside_comparison(node: ParseNode) -> Iterator[tuple[str, str]]:
    """A column next to a comparison without parentheses, of which R would make it a part."""
    if node.type not in ("+", "*") or len(node.args) != 2:
        return
    left, right = node.args
    while left.type in ("+", "*"):
        left = left.args[-1]
    if left.type == right.type == _CODE:
        for column, other in (left, right), (right, left):
            bare = other.origin.code[other.origin.start] != "("
            name, found = column.token.extra, _COMPARISON.fullmatch(other.token.extra)
            if bare and found and name.isidentifier() and name not in found.groups():
                yield name, f"{left.token.extra} {node.type} {right.token.extra}"


def _terms(node: ParseNode) -> set[patsy.Term]:
    return set(Evaluator().eval(node).terms)


def _text(node: ParseNode) -> str:
    """The operator with the operand next to it on each side."""
    if not node.args:
        return str(node.token.extra)
    *left, right = node.args
    while left and left[0].type in ("+", "-"):
        left = left[0].args[-1:]
    return " ".join([*map(_text, left), node.type, _text(right)])
