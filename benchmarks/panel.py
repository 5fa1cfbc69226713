"""Panel models against R's msm on the heart transplant data, and at the size of a large survey."""

import time
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

import msmodels as ms
from benchmarks._common import Row, in_new_process, main, public, rscript, timed

MOVES = [(1, 2), (1, 4), (2, 1), (2, 3), (2, 4), (3, 2), (3, 4)]
# msm with its default tolerance, from its own crude start. It needs fnscale to converge.
MSM = """
suppressMessages({ library(msm); library(jsonlite) })
q <- matrix(0, 4, 4); q[cbind(c(1, 1, 2, 2, 2, 3, 3), c(2, 4, 1, 3, 4, 2, 4))] <- 1
seconds <- function(covariates) median(replicate(3, system.time(msm(state ~ years, PTNUM, cav, q,
  gen.inits = TRUE, deathexact = 4, covariates = covariates, control = list(fnscale = 4000)))[[3]]))
donor <- list("1-2" = ~ sex + dage, "1-4" = ~ dage)
cat(toJSON(list(plain = seconds(NULL), donor = seconds(donor)), auto_unbox = TRUE))
"""


def survey(persons: int) -> pd.DataFrame:
    """A synthetic survey with five waves about two years apart, and exact times of death."""
    rng = np.random.default_rng(1)
    start = pd.DataFrame(
        {
            "lex_state": rng.choice([1, 2, 3], persons, p=[0.7, 0.2, 0.1]),
            "Age": rng.uniform(55, 85, persons),
            "sex": rng.choice(["F", "M"], persons),
            "school": rng.normal(size=persons),
        }
    )

    def rate(level: float, slope: float) -> ms.Transition:
        return ms.as_transition(
            lambda f: level * np.exp(slope * (f.Age - 70) + 0.3 * (f.sex == "M") - 0.1 * f.school),
            "Age",
            columns=["Age", "sex", "school"],
        )

    model = ms.MultiStateModel(
        {
            1: {2: rate(0.08, 0.05), 4: rate(0.01, 0.09)},
            2: {1: rate(0.2, -0.03), 3: rate(0.15, 0.04), 4: rate(0.03, 0.08)},
            3: {2: rate(0.1, -0.03), 4: rate(0.12, 0.06)},
        }
    )
    lives = model.simulate(start, 10, n=1, rng=1).data
    lives = lives.assign(t=lives.Age - lives.groupby("lex_id").Age.transform("first"))
    waves = 2 * np.arange(5) + rng.uniform(-0.3, 0.3, (persons, 5)) * (np.arange(5) > 0)
    visits = pd.DataFrame({"lex_id": lives.lex_id.unique().repeat(5), "time": waves.ravel()})
    visits = pd.merge_asof(
        visits.sort_values("time"),
        lives.sort_values("t"),
        left_on="time",
        right_on="t",
        by="lex_id",
    )
    alive = visits[visits.time < visits.t + visits.lex_dur].assign(state=lambda v: v.lex_state)
    dead = lives[lives.lex_next == 4].assign(time=lambda v: v.t + v.lex_dur, state=4)
    last_wave = visits.groupby("lex_id").time.max()
    table = pd.concat([alive, dead[dead.time < dead.lex_id.map(last_wave)]])
    table["Age"] += table.time - table.t
    return table[["lex_id", "time", "state", "Age", "sex", "school"]]


def fit_survey(visits: pd.DataFrame, timescales: list[str]) -> float:
    began = time.perf_counter()
    formula = "I(Age - 70) + sex + school"
    ms.panel(formula, visits, "lex_id", "time", "state", MOVES, 4, timescales=timescales).fit()
    return time.perf_counter() - began


def run() -> Iterator[Row]:
    if (cav := public("cav")) is not None:
        peer = rscript("-e", MSM)
        model = partial(
            ms.panel,
            visits=cav,
            id="PTNUM",
            time="years",
            state="state",
            transitions=MOVES,
            exact=4,
        )
        for key, task, formula in [
            ("plain", "constant rates", "1"),
            ("donor", "3 covariate effects", {(1, 2): "sex + dage", (1, 4): "dage"}),
        ]:
            seconds = timed(lambda formula=formula: model(formula).fit(), 5)
            yield Row(f"Heart transplants, {task}", seconds, "msm", peer.get(key), 5)
    visits = survey(100_000)
    for task, timescales in [("age as at the last visit", []), ("age advancing", ["Age"])]:
        seconds, peak = in_new_process(fit_survey, visits, timescales)
        yield Row(f"100,000 persons, 28 coefficients, {task}", seconds, peak_mib=peak)


if __name__ == "__main__":
    main(run)
