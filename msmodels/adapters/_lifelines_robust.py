"""The robust covariance of a parametric fit, of which lifelines keeps only the standard errors.

Those are wrong unless the parameters' names are in alphabetical order, which the generalized
gamma's are not. With the fit's rows, the whole sandwich is made again.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from lifelines.fitters import ParametricRegressionFitter
from lifelines.utils import CensoringType

from msmodels._messages import unknown, warn
from msmodels.adapters._lifelines_design import parameter_slices, with_errors
from msmodels.adapters._terms import matrix_of, take
from msmodels.errors import MsmodelsError
from msmodels.numerics._arrays import Floats
from msmodels.numerics.inference._sandwich import sandwich
from msmodels.transitions.forms._linear import DesignTerm

_Terms = Mapping[str, Sequence[DesignTerm]]
_PASS_DATA = "Pass the frame that it was fitted to: ms.as_transition(fit, timescale, data=frame)."
#: Of the central differences, in standard errors.
_STEP = 1e-4


def robust_covariance(
    fit: ParametricRegressionFitter,
    terms: _Terms,
    naive: Floats | None,
    data: pd.DataFrame | None,
    label: str,
) -> tuple[Floats | None, str | None]:
    """The covariance, and what intervals from it must warn of."""
    if naive is None:
        return None, None
    exact = CensoringType.is_right_censoring(fit)
    if exact and data is not None:
        scores = _scores(fit, terms, np.sqrt(np.diag(naive)), data, label)
        return sandwich(naive, scores.T @ scores), None
    remedy = _PASS_DATA if exact else "Fit it without robust=True, and use ms.bootstrap."
    if fit.params_.index.get_level_values(0).is_monotonic_increasing:
        return with_errors(naive, fit.standard_errors_), (
            f"Intervals from the {label} fit are approximate: it keeps its robust standard "
            f"errors, but only the model-based correlations. {remedy}"
        )
    message = (
        f"The robust standard errors of the {label} fit mix up its parameters, so the transition "
        f"has the model-based ones. {remedy}"
    )
    warn(message)
    return naive, message


def _scores(
    fit: ParametricRegressionFitter, terms: _Terms, errors: Floats, data: pd.DataFrame, label: str
) -> Floats:
    """The derivatives of each row's weighted log-likelihood."""
    if not isinstance(data, pd.DataFrame):
        raise MsmodelsError(f"data must be a DataFrame, not a {type(data).__name__}.")

    def column(name: str | None, default: float) -> Floats:
        if name is not None and name not in data:
            raise unknown("column of data", name, data.columns)
        return np.full(len(data), default) if name is None else data[name].to_numpy(float)

    start, end = column(fit.entry_col, 0), column(fit.duration_col, np.nan)
    event, weights = column(fit.event_col, 1) != 0, column(fit.weights_col, 1)
    params, places = fit.params_.to_numpy(float), parameter_slices(terms)
    every = [term for group in terms.values() for term in group]
    matrix = matrix_of(every, take(data, every), len(params))
    design = {name: matrix[:, at] for name, at in places.items()}

    def each(values: Floats) -> Floats:
        named = {name: values[at] for name, at in places.items()}
        before = fit._cumulative_hazard(named, np.where(start > 0, start, end), design)
        lived = fit._cumulative_hazard(named, end, design) - np.where(start > 0, before, 0)
        return weights * (np.where(event, fit._log_hazard(named, end, design), 0) - lived)

    if (
        not np.array_equal(np.sort(end), np.sort(fit.durations))
        or event.sum() != np.count_nonzero(fit.event_observed)
        or not (
            np.any(fit.penalizer) or np.isclose(each(params).sum(), fit.log_likelihood_, rtol=1e-6)
        )
    ):
        raise MsmodelsError(f"The rows in data are not those of the {label} fit. {_PASS_DATA}")
    steps = np.diag(_STEP * np.where(errors > 0, errors, 1))
    return np.column_stack([(each(params + h) - each(params - h)) / (2 * h.sum()) for h in steps])
