"""Preparing records: against R on the diabetes data, and from 100,000 to a million persons."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import msmodels as ms
from benchmarks._common import QUARTERS, Row, follow_up, main, r_seconds, register, timed


def operations(table: pd.DataFrame) -> dict[str, Callable[[], Any]]:
    """Each operation on a register, with synthetic visits: two per person, in no order."""
    lex, rng = follow_up(table), np.random.default_rng(1)
    who = rng.permutation(table.index.repeat(2))
    on = rng.uniform(table.dodm.to_numpy()[who], table.dox.to_numpy()[who])
    visits = pd.DataFrame({"lex_id": who, "on": on, "sbp": rng.normal(130, 15, len(who))})
    extra = pd.DataFrame({"lex_id": rng.permutation(table.index), "region": 1})
    spells, long = lex.data.sample(frac=1, random_state=1), lex.to_long()
    two = {"OAD": "dooad", "Late": "dodm + 5"}
    return {
        "build and cut": lambda: follow_up(table),
        "spells in random order": lambda: ms.Lexis.from_frame(spells),
        "from_long": lambda: ms.Lexis.from_long(long),
        "cut_many": lambda: lex.cut_many(two, precursor_states="DM"),
        "add_events": lambda: lex.add_events(visits, "on", "Seen", precursor_states="DM"),
        "add_covariates": lambda: lex.add_covariates(visits, "on"),
        "split on two clocks": lambda: lex.split(Age=5, Per=5),
        "window": lambda: lex.window(Age=(50, 80), Per=(2000, 2005)),
        "merge": lambda: lex.merge(extra),
        "relabel": lambda: lex.relabel({"Dead(Ins)": "Dead"}),
        "stack": lex.stack,
        "resample": lambda: lex.resample(1),
        "check": lex.check,
        "summary": lambda: lex.summary(by="sex"),
    }


def run() -> list[Row]:
    table, r = register(), r_seconds()
    lex = follow_up(table)
    split = timed(lambda: lex.split(DMdur=QUARTERS), repeats=15)
    rows = [
        Row("Split the diabetes records", split, "Epi splitLexis", r.get("split"), aim=15),
        Row("Split the diabetes records", split, "popEpi splitMulti", r.get("split_popEpi"), 10),
        Row("Build and cut", timed(lambda: follow_up(table)), "Epi", r.get("build_and_cut")),
    ]
    # A ratio of 1 is linear growth; n log n gives 0.83.
    small = {name: timed(work) for name, work in operations(register(10)).items()}
    for name, work in operations(register(100)).items():
        task = f"A million persons: {name}"
        rows.append(Row(task, timed(work, repeats=1), "10 times 100,000", 10 * small[name]))
    return rows


if __name__ == "__main__":
    main(run)
