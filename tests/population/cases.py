"""Populations that several tests use."""

import numpy as np
import pandas as pd

import msmodels as ms

GIRLS = 0.48
NEWBORN = pd.DataFrame({"lex_state": "Alive", "sex": ["F", "M"], "share": [GIRLS, 1 - GIRLS]})
COUPLES = pd.DataFrame(
    {"lex_state": "Alive", "Per": 2000.0, "Age": 30.0, "sex": ["F", "M"], "n": [1000, 800]}
)


def women(frame):
    return 1.0 * (frame["sex"] == "F")


def constant(birth=0.05, death=0.015, **options):
    model = ms.MultiStateModel({"Alive": {"Dead": death}})
    return ms.Population(model, ms.as_transition(women) * birth, NEWBORN, **options)


def closed_form(t, birth=0.05, death=0.015):
    """The women, men and births of `constant`: the women grow at girls x birth - death."""
    growth, left = GIRLS * birth - death, np.exp(-death * t)
    grown = 1000 * np.exp(growth * t)
    men = 800 * left + (1 - GIRLS) / GIRLS * (grown - 1000 * left)
    return grown, men, birth * (grown - 1000) / growth


def rich(recovery=0.2, **options):
    """Illness, emigration, immigrants, rates by age and period, and two things inherited."""
    grid = pd.MultiIndex.from_product([range(0, 100, 10), range(2000, 2040, 5), ["N", "S"]])
    table = grid.to_frame(index=False, name=["Age", "Per", "region"])
    trend = 0.07 * table.Age - 0.02 * (table.Per - 2000) + 0.3 * (table.region == "S")
    death = ms.hazards.RateTable(table.assign(rate=5e-4 * np.exp(trend)), ["Age", "Per"], "region")
    onset = ms.hazards.Gompertz(0.01, 0.03, "Age")
    model = ms.MultiStateModel(
        {
            "Well": {"Ill": onset, "Dead": death, "Abroad": 0.005},
            "Ill": {"Well": recovery, "Dead": death * 3},
        },
        **options,
    )
    fertility = ms.hazards.Piecewise([0, 15, 40], [0, 0.1, 0], "Age") * ms.as_transition(
        women, columns="sex"
    )
    start = pd.DataFrame(
        {
            "lex_state": ["Well", "Well", "Ill", "Well"],
            "Per": 2000,
            "Age": [5, 22.5, 30, 61],
            "sex": list("FFFM"),
            "region": list("NSNS"),
            "n": [9000, 8000, 5000, 6000],
        }
    ).assign(**{name: [None, None, 1.5, None] for name in options.get("timescales", ())})
    immigrants = start.iloc[[1, 2]].assign(Per=[2007.3, 2010], n=3000)
    births, newborn = {"Well": fertility, "Ill": fertility * 0.5}, NEWBORN.drop(columns="lex_state")
    return ms.Population(model, births, newborn, ["region", "lex_state"], immigrants), start
