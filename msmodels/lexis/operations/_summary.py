"""The table of transitions and person-time, and how a Lexis shows itself."""

from html import escape
from typing import Any

import numpy as np
import pandas as pd

from msmodels._messages import counted
from msmodels.inputs._states import State, listed
from msmodels.lexis.records._follow_up import FollowUp
from msmodels.lexis.records._frame import codes, firsts
from msmodels.numerics._arrays import Ints, distinct
from msmodels.reporting import _display
from msmodels.reporting._groups import Groups

_SHOWN = 6


def summary(records: FollowUp, by: Any) -> pd.DataFrame:
    records.refuse_stacked("summary")
    data, states = records.data, records.states
    levels = [] if by is None else [records.table().named(name) for name in listed(by)]
    # Ranked as in pandas' groupby, where True, False and missing keep their order of appearance.
    ranked = [pd.factorize(level, sort=True, use_na_sentinel=False) for level in levels]
    ranks = pd.DataFrame({i: rank for i, (rank, _) in enumerate(ranked)}, data.index)
    groups, group = Groups.of(ranks, list(ranks))
    size = len(states) + 1  # each group ends with its total
    n_cells = len(groups) * size
    origin, total = group * size + codes(data, "lex_state"), group * size + size - 1

    def tally(weights: np.ndarray | None = None) -> np.ndarray:
        return np.add(*(np.bincount(cell, weights, n_cells) for cell in (origin, total)))

    moves = sum(
        np.bincount(cell * size + codes(data, "lex_next"), minlength=n_cells * size)
        for cell in (origin, total)
    )
    measures = {
        "records": tally(),
        "events": tally(data["lex_event"].to_numpy()).astype(np.int64),
        "risk_time": tally(data["lex_dur"].to_numpy()),
        "persons": sum(_persons_in(cell, records.persons(), n_cells) for cell in (origin, total)),
    }
    table = pd.DataFrame(np.reshape(moves, (n_cells, size))[:, :-1])
    table.columns = pd.Index(states, dtype=object, tupleize_cols=False)
    for name, values in measures.items():
        table[_free(name, states)] = values
    origins = pd.Index([*states, _free("Total", states)], name="from_state", tupleize_cols=False)
    if not levels:
        table.index = origins
    else:
        outer = [labels.take(groups.keys[i]).repeat(size) for i, (_, labels) in enumerate(ranked)]
        inner, names = origins[np.arange(n_cells) % size], [x.name for x in (*levels, origins)]
        table.index = pd.MultiIndex.from_arrays([*outer, inner], names=names)
    return table[measures["records"] > 0]


def added_up(tables: list[pd.DataFrame], states: list[State]) -> pd.DataFrame:
    """The summary of several sets of persons, from the summary of each."""
    table = pd.concat(tables)
    *groups, origin = (table.index.get_level_values(i) for i in range(table.index.nlevels))
    ranks = [pd.factorize(level, sort=True, use_na_sentinel=False)[0] for level in groups]
    ranks.append(np.array([states.index(s) if s in states else len(states) for s in origin]))
    order = np.lexsort(ranks[::-1])
    cell, first = distinct((rank[order] for rank in ranks), len(order))
    return table.iloc[order].groupby(cell).sum().set_axis(table.index[order[first]])


def _free(name: str, states: list[State]) -> str:
    return _free(name + "_", states) if name in states else name


def _persons_in(cell: Ints, person: Ints, n_cells: int) -> Ints:
    pairs = person * n_cells + cell
    return np.bincount(pd.unique(pairs[firsts(pairs)]) % n_cells, minlength=n_cells)


def as_text(records: FollowUp) -> str:
    rows = records.data.head(_SHOWN).to_string(
        max_cols=14, float_format="{:.3f}".format, index=False
    )
    more = ["..."] if len(records.data) > _SHOWN else []
    return "\n".join([*_heading(records), *([rows] if len(records.data) else []), *more])


def as_html(records: FollowUp) -> str:
    title, *lines = map(escape, _heading(records))
    rows = records.data.head(_SHOWN).to_html(max_cols=20, float_format="{:.3f}".format, index=False)
    return _display.as_html("<br>".join([f"<strong>{title}</strong>", *lines]), rows)


def _heading(records: FollowUp) -> list[str]:
    data = records.data
    persons = counted(firsts(records.persons()).sum(), "person")
    size = _amounts(data) if not records.stacked else f"{counted(len(data), 'record')}, stacked"
    lines = [f"Lexis: {persons}, {size}", *timescales_and_states(records)]
    for reason, part in records.dropped.groupby("lex_reason", sort=False, observed=True):
        lines.append(f"Dropped ({reason}): {_amounts(part)}")
    return lines


def timescales_and_states(records: FollowUp) -> list[str]:
    layout = records.layout
    clocks = [
        name
        + (f" (since entry to {', '.join(map(str, states))})" if states else "")
        + (f" ({counted(len(layout.breaks[name]), 'break')})" if name in layout.breaks else "")
        for name, states in layout.timescales.items()
    ]
    return [f"Timescales: {', '.join(clocks)}", f"States: {', '.join(map(str, records.states))}"]


def _amounts(data: pd.DataFrame) -> str:
    return amounts(len(data), data["lex_event"].sum(), data["lex_dur"].sum())


def amounts(count: float, events: float, time: float) -> str:
    return f"{counted(count, 'record')}, {counted(events, 'event')}, risk time {time:,.2f}"
