"""Reading a user's table, and values for its rows: a column name, expression, array or number.

`Table.times` is where a date in the data becomes a decimal year, by the rules of ``_dates``.
"""

from collections.abc import Callable, Collection, Hashable, Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from msmodels._messages import counted, name_ids, some, unknown, warn
from msmodels.errors import MsmodelsError
from msmodels.inputs import _date_text
from msmodels.inputs._columns import MISSING_AS_TEXT, as_array
from msmodels.inputs._containers import as_floats, is_single_precision, plain, to_pandas
from msmodels.inputs._date_text import looks_like_date
from msmodels.inputs._dates import date_columns_as_years, holds_dates, holds_spans
from msmodels.inputs._query import Expression
from msmodels.inputs._times import are_placeholders, holds_whole_dates, yyyymmdd_as_years
from msmodels.numerics._arrays import Bools, Column, Floats


def as_table(
    data: Any, name: str = "data", *, one_row: bool = False, unique: bool = True
) -> pd.DataFrame:
    """A pandas frame from a pandas, Polars or Arrow table, or a mapping of columns.

    With ``one_row``, a Series or a mapping of single values is a table of one row. With
    ``unique``, column names must not repeat.
    """
    if hasattr(data, "collect_schema") and hasattr(data, "collect"):  # a lazy Polars frame
        data = data.collect()
    if one_row and isinstance(data, pd.Series):
        data = pd.DataFrame([data.to_dict()], index=[0 if data.name is None else data.name])
    elif isinstance(data, Mapping):
        data = {key: by_position(values) for key, values in data.items()}
        single = one_row and not any(map(pd.api.types.is_list_like, data.values()))
        try:
            data = pd.DataFrame(data, index=pd.RangeIndex(1) if single else None)
        except ValueError as error:
            raise MsmodelsError(f"The columns of {name} do not make a table: {error}") from error
    else:
        data = to_pandas(data)
    if not isinstance(data, pd.DataFrame):
        if hasattr(data, "__dask_graph__"):
            raise MsmodelsError(f"{name} cannot be partitioned here. Call .compute() on it first.")
        given = type(data).__name__
        raise MsmodelsError(
            f"{name} must be a DataFrame or a dict of columns, not {given}."
            if one_row
            else f"{name} must be a pandas, Polars or Arrow table, not {given}. "
            "ms.read_table reads files."
        )
    if unique and data.columns.has_duplicates:
        repeated = some(data.columns[data.columns.duplicated()])
        raise MsmodelsError(f"Column names of {name} repeat: {repeated}. Rename them.")
    return data


def with_index_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with the named levels of its index as columns too."""
    names = [name for name in frame.index.names if isinstance(name, str) and name not in frame]
    return (
        frame.assign(**{name: frame.index.get_level_values(name) for name in names})
        if names
        else frame
    )


def by_position(values: Any) -> Any:
    """A Polars or Arrow column as an array, since it has no index to be matched by."""
    return values if (column := to_pandas(values)) is values else pd.Series(column).array


def by_label(series: pd.Series, index: pd.Index) -> pd.Series | None:
    """The Series in the order of ``index``; None unless it holds each of those labels once."""
    if series.index.equals(index):
        return series
    found = series.index.is_unique and index.isin(series.index).all()
    return series.reindex(index) if found else None


class Table:
    """Reads values for the rows of one table. ``used`` gathers the columns that were read."""

    def __init__(
        self,
        data: pd.DataFrame,
        dayfirst: bool | None = None,
        ids: Column | None = None,
        beside: pd.DataFrame | None = None,
        match: Callable[[pd.Series, str], pd.Series] | None = None,
        timescales: Collection[str] = (),
    ) -> None:
        self.data, self.dayfirst, self._timescales = data, dayfirst, timescales
        #: Each row's id, for messages; empty until they are known.
        self.ids: Column = np.empty(0) if ids is None else ids
        # Where the table's own index is not the one that a user's Series would have.
        self._match = match
        # Another file may order days and months differently, but its times share our zone.
        self._tables = [data] if beside is None else [beside, data]
        self.used: set[Hashable] = set()
        #: Which of the times read were dates or time spans, and so are in years.
        self.dated: set[str] = set()
        #: Those too that were computed from dates or time spans, in whatever unit.
        self.from_dates: set[str] = set()
        #: For each of the times read, the rows in which it rests on a date such as 9999-12-31.
        self.placeholders: dict[str, Bools] = {}
        #: Whether any of the times read were stored as float32.
        self.single_precision = False
        self._converted: list[object] = []

    def named(self, name: Any) -> pd.Series:
        if not isinstance(name, Hashable) or name not in self.data.columns:
            raise unknown("column", name, self.data.columns)
        self.used.add(name)
        return self.data[name]

    def values(self, spec: Any, what: str = "values", three_valued: bool = False) -> pd.Series:
        """One value per row, from a column name, an expression, an array or a single value.

        ``three_valued`` is as in `Expression`.
        """
        if isinstance(spec, pd.Series) and self._match is not None:
            return self._match(spec, what)
        if not isinstance(spec, str):
            return self.aligned(spec, what)
        if spec in self.data.columns:
            return self.named(spec)
        expression = Expression(spec, self.data, self.years, self._timescales, three_valued)
        result = expression.evaluate()
        self.used |= expression.columns
        return self.aligned(result, what)

    def aligned(self, values: Any, what: str) -> pd.Series:
        """An array by position, a Series by its index, or one value for all rows."""
        index = self.data.index
        values = by_position(values)
        if isinstance(values, pd.Series):
            matched = by_label(values, index)
            if matched is not None and (matched is values or index.is_unique):
                return matched
            raise MsmodelsError(
                f"The index of the Series given as {what} does not match the table's. "
                "To match by position, pass its .to_numpy()."
            )
        if isinstance(values, np.ndarray) and values.ndim == 0:
            values = values[()]
        if not pd.api.types.is_list_like(values):
            return pd.Series([values]).repeat(len(index)).set_axis(index)
        if isinstance(values, Mapping | set) or getattr(values, "ndim", 1) != 1:
            raise MsmodelsError(f"{what} must be a column name, an array or a single value.")
        if len(values) != len(index):
            raise MsmodelsError(f"{what} has {len(values):,} values for {len(index):,} rows.")
        return pd.Series(values, index=index)

    def times(self, spec: Any, what: str) -> Floats:
        """One number per row, NaN where missing. Dates become decimal years."""
        if isinstance(spec, str) and spec not in self.data.columns and looks_like_date(spec):
            self.dated.add(what)
            self.from_dates.add(what)
            return np.full(len(self.data), self.years(spec))  # not 2000 minus 1 minus 31
        label = f"{what} ({spec!r})" if isinstance(spec, str) else what
        self._converted = []
        values = self.values(spec, what)
        stored = (values, *(self.data[name] for name in self.used))
        self.single_precision |= any(map(is_single_precision, stored))
        years = self.years(values)
        if holds_whole_dates(years):
            years = yyyymmdd_as_years(values, label)
            self._converted.append(years)
        if years is not values:
            self.dated.add(what)
        if self._converted:
            self.from_dates.add(what)
        found = [are_placeholders(x) for x in self._converted if isinstance(x, np.ndarray)]
        self.placeholders[what] = np.any([x for x in found if len(x) == len(values)], axis=0)
        self._converted = []
        return as_numbers(years, label, self.ids)

    def flags(self, spec: Any, what: str) -> Bools:
        """One truth value per row, from booleans or 0 and 1."""
        values = plain(self.values(spec, what))
        wrong = ~values.isin([0, 1]) if values.dtype.kind != "b" else values.isna()
        if wrong.any():
            raise MsmodelsError(
                f"{what} must be true or false (or 1 or 0), but in {counted(wrong.sum(), 'row')} "
                f'it is {some(values[wrong].unique())}. Give a condition, such as "status == 2".'
            )
        return values.to_numpy(dtype=bool)

    def years(self, value: object) -> object:
        """Dates as decimal years and time spans as years; anything else is returned as it is."""
        if isinstance(value, int | float) or not _may_hold_times(value):
            return value
        name = getattr(value, "name", None) or "given"
        column = pd.Series(value if pd.api.types.is_list_like(value) else [value])
        dayfirst = self.dayfirst
        if dayfirst is None and _is_text(column) and not holds_spans(column):
            dayfirst = self._infer_dayfirst(name, column)
        zoned = self._zoned if isinstance(column.dtype, pd.DatetimeTZDtype) else {}
        years = date_columns_as_years({**zoned, name: value}, dayfirst)[name]
        self._converted.append(None if holds_spans(column) else years)
        return years

    def _infer_dayfirst(self, name: Hashable, column: pd.Series) -> bool | None:
        """Day first or not, by the evidence of all the table's date columns together."""
        label = f"column {name!r}"
        parts = _date_parts(column, label)
        if not parts.order_unknown.any():
            return None
        others = {key: found for key, found in self._written.items() if key != label}
        return _date_text.infer_dayfirst({label: parts, **others})

    @cached_property
    def _written(self) -> dict[str, _date_text.DateParts]:
        """The columns that hold dates as text, parsed."""
        found = {}
        for name, column in self.data.items():
            if _is_text(column) and _may_hold_times(column):
                with suppress(MsmodelsError):  # its faults matter only if it is used
                    found[f"column {name!r}"] = _date_parts(column, f"column {name!r}")
        return found

    @cached_property
    def _zoned(self) -> dict[Hashable, pd.Series]:
        """The columns with a time zone, the first of which sets the zone for all."""
        return {
            (i, name): column
            for i, table in enumerate(self._tables)
            for name, column in table.items()
            if isinstance(column.dtype, pd.DatetimeTZDtype)
        }


def _is_text(column: pd.Series) -> bool:
    return column.dtype.kind in "OU" and not isinstance(column.dtype, pd.PeriodDtype)


def _may_hold_times(value: object) -> bool:
    """Judged from the first few distinct values, so that a column of names costs little."""
    if getattr(getattr(value, "dtype", None), "kind", "O") in "fiub":
        return False
    column = pd.Series(value if pd.api.types.is_list_like(value) else [value])
    if column.dtype.kind in "Mm":
        return True
    sample = pd.Series(column.dropna().unique()[:100])
    return holds_dates(sample) or holds_spans(sample)


def _date_parts(column: pd.Series, label: str) -> _date_text.DateParts:
    return _date_text.parse_dates([*map(str, column.dropna().unique()), ""], label)


def as_numbers(values: object, what: str, ids: Column | None = None) -> Floats:
    """Floats, NaN where missing. Text is refused, with its place."""
    column = pd.Series(to_pandas(values))
    if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.categories.dtype.kind == "f":
        column = column.astype(column.cat.categories.dtype)
    if column.dtype.kind in "fiu":
        return as_floats(column)
    column = column.astype(object)
    numbers = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    given = column.notna().to_numpy()
    kind = pd.api.types.infer_dtype(column[given])
    wrong = given if kind == "boolean" else given & np.isnan(numbers)
    if wrong.any():
        place = f" ({name_ids(ids[wrong])})" if ids is not None and len(ids) else ""
        raise MsmodelsError(
            f"{what} has text or other values where a time should be, in "
            f"{counted(wrong.sum(), 'row')}{place}: {some(column[wrong].unique())}. "
            "Correct them or make them missing."
        )
    if kind == "string" and given.any():
        raise MsmodelsError(
            f"{what} holds numbers stored as text ({some(column[given].head(3))}). Convert it "
            "with pd.to_numeric, or with ms.decimal_year if these are dates."
        )
    return numbers


def read_ids(table: Table, id: Any) -> Column:
    """The ids given; else the index, or row numbers if that cannot serve."""
    index = table.data.index
    if id is None:
        usable = index.nlevels == 1 and index.is_unique and not index.hasnans
        return as_array(index.to_series()) if usable else np.arange(len(index))
    if isinstance(id, str) and id not in table.data.columns and id in index.names:
        ids = index.get_level_values(id).to_series()
    else:
        ids = table.aligned(id, "id") if pd.api.types.is_list_like(id) else table.named(id)
    missing = ids.isna() if ids.dtype.kind in "fiu" else ids.isna() | ids.isin(MISSING_AS_TEXT)
    if missing.any():
        rows = np.flatnonzero(missing)
        raise MsmodelsError(
            f"id is missing in {counted(len(rows), 'row')} (at positions {some(rows)}). "
            "Give every row an id."
        )
    if ids.dtype.kind == "f" and ids.abs().max() >= 2 ** (24 if is_single_precision(ids) else 53):
        warn(
            f"The ids are stored as {ids.dtype}, which cannot tell such large numbers apart, so "
            "persons may have been merged. Read them as text or integers."
        )
    return as_array(ids)
