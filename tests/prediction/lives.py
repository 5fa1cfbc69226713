"""Read simulated lives with plain pandas, and compare shares within simulation error."""

import numpy as np


def share(lives, state, time):
    """The share of lives that are in a state at a time since their start."""
    data = lives.data
    end = data.groupby("lex_id").lex_dur.cumsum()
    moved = data[data.lex_event & (end <= time + 1e-9)].groupby("lex_id").lex_next.last()
    now = data.groupby("lex_id").lex_state.first()
    now.loc[moved.index] = moved
    return (now == state).mean()


def assert_share(lives, state, time, expected):
    n = lives.data.lex_id.nunique()
    assert abs(share(lives, state, time) - expected) <= 4 * np.sqrt(expected * (1 - expected) / n)


def assert_mean(values, expected):
    assert abs(np.mean(values) - expected) <= 4 * np.std(values) / np.sqrt(len(values))
