"""Read the prevalence of ill health for Sullivan's method, by a life table's groups and ages."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from msmodels._messages import some
from msmodels.empirical.life_tables._ages import place_of, read_ends
from msmodels.errors import MsmodelsError
from msmodels.inputs._columns import numeric_column
from msmodels.inputs._table import as_table
from msmodels.numerics._arrays import Floats, Ints
from msmodels.numerics._ties import count_before, count_through
from msmodels.reporting._groups import Groups


@dataclass(frozen=True)
class Prevalence:
    #: For each row of the survey. The variance is None if it gave no counts.
    share: Floats
    variance: Floats | None
    #: The row that covers each (group, age).
    row: Ints

    @classmethod
    def read(cls, given: Any, groups: Groups, edges: Floats, age: str) -> "Prevalence":
        table, keys = _with_keys(given, groups.names, age)
        names = [name for name in groups.names if name in keys]
        row = np.empty((len(groups), len(edges) - 1), np.intp)
        for group in range(len(groups)):
            same = (keys[names].astype(object) == groups.keys.loc[group, names]).all(axis=1)
            own = np.flatnonzero(same)
            row[group] = own[_covering(keys[age].iloc[own], edges, groups.place(group))]
        used, row = np.unique(row, return_inverse=True)
        return cls(*_shares(table.iloc[used]), row.reshape(len(groups), -1))

    def survey_variance(self, years: Floats) -> Floats:
        """Of the healthy time from each age on, given all the time (groups, ages)."""
        assert self.variance is not None
        covers = self.row[:, :, None] == self.row[:, None, :]
        # A row's error is shared by the age groups that it covers.
        later = np.einsum("gij,gj->gi", np.triu(covers, 1), years)
        terms = self.variance[self.row] * years * (years + 2 * later)
        return terms[:, ::-1].cumsum(axis=1)[:, ::-1]


def _with_keys(given: Any, names: list[str], age: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The values, and beside them the ages and groups, whether in the index or in columns."""
    if isinstance(given, dict) and "cases" not in given:
        given = pd.Series(given)
    series = isinstance(given, pd.Series)
    table = given.to_frame("prevalence") if series else as_table(given, "prevalence")
    if not series and not {"cases", "n"} <= set(table):
        raise MsmodelsError(
            "prevalence must be a Series by age, or a frame with the columns 'cases' and 'n'; it "
            f"has {some(table)}."
        )
    keys = table.index.to_frame(index=False)
    others = [name for name in keys if name not in names]
    if age not in table and age not in keys:
        if len(others) != 1:
            raise MsmodelsError(
                f"The index of prevalence must hold the ages, named {age!r}, and any of the "
                f"table's groups ({some(names) or 'none'}); it has {some(table.index.names)}."
            )
        keys = keys.rename(columns={others[0]: age})
    return table, keys.assign(**{k: table[k].array for k in (*names, age) if k in table})


def _covering(ages: pd.Series, edges: Floats, place: str) -> Ints:
    """For each age group, which of these covers it. Only one with an upper end covers several."""
    lower, upper = read_ends(ages, "The age in prevalence") if len(ages) else (np.empty(0), None)
    first = count_through(edges, lower) - 1
    stop = first + 1 if upper is None else count_before(edges, upper)
    ends = np.append(lower, [] if upper is None else upper)
    place_of(edges, ends[(ends > edges[0]) & (ends < edges[-1])], "prevalence")
    band = np.arange(len(edges) - 1)[:, None]
    covers = (first <= band) & (band < stop)
    if (count := covers.sum(axis=1)).max() > 1:
        raise MsmodelsError(
            f"prevalence has several rows at the age {edges[count.argmax()]:g}{place}. Pool them, "
            "or make a life table by the column that tells them apart."
        )
    if not count.all():
        raise MsmodelsError(
            f"prevalence has nothing at the ages {some(edges[:-1][count == 0])}{place}. Give every "
            "age group a value. Wider groups serve if they are intervals, or labels like '65-74'."
        )
    return covers.argmax(axis=1)


def _shares(table: pd.DataFrame) -> tuple[Floats, Floats | None]:
    n = None
    if "n" in table:
        cases, n = (numeric_column(table[name], f"The column {name!r}") for name in ("cases", "n"))
        share = cases / np.where(n > 0, n, np.nan)
    else:
        share = numeric_column(table["prevalence"], "prevalence")
    if (wrong := ~((share >= 0) & (share <= 1))).any():
        raise MsmodelsError(
            f"prevalence must lie between 0 and 1, but is {some(share[wrong])} in rows "
            f"{some(table.index[wrong])}. Divide percentages by 100, and pool an age group in "
            "which nobody was surveyed with its neighbour."
        )
    return share, None if n is None else share * (1 - share) / n
