"""Moments in persons' follow-up: whose they are, where they fall, and division of records there."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from msmodels._messages import some, warn
from msmodels.errors import MsmodelsError
from msmodels.inputs._table import Columns, as_frame, read_ids
from msmodels.lexis.records._frame import counted, firsts, lasts, latest, name_ids, pieces, raw
from msmodels.numerics._arrays import Bools, Floats, Ints, expand
from msmodels.numerics._ties import tolerance

if TYPE_CHECKING:
    from msmodels.lexis._lexis import Lexis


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

    def only(self, chosen: Any) -> "Moments":
        return Moments(*(getattr(self, field.name)[chosen] for field in fields(self)))


def locate(lex: "Lexis", timescale: str, person: Ints, at: Floats) -> Moments:
    """Find when each person's clock first reaches ``at``. Missing and later times are left out."""
    start, duration = lex.data[timescale].to_numpy(), lex.data["lex_dur"].to_numpy()
    check_unit(lex, timescale, at)
    reach = np.where(np.isnan(start), -np.inf, start + duration)
    if lex._layout.timescales[timescale]:
        reach = pd.Series(reach).groupby(lex._persons()).cummax().to_numpy()
    given = np.flatnonzero((person >= 0) & ~np.isnan(at))
    given = given[_in_order(person[given], at[given])]
    person, at = person[given], at[given]
    slack = tolerance(at)
    with np.errstate(invalid="ignore"):
        fresh = firsts(person) | (at - np.roll(at, 1) > slack)
    at, tie = at[latest(fresh)], np.cumsum(fresh.astype(np.intp))
    bounds = np.append(np.flatnonzero(firsts(lex._persons())), len(start))
    row = _first_reaching(reach, at - slack, bounds[person], bounds[person + 1])
    inside = np.flatnonzero(row < bounds[person + 1])
    given, row, tie, at, slack = given[inside], row[inside], tie[inside], at[inside], slack[inside]
    offset = at - start[row]
    at_start, at_end = np.abs(offset) <= slack, offset >= duration[row] - slack
    offset = np.where(at_start, 0.0, np.where(at_end & (offset > 0), duration[row], offset))
    moments = Moments(given, row, offset, tie)
    return moments if fresh.all() else moments.only(_in_order(tie, given))


def _in_order(group: Ints, value: Any) -> Ints:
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


def check_unit(lex: "Lexis", timescale: str, at: Floats) -> None:
    """Refuse dates on a clock of ages, and the like: they would silently fall outside follow-up."""
    starts = lex.data[timescale].to_numpy()
    ends = starts + lex.data["lex_dur"].to_numpy()
    at, ends = at[np.isfinite(at)], ends[np.isfinite(ends)]
    if not len(at) or not len(ends):
        return
    low, high = at.min(), at.max()
    on_calendar = np.nanmin(starts) > 1800 and ends.max() < 2200
    if low > 1800 and high < 2200 and ends.max() < 200:
        remedy = "They look like dates: use the calendar clock (timescale=)."
    elif on_calendar and low > 10_000:
        remedy = "Convert spreadsheet serial numbers with ms.decimal_year(x, origin='1899-12-30')."
    elif on_calendar and high < 1600 and (ends % 1).any():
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


def divide(lex: "Lexis", row: Ints, offset: Floats) -> tuple["Lexis", Ints]:
    """Divide the records at ordered moments; also give the piece that follows each moment."""
    duration = lex.data["lex_dur"].to_numpy()
    inner = (offset > 0) & (offset < duration[row])
    fresh = inner & (firsts(row) | firsts(offset))
    counts = np.bincount(row[fresh], minlength=len(duration)) + 1
    rows, rank = expand(counts)
    begins = np.zeros(len(rows))
    begins[rank > 0] = offset[fresh]
    final = lasts(rows)
    lengths = np.where(final, duration[rows], np.roll(begins, -1)) - begins
    clocks = {name: lex.data[name].to_numpy()[rows] + begins for name in lex.timescales}
    divided = lex._with(pieces(lex.data, rows, clocks, lengths, final))
    return divided._of_persons(lex._persons()[rows]), row + np.cumsum(fresh) + (
        ~inner & (offset > 0)
    )


def person_ids(lex: "Lexis") -> Any:
    return raw(lex.data["lex_id"])[firsts(lex._persons())]


def find_persons(lex: "Lexis", ids: Any, name: Any, what: str) -> Ints:
    """The person that each id names, or -1. Ids that were never in the records are reported."""
    if lex._layout.id_column == "lex_source" and not (isinstance(name, str) and name == "lex_id"):
        raise MsmodelsError(
            f"Resampled persons have new ids, so {what} cannot be matched to them. Do this before "
            "resampling, or name the ids 'lex_id' if they are the new ones."
        )
    known, ids = pd.Index(person_ids(lex), tupleize_cols=False), pd.Index(ids, tupleize_cols=False)
    if ids.hasnans:
        raise MsmodelsError(f"The id is missing in {counted(ids.isna().sum(), 'row')} of {what}.")
    if known.dtype != ids.dtype:  # as objects, so that 2**53 + 1 is not rounded on the way
        known, ids = known.astype(object), ids.astype(object)
    person = known.get_indexer(ids)
    strangers = ids[person < 0]
    strangers = strangers[~strangers.isin(lex.dropped["lex_id"])]
    if len(strangers) and len(strangers) == len(ids):
        raise MsmodelsError(
            f"None of the ids in {what} ({some(ids[:3])}) is among the records' "
            f"({some(known[:3])}). Check that their types agree."
        )
    if len(strangers):
        warn(
            f"{counted(len(strangers), 'row')} of {what} matched no person in the records, and "
            f"had no effect ({name_ids(strangers)})."
        )
    return person


def person_times(lex: "Lexis", spec: Any, what: str, dayfirst: bool | None) -> Floats:
    """One time per person: from a column, expression, number, array, or a Series by id."""
    columns, person = lex._columns(dayfirst), lex._persons()
    size = len(first := np.flatnonzero(firsts(person)))
    spec = pd.Series(spec).rename_axis("id") if isinstance(spec, Mapping) else spec
    if isinstance(spec, pd.Series) and not spec.index.is_(lex.data.index):
        return _times_by_id(lex, columns, spec, what)
    if pd.api.types.is_list_like(spec) and len(spec) == size != len(person):
        spec = pd.Series(spec).array.take(person)
    times = columns.times(spec, what)
    if size == len(person):
        return times
    low, high = np.fmin.reduceat(times, first), np.fmax.reduceat(times, first)
    varies = high > low + tolerance(low)
    if varies.any():
        raise MsmodelsError(
            f"{what} must be one time per person, but varies within "
            f"{name_ids(person_ids(lex)[varies])}. For repeated events use add_events."
        )
    return low


def _times_by_id(lex: "Lexis", columns: Columns, series: pd.Series, what: str) -> Floats:
    ids, index = person_ids(lex), series.index
    row_numbers = index.name is None and index.equals(pd.RangeIndex(len(index)))
    named_ids = lex._layout.id_column is not None
    own = pd.Index(ids, tupleize_cols=False)
    strange = not index.isin(own).all() and (
        named_ids or len(index) in (len(lex.data), len(own)) or not own.isin(index).all()
    )
    # With ids out of order, it would matter whether these are ids or the numbers of the persons.
    shuffled = len(index) == len(own) and not index.equals(own)
    if row_numbers and (strange or shuffled):
        raise MsmodelsError(
            f"{what} is a Series, which is matched by id, but its index holds row numbers. "
            "Index it by id (and name the index), or pass a column name."
        )
    values = Columns(series.to_frame(), ids=index).times(columns.years(series), what)
    given = ~np.isnan(values)
    if index[given].has_duplicates:
        raise MsmodelsError(
            f"{what} has several times for {name_ids(index[given][index[given].duplicated()])}. "
            "For repeated events use add_events."
        )
    person = find_persons(lex, index[given], index.name, what)
    times = np.full(len(ids), np.nan)
    times[person[person >= 0]] = values[given][person >= 0]
    return times


def held(marks: Ints, first: Bools) -> Ints:
    """Carry each mark (-1 is none) forward through the person's records."""
    return marks[latest(first | (marks >= 0))]


def read_dated(
    lex: "Lexis", table: Any, at: Any, id: Any, what: str, dayfirst: bool | None
) -> tuple[Columns, Ints, Floats]:
    """A table with any number of dated rows per person: its columns, persons and times."""
    dayfirst = lex._layout.dayfirst if dayfirst is None else dayfirst
    columns = Columns(as_frame(table, what), dayfirst, beside=lex.data)
    if id is None:
        names = [*columns.data.columns, *columns.data.index.names]
        id = next((n for n in ("lex_id", lex._layout.id_column) if n and n in names), None)
    if id is None:
        raise MsmodelsError(f"Name the column of {what} that holds the persons' ids, with id=.")
    columns.ids = read_ids(columns, id)
    times = columns.times(at, "at")
    if np.isnan(times).any():
        warn(
            f"{counted(np.isnan(times).sum(), 'row')} of {what} had no time, and no effect "
            f"({name_ids(columns.ids[np.isnan(times)])})."
        )
    return columns, find_persons(lex, columns.ids, id, what), times
