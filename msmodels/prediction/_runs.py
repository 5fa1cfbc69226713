"""Run a study, keep what fits in memory, and reduce its variations to intervals."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from msmodels._messages import warn
from msmodels.numerics._arrays import Floats
from msmodels.prediction.setup._function_checks import fingerprint, refuse_changed
from msmodels.prediction.setup._study import Study, Totals
from msmodels.prediction.simulator._tally import SETS, simulated
from msmodels.prediction.solver._rows import SAMPLE
from msmodels.prediction.solver._solve import solved

_NUMBERS_AT_ONCE = 8_000_000
_RUNS_KEPT = 3
_TOO_FEW_ROWS = (
    "The draws use samples of a large population: give all scenarios the same rows in the same "
    f"order, or put unusual rows in a by= group of at most {2 * SAMPLE}."
)

Columns = dict[str, Floats]


def _sets(study: Study) -> int:
    return SETS if study.method == "simulate" else 0


def groups_at_once(study: Study) -> int:
    variations = 1 + _sets(study) + 2 * study.draws
    width = (len(study.times) + 1) * (len(study.graph.exits) + len(study.graph.states))
    return max(1, _NUMBERS_AT_ONCE // (variations * width))


@dataclass(eq=False)
class Runs:
    """A study's totals, a batch of groups at a time. What is not kept is made again, alike."""

    study: Study
    batch: int
    #: The largest bound on the solver's error so far.
    error: float = 0.0
    _kept: dict[tuple[float, tuple[Any, ...]], Totals] = field(default_factory=dict)
    _warned: set[str] = field(default_factory=set)
    _rates: Floats | None = None

    def totals(
        self, discount: float = 0.0, stop_in: tuple[Any, ...] = (), executor: Any = None
    ) -> Iterator[Totals]:
        """With ``stop_in``, lives end when they reach one of those states."""
        if (discount, stop_in) in self._kept:
            yield self._kept[discount, stop_in]
            return
        rates = fingerprint(self.study.graph, self.study.start, self.study.times[-1])
        self._rates = rates if self._rates is None else self._rates
        refuse_changed(self._rates, rates)
        study, groups = self.study, range(self.study.group[-1] + 1)
        exits = tuple(exit for exit in study.graph.exits if exit.origin not in stop_in)
        study = replace(study, graph=replace(study.graph, exits=exits))
        for first in groups[:: self.batch]:
            run = solved if study.method == "solve" else simulated
            totals = run(study, groups[first : first + self.batch], discount, executor)
            self.error = max(self.error, totals.error)
            for note in totals.notes:
                self._warn_once(note)
            if len(groups) <= self.batch:
                if len(self._kept) == _RUNS_KEPT:
                    self._kept.popitem()
                self._kept[discount, stop_in] = totals
            yield totals

    def summary(self, batches: Iterable[Floats]) -> Columns:
        """From a quantity's variations (variations, groups, ...): its estimate and errors."""
        return joined([self._summary(values) for values in batches])

    def _summary(self, values: Floats) -> Columns:
        study, estimate = self.study, values[0].copy()
        columns = {"estimate": estimate}
        sets, drawn, halves = np.split(values[1:], np.cumsum([_sets(study), study.draws]))
        with np.errstate(invalid="ignore"):
            if study.ci is not None:
                known = np.stack([estimate] * 2)
                columns |= spread(
                    self._denoised(estimate, drawn, halves) if len(drawn) else known, study.ci
                )
            if len(sets):
                squares = ((sets - estimate) ** 2).sum(axis=0)
                columns["simulation_se"] = np.sqrt(squares * SETS / (SETS - 1))
        return columns

    def _denoised(self, estimate: Floats, drawn: Floats, halves: Floats) -> Floats:
        """The draws, shrunk by the share of their variance that is due to chance lives or rows."""
        noise, total = ((halves - drawn) ** 2).mean(axis=0), drawn.var(axis=0, ddof=1)
        noisy = np.isfinite(total) & (total > 1e-18) & (noise > 0)
        if not noisy.any():
            return drawn
        share = np.divide(noise, total, out=np.zeros(total.shape), where=noisy)
        simulated = self.study.method == "simulate"
        if np.median(share[noisy]) > 0.8:
            self._warn_once(
                "Noise in the draws swamps the parameters' uncertainty, so the intervals are "
                "imprecise and probably too wide. "
                + ("Raise n, the lives for each start row." if simulated else _TOO_FEW_ROWS)
            )
        # A variance too small to be told from the noise is not taken for none.
        kept = np.fmin(np.fmax(1 - share, 2 * share / np.sqrt(len(drawn))), 1)
        mean = drawn.mean(axis=0)
        shrunk = (estimate if simulated else mean) + (drawn - mean) * np.sqrt(kept)
        low, high = np.minimum(drawn.min(axis=0), estimate), np.maximum(drawn.max(axis=0), estimate)
        return np.where(noisy, np.clip(shrunk, low, high), drawn)

    def _warn_once(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            warn(message)


def joined(parts: list[Columns]) -> Columns:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def spread(draws: Floats, ci: float) -> Columns:
    """The standard deviation and the percentile limits along the first axis.

    The limits are the (n + 1) p-th of the n ordered draws, which keeps the level right for few.
    """
    ordered, count = np.sort(draws, axis=0), len(draws)
    columns = {}
    with np.errstate(invalid="ignore"):
        # From the first draw, so that equal draws have a spread of exactly 0.
        columns["se"] = (draws - draws[0]).std(axis=0, ddof=1)
        for name, share in {"lower": (1 - ci) / 2, "upper": (1 + ci) / 2}.items():
            whole, part = divmod(float(np.clip((count + 1) * share - 1, 0, count - 1)), 1)
            below, above = ordered[int(whole)], ordered[int(whole) + (part > 0)]
            limit = np.where(
                (below == above) | np.isinf(below), below, below + part * (above - below)
            )
            columns[name] = np.where(np.isnan(ordered[-1]), np.nan, limit)
    return columns
