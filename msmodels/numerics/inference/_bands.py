"""How many standard errors wide a band must be, to hold a whole curve."""

from collections.abc import Iterable

import numpy as np

from msmodels.numerics._arrays import Floats
from msmodels.numerics.inference._intervals import normal_quantile

#: Enough to fix a band's width to about 1%.
_PATHS = 5000
# Of a curve's largest error. What is smaller is rounding.
_NO_ERROR = 1e-6


def critical_values(paths: Iterable[Floats], se: Floats, level: float) -> Floats:
    """For each curve, the quantile of its largest standardised deviation.

    ``paths`` are runs (paths, times, curves) of normal deviations, whose errors are ``se``.
    """
    se = np.nan_to_num(se, posinf=0.0)
    scale = 1 / np.where(se > _NO_ERROR * se.max(axis=0), se, np.inf)
    largest = np.concatenate([np.nan_to_num(np.abs(run) * scale).max(axis=1) for run in paths])
    single = np.count_nonzero(scale, axis=0) < 2
    return np.maximum(np.quantile(largest, level, axis=0) * ~single, normal_quantile(level))


def critical_value(deviations: Floats, level: float, generator: np.random.Generator) -> float:
    """For one curve, whose covariance is the sum of the squares of deviations (sources, times)."""
    root = np.asarray(np.linalg.qr(np.nan_to_num(deviations, posinf=0.0, neginf=0.0), mode="r"))
    if root.shape[1] < 2 or not root.any():
        return normal_quantile(level)
    paths = (
        (generator.standard_normal((_PATHS // 5, len(root))) @ root)[..., None] for _ in range(5)
    )
    return float(critical_values(paths, np.linalg.norm(root, axis=0)[:, None], level)[0])
