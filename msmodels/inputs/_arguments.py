"""Checks of the arguments that several estimators take."""

from collections.abc import Hashable, Sequence
from numbers import Real
from typing import Any

import numpy as np

from msmodels._messages import unknown
from msmodels.errors import MsmodelsError
from msmodels.numerics._arrays import Floats


def reporting_times(times: Any, name: str = "times", *, endless: bool = False) -> Floats:
    """One or more numbers, sorted and without repeats. The last may be inf if ``endless``."""
    try:
        given = np.asarray(times)
        values = np.unique(given.astype(float)) if given.dtype.kind in "iufO" else None
    except (TypeError, ValueError):
        values = None
    if values is None or not len(values) or given.ndim > 1:
        raise MsmodelsError(
            f"{name} must be one or more numbers. Convert dates with ms.decimal_year."
        )
    if not (np.isfinite(values) | (endless & (values == np.inf))).all():
        raise MsmodelsError(f"{name} must be finite, with no missing values.")
    return values


def number(value: Any, name: str, *, positive: bool = False) -> float:
    """A finite number."""
    if not isinstance(value, Real) or not np.isfinite(float(value)) or (positive and value <= 0):
        kind = "positive" if positive else "finite"
        raise MsmodelsError(f"{name} must be a {kind} number, not {value!r}.")
    return float(value)


def position(kind: str, label: Any, known: Sequence[Hashable]) -> int:
    """Where a label stands among the known ones."""
    if not isinstance(label, Hashable) or label not in known:
        raise unknown(kind, label, known)
    return known.index(label)
