"""Read ``bands=`` and place records in bands of timescales, or of birth cohort and the like."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from msmodels.errors import MsmodelsError
from msmodels.inputs._arguments import as_number, position
from msmodels.lexis._lexis import Lexis
from msmodels.numerics._arrays import Floats, Ints
from msmodels.numerics._ties import count_before, count_through, tolerance
from msmodels.numerics.parallel._memory import refuse_if_too_large
from msmodels.reporting._groups import Groups
from msmodels.timescales._bands import read_breaks

#: By name, the breaks or a width.
Bands = Mapping[str, float | ArrayLike] | None

_RECORDS_AT_A_TIME = 100_000


@dataclass(frozen=True, eq=False)
class Banding:
    """Bands between given breaks and beyond them, or between all multiples of a width."""

    name: str
    breaks: Floats | None
    width: float | None
    #: Which band holds a value that lies on a break: the one before it ("right") or after.
    closed: str

    @classmethod
    def of(cls, name: str, spec: float | ArrayLike, closed: str) -> "Banding":
        if isinstance(spec, Real):
            width = as_number(spec, f"The band width of {name!r}", positive=True)
            return cls(name, None, width, closed)
        breaks = read_breaks(spec, f"The breaks of {name!r}", *np.empty((2, 0)))
        return cls(name, breaks, None, closed)

    def breaks_for(self, values: Floats) -> Floats:
        """Breaks that serve these values. Those of a width are the same for any values."""
        if self.breaks is not None:
            return self.breaks
        return read_breaks(self.width, f"The bands of {self.name!r}", values, values)

    def lower_ends(self, breaks: Floats, start: Floats, end: Floats | None = None) -> Floats:
        """The band of the time just after ``start``, or of an event at ``end``."""
        place = count_through(breaks, start)
        if end is not None:
            count = count_before if self.closed == "right" else count_through
            place = np.maximum(place, count(breaks, end))
        return np.where(np.isnan(start), np.nan, np.append(-np.inf, breaks)[place])

    def labels(self, lower: Floats) -> pd.Categorical:
        """Intervals for lower ends. Bands beyond the breaks are categories only if they occur."""
        breaks = self.breaks_for(lower)
        edges = np.concatenate([[-np.inf], breaks, [np.inf]])
        place = np.searchsorted(edges, lower)
        known = ~np.isnan(lower)
        listed = place[known] if self.breaks is None else np.r_[place[known], 1 : len(breaks)]
        first, last = (listed.min(), listed.max()) if len(listed) else (0, -1)
        bands = pd.IntervalIndex.from_breaks(edges[first : last + 2].round(9) + 0.0, self.closed)
        return pd.Categorical.from_codes(np.where(known, place - first, -1), bands, ordered=True)


def read_bands(bands: Bands, timescales: list[str], closed: str) -> list[Banding]:
    """``bands=`` checked. Bands of what is not a clock always hold their lower ends."""
    position("value of closed", closed, ["right", "left"])
    if bands is not None and not isinstance(bands, Mapping):
        raise MsmodelsError(
            "bands must map clocks to breaks or to a width, as in {'Age': range(0, 101, 5)}."
        )
    return [
        Banding.of(name, spec, closed if name in timescales else "left")
        for name, spec in (bands or {}).items()
    ]


def banded_groups(
    groups: Groups, group: Ints, lower: Mapping[Banding, Floats]
) -> tuple[Groups, Ints, Ints]:
    """Each group with each band, and last a missing band for the absorbed.

    From each row's group and lower ends, also its place while it lives, and once it is absorbed.
    """
    if not lower:
        return groups, group, group
    bands = pd.DataFrame({banding.name: banding.labels(ends) for banding, ends in lower.items()})
    sizes = [len(column.cat.categories) for _, column in bands.items()]
    size = len(groups) * np.prod(sizes, dtype=float)
    refuse_if_too_large(200 * size, f"{size:,.0f} groups and bands", "Use wider bands.")
    every = np.indices(sizes).reshape(len(sizes), -1)
    keys = {
        name: pd.Categorical.from_codes(np.r_[-1, own, column.cat.codes], dtype=column.dtype)
        for own, (name, column) in zip(every, bands.items(), strict=True)
    }
    inner, place = Groups.of(pd.DataFrame(keys), list(keys))
    outer, own = np.divmod(np.arange(len(groups) * len(inner)), len(inner))
    parts = (x.reset_index(drop=True) for x in (groups.keys.take(outer), inner.keys.take(own)))
    first = group * len(inner)
    return (
        Groups(pd.concat(parts, axis=1)),
        first + place[len(place) - len(group) :],
        first + place[0],
    )


def fixed_values(lex: Lexis, name: str) -> Floats:
    """A column or expression, such as "Per - Age", that stays the same along each record."""
    values = lex._records.values(name, "bands")
    if not pd.api.types.is_numeric_dtype(values):
        raise MsmodelsError(
            f"Cannot band {name!r}, which is not a number. Group by it with by=, or convert "
            "dates with ms.decimal_year."
        )
    start = pd.Series(values).to_numpy(dtype=float, na_value=np.nan)
    if name not in lex.data:
        ends = {scale: lex.data[scale] + lex.data["lex_dur"] for scale in lex.timescales}
        end = lex._from_records(lex.data.assign(**ends), lex._layout)._records.values(name)
        if (np.abs(np.asarray(end, dtype=float) - start) > tolerance(start)).any():
            raise MsmodelsError(
                f"Cannot band {name!r}: it changes along records but is not a clock. Band one "
                f"of the clocks ({', '.join(lex.timescales)}) or a difference of two."
            )
    return start


def chunks(rows: Ints) -> list[Ints]:
    """As many rows at a time as can be split in little memory."""
    return np.split(rows, range(_RECORDS_AT_A_TIME, len(rows), _RECORDS_AT_A_TIME))


def split_rows(lex: Lexis, rows: Ints, breaks: Mapping[str, Floats]) -> tuple[pd.DataFrame, Ints]:
    """Some records, split and without their covariates, and the row that each piece came from."""
    needed = ["lex_id", *lex.timescales, "lex_dur", "lex_state", "lex_next", "lex_event"]
    data = lex.data.iloc[rows, lex.data.columns.get_indexer(needed)].reset_index(drop=True)
    if not breaks:
        return data, rows
    pieces = lex._from_records(data.assign(lex_row=rows), lex._layout).split(**breaks).data
    return pieces, pieces["lex_row"].to_numpy()
