"""Small cohorts to score on, and the scores from their definitions, one person at a time."""

import numpy as np
import pandas as pd

import msmodels as ms


def lexis(table, **options):
    return ms.Lexis(
        table, {"t": 0}, {"t": "years"}, entry_state="Well", exit_state="end", **options
    )


def people(n=60, seed=1):
    """Whole years, so that events tie with each other, with censoring and with the times."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"x": rng.integers(1, 5, n), "site": rng.choice(["a", "b"], n)})
    life, lost = np.ceil(rng.exponential(12 / table.x)), rng.integers(1, 12, n)
    end = np.where(life <= lost, rng.choice(["Dead", "Gone"], n), "Well")
    return table.assign(years=np.minimum(life, lost), end=end, w=rng.uniform(0.5, 2, n))


def competing(slope):
    rates = {"Dead": lambda f: 0.02 + slope * f["x"], "Gone": 0.1}
    return ms.MultiStateModel({"Well": rates}, timescales={})


def risk_of_death(table, slope, time):
    rate = 0.02 + slope * table.x.to_numpy()
    return rate / (rate + 0.1) * -np.expm1(-(rate + 0.1) * time)


def inverse_weights(table, n, time, group):
    years, lost = table.years.to_numpy(), (table.end == "Well").to_numpy()
    weights = np.zeros(len(table))
    for i in np.flatnonzero(~lost | (years > time)):
        same, curve = group == group[i], 1.0
        for u in np.unique(years[lost & same]):
            if u <= time and u < years[i]:
                leaving = n[same & lost & (years == u)].sum()
                curve *= 1 - leaving / (leaving + n[same & (years > u)].sum())
        weights[i] = n[i] / curve
    return weights


def by_definition(table, risk, time, n, group, fold):
    """The Brier score and the AUC for death."""
    weights = inverse_weights(table, n, time, group)
    dead, scores = ((table.end == "Dead") & (table.years <= time)).to_numpy(), []
    for rows in (fold == k for k in np.unique(fold)):
        w, case, p = weights[rows], dead[rows], risk[rows]
        pairs, order = np.outer(w[case], w[~case]), np.sign(p[case, None] - p[~case])
        area = (pairs * (order + 1) / 2).sum() / pairs.sum()
        scores.append([w @ (case - p) ** 2 / n[rows].sum(), area])
    return np.mean(scores, axis=0)


def jackknife(statistic, n):
    """The estimate, and the root sum of squares of its derivatives in the log weights."""
    steps = 1e-5 * np.diag(n)
    slopes = [(statistic(n + step) - statistic(n - step)) / 2e-5 for step in steps]
    return statistic(n), np.linalg.norm(slopes, axis=0)
