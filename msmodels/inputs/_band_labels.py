"""Bands as published tables label them: "1-4", "110+", "1990" or intervals."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from msmodels.numerics._arrays import Floats

_NUMBER = r"\d+(?:\.\d+)?"
_UNIT = r"(?:\s*(?:years?|yrs?|y))?"
_OPEN = r"\+|plus|(?:and|or|&)\s+(?:over|older|above|more)"
# R writes X before a column name that is a number.
_LABEL = re.compile(
    rf"\s*(?:X?(?P<first>{_NUMBER}){_UNIT}\s*(?:(?:[-\u2013]|to)\s*(?P<last>{_NUMBER})|"
    rf"(?P<open>{_OPEN}))?|(?:<|under|less than)\s*(?P<below>{_NUMBER})){_UNIT}\s*",
    re.IGNORECASE,
)


def band_ends(labels: Collection[object]) -> tuple[Floats, Floats] | None:
    """The lower and upper ends of distinct bands; None unless all are such labels.

    "1-4" holds completed years, and so ends at 5, unless another band begins at 4. A plain number
    lasts until the next band, and the last is open-ended.
    """
    if intervals := [label for label in labels if isinstance(label, pd.Interval)]:
        lower, upper = np.array([(one.left, one.right) for one in intervals], float).T
        return (lower, upper) if len(intervals) == len(labels) else None
    found = [match for label in labels if (match := _LABEL.fullmatch(str(label)))]
    lower, last, below = (
        np.array([float(match[name] or np.nan) for match in found])
        for name in ("first", "last", "below")
    )
    lower = np.nan_to_num(lower)
    # "2000-01" and "2000-02" are months.
    if len(found) < len(labels) or len(set(lower)) < len(lower):
        return None
    if any(match["open"] and end < lower.max() for match, end in zip(found, lower, strict=True)):
        return None
    ordered = np.append(np.sort(lower), np.inf)
    upper = ordered[np.searchsorted(ordered, lower, side="right")]
    if not np.isin(last[last > lower], lower).any():
        last = last + 1
    return lower, np.where(np.isnan(last), np.where(np.isnan(below), upper, below), last)


def lower_ends(bands: pd.Series) -> pd.Series:
    """The bands' lower ends, if all are such labels. Anything else is returned as it is."""
    if bands.dtype.kind != "O" or bands.hasnans or bands.empty:
        return bands
    codes, labels = pd.factorize(bands)
    if (ends := band_ends(labels)) is None:
        return bands
    # A first band with no lower end gets one before all follow-up.
    return pd.Series(np.nan_to_num(ends[0], neginf=-1e12)[codes], bands.index)
