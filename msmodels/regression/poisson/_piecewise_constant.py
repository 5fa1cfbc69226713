"""Whether a split fit still holds once its terms are let run in continuous time."""

from dataclasses import replace

import numpy as np

from msmodels._messages import some
from msmodels.errors import MsmodelsError
from msmodels.numerics._arrays import Floats
from msmodels.regression.base._piecewise_constant import MOST_MISS
from msmodels.regression.poisson._fitted import Link
from msmodels.regression.poisson._predictor import Predictor
from msmodels.regression.poisson._quadrature import Mesh, between_breakpoints
from msmodels.regression.poisson._records import Records, spread

_FIRST_SAMPLE, _LARGEST_SAMPLE = 2000, 1_000_000


def piecewise_constant_warning(
    predictor: Predictor, link: Link, params: Floats, records: Records, name: str
) -> str | None:
    """A warning if the events expected in continuous time miss those observed by over 5%."""
    if not predictor.moving:
        return None
    try:
        ratio = _ratio(predictor, link, np.append(params, 1.0), records)
    except MsmodelsError:  # A record runs into a level in which none starts.
        ratio = np.nan
    if abs(ratio - 1) <= MOST_MISS:
        return None
    observed = records.weights[records.event].sum()
    finding = (
        f"expects about {ratio * observed:,.0f} events in continuous time, where {observed:,.0f} "
        f"were observed ({ratio - 1:+.1%})"
        if np.isfinite(ratio)
        else "cannot be evaluated along the whole of its own records"
    )
    return (
        f"The Poisson fit of {name} {finding}. It held {some(t.name for t in predictor.moving)} "
        "at each record's start, but prediction lets them run. Fit it with exact=True (no split "
        "is needed), or split more finely where the rate changes fast."
    )


def _ratio(predictor: Predictor, link: Link, coef: Floats, records: Records) -> float:
    """Running against frozen expected events, from ever larger samples until that is clear."""
    size, time = _FIRST_SAMPLE, np.cumsum(records.duration * records.weights)
    while True:
        part = records
        if size < len(records):
            part = records.take(np.searchsorted(time, spread(size, time[-1]), side="right"))
            part = replace(part, weights=1 / part.duration)
        with np.errstate(all="ignore"):
            frozen, running = _expected(predictor, link, coef, part)
            ratio = float(running.sum() / frozen.sum())
            se = np.linalg.norm(running - ratio * frozen) / frozen.sum()
        miss = abs(ratio - 1)
        clear = miss + 4 * se < MOST_MISS or (miss - 4 * se > MOST_MISS and se < 0.1 * miss)
        if clear or not np.isfinite(ratio) or size >= min(len(records), _LARGEST_SAMPLE):
            return ratio
        size *= 5


def _expected(
    predictor: Predictor, link: Link, coef: Floats, records: Records
) -> tuple[Floats, Floats]:
    steady, every = predictor.steady_part(records, coef), np.arange(len(records))

    def rate(owner: np.ndarray, elapsed: Floats) -> Floats:
        value = predictor.moving_part(records, owner, elapsed, coef[:, None])[0] + steady[owner]
        return link.rate(value) * records.weights[owner]

    owner, left, right = between_breakpoints(predictor, records)
    owner, elapsed, weights = Mesh(owner, left, right - left, np.full(len(owner), 2)).nodes()
    running = np.bincount(owner, rate(owner, elapsed) * weights, len(records)).astype(float)
    return rate(every, np.zeros(len(records))) * records.duration, running
