"""Finding a state by its label: one state, a choice of states, or a column of them."""

from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from msmodels._messages import some, unknown
from msmodels.errors import MsmodelsError
from msmodels.inputs._arguments import position
from msmodels.inputs._columns import as_array, sorted_labels
from msmodels.inputs._containers import to_pandas
from msmodels.numerics._arrays import Bools, Ints

#: A state's label: text, a number, or a tuple of them for combined processes.
State: TypeAlias = Hashable


def as_state(label: Any) -> State:
    """One label, not missing, as a plain Python value."""
    if not isinstance(label, Hashable) or (pd.api.types.is_scalar(label) and pd.isna(label)):
        raise MsmodelsError(f"A state must be one label, not {label!r}.")
    label = label.item() if isinstance(label, np.generic) else label
    # Codes are read as floats once one is missing; they are still the same codes.
    return int(label) if isinstance(label, float) and label.is_integer() else label


def listed(labels: Any, known: Iterable[Hashable] = ()) -> list[Hashable]:
    """One label or several, as a list. A tuple that is itself a known label counts as one."""
    if isinstance(labels, Mapping):
        raise MsmodelsError(
            f"Give one label or a list of them, not a dict ({some(labels.items(), 3)}), of which "
            "only the keys would count. For a transition, give from_state and to_state; to "
            "rename states, use .relabel()."
        )
    if isinstance(labels, set | frozenset):  # whose order changes from run to run
        return sorted_labels(list(labels))
    labels = to_pandas(labels)
    several = pd.api.types.is_list_like(labels) and not (
        isinstance(labels, tuple) and labels in list(known)
    )
    return list(labels) if several else [labels]


def state_code(label: Any, states: Sequence[State]) -> int:
    """A state's position among ``states``."""
    return position("state", label, states)


def state_mask(chosen: Any, states: Sequence[State]) -> Bools:
    """Which of ``states`` are chosen, by one label or several."""
    mask = np.zeros(len(states), dtype=bool)
    mask[[state_code(label, states) for label in listed(chosen, states)]] = True
    return mask


def state_codes(values: pd.Series, states: Collection[State], kind: str = "state") -> Ints:
    """Each value's position among ``states``. ``kind`` names an unknown or missing one."""
    codes, labels = pd.factorize(as_array(values), use_na_sentinel=False)
    number = {state: i for i, state in enumerate(states)}
    for label in labels:
        if label not in number:
            raise unknown(kind, label, states)
    return np.array([number[label] for label in labels], dtype=np.intp)[codes]


def transition_label(origin: State, target: State) -> str:
    """A level of ``lex_transition``."""
    return f"{origin}->{target}"


def as_pairs(given: Any, what: str = "transitions") -> tuple[tuple[State, State], ...]:
    """Transitions in the order given: (from, to) pairs, or a mapping from states to their exits."""
    given = to_pandas(given)
    if isinstance(given, Mapping):
        exits = {a: list(b) if isinstance(b, Mapping) else listed(b) for a, b in given.items()}
        given = [(origin, target) for origin, targets in exits.items() for target in targets]
    elif isinstance(given, pd.DataFrame):
        named = {"from_state", "to_state"} <= set(given.columns)
        table = given[["from_state", "to_state"]] if named else given
        given = table.itertuples(index=False, name=None)
    items = listed(given)
    ordered = (list, tuple, np.ndarray)
    if not items or not all(isinstance(item, ordered) and len(item) == 2 for item in items):
        raise MsmodelsError(
            f"{what} must be a list of (from, to) pairs, such as [('Well', 'Ill'), ('Ill', "
            f"'Dead')], not [{some(items)}]."
        )
    pairs = tuple((as_state(item[0]), as_state(item[1])) for item in items)  # type: ignore[index]
    labels = pd.Index([transition_label(*pair) for pair in pairs])
    if labels.has_duplicates:
        raise MsmodelsError(
            f"{what} has {some(labels[labels.duplicated()])} more than once. Name each once."
        )
    return pairs
