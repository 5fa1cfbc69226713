"""The whole analysis against R's, a hundred million lives, and the cost of importing."""

import subprocess
import sys
from collections.abc import Iterator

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


def analysis(table: pd.DataFrame) -> None:
    split = follow_up(table).split(DMdur=QUARTERS)
    model = ms.MultiStateModel(three_fits(split))
    ms.cox("Ns(Age - DMdur, n_knots=5) + lex_state + I(Per - 2000) + sex", split, "DMdur").fit()
    lives = model.simulate(START, horizon=12, n=5000, rng=1)
    ms.occupancy(lives, np.arange(0, 11.9, 0.2), by="sex")


def _reduce(lives: int) -> float:
    model = ms.MultiStateModel(three_fits(follow_up(register())))
    options = {"by": "sex", "method": "simulate", "n": lives // 2, "rng": 1}
    return timed(lambda: model.predict(START, range(13), **options), repeats=1)


def _python(code: str) -> float:
    return timed(lambda: subprocess.run([sys.executable, "-c", code], check=True), repeats=5)


def run() -> Iterator[Row]:
    table, steps = register(), r_seconds()
    in_r = sum(seconds for step, seconds in steps.items() if step != "split_popEpi")
    yield Row("The whole analysis", timed(lambda: analysis(table)), "Epi and survival", in_r, 20)
    seconds, peak = in_new_process(_reduce, 100_000_000)
    peer = steps.get("simulate", 0) * 10_000
    yield Row("100 million lives reduced to occupancy", seconds, "simLexis", peer, None, peak)
    peer = _python("import statsmodels.api")
    yield Row("`import msmodels`", _python("import msmodels"), "`import statsmodels.api`", peer)
    used = _python("from msmodels import Lexis, MultiStateModel, poisson")
    yield Row(
        "The same, with `Lexis`, `poisson` and a model", used, "`import statsmodels.api`", peer
    )


if __name__ == "__main__":
    main(run)
