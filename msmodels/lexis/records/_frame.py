"""The frame of records: its columns, copies of its rows, and runs of one person's rows."""

from collections.abc import Hashable, Iterable, Mapping
from functools import reduce
from typing import TypeVar

import numpy as np
import pandas as pd

from msmodels.errors import MsmodelsError
from msmodels.inputs._columns import as_array
from msmodels.inputs._states import State
from msmodels.lexis.records._layout import Layout
from msmodels.numerics._arrays import Bools, Column, Floats, Ints

RESERVED = ("lex_id", "lex_dur", "lex_state", "lex_next", "lex_event", "lex_target")
Name = TypeVar("Name", bound=Hashable)


def frame(columns: Mapping[Name, Column | pd.Series]) -> pd.DataFrame:
    """A frame around the arrays, which are neither copied nor given another type."""
    kept = {
        name: pd.Series(values, dtype=object, copy=False) if values.dtype == object else values
        for name, values in columns.items()
    }
    return pd.DataFrame(kept, copy=False)


def take(
    data: pd.DataFrame, rows: Ints | None, new: Mapping[Name, Column | pd.Series] = {}
) -> pd.DataFrame:
    """A copy of the given rows (None: all), with ``new`` columns replacing or following its own."""
    columns = {}
    for name, column in data.items():
        if name in new:
            columns[name] = new[name]
        else:
            columns[name] = as_array(column).copy() if rows is None else as_array(column).take(rows)
    return frame({**columns, **new})


def pieces(
    data: pd.DataFrame,
    layout: Layout,
    rows: Ints,
    clocks: Mapping[str, Floats],
    duration: Floats,
    final: Bools,
) -> pd.DataFrame:
    """Parts of the records ``rows``. Only a ``final`` part ends as its record did."""
    state = codes(data, "lex_state").take(rows)
    ending = {
        "lex_dur": duration,
        "lex_state": like_states(data, state),
        "lex_next": like_states(data, np.where(final, codes(data, "lex_next").take(rows), state)),
        "lex_event": data["lex_event"].to_numpy().take(rows) & final,
    }
    for time, using in layout.times_on_drugs.items():
        moved = (values - data[name].to_numpy().take(rows) for name, values in clocks.items())
        used = reduce(np.fmax, moved) * data[using].to_numpy().take(rows)
        ending[time] = data[time].to_numpy().take(rows) + used
    return take(data, rows, {**clocks, **ending})


def codes(data: pd.DataFrame, column: str) -> Ints:
    return data[column].array.codes


def like_states(data: pd.DataFrame, numbers: Ints) -> pd.Categorical:
    return pd.Categorical.from_codes(numbers, dtype=data["lex_state"].dtype, validate=False)


def state_columns(
    states: Iterable[State], state: Ints, following: Ints, event: Bools
) -> dict[str, Column]:
    """The three state columns, from positions in ``states``."""
    kind = pd.CategoricalDtype(pd.Index(list(states), tupleize_cols=False))
    return {
        "lex_state": pd.Categorical.from_codes(state, dtype=kind),
        "lex_next": pd.Categorical.from_codes(following, dtype=kind),
        "lex_event": event,
    }


def firsts(person: np.ndarray) -> Bools:
    """Which items begin a run of equal ones."""
    first = np.ones(len(person), dtype=bool)
    first[1:] = person[1:] != person[:-1]
    return first


def lasts(person: np.ndarray) -> Bools:
    return np.roll(firsts(person), -1)


def latest(marked: Bools) -> Ints:
    """The position of the latest marked item, at or before each."""
    places = np.arange(len(marked))
    places *= marked
    return np.maximum.accumulate(places, out=places)


def running_total(steps: Ints | Bools, first: Bools) -> Ints:
    """Each person's cumulative sum of whole numbers."""
    total: Ints = np.cumsum(steps)
    return total - (total - steps)[latest(first)]


def spare_name(name: Hashable, taken: list[Hashable]) -> str:
    """A name for an input column that must give way to one of ours."""
    spare = f"{name}_input"
    return spare_name(spare, taken) if spare in taken else spare


def refuse_taken(names: Iterable[Hashable], data: pd.DataFrame) -> None:
    """New columns never overwrite."""
    for name in names:
        if not isinstance(name, str):
            raise MsmodelsError(f"The name of a new column must be text, not {name!r}.")
        if name in data.columns or name in RESERVED:
            raise MsmodelsError(f"The column name {name!r} is taken. Choose another.")
