"""Dated events written into the records: the one mechanism behind cut, cut_many and add_events."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from msmodels._messages import some, warn
from msmodels.errors import MsmodelsError
from msmodels.lexis.construct._states import warn_if_alike
from msmodels.lexis.records._frame import (
    among,
    codes,
    firsts,
    frame,
    lasts,
    latest,
    name_ids,
    refuse_taken,
    running_total,
    state_columns,
)
from msmodels.lexis.records._history import Timeline
from msmodels.lexis.records._layout import State
from msmodels.lexis.records._moments import Moments, divide, held, locate
from msmodels.lexis.records._warnings import counting
from msmodels.numerics._arrays import Bools, Floats, Ints
from msmodels.numerics._ties import TIE

if TYPE_CHECKING:
    from msmodels.lexis._lexis import Lexis


@dataclass(frozen=True)
class Rules:
    """The options that the three operations share."""

    timescale: str
    precursor_states: Any = None
    split_states: bool = False
    tie_gap: float | None = None
    #: New clocks, with the states that restart them.
    clocks: Mapping[str, tuple[State, ...]] = field(default_factory=dict)


@dataclass
class _Course:
    """Each piece's state, next state and event, as positions in ``states``."""

    states: list[State]
    state: Ints
    following: Ints
    event: Bools


def enter(
    lex: "Lexis", person: Ints, at: Floats, target: Ints, labels: list[State], rules: Rules
) -> "Lexis":
    """Move each ``person`` to ``labels[target]`` at the time ``at``."""
    refuse_taken([c for c in rules.clocks if not lex._layout.timescales.get(c)], lex.data)
    states = [*lex.states, *(label for label in labels if label not in lex.states)]
    precursor = _precursors(lex, rules.precursor_states, len(states))
    target = np.array([states.index(label) for label in labels], dtype=np.intp)[target]
    moments = locate(lex, rules.timescale, person, at)
    if rules.tie_gap is not None:
        at = _moved_apart(lex, moments, person, at, target, rules.tie_gap)
        moments = locate(lex, rules.timescale, person, at)
    target, row = target[moments.given], moments.row
    applies = precursor[codes(lex.data, "lex_state")[row]]
    # An event during a state that it cannot replace divides nothing, but holds for later ones.
    at_end = moments.offset == lex.data["lex_dur"].to_numpy()[row]
    offset = np.where(applies | at_end, moments.offset, np.minimum(moments.offset, 0.0))
    whose = lex._persons()[row]
    lex, after = divide(lex, row, offset)
    line = Timeline.of(lex)
    followed = np.append(lex._persons(), -1)[after] == whose
    begun, ended = np.full((2, len(lex.data)), -1)
    _mark(begun, after[followed], target[followed])
    _mark(ended, after[offset > 0] - 1, target[offset > 0])
    _report_ties(lex, after[(offset > 0) & ~lasts(moments.tie)] - 1, rules)
    course = _restate(lex, line, states, precursor, held(begun, line.first), ended, rules)
    renamed = _split_states(course, lex, line, precursor) if rules.split_states else {}
    # Entries that no record shows (before entry, or in a gap) still start the clocks.
    seen = np.flatnonzero(followed)
    seen = seen[precursor[codes(lex.data, "lex_state")[after[seen]]]]
    lag = np.where(offset[seen] > 0, line.gap[after[seen]], 0.0 - offset[seen])
    return _finish(lex, line, course, labels, renamed, rules, (after[seen], target[seen], lag))


def _precursors(lex: "Lexis", chosen: Any, size: int) -> Bools:
    if chosen is None:
        chosen = [state for state in lex.states if state not in lex._absorbing]
    return np.pad(among(lex.states, chosen), (0, size - len(lex.states)))


def _mark(marks: Ints, rows: Ints, values: Ints) -> None:
    last = lasts(rows)
    marks[rows[last]] = values[last]


def _moved_apart(
    lex: "Lexis", moments: Moments, person: Ints, at: Floats, target: Ints, gap: Any
) -> Floats:
    """Move events that meet a later or a recorded event earlier, one gap for each."""
    if not isinstance(gap, Real) or not 2 * TIE < float(gap) < np.inf:
        raise MsmodelsError(
            f"tie_gap must be a positive length of time, such as 1 / 365.25, not {gap!r}."
        )
    data, row, given = lex.data, moments.row, moments.given
    last = lasts(moments.tie)
    later = (np.flatnonzero(last)[np.cumsum(last) - last]) - np.arange(len(row))
    recorded = data["lex_event"].to_numpy()[row] & (
        (moments.offset == data["lex_dur"].to_numpy()[row])
        & (codes(data, "lex_next")[row] != target[given][np.arange(len(row)) + later])
    )
    moved = at.copy()
    moved[given] -= float(gap) * (later + recorded) * (moments.offset > 0)
    shifted = moved[given] != at[given]
    passed = shifted & ~firsts(person[given]) & (moved[given] <= np.roll(moved[given], 1) + TIE)
    passed |= shifted & (at[given] - moved[given] >= _time_in_stay(lex)[row] + moments.offset - TIE)
    if passed.any():
        raise MsmodelsError(
            f"tie_gap={gap:g} moves an event back to the person's entry or previous event "
            f"({name_ids(data['lex_id'].iloc[row[passed]])}). Use a smaller gap."
        )
    return moved


def _time_in_stay(lex: "Lexis") -> Floats:
    """At each record's start, the time since the person's entry or latest transition."""
    begins = firsts(lex._persons()) | np.roll(lex.data["lex_event"].to_numpy(), 1)
    elapsed = lex._elapsed()
    return elapsed - elapsed[latest(begins)]


def _report_ties(lex: "Lexis", rows: Ints, rules: Rules) -> None:
    if not len(rows):
        return
    ids = lex.data["lex_id"].iloc[rows]
    tied = "{count} fell at the same time as another of the same person ({ids})"
    remedy = "Pass tie_gap= to put them that far apart, in the order given."
    if rules.clocks:
        text = f"{tied}, so a state is skipped and its clock cannot start. {remedy}"
        raise MsmodelsError(str(counting(text, "event", ids)))
    text = f"{tied}; together they make one transition, to the last one's state. {remedy}"
    warn(counting(text, "event", ids))


def _restate(
    lex: "Lexis",
    line: Timeline,
    states: list[State],
    precursor: Bools,
    current: Ints,
    ended: Ints,
    rules: Rules,
) -> _Course:
    """``current`` is the target of the latest event, ``ended`` of one at the piece's end."""
    data, ids = lex.data, lex.data["lex_id"]
    state, following = codes(data, "lex_state"), codes(data, "lex_next")
    event = data["lex_event"].to_numpy()
    replaced = (current >= 0) & precursor[state]
    swallowed = event & replaced & precursor[following] & (state != following)
    clash = (ended >= 0) & event & ~swallowed & (ended != following) & precursor[state]
    continues = np.roll(line.joined, -1)
    stands = event & ~swallowed & ~(precursor[following] & continues)
    made = (ended >= 0) & ~stands & precursor[following]
    upcoming = np.where(made, ended, current)
    for rows, outcome in ((clash & stands, "stands"), (clash & ~stands, "leads to the new state")):
        if rows.any():
            text = (
                "{count} fell at the time of a recorded event ({ids}). The recorded event "
                f"{outcome}. To keep both, pass tie_gap=, which moves the new one that much "
                "earlier."
            )
            warn(counting(text, "event", ids[rows]))
    if rules.precursor_states is None and swallowed.any():
        text = (
            "The new state overwrites {count} ({ids}). Name the states that it may replace in "
            "precursor_states=, or use cut_many to keep both events."
        )
        warn(counting(text, "later transition", ids[swallowed]))
    course = _Course(
        states,
        np.where(replaced, current, state),
        np.where((upcoming >= 0) & precursor[following], upcoming, following),
        (event & ~swallowed) | made,
    )
    _report_revived(lex, course, replaced)
    return course


def _report_revived(lex: "Lexis", course: _Course, replaced: Bools) -> None:
    reached = np.intersect1d(course.state[replaced], codes(lex.data, "lex_next"))
    revived = [lex.states[i] for i in reached if lex.states[i] in lex._absorbing]
    if revived:
        warn(
            f"Follow-up now goes on in {some(revived)}, which was absorbing. To end follow-up "
            "there, add .query() on lex_state, or give that time as the exit."
        )


def _split_states(
    course: _Course, lex: "Lexis", line: Timeline, precursor: Bools
) -> dict[State, State]:
    """Rename the states entered after a new one, as Dead(Ins). Returns their former names."""
    was = codes(lex.data, "lex_state")
    changed = course.state != was
    been = running_total(changed, line.first) > 0
    via = course.state[latest(changed)]
    former: dict[State, State] = {}
    size = len(course.states)
    for now, old in ((course.state, was), (course.following, codes(lex.data, "lex_next"))):
        rows = np.flatnonzero(been & ~precursor[old] & (now != via))
        pairs, pair = np.unique(now[rows] * size + via[rows], return_inverse=True)
        names = [f"{course.states[p // size]}({course.states[p % size]})" for p in pairs]
        former |= {name: course.states[p // size] for name, p in zip(names, pairs, strict=True)}
        course.states += [name for name in names if name not in course.states]
        now[rows] = np.array([course.states.index(name) for name in names], dtype=np.intp)[pair]
    return former


def _finish(
    lex: "Lexis",
    line: Timeline,
    course: _Course,
    labels: list[State],
    former: Mapping[State, State],
    rules: Rules,
    unseen: tuple[Ints, Ints, Floats],
) -> "Lexis":
    """Order the states, and bring clocks and counts in line with the new history."""
    layout, data = lex._layout, lex.data

    def widened(states: Any) -> Any:
        return states and (*states, *(new for new, old in former.items() if old in states))

    ends = widened(lex._absorbing)
    order = _ordered(course.states, lex, ends)
    if len(order) > len(lex.states) and any(label not in lex.states for label in labels):
        warn_if_alike(order)
    place = np.array([order.index(state) for state in course.states])
    new = state_columns(order, place[course.state], place[course.following], course.event)
    history = frame(new)
    clocks = {name: widened(states) for name, states in layout.timescales.items()}
    for name, states in rules.clocks.items():
        clocks[name] = tuple(dict.fromkeys([*(clocks.get(name) or ()), *states]))
    rows, target, lag = unseen
    for name, states in clocks.items():
        if states:
            starts = np.isin(target, np.flatnonzero([s in states for s in course.states]))
            since = np.full(len(data), np.nan)
            np.fmin.at(since, rows[starts], lag[starts])
            old = data[name].to_numpy() if name in layout.timescales else np.full(len(data), np.nan)
            before = line.entries(data, layout.timescales.get(name))
            new[name] = line.retrace(old, before, line.entries(history, states), since)
    counts = {name: widened(states) for name, states in layout.counts.items()}
    for name, states in counts.items():
        before = line.entries(data, layout.counts[name])
        new[name] = line.recount(data[name].to_numpy(), before, line.entries(history, states))
    names = pd.unique(np.array(["lex_id", *clocks, *data.columns], dtype=object))
    return lex._with(
        frame({name: new[name] if name in new else data[name] for name in names}),
        timescales=clocks,
        durations=layout.durations | set(rules.clocks),
        counts=counts,
        absorbing=layout.absorbing and tuple(s for s in ends if s not in labels),
        processes=layout.processes if len(order) == len(lex.states) else {},
    )._of_persons(lex._persons())


def _ordered(states: list[State], lex: "Lexis", absorbing: tuple[State, ...]) -> list[State]:
    """New transient states follow the last transient one; new absorbing ones come last."""
    old, new = lex.states, states[len(lex.states) :]
    place = max((i + 1 for i, state in enumerate(old) if state not in absorbing), default=0)
    living = [state for state in new if state not in absorbing]
    return [*old[:place], *living, *old[place:], *(state for state in new if state in absorbing)]
