"""Age groups that are given by probabilities, or by rates with Chiang's a."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from msmodels._messages import some, unknown, warn
from msmodels.empirical.life_tables._ages import place_of, read_ends
from msmodels.errors import MsmodelsError
from msmodels.inputs._columns import numeric_column
from msmodels.numerics._arrays import Floats, Ints
from msmodels.numerics._product_integral import generator
from msmodels.numerics._ties import count_before

#: Published probabilities are rounded: by this share, and to five decimals.
_ROUNDING, _LAST_DIGIT = 0.02, 1e-5
_RATES = ("events", "rate", "estimate")


def holds_probabilities(table: pd.DataFrame) -> bool:
    """Whether there is a column ``q`` that does not merely number groups, such as quintiles."""
    if "q" not in table:
        return False
    if not any(name in table and table[name].notna().mean() > 0.5 for name in _RATES):
        return True
    return bool((pd.to_numeric(table["q"], errors="coerce").dropna() % 1).any())


def read_a(a: Any, table: pd.DataFrame, edges: Floats, cell: Ints, groups: int) -> Floats:
    """Chiang's a by group and age, missing where none is given. ``cell`` is -1 in unused rows."""
    values = np.full((groups, len(edges) - 1), np.nan)
    if isinstance(a, str):
        if a not in table:
            raise unknown("column for a:", a, table)
        given = pd.Series(numeric_column(table[a][cell >= 0], f"The column {a!r}"))
        each = given.groupby(cell[cell >= 0]).agg(["min", "max"])
        if (each["min"] < each["max"]).any():
            raise MsmodelsError(f"The column {a!r} must have one value in each age group.")
        values.flat[each.index] = each["min"]
    elif isinstance(a, Mapping | pd.Series):
        by_age = pd.Series(a)
        ages, numbers = read_ends(by_age.index, "a")[0], numeric_column(by_age, "a")
        used = count_before(edges, ages) < len(edges) - 1
        values[:, place_of(edges, ages[used], "a")] = numbers[used]
    elif a is not None:
        numbers, closed = numeric_column(pd.Series(a), "a"), np.isfinite(edges[1:]).sum()
        if np.ndim(a) and len(numbers) not in (closed, len(edges) - 1):
            raise MsmodelsError(
                f"a has {len(numbers)} values, and the table {closed} closed age groups. Give one "
                "for each, or map ages to values, or name a column."
            )
        values[:, :closed] = numbers[:closed]
    values[:, np.isinf(edges[1:])] = np.nan
    if (wrong := (values < 0) | (values > 1)).any():
        raise MsmodelsError(
            f"a must lie between 0 and 1, but is {some(values[wrong])}. It is a fraction of the "
            "age group: divide the years lived by those who die by the group's width."
        )
    return values


def check_probabilities(q: Floats, stays: Floats, origin: Ints) -> None:
    """``q`` is (groups, ages, transitions), and ``stays`` by state, where the table has them."""
    leaving = np.nan_to_num(q) @ np.eye(stays.shape[-1])[origin]
    if (leaving > 1 + 10 * _LAST_DIGIT).any():
        raise MsmodelsError(
            f"The probabilities 'q' out of one state add up to {leaving.max():g} in an age group. "
            "If they are per 1,000, pass per=1000."
        )
    if (wrong := np.abs(leaving + stays - 1) > _ROUNDING).any():
        raise MsmodelsError(
            "With the row from a state to itself, the probabilities 'q' must add up to 1, but "
            f"they add up to {(leaving + stays)[wrong][0]:g}. Give every destination its row."
        )


def warn_of_disagreement(q: Floats, hazards: Floats, origin: Ints, used: str) -> None:
    """One column wins over the other, so one that was edited must not pass unnoticed."""
    # Whatever a is, a lone probability lies between these. Moves between living states blur them.
    if len(set(origin)) == 1:
        q, hazard = q.sum(axis=-1), hazards.sum(axis=-1)
        with np.errstate(invalid="ignore"):
            least, most = (1 - _ROUNDING) * hazard / (1 + hazard), (1 + _ROUNDING) * hazard
        if ((q < least - _LAST_DIGIT) | (q > most + _LAST_DIGIT)).any():
            warn(
                f"The probabilities 'q' do not agree with the rates beside them, and {used} are "
                "used. In closed age groups, keep only the one that you mean."
            )


def linear(hazards: Floats) -> tuple[Floats, Floats]:
    """As ``exponential``, when the numbers in each state change linearly over the interval."""
    identity = np.eye(hazards.shape[-1])
    share = np.asarray(np.linalg.inv(identity - generator(hazards) / 2), dtype=float)
    return 2 * share - identity, share


def chiang(hazards: Floats, a: Floats, living: int) -> tuple[Floats, Floats]:
    """As `linear`, when those who die live the fraction ``a`` of the interval and not a half."""
    step, share = linear(hazards)
    # The time gained is in proportion to the deaths, which are in proportion to the time.
    dying = step[:, :living, living:].sum(axis=-1, keepdims=True)
    share[:, :living] /= 1 - (a[:, None, None] - 0.5) * dying
    return np.eye(hazards.shape[-1]) + share @ generator(hazards), share


def from_probabilities(q: Floats, a: Floats, living: int) -> tuple[Floats, Floats]:
    """As `chiang`, from the chances (n, S, S) of being in another state at the end."""
    identity = np.eye(q.shape[-1])
    step = identity + generator(q / q.sum(axis=-1, keepdims=True).clip(1))
    gained = (a[:, None, None] - 0.5) * q[..., living:].sum(axis=-1, keepdims=True)
    return step, (identity + step) / 2 + gained * identity
