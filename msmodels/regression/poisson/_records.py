"""The records of a Poisson fit as plain arrays, and their division into chunks of persons."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from msmodels._messages import some
from msmodels.inputs._columns import fetch
from msmodels.numerics._arrays import Bools, Floats, Ints
from msmodels.regression.base._sample import Sample

GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True, eq=False)
class Records:
    """Records in order of person, with the columns that the model reads."""

    columns: Mapping[str, Any]
    ids: Any
    persons: Ints
    duration: Floats
    event: Bools
    weights: Floats
    #: An offset that no column gives.
    offset: Floats | None

    @classmethod
    def of(cls, sample: Sample, names: Collection[str], offset: Floats | None) -> "Records":
        columns = {name: fetch(sample.data, name) for name in names}
        weights = np.ones(sample.size) if sample.weights is None else sample.weights
        ids = fetch(sample.data, "lex_id")
        return cls(columns, ids, sample.persons, sample.duration, sample.event, weights, offset)

    def __len__(self) -> int:
        return len(self.event)

    def take(self, rows: Ints | slice) -> "Records":
        return Records(
            {name: values[rows] for name, values in self.columns.items()},
            self.ids[rows],
            self.persons[rows],
            self.duration[rows],
            self.event[rows],
            self.weights[rows],
            None if self.offset is None else self.offset[rows],
        )

    def named(self, rows: Ints) -> str:
        """The first few persons among these records, for a message."""
        return some(pd.unique(self.ids[rows[:1000]])[:5])

    def chunks(self, size: int) -> list["Records"]:
        """Runs of whole persons, about equally long and of about ``size`` records at most."""
        count = -(-len(self) // size)
        starts = np.searchsorted(self.persons, self.persons[np.arange(count) * len(self) // count])
        return [self.take(slice(a, b)) for a, b in pairwise([*np.unique(starts), len(self)])]

    def thinned(self, events: int, others: int) -> "Records":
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


def as_records(columns: frozenset[str], given_offset: bool, sample: Sample) -> Records:
    return Records.of(sample, columns, sample.values.get("offset") if given_offset else None)


#: Whole persons' records, or a function that loads them wherever it is called.
Chunk = Records | Callable[[], Records]


def spread(count: int, end: float) -> Floats:
    """Points from 0 to ``end``, one in each equal part, in step with no pattern in the data."""
    number = np.arange(count)
    return (number + (number + 1) * GOLDEN % 1) * (end / count)
