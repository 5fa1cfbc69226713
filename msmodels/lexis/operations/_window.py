"""Follow-up restricted to ranges of its clocks."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from msmodels.errors import MsmodelsError
from msmodels.lexis.records._frame import take
from msmodels.lexis.records._moments import check_unit, divide, person_times
from msmodels.numerics._arrays import Floats
from msmodels.numerics._ties import tolerance

if TYPE_CHECKING:
    from msmodels.lexis._lexis import Lexis


def window(lex: "Lexis", ranges: Mapping[str, Any]) -> "Lexis":
    if not ranges:
        raise MsmodelsError("Name a timescale and its range, as in window(Age=(40, 80)).")
    duration = lex.data["lex_dur"].to_numpy()
    begin, end, slack = np.zeros(len(duration)), duration, tolerance(duration)
    lows = {}
    for name, bounds in ranges.items():
        start = lex.data[lex._clock(name)].to_numpy()
        lows[name], high = _bounds(lex, name, bounds)
        begin, end = np.maximum(begin, lows[name] - start), np.minimum(end, high - start)
        slack = np.maximum(slack, tolerance(start))
    begin = np.where(begin <= slack, 0.0, begin)
    end = np.where(end >= duration - slack, duration, end)
    rows = np.flatnonzero((end - begin > slack) | ((begin == 0) & (end == duration)))
    divided, after = divide(lex, rows.repeat(2), np.column_stack([begin, end])[rows].ravel())
    kept = after[::2]
    # Pieces begin exactly on their bounds, so that Age >= 60 is not undone by rounding.
    exact = {}
    for name, low in lows.items():
        start = divided.data[name].to_numpy()[kept]
        exact[name] = np.where(np.abs(start - low[rows]) <= slack[rows] / 100, low[rows], start)
    outside = np.ones(len(divided.data), dtype=bool)
    outside[kept] = False
    inside = lex._with(take(divided.data, kept, exact))
    return inside._dropping(take(divided.data, np.flatnonzero(outside)), "outside window")


def _bounds(lex: "Lexis", name: str, bounds: Any) -> tuple[Floats, Floats]:
    """Each record's limits. A start that never came is NaN; an end that never came is infinite."""
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise MsmodelsError(
            f"The window on {name!r} must be a pair (start, end), with None for no limit."
        )
    limits = []
    for spec, side, open_ in zip(bounds, ("start", "end"), (-np.inf, np.inf), strict=True):
        if pd.api.types.is_scalar(spec) and spec is not None and pd.isna(spec):
            raise MsmodelsError(f"The window's {side} on {name!r} is missing. None sets no limit.")
        times = person_times(lex, open_ if spec is None else spec, f"the window's {side}", None)
        limits.append(times[lex._persons()])
    low, high = limits[0], np.where(np.isnan(limits[1]), np.inf, limits[1])
    check_unit(lex, name, np.concatenate(limits))
    if len(low) and (low > high).all():
        raise MsmodelsError(f"The window on {name!r} ends before it starts.")
    return low, high
