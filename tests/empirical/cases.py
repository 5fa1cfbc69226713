"""Small follow-ups written out by hand, and random ones."""

import numpy as np
import pandas as pd
import pytest

import msmodels as ms

#: Small cases have thin risk sets, which have tests of their own.
thin = pytest.mark.filterwarnings("ignore:Empty or tiny risk set")


def spells(rows, states=None, **columns):
    """A Lexis on the clock t from (entry, exit, "H>D"), with a leading id if persons repeat."""
    rows = [row if len(row) == 4 else (i, *row) for i, row in enumerate(rows)]
    table = pd.DataFrame(rows, columns=["id", "entry", "exit", "move"]).assign(**columns)
    table[["origin", "target"]] = table["move"].str.split(">", expand=True)
    return build(table, states)


def build(table, states=None, **options):
    return ms.Lexis(
        table,
        entry={"t": "entry"},
        exit={"t": "exit"},
        entry_state="origin",
        exit_state="target",
        id="id",
        states=states,
        **options,
    )


def random_table(seed, n=40, late=True):
    """Reversible illness and death in whole units of time: ties, late entry and gaps."""
    rng, rows = np.random.default_rng(seed), []
    for person in range(n):
        time, state = rng.integers(3) * late, rng.choice(["H", "I"])
        traits = {"w": rng.uniform(0.5, 3), "g": rng.choice(["a", "b"]), "born": rng.integers(9)}
        while state != "D" and time < 10:
            end, target = time + rng.integers(1, 5), rng.choice(list("HID"), p=[0.42, 0.42, 0.16])
            rows.append({"id": person, "entry": time, "exit": end, "origin": state} | traits)
            rows[-1]["target"] = target
            time, state = end + (late and rng.random() < 0.15), target
            if rng.random() < 0.1:
                break
    return pd.DataFrame(rows).astype({"origin": object, "target": object, "g": object})


def random_lexis(seed, n=40, late=True):
    return build(random_table(seed, n, late), list("HID"))


def twenty_two(shared):
    table = pd.read_csv(shared / "data" / "twenty_two.csv")
    ends = np.where(table["event"] == 1, "D", "H")
    return ms.Lexis(table, {"t": 0}, {"t": "months"}, entry_state="H", exit_state=ends)


def careers(shared):
    """Employment from the first job, by age, with moves between jobs ignored."""
    rows = []
    for person in pd.read_csv(shared / "data" / "GLHS.csv").to_dict("records"):
        path = person["path"]
        real = [k for k in range(1, len(path)) if k == 1 or path[k] != path[k - 1]]
        months = [*(person[f"Tr{k}"] for k in real), person["end"]]
        ages, states = (np.array(months) - person["born"]) / 12, [path[k] for k in real]
        for k, (a, b) in enumerate(zip(states, [*states[1:], states[-1]], strict=True)):
            rows.append((person["ID"], ages[k], ages[k + 1], f"{a}>{b}"))
    return spells(rows, ["J", "N"])


def liver(shared):
    long = pd.read_csv(shared / "data" / "prothr.csv")
    long["target"] = long["to"] * long["status"]
    table = long.groupby(["id", "Tstart", "Tstop", "from"], as_index=False)["target"].max()
    table = table.rename(columns={"Tstart": "entry", "Tstop": "exit", "from": "origin"})
    with pytest.warns(ms.MsmodelsWarning):
        return build(table, [1, 2, 3], censored=0, zero_length="drop", validate=False)
