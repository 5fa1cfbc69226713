"""Covariates that follow a person's moves or clocks, which a prediction would hold still."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from msmodels._messages import some
from msmodels.lexis.records._selection import describe
from msmodels.numerics._arrays import Floats
from msmodels.regression.base._sample import Sample

_RECORDS_TRIED = 200_000


def time_fixed_warning(sample: Sample, columns: Collection[str]) -> str | None:
    """A warning of a column that should run, though nothing says how it was made."""
    return _follows_moves(sample, columns) or _follows_clock(sample, columns)


def _follows_clock(sample: Sample, columns: Collection[str]) -> str | None:
    """In order of its clock, such a column changes far less than along all the persons' lives."""
    data, layout = sample.data.iloc[:_RECORDS_TRIED], sample.layout
    same = np.diff(sample.persons[:_RECORDS_TRIED]) == 0
    for name in sorted(set(columns) - {"lex_state", "lex_target", *layout.timescales}):
        within = _changes(data[name])[same]
        if name in layout.counts or np.count_nonzero(within) < 10:
            continue
        for clock in layout.timescales:
            order = np.argsort(data[clock].to_numpy())
            if _changes(data[name].take(order)).sum() < within.sum() / 5:
                return (
                    f"In the fit of {describe(sample.transitions)}, {name!r} follows the clock "
                    f"{clock!r}, but a prediction holds it at its value in the start row. To let "
                    f"it run, write it in the formula, as in I({clock} ** 2) or band({clock}, ...)."
                )
    return None


def _changes(column: pd.Series) -> Floats:
    """The size of the change from each value to the next; for labels, 1 or 0."""
    if column.dtype.kind in "fiu":
        return np.nan_to_num(np.abs(np.diff(column.to_numpy(dtype=float, na_value=np.nan))))
    coded = isinstance(column.dtype, pd.CategoricalDtype)
    return (np.diff(column.array.codes if coded else pd.factorize(column)[0]) != 0).astype(float)


def _follows_moves(sample: Sample, columns: Collection[str]) -> str | None:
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
