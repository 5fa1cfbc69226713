"""The jackknife variance of Aalen-Johansen and Nelson-Aalen estimates.

The estimate is a row vector, multiplied by a matrix at each event time. Memory and work grow as
records plus event times: no table of persons by times is ever made.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from msmodels.numerics._arrays import Floats, Ints, expand
from msmodels.numerics._product_integral import Spans, propagate_moments
from msmodels.reporting._groups import members


@dataclass(frozen=True, eq=False)
class Jackknife:
    """The infinitesimal jackknife: the sum over persons of their squared influence.

    A person's influence takes the same steps as the estimate. It gains the compensator of
    each risk set that the person is in, and jumps at the person's events.
    """

    steps: Floats
    #: The gain of a unit of weight: steps by risk sets by D.
    compensator: Floats
    #: For each record: its person, risk set and weight, and its run of steps at risk.
    person: Ints
    risk_set: Ints
    weights: Floats
    first: Ints
    stop: Ints
    #: Each record's influence on the start, and at its last step: records by D.
    initial: Floats
    at_event: Floats

    def variances(self, sums: Floats | None = None) -> Floats:
        """Before any step and after each: of the estimate, or of it times ``sums``.

        A person's influence and weight in each risk set form one row. Between the person's
        entries and exits it takes steps that all persons share, so the sum of the rows' squares
        does too, and only needs correcting at those entries and exits.
        """
        count, sets, size = self.compensator.shape
        steps = np.zeros((count, size + sets, size + sets))
        steps[:, :size, :size], steps[:, size:, :size] = self.steps, self.compensator
        steps[:, size:, size:] = np.eye(sets)
        place, before, after = self._rows(steps)
        added = np.empty((count + 1, *steps.shape[1:]))
        for i, j in zip(*np.triu_indices(size + sets), strict=True):
            change = after[i] * after[j] - before[i] * before[j]
            added[:, i, j] = added[:, j, i] = np.bincount(place, change, count + 1)
        return diagonals(propagate_moments(added[0], steps, added[1:])[:, :size, :size], sums)

    def _rows(self, steps: Floats) -> tuple[Ints, Floats, Floats]:
        """Where a person's row is changed, and its values before and after, one in each column."""
        person, place, change = self._changes()
        rank = expand(np.bincount(person))[1]
        before, spans = np.zeros_like(change), Spans(steps)
        for now in members(rank, rank.max(initial=0) + 1)[1:]:
            before[now] = spans.carry(before[now - 1] + change[now - 1], place[now - 1], place[now])
        return place, np.ascontiguousarray(before.T), np.ascontiguousarray((before + change).T)

    def _changes(self) -> tuple[Ints, Ints, Floats]:
        """The net changes to each person's row in order. Those of a split record cancel."""
        base = self.person * (len(self.steps) + 1)
        keys, where = np.unique([base, base + self.first, base + self.stop], return_inverse=True)
        origin, entry, exit = where.reshape(3, -1)
        total = partial(np.bincount, minlength=len(keys))
        columns = [
            total(origin, initial) + total(exit, at_event)
            for initial, at_event in zip(self.initial.T, self.at_event.T, strict=True)
        ]
        for number in range(self.compensator.shape[1]):
            weights = self.weights * (self.risk_set == number)
            columns.append(total(entry, weights) - total(exit, weights))
        change = np.column_stack(columns)
        real = change.any(axis=1)
        person, place = np.divmod(keys[real], len(self.steps) + 1)
        return person, place, change[real]


def diagonals(moments: Floats, sums: Floats | None = None) -> Floats:
    if sums is not None:
        return np.einsum("kij,ij->kj", moments @ sums, sums).clip(0)
    return np.einsum("kii->ki", moments).clip(0)
