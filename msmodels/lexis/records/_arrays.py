"""Records as plain arrays: the form in which estimators, fits and integrals read them."""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Self

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from msmodels._messages import some, unknown
from msmodels.errors import MsmodelsError
from msmodels.lexis._lexis import Lexis, checked
from msmodels.lexis.records._frame import firsts
from msmodels.numerics._arrays import Bools, Floats, Ints, distinct
from msmodels.numerics._ties import tolerance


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


@dataclass(frozen=True, eq=False, kw_only=True)
class RecordArrays:
    """Records in order of person and time. Every array has one value for each record."""

    duration: Floats
    event: Bools
    #: Each record's person, as a number that does not decrease.
    person: Ints
    #: Covariates, timescales at each record's start, and ``lex_id`` if messages name persons.
    columns: Mapping[str, np.ndarray | ExtensionArray] = field(default_factory=dict)
    #: The columns that advance during a record.
    timescales: Collection[str] = ()
    weights: Floats | None = None
    offset: Floats | None = None

    def __len__(self) -> int:
        return len(self.duration)

    def take(self, rows: Ints | Bools | slice) -> Self:
        arrays = {k: v[rows] for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        return replace(self, columns={k: v[rows] for k, v in self.columns.items()}, **arrays)

    def at(
        self, rows: Ints, after: Floats | float, names: Collection[str] | None = None
    ) -> dict[str, np.ndarray | ExtensionArray]:
        """The named columns (None: all) of some records, a time ``after`` their start."""
        return {
            name: values[rows] + after if name in self.timescales else values[rows]
            for name, values in self.columns.items()
            if names is None or name in names
        }

    def chunks(self, size: int) -> list[Self]:
        """Runs of whole persons, about equally long and of about ``size`` records at most."""
        count = -(-len(self) // size)
        starts = np.searchsorted(self.person, self.person[np.arange(count) * len(self) // count])
        return [self.take(slice(a, b)) for a, b in pairwise([*np.unique(starts), len(self)])]

    def firsts(self) -> Bools:
        """Whether each record is its person's first."""
        return firsts(self.person)

    def ids(self, rows: Ints | Bools) -> str:
        """The first few persons among these records, for a message."""
        return some(pd.Series(self.columns["lex_id"][rows]).unique())


@dataclass(frozen=True, eq=False, kw_only=True)
class Records(RecordArrays):
    """Records on one timescale, with their states numbered by their place in ``states``."""

    states: list[Hashable]
    #: For each state.
    is_absorbing: tuple[bool, ...]
    #: Each record's row in the Lexis. Of stacked copies, only one is kept.
    row: Ints
    start: Floats
    end: Floats
    origin: Ints
    target: Ints

    @classmethod
    def of(cls, lex: Lexis, timescale: str | None = None) -> "Records":
        """The records on which the clock runs. None means time since each person's entry."""
        lex, rows = _unstack(lex)
        data, final = lex.data, lex._absorbing
        start = lex._elapsed() if timescale is None else clock_values(lex, timescale)
        duration = data["lex_dur"].to_numpy()
        records = cls(
            duration=duration,
            event=data["lex_event"].to_numpy(),
            person=lex._persons(),
            states=lex.states,
            is_absorbing=tuple(state in final for state in lex.states),
            row=rows,
            start=start,
            end=start + duration,
            origin=data["lex_state"].cat.codes.to_numpy(dtype=np.intp),
            target=data["lex_next"].cat.codes.to_numpy(dtype=np.intp),
        )
        running = ~np.isnan(start)
        if not running.any():
            raise MsmodelsError(f"The clock {timescale!r} has not started in any record.")
        return records if running.all() else records.take(running)

    @property
    def absorbing(self) -> Bools:
        return np.array(self.is_absorbing)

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
            is_absorbing=tuple(np.bincount(code, ~self.absorbing) == 0),
            origin=origin,
            target=target,
            event=self.event & (origin != target),
        )
