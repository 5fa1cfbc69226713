"""The Brier score and the AUC of one state at one time, with each person's influence on them.

Errors are the infinitesimal jackknife's: they allow for the estimation of the censoring curve,
and take the predictions as given.
"""

import numpy as np

from msmodels.numerics._arrays import Bools, Floats, Ints
from msmodels.scoring._outcomes import Outcome

#: An estimate, and each person's influence on it.
Score = tuple[float, Floats]


def brier(loss: Floats, outcome: Outcome, weight: Floats, folds: list[Ints]) -> Score:
    """The weighted mean of the squared errors in each fold, averaged over the folds."""
    slopes, sizes = np.zeros((2, len(loss)))
    for rows in folds:
        total = weight[rows].sum() * len(folds)
        slopes[rows] = outcome.weight[rows] * loss[rows] / total
        sizes[rows] = weight[rows] / weight[rows].sum() * slopes[rows].sum()
    return float(slopes.sum()), outcome.influence(slopes) - sizes


def auc(risk: Floats, case: Bools, outcome: Outcome, folds: list[Ints]) -> Score:
    """The chance that a case has a higher risk than a control, over the folds that have both."""
    slopes, areas = np.zeros(len(risk)), []
    for rows in folds:
        weight, is_case = outcome.weight[rows], case[rows]
        rank = np.unique(risk[rows].round(13), return_inverse=True)[1]  # not split by rounding
        cases, controls = (np.bincount(rank, weight * x).astype(float) for x in (is_case, ~is_case))
        if not (cases.any() and controls.any()):
            continue
        below, above = _share_below(controls), 1 - _share_below(cases)
        area = cases @ below / cases.sum()
        as_case, as_control = (below - area) / cases.sum(), (above - area) / controls.sum()
        slopes[rows] = weight * np.where(is_case, as_case[rank], as_control[rank])
        areas.append(area)
    if not areas:
        return np.nan, np.full(len(risk), np.nan)
    return float(np.mean(areas)), outcome.influence(slopes / len(areas))


def _share_below(weights: Floats) -> Floats:
    """Ties count a half."""
    return (np.cumsum(weights) - weights / 2) / weights.sum()
