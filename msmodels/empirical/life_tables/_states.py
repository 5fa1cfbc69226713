"""What a table of rates says about its states: which are living, and where lives begin."""

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd

from msmodels._messages import some, unknown, warn
from msmodels.errors import MsmodelsError
from msmodels.inputs._states import state_codes
from msmodels.numerics._arrays import Bools, Floats, Ints
from msmodels.numerics._product_integral import reachable

_DEATH = re.compile(r"\b(dead|death|died|deceased)\b", re.IGNORECASE)


def read_states(
    table: pd.DataFrame, happens: Bools, exposed: Bools
) -> tuple[list[Hashable], int, Ints, Ints]:
    """The states, living ones first; how many those are; and each row's origin and destination.

    ``happens`` marks the rows with events or a rate, and ``exposed`` those with exposure.
    """
    for name in ("from_state", "to_state"):
        if name not in table:
            raise unknown("column", name, table)
    origins, targets = table["from_state"], table["to_state"]
    if origins.isna().any():
        raise MsmodelsError("The column 'from_state' has missing values. Name every row's state.")
    listed, moves = _in_order(origins), origins.astype(object) != targets.astype(object)
    # A matrix that was written out in full has rows of zeros for its absorbing states too.
    idle = set(targets[happens & moves]) - set(origins[happens & moves])
    mortal = set(origins[exposed | ~targets.isin(listed)])
    ends = [s for s in listed if s in idle and (s not in mortal or _DEATH.search(str(s)))]
    if doubtful := [state for state in ends if not _DEATH.search(str(state))]:
        warn(
            f"All rates out of {some(doubtful)} are 0, so life ends there. Drop those rows if so; "
            "to count time there, give it a row that leads to an absorbing state."
        )
    living = [state for state in listed if state not in ends]
    states = list(dict.fromkeys([*living, *ends, *_in_order(targets)]))
    origin, target = state_codes(origins, states), np.full(len(table), -1)
    known = targets.notna().to_numpy()
    target[known] = state_codes(targets[known], states)
    return states, len(living), origin, target


def _in_order(column: pd.Series) -> list[Hashable]:
    found = column.dropna().drop_duplicates()
    return list(found.sort_values() if isinstance(column.dtype, pd.CategoricalDtype) else found)


def first_state(
    states: list[Hashable], living: int, origin: Ints, target: Ints, rates: Floats
) -> int:
    """The state that leads to all other living ones. ``rates`` is each transition's sum."""
    flows = np.full((len(states), len(states)), np.nan)
    flows[origin, target] = rates
    for moves in (flows > 0, flows >= 0):
        sources = np.flatnonzero(reachable(moves)[:living, :living].all(axis=1))
        if len(sources):
            break
    first = int(sources[0]) if len(sources) else 0
    # With recovery, the order of the rows is all there is, and illness may come first in it.
    mortality = np.nansum(flows[:, living:], axis=1)
    if not len(sources) or mortality[first] > 1.5 * mortality[sources].min():
        warn(
            f"The cohort starts in {states[first]!r} only because it is listed first. Choose "
            f"among {some(states[:living])} with start=."
        )
    return first
