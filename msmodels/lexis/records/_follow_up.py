"""`FollowUp`, the value that operations take and return, and the `Timeline` of its histories."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from msmodels._messages import counted, name_ids, some, unknown, warn
from msmodels.errors import MsmodelsError
from msmodels.inputs._columns import as_array
from msmodels.inputs._containers import plain
from msmodels.inputs._states import State
from msmodels.inputs._table import Table
from msmodels.lexis.records._frame import codes, firsts, latest, running_total
from msmodels.lexis.records._layout import Layout
from msmodels.numerics._arrays import Bools, Column, Floats, Ints
from msmodels.numerics._ties import tolerance


@dataclass(eq=False)
class FollowUp:
    """Records in memory, in order of person and time. Making one checks and copies nothing."""

    data: pd.DataFrame
    layout: Layout
    #: The records that were dropped, with ``lex_reason``, if there are any.
    set_aside: pd.DataFrame | None = None
    _person: Ints | None = field(default=None, repr=False)

    def __len__(self) -> int:
        return len(self.data)

    def with_data(
        self, data: pd.DataFrame, layout: Layout | None = None, person: Ints | None = None
    ) -> "FollowUp":
        """What an operation made of these records. ``person``, if known, is their `persons`."""
        return FollowUp(data, layout or self.layout, self.set_aside, person)

    def with_dropped(self, data: pd.DataFrame, reason: str) -> "FollowUp":
        if not len(data):
            return self
        parts = [self.set_aside, data.assign(lex_reason=reason)]
        return replace(self, set_aside=pd.concat(parts, ignore_index=True))

    @property
    def dropped(self) -> pd.DataFrame:
        none = self.set_aside is None
        return self.data.iloc[:0].assign(lex_reason="") if none else self.set_aside

    @property
    def states(self) -> list[State]:
        return self.data["lex_state"].dtype.categories.tolist()

    @property
    def absorbing(self) -> tuple[State, ...]:
        if self.layout.absorbing is not None:
            return self.layout.absorbing
        states = self.states
        followed = np.bincount(codes(self.data, "lex_state"), minlength=len(states))
        return tuple(state for state, n in zip(states, followed, strict=True) if not n)

    @property
    def stacked(self) -> bool:
        return "lex_target" in self.data.columns

    def refuse_stacked(self, what: str) -> None:
        if self.stacked:
            raise MsmodelsError(
                f"{what} cannot use stacked records, which repeat person-time for each possible "
                "transition. Use the Lexis from before .stack(), and stack last."
            )

    @property
    def timescales(self) -> list[str]:
        return list(self.layout.timescales)

    def timescale(self, name: str | None) -> str:
        """The named timescale, checked; by default the first."""
        if name is not None and name not in self.timescales:
            raise unknown("timescale", name, self.timescales)
        return self.timescales[0] if name is None else name

    def reference_timescale(self) -> str | None:
        """The first timescale that never restarts and is never missing."""
        plain = (name for name, states in self.layout.timescales.items() if not states)
        return next((name for name in plain if not self.data[name].hasnans), None)

    def elapsed(self) -> Floats:
        """Each record's start, as time since the person's entry."""
        first, reference = firsts(self.persons()), self.reference_timescale()
        with np.errstate(invalid="ignore"):  # infinite times are for `check` to report
            if reference is not None:
                values = self.data[reference].to_numpy(dtype=float)
                return values - values[first][self.persons()]
            steps = np.roll(self.data["lex_dur"].to_numpy(), 1)
            for name in reversed(self.timescales):  # a timescale that someone has shows their gaps
                if not self.layout.timescales[name]:
                    step = np.diff(self.data[name].to_numpy(dtype=float), prepend=np.nan)
                    steps = np.where(np.isnan(step), steps, step)
        return pd.Series(np.where(first, 0.0, steps)).groupby(self.persons()).cumsum().to_numpy()

    def persons(self) -> Ints:
        """Each record's person, numbered from 0. Shared: do not write to it."""
        if self._person is None or len(self._person) != len(self.data):
            ids = as_array(self.data["lex_id"])
            ids = ids if isinstance(ids, np.ndarray) else pd.factorize(ids)[0]
            self._person = np.cumsum(firsts(ids), dtype=np.intp) - 1
        return self._person

    def person_ids(self) -> Column:
        return as_array(self.data["lex_id"])[firsts(self.persons())]

    def table(self, dayfirst: bool | None = None) -> Table:
        """The reader of users' column names, expressions and arrays, with one value per record."""
        dayfirst = self.layout.dayfirst if dayfirst is None else dayfirst
        ids = as_array(self.data["lex_id"])
        return Table(self.data, dayfirst, ids, match=self.by_record, timescales=self.timescales)

    def values(self, spec: Any, what: str = "values") -> np.ndarray:
        """One value per record, from a column name, an expression, an array or a number."""
        values = plain(self.table().values(spec, what))
        if values.dtype.kind in "mM":
            raise MsmodelsError(
                f"A date or time span is not a number, as {what} must be. Convert dates with "
                "ms.decimal_year, and divide time spans by pd.Timedelta(days=365.25) for years."
            )
        if values.dtype.kind in "fiub" and not isinstance(values.dtype, np.dtype):
            return values.to_numpy(dtype=float, na_value=np.nan)
        return values.to_numpy()

    def find_persons(self, ids: Column | pd.Index, name: object, what: str) -> Ints:
        """The person that each id names, or -1. Warns of ids that were never in the records."""
        if self.layout.id_column == "lex_source" and not (
            isinstance(name, str) and name == "lex_id"
        ):
            raise MsmodelsError(
                f"Resampled persons have new ids, so {what} cannot be matched to them. Do this "
                "before resampling, or name the ids 'lex_id' if they are the new ones."
            )
        known, ids = (
            pd.Index(self.person_ids(), tupleize_cols=False),
            pd.Index(ids, tupleize_cols=False),
        )
        if ids.hasnans:
            rows = counted(ids.isna().sum(), "row")
            raise MsmodelsError(f"The id is missing in {rows} of {what}.")
        if known.dtype != ids.dtype:  # as objects, so that 2**53 + 1 is not rounded on the way
            known, ids = known.astype(object), ids.astype(object)
        person = known.get_indexer(ids)
        unmatched = ids[person < 0]
        unmatched = unmatched[~unmatched.isin(self.dropped["lex_id"])]
        if len(unmatched) and len(unmatched) == len(ids):
            raise MsmodelsError(
                f"None of the ids in {what} ({some(ids[:3])}) is among the records' "
                f"({some(known[:3])}). Check that their types agree."
            )
        if len(unmatched):
            warn(
                f"{counted(len(unmatched), 'row')} of {what} matched no person in the records, "
                f"and had no effect ({name_ids(unmatched)})."
            )
        return person

    def by_record(self, series: pd.Series, what: str) -> pd.Series:
        """One value per record, from a Series computed from ``data`` or indexed by id.

        A Series may come from the records, whose index numbers them, or from the table behind them,
        whose index holds the ids by default. Both are often 0, 1, 2, ..., and a wrong guess would
        go unnoticed.
        """
        index, records = series.index, self.data.index
        if index.is_(records):
            return series
        ids = pd.Index(self.person_ids(), tupleize_cols=False)
        if _numbers_rows(index) and not index.equals(ids):
            like_records = len(index) == len(records)
            like_ids = len(index) == len(ids) and ids.isin(index).all()
            named = self.layout.id_column is not None
            # Rows with named ids have been put in order of person and time.
            unmoved = not named or (len(ids) == len(records) and index.is_monotonic_increasing)
            if like_records:
                aligned = series.reindex(records)
                if (unmoved and not like_ids) or aligned.equals(self.data.get(series.name)):
                    return aligned
            if named or not (like_ids and ids.is_monotonic_increasing):
                raise MsmodelsError(
                    f"{what} is a Series whose index holds row numbers, which could be those of "
                    "the records or of another table. Pass a column name, or index it by id and "
                    "name the index."
                )
        self.find_persons(ids[:0], index.name, what)  # refuses resampled persons' old ids
        if not (index.is_unique and ids.isin(index).all()):
            wrong = ids[~ids.isin(index)] if index.is_unique else index[index.duplicated()]
            raise MsmodelsError(
                f"{what} is a Series, so it is matched by label, but its index does not hold each "
                f"id once (see {some(wrong)}). Pass a column name, or an array in the order of "
                "lex.data."
            )
        return series.reindex(ids).iloc[self.persons()].set_axis(records)


def _numbers_rows(index: pd.Index) -> bool:
    if index.name is not None or index.dtype.kind not in "iu" or not len(index):
        return False
    return bool(index.min() == 0 and index.max() == len(index) - 1 and index.is_unique)


@dataclass(frozen=True)
class Timeline:
    """How each record lies after the one before it."""

    first: Bools
    #: The record's start, as time since the person's entry.
    elapsed: Floats
    #: Time since the end of the record before: negative if they overlap, 0 for a first record.
    gap: Floats
    tolerance: Floats

    @classmethod
    def of(cls, records: FollowUp) -> "Timeline":
        first, elapsed = firsts(records.persons()), records.elapsed()
        gap = elapsed - np.roll(elapsed + records.data["lex_dur"].to_numpy(), 1)
        clock = records.reference_timescale()
        slack = tolerance(elapsed if clock is None else records.data[clock].to_numpy())
        return cls(first, elapsed, np.where(first | (np.abs(gap) <= slack), 0.0, gap), slack)

    @property
    def joined(self) -> Bools:
        """Whether a record begins just as the person's previous one ends."""
        return ~self.first & (self.gap == 0)

    def entries(self, data: pd.DataFrame, states: tuple[State, ...] | None) -> Bools:
        """Whether the person's previous record ended in a transition into one of the states."""
        chosen = np.array([s in (states or ()) for s in data["lex_next"].cat.categories], bool)
        ends = data["lex_event"].to_numpy() & chosen[codes(data, "lex_next")]
        return np.roll(ends, 1) & ~self.first

    def jumps(self, clock: Floats, entries: Bools) -> Bools:
        """Where a clock has neither run on from the record before nor restarted at an entry."""
        ran_on = np.roll(clock, 1) + (self.elapsed - np.roll(self.elapsed, 1))
        return ~self.first & ~self._equal(clock, np.where(entries, self.gap, ran_on))

    def retrace(
        self, clock: Floats, before: Bools, now: Bools, unseen: Floats | float = np.nan
    ) -> Floats:
        """A restarting clock, after its entries have changed from ``before`` to ``now``.

        Restarts outside follow-up are kept. ``unseen`` adds more: the time since each, at the
        record that follows it.
        """
        new = bool(np.isnan(clock).all()) and not before.any()
        kept = self.first if new else self.first | self.jumps(clock, before)
        base = np.where(now, self.gap, np.nan)
        np.fmin(base, unseen, out=base)
        source = latest(kept | ~np.isnan(base))
        np.fmin(base, clock, out=base, where=kept)
        traced = self.elapsed - self.elapsed[source]
        traced += base[source]
        return traced if new else np.where(self._equal(clock, traced) & ~now, clock, traced)

    def recount(self, count: Ints, before: Bools, now: Bools) -> Ints:
        """A count of transitions, after its entries have changed from ``before`` to ``now``."""
        return count + running_total(now.astype(np.intp) - before, self.first)

    def _equal(self, a: Floats, b: Floats) -> Bools:
        slack = np.maximum(self.tolerance, tolerance(a))
        return (np.abs(a - b) <= 2 * slack) | (np.isnan(a) & np.isnan(b))


def restarting_states(records: FollowUp, line: Timeline, clock: str) -> tuple[State, ...] | None:
    """The states at every entry to which a clock is 0, if it does not simply run on."""
    values, state = records.data[clock].to_numpy(), codes(records.data, "lex_state")
    entered = line.entries(records.data, tuple(records.states)) & line.joined
    jumps = line.jumps(values, np.zeros_like(entered))
    at_zero = np.abs(values) <= line.tolerance
    found = np.setdiff1d(state[entered & jumps], state[entered & ~at_zero])
    return tuple(records.states[i] for i in found) or None
