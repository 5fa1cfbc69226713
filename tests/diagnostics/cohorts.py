"""Cohorts with known hazards, drawn without the package's simulator."""

import numpy as np
import pandas as pd

import msmodels as ms


def records(rows, **options):
    """A Lexis on the clock t from (entry, exit, state, exit state, x) rows."""
    data = pd.DataFrame(rows, columns=["start", "stop", "origin", "end", "x"])
    clocks = {"t": "start"}, {"t": "stop"}
    return ms.Lexis(data, *clocks, entry_state="origin", exit_state="end", **options)


def illness_death(n, seed, window):
    """H -> I at 0.2, H -> D at 0.1 and I -> D at 0.3; ``window(rng, entry)`` ends follow-up."""
    rng = np.random.default_rng(seed)
    entry, ill = rng.uniform(2000, 2010, n), rng.exponential(1 / 0.2, n)
    death = rng.exponential(1 / 0.1, n)
    death = np.where(ill < death, ill + rng.exponential(1 / 0.3, n), death)
    end = np.broadcast_to(window(rng, entry), n)
    data = pd.DataFrame({"entry": entry, "years": np.minimum(death, end), "window": end})
    data = data.assign(ill=entry + ill, sex=rng.choice(["F", "M"], n))
    exit_state = np.where(death < end, "D", "H")
    lex = ms.Lexis(data, {"Per": "entry"}, duration="years", entry_state="H", exit_state=exit_state)
    return lex.cut("ill", "I")


def illness_death_model(ill=0.2, dead=0.1, ill_dead=0.3):
    return ms.MultiStateModel({"H": {"I": ill, "D": dead}, "I": {"D": ill_dead}})


def gompertz(clock, level, slope, entry, window, seed):
    """Deaths at rate level * exp(slope * clock), from the given entries, by inversion."""
    drawn = np.random.default_rng(seed).exponential(size=len(entry))
    with np.errstate(invalid="ignore"):
        life = np.log1p(drawn * slope / (level * np.exp(slope * entry))) / slope
    died = life < window
    data = pd.DataFrame({"entry": entry, "years": np.where(died, life, window)})
    exit_state = np.where(died, "D", "H")
    return ms.Lexis(
        data, {clock: "entry"}, duration="years", entry_state="H", exit_state=exit_state
    )


def gompertz_model(clock, level, slope):
    return ms.MultiStateModel({"H": {"D": ms.hazards.Gompertz(level, slope, timescale=clock)}})
