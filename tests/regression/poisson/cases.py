"""Synthetic follow-up for the Poisson tests."""

import numpy as np
import pandas as pd

import msmodels as ms


def grouped(**columns):
    """One record for each row of ``t`` (length) and ``d`` (whether it ends in death)."""
    data = pd.DataFrame(columns)
    to = np.where(data.d, "D", "H")
    return ms.Lexis(data, {"time": 0}, duration="t", entry_state="H", exit_state=to)


def table(events, time, **columns):
    """Records that add up to so many events and so much time in each cell."""
    events = np.asarray(events)
    cell = np.repeat(np.arange(len(events)), events + 1)
    last = np.append(np.diff(cell) > 0, True)
    lengths = (np.broadcast_to(time, events.shape) / (events + 1))[cell]
    return grouped(t=lengths, d=~last, **{k: np.asarray(v)[cell] for k, v in columns.items()})


def cohort(n=400, seed=1):
    """Gompertz lives that enter at different ages and are followed for up to 15 years."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {"age": rng.uniform(50, 80, n), "sex": rng.choice(["F", "M"], n), "x": rng.normal(size=n)}
    )
    level = 1e-4 * np.exp(0.09 * data.age + 0.4 * (data.sex == "M"))
    life = np.log1p(0.09 * rng.exponential(size=n) / level) / 0.09
    stop = rng.uniform(5, 15, n)
    data = data.assign(t=np.minimum(life, stop), d=life < stop, w=rng.integers(1, 4, n))
    entry = {"Age": "age", "Dur": 0, "Per": rng.uniform(1995, 2005, n)}
    to = np.where(data.d, "D", "H")
    return ms.Lexis(data, entry, duration="t", entry_state="H", exit_state=to)


def three_states(n=500, seed=2):
    """Illness and death, with a clock that starts at the illness."""
    lex = cohort(n, seed)
    ill = np.random.default_rng(seed + 1).exponential(10, n)
    return lex.cut(ill, "I", timescale="Dur", new_timescale="tIll")
