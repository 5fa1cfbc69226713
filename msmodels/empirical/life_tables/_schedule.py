"""Read a table of rates, or of events and exposures, into arrays by group, age and transition."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from msmodels._messages import some, unknown
from msmodels.empirical._rates import COLUMNS
from msmodels.errors import MsmodelsError
from msmodels.inputs._arguments import as_number
from msmodels.inputs._states import state_codes
from msmodels.numerics._arrays import Floats, Ints
from msmodels.numerics._ties import count_before, count_through, merge_ties
from msmodels.reporting._groups import By, Groups

_NOT_GROUPS = (*COLUMNS, "rate", "se")


@dataclass(frozen=True, eq=False)
class Schedule:
    groups: Groups
    #: The ends of the age groups; the last may be inf.
    edges: Floats
    #: The first ``living`` of them are those that occur as ``from_state``.
    states: list[Hashable]
    living: int
    #: The states that each transition joins.
    origin: Ints
    target: Ints
    #: Groups by ages by transitions. A rate is missing where the table has none.
    rates: Floats
    #: None if the table gave rates and no counts.
    se: Floats | None

    @classmethod
    def read(cls, table: pd.DataFrame, age: str, by: By, end: float | None) -> "Schedule":
        if not isinstance(table, pd.DataFrame) or table.empty:
            raise MsmodelsError("rates must be a DataFrame with rows, such as ms.rates returns.")
        if not isinstance(age, Hashable) or age not in table:
            raise unknown("column", age, table)
        if "from_state" not in table and "to_state" not in table:
            table = table.assign(from_state="Alive", to_state="Dead")
        by = [name for name in table if name not in (age, *_NOT_GROUPS)] if by is None else by
        groups, group = Groups.of(table, by, (age, "state", *_NOT_GROUPS))
        edges, band = _ages(table[age], end)
        states, living, origin, target = _states(table)
        used = (band >= 0) & (target >= 0) & (origin != target)
        pairs, pair = np.unique((origin * len(states) + target)[used], return_inverse=True)
        shape = (len(groups), len(edges) - 1, len(pairs))
        cell = (group[used] * shape[1] + band[used]) * shape[2] + pair
        rates, se = _rates(table[used], cell, shape)
        return cls(groups, edges, states, living, *np.divmod(pairs, len(states)), rates, se)


def _ages(column: pd.Series, end: float | None) -> tuple[Floats, Ints]:
    """The ends of the age groups, and each row's group: -1 if it lies outside the table."""
    if column.isna().any():
        raise MsmodelsError(
            f"The column {column.name!r} is missing in {column.isna().sum():,} row(s). Drop them."
        )
    codes, values = pd.factorize(column)
    if all(isinstance(value, pd.Interval) for value in values):
        lower, upper = np.array([(value.left, value.right) for value in values], dtype=float).T
    elif pd.api.types.infer_dtype(list(values)) in ("integer", "floating", "mixed-integer-float"):
        lower, upper = np.asarray(values, dtype=float), None
    else:
        raise MsmodelsError(
            f"The column {column.name!r} must hold intervals or the lower ends of the age "
            f"groups as numbers, not {some(values, 2)}."
        )
    inside = np.isfinite(lower)
    edges = merge_ties(np.append(lower[inside], np.inf if upper is None else upper[inside]))[0]
    band = count_through(edges, lower) - 1
    if upper is not None and (count_before(edges, upper) > band + 1)[inside].any():
        raise MsmodelsError(f"The intervals in {column.name!r} overlap. Give one set of bands.")
    if end is not None:
        if len(edges) and as_number(end, "end") > edges[-1]:
            raise MsmodelsError(f"end={end:g} lies beyond the rates, which stop at {edges[-1]:g}.")
        edges = np.append(edges[: count_before(edges, end)], end)
    if len(edges) < 2:
        raise MsmodelsError(f"No age group in {column.name!r} begins at an age before the end.")
    return edges, np.where(band < len(edges) - 1, band, -1)[codes]


def _states(table: pd.DataFrame) -> tuple[list[Hashable], int, Ints, Ints]:
    for name in ("from_state", "to_state"):
        if name not in table:
            raise unknown("column", name, table)
    if table["from_state"].isna().any():
        raise MsmodelsError("The column 'from_state' has missing values. Name every row's state.")
    living = _in_order(table["from_state"])
    states = list(dict.fromkeys([*living, *_in_order(table["to_state"])]))
    origin, target = state_codes(table["from_state"], states), np.full(len(table), -1)
    known = table["to_state"].notna().to_numpy()
    target[known] = state_codes(table["to_state"][known], states)
    return states, len(living), origin, target


def _in_order(column: pd.Series) -> list[Hashable]:
    found = column.dropna().drop_duplicates()
    return list(found.sort_values() if isinstance(column.dtype, pd.CategoricalDtype) else found)


def _rates(table: pd.DataFrame, cell: Ints, shape: tuple[int, ...]) -> tuple[Floats, Floats | None]:
    def sums(values: Floats | None) -> Floats:
        return np.bincount(cell, values, int(np.prod(shape))).reshape(shape).astype(float)

    if "events" in table and "exposure" in table:
        events, exposure = _numbers(table, "events"), _numbers(table, "exposure")
        _check_agreement(table, events, exposure)
        events, exposure = sums(events), sums(exposure)
        exposure = np.where(exposure > 0, exposure, np.nan)
        return events / exposure, np.sqrt(events) / exposure
    name = next((name for name in ("rate", "estimate") if name in table), None)
    if name == "estimate" and (per := table.attrs.get("per", 1)) != 1:
        raise MsmodelsError(
            f"'estimate' was made with per={per:g}, but a life table needs rates per unit of time. "
            "Put those in a column named 'rate'."
        )
    if name is None:
        raise MsmodelsError(
            "rates needs the columns 'events' and 'exposure', or else 'estimate' or 'rate'. "
            f"It has {some(table, 12)}."
        )
    rows = sums(None)
    if (rows > 1).any():
        raise MsmodelsError(
            "rates has more than one rate for a transition and age. Name every column that "
            "tells the rows apart in by=."
        )
    return np.where(rows > 0, sums(_numbers(table, name, missing=True)), np.nan), None


def _numbers(table: pd.DataFrame, name: str, missing: bool = False) -> Floats:
    column = table[name]
    values = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    bad = ~(np.isfinite(values) & (values >= 0)) & ~(missing & column.isna().to_numpy())
    if bad.any():
        raise MsmodelsError(
            f"The column {name!r} must hold finite numbers that are not negative, but does not "
            f"in rows {some(table.index[bad])}."
        )
    return values


def _check_agreement(table: pd.DataFrame, events: Floats, exposure: Floats) -> None:
    """Counts win over a column of rates, so a rate that was edited must not pass unnoticed."""
    for name in {"estimate", "rate"} & set(table):
        given = pd.to_numeric(table[name], errors="coerce").to_numpy(dtype=float, na_value=np.nan)
        known = (events > 0) & (exposure > 0) & np.isfinite(given)
        per = given[known] * exposure[known] / events[known]
        if len(per) and (np.ptp(per) > 0.01 * per.max() or not _is_unit(per.max(), table)):
            raise MsmodelsError(
                f"The column {name!r} is not events / exposure. Drop it to use the counts, or "
                "drop 'events' and 'exposure' to use it as the rate per unit of time."
            )


def _is_unit(factor: float, table: pd.DataFrame) -> bool:
    """Whether rates may have been multiplied by this only to be shown."""
    if "per" not in table.attrs:
        return factor >= 0.99
    units = np.append(10.0 ** np.arange(10), table.attrs["per"])
    return bool(np.isclose(factor, units, rtol=0.01, atol=0).any())
