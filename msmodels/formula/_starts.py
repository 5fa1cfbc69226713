"""Rows that stand for whole records, on which a step at the very start has already been taken.

A record is at risk on (start, end]. One that starts at t = 2 therefore has ``t > 2`` throughout,
though that is false at its start.
"""

from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from msmodels.errors import MsmodelsError
from msmodels.inputs._columns import Data, as_array, get_column, labelled
from msmodels.numerics._arrays import Bools, Column, Floats, Ints
from msmodels.numerics._ties import tolerance

#: An expression's value on the complete rows, and which those are.
Evaluate = Callable[[Data], tuple[ArrayLike, Bools | None]]
#: A change within an instant is a step if it exceeds this share of the value, or of 1.
_STEP = 1e-5


@dataclass(frozen=True, eq=False)
class RecordStarts(Mapping[str, Column]):
    """The columns at each record's start."""

    data: Data
    timescales: Collection[str]

    def __getitem__(self, name: str) -> Column:
        return as_array(self.data[name])

    def __iter__(self) -> Iterator[str]:
        return iter(self.data)

    def __len__(self) -> int:
        return len(self.data.keys())

    def past_steps(self, names: Collection[str], evaluate: Evaluate) -> dict[str, Column]:
        """These columns, an instant later in the rows where the value is about to step.

        A value that belongs to the start alone, as with ``t == 2``, names the record and is kept.
        """
        columns = {name: get_column(self.data, name) for name in names}
        clocks = [name for name in names if name in self.timescales]
        instant = 2 * tolerance([columns[name] for name in clocks]).max(axis=0)

        def changes(rows: Ints, direction: int) -> Bools:
            # In one call, so that the codes of levels agree.
            both = {name: values[np.tile(rows, 2)] for name, values in columns.items()}
            shift = np.append(np.zeros(len(rows)), direction * instant[rows])
            both |= {name: both[name] + shift for name in clocks}
            with suppress(MsmodelsError):  # It may be undefined there.
                now, then = np.split(_comparable(*evaluate(both)), 2)
                return ~np.all(np.isclose(now, then, _STEP, _STEP, equal_nan=True), axis=1)
            return np.zeros(len(rows), dtype=bool)

        rows = np.arange(len(instant))
        rows = rows[changes(rows, 1)] if len(rows) else rows
        if len(rows):
            rows = rows[~changes(rows, -1)]
            for name in clocks:
                columns[name] = np.array(columns[name], dtype=float)
                columns[name][rows] += instant[rows]
        return columns


def _comparable(value: ArrayLike, complete: Bools | None) -> Floats:
    """A row of numbers for each row."""
    array = as_array(value.data if hasattr(value, "contrast") else value)  # type: ignore[union-attr]
    numbers = np.asarray(
        array if array.dtype.kind in "fiu" or array.ndim > 1 else labelled(array)[0], float
    )
    numbers = numbers[:, None] if numbers.ndim == 1 else numbers
    if complete is None:
        return numbers
    filled = np.full((len(complete), numbers.shape[1]), np.nan)
    filled[complete] = numbers
    return filled
