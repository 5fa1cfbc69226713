"""An open population with five living states, and rates by single years of age and period."""

import time
from itertools import pairwise

import numpy as np
import pandas as pd

import msmodels as ms
from benchmarks._common import Row, in_new_process, main, timed

STATES = ["Well", "Mild", "Moderate", "Severe", "In care"]
YEARS = np.arange(2020, 2071)


def population(persons: int = 1_000_000) -> tuple[ms.Population, pd.DataFrame]:
    """Invented rates: 13 transitions and births, each a table by age, year and sex."""
    cells = pd.MultiIndex.from_product([range(101), YEARS, ["F", "M"]], names=["Age", "Per", "sex"])
    grid = cells.to_frame(index=False)

    def table(rates: pd.Series) -> ms.Transition:
        return ms.hazards.RateTable(grid.assign(rate=rates), ["Age", "Per"], "sex")

    def rising(level: float, slope: float) -> ms.Transition:
        trend = slope * grid.Age - 0.01 * (grid.Per - 2020) + 0.3 * (grid.sex == "M")
        return table(level * np.exp(trend))

    moves = {state: {"Dead": rising(2e-5 * (1 + i / 2), 0.095)} for i, state in enumerate(STATES)}
    for better, worse in pairwise(STATES):
        moves[better][worse], moves[worse][better] = rising(0.004, 0.04), rising(0.15, -0.02)
    peak = 29 + (grid.Per - 2020) / 25
    births = table(0.14 * np.exp(-(((grid.Age - peak) / 8) ** 2)) * (grid.sex == "F"))
    newborn = {"lex_state": "Well", "sex": ["F", "M"], "share": [0.488, 0.512]}
    rows = pd.MultiIndex.from_product([np.arange(100) + 0.5, ["F", "M"], STATES])
    start = rows.to_frame(index=False, name=["Age", "sex", "lex_state"]).assign(Per=2020.0)
    size = np.exp(-((start.Age / 80) ** 6)) * (start.Age / 130) ** start.lex_state.map(STATES.index)
    start["n"] = np.diff(np.round(persons * size.cumsum() / size.sum()), prepend=0)
    return ms.Population(ms.MultiStateModel(moves), births, newborn), start


def project() -> float:
    people, start = population()
    return timed(lambda: people.project(start, YEARS, "n", bands={"Age": 1}, by="sex"))


def simulate() -> tuple[float, int, int]:
    people, start = population()
    began = time.perf_counter()
    lives = people.simulate(start, YEARS[-1], "n", rng=1)
    return time.perf_counter() - began, lives.data.lex_id.iloc[-1] + 1, len(lives)


def run() -> list[Row]:
    (simulated, lives, records), peak = in_new_process(simulate)
    projected, projection_peak = in_new_process(project)
    task = (
        f"Simulate a million persons and their descendants ({lives:,} lives, {records:,} records)"
    )
    return [
        Row(task, simulated, peak_mib=peak),
        Row(
            "Project them by single years of age and sex, for each of 50 years",
            projected,
            "That simulation",
            simulated,
            peak_mib=projection_peak,
        ),
    ]


if __name__ == "__main__":
    main(run)
