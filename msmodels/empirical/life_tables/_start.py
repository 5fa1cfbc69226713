"""The states in which a life table's cohorts start."""

from collections.abc import Hashable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from msmodels._messages import some
from msmodels.empirical.life_tables._schedule import Schedule
from msmodels.empirical.life_tables._states import first_state
from msmodels.errors import MsmodelsError
from msmodels.inputs._arguments import as_number
from msmodels.inputs._states import state_code
from msmodels.numerics._arrays import Floats


def read_start(start: Any, schedule: Schedule) -> Floats:
    """The shares (groups, states) at the first age."""
    states, groups = schedule.states, schedule.groups
    if start is None:
        totals = np.nansum(np.fmax(schedule.rates, schedule.q), axis=(0, 1))
        start = states[
            first_state(states, schedule.living, schedule.origin, schedule.target, totals)
        ]
    by_group = _by_group(start, groups.names, states) if groups.names else None
    if by_group is None:
        return np.tile(_shares(start, states), (len(groups), 1))
    keys = list(groups.index())
    for group, key in enumerate(keys):
        if key not in by_group:
            raise MsmodelsError(
                f"start has nothing{groups.place(group)}, only {some(by_group)}. Give a state or "
                "the shares of the states, for all groups at once or for each."
            )
    return np.array([_shares(by_group[key], states) for key in keys])


def _by_group(start: Any, names: list[str], states: list[Hashable]) -> Mapping[Any, Any] | None:
    """Each group's own start; None if all have the same."""
    if isinstance(start, pd.DataFrame):
        start = start.set_index(names) if set(names) <= set(start) else start
        if set(start.index.names) == set(names) and len(names) > 1:
            start = start.reorder_levels(names)
        if start.index.has_duplicates:
            raise MsmodelsError("A frame as start needs one row a group, and one column a state.")
        return dict(start.iterrows())
    if not isinstance(start, Mapping | pd.Series):
        return None
    if isinstance(start, pd.Series) and start.index.nlevels == len(names) + 1:
        return _by_group(start.unstack(fill_value=0), names, states)
    shares = all(isinstance(value, Real) for _, value in start.items())
    in_states = any(key in states for key, _ in start.items())
    to_states = all(isinstance(value, Real) and value in states for _, value in start.items())
    return None if shares and (in_states or not to_states) else dict(start.items())


def _shares(start: Any, states: list[Hashable]) -> Floats:
    if not isinstance(start, Mapping | pd.Series):
        return np.eye(len(states))[state_code(start, states)]
    mix = np.zeros(len(states))
    for state, share in start.items():
        mix[state_code(state, states)] = as_number(share, f"The share of {state!r} in start")
    if mix.min() < 0 or not mix.any():
        raise MsmodelsError("The shares in start must not be negative, nor all 0.")
    return mix / mix.sum()
