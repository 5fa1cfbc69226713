"""Drug use from dispensings. What a record holds depends only on purchases up to its start."""

from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from msmodels._messages import counted, name_ids, some
from msmodels.errors import MsmodelsError
from msmodels.inputs._arguments import as_parameter, position
from msmodels.inputs._columns import numeric_column
from msmodels.inputs._table import Table
from msmodels.inputs._times import LONGEST_SPAN, on_calendar
from msmodels.lexis.operations._moments import carry_forward, divide, locate, read_dated
from msmodels.lexis.records._follow_up import FollowUp
from msmodels.lexis.records._frame import firsts, frame, lasts, latest, pieces, refuse_taken
from msmodels.lexis.records._layout import PURCHASES
from msmodels.numerics._arrays import Column, Floats, Ints
from msmodels.numerics._ties import tolerance

_DAYS = {"years": 365.25, "months": 365.25 / 12, "weeks": 7.0, "days": 1.0}
_PURCHASES_AT_ONCE = 250_000


def add_exposure(
    records: FollowUp,
    purchases: Any,
    at: Any,
    days: Any,
    name: str,
    amount: Any,
    grace: float,
    id: Any,
    timescale: str | None,
    unit: str | None,
    dayfirst: bool | None,
) -> FollowUp:
    records.refuse_stacked("add_exposure")
    names = [name, f"{name}_time", f"{name}_amount"][: 2 + (amount is not None)]
    refuse_taken(names, records.data)
    clock = _steady_clock(records, timescale)
    table, person, times = read_dated(records, clock, purchases, at, id, "purchases", dayfirst)
    day = 1 / _days_in_unit(records, clock, unit, bool(table.dated))
    grace = as_parameter(grace, "grace", least=0) * day
    counts = (person >= 0) & ~np.isnan(times)
    supply = _quantities(table, days, "days", counts)
    bought = None if amount is None else _quantities(table, amount, "amount", counts)
    person[~counts] = -1
    order = np.argsort(person, kind="stable")[np.count_nonzero(~counts) :]
    person = person[order]

    # Some persons at a time, into arrays of which only the part that is filled takes memory.
    heads = np.unique(person[_PURCHASES_AT_ONCE::_PURCHASES_AT_ONCE])
    heads = np.r_[0, heads[heads > 0], len(records.person_ids())]
    bare = records.data[[*records.timescales, "lex_dur", "lex_state", "lex_next", "lex_event"]]
    bare, layout = bare.assign(lex_row=np.arange(len(bare))), replace(records.layout, derived={})
    kinds: dict[str, type] = dict.fromkeys([*records.timescales, "lex_dur", *names], float)
    kinds |= {"lex_row": np.intp, name: bool}
    most = len(records) + 2 * len(order)
    made: dict[str, np.ndarray] = {key: np.empty(most, kind) for key, kind in kinds.items()}
    size = 0
    for low, high in pairwise(heads):
        rows = slice(*np.searchsorted(records.persons(), [low, high]))
        part = FollowUp(bare.iloc[rows], layout, None, records.persons()[rows] - low)
        theirs = slice(*np.searchsorted(person, [low, high]))
        who, given = person[theirs] - low, order[theirs]
        given = given[np.lexsort([times[given], who])]
        amounts = None if bought is None else bought[given]
        data, new = _expose(part, clock, who, times[given], supply[given] * day, grace, amounts)
        columns = {**data, **dict(zip(names, new, strict=True))}
        for key in made:
            made[key][size : size + len(data)] = columns[key]
        size += len(data)
    del table, person, times, order, supply, bought
    for values in made.values():
        values.resize(size, refcheck=False)
    source, clocks = made["lex_row"], {key: made[key] for key in records.timescales}
    data = pieces(records.data, records.layout, source, clocks, made["lex_dur"], lasts(source))
    derived = {**records.layout.derived, **dict.fromkeys(names, PURCHASES)}
    data = frame({**data, **{key: made[key] for key in names}})
    return records.with_data(data, replace(records.layout, derived=derived))


def _expose(
    records: FollowUp,
    clock: str,
    person: Ints,
    at: Floats,
    supply: Floats,
    grace: float,
    amount: Floats | None,
) -> tuple[pd.DataFrame, list[Column]]:
    """The divided records and their new columns, for purchases in order of person and time."""

    def so_far(values: Floats) -> Floats:
        return pd.Series(values).groupby(person).cumsum().to_numpy()

    # Supply ends at max(its purchase, the end of the one before) + its length.
    total = so_far(supply)
    stop = total + pd.Series(at - (total - supply)).groupby(person).cummax().to_numpy() + grace
    begins = firsts(person) | (at > np.roll(stop, 1) + tolerance(at))
    ends, since = np.roll(begins, -1), at[latest(begins)]
    spell = np.where(ends, stop - since, 0.0)
    earlier = so_far(np.where(firsts(person), 0.0, np.roll(spell, 1)))
    # Each purchase, and after it the end of use if no purchase comes in time.
    kept = np.flatnonzero(np.column_stack([begins | (amount is not None), ends]))
    purchase, stops = kept // 2, kept % 2 == 1
    moments = locate(
        records, clock, person[purchase], np.where(stops, stop[purchase], at[purchase])
    )
    divided, after = divide(records, moments.row, moments.offset)
    followed = np.append(divided.persons(), -1)[after] == person[purchase[moments.given]]
    last = carry_forward(after[followed], moments.given[followed], firsts(divided.persons()))

    def current(values: Floats) -> Floats:
        return np.append(values[purchase], 0.0)[last]

    using = np.append(~stops, False)[last]
    running = np.maximum(divided.data[clock].to_numpy() - current(since), 0.0)
    running[running < tolerance(0)] = 0.0
    new: list[Column] = [using, current(earlier) + np.where(using, running, current(spell))]
    return divided.data, new if amount is None else [*new, current(so_far(amount))]


def _steady_clock(records: FollowUp, timescale: str | None) -> str:
    clock = records.timescale(timescale)
    if records.layout.timescales[clock] or records.data[clock].hasnans:
        raise MsmodelsError(
            f"Purchases cannot be placed on {clock!r}, which restarts or is missing in some "
            "records. Give their times on a clock that always runs, and name it in timescale=."
        )
    return clock


def _days_in_unit(records: FollowUp, clock: str, unit: str | None, dated: bool) -> float:
    if unit is not None:
        position("unit", unit, ["years"] if dated else list(_DAYS))
        return _DAYS[unit]
    start = records.data[clock].to_numpy()
    last = (start + records.data["lex_dur"].to_numpy()).max(initial=0)
    if not dated and last > LONGEST_SPAN and not on_calendar(start):
        raise MsmodelsError(
            f"days and grace are turned into years, but {clock!r} runs to {last:g}. Say what it "
            f"counts with unit=: {some(_DAYS)}."
        )
    return _DAYS["years"]


def _quantities(table: Table, spec: Any, what: str, counts: Column) -> Floats:
    column = table.values(spec, what)
    if what == "days" and column.dtype.kind == "m":
        column = column / pd.Timedelta(days=1)
    values = numeric_column(column, what)
    if (wrong := counts & ~(np.isfinite(values) & (values >= 0))).any():
        raise MsmodelsError(
            f"{what} must be known and not negative, but is {some(np.unique(values[wrong]))} in "
            f"{counted(wrong.sum(), 'purchase')} ({name_ids(table.ids[wrong])}). Fill in what is "
            "missing, and take returned packs off their purchases."
        )
    return values
