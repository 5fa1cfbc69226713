"""Finding the table in a grid of cells: its header, its records, and what surrounds them."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from msmodels._messages import some, unknown, warn
from msmodels.errors import MsmodelsError
from msmodels.inputs.files._options import ReadOptions
from msmodels.inputs.files._values import (
    TextColumn,
    Texts,
    clean,
    is_missing,
    is_value,
    typed_columns,
)
from msmodels.numerics._arrays import Ints

_TOP = 100  # the header is sought in so many lines
_TOTAL = re.compile(r"(grand |sub)?(totals?|sum|mean|average)\s*:?", re.IGNORECASE)
_NOTE = re.compile(r"#.*|```|\(?\d+ rows?\b.*|(source|notes?)\b.*:.*", re.IGNORECASE)


@dataclass(frozen=True)
class Cells:
    """Row i of `grid` is line i + 1 of a file or sheet, and had `widths[i]` fields."""

    grid: Texts
    widths: Ints
    sep: str = ""
    quotes_labels: bool = False

    def row(self, index: int) -> list[str]:
        return [clean(cell) for cell in self.grid[index]]


def table_from_cells(cells: Cells, options: ReadOptions) -> pd.DataFrame:
    top = _header_row(cells) if options.header is None else options.header - 1
    if top >= len(cells.grid):
        raise MsmodelsError(f"header={options.header}, but it has {len(cells.grid)} lines.")
    columns = [TextColumn.of(values) for values in cells.grid[top + 1 :].T]
    filled = np.logical_or.reduce([column.filled() for column in columns])
    rows = _records(cells, top + 1 + np.flatnonzero(filled), units=options.header is None)
    columns = [column.take(rows - top - 1) for column in columns]
    names = _names(cells, top, rows, columns)
    named = {name: column for name, column in zip(names, columns, strict=True) if name is not None}
    for name in options.text:
        if name not in named:
            raise unknown("column", name, named)
    frame = pd.DataFrame(typed_columns(named, options, cells.sep, cells.quotes_labels))
    return _with_row_names(frame) if "" in named else frame


def _header_row(cells: Cells) -> int:
    """The first row that names every column, or else the last row of names above the values."""
    rows = {i: row for i in range(min(_TOP, len(cells.grid))) if any(row := cells.row(i))}
    if not rows:
        raise MsmodelsError("It holds no table.")
    filled = {i: sum(map(bool, row)) for i, row in rows.items()}
    words = [i for i, row in rows.items() if not any(map(is_value, row))]
    body = [filled[i] for i in rows if i not in words and not rows[i][0].startswith("#")]
    full = max(body or filled.values())
    wide = [i for i in rows if filled[i] + (filled[i] > 1 or not rows[i][0]) >= full]
    top = next(i for i in wide if not _is_title(i, rows) or i == wide[-1])
    fuller = next((i for i in wide if filled[i] > filled[top] and i > top), -1)
    if fuller in words and _over_values(fuller, rows) and filled[top] < full and fuller <= top + 3:
        top = fuller  # group names or details of the export came first
    elif top not in words:
        top = max((i for i in words if i < top and filled[i] > full / 2), default=top)
    _refuse_values_as_names(top, rows)
    return top


def _over_values(index: int, rows: dict[int, list[str]]) -> bool:
    """Whether a row has words where a later one has a number or a date."""
    later = (zip(rows[index], row, strict=True) for i, row in rows.items() if i > index)
    return any(not is_missing(name) and is_value(cell) for row in later for name, cell in row)


def _is_title(index: int, rows: dict[int, list[str]]) -> bool:
    """Whether a row of names follows a row that is set apart, or is marked as a comment."""
    later = [i for i in rows if i > index]
    if not any(is_value(cell) for i in later for cell in rows[i]):
        return False
    first = rows[index][0]
    if first.startswith("#") or first.endswith(":") or later[0] > index + 1:
        following = next((rows[i] for i in later if not rows[i][0].startswith("#")), ["0"])
        return not any(map(is_value, following))
    return False


def _refuse_values_as_names(top: int, rows: dict[int, list[str]]) -> None:
    below = next((row for i, row in rows.items() if i > top), None)
    if below is None or not any(map(is_value, rows[top])):
        return
    pairs = [
        (a, b)
        for a, b in zip(rows[top], below, strict=True)
        if not is_missing(a) and not is_missing(b)
    ]
    if all(is_value(a) == is_value(b) for a, b in pairs):
        raise MsmodelsError(
            f"Line {top + 1} holds values ({some(rows[top], 4)}) where column names are expected. "
            f"Add a line of names, or pass header={top + 1} if these are the names."
        )


def _records(cells: Cells, rows: Ints, units: bool) -> Ints:
    """The rows, less units under the header and totals or notes at the foot."""
    while len(rows) and cells.row(rows[-1])[0] == "```":
        rows = rows[:-1]
    while len(rows) > 1 and (kind := _footer(cells, rows)):
        _leave_out(cells, rows[-1], kind)
        rows = rows[:-1]
    top = [cells.row(i) for i in rows[:_TOP]]
    if units and len(top) > 1 and _holds_units(top[0], top[1:]):
        _leave_out(
            cells, rows[0], "units or labels", " To keep it, give the header's line as header=."
        )
        rows = rows[1:]
    if not len(rows):
        raise MsmodelsError("It has column names but no rows of data.")
    return rows


def _leave_out(cells: Cells, row: int, kind: str, remedy: str = "") -> None:
    shown = some(filter(None, cells.row(row)), 4)
    warn(f"Line {row + 1} holds {kind}, not a record, and was left out: {shown}.{remedy}")


def _footer(cells: Cells, rows: Ints) -> str | None:
    last = cells.row(rows[-1])
    place, first = next((i, cell) for i, cell in enumerate(last) if cell)
    if _TOTAL.fullmatch(first) and cells.grid[rows[-1], place] not in cells.grid[rows[:-1], place]:
        return "totals"
    alone = len(last) > 1 and not any(last[place + 1 :])
    return "a note" if alone and _NOTE.fullmatch(first) else None


def _holds_units(first: list[str], others: list[list[str]]) -> bool:
    if any(map(is_value, first)):
        return False
    over_values = 0
    for cell, *below in zip(first, *others, strict=True):
        known = [value for value in below if not is_missing(value)]
        if not is_missing(cell) and cell in known:
            return False
        over_values += not is_missing(cell) and bool(known) and all(map(is_value, known))
    return over_values >= 2


def _names(cells: Cells, top: int, rows: Ints, columns: list[TextColumn]) -> list[str | None]:
    """Each column's name: "" for row names, and None for one with neither name nor content."""
    names, width = cells.row(top), int(cells.widths[top])
    used = [bool(column.filled().any()) for column in columns]
    if width > 1 and (cells.widths[rows] == width + 1).all() and used[width]:
        row_numbers = [str(i + 1) for i in range(len(rows))]
        if not cells.quotes_labels and columns[0].texts.tolist() != row_numbers:
            _check_widths(cells, rows, width, columns)
        names, width = ["", *names[:-1]], width + 1
    _check_widths(cells, rows, max(i for i in range(width) if names[i] or used[i]) + 1, columns)
    result: list[str | None] = [
        name or (f"column_{i + 1}" if used[i] else None) for i, name in enumerate(names)
    ]
    if used[0] and names[0] in ("", "Unnamed: 0") and len(columns[0].texts) == len(rows):
        result[0] = ""
    given = pd.Index([name for name in result if name])
    if given.has_duplicates:
        raise MsmodelsError(
            f"Column names on line {top + 1} repeat: {some(given[given.duplicated()].unique())}. "
            "Rename them, or pass header= if the names are on another line."
        )
    return result


def _check_widths(cells: Cells, rows: Ints, width: int, columns: list[TextColumn]) -> None:
    wrong = cells.widths[rows] < width
    for column in columns[width:]:
        wrong |= column.filled()
    if wrong.any():
        row = rows[wrong][0]
        raise MsmodelsError(
            f"Line {row + 1} has {cells.widths[row]} fields where the header has {width} "
            f"({wrong.sum():,} such lines): {some(cells.row(row)[: cells.widths[row]], 4)}. Look "
            f"for a {cells.sep!r} that is lost or needs quotes, or a file cut short; or pass sep= "
            "or header=."
        )


def _with_row_names(frame: pd.DataFrame) -> pd.DataFrame:
    """Row names become the index, unless they only count the rows."""
    names = frame.pop("").rename(None)
    counting = any(np.array_equal(names, np.arange(len(names)) + first) for first in (0, 1))
    return frame if counting else frame.set_index(names)
