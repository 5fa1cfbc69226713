"""Completed years at the end of records whose times came from dates.

In years of 365.25 days a 65th birthday may fall at 64.9993, and 1 January 2000 is 1999.9986.
"""

from collections.abc import Collection

import numpy as np
import pandas as pd

from msmodels._messages import warn
from msmodels.inputs._times import on_calendar
from msmodels.numerics._arrays import Bools, Floats
from msmodels.numerics._ties import TIE

_YEAR = 365.25


def completed_ends(
    data: pd.DataFrame, timescales: Collection[str], name: str, breaks: Floats
) -> Floats:
    """A timescale at each record's end, raised to the whole year on a birthday or 1 January."""
    length = data["lex_dur"].to_numpy()
    ends = data[name].to_numpy() + length
    whole = np.ceil(ends - TIE)
    rows = np.flatnonzero((whole - ends > TIE) & (whole - ends < 2 / _YEAR))
    calendars = [c for c in (name, *timescales) if on_calendar(data[c].to_numpy()[rows])]
    if not calendars:
        near = (whole - ends)[rows] < 1 / _YEAR - TIE
        if (near & _are_whole(ends[rows] * _YEAR) & np.isin(whole[rows], breaks)).any():
            warn(
                f"Some events lie less than a day before a break on {name!r}. In years of 365.25 "
                "days that may be the birthday itself, yet they count in the band before. Give "
                "the Lexis a calendar timescale too, so that completed years are known."
            )
        return ends
    day = (data[calendars[0]].to_numpy()[rows] + length[rows] - 1970) * _YEAR
    born = np.zeros(len(rows)) if calendars[0] == name else day - ends[rows] * _YEAR
    dated = _are_whole(day) & _are_whole(born)
    years = (_as_digits(day[dated]) - _as_digits(born[dated])) // 10_000
    reached = rows[dated][years + 1970 * (calendars[0] == name) == whole[rows[dated]]]
    ends[reached] = whole[reached]
    return ends


def _are_whole(days: Floats) -> Bools:
    return np.abs(days - np.rint(days)) < TIE * _YEAR


def _as_digits(days: Floats) -> Floats:
    """Days since 1970 as numbers such as 20000131."""
    dates = pd.DatetimeIndex(np.rint(days).astype(np.int64).astype("M8[D]"))
    return np.asarray(dates.year * 10_000 + dates.month * 100 + dates.day, dtype=float)
