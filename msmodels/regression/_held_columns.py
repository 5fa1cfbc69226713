"""Covariates that record a person's moves, which a prediction would hold still."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from msmodels._messages import some
from msmodels.lexis._chosen import describe
from msmodels.regression._sample import Sample


def held_caution(sample: Sample, columns: Collection[str]) -> str | None:
    """A warning of columns that change at transitions and at no other time."""
    layout, state = sample.layout, sample.data["lex_state"].cat.codes.to_numpy()
    same = np.diff(sample.persons) == 0
    moved = same & (sample.event[:-1] | (np.diff(state) != 0))
    if not moved.any():
        return None
    kept_up = {"lex_state", "lex_target", *layout.timescales, *layout.counts, *layout.processes}
    held = []
    for name in sorted(set(columns) - kept_up):
        changed = same & (np.diff(pd.factorize(sample.data[name])[0]) != 0)
        if changed.any() and moved[changed].all():
            held.append(name)
    if not held:
        return None
    return (
        f"In the fit of {describe(sample.transitions)}, {some(held)} changes when a person makes a "
        "transition, but a prediction holds it at its value in the start row. For the current "
        "state use lex_state, and for a number of events a count made by lex.add_counts."
    )
