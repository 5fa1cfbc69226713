"""What ``&``, ``|`` and ``~`` mean for conditions and numbers, in expressions."""

import operator
from typing import Any

import numpy as np
import pandas as pd


def is_condition(value: object) -> bool:
    """Whether a value or column is true or false by its type."""
    return isinstance(value, bool) or getattr(getattr(value, "dtype", None), "kind", "") == "b"


def is_binary(value: Any) -> bool:
    """Whether it holds nothing but true and false, or 1 and 0."""
    return is_condition(value) or bool(pd.Series(value).dropna().isin([0, 1]).all())


def truth(value: Any) -> Any:
    """A condition from a condition or a number, which is true unless 0. Missing stays missing."""
    if is_condition(value):
        return value
    if not isinstance(value, pd.Series):
        return np.not_equal(value, 0)
    if value.dtype.kind not in "fiu" and not value.isna().all():
        raise TypeError("& | and ~ need conditions or numbers")
    return unknown_where(value != 0, value.isna())


def unknown_where(condition: pd.Series, missing: pd.Series) -> pd.Series:
    """The condition, missing in these rows. It keeps its plain type if there are none."""
    return condition.astype("boolean").mask(missing) if missing.any() else condition


def joined(a: Any, b: Any, both: bool) -> Any:
    """``a & b`` or ``a | b``: on bits where one is a whole constant, and otherwise logical."""
    join = operator.and_ if both else operator.or_
    for mask, other in ((a, b), (b, a)):
        if isinstance(mask, int | np.integer) and not is_condition(mask):
            if not is_condition(other):
                return join(
                    other.astype("Int64") if np.any(pd.isna(other)) else _whole(other), mask
                )
            if mask not in (0, 1):
                raise TypeError(
                    f"the number {mask} is joined to a condition. Write x in [1, 2] for one of "
                    "several values, and (flags & 4) > 0 to test a bit"
                )
    if not any(map(is_binary, (a, b))):
        raise TypeError(
            "& and | between two columns of numbers could be logical or act on bits. Write "
            "(a != 0) & (b != 0), or bitwise_and(a, b)"
        )
    result = join(truth(a), truth(b))
    return result if is_condition(a) or is_condition(b) else result * 1


def _whole(value: Any) -> Any:
    floats = isinstance(value, pd.Series) and value.dtype.kind == "f"
    return value.astype("Int64").astype(np.int64) if floats else value
