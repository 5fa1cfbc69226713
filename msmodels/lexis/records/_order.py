"""Putting records back in order of person and time, after another program has moved them."""

import numpy as np
import pandas as pd

from msmodels.inputs._columns import as_array
from msmodels.lexis.records._follow_up import FollowUp
from msmodels.lexis.records._frame import codes
from msmodels.numerics._arrays import Bools, Ints


def sort_keys(records: FollowUp) -> list[np.ndarray]:
    """What orders records, the weightiest first: person, running timescales, length, target."""
    data = records.data
    running = [name for name, restarts in records.layout.timescales.items() if not restarts]
    person = pd.factorize(as_array(data["lex_id"]))[0]
    keys = [person]
    for name in running:  # a timescale says nothing of a person in whom it is ever missing
        values = data[name].to_numpy()
        keys.append(np.where(np.isin(person, person[np.isnan(values)]), 0.0, values))
    keys.append(data["lex_dur"].to_numpy() > 0)
    return [*keys, codes(data, "lex_target")] if records.stacked else keys


def is_sorted(keys: list[np.ndarray]) -> bool:
    """Whether each row comes strictly after the one before it."""
    tied: Bools = np.ones(max(len(keys[0]) - 1, 0), dtype=bool)
    for key in keys:
        if (tied & (key[1:] < key[:-1])).any():
            return False
        tied &= ~(key[1:] > key[:-1])
    return not tied.any()


def sort_order(keys: list[np.ndarray]) -> Ints:
    """Persons stay in the order in which they first appear."""
    return np.lexsort(keys[::-1])
