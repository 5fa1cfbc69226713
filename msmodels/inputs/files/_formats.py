"""Reading Excel workbooks, Parquet, and the files of Stata, SPSS, SAS and R."""

import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from itertools import zip_longest
from pathlib import Path, PurePath
from typing import IO, TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from msmodels._messages import require, some, unknown, warn
from msmodels.errors import MsmodelsError
from msmodels.inputs._date_text import Datetimes
from msmodels.inputs.files._cells import Cells
from msmodels.inputs.files._options import ReadOptions
from msmodels.inputs.files._values import clean
from msmodels.numerics._arrays import Column, Floats

if TYPE_CHECKING:
    from openpyxl.cell import Cell
    from openpyxl.worksheet.worksheet import Worksheet

_Attributes = Mapping[str, Sequence[str]]
_MICROSECONDS = {"secs": 1e6, "mins": 60e6, "hours": 3600e6, "days": 86_400e6, "weeks": 604_800e6}
_SAS_DATE = re.compile(r"(DATE|DDMMYY.?|MMDDYY.?|YYMMDD.?|[BE]8601DA|IS8601DA|WORDDAT.|WEEKDAT.)")
_SAS_TIME = re.compile(r"(DATETIME|DATEAMPM|[BE]8601DT|IS8601DT)")


def sheet_cells(stream: IO[bytes], name: str | None) -> Cells:
    """The cells of a sheet as text, so that a workbook is read by the same rules as its CSV."""
    openpyxl = require("openpyxl", "Reading a workbook", "xlsx")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and drawings
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
        sheets = {sheet.title: sheet for sheet in book.worksheets}
        for sheet in sheets.values():
            sheet.reset_dimensions()  # some programs write wrong ones
        if name is not None and name not in sheets:
            raise unknown("sheet", name, sheets)
        rows = [list(map(_cell_text, row)) for row in sheets[name or _data_sheet(sheets)].rows]
    if not any(rows):
        raise MsmodelsError("The sheet is empty.")
    grid = np.array(list(zip_longest(*rows, fillvalue="")), object).T
    grid = grid[:, (grid != "").any(axis=0).argmax() :]
    return Cells(grid, np.full(len(grid), grid.shape[1]))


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


def read_parquet(file: Path, options: ReadOptions) -> pd.DataFrame:
    require("pyarrow", "Reading Parquet", "parquet")
    frame = pd.read_parquet(file)
    for name, column in frame.items():
        kind = pd.api.types.infer_dtype(column) if column.dtype == object else None
        if kind == "date":
            frame[name] = column.astype("M8[us]")
        elif kind == "decimal":
            numbers = column.astype(float)
            # Databases export long ids as decimals, which floats would round into each other.
            long = (numbers.abs() >= 2**53).any()
            frame[name] = column.map("{:f}".format, na_action="ignore") if long else numbers
    return frame


def read_stata(file: Path, options: ReadOptions) -> pd.DataFrame:
    def read(labels: bool) -> pd.DataFrame:
        return pd.read_stata(
            file, convert_categoricals=labels, order_categoricals=False, preserve_dtypes=False
        )

    return _with_value_labels(read)


def read_spss(file: Path, options: ReadOptions) -> pd.DataFrame:
    pyreadstat = require("pyreadstat", "Reading an SPSS file", "spss")

    def read(labels: bool) -> pd.DataFrame:
        return pyreadstat.read_sav(
            str(file), apply_value_formats=labels, encoding=options.encoding
        )[0]

    return _with_value_labels(read)


def _with_value_labels(read: Callable[[bool], pd.DataFrame]) -> pd.DataFrame:
    """Labels replace codes where every value has one. An age with 99 for "unknown" has not."""
    frame = read(True)
    partial = {}
    for name, column in frame.select_dtypes("category").items():
        labels = [level for level in column.cat.categories if isinstance(level, str)]
        if len(labels) < len(column.cat.categories):
            partial[name] = labels
    codes = read(False) if partial else frame
    for name, labels in partial.items():
        frame[name] = codes[name]
        if labels:
            warn(
                f"Column {name!r} was read as numbers, since only some of its values have labels: "
                f"{some(labels)}. If those stand for missing values, replace them."
            )
    return with_csv_dtypes(frame)


def read_sas(file: Path, options: ReadOptions) -> pd.DataFrame:
    return with_csv_dtypes(
        pd.read_sas(file, format="sas7bdat", encoding=options.encoding or "infer")
    )


def read_sas_transport(file: Path, options: ReadOptions) -> pd.DataFrame:
    raw = file.read_bytes()
    if raw.startswith(b"HEADER RECORD*******LIBV8"):
        pyreadstat = require("pyreadstat", "Reading a version 8 SAS transport file", "spss")
        return with_csv_dtypes(pyreadstat.read_xport(str(file), encoding=options.encoding)[0])
    with pd.read_sas(file, format="xport", encoding=None, iterator=True) as reader:
        # pandas takes blank text in the last records for padding, and loses those records.
        body, length = raw[reader.record_start :], reader.record_length
        reader.nobs = max(-(-len(body.rstrip(b" ")) // length), -(-(len(body) - 79) // length))
        frame, fields = reader.read(), reader.fields
    for name, field in zip(list(frame), fields, strict=True):
        frame[name] = _transport_column(frame[name], field["nform"].decode().upper(), options)
    return with_csv_dtypes(frame)


def _transport_column(column: pd.Series, form: str, options: ReadOptions) -> pd.Series:
    if column.dtype.kind != "f":
        try:
            return column.str.decode(options.encoding or "utf-8")
        except UnicodeDecodeError:
            raise MsmodelsError(
                f"Column {column.name!r} needs encoding=, such as 'cp1252'."
            ) from None
    column = column.mask(column.abs() < 1e-78, 0.0)  # pandas reads zero as 5.4e-79
    unit = 86_400e6 if _SAS_DATE.fullmatch(form) else 1e6 if _SAS_TIME.fullmatch(form) else None
    if unit is None:
        return column
    return pd.Series(
        np.datetime64("1960", "us") + np.round(column.to_numpy() * unit).astype("m8[us]")
    )


def read_r(file: Path, options: ReadOptions) -> pd.DataFrame:
    frames = r_frames(file.read_bytes(), file, options.encoding)
    frame = with_csv_dtypes(frames[options.choose("data frame", list(frames))])
    # Row names stay as the index, unless they only count the rows.
    counting = frame.index.astype(str).equals(pd.RangeIndex(1, len(frame) + 1).astype(str))
    return frame.reset_index(drop=True) if counting else frame


def r_frames(raw: bytes, file: PurePath, encoding: str | None = None) -> dict[str, pd.DataFrame]:
    """The data frames in the bytes of an .rda or .rds file, by name. No R code is run."""
    rdata = require("rdata", "Reading an R data file", "r")
    # rdata leaves dates and times to its caller.
    classes = {"Date": _r_dates, "POSIXct": _r_datetimes, "difftime": _r_timedeltas}
    with warnings.catch_warnings():
        # It warns of every class that it has no type for, such as tibble, and goes on to the next.
        warnings.filterwarnings(
            "ignore", "Missing constructor|Unknown encoding|Wrong extension|Unknown file type"
        )
        parsed = rdata.parser.parse_data(raw, extension=file.suffix.lower())
        content = rdata.conversion.convert(
            parsed,
            {**rdata.conversion.DEFAULT_CLASS_MAP, **classes},
            default_encoding=encoding or parsed.extra.encoding or "utf-8",
        )
    objects = content if isinstance(content, dict) else {file.stem: content}
    return {str(name): obj for name, obj in objects.items() if isinstance(obj, pd.DataFrame)}


def _r_elapsed(values: ArrayLike, unit: str) -> NDArray[np.timedelta64]:
    numbers = _quiet_nans(np.ma.filled(np.ma.asarray(values).astype(float), np.nan))
    return np.round(numbers * _MICROSECONDS[unit]).astype("m8[us]")


def _r_dates(values: ArrayLike, attributes: _Attributes) -> Datetimes:
    return np.datetime64("1970", "us") + _r_elapsed(values, "days")


def _r_datetimes(values: ArrayLike, attributes: _Attributes) -> Column:
    times = pd.DatetimeIndex(np.datetime64("1970", "us") + _r_elapsed(values, "secs"), tz="UTC")
    return times.tz_convert(str(attributes.get("tzone", [""])[0]) or "UTC").array


def _r_timedeltas(values: ArrayLike, attributes: _Attributes) -> Column:
    return pd.TimedeltaIndex(_r_elapsed(values, str(attributes["units"][0]))).array


def with_csv_dtypes(frame: pd.DataFrame) -> pd.DataFrame:
    """The types that the same table has when read from CSV; labelled codes stay categorical."""
    return pd.DataFrame({str(name): _with_csv_dtype(column) for name, column in frame.items()})


def _with_csv_dtype(column: pd.Series) -> pd.Series:
    kind = pd.api.types.infer_dtype(column)
    if kind in ("date", "datetime", "datetime64") and getattr(column.dtype, "tz", None) is None:
        return column.astype("M8[us]")
    if kind == "string":  # these programs have no missing text but the empty one
        codes, texts = pd.factorize(column)
        labels = np.array([*(clean(text) or np.nan for text in texts), np.nan], object)
        return pd.Series(labels[codes], index=column.index)
    if kind == "boolean" and column.notna().all():
        return column.astype(bool)
    if column.dtype.kind in "iuf":
        values = _quiet_nans(column.to_numpy(float, na_value=np.nan))
        whole = ((values == np.floor(values)) & (np.abs(values) <= 2**53)).all()
        return pd.Series(values.astype(np.int64) if whole else values, index=column.index)
    return column


def _quiet_nans(values: Floats) -> Floats:
    """R's NA is a signalling NaN, on which NumPy warns at every sum."""
    return np.where(np.isnan(values), np.nan, values)
