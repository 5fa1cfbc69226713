"""Another library's Cox fit as a transition, with its baseline rebuilt from its rows as R would."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from msmodels._messages import some, warn
from msmodels.adapters._external import (
    estimate_of,
    warn_of_aliased,
    warn_of_infinite,
    warn_of_no_spread,
)
from msmodels.adapters._terms import PiecewiseConstant, spread, take
from msmodels.numerics._arrays import Bools, Floats, Ints, distinct
from msmodels.numerics._ties import TIE
from msmodels.numerics.inference._draws import Estimate
from msmodels.numerics.inference._newton import maximise
from msmodels.numerics.inference._sandwich import cluster_meat, sandwich
from msmodels.regression.cox._likelihood import PartialLikelihood
from msmodels.transitions._parts import SINCE_START, Part
from msmodels.transitions._transition import Place
from msmodels.transitions.forms._cox import CoxBaseline, cox_parts
from msmodels.transitions.forms._linear import DesignTerm, term_multipliers
from msmodels.transitions.forms._strata import Label

# In standard errors. A smaller change in the coefficients is only a tighter stopping rule.
_NOTABLE = 0.01


class CoxRefit:
    """Our partial likelihood on a fit's rows. With no ``start``, all are at risk from the first."""

    def __init__(
        self,
        start: ArrayLike | None,
        end: ArrayLike,
        event: ArrayLike,
        matrix: Floats,
        *,
        strata: pd.DataFrame | None = None,
        weights: ArrayLike | None = None,
        offset: Floats | None = None,
        clusters: ArrayLike | None = None,
        ties: str = "efron",
    ) -> None:
        end, event = np.asarray(end, dtype=float), np.asarray(event, dtype=bool)
        start = np.full(len(end), -np.inf) if start is None else np.asarray(start, dtype=float)
        kept = at_risk(start, end, event)
        self.strata = () if strata is None else tuple(strata.columns)
        codes, self._labels = _strata_codes(strata)
        self._clusters = None if clusters is None else pd.factorize(np.asarray(clusters)[kept])[0]
        if self._clusters is not None and not self._clusters.any():
            warn_of_no_spread("Cox")
            self._clusters = None
        self._weights = None if weights is None else np.asarray(weights, dtype=float)[kept]
        self.likelihood = PartialLikelihood(
            start[kept],
            end[kept],
            event[kept],
            matrix[kept],
            strata=None if codes is None else codes[kept].astype(np.intp),
            weights=self._weights,
            offset=None if offset is None else np.asarray(offset, dtype=float)[kept],
            ties=ties,
            clusters=self._clusters,
        )

    def refit(self, given: Floats, names: Sequence[Hashable], label: str) -> tuple[Floats, Floats]:
        """The coefficients and model-based covariance, on risk sets (start, end]."""
        zero = np.zeros(len(given))
        unit = 1.0 if self._weights is None else float(self._weights.mean())
        solution = maximise(
            self.likelihood.evaluate, zero, unit=unit, squares=self.likelihood.squares(zero)
        )
        if solution.aliased.any():
            warn_of_aliased(np.array(names)[solution.aliased].tolist(), label)
        if solution.unbounded.any():
            warn_of_infinite(np.array(names)[solution.unbounded].tolist(), label)
        # Twice the gain in log-likelihood is the squared distance in standard errors.
        if not 2 * (solution.llf - self.likelihood.evaluate(given)[0]) <= _NOTABLE**2 * unit:
            warn(
                f"The {label} fit does not maximise the partial likelihood: it counts those who "
                "enter at an event time as at risk then, tells apart times that differ by "
                "rounding, or stopped early. The transition uses the corrected coefficients, "
                f"{some(solution.params.round(6))}, in place of {some(given.round(6))}."
            )
        return solution.params, solution.cov

    def covariance(self, params: Floats, cov: Floats | None) -> Floats | None:
        """The covariance, clustered if the fit was."""
        if self._clusters is None or cov is None:
            return cov
        return sandwich(cov, cluster_meat(self.likelihood.scores(params), self._clusters))

    def baselines(self, params: Floats, naive: Floats | None) -> tuple[CoxBaseline, ...]:
        """The baselines, clustered if the fit was. ``naive`` is the model-based covariance."""
        likelihood = self.likelihood
        if self._clusters is not None and naive is not None:
            return likelihood.clustered_baselines(params, naive, self._labels)[0]
        curves = likelihood.baselines(params, self._labels)
        if self._weights is None or self._clusters is not None:
            return curves
        # Without robust errors, a weight is a number of equal rows.
        weights, place = self._weights[likelihood.events], likelihood.place
        ratio = np.bincount(place, weights) / np.bincount(place, weights**2)
        return tuple(
            replace(curve, variance=curve.variance * ratio[likelihood.time_strata == number])
            for number, curve in enumerate(curves)
        )


def at_risk(start: Floats, end: Floats, event: Bools) -> Bools:
    """The rows that have any length. R leaves out the others too."""
    kept = end > start
    if lost := np.count_nonzero(event & ~kept):
        warn(
            f"The fit has rows that end as they begin, with events ({lost:,}). Nobody is at risk "
            "in them, so the transition leaves them out. Give them a short length and fit again."
        )
    return kept


def event_records(
    table: pd.DataFrame,
    terms: Sequence[DesignTerm],
    start: Floats | None,
    end: Floats,
    event: ArrayLike,
) -> PiecewiseConstant:
    """A sample of the rows that end in an event."""
    rows = np.flatnonzero(event)
    rows = rows[spread(len(rows))]
    lengths = (end if start is None else end - start)[rows]
    return PiecewiseConstant(terms, take(table, terms, rows), lengths)


def warn_of_events_at_zero(times: Floats, timescale: str, label: str) -> None:
    if len(times) and abs(times[0]) <= TIE:
        where = "the start" if timescale == SINCE_START else f"{timescale} = 0"
        warn(
            f"The {label} fit has events at time 0. A life that begins at {where} is taken to "
            "have passed them. To count them, move them to a short time after 0 and fit again."
        )


def _strata_codes(strata: pd.DataFrame | None) -> tuple[Ints | None, list[Label]]:
    if strata is None:
        return None, [()]
    codes, first = distinct([strata[name] for name in strata], len(strata))
    return codes, list(strata.iloc[first].itertuples(index=False, name=None))


@dataclass(frozen=True, eq=False)
class CoxParts:
    """What is left of a fit once its baselines are rebuilt. Called, it gives the parts."""

    label: str
    terms: Sequence[DesignTerm]
    estimate: Estimate
    centre: Floats
    baselines: Sequence[CoxBaseline]
    strata: Sequence[str]
    records: PiecewiseConstant | None

    def __call__(self, timescale: str, place: Place) -> list[Part]:
        if self.records is not None:
            self.records.refuse_long_records(self.estimate, place.clocks, self.label)
        times = np.sort(np.concatenate([curve.times[:1] for curve in self.baselines]))
        warn_of_events_at_zero(times, timescale, self.label)
        centre = np.pad(self.centre, (0, self.estimate.auxiliary))
        multipliers = term_multipliers(
            self.terms, self.estimate, centre, place.clocks, relative=True
        )
        return cox_parts(multipliers, self.baselines, self.strata, timescale, self.estimate, place)


def cox_estimate(params: Floats, cov: Floats | None, baselines: Sequence[CoxBaseline]) -> Estimate:
    """The baselines are part of the key: fits without covariates differ in nothing else."""
    curves = (a for curve in baselines for a in (curve.times, curve.jumps, curve.variance))
    auxiliary = baselines[0].slopes.shape[1] - len(params)
    return estimate_of(params, cov, *curves).with_auxiliary(auxiliary)
