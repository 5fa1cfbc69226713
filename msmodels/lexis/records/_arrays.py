"""The records of a Lexis as arrays on one clock."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from msmodels._messages import unknown
from msmodels.errors import MsmodelsError
from msmodels.lexis._lexis import Lexis, check_lexis
from msmodels.lexis.records._frame import firsts
from msmodels.numerics._arrays import Bools, Floats, Ints, distinct
from msmodels.numerics._ties import tolerance


def checked(lex: Any, by_partition: bool = False) -> Lexis:
    """The argument, if it is a Lexis with records: in memory, unless ``by_partition``."""
    check_lexis(lex)
    if not len(lex if by_partition else lex.data):
        raise MsmodelsError("The Lexis has no records.")
    return lex


def unstacked(lex: Lexis) -> Lexis:
    """Each record once, where ``stack`` made a copy for each possible transition."""
    return _unstack(lex)[0]


def _unstack(lex: Lexis) -> tuple[Lexis, Ints]:
    """Also give the rows that were kept. Of a record's copies, one with an event is preferred."""
    data = checked(lex).data
    if not lex._stacked:
        return lex, np.arange(len(data))
    names = ["lex_id", *lex.timescales, "lex_dur", "lex_state"]
    record, kept = distinct((data[name] for name in names), len(data))
    events = np.flatnonzero(data["lex_event"])
    kept[record[events]] = events
    records = data.iloc[kept].drop(columns="lex_target").reset_index(drop=True)
    return lex._from_records(records, lex._layout), kept


def clock_values(lex: Lexis, timescale: str) -> Floats:
    """A clock at the start of each record."""
    return lex.data[lex._clock(timescale)].to_numpy(dtype=float)


@dataclass(frozen=True, eq=False)
class Records:
    """Records in order of person and time. States are numbered by their place in ``states``."""

    states: list[Hashable]
    #: For each state.
    absorbing: Bools
    #: Each record's row in the Lexis. Of stacked copies, only one is kept.
    row: Ints
    person: Ints
    start: Floats
    end: Floats
    origin: Ints
    target: Ints
    event: Bools

    @classmethod
    def of(cls, lex: Lexis, timescale: str | None = None) -> "Records":
        """The records on which the clock runs. None means time since each person's entry."""
        lex, rows = _unstack(lex)
        data, final = lex.data, lex._absorbing
        start = lex._elapsed() if timescale is None else clock_values(lex, timescale)
        records = cls(
            lex.states,
            np.array([state in final for state in lex.states]),
            rows,
            lex._persons(),
            start,
            start + data["lex_dur"].to_numpy(),
            data["lex_state"].cat.codes.to_numpy(dtype=np.intp),
            data["lex_next"].cat.codes.to_numpy(dtype=np.intp),
            data["lex_event"].to_numpy(),
        )
        running = ~np.isnan(start)
        if not running.any():
            raise MsmodelsError(f"The clock {timescale!r} has not started in any record.")
        return records if running.all() else records.take(running)

    def __len__(self) -> int:
        return len(self.row)

    def take(self, which: Any) -> "Records":
        names = ("row", "person", "start", "end", "origin", "target", "event")
        return replace(self, **{name: getattr(self, name)[which] for name in names})

    def firsts(self) -> Bools:
        """Whether each record is its person's first."""
        return firsts(self.person)

    def continued(self) -> Bools:
        """Whether the person's next record starts where each record ends."""
        result = np.zeros(len(self), dtype=bool)
        same = np.flatnonzero(self.person[1:] == self.person[:-1])
        result[same] = np.abs(self.start[same + 1] - self.end[same]) <= tolerance(self.end[same])
        return result

    def entering(self) -> Bools:
        """Whether each record begins an unbroken stretch of follow-up."""
        return ~np.roll(self.continued(), 1)

    def transitions(self) -> list[tuple[int, int]]:
        """The origins and destinations of the events that occur."""
        size = len(self.states)
        pairs = np.bincount((self.origin * size + self.target)[self.event])
        return [divmod(int(pair), size) for pair in np.flatnonzero(pairs)]

    def of_process(self, lex: Lexis, process: str | None) -> "Records":
        """With the states of one process of combined lives, and only its changes as events."""
        if process is None:
            return self
        processes = lex._layout.processes
        if not processes:
            raise MsmodelsError("process= needs lives simulated from a model made by ms.combine.")
        if process not in processes:
            raise unknown("process", process, processes)
        own = [processes[process].get(state, state) for state in self.states]
        states = list(dict.fromkeys(own))
        code = np.array([states.index(state) for state in own])
        origin, target = code[self.origin], code[self.target]
        return replace(
            self,
            states=states,
            absorbing=np.bincount(code, ~self.absorbing) == 0,
            origin=origin,
            target=target,
            event=self.event & (origin != target),
        )
