"""How often 95% intervals cover: ``python -m benchmarks.coverage [cohorts] [design ...]``.

Synthetic cohorts are drawn from known models and refitted by Poisson and by Cox regression. The
truth is in closed form, or found by scipy's quadrature.
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial

import numpy as np
import pandas as pd
from scipy.integrate import quad

import msmodels as ms

DRAWS, AGE, YEARS = 399, 55.0, 10.0
#: Log rates: at age 60, for each year of age, for the exposure x, and for each year of illness.
TRUTH = {
    ("Well", "Ill"): (np.log(0.05), 0.03, 0.5, 0.0),
    ("Well", "Dead"): (np.log(0.015), 0.08, 0.2, 0.0),
    ("Ill", "Dead"): (np.log(0.2), 0.05, 0.3, -0.2),
}
ONSET, DEATH, LATER = TRUTH


def rate(move, age, x):
    level, by_age, by_x, _ = TRUTH[move]
    return np.exp(level + by_age * (age - 60) + by_x * x)


def cumulative(move, age, x, years):
    slope = TRUTH[move][1] + TRUTH[move][3]
    return rate(move, age, x) * np.expm1(slope * years) / slope


def wait(move, age, x, rng):
    slope = TRUTH[move][1] + TRUTH[move][3]
    reach = 1 + slope * rng.exponential(size=len(age)) / rate(move, age, x)
    return np.where(reach > 0, np.log(np.abs(reach)) / slope, np.inf)


@cache
def truth(x, state, time):
    """The probability of a state at a time; for None, the years in it."""
    if time is None:
        return quad(lambda t: truth(x, state, t), 0, YEARS)[0]
    if state == "Well":
        return np.exp(-sum(cumulative(move, AGE, x, time) for move in (ONSET, DEATH)))
    if state == "Dead":
        return 1 - truth(x, "Well", time) - truth(x, "Ill", time)

    def fell_ill_at(s):
        lives_on = np.exp(-cumulative(LATER, AGE + s, x, time - s))
        return truth(x, "Well", s) * rate(ONSET, AGE + s, x) * lives_on

    return quad(fell_ill_at, 0, time)[0]


def cohort(rng, age, x, shortest=5.0):
    """Illness and death, censored after some years."""
    ill, dead = (wait(move, age, x, rng) for move in (ONSET, DEATH))
    dead = np.where(ill < dead, ill + wait(LATER, age + ill, x, rng), dead)
    left = np.minimum(dead, rng.uniform(shortest, 20, len(age)))
    table = pd.DataFrame(
        {"age": age, "x": x, "left": left, "ill": np.where(ill < left, ill, np.nan)}
    )
    states = {"entry_state": "Well", "exit_state": np.where(dead == left, "Dead", "Well")}
    lex = ms.Lexis(table, {"t": 0, "Age": "age"}, {"t": "left"}, **states)
    return lex.cut("ill", "Ill", timescale="t", new_timescale="tIll")


def holds(table, true):
    lower, upper = (np.ravel(getattr(table, side)) for side in ("lower", "upper"))
    return bool(((lower <= true) & (true <= upper)).all())


def ways(rng, **models):
    """Each model with each kind of variance: its name, it, and the options of a prediction."""
    for name, model in models.items():
        for variance in ("draws", "delta"):
            options = {"ci": 0.95, "variance": variance, "draws": DRAWS, "rng": rng}
            yield f"{name}, {variance}", ms.MultiStateModel(model), options


def illness(rng):
    """1,000 persons, illness and death on two clocks"""
    lex = cohort(rng, rng.uniform(45, 65, 1000), rng.integers(2, size=1000))
    poisson = {"Well": {to: ms.poisson("Age + x", lex, "Well", to).fit() for to in ("Ill", "Dead")}}
    poisson["Ill"] = {"Dead": ms.poisson("Age + tIll + x", lex, *LATER).fit()}
    cox = {"Well": {to: ms.cox("x", lex, "Age", "Well", to).fit() for to in ("Ill", "Dead")}}
    cox["Ill"] = {"Dead": ms.cox("I(Age - tIll) + x", lex, "tIll", *LATER).fit()}
    for way, model, options in ways(rng, Poisson=poisson, Cox=cox):
        scenarios = {x: (model, {"lex_state": "Well", "Age": AGE, "x": x}) for x in (0, 1)}
        both = ms.compare_scenarios(scenarios, [5, YEARS], **options)
        prob = both.scenarios[0].to_frame().set_index(["time", "state"])
        for time, state in [(10, "Well"), (5, "Ill"), (10, "Ill"), (10, "Dead")]:
            yield (
                f"{state} at {time} years",
                way,
                holds(prob.loc[time, state], truth(0, state, time)),
            )
        for state, years in both.scenarios[0].time_in_state().iloc[:2].iterrows():
            yield f"Years {state.lower()}", way, holds(years, truth(0, state, None))
        ill, lost = (truth(1, *at) - truth(0, *at) for at in [("Ill", YEARS), ("Dead", None)])
        yield "Contrast: ill at 10 years", way, holds(both.difference.loc[1, YEARS, "Ill"], ill)
        yield "Contrast: years of life lost", way, holds(both.time_in_state().loc[1, "Dead"], lost)


def _onset_alone(age, x, time):
    return -np.expm1(-cumulative(ONSET, age, x, time)).mean()


def standardised(rng):
    """500 persons, standardised over their own ages"""
    age = rng.uniform(45, 65, 500)
    lex = cohort(rng, age, rng.random(500) < (age - 40) / 30).assign(x="x * 1")
    poisson, cox = ms.poisson("Age + x", lex, *ONSET), ms.cox("age + x", lex, "t", *ONSET)
    rows = pd.DataFrame({"lex_state": "Well", "t": 0, "Age": age, "age": age})
    risks = [_onset_alone(age, x, YEARS) for x in (0, 1)]
    fits = {"Poisson": poisson.fit(), "Cox": cox.fit()}
    for way, model, options in ways(rng, **{k: {"Well": {"Ill": x}} for k, x in fits.items()}):
        both = ms.compare_scenarios({x: (model, rows.assign(x=x)) for x in (0, 1)}, 10, **options)
        yield "Risk difference", way, holds(both.difference.iloc[1], risks[1] - risks[0])
        yield "Risk ratio", way, holds(both.ratio.iloc[1], risks[1] / risks[0])


def few_events(rng):
    """70 persons, about 30 events"""
    lex = cohort(rng, np.full(70, AGE), np.arange(70) % 2)
    fits = {"Poisson": ms.poisson("t + x", lex, *ONSET), "Cox": ms.cox("x", lex, "t", *ONSET)}
    for way, model, options in ways(
        rng, **{k: {"Well": {"Ill": x.fit()}} for k, x in fits.items()}
    ):
        scenarios = {x: (model, {"lex_state": "Well", "t": 0, "x": x}) for x in (0, 1)}
        both = ms.compare_scenarios(scenarios, [5, YEARS], **options)
        risk = both.scenarios[0].to_frame().set_index(["time", "state"])
        for time in (5, 10):
            true = _onset_alone(AGE, 0, time)
            yield f"Risk at {time} years", way, holds(risk.loc[time, "Ill"], true)
        gain = _onset_alone(AGE, 1, YEARS) - true
        yield "Risk difference", way, holds(both.difference.loc[1, YEARS, "Ill"], gain)


def recurrent(rng):
    """300 persons with recurrent events and a frailty, clustered"""
    x, left = np.arange(300) % 2, rng.uniform(3, 8, 300)
    counts = rng.poisson(0.4 * np.exp(-0.5 * x) * left * rng.gamma(1, size=300))
    person = np.repeat(np.arange(300), counts)
    rows = pd.DataFrame({"id": np.r_[person, :300], "b": np.r_[rng.uniform(0, left[person]), left]})
    rows = rows.assign(x=x[rows.id], event=rows.index < len(person)).sort_values(["id", "b"])
    rows["a"] = rows.groupby("id").b.shift(fill_value=0.0)
    states = {"entry_state": "Well", "exit_state": "Well", "id": "id", "event": "event"}
    lex = ms.Lexis(rows, {"t": "a"}, {"t": "b"}, **states)
    fits = {
        "Poisson": ms.poisson("x", lex, "Well", "Well"),
        "Cox": ms.cox("x", lex, "t", "Well", "Well"),
    }
    models = {name: {"Well": {"Well": one.fit(cov_type="cluster")}} for name, one in fits.items()}
    for way, model, options in ways(rng, **models):
        scenarios = {x: (model, {"lex_state": "Well", "t": 0, "x": x}) for x in (0, 1)}
        both = ms.compare_scenarios(scenarios, 5, **options)
        yield "Events by 5 years", way, holds(both.scenarios[0].expected_transitions(), 2)
        yield "Events prevented", way, holds(both.expected_transitions(), 2 * np.expm1(-0.5))


def bands(rng):
    """500 persons, simultaneous bands over years 2 to 10"""
    lex, times = cohort(rng, np.full(500, AGE), np.zeros(500)), np.arange(2, 10.1, 0.5)
    poisson = {"Well": {to: ms.poisson("t", lex, "Well", to).fit() for to in ("Ill", "Dead")}}
    cox = {"Well": {to: ms.cox("1", lex, "t", "Well", to).fit() for to in ("Ill", "Dead")}}
    well = [truth(0, "Well", time) for time in times]
    for way, model, options in ways(rng, Poisson=poisson, Cox=cox):
        band = model.predict({"lex_state": "Well", "t": 0}, times, **options).band(rng=rng)
        yield "Well", way, holds(band.to_frame().query("state == 'Well'"), well)
    band = ms.aalen_johansen(lex, times).band(rng=rng).to_frame().set_index("state")
    for state in ("Well", "Ill", "Dead"):
        true = [truth(0, state, time) for time in times]
        yield state, "Aalen-Johansen", holds(band.loc[state], true)


DESIGNS = {one.__name__: one for one in (illness, standardised, few_events, recurrent, bands)}


def replicate(design, seed):
    warnings.simplefilter("ignore", ms.MsmodelsWarning)
    return list(DESIGNS[design](np.random.default_rng([list(DESIGNS).index(design), seed])))


def study(design, cohorts):
    with ProcessPoolExecutor() as pool:
        found = pool.map(partial(replicate, design), range(cohorts), chunksize=10)
        table = pd.DataFrame(
            [row for rows in found for row in rows], columns=["what", "way", "held"]
        )
    return 100 * table.pivot_table("held", "what", "way", sort=False)


if __name__ == "__main__":
    cohorts = int(sys.argv[1]) if len(sys.argv) > 1 else 1000
    error = 100 * np.sqrt(0.95 * 0.05 / cohorts)
    print(f"{cohorts:,} synthetic cohorts each. A coverage has a Monte Carlo error of {error:.1f}.")
    for design in sys.argv[2:] or DESIGNS:
        table = study(design, cohorts)
        print(f"\n| {DESIGNS[design].__doc__} |", " | ".join(table.columns), "|")
        print("|---|" + "--:|" * table.shape[1])
        for name, row in table.iterrows():
            print(
                f"| {name} |",
                " | ".join(f"{x:.1f}" if x == x else "" for x in row),
                "|",
                flush=True,
            )
