"""Synthetic panel data, and their likelihood from its definition."""

from functools import cache
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import integrate

import msmodels as ms
from msmodels.numerics._ties import just_before

STATES = list("HID")
MOVES = [("H", "I"), ("H", "D"), ("I", "H"), ("I", "D")]
CODES = {"alive": ["H", "I"], "not H": ["I", "D"]}
#: Each move's log rate at age 70 in group a, its slope in age, and the effect of group b.
TRUE = np.array([[-1.6, 0.05, 0.4], [-2.8, 0.08, 0.3], [-1.2, -0.03, 0.0], [-1.7, 0.06, 0.2]])


@cache
def _survey(n, seed, waves):
    rng = np.random.default_rng(seed)
    age, b = rng.uniform(55, 80, n), rng.random(n) < 0.5
    state, time = (rng.random(n) < 0.3).astype(int), np.zeros(n)
    who = {"id": np.arange(n), "g": np.where(b, "b", "a"), "w": 1 + np.arange(n) % 3}
    origin, target = (np.array([STATES.index(move[i]) for move in MOVES]) for i in (0, 1))
    frames, most = [], 4.0  # by thinning: no state is left faster than this
    for wave in range(waves):
        alive = state < 2
        due = time + (wave > 0) * rng.uniform(0.5, 2.5, n)
        while (going := (state < 2) & (time < due)).any():
            time = np.where(going, np.minimum(time + rng.exponential(1 / most, n), due), time)
            rates = np.exp(np.c_[np.ones(n), age + time - 70, b] @ TRUE.T)
            rates *= state[:, None] == origin
            move = (rates.cumsum(axis=1) < most * rng.random((n, 1))).sum(axis=1)
            state = np.where(going & (time < due) & (move < 4), target[move % 4], state)
        seen = {"t": time, "age": age + time, "s": np.array(STATES)[state], "x": rng.normal(size=n)}
        frames.append(pd.DataFrame(who | seen)[alive])
    return pd.concat(frames).sort_values(["id", "t"]).reset_index(drop=True)


def survey(n=200, seed=0, waves=4):
    """Persons who are healthy or ill at interviews. The times of deaths are exact."""
    return _survey(n, seed, waves).copy()


def coded(visits):
    """With some later states censored."""
    later = visits.t > 0
    state = visits.s.mask(later & (visits.s != "D") & (visits.index % 3 == 0), "alive")
    return visits.assign(s=state.mask(later & (visits.s == "I") & (visits.index % 3 == 1), "not H"))


def panel(formula, visits, transitions=MOVES, exact="D", **options):
    return ms.panel(formula, visits, "id", "t", "s", transitions, exact, **options)


def generator(rates):
    q = np.zeros((3, 3))
    for (a, b), rate in zip(MOVES, rates, strict=True):
        q[STATES.index(a), STATES.index(b)] = rate
    return q - np.diag(q.sum(axis=1))


def loglike(visits, rates, exact=True, steps=()):
    """By solving Kolmogorov's equations. ``rates(visit, u)`` are those a time u after a visit."""
    meant = {s: np.isin(STATES, CODES.get(s, s)) * 1.0 for s in [*STATES, *CODES]}
    total = 0.0
    for _, rows in visits.groupby("id"):
        rows = list(rows.itertuples())
        p = meant[rows[0].s]
        for visit, following in pairwise(rows):
            gap = following.t - visit.t
            cuts = [0, *(age - visit.age for age in steps if 0 < age - visit.age < gap), gap]
            for span in pairwise(cuts):

                def slope(u, p, visit=visit, span=span):
                    return p @ generator(rates(visit, np.clip(u, span[0] + 1e-12, span[1] - 1e-12)))

                p = integrate.solve_ivp(slope, span, p, "DOP853", rtol=1e-11, atol=1e-20).y[:, -1]
            if exact and following.s == "D":
                p = p @ generator(rates(visit, just_before(gap)))
            p = p * meant[following.s]
            total, p = total + np.log(p.sum()), p / p.sum()
    return total
