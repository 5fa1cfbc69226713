"""Records divided along their timescales: split at breaks, or restricted to a window."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from msmodels.errors import MsmodelsError
from msmodels.inputs._containers import to_pandas
from msmodels.inputs._table import as_numbers
from msmodels.lexis.operations._moments import check_dated, check_unit, divide, person_times
from msmodels.lexis.records._follow_up import FollowUp
from msmodels.lexis.records._frame import lasts, pieces, take
from msmodels.numerics._arrays import Floats, Ints
from msmodels.numerics._ties import count_before, count_through, merge_ties, tolerance
from msmodels.numerics.parallel._memory import refuse_if_too_large
from msmodels.timescales._bands import is_width, read_breaks

_ROUNDING = 1e-10
_WORKING_BYTES = 48


def split(records: FollowUp, specs: Mapping[str, Any]) -> FollowUp:
    """Only clocks and durations are divided clock by clock; covariates are copied once."""
    records.refuse_stacked("split")
    if not specs:
        raise MsmodelsError("Name a timescale and its breaks, as in split(Age=5).")
    clocks = {name: records.data[name].to_numpy() for name in records.timescales}
    duration, columns = records.data["lex_dur"].to_numpy(), records.table()
    breaks = {}
    for name, spec in specs.items():
        start = clocks[records.timescale(name)]
        breaks[name] = read_breaks(
            spec, f"The breaks of {name!r}", start, start + duration, columns
        )
        if not is_width(spec):
            check_unit(records, name, breaks[name])
        given = pd.Series(list(spec) if isinstance(spec, set) else to_pandas(spec))
        if (years := columns.years(given)) is not given:
            check_dated(records, name, as_numbers(years, name))
    _check_size(records, sum(_crossed(b, clocks[c], duration)[1].sum() for c, b in breaks.items()))
    rows = np.arange(len(duration))
    for name, edges in breaks.items():
        owner, clocks, duration = _split_one(clocks, duration, name, edges)
        rows = rows.take(owner) if len(breaks) > 1 else owner
    known = dict(records.layout.breaks)
    for name, edges in breaks.items():
        known[name] = merge_ties(np.append(known[name], edges))[0] if name in known else edges
    data = pieces(records.data, records.layout, rows, clocks, duration, lasts(rows))
    layout = replace(records.layout, breaks=known)
    return records.with_data(data, layout, records.persons().take(rows))


def _crossed(breaks: Floats, start: Floats, duration: Floats) -> tuple[Ints, Ints]:
    """The first break inside each record, and how many are inside."""
    first = count_through(breaks, start)
    inside = count_before(breaks, start + duration) - first
    return first, np.where(duration > 0, np.maximum(inside, 0), 0)


def _split_one(
    clocks: Mapping[str, Floats], duration: Floats, name: str, breaks: Floats
) -> tuple[Ints, dict[str, Floats], Floats]:
    start = clocks[name]
    first, inside = _crossed(breaks, start, duration)
    owner = np.repeat(np.arange(len(start)), inside + 1)
    tails = np.cumsum(inside + 1) - 1
    heads = tails - inside
    edges = np.append(-np.inf, breaks)
    begins = edges.take(np.arange(len(owner)) + (first - heads).take(owner))
    offset = begins - start.take(owner)
    offset[heads] = 0.0
    lengths = np.empty(len(owner))
    np.subtract(offset[1:], offset[:-1], out=lengths[:-1])
    lengths[tails] = duration - offset[tails]
    # Pieces begin exactly on their breaks, so that Age >= 60 is not undone by rounding.
    begins[heads] = np.where(np.abs(start - edges[first]) < _ROUNDING, edges[first], start)
    moved = {c: begins if c == name else x.take(owner) + offset for c, x in clocks.items()}
    return owner, moved, lengths


def _check_size(records: FollowUp, crossings: int) -> None:
    """At most this many records result: breaks on two clocks can coincide."""
    size = len(records.data) + int(crossings)
    width = records.data.memory_usage(index=False).sum() / max(len(records.data), 1)
    refuse_if_too_large(
        size * (width + _WORKING_BYTES),
        f"Splitting into {size:,} records",
        "Use wider bands, drop columns that you do not need, or give ms.Lexis a folder of smaller "
        "Parquet files, to work on one at a time. ms.poisson needs no split.",
    )


def window(records: FollowUp, ranges: Mapping[str, Any]) -> FollowUp:
    records.refuse_stacked("window")
    if not ranges:
        raise MsmodelsError("Name a timescale and its range, as in window(Age=(40, 80)).")
    duration = records.data["lex_dur"].to_numpy()
    begin, end, slack = np.zeros(len(duration)), duration, tolerance(duration)
    lows = {}
    for name, bounds in ranges.items():
        start = records.data[records.timescale(name)].to_numpy()
        lows[name], high = _bounds(records, name, bounds)
        begin, end = np.maximum(begin, lows[name] - start), np.minimum(end, high - start)
        slack = np.maximum(slack, tolerance(start))
    begin = np.where(begin <= slack, 0.0, begin)
    end = np.where(end >= duration - slack, duration, end)
    rows = np.flatnonzero((end - begin > slack) | ((begin == 0) & (end == duration)))
    divided, after = divide(records, rows.repeat(2), np.column_stack([begin, end])[rows].ravel())
    kept = after[::2]
    # Pieces begin exactly on their bounds, so that Age >= 60 is not undone by rounding.
    exact = {}
    for name, low in lows.items():
        start = divided.data[name].to_numpy()[kept]
        exact[name] = np.where(np.abs(start - low[rows]) <= slack[rows] / 100, low[rows], start)
    outside = np.ones(len(divided.data), dtype=bool)
    outside[kept] = False
    inside = records.with_data(take(divided.data, kept, exact))
    return inside.with_dropped(take(divided.data, np.flatnonzero(outside)), "outside window")


def _bounds(records: FollowUp, name: str, bounds: object) -> tuple[Floats, Floats]:
    """Each record's limits. A start that never came is NaN; an end that never came is infinite."""
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise MsmodelsError(
            f"The window on {name!r} must be a pair (start, end), with None for no limit."
        )
    limits = []
    for spec, side, open_ in zip(bounds, ("start", "end"), (-np.inf, np.inf), strict=True):
        if pd.api.types.is_scalar(spec) and spec is not None and pd.isna(spec):
            raise MsmodelsError(f"The window's {side} on {name!r} is missing. None sets no limit.")
        times = person_times(
            records, name, open_ if spec is None else spec, f"the window's {side}", None
        )
        limits.append(times[records.persons()])
    low, high = limits[0], np.where(np.isnan(limits[1]), np.inf, limits[1])
    check_unit(records, name, np.concatenate(limits))
    if len(low) and (low > high).all():
        raise MsmodelsError(f"The window on {name!r} ends before it starts.")
    return low, high
