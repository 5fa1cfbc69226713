"""Where the excess over a background is 0, and steps on a likelihood that is not concave."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import compress

import numpy as np
import pandas as pd
from scipy import linalg

from msmodels._messages import some, warn
from msmodels.formula._design import Design
from msmodels.formula._starts import RecordStarts
from msmodels.lexis.records._selection import describe
from msmodels.numerics._arrays import Bools, Column, Floats
from msmodels.numerics.inference._newton import Solution, independent_columns
from msmodels.regression.base._sample import GOLDEN, Sample, WeightedRecords, spread
from msmodels.regression.poisson._population import PopulationRecords
from msmodels.regression.poisson._predictor import Predictor
from msmodels.reporting._groups import labels

#: Shares of the missing information to take off, from Newton's method down to the EM gradient.
_SHARES = (1.0, 0.99, 0.9, 0.7, 0.4, 0.0)
#: The most that a step may lower the log excess: far down, the likelihood is too flat to return.
_LONGEST_FALL = 3.0
#: An excess below this share of the overall rate counts as none.
NO_EXCESS = 1e-7
_MOMENTS, _FEW_VALUES = 20_000, 12


def climbing_information(
    complete: Floats, missing: Floats, score: Floats, rows: Floats, sizes: Floats
) -> tuple[Floats, bool]:
    """The observed information if Newton's step with it is safe, else more; and which it is.

    ``complete`` would be the information if the cause of each death were known. ``rows`` has the
    design at moments with some excess, and ``sizes`` a typical diagonal of ``complete``.
    """
    if not np.isfinite(complete).all() or not np.isfinite(score).all():
        return complete, False
    free = independent_columns(complete, np.maximum(sizes, np.diag(complete)))
    for share in _SHARES if free.any() else ():
        information = complete - share * missing
        try:
            factor = linalg.cho_factor(information[np.ix_(free, free)])
        except linalg.LinAlgError:
            continue
        change = linalg.cho_solve(factor, score[free]) @ rows[free]
        if change.min(initial=0) > -_LONGEST_FALL:
            np.fill_diagonal(information, np.diag(information).clip(0))
            return information, share == 1
    return complete, not free.any()


def excess_events(
    records: PopulationRecords, predictor: Predictor, params: Floats
) -> WeightedRecords:
    """The records with only as many of their events as the fit puts down to the excess."""
    assert records.background is not None
    own = np.exp(predictor.constant_part(records, np.append(params, 1.0)))[records.event]
    total = np.cumsum(own / (own + records.background[records.event]))
    event = records.event.copy()
    event[records.event] = np.diff(np.rint(total), prepend=0) > 0
    return replace(records, event=event)


def warn_of_no_excess(solution: Solution, sample: Sample, design: Design, exact: bool) -> None:
    """Say where it is that infinite estimates put the excess at 0."""
    rows = spread(_MOMENTS, sample.size).astype(np.intp)
    frame = sample.at(rows, exact * (0.01 + 0.98 * (GOLDEN * np.arange(len(rows)) % 1)))
    data = frame if exact else RecordStarts(frame, tuple(sample.layout.timescales))
    overall = sample.event.sum() / sample.duration.sum()
    terms = [term for term in design.terms if solution.unbounded[term.slice].any()]
    log_excess = sum(t.dot(data, len(rows), solution.params[t.slice, None]) for t in design.terms)
    none = np.ravel(log_excess) < np.log(NO_EXCESS * overall)
    place = " in some records"
    if none.mean() > 0.99 and solution.unbounded.all():
        place = " throughout"
    elif none.any():
        values: dict[str, Column] = {}
        for factor in (factor for term in terms for factor in term.factors):
            if factor.levels:
                levels = labels(factor.levels)
                values[factor.name] = pd.Categorical.from_codes(
                    factor.codes(data, len(rows)), levels
                )
            else:
                values |= {
                    name: frame[name].array for name in sorted(factor.dependence.columns or ())
                }
        place = (
            f" where {places}"
            if (places := "; ".join(_places(pd.DataFrame(values), none)))
            else place
        )
    warn(
        f"In the fit of {describe(sample.transitions)}, the observed rate lies below the "
        f"population's{place}, so that the excess tends to zero. The estimate of "
        f"{some(compress(design.names, solution.unbounded), 8)} is infinite, has no interval and "
        "is not drawn for predictions. Merge levels or end the follow-up sooner; or give the "
        "table as offset=, for a ratio may be below 1."
    )


def _places(frame: pd.DataFrame, none: Bools) -> Iterator[str]:
    """Values of single columns at which there is no excess; else their combinations."""
    found = False
    for name, column in frame.items():
        inside, outside = column[none], column[~none]
        if column.dtype.kind != "f" or column.nunique() <= _FEW_VALUES:
            if len(levels := inside[~inside.isin(outside)].unique()):
                found = True
                yield f"{name} = {some(levels)}"
        elif not outside.between(inside.min(), inside.max()).any():
            found = True
            yield f"{name} is from about {_short(inside.min())} to {_short(inside.max())}"
    if not found and len(frame.columns) > 1 and len(cells := frame[none].drop_duplicates()) <= 3:
        for cell in cells.to_dict("records"):
            yield " and ".join(f"{name} = {some([value])}" for name, value in cell.items())


def _short(value: float) -> str:
    return f"{value:.0f}" if abs(value) >= 100 else f"{value:.2g}"
