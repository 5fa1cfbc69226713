"""Read a model's ``offset=``: a column, an expression, a number or an array."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from msmodels.errors import MsmodelsError
from msmodels.formula._design import BARE_FUNCTIONS, Offset, offset_formula
from msmodels.numerics._arrays import Floats
from msmodels.regression.base._model import build_design
from msmodels.regression.base._sample import Sample


def offset_formulas(offset: Any, available: Collection[str]) -> list[str]:
    """Its formula, if it is a column or an expression. Other values go to `select`."""
    return [offset_formula(offset, available)] if isinstance(offset, str) else []


def read_offset(
    offset: Any, sample: Sample, env: Mapping[str, object], exact: bool, function: str
) -> tuple[Sample, Offset | None, str]:
    """The sample with the offset at each record's start, its form for new rows, and its label."""
    known = None
    if isinstance(offset, str):
        formula = offset_formula(offset, sample.available)
        known = Offset(build_design(formula, sample, {**BARE_FUNCTIONS, **env}, exact=exact))
        factor = known.terms[0].factors[0]
        if factor.levels is not None or factor.width != 1:
            raise MsmodelsError(f"The offset {offset!r} must give one number for each record.")
        # Models are compared by the offset at each record's start.
        sample = replace(sample, offset=known.values(sample.starts, sample.size))
    elif offset is not None:
        known = Offset(constant=float(offset) if isinstance(offset, Real) else None)
    if sample.offset is not None:
        _refuse_log_time(sample.offset, sample.duration, function)
    return sample, known, str(offset) if known and known.known else "given values"


def _refuse_log_time(offset: Floats, duration: Floats, function: str) -> None:
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = np.log(duration)
        if np.ptp(logs) > 1e-6 and np.ptp(offset - logs) < 1e-9:
            raise MsmodelsError(
                f"The offset is the log of the time at risk, which {function} accounts for "
                "already. Leave it out."
            )
