"""The transition that wraps another library's fit, and checks of that fit's estimates."""

import hashlib
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import linalg

from msmodels._messages import some, warn
from msmodels.errors import MsmodelsError
from msmodels.numerics._arrays import Floats
from msmodels.numerics.inference._draws import Draws, Estimate
from msmodels.timescales._declarations import read_timescale
from msmodels.timescales._dependence import Dependence
from msmodels.transitions._parts import SINCE_START, Frame, Multiplier, Part
from msmodels.transitions._transition import BuiltInTransition, Place

#: A standard error of a log rate above this belongs to an estimate that is infinite.
_INFINITE_SE = 20.0


class ExternalTransition(BuiltInTransition):
    """Another library's fit. ``build`` gives its parts, from its timescale and its `Place`.

    It keeps no reference to the fit, which may not pickle and may later be fitted again.
    """

    def __init__(
        self,
        label: str,
        build: Callable[[str, Place], list[Part]],
        timescale: str | None,
        *,
        names: Sequence[Hashable] = (),
        params: Floats | None = None,
        cov: Floats | None = None,
        reads_columns: bool = True,
        has_time_axis: bool = True,
        duration: str | None = None,
        extras: Sequence[Multiplier] = (),
    ) -> None:
        self._label, self._build, self._timescale = label, build, read_timescale(timescale)
        self._has_time_axis, self._duration, self._extras = has_time_axis, duration, tuple(extras)
        self.timescales = [timescale] if timescale else None if reads_columns else ()
        self.params, self.cov = with_labels(params, cov, pd.Index(names))

    def __repr__(self) -> str:
        return f"{self._label} fit"

    def _parts(self, place: Place) -> list[Part]:
        parts = self._build(self._time_axis(place), place)
        return [Part(part.multipliers + self._extras, part.baseline) for part in parts]

    def _time_axis(self, place: Place) -> str:
        if self._timescale is not None:
            return self._timescale
        if self._duration in place.clocks:
            return str(self._duration)
        # Even a model's only timescale may not be the fit's: age, say, and not disease duration.
        if self._has_time_axis and place.clocks:
            raise MsmodelsError(
                f"The {self!r} does not say which clock it runs on; the model has "
                f"{some(place.clocks)}. Wrap it as ms.as_transition(fit, timescale=...), naming "
                "one of these, or a new clock that is 0 in the start rows."
            )
        return SINCE_START


def with_labels(
    params: Floats | None, cov: Floats | None, index: pd.Index
) -> tuple[pd.Series | None, pd.DataFrame | None]:
    return (
        None if params is None else pd.Series(params, index, copy=True),
        None if cov is None else pd.DataFrame(cov, index, index, copy=True),
    )


def estimate_of(params: Floats, cov: Floats | None, *more: Floats) -> Estimate:
    """Keyed by its numbers, so that a fit wrapped twice is drawn once, in any process."""
    digest = hashlib.sha256()
    for values in (params, *more) if cov is None else (params, cov, *more):
        digest.update(np.ascontiguousarray(values, dtype=float).tobytes())
    return Estimate(digest.hexdigest(), params, cov)


def as_covariance(cov: ArrayLike | None) -> Floats | None:
    """A symmetric copy of a covariance, or None if it is not one."""
    if cov is None:
        return None
    cov = np.array(cov, dtype=float)
    if not np.isfinite(cov).all() or (np.diag(cov) < -1e-12 * np.abs(cov).max(initial=0)).any():
        return None
    cov = (cov + cov.T) / 2
    np.fill_diagonal(cov, np.diag(cov).clip(0))
    return cov


def without_infinite(
    cov: Floats | None, naive: Floats | None, rows: Floats, names: Sequence[Hashable], label: str
) -> Floats | None:
    """The covariance with no variance in each direction in which the estimate is infinite.

    Libraries call such a fit converged, with a coefficient near -20 and an error of thousands.
    The directions show in the model-based covariance ``naive``, at the design's ``rows``. The
    variance of every log rate that does not move along them stays as it is.
    """
    if cov is None or naive is None or not rows.size:
        return cov
    gram = rows.T @ rows
    scale = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1.0))
    sizes, axes = np.linalg.eigh(gram / np.outer(scale, scale))
    root = scale[:, None] * axes * np.sqrt(sizes.clip(0))
    variances, axes = np.linalg.eigh(root.T @ naive @ root)
    large = variances > _INFINITE_SE**2
    steps = naive @ root @ axes[:, large] / np.sqrt(variances[large])
    steps = steps[:, np.abs(rows @ steps).max(axis=0) > _INFINITE_SE]
    if not steps.size:
        return cov
    fixed = linalg.qr((steps * scale[:, None]).T, mode="r", pivoting=True)[1][: steps.shape[1]]
    directions = steps @ np.linalg.inv(steps[fixed])
    warn_of_infinite([names[i] for i in fixed], label)
    projection = np.eye(len(cov))
    projection[:, fixed] -= directions
    projection[fixed] = 0
    return as_covariance(projection @ cov @ projection.T)


def warn_of_infinite(names: Sequence[Hashable], label: str) -> None:
    warn(
        f"In the {label} fit, {some(names)} has no finite estimate: a level, perhaps the "
        "reference, has no events. Its rate is about 0, and intervals do not draw from it. Merge "
        "levels or simplify the term."
    )


def warn_of_no_spread(label: str) -> None:
    warn(
        f"The {label} fit has robust or scaled errors of 0, as from one cluster or from rows that "
        "it fits exactly. The transition uses the model-based errors."
    )


def warn_of_aliased(names: Sequence[Hashable], label: str) -> None:
    warn(
        f"In the {label} fit, {some(names)} is aliased: other terms (or the baseline) determine "
        "it. Rates are arbitrary for rows that break that relation; take it out of the model."
    )


@dataclass(frozen=True, eq=False)
class DrawWarning(Multiplier):
    """A multiplier of 1 that carries a warning about intervals."""

    message: str
    dependence = Dependence()

    def values(self, frame: Frame, draws: Draws | None = None) -> Floats:
        return np.ones((frame.size, 1))

    def draw_warning(self) -> str:
        return self.message
