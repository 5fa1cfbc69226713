"""A foreign Cox fit as a transition, with its baseline rebuilt from its rows as R would."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from msmodels._messages import some, warn
from msmodels.adapters._external import estimate_of, warn_of_aliased, warn_of_infinite
from msmodels.adapters._terms import PiecewiseConstant
from msmodels.numerics._arrays import Bools, Floats, Ints, distinct
from msmodels.numerics._ties import TIE
from msmodels.numerics.inference._draws import Estimate
from msmodels.numerics.inference._newton import maximise
from msmodels.regression.cox._likelihood import PartialLikelihood
from msmodels.transitions._parts import SINCE_START, Part
from msmodels.transitions._transition import Place
from msmodels.transitions.forms._cox import CoxBaseline, cox_parts
from msmodels.transitions.forms._linear import term_factors

# In standard errors. A smaller change in the coefficients is only a tighter stopping rule.
_NOTABLE = 0.01


class CoxRows:
    """The rows of a fit. With no ``start``, all are at risk from the beginning."""

    def __init__(
        self,
        start: Any,
        end: Any,
        event: Any,
        matrix: Floats,
        *,
        strata: pd.DataFrame | None = None,
        weights: Any = None,
        offset: Floats | None = None,
        clusters: Any = None,
        ties: str = "efron",
    ) -> None:
        end, event = np.asarray(end, dtype=float), np.asarray(event, dtype=bool)
        start = np.full(len(end), -np.inf) if start is None else np.asarray(start, dtype=float)
        self._kept = at_risk(start, end, event)
        self.strata = () if strata is None else tuple(strata.columns)
        codes, self._labels = _strata_codes(strata)
        self._clusters = self._keep(clusters, None)
        self._weights = self._keep(weights)
        self.likelihood = PartialLikelihood(
            self._keep(start),
            self._keep(end),
            self._keep(event, bool),
            self._keep(matrix),
            strata=self._keep(codes, np.intp),
            weights=self._weights,
            offset=self._keep(offset),
            ties=ties,
        )

    def _keep(self, values: Any, dtype: Any = float) -> Any:
        return None if values is None else np.asarray(values, dtype=dtype)[self._kept]

    def refit(self, given: Floats, names: Sequence[Any], label: str) -> tuple[Floats, Floats]:
        """The coefficients and covariance on risk sets (start, end], with rounding ties merged."""
        zero = np.zeros(len(given))
        unit = 1.0 if self._weights is None else float(self._weights.mean())
        solution = maximise(self.likelihood, zero, unit=unit, squares=self.likelihood.squares(zero))
        if solution.aliased.any():
            warn_of_aliased(np.array(names)[solution.aliased].tolist(), label)
        if solution.unbounded.any():
            warn_of_infinite(np.array(names)[solution.unbounded].tolist(), label)
        # Twice the gain in log-likelihood is the squared distance in standard errors.
        if not 2 * (solution.llf - self.likelihood(given)[0]) <= _NOTABLE**2 * unit:
            warn(
                f"The {label} fit does not maximise the partial likelihood: it counts those who "
                "enter at an event time as at risk then, tells apart times that differ by "
                "rounding, or stopped early. The transition uses the corrected coefficients, "
                f"{some(solution.params.round(6))}, in place of {some(given.round(6))}."
            )
        return solution.params, self.sandwich(solution.params, solution.cov)

    def sandwich(self, params: Floats, cov: Floats) -> Floats:
        """The covariance, clustered if the fit was."""
        if self._clusters is None:
            return cov
        changes = self.likelihood.scores(params) @ cov
        sums = pd.DataFrame(changes).groupby(pd.factorize(self._clusters)[0]).sum().to_numpy()
        return sums.T @ sums

    def baselines(self, params: Floats) -> tuple[CoxBaseline, ...]:
        likelihood = self.likelihood
        curves = likelihood.baselines(params, self._labels)
        if self._weights is None or self._clusters is not None:
            return curves
        # Without robust errors, a weight is a number of equal rows.
        own, place = self._weights[likelihood.events], likelihood.place
        ratio = np.bincount(place, own) / np.bincount(place, own**2)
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


def warn_of_events_at_zero(times: Floats, timescale: str, label: str) -> None:
    if len(times) and abs(times[0]) <= TIE:
        where = "the start" if timescale == SINCE_START else f"{timescale} = 0"
        warn(
            f"The {label} fit has events at time 0. A life that begins at {where} is taken to "
            "have passed them. To count them, move them to a short time after 0 and fit again."
        )


def _strata_codes(strata: pd.DataFrame | None) -> tuple[Ints | None, list[tuple[Any, ...]]]:
    if strata is None:
        return None, [()]
    codes, first = distinct([strata[name] for name in strata], len(strata))
    return codes, list(strata.iloc[first].itertuples(index=False, name=None))


@dataclass(frozen=True, eq=False)
class CoxCore:
    """What is left of a fit once its baselines are rebuilt. Called, it gives the parts."""

    label: str
    terms: Sequence[Any]
    estimate: Estimate
    centre: Floats
    baselines: Sequence[CoxBaseline]
    strata: Sequence[str]
    held: PiecewiseConstant | None

    def __call__(self, timescale: str, place: Place) -> list[Part]:
        if self.held is not None:
            self.held.refuse_drift(self.estimate, place.clocks, self.label)
        times = np.sort(np.concatenate([curve.times[:1] for curve in self.baselines]))
        warn_of_events_at_zero(times, timescale, self.label)
        factors = term_factors(self.terms, self.estimate, self.centre, place.clocks, relative=True)
        return cox_parts(factors, self.baselines, self.strata, timescale, self.estimate, place)


def cox_estimate(params: Floats, cov: Floats | None, baselines: Sequence[CoxBaseline]) -> Estimate:
    """The baselines are part of the key: fits without covariates differ in nothing else."""
    return estimate_of(params, cov, *(a for curve in baselines for a in (curve.times, curve.jumps)))
