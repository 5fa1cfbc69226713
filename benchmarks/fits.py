"""Poisson and Cox fits beside R and other Python libraries, and the exact fit at register scale.

Every time runs from formula to result. statsmodels, glum and lifelines get the same knots, and
their records ready made. They are slow, so they run once, and on one copy of the data only.
"""

import importlib.util
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import msmodels as ms
from benchmarks._common import (
    QUARTERS,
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
from msmodels import Ns  # noqa: F401  (the peers' formulas call it)

COX_TERMS = "Ns(Age - DMdur, knots={}) + I(lex_state == 'Ins') + I(Per - 2000) + sex"


def cox_terms(fine: ms.Lexis) -> str:
    return COX_TERMS.format(ms.event_knots(fine, "Age", 5, to_state="Dead").tolist())


def peer_problems(fine: ms.Lexis) -> Iterator[tuple[str, pd.DataFrame]]:
    """The terms and the records of each of the three Poisson fits."""
    for origin, destination in [("DM", "Ins"), ("DM", "Dead"), ("Ins", "Dead(Ins)")]:
        clocks = ["Age", "DMdur", "tIns"][: 3 if origin == "Ins" else 2]
        knots = {c: ms.event_knots(fine, c, 5, origin, destination).tolist() for c in clocks}
        splines = " + ".join(f"Ns({clock}, knots={k})" for clock, k in knots.items())
        rows = fine.data[fine.data.lex_state == origin]
        event = (rows.lex_next == destination).astype(float)
        yield f"{splines} + I(Per - 2000) + sex", rows.assign(event=event)


def with_statsmodels(problems: list[tuple[str, pd.DataFrame]]) -> list[Any]:
    import statsmodels.api as sm

    family = sm.families.Poisson()
    return [
        sm.GLM.from_formula(f"event ~ {terms}", rows, family=family, exposure=rows.lex_dur)
        .fit()
        .params.filter(like="sex")
        .item()
        for terms, rows in problems
    ]


def with_glum(problems: list[tuple[str, pd.DataFrame]]) -> list[Any]:
    """Without standard errors, which glum computes only on request."""
    import patsy
    from glum import GeneralizedLinearRegressor

    effects = []
    for terms, rows in problems:
        x = np.asarray(patsy.dmatrix(terms, rows))[:, 1:]
        model = GeneralizedLinearRegressor(family="poisson", alpha=0, gradient_tol=1e-8)
        effects.append(model.fit(x, rows.event, offset=np.log(rows.lex_dur)).coef_[0])
    return effects


def with_lifelines(terms: str, rows: pd.DataFrame) -> list[Any]:
    import patsy
    from lifelines import CoxTimeVaryingFitter

    x = patsy.dmatrix(terms, rows, return_type="dataframe").drop(columns="Intercept")
    start, stop = rows.DMdur.round(8), (rows.DMdur + rows.lex_dur).round(8)
    x = x.assign(start=start, stop=stop, dead=rows.lex_next.isin(["Dead", "Dead(Ins)"]))
    return [CoxTimeVaryingFitter().fit(x, "dead").params_["sex[T.M]"]]


def peer_seconds(library: str, work: Callable[[], list[Any]], ours: list[Any]) -> float | None:
    """The peer's time, having checked that it fitted the same models."""
    if importlib.util.find_spec(library.partition(".")[0]) is None:
        print(f"{library} is not installed: no ratio to it.", file=sys.stderr)
        return None
    importlib.import_module(library)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        began = time.perf_counter()
        effects = work()
        seconds = time.perf_counter() - began
    np.testing.assert_allclose(effects, [fit.params["sex[T.M]"] for fit in ours], atol=1e-3)
    return seconds


def fit_cox(terms: str, fine: ms.Lexis) -> Any:
    return ms.cox(terms, fine, "DMdur").fit()


def beside_peers(copies: int) -> Iterator[Row]:
    lex = follow_up(register(copies))
    fine = lex.split(DMdur=QUARTERS)
    terms, r = cox_terms(fine), r_seconds(copies)
    size = f"{lex.data.lex_id.nunique():,} persons"
    split = partial(Row, f"Three split Poisson fits, {size}", timed(lambda: three_fits(fine)))
    cox = partial(Row, f"Cox fit, {size}", timed(lambda: fit_cox(terms, fine)))
    exact = partial(Row, f"Three exact Poisson fits, {size}", timed(lambda: three_fits(lex)))
    yield split("Epi glm.Lexis", r.get("three_poisson_fits"), aim=6)
    if copies == 1:
        problems = list(peer_problems(fine))
        ours = [fit for fits in three_fits(fine).values() for fit in fits.values()]
        for name, library, work in [
            ("statsmodels GLM", "statsmodels.api", with_statsmodels),
            ("glum", "glum", with_glum),
        ]:
            yield split(name, peer_seconds(library, partial(work, problems), ours))
    both = r["split"] + r["three_poisson_fits"] if r else None
    yield exact("Epi splitLexis and glm.Lexis", both, aim=4)
    yield cox("survival coxph", r.get("cox_fit"), aim=4)
    if copies == 1:
        work = partial(with_lifelines, terms, fine.data)
        seconds = peer_seconds("lifelines", work, [fit_cox(terms, fine)])
        yield cox("lifelines CoxTimeVaryingFitter", seconds)


#: Our terms, coxph's, and the body of its ``tt`` function.
MOVING = {
    "age x log time": ("age + age:np.log(t)", "age + tt(age)", "x * log(t)"),
    "spline in current age": (
        "Ns(Age, knots=[40, 65, 90])",
        "tt(age)",
        "Epi::Ns(x + t, knots = c(40, 65, 90))",
    ),
}
WITH_TT = """
library(survival); invisible(Epi::Ns); d <- read.csv("{file}")
took <- system.time(f <- coxph(Surv(years, dead) ~ sex + {terms}, d, tt = function(x, t, ...) {tt}))
cat(jsonlite::toJSON(list(seconds = took[["elapsed"]], coef = unname(coef(f))), digits = NA))
"""


def beside_tt(persons: int = 3000) -> Iterator[Row]:
    """Cox terms at each event time, having checked that R finds the same coefficients."""
    table = register()[:persons].eval("age = dodm - dobth\nyears = dox - dodm")
    table = table.assign(dead=1 * table.dodth.notna()).query("years > 0")
    ends = np.where(table.dead, "Dead", "DM")
    lex = ms.Lexis(table, {"t": 0, "Age": "age"}, {"t": "years"}, entry_state="DM", exit_state=ends)

    def fit(ours: str) -> Any:
        return ms.cox(f"sex + {ours}", lex, "t", exact=True).fit()

    for name, (ours, terms, tt) in MOVING.items():
        with tempfile.TemporaryDirectory() as folder:
            table.to_csv(file := Path(folder, "register.csv"))
            Path(folder, "tt.R").write_text(
                WITH_TT.format(file=file.as_posix(), terms=terms, tt=tt)
            )
            r = rscript(str(Path(folder, "tt.R")))
        if r:
            np.testing.assert_allclose(fit(ours).params, r["coef"], rtol=1e-5)
        task = f"Cox fit, {name} at each event time, {persons:,} persons"
        [r_time] = r.get("seconds", [None])
        yield Row(task, timed(partial(fit, ours)), "survival coxph with tt()", r_time, aim=5)


def exact_at_scale(copies: int) -> tuple[int, float]:
    lex = follow_up(register(copies))
    three_fits(follow_up(register()))  # so that imports are not timed
    return lex.data.lex_id.nunique(), timed(lambda: three_fits(lex), repeats=1)


def run() -> list[Row]:
    rows = [*beside_peers(1), *beside_peers(10), *beside_tt()]
    for copies in (10, 100):
        (persons, seconds), peak = in_new_process(exact_at_scale, copies)
        task = f"Three exact Poisson fits, {persons:,} persons, in a process of their own"
        rows.append(Row(task, seconds, peak_mib=peak))
    return rows


if __name__ == "__main__":
    main(run)
