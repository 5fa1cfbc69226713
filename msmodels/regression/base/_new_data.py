"""Read the rows that a fit is asked to predict for, and lay out the tables it answers with."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from msmodels._messages import some
from msmodels.errors import MsmodelsError
from msmodels.formula._design import Design
from msmodels.formula._term import Term
from msmodels.inputs._table import as_table
from msmodels.inputs._times import with_dates_as_years
from msmodels.numerics._arrays import Floats
from msmodels.numerics.inference._intervals import normal_quantile
from msmodels.regression.base._fitted import Fitted


def as_rows(rows: Any, fitted: Fitted, name: str = "new") -> pd.DataFrame:
    """A table, one of its rows, or a dict in which single values serve all rows."""
    known = dict.fromkeys(fitted.layout.timescales) | dict(fitted.ranges)
    return with_dates_as_years(as_table(rows, name, one_row=True, unique=False), known)


def require_columns(frame: pd.DataFrame, needed: Iterable[str]) -> None:
    if absent := sorted(set(needed) - set(frame.columns)):
        raise MsmodelsError(
            f"The fit needs the column {some(absent, 12)}, which the new rows lack. They have: "
            f"{some(frame.columns, 12) or 'no columns'}."
        )


def design_rows(design: Design, frame: pd.DataFrame, terms: Iterable[Term] | None = None) -> Floats:
    """The design at new rows, with 0 in the columns of any terms left out."""
    terms = list(design.terms if terms is None else terms)
    require_columns(frame, (name for term in terms for name in term.columns))
    rows, data = np.zeros((len(frame), len(design.names))), frame.reset_index(drop=True)
    for term in terms:
        rows[:, term.slice] = term.matrix(data, len(frame))
    return rows


def paired(new: pd.DataFrame, reference: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Two frames with the same index and columns; the reference is as ``new`` where silent."""
    if len(new) == 1 and len(reference) != 1:
        new = new.iloc[np.zeros(len(reference), dtype=int)].set_axis(reference.index)
    elif len(reference) == 1:
        reference = reference.iloc[np.zeros(len(new), dtype=int)]
    elif len(new) != len(reference):
        raise MsmodelsError(
            f"new has {len(new):,} rows and reference {len(reference):,}. Give one reference "
            "row, or one for each new row."
        )
    require_columns(new, reference.columns)
    second = new.copy()
    for name in reference.columns:
        second[name] = reference[name].array
    return new, second


def exp_interval(
    log_estimate: ArrayLike, se: ArrayLike, index: pd.Index, ci: float
) -> pd.DataFrame:
    """Estimates and limits from the log scale."""
    centre, margin = np.asarray(log_estimate), normal_quantile(ci) * np.asarray(se)
    with np.errstate(over="ignore"):
        values = np.exp([centre, centre - margin, centre + margin])
    return pd.DataFrame(values.T, index, ["estimate", "lower", "upper"])
