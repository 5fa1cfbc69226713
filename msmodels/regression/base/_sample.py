"""Choose the records and events that one fit models, and check their values and weights."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, NotRequired, Self, TypedDict, Unpack

import numpy as np
import pandas as pd

from msmodels._messages import some, unknown
from msmodels.errors import MsmodelsError
from msmodels.formula._starts import RecordStarts
from msmodels.formula._training import Training
from msmodels.inputs._columns import get_column, text_to_categorical
from msmodels.inputs._states import State, transition_label
from msmodels.inputs._table import Table
from msmodels.lexis._lexis import Lexis
from msmodels.lexis.records._arrays import RecordArrays
from msmodels.lexis.records._layout import Layout
from msmodels.lexis.records._selection import (
    at_risk_of,
    choose_transitions,
    describe,
    stacked_at_risk,
)
from msmodels.numerics._arrays import Bools, Floats, Ints
from msmodels.regression.base._exit_times import warn_of_exit_times

GOLDEN = (5**0.5 - 1) / 2
_ALWAYS = ("lex_id", "lex_dur", "lex_state", "lex_next")
#: The columns that a joint fit adds to its records.
JOINT = ("lex_target", "lex_transition")


class Options(TypedDict):
    """What a fit asks of its records. ``weights`` and ``offset`` are as the user gave them."""

    columns: Sequence[str]
    #: Those of the columns that may have missing values.
    optional: Collection[str]
    weights: Any
    offset: NotRequired[Any]
    #: The transitions of a joint fit, as the user gave them.
    pairs: NotRequired[Any]
    missing: str


@dataclass(frozen=True, eq=False, kw_only=True)
class WeightedRecords(RecordArrays):
    """A sample's records as arrays, with weights of 1 if it has none."""

    weights: Floats

    def thinned(self, events: int, others: int) -> Self:
        """So many records with and without an event, weighted to stand for all."""
        factor = np.zeros(len(self))
        for chosen, most in ((self.event, events), (~self.event, others)):
            rows = np.flatnonzero(chosen)
            if len(rows) > most:
                factor[rows[spread(most, len(rows)).astype(np.intp)]] = len(rows) / most
            else:
                factor[rows] = 1
        rows = np.flatnonzero(factor)
        return replace(self.take(rows), weights=self.weights[rows] * factor[rows])


class Totals(NamedTuple):
    records: int
    persons: int
    exposure: float


class Source(NamedTuple):
    """Where a sample's records came from, for columns that are named only when it is fitted."""

    table: Callable[[], Table]
    rows: Ints

    def __reduce__(self) -> tuple[type[None], tuple[()]]:
        """A pickled fit does not carry the records and columns that it did not use."""
        return type(None), ()


@dataclass(frozen=True, eq=False)
class Sample:
    """A copy of the records at risk, with the timescales, the states and the columns in use."""

    #: Whether its records show when each stay began.
    has_entries: ClassVar[bool] = True

    data: pd.DataFrame
    event: Bools
    weights: Floats | None
    #: Each record's person, as a number that does not decrease.
    persons: Ints
    #: At each record's start.
    offset: Floats | None
    transitions: tuple[tuple[State, State], ...]
    stacked: bool
    layout: Layout
    #: How many records were left out for missing values.
    dropped: int
    #: All the columns of the Lexis, to suggest in place of a misspelt one.
    available: tuple[str, ...] = ()
    #: The categorical columns that were text in the Lexis.
    text: tuple[str, ...] = ()
    #: The states that some record of the Lexis moves to, whether at risk here or not.
    entered: tuple[State, ...] = ()
    source: Source | None = None

    @property
    def size(self) -> int:
        return len(self.event)

    @property
    def duration(self) -> Floats:
        return self.data["lex_dur"].to_numpy(dtype=float)

    @property
    def elapsed(self) -> Floats:
        """How far the timescales advance in each record."""
        return self.duration

    @property
    def counts(self) -> Floats:
        """Each record's number of events."""
        return self.event.astype(float)

    @property
    def outcome(self) -> str:
        """What is modelled, as messages name it."""
        return describe(self.transitions)

    @property
    def starts(self) -> RecordStarts:
        """The rows on which to evaluate terms that are held still on each record."""
        return RecordStarts(self.data, tuple(self.layout.timescales))

    @property
    def unit(self) -> float:
        """The typical weight of an event."""
        return 1.0 if self.weights is None else float(self.weights[self.event].mean())

    @property
    def training(self) -> Callable[..., Training]:
        """How a design learns from these records."""
        return Training

    def arrays(self, columns: Collection[str], with_offset: bool) -> WeightedRecords:
        return WeightedRecords(
            duration=self.duration,
            event=self.event,
            person=self.persons,
            columns={name: get_column(self.data, name) for name in ("lex_id", *columns)},
            weights=np.ones(self.size) if self.weights is None else self.weights,
            offset=self.offset if with_offset else None,
        )

    @property
    def in_memory(self) -> bool:
        """Whether these are the fit's records, and not a subsample of partitions."""
        return True

    def parts(self) -> Iterator["Sample"]:
        """All the records of the fit, as samples of whole persons that fit in memory."""
        yield self

    def _for_each_record(self, spec: Any) -> bool:
        """Whether these are values for the records at risk, and not for all of the source's."""
        if isinstance(spec, str | pd.Series) or np.shape(spec) != (self.size,):
            return False
        return self.source is None or len(self.source.table().data) != self.size

    def runs(self, values: Floats | Ints | None = None) -> tuple[Ints, Ints]:
        """Number the runs of one person's records with equal values; also give their first rows."""
        opens = np.diff(self.persons, prepend=-1) != 0
        if values is not None:
            opens[1:] |= values[1:] != values[:-1]
        return np.cumsum(opens) - 1, np.flatnonzero(opens)

    def values(self, spec: Any, what: str) -> pd.Series:
        """A column or expression for these records, whether or not the model uses it."""
        if isinstance(spec, str) and spec in self.data:
            return self.data[spec]
        if self.source is None:
            raise MsmodelsError(
                "This copy of the model holds only the columns that it uses, so it cannot look up "
                f"{what}. Build it again from the Lexis."
            )
        return self.source.table().values(spec, what).take(self.source.rows)

    def groups(self, spec: Any) -> pd.Series:
        """Each record's cluster, from a column, an expression, or values for the records."""
        if isinstance(spec, list) and 0 < len(spec) < 3 and {*map(str, spec)} <= {*self.available}:
            raise MsmodelsError(f"groups must name one column, as text, not the list {spec!r}.")
        labels = pd.Series(spec) if self._for_each_record(spec) else self.values(spec, "groups")
        if (gaps := labels.isna().to_numpy()).any():
            name = f"The cluster column {spec!r}" if isinstance(spec, str) else "groups"
            raise MsmodelsError(
                f"{name} is missing in {gaps.sum():,} of {self.size:,} records (ids "
                f"{self.ids(gaps)}). Give each of those persons a cluster, of their own if need "
                "be, or leave them out."
            )
        return labels

    def totals(self) -> Totals:
        persons = int(np.count_nonzero(np.diff(self.persons, prepend=-1)))
        return Totals(self.size, persons, float(self.duration.sum()))

    def ranges(self, columns: Collection[str]) -> dict[str, tuple[float, float]]:
        """The span of each numeric column, rounded outwards so that it shows nobody's value."""
        spans = {}
        for name in sorted(name for name in columns if self.data[name].dtype.kind in "fiu"):
            low, high = self._span(name)
            if np.isfinite([low, high]).all() and low < high:
                step = 10.0 ** np.floor(np.log10((high - low) / 10))
                spans[name] = float(np.floor(low / step) * step), float(np.ceil(high / step) * step)
        return spans

    def _span(self, name: str) -> tuple[float, float]:
        values = self.data[name].to_numpy(dtype=float, na_value=np.nan)
        ends = values + self.elapsed if name in self.layout.timescales else values
        return np.fmin.reduce(values), np.fmax.reduce(ends)

    def at(self, rows: Ints, share: Floats | float) -> pd.DataFrame:
        """Some records, with their timescales moved on by a share of their length."""
        frame = self.data.take(rows).reset_index(drop=True)
        elapsed = self.elapsed[rows] * share
        for timescale in self.layout.timescales:
            frame[timescale] = frame[timescale].to_numpy(dtype=float) + elapsed
        return frame

    def at_events(self) -> pd.DataFrame:
        """The records that end in a modelled event, with their timescales at that moment."""
        return self.at(np.flatnonzero(self.event), 1.0)

    def ids(self, records: Bools | Ints) -> str:
        """The first few persons among these records, for a message."""
        return some(self.data["lex_id"].iloc[records].unique())


def select(lex: Lexis, from_state: Any, to_state: Any, **options: Unpack[Options]) -> Sample:
    """The records at risk of the transitions that the user named. They must have events."""
    transitions = choose_transitions(lex._records, from_state, to_state, options.get("pairs"))
    sample = with_events(at_risk(lex, transitions, **options))
    events = np.flatnonzero(np.logical_and(*at_risk_of(lex._records, transitions)))
    columns = dict.fromkeys(name for name in options["columns"] if name in lex.data)
    warn_of_exit_times(lex.data, lex._records.persons(), events, columns, lex.timescales)
    return sample


def at_risk(
    lex: Lexis, transitions: tuple[tuple[State, State], ...], **options: Unpack[Options]
) -> Sample:
    """The records at risk of some transitions."""
    weights, missing = options["weights"], options["missing"]
    if missing not in ("raise", "drop"):
        raise unknown("value of missing", missing, ("raise", "drop"))
    used = list(dict.fromkeys(options["columns"]))
    joint = options.get("pairs") is not None
    stacked = joint or lex._prototypes._records.stacked
    if joint:
        rows, number, event = stacked_at_risk(lex._records, transitions)
        added = _joint_columns(lex, transitions, number)
    else:
        chosen, event = at_risk_of(lex._records, transitions)
        rows, event, added = np.flatnonzero(chosen), event[chosen], {}
    for name in used:
        if name in JOINT and name not in (*added, *lex.data.columns):
            raise MsmodelsError(
                f"{name} tells apart the transitions of a joint fit. Name them, as in "
                "transitions=[('Well', 'Ill'), ('Well', 'Dead')]."
            )
    names = dict.fromkeys([*_ALWAYS, *["lex_target"] * stacked, *lex.timescales, *used])
    taken = {name: lex.data[name].array.take(rows) for name in names if name not in added}
    data = pd.DataFrame(taken | added, copy=False)
    text = text_to_categorical(data, [name for name in used if name != "lex_id"])
    asked = {"weights": weights, "offset": options.get("offset")}
    numbers = {k: _numbers(lex, k, spec)[rows] for k, spec in asked.items() if spec is not None}
    needed = {name: data[name] for name in used if name not in options["optional"]}
    complete = _complete({**needed, **numbers}, data, missing, lex.timescales)
    keep = complete
    if weights is not None:
        check_weights(numbers["weights"], data["lex_id"])
        keep = complete & (numbers["weights"] > 0)
    if not keep.all():
        rows, event, data = rows[keep], event[keep], data[keep].reset_index(drop=True)
        numbers = {name: column[keep] for name, column in numbers.items()}
    return Sample(
        data=data,
        event=event,
        weights=numbers.get("weights"),
        persons=lex._records.persons()[rows],
        offset=numbers.get("offset"),
        transitions=transitions,
        stacked=stacked,
        layout=lex._layout,
        dropped=int((~complete).sum()),
        available=tuple(dict.fromkeys([*lex.data.columns, *added])),
        text=text,
        entered=tuple(lex.data["lex_next"].array[lex.data["lex_event"].to_numpy()].unique()),
        source=Source(lex._records.table, rows),
    )


def _joint_columns(
    lex: Lexis, transitions: tuple[tuple[State, State], ...], number: Ints
) -> dict[str, pd.Categorical]:
    states = lex.data["lex_state"].dtype
    targets = np.array([states.categories.get_loc(target) for _, target in transitions])
    labels = [transition_label(*pair) for pair in transitions]
    return {
        "lex_target": pd.Categorical.from_codes(targets[number], dtype=states),
        "lex_transition": pd.Categorical.from_codes(number, labels),
    }


def check_weights(weights: Floats, ids: pd.Series) -> None:
    if (bad := (weights < 0) | np.isinf(weights)).any():
        raise MsmodelsError(
            f"weights must be finite and not negative, but {bad.sum():,} records' are not (ids "
            f"{some(ids[bad].unique())})."
        )


def with_events(sample: Sample) -> Sample:
    if not sample.event.any():
        raise MsmodelsError(
            f"No events of {describe(sample.transitions)} are left once records with missing "
            "values or no weight are dropped, so there is nothing to fit."
        )
    return sample


def _numbers(lex: Lexis, name: str, spec: Any) -> Floats:
    given = pd.Series(lex._records.values(spec, what=name))
    try:
        return given.to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise MsmodelsError(f"{name} must be numbers, but {error}.") from error


def _complete(
    columns: Mapping[str, pd.Series | Floats],
    data: pd.DataFrame,
    missing: str,
    timescales: Collection[str],
) -> Bools:
    gaps = {name: np.asarray(pd.isna(column)) for name, column in columns.items()}
    gaps = {name: gap for name, gap in gaps.items() if gap.any()}
    incomplete = np.zeros(len(data), dtype=bool)
    for gap in gaps.values():
        incomplete |= gap
    if gaps and missing == "raise":
        counts = ", ".join(f"{name!r} in {gap.sum():,}" for name, gap in gaps.items())
        remedy = 'Fill them in, or pass missing="drop" to leave those records out.'
        if late := [name for name in gaps if name in timescales]:
            remedy = (
                f"The clock {late[0]!r} has not started there. Keep to the states in which it runs "
                f"with from_state=, or write np.nan_to_num({late[0]}) in a term to count it as 0. "
                'With missing="drop" those records are left out.'
            )
        raise MsmodelsError(
            f"Values are missing: {counts} of {len(data):,} records (in state "
            f"{some(data['lex_state'][incomplete].unique())}; ids "
            f"{some(data['lex_id'][incomplete].unique())}). {remedy}"
        )
    return ~incomplete


def spread(count: int, end: float) -> Floats:
    """Points from 0 to ``end``, one in each equal part, in step with no pattern in the data."""
    number = np.arange(count)
    return (number + (number + 1) * GOLDEN % 1) * (end / count)
