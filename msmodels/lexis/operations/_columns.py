"""Operations that select records or add columns, and leave the histories as they are."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from msmodels._messages import some, warn
from msmodels.errors import MsmodelsError
from msmodels.inputs._table import Columns, as_frame
from msmodels.lexis.records._frame import (
    RESERVED,
    among,
    codes,
    counted,
    firsts,
    frame,
    latest,
    listed,
    name_ids,
    raw,
    refuse_taken,
    running_total,
    take,
)
from msmodels.lexis.records._history import Timeline
from msmodels.lexis.records._warnings import counting
from msmodels.numerics._arrays import Ints, distinct
from msmodels.numerics._ties import tolerance
from msmodels.timescales._bands import band

if TYPE_CHECKING:
    from msmodels.lexis._lexis import Lexis


def query(lex: "Lexis", condition: Any) -> "Lexis":
    columns = lex._columns()
    chosen = columns.values(condition(lex.data.copy()) if callable(condition) else condition)
    if chosen.dtype.kind != "b":
        raise MsmodelsError(f"The condition must be true or false, but is of type {chosen.dtype}.")
    return lex._with(take(lex.data, np.flatnonzero(chosen.to_numpy(dtype=bool, na_value=False))))


def assign(lex: "Lexis", specs: Mapping[str, Any]) -> "Lexis":
    for name, spec in specs.items():
        refuse_kept(lex, name)
        columns, layout = lex._columns(), lex._layout
        if callable(spec):
            values, used = columns.aligned(spec(lex.data.copy()), name), _names_in(spec)
        else:
            values, used = columns.values(spec, name), columns.used
        derived = {key: how for key, how in layout.derived.items() if key != name}
        if (sources := _moving(lex) & set(used)) and _varies(lex, values):
            derived[name] = (
                spec if isinstance(spec, str) else f"a function of {some(sorted(sources))}"
            )
        data = take(lex.data, None, {name: raw(values).copy()})
        lex = lex._with(data, derived=derived)._of_persons(lex._persons())
    return lex


def _moving(lex: "Lexis") -> set[str]:
    """The columns that change as a life goes on, and so make derived what comes from them."""
    layout = lex._layout
    return {*layout.timescales, *layout.counts, *layout.derived, "lex_state", "lex_target"}


def refuse_kept(lex: "Lexis", name: Any) -> None:
    if name in (*RESERVED, *lex.timescales, *lex._layout.counts):
        raise MsmodelsError(
            f"{name!r} is kept up to date by the Lexis and cannot be assigned. Use another name, "
            "relabel() for states, or build the Lexis anew."
        )


def _names_in(function: Any) -> set[Any]:
    """The attribute names and constants in a function, among which are the columns it reads."""
    code = getattr(function, "__code__", None)
    return {*code.co_names, *code.co_consts} if code else set()


def _varies(lex: "Lexis", values: pd.Series) -> bool:
    """Whether any person has two values. One value each is a baseline covariate."""
    later = ~firsts(lex._persons())[1:]
    if values.dtype.kind != "f":
        return bool((np.diff(pd.factorize(values)[0]) != 0)[later].any())
    x = values.to_numpy(dtype=float, na_value=np.nan)
    same = np.isclose(x[1:], x[:-1], rtol=0, atol=tolerance(0), equal_nan=True)
    return bool((later & ~same).any())


def _states_by_name(lex: "Lexis", specs: Any) -> dict[str, tuple[Any, ...]]:
    if not isinstance(specs, Mapping):
        raise MsmodelsError("Map each new column to its states, as in {'name': 'Ill'}.")
    refuse_taken(specs, lex.data)
    states = lex.states
    return {
        name: tuple(states[i] for i in np.flatnonzero(among(states, chosen)))
        for name, chosen in specs.items()
    }


def add_counts(lex: "Lexis", specs: Any) -> "Lexis":
    line, counts = Timeline.of(lex), _states_by_name(lex, specs)
    for chosen in counts.values():
        _warn_of_unseen_entries(lex, line, chosen)
    new = {n: running_total(line.entries(lex.data, s), line.first) for n, s in counts.items()}
    return lex._with(take(lex.data, None, new), counts={**lex._layout.counts, **counts})


def add_timescales(lex: "Lexis", specs: Any, at_entry: Any) -> "Lexis":
    line, clocks = Timeline.of(lex), _states_by_name(lex, specs)
    given = np.nan if at_entry is None else lex._columns().times(at_entry, "at_entry")
    if np.any(line.first & (given < 0)):
        raise MsmodelsError(
            "at_entry is the time already spent in a state, and cannot be negative."
        )
    new = {}
    for name, states in clocks.items():
        begun = line.first & lex.data["lex_state"].isin(states).to_numpy()
        since = np.where(line.entries(lex.data, states), line.gap, np.where(begun, given, np.nan))
        source = latest(line.first | ~np.isnan(since))
        new[name] = since[source] + (line.elapsed - line.elapsed[source])
    layout, data = lex._layout, take(lex.data, None, new)
    leading = ["lex_id", *layout.timescales, *new]
    return lex._with(
        data[[*leading, *(name for name in data if name not in leading)]],
        timescales={**layout.timescales, **clocks},
        durations=layout.durations | set(clocks),
    )


def _warn_of_unseen_entries(lex: "Lexis", line: Timeline, chosen: Any) -> None:
    state, before = codes(lex.data, "lex_state"), np.roll(codes(lex.data, "lex_next"), 1)
    unseen = ~line.first & (state != before) & among(lex.states, list(chosen))[state]
    if unseen.any():
        text = (
            "{count} to a counted state fell in gaps of the follow-up, and cannot be counted "
            "({ids}). If query or window made the gaps, call add_counts before them."
        )
        warn(counting(text, "move", lex.data["lex_id"][unseen]))


def add_bands(lex: "Lexis", specs: Any) -> "Lexis":
    if not isinstance(specs, Mapping):
        raise MsmodelsError("Map each new column to its timescale, as in {'age_band': 'Age'}.")
    refuse_taken(specs, lex.data)
    new, derived = {}, dict(lex._layout.derived)
    for name, clock in specs.items():
        if lex._clock(clock) not in lex.breaks:
            raise MsmodelsError(f"{clock!r} has no bands yet. First call .split({clock}=...).")
        new[name] = band(lex.data[clock], lex.breaks[clock]).remove_unused_categories()
        derived[name] = f"band({clock}, breaks)"
    return lex._with(take(lex.data, None, new), derived=derived)


def merge(lex: "Lexis", table: Any, on: Any) -> "Lexis":
    table = as_frame(table, "the table to merge")
    table = table.reset_index([n for n in table.index.names if n and n not in table.columns])
    if on is None:
        on = next((n for n in ("lex_id", lex._layout.id_column) if n in table.columns), None)
    if on is None:
        raise MsmodelsError(
            "Name the columns to match in on=, or map ours to the table's: on={'lex_id': 'id'}."
        )
    keys = dict(on) if isinstance(on, Mapping) else {name: name for name in listed(on)}
    added = [name for name in table.columns if name not in keys.values()]
    if clash := [name for name in added if name in lex.data.columns or name in RESERVED]:
        raise MsmodelsError(
            f"Both tables have {some(clash)}. Rename or drop these, or match on them."
        )
    rows = _matches(lex.data, table, keys)
    if (rows < 0).any():
        warn(
            f"{counted((rows < 0).sum(), 'record')} matched no row of the table on "
            f"{some(keys)} ({name_ids(lex.data['lex_id'][rows < 0])}): the new columns are "
            "missing there."
        )
    new = {n: pd.api.extensions.take(raw(table[n]), rows, allow_fill=True) for n in added}
    derived = dict(lex._layout.derived)
    if moving := [key for key in keys if key in _moving(lex)]:
        varying = [name for name, column in frame(new).items() if _varies(lex, column)]
        derived |= dict.fromkeys(varying, f"a look-up by {some(moving)}")
    return lex._with(take(lex.data, None, new), derived=derived)


def _matches(data: pd.DataFrame, table: pd.DataFrame, keys: Mapping[Any, Any]) -> Ints:
    """The table's row for each record, or -1. A missing key matches nothing."""
    pairs = [(Columns(data).named(a), Columns(table).named(b)) for a, b in keys.items()]
    joined = [
        pd.concat([b, a] if a.dtype == b.dtype else [b.astype(object), a.astype(object)])
        for a, b in pairs
    ]
    number, first = distinct(joined, len(table) + len(data))
    row = np.where(np.any([key.isna() for key in joined], axis=0), -1, first[number])
    own, rows = row[: len(table)], row[len(table) :]
    repeated = (own >= 0) & (own != np.arange(len(table)))
    if repeated.any():
        raise MsmodelsError(
            f"The table has several rows for one value of {some(keys.values())} "
            f"({some(pairs[0][1][repeated].unique())}), which would multiply person-time. "
            "For dated values use add_covariates."
        )
    rows = np.where(rows < len(table), rows, -1)
    if len(rows) and (rows < 0).all():
        raise MsmodelsError(
            f"No record matches the table: ours have {some(pairs[0][0].unique()[:3])}, the table "
            f"has {some(pairs[0][1].unique()[:3])}. Check that the types agree."
        )
    return rows
