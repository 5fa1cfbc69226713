"""The one rule for times that differ only by rounding."""

import numpy as np
from numpy.typing import ArrayLike

from msmodels.numerics._arrays import Floats, Ints

TIE = float(np.sqrt(np.finfo(float).eps))
#: A lead that is clear of any tie.
INSTANT = 3 * TIE


def just_before(elapsed: Floats) -> Floats:
    """When to read what multiplies a jump: an event on a step belongs to the time before it."""
    return np.maximum(elapsed - INSTANT, elapsed / 2)


def tolerance(times: ArrayLike) -> Floats:
    """How far another time may lie from each of these and still be equal to it.

    It is 1.5e-8, and grows only for times so large that rounding itself nears that. It does
    not depend on the other times, so that any part of the data has the ties of the whole.
    """
    values = np.asarray(times, dtype=float)
    if values.size > 1 and max(np.fmax.reduce(values, None), -np.fmin.reduce(values, None)) < 1e6:
        return np.full(values.shape, TIE)
    size = np.abs(values)
    return np.maximum(TIE, 1e-14 * np.where(np.isfinite(size), size, 0.0))


def merge_ties(times: Floats) -> tuple[Floats, Ints]:
    """The distinct times in order (the first of each tie), and each time's place among them."""
    exact, place = np.unique(times, return_inverse=True)
    first = np.ones(len(exact), dtype=bool)
    first[1:] = np.diff(exact) > tolerance(exact[1:])
    return exact[first], (np.cumsum(first) - 1)[place]


def count_through(ordered: Floats, times: ArrayLike) -> Ints:
    """How many of the ordered times lie at or before each time."""
    return np.searchsorted(ordered, np.asarray(times) + tolerance(times), side="right")


def count_before(ordered: Floats, times: ArrayLike) -> Ints:
    """How many of the ordered times lie strictly before each time."""
    return np.searchsorted(ordered, np.asarray(times) - tolerance(times), side="left")
