"""The results of a Cox fit, and its cumulative hazards."""

from dataclasses import replace

import numpy as np
import pandas as pd

from msmodels._messages import warn
from msmodels.errors import MsmodelsError
from msmodels.numerics._arrays import Floats
from msmodels.numerics._ties import INSTANT, count_through, tolerance
from msmodels.regression.base._course import Course
from msmodels.regression.base._new_data import require_columns
from msmodels.regression.base._predict import CumulativeHazardResults
from msmodels.regression.cox._fitted import CoxFit
from msmodels.transitions.forms._cox import CoxBaseline
from msmodels.transitions.forms._strata import (
    columns_read,
    describe_stratum,
    find_strata,
    stratum_name,
    stratum_values,
)


class CoxResults(CumulativeHazardResults):
    """A fitted Cox model: a statsmodels results object with a baseline hazard.

    Examples
    --------
    >>> import pandas as pd, msmodels as ms
    >>> data = pd.DataFrame({"t": [1, 1, 2, 3], "to": list("DDDH"), "x": [0, 1, 1, 0]})
    >>> lex = ms.Lexis(data, {"time": 0}, {"time": "t"}, entry_state="H", exit_state="to")
    >>> ms.cox("x", lex, "time", ties="breslow").fit()
    <CoxResults of H -> D ~ x: 3 events, log-likelihood -3.30>
    """

    _fitted: CoxFit
    _title = "Cox regression"
    _residual_kinds = (*CumulativeHazardResults._residual_kinds, "schoenfeld", "scaled_schoenfeld")

    def _residuals(self, kind: str) -> pd.Series | pd.DataFrame:
        if not kind.endswith("schoenfeld"):
            return super()._residuals(kind)
        model, fitted = self._with_records("Residuals need"), self._fitted
        times, rows = model._schoenfeld(fitted.params)  # type: ignore[attr-defined]
        if kind == "scaled_schoenfeld":
            rows = fitted.params + (self.n_events * model._sample.unit) * rows @ fitted.model_cov
        return pd.DataFrame(rows, pd.Index(times, name="time"), fitted.names).sort_index(
            kind="stable"
        )

    def _observed_times(self) -> Floats:
        return np.concatenate([baseline.times for baseline in self._fitted.baselines])

    def _cumulative_hazard(self, frame: pd.DataFrame, at: Floats) -> tuple[Floats, Floats]:
        fitted = self._fitted
        if caveat := fitted.estimate.caveat:
            warn(caveat)
        course = Course(fitted, fitted.timescale, frame)
        rows = course.fixed - fitted.centre
        if fitted.moving_strata:
            raise MsmodelsError(
                f"A person moves between the strata of {fitted.moving_strata[0]!r} with time, so "
                "has no one baseline. Use the fit in ms.MultiStateModel(...).predict."
            )
        require_columns(frame, columns_read(fitted.strata))
        if not course.running:
            known = np.broadcast_to(np.exp(self._offset(frame) - fitted.mean_offset), len(frame))
        labels = [baseline.label for baseline in fitted.baselines]
        strata = find_strata(fitted.strata, labels, frame, len(frame))
        estimate, se = np.full((2, len(frame), len(at)), np.nan)
        for number in np.unique(strata[strata >= 0]):
            inside, baseline = strata == number, fitted.baselines[number]
            if (at > baseline.last + tolerance(baseline.last)).any():
                stratum = describe_stratum(fitted.strata, baseline.label)
                warn(
                    f"The follow-up of {self.model.endog_names}{stratum and f' where {stratum}'} "
                    f"ends at {fitted.timescale} = {baseline.last:g}. The cumulative hazard is "
                    f"flat from there to {at.max():g} only because nobody was observed."
                )
            if not course.running:
                curves = self._curves(baseline, rows[inside], at)
                estimate[inside], se[inside] = known[inside, None] * np.array(curves)
                continue
            for row, alike in course.distinct(inside):
                ends = count_through(baseline.times, [course.beginning(row), at.max()])
                passed = slice(*ends)
                times = baseline.times[passed] - INSTANT
                estimate[alike], se[alike] = self._running_curve(
                    baseline, passed, course.rows(row, times), course.offsets(row, times), at
                )
        return estimate.ravel(), se.ravel()

    def _running_curve(
        self, baseline: CoxBaseline, passed: slice, rows: Floats, offsets: Floats, at: Floats
    ) -> tuple[Floats, Floats]:
        """That of one person, who has these design rows and offsets at the jumps ``passed``."""
        fitted = self._fitted
        rows = rows - fitted.centre
        relative = np.exp(rows @ fitted.params + offsets - fitted.mean_offset)
        own = replace(
            baseline,
            times=baseline.times[passed],
            jumps=baseline.jumps[passed] * relative,
            variance=baseline.variance[passed] * relative**2,
            slopes=baseline.slopes[passed] - np.pad(rows, ((0, 0), (0, fitted.auxiliary))),
        )
        return self._curves(own, np.zeros((1, len(fitted.params))), at)

    def _curves(self, baseline: CoxBaseline, rows: Floats, at: Floats) -> tuple[Floats, Floats]:
        """Rows by times: the hazard, and its error from the jumps and the coefficients."""
        fitted, passed = self._fitted, count_through(baseline.times, at)

        def so_far(values: Floats) -> Floats:
            return np.insert(np.cumsum(values, axis=0), 0, 0.0, axis=0)[passed]

        hazard, slopes = so_far(baseline.jumps), so_far(baseline.jumps[:, None] * baseline.slopes)
        slopes, auxiliary = np.hsplit(slopes, [len(fitted.params)])
        own = so_far(baseline.variance) + np.square(auxiliary).sum(axis=1)
        variance = np.empty((len(rows), len(at)))
        for i in range(len(at)):
            variance[:, i] = fitted.standard_errors(rows * hazard[i] - slopes[i]) ** 2
        relative = np.exp(rows @ fitted.params)[:, None]
        return relative * hazard, relative * np.sqrt(variance + own)

    def _log_ratio(self, new: pd.DataFrame, reference: pd.DataFrame) -> tuple[Floats, Floats]:
        for by in (*self._fitted.strata, self._fitted.timescale):
            read = columns_read([by])
            given = read.intersection(new.columns)
            if all(
                new[name].astype(object).equals(reference[name].astype(object)) for name in given
            ):
                continue
            require_columns(new, read)
            one, other = (stratum_values(by, rows, len(rows)).tolist() for rows in (new, reference))
            if one != other:
                kind, name = (
                    "stratum" if by in self._fitted.strata else "timescale",
                    stratum_name(by),
                )
                raise MsmodelsError(
                    f"new and reference differ in the {kind} {name!r}, and so in the baseline "
                    "hazard, which has no rate to take a ratio of. Make them equal there, or "
                    "compare their cumulative_hazard."
                )
        return super()._log_ratio(new, reference)

    def _details(self) -> list[tuple[str, str]]:
        fitted = self._fitted
        return [
            ("Timescale:", fitted.timescale),
            ("Ties:", fitted.statistics.extra["ties"].title()),
            ("Strata:", ", ".join(map(stratum_name, fitted.strata)) or "none"),
            *[("Terms:", "at each event time")] * fitted.exact,
            *[("Offset:", fitted.statistics.extra.get("offset", ""))] * (fitted.offset is not None),
        ]
