"""Rates looked up in a table, by bands of timescales and by groups."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from itertools import islice, product
from math import prod

import numpy as np
import pandas as pd

from msmodels._messages import some, unknown, warn
from msmodels.errors import MsmodelsError
from msmodels.inputs._arguments import as_parameter, as_parameters
from msmodels.inputs._band_labels import lower_ends
from msmodels.inputs._columns import level_codes, numeric_column
from msmodels.inputs._table import as_table
from msmodels.inputs._times import on_calendar, with_dates_as_years
from msmodels.lexis.records._arrays import RecordArrays
from msmodels.numerics._arrays import Floats, Ints
from msmodels.numerics._ties import TIE, count_through, merge_ties
from msmodels.numerics.inference._draws import Draws
from msmodels.timescales._dependence import Dependence
from msmodels.transitions._parts import Frame, Multiplier, Part
from msmodels.transitions._transition import BuiltInTransition, Place
from msmodels.transitions.forms._baselines import Bands

_NAMES_OF_PROBABILITIES = ("qx", "nqx", "px", "prob", "probability")
#: Rates may be missing from this share of the last age on: 88, in a table that ends at 110.
_OLDEST = 0.8


class RateTable(BuiltInTransition):
    """Population rates by bands of clocks, such as age and period, and by groups.

    A band holds from its lower end to the next band's. The last band of each clock is
    open-ended; a clock before its first band is refused, as is a group that the table lacks.
    Where rates are missing at the oldest ages, as in the Human Mortality Database, the last age
    that has one is open-ended.

    Parameters
    ----------
    frame : DataFrame
        One row for each combination of bands and groups, in any order.
    timescales : str, list or dict
        The columns that hold the bands' lower ends, named as the clocks. A dict maps each clock
        to its column. Intervals and labels such as "1-4" and "110+" serve too.
    by : str, list or dict, optional
        The columns that hold the groups, named as the covariates. A dict maps each covariate to
        its column.
    rate : str, default "rate"
        The column of rates.
    per : float, default 1
        The person-time that the rates refer to, such as 100_000.
    probability_over : float or str, optional
        Says that the column holds probabilities of the event, and over how long: a time, such as
        1 for a year, or the name of the clock whose bands they span. They are turned into rates.

    Attributes
    ----------
    frame : DataFrame
        A copy of the columns in use, named as the clocks, the covariates and ``rate_column``.
        For other rates, make a new table.
    timescales, by : list of str
        The clocks and the covariates.
    rate_column : str
    per : float

    Examples
    --------
    >>> import pandas as pd, msmodels as ms
    >>> table = pd.DataFrame({"age": [60, 70] * 2, "sex": list("FFMM"), "deaths": [8, 21, 13, 34]})
    >>> population = ms.hazards.RateTable(table, {"Age": "age"}, "sex", "deaths", per=1000)
    >>> population.rate(pd.DataFrame({"Age": [65, 95], "sex": ["M", "F"]}))
    array([0.013, 0.021])
    """

    timescales: list[str]

    def __init__(
        self,
        frame: pd.DataFrame,
        timescales: str | Sequence[str] | Mapping[str, str],
        by: str | Sequence[str] | Mapping[str, str] | None = None,
        rate: str = "rate",
        *,
        per: float = 1,
        probability_over: float | str | None = None,
    ) -> None:
        clocks, groups = _read_columns(timescales), _read_columns(by)
        frame = as_table(frame, "A rate table")
        chosen = _select(frame, [*clocks.items(), *groups.items(), (rate, rate)])
        chosen = chosen.assign(**{clock: lower_ends(chosen[clock]) for clock in clocks})
        self.frame = with_dates_as_years(chosen, dict.fromkeys(clocks))
        self.timescales, self.by, self.rate_column = list(clocks), list(groups), rate
        self.per = as_parameter(per, "per", above=0)
        if rate == "estimate" and self.per == 1 and (made := frame.attrs.get("per", 1)) != 1:
            warn(
                f"'estimate' was made with per={made:g}, but is taken per unit of time. Pass "
                f"per={made:g}, or put rates per unit of time in a column named 'rate'."
            )
        if probability_over is not None:
            self.frame[rate] = self.per * self._from_probabilities(probability_over)
            if "rate" not in self.frame:
                self.frame, rate = self.frame.rename(columns={rate: "rate"}), "rate"
                self.rate_column = rate
        elif str(rate).casefold() in _NAMES_OF_PROBABILITIES:
            warn(
                f"{rate!r} is taken as rates. If it holds yearly probabilities of the event, pass "
                "probability_over=1; if it holds rates, rename it."
            )
        if self.frame[rate].hasnans:
            self._fill_oldest_ages()
        rates = as_parameters(self.frame[rate], f"The table's column {rate!r}", least=0)
        self._lookup = _Lookup(self.frame, self.timescales, self.by, rates / self.per)

    def _from_probabilities(self, over: float | str) -> Floats:
        """The constant rates that give them. A life table's closing 1 gives none."""
        what = f"The table's column {self.rate_column!r}"
        q = numeric_column(self.frame[self.rate_column], what) / self.per
        if (wrong := (q < 0) | (q > 1)).any():
            raise MsmodelsError(
                f"{what} must hold probabilities, but has {some(q[wrong] * self.per)}. For "
                "percentages pass per=100, and for rates leave out probability_over."
            )
        if np.mean(q > 0.9) > 0.5:
            raise MsmodelsError(
                f"{what} is mostly above 0.9, as probabilities of surviving are. Give those of "
                "the event: 1 less each."
            )
        width: Floats | float
        if not isinstance(over, str):
            width = as_parameter(over, "probability_over", above=0)
        elif over in self.timescales:
            ends, band = merge_ties(as_parameters(self.frame[over], f"The table's column {over!r}"))
            width = np.diff(ends, append=np.nan)[band]
        else:
            raise unknown("timescale", over, self.timescales)
        return -np.log1p(-np.where(q < 1, q, np.nan)) / width

    def _fill_oldest_ages(self) -> None:
        frame, rate = self.frame, self.rate_column
        for clock in self.timescales:
            age = as_parameters(frame[clock], f"The table's column {clock!r}")
            if on_calendar(age):
                continue
            ordered = frame.iloc[np.argsort(age, kind="stable")]
            others = [ordered[name] for name in (*self.timescales, *self.by) if name != clock]
            lines = ordered[rate].groupby(others or np.zeros(len(frame)), observed=True)
            filled = lines.ffill().sort_index()
            frame[rate] = frame[rate].where(age < _OLDEST * age.max(), filled)
        if (missing := frame[rate].isna()).any():
            first = frame[missing].iloc[0].drop(rate)
            raise MsmodelsError(
                f"The table's column {rate!r} must be finite, but has no rate for "
                f"{', '.join(f'{name} = {some([value])}' for name, value in first.items())} "
                f"(cells without a rate: {missing.sum():,}). Fill them in, or leave out the years "
                "or groups that you do not need."
            )

    def _parts(self, place: Place) -> list[Part]:
        if len(self.timescales) == 1 and not self.by:
            ((clock, breaks),) = self._lookup.breaks.items()
            return [Part(baseline=Bands(clock, self._lookup.rates, breaks))]
        return [Part((self._lookup,))]

    def __repr__(self) -> str:
        return f"RateTable({self.rate_column!r} by {some([*self.timescales, *self.by])})"


class _Lookup(Multiplier):
    """The table as a full grid, flattened: clocks first, then groups."""

    def __init__(
        self, table: pd.DataFrame, clocks: list[str], groups: list[str], rates: Floats
    ) -> None:
        bands = {
            c: merge_ties(as_parameters(table[c], f"The table's column {c!r}")) for c in clocks
        }
        labels = {name: _factorize(table[name]) for name in groups}
        self.breaks = {clock: breaks for clock, (breaks, _) in bands.items()}
        self.dependence = Dependence.on([*clocks, *groups], self.breaks, smooth=True)
        self.levels = {name: levels for name, (levels, _) in labels.items()}
        axes: dict[str, Floats | list[Hashable]] = {**self.breaks, **self.levels}
        cells = np.column_stack([codes for _, codes in (bands | labels).values()])
        _check_grid(axes, cells)
        self.rates = rates[np.lexsort(cells.T[::-1])]

    def values(self, frame: Frame, draws: Draws | None = None) -> Floats:
        cell = np.zeros(frame.size, dtype=np.intp)
        missing = np.zeros(frame.size, dtype=bool)
        for codes, size in self._codes(frame):
            missing |= codes < 0
            cell = cell * size + codes
        return np.where(missing, np.nan, self.rates.take(cell, mode="clip"))[:, None]

    def along(self, lines: RecordArrays, line: Ints, elapsed: Floats) -> Floats:
        """The rates at times along life lines that the table is known to cover."""
        cell = np.zeros(len(line), dtype=np.intp)
        for clock, breaks in self.breaks.items():
            x = np.asarray(lines.columns[clock], dtype=float).take(line)
            x += elapsed if clock in lines.timescales else TIE  # Grouped counts stand still.
            cell = cell * len(breaks) + np.searchsorted(breaks[1:], x, side="right")
        for name, levels in self.levels.items():
            codes = level_codes(lines.columns[name], levels, f"Column {name!r}", "the rate table")
            cell = cell * len(levels) + codes.take(line)
        return self.rates.take(cell)

    def _codes(self, frame: Frame) -> Iterator[tuple[Ints, int]]:
        for clock, breaks in self.breaks.items():
            yield _bands(np.asarray(frame[clock], dtype=float), clock, breaks), len(breaks)
        for name, levels in self.levels.items():
            yield (
                level_codes(frame[name], levels, f"Column {name!r}", "the rate table"),
                len(levels),
            )


def _bands(x: Floats, clock: str, breaks: Floats) -> Ints:
    band = count_through(breaks, x) - 1
    if (early := band < 0).any():
        raise MsmodelsError(
            f"The rate table begins at {clock} = {breaks[0]:g}, but is needed at "
            f"{x[early].min():g}. Add earlier bands to the table, or start later."
        )
    return np.where(np.isnan(x), -1, band)


def _read_columns(spec: str | Sequence[str] | Mapping[str, str] | None) -> dict[str, str]:
    if isinstance(spec, Mapping):
        return {name: name if column is None else column for name, column in spec.items()}
    return {name: name for name in ([spec] if isinstance(spec, str) else spec or ())}


def _select(frame: pd.DataFrame, pairs: list[tuple[str, str]]) -> pd.DataFrame:
    names, columns = (list(side) for side in zip(*pairs, strict=True))
    for column in columns:
        if column not in frame:
            raise unknown("column of the rate table", column, frame)
    if len(pairs) == 1 or min(len(set(names)), len(set(columns))) < len(pairs):
        raise MsmodelsError(
            "A rate table needs a column of rates and at least one of bands or groups, each "
            f"named once; got {some(columns, 12)}."
        )
    return frame[columns].set_axis(names, axis=1).reset_index(drop=True).copy()


def _factorize(column: pd.Series) -> tuple[list[Hashable], Ints]:
    codes, levels = pd.factorize(column)
    if (codes < 0).any():
        raise MsmodelsError(
            f"The table's column {column.name!r} is missing at positions "
            f"{some(np.flatnonzero(codes < 0))}. Give every row a group."
        )
    return levels.tolist(), codes


def _check_grid(axes: Mapping[str, Floats | list[Hashable]], cells: Ints) -> None:
    """Refuse a table that has two rates for a cell, or none."""

    def name(cell: Sequence[int]) -> str:
        pairs = zip(axes.items(), cell, strict=True)
        return ", ".join(f"{column} = {some([axis[i]])}" for (column, axis), i in pairs)

    repeated = pd.DataFrame(cells).duplicated().to_numpy()
    if repeated.any():
        raise MsmodelsError(
            f"The rate table has more than one row for {name(cells[repeated][0])} (repeated rows: "
            f"{repeated.sum():,}). Name every column that tells rows apart in timescales= or by=."
        )
    holes = prod(len(axis) for axis in axes.values()) - len(cells)
    if holes:
        present = set(map(tuple, cells.tolist()))
        absent = (c for c in product(*(range(len(a)) for a in axes.values())) if c not in present)
        raise MsmodelsError(
            f"The rate table has no row for {'; '.join(map(name, islice(absent, 3)))} (cells "
            f"without a rate: {holes:,}). Give a rate for every combination of bands and groups."
        )
