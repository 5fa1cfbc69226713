"""Small and random follow-up for the tests of this folder."""

import numpy as np
import pandas as pd

import msmodels as ms


def spells(*rows, **options):
    """A Lexis on the clock t, from rows of (id, entry, exit, "H>D"). "H>H!" is a move within H."""
    table = pd.DataFrame(rows, columns=["id", "entry", "exit", "move"])
    moves = table.pop("move")
    table[["from", "to"]] = moves.str.rstrip("!").str.split(">", expand=True)
    event = moves.str.endswith("!") | (table["from"] != table["to"])
    return ms.Lexis(
        table, {"t": "entry"}, {"t": "exit"}, None, "from", "to", "id", event=event, **options
    )


def records(lex):
    """The reverse of `spells`."""
    return [
        (
            r.lex_id,
            round(r.t, 9),
            round(r.t + r.lex_dur, 9),
            f"{r.lex_state}>{r.lex_next}" + "!" * (r.lex_event and r.lex_state == r.lex_next),
        )
        for r in lex.data.itertuples()
    ]


def random_table(seed, n=40):
    """Persons with times on a grid of tenths, so that ties and rounding errors are common."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"id": rng.permutation(n) + 100, "start": rng.integers(0, 30, n) * 0.1})
    table["end"] = table.start + rng.integers(1, 60, n) * 0.1
    table["born"] = -rng.integers(400, 700, n) * 0.1
    table["status"] = rng.choice(["H", "D"], n)
    for name in "ab":
        table[name] = np.where(rng.random(n) < 0.7, rng.integers(0, 80, n) * 0.1, np.nan)
    return table


def from_table(table):
    entry = {"t": "start", "Age": "start - born"}
    return ms.Lexis(table, entry, {"t": "end"}, None, "H", "status", "id")


def random_events(seed, table, size=90):
    """Recurrent events between the tenths, so that they meet neither each other nor an exit."""
    rng = np.random.default_rng(seed)
    events = pd.DataFrame({"id": rng.choice(table.id, size), "to": rng.choice(["I", "J"], size)})
    events["at"] = rng.integers(0, 80, size) * 0.1 + 0.05
    return events.drop_duplicates(["id", "at"])


def random_lexis(seed):
    """Histories with cycles, moves within a state, a clock that restarts and a count."""
    table = random_table(seed)
    events = random_events(seed, table)
    lex = from_table(table).add_events(events, "at", "to", new_timescales={"I": "tI"})
    return lex.add_counts({"n_I": "I"})


def assert_same_records(a, b):
    pd.testing.assert_frame_equal(a.data, b.data, rtol=0, atol=1e-9)
