"""``read_table``: tell a file's format, pass it to its reader, and warn of suspect columns."""

import bz2
import gzip
import lzma
import os
import re
import zipfile
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
import pandas as pd

from msmodels._messages import some, unknown, warn
from msmodels.errors import MsmodelsError
from msmodels.inputs._states import listed
from msmodels.inputs.files._cells import table_from_cells
from msmodels.inputs.files._delimited import read_delimited
from msmodels.inputs.files._excel import sheet_cells
from msmodels.inputs.files._options import ReadOptions
from msmodels.inputs.files._parquet import parquet_files, read_parquet
from msmodels.inputs.files._r import read_r
from msmodels.inputs.files._sas_spss import read_sas, read_sas_transport, read_spss
from msmodels.inputs.files._stata import read_stata

_Reader = Callable[[Path, ReadOptions], pd.DataFrame]
_UNPACK: dict[str, Callable[[bytes], bytes]] = {
    ".gz": gzip.decompress,
    ".bz2": bz2.decompress,
    ".xz": lzma.decompress,
}
_DATE_NAME = re.compile(
    r"date|dato|datum|birth|born|entry|exit|_dt$|^do(?!se|g|t)[a-z]{1,3}$", re.IGNORECASE
)


def read_table(
    path: str | os.PathLike[str],
    *,
    table: str | None = None,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    header: int | None = None,
    dayfirst: bool | None = None,
    text: str | Iterable[str] = (),
    na_values: str | Iterable[str] | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, xlsx, Parquet, Stata, SAS, SPSS or R data file.

    The encoding, separator, decimal mark, header line and order of day and month are found from
    the content. The options are for files that leave them in doubt.

    Parameters
    ----------
    path : str or path
        The file. Text files may be compressed (.gz, .bz2, .xz, .zip).
    table : str, optional
        The sheet of a workbook, the object in an R file, the data set in a SAS transport file, or
        the file in a zip archive.
    encoding : str, optional
        Such as ``"cp1250"``.
    sep : str, optional
        The character between fields.
    decimal : {".", ","}, optional
        The decimal mark. The other one may group thousands.
    header : int, optional
        The line that holds the column names, counted from 1 as in an editor.
    dayfirst : bool, optional
        Whether 04/05/1988 is in May. Dates that stay ambiguous are left as text.
    text : str or list of str
        Columns of a text file or sheet to keep as text.
    na_values : str or list of str, optional
        What stands for a missing value besides an empty cell, in place of the usual marks.

    Returns
    -------
    DataFrame

    Examples
    --------
    >>> import pathlib, tempfile, msmodels as ms
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "cohort.csv")
    ...     _ = path.write_text("Cohort\\n\\nid;born;bmi\\n007;25.12.1931;22,5\\n012;4.5.1988;NA")
    ...     ms.read_table(path)
        id       born   bmi
    0  007 1931-12-25  22.5
    1  012 1988-05-04   NaN
    """
    missing = None if na_values is None else frozenset(map(str, listed(na_values)))
    as_text = tuple(map(str, listed(text)))
    options = ReadOptions(table, encoding, sep, decimal, header, dayfirst, as_text, missing)
    file = _existing(path)
    try:
        frame = _reader(file)(file, options)
    except MsmodelsError as error:
        raise MsmodelsError(f"Cannot read {file.name}. {error}") from None
    except (MemoryError, PermissionError, Warning):
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        raise MsmodelsError(
            f"Cannot read {file.name}: it is damaged, or is not the kind of file that its name "
            f"says ({type(error).__name__}: {error}). Save it again."
        ) from error
    _check_columns(frame)
    return frame


def _existing(path: str | os.PathLike[str]) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise MsmodelsError(f"read_table takes the path of a file, not a {type(path).__name__}.")
    file = Path(path).expanduser()
    if file.is_dir() and not parquet_files(file):
        raise MsmodelsError(f"{file} is a folder. Give the path of a file in it.")
    if not file.parent.is_dir():
        raise MsmodelsError(f"Cannot read {file}: the folder {file.parent} does not exist.")
    if not file.exists():
        others = sorted(other.name for other in file.parent.iterdir())
        raise MsmodelsError(f"{file} does not exist. {unknown('file', file.name, others)}")
    return file


def _reader(file: Path) -> _Reader:
    """Go by the first bytes where they tell, since files are often misnamed; else by the name."""
    if file.is_dir():
        return read_parquet
    with file.open("rb") as stream:
        start = stream.read(32)
    if not start:
        raise MsmodelsError("The file is empty.")
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise MsmodelsError(
            "It is an old .xls workbook, or has a password. Save it as .xlsx or CSV without one."
        )
    for signatures, reader in _BY_CONTENT:
        if start.startswith(signatures):
            return reader
    return _BY_SUFFIX.get(file.suffix.lower(), _read_text)


def _read_text(file: Path, options: ReadOptions) -> pd.DataFrame:
    unpack = _UNPACK.get(file.suffix.lower(), bytes)
    return read_delimited(unpack(file.read_bytes()), options)


def _read_zip(file: Path, options: ReadOptions) -> pd.DataFrame:
    with zipfile.ZipFile(file) as archive:
        names = [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n]
        if "xl/workbook.xml" in names:
            cells = sheet_cells(file.read_bytes(), options.table)
            return table_from_cells(cells, options)
        if "mimetype" in names or "[Content_Types].xml" in names:
            raise MsmodelsError(
                f"This kind of document is not read ({some(names, 2)}). Save it as .xlsx or CSV."
            )
        return read_delimited(archive.read(options.choose("file", names)), options)


_BY_CONTENT: list[tuple[tuple[bytes, ...], _Reader]] = [
    ((b"PK\x03\x04",), _read_zip),
    ((b"PAR1\x15",), read_parquet),
    ((b"<stata_dta>",), read_stata),
    ((b"$FL2", b"$FL3"), read_spss),
    ((b"HEADER RECORD*******LIB", b"**COMPRESSED**"), read_sas_transport),
]
_BY_SUFFIX: dict[str, _Reader] = {
    **dict.fromkeys([".parquet", ".pq"], read_parquet),
    **dict.fromkeys([".sav", ".zsav"], read_spss),
    **dict.fromkeys([".rds", ".rda", ".rdata"], read_r),
    ".dta": read_stata,
    ".sas7bdat": read_sas,
    ".xpt": read_sas_transport,
}


def _check_columns(frame: pd.DataFrame) -> None:
    """Warn of columns that were read as written, and are probably not what was meant."""
    serial, digits = [], []
    for name, column in frame.items():
        if column.dtype.kind == "O":
            _check_labels(name, column)
        elif column.dtype.kind in "if" and _DATE_NAME.search(str(name)) and column.notna().any():
            values = column.dropna().to_numpy(float)
            if (values == np.floor(values)).all():
                serial += [name] * bool(10_000 < np.median(values) < 60_000)
                digits += [name] * bool(values.min() > 1500_00_00 and values.max() < 2200_00_00)
    if serial:
        warn(
            f"Column {some(serial)} may hold dates as spreadsheet serial numbers, and was left as "
            "numbers. If so, convert it with ms.decimal_year(column, origin='1899-12-30')."
        )
    if digits:
        warn(
            f"Column {some(digits)} may hold dates such as 19880504, and was left as numbers. If "
            "so, read it with text= and convert it with ms.decimal_year(column)."
        )


def _check_labels(name: object, column: pd.Series) -> None:
    if pd.api.types.infer_dtype(column) not in ("categorical", "string"):
        return
    spellings: dict[str, list[str]] = {}
    for label in column.dropna().unique():
        if isinstance(label, str):
            spellings.setdefault("".join(label.split()).casefold(), []).append(label)
    if alike := [tuple(labels) for labels in spellings.values() if len(labels) > 1]:
        warn(
            f"Column {name!r} has labels that differ only by case or spaces: {some(alike, 3)}. "
            "They count as different labels; if they are one, correct the spelling."
        )
