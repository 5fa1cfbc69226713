"""Reading the files of SAS and SPSS, in which only its format says that a number is a date.

pandas and pyreadstat each know some of those formats, so both are asked for the plain numbers.
"""

import contextlib
import io
import re
import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from msmodels._messages import require
from msmodels.errors import MsmodelsError
from msmodels.inputs.files._column_types import DAY, from_elapsed, with_csv_dtypes, with_labels
from msmodels.inputs.files._encodings import encoding_of
from msmodels.inputs.files._options import ReadOptions

#: Names of formats, the seconds in their unit, and their origin; time spans have none.
_Formats = list[tuple[str, float, str | None]]
_SAS: _Formats = [
    (
        "DATE|DAY|DOWNAME|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|JULDAY|JULIAN|PDJUL[GI]"
        "|MONNAME|MONTH|MONYY|YYMON|QTRR?|YEAR|(WEEK|WORD)DAT[EX]|WEEKDAY|(YY)?WEEK[UVW]|YYQZ"
        "|([BE]|IS|ND)8601DA|[A-Z]{3}DF(DD|DE|DN|DWN|MN|MY|WDX|WKX)|NLDATE[A-Z]*|NENGO|MINGUO"
        "|HDATE|HEBDATE",
        DAY,
        "1960",
    ),
    (
        "DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|([BE]|IS|ND)8601(D[NTXZ]|LX)"
        "|[A-Z]{3}DFDT|NLDATM[A-Z]*",
        1,
        "1960",
    ),
    ("TIME|TIMEAMPM|TOD|HHMM|HOUR|MMSS|([BE]|IS|ND)8601(T[MXZ]|LZ)|NLTIME|NLTIMAP", 1, None),
]
_SPSS: _Formats = [
    ("[AEJS]?DATE|QYR|MOYR|WKYR|DATETIME|YMDHMS", 1, "1582-10-14"),
    ("[DM]?TIME", 1, None),
]
#: A transport file consists of lines of this length.
_LINE = 80


def read_spss(file: Path, options: ReadOptions) -> pd.DataFrame:
    pyreadstat = require("pyreadstat", "Reading an SPSS file", "spss")
    return _by_readstat(pyreadstat.read_sav, file, options, _SPSS)


def read_sas(file: Path, options: ReadOptions) -> pd.DataFrame:
    try:
        import pyreadstat
    except ImportError:
        return _sas_by_pandas(file, options)
    return _by_readstat(pyreadstat.read_sas7bdat, file, options, _SAS)


def _by_readstat(
    read: Callable[..., Any], file: Path, options: ReadOptions, formats: _Formats
) -> pd.DataFrame:
    try:
        frame, about = read(str(file), encoding=options.encoding, disable_datetime_conversion=True)
    except Exception as error:
        if isinstance(error, UnicodeError) or re.search("encoding|character set", str(error)):
            raise MsmodelsError(
                "Its text is not in the encoding that was stated. Pass the file's own as "
                "encoding=, such as 'cp1252'."
            ) from error
        raise
    for name, labels in about.variable_value_labels.items():
        frame[name] = with_labels(frame[name], labels)
    return _with_dates(frame, about.original_variable_types, formats)


def _with_dates(frame: pd.DataFrame, forms: Mapping[str, str], formats: _Formats) -> pd.DataFrame:
    for name, form in forms.items():
        for names, unit, origin in formats:
            if frame[name].dtype.kind in "if" and re.fullmatch(
                rf"({names})[\d.]*", str(form).strip().upper()
            ):
                frame[name] = from_elapsed(frame[name], unit, origin)
    return with_csv_dtypes(frame)


def _sas_by_pandas(file: Path, options: ReadOptions) -> pd.DataFrame:
    """pandas misreads the files that R's haven writes: some columns lose their names."""
    with contextlib.redirect_stdout(io.StringIO()):  # it prints remarks
        reader = pd.read_sas(
            file, format="sas7bdat", encoding=options.encoding or "infer", iterator=True
        )
    with reader:
        if len(set(reader.column_names) - {""}) != reader.column_count:
            raise MsmodelsError(
                "pandas finds only some of its columns, as in files from R's haven. Reading it "
                "needs pyreadstat: pip install 'msmodels[spss]'"
            )
        reader.convert_dates = False
        return _with_dates(reader.read(), {c.name: c.format for c in reader.columns}, _SAS)


def read_sas_transport(file: Path, options: ReadOptions) -> pd.DataFrame:
    raw = file.read_bytes()
    if raw.startswith(b"**COMPRESSED**"):
        raise MsmodelsError("It was made by PROC CPORT, which only SAS reads. Export it as XPORT.")
    long_names = raw.startswith(b"HEADER RECORD*******LIBV8")
    raw = _one_member(raw, 32 if long_names else 8, options)
    if long_names:
        pyreadstat = require("pyreadstat", "Reading a version 8 SAS transport file", "spss")
        with tempfile.TemporaryDirectory() as folder:
            (member := Path(folder, "member.xpt")).write_bytes(raw)
            return _by_readstat(pyreadstat.read_xport, member, options, _SAS)
    with pd.read_sas(io.BytesIO(raw), format="xport", encoding=None, iterator=True) as reader:
        # pandas takes blank text in the last records for padding, and loses those records.
        body, length = raw[reader.record_start :], reader.record_length
        reader.nobs = max(-(-len(body.rstrip(b" ")) // length), -(-(len(body) - 79) // length))
        frame, fields = reader.read(), reader.fields
    texts = [name for name in frame if frame[name].dtype.kind != "f"]
    encoding = encoding_of((t for name in texts for t in frame[name].unique()), options.encoding)
    for name, column in frame.items():
        # pandas reads zero as 5.4e-79.
        frame[name] = (
            column.str.decode(encoding) if name in texts else column.mask(column.abs() < 1e-78, 0.0)
        )
    forms = {name: field["nform"].decode() for name, field in zip(frame, fields, strict=True)}
    return _with_dates(frame, forms, _SAS)


def _one_member(raw: bytes, name_length: int, options: ReadOptions) -> bytes:
    """The file with only the chosen data set. Both libraries would read the next as records."""
    headers = re.finditer(rb"HEADER RECORD\*{7}MEMB(ER|V8)  HEADER RECORD", raw)
    starts = [header.start() for header in headers if header.start() % _LINE == 0]
    if len(starts) < 2:
        return raw
    members = {
        raw[start + 2 * _LINE + 8 :][:name_length].decode("latin-1").strip(): slice(start, stop)
        for start, stop in zip(starts, [*starts[1:], len(raw)], strict=True)
    }
    return raw[: starts[0]] + raw[members[options.choose("data set", list(members))]]
