"""The penalties of ``Ps`` terms, and their weights by REML."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from msmodels.errors import MsmodelsError
from msmodels.formula._design import Design
from msmodels.formula._term import Term
from msmodels.formula.splines._basis import Spline
from msmodels.numerics._arrays import Bools, Floats, Ints

#: How far a log weight may go from where penalty and information are of a size.
_LOWEST, _HIGHEST = -12.0, 16.0


@dataclass(frozen=True)
class Penalty:
    """One curve's roughness, as a quadratic form in all the coefficients."""

    matrix: Floats
    rank: int


def penalties(design: Design) -> list[Penalty]:
    """One for each curve: ``Ps(x):g`` has one for each column of g, smoothed by itself."""
    smoothed = set(design.penalised)
    return [p for term in design.terms for p in _of_term(term, smoothed, len(design.names))]


def _of_term(term: Term, smoothed: set[str], size: int) -> Iterator[Penalty]:
    for spline, curve in curves(term, smoothed):
        matrix = np.zeros((size, size))
        matrix[np.ix_(curve, curve)] = spline.penalty()
        yield Penalty(matrix, len(curve) - 1)


def curves(term: Term, smoothed: Collection[str]) -> Iterator[tuple[Spline, Ints]]:
    """Each penalised curve of a term, with its columns in the design."""
    start = term.slice.start
    for product in term.products:
        widths = [f.width if coding is None else coding.shape[1] for f, coding in product]
        columns = start + np.arange(np.prod(widths, dtype=int)).reshape(widths, order="F")
        start += columns.size
        places = [i for i, (factor, _) in enumerate(product) if factor.name in smoothed]
        if not places:
            continue
        spline = product[places[0]][0].expression.spline
        if len(places) > 1 or spline is None or not spline[0].penalised:
            raise MsmodelsError(
                f"The term {term.name} cannot be penalised. Ps(x) may stand alone, or in an "
                "interaction such as Ps(x):group with anything but another Ps."
            )
        for curve in np.moveaxis(columns, places[0], -1).reshape(-1, widths[places[0]]):
            yield spline[0], curve


def leading_components(spline: Spline, cov: Floats, edf: float) -> Floats:
    """As rows, the combinations of a curve's coefficients that its effective df stand for.

    The penalty has shrunk the others to nearly 0, so they would only dilute a test. They are the
    leading eigenvectors of the curve's covariance, whose rank is rounded up.
    """
    places = np.interp(np.linspace(0, 1, 200), np.linspace(0, 1, len(spline.knots)), spline.knots)
    basis = spline(places)
    root = np.linalg.qr(basis - basis.mean(axis=0)).R
    rank = int(np.clip(np.ceil(edf - 0.05), 1, len(cov)))
    return np.linalg.eigh(root @ cov @ root.T)[1][:, -rank:].T @ root


def balanced(found: list[Penalty], information: Floats) -> list[Penalty]:
    """The penalties, each scaled to the information on its curve."""
    sizes = [np.diag(information)[np.diag(p.matrix) > 0].sum() / np.trace(p.matrix) for p in found]
    return [Penalty(p.matrix * (s or 1.0), p.rank) for p, s in zip(found, sizes, strict=True)]


def square_root(found: list[Penalty], log_weights: Floats, size: int) -> Floats:
    """R such that R'R is the total.

    A heavy penalty on a nearly straight curve is a small sum of large parts that cancel. As a sum
    of squares it has no rounding noise for Newton's method to stall on.
    """
    rows = [np.zeros((0, size))]
    for penalty, log_weight in zip(found, log_weights, strict=True):
        scale = np.sqrt(np.abs(np.diag(penalty.matrix)))
        divisor = np.where(scale > 0, scale, 1.0)
        values, vectors = np.linalg.eigh(penalty.matrix / np.outer(divisor, divisor))
        curved = slice(size - penalty.rank, size)
        sizes = np.sqrt(np.exp(log_weight) * values[curved].clip(0))
        rows.append((vectors[:, curved] * sizes).T * scale)
    return np.vstack(rows)


def reml(
    found: list[Penalty],
    start: Floats,
    information: Floats,
    target: Floats,
    free: Bools,
    search: bool = True,
) -> Floats:
    """The log weights that maximise the restricted likelihood, were the likelihood quadratic.

    That quadratic is ``target @ b - b @ information @ b / 2``, in the ``free`` coefficients.
    Without ``search``, the maximum nearest to ``start`` will do.
    """
    from scipy.optimize import minimize

    total = np.tensordot(np.exp(start), [p.matrix for p in found], axes=1)
    scale = 1 / np.sqrt(np.diag(information + total)[free])
    block, outer = np.ix_(free, free), np.outer(scale, scale)
    matrices = np.array([p.matrix[block] * outer for p in found])
    ranks = np.array([p.rank for p in found])
    information, target = information[block] * outer, target[free] * scale
    identity = np.eye(len(target))
    # Measured from the present estimate, the criterion has no large part to cancel.
    here = np.linalg.solve(information + np.tensordot(np.exp(start), matrices, 1), target)
    slope = target - information @ here

    def criterion(log_weights: Floats) -> tuple[float, Floats]:
        weighted = matrices * np.exp(log_weights)[:, None, None]
        penalty = weighted.sum(axis=0)
        factor = linalg.cho_factor(information + penalty + 1e-13 * identity)
        inverse, score = linalg.cho_solve(factor, identity), slope - penalty @ here
        step = inverse @ score
        value = here @ penalty @ here - step @ score - ranks @ log_weights
        gradient = weighted @ (here + step) @ (here + step) + (weighted * inverse).sum(axis=(1, 2))
        return value + 2 * np.log(np.diag(factor[0])).sum(), gradient - ranks

    bounds = [(_LOWEST, _HIGHEST)] * len(found)
    options = {"gtol": 1e-5, "ftol": 1e-13}
    # The criterion is flat towards a straight line, so one start could leave a weight stuck there.
    ends = [
        minimize(criterion, x, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        for x in (start, np.full(len(found), -3.0), np.full(len(found), 4.0))[: 3 if search else 1]
    ]
    best = min(ends, key=lambda end: end.fun).x
    for j in range(len(best)):
        straight = np.where(np.arange(len(best)) == j, _HIGHEST, best)
        if criterion(straight)[0] < criterion(best)[0] + 1e-5:
            best = straight
    return best
