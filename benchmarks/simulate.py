"""Simulation against Epi's simLexis, per life. Our times include the result frame."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import msmodels as ms
from benchmarks._common import (
    QUARTERS,
    START,
    Row,
    follow_up,
    in_new_process,
    main,
    r_seconds,
    register,
    three_fits,
    timed,
)

CLOCKS = {"Per": None, "Age": None, "DMdur": None, "tIns": "Ins"}
MILLION = 1_000_000


def illness_death(to_insulin: Any, dead: Any, dead_on_insulin: Any) -> dict[str, dict[str, Any]]:
    return {"DM": {"Ins": to_insulin, "Dead": dead}, "Ins": {"Dead(Ins)": dead_on_insulin}}


def by_statsmodels(split: ms.Lexis) -> dict[str, dict[str, Any]]:
    import statsmodels.api as sm

    def fit(origin: str, target: str, clocks: list[str]) -> Any:
        rows = split.data[split.data.lex_state == origin]
        rows = rows.assign(event=(rows.lex_next == target).astype(int))
        terms = ["I(Per - 2000)", "sex"]
        for clock in clocks:
            low, *inner, high = ms.event_knots(split, clock, 5, origin, target).tolist()
            bounds = f"knots={inner}, lower_bound={low}, upper_bound={high}"
            terms.append(f"cr({clock}, {bounds}, constraints='center')")
        formula, family = "event ~ " + " + ".join(terms), sm.families.Poisson()
        return sm.GLM.from_formula(formula, rows, family=family, exposure=rows.lex_dur).fit()

    both = ["Age", "DMdur"]
    on_insulin = fit("Ins", "Dead(Ins)", [*both, "tIns"])
    return illness_death(fit("DM", "Ins", both), fit("DM", "Dead", both), on_insulin)


def by_cox(split: ms.Lexis) -> dict[str, dict[str, Any]]:
    terms = "Ns(Age - DMdur, n_knots=5) + I(Per - 2000) + sex"
    dead = ms.cox(terms + " + lex_state", split, "DMdur").fit()
    return illness_death(ms.cox(terms, split, "DMdur", "DM", "Ins").fit(), dead, dead)


def piecewise() -> dict[str, dict[str, Any]]:
    ages, since = np.arange(0, 100.0, 5), np.array([0, 0.5, 2, 5])
    return illness_death(
        ms.hazards.Piecewise(ages, 0.2 * np.exp(-0.025 * ages), timescale="Age"),
        ms.hazards.Piecewise(ages, 2e-4 * np.exp(0.08 * ages), timescale="Age"),
        ms.hazards.Piecewise(since, [0.15, 0.08, 0.06, 0.07], timescale="tIns"),
    )


def functions() -> dict[str, dict[str, Any]]:
    def dead(f: pd.DataFrame) -> Any:
        return 0.02 * np.exp(0.08 * (f.Age - 60) - 0.03 * (f.Per - 2000) + 0.4 * (f.sex == "M"))

    return illness_death(
        lambda f: 0.045 * (1 + 8 * np.exp(-4 * f.DMdur)) * np.exp(-0.025 * (f.Age - 60)),
        dead,
        lambda f: dead(f) * (1.7 + 2 * np.exp(-2 * f.tIns)),
    )


def _row(task: str, transitions: Any, lives: int, aim: float | None, start: Any = START) -> Row:
    each = lives // len(start)
    seconds = timed(lambda: ms.MultiStateModel(transitions, CLOCKS).simulate(start, 12, each, 1))
    peer = r_seconds().get("simulate", 0) * each * len(start) / 10_000
    return Row(f"Simulate {each * len(start):,} lives: {task}", seconds, "simLexis", peer, aim)


def _result_mib(lives: int) -> float:
    model = ms.MultiStateModel(functions(), CLOCKS)
    return model.simulate(START, 12, lives // 2, rng=1).data.memory_usage().sum() / 2**20


def run() -> Iterator[Row]:
    lex = follow_up(register())
    split = lex.split(DMdur=QUARTERS)
    fits, persons = three_fits(split), lex.data.drop_duplicates("lex_id")
    model, peer = ms.MultiStateModel(fits), r_seconds().get("simulate")
    seconds = timed(lambda: model.simulate(START, 12, 5000, 1), 9)
    yield Row("Simulate 10,000 lives: diabetes Poisson fits", seconds, "simLexis", peer, 300)
    # A fit is checked when it first joins a model, so each repeat takes new ones.
    unused = [three_fits(split) for _ in range(9)]
    seconds = timed(lambda: ms.MultiStateModel(unused.pop()).simulate(START, 12, 5000, 1), 9)
    yield Row("The same, with building the model from new fits", seconds, "simLexis", peer, 300)
    yield _row("diabetes Poisson fits", fits, MILLION, 2000)
    yield _row("the same, from every person", fits, MILLION, None, persons[[*START, "tIns"]])
    yield _row("constant rates", illness_death(0.045, 0.03, 0.07), MILLION, 1000)
    yield _row("piecewise rates", piecewise(), MILLION, 1000)
    yield _row("fits by plain statsmodels", by_statsmodels(split), MILLION, 1000)
    yield _row("Cox fits", by_cox(split), MILLION, 300)
    yield _row("Python functions", functions(), MILLION, 100)
    for lives in (MILLION, 10 * MILLION):
        result, peak = in_new_process(_result_mib, lives)
        yield Row(f"Memory beyond the {result:,.0f} MiB of {lives:,} lives", peak_mib=peak - result)


if __name__ == "__main__":
    main(run)
