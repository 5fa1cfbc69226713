"""The table of transitions and person-time, and how a Lexis shows itself."""

from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from msmodels.lexis.records._frame import codes, counted, firsts, listed
from msmodels.numerics._arrays import Ints, distinct

if TYPE_CHECKING:
    from msmodels.lexis._lexis import Lexis

_SHOWN = 6


def summary(lex: "Lexis", by: Any) -> pd.DataFrame:
    data, states = lex.data, lex.states
    group, keys = _groups(lex, by)
    size = len(states) + 1  # each group ends with its total
    n_cells = (1 if keys is None else len(keys)) * size
    own, total = group * size + codes(data, "lex_state"), group * size + size - 1

    def tally(weights: Any = None) -> Any:
        return sum(np.bincount(cell, weights, minlength=n_cells) for cell in (own, total))

    moves = sum(
        np.bincount(cell * size + codes(data, "lex_next"), minlength=n_cells * size)
        for cell in (own, total)
    )
    measures = {
        "records": tally(),
        "events": tally(data["lex_event"].to_numpy()).astype(np.int64),
        "risk_time": tally(data["lex_dur"].to_numpy()),
        "persons": sum(_persons_in(cell, lex._persons(), n_cells) for cell in (own, total)),
    }
    table = pd.DataFrame(np.reshape(moves, (n_cells, size))[:, :-1])
    table.columns = pd.Index(states, dtype=object, tupleize_cols=False)
    for name, values in measures.items():
        table[_free(name, states)] = values
    origins = pd.Index([*states, _free("Total", states)], name="from_state", tupleize_cols=False)
    if keys is None:
        table.index = origins
    else:
        outer = [keys.get_level_values(i).repeat(size) for i in range(keys.nlevels)]
        table.index = pd.MultiIndex.from_arrays([*outer, origins[np.arange(n_cells) % size]])
    return table[measures["records"] > 0]


def added_up(tables: list[pd.DataFrame], states: list[Any]) -> pd.DataFrame:
    """The summary of several sets of persons, from the summary of each."""
    table = pd.concat(tables)
    *groups, origin = (table.index.get_level_values(i) for i in range(table.index.nlevels))
    ranks = [pd.factorize(level, sort=True, use_na_sentinel=False)[0] for level in groups]
    ranks.append(np.array([states.index(s) if s in states else len(states) for s in origin]))
    order = np.lexsort(ranks[::-1])
    cell, first = distinct((rank[order] for rank in ranks), len(order))
    return table.iloc[order].groupby(cell).sum().set_axis(table.index[order[first]])


def _free(name: str, states: list[Any]) -> str:
    return _free(name + "_", states) if name in states else name


def _groups(lex: "Lexis", by: Any) -> tuple[Ints, pd.Index | None]:
    names = [] if by is None else listed(by)
    if not names:
        return np.zeros(len(lex.data), dtype=np.intp), None
    levels = [lex._columns().named(name) for name in names]
    coded = [pd.factorize(level, sort=True, use_na_sentinel=False) for level in levels]
    group = np.zeros(len(lex.data), dtype=np.intp)
    for own, values in coded:
        group = pd.factorize(group * len(values) + own, sort=True)[0]
    example = np.zeros(group.max(initial=-1) + 1, dtype=np.intp)
    example[group] = np.arange(len(group))
    return group, pd.MultiIndex.from_arrays([level.iloc[example] for level in levels])


def _persons_in(cell: Ints, person: Ints, n_cells: int) -> Ints:
    pairs = person * n_cells + cell
    return np.bincount(pd.unique(pairs[firsts(pairs)]) % n_cells, minlength=n_cells)


def as_text(lex: "Lexis") -> str:
    rows = lex.data.head(_SHOWN).to_string(max_cols=14, float_format="{:.3f}".format, index=False)
    more = ["..."] if len(lex.data) > _SHOWN else []
    return "\n".join([*_heading(lex), *([rows] if len(lex.data) else []), *more])


def as_html(lex: "Lexis") -> str:
    title, *lines = map(escape, _heading(lex))
    rows = lex.data.head(_SHOWN).to_html(max_cols=20, float_format="{:.3f}".format, index=False)
    heading = "<br>".join([f"<strong>{title}</strong>", *lines])
    return f'<div class="tex2jax_ignore mathjax_ignore"><p>{heading}</p>{rows}</div>'


def _heading(lex: "Lexis") -> list[str]:
    data = lex.data
    persons = counted(firsts(lex._persons()).sum(), "person")
    size = _amounts(data) if not lex._stacked else f"{counted(len(data), 'record')}, stacked"
    lines = [f"Lexis: {persons}, {size}", *clocks_and_states(lex)]
    for reason, part in lex.dropped.groupby("lex_reason", sort=False, observed=True):
        lines.append(f"Dropped ({reason}): {_amounts(part)}")
    return lines


def clocks_and_states(lex: "Lexis") -> list[str]:
    layout = lex._layout
    clocks = [
        name
        + (f" (since entry to {', '.join(map(str, states))})" if states else "")
        + (f" ({counted(len(layout.breaks[name]), 'break')})" if name in layout.breaks else "")
        for name, states in layout.timescales.items()
    ]
    return [f"Timescales: {', '.join(clocks)}", f"States: {', '.join(map(str, lex.states))}"]


def _amounts(data: pd.DataFrame) -> str:
    return amounts(len(data), data["lex_event"].sum(), data["lex_dur"].sum())


def amounts(records: float, events: float, time: float) -> str:
    return f"{counted(records, 'record')}, {counted(events, 'event')}, risk time {time:,.2f}"
