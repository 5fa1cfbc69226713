"""Solve or simulate a study, and summarise its totals as estimates, errors and limits."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from msmodels._messages import warn
from msmodels.errors import MsmodelsError
from msmodels.inputs._states import State
from msmodels.numerics._arrays import Floats
from msmodels.numerics.inference._intervals import limits
from msmodels.numerics.inference._percentiles import spread
from msmodels.numerics.parallel._chunks import Executor
from msmodels.prediction.setup._start import fingerprint
from msmodels.prediction.setup._study import Study
from msmodels.prediction.setup._totals import STEP, Curves, Totals
from msmodels.prediction.simulator._tally import simulated
from msmodels.prediction.solver._solve import solved

_RUNS_KEPT = 3

Columns = dict[str, Floats]
#: The least and the most that a quantity can be.
Range = tuple[Floats | float, Floats | float]
PROBABILITY: Range = (0.0, 1.0)


@dataclass(eq=False)
class Runs:
    """A study's totals, a batch of groups at a time. What is not kept is made again, alike."""

    study: Study
    #: The largest bound on the solver's error so far.
    error: float = 0.0
    _kept: dict[tuple[float, tuple[State, ...]], Totals[Curves]] = field(default_factory=dict)
    _warned: set[str] = field(default_factory=set)
    _rates: Floats | None = None

    def totals(
        self,
        discount: float = 0.0,
        stop_in: tuple[State, ...] = (),
        executor: Executor | None = None,
    ) -> Iterator[Totals[Curves]]:
        """With ``stop_in``, lives end when they reach one of those states."""
        if (discount, stop_in) in self._kept:
            yield self._kept[discount, stop_in]
            return
        self._refuse_changed_functions()
        study = replace(self.study, graph=self.study.graph.stopped_in(stop_in))
        engine = solved if study.method == "solve" else simulated
        groups, size = range(len(study.groups)), study.groups_at_once
        for first in groups[::size]:
            totals = engine(study, groups[first : first + size], discount, executor)
            self.error = max(self.error, totals.error)
            for message in totals.warnings:
                self._warn_once(message)
            if len(groups) <= size:
                if len(self._kept) == _RUNS_KEPT:
                    self._kept.popitem()
                self._kept[discount, stop_in] = totals
            yield totals

    def summarise(self, batches: Iterable[Totals[Floats]], within: Range) -> Columns:
        """A quantity's estimate and errors, each (groups, ...)."""
        return joined([self._summary(totals, within) for totals in batches])

    def _summary(self, totals: Totals[Floats], within: Range) -> Columns:
        estimate, ci = totals.estimate[0], self.study.ci
        columns = {"estimate": estimate}
        with np.errstate(invalid="ignore"):
            if ci is not None and totals.perturbed is not None:
                se = np.sqrt(np.square(totals.perturbed - estimate).sum(axis=0)) / STEP
                lower, upper = limits_within(estimate, se, ci, *within)
                columns |= {"se": se, "lower": lower, "upper": upper}
            elif ci is not None:
                draws = self._denoised(totals) if len(totals.draws) else np.stack([estimate] * 2)
                columns |= spread(draws, ci, estimate if self.study.uncertainty.has_jumps else None)
            if count := len(totals.replicates):
                squares = ((totals.replicates - estimate) ** 2).sum(axis=0)
                columns["simulation_se"] = np.sqrt(squares * count / (count - 1))
        return columns

    def _denoised(self, totals: Totals[Floats]) -> Floats:
        """The draws, shrunk by the share of their variance that is due to chance lives."""
        estimate, drawn = totals.estimate[0], totals.draws
        noise, total = ((totals.half_draws - drawn) ** 2).mean(axis=0), drawn.var(axis=0, ddof=1)
        noisy = np.isfinite(total) & (total > 1e-18) & (noise > 0)
        if not noisy.any():
            return drawn
        share = np.divide(noise, total, out=np.zeros(total.shape), where=noisy)
        if np.median(share[noisy]) > 0.8:
            self._warn_once(
                "Noise in the draws swamps the parameters' uncertainty, so the intervals are "
                "imprecise and probably too wide. Raise n, the lives for each start row."
            )
        # A variance too small to be told from the noise is not taken for none.
        kept = np.fmin(np.fmax(1 - share, 2 * share / np.sqrt(len(drawn))), 1)
        shrunk = estimate + (drawn - drawn.mean(axis=0)) * np.sqrt(kept)
        low, high = np.minimum(drawn.min(axis=0), estimate), np.maximum(drawn.max(axis=0), estimate)
        return np.where(noisy, np.clip(shrunk, low, high), drawn)

    def _refuse_changed_functions(self) -> None:
        rates = fingerprint(self.study.graph, self.study.start, self.study.times[-1])
        if self._rates is None:
            self._rates = rates
        elif not np.allclose(self._rates, rates, rtol=1e-5, atol=0, equal_nan=True):
            raise MsmodelsError(
                "This needs the model to be run again, but one of its functions now gives other "
                "rates than when it predicted: a variable that it reads has changed, as in a loop. "
                "Bind the value, as in lambda f, k=k: ..., and predict again."
            )

    def _warn_once(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            warn(message)


def joined(parts: list[Columns]) -> Columns:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def limits_within(
    estimate: Floats, se: Floats, ci: float, low: Floats | float, high: Floats | float
) -> tuple[Floats, Floats]:
    """Normal limits on the logit scale of a range, or the log scale if it has only one end."""
    with np.errstate(all="ignore"):
        below, above = estimate - low, high - estimate
        # The reciprocal of the room to an end that does not exist is 0.
        down, up = 1 / below, 1 / above
        plain = [np.where(np.isinf(estimate), estimate, x) for x in limits(estimate, se, ci)]
        room = np.minimum(below, above)
        # So near an end, the estimate and its error are both the solver's noise.
        usable = (room > 0) & (down + up > 0) & ((room > se) | (room > 1e-6 * (below + above)))
        usable |= (room > 1e-9) & np.isinf(below + above) & (down + up > 0)
        reach = (plain[1] - estimate) * (down + up)
        shrunk, grown = -np.expm1(-reach), np.exp(-reach)
        curved = estimate - shrunk / (down + up * grown), estimate + shrunk / (up + down * grown)
    lower, upper = (
        np.where(usable, a, b).clip(low, high) for a, b in zip(curved, plain, strict=True)
    )
    return lower, upper
