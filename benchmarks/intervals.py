"""Intervals for whole populations and large models, against Epi, mstate and rstpm2."""

import os
import tempfile
import time
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd

import msmodels as ms
from benchmarks._common import (
    TERMS,
    Row,
    follow_up,
    in_new_process,
    main,
    r_seconds,
    register,
    rscript,
    three_fits,
    timed,
)

DELTA = {"ci": 0.95, "variance": "delta"}
TIMES = range(13)
EBMT_TERMS = "dissub + age + drmatch + tcd"
EBMT_MOVES = {"Tx": ["PR", "RelDeath"], "PR": ["RelDeath"]}


def headline(file: Path) -> None:
    lex = follow_up(pd.read_parquet(file))
    ms.MultiStateModel(three_fits(lex)).predict(lex, TIMES, by="sex", **DELTA).time_in_state()


def ten_covariates() -> float:
    table, rng = ms.datasets.synthetic_register(100_000, rng=1), np.random.default_rng(1)
    # Each is somewhat higher or lower in those who die, and in those who start insulin.
    shifts = table[["dodth", "doins"]].notna().to_numpy() @ rng.normal(0, 0.3, (2, 10))
    names = [f"x{i}" for i in range(10)]
    table[names] = shifts + rng.normal(size=shifts.shape)
    lex = follow_up(table)
    model = ms.MultiStateModel(three_fits(lex, " + ".join([TERMS, *names])))
    return timed(lambda: model.predict(lex, TIMES, **DELTA), repeats=1)


def populations(lex: ms.Lexis, peer: float) -> Iterator[Row]:
    model, rows = ms.MultiStateModel(three_fits(lex)), lex.data.drop_duplicates("lex_id")
    rows = rows[rows.lex_state == "DM"]
    both = {sex: (model, rows[:160].assign(sex=sex)) for sex in "FM"}
    seconds = timed(lambda: ms.compare_scenarios(both, TIMES, ci=0.95, rng=1), repeats=1)
    yield Row("A contrast of two scenarios of 160 rows, 1,000 draws", seconds, "Epi, all", peer)
    terms, moves = (
        "I(Age - DMdur) + I(Per - DMdur) + sex",
        {"DM": ["Ins", "Dead"], "Ins": ["Dead(Ins)"]},
    )
    fits = {a: {b: ms.cox(terms, lex, "DMdur", a, b).fit() for b in to} for a, to in moves.items()}
    cox = ms.MultiStateModel(fits)
    seconds = timed(lambda: cox.predict(rows[:1000], TIMES, **DELTA))
    yield Row("Three Cox fits standardised over 1,000 persons, delta", seconds, "Epi, all", peer)


def large_models() -> Iterator[Row]:
    rng = np.random.default_rng(1)
    table = register(3).assign(hospital=lambda f: rng.integers(1000, size=len(f)))
    lex = follow_up(table)
    terms, move = "C(hospital) + sex + I(Age - DMdur)", ("DM", "Dead")
    seconds = timed(lambda: ms.poisson(terms, lex, *move).fit(), repeats=1)
    yield Row("1,000 hospitals, 30,000 persons: Poisson", seconds)
    yield Row("The same: Cox", timed(lambda: ms.cox(terms, lex, "DMdur", *move).fit(), repeats=1))
    chain: dict[int, dict[int | str, object]] = {i: {"Dead": 0.05} for i in range(30)}
    for a, b in pairwise(range(30)):
        chain[a][b], chain[b][a] = ms.hazards.Ratio(2, 1.5, 2.7), ms.hazards.Ratio(0.5, 0.35, 0.7)
    for variance in ("delta", "draws"):
        options = {"ci": 0.95, "variance": variance, "rng": 1}
        seconds = timed(lambda x=options: ms.MultiStateModel(chain).predict(0, TIMES, **x), 1)
        yield Row(f"30 Markov states, {variance}", seconds)
    stay = ms.hazards.Weibull(1.5, 0.5, timescale="stay")
    sojourns = ms.MultiStateModel({i: {i + 1: stay} for i in range(30)}, {"stay": [*range(30)]})
    for method in ("auto", "solve"):
        seconds = timed(lambda x=method: sojourns.predict(0, TIMES, method=x, rng=1), repeats=1)
        yield Row(f"30 states with a restarting clock, {method}", seconds)


def transplants(folder: str) -> Iterator[Row]:
    """The data of mstate's tutorial. Our side builds and fits whatever R's side is timed for."""
    peer = rscript("transplants.R", folder, r=os.environ.get("R_PEERS"))
    if not peer:
        return
    table = pd.read_csv(Path(folder, "ebmt3.csv"))
    states = {"entry_state": "Tx", "exit_state": np.where(table.rfsstat, "RelDeath", "Tx")}
    table["recovered"] = table.prtime.where(table.prstat == 1)
    lex = ms.Lexis(table, {"t": 0}, {"t": "rfstime"}, **states).cut("recovered", "PR")
    levels = {"dissub": "AML", "age": "<=20", "drmatch": "No gender mismatch", "tcd": "No TCD"}
    patient = {"lex_state": "Tx", "t": 0, **levels}

    def fitted(fit) -> ms.MultiStateModel:
        return ms.MultiStateModel(
            {a: {b: fit(a, b).fit() for b in to} for a, to in EBMT_MOVES.items()}
        )

    def cox() -> ms.MultiStateModel:
        return fitted(lambda a, b: ms.cox(EBMT_TERMS, lex, "t", a, b, ties="breslow"))

    steps = np.unique((lex.data.t + lex.data.lex_dur)[lex.data.lex_event])
    steps = steps[steps < table.rfstime[table.prstat == 0].max()]
    seconds = timed(lambda: cox().predict(patient, steps, **DELTA))
    task = f"Three Cox fits, and occupancy with errors at {len(steps)} times"
    yield Row(task, seconds, "mstate", peer["cox"], 1)
    model, days = cox(), steps[steps < 1826]
    landmarks = pd.concat(pd.DataFrame({**patient, "lex_state": x, "t": days}) for x in EBMT_MOVES)
    for name, options in {"landmarks": {}, "landmarks_se": DELTA}.items():
        by = {"by": ["lex_state", "t"], "timescale": "t", **options}
        seconds = timed(lambda by=by: model.predict(landmarks, 1826, **by))
        task = f"{len(days)} landmarks in two states" + ", with errors" * bool(options)
        yield Row(task, seconds, "mstate", peer[name], 1)
    model = fitted(lambda a, b: ms.poisson(EBMT_TERMS, lex, a, b))
    seconds = timed(lambda: model.predict(lex.query("lex_id < 40"), np.arange(6) * 365.25, **DELTA))
    yield Row(
        "Poisson fits standardised over 40 persons", seconds, "rstpm2", peer["standardised"], 1
    )


def run() -> Iterator[Row]:
    peer = sum(seconds for step, seconds in r_seconds().items() if step != "split_popEpi")
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "register.parquet")
        ms.datasets.synthetic_register(1_000_000, rng=1).to_parquet(file)
        began = time.perf_counter()
        peak = in_new_process(headline, file)[1]
        task = "A million persons, from a file to occupancy with intervals"
        yield Row(task, time.perf_counter() - began, "Epi, all", peer, 1, peak)
        seconds, peak = in_new_process(ten_covariates)
        yield Row("100,000 rows with ten covariates, delta", seconds, "Epi, all", peer, 1, peak)
        yield from populations(follow_up(register()), peer)
        yield from large_models()
        yield from transplants(folder)


if __name__ == "__main__":
    main(run)
