"""Dates given for a timescale that is already known, and dates that are numbers or codes."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from msmodels._messages import some
from msmodels.errors import MsmodelsError
from msmodels.inputs._containers import as_floats, to_pandas
from msmodels.inputs._dates import date_columns_as_years, decimal_year, holds_spans
from msmodels.numerics._arrays import Bools, Floats

#: More years than this beside a date are days or serial numbers, taken for years.
LONGEST_SPAN = 200
#: The decimal years of 1753-01-01, 1899-12-30 and 2099-12-31, which databases write for "none".
_PLACEHOLDERS = 1970 + np.array([-79_257, -25_569, 47_481]) / 365.25


def on_calendar(times: ArrayLike) -> bool:
    """Whether a timescale with these values counts calendar years. Stray values do not decide."""
    values = np.asarray(times, dtype=float)
    values = values[np.isfinite(values)]
    return bool(len(values) and values.min() > 1000 and np.median(values) < 3000)


def dates_as_years(values: Any, what: str, known: ArrayLike | None = None) -> Any:
    """Dates as decimal years, and anything else as it is.

    ``known`` holds some values of the timescale, such as its range in a fit. Dates are refused if
    these are not calendar years. Time spans are always refused, since the unit is not known.
    """
    values = to_pandas(values)
    if isinstance(values, np.ndarray) and not values.ndim:
        values = values[()]
    if isinstance(values, set):
        return values
    column = pd.Series(values if pd.api.types.is_list_like(values) else [values])
    if holds_spans(column):
        raise MsmodelsError(
            f"{what} holds time spans, where numbers in the timescale's own unit are needed. "
            "Divide by pd.Timedelta(days=365.25) for years, or by pd.Timedelta(days=1) for days."
        )
    if known is not None and holds_whole_dates(column) and on_calendar(known):
        return yyyymmdd_as_years(column, what)
    years = date_columns_as_years({what: column})[what]
    if years is column:
        return values
    if known is not None and not on_calendar(known):
        raise MsmodelsError(
            f"{what} holds dates, but its timescale is not in calendar years: it runs from "
            f"{np.nanmin(known):g} to {np.nanmax(known):g}. Give numbers on that scale; "
            "ms.decimal_year turns dates into years."
        )
    return years


def with_dates_as_years(rows: pd.DataFrame, known: Mapping[str, ArrayLike | None]) -> pd.DataFrame:
    """New rows, with `dates_as_years` applied to the named columns, which should hold numbers."""
    present = {name: column for name, column in rows.items() if name in known}
    years = {str(n): dates_as_years(c, f"Column {n!r}", known[n]) for n, c in present.items()}
    changed = {name: values for name, values in years.items() if values is not present[name]}
    return rows.assign(**changed) if changed else rows


def holds_whole_dates(column: object) -> bool:
    """Whether a column holds dates as whole numbers, such as 20000131.

    Of other numbers of that size, under 4% would pass for dates.
    """
    if not isinstance(column, pd.Series) or column.dtype.kind not in "fiu":
        return False
    values = as_floats(column)
    if not (values > 1e7).any():
        return False
    values = values[values > 0]
    if not len(values) or values.min() < 1e7 or values.max() >= 1e8 or (values % 1).any():
        return False
    values = values[values < 2.2e7]  # the rest are codes, such as 99991231
    month, day = values // 100 % 100, values % 100
    dates = (values > 1.8e7) & (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)
    return bool(len(values) and dates.mean() > 0.8)


def holds_whole_months(times: Floats) -> bool:
    """Whether all the times are months as whole numbers, such as 200012."""
    if not ((times > 180_000) & (times < 220_000)).all():
        return False
    return bool(np.isin(times % 100, range(1, 13)).all())


def yyyymmdd_as_years(column: pd.Series, what: str) -> Floats:
    codes, numbers = pd.factorize(as_floats(column))
    year, month, day = (np.append(x, 1).astype(np.int64) for x in _year_month_day(numbers))
    first = ((year - 1970) * 12 + month - 1).astype("M8[M]")
    dates = first.astype("M8[D]") + (day - 1)
    if (wrong := (month < 1) | (month > 12) | (dates.astype("M8[M]") != first)).any():
        others = some(map(int, numbers[wrong[:-1]]))
        raise MsmodelsError(
            f"{what} holds dates written as 20000131, but also {others}. "
            "Correct those, or make them missing."
        )
    return np.where(codes < 0, np.nan, np.asarray(decimal_year(dates))[codes])


def _year_month_day(numbers: Floats) -> tuple[Floats, Floats, Floats]:
    return numbers // 10_000, numbers // 100 % 100, numbers % 100


def are_placeholders(years: Floats) -> Bools:
    """Which dates, given as decimal years, are codes for "none" or "not yet", as 9999-12-31 is."""
    return (years < 1001) | (years > 2200) | np.isin(years, _PLACEHOLDERS)
