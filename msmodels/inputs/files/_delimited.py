"""Reading CSV and other delimited text: find the encoding and separator, and split into cells."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator

import numpy as np
import pandas as pd

from msmodels.errors import MsmodelsError
from msmodels.inputs.files._cells import Cells, table_from_cells
from msmodels.inputs.files._encodings import decode
from msmodels.inputs.files._options import ReadOptions
from msmodels.inputs.files._values import QUOTED_NA, is_value

# In a tie the earlier wins: commas also turn up as decimal marks and in prose.
_SEPARATORS = "\t;|,"
_SAMPLE_ROWS = 200
_SAMPLE_SIZE = 100_000


def read_delimited(raw: bytes, options: ReadOptions) -> pd.DataFrame:
    text = decode(raw, options.encoding)
    if not text or text.isspace():
        raise MsmodelsError("The file is empty.")
    if re.match(r"\s*(<[!?a-zA-Z][^,;\t]*>|[\[{]\s*[\[{\"])", text):
        raise MsmodelsError("It holds HTML, XML or JSON, not a table. Save the data as CSV.")
    declared = re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE)
    if declared:
        text = text[declared.end() - 1 :]
    if not declared and options.sep in (None, " "):
        text = _without_title(text)
    sep = options.sep or (declared[1] if declared else _separator(text))
    return table_from_cells(_cells(text, sep), options)


def _without_title(text: str) -> str:
    """Blank out a title above columns that spaces align: its words would count as fields."""
    title = re.match(r"(?:[ \t]*\S.*\n){1,3}(?:[ \t]*\n)+(?=(.+)\n)", text[:_SAMPLE_SIZE])
    if not title or any(map(is_value, title[1].split())):
        return text
    table = text[title.end() :]
    return "\n" * title[0].count("\n") + table if _separator(table) == " " else text


def _rows(text: str, sep: str) -> Iterator[list[str]]:
    return csv.reader(io.StringIO(text), delimiter=sep, skipinitialspace=True)


def _separator(text: str) -> str:
    """The character that cuts most lines into equally many fields."""
    sample = text[:_SAMPLE_SIZE]
    best = max(_SEPARATORS, key=lambda sep: _agreement(sample, sep))
    if _agreement(sample, best) > 0.5:
        return best
    return " " if _agreement(sample, " ") == 1 else best if _agreement(sample, best) else ","


def _agreement(sample: str, sep: str) -> float:
    rows = itertools.islice(_rows(sample, sep), _SAMPLE_ROWS)
    widths = [len(row) for row in rows if "".join(row).strip()]
    if len(widths) > 1 and widths[1] == widths[0] + 1 > 2:  # R gives row names no heading
        widths[0] += 1
    counts = Counter(width for width in widths if width > 1)
    return max(counts.values()) / len(widths) if counts else 0


def _cells(text: str, sep: str) -> Cells:
    quoted = re.search(rf'{re.escape(sep)}"[^\W\d]', text[text.find("\n") :][:100_000]) is not None
    if '"NA"' in text:
        edge = rf"[^\n{re.escape(sep)}]"
        text = re.sub(rf'(?<!{edge})"NA"(?!{edge})', f'"{QUOTED_NA}"', text)
    try:
        # pandas pads short lines without a word, so their lengths are taken separately.
        widths = np.fromiter(map(len, _rows(text, sep)), np.intp)
        grid = pd.read_csv(
            io.StringIO(text),
            sep=sep,
            names=range(widths.max()),
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            low_memory=False,
        )
    except (csv.Error, pd.errors.ParserError):
        raise _open_quote(text) from None
    cells = Cells(grid.to_numpy(), widths, sep, quoted)
    _refuse_swallowed_lines(cells, text)
    return cells


def _refuse_swallowed_lines(cells: Cells, text: str) -> None:
    """Two stray quotes make one cell of all the records between them."""
    if cells.sep == " " or len(cells.grid) >= text.count("\n") + (not text.endswith("\n")):
        return
    separators = max(int(np.median(cells.widths)) - 1, 2)
    for cell in pd.unique(cells.grid.ravel()):
        if "\n" in cell and cell.count(cells.sep) >= separators * cell.count("\n"):
            raise _open_quote(text)


def _open_quote(text: str) -> MsmodelsError:
    lines = (number for number, line in enumerate(text.split("\n"), 1) if line.count('"') % 2)
    return MsmodelsError(
        f"A quotation mark on line {next(lines, 1)} is not closed. Close or remove it."
    )
