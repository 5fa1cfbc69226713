"""Read a table of visits, check it, and turn it into the intervals from each visit to the next."""

from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from msmodels._messages import counted, name_ids, some, unknown, warn
from msmodels.errors import MsmodelsError
from msmodels.inputs._columns import as_array, get_column, numeric_column, text_to_categorical
from msmodels.inputs._states import transition_label
from msmodels.inputs._table import Table, read_ids
from msmodels.lexis.records._frame import firsts
from msmodels.lexis.records._layout import Layout
from msmodels.numerics._arrays import Bools, Column, Floats, Ints
from msmodels.numerics._ties import tolerance
from msmodels.regression.base._sample import Sample, Source, check_weights
from msmodels.regression.panel._likelihood import Intervals
from msmodels.regression.panel._states import StateSpace
from msmodels.reporting._groups import labels


@dataclass(frozen=True, eq=False, kw_only=True)
class Visits(Sample):
    """A record for each interval, with the columns of its earlier visit.

    ``lex_state`` and ``lex_next`` are as recorded, and an event is a change that is certain.
    """

    has_entries = False

    space: StateSpace
    #: The time of the earlier visit.
    time: Floats
    #: Whether each interval begins a chain.
    begins: Bools
    #: The persons who have no interval, and so tell nothing.
    unused: int

    @property
    def codes(self) -> tuple[Ints, Ints]:
        """The label at each end of each interval."""
        return self.data["lex_state"].array.codes, self.data["lex_next"].array.codes

    def intervals(self, columns: Collection[str]) -> Intervals:
        (before, after), space = self.codes, self.space
        meanings = space.meanings[:, space.followed]
        return Intervals(
            duration=self.duration,
            event=self.event,
            person=self.persons,
            columns={name: get_column(self.data, name) for name in columns},
            timescales=tuple(self.layout.timescales),
            weights=np.ones(self.size) if self.weights is None else self.weights,
            begins=self.begins,
            before=meanings[before],
            after=meanings[after],
            exact=space.entries[after],
        )


class _Rows(NamedTuple):
    """Visits in order of person and time."""

    row: Ints
    id: Column
    person: Ints
    time: Floats
    code: Ints

    def take(self, kept: Bools | Ints) -> "_Rows":
        return _Rows(
            self.row[kept], self.id[kept], self.person[kept], self.time[kept], self.code[kept]
        )

    @property
    def continued(self) -> Ints:
        """The visits that another follows."""
        return np.flatnonzero(np.diff(self.person) == 0)


def read_visits(
    frame: pd.DataFrame,
    space: StateSpace,
    id: Any,
    time: Any,
    state: Any,
    *,
    timescales: Sequence[str],
    columns: Sequence[str],
    optional: Collection[str],
    weights: Any,
    missing: str,
) -> Visits:
    if missing not in ("raise", "drop"):
        raise unknown("value of missing", missing, ("raise", "drop"))
    if id is None:
        raise MsmodelsError("id must name the column that says whose visit each row is.")
    ids = read_ids(Table(frame), id)
    table = Table(frame, ids=ids)
    times, codes = table.times(time, "time"), _codes(table.values(state, "state"), space, ids)
    if np.isinf(times).any():
        raise MsmodelsError(f"time is infinite at some visits ({name_ids(ids[np.isinf(times)])}).")
    person = pd.factorize(ids, sort=True)[0]
    rows = _Rows(np.arange(len(frame)), ids, person, times, codes).take(np.lexsort((times, person)))
    unplaced = {"time": np.isnan(rows.time), "state": rows.code < 0}
    rows = _complete(rows, unplaced, missing)
    _refuse_ties(rows)
    _refuse_impossible(rows, space)
    values = {name: as_array(table.named(name)) for name in (*columns, *timescales)}
    values |= {name: table.times(name, "timescale") for name in timescales}
    weight = None
    if weights is not None:
        weight = numeric_column(table.values(weights, "weights"), "weights")
        check_weights(weight, pd.Series(ids))
    # Only a visit from which somebody goes on needs its covariates.
    needs = np.zeros(len(rows.row), dtype=bool)
    needs[_going_on(rows, space)] = True
    needed = {name: one for name, one in values.items() if name not in optional}
    needed |= {} if weight is None else {"weights": weight}
    rows = _complete(rows, {k: pd.isna(v)[rows.row] & needs for k, v in needed.items()}, missing)
    dropped = len(frame) - len(rows.row)
    first = _going_on(rows, space)
    begins = _begins(rows, space)[first]
    if weight is not None:
        # A chain is one observation, with the weight of its first visit.
        weight = weight[rows.row[first[begins]]][np.cumsum(begins) - 1]
        first, begins, weight = first[weight > 0], begins[weight > 0], weight[weight > 0]
    before, after = rows.take(first), rows.take(first + 1)
    event = ~(space.meanings @ space.meanings.T)[before.code, after.code]
    if not event.any():
        raise MsmodelsError(
            "Nobody is seen to change state from one visit to the next, so there is nothing to "
            "fit. Check id and state: the table needs a row for each visit."
        )
    data = pd.DataFrame({name: one[before.row] for name, one in values.items()}, copy=False)
    text = text_to_categorical(data, columns)
    data = data.assign(
        lex_id=before.id,
        lex_dur=after.time - before.time,
        lex_state=pd.Categorical.from_codes(before.code, labels(space.labels)),
        lex_next=pd.Categorical.from_codes(after.code, labels(space.labels)),
    )
    visits = Visits(
        data=data,
        event=event,
        weights=weight,
        persons=before.person,
        offset=None,
        transitions=space.transitions,
        stacked=True,
        layout=Layout(
            dict.fromkeys(timescales), id_column=id if isinstance(id, Hashable) else None
        ),
        dropped=dropped,
        available=tuple(frame.columns),
        text=text,
        source=Source(partial(Table, frame), before.row),
        space=space,
        time=before.time,
        begins=begins,
        unused=int(person.max()) + 1 - int(firsts(before.person).sum()),
    )
    _warn_of_censored_starts(visits)
    for name in timescales:
        _warn_of_pace(name, values[name][after.row] - values[name][before.row], visits)
    return visits


def _codes(values: pd.Series, space: StateSpace, ids: Column) -> Ints:
    """Each visit's place among the labels, or -1 if its state is missing."""
    codes, seen = pd.factorize(as_array(values))
    places = {label: place for place, label in enumerate(space.labels)}
    found = np.array([*(places.get(label, -2) for label in seen), -1])[codes]
    if (strange := found == -2).any():
        raise MsmodelsError(
            f"The state {some(values[strange].unique())} ({name_ids(ids[strange])}) is in no "
            f"transition; those have {some(space.states, 12)}. Add its transitions, or if it is a "
            "code for a state that is not known, say in censored= which states it may mean."
        )
    return found


def _complete(rows: _Rows, gaps: dict[str, Bools], missing: str) -> _Rows:
    gaps = {name: gap for name, gap in gaps.items() if gap.any()}
    if not gaps:
        return rows
    incomplete = np.any(list(gaps.values()), axis=0)
    if missing == "raise":
        counts = ", ".join(f"{name!r} at {gap.sum():,}" for name, gap in gaps.items())
        coded = " Where something is known of the state, give it a code in censored=."
        raise MsmodelsError(
            f"Values are missing: {counts} of {len(incomplete):,} visits "
            f'({name_ids(rows.id[incomplete])}). Fill them in, or pass missing="drop" to leave '
            f"those visits out.{coded * ('state' in gaps)}"
        )
    return rows.take(~incomplete)


def _refuse_ties(rows: _Rows) -> None:
    first = rows.continued
    tied = first[rows.time[first + 1] - rows.time[first] <= tolerance(rows.time[first])]
    if len(tied):
        raise MsmodelsError(
            f"There are two visits at one time in {counted(len(tied), 'case')} "
            f"({name_ids(rows.id[tied])}; at {some(rows.time[tied].round(6))}). Keep one of each. "
            "If a death falls on the day of a visit, put it a little later."
        )


def _begins(rows: _Rows, space: StateSpace) -> Bools:
    """The visits at which a chain begins: the first, and those with a known state."""
    return firsts(rows.person) | (space.meanings.sum(axis=1) == 1)[rows.code]


def _going_on(rows: _Rows, space: StateSpace) -> Ints:
    """The visits that another follows, apart from those after absorption."""
    first = rows.continued
    ended = (~(space.meanings & ~space.absorbing).any(axis=1) & (space.meanings.sum(1) == 1))[
        rows.code
    ]
    # Once someone is known to be absorbed, later codes that include that state add nothing.
    count = np.cumsum(ended)
    opening = firsts(rows.person)
    so_far = count - (count - ended)[opening][np.cumsum(opening) - 1]
    return first[so_far[first] == 0]


def _refuse_impossible(rows: _Rows, space: StateSpace) -> None:
    """Follow the states that each person may be in, from one known state to the next."""
    begins, goes_on = _begins(rows, space), np.append(np.diff(rows.person) == 0, False)
    at = origin = np.flatnonzero(begins & goes_on)
    possible, wrong = space.meanings[rows.code[at]], [np.empty((2, 0), dtype=np.intp)]
    while len(at):
        at = at + 1
        possible = (possible @ space.reaches) & space.meanings[rows.code[at]]
        lost = ~possible.any(axis=1)
        wrong.append(np.array([origin[lost], at[lost]]))
        going = ~lost & ~begins[at] & goes_on[at]
        origin, at, possible = origin[going], at[going], possible[going]
    origin, at = np.hstack(wrong)
    if len(at):
        pairs = dict.fromkeys(zip(rows.code[origin], rows.code[at], strict=True))
        moves = [transition_label(space.labels[a], space.labels[b]) for a, b in pairs]
        through = " through the censored states between" * bool((at > origin + 1).any())
        raise MsmodelsError(
            f"The move {some(moves)} is seen in {counted(len(at), 'case')} "
            f"({name_ids(rows.id[at])}; at {some(rows.time[at].round(6))}), but no sequence of the "
            f"transitions leads there{through}. Add the transition, or correct those visits."
        )


def _warn_of_censored_starts(visits: Visits) -> None:
    unsure = firsts(visits.persons) & (visits.space.meanings.sum(axis=1) > 1)[visits.codes[0]]
    if unsure.any():
        warn(
            f"The state is censored at the first visit of {counted(unsure.sum(), 'person')} (ids "
            f"{visits.ids(unsure)}). Each state that it may mean counts as equally likely, which "
            "biases the rates if they are not. To avoid that, start at the first known state."
        )


def keeps_pace(change: Floats, duration: Floats) -> bool:
    """Whether a column advances with time, give or take its rounding to whole numbers."""
    known = np.isfinite(change)
    change, duration = change[known], duration[known]
    rounding = 1.5 * np.sqrt(len(change)) * bool((change % 1 == 0).all() and change.any())
    return bool(abs(change.sum() - duration.sum()) <= max(0.2 * duration.sum(), rounding))


def _warn_of_pace(name: str, change: Floats, visits: Visits) -> None:
    if not keeps_pace(change, visits.duration):
        pace = np.nansum(change) / visits.duration[np.isfinite(change)].sum()
        warn(
            f"Between visits the timescale {name!r} is taken to advance as fast as time, but from "
            f"one visit to the next it advances {pace:.3g} times as fast. Give its value at each "
            "visit, in the unit of time, or take it out of timescales."
        )
