"""Reading CSV and other delimited text: find the encoding and separator, and split into cells."""

import codecs
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator

import numpy as np
import pandas as pd

from msmodels._messages import some, warn
from msmodels.errors import MsmodelsError
from msmodels.inputs.files._cells import Cells, table_from_cells
from msmodels.inputs.files._options import ReadOptions
from msmodels.inputs.files._values import QUOTED_NA

# In a tie the earlier wins: commas also turn up as decimal marks and in prose.
_SEPARATORS = "\t;|,"
_SAMPLE_ROWS = 200
_BYTE_ORDER_MARKS = [
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
    ((codecs.BOM_UTF8,), "utf-8"),
]
_EAST_ASIAN = ["gbk", "cp949", "cp950"]  # the same bytes make sense in each
_CODE_PAGES = ["cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", *_EAST_ASIAN]
_SAMPLE_SIZE = 100_000


def read_delimited(raw: bytes, options: ReadOptions) -> pd.DataFrame:
    text = _decode(raw, options.encoding)
    if not text or text.isspace():
        raise MsmodelsError("The file is empty.")
    if re.match(r"\s*(<[!?a-zA-Z][^,;\t]*>|[\[{]\s*[\[{\"])", text):
        raise MsmodelsError("It holds HTML, XML or JSON, not a table. Save the data as CSV.")
    declared = re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE)
    if declared:
        text = text[declared.end() - 1 :]
    sep = options.sep or (declared[1] if declared else _separator(text))
    return table_from_cells(_cells(text, sep), options)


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


def _decode(raw: bytes, encoding: str | None) -> str:
    """The text, with no byte-order mark and with newlines for line ends."""
    encoding = encoding or _unicode_encoding(raw)
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding or _mostly_utf8(raw):
            raise _undecodable(raw, error) from None
        text = _from_code_page(raw, error)
    text = text.lstrip("\ufeff").rstrip("\x1a").replace("\0", "")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _unicode_encoding(raw: bytes) -> str | None:
    for marks, encoding in _BYTE_ORDER_MARKS:
        if raw.startswith(marks):
            return encoding
    start = raw[:1000]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 50:
        return "utf-16-be" if even > odd else "utf-16-le"
    if len(re.findall(rb"[\x01-\x08\x0e-\x19]", start)) > len(start) / 50:
        raise MsmodelsError(
            "It is not text. Other kinds of file are known by their endings: .xlsx, .parquet, "
            ".dta, .sas7bdat, .xpt, .sav, .rds, .rda, .RData, .gz, .bz2, .xz and .zip."
        )
    return None


def _mostly_utf8(raw: bytes) -> bool:
    text = raw.decode("utf-8", "replace")
    beyond_ascii = len(text) - len(text.encode("ascii", "ignore"))
    return text.count("\ufffd") <= beyond_ascii / 2


def _undecodable(raw: bytes, error: UnicodeDecodeError, hint: str = "") -> MsmodelsError:
    line = raw[: error.start].decode(error.encoding, "ignore").count("\n") + 1
    near = raw[max(error.start - 10, 0) : error.end + 10]
    return MsmodelsError(
        f"Line {line} is not in the encoding {error.encoding}, near {near!r}. Correct it, save the "
        f"file as UTF-8, or pass encoding=.{hint}"
    )


def _from_code_page(raw: bytes, error: UnicodeDecodeError) -> str:
    """A code page is not marked in the file, so the choice is always reported."""
    fields = re.finditer(rb"[^,;\t\r\n\"]+", raw[max(error.start - 50, 0) :][:_SAMPLE_SIZE])
    words = list(dict.fromkeys(field[0] for field in fields if not field[0].isascii()))
    sample = b" ".join(words)
    pages = ["cp1252", "cp1250"] if _is_latin(sample) else _likely_pages(sample)
    if (
        pages
        and pages[0] in _EAST_ASIAN
        and len(rivals := [p for p in pages if p in _EAST_ASIAN]) > 1
    ):
        readings = " or ".join(f"{words[0].decode(p, 'replace')!r} in {p}" for p in rivals)
        raise _undecodable(raw, error, f" The text may be {readings}.")
    for encoding in pages:
        try:
            text = raw.decode(encoding)
        except UnicodeDecodeError:
            continue
        shown = some([word.decode(encoding, "replace") for word in words], 3)
        warn(
            f"The file is not UTF-8, and was read in the Windows code page {encoding}, which "
            f"gives {shown}. Pass encoding= to confirm or change that."
        )
        return text
    raise _undecodable(raw, error, " Its code page could not be told.")


def _is_latin(sample: bytes) -> bool:
    """Accented letters stand alone or in pairs; other scripts fill whole words."""
    runs = [len(run) for run in re.findall(rb"[\x80-\xff]+", sample)]
    return sum(n for n in runs if n > 2) <= sum(runs) / 5 and runs.count(2) <= 0.75 * len(runs)


def _likely_pages(sample: bytes) -> list[str]:
    from charset_normalizer import from_bytes

    return [match.encoding for match in from_bytes(sample, cp_isolation=[*_CODE_PAGES, "cp1252"])]
