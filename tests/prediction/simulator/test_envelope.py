"""Rates on two clocks, for lives that each have their own date of birth."""

import numpy as np
import pandas as pd
import pytest

import msmodels as ms
from msmodels.prediction.simulator._waiting_times import Sampler

LIVES = 20_000


def test_a_table_by_age_and_period_is_drawn_by_thinning(monkeypatch):
    # The rate is 0.05, but 2 for those aged 60 or more in one short period.
    cells = pd.MultiIndex.from_product([[0, 60], [2000, 2004, 2004.2]], names=["Age", "Per"])
    rates = cells.to_frame(index=False).assign(rate=[0.05, 0.05, 0.05, 0.05, 2, 0.05])
    death = ms.hazards.RateTable(rates, ["Age", "Per"])
    model = ms.MultiStateModel({"H": {"I": 0.3, "D": death}, "I": {"D": death}})
    age = np.linspace(54, 58, LIVES)
    monkeypatch.setattr(Sampler, "_invert", lambda *_: pytest.fail("a line for each life"))
    lives = model.simulate({"lex_state": "H", "Age": age, "Per": 2000}, 8, rng=1).data
    risk = 1 - np.exp(-0.05 * 8 - 1.95 * (age + 4.2 - 60).clip(0, 0.2))
    died = np.bincount(lives.lex_id, lives.lex_next == "D")
    for half in np.split(np.arange(LIVES), 2):
        assert abs((died - risk)[half].sum()) < 4 * np.sqrt((risk * (1 - risk))[half].sum())
