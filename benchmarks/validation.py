"""The largest differences from R's results: ``python -m benchmarks.validation``.

It runs ``r/validation.R``, which needs R with Epi, survival, etm and jsonlite.
"""

import json
import shutil
import subprocess
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import msmodels as ms
from benchmarks._common import QUARTERS, START, follow_up

#: What was compared, with what in R, and the largest absolute difference.
Difference = tuple[str, str, float]
MOVES = {"dm_ins": ("DM", "Ins"), "dm_dead": ("DM", "Dead"), "ins_dead": ("Ins", "Dead(Ins)")}
FEMALE = "I(sex == 'F')"  # men are R's reference level


def gap(ours: Any, theirs: Any) -> float:
    return float(np.abs(np.asarray(ours) - np.asarray(theirs)).max())


def fit_gap(fit: Any, theirs: dict[str, Any]) -> float:
    return max(gap(fit.params, theirs["coef"]), gap(fit.bse, theirs["se"]))


def poisson_fits(lex: ms.Lexis, knots: dict[str, dict[str, list[float]]]) -> dict[str, Any]:
    def terms(move: str) -> str:
        splines = [f"Ns({clock}, knots={values})" for clock, values in knots[move].items()]
        return " + ".join([*splines, "I(Per - 2000)", FEMALE])

    return {move: ms.poisson(terms(move), lex, *states).fit() for move, states in MOVES.items()}


def diabetes(r: dict[str, Any]) -> Iterator[Difference]:
    lex, ages = follow_up(ms.datasets.load("DMlate")), r["knots"]["dm_dead"]["Age"]
    split = lex.split(DMdur=QUARTERS)
    yield "Diabetes: records after splitting", "`splitLexis`", abs(len(split) - r["records"])
    yield "Knots", "`quantile`", gap(ms.event_knots(lex, "Age", 5, "DM", "Dead"), ages)
    fits, exact = poisson_fits(split, r["knots"]), poisson_fits(lex, r["knots"])
    worst = max(fit_gap(fit, r["split"][move]) for move, fit in fits.items())
    yield "Split Poisson coefficients and errors", "`glm.Lexis` with `Ns`", worst
    worst = max(fit_gap(fit, r["exact"][move]) for move, fit in exact.items())
    yield "Exact Poisson coefficients and errors", "Quadrature and Newton's method", worst
    terms = f"Ns(Age - DMdur, knots={ages}) + lex_state + I(Per - 2000) + {FEMALE}"
    cox = ms.cox(terms, split, "DMdur").fit()
    yield "Cox coefficients and errors", "`coxph`", fit_gap(cox, r["cox"])

    first = {"Ins": fits["dm_ins"], "Dead": fits["dm_dead"]}
    model = ms.MultiStateModel({"DM": first, "Ins": {"Dead(Ins)": fits["ins_dead"]}})
    prob, times = pd.DataFrame(r["man"]["prob"])[model.states], range(13)
    solved = model.predict(START[:1], times)
    yield "Occupancy, solved", "Midpoint rule, step 0.005", gap(solved.prob, prob)
    years = [r["man"]["years"][state] for state in model.states]
    yield "Years in state, solved", "The same", gap(solved.time_in_state().estimate, years)
    lives = ms.occupancy(model.simulate(START[:1], 12, 1_000_000, rng=1), times)
    yield "Occupancy of a million simulated lives", "The same", gap(lives.prob, prob)


def ventilation(r: dict[str, Any]) -> Iterator[Difference]:
    stays, days = pd.DataFrame(r["stays"]).astype({"from": str, "to": str}), r["days"]
    named = {"id": "id", "censored": "cens", "states": ["0", "1", "2"]}
    lex = ms.Lexis(stays, {"t": "start"}, {"t": "time"}, None, "from", "to", **named)
    curve = ms.aalen_johansen(lex, days)
    yield "Ventilation: Aalen-Johansen curve", "`survfit`", gap(curve.prob, r["prob"])
    off = ms.aalen_johansen(lex, days, start_time=0, start_state="0", landmark=True)
    yield "Jackknife errors", "`survfit`", gap(off.se, r["se_off"])
    off = ms.aalen_johansen(lex, days, start_time=0, start_state="0", variance="greenwood")
    worst = max(gap(off.prob, r["etm_prob"]), gap(off.se**2, r["etm_variance"]))
    yield "Transition probabilities and Greenwood variances", "`etm`", worst


def mgus(r: dict[str, Any]) -> Iterator[Difference]:
    m = ms.datasets.load("mgus2")
    end = np.where(m.pstat == 1, "PCM", np.where(m.death == 1, "Dead", "MGUS"))
    lex = ms.Lexis(m, {"t": 0}, {"t": m.ptime.where(m.pstat == 1, m.futime)}, None, "MGUS", end)
    fits = {
        to: ms.cox("age + sex", lex, "t", "MGUS", to, ties="breslow").fit()
        for to in ("PCM", "Dead")
    }
    man = {"lex_state": "MGUS", "t": 0, "age": 70, "sex": "M"}
    solved = ms.MultiStateModel({"MGUS": fits}).predict(man, r["months"])
    yield "MGUS: competing risks from Cox fits", "`survfit`", gap(solved.prob, r["prob"])


def results_of_r() -> dict[str, Any]:
    needs = "The validation needs R with the packages Epi, survival, etm and jsonlite."
    if shutil.which("Rscript") is None:
        sys.exit(needs)
    folder = Path(__file__).with_name("r")
    done = subprocess.run(["Rscript", "validation.R"], cwd=folder, stdout=subprocess.PIPE)
    return sys.exit(needs) if done.returncode else json.loads(done.stdout)


if __name__ == "__main__":
    warnings.simplefilter("ignore", ms.MsmodelsWarning)
    theirs = results_of_r()
    print(", ".join(f"{name} {version}" for name, version in theirs["versions"].items()))
    print("\n| Quantity | R's side | Largest difference |\n|---|---|--:|")
    for check in (diabetes, ventilation, mgus):
        for quantity, peer, difference in check(theirs[check.__name__]):
            print(f"| {quantity} | {peer} | {difference:.1g} |")
