"""From the totals of a quantity to its errors and limits: by the delta method, or from draws."""

from collections.abc import Callable, Iterable

import numpy as np

from msmodels.numerics._arrays import Floats
from msmodels.numerics.inference._bands import critical_value
from msmodels.numerics.inference._intervals import limits_within, normal_quantile
from msmodels.numerics.inference._percentiles import spread
from msmodels.numerics.parallel._chunks import stream
from msmodels.prediction.setup._study import Study
from msmodels.prediction.setup._totals import STEP, Totals
from msmodels.reporting._shares import Band, Columns


def summarise(
    totals: Totals[Floats], study: Study, band: Band | None, warn: Callable[[str], None]
) -> Columns:
    """Each (groups, ...). For a band, the last two axes are the times and the states."""
    estimate, ci = totals.estimate[0], study.ci if band is None else band.level
    columns = {"estimate": estimate}
    with np.errstate(invalid="ignore"):
        if ci is not None and totals.perturbed is not None:
            deviations = (totals.perturbed - estimate) / STEP
            se = np.where(np.isfinite(estimate), np.linalg.norm(deviations, axis=0), np.nan)
            lower, upper = limits_within(estimate, se, ci, *totals.within)
            columns |= {"se": se, "lower": lower, "upper": upper}
        elif ci is not None:
            draws = _denoised(totals, warn) if len(totals.draws) else np.stack([estimate] * 2)
            columns |= spread(draws, ci, estimate if study.uncertainty.has_jumps else None)
            deviations = draws - draws.mean(axis=0)
        if band is not None:
            wider = columns["se"] * _widening(deviations, band)
            lower, upper = limits_within(estimate, wider, band.level, *totals.within)
            # Skewed draws may reach further on one side than a normal band does.
            columns["lower"] = np.minimum(lower, columns["lower"])
            columns["upper"] = np.maximum(upper, columns["upper"])
        if count := len(totals.replicates):
            squares = ((totals.replicates - estimate) ** 2).sum(axis=0)
            columns["simulation_se"] = np.sqrt(squares * count / (count - 1))
    return columns


def _widening(deviations: Floats, band: Band) -> Floats:
    """For each curve, the width of its band over that of its pointwise limits."""
    curves = np.moveaxis(deviations, (0, -2), (-2, -1))
    critical = np.empty(curves.shape[:-2])
    for place in np.ndindex(critical.shape):
        critical[place] = critical_value(curves[place], band.level, stream(band.seed))
    return critical[..., None, :] / normal_quantile(band.level)


def _denoised(totals: Totals[Floats], warn: Callable[[str], None]) -> Floats:
    """The draws, shrunk by the share of their variance that is due to chance lives."""
    estimate, drawn = totals.estimate[0], totals.draws
    noise, total = ((totals.half_draws - drawn) ** 2).mean(axis=0), drawn.var(axis=0, ddof=1)
    noisy = np.isfinite(total) & (total > 1e-18) & (noise > 0)
    if not noisy.any():
        return drawn
    share = np.divide(noise, total, out=np.zeros(total.shape), where=noisy)
    if np.median(share[noisy]) > 0.8:
        warn(
            "Noise in the draws swamps the parameters' uncertainty, so the intervals are "
            "imprecise and probably too wide. Raise n, the lives for each start row."
        )
    # A variance too small to be told from the noise is not taken for none.
    kept = np.fmin(np.fmax(1 - share, 2 * share / np.sqrt(len(drawn))), 1)
    shrunk = estimate + (drawn - drawn.mean(axis=0)) * np.sqrt(kept)
    low, high = np.minimum(drawn.min(axis=0), estimate), np.maximum(drawn.max(axis=0), estimate)
    return np.where(noisy, np.clip(shrunk, low, high), drawn)


def joined(parts: Iterable[Columns]) -> Columns:
    """Those of batches of groups, as one."""
    every = list(parts)
    return {name: np.concatenate([part[name] for part in every]) for name in every[0]}
