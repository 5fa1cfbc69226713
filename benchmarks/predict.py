"""Solved predictions for the diabetes model, against one simLexis run of 10,000 lives."""

import numpy as np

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

TIMES = np.arange(13)
CASES = {
    "Predict two profiles over 12 years": 200,
    "The same with intervals from 1,000 draws": 8,
    "Predict, standardised over the whole register": 1,
    "The same with intervals from 200 draws": None,
}


def measure(case: int) -> float:
    lex = follow_up(register())
    model = ms.MultiStateModel(three_fits(lex.split(DMdur=QUARTERS)))
    start, ci = [START, lex][case // 2], [None, 0.95][case % 2]
    draws, repeats = (1000, 5) if start is START else (200, 1)
    return timed(lambda: model.predict(start, TIMES, by="sex", ci=ci, draws=draws, rng=1), repeats)


def run() -> list[Row]:
    peer, rows = r_seconds().get("simulate"), []
    for case, (task, aim) in enumerate(CASES.items()):
        seconds, peak = in_new_process(measure, case)
        rows.append(Row(task, seconds, "simLexis, 10,000 lives", peer, aim, peak))
    return rows


if __name__ == "__main__":
    main(run)
