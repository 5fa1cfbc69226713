"""Records as plain arrays: the form in which estimators, fits and integrals read them."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Self

import numpy as np
import pandas as pd

from msmodels._messages import some, unknown
from msmodels.errors import MsmodelsError
from msmodels.inputs._states import State, state_mask
from msmodels.lexis.records._follow_up import FollowUp
from msmodels.lexis.records._frame import firsts
from msmodels.numerics._arrays import Bools, Column, Floats, Ints, distinct
from msmodels.numerics._ties import tolerance


def unstack(records: FollowUp) -> tuple[FollowUp, Ints]:
    """Each record once, and the rows that were kept. Of stacked copies, that with an event."""
    data = records.data
    if not len(data):
        raise MsmodelsError("The Lexis has no records.")
    if not records.stacked:
        return records, np.arange(len(data))
    names = ["lex_id", *records.timescales, "lex_dur", "lex_state"]
    record, kept = distinct((data[name] for name in names), len(data))
    events = np.flatnonzero(data["lex_event"])
    kept[record[events]] = events
    single = data.iloc[kept].drop(columns="lex_target").reset_index(drop=True)
    return FollowUp(single, records.layout), kept


def timescale_values(records: FollowUp, timescale: str) -> Floats:
    """A clock at the start of each record."""
    return records.data[records.timescale(timescale)].to_numpy(dtype=float)


@dataclass(frozen=True, eq=False, kw_only=True)
class RecordArrays:
    """Records in order of person and time. Every array has one value for each record."""

    duration: Floats
    event: Bools
    #: Each record's person, as a number that does not decrease.
    person: Ints
    #: Covariates, timescales at each record's start, and ``lex_id`` if messages name persons.
    columns: Mapping[str, Column] = field(default_factory=dict)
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
    ) -> dict[str, Column]:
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

    states: list[State]
    #: For each state.
    is_absorbing: tuple[bool, ...]
    #: Each record's row in the Lexis. Of stacked copies, only one is kept.
    row: Ints
    start: Floats
    end: Floats
    origin: Ints
    target: Ints

    @classmethod
    def of(cls, records: FollowUp, timescale: str | None = None) -> "Records":
        """The records on which the clock runs. None means time since each person's entry."""
        records, rows = unstack(records)
        data, final = records.data, records.absorbing
        start = records.elapsed() if timescale is None else timescale_values(records, timescale)
        duration = data["lex_dur"].to_numpy()
        arrays = cls(
            duration=duration,
            event=data["lex_event"].to_numpy(),
            person=records.persons(),
            states=records.states,
            is_absorbing=tuple(state in final for state in records.states),
            row=rows,
            start=start,
            end=start + duration,
            origin=data["lex_state"].cat.codes.to_numpy(dtype=np.intp),
            target=data["lex_next"].cat.codes.to_numpy(dtype=np.intp),
        )
        running = ~np.isnan(start)
        if not running.any():
            raise MsmodelsError(f"The clock {timescale!r} has not started in any record.")
        return arrays if running.all() else arrays.take(running)

    @property
    def absorbing(self) -> Bools:
        return np.array(self.is_absorbing)

    def at_risk_of(self, to_state: object, from_state: object = None) -> "Records":
        """Those at risk of entering some states (None: absorbing ones), with no other events."""
        targets = self.absorbing if to_state is None else state_mask(to_state, self.states)
        if not targets.any():
            raise MsmodelsError(
                "No absorbing state is there to count. Name the event with to_state=."
            )
        event = self.event & targets[self.target]
        if from_state is None:
            origins = ~targets
            origins[self.origin[event]] = True
        else:
            origins = state_mask(from_state, self.states)
        if not origins[self.origin].any():
            raise MsmodelsError("No record is at risk of the event. Check from_state and to_state.")
        return replace(self, event=event).take(origins[self.origin])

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

    def of_process(self, records: FollowUp, process: str | None) -> "Records":
        """With the states of one process of combined lives, and only its changes as events."""
        if process is None:
            return self
        processes = records.layout.processes
        if not processes:
            raise MsmodelsError("process= needs lives simulated from a model made by ms.combine.")
        if process not in processes:
            raise unknown("process", process, processes)
        labels = [processes[process].get(state, state) for state in self.states]
        states = list(dict.fromkeys(labels))
        code = np.array([states.index(state) for state in labels])
        origin, target = code[self.origin], code[self.target]
        return replace(
            self,
            states=states,
            is_absorbing=tuple(np.bincount(code, ~self.absorbing) == 0),
            origin=origin,
            target=target,
            event=self.event & (origin != target),
        )
