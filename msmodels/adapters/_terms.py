"""The terms of another library's design, and checks that they can be run forward in time."""

from collections.abc import Collection, Hashable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.interpolate import BSpline, CubicSpline

from msmodels._messages import some, unknown, warn
from msmodels.errors import MsmodelsError
from msmodels.inputs._columns import Data, as_covariate, level_codes
from msmodels.numerics._arrays import Floats, Ints
from msmodels.numerics._quadrature import gauss
from msmodels.numerics.inference._draws import Draws, Estimate
from msmodels.regression.base._piecewise_constant import (
    MOST_DRIFT,
    MOST_MISS,
    NEAR_END,
    design_change,
    mean_drift,
)
from msmodels.timescales._dependence import Dependence
from msmodels.transitions._parts import Frame, Multiplier
from msmodels.transitions.forms._linear import BaseTerm, DesignTerm, columns_of

_SAMPLE = 2000


class ColumnTerm(BaseTerm):
    """A column of numbers as it stands; with no column, the intercept."""

    def __init__(self, column: str | None, position: int) -> None:
        self.name = "Intercept" if column is None else column
        self.columns = frozenset(() if column is None else [column])
        self.slice = slice(position, position + 1)

    def matrix(self, data: Data, size: int) -> Floats:
        return numbers(data, self.name)[:, None] if self.columns else np.ones((size, 1))


def numbers(data: Data, name: str) -> Floats:
    try:
        return np.asarray(data[name], dtype=float)
    except (TypeError, ValueError) as error:
        raise MsmodelsError(f"Column {name!r} held numbers in the fit, but {error}.") from error


def straight_beyond(spline: BSpline | CubicSpline, x: Floats, low: float, high: float) -> Floats:
    """A SciPy spline's columns between two ends, and their tangents beyond."""
    inside = x.clip(low, high)
    basis, out = spline(inside), x != inside
    basis[out] += (x - inside)[out, None] * spline(inside[out], nu=1)
    return basis


class SeenLevels(Multiplier):
    """A multiplier of 1 that refuses the categories of a column that no row of the fit had."""

    def __init__(self, name: str, levels: Sequence[Hashable]) -> None:
        self.name, self.levels, self.dependence = name, list(levels), Dependence.on([name])

    def values(self, frame: Frame, draws: Draws | None = None) -> Floats:
        level_codes(frame[self.name], self.levels, f"Column {self.name!r}")
        return np.ones((frame.size, 1))


def unused_levels(table: pd.DataFrame, terms: Sequence[DesignTerm]) -> list[SeenLevels]:
    """Guards for categories without rows, which libraries predict as the reference level."""
    guards = []
    for name in sorted(columns_of(terms)):
        if isinstance(table[name].dtype, pd.CategoricalDtype):
            used = table[name].cat.remove_unused_categories().cat.categories
            if len(used) < len(table[name].cat.categories):
                guards.append(SeenLevels(name, used.tolist()))
    return guards


def matrix_of(terms: Sequence[DesignTerm], rows: Frame, width: int) -> Floats:
    out = np.zeros((rows.size, width))
    for term in terms:
        out[:, term.slice] = term.matrix(rows, rows.size)
    return out


def take(
    table: pd.DataFrame, terms: Sequence[DesignTerm], rows: Ints | slice = slice(None)
) -> Frame:
    """The columns that the terms read, at some rows of the fit's data."""
    names = sorted(columns_of(terms))
    for name in names:
        if name not in table:
            raise unknown("column of data", name, table.columns)
    size = len(range(len(table))[rows]) if isinstance(rows, slice) else len(rows)
    return Frame({name: as_covariate(table[name].iloc[rows]) for name in names}, size)


def spread(size: int, most: int = _SAMPLE) -> Ints:
    """Rows from all over the data."""
    return np.linspace(0, size - 1, min(size, most)).astype(np.intp)


def check_row_wise(term: DesignTerm, rows: Frame, label: str) -> None:
    """Refuse a term such as ``I(x - x.mean())``, which would be refitted on each batch of rows."""
    whole = term.matrix(rows, rows.size)
    margin = 1e-12 * np.abs(whole[np.isfinite(whole)]).max(initial=0)
    for i in spread(rows.size, 3):
        alone = term.matrix({name: values[i : i + 1] for name, values in rows.items()}, 1)
        if not np.allclose(alone, whole[i], rtol=1e-9, atol=margin, equal_nan=True):
            raise MsmodelsError(
                f"In the {label} fit, the value of {term.name} for a row depends on the other "
                "rows, so predictions would be wrong. Write the mean, knots or the like as "
                "numbers, or use center(x), and fit again."
            )


@dataclass(frozen=True, eq=False)
class PiecewiseConstant:
    """A sample of a fit's records, over whose ``lengths`` its terms were piecewise constant."""

    terms: Sequence[DesignTerm]
    rows: Frame
    lengths: Floats

    def refuse_long_records(
        self, estimate: Estimate, timescales: Collection[str], label: str
    ) -> None:
        """Refuse time-varying terms, unless the records were short."""
        width = len(estimate.params)
        for change, varying in self._changes([NEAR_END], timescales, width):
            cov = np.zeros((width, width)) if estimate.cov is None else estimate.cov
            if (drift := mean_drift(change, estimate.params, cov)) > MOST_DRIFT:
                raise MsmodelsError(
                    f"The {label} fit cannot serve as a transition: {varying} moves with the "
                    f"model's clocks, but was constant over each of the fit's rows, in which the "
                    f"log rate would move by {drift:.2f} on average ({MOST_DRIFT} is allowed). If "
                    "it is a value at entry, give it a name that is not a clock's; otherwise "
                    "split the rows and fit again."
                )

    def warn_of_long_records(self, params: Floats, timescales: Collection[str], label: str) -> None:
        """Warn if letting time run changes the expected events, each row counting alike."""
        nodes, weights = gauss(3)
        changes = list(self._changes(nodes.tolist(), timescales, len(params)))
        with np.errstate(over="ignore"):
            ratios = [np.exp(change @ params).mean() for change, _ in changes]
        if changes and abs(miss := weights @ ratios - 1) > MOST_MISS:
            warn(
                f"The {label} fit held {changes[-1][1]} constant over each row, but prediction "
                f"lets the clocks run. If they were read at each row's start, the expected events "
                f"then miss the observed by {miss:+.0%}. Split the rows more finely, or fit "
                "unsplit records with ms.poisson."
            )

    def _changes(
        self, shares: Sequence[float], timescales: Collection[str], width: int
    ) -> Iterator[tuple[Floats, str]]:
        """The change in the design after each share of the records, and the terms that changed."""
        varying = [term for term in self.terms if term.dependence.varies(timescales)]
        if not varying or not self.rows.size:
            return
        running = self.rows.keys() & set(timescales)
        for share in shares:
            later = {name: numbers(self.rows, name) + share * self.lengths for name in running}
            change = design_change(varying, self.rows, self.rows | later, self.rows.size, width)
            change = np.nan_to_num(change)
            yield change, some(t.name for t in varying if (np.abs(change[:, t.slice]) > 1e-9).any())
