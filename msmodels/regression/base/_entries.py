"""What a fit's records show of whether a clock starts anew when their state is entered."""

import numpy as np

from msmodels.inputs._states import State
from msmodels.numerics._ties import TIE
from msmodels.regression.base._sample import Sample


def zero_at_entry(sample: Sample) -> dict[tuple[str, State], float]:
    """By timescale and state, the share of stays that are first seen with it at 0."""
    # A subsample lacks many first records.
    if not sample.has_entries or sample.totals().records != sample.size:
        return {}
    state, shares = sample.data["lex_state"].array, {}
    for origin in dict.fromkeys(origin for origin, _ in sample.transitions):
        rows = np.flatnonzero(state.codes == state.categories.get_loc(origin))
        first = np.diff(sample.persons[rows], prepend=-1) != 0
        if not sample.stacked:  # There the next row is a copy, and not the next stay.
            first[1:] |= sample.event[rows[:-1]]
        rows = rows[first]
        for name in sample.layout.timescales if len(rows) else ():
            values = sample.data[name].to_numpy(dtype=float)[rows]
            shares[name, origin] = float(np.mean(np.abs(values) <= TIE))
    return shares
