"""Reading a sheet of an Excel workbook as cells of text."""

import io
import re
import warnings
import zipfile
from itertools import zip_longest
from typing import TYPE_CHECKING

import numpy as np

from msmodels._messages import counted, require, some, unknown, warn
from msmodels.errors import MsmodelsError
from msmodels.inputs.files._cells import Cells

if TYPE_CHECKING:
    from openpyxl.cell import Cell
    from openpyxl.worksheet.worksheet import Worksheet


def sheet_cells(raw: bytes, name: str | None) -> Cells:
    """The cells of a sheet as text, so that a workbook is read by the same rules as its CSV."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and drawings
        sheets = _sheets(raw, formulas=False)
        if name is not None and name not in sheets:
            raise unknown("sheet", name, sheets)
        name = name or _data_sheet(sheets)
        cells = list(sheets[name].rows)
        uncalculated = _uncalculated(raw, name, cells)
    rows = [list(map(_cell_text, row)) for row in cells]
    for cell in uncalculated:
        rows[cell.row - 1][cell.column - 1] = ""
    if uncalculated:
        warn(
            f"Sheet {name!r} has {counted(len(uncalculated), 'formula')} with no saved result, "
            f"read as missing: {some(cell.coordinate for cell in uncalculated)}. Open the "
            "workbook in a spreadsheet program, recalculate it and save it."
        )
    if not any(rows):
        raise MsmodelsError("The sheet is empty.")
    grid = np.array(list(zip_longest(*rows, fillvalue="")), object).T
    grid = grid[:, (grid != "").any(axis=0).argmax() :]
    return Cells(grid, np.full(len(grid), grid.shape[1]))


def _sheets(raw: bytes, formulas: bool) -> dict[str, "Worksheet"]:
    openpyxl = require("openpyxl", "Reading a workbook", "xlsx")
    book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=not formulas)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # some programs write wrong ones
    return {sheet.title: sheet for sheet in book.worksheets}


def _uncalculated(raw: bytes, name: str, cells: list[tuple["Cell", ...]]) -> list["Cell"]:
    """The formulas that a library wrote and no spreadsheet program has calculated."""
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        parts = (archive.read(n) for n in archive.namelist() if n.startswith("xl/worksheets/"))
        if not any(re.search(rb"<(\w+:)?f[ >]", part) for part in parts):
            return []
        pending = re.search(rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml"))
    formulas = [
        saved
        for row, written in zip(cells, _sheets(raw, formulas=True)[name].rows, strict=True)
        for saved, cell in zip(row, written, strict=True)
        if cell.data_type == "f"
    ]
    # XlsxWriter saves 0 for a result that it was not given, and asks for a calculation.
    calculated = {cell.column for cell in formulas if cell.value not in (None, 0)}
    return [
        cell
        for cell in formulas
        if (cell.value is None and cell.data_type == "n")  # an empty text is a result
        or (pending and cell.data_type == "n" and cell.column not in calculated)
    ]


def _data_sheet(sheets: dict[str, "Worksheet"]) -> str:
    def is_table(sheet: "Worksheet") -> bool:
        rows = sheet.iter_rows(max_row=100, values_only=True)
        return sum(sum(cell is not None for cell in row) > 1 for row in rows) > 1

    visible = [name for name, sheet in sheets.items() if sheet.sheet_state == "visible"]
    first, *others = [name for name in visible if is_table(sheets[name])] or visible[:1]
    if others:
        warn(f"Sheet {first!r} was read, and not {some(others)}. Choose a sheet with table=.")
    return first


def _cell_text(cell: "Cell") -> str:
    value = cell.value
    if type(value) is int and re.fullmatch("00+", cell.number_format):
        return str(value).zfill(len(cell.number_format))
    if isinstance(value, float) and re.fullmatch(r"-?\d{1,3}\.\d{3}", repr(value)):
        return f"{value}0"  # so that the point cannot be taken to group thousands
    return "" if value is None else str(value)
