"""Solve or simulate a study, and keep its totals for the questions that follow."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from msmodels._messages import warn
from msmodels.errors import MsmodelsError
from msmodels.inputs._states import State
from msmodels.numerics._arrays import Floats
from msmodels.numerics.parallel._chunks import Executor
from msmodels.prediction.averages._solve import solved
from msmodels.prediction.questions._summary import joined, summarise
from msmodels.prediction.setup._start import fingerprint
from msmodels.prediction.setup._study import Study
from msmodels.prediction.setup._totals import Curves, Totals
from msmodels.prediction.simulator._tally import simulated
from msmodels.reporting._shares import Band, Columns

_RUNS_KEPT = 3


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
        study = replace(self.study, graph=self.study.graph.stopped_in(stop_in))
        groups, size = range(len(study.groups)), study.groups_at_once
        for first in groups[::size]:
            totals = self.run(study, groups[first : first + size], discount, executor)
            self.error = max(self.error, totals.error)
            if len(groups) <= size:
                if len(self._kept) == _RUNS_KEPT:
                    self._kept.popitem()
                self._kept[discount, stop_in] = totals
            yield totals

    def run(
        self, study: Study, groups: range, discount: float = 0.0, executor: Executor | None = None
    ) -> Totals[Curves]:
        """Some groups of this study, or of one that was made from it."""
        self._refuse_changed_functions()
        totals = (solved if study.method == "solve" else simulated)(
            study, groups, discount, executor
        )
        for message in totals.warnings:
            self._warn_once(message)
        return totals

    def changed(self, study: Study) -> "Runs":
        """For a study made from this one. It does not repeat the warnings."""
        self._refuse_changed_functions()
        return Runs(study, _warned=self._warned)

    def summarise(self, batches: Iterable[Totals[Floats]], band: Band | None = None) -> Columns:
        """A quantity's estimate and errors, each (groups, ...)."""
        return joined(summarise(totals, self.study, band, self._warn_once) for totals in batches)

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
