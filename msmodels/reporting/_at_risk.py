"""The numbers at risk behind estimated curves, at whichever times a figure asks for."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from msmodels.numerics._arrays import Bools, Floats, Ints
from msmodels.numerics._ties import tolerance


@dataclass(frozen=True, eq=False)
class AtRisk:
    """The records of one curve. Persons are counted, whatever their weights."""

    states: Sequence[Hashable]
    origin: Ints
    start: Floats
    end: Floats
    #: Whether a record begins an unbroken stretch of follow-up.
    entering: Bools

    def pooled(self, states: Sequence[Hashable], pool: Floats) -> "AtRisk":
        """With other states, where ``pool`` marks the one, if any, that each of ours belongs to."""
        kept, new = pool.sum(axis=1)[self.origin] > 0, pool.argmax(axis=1)[self.origin]
        return AtRisk(states, new[kept], self.start[kept], self.end[kept], self.entering[kept])

    def counts(self, times: Floats) -> dict[Hashable, Ints]:
        """By state with follow-up: those in it just before each time, and those who enter then."""
        counts = np.zeros((len(self.states), len(times)), dtype=np.intp)
        for i, (time, margin) in enumerate(zip(times, tolerance(times), strict=True)):
            begun = self.start < np.where(self.entering, time + margin, time - margin)
            present = self.origin[begun & (self.end >= time - margin)]
            counts[:, i] = np.bincount(present, minlength=len(self.states))
        return {self.states[i]: counts[i] for i in np.unique(self.origin)}
