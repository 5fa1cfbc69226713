"""Small sets of records that the tests of several fits share."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

import msmodels as ms

R = json.loads((Path(__file__).parent / "reference" / "survival.json").read_text())
SYNTHETIC = pd.DataFrame(R["data"])

#: Tied and left-truncated, with entries on event times.
A = pd.DataFrame(
    {
        "entry": [0, 0, 0, 0, 0, 1, 2, 2, 3, 3, 4, 5],
        "exit": [2, 2, 3, 4, 6, 3, 5, 7, 5, 8, 7, 8],
        "d": [1, 1, 1, 0, 1, 1, 1, 0, 1, 1, 1, 0],
        "x": [1, 0, 1, 0, 0, 1, 1, 1, 0, 0, 1, 0],
        "s": [0, 1] * 6,
        "w": [1, 2, 3] * 4,
    }
)
C = pd.DataFrame(
    [(0, 2, 1, 1), (0, 3, 1, 0), (0, 6, 0, 1), (2, 5, 1, 1), (3, 7, 1, 1), (4, 8, 0, 0)],
    columns=["entry", "exit", "d", "x"],
)


def lexis(data):
    """Records from H to D on the clock t, from the columns entry (0 if absent), exit and d."""
    data = pd.DataFrame(data)
    return ms.Lexis(
        data,
        entry={"t": "entry" if "entry" in data else 0},
        exit={"t": "exit"},
        entry_state="H",
        exit_state=np.where(data["d"] == 1, "D", "H"),
        id="id" if "id" in data else None,
    )


def illness(n=400, seed=0, onset_effect=0.0):
    """Synthetic illness-death records on the clocks t, age and, in I, since."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"age0": rng.uniform(50, 80, n), "g": rng.choice(["a", "b"], n)})
    data["x"] = rng.normal(size=n)
    risk = np.exp(0.06 * (data.age0 - 65) + 0.4 * (data.g == "b"))
    ill, dead = rng.exponential(5, n), rng.exponential(10 / risk)
    later = ill + rng.exponential(4 / risk * np.exp(-onset_effect * np.minimum(ill, 10)))
    end = np.where(ill < dead, later, dead)
    data = data.assign(ill=np.where(ill < dead, ill, np.nan), end=np.minimum(end, 10))
    lex = ms.Lexis(
        data,
        entry={"t": 0, "age": "age0"},
        exit={"t": "end"},
        entry_state="H",
        exit_state=np.where(end < 10, "D", "H"),
    )
    return lex.cut("ill", "I", timescale="t", new_timescale="since")
