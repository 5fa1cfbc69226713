"""Data and readings that the tests of the adapters share."""

import warnings
from contextlib import contextmanager

import numpy as np
import pandas as pd

from msmodels.numerics.inference._draws import Draws
from msmodels.timescales._declarations import read_timescales
from msmodels.transitions._parts import Frame
from msmodels.transitions._transition import Place

# Tied, left-truncated, with entries on event times.
DATA_A = pd.DataFrame(
    {
        "entry": [0, 0, 0, 0, 0, 1, 2, 2, 3, 3, 4, 5],
        "exit": [2, 2, 3, 4, 6, 3, 5, 7, 5, 8, 7, 8],
        "d": [1, 1, 1, 0, 1, 1, 1, 0, 1, 1, 1, 0],
        "x": [1, 0, 1, 0, 0, 1, 1, 1, 0, 0, 1, 0],
        "s": [0, 1, 0, 1, 0, 1, 0, 1, 0, 1, 0, 1],
        "id": [1, 2, 3, 4, 5, 6, 1, 2, 3, 6, 4, 7],
        "w": [1, 2, 3, 1, 2, 3, 1, 2, 3, 1, 2, 3],
    }
)
# From R's survival: coxph(Surv(entry, exit, d) ~ x), and survfit at x = 0.
TIMES_A = [2, 3, 5, 6, 7, 8]
BRESLOW_A = 0.405465, [0.266667, 0.516667, 0.783333, 0.950000, 1.150000, 1.650000]
EFRON_A = 0.436753, [0.287844, 0.560468, 0.848312, 1.012372, 1.208629, 1.708629]


def cohort(n=300, seed=1):
    """Synthetic Weibull lifetimes with delayed entry and censoring."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=n), "g": rng.choice(list("abc"), n)})
    data["entry"] = rng.uniform(0, 1, n)
    risk = np.exp(0.4 * data.x + 0.5 * (data.g == "b"))
    death = 5 * ((data.entry / 5) ** 1.5 + rng.exponential(size=n) / risk) ** (1 / 1.5)
    data["exit"] = np.minimum(death, data.entry + rng.uniform(3, 12, n))
    return data.assign(d=(death == data.exit).astype(int), y=data.exit - data.entry)


@contextmanager
def quietly():
    """The other library's own warnings are not under test."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def parts_of(transition):
    return transition._parts(Place(clocks=read_timescales(transition.timescales)))


def draws_for(transition, size, seed=1):
    return Draws.over([e for part in parts_of(transition) for e in part.estimates()], seed, 0, size)


def cumulative(transition, times, draws=None, **row):
    """The cumulative hazard of one row, for hazards that are a baseline times constant factors."""
    frame, total = Frame.from_pandas(pd.DataFrame(row, index=[0])), 0
    for part in parts_of(transition):
        curve = part.baseline.cumulative(np.asarray(times, dtype=float), draws)
        total = total + part.multiplier(frame, draws) * curve
    return total if draws else total[:, 0]
