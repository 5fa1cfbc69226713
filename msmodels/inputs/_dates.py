"""Converting dates of any type to decimal years or century month codes, and back."""

import datetime as dt
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from msmodels._messages import some, unknown
from msmodels.errors import MsmodelsError
from msmodels.inputs import _date_text
from msmodels.inputs._containers import as_categorical, as_floats, to_pandas
from msmodels.inputs._date_text import Datetimes
from msmodels.numerics._arrays import Floats

#: A result in the shape of its argument.
_Converted: TypeAlias = pd.DataFrame | pd.Series | np.ndarray | pd.Timestamp | float

_DAY = np.timedelta64(1, "D")
_EPOCH = np.datetime64("1970-01-01", "us")
_YEAR = 365.25
_CMC_1970 = 841
_METHODS = ("365.25", "calendar")


def decimal_year(
    x: Any,
    dayfirst: bool | None = None,
    *,
    method: str = "365.25",
    latest_year: int | None = None,
    origin: Any = None,
) -> _Converted:
    """Convert dates to decimal years.

    Parameters
    ----------
    x : date, text, array, Series or DataFrame
        Dates of any type. Missing ones give NaN. A frame's columns settle `dayfirst` together.
    dayfirst : bool, optional
        Whether 04/05/1988 is in May. By default the dates must show it.
    method : {"365.25", "calendar"}
        Years of 365.25 days from 1970, as in Epi, or the elapsed fraction of the actual year.
    latest_year : int, optional
        Puts two-digit years in the hundred years that end with this one.
    origin : date or text, optional
        Reads numbers as days since this date: ``"1899-12-30"`` for Excel's serial numbers.

    Returns
    -------
    float, ndarray, Series or DataFrame
        In the shape of `x`.

    Examples
    --------
    >>> import msmodels as ms
    >>> round(ms.decimal_year("4 May 1988"), 4)
    1988.3381
    >>> ms.decimal_year("04/05/1988", dayfirst=True, method="calendar") == 1988 + 124 / 366
    True
    """
    _check_method(method)
    columns = _columns(x)
    if origin is not None:
        columns = {name: _from_day_counts(column, origin) for name, column in columns.items()}
    dates = as_datetimes(columns, dayfirst, latest_year)
    return _shaped_like(x, [_decimal_years(values, method) for values in dates.values()])


def to_date(x: Any, *, method: str = "365.25") -> _Converted:
    """Convert decimal years to the nearest dates.

    Parameters
    ----------
    x : float, array, Series or DataFrame
        Decimal years.
    method : {"365.25", "calendar"}
        As in `decimal_year`.

    Returns
    -------
    Timestamp, ndarray, Series or DataFrame
        In the shape of `x`.

    Examples
    --------
    >>> import msmodels as ms
    >>> ms.to_date(1988.3381)
    Timestamp('1988-05-04 00:00:00')
    """
    _check_method(method)
    years = [_numbers(c, name, "decimal years", 1, 10_000) for name, c in _columns(x).items()]
    return _shaped_like(x, [_nearest_dates(values, method) for values in years])


def to_cmc(x: Any, dayfirst: bool | None = None, *, latest_year: int | None = None) -> _Converted:
    """Convert dates to century month codes, in which January 1900 is 1.

    Parameters
    ----------
    x : date, text, array, Series or DataFrame
        Dates, or months such as ``"1946-03"``.
    dayfirst, latest_year : optional
        As in `decimal_year`.

    Returns
    -------
    int, ndarray, Series or DataFrame
        Integers; floats with NaN if any date is missing.

    Examples
    --------
    >>> import msmodels as ms
    >>> ms.to_cmc("March 1946")
    555
    """
    columns = {name: _months_as_dates(column) for name, column in _columns(x).items()}
    dates = as_datetimes(columns, dayfirst, latest_year).values()
    codes = [_periods_since_1970(values, "M") + _CMC_1970 for values in dates]
    return _shaped_like(x, [c if np.isnan(c).any() else c.astype(np.int64) for c in codes])


def from_cmc(x: Any, *, day: int = 1) -> _Converted:
    """Convert century month codes to dates.

    Parameters
    ----------
    x : number, array, Series or DataFrame
        Codes, in which January 1900 is 1. A fraction is that part of the month.
    day : int
        The day of the month that a whole code stands for, from 1 to 28.

    Returns
    -------
    Timestamp, ndarray, Series or DataFrame
        In the shape of `x`.

    Examples
    --------
    >>> import msmodels as ms
    >>> ms.from_cmc(555, day=15)
    Timestamp('1946-03-15 00:00:00')
    """
    if day not in range(1, 29):
        raise MsmodelsError(f"day must be a whole number from 1 to 28, not {day!r}.")
    codes = [_numbers(c, n, "century month codes", -22_787, 97_201) for n, c in _columns(x).items()]
    shift = (int(day) - 1) * _DAY
    return _shaped_like(x, [_from_periods(values - _CMC_1970, "M") + shift for values in codes])


def date_columns_as_years(
    columns: Mapping[Hashable, object], dayfirst: bool | None = None
) -> dict[Hashable, object]:
    """The same mapping, with dates as decimal years and differences of dates as years.

    Converted columns are float arrays (floats for single dates); the others are the same objects.
    """
    spans, dates = {}, {}
    for name, value in columns.items():
        if getattr(getattr(value, "dtype", None), "kind", None) in ("f", "i", "u", "b"):
            continue
        column = _series(value)
        if holds_dates(column):
            dates[name] = column
        elif holds_spans(column):
            spans[name] = column.astype("m8[us]").to_numpy() / _DAY / _YEAR
    converted = as_datetimes({f"column {name!r}": c for name, c in dates.items()}, dayfirst)
    years = spans | dict(zip(dates, map(_decimal_years, converted.values()), strict=True))
    return dict(columns) | {
        name: float(values[0]) if _is_single(columns[name]) else values
        for name, values in years.items()
    }


def holds_spans(column: pd.Series) -> bool:
    """Whether a column holds time spans."""
    values = column.cat.categories if isinstance(column.dtype, pd.CategoricalDtype) else column
    return values.dtype.kind == "m" or pd.api.types.infer_dtype(values).startswith("timedelta")


def holds_dates(column: pd.Series) -> bool:
    """Whether a column has a date type, or any value in it is a date or is written like one."""
    if column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype):
        return True
    if column.dtype.kind in "fiubm":
        return False
    return any(_date_text.looks_like_date(str(value)) for value in column.dropna().unique())


def as_datetimes(
    columns: Mapping[str, pd.Series], dayfirst: bool | None = None, latest_year: int | None = None
) -> dict[str, Datetimes]:
    """Each column as ``datetime64[us]`` with no zone. Keys name the columns in errors."""
    stamps, codes, written = {}, {}, {}
    for name, column in columns.items():
        if (
            isinstance(column.dtype, pd.CategoricalDtype)
            and column.cat.categories.dtype.kind == "M"
        ):
            column = column.astype(column.cat.categories.dtype)
        if column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype):
            stamps[name] = _timestamps(column)
            continue
        _refuse_numbers(column, name)
        codes[name], values = pd.factorize(column)
        written[name] = _date_text.parse_dates([*map(str, values), ""], name)  # code -1 is missing
    if dayfirst is None:
        dayfirst = _date_text.infer_dayfirst(written)
    for name, parts in written.items():
        local = pd.DatetimeIndex(_date_text.to_datetimes(parts, name, dayfirst, latest_year))
        stamps[name] = _with_offsets(local, parts.utc_offset)[codes[name]]
    return _in_one_zone({name: stamps[name] for name in columns})


def _check_method(method: str) -> None:
    if method not in _METHODS:
        raise unknown("method", method, _METHODS)


def _timestamps(column: pd.Series) -> pd.DatetimeIndex:
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.start_time
    elif isinstance(column.dtype, pd.ArrowDtype):
        zone = getattr(column.dtype.pyarrow_dtype, "tz", None)
        stamps = pd.DatetimeIndex(column.array.__arrow_array__().to_numpy().astype("M8[us]"))
        return stamps.tz_localize("UTC").tz_convert(zone) if zone else stamps
    return pd.DatetimeIndex(column).as_unit("us")


def _has_times(stamps: pd.DatetimeIndex) -> bool:
    local = stamps.tz_localize(None).dropna().to_numpy()
    return bool((local != local.astype("M8[D]")).any())


def _with_offsets(local: pd.DatetimeIndex, offsets: Floats) -> pd.DatetimeIndex:
    """Put times written with offsets from UTC in the zone of the first."""
    given = ~np.isnan(offsets)
    if not given.any() or not _has_times(local):
        return local
    first = offsets[given][0]
    shifted = local.to_numpy() + np.where(given, first - offsets, 0).astype("m8[s]")
    return pd.DatetimeIndex(shifted).tz_localize(dt.timezone(dt.timedelta(seconds=first)))


def _in_one_zone(columns: Mapping[str, pd.DatetimeIndex]) -> dict[str, Datetimes]:
    """Drop the zones. Midnights are dates and stay; times of day move to the first one's zone."""
    zone, result = None, {}
    for name, stamps in columns.items():
        if stamps.tz is not None and _has_times(stamps):
            zone = zone or stamps.tz
            stamps = stamps.tz_convert(zone)
        result[name] = stamps.tz_localize(None).to_numpy()
    return result


def _refuse_numbers(column: pd.Series, name: str) -> None:
    if column.dtype.kind in "fiub" and column.notna().any():
        raise MsmodelsError(
            f"{name} holds numbers, not dates ({some(column.dropna().head(3))}). Decimal years "
            "need no conversion. For counts of days, such as spreadsheet serial numbers, use "
            "ms.decimal_year(x, origin=...): '1899-12-30' for Excel, '1960-01-01' for Stata and "
            "SAS, '1970-01-01' for R. For dates such as 19880504, pass them as text."
        )


def _from_day_counts(column: pd.Series, origin: object) -> pd.Series:
    if holds_dates(column):
        return column
    start = as_datetimes({"origin": _series(origin)})["origin"][0]
    days = _numbers(column, "x", "counts of days", -4e6, 4e6)
    return pd.Series(start + np.round(days * 86_400e6).astype("m8[us]"))


def _months_as_dates(column: pd.Series) -> pd.Series:
    if column.dtype.kind not in "OU":
        return column
    texts = {v: _date_text.first_of_month(str(v)) for v in column.dropna().unique()}
    return column.astype(object).map(texts)


def _periods_since_1970(dates: Datetimes, unit: str) -> Floats:
    """Whole years ("Y") or months ("M") since 1970."""
    return np.where(np.isnat(dates), np.nan, dates.astype(f"M8[{unit}]").astype(np.int64))


def _from_periods(count: Floats, unit: str) -> Datetimes:
    """The day nearest to so many calendar years or months since 1970."""
    whole = np.floor(count)
    start, end = ((whole + k).astype(f"M8[{unit}]").astype("M8[us]") for k in (0, 1))
    return start + np.round((count - whole) * ((end - start) / _DAY)).astype("m8[D]")


def _decimal_years(dates: Datetimes, method: str = "365.25") -> Floats:
    if method != "calendar":
        return (dates - _EPOCH) / _DAY / _YEAR + 1970
    whole = _periods_since_1970(dates, "Y")
    start, end = _from_periods(whole, "Y"), _from_periods(whole + 1, "Y")
    return 1970 + whole + (dates - start) / (end - start)


def _nearest_dates(years: Floats, method: str) -> Datetimes:
    if method == "calendar":
        return _from_periods(years - 1970, "Y")
    return _EPOCH + np.round((years - 1970) * _YEAR).astype("m8[D]")


def _numbers(column: pd.Series, name: str, what: str, low: float, high: float) -> Floats:
    if column.dtype.kind in "Mm":
        raise MsmodelsError(f"{name} holds dates or time spans, where {what} are expected.")
    values = as_floats(pd.to_numeric(column, errors="coerce"))
    wrong = column.notna().to_numpy() & ~((values >= low) & (values < high))
    if wrong.any():
        raise MsmodelsError(f"{name} holds values that are not {what}: {some(column[wrong])}.")
    return values


def _is_single(x: object) -> bool:
    return not pd.api.types.is_list_like(x)


def _series(x: object) -> pd.Series:
    x = to_pandas(x)
    if isinstance(x, pd.Series):
        return x if (coded := as_categorical(x)) is x else pd.Series(coded, x.index, name=x.name)
    if isinstance(x, np.ndarray):
        return pd.Series(x.ravel())
    return pd.Series([x] if _is_single(x) else x)


def _columns(x: object) -> dict[str, pd.Series]:
    x = to_pandas(x)
    if isinstance(x, pd.DataFrame):
        if x.columns.has_duplicates:
            raise MsmodelsError(f"Column names repeat: {some(x.columns[x.columns.duplicated()])}.")
        return {f"column {name!r}": column for name, column in x.items()}
    column = _series(x)
    return {"x" if column.name is None else f"column {column.name!r}": column}


def _shaped_like(x: object, columns: Sequence[np.ndarray]) -> _Converted:
    if isinstance(table := to_pandas(x), pd.DataFrame):
        x = table
    if isinstance(x, pd.DataFrame):
        return pd.DataFrame(dict(enumerate(columns)), index=x.index).set_axis(x.columns, axis=1)
    (values,) = columns
    if isinstance(x, pd.Series):
        return pd.Series(values, index=x.index, name=x.name)
    if _is_single(x):
        return pd.Timestamp(values[0]) if values.dtype.kind == "M" else values[0].item()
    return values.reshape(x.shape) if isinstance(x, np.ndarray) else values
