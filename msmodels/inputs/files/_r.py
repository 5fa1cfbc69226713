"""R's data files, through the rdata library, which leaves dates and times to its caller."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from msmodels._messages import require
from msmodels.inputs.files._formats import plain_columns, quiet_floats
from msmodels.inputs.files._options import ReadOptions

_MICROSECONDS = {"secs": 1e6, "mins": 60e6, "hours": 3600e6, "days": 86_400e6, "weeks": 604_800e6}


def read_r(file: Path, options: ReadOptions) -> pd.DataFrame:
    content = r_object(file.read_bytes(), file.suffix, options.encoding)
    objects = content if isinstance(content, dict) else {file.stem: content}
    frames = {str(name): obj for name, obj in objects.items() if isinstance(obj, pd.DataFrame)}
    return plain_frame(frames[options.choose("data frame", list(frames))])


def r_object(raw: bytes, suffix: str, encoding: str | None = None) -> Any:
    """What an .rds file holds, or the named objects of an .rda file. No R code is run."""
    rdata = require("rdata", "Reading an R data file", "r")
    classes = {"Date": _dates, "POSIXct": _times, "difftime": _spans}
    with warnings.catch_warnings():
        # It warns of every class that it has no type for, such as tibble, and goes on to the next.
        warnings.filterwarnings(
            "ignore", "Missing constructor|Unknown encoding|Wrong extension|Unknown file type"
        )
        parsed = rdata.parser.parse_data(raw, extension=suffix.lower())
        return rdata.conversion.convert(
            parsed,
            {**rdata.conversion.DEFAULT_CLASS_MAP, **classes},
            default_encoding=encoding or parsed.extra.encoding or "utf-8",
        )


def plain_frame(frame: pd.DataFrame) -> pd.DataFrame:
    """Row names stay as the index, unless they only count the rows."""
    frame = plain_columns(frame)
    if frame.index.astype(str).equals(pd.RangeIndex(1, len(frame) + 1).astype(str)):
        return frame.reset_index(drop=True)
    return frame


def _elapsed(values: Any, unit: str) -> Any:
    numbers = quiet_floats(np.ma.filled(np.ma.asarray(values).astype(float), np.nan))
    return np.round(numbers * _MICROSECONDS[unit]).astype("m8[us]")


def _dates(values: Any, attributes: Mapping[str, Any]) -> Any:
    return np.datetime64("1970", "us") + _elapsed(values, "days")


def _times(values: Any, attributes: Mapping[str, Any]) -> Any:
    times = pd.DatetimeIndex(np.datetime64("1970", "us") + _elapsed(values, "secs"), tz="UTC")
    return times.tz_convert(str(attributes.get("tzone", [""])[0]) or "UTC").array


def _spans(values: Any, attributes: Mapping[str, Any]) -> Any:
    return pd.TimedeltaIndex(_elapsed(values, str(attributes["units"][0]))).array
