"""Reading arguments that are not columns: times, numbers, and a choice among labels."""

from collections.abc import Hashable, Sequence, Sized
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from msmodels._messages import some, unknown
from msmodels.errors import MsmodelsError
from msmodels.inputs._containers import as_floats, plain, to_pandas
from msmodels.inputs._times import dates_as_years
from msmodels.numerics._arrays import Floats
from msmodels.numerics.parallel._memory import refuse_if_too_many


def as_times(
    times: Any,
    name: str = "times",
    *,
    sort: bool = True,
    infinite: bool = False,
    known: ArrayLike | None = None,
) -> Floats:
    """Times, none missing, and finite unless ``infinite``.

    Dates are refused, unless ``known``, some values of the timescale, shows it to be a calendar.

    With ``sort`` they are a grid: one or more numbers in increasing order, with no repeats, of
    which only the last may be infinite. Without it they stay as they were given.
    """
    refuse_long(times, name)
    if known is not None and getattr(times, "ndim", 1) < 2:
        times = dates_as_years(times, name, known)
    values = _floats(times, "iufO" if sort else "iufObUS")
    if values is None or values.ndim > 1 or (sort and not values.size):
        raise MsmodelsError(
            f"{name} must be one or more numbers. Convert dates with ms.decimal_year, and divide "
            "time spans by the timescale's unit, such as pd.Timedelta(days=365.25)."
        )
    if not sort and np.isnan(values).any():
        raise MsmodelsError(f"{name} must be one list of numbers, with none missing.")
    unbounded = values == np.inf if sort else np.isinf(values)
    if not (np.isfinite(values) | (infinite & unbounded)).all():
        raise MsmodelsError(f"{name} must be finite, with no missing values.")
    return np.unique(values) if sort else np.atleast_1d(values)


def refuse_long(values: object, name: str, kind: str = "times") -> None:
    """Refuse a sequence by its length alone, before a ``range`` is written out."""
    if isinstance(values, range):  # its len() can overflow
        refuse_if_too_many((values.stop - values.start) // values.step, kind, name)
    elif isinstance(values, Sized) and getattr(values, "ndim", 1) > 0:
        refuse_if_too_many(len(values), kind, name)


def as_number(value: Any, name: str, *, positive: bool = False) -> float:
    """An option that is a finite number."""
    if not _is_finite(value) or (positive and value <= 0):
        kind = "positive" if positive else "finite"
        raise MsmodelsError(f"{name} must be a {kind} number, not {value!r}.")
    return float(plain(value))


def _is_finite(value: object) -> bool:
    # NumPy counts a time span as a whole number, of its own unit.
    number = isinstance(value, Real) and not isinstance(value, np.timedelta64)
    return number and bool(np.isfinite(float(value)))  # type: ignore[arg-type]


def as_parameter(value: Any, name: str, least: float = -np.inf, above: float = -np.inf) -> float:
    """A parameter of a hazard: a finite number within its bounds, and not a truth value."""
    if isinstance(value, bool) or not _is_finite(value):
        raise MsmodelsError(f"{name} must be one finite number, not {value!r}.")
    if float(value) < least or float(value) <= above:
        bound = f"{least:g} or more" if least > above else f"above {above:g}"
        raise MsmodelsError(f"{name} must be {bound}, not {float(value):g}.")
    return float(plain(value))


def as_parameters(values: Any, name: str, least: float = -np.inf) -> Floats:
    """A read-only copy of a list of finite numbers, such as a hazard's rates."""
    refuse_long(values, name)
    numbers = _floats(values, "iufObUS")
    if numbers is None or numbers.ndim != 1 or not len(numbers):
        raise MsmodelsError(
            f"{name} must be a list of one or more numbers. Give a band by its lower end, and a "
            "date as ms.decimal_year(date)."
        )
    if (bad := ~(np.isfinite(numbers) & (numbers >= least))).any():
        bound = f" and {least:g} or more" if np.isfinite(least) else ""
        raise MsmodelsError(
            f"{name} must be finite{bound}; found {some(numbers[bad])} at positions "
            f"{some(np.flatnonzero(bad))}."
        )
    numbers.flags.writeable = False
    return numbers


def position(kind: str, label: Any, known: Sequence[Hashable]) -> int:
    """Where a label stands among the known ones."""
    if not isinstance(label, Hashable) or label not in known:
        raise unknown(kind, label, known)
    return known.index(label)


def _floats(values: Any, kinds: str) -> Floats | None:
    """A copy, if the dtype is of these kinds: NumPy would also cast dates, to counts since 1970."""
    try:
        given = np.asarray(to_pandas(values))
        dates = given.dtype == object and any(np.asarray(v).dtype.kind in "mM" for v in given.flat)
        return as_floats(given).copy() if given.dtype.kind in kinds and not dates else None
    except (TypeError, ValueError):
        return None
