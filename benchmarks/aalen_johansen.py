"""Aalen-Johansen with errors on 100,000 synthetic persons, against R's survfit and etm.

R's work grows as persons times distinct event times, so it gets times in whole days. We also run
untied times, and four times the persons, to show that our work and memory do not grow so.
"""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import msmodels as ms
from benchmarks._common import Row, in_new_process, main, rscript, timed

PERSONS = 100_000
STATES = ["Well", "Ill", "Dead"]
DAY = 3000

R_SIDE = """
suppressMessages({ library(survival); library(etm); library(jsonlite) })
d <- read.csv(commandArgs(TRUE)[1]); day <- as.numeric(commandArgs(TRUE)[2])
states <- c("Well", "Ill", "Dead")
d$from <- factor(d$from, states); d$to <- factor(d$to, c("cens", states))
one <- system.time(s <- survfit(Surv(entry, exit, to) ~ 1, d, id = id, istate = from))
allowed <- rbind(c(FALSE, TRUE, TRUE), c(TRUE, FALSE, TRUE), FALSE)
two <- system.time(e <- etm(d, states, allowed, "cens", s = 0))
cat(toJSON(list(
  seconds = list(survfit = one[["elapsed"]], etm = two[["elapsed"]]),
  jackknife = summary(s, times = day)$std.err[, match("Ill", s$states)],
  greenwood = sqrt(trcov(e, "Well Ill", day))), digits = 12, auto_unbox = TRUE))
"""


def follow_up(persons: int, whole_days: bool) -> ms.Lexis:
    """Reversible illness and death, with censoring after up to ten years."""
    yearly = {"Well": {"Ill": 0.12, "Dead": 0.03}, "Ill": {"Well": 0.06, "Dead": 0.06}}
    daily = {a: {b: rate / 365.25 for b, rate in to.items()} for a, to in yearly.items()}
    horizon = np.random.default_rng(1).uniform(365, 3650, persons)
    start = pd.DataFrame({"lex_state": ["Well"] * persons})
    lives = ms.MultiStateModel(daily).simulate(start, horizon, rng=1)
    if not whole_days:
        return lives
    stays = lives.data[["lex_id", "lex_state", "lex_next"]].set_axis(["id", "a", "b"], axis=1)
    stays["days"] = np.floor(lives.data["lex_dur"]) + 1
    stays["exit"] = stays.groupby("id")["days"].cumsum()
    entry, exit = {"time": "exit - days"}, {"time": "exit"}
    return ms.Lexis(stays, entry, exit, entry_state="a", exit_state="b", id="id", states=STATES)


def in_r(lex: ms.Lexis) -> dict:
    data = lex.data
    table = data[["id", "time", "exit", "a"]].set_axis(["id", "entry", "exit", "from"], axis=1)
    table["to"] = np.where(data["lex_event"], data["lex_next"], "cens")
    with tempfile.TemporaryDirectory() as folder:
        script, file = Path(folder, "peers.R"), Path(folder, "stays.csv")
        script.write_text(R_SIDE)
        table.to_csv(file, index=False)
        return rscript(str(script), str(file), str(DAY))


def untied_seconds(persons: int) -> float:
    lex = follow_up(persons, whole_days=False)
    return timed(lambda: ms.aalen_johansen(lex), repeats=1)


def run() -> list[Row]:
    lex, rows = follow_up(PERSONS, whole_days=True), []
    r = in_r(lex)
    peer, theirs = min(r["seconds"].items(), key=lambda item: item[1]) if r else ("", None)
    for variance in ("jackknife", "greenwood"):
        if r:
            se = ms.aalen_johansen(lex, DAY, variance=variance).se["Ill"]
            np.testing.assert_allclose(se, r[variance], rtol=1e-6)
        seconds = timed(lambda variance=variance: ms.aalen_johansen(lex, variance=variance))
        task = f"Aalen-Johansen, {variance}, {PERSONS:,} persons, whole days"
        rows.append(Row(task, seconds, peer, theirs, aim=5))
    for persons in (PERSONS, 4 * PERSONS):
        seconds, peak = in_new_process(untied_seconds, persons)
        task = f"Aalen-Johansen, jackknife, {persons:,} persons, no ties"
        rows.append(Row(task, seconds, peak_mib=peak))
    return rows


if __name__ == "__main__":
    main(run)
