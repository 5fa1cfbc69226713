"""statsmodels' count models and PHReg as transitions.

Their ``predict`` is never called: it depends on the formula engine selected now, misplaces
rows with missing values, and for PHReg lags one event behind.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import compress
from numbers import Real

import numpy as np
import pandas as pd
from statsmodels.base.model import Model, Results
from statsmodels.base.wrapper import ResultsWrapper

from msmodels._messages import some, warn
from msmodels.adapters._cox import CoxParts, CoxRefit, cox_estimate, event_records
from msmodels.adapters._external import (
    ExternalTransition,
    as_covariance,
    estimate_of,
    warn_of_aliased,
    warn_of_no_spread,
    without_infinite,
)
from msmodels.adapters._layout import known_layout
from msmodels.adapters._statsmodels_design import RecoveredDesign, recover
from msmodels.adapters._terms import (
    PiecewiseConstant,
    SeenLevels,
    numbers,
    take,
    unused_levels,
)
from msmodels.errors import MsmodelsError
from msmodels.inputs._arguments import as_parameter
from msmodels.numerics._arrays import Floats
from msmodels.numerics.inference._draws import Draws, Estimate
from msmodels.numerics.inference._newton import independent_columns
from msmodels.timescales._dependence import Dependence
from msmodels.transitions._parts import Frame, Multiplier, Part, Scalar
from msmodels.transitions._transition import Function, Place, register
from msmodels.transitions._user_rates import RateFunction, user_rates
from msmodels.transitions.forms._linear import Additive, DesignTerm, term_multipliers

Offset = float | str | RateFunction | None

_DISCRETE = {"Poisson", "NegativeBinomial", "NegativeBinomialP", "GeneralizedPoisson"}
_SAMPLE = 4000


@register(Results)
@register(ResultsWrapper)
@known_layout("statsmodels")
def _from_results(
    obj: Results | ResultsWrapper,
    timescale: str | None = None,
    *,
    offset: Offset = None,
    strata: str | None = None,
    columns: Sequence[str] | None = None,
    data: pd.DataFrame | None = None,
    context: Mapping[str, object] | None = None,
) -> ExternalTransition:
    # statsmodels 0.14's wrapper can lose the coefficients as it labels them.
    fit = obj._results if isinstance(obj, ResultsWrapper) else obj
    model, label = fit.model, f"statsmodels {type(fit.model).__name__}"
    if "PHReg" in _kinds(model):
        if model.endog is None or model.exog is None:
            raise MsmodelsError(
                f"The {label} fit lacks the rows from which its baseline is rebuilt. Wrap it "
                "before remove_data()."
            )
        design = recover(model, label, data, columns, context)
        return _from_cox(fit, design, label, timescale, offset, strata)
    if strata is not None:
        raise MsmodelsError(f"strata= is for PHReg; the {label} fit has no baselines.")
    additive = _is_additive(model, label)
    design = recover(model, label, data, columns, context)
    width = design.matrix.shape[1]
    names = list(model.exog_names)[:width]
    params = np.array(fit.params, dtype=float)[:width]
    _check_estimates(fit, params, label)
    guards = unused_levels(design.table, design.terms)
    cov, naive = _covariances(fit, width)
    if cov is not None and naive is not None and _has_no_spread(cov, naive):
        warn_of_no_spread(label)
        cov = naive
    if not hasattr(model, "smoother"):  # a penalty settles what the rows do not
        _warn_of_aliased(design, guards, names, label)
    if not additive:
        cov = without_infinite(cov, naive, design.matrix, names, label)
    log_time, known = _split_offset(model, offset, additive, label)
    records = None if log_time is None else _sample_records(model, design, params, log_time)
    centre = design.matrix.mean(axis=0)
    return ExternalTransition(
        label,
        _PoissonParts(label, design.terms, estimate_of(params, cov), centre, records, additive),
        timescale,
        names=names,
        params=params,
        cov=cov,
        has_time_axis=False,
        extras=[*guards, *known],
    )


def _kinds(obj: object) -> set[str]:
    """Classes are told by name, so that statsmodels' many modules need not be imported."""
    return {kind.__name__ for kind in type(obj).__mro__ if kind.__module__.startswith("statsm")}


def _is_additive(model: Model, label: str) -> bool:
    """Whether the link is the identity, not the log. Any other model is refused."""
    if _kinds(model) & _DISCRETE:
        return False
    what = label
    if "GLM" in _kinds(model):
        family, link = model.family, model.family.link
        if _kinds(family) & _DISCRETE and _kinds(link) & {"Log", "Identity"}:
            return "Identity" in _kinds(link)
        what = f"{label} with the {type(family).__name__} family and {type(link).__name__} link"
    raise MsmodelsError(
        f"A {what} does not give a rate of events in time, so it cannot serve as a transition. "
        "Fit the events with family=sm.families.Poisson() and exposure=person_time, or use "
        "ms.poisson."
    )


@dataclass(frozen=True, eq=False)
class _PoissonParts:
    """A model of counts per person-time. Called, it gives the parts."""

    label: str
    terms: Sequence[DesignTerm]
    estimate: Estimate
    centre: Floats
    records: PiecewiseConstant | None
    additive: bool

    def __call__(self, timescale: str, place: Place) -> list[Part]:
        if self.additive:
            return [Part((Additive(self.terms, self.estimate),))]
        if self.records is not None and place.origin is not None:
            self.records.warn_of_long_records(self.estimate.params, place.clocks, self.label)
        return [Part(term_multipliers(self.terms, self.estimate, self.centre, place.clocks))]


def _check_estimates(fit: Results, params: Floats, label: str) -> None:
    if not np.isfinite(params).all():
        raise MsmodelsError(f"The {label} fit failed: its coefficients are not finite.")
    # fit_constrained reports on a fit of no iterations, and keeps the real one.
    fit = getattr(fit, "results_constrained", fit)
    converged = (getattr(fit, "mle_retvals", None) or {}).get("converged", True)
    if not (converged and getattr(fit, "converged", True)):
        warn(f"The {label} fit did not converge, so predictions from it cannot be relied on.")


def _covariances(fit: Results, width: int) -> tuple[Floats | None, Floats | None]:
    """The covariance that the fit reports, clustered or not, and the model-based one."""
    if not hasattr(fit, "cov_params"):  # regularized
        return None, None
    try:
        reported = np.asarray(fit.cov_params())
    except ValueError:  # a singular Hessian
        return None, None
    naive = getattr(fit, "cov_naive", None)
    naive = getattr(fit, "normalized_cov_params", None) if naive is None else naive
    naive = reported if naive is None else np.asarray(naive)
    return as_covariance(reported[:width, :width]), as_covariance(naive[:width, :width])


def _has_no_spread(cov: Floats, naive: Floats) -> bool:
    """Whether the covariance is 0 in every direction, beside the model-based one."""
    if not (np.diag(cov) < 1e-10 * np.diag(naive)).all():
        return False
    # An infinite estimate alone makes every model-based variance that it touches vast.
    return bool(np.trace(np.linalg.pinv(naive) @ cov) < 1e-10)


def _warn_of_aliased(
    design: RecoveredDesign, guards: list[SeenLevels], names: list[str], label: str
) -> None:
    aliased = ~independent_columns(design.matrix.T @ design.matrix)
    for term in design.terms:
        # A category without rows does no harm: its guard refuses it.
        if any(guard.name in term.columns for guard in guards):
            aliased[term.slice] = False
    if aliased.any():
        warn_of_aliased(np.array(names)[aliased].tolist(), label)


def _split_offset(
    model: Model, given: Offset, additive: bool, label: str
) -> tuple[Floats | None, list[Multiplier]]:
    """Each row's log person-time if known, and the multipliers for the rest of the offset."""
    exposure, offset = getattr(model, "exposure", None), getattr(model, "offset", None)
    if additive and (_had(model, "offset") or given not in (None, 0)):
        raise MsmodelsError(
            f"With the identity link, the {label} fit must be of events / time, with "
            "var_weights=time and no offset. Add a known rate as transition + rate."
        )
    if given is None and not (_had(model, "exposure") or _had(model, "offset") or _of_rates(model)):
        remedy = "events / time and var_weights=time" if additive else "exposure=person_time"
        warn(
            f"The {label} fit has no exposure or offset, so each row counts as one unit of "
            "person-time. If that is so, pass offset=0 to ms.as_transition; if not, fit again "
            f"with {remedy}."
        )
    if additive:
        return None, []
    if model.exog is None:
        both = _had(model, "offset") and _had(model, "exposure")
        return None, _offset_multipliers(given, np.full(1, np.nan) if both else None, label)
    if exposure is not None:
        return exposure, _offset_multipliers(given, offset, label)
    return offset if given is None else None, _offset_multipliers(given, None, label)


def _had(model: Model, name: str) -> bool:
    """Whether the model was given an offset or exposure, which remove_data() sets to None."""
    if getattr(model, name, None) is not None:
        return True
    if model.exog is not None:
        return False
    # Discrete models delete the attribute if there is none.
    return name in vars(model) if _kinds(model) & _DISCRETE else getattr(model, f"_has_{name}")


def _of_rates(model: Model) -> bool:
    """Whether the response is events / time with time as its weight, and not weighted counts."""
    if model.endog is None:
        return "GLM" in _kinds(model)  # it can no longer be told
    weights = getattr(model, "var_weights", None)
    return weights is not None and bool((weights != 1).any() and (model.endog % 1).any())


def _offset_multipliers(given: Offset, fitted: Floats | None, label: str) -> list[Multiplier]:
    """The multiplier for an offset that is not person-time. ``fitted`` has its values, if any."""
    if given is None and fitted is not None:
        if not np.ptp(fitted) == 0:
            raise MsmodelsError(
                f"The {label} fit has an offset that is not person-time, and does not record what "
                "it meant. Pass ms.as_transition(fit, offset=...): a column name, a function of "
                "the frame or a number, on the log scale. For reference rates, pass offset=0 and "
                "multiply the result by their ms.hazards.RateTable."
            )
        given = float(np.ravel(fitted)[0])
    if given is None or isinstance(given, Real):
        return [Scalar(float(np.exp(as_parameter(given, "offset"))))] if given else []
    if not (isinstance(given, str) or callable(given)):
        raise MsmodelsError(
            f"offset must be a column name, a function of the frame or a number, not a "
            f"{type(given).__name__}."
        )
    return [ExternalOffset(given)]


class ExternalOffset(Multiplier):
    """The exponential of a column, or of a user's function of the frame."""

    def __init__(self, source: str | RateFunction) -> None:
        self.source = source
        self.dependence = Dependence.on([source] if isinstance(source, str) else None)

    def values(self, frame: Frame, draws: Draws | None = None) -> Floats:
        if isinstance(self.source, str):
            return np.exp(numbers(frame, self.source))[:, None]
        return np.exp(user_rates(self.source, frame, Function(self.source)))[:, None]


def _sample_records(
    model: Model, design: RecoveredDesign, params: Floats, log_time: Floats
) -> PiecewiseConstant | None:
    """Rows chosen in proportion to their expected events, unless they are groups of persons."""
    if not np.isin(model.endog, (0, 1)).all():
        return None
    log_time = np.broadcast_to(log_time, len(design.matrix))
    linear = design.matrix @ params + log_time
    totals = np.cumsum(np.exp(linear - linear.max()))
    rows = np.searchsorted(totals, (np.arange(_SAMPLE) + 0.5) / _SAMPLE * totals[-1])
    return PiecewiseConstant(
        design.terms, take(design.table, design.terms, rows), np.exp(log_time[rows])
    )


def _from_cox(
    fit: Results,
    design: RecoveredDesign,
    label: str,
    timescale: str | None,
    offset: Offset,
    strata: str | None,
) -> ExternalTransition:
    model, names = fit.model, list(fit.model.exog_names)
    known = _offset_multipliers(offset, model.offset, label)
    on_rows = partial(
        CoxRefit,
        model.entry,
        model.endog,
        model.status,
        strata=_strata(model, design.table, strata, label),
        offset=model.offset,
        clusters=_clusters(fit, label),
        ties=model.ties,
    )
    rows, params, naive = on_rows(design.matrix), np.array(fit.params, dtype=float), None
    if hasattr(fit, "normalized_cov_params"):  # a penalised fit has none, and is left as it is
        # With refit=True, a lasso fit is a plain one of the columns that it chose.
        free = (params != 0) | (not getattr(fit, "regularized", False))
        chosen = rows if free.all() else on_rows(design.matrix[:, free])
        naive = np.zeros((len(params), len(params)))
        params[free], naive[np.ix_(free, free)] = chosen.refit(
            params[free], list(compress(names, free)), label
        )
    baselines, cov = rows.baselines(params, naive), rows.covariance(params, naive)
    records = event_records(design.table, design.terms, model.entry, model.endog, model.status)
    estimate, centre = cox_estimate(params, cov, baselines), rows.likelihood.centre
    return ExternalTransition(
        label,
        CoxParts(label, design.terms, estimate, centre, baselines, rows.strata, records),
        timescale,
        names=names,
        params=params,
        cov=cov,
        duration=model.endog_names,
        extras=[*unused_levels(design.table, design.terms), *known],
    )


def _clusters(fit: Results, label: str) -> np.ndarray | None:
    """PHReg keeps the groups on its model, where the next fit replaces them."""
    model, reported = fit.model, getattr(fit, "normalized_cov_params", None)
    if reported is None or hasattr(fit, "regularized"):
        return None
    if not len(fit.params):
        return model.groups

    def is_reported(cov: Floats) -> bool:
        margin = 1e-9 * np.abs(np.nan_to_num(cov)).max()
        return np.allclose(cov, reported, rtol=1e-6, atol=margin, equal_nan=True)

    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        information = -model.hessian(fit.params)
        if not independent_columns(information).all():  # its inverse is rounding error
            return model.groups
        if is_reported(np.linalg.inv(information)):
            return None
        if model.groups is None or not is_reported(model.robust_covariance(fit.params)):
            raise MsmodelsError(
                f"The {label} fit has clustered errors, but its model has since been fitted with "
                "other groups= or none, and has lost them. Wrap each fit before making the next."
            )
    return model.groups


def _strata(model: Model, table: pd.DataFrame, name: str | None, label: str) -> pd.DataFrame | None:
    """PHReg keeps its strata's values, but not the name of their column."""
    if model.strata is None:
        if name is not None:
            raise MsmodelsError(f"strata={name!r} was given, but the {label} fit has no strata.")
        return None
    values = model.strata.astype(object)
    if name is None:
        alike = [c for c in table if table[c].iloc[:20].tolist() == values[:20].tolist()]
        alike = [c for c in alike if table[c].tolist() == values.tolist()]
        name = alike[0] if len(alike) == 1 else None
    if not isinstance(name, str):
        raise MsmodelsError(
            f"The {label} fit has the strata {some(pd.unique(values))}, but not the name of their "
            "column. Give it: ms.as_transition(fit, strata=name)."
        )
    return pd.DataFrame({name: model.strata})
