"""What a fit's records show of whether a clock starts anew when their state is entered."""

import numpy as np

from msmodels.inputs._states import State
from msmodels.numerics._ties import TIE
from msmodels.regression.base._sample import Sample


def zero_at_entry(sample: Sample) -> dict[tuple[str, State], float]:
    """By timescale and state, the share of persons who are first seen there with it at 0."""
    if sample.totals().records != sample.size:  # A subsample lacks many first records.
        return {}
    state, shares = sample.data["lex_state"].array, {}
    for origin in dict.fromkeys(origin for origin, _ in sample.transitions):
        rows = np.flatnonzero(state.codes == state.categories.get_loc(origin))
        rows = rows[np.diff(sample.persons[rows], prepend=-1) != 0]
        for name in sample.layout.timescales if len(rows) else ():
            values = sample.data[name].to_numpy(dtype=float)[rows]
            shares[name, origin] = float(np.mean(np.abs(values) <= TIE))
    return shares
