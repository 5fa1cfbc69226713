"""lifelines' Cox fits as transitions.

CoxPHFitter's baseline ignores delayed entry; CoxTimeVaryingFitter's pools the strata and ignores
weights in the risk sets. Neither keeps its covariates, so the full answer needs ``data=``.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from msmodels._messages import unknown, warn
from msmodels.adapters._cox import CoxCore, CoxRows, cox_estimate
from msmodels.adapters._external import DrawWarning, ExternalTransition, usable
from msmodels.adapters._lifelines_design import (
    steady,
    terms_by_parameter,
    typical_held,
    with_errors,
)
from msmodels.adapters._terms import PiecewiseConstant, matrix_of, spread, take, unused_levels
from msmodels.errors import MsmodelsError
from msmodels.numerics._arrays import Floats
from msmodels.transitions._parts import Multiplier
from msmodels.transitions.forms._cox import CoxBaseline

_PASS_DATA = "Pass the frame that it was fitted to: ms.as_transition(fit, timescale, data=frame)."


class LifelinesCox:
    """Reads either fitter. Each way of rebuilding it sets the attributes that `transition` uses."""

    def __init__(self, fit: Any, label: str, data: pd.DataFrame | None) -> None:
        self.fit, self.label = fit, label
        self.varying = hasattr(fit, "start_col")
        self.terms = terms_by_parameter(fit, label)["beta_"]
        self.names, self.params = list(fit.params_.index), fit.params_.to_numpy(dtype=float)
        self.cov = usable(fit.variance_matrix_)
        self.centre = np.asarray(fit._norm_mean, dtype=float)
        self.strata = [fit.strata] if isinstance(fit.strata, str) else list(fit.strata or ())
        self.extras: list[Multiplier] = []
        self.held: PiecewiseConstant | None = None
        self.baselines: Sequence[CoxBaseline]
        if data is not None:
            self._from_data(data)
        elif self.varying:
            self._from_own_baseline()
        else:
            self._from_partial_hazards()

    def transition(self, timescale: str | None) -> ExternalTransition:
        estimate = cox_estimate(self.params, self.cov, self.baselines)
        core = CoxCore(
            self.label, self.terms, estimate, self.centre, self.baselines, self.strata, self.held
        )
        return ExternalTransition(
            self.label,
            core,
            timescale,
            names=self.names,
            params=self.params,
            cov=self.cov,
            duration=self.fit.stop_col if self.varying else self.fit.duration_col,
            extras=self.extras,
        )

    def _from_data(self, data: pd.DataFrame) -> None:
        fit = self.fit
        if not isinstance(data, pd.DataFrame):
            raise MsmodelsError(f"data must be a DataFrame, not a {type(data).__name__}.")
        start = _column(data, fit.start_col if self.varying else fit.entry_col)
        end = _column(data, fit.stop_col if self.varying else fit.duration_col)
        event = np.ones(len(data)) if fit.event_col is None else _column(data, fit.event_col)
        matrix = matrix_of(self.terms, take(data, self.terms), len(self.params))
        self._check_same(matrix, end, event)
        clusters = _column(data, getattr(fit, "cluster_col", None))
        rows = CoxRows(
            start,
            end,
            event,
            matrix,
            strata=pd.DataFrame({c: _column(data, c) for c in self.strata})
            if self.strata
            else None,
            weights=_column(data, fit.weights_col),
            clusters=np.arange(len(data)) if clusters is None and fit.robust else clusters,
        )
        if not np.any(fit.penalizer):
            self.params, self.cov = rows.refit(self.params, self.names, self.label)
        elif self.cov is not None:
            self.cov = rows.sandwich(self.params, self.cov)
        self.baselines, self.centre = rows.baselines(self.params), rows.likelihood.centre
        events = np.flatnonzero(event)
        events = events[spread(len(events))]
        lengths = (end - (0 if start is None else start))[events]
        self.held = PiecewiseConstant(self.terms, take(data, self.terms, events), lengths)
        self.extras += unused_levels(data, self.terms)

    def _check_same(self, matrix: Floats, end: Floats, event: Any) -> None:
        fit = self.fit
        own = fit.start_stop_and_events["stop"] if self.varying else fit.durations
        margin = 1e-8 * (np.abs(self.centre) + np.asarray(fit._norm_std, dtype=float))
        if not (
            len(end) == len(own)
            and np.allclose(np.sort(end), np.sort(own), rtol=1e-12, atol=0)
            and np.count_nonzero(event) == np.count_nonzero(fit.event_observed)
            and (np.abs(matrix.mean(axis=0) - self.centre) <= margin).all()
        ):
            raise MsmodelsError(
                f"The rows, times, events or covariates in data are not those of the {self.label} "
                f"fit. {_PASS_DATA}"
            )

    def _from_partial_hazards(self) -> None:
        """CoxPHFitter keeps each row's relative hazard, which is all that the baseline needs."""
        fit, kept = self.fit, self.fit._predicted_partial_hazards_
        robust = bool(fit.robust or fit.cluster_col)
        clusters = fit._clusters if fit.cluster_col else np.arange(len(kept))
        rows = CoxRows(
            fit.entries,
            fit.durations,
            fit.event_observed,
            np.outer(np.log(kept["P"].to_numpy(dtype=float)), self._direction()),
            strata=kept.index.to_frame(index=False) if self.strata else None,
            weights=None if fit.weights_col is None else fit.weights,
            clusters=clusters if robust else None,
        )
        self.baselines = rows.baselines(self.params)
        self.centre = self.centre + rows.likelihood.centre
        naive, exact = self.cov, len(self.params) <= 1
        if robust and naive is not None:
            errors = fit.standard_errors_
            self.cov = rows.sandwich(self.params, naive) if exact else with_errors(naive, errors)
        self.cov = steady(fit, self.terms, self.cov, naive, self.label)
        self.held = typical_held(fit, self.terms, fit.entries)
        if not exact:
            self._caveat("the clustered covariance and the" if robust else "the")

    def _direction(self) -> Floats:
        """How the covariates rise with the log relative hazard, on average.

        It stands in for them, exactly so for the baseline, and for one covariate in all respects.
        """
        information = np.eye(len(self.params)) if self.cov is None else np.linalg.pinv(self.cov)
        direction = information @ self.params
        size = direction @ self.params
        return direction / size if size > 0 else np.zeros(len(direction))

    def _from_own_baseline(self) -> None:
        """CoxTimeVaryingFitter's own baseline is right without strata and weights."""
        fit, rows = self.fit, self.fit.start_stop_and_events
        if self.strata or fit.weights_col is not None:
            raise MsmodelsError(
                f"The {self.label} fit has strata or weights, which its own baseline ignores, and "
                f"it keeps no rows to rebuild that from. {_PASS_DATA}"
            )
        totals = fit.baseline_cumulative_hazard_.iloc[:, 0]
        times, jumps = totals.index.to_numpy(dtype=float), np.diff(totals.to_numpy(), prepend=0)
        counts = np.unique(rows["stop"][rows["event"]], return_counts=True)[1]
        if counts.max() > 1:
            warn(
                f"The {self.label} fit has tied events, and its baseline is Breslow's although "
                f"its coefficients are Efron's. R and ms.cox give Efron's baseline. {_PASS_DATA}"
            )
        slopes, last = np.zeros((len(times), len(self.params))), float(rows["stop"].max())
        earliest = float(rows["start"].min())
        self.baselines = [CoxBaseline((), times, jumps, jumps**2 / counts, slopes, last, earliest)]
        self.held = self._held_at_means()
        self._caveat("the")

    def _held_at_means(self) -> PiecewiseConstant:
        """The terms of numeric columns whose means the fit keeps, over its events' rows."""
        means, rows = self.fit._norm_mean.to_frame().T, self.fit.start_stop_and_events
        terms = [t for t in self.terms if t.columns <= set(means) and not getattr(t, "levels", ())]
        lengths = (rows["stop"] - rows["start"])[rows["event"]].to_numpy(dtype=float)
        lengths = lengths[spread(len(lengths))]
        return PiecewiseConstant(
            terms, take(means, terms, np.zeros(len(lengths), dtype=np.intp)), lengths
        )

    def _caveat(self, which: str) -> None:
        self.extras.append(
            DrawWarning(
                f"Intervals from the {self.label} fit are approximate: {which} covariance of its "
                f"baseline with its coefficients cannot be found without its rows. {_PASS_DATA}"
            )
        )


def _column(data: pd.DataFrame, name: str | None) -> Any:
    if name is not None and name not in data:
        raise unknown("column of data", name, data.columns)
    return None if name is None else data[name].to_numpy()
