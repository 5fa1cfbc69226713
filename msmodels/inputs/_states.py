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
