"""Checking each person's history for overlaps, gaps, jumps of state and unequal timescales."""

import numpy as np
import pandas as pd

from msmodels._messages import counted, name_ids
from msmodels.errors import MsmodelsError
from msmodels.inputs._columns import as_array
from msmodels.lexis.records._follow_up import FollowUp, Timeline
from msmodels.lexis.records._frame import codes, frame, lasts
from msmodels.lexis.records._layout import Layout
from msmodels.numerics._arrays import Bools

_WORDING = {
    "missing time": "a missing or infinite entry or exit time",
    "exit before entry": "exit before entry",
    "overlap": "an overlap with the person's previous record",
    "after absorbing state": "follow-up after an absorbing state",
    "state jump": "a change of state with no transition",
    "clocks disagree": "clocks that do not advance together",
}
#: The usual causes of some problems, which lie in the call and not in the data.
_HINTS = {
    ("state jump",): (
        "If a column only marks the rows after a move, as from R's tmerge, give all rows one "
        "entry_state and add the move with .cut()."
    ),
    ("state jump", "after absorbing state"): (
        "For an event that recurs, give the entry state as exit_state, and mark it with event=."
    ),
    ("clocks disagree",): (
        "All clocks need the same unit, and each row needs their values at its own start."
    ),
}


def check(records: FollowUp) -> pd.DataFrame:
    """One row for each problem, in the order of the records."""
    records.refuse_stacked("check")
    found = _problems(records)
    rows, kind = np.nonzero(np.column_stack(list(found.values())))
    problem = np.array([name for name, _ in found], dtype=object)[kind]
    clock = np.array([clock for _, clock in found], dtype=object)[kind]
    times = records.data[records.timescales].to_numpy()[
        rows, pd.Index(records.timescales).get_indexer(clock)
    ]
    report = {"lex_id": as_array(records.data["lex_id"]).take(rows), "problem": problem}
    return frame(
        {**report, "timescale": clock, "time": times, "record": rows, "allowed": problem == "gap"}
    )


def refuse_broken(records: FollowUp) -> None:
    """Raise if any history cannot be right."""
    found = {
        key: rows for key, rows in _problems(records).items() if key[0] != "gap" and rows.any()
    }
    lines = [
        f"{counted(rows.sum(), 'record')} with {_WORDING[name]}"
        + (f", on {clock!r}" if name == "clocks disagree" else "")
        + f" ({name_ids(records.data['lex_id'][rows])})"
        for (name, clock), rows in found.items()
    ]
    if lines:
        names = {name for name, _ in found}
        hints = "".join(f" {hint}" for kinds, hint in _HINTS.items() if names & {*kinds})
        raise MsmodelsError(
            f"The histories cannot be right: {'; '.join(lines)}.{hints} To list every problem in "
            "the data, build with validate=False and call .check()."
        )


def _problems(records: FollowUp) -> dict[tuple[str, str], Bools]:
    data, (main, line) = records.data, _reference(records)
    duration = data["lex_dur"].to_numpy()
    clocks = data[records.timescales].to_numpy()
    missing = ~np.isfinite(duration) | np.isinf(clocks).any(axis=1) | np.isnan(clocks).all(axis=1)
    negative = duration < 0
    sound = ~line.first & ~(missing | negative | np.roll(missing | negative, 1))
    state, previous = codes(data, "lex_state"), np.roll(codes(data, "lex_next"), 1)
    # A state that occurs only inside broken histories is not taken for an absorbing one.
    final = np.isin(
        np.arange(len(records.states)), codes(data, "lex_next")[lasts(records.persons())]
    )
    absorbing = np.array([label in records.absorbing for label in records.states], dtype=bool)
    after = sound & absorbing[previous] & (final[previous] | (line.gap > 0))
    found = {
        ("missing time", main): missing,
        ("exit before entry", main): negative,
        ("overlap", main): sound & (line.gap < 0),
        ("after absorbing state", main): after,
        ("state jump", main): sound & line.joined & (state != previous) & ~after,
        ("gap", main): sound & (line.gap > 0) & ~after,
    }
    for clock, restarts in records.layout.timescales.items() if sound.any() else ():
        values = data[clock].to_numpy()
        odd = line.jumps(values, line.entries(data, restarts))
        comparable = line.joined if restarts else ~np.isnan(values + np.roll(values, 1))
        found["clocks disagree", clock] = sound & odd & comparable
    return found


def _reference(records: FollowUp) -> tuple[str, Timeline]:
    """The clock against which to judge: if clocks disagree, one on which nothing overlaps."""
    main, line = records.reference_timescale() or records.timescales[0], Timeline.of(records)
    for clock, restarts in records.layout.timescales.items() if (line.gap < 0).any() else ():
        other = Timeline.of(FollowUp(records.data, Layout({clock: None})))
        if not restarts and not records.data[clock].hasnans and (other.gap >= 0).all():
            return clock, other
    return main, line
