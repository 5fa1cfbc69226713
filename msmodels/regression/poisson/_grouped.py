"""Grouped counts: a plain table of events and time at risk, in place of records.

A cell with D events in the time Y has the likelihood of D records of length Y / D that each end in
one. It goes to the Poisson likelihood as one such record, with the weight D.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Unpack

import numpy as np
import pandas as pd
from scipy import special

from msmodels._messages import counted, some, unknown
from msmodels.errors import MsmodelsError
from msmodels.formula._expression import Expression
from msmodels.formula._starts import RecordStarts
from msmodels.formula._training import Training
from msmodels.inputs._columns import as_array, numeric_column, text_to_categorical
from msmodels.inputs._states import as_state, listed
from msmodels.inputs._table import Table, as_table, with_index_columns
from msmodels.lexis._lexis import Lexis, check_lexis
from msmodels.lexis.records._layout import Layout
from msmodels.numerics._arrays import Bools, Floats
from msmodels.regression.base._sample import Options, Sample, Source, WeightedRecords, spread

#: Knots are placed among at most so many events, evenly chosen.
_MOST_EVENTS = 2_000_000


class _Training(Training):
    def runs(self, expression: Expression) -> bool:
        return False


@dataclass(frozen=True, eq=False, kw_only=True)
class Counts(Sample):
    """A record for each cell with time at risk. ``lex_id`` is its label and ``lex_dur`` that time.

    The timescales stand still within a cell.
    """

    has_entries = False

    events: Floats
    #: The column of events.
    name: str
    #: Whether the user said which columns are timescales, if only that none is.
    declared: bool

    @property
    def outcome(self) -> str:
        return super().outcome or self.name

    @property
    def counts(self) -> Floats:
        return self.events

    @property
    def elapsed(self) -> Floats:
        return np.zeros(self.size)

    @property
    def starts(self) -> RecordStarts:
        return RecordStarts(self.data, ())

    @property
    def training(self) -> Callable[..., Training]:
        return _Training

    @property
    def constant(self) -> float:
        """What turns the log-likelihood of its `arrays` as counts into that of the cells."""
        return float(
            (special.xlogy(self.events, self.events) - special.gammaln(self.events + 1)).sum()
        )

    def arrays(self, columns: Collection[str], with_offset: bool) -> WeightedRecords:
        weights = np.where(self.event, self.events, 1.0)
        records = super().arrays(columns, with_offset)
        return replace(records, weights=weights, duration=self.duration / weights)

    def _span(self, name: str) -> tuple[float, float]:
        """The outer cells reach as far beyond their midpoints as halfway to their neighbours."""
        values = np.unique(self.data[name].dropna())
        if name not in self.layout.timescales or len(values) < 2:
            return super()._span(name)
        return (3 * values[0] - values[1]) / 2, (3 * values[-1] - values[-2]) / 2

    def at_events(self) -> pd.DataFrame:
        """A row for each event, with the columns that a spline can take."""
        total = np.cumsum(self.events)
        count = int(min(max(np.ceil(total[-1]), np.count_nonzero(self.events)), _MOST_EVENTS))
        rows = np.searchsorted(total, spread(count, total[-1]), side="right")
        return self.data.drop(columns=["lex_id", "lex_dur"]).take(rows).reset_index(drop=True)

    def clock_warning(self, columns: Collection[str]) -> str | None:
        """What a prediction would get wrong about the columns that the terms read."""
        data, clocks, where = self.data, self.layout.timescales, f"In the fit of {self.outcome}"
        for name in sorted(columns):
            column, levels = data[name], data[name].nunique()
            if name in clocks:
                if column.min() == 0 and (column % 1 == 0).all():
                    return (
                        f"{where}, the timescale {name!r} is in whole numbers from 0, as the lower "
                        "ends of cells are. A prediction takes them for midpoints, and so reads "
                        "the rates half a cell ahead. Add half the width of each cell."
                    )
            elif not self.declared and column.dtype.kind in "fiu" and levels > 2:
                return (
                    f"{where}, no timescales were named, so a prediction holds {name!r} at its "
                    "value in the start row. Name the clocks in timescales=, or pass timescales=[]."
                )
            elif levels > 1 and (clock := self._determines(column)):
                return (
                    f"{where}, {name!r} follows from the timescale {clock!r}, but a prediction "
                    f"holds it at its value in the start row. Write it in the formula, as in "
                    f"band({clock}, ...)."
                )
        return None

    def _determines(self, column: pd.Series) -> str | None:
        """A timescale of which the column is a function, in rows that repeat its values."""
        for name in self.layout.timescales:
            values = column.groupby(self.data[name]).nunique()
            if values.max() == 1 and max(len(values), 2 * column.nunique()) < self.size:
                return name
        return None


def refuse_plain_table(lex: Any) -> None:
    try:
        check_lexis(lex)
    except MsmodelsError as error:
        raise MsmodelsError(f"{error} For grouped counts, give events= and exposure=.") from None


def as_counts_table(table: Any, events: Any, exposure: Any, **unused: Any) -> pd.DataFrame:
    """The table, with the named levels of its index as columns too. Refuse what is for records."""
    if isinstance(table, Lexis):
        raise MsmodelsError(
            "events, exposure and timescales are for a plain table of grouped counts. A Lexis "
            "knows its own, so leave them out."
        )
    if events is None or exposure is None:
        raise MsmodelsError(
            "Grouped counts need both events= and exposure=: the columns with each cell's number "
            "of events and its time at risk."
        )
    remedies = {
        "weights": "Multiply the events and the exposure by them.",
        "exact": "The terms are taken at each cell's midpoint.",
        "transitions": "Give each transition its own rows, and tell them apart by a column.",
    }
    for name, value in unused.items():
        if value is not None and value is not False:
            raise MsmodelsError(f"{name}= is for records, not for grouped counts. {remedies[name]}")
    return with_index_columns(as_table(table, "The table of counts"))


def layout_of(timescales: Any) -> Layout:
    return Layout(dict.fromkeys(map(str, listed(() if timescales is None else timescales))))


def read_counts(
    frame: pd.DataFrame,
    from_state: Any,
    to_state: Any,
    spec: tuple[Any, Any, Any],
    **options: Unpack[Options],
) -> Counts:
    """As `select`, for the ``spec`` of events, exposure and timescales."""
    (events, exposure, timescales), columns = spec, list(dict.fromkeys(options["columns"]))
    optional, offset, missing = options["optional"], options.get("offset"), options["missing"]
    if missing not in ("raise", "drop"):
        raise unknown("value of missing", missing, ("raise", "drop"))
    if isinstance(events, str) and events in columns:
        raise MsmodelsError(f"The formula reads {events!r}, which holds the events. Take it out.")
    table = Table(frame)
    layout = layout_of(timescales)
    asked = {"events": events, "exposure": exposure} | (
        {} if offset is None else {"offset": offset}
    )
    numbers = {what: numeric_column(table.values(spec, what), what) for what, spec in asked.items()}
    count, time = numbers["events"], numbers["exposure"]

    def rows(chosen: Bools) -> str:
        return f"{counted(chosen.sum(), 'row')} ({some(frame.index[chosen])})"

    for what in ("events", "exposure"):
        if (bad := (numbers[what] < 0) | np.isinf(numbers[what])).any():
            raise MsmodelsError(
                f"{what} must be finite and not negative, but is {some(numbers[what][bad])} in "
                f"{rows(bad)}. If that is a code for a missing or hidden value, make it missing."
            )
    if (bad := (time == 0) & (count > 0)).any():
        raise MsmodelsError(
            f"There are events but no time at risk in {rows(bad)}, which no rate can explain. "
            "Correct the exposure, or merge those cells with their neighbours."
        )
    occupied = time != 0
    values = {name: as_array(table.named(name)) for name in columns}
    values |= {name: _midpoints(table, name, occupied) for name in layout.timescales}
    needed = {name: values[name] for name in columns if name not in optional} | numbers
    gaps = {name: gap for name, one in needed.items() if (gap := pd.isna(one) & occupied).any()}
    incomplete = np.any([np.zeros(len(frame), dtype=bool), *gaps.values()], axis=0)
    if gaps and missing == "raise":
        raise MsmodelsError(
            f"Values of {some(gaps)} are missing in {rows(incomplete)}. Fill them in, or pass "
            'missing="drop" to leave those cells out.'
        )
    kept = np.flatnonzero(occupied & ~incomplete)
    if not count[kept].any():
        raise MsmodelsError("The table has no events, so there is nothing to fit.")
    data = pd.DataFrame({name: one[kept] for name, one in values.items()}, pd.RangeIndex(len(kept)))
    text = text_to_categorical(data, columns)
    return Counts(
        data=data.assign(lex_id=frame.index.to_flat_index()[kept].array, lex_dur=time[kept]),
        event=count[kept] > 0,
        weights=None,
        persons=np.arange(len(kept)),
        offset=None if offset is None else numbers["offset"][kept],
        transitions=_transition(from_state, to_state),
        stacked=False,
        layout=layout,
        dropped=int(incomplete.sum()),
        available=tuple(frame.columns),
        text=text,
        source=Source(partial(Table, frame), kept),
        events=count[kept],
        name=events if isinstance(events, str) else "events",
        declared=timescales is not None,
    )


def _midpoints(table: Table, name: str, occupied: Bools) -> Floats:
    """A timescale's values. Intervals, such as the bands of ``ms.rates``, give their midpoints."""
    column = table.named(name)
    codes, seen = pd.factorize(column)
    if len(seen) and pd.api.types.infer_dtype(list(seen)) == "interval":
        middles = np.asarray(table.years(pd.Series([band.mid for band in seen])), dtype=float)
        values = np.append(middles, np.nan)[codes]
    else:
        values = table.times(name, "timescale")
    if (endless := np.isinf(values) & occupied).any():
        raise MsmodelsError(
            f"The timescale {name!r} has no midpoint in {some(column[endless].unique())}. "
            "Give numbers, with the mean value of the time at risk for an open-ended group."
        )
    return values


def _transition(origin: Any, target: Any) -> tuple[tuple[Any, Any], ...]:
    if origin is None and target is None:
        return ()
    if origin is None or target is None:
        raise MsmodelsError(
            "For grouped counts, from_state and to_state only name the transition that the events "
            "belong to. Give both or neither."
        )
    return ((as_state(origin), as_state(target)),)
