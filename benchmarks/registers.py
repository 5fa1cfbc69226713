"""Net survival and excess mortality against relsurv and popEpi, and both at a register's size.

The peers get popEpi's simulated cancer cohort, and five copies of it. The large cohorts and the
purchases are synthetic, with no tied times. Each has two sizes, to show how time and memory grow.
"""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import msmodels as ms
from benchmarks._common import Row, in_new_process, main, public, rscript, timed

TIMES = [1, 5, 10]
BANDS = "band(fot, [1, 2, 3, 4]) + old"
SPLINES = "Ns(fot, knots=[0, 0.5, 2, 5, 10]) + Ns(Age, n_knots=4) + I(Per - 2000)"

R_SIDE = """
suppressMessages({ library(survival); library(relsurv); library(popEpi); library(jsonlite) })
d <- as.data.frame(popEpi::sire); pop <- as.data.frame(popEpi::popmort)
for (name in c("bi_date", "dg_date", "ex_date")) d[[name]] <- as.Date(d[[name]])
d <- d[rep(seq_len(nrow(d)), as.numeric(commandArgs(TRUE)[1])), ]
d <- transform(subset(d, ex_date > dg_date), old = 1 * (dg_age >= 70), dead = 1 * (status > 0))
yearly <- function(s) with(pop[pop$sex == s, ], tapply(exp(-haz), list(agegroup, year), c))
table <- transrate(yearly(0), yearly(1), range(pop$year))
r <- with(d, data.frame(days = as.numeric(ex_date - dg_date), dead, sex = 2, year = dg_date,
                        age = as.numeric(dg_date - bi_date)))
net <- function() rs.surv(Surv(days, dead) ~ 1, r, table, add.times = c(1, 5, 10) * 365.25)
excess <- function() relpois(lexpand(d, birth = bi_date, entry = dg_date, exit = ex_date,
  status = dead, breaks = list(fot = 0:5), pophaz = pop, pp = FALSE), lex.Xst ~ FOT + old)
seconds <- function(f) median(replicate(3, system.time(f())[["elapsed"]]))
cat(toJSON(list(net = summary(net(), c(1, 5, 10) * 365.25)$surv, old = coef(excess())[["old"]],
  net_seconds = seconds(net), excess_seconds = seconds(excess)), digits = 8, auto_unbox = TRUE))
"""


def against_r(copies: int) -> Iterator[Row]:
    sire, popmort = public("sire"), public("popmort")
    sire = pd.concat([sire] * copies, ignore_index=True)
    sire = sire.assign(old=1 * (sire.dg_age >= 70), end=np.where(sire.status > 0, "Dead", "Ill"))
    entry = {"Per": "dg_date", "Age": "dg_date - bi_date", "fot": 0}
    lex = ms.Lexis(sire, entry, {"Per": "ex_date"}, entry_state="Ill", exit_state="end")
    table = ms.hazards.RateTable(popmort, {"Age": "agegroup", "Per": "year"}, "sex", "haz")

    def net() -> pd.DataFrame:  # the whole curve, as rs.surv gives it
        return ms.net_survival(lex, table, np.r_[TIMES, np.arange(0, 19, 1 / 365.25)])

    def excess() -> ms.PoissonResults:
        return ms.poisson(BANDS, lex.window(fot=(0, 5)), background=table).fit()

    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "peers.R").write_text(R_SIDE)
        r = rscript(str(Path(folder, "peers.R")), str(copies))
    if r:  # They take the population's rate by the day, and as constant in each year of follow-up.
        np.testing.assert_allclose(net().estimate[TIMES], r["net"], atol=3e-4)
        np.testing.assert_allclose(excess().params["old"], r["old"], atol=0.01)
    yield Row(
        f"Pohar Perme, {len(lex):,} patients", timed(net), "rs.surv", r.get("net_seconds"), 10
    )
    theirs = r.get("excess_seconds")
    yield Row("Excess in yearly bands, the same", timed(excess), "lexpand, relpois", theirs, 10)


def population() -> pd.DataFrame:
    levels = [range(101), range(1990, 2021), [0, 1]]
    cells = pd.MultiIndex.from_product(levels, names=["Age", "Per", "sex"]).to_frame(index=False)
    return cells.assign(
        rate=np.exp(0.1 * cells.Age - 0.01 * (cells.Per - 2000) + cells.sex / 3 - 11)
    )


def patients(n: int) -> ms.Lexis:
    rng = np.random.default_rng(1)
    age, year, sex = rng.uniform(40, 90, n), rng.uniform(2000, 2020, n), rng.integers(2, size=n)
    other = 10 * np.log1p(rng.exponential(size=n) / 10 / np.exp(0.1 * age + sex / 3 - 11))
    death = np.minimum(other, 12 * rng.weibull(0.8, n)) + 1e-4
    end = pd.Categorical.from_codes(1 * (year + death < 2020), ["Ill", "Dead"])
    table = {"age": age, "year": year, "sex": sex, "end": end}
    entry, years = {"Per": "year", "Age": "age", "fot": 0}, np.minimum(death, 2020 - year)
    return ms.Lexis(table, entry, duration=years, entry_state="Ill", exit_state="end")


def net_seconds(n: int) -> float:
    lex, table = patients(n), population()
    return timed(lambda: ms.net_survival(lex, table, TIMES), repeats=1)


def fit_seconds(n: int, role: str) -> float:
    lex, table = patients(n), population()
    return timed(lambda: ms.poisson(SPLINES, lex, **{role: table}).fit(), repeats=1)


def exposure_seconds(n: int) -> float:
    """Twenty purchases for each person, in any order, all during follow-up."""
    lex, rng = patients(n // 20), np.random.default_rng(2)
    who = rng.integers(len(lex), size=n)
    at = lex.data["Per"].to_numpy()[who] + rng.random(n) * lex.data["lex_dur"].to_numpy()[who]
    bought = pd.DataFrame({"lex_id": who, "at": at, "pills": rng.choice([30, 100], n)}, copy=False)
    return timed(lambda: lex.add_exposure(bought, "at", "pills", "drug", "pills", 30), repeats=1)


def run() -> Iterator[Row]:
    if public("sire") is not None:
        for copies in (1, 5):
            yield from against_r(copies)
    for task, size, work, *options in [
        ("Pohar Perme, {:,} patients", 10**6, net_seconds),
        ("Excess with two splines, {:,} patients", 10**6, fit_seconds, "background"),
        ("SMR with two splines, {:,} patients", 10**6, fit_seconds, "offset"),
        ("Drug exposure with amounts, {:,} purchases", 10**7, exposure_seconds),
    ]:
        for n in (size // 4, size):
            seconds, peak = in_new_process(work, n, *options)
            yield Row(task.format(n), seconds, peak_mib=peak)


if __name__ == "__main__":
    main(run)
