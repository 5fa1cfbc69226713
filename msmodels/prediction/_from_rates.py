"""The transitions of a table of rates, which is read as a life table reads it."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import logm

from msmodels._messages import some, unknown, warn
from msmodels.empirical.life_tables._probabilities import holds_probabilities
from msmodels.empirical.life_tables._schedule import Schedule, other_columns
from msmodels.errors import MsmodelsError
from msmodels.inputs._arguments import as_number
from msmodels.inputs._band_labels import lower_ends
from msmodels.inputs._states import State
from msmodels.inputs._table import as_table
from msmodels.inputs._times import with_dates_as_years
from msmodels.numerics._arrays import Floats
from msmodels.numerics._product_integral import jump_matrix
from msmodels.reporting._groups import By, by_columns
from msmodels.transitions._transition import Transition
from msmodels.transitions.forms._counted import CountedRates
from msmodels.transitions.forms._rate_table import RateTable

#: Where a first band with no lower end begins.
_LONG_BEFORE = -1e12


def transitions_from(
    rates: Any, clocks: list[str], by: By, per: float | None
) -> dict[State, dict[State, Transition]]:
    table = as_table(rates, "rates")
    if not clocks:
        raise MsmodelsError("timescales must name the columns of bands, such as 'Age'.")
    for name in clocks:
        if name not in table:
            raise unknown("column of rates", name, table)
    table = with_dates_as_years(table, dict.fromkeys(clocks))
    age, *others = sorted(clocks, key=lambda name: table[name].hasnans)
    if table[age].hasnans:
        raise MsmodelsError(
            f"{age!r} is missing in some rows, and one clock must have a band in all. Drop those "
            "rows or, if it has not started there, add one that has, as in bands={'Age': [0], ...}."
        )
    default = other_columns(table, ["q"] * holds_probabilities(table))
    groups = [
        name for name in by_columns(default if by is None else by, table) if name not in clocks
    ]
    table = table.assign(**{age: table[age].astype(object).map(_with_lower_end)})
    per = None if per is None else as_number(per, "per", positive=True)
    schedule = Schedule.read(table, age, [*others, *groups], None, per)
    values = _as_rates(schedule)
    with np.errstate(invalid="ignore"):
        events = None if schedule.se is None else np.nan_to_num((values / schedule.se) ** 2)
    keys = schedule.groups.times(pd.Index(schedule.edges[:-1], name=age)).keys
    transitions: dict[State, dict[State, Transition]] = {state: {} for state in schedule.states}
    holes = []
    for pair, (origin, target) in enumerate(zip(schedule.origin, schedule.target, strict=True)):
        cells = keys.assign(rate=values[..., pair].ravel())
        cells["events"] = 0.0 if events is None else events[..., pair].ravel()
        cells, read = _full_grid(cells, clocks, groups)
        move = schedule.states[origin], schedule.states[target]
        holes += [(move, cells.loc[cells["rate"].isna(), [*read, *groups]])]
        one = RateTable(cells.fillna({"rate": 0.0}), read, groups)
        counts = cells["events"].fillna(0.0).to_numpy()
        transitions[move[0]][move[1]] = one if events is None else CountedRates(one, counts)
    _warn_of_holes([hole for hole in holes if len(hole[1])])
    _warn_of_unit(schedule, values)
    return transitions


def _with_lower_end(band: object) -> object:
    endless = isinstance(band, pd.Interval) and band.left == -np.inf
    return pd.Interval(_LONG_BEFORE, band.right, band.closed) if endless else band  # type: ignore[attr-defined]


def _full_grid(
    cells: pd.DataFrame, clocks: list[str], groups: list[str]
) -> tuple[pd.DataFrame, list[str]]:
    """A row for each combination, and the clocks that have started in this transition's state."""
    known = cells[cells["rate"].notna()]
    read = [name for name in clocks if known[name].notna().any() or known.empty]
    for name in [*read, *groups]:
        if known[name].hasnans:
            raise MsmodelsError(f"The column {name!r} is missing in some rows. Drop or fill them.")
    cells = cells[(cells[clocks].notna() == [name in read for name in clocks]).all(axis=1)]
    cells = cells.dropna(subset=groups).assign(**{name: lower_ends(cells[name]) for name in read})
    axes = [*read, *groups]
    grid = pd.MultiIndex.from_product([cells[name].unique() for name in axes], names=axes)
    return grid.to_frame(index=False).merge(cells[[*axes, "rate", "events"]], how="left"), read


def _as_rates(schedule: Schedule) -> Floats:
    """With the constant rates that give any probabilities."""
    rates = schedule.rates.copy()
    for group, band in np.argwhere(~np.isnan(schedule.q).all(axis=-1)):
        step = jump_matrix(schedule.matrices(np.nan_to_num(schedule.q[group, band])))
        hazards = logm(step) if np.linalg.det(step) > 1e-12 else np.full(step.shape, np.nan)
        listed = hazards[schedule.origin, schedule.target].real
        # Published probabilities are rounded, so a rate of 0 may come out just beside it.
        rest = np.abs(hazards - schedule.matrices(listed.clip(0)))[~np.eye(len(step), dtype=bool)]
        if not (rest < 1e-5).all():
            raise MsmodelsError(
                f"No constant rates of these transitions give the probabilities 'q' in the band "
                f"from {schedule.edges[band]:g}{schedule.groups.place(group)}. Give rates there. "
                "ms.life_table takes the probabilities as they are."
            )
        rates[group, band] = listed.clip(0) / np.diff(schedule.edges)[band]
    return rates


def _warn_of_holes(holes: list[tuple[tuple[State, State], pd.DataFrame]]) -> None:
    if holes:
        (origin, target), cells = holes[0]
        first = ", ".join(f"{name} = {some(cells[name][:1])}" for name in cells)
        warn(
            f"{sum(len(cells) for _, cells in holes):,} rate(s) have no exposure or are missing, "
            f"and are taken as 0; the first is {origin} -> {target} at {first}. Use wider bands, "
            "or fit a model with ms.poisson."
        )


def _warn_of_unit(schedule: Schedule, rates: Floats) -> None:
    """High rates are sound on their own, but not if nobody lives to the bands that follow."""
    if schedule.unsure_unit is None:
        return
    name, likely = schedule.unsure_unit
    dying = schedule.matrices(np.nan_to_num(rates))[..., : schedule.living, schedule.living :]
    lowest = dying.sum(axis=-1).min(axis=(0, 2), initial=np.inf)
    if lowest[:-1] @ np.diff(schedule.edges)[:-1] > 100 or (likely and lowest.min() > 1):
        warn(
            f"With {name!r} as rates per unit of time, nobody lives for long. If they are per "
            "1,000, pass per=1000; if they are right, pass per=1."
        )
