"""Times given by person, as of events: read them, find their records, and divide those there."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd

from msmodels._messages import counted, name_ids, warn
from msmodels.errors import MsmodelsError
from msmodels.inputs._containers import to_pandas
from msmodels.inputs._table import Table, as_table, read_ids
from msmodels.inputs._times import LONGEST_SPAN, holds_whole_dates, on_calendar
from msmodels.lexis.records._follow_up import FollowUp
from msmodels.lexis.records._frame import firsts, lasts, latest, pieces
from msmodels.numerics._arrays import Bools, Floats, Ints, expand
from msmodels.numerics._ties import tolerance

#: The usual windows of days, which R adds to a date in this way.
_PLUS_DAYS = re.compile(r"\+\s*(14|28|30|60|90|180)\s*$")


@dataclass(frozen=True)
class Moments:
    """Moments up to their persons' exits, in order of person and time; tied ones as given."""

    #: Each one's position among the moments given.
    given: Ints
    #: The first record that does not end before it.
    row: Ints
    #: Time from that record's start: at most 0 if it came before; the duration if at its end.
    offset: Floats
    #: Equal for a person's moments at the same time.
    tie: Ints

    def only(self, chosen: Ints | Bools) -> "Moments":
        return Moments(*(getattr(self, field.name)[chosen] for field in fields(self)))


def locate(records: FollowUp, timescale: str, person: Ints, at: Floats) -> Moments:
    """Find when each person's clock first reaches ``at``. Missing and later times are left out."""
    start, duration = records.data[timescale].to_numpy(), records.data["lex_dur"].to_numpy()
    check_unit(records, timescale, at)
    reach = np.where(np.isnan(start), -np.inf, start + duration)
    if records.layout.timescales[timescale]:
        reach = pd.Series(reach).groupby(records.persons()).cummax().to_numpy()
    given = np.flatnonzero((person >= 0) & ~np.isnan(at))
    given = given[_in_order(person[given], at[given])]
    person, at = person[given], at[given]
    slack = tolerance(at)
    with np.errstate(invalid="ignore"):
        fresh = firsts(person) | (at - np.roll(at, 1) > slack)
    at, tie = at[latest(fresh)], np.cumsum(fresh.astype(np.intp))
    bounds = np.append(np.flatnonzero(firsts(records.persons())), len(start))
    row = _first_reaching(reach, at - slack, bounds[person], bounds[person + 1])
    inside = np.flatnonzero(row < bounds[person + 1])
    given, row, tie, at, slack = given[inside], row[inside], tie[inside], at[inside], slack[inside]
    offset = at - start[row]
    at_start, at_end = np.abs(offset) <= slack, offset >= duration[row] - slack
    offset = np.where(at_start, 0.0, np.where(at_end & (offset > 0), duration[row], offset))
    moments = Moments(given, row, offset, tie)
    return moments if fresh.all() else moments.only(_in_order(tie, given))


def _in_order(group: Ints, value: Floats | Ints) -> Ints:
    """As ``np.lexsort``, but several times faster for leaving equal values in any order."""
    size, by_value = max(len(value), 1), np.argsort(value)
    return by_value[np.sort(group[by_value] * size + np.arange(len(value))) % size]


def _first_reaching(ordered: Floats, level: Floats, low: Ints, high: Ints) -> Ints:
    """A binary search in each person's own stretch, for all persons at once."""
    open_ = np.flatnonzero(low < high)
    while len(open_):
        middle = (low[open_] + high[open_]) // 2
        below = ordered[middle] < level[open_]
        low[open_[below]], high[open_[~below]] = middle[below] + 1, middle[~below]
        open_ = open_[low[open_] < high[open_]]
    return low


def check_unit(records: FollowUp, timescale: str, at: Floats) -> None:
    """Refuse dates on a clock of ages, and the like: they would silently fall outside follow-up."""
    starts = records.data[timescale].to_numpy()
    ends = starts + records.data["lex_dur"].to_numpy()
    at, ends = at[np.isfinite(at)], ends[np.isfinite(ends)]
    if not len(at) or not len(ends):
        return
    low, high = at.min(), at.max()
    calendar = np.nanmin(starts) > 1800 and np.median(ends) < 2200
    if low > 1800 and high < 2200 and ends.max() < 200:
        remedy = "They look like dates: use the calendar clock (timescale=)."
    elif calendar and holds_whole_dates(pd.Series(at)):
        remedy = "Write dates as text, such as '2000-01-31'."
    elif calendar and low > 10_000:
        remedy = "Convert spreadsheet serial numbers with ms.decimal_year(x, origin='1899-12-30')."
    elif calendar and high < 1600 and (ends % 1).any():
        remedy = (
            "Use the clock on which they are measured (timescale=); for century month codes, "
            "write '1900 + (x - 1) / 12'."
        )
    else:
        return
    raise MsmodelsError(
        f"The times ({low:g} to {high:g}) are not on the scale of {timescale!r}, where records "
        f"end from {ends.min():g} to {ends.max():g}. {remedy}"
    )


def check_dated(records: FollowUp, timescale: str, at: Floats) -> None:
    """Times that came from dates or time spans are in years, which a clock in days is not."""
    starts = records.data[timescale].to_numpy()
    ends = starts + records.data["lex_dur"].to_numpy()
    at, ends = at[np.isfinite(at)], ends[np.isfinite(ends)]
    if not len(at) or not len(ends) or on_calendar(starts):
        return
    check_unit(records, timescale, at)
    if on_calendar(at) and np.ptp(at) < LONGEST_SPAN and (at % 1).any():
        raise MsmodelsError(
            f"The times are dates, but {timescale!r} is not in calendar years: its records end "
            f"from {ends.min():g} to {ends.max():g}. Give times on that scale, or use a calendar "
            "clock (timescale=)."
        )
    in_days = ends.max() > LONGEST_SPAN or not (ends % 1).any()
    if in_days and 0 < np.median(at) * LONGEST_SPAN < ends.max():
        days = at * 365.25
        if np.abs(days - np.rint(days)).max() < 1e-6 and (np.abs(at - np.rint(at)) > 1e-6).any():
            warn(
                f"The times come from dates or time spans, and so are in years, but {timescale!r} "
                "looks like a count of days. If it is, multiply them by 365.25."
            )


def divide(records: FollowUp, row: Ints, offset: Floats) -> tuple[FollowUp, Ints]:
    """Divide the records at ordered moments; also give the piece that follows each moment."""
    duration = records.data["lex_dur"].to_numpy()
    inner = (offset > 0) & (offset < duration[row])
    fresh = inner & (firsts(row) | firsts(offset))
    counts = np.bincount(row[fresh], minlength=len(duration)) + 1
    rows, rank = expand(counts)
    begins = np.zeros(len(rows))
    begins[rank > 0] = offset[fresh]
    final = lasts(rows)
    lengths = np.where(final, duration[rows], np.roll(begins, -1)) - begins
    clocks = {name: records.data[name].to_numpy()[rows] + begins for name in records.timescales}
    del counts, rank, begins  # the copy that follows is the peak of memory
    data = pieces(records.data, records.layout, rows, clocks, lengths, final)
    after = row + np.cumsum(fresh) + (~inner & (offset > 0))
    return records.with_data(data, person=records.persons()[rows]), after


def person_times(
    records: FollowUp, timescale: str, spec: Any, what: str, dayfirst: bool | None
) -> Floats:
    """One time per person: from a column, expression, number, array, or a Series by id."""
    columns = records.table(dayfirst)
    times = _person_times(records, columns, spec, what)
    if columns.from_dates:
        check_dated(records, timescale, times)
        days = _PLUS_DAYS.search(spec) if isinstance(spec, str) else None
        if days and _all_beyond(records, timescale, times):
            warn(
                f"{spec!r} adds {days[1]} years to a date, which is past all follow-up. For days, "
                f"write {days[1]} / 365.25."
            )
    return times


def _all_beyond(records: FollowUp, timescale: str, times: Floats) -> bool:
    last = (records.data[timescale] + records.data["lex_dur"]).max()
    return bool((times > last).any() and not (times <= last).any())


def _person_times(records: FollowUp, columns: Table, spec: Any, what: str) -> Floats:
    person = records.persons()
    size = len(first := np.flatnonzero(firsts(person)))
    spec = pd.Series(spec).rename_axis("id") if isinstance(spec, Mapping) else spec
    if isinstance(spec, pd.Series) and not spec.index.is_(records.data.index):
        return _times_by_id(records, columns, spec, what)
    if pd.api.types.is_list_like(spec) and len(spec) == size != len(person):
        spec = pd.Series(to_pandas(spec)).array.take(person)
    times = columns.times(spec, what)
    if size == len(person):
        return times
    low, high = np.fmin.reduceat(times, first), np.fmax.reduceat(times, first)
    varies = high > low + tolerance(low)
    if varies.any():
        raise MsmodelsError(
            f"{what} must be one time per person, but varies within "
            f"{name_ids(records.person_ids()[varies])}. For repeated events use add_events."
        )
    return low


def _times_by_id(records: FollowUp, columns: Table, series: pd.Series, what: str) -> Floats:
    ids, index = records.person_ids(), series.index
    row_numbers = index.name is None and index.equals(pd.RangeIndex(len(index)))
    named_ids = records.layout.id_column is not None
    known = pd.Index(ids, tupleize_cols=False)
    unmatched = not index.isin(known).all() and (
        named_ids or len(index) in (len(records.data), len(known)) or not known.isin(index).all()
    )
    # With ids out of order, it would matter whether these are ids or the numbers of the persons.
    shuffled = len(index) == len(known) and not index.equals(known)
    if row_numbers and (unmatched or shuffled):
        raise MsmodelsError(
            f"{what} is a Series, which is matched by id, but its index holds row numbers. "
            "Index it by id (and name the index), or pass a column name."
        )
    if (years := columns.years(series)) is not series:
        columns.from_dates.add(what)
    values = Table(series.to_frame(), ids=index).times(years, what)
    given = ~np.isnan(values)
    if index[given].has_duplicates:
        raise MsmodelsError(
            f"{what} has several times for {name_ids(index[given][index[given].duplicated()])}. "
            "For repeated events use add_events."
        )
    person = records.find_persons(index[given], index.name, what)
    times = np.full(len(ids), np.nan)
    times[person[person >= 0]] = values[given][person >= 0]
    return times


def marked(size: int, rows: Ints, values: Ints) -> Ints:
    """For each record the last of its values, or -1. ``rows`` are in order."""
    marks: Ints = np.full(size, -1, np.int32 if values.max(initial=0) < 2**31 else np.intp)
    last = lasts(rows)
    marks[rows[last]] = values[last]
    return marks


def carry_forward(rows: Ints, values: Ints, first: Bools) -> Ints:
    """For each record the person's latest value, or -1."""
    marks = marked(len(first), rows, values)
    return marks[latest(first | (marks >= 0))]


def read_dated(
    records: FollowUp,
    timescale: str,
    table: Any,
    at: Any,
    id: Any,
    what: str,
    dayfirst: bool | None,
) -> tuple[Table, Ints, Floats]:
    """A table with any number of dated rows per person: its columns, persons and times."""
    dayfirst = records.layout.dayfirst if dayfirst is None else dayfirst
    columns = Table(as_table(table, what), dayfirst, beside=records.data)
    if id is None:
        names = [*columns.data.columns, *columns.data.index.names]
        id = next((n for n in ("lex_id", records.layout.id_column) if n and n in names), None)
    if id is None:
        raise MsmodelsError(f"Name the column of {what} that holds the persons' ids, with id=.")
    columns.ids = read_ids(columns, id)
    times = columns.times(at, "at")
    if columns.from_dates:
        check_dated(records, timescale, times)
    if np.isnan(times).any():
        warn(
            f"{counted(np.isnan(times).sum(), 'row')} of {what} had no time, and no effect "
            f"({name_ids(columns.ids[np.isnan(times)])})."
        )
    return columns, records.find_persons(columns.ids, id, what), times
