"""Array types, and index arithmetic that stands in for loops over persons."""

from collections.abc import Iterable
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api.extensions import ExtensionArray

Floats = NDArray[np.float64]
Ints = NDArray[np.intp]
Bools = NDArray[np.bool_]
#: One column's values, without an index: a NumPy array, or a pandas array such as a Categorical.
Column: TypeAlias = np.ndarray | ExtensionArray


def expand(counts: Ints) -> tuple[Ints, Ints]:
    """For ``counts[i]`` items of each owner i: every item's owner, and its rank there."""
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]


def distinct(columns: Iterable[Column], size: int) -> tuple[Ints, Ints]:
    """Number equal rows alike, in order of appearance; also give each number's first row."""
    codes = np.zeros(size, dtype=np.intp)
    for column in columns:
        level, values = pd.factorize(column, use_na_sentinel=False)
        if len(values) > 1:
            codes = pd.factorize(codes * len(values) + level)[0] if codes.any() else level
    return codes, np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))
