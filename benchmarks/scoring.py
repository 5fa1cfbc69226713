"""Cross-validation on the diabetes register, and scores of given risks against riskRegression."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import msmodels as ms
from benchmarks._common import (
    Row,
    follow_up,
    in_new_process,
    main,
    register,
    rscript,
    three_fits,
    timed,
)

TIMES = [2, 5, 10]
PERSONS = 10_000
# R is handed the risks, and scores one state. We predict them too, and score both states.
SCORE = """
suppressMessages({library(riskRegression); library(prodlim); library(survival)})
d <- read.csv(commandArgs(TRUE)[1]); times <- c(2, 5, 10)
risk <- list(1 - exp(-outer(d$rate, times)))
seconds <- system.time(Score(risk, Hist(years, dead) ~ 1, d, times = times, null.model = FALSE))
cat(jsonlite::toJSON(list(seconds = seconds[["elapsed"]]), auto_unbox = TRUE))
"""


def cross_validation() -> float:
    lex = follow_up(register())
    return timed(lambda: ms.cross_validate({"Splines": three_fits}, lex, 5, TIMES, rng=1), 1)


def cohort() -> pd.DataFrame:
    """Synthetic: a rate for each person, and uniform censoring."""
    rng = np.random.default_rng(1)
    rate = rng.lognormal(-3, 0.7, PERSONS)
    life, end = rng.exponential(1 / rate), rng.uniform(0, 15, PERSONS)
    return pd.DataFrame({"rate": rate, "years": np.minimum(life, end), "dead": (life < end) * 1})


def scores() -> float:
    table = cohort()
    end = np.where(table.dead, "Dead", "Alive")
    lex = ms.Lexis(table, {"t": 0}, {"t": "years"}, entry_state="Alive", exit_state=end)
    model = ms.as_transition(lambda frame: frame["rate"], columns=["rate"])
    return timed(lambda: ms.evaluate({"Given": model}, lex, TIMES))


def run() -> list[Row]:
    with tempfile.TemporaryDirectory() as folder:
        script, file = Path(folder, "score.R"), Path(folder, "cohort.csv")
        script.write_text(SCORE)
        cohort().to_csv(file, index=False)
        peer = rscript(str(script), str(file)).get("seconds")
    task = f"Brier score and AUC with errors, {PERSONS:,} persons at three times"
    (seconds, peak), (folded, most) = in_new_process(scores), in_new_process(cross_validation)
    return [
        Row(task, seconds, "riskRegression::Score", peer, None, peak),
        Row("Five-fold cross-validation of three spline fits, three times", folded, peak_mib=most),
    ]


if __name__ == "__main__":
    main(run)
