"""lifelines' Cox fits as transitions.

CoxPHFitter's baseline ignores delayed entry; CoxTimeVaryingFitter's pools the strata and ignores
weights in the risk sets. Neither keeps its covariates, so the full answer needs ``data=``.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from lifelines import CoxTimeVaryingFitter
from lifelines.fitters.coxph_fitter import SemiParametricPHFitter

from msmodels._messages import unknown, warn
from msmodels.adapters._cox import CoxParts, CoxRefit, cox_estimate, event_records
from msmodels.adapters._external import DrawWarning, ExternalTransition, as_covariance
from msmodels.adapters._lifelines_design import (
    finite_covariance,
    terms_by_parameter,
    typical_records,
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

    def __init__(
        self,
        fit: SemiParametricPHFitter | CoxTimeVaryingFitter,
        label: str,
        data: pd.DataFrame | None,
    ) -> None:
        self.fit, self.label = fit, label
        self.start_stop = isinstance(fit, CoxTimeVaryingFitter)
        self.terms = terms_by_parameter(fit, label)["beta_"]
        self.names, self.params = list(fit.params_.index), fit.params_.to_numpy(dtype=float)
        self.cov = as_covariance(fit.variance_matrix_)
        self.centre = np.asarray(fit._norm_mean, dtype=float)
        self.strata = [fit.strata] if isinstance(fit.strata, str) else list(fit.strata or ())
        self.extras: list[Multiplier] = []
        self.records: PiecewiseConstant | None = None
        self.baselines: Sequence[CoxBaseline]
        if data is not None:
            self._from_data(data)
        elif self.start_stop:
            self._from_kept_baseline()
        else:
            self._from_partial_hazards()

    def transition(self, timescale: str | None) -> ExternalTransition:
        estimate = cox_estimate(self.params, self.cov, self.baselines)
        build = CoxParts(
            self.label, self.terms, estimate, self.centre, self.baselines, self.strata, self.records
        )
        return ExternalTransition(
            self.label,
            build,
            timescale,
            names=self.names,
            params=self.params,
            cov=self.cov,
            duration=self.fit.stop_col if self.start_stop else self.fit.duration_col,
            extras=self.extras,
        )

    def _from_data(self, data: pd.DataFrame) -> None:
        fit = self.fit
        if not isinstance(data, pd.DataFrame):
            raise MsmodelsError(f"data must be a DataFrame, not a {type(data).__name__}.")
        start = _optional(data, fit.start_col if self.start_stop else fit.entry_col)
        end = _column(data, fit.stop_col if self.start_stop else fit.duration_col)
        event = np.ones(len(data)) if fit.event_col is None else _column(data, fit.event_col)
        matrix = matrix_of(self.terms, take(data, self.terms), len(self.params))
        self._check_same(matrix, end, event)
        clusters = _optional(data, None if self.start_stop else fit.cluster_col)
        rows = CoxRefit(
            start,
            end,
            event,
            matrix,
            strata=pd.DataFrame({c: _column(data, c) for c in self.strata})
            if self.strata
            else None,
            weights=_optional(data, fit.weights_col),
            clusters=np.arange(len(data)) if clusters is None and fit.robust else clusters,
        )
        if not np.any(fit.penalizer):
            self.params, self.cov = rows.refit(self.params, self.names, self.label)
        self.baselines, self.centre = rows.baselines(self.params, self.cov), rows.likelihood.centre
        self.cov = rows.covariance(self.params, self.cov)
        self.records = event_records(data, self.terms, start, end, event)
        self.extras += unused_levels(data, self.terms)

    def _check_same(self, matrix: Floats, end: Floats, event: np.ndarray) -> None:
        fit = self.fit
        ends = fit.start_stop_and_events["stop"] if self.start_stop else fit.durations
        margin = 1e-8 * (np.abs(self.centre) + np.asarray(fit._norm_std, dtype=float))
        if not (
            len(end) == len(ends)
            and np.allclose(np.sort(end), np.sort(ends), rtol=1e-12, atol=0)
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
        clusters = pd.factorize(fit._clusters)[0] if fit.cluster_col else np.arange(len(kept))
        rows = CoxRefit(
            fit.entries,
            fit.durations,
            fit.event_observed,
            np.outer(np.log(kept["P"].to_numpy(dtype=float)), self._direction()),
            strata=kept.index.to_frame(index=False) if self.strata else None,
            weights=None if fit.weights_col is None else fit.weights,
            clusters=clusters if robust else None,
        )
        self.baselines = rows.baselines(self.params, self.cov)
        self.centre = self.centre + rows.likelihood.centre
        naive, exact = self.cov, len(self.params) <= 1
        if robust and len(np.unique(clusters)) > 1:
            errors = fit.standard_errors_
            self.cov = rows.covariance(self.params, naive) if exact else with_errors(naive, errors)
        self.cov = finite_covariance(fit, self.terms, self.cov, naive, self.label)
        self.records = typical_records(fit, self.terms, fit.entries)
        if not exact:
            self._add_draw_warning("the clustered covariance and the" if robust else "the")

    def _direction(self) -> Floats:
        """How the covariates rise with the log relative hazard, on average.

        It stands in for them, exactly so for the baseline, and for one covariate in all respects.
        """
        information = np.eye(len(self.params)) if self.cov is None else np.linalg.pinv(self.cov)
        direction = information @ self.params
        size = direction @ self.params
        return direction / size if size > 0 else np.zeros(len(direction))

    def _from_kept_baseline(self) -> None:
        """CoxTimeVaryingFitter's baseline is right without strata and weights."""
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
        self.records = self._records_at_means()
        self._add_draw_warning("the")

    def _records_at_means(self) -> PiecewiseConstant:
        """The terms of numeric columns whose means the fit keeps, over its events' rows."""
        means, rows = self.fit._norm_mean.to_frame().T, self.fit.start_stop_and_events
        terms = [t for t in self.terms if t.columns <= set(means) and not getattr(t, "levels", ())]
        lengths = (rows["stop"] - rows["start"])[rows["event"]].to_numpy(dtype=float)
        lengths = lengths[spread(len(lengths))]
        return PiecewiseConstant(
            terms, take(means, terms, np.zeros(len(lengths), dtype=np.intp)), lengths
        )

    def _add_draw_warning(self, which: str) -> None:
        self.extras.append(
            DrawWarning(
                f"Intervals from the {self.label} fit are approximate: {which} covariance of its "
                f"baseline with its coefficients cannot be found without its rows. {_PASS_DATA}"
            )
        )


def _column(data: pd.DataFrame, name: str) -> np.ndarray:
    if name not in data:
        raise unknown("column of data", name, data.columns)
    return data[name].to_numpy()


def _optional(data: pd.DataFrame, name: str | None) -> np.ndarray | None:
    return None if name is None else _column(data, name)
