"""Head counts by the band that each person is in at the time."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from msmodels.empirical._bands import Banding, banded_groups, fixed_values
from msmodels.lexis._lexis import Lexis
from msmodels.lexis.records._arrays import Records
from msmodels.numerics._arrays import Bools, Floats, Ints, distinct, expand
from msmodels.numerics._ties import count_before, count_through
from msmodels.reporting._groups import Groups

_COUNTED_AT_ONCE = 2_000_000


def tally(
    lex: Lexis,
    records: Records,
    censored: Bools,
    grouping: tuple[Groups, Ints],
    times: Floats,
    bandings: list[Banding],
) -> pd.DataFrame:
    """The living by group, the bands' lower ends, ``time`` and ``state``, in ``count``.

    A record counts from its start until just before its end; one that is ``censored``, then too.
    """
    groups, group = grouping
    first, ended = (count_before(times, x) for x in (records.start, records.end))
    stop = np.where(censored, count_through(times, records.end), ended)
    count = np.where(records.absorbing[records.origin], 0, stop - first).clip(0)
    values = {
        x.name: lex.data[x.name].to_numpy()
        if x.name in lex.timescales
        else fixed_values(lex, x.name)
        for x in bandings
    }
    parts, batch = [], np.cumsum(count) // _COUNTED_AT_ONCE
    for some in np.split(np.arange(len(count)), np.flatnonzero(np.diff(batch)) + 1):
        owner, rank = expand(count[some])
        record = some[owner]
        time = first[record] + rank
        moved = (time >= ended[record]) & records.event[record]
        state = np.where(time >= ended[record], records.target[record], records.origin[record])
        keys = {"time": time, "state": state}
        for banding in bandings:
            now = values[banding.name][records.row[record]]
            if banding.name in lex.timescales:
                restarts = lex._layout.timescales[banding.name] or ()
                entered = moved & np.array([one in restarts for one in records.states])[state]
                now = np.where(entered, 0.0, now + times[time] - records.start[record])
            keys[banding.name] = banding.lower_ends(banding.breaks_for(now), now)
        cell, example = distinct([group[record], *keys.values()], len(record))
        found = groups.keys.take(group[record[example]]).reset_index(drop=True)
        parts.append(
            found.assign(**{k: x[example] for k, x in keys.items()}, count=np.bincount(cell))
        )
    return pd.concat(parts, ignore_index=True)


def banded_counts(
    groups: Groups,
    counts: Ints,
    absorbing: Bools,
    tallies: Iterable[pd.DataFrame],
    bandings: list[Banding],
) -> tuple[Groups, Ints]:
    """Divide counts (groups, times, states) by the tallies of any partitions of the persons."""
    table = pd.concat(tallies, ignore_index=True)
    keys = pd.concat([groups.keys, table[groups.names]], ignore_index=True)
    group = Groups.of(keys, groups.names)[1]
    lower = {x: np.r_[np.full(len(groups), np.nan), table[x.name]] for x in bandings}
    banded, living, absorbed = banded_groups(groups, group, lower)
    divided = np.zeros((len(banded), *counts.shape[1:]), np.intp)
    divided[absorbed[: len(groups)]] = counts * absorbing
    np.add.at(divided, (living[len(groups) :], table["time"], table["state"]), table["count"])
    return banded, divided
