"""Inferring the type of a file's text columns: numbers, dates, truth values or labels.

Each distinct text is looked at once, and patterns run over a whole column joined by newlines.
"""

import re
import unicodedata
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from msmodels._messages import some, warn
from msmodels.errors import MsmodelsError
from msmodels.inputs._date_text import NA_TEXTS, Datetimes, looks_like_date
from msmodels.inputs._dates import as_datetimes
from msmodels.inputs.files._options import ReadOptions
from msmodels.numerics._arrays import Bools, Column, Ints

#: An array of ``str`` objects.
Texts = NDArray[np.object_]

QUOTED_NA = "\ue000NA"  # stands for "NA" in quotes, which R writes for a label

_SPACES = {0xA0: " ", 0x2007: " ", 0x2009: " ", 0x202F: " ", 0x200B: "", 0xFEFF: "", 0: ""}
_DIGITS = {0xFF10 + i: str(i) for i in range(10)} | {0xFF0E: ".", 0xFF0D: "-", 0x2212: "-"}
_GROUPS = {".": ", '\u2019", ",": ". '\u2019"}
_NUMBER = {
    mark: rf"[+-]?(?:(?:\d++(?:[{mark}]\d*+)?|[{mark}]\d++)(?:e[+-]?\d++)?"
    rf"|[1-9]\d{{0,2}}(?:[{groups}]\d{{3}})++(?:[{mark}]\d*+)?|inf(?:inity)?)"
    for mark, groups in _GROUPS.items()
}
_FLAGS = re.IGNORECASE | re.ASCII
_ANY_NUMBER = re.compile("|".join(_NUMBER.values()), _FLAGS)
_ALL_NUMBERS = {mark: re.compile(rf"(?:{form}\n)*+", _FLAGS) for mark, form in _NUMBER.items()}
_NO_VALUE = re.compile(r"[-?*]+|#.*[!?]|none|unknown|missing", _FLAGS)
_EXACT = 2**53
_NA_STRINGS = frozenset(
    {form(text) for text in NA_TEXTS - {"none"} for form in (str.lower, str.upper)}
    | {"NaN", "NaT", "Null", QUOTED_NA}
    | {f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"}  # Stata's kinds of missing
)


def clean(text: str) -> str:
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.translate(_SPACES))
    return text.strip()


def is_missing(text: str) -> bool:
    return text in _NA_STRINGS


def is_number(text: str) -> bool:
    return _ANY_NUMBER.fullmatch(text) is not None


def is_value(text: str) -> bool:
    """Whether a text is a number or a date, which a column name seldom is."""
    return is_number(text) or looks_like_date(text)


@dataclass(frozen=True)
class TextColumn:
    """Row i holds ``texts[codes[i]]``."""

    codes: Ints
    texts: Texts

    @classmethod
    def of(cls, cells: Texts) -> "TextColumn":
        codes, texts = pd.factorize(cells)
        tidy = str.strip if "".join(texts).isascii() else clean
        return cls(codes, np.fromiter(map(tidy, texts), object, len(texts)))

    def filled(self) -> Bools:
        return (self.texts != "")[self.codes]

    def take(self, rows: Ints) -> "TextColumn":
        if len(rows) == len(self.codes):
            return self
        codes, used = pd.factorize(self.codes[rows])
        return TextColumn(codes, self.texts[used])


@dataclass(frozen=True)
class _Values:
    """A column, and which of its texts would be values if it held numbers or dates."""

    column: TextColumn
    known: Bools

    @cached_property
    def texts(self) -> Texts:
        return self.column.texts[self.known]

    @cached_property
    def joined(self) -> str:
        joined = "\n".join([*self.texts, ""])
        return joined if joined.isascii() else joined.translate(_DIGITS)

    @cached_property
    def decimal_marks(self) -> str:
        """The decimal marks with which every value is a number."""
        leading_zeros = re.search(r"\n0\d+\n", "\n" + self.joined)
        if leading_zeros or self.joined.count("\n") != len(self.texts):
            return ""
        return "".join(mark for mark, form in _ALL_NUMBERS.items() if form.fullmatch(self.joined))

    def by_row(self, values: Column) -> pd.Series:
        """One value per row, from one per known text."""
        places = np.where(self.known, np.cumsum(self.known) - 1, -1)[self.column.codes]
        return pd.Series(pd.api.extensions.take(values, places, allow_fill=True))


def typed_columns(
    columns: Mapping[str, TextColumn], options: ReadOptions, sep: str, quotes_labels: bool
) -> dict[str, pd.Series]:
    missing: Collection[str] = _NA_STRINGS
    if (given := options.na_values) is not None:
        missing = ["", *given, *([QUOTED_NA] if "NA" in given else [])]
    values = {
        name: _Values(column, ~pd.Series(column.texts, dtype=object).isin(missing).to_numpy())
        for name, column in columns.items()
        if name not in options.text
    }
    decimal = options.decimal or _decimal_mark(values, sep)
    typed = {name: _numbers(v, decimal) for name, v in values.items() if decimal in v.decimal_marks}
    typed |= {name: _booleans(v) for name, v in values.items() if _holds_booleans(v)}
    typed |= _dates({name: v for name, v in values.items() if name not in typed}, options.dayfirst)
    found = {name: column for name, column in typed.items() if column is not None}
    for name in values.keys() - typed.keys():
        _warn_if_mostly_numbers(name, values[name], decimal)
    if options.na_values is None:
        used = {text for name in found for text in columns[name].texts[~values[name].known]}
        missing = _missing_labels(
            {n: c for n, c in columns.items() if n not in found}, used, quotes_labels
        )
    return {n: found[n] if n in found else _labels(c, missing) for n, c in columns.items()}


def _decimal_mark(columns: Mapping[str, _Values], sep: str) -> str:
    """The mark that the columns show. Alone, 1,234 and 1.234 may each be read in two ways."""
    usual = "," if sep == ";" else "."
    shown = {v.decimal_marks for v in columns.values() if len(v.decimal_marks) == 1}
    if shown:
        return shown.pop() if len(shown) == 1 else usual
    other = "." if usual == "," else ","
    for name, values in columns.items():
        if values.decimal_marks and other in values.joined:
            example = next(text for text in values.texts if other in text)
            raise MsmodelsError(
                f"In column {name!r}, {example!r} is ambiguous: {other!r} may be a decimal mark "
                "or group thousands. Pass decimal='.' or decimal=','."
            )
    return usual


def _numbers(values: _Values, decimal: str) -> pd.Series | None:
    """The numbers; None for whole numbers too long for 64 bits, which are ids."""
    joined = values.joined
    for group in _GROUPS[decimal]:
        joined = joined.replace(group, "")
    texts = np.array(joined.replace(",", ".").split(), object)
    numbers = texts.astype(float)
    if not len(numbers) or (numbers != np.floor(numbers)).any():
        return values.by_row(numbers)
    if np.abs(numbers).max() < _EXACT:
        return values.by_row(numbers.astype(np.int64))
    if re.search(r"[^-+\d\n]", joined):
        return values.by_row(numbers)
    try:
        whole = texts.astype(np.int64)
    except OverflowError:
        return None
    return values.by_row(whole if values.known.all() else pd.array(whole, dtype="Int64"))


def _holds_booleans(values: _Values) -> bool:
    return 0 < len(values.texts) <= 6 and {t.lower() for t in values.texts} <= {"true", "false"}


def _booleans(values: _Values) -> pd.Series:
    booleans = np.array([text.lower() == "true" for text in values.texts])
    return values.by_row(booleans if values.known.all() else pd.array(booleans, dtype="boolean"))


def _dates(columns: Mapping[str, _Values], dayfirst: bool | None) -> dict[str, pd.Series]:
    """The columns of dates that are beyond doubt. The rest stay text, for Lexis to refuse."""
    texts = {
        name: pd.Series(values.texts, dtype=object)
        for name, values in columns.items()
        if len(values.texts) and all(map(looks_like_date, values.texts))
    }
    dates = _try_dates(texts, dayfirst)
    if not dates:
        for name, column in texts.items():
            one_way = _try_dates({name: column}, True), _try_dates({name: column}, False)
            if all(one_way) and np.array_equal(one_way[0][name], one_way[1][name]):
                dates |= one_way[0]
            elif dayfirst is not None:
                dates |= one_way[not dayfirst]
    return {name: columns[name].by_row(values) for name, values in dates.items()}


def _try_dates(texts: Mapping[str, pd.Series], dayfirst: bool | None) -> dict[str, Datetimes]:
    try:
        return as_datetimes(texts, dayfirst)
    except MsmodelsError:
        return {}


def _warn_if_mostly_numbers(name: str, values: _Values, decimal: str) -> None:
    """One stray word makes labels of a column of numbers, and a formula would take them so."""
    if values.decimal_marks:
        warn(
            f"Column {name!r} ({some(values.texts, 3)}) was left as text, since the decimal mark "
            f"is {decimal!r}. Correct it, or pass decimal=, or text=[{name!r}] if it holds codes."
        )
        return
    sample = values.texts[:1000]
    numbers = [text for text in sample if is_number(text)]
    if not numbers or any(re.fullmatch(r"0\d+", text) for text in numbers):
        return
    signs = all(_NO_VALUE.fullmatch(text) for text in sample if not is_number(text))
    if signs or len(numbers) >= 0.8 * len(sample):
        form = re.compile(_NUMBER[decimal], _FLAGS)
        strays = [text for text in values.texts if not form.fullmatch(text)]
        # A table's last age, such as "110+", is a band, and so are the numbers before it.
        open_ended = len(strays) == 1 and re.fullmatch(r"\d+\+", strays[0])
        if strays and not (open_ended and "age" in name.casefold()):
            warn(
                f"Column {name!r} holds numbers but also {some(strays)}, and was left as text. "
                f"Correct them, or pass na_values=, or text=[{name!r}] if it holds codes."
            )


def _missing_labels(
    columns: Mapping[str, TextColumn], used: set[str], quotes_labels: bool
) -> list[str]:
    """What is missing among labels, where NA may be a name: the marks that the file shows."""
    missing = {"", ".", *used}
    if quotes_labels:
        missing.add("NA")
    if "NA" not in missing and (names := [n for n, c in columns.items() if "NA" in c.texts]):
        warn(
            f"NA in column {some(names)} was kept as a label, since nothing else in the file uses "
            "it for a missing value. Pass na_values=['NA'] if it is one, or na_values=[] if not."
        )
    return sorted(missing)


def _labels(column: TextColumn, missing: Collection[str]) -> pd.Series:
    texts = pd.Series(column.texts, dtype=object)
    labels = np.where(texts.isin(missing), np.nan, np.where(texts == QUOTED_NA, "NA", texts))
    return pd.Series(labels[column.codes])
