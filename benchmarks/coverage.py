"""How often the 95% intervals of predictions cover the truth: python -m benchmarks.coverage [N].

Cohorts are simulated from a known illness-death model on two clocks, age and time since falling
ill, and refitted by Poisson and by Cox regression. The truth is found by scipy's quadrature.
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache

import numpy as np
import pandas as pd
from scipy.integrate import quad

import msmodels as ms

PERSONS, DRAWS, AGE, YEARS = 1000, 200, 55.0, 10.0
#: Log rates: at age 60, for each year of age, for the exposure x, and for each year of illness.
TRUTH = {
    ("Well", "Ill"): (np.log(0.05), 0.03, 0.5, 0.0),
    ("Well", "Dead"): (np.log(0.015), 0.08, 0.2, 0.0),
    ("Ill", "Dead"): (np.log(0.2), 0.05, 0.3, -0.2),
}
QUANTITIES = {
    "Well at 10 years": lambda truth: truth(0, "Well", YEARS),
    "Ill at 5 years": lambda truth: truth(0, "Ill", 5.0),
    "Ill at 10 years": lambda truth: truth(0, "Ill", YEARS),
    "Dead at 10 years": lambda truth: truth(0, "Dead", YEARS),
    "Years well": lambda truth: truth(0, "Well", None),
    "Years ill": lambda truth: truth(0, "Ill", None),
    "Exposed less unexposed: ill at 10 years": (
        lambda truth: truth(1, "Ill", YEARS) - truth(0, "Ill", YEARS)
    ),
    "Exposed less unexposed: years of life lost": (
        lambda truth: truth(1, "Dead", None) - truth(0, "Dead", None)
    ),
}


def rate(move, age, x, ill=0.0):
    level, by_age, by_x, by_ill = TRUTH[move]
    return np.exp(level + by_age * (age - 60) + by_x * x + by_ill * ill)


def cumulative(move, age, x, years):
    slope = TRUTH[move][1] + TRUTH[move][3]
    return rate(move, age, x) * np.expm1(slope * years) / slope


@cache
def truth(x, state, time):
    """The probability of a state at a time; for None, the years in it."""
    if time is None:
        return quad(lambda t: truth(x, state, t), 0, YEARS)[0]
    if state == "Well":
        return np.exp(-sum(cumulative(("Well", to), AGE, x, time) for to in ("Ill", "Dead")))
    if state == "Dead":
        return 1 - truth(x, "Well", time) - truth(x, "Ill", time)

    def fell_ill_at(s):
        lives_on = np.exp(-cumulative(("Ill", "Dead"), AGE + s, x, time - s))
        return truth(x, "Well", s) * rate(("Well", "Ill"), AGE + s, x) * lives_on

    return quad(fell_ill_at, 0, time)[0]


def cohort(rng):
    model = ms.MultiStateModel(
        {
            "Well": {
                "Ill": lambda f: rate(("Well", "Ill"), f["Age"], f["x"]),
                "Dead": lambda f: rate(("Well", "Dead"), f["Age"], f["x"]),
            },
            "Ill": {"Dead": lambda f: rate(("Ill", "Dead"), f["Age"], f["x"], f["tIll"])},
        },
        timescales={"Age": None, "tIll": "Ill"},
    )
    people = {"Age": rng.uniform(45, 65, PERSONS), "x": rng.integers(2, size=PERSONS)}
    start = pd.DataFrame({"lex_state": "Well", **people})
    return model.simulate(start, horizon=rng.uniform(5, 20, PERSONS), rng=rng)


def poisson(lex):
    well = {to: ms.poisson("Age + x", lex, "Well", to).fit() for to in ("Ill", "Dead")}
    return {"Well": well, "Ill": {"Dead": ms.poisson("Age + tIll + x", lex, "Ill", "Dead").fit()}}


def cox(lex):
    well = {to: ms.cox("x", lex, "Age", "Well", to).fit() for to in ("Ill", "Dead")}
    ill = ms.cox("I(Age - tIll) + x", lex, "tIll", "Ill", "Dead").fit()
    return {"Well": well, "Ill": {"Dead": ill}}


def intervals(fits, rng):
    """Estimate, standard error and limits, in the order of QUANTITIES."""
    model = ms.MultiStateModel(fits)
    scenarios = {x: (model, {"lex_state": "Well", "Age": AGE, "x": x}) for x in (0, 1)}
    both = ms.compare_scenarios(scenarios, [5, YEARS], ci=0.95, draws=DRAWS, rng=rng)
    prob = both.scenarios[0].to_frame().set_index(["time", "state"])
    years = both.scenarios[0].time_in_state()
    cells = [(YEARS, "Well"), (5, "Ill"), (YEARS, "Ill"), (YEARS, "Dead")]
    rows = [*(prob.loc[cell] for cell in cells), years.loc["Well"], years.loc["Ill"]]
    rows += [both.difference.loc[1, YEARS, "Ill"], both.time_in_state().loc[1, "Dead"]]
    return np.array([row[["estimate", "se", "lower", "upper"]] for row in rows])


def replicate(seed):
    """The intervals of one cohort, by each kind of fit."""
    warnings.simplefilter("ignore", ms.MsmodelsWarning)
    rng = np.random.default_rng(seed)
    lex = cohort(rng)
    return [intervals(fit(lex), rng) for fit in (poisson, cox)]


def study(cohorts):
    true = np.array([quantity(truth) for quantity in QUANTITIES.values()])
    with ProcessPoolExecutor() as pool:
        found = np.array(list(pool.map(replicate, range(cohorts), chunksize=10)))
    table = pd.DataFrame({"Truth": true}, index=list(QUANTITIES)).map("{:.3f}".format)
    for name, results in zip(["Poisson", "Cox"], found.transpose(1, 3, 0, 2), strict=True):
        estimate, se, lower, upper = results
        covered = ((lower <= true) & (true <= upper)).mean(axis=0)
        table[f"{name}: coverage"] = [f"{100 * share:.1f}%" for share in covered]
        ratios = se.mean(axis=0) / estimate.std(axis=0, ddof=1)
        table[f"{name}: mean se / sd"] = [f"{ratio:.2f}" for ratio in ratios]
    return table


if __name__ == "__main__":
    cohorts = int(sys.argv[1]) if len(sys.argv) > 1 else 1000
    table = study(cohorts)
    print(
        f"{cohorts:,} synthetic cohorts of {PERSONS:,} persons, {DRAWS} draws each. A coverage has "
        f"a Monte Carlo error of {100 * np.sqrt(0.95 * 0.05 / cohorts):.1f} points.\n"
    )
    print("| Quantity |", " | ".join(table.columns), "|\n|---|" + "--:|" * table.shape[1])
    for name, row in table.iterrows():
        print(f"| {name} |", " | ".join(row), "|")
