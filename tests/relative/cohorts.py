"""A synthetic cancer cohort, and a population whose rates differ in every cell."""

import numpy as np
import pandas as pd

import msmodels as ms


def population():
    levels = [range(40, 101, 5), range(1990, 2030, 2), ["F", "M"]]
    cells = pd.MultiIndex.from_product(levels, names=["Age", "Per", "sex"]).to_frame(index=False)
    log_rate = -10 + 0.1 * cells.Age - 0.02 * (cells.Per - 2000) + 0.4 * (cells.sex == "M")
    return cells.assign(rate=np.exp(log_rate))


def patients(n=60, seed=1):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "age": rng.uniform(50, 95, n),
            "year": rng.uniform(1995, 2005, n),
            "sex": rng.choice(["F", "M"], n),
            "stage": rng.choice(["I", "II"], n),
            "years": rng.integers(1, 100, n) / 10,
            "end": rng.choice(["Dead", "Ill"], n, p=[0.6, 0.4]),
        }
    )


def follow(table):
    entry = {"Per": "year", "Age": "age", "fot": 0}
    return ms.Lexis(table, entry, duration="years", entry_state="Ill", exit_state="end")


def cumulative(person, t):
    """The population's cumulative rate for one patient: a line between the table's breaks."""
    knots = np.r_[np.arange(40, 101, 5) - person.age, np.arange(1990, 2030, 2) - person.year]
    knots = np.unique(np.r_[0, 20, knots.clip(0, 20)])
    middle = (knots[1:] + knots[:-1]) / 2
    age, year = np.minimum((person.age + middle) // 5 * 5, 100), (person.year + middle) // 2 * 2
    rates = np.exp(-10 + 0.1 * age - 0.02 * (year - 2000) + 0.4 * (person.sex == "M"))
    return np.interp(t, knots, np.r_[0, np.cumsum(rates * np.diff(knots))])
