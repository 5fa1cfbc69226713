"""Timescales that restart and counts of transitions: both follow from each person's history."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from msmodels.inputs._states import State
from msmodels.lexis.records._follow_up import FollowUp
from msmodels.lexis.records._frame import codes, firsts, latest, running_total
from msmodels.numerics._arrays import Bools, Floats, Ints
from msmodels.numerics._ties import tolerance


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
        kept = self.first | self.jumps(clock, before)
        since = np.fmin(np.where(now, self.gap, np.nan), unseen)
        source = latest(kept | ~np.isnan(since))
        base = np.fmin(np.where(kept, clock, np.nan), since)
        traced = base[source] + (self.elapsed - self.elapsed[source])
        return np.where(self._equal(clock, traced) & ~now, clock, traced)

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
