"""Bands as published tables label them: "1-4", "110+", "1990" or intervals."""

import re

import numpy as np
import pandas as pd

_NUMBER = r"\d+(?:\.\d+)?"
# R writes X before a column name that is a number.
_LABEL = re.compile(rf"\s*(?:X?({_NUMBER})\s*(?:[-\u2013]\s*{_NUMBER}|(\+))?|<\s*{_NUMBER})\s*")


def lower_ends(bands: pd.Series) -> pd.Series:
    """The bands' lower ends, if all are such labels. Anything else is returned as it is."""
    if bands.dtype.kind != "O" or bands.hasnans or bands.empty:
        return bands
    codes, labels = pd.factorize(bands)
    if all(isinstance(label, pd.Interval) for label in labels):
        # A first band with no lower end gets one before all follow-up.
        ends = np.nan_to_num(np.array([label.left for label in labels], float), neginf=-1e12)
        return pd.Series(ends[codes], bands.index)
    found = [match for label in labels if (match := _LABEL.fullmatch(str(label)))]
    ends = np.array([float(match[1] or 0) for match in found])
    if len(found) < len(labels) or len(set(ends)) < len(ends):  # "2000-01" and "2000-02" are months
        return bands
    if any(match[2] and end < ends.max() for match, end in zip(found, ends, strict=True)):
        return bands
    return pd.Series(ends[codes], bands.index)
