"""Bands of a timescale: reading their breaks or width, and labelling values with ``band``."""

from collections.abc import Mapping
from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from msmodels.errors import MsmodelsError
from msmodels.inputs._arguments import refuse_long
from msmodels.inputs._containers import to_pandas
from msmodels.inputs._date_text import looks_like_date
from msmodels.inputs._table import Table, as_numbers
from msmodels.numerics._arrays import Floats
from msmodels.numerics._ties import TIE, count_through, merge_ties, tolerance
from msmodels.numerics.parallel._memory import refuse_if_too_large, refuse_if_too_many


def band(x: Any, breaks: Any) -> pd.Categorical:
    """Label each value with the band that holds it, such as ``"[50, 60)"``.

    Inside a formula the bands follow the clock, in the fit and in prediction.

    Parameters
    ----------
    x : array
        Values of a clock. One that meets a break, to within rounding, is in the later band.
    breaks : sequence or number
        The breaks, as numbers or dates; or the width of the bands. The outer bands are open-ended.

    Returns
    -------
    pandas.Categorical
        Ordered, and missing where `x` is.

    Examples
    --------
    >>> import msmodels as ms
    >>> list(ms.band([45, 50, 72], [50, 60]))
    ['[-inf, 50)', '[50, 60)', '[60, inf)']
    """
    # A fit calls this for every block of nodes, so plain numbers skip the readers.
    plain = isinstance(x, np.ndarray) and x.dtype == float and x.ndim == 1
    values = x if plain else as_numbers(Table(pd.DataFrame()).years(x), "x")
    edges = read_breaks(breaks, "breaks", values, values)
    place = np.where(np.isnan(values), -1, count_through(edges, values))
    return pd.Categorical.from_codes(place, dtype=_labels(tuple(edges.tolist())), validate=False)


@lru_cache(maxsize=8)
def _labels(breaks: tuple[float, ...]) -> pd.CategoricalDtype:
    """One label for each band, the two open-ended ones included."""
    decimals = max(4, 1 - int(np.floor(np.log10(np.diff(breaks).min(initial=1.0)))))
    edges = [f"{round(edge, decimals) + 0.0:.15g}" for edge in (-np.inf, *breaks, np.inf)]
    return pd.CategoricalDtype([f"[{low}, {high})" for low, high in pairwise(edges)], ordered=True)


def read_breaks(
    spec: Any, what: str, starts: Floats, ends: Floats, table: Table | None = None
) -> Floats:
    """Ordered, distinct, finite breaks. A width gives its multiples around the given times."""
    refuse_long(spec, what, "breaks")
    numbers = isinstance(spec, list | tuple | range) and all(type(x) in (int, float) for x in spec)
    if numbers and len(spec) and np.isfinite(breaks := np.array(spec, dtype=float)).all():
        return merge_ties(breaks)[0]
    table = table or Table(pd.DataFrame())
    spec = to_pandas(spec)
    single = not pd.api.types.is_list_like(spec)
    if isinstance(spec, Mapping) or getattr(spec, "ndim", 0) > 1:
        raise MsmodelsError(f"{what} must be a band width or one sequence of breaks.")
    given = pd.Series([spec] if single else list(spec) if isinstance(spec, set) else spec)
    breaks = as_numbers(table.years(given), what)
    if np.isnan(breaks).any() or not len(breaks):
        raise MsmodelsError(f"{what} must be a band width or breaks with none missing: {spec!r}.")
    if is_width(spec):
        return _multiples(float(breaks[0]), what, starts, ends)
    return merge_ties(breaks[np.isfinite(breaks)])[0]


def is_width(spec: Any) -> bool:
    return not pd.api.types.is_list_like(spec) and not looks_like_date(str(spec))


def _multiples(width: float, what: str, starts: Floats, ends: Floats) -> Floats:
    if not 2 * TIE < width < np.inf:
        raise MsmodelsError(
            f"{what}: a single number is a band width and must be positive, not {width:g}. "
            f"For one break, pass [{width:g}]."
        )
    known = np.isfinite(starts) & np.isfinite(ends)
    if not known.any():
        return np.zeros(1)
    low, high = starts[known].min(), ends[known].max()
    first, last = np.floor(low / width), np.floor((high + tolerance(high)) / width) + 1
    refuse_if_too_many(last - first, "breaks", f"{what}: a width of {width:g}")
    refuse_if_too_large(
        64 * (last - first), f"{last - first:,.0f} bands of width {width:g}", "Use wider bands."
    )
    return np.arange(first, last + 1) * width
