"""From a table with one row per person or spell to checked records."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from msmodels._messages import counted, name_ids, unknown, warn
from msmodels.errors import MsmodelsError
from msmodels.inputs._columns import as_array
from msmodels.inputs._table import Table, as_table, read_ids
from msmodels.inputs._times import LONGEST_SPAN, holds_whole_months, on_calendar
from msmodels.lexis.construct._check import refuse_broken
from msmodels.lexis.construct._single_precision import rejoined, rounding
from msmodels.lexis.construct._states import read_states
from msmodels.lexis.records._follow_up import FollowUp, Timeline, restarting_states
from msmodels.lexis.records._frame import (
    RESERVED,
    codes,
    firsts,
    frame,
    lasts,
    latest,
    like_states,
    spare_name,
    take,
)
from msmodels.lexis.records._layout import Layout
from msmodels.lexis.records._warnings import CountedWarning, counting
from msmodels.numerics._arrays import Bools, Column, Floats, Ints
from msmodels.numerics._ties import tolerance


class Arguments(NamedTuple):
    """The arguments of `Lexis` that say how to read the rows, as given and in their order."""

    entry: Any
    exit: Any
    duration: Any
    entry_state: Any
    exit_state: Any
    id: Any
    states: Any
    censored: Any
    event: Any
    dayfirst: bool | None = None

    @property
    def not_columns(self) -> list[Hashable]:
        """States named like a column that is given as a time or the event, and so holds none."""
        times = [x for m in (self.entry, self.exit) if isinstance(m, Mapping) for x in m.values()]
        # Beside a numbered entry state, flags of 0 and 1 are states too.
        flags = [self.event] if isinstance(self.entry_state, str) and self.censored is None else []
        taken = [x for x in (*times, self.duration, *flags) if isinstance(x, str)]
        return [x for x in (self.entry_state, self.exit_state) if isinstance(x, str) and x in taken]


def assemble(data: Any, given: Arguments) -> FollowUp:
    """Records in order of person and time, as yet unchecked."""
    columns = Table(as_table(data), given.dayfirst)
    if not len(columns.data):
        raise MsmodelsError("data has no rows.")
    columns.ids = read_ids(columns, given.id)
    clocks, duration = _read_times(columns, given)
    timing = set(columns.used)
    person = pd.factorize(columns.ids)[0]
    slack = rounding if columns.single_precision else tolerance
    order, reference = _order(person, clocks, duration, slack)
    if columns.single_precision and reference is not None:
        clocks, duration = rejoined(clocks, duration, person, order, reference)
    first = np.zeros(len(order), dtype=bool)
    first[order[firsts(person[order])]] = True
    new = {"lex_id": columns.ids, **clocks, "lex_dur": duration}
    new |= read_states(
        columns,
        given.entry_state,
        given.exit_state,
        given.states,
        given.censored,
        given.event,
        first,
        given.not_columns,
    )
    every = [*new.items(), *_covariates(columns.data, clocks, timing).items()]
    layout = Layout(
        dict.fromkeys(clocks),
        frozenset(c for c, spec in given.entry.items() if isinstance(spec, Real) and spec == 0),
        id_column=given.id if isinstance(given.id, str | None) else "lex_id",
        dayfirst=given.dayfirst,
    )
    records = FollowUp(frame({name: v.take(order) for name, v in every}), layout)
    return records if first.all() else _with_restarts(records, reference)


def conclude(records: FollowUp, zero_length: str, validate: bool) -> FollowUp:
    """Check the histories while they are whole, then set the zero-length records aside."""
    if zero_length not in ("merge", "drop"):
        raise unknown("zero_length rule", zero_length, ("merge", "drop"))
    if validate:
        refuse_broken(records)
    return _set_aside_zero_length(records, merge=zero_length == "merge")


def _read_times(columns: Table, given: Arguments) -> tuple[dict[str, Floats], Floats]:
    starts = _read_timescales(columns, given.entry, "entry")
    ends = _read_timescales(columns, {} if given.exit is None else given.exit, "exit")
    lengths = {}
    if given.duration is not None:
        lengths["duration"] = _read_time(columns, given.duration, "duration")
    with np.errstate(invalid="ignore"):  # infinite times are reported by `check`
        lengths |= {f"exit on {n!r}": end - starts[n] for n, end in ends.items() if n in starts}
    if not lengths and ends:
        raise unknown("timescale in exit", next(iter(ends)), starts)
    if not lengths or not (starts or ends):
        raise MsmodelsError("Give entry on at least one timescale, and exit or duration.")
    size = np.fmax.reduce(np.abs([*starts.values(), *ends.values()]))
    slack = tolerance(size)
    length = _agreed(lengths, rounding(size) if columns.single_precision else slack, columns.ids)
    if any(f"entry on {name!r}" in columns.dated for name in starts):
        _refuse_days(length, columns.dated.isdisjoint(lengths), columns.ids)
    else:
        _check_units(columns, starts, ends, length)
    starts |= {name: end - length for name, end in ends.items() if name not in starts}
    return starts, np.where(np.abs(length) <= slack, 0.0, length)


def _read_timescales(columns: Table, specs: object, what: str) -> dict[str, Floats]:
    if not isinstance(specs, Mapping):
        raise MsmodelsError(
            f"{what} must map each timescale to its values, as in {what}={{'Age': 'age_{what}'}}."
        )
    for name in specs:
        if not isinstance(name, str) or name in RESERVED:
            raise MsmodelsError(f"{name!r} cannot name a timescale. Choose other text.")
    return {name: _read_time(columns, spec, f"{what} on {name!r}") for name, spec in specs.items()}


def _read_time(columns: Table, spec: object, what: str) -> Floats:
    """Warns where a date such as 9999-12-31 shows in the result, which it need not."""
    times = columns.times(spec, what)
    coded = (times >= 9999) & (times < 10_000)
    coded = columns.placeholders.get(what, False) | (
        coded & (coded.any() and on_calendar(times[~coded]))
    )
    if coded.any():
        usual = times[~coded & np.isfinite(times)]
        far = np.abs(times - np.median(usual)) > 100 if len(usual) else times < -LONGEST_SPAN
        if (odd := coded & (far | (times > 2099))).any():
            text = (
                "The time of " + what.replace("{", "{{").replace("}", "}}") + " rests on a date "
                "such as 9999-12-31 or 1753-01-01 in {count} ({ids}), and is taken literally. If "
                "that is a code for an unknown date or an open end, replace it, as by the study's "
                "last day."
            )
            warn(counting(text, "row", columns.ids[odd]))
    return times


def _refuse_days(length: Floats, from_numbers: bool, ids: Column) -> None:
    """Dates at entry put all clocks in years, which a count of days at exit would ignore."""
    wrong = np.isfinite(length) & (length > LONGEST_SPAN)
    if from_numbers and wrong.any():
        raise MsmodelsError(
            f"Entry is a date, but follow-up would last up to {length[wrong].max():,.0f} years "
            f"({name_ids(ids[wrong])}). All timescales need the same unit, which is years for "
            "dates. Divide days by 365.25; convert spreadsheet serial numbers with "
            "ms.decimal_year(x, origin='1899-12-30')."
        )


def _check_units(
    columns: Table, starts: Mapping[str, Floats], ends: Mapping[str, Floats], length: Floats
) -> None:
    """Numbers at entry do not say their unit, but some cannot share that of the exits."""
    long = np.isfinite(length) & (length > LONGEST_SPAN)
    for name, start in starts.items() if long.any() else ():
        dated = f"exit on {name!r}" in columns.dated and on_calendar(ends[name])
        if dated and (start[long] < 1000).any():
            raise MsmodelsError(
                f"The exit on {name!r} is a date, but its entry is no calendar year, so follow-up "
                f"would last up to {length[long].max():,.0f} years. Give both as dates, or "
                "subtract a date, as in 'left - entered'."
            )
        if ((start > 1850) & (start < 2100)).all() and (long & (start + length < 9999)).any():
            warn(
                f"The entries on {name!r} look like calendar years, but follow-up lasts over "
                f"{LONGEST_SPAN}. All timescales need the same unit: divide days by 365.25."
            )
    for name in starts.keys() & ends.keys():
        if holds_whole_months(starts[name]) and holds_whole_months(ends[name]):
            warn(
                f"The times on {name!r} look like months written as 200012, which cannot be "
                "subtracted. For years, write 'x // 100 + (x % 100 - 0.5) / 12'."
            )


def _agreed(lengths: Mapping[str, Floats], slack: Floats, ids: Column) -> Floats:
    (name, length), *others = lengths.items()
    for other, values in others:
        apart = np.abs(values - length) > slack
        if apart.any():
            raise MsmodelsError(
                f"The lengths of follow-up from {name} and from {other} disagree in "
                f"{counted(apart.sum(), 'row')} ({name_ids(ids[apart])}), by up to "
                f"{np.abs(values - length)[apart].max():.3g}. All timescales need the same unit, "
                "which is years for dates. Give only one of the two."
            )
        length = np.where(np.isnan(length), values, length)
    return length


def _order(
    person: Ints, clocks: Mapping[str, Floats], duration: Floats, margin: Callable[[Floats], Floats]
) -> tuple[Ints, str | None]:
    """Rows by person (as they first appear) and time, and the clock that orders them best."""
    if person[-1] == len(person) - 1:
        return np.arange(len(person)), None
    tried = []
    for name, start in clocks.items():
        slack = margin(np.abs(start) + np.abs(duration))
        # A zero-length record comes before a longer one that starts with it, despite rounding.
        order = np.lexsort((start + np.where(duration > 0, 2 * slack, 0), person))
        ends = (start + duration - slack)[order]
        faults = (~(start[order][1:] >= ends[:-1]) & ~firsts(person[order])[1:]).sum()
        faults += len(person) * np.isnan(start).any()
        if not faults:
            return order, name
        tried.append((faults, order, name))
    return min(tried, key=lambda attempt: attempt[0])[1:]


def _with_restarts(records: FollowUp, reference: str | None) -> FollowUp:
    """Recognise the clocks that start again from 0 on entry to some states."""
    layout = records.layout
    line = Timeline.of(FollowUp(records.data, Layout({reference: None} if reference else {})))
    clocks = {
        c: None if c == reference else restarting_states(records, line, c)
        for c in records.timescales
    }
    durations = layout.durations | {name for name, states in clocks.items() if states}
    return FollowUp(records.data, replace(layout, timescales=clocks, durations=durations))


def _covariates(
    data: pd.DataFrame, clocks: Mapping[str, Floats], timing: set[Hashable]
) -> dict[Hashable, Column]:
    """The input's columns. One that is named like a clock gives way to it."""
    kept = {}
    for name, column in data.items():
        if name not in clocks and name not in RESERVED:
            kept[name] = as_array(column)
        elif name in clocks and name not in timing and not _same(column, clocks[name]).all():
            other = spare_name(name, [*data.columns, *clocks])
            warn(f"The column {name!r} is named like a timescale, and is kept as {other!r}.")
            kept[other] = as_array(column)
    return kept


def _same(column: pd.Series, clock: Floats) -> Bools:
    numbers = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    return (numbers == clock) | (column.isna().to_numpy() & np.isnan(clock))


def _set_aside_zero_length(records: FollowUp, merge: bool) -> FollowUp:
    """Drop the records of no length. With ``merge``, their events end the record before them."""
    data = records.data
    empty = data["lex_dur"].to_numpy() == 0
    if not empty.any():
        return records
    state, following = codes(data, "lex_state"), codes(data, "lex_next").copy()
    event = data["lex_event"].to_numpy().copy()
    host = latest(~(empty & Timeline.of(records).joined))
    givers = np.flatnonzero(empty & event & ~empty[host] & merge)
    n_events, n_given = event[empty].sum(), len(givers)
    givers = givers[lasts(host[givers])]
    hosts = host[givers]
    # There and back in no time is no transition; a move within the state still is one.
    within = event & (following == state)
    event[hosts] = (following[givers] != state[hosts]) | within[givers] | within[hosts]
    following[hosts] = following[givers]
    warn(
        CountedWarning.of(
            _zero_length_warning, data["lex_id"][empty], empty.sum(), n_events, n_given
        )
    )
    kept = np.flatnonzero(~empty)
    ending = {"lex_next": like_states(data, following[kept]), "lex_event": event[kept]}
    return records.with_data(take(data, kept, ending)).with_dropped(data[empty], "zero length")


def _zero_length_warning(ids: str, count: int, events: int, given: int) -> str:
    return (
        f"{counted(count, 'record')} with {counted(events, 'event')} "
        f"{'was' if count == 1 else 'were'} set aside in .dropped, for having zero length "
        f"({ids})."
        + (f" Of the events, {given:,} now end the record before instead." if given else "")
    )
