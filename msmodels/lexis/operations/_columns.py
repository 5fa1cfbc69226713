"""Selecting or resampling records, and adding covariates, counts, timescales and bands."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from msmodels._messages import counted, name_ids, some, warn
from msmodels.errors import MsmodelsError
from msmodels.inputs._columns import as_array
from msmodels.inputs._containers import plain
from msmodels.inputs._states import State, listed, state_mask
from msmodels.inputs._table import Table, as_table
from msmodels.lexis.operations._moments import Moments, carry_forward, divide, locate, read_dated
from msmodels.lexis.records._follow_up import FollowUp, Timeline
from msmodels.lexis.records._frame import (
    RESERVED,
    codes,
    firsts,
    frame,
    latest,
    refuse_taken,
    running_total,
    take,
)
from msmodels.lexis.records._persons import copies
from msmodels.lexis.records._warnings import counting
from msmodels.numerics._arrays import Column, Ints, distinct
from msmodels.numerics._ties import tolerance
from msmodels.numerics.parallel._chunks import Rng, root_seed, stream
from msmodels.timescales._bands import band
from msmodels.timescales._dependence import Dependence


def query(records: FollowUp, condition: Any) -> FollowUp:
    columns = records.table()
    spec = condition(records.data.copy()) if callable(condition) else condition
    chosen = plain(columns.values(spec))
    if chosen.dtype.kind != "b":
        raise MsmodelsError(f"The condition must be true or false, but is of type {chosen.dtype}.")
    kept = chosen.to_numpy(dtype=bool, na_value=False)
    if isinstance(spec, str) and any(records.data[name].hasnans for name in columns.used):
        unsure = kept & columns.values(spec, three_valued=True).isna().to_numpy()
        if unsure.any():
            text = (
                "The condition keeps {count} only because a missing value counts as unequal "
                "({ids}); R's subset would drop them. Say which you mean, by adding "
                "'& x.notna()' or '| x.isna()'."
            )
            warn(counting(text, "record", records.data["lex_id"][unsure]))
    return records.with_data(take(records.data, np.flatnonzero(kept)))


def assign(records: FollowUp, specs: Mapping[str, Any]) -> FollowUp:
    for name, spec in specs.items():
        _refuse_reserved(records, name)
        columns, layout = records.table(), records.layout
        if callable(spec):
            values, used = columns.aligned(spec(records.data.copy()), name), _names_in(spec)
        else:
            values, used = columns.values(spec, name, three_valued=True), columns.used
        derived = {key: how for key, how in layout.derived.items() if key != name}
        dependence = Dependence.on(name for name in used if isinstance(name, str))
        if dependence.varies(layout.time_varying) and _varies_within_person(records, values):
            sources = layout.time_varying & used
            derived[name] = (
                spec if isinstance(spec, str) else f"a function of {some(sorted(sources))}"
            )
        data = take(records.data, None, {name: as_array(values).copy()})
        layout = replace(records.layout, derived=derived)
        records = records.with_data(data, layout, records.persons())
    return records


def _refuse_reserved(records: FollowUp, name: str) -> None:
    if name in (*RESERVED, *records.timescales, *records.layout.counts):
        raise MsmodelsError(
            f"{name!r} is kept up to date by the Lexis and cannot be assigned. Use another name, "
            "relabel() for states, or build the Lexis anew."
        )


def _names_in(function: Callable[..., object]) -> set[Hashable]:
    """The attribute names and constants in a function, among which are the columns it reads."""
    code = getattr(function, "__code__", None)
    return {*code.co_names, *code.co_consts} if code else set()


def _varies_within_person(records: FollowUp, values: pd.Series) -> bool:
    """Whether any person has two values. One value each is a baseline covariate."""
    later = ~firsts(records.persons())[1:]
    if values.dtype.kind != "f":
        return bool((np.diff(pd.factorize(values)[0]) != 0)[later].any())
    x = values.to_numpy(dtype=float, na_value=np.nan)
    same = np.isclose(x[1:], x[:-1], rtol=0, atol=tolerance(0), equal_nan=True)
    return bool((later & ~same).any())


def _states_by_name(records: FollowUp, specs: object) -> dict[str, tuple[State, ...]]:
    if not isinstance(specs, Mapping):
        raise MsmodelsError("Map each new column to its states, as in {'name': 'Ill'}.")
    refuse_taken(specs, records.data)
    states = records.states
    return {
        name: tuple(states[i] for i in np.flatnonzero(state_mask(chosen, states)))
        for name, chosen in specs.items()
    }


def add_counts(records: FollowUp, specs: object) -> FollowUp:
    records.refuse_stacked("add_counts")
    line, counts = Timeline.of(records), _states_by_name(records, specs)
    for chosen in counts.values():
        _warn_of_unseen_entries(records, line, chosen)
    new = {n: running_total(line.entries(records.data, s), line.first) for n, s in counts.items()}
    layout = replace(records.layout, counts={**records.layout.counts, **counts})
    return records.with_data(take(records.data, None, new), layout)


def add_timescales(records: FollowUp, specs: object, at_entry: Any) -> FollowUp:
    records.refuse_stacked("add_timescales")
    line, clocks = Timeline.of(records), _states_by_name(records, specs)
    given = np.nan if at_entry is None else records.table().times(at_entry, "at_entry")
    if np.any(line.first & (given < 0)):
        raise MsmodelsError(
            "at_entry is the time already spent in a state, and cannot be negative."
        )
    new = {}
    for name, states in clocks.items():
        begun = line.first & records.data["lex_state"].isin(states).to_numpy()
        since = np.where(
            line.entries(records.data, states), line.gap, np.where(begun, given, np.nan)
        )
        source = latest(line.first | ~np.isnan(since))
        new[name] = since[source] + (line.elapsed - line.elapsed[source])
    layout, data = records.layout, take(records.data, None, new)
    leading = ["lex_id", *layout.timescales, *new]
    layout = replace(
        records.layout,
        timescales={**layout.timescales, **clocks},
        durations=layout.durations | set(clocks),
    )
    return records.with_data(
        data[[*leading, *(name for name in data if name not in leading)]], layout
    )


def _warn_of_unseen_entries(records: FollowUp, line: Timeline, chosen: tuple[State, ...]) -> None:
    state, before = codes(records.data, "lex_state"), np.roll(codes(records.data, "lex_next"), 1)
    unseen = ~line.first & (state != before) & state_mask(list(chosen), records.states)[state]
    if unseen.any():
        text = (
            "{count} to a counted state fell in gaps of the follow-up, and cannot be counted "
            "({ids}). If query or window made the gaps, call add_counts before them."
        )
        warn(counting(text, "move", records.data["lex_id"][unseen]))


def add_bands(records: FollowUp, specs: object) -> FollowUp:
    if not isinstance(specs, Mapping):
        raise MsmodelsError("Map each new column to its timescale, as in {'age_band': 'Age'}.")
    refuse_taken(specs, records.data)
    new, derived = {}, dict(records.layout.derived)
    for name, clock in specs.items():
        if records.timescale(clock) not in records.layout.breaks:
            raise MsmodelsError(f"{clock!r} has no bands yet. First call .split({clock}=...).")
        new[name] = band(
            records.data[clock], records.layout.breaks[clock]
        ).remove_unused_categories()
        derived[name] = f"band({clock}, breaks)"
    layout = replace(records.layout, derived=derived)
    return records.with_data(take(records.data, None, new), layout)


def merge(records: FollowUp, table: Any, on: Any) -> FollowUp:
    table = as_table(table, "the table to merge")
    table = table.reset_index([n for n in table.index.names if n and n not in table.columns])
    if on is None:
        on = next((n for n in ("lex_id", records.layout.id_column) if n in table.columns), None)
    if on is None:
        raise MsmodelsError(
            "Name the columns to match in on=, or map ours to the table's: on={'lex_id': 'id'}."
        )
    keys = dict(on) if isinstance(on, Mapping) else {name: name for name in listed(on)}
    added = [name for name in table.columns if name not in keys.values()]
    if clash := [name for name in added if name in records.data.columns or name in RESERVED]:
        raise MsmodelsError(
            f"Both tables have {some(clash)}. Rename or drop these, or match on them."
        )
    rows = _matches(records.data, table, keys)
    if (rows < 0).any():
        warn(
            f"{counted((rows < 0).sum(), 'record')} matched no row of the table on "
            f"{some(keys)} ({name_ids(records.data['lex_id'][rows < 0])}): the new columns are "
            "missing there."
        )
    new = {n: pd.api.extensions.take(as_array(table[n]), rows, allow_fill=True) for n in added}
    derived = dict(records.layout.derived)
    if varying_keys := [key for key in keys if key in records.layout.time_varying]:
        varying = [
            name for name, column in frame(new).items() if _varies_within_person(records, column)
        ]
        derived |= dict.fromkeys(varying, f"a look-up by {some(varying_keys)}")
    layout = replace(records.layout, derived=derived)
    return records.with_data(take(records.data, None, new), layout)


def _matches(data: pd.DataFrame, table: pd.DataFrame, keys: Mapping[Hashable, Hashable]) -> Ints:
    """The table's row for each record, or -1. A missing key matches nothing."""
    pairs = [(plain(Table(data).named(a)), plain(Table(table).named(b))) for a, b in keys.items()]
    joined = [
        pd.concat([b, a] if a.dtype == b.dtype else [b.astype(object), a.astype(object)])
        for a, b in pairs
    ]
    number, first = distinct(joined, len(table) + len(data))
    row = np.where(np.any([key.isna() for key in joined], axis=0), -1, first[number])
    in_table, rows = row[: len(table)], row[len(table) :]
    repeated = (in_table >= 0) & (in_table != np.arange(len(table)))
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


def add_covariates(
    records: FollowUp,
    table: Any,
    at: Any,
    timescale: str | None,
    id: Any,
    names: Any,
    dayfirst: bool | None,
) -> FollowUp:
    records.refuse_stacked("add_covariates")
    timescale = records.timescale(timescale)
    columns, person, times = read_dated(records, timescale, table, at, id, "measurements", dayfirst)
    if names is None:
        names = [name for name in columns.data.columns if name not in columns.used]
    values = {name: columns.named(name) for name in listed(names)}
    if not values:
        raise MsmodelsError("The measurements have no column besides their ids and times.")
    if taken := [name for name in values if name in records.data.columns or name in RESERVED]:
        raise MsmodelsError(
            f"The records already have {some(taken)}. Give all the measurements of a covariate "
            "in one call, rename it, or choose the others with columns=."
        )
    measured = {name: column.notna().to_numpy() for name, column in values.items()}
    times = np.where(np.any(list(measured.values()), axis=0), times, np.nan)
    moments = locate(records, timescale, person, times)
    divided, after = divide(records, moments.row, moments.offset)
    followed = np.append(divided.persons(), -1)[after] == person[moments.given]
    first, new = firsts(divided.persons()), {}
    for name, column in values.items():
        chosen = followed & measured[name][moments.given]
        _refuse_conflicts(column, moments.only(chosen), columns.ids)
        given = carry_forward(after[chosen], moments.given[chosen], first)
        new[name] = pd.api.extensions.take(as_array(column), given, allow_fill=True)
    return divided.with_data(take(divided.data, None, new), person=divided.persons())


def _refuse_conflicts(column: pd.Series, moments: Moments, ids: Column) -> None:
    value = pd.factorize(column)[0][moments.given]
    conflicts = ~firsts(moments.tie) & firsts(value)
    if conflicts.any():
        raise MsmodelsError(
            f"{column.name!r} has different values at one time for "
            f"{name_ids(ids[moments.given[conflicts]])}. Keep one of them, or their mean."
        )


def resample(records: FollowUp, rng: Rng) -> FollowUp:
    count = len(records.person_ids())
    return copies(records, stream(root_seed(rng)).integers(max(count, 1), size=count))
