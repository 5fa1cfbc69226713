"""The age groups of a life table, from numbers, intervals or labels such as "1-4" and "85+"."""

import numpy as np
import pandas as pd

from msmodels._messages import some
from msmodels.errors import MsmodelsError
from msmodels.inputs._arguments import as_number
from msmodels.inputs._band_labels import band_ends
from msmodels.inputs._containers import as_floats
from msmodels.numerics._arrays import Floats, Ints
from msmodels.numerics._ties import count_before, count_through, merge_ties


def read_ends(ages: pd.Series | pd.Index, what: str) -> tuple[Floats, Floats | None]:
    """Each row's lower end, and its upper end unless the ages are numbers."""
    if ages.isna().any():
        raise MsmodelsError(f"{what} is missing in {ages.isna().sum():,} row(s). Drop them.")
    codes, values = pd.factorize(ages)
    if pd.api.types.infer_dtype(list(values)) in ("integer", "floating", "mixed-integer-float"):
        return as_floats(np.asarray(values))[codes], None
    ends = band_ends(values)
    if ends is None or (ends[1] <= ends[0]).any():
        odd = [value for value in values if band_ends([value]) is None] or values
        raise MsmodelsError(
            f"{what} must hold intervals or the lower ends of the age groups as numbers, or one "
            f"set of labels such as '0', '1-4' and '85+', not {some(odd, 3)}."
        )
    return ends[0][codes], ends[1][codes]


def read_ages(column: pd.Series, end: float | None) -> tuple[Floats, Ints, bool]:
    """The ends of the age groups; each row's group, or -1; and whether ``end`` cuts one short."""
    lower, upper = read_ends(column, f"The column {column.name!r}")
    inside = np.isfinite(lower)
    edges = merge_ties(np.append(lower[inside], np.inf if upper is None else upper[inside]))[0]
    band, cut = count_through(edges, lower) - 1, False
    if upper is not None and (count_before(edges, upper) > band + 1)[inside].any():
        raise MsmodelsError(f"The intervals in {column.name!r} overlap. Give one set of bands.")
    if end is not None:
        if len(edges) and as_number(end, "end") > edges[-1]:
            raise MsmodelsError(f"end={end:g} lies beyond the rates, which stop at {edges[-1]:g}.")
        cut = bool(count_before(edges, end) == count_through(edges, end))
        edges = np.append(edges[: count_before(edges, end)], end)
    if len(edges) < 2:
        raise MsmodelsError(f"No age group in {column.name!r} begins at an age before the end.")
    return edges, np.where(band < len(edges) - 1, band, -1), cut


def place_of(edges: Floats, ages: Floats, what: str) -> Ints:
    """Which of the edges each age is."""
    place = count_before(edges, ages)
    if (inside := place == count_through(edges, ages)).any():
        raise MsmodelsError(
            f"{what} has the age {some(np.unique(ages[inside]))}, at which no age group of the "
            f"table begins. They begin at {some(edges[:-1], 8)}."
        )
    return place
