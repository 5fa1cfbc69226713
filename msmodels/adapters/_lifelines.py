"""lifelines' fitters as transitions.

Their predictions are not used: they interpolate between steps, come back ordered by stratum,
and shift onto the wrong rows after a missing value.
"""

from dataclasses import replace
from functools import partial

import lifelines
import numpy as np
import pandas as pd
from lifelines.fitters import BaseFitter, ParametricRegressionFitter, ParametricUnivariateFitter

from msmodels.adapters._cox import at_risk, warn_of_events_at_zero
from msmodels.adapters._external import ExternalTransition, estimate_of
from msmodels.adapters._layout import known_layout
from msmodels.adapters._lifelines_cox import LifelinesCox
from msmodels.adapters._lifelines_parametric import from_regression, from_univariate
from msmodels.errors import MsmodelsError
from msmodels.numerics._risk_sets import event_risk_sets
from msmodels.transitions._parts import Part, Steps
from msmodels.transitions._transition import Place, register

_REFUSED = {
    lifelines.AalenAdditiveFitter: (
        "it keeps censored rows in its risk sets, and its increments can be negative. For "
        "additive hazards use ms.poisson(..., link='identity')."
    ),
    lifelines.AalenJohansenFitter: (
        "it gives a probability that depends on the other causes, not a hazard. Use a "
        "NelsonAalenFitter for each cause, or ms.nelson_aalen."
    ),
}


@register(BaseFitter)
@known_layout("lifelines")
def _from_fitter(
    obj: BaseFitter, timescale: str | None = None, *, data: pd.DataFrame | None = None
) -> ExternalTransition:
    label = f"lifelines {type(obj).__name__}"
    for kind, reason in _REFUSED.items():
        if isinstance(obj, kind):
            raise MsmodelsError(f"A {label} cannot serve as a transition: {reason}")
    # CoxPHFitter is a wrapper around one of three models.
    fit = vars(obj).get("_model", obj)
    if not vars(fit).keys() & {"params_", "_fitted_parameters_", "timeline"}:
        raise MsmodelsError(
            f"The {label} has not been fitted. Call .fit() on it first. If you did, msmodels does "
            f"not know the layout of lifelines {lifelines.__version__}: upgrade msmodels."
        )
    if isinstance(fit, ParametricRegressionFitter):
        return from_regression(fit, label, timescale, data)
    if isinstance(obj, lifelines.CoxPHFitter | lifelines.CoxTimeVaryingFitter):
        return LifelinesCox(fit, label, data).transition(timescale)
    if isinstance(fit, ParametricUnivariateFitter):
        return from_univariate(fit, label, timescale)
    if isinstance(fit, lifelines.KaplanMeierFitter | lifelines.NelsonAalenFitter):
        build = partial(_parts, label, _steps(fit, label))
        return ExternalTransition(label, build, timescale, reads_columns=False)
    raise MsmodelsError(
        f"A {label} cannot serve as a transition. Use a KaplanMeierFitter, a NelsonAalenFitter, or "
        "a Cox or parametric fitter."
    )


def _parts(label: str, steps: Steps, timescale: str, place: Place) -> list[Part]:
    warn_of_events_at_zero(steps.times, timescale, label)
    return [Part(baseline=replace(steps, timescale=timescale))]


def _steps(fit: lifelines.KaplanMeierFitter | lifelines.NelsonAalenFitter, label: str) -> Steps:
    """Events over the number at risk, from the rows: a coarse ``timeline`` has lost jumps."""
    if not lifelines.utils.CensoringType.is_right_censoring(fit):
        raise MsmodelsError(
            f"The {label} fit is to left- or interval-censored data, so it does not say when "
            "events happen. Use a parametric fitter, such as WeibullFitter."
        )
    end, event = np.asarray(fit.durations, dtype=float), np.asarray(fit.event_observed, dtype=bool)
    start = np.full(len(end), -np.inf) if fit.entry is None else np.asarray(fit.entry, dtype=float)
    weights = np.ones(len(end)) if fit.weights is None else np.asarray(fit.weights, dtype=float)
    kept = at_risk(start, end, event) & (weights > 0)
    start, end, event, weights = start[kept], end[kept], event[kept], weights[kept]
    times, _, sets = event_risk_sets(start, end, event)
    place, counts, total = sets.stop[event] - 1, weights[event], sets.sums(None, weights)
    jumps = np.minimum(np.bincount(place, counts) / total, 1.0)
    # Whole weights count equal rows; others are sampling weights.
    squares = np.bincount(place, counts if (weights % 1 == 0).all() else counts**2)
    variance = squares * (1 - jumps) / total**2
    estimate = estimate_of(np.empty(0), np.empty((0, 0)), times, jumps, variance)
    earliest, last = float(start.min()), float(end.max())
    return Steps("", times, jumps, True, last, estimate, variance, earliest=earliest)
