"""Reading R's data files, through the rdata library, which leaves dates and times to us."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path, PurePath

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from msmodels._messages import require
from msmodels.inputs._date_text import Datetimes
from msmodels.inputs.files._formats import quiet_nans, with_csv_dtypes
from msmodels.inputs.files._options import ReadOptions
from msmodels.numerics._arrays import Column

_Attributes = Mapping[str, Sequence[str]]
_MICROSECONDS = {"secs": 1e6, "mins": 60e6, "hours": 3600e6, "days": 86_400e6, "weeks": 604_800e6}


def read_r(file: Path, options: ReadOptions) -> pd.DataFrame:
    frames = r_frames(file.read_bytes(), file, options.encoding)
    frame = with_csv_dtypes(frames[options.choose("data frame", list(frames))])
    # Row names stay as the index, unless they only count the rows.
    counting = frame.index.astype(str).equals(pd.RangeIndex(1, len(frame) + 1).astype(str))
    return frame.reset_index(drop=True) if counting else frame


def r_frames(raw: bytes, file: PurePath, encoding: str | None = None) -> dict[str, pd.DataFrame]:
    """The data frames in the bytes of an .rda or .rds file, by name. No R code is run."""
    rdata = require("rdata", "Reading an R data file", "r")
    classes = {"Date": _dates, "POSIXct": _datetimes, "difftime": _timedeltas}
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


def _elapsed(values: ArrayLike, unit: str) -> NDArray[np.timedelta64]:
    numbers = quiet_nans(np.ma.filled(np.ma.asarray(values).astype(float), np.nan))
    return np.round(numbers * _MICROSECONDS[unit]).astype("m8[us]")


def _dates(values: ArrayLike, attributes: _Attributes) -> Datetimes:
    return np.datetime64("1970", "us") + _elapsed(values, "days")


def _datetimes(values: ArrayLike, attributes: _Attributes) -> Column:
    times = pd.DatetimeIndex(np.datetime64("1970", "us") + _elapsed(values, "secs"), tz="UTC")
    return times.tz_convert(str(attributes.get("tzone", [""])[0]) or "UTC").array


def _timedeltas(values: ArrayLike, attributes: _Attributes) -> Column:
    return pd.TimedeltaIndex(_elapsed(values, str(attributes["units"][0]))).array
