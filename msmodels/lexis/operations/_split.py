"""Splitting records at breaks on their clocks."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from msmodels.errors import MsmodelsError
from msmodels.lexis.records._frame import lasts, pieces
from msmodels.lexis.records._moments import check_unit
from msmodels.numerics._arrays import Floats, Ints
from msmodels.numerics._ties import count_before, count_through, merge_ties
from msmodels.numerics.parallel._memory import refuse_if_too_large
from msmodels.timescales._bands import is_width, read_breaks

if TYPE_CHECKING:
    from msmodels.lexis._lexis import Lexis

_ROUNDING = 1e-10
_WORKING_BYTES = 48


def split(lex: "Lexis", specs: Mapping[str, Any]) -> "Lexis":
    """Only clocks and durations are divided clock by clock; covariates are copied once."""
    if not specs:
        raise MsmodelsError("Name a timescale and its breaks, as in split(Age=5).")
    clocks = {name: lex.data[name].to_numpy() for name in lex.timescales}
    duration, columns = lex.data["lex_dur"].to_numpy(), lex._columns()
    breaks = {}
    for name, spec in specs.items():
        start = clocks[lex._clock(name)]
        breaks[name] = read_breaks(
            spec, f"The breaks of {name!r}", start, start + duration, columns
        )
        if not is_width(spec):
            check_unit(lex, name, breaks[name])
    _check_size(lex, sum(_crossed(b, clocks[c], duration)[1].sum() for c, b in breaks.items()))
    rows = np.arange(len(duration))
    for name, edges in breaks.items():
        owner, clocks, duration = _split_one(clocks, duration, name, edges)
        rows = rows.take(owner) if len(breaks) > 1 else owner
    known = dict(lex._layout.breaks)
    for name, edges in breaks.items():
        known[name] = merge_ties(np.append(known[name], edges))[0] if name in known else edges
    result = lex._with(pieces(lex.data, rows, clocks, duration, lasts(rows)), breaks=known)
    return result._of_persons(lex._persons().take(rows))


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


def _check_size(lex: "Lexis", crossings: int) -> None:
    """At most this many records result: breaks on two clocks can coincide."""
    size = len(lex.data) + int(crossings)
    width = lex.data.memory_usage(index=False).sum() / max(len(lex.data), 1)
    refuse_if_too_large(
        size * (width + _WORKING_BYTES),
        f"Splitting into {size:,} records",
        "Use wider bands, drop columns that you do not need, or give ms.Lexis a folder of smaller "
        "Parquet files, to work on one at a time. ms.poisson needs no split.",
    )
