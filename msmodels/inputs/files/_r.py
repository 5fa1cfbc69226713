"""Reading R's data frames, with each column converted as its class says."""

from collections.abc import Iterator
from itertools import count
from pathlib import Path

import numpy as np
import pandas as pd

from msmodels._messages import some, warn
from msmodels.inputs.files._column_types import (
    DAY,
    categories,
    from_elapsed,
    quiet_nans,
    with_csv_dtypes,
    with_labels,
)
from msmodels.inputs.files._options import ReadOptions
from msmodels.inputs.files._r_objects import RFile, Vector

_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": DAY, "weeks": 7 * DAY}
#: Classes of numbers that are times: the seconds in their unit, and their origin. A class that
#: extends another comes before it.
_TIMES: dict[str, tuple[float, str | None]] = {
    "Date": (DAY, "1970"),
    "date": (DAY, "1960"),  # survival's old dates
    "dates": (DAY, "1970"),  # chron
    "times": (DAY, None),
    "ITime": (1, None),  # data.table
    "Duration": (1, None),  # lubridate
    "Interval": (1, None),
}
#: The slots of lubridate's Period, beside its seconds.
_PERIOD = {"minute": 60, "hour": 3600, "day": DAY, "month": 365.25 / 12 * DAY, "year": 365.25 * DAY}


def read_r(file: Path, options: ReadOptions) -> pd.DataFrame:
    return r_frame(file.read_bytes(), file.stem, options)


def r_frame(raw: bytes, stem: str, options: ReadOptions) -> pd.DataFrame:
    """The chosen data frame in the bytes of an .rda or .rds file."""
    file = RFile(raw, stem)
    table = file.vector(
        file.frames[options.choose("data frame", list(file.frames))], options.encoding
    )
    columns: dict[str, pd.Series] = {}
    found = list(_columns("", table))
    taken, renamed = {name for name, _ in found}, []
    for name, column in found:
        if name in columns:
            name = next(new for i in count(1) if (new := f"{name}.{i}") not in taken)
            taken.add(name)
            renamed.append(name)
        columns[name] = column
    if renamed:
        warn(f"Column names repeat. The later columns were named {some(renamed)}.")
    frame = with_csv_dtypes(pd.DataFrame(columns))
    # Row names stay as the index, unless they only count the rows, which R writes as (NA, n).
    rows = pd.Index(table.listed("row.names"))
    counting = rows.hasnans or rows.astype(str).equals((frame.index + 1).astype(str))
    if counting or len(rows) != len(frame):
        return frame
    return frame.set_axis(rows.astype(np.int64) if rows.dtype.kind == "i" else rows)


def _columns(name: str, vector: Vector) -> Iterator[tuple[str, pd.Series]]:
    """A matrix or a data frame within the frame gives several, named as ``write.csv`` does."""
    values, classes, shape = vector.values, vector.listed("class"), vector.listed("dim")
    if isinstance(values, list) and "data.frame" in classes:
        names = vector.listed("names") or [None] * len(values)
        for i, (inner, column) in enumerate(zip(names, values, strict=True), 1):
            inner = inner or f"column_{i}"
            yield from _columns(f"{name}.{inner}" if name else inner, column)
    elif "POSIXlt" in classes:
        yield name, _clock_times(name, vector)
    elif isinstance(values, list) and not shape and "vctrs_rcrd" not in classes:
        yield name, _list_column(name, values)
    elif not isinstance(values, np.ndarray):
        warn(f"Column {name!r} was left out: only R reads its class ({some(classes)}).")
    elif len(shape) > 1:
        width = int(np.prod(shape[1:]))
        names = [name for axis in vector.listed("dimnames")[1:2] for name in axis.values]
        names = names if len(names) == width else list(range(1, width + 1))
        for inner, part in zip(names, values.reshape(width, shape[0]), strict=True):
            full = name if width == 1 else f"{name}.{inner}"
            column = _column(full, Vector(part, vector.attributes))
            if inner == "status" and (states := vector.listed("states")):  # a multistate Surv
                column = categories(column.fillna(-1).to_numpy(int), ["censor", *states])
            yield full, column
    else:
        yield name, _column(name, vector)


def _column(name: str, vector: Vector) -> pd.Series:
    values, classes = np.asarray(vector.values), vector.listed("class")
    if "integer64" in classes:  # the bits of each double are an integer, and the lowest is NA
        whole = np.ascontiguousarray(values).view(np.int64)
        return pd.Series(pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min))
    if values.dtype.kind == "O" and pd.api.types.infer_dtype(values) == "boolean":
        return pd.Series(values, dtype="boolean")
    column = pd.Series(quiet_nans(values) if values.dtype.kind == "f" else values, name=name)
    if "factor" in classes:
        return _factor(column, vector.listed("levels"), "ordered" in classes)
    if "POSIXct" in classes:
        return _in_zone(from_elapsed(column, 1, "1970").dt.tz_localize("UTC"), vector)
    if "difftime" in classes:
        return from_elapsed(column, _SECONDS[vector.listed("units")[0]])
    if "Period" in classes:
        slots = (np.array(vector.listed(slot)) * unit for slot, unit in _PERIOD.items())
        return from_elapsed(column + sum(slots), 1)
    for kind, (unit, origin) in _TIMES.items():
        if kind in classes and column.dtype.kind in "if":
            if kind == "dates" and vector.listed("origin"):
                month, day, year = map(int, vector.listed("origin"))
                origin = f"{year:04}-{month:02}-{day:02}"
            return from_elapsed(column, unit, origin)
    column = column.mask(column.isin(vector.listed("na_values")))
    if ends := vector.listed("na_range"):
        column = column.mask(column.between(*ends))
    if {"haven_labelled", "labelled"} & set(classes) and "labels" in vector.attributes:
        names = vector.attributes["labels"].listed("names")
        pairs = zip(vector.listed("labels"), names, strict=False)
        return with_labels(column, {code: label or "" for code, label in pairs})
    return column


def _factor(codes: pd.Series, levels: list[str | None], ordered: bool) -> pd.Series:
    """A level NA, from ``addNA``, is a group of its own in R's models, and so it is here."""
    places = codes.fillna(0).to_numpy(int) - 1
    if None in levels and (places == levels.index(None)).any():
        warn(
            f"Column {codes.name!r} has NA as a level, which was kept as the label '<NA>'. If it "
            "is not a group of its own, remove that category."
        )
    names = ["<NA>" if level is None else level for level in levels]
    return categories(places, names, ordered)


def _in_zone(times: pd.Series, vector: Vector) -> pd.Series:
    """With no zone R shows the times in that of its session, which the file does not record."""
    zone = [*vector.listed("tzone"), ""][0] or "UTC"
    try:
        return times.dt.tz_convert(zone)
    except (KeyError, ValueError):
        warn(f"Column {times.name!r} is given in UTC, since its time zone {zone!r} is unknown.")
        return times


def _clock_times(name: str, vector: Vector) -> pd.Series:
    """A POSIXlt, as its wall clock shows it. Its fields may overflow, as after ``x$mday + 40``."""
    fields = dict(zip(vector.listed("names"), vector.items, strict=True))
    parts = [
        np.asarray(fields[key].values, dtype=float)
        for key in ("year", "mon", "mday", "hour", "min", "sec")
    ]
    size = max(map(len, parts))
    year, month, day, hour, minute, second = (quiet_nans(np.resize(part, size)) for part in parts)
    first = (np.datetime64("1900-01") + (12 * year + month).astype("m8[M]")).astype("M8[us]")
    rest = pd.Series((day - 1) * DAY + hour * 3600 + minute * 60 + second, name=name)
    return first + from_elapsed(rest, 1)


def _list_column(name: str, items: list[Vector]) -> pd.Series:
    """Single values if no cell has more, or else a tuple in each cell."""
    cells = [
        tuple(_column(name, item)) if isinstance(item.values, np.ndarray) else None
        for item in items
    ]
    if None in cells:
        warn(f"Column {name!r} holds lists, tables or functions, which were read as missing.")
    if any(cell and len(cell) > 1 for cell in cells):
        return pd.Series(cells, dtype=object)
    return pd.Series([cell[0] if cell else np.nan for cell in cells])
