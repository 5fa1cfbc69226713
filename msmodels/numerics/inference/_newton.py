"""Newton's method for log-likelihoods, aware of what is not estimable.

statsmodels spreads an effect over aliased columns, and calls a coefficient on its way to minus
infinity converged. Here an aliased column is fixed at 0, as R leaves it out, and both kinds of
direction are reported and kept out of the covariance.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from msmodels.errors import MsmodelsError
from msmodels.numerics._arrays import Bools, Floats

#: The log-likelihood, score and information. Outside the domain, a value that is not finite.
Evaluation = tuple[float, Floats, Floats]

DECREMENT = 1e-13
_ROUNDING = 1e-13
_HALVINGS = 40
#: An infinite estimate shows only after about so many steps.
_CHASE = 15
#: From so many coefficients on, it pays to leap over the many steps towards an infinite estimate.
_WIDE = 100


@dataclass(frozen=True)
class Solution:
    """Where the search ended."""

    params: Floats
    llf: float
    information: Floats
    #: The inverse information, with a zero row for each direction that is not estimable.
    cov: Floats
    #: Columns that earlier ones determine. They are fixed at 0.
    aliased: Bools
    #: Coefficients that have no finite estimate.
    unbounded: Bools
    #: As columns, the directions in which the likelihood is flat or monotone.
    not_estimable: Floats
    converged: bool
    iterations: int
    #: The last step, which shows what was still changing.
    step: Floats


def maximise(
    evaluate: Callable[[Floats], Evaluation],
    start: Floats,
    *,
    unit: float = 1.0,
    squares: Floats | None = None,
    yardstick: Floats | None = None,
    first: Evaluation | None = None,
    max_iterations: int = 100,
    tol: float = DECREMENT,
) -> Solution:
    """Maximise from ``start``, halving any step that does not climb.

    ``unit`` is the typical weight of a record. ``squares`` gives the size of the sums behind
    the information's diagonal, if that is a difference of sums. ``first`` is ``evaluate(start)``
    if known. An aliased column's start value is handed to the columns that determine it.
    A start near the maximum needs a ``yardstick``: a typical information, to tell what vanishes.
    The last step is the first whose squared length, in standard errors, is below ``tol``.
    """
    params = np.array(start, dtype=float)
    llf, score, information = first or evaluate(params)
    if not _finite((llf, score, information)):
        raise MsmodelsError(
            "The likelihood is not finite at the starting values. Look for very large values in "
            "the terms, weights or offset, and rescale them."
        )
    initial = information if yardstick is None else yardstick
    squares = np.abs(np.diag(initial)) if squares is None else squares
    free = independent_columns(initial, squares)
    flat = _flat_directions(initial, free)
    params -= flat @ params[~free]
    active, converged, slow, previous = free, False, False, np.inf
    step, iterations = np.zeros_like(params), 0
    while True:
        sizes = np.maximum(squares, np.diag(information))
        active = independent_columns(information, sizes, among=free)
        step = _solve(information, active, score)
        decrement = float(step @ score)
        if decrement <= DECREMENT * unit:
            # Newton's method gains digits slowly only where it chases an infinite estimate.
            converged, slow = True, slow or decrement > 0.05 * previous
            break
        if iterations >= max_iterations:
            break
        length = 1.0
        # On the way to infinity each step divides the decrement by e.
        chasing = decrement < 1e-3 * unit and abs(decrement / previous - 1 / np.e) < 0.005
        if chasing and not slow and len(params) >= _WIDE:
            slow, length = True, max(1.0, np.log(decrement / (10 * DECREMENT * unit)))
        climbed = _climb(evaluate, params, length * step, llf)
        if climbed is None:
            break
        params, (llf, score, information) = climbed
        # A loose tolerance must not hide the slow chase of an infinite estimate.
        done = decrement <= tol * unit and decrement <= 0.05 * previous < np.inf
        previous, iterations = decrement, iterations + 1
        if done:
            converged, step = True, 0 * step
            break
    monotone, fixed = np.zeros((len(params), 0)), np.zeros(len(params), dtype=bool)
    # Where a search was cut short, the curvature says nothing of the maximum.
    cut_short = not converged and iterations >= max_iterations and iterations < _CHASE
    if slow or (not cut_short and (yardstick is not None or (active != free).any())):
        monotone, fixed = _monotone_directions(initial, information, free)
    sizes = np.maximum(squares, np.diag(information))
    cov = _inverse(information, independent_columns(information, sizes, among=free & ~fixed))
    if converged and not fixed.any():
        params = params + step
    return Solution(
        params=params,
        llf=float(llf),
        information=information,
        cov=cov,
        aliased=~free,
        unbounded=np.abs(monotone).sum(axis=1) > 0,
        not_estimable=np.hstack([flat, monotone]),
        converged=converged and bool(fixed.any() or (active == free).all()),
        iterations=iterations,
        step=step,
    )


def independent_columns(
    gram: Floats, squares: Floats | None = None, among: Bools | None = None
) -> Bools:
    """The columns that earlier ones do not determine, from their cross-products."""
    size = len(gram)
    scale = np.sqrt(np.diag(gram) if squares is None else squares)
    kept = (scale > 0) if among is None else (scale > 0) & among
    scale = np.where(kept, scale, 1.0)
    scaled = gram / np.outer(scale, scale)
    kept &= np.diag(scaled) > _ROUNDING
    whitener = np.zeros((size, size))  # the inverse Cholesky factor of the columns kept so far
    columns = np.flatnonzero(kept)
    leading = _leading_whitener(scaled[np.ix_(columns, columns)])
    if len(leading) == len(columns):
        return kept
    whitener[np.ix_(columns[: len(leading)], columns[: len(leading)])] = leading
    for j in columns[len(leading) :]:
        projection = whitener[:j, :j] @ scaled[:j, j]
        coefficients = projection @ whitener[:j, :j]
        rest = scaled[j, j] - projection @ projection
        # What rounding can leave grows with the size of the parts that cancel.
        kept[j] = rest > _ROUNDING * (1 + np.abs(coefficients).sum()) ** 2
        if kept[j]:
            whitener[j, : j + 1] = np.append(-coefficients, 1.0) / np.sqrt(rest)
    return kept


def _leading_whitener(gram: Floats) -> Floats:
    """The inverse Cholesky factor of the columns before the first that may be dependent."""
    factor, failed = linalg.lapack.dpotrf(gram, lower=True) if len(gram) else (gram, 1)
    if failed:
        return _leading_whitener(gram[: failed - 1, : failed - 1]) if failed > 1 else gram[:0, :0]
    whitener = linalg.lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]
    count = np.argmin(np.append(np.abs(whitener).sum(axis=1) < _ROUNDING**-0.5, False))
    return whitener[:count, :count]


def _finite(evaluation: Evaluation) -> bool:
    return all(np.isfinite(part).all() for part in evaluation)


def _climb(
    evaluate: Callable[[Floats], Evaluation], params: Floats, step: Floats, llf: float
) -> tuple[Floats, Evaluation] | None:
    for halvings in range(_HALVINGS):
        trial = params + step / 2**halvings
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            evaluation = evaluate(trial)
        if evaluation[0] >= llf - 1e-11 * abs(llf) and _finite(evaluation):
            return trial, evaluation
    return None


def _solve(information: Floats, kept: Bools, right: Floats) -> Floats:
    """The inverse among the kept columns, with 0 elsewhere, times ``right``."""
    solved = np.zeros_like(right)
    if kept.any():
        factor = linalg.cho_factor(information[np.ix_(kept, kept)], check_finite=False)
        solved[kept] = linalg.cho_solve(factor, right[kept], check_finite=False)
    return solved


def _inverse(information: Floats, kept: Bools) -> Floats:
    inverse = _solve(information, kept, np.eye(len(kept)))
    return (inverse + inverse.T) / 2


def _flat_directions(information: Floats, free: Bools) -> Floats:
    """Each aliased column, less the mix of free columns that equals it."""
    if free.all():
        return np.zeros((len(free), 0))
    directions = -_inverse(information, free) @ information[:, ~free]
    sizes = np.abs(directions) * np.sqrt(np.abs(np.diag(information)))[:, None]
    directions[sizes <= 1e-9 * sizes.max(axis=0)] = 0
    return directions + np.eye(len(free))[:, ~free]


def _monotone_directions(initial: Floats, final: Floats, free: Bools) -> tuple[Floats, Bools]:
    """The directions in which the information has vanished, and a coefficient to fix for each."""
    block, scale = np.ix_(free, free), np.sqrt(np.diag(initial)[free])
    outer = np.outer(scale, scale)
    left, vectors = linalg.eigh(final[block] / outer, initial[block] / outer)
    vectors = vectors[:, left < np.clip(100 * left[0], 1e-8, 1e-5)]
    count = vectors.shape[1]
    directions, fixed = np.zeros((len(free), count)), np.zeros(len(free), dtype=bool)
    if count:
        pivots = linalg.qr(vectors.T, mode="r", pivoting=True)[1][:count]
        vectors = vectors @ np.linalg.inv(vectors[pivots])
        directions[free] = (
            np.where(np.abs(vectors) > 1e-5, vectors, 0) * scale[pivots] / scale[:, None]
        )
        fixed[np.flatnonzero(free)[pivots]] = True
    return directions, fixed
