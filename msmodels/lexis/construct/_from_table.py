"""From a table with one row per person or spell to checked records."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from msmodels._messages import unknown, warn
from msmodels.errors import MsmodelsError
from msmodels.inputs._query import LONGEST_SPAN
from msmodels.inputs._table import Columns, as_frame, read_ids
from msmodels.lexis.construct._check import refuse_broken
from msmodels.lexis.construct._states import read_states
from msmodels.lexis.construct._zero_length import set_aside
from msmodels.lexis.records._frame import (
    RESERVED,
    counted,
    firsts,
    frame,
    name_ids,
    raw,
    spare_name,
)
from msmodels.lexis.records._history import Timeline, restarting_states
from msmodels.lexis.records._layout import Layout
from msmodels.numerics._arrays import Bools, Floats, Ints
from msmodels.numerics._ties import tolerance

if TYPE_CHECKING:
    from msmodels.lexis._lexis import Lexis


def assemble(
    cls: type["Lexis"],
    table: Any,
    times: tuple[Any, Any, Any],
    states: tuple[Any, Any, Any, Any, Any],
    id: Any,
    dayfirst: bool | None,
) -> "Lexis":
    """Ordered but unchecked records, from (entry, exit, duration) and `read_states`' arguments."""
    columns = Columns(as_frame(table), dayfirst)
    if not len(columns.data):
        raise MsmodelsError("data has no rows.")
    columns.ids = read_ids(columns, id)
    clocks, duration = _read_times(columns, *times)
    timing = set(columns.used)
    person = pd.factorize(columns.ids)[0]
    order, steady = _order(person, clocks, duration)
    first = np.zeros(len(order), dtype=bool)
    first[order[firsts(person[order])]] = True
    own = {"lex_id": columns.ids, **clocks, "lex_dur": duration}
    own |= read_states(columns, *states, first)
    own |= _covariates(columns.data, clocks, timing)
    layout = Layout(
        dict.fromkeys(clocks),
        frozenset(name for name, spec in times[0].items() if isinstance(spec, Real) and spec == 0),
        id_column=None if id is None else id if isinstance(id, str) else "lex_id",
        dayfirst=dayfirst,
    )
    lex = cls._from_records(frame({name: v.take(order) for name, v in own.items()}), layout)
    return lex if first.all() else _with_restarts(lex, steady)


def conclude(lex: "Lexis", zero_length: str, validate: bool) -> "Lexis":
    """Check the histories while they are whole, then set the zero-length records aside."""
    if zero_length not in ("merge", "drop"):
        raise unknown("zero_length rule", zero_length, ("merge", "drop"))
    if validate:
        refuse_broken(lex)
    return set_aside(lex, merge=zero_length == "merge")


def _read_times(
    columns: Columns, entry: Any, exit: Any, duration: Any
) -> tuple[dict[str, Floats], Floats]:
    starts = _read_clocks(columns, entry, "entry")
    ends = _read_clocks(columns, {} if exit is None else exit, "exit")
    lengths = {}
    if duration is not None:
        lengths["duration"] = columns.times(duration, "duration")
    with np.errstate(invalid="ignore"):  # infinite times are reported by the audit
        lengths |= {f"exit on {n!r}": end - starts[n] for n, end in ends.items() if n in starts}
    if not lengths and ends:
        raise unknown("timescale in exit", next(iter(ends)), starts)
    if not lengths or not (starts or ends):
        raise MsmodelsError("Give entry on at least one timescale, and exit or duration.")
    slack = tolerance(np.fmax.reduce(np.abs([*starts.values(), *ends.values()])))
    length = _agreed(lengths, slack, columns.ids)
    if any(f"entry on {name!r}" in columns.dated for name in starts):
        _refuse_days(length, columns.dated.isdisjoint(lengths), columns.ids)
    starts |= {name: end - length for name, end in ends.items() if name not in starts}
    return starts, np.where(np.abs(length) <= slack, 0.0, length)


def _read_clocks(columns: Columns, specs: Any, what: str) -> dict[str, Floats]:
    if not isinstance(specs, Mapping):
        raise MsmodelsError(
            f"{what} must map each timescale to its values, as in {what}={{'Age': 'age_{what}'}}."
        )
    for name in specs:
        if not isinstance(name, str) or name in RESERVED:
            raise MsmodelsError(f"{name!r} cannot name a timescale. Choose other text.")
    return {name: columns.times(spec, f"{what} on {name!r}") for name, spec in specs.items()}


def _refuse_days(length: Floats, from_numbers: bool, ids: Any) -> None:
    """Dates at entry put all clocks in years, which a count of days at exit would ignore."""
    wrong = np.isfinite(length) & (length > LONGEST_SPAN)
    if from_numbers and wrong.any():
        raise MsmodelsError(
            f"Entry is a date, but follow-up would last up to {length[wrong].max():,.0f} years "
            f"({name_ids(ids[wrong])}). All timescales need the same unit, which is years for "
            "dates. Divide days by 365.25; convert spreadsheet serial numbers with "
            "ms.decimal_year(x, origin='1899-12-30')."
        )


def _agreed(lengths: Mapping[str, Floats], slack: Floats, ids: Any) -> Floats:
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


def _order(person: Ints, clocks: Mapping[str, Floats], duration: Floats) -> tuple[Ints, str | None]:
    """Rows by person (as they first appear) and time, and the clock that orders them best."""
    if person[-1] == len(person) - 1:
        return np.arange(len(person)), None
    tried = []
    for name, start in clocks.items():
        slack = tolerance(start)
        # A zero-length record comes before a longer one that starts with it, despite rounding.
        order = np.lexsort((start + np.where(duration > 0, 2 * slack, 0), person))
        ends = (start + duration - slack)[order]
        faults = (~(start[order][1:] >= ends[:-1]) & ~firsts(person[order])[1:]).sum()
        faults += len(person) * np.isnan(start).any()
        if not faults:
            return order, name
        tried.append((faults, order, name))
    return min(tried, key=lambda attempt: attempt[0])[1:]


def _with_restarts(lex: "Lexis", steady: str | None) -> "Lexis":
    """Recognise the clocks that start again from 0 on entry to some states."""
    layout = lex._layout
    line = Timeline.of(lex._with(lex.data, timescales={steady: None}))
    clocks = {c: None if c == steady else restarting_states(lex, line, c) for c in lex.timescales}
    durations = layout.durations | {name for name, states in clocks.items() if states}
    return lex._from_records(lex.data, replace(layout, timescales=clocks, durations=durations))


def _covariates(data: pd.DataFrame, clocks: Mapping[str, Floats], timing: set) -> dict[Any, Any]:
    """The input's columns. One that is named like a clock gives way to it."""
    kept = {}
    for name, column in data.items():
        if name not in clocks and name not in RESERVED:
            kept[name] = raw(column)
        elif name in clocks and name not in timing and not _same(column, clocks[name]).all():
            other = spare_name(name, [*data.columns, *clocks])
            warn(f"The column {name!r} is named like a timescale, and is kept as {other!r}.")
            kept[other] = raw(column)
    return kept


def _same(column: pd.Series, clock: Floats) -> Bools:
    numbers = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    return (numbers == clock) | (column.isna().to_numpy() & np.isnan(clock))
