"""The groups that ``by=`` names, and the labels of tables that have a block for each."""

from collections.abc import Collection, Hashable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from msmodels._messages import unknown
from msmodels.errors import MsmodelsError
from msmodels.numerics._arrays import Ints

By = str | Sequence[str] | None
#: The columns of an estimate with its interval.
ESTIMATES = ("estimate", "se", "lower", "upper")


def labels(values: Iterable[Hashable], name: str | None = None) -> pd.Index:
    """An index of any labels, in which a tuple stays one label."""
    return pd.Index(list(values), name=name, tupleize_cols=False)


def by_columns(
    by: By, available: Collection[Hashable], reserved: Collection[str] = ()
) -> list[str]:
    """The columns that ``by`` names. ``reserved`` are names that the result itself uses."""
    names = [] if by is None else list(by) if isinstance(by, list | tuple) else [by]
    for name in names:
        if not isinstance(name, Hashable):
            raise MsmodelsError(
                "by must be a column name or a list of them. Add the values as a column first."
            )
        if name not in available:
            raise unknown("column", name, available)
        if name in reserved:
            raise MsmodelsError(
                f"Cannot group by {name!r}: the result uses that name. Copy the column to another."
            )
    return list(dict.fromkeys(names))  # type: ignore[arg-type]


@dataclass(frozen=True, eq=False)
class Groups:
    """The groups that occur, in sorted order. A missing value is a group too, and comes last."""

    #: One row for each group and one column for each name. With no ``by``: one row, no column.
    keys: pd.DataFrame

    @classmethod
    def of(
        cls, data: pd.DataFrame, by: By, reserved: Collection[str] = (), rows: Ints | None = None
    ) -> tuple["Groups", Ints]:
        """The groups of a frame, or of some of its rows, and the group of each row."""
        names = by_columns(by, data.columns, reserved)
        codes = np.zeros(len(data if rows is None else rows), dtype=np.intp)
        if not names:
            return cls(pd.DataFrame(index=pd.RangeIndex(1))), codes
        data = data[names] if rows is None else data[names].take(rows)
        for position, name in enumerate(names):
            ranks, count = _ranks(data[name])
            codes = pd.factorize(codes * count + ranks, sort=True)[0] if position else ranks
        example = np.zeros(codes.max(initial=-1) + 1, dtype=np.intp)
        example[codes] = np.arange(len(codes))
        return cls(data.take(example).reset_index(drop=True)), codes

    def __len__(self) -> int:
        return len(self.keys)

    @property
    def names(self) -> list[str]:
        return list(self.keys.columns)

    def index(self, *inner: pd.Index) -> pd.Index:
        """Each group with each combination of the inner labels, the last varying fastest."""
        shape = (len(self), *map(len, inner))
        group, *places = np.unravel_index(np.arange(np.prod(shape)), shape)
        levels = [pd.Index(self.keys[name]).take(group) for name in self.names]
        levels += [level.take(place) for level, place in zip(inner, places, strict=True)]
        if not levels:
            return pd.RangeIndex(1)
        return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)

    def times(self, inner: pd.Index) -> "Groups":
        """Each group divided by further labels."""
        return Groups(self.index(inner).to_frame(index=False))

    def place(self, group: int) -> str:
        """Words for a message: " for sex = 'F'", or nothing if there are no groups."""
        parts = [f"{name} = {self.keys[name].tolist()[group]!r}" for name in self.names]
        return f" for {', '.join(parts)}" if parts else ""


def add_up(table: pd.DataFrame, keys: list[str], columns: Sequence[str]) -> pd.DataFrame:
    """One row for each combination of the keys that occurs, with the sums of some columns."""
    cells, cell = Groups.of(table, keys)
    sums = table[list(columns)].groupby(cell).sum().reset_index(drop=True)
    return pd.concat([cells.keys, sums], axis=1)


def members(codes: Ints, count: int) -> list[Ints]:
    """The rows of each of ``count`` groups, in their original order."""
    ends = np.cumsum(np.bincount(codes, minlength=count))
    return np.split(np.argsort(codes, kind="stable"), ends[:-1])


def _ranks(column: pd.Series) -> tuple[Ints, int]:
    try:
        codes, values = pd.factorize(column, sort=True)
    except TypeError:  # Labels that have no order keep that of their appearance.
        codes, values = pd.factorize(column)
    return np.where(codes < 0, len(values), codes), len(values) + 1
