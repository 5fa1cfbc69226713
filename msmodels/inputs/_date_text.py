"""Parsing dates written as text, and deciding whether the day or the month comes first.

pandas infers a format from the first value and picks a century for two-digit years. Here every
value counts, in all columns together, and nothing that is open to doubt is guessed. Callers pass
each distinct text once.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from msmodels._messages import some
from msmodels.errors import MsmodelsError
from msmodels.numerics._arrays import Bools, Floats

Datetimes = NDArray[np.datetime64]

_NAMES = "january february march april may june july august september october november december"
_MONTHS = {
    name[:length]: number
    for number, name in enumerate(_NAMES.split(), 1)
    for length in (3, len(name))
} | {"sept": 9}
_MONTH = "|".join(sorted(_MONTHS, key=len, reverse=True))
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+)?"
_DAY = r"(?P<d>\d\d?)(?:st|nd|rd|th)?"
_YEAR = r"(?P<y>\d{4}|\d\d)"
_TIME = (
    r"(?:(?:t|:|,?\s+)(?P<hour>\d\d?):(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d(?:[.,]\d+)?))?"
    r"\s*(?P<half>[ap]m)?\s*(?P<zone>z|utc|gmt|[+-]\d\d(?::?\d\d){0,2})?)?"
)
_GAP = r"[-/.,\s]*"
# In the second form "d" and "m" may be the other way round.
_YEAR_FIRST, _EITHER_WAY, *_BY_NAME, _DIGITS = (
    re.compile(_WEEKDAY + date + _TIME, re.IGNORECASE | re.ASCII)
    for date in (
        r"(?P<y>\d{4})(?P<mark>[-/.])(?P<m>\d\d?)(?P=mark)(?P<d>\d\d?)",
        rf"(?P<d>\d\d?)(?P<mark>[-/.]) ?(?P<m>\d\d?)(?P=mark) ?{_YEAR}",
        rf"{_DAY}{_GAP}(?P<m>{_MONTH}){_GAP}{_YEAR}",
        rf"(?P<m>{_MONTH}){_GAP}{_DAY}[-/.,\s]+{_YEAR}",
        rf"(?P<y>\d{{4}}){_GAP}(?P<m>{_MONTH}){_GAP}{_DAY}",
        r"(?P<y>1[5-9]\d\d|2\d{3})(?P<m>\d\d)(?P<d>\d\d)",
    )
)
_FORMS = (_YEAR_FIRST, _EITHER_WAY, *_BY_NAME)
_MONTH_ONLY = re.compile(rf"(\d{{4}}-\d\d)|((?:{_MONTH}){_GAP}\d{{4}})", re.IGNORECASE)
NA_TEXTS = frozenset({"", ".", "na", "n/a", "#n/a", "nan", "nat", "null", "none", "<na>"})


@dataclass(frozen=True)
class DateParts:
    """The parts of some texts, before day and month are told apart. Missing texts give NaN."""

    texts: list[str]
    year: Floats
    month: Floats
    day: Floats
    seconds: Floats
    utc_offset: Floats  # in seconds; NaN where no zone is given
    order_unknown: Bools
    short_year: Bools

    def examples(self, rows: Bools) -> str:
        return some([self.texts[row] for row in np.flatnonzero(rows)], 3)


def looks_like_date(text: str) -> bool:
    return any(form.fullmatch(text.strip()) for form in _FORMS)


def first_of_month(text: str) -> str:
    """Give a day to a text that names only a month."""
    match = _MONTH_ONLY.fullmatch(text.strip())
    if match is None:
        return text
    return f"{match[1]}-01" if match[1] else f"1 {match[2]}"


def parse_dates(texts: list[str], name: str) -> DateParts:
    parts = [_parts(text.strip()) for text in texts]
    if bad := [text for text, part in zip(texts, parts, strict=True) if part is None]:
        serial = any(re.fullmatch(r"\d{4,5}([.,]\d+)?", text.strip()) for text in bad)
        hint = " Spreadsheet serial numbers are not converted: format the cells as dates." * serial
        raise MsmodelsError(
            f"{name} holds values that are not dates: {some(bad)}. Write dates as 1988-05-04, "
            f"04/05/1988 or 4 May 1988, and leave missing ones empty.{hint}"
        )
    year, month, day, seconds, offset, either, short = np.array(parts, float).reshape(-1, 7).T
    return DateParts(texts, year, month, day, seconds, offset, either == 1, short == 1)


def _parts(text: str) -> tuple[float, ...] | None:
    for form in (*_FORMS, _DIGITS):
        if match := form.fullmatch(text):
            month = _MONTHS.get(match["m"].lower()) or int(match["m"])
            date = int(match["y"]), month, int(match["d"])
            flags = form is _EITHER_WAY, len(match["y"]) == 2
            return *date, _seconds(match), _utc_offset(match["zone"]), *flags
    return (np.nan,) * 7 if text.lower() in NA_TEXTS else None


def _seconds(match: re.Match[str]) -> float:
    if match["hour"] is None:
        return 0
    hour = int(match["hour"])
    if match["half"] and hour <= 12:
        hour = hour % 12 + 12 * (match["half"].lower() == "pm")
    return (
        3600 * hour + 60 * int(match["minute"]) + float((match["second"] or "0").replace(",", "."))
    )


def _utc_offset(zone: str | None) -> float:
    if zone is None or zone.isalpha():
        return np.nan if zone is None else 0
    digits = zone[1:].replace(":", "").ljust(6, "0")
    size = 3600 * int(digits[:2]) + 60 * int(digits[2:4]) + int(digits[4:])
    return -size if zone[0] == "-" else size


def infer_dayfirst(columns: Mapping[str, DateParts]) -> bool:
    """Whether the day comes first, from the values in any column that leave no choice."""
    day_first: list[str] = []
    month_first: list[str] = []
    ambiguous: list[str] = []
    for name, dates in columns.items():
        for found, rows in (
            (day_first, (dates.day > 12) & (dates.month <= 12)),
            (month_first, (dates.month > 12) & (dates.day <= 12)),
            (ambiguous, (dates.day != dates.month) & (np.maximum(dates.day, dates.month) <= 12)),
        ):
            if (rows := rows & dates.order_unknown).any():
                found.append(f"{name} ({dates.examples(rows)})")
    if day_first and month_first:
        raise MsmodelsError(
            f"The day comes first in {day_first[0]} but the month in {month_first[0]}. Correct the "
            "dates, or convert each column by itself with ms.decimal_year(column, dayfirst=...)."
        )
    if ambiguous and not day_first and not month_first:
        raise MsmodelsError(
            f"The dates in {' and '.join(ambiguous)} are ambiguous: the day or the month may come "
            "first. Pass dayfirst=True or dayfirst=False."
        )
    return not month_first


def to_datetimes(dates: DateParts, name: str, dayfirst: bool, latest_year: int | None) -> Datetimes:
    """The dates as ``datetime64[us]``, in the zone in which each was written."""
    swap = dates.order_unknown & (not dayfirst)
    month, day = np.where(swap, dates.day, dates.month), np.where(swap, dates.month, dates.day)
    known = ~np.isnan(day)
    months = np.where(known, (_full_year(dates, name, latest_year) - 1970) * 12 + month - 1, 0)
    first = months.astype(np.int64).astype("M8[M]")
    days = first.astype("M8[D]") + np.where(known, day - 1, 0).astype(np.int64)
    wrong = (month < 1) | (month > 12) | (days.astype("M8[M]") != first) | (dates.seconds > 86400)
    if wrong.any():
        order = f" with dayfirst={dayfirst}" if (wrong & dates.order_unknown).any() else ""
        raise MsmodelsError(
            f"{name} holds dates that do not exist{order}: {dates.examples(wrong)}. Correct them."
        )
    return days.astype("M8[us]") + np.round(dates.seconds * 1e6).astype("m8[us]")


def _full_year(dates: DateParts, name: str, latest_year: int | None) -> Floats:
    if not dates.short_year.any():
        return dates.year
    if latest_year is None:
        raise MsmodelsError(
            f"{name} has two-digit years ({dates.examples(dates.short_year)}), and the century is "
            "not guessed. Write four digits, or convert the column with "
            "ms.decimal_year(column, latest_year=...), giving the last year that it can hold."
        )
    return np.where(dates.short_year, latest_year - (latest_year - dates.year) % 100, dates.year)
