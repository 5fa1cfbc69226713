"""The largest differences from R's stored results: ``python -m benchmarks.validation``."""

import json
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import msmodels as ms
from benchmarks._common import QUARTERS, SHARED, START, follow_up, register

LinearCombination = tuple[str, str, float]


def gap(ours: Any, theirs: Any) -> float:
    values = pd.DataFrame(theirs) if np.ndim(ours) == 2 else pd.Series(theirs)
    return float(np.abs(np.asarray(ours) - values.to_numpy()).max())


def fit_gap(fit: Any, theirs: dict[str, Any]) -> float:
    return max(gap(fit.params, theirs["coef"]), gap(fit.bse, theirs["se"]))


def poisson_fits(lex: ms.Lexis, k: dict[str, list[float]]) -> dict[str, Any]:
    def terms(kind: str, more: str = "") -> str:
        splines = f"Ns(Age, knots={k['age_' + kind]}) + Ns(DMdur, knots={k['dur_' + kind]})"
        return f"{splines}{more} + I(Per - 2000) + sex"

    on_insulin = terms("dead", f" + Ns(tIns, knots={k['tins_dead']})")
    return {
        "dm_ins": ms.poisson(terms("ins"), lex, "DM", "Ins").fit(),
        "dm_dead": ms.poisson(terms("dead"), lex, "DM", "Dead").fit(),
        "ins_dead": ms.poisson(on_insulin, lex, "Ins", "Dead(Ins)").fit(),
    }


def diabetes(r: dict[str, Any]) -> Iterator[LinearCombination]:
    lex, k = follow_up(register()), r["knots"]
    split = lex.split(DMdur=QUARTERS)
    yield "Diabetes: records after splitting", "`splitLexis`", abs(len(split) - r["records_split"])
    yield "Knots", "`quantile`", gap(ms.event_knots(lex, "Age", 5, "DM", "Dead"), k["age_dead"])
    fits, exact = poisson_fits(split, k), poisson_fits(lex, k)
    worst = max(fit_gap(fit, r["poisson"][name]) for name, fit in fits.items())
    yield "Split Poisson coefficients and errors", "`glm` with `Ns`", worst
    worst = max(fit_gap(fit, r["exact"][name]) for name, fit in exact.items())
    yield "Exact Poisson coefficients and errors", "Quadrature and Newton's method", worst
    terms = f"Ns(Age - DMdur, knots={k['age_dead']}) + lex_state + I(Per - 2000) + sex"
    yield (
        "Cox coefficients and errors",
        "`coxph`",
        fit_gap(ms.cox(terms, split, "DMdur").fit(), r["cox"]),
    )
    first = {"Ins": fits["dm_ins"], "Dead": fits["dm_dead"]}
    model = ms.MultiStateModel({"DM": first, "Ins": {"Dead(Ins)": fits["ins_dead"]}})
    men = r["occupancy"]["separate"]["M"]
    solved = model.predict(START[:1], men["time"])
    yield "Occupancy, solved", "Midpoint rule, step 0.01", gap(solved.prob, men["prob"])
    years = solved.time_in_state().estimate
    yield "Years in state, solved", "The same", gap(years, men["years_in_state"])
    lives = ms.occupancy(model.simulate(START[:1], 12, 1_000_000, rng=1), men["time"])
    yield "Occupancy of a million simulated lives", "The same", gap(lives.prob, men["prob"])


def histories(r: dict[str, Any]) -> Iterator[LinearCombination]:
    liver = ms.Lexis.from_long(pd.read_csv(SHARED / "data" / "prothr.csv"), zero_length="drop")
    curve = ms.aalen_johansen(liver, r["prothr"]["days"])
    yield "Cirrhosis: Aalen-Johansen curve", "`survfit`", gap(curve.prob, r["prothr"]["prob"])
    yield (
        "Its jackknife errors",
        "`survfit`, reweighted",
        gap(curve.se, r["prothr"]["jackknife_se"]),
    )

    wide, jobs = pd.read_csv(SHARED / "data" / "GLHS.csv"), r["glhs"]["from_job"]
    careers = ms.Lexis.from_paths(wide, unit="cmc", within="drop")
    careers = careers.window(Age=("(Tr1 - born) / 12", None))
    curve = ms.aalen_johansen(careers, jobs["age"], "Age", 0, "J", variance="greenwood")
    worst = max(
        gap(curve.prob["J"], jobs["prob_J"]), gap(curve.se["J"] ** 2, jobs["greenwood_var"])
    )
    yield "Job careers: curve and Greenwood variance", "`etm`", worst

    m, mgus = pd.read_csv(SHARED / "data" / "mgus2.csv"), r["mgus2"]
    end = np.where(m.pstat == 1, "PCM", np.where(m.death == 1, "Dead", "MGUS"))
    lex = ms.Lexis(m, {"t": 0}, {"t": m.ptime.where(m.pstat == 1, m.futime)}, None, "MGUS", end)
    fits = {
        to: ms.cox("age + sex", lex, "t", "MGUS", to, ties="breslow").fit()
        for to in ("PCM", "Dead")
    }
    man = {"lex_state": "MGUS", "t": 0, "age": 70, "sex": "M"}
    solved = ms.MultiStateModel({"MGUS": fits}).predict(man, mgus["months"])
    worst = gap(solved.prob, mgus["breslow_prob_man_70"])
    yield "MGUS: competing risks from Cox fits", "`survfit`", worst


if __name__ == "__main__":
    warnings.simplefilter("ignore", ms.MsmodelsWarning)
    print("| Quantity | R's side | Largest difference |\n|---|---|--:|")
    for check in (diabetes, histories):
        stored = json.loads((SHARED / "reference" / f"{check.__name__}.json").read_text())
        for quantity, peer, difference in check(stored):
            print(f"| {quantity} | {peer} | {difference:.1g} |")
