"""Read a table of rates, probabilities or counts into arrays by group, age and transition."""

from collections.abc import Collection, Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from msmodels._messages import some, unknown, warn
from msmodels.empirical._rates import COLUMNS
from msmodels.empirical.life_tables._ages import read_ages
from msmodels.empirical.life_tables._pooling import pooled
from msmodels.empirical.life_tables._probabilities import (
    check_probabilities,
    holds_probabilities,
    read_a,
    warn_of_disagreement,
)
from msmodels.empirical.life_tables._states import read_states
from msmodels.errors import MsmodelsError
from msmodels.inputs._containers import as_floats
from msmodels.inputs._table import as_table
from msmodels.numerics._arrays import Floats, Ints
from msmodels.reporting._groups import By, Groups, by_columns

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
    #: Shaped as the rates: probabilities, which an age group has in place of them or not at all.
    q: Floats
    #: Groups by ages: Chiang's a, missing where none was given.
    a: Floats
    #: The column of given rates, if it may not be per unit of time; and whether that is likely.
    unsure_unit: tuple[str, bool] | None

    @classmethod
    def read(
        cls, data: Any, age: str, by: By, end: float | None, per: float | None, a: Any = None
    ) -> "Schedule":
        table = as_table(data, "rates")
        if table.empty:
            raise MsmodelsError("rates must be a DataFrame with rows, such as ms.rates returns.")
        if not isinstance(age, Hashable) or age not in table:
            raise unknown("column", age, table)
        if "from_state" not in table and "to_state" not in table:
            table = table.assign(from_state="Alive", to_state="Dead")
        has_q = "q" not in (age, *by_columns(by, table.columns)) and holds_probabilities(table)
        others = other_columns(table, [age, *["q"] * has_q, *[a] * isinstance(a, str)])
        groups, group = Groups.of(table, others if by is None else by, (age, "state", *_NOT_GROUPS))
        edges, band, cut = read_ages(table[age], end)
        counted = "events" in table and "exposure" in table
        name = "events" if counted else _rate_column(table, per, has_q)
        events, q = (
            as_floats(pd.to_numeric(table[key], errors="coerce"))
            if given
            else np.full(len(table), np.nan)
            for key, given in ((name, name != "q"), ("q", has_q))
        )
        exposure = _numbers(table, "exposure", has_q) if counted else np.zeros(len(table))
        states, living, origin, target = read_states(table, (events > 0) | (q > 0), exposure > 0)
        inside = (band >= 0) & (origin < living)
        leaves = inside & (target >= 0) & (origin != target)
        closed = inside & np.isfinite(edges[1:])[band]
        _numbers(table[leaves], name, missing=has_q or not counted)
        shape = (len(groups), len(edges) - 1, len(states))
        cell = (group * shape[1] + band) * shape[2] + origin
        rows = pd.DataFrame({"cell": cell, "origin": origin, "target": target, "events": events})
        if has_q:
            _numbers(table[closed], "q", missing=True)
        # Beside rates, per= may be meant for them alone.
        q = q / (per if per and (name == "q" or (q > 1).any()) else 1)
        chances = rows.assign(q=q)[closed & (target >= 0) & ~np.isnan(q)]
        if counted and not np.isnan(events + exposure)[chances.index].any():
            # The counts will be used, and may be summed over rows whose probabilities cannot.
            chances = chances.drop_duplicates(["cell", "target"], keep=False)
        chances = _once(chances, "probability")
        if counted:
            rows = rows.assign(exposure=exposure, width=np.diff(edges)[band])
            _check_agreement(table[leaves], events[leaves], exposure[leaves])
            summed = table[[name for name in others if name not in groups.names]]
            known = inside & ~(has_q & np.isnan(events + exposure))
            rows = pooled(rows[known], summed.reset_index(drop=True)[known])
            time = rows["exposure"].where(rows["exposure"] > 0)
            rows = rows.assign(rate=rows["events"] / time, se=np.sqrt(rows["events"]) / time)
        else:
            _refuse_probabilities(rows[inside], name)
            rows = _once(rows[leaves], "rate").assign(rate=lambda x: x["events"] / (per or 1))
        pairs = np.unique((origin * len(states) + target)[leaves])

        def grid(rows: pd.DataFrame, name: str) -> Floats:
            place, state = np.divmod(rows["cell"].to_numpy(), len(states))
            filled = np.full((shape[0] * shape[1], len(pairs)), np.nan)
            filled[place, np.searchsorted(pairs, state * len(states) + rows["target"])] = rows[name]
            return filled.reshape(*shape[:2], len(pairs))

        stays, stayed = np.full(shape, np.nan), chances["origin"] == chances["target"]
        stays.flat[chances["cell"][stayed]] = chances["q"][stayed]
        # An estimate has lost its unit if it was saved as text, and a renamed one has kept it.
        likely = table.attrs.get("per", 0 if name == "estimate" else 1) != 1
        schedule = cls(
            groups,
            edges,
            states,
            living,
            *np.divmod(pairs, len(states)),
            rates=grid(rows, "rate"),
            se=grid(rows, "se") if counted else None,
            q=grid(chances[~stayed], "q"),
            a=read_a(a, table, edges, np.where(closed, cell // len(states), -1), len(groups)),
            unsure_unit=None if counted or per or has_q else (name, likely),
        )
        if has_q:
            check_probabilities(schedule.q, stays, schedule.origin)
            schedule = schedule._with_one_source()
        if cut and not (np.isnan(schedule.q[:, -1]).all() and np.isnan(schedule.a[:, -1]).all()):
            raise MsmodelsError(
                f"end={end:g} lies inside the age group from {edges[-2]:g}, but q and a are of "
                "whole age groups. End the table where one of them ends."
            )
        return schedule

    def _with_one_source(self) -> "Schedule":
        """Counts go before probabilities if every age has them, and probabilities before rates."""
        given, hazards = (
            ~np.isnan(self.q),
            self.rates * np.diff(self.edges.clip(max=1e300))[:, None],
        )
        if self.se is not None and not np.isnan(self.rates[given]).any():
            warn_of_disagreement(self.q, hazards, self.origin, "the counts")
            return replace(self, q=np.full(given.shape, np.nan))
        warn_of_disagreement(self.q, hazards, self.origin, "the probabilities")
        for group, band in np.argwhere(np.isnan(np.fmax(self.q, self.rates)).all(axis=-1)):
            where = f"age group from {self.edges[band]:g}{self.groups.place(group)}"
            if self.groups.names:
                where += f" (the columns {some(self.groups.names)} tell tables apart; see by=)"
            raise MsmodelsError(
                f"There is no q or rate in the {where}. Give one."
                if np.isfinite(self.edges[band + 1])
                else f"q cannot say how long people live in the open-ended {where}. Give it a "
                "'rate', or 'events' and 'exposure', or close the table with end=."
            )
        rates = np.where(given.any(axis=-1, keepdims=True), np.nan, self.rates)
        return replace(self, rates=rates, se=None)

    def matrices(self, values: Floats) -> Floats:
        """From values (..., transitions) to (..., states, states)."""
        matrix = np.zeros((*values.shape[:-1], len(self.states), len(self.states)))
        matrix[..., self.origin, self.target] = values
        return matrix

    def warn_of_missing(self, age: str) -> None:
        if len(missing := np.argwhere(np.isnan(self.rates) & np.isnan(self.q))):
            group, band, pair = missing[0]
            origin, target = (self.states[s[pair]] for s in (self.origin, self.target))
            warn(
                f"{len(missing):,} rate(s) have no exposure or are missing, and are taken as 0; "
                f"the first is {origin} -> {target} at {age} {self.edges[band]:g}"
                f"{self.groups.place(group)}. Use wider age groups, or fewer of them."
            )


def other_columns(table: pd.DataFrame, used: Collection[Hashable]) -> list[str]:
    """The columns that tell tables apart, unless ``by`` says otherwise."""
    return [name for name in table if name not in (*used, *_NOT_GROUPS)]


def _once(rows: pd.DataFrame, kind: str) -> pd.DataFrame:
    if rows.duplicated(["cell", "target"]).any():
        raise MsmodelsError(
            f"rates has more than one {kind} for a transition and age. Name every column that "
            "tells the rows apart in by=."
        )
    return rows


def _rate_column(table: pd.DataFrame, per: float | None, has_q: bool) -> str:
    name = next((name for name in ("rate", "estimate") if name in table), "q" if has_q else None)
    if name == "estimate" and per is None and (made := table.attrs.get("per", 1)) != 1:
        raise MsmodelsError(
            f"'estimate' was made with per={made:g}, but a life table needs rates per unit of "
            f"time. Pass per={made:g}, or put those in a column named 'rate'."
        )
    if name is None:
        raise MsmodelsError(
            "rates needs the columns 'events' and 'exposure', or else 'estimate', 'rate' or 'q'. "
            f"It has {some(table, 12)}."
        )
    return name


def _refuse_probabilities(rows: pd.DataFrame, name: str) -> None:
    stays = (rows["origin"] == rows["target"]) & (rows["events"] > 0)
    sums = rows.groupby("cell")["events"].sum()[rows["cell"][stays]]
    if len(sums) and any(np.allclose(sums, whole, rtol=0.02) for whole in (1, 100)):
        raise MsmodelsError(
            f"The column {name!r} holds probabilities, not rates: with the rows from each state to "
            "itself they add up to the whole. Name the column 'q', or give events per unit of time."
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
