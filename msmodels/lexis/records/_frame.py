"""The frame of records: its columns, and the two ways in which operations rearrange it."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from msmodels._messages import some, unknown
from msmodels.errors import MsmodelsError
from msmodels.lexis.records._layout import State
from msmodels.numerics._arrays import Bools, Floats, Ints

OWN = ("lex_id", "lex_dur", "lex_state", "lex_next", "lex_event")
RESERVED = (*OWN, "lex_target")


def raw(column: pd.Series) -> Any:
    """A column's values with their type, and no index. They may be read-only."""
    return column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array


def frame(columns: Mapping[Any, Any]) -> pd.DataFrame:
    """A frame around the arrays, which are neither copied nor given another type."""
    kept = {
        name: pd.Series(values, dtype=object, copy=False) if values.dtype == object else values
        for name, values in columns.items()
    }
    return pd.DataFrame(kept, copy=False)


def take(data: pd.DataFrame, rows: Ints | None, new: Mapping[Any, Any] = {}) -> pd.DataFrame:
    """A copy of the given rows (None: all), with ``new`` columns replacing or following its own."""
    columns = {}
    for name, column in data.items():
        if name in new:
            columns[name] = new[name]
        else:
            columns[name] = raw(column).copy() if rows is None else raw(column).take(rows)
    return frame({**columns, **new})


def pieces(
    data: pd.DataFrame, rows: Ints, clocks: Mapping[str, Floats], duration: Floats, final: Bools
) -> pd.DataFrame:
    """Parts of the records ``rows``. Only a ``final`` part ends as its record did."""
    state = codes(data, "lex_state").take(rows)
    ending = {
        "lex_dur": duration,
        "lex_state": like_states(data, state),
        "lex_next": like_states(data, np.where(final, codes(data, "lex_next").take(rows), state)),
        "lex_event": data["lex_event"].to_numpy().take(rows) & final,
    }
    return take(data, rows, {**clocks, **ending})


def codes(data: pd.DataFrame, column: str) -> Any:
    return data[column].array.codes


def like_states(data: pd.DataFrame, numbers: Any) -> pd.Categorical:
    return pd.Categorical.from_codes(numbers, dtype=data["lex_state"].dtype, validate=False)


def state_columns(states: Iterable[State], state: Any, following: Any, event: Bools) -> dict:
    """The three state columns, from positions in ``states``."""
    kind = pd.CategoricalDtype(pd.Index(list(states), tupleize_cols=False))
    return {
        "lex_state": pd.Categorical.from_codes(state, dtype=kind),
        "lex_next": pd.Categorical.from_codes(following, dtype=kind),
        "lex_event": event,
    }


def listed(labels: Any, known: Iterable[Hashable] = ()) -> list[Any]:
    """One label or several, as a list. A tuple that is itself a known label counts as one."""
    several = pd.api.types.is_list_like(labels) and not (
        isinstance(labels, tuple) and labels in list(known)
    )
    return list(labels) if several else [labels]


def among(states: list[State], chosen: Any) -> Bools:
    """Which of the states are chosen. Unknown labels are refused."""
    chosen = listed(chosen, states)
    for label in chosen:
        if label not in states:
            raise unknown("state", label, states)
    return np.array([state in chosen for state in states], dtype=bool)


def firsts(person: Any) -> Bools:
    """Which items begin a run of equal ones."""
    first = np.ones(len(person), dtype=bool)
    first[1:] = person[1:] != person[:-1]
    return first


def lasts(person: Any) -> Bools:
    return np.roll(firsts(person), -1)


def latest(marked: Bools) -> Ints:
    """The position of the latest marked item, at or before each."""
    return np.maximum.accumulate(np.where(marked, np.arange(len(marked)), 0))


def running_total(steps: Any, first: Bools) -> Ints:
    """Each person's cumulative sum of whole numbers."""
    total = np.cumsum(steps)
    return total - (total - steps)[latest(first)]


def name_ids(ids: Any) -> str:
    """The first few distinct ids, for a message."""
    return f"ids {some(pd.Series(ids).drop_duplicates())}"


def counted(number: Any, noun: str) -> str:
    return f"{int(number):,} {noun}{'' if number == 1 else 's'}"


def spare_name(name: Any, taken: list[Any]) -> str:
    """A name for an input column that must give way to one of ours."""
    spare = f"{name}_input"
    return spare_name(spare, taken) if spare in taken else spare


def refuse_taken(names: Iterable[Any], data: pd.DataFrame) -> None:
    """New columns never overwrite."""
    for name in names:
        if not isinstance(name, str):
            raise MsmodelsError(f"The name of a new column must be text, not {name!r}.")
        if name in data.columns or name in RESERVED:
            raise MsmodelsError(f"The column name {name!r} is taken. Choose another.")
