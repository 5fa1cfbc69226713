"""Making spells meet again after their times were rounded to float32, as Stata stores them."""

from collections.abc import Mapping

import numpy as np

from msmodels.lexis.records._frame import firsts, latest
from msmodels.numerics._arrays import Floats, Ints
from msmodels.numerics._ties import tolerance


def rounding(times: Floats) -> Floats:
    """How far a sum or difference of a few such times may be out. Whole days stay apart."""
    size = np.abs(np.nan_to_num(times, posinf=0, neginf=0))
    return np.clip(3 * float(np.finfo(np.float32).eps) * size, tolerance(times), 0.25)


def rejoined(
    clocks: Mapping[str, Floats], duration: Floats, person: Ints, order: Ints, reference: str
) -> tuple[dict[str, Floats], Floats]:
    """Clocks and durations in which what agreed to within rounding agrees exactly."""
    start, length, first = clocks[reference][order], duration[order], firsts(person[order])
    size = np.fmax.reduce(np.abs(list(clocks.values())))[order] + np.abs(length)
    slack, step = rounding(size), np.roll(start, -1) - start
    meets = ~np.roll(first, -1) & (np.abs(step - length) <= slack)
    back = np.empty_like(order)
    back[order] = np.arange(len(order))
    exact = {}
    for name, values in clocks.items():
        values = values[order]
        ran_on = ~first & (np.abs(values - np.roll(values + step, 1)) <= np.roll(slack, 1))
        source = latest(~ran_on)
        exact[name] = np.where(ran_on, values[source] + (start - start[source]), values)[back]
    exact[reference] = clocks[reference]
    return exact, np.where(meets & (length > 0), step, length)[back]
