"""Read a table of rates, or of events and exposures, into arrays by group, age and transition."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from msmodels._messages import some, unknown
from msmodels.empirical._rates import COLUMNS
from msmodels.empirical.life_tables._pooling import pooled
from msmodels.empirical.life_tables._states import read_states
from msmodels.errors import MsmodelsError
from msmodels.inputs._arguments import as_number
from msmodels.inputs._containers import as_floats
from msmodels.inputs._table import as_table
from msmodels.numerics._arrays import Floats, Ints
from msmodels.numerics._ties import count_before, count_through, merge_ties
from msmodels.reporting._groups import By, Groups

_NOT_GROUPS = (*COLUMNS, "rate", "se")


@dataclass(frozen=True, eq=False)
class Schedule:
    groups: Groups
    #: The ends of the age groups; the last may be inf.
    edges: Floats
    #: The first ``living`` of them are those in which time counts.
    states: list[Hashable]
    living: int
    #: The states that each transition joins.
    origin: Ints
    target: Ints
    #: Groups by ages by transitions. A rate is missing where the table has none.
    rates: Floats
    #: None if the table gave rates and no counts.
    se: Floats | None
    #: The column of given rates, if it may not be per unit of time; and whether that is likely.
    unsure_unit: tuple[str, bool] | None

    @classmethod
    def read(cls, data: Any, age: str, by: By, end: float | None, per: float | None) -> "Schedule":
        table = as_table(data, "rates")
        if table.empty:
            raise MsmodelsError("rates must be a DataFrame with rows, such as ms.rates returns.")
        if not isinstance(age, Hashable) or age not in table:
            raise unknown("column", age, table)
        if "from_state" not in table and "to_state" not in table:
            table = table.assign(from_state="Alive", to_state="Dead")
        others = [name for name in table if name not in (age, *_NOT_GROUPS)]
        groups, group = Groups.of(table, others if by is None else by, (age, "state", *_NOT_GROUPS))
        edges, band = _ages(table[age], end)
        counted = "events" in table and "exposure" in table
        name = "events" if counted else _rate_column(table, per)
        events = as_floats(pd.to_numeric(table[name], errors="coerce"))
        exposed = _numbers(table, "exposure") > 0 if counted else np.zeros(len(table), dtype=bool)
        states, living, origin, target = read_states(table, events > 0, exposed)
        inside = (band >= 0) & (origin < living)
        leaves = inside & (target >= 0) & (origin != target)
        _numbers(table[leaves], name, missing=not counted)
        shape = (len(groups), len(edges) - 1, len(states))
        cell = (group * shape[1] + band) * shape[2] + origin
        rows = pd.DataFrame({"cell": cell, "origin": origin, "target": target, "events": events})
        if counted:
            rows = rows.assign(exposure=_numbers(table, "exposure"), width=np.diff(edges)[band])
            _check_agreement(table[leaves], events[leaves], rows["exposure"].to_numpy()[leaves])
            summed = table[[name for name in others if name not in groups.names]]
            rows = pooled(rows[inside], summed.reset_index(drop=True)[inside])
            exposure = rows["exposure"].where(rows["exposure"] > 0)
            values = [rows["events"] / exposure, np.sqrt(rows["events"]) / exposure]
        else:
            _refuse_probabilities(rows[inside], name)
            rows = rows[leaves]
            if rows.duplicated(["cell", "target"]).any():
                raise MsmodelsError(
                    "rates has more than one rate for a transition and age. Name every column "
                    "that tells the rows apart in by=."
                )
            values = [rows["events"] / (per or 1)]
        group, band, origin = np.unravel_index(rows["cell"].to_numpy(), shape)
        pairs, pair = np.unique(
            origin * len(states) + rows["target"].to_numpy(), return_inverse=True
        )
        filled = np.full((len(values), *shape[:2], len(pairs)), np.nan)
        filled[:, group, band, pair] = values
        # An estimate has lost its unit if it was saved as text, and a renamed one has kept it.
        likely = table.attrs.get("per", 0 if name == "estimate" else 1) != 1
        return cls(
            groups,
            edges,
            states,
            living,
            *np.divmod(pairs, len(states)),
            rates=filled[0],
            se=filled[1] if counted else None,
            unsure_unit=None if counted or per else (name, likely),
        )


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
        lower, upper = as_floats(np.asarray(values)), None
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


def _rate_column(table: pd.DataFrame, per: float | None) -> str:
    name = next((name for name in ("rate", "estimate") if name in table), None)
    if name == "estimate" and per is None and (made := table.attrs.get("per", 1)) != 1:
        raise MsmodelsError(
            f"'estimate' was made with per={made:g}, but a life table needs rates per unit of "
            f"time. Pass per={made:g}, or put those in a column named 'rate'."
        )
    if name is None:
        raise MsmodelsError(
            "rates needs the columns 'events' and 'exposure', or else 'estimate' or 'rate'. "
            f"It has {some(table, 12)}."
        )
    return name


def _refuse_probabilities(rows: pd.DataFrame, name: str) -> None:
    stays = (rows["origin"] == rows["target"]) & (rows["events"] > 0)
    sums = rows.groupby("cell")["events"].sum()[rows["cell"][stays]]
    if len(sums) and any(np.allclose(sums, whole, rtol=0.02) for whole in (1, 100)):
        raise MsmodelsError(
            f"The column {name!r} holds probabilities, not rates: with the rows from each state to "
            "itself they add up to the whole. Give events per unit of time. With one way out, a "
            "probability q over a width h is the rate -log(1 - q) / h."
        )


def _numbers(table: pd.DataFrame, name: str, missing: bool = False) -> Floats:
    column = table[name]
    values = as_floats(pd.to_numeric(column, errors="coerce"))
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
