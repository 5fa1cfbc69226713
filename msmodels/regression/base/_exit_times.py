"""Recognising a covariate that is the person's own time of exit, under whatever name or unit.

``x:years`` looks like an effect of x that changes with time, but explains each event by its time.
"""

from collections.abc import Collection, Iterator

import numpy as np
import pandas as pd

from msmodels._messages import some, warn
from msmodels.numerics._arrays import Floats, Ints

#: The events looked at; and the fewest distinct times among them that rule out chance.
_EVENTS, _FEWEST_EQUAL, _FEWEST_IN_LINE = 2000, 5, 12
#: What rounding may leave between a column and a time, as a share of the spread of follow-up.
_ROUNDING = 0.01


def warn_of_exit_times(
    data: pd.DataFrame,
    persons: Ints,
    events: Ints,
    columns: Collection[str],
    timescales: Collection[str],
) -> None:
    """``events`` are the rows of ``data`` that end in a modelled event."""
    last = np.searchsorted(persons, persons[events[:_EVENTS]], side="right") - 1
    ends = [events[:_EVENTS]]
    if "lex_event" in data:  # A later event of the same persons lies in the future too.
        ends.append(last[data["lex_event"].to_numpy()[last]])
    for name in columns:
        if name in timescales or name.startswith("lex_") or data[name].dtype.kind not in "fiuM":
            continue
        if any(_is_exit(data, persons, rows, name, timescales) for rows in ends):
            warn(
                f"The column {name!r} holds the time at which each person's follow-up ends, or a "
                "multiple of it. That is the outcome, so the estimates are biased. For an effect "
                f"that changes with time, use a clock in its place: {some(timescales)}."
            )


def _is_exit(
    data: pd.DataFrame, persons: Ints, rows: Ints, name: str, timescales: Collection[str]
) -> bool:
    column = data[name].take(rows)
    if column.dtype.kind == "M":
        column = (column - column.min()).dt.total_seconds() + 1
    values = column.to_numpy(dtype=float, na_value=np.nan)
    # A product with an indicator is 0 for the others.
    kept = np.isfinite(values) & (values != 0)
    rows, values = rows[kept], values[kept]
    if len(pd.unique(values)) < _FEWEST_EQUAL:
        return False
    with np.errstate(all="ignore"):
        return any(_matches(values, *times) for times in _stays(data, persons, rows, timescales))


def _stays(
    data: pd.DataFrame, persons: Ints, rows: Ints, timescales: Collection[str]
) -> Iterator[tuple[Floats, Floats]]:
    """The rows' ends in each way that time is counted, and the follow-up that led there."""
    length, first = data["lex_dur"].to_numpy()[rows], np.searchsorted(persons, persons[rows])
    yield length, length
    for timescale in timescales:
        clock = data[timescale].to_numpy(dtype=float)
        end = clock[rows] + length
        followed = np.where(np.isnan(clock[first]), end, end - clock[first])
        yield from [(end, followed), (followed, followed), (np.log(followed), np.log(followed))]
        yield np.log(end), np.log(end / np.fmax(end - followed, end / 100))


def _matches(values: Floats, times: Floats, followed: Floats) -> bool:
    known = np.isfinite(times) & np.isfinite(followed)
    values, times, followed = values[known], times[known], followed[known]
    # If all were followed equally long, the time of entry would match too.
    count = min(len(np.unique(followed.round(6))), len(np.unique(values)))
    if count < (_FEWEST_EQUAL if np.allclose(values, times, 0) else _FEWEST_IN_LINE):
        return False
    values, times = values - values.mean(), times - times.mean()
    rest = times - values * (values @ times) / (values @ values)
    return bool(rest.std() < _ROUNDING * followed.std())
