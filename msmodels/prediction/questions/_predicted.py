"""The questions to a prediction. Each is a function of its curves, applied to all their totals.

So each has its errors from the same draws, derivatives or sets of lives, and can be contrasted
with the same question to another scenario.
"""

from collections.abc import Hashable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from msmodels.errors import MsmodelsError
from msmodels.inputs._states import state_code
from msmodels.numerics._arrays import Floats
from msmodels.numerics._ties import count_before, count_through, tolerance
from msmodels.numerics.parallel._chunks import Executor
from msmodels.prediction.questions._quantiles import quantiles
from msmodels.prediction.questions._runs import Runs
from msmodels.prediction.questions._worths import expected_value
from msmodels.prediction.setup._totals import PROBABILITY, Totals, View, with_infinity
from msmodels.reporting._shares import Band, Columns, Shares, Source

#: For each batch of groups.
Batches = Iterator[Totals[Floats]]
#: Likewise, as a finite part and a multiple of infinity.
Parts = Iterator[Totals[tuple[Floats, Floats]]]
# A share among fewer than so many times the solver's error would be noise.
_FEWEST = 10


class Predicted(Source):
    """The curves of a model, solved or simulated."""

    def __init__(self, runs: Runs) -> None:
        self.runs, study = runs, runs.study
        self.groups, self.times, self.states = study.groups, study.labels, study.view.states
        self.method, self.ci, self.timescale = study.method, study.ci, study.timescale
        self._least_total: dict[bytes, float] = {}

    def prob(self, shares: Shares, band: Band | None) -> Columns:
        return self.runs.summarise(self.prob_totals(shares), band)

    def time(self, horizons: Floats, discount: float, values: Floats) -> Columns:
        parts = self.time_parts(horizons, discount, values)
        return self.runs.summarise(one.map(with_infinity) for one in parts)

    def quantile(self, shares: Shares, q: float) -> Columns:
        return self.runs.summarise(quantiles(self.runs, shares, q))

    def error(self, shares: Shares) -> float:
        """A bound on the solver's error in shares that have been found."""
        if not shares.conditional:
            return self.runs.error
        return 2 * self.runs.error / self._least_total.get(shares.pool.tobytes(), 1.0)

    def view(self, shares: Shares) -> View:
        return self.runs.study.view.pooled(shares)

    def prob_totals(self, shares: Shares, executor: Executor | None = None) -> Batches:
        for totals in self.runs.totals(executor=executor):
            prob = totals.map(self.runs.study.view.prob, PROBABILITY)
            known = np.ones(1)
            if shares.conditional:
                total = (prob.estimate @ shares.pool).sum(axis=-1, keepdims=True)
                known, key = (
                    np.where(total > _FEWEST * totals.error, 1, np.nan),
                    shares.pool.tobytes(),
                )
                least = np.fmin.reduce(total * known, axis=None)
                self._least_total[key] = np.fmin(least, self._least_total.get(key, 1.0))
            yield prob.map(shares).map(partial(np.multiply, known))

    def time_parts(self, horizons: Floats, discount: float, values: Floats) -> Parts:
        runs, study = self.runs, self.runs.study
        which = count_before(self.times, horizons)
        if (which == count_through(self.times, horizons)).any():
            times = horizons - study.origin
            if times[0] < study.start.lag.max() - tolerance(times[0]):
                raise MsmodelsError(
                    f"Some rows start after {self.timescale} = {horizons[0]:g}, and so never "
                    "reach it. Ask for later times."
                )
            # With the same last time, the same lives are simulated.
            times = times.clip(study.start.lag.max(), study.times[-1])
            runs = runs.changed(study.at(np.union1d(times, study.times[-1])))
            which = np.searchsorted(runs.study.times, times)
        view = runs.study.view
        for totals in runs.totals(discount):
            within = view.time_range(totals.estimate, discount, values, which)
            yield totals.map(
                partial(view.time, discount=discount, values=values, which=which), within
            )

    def moves(self, shares: Shares) -> Batches:
        shares.require_whole("The number of transitions")
        view = self.view(shares)
        # A move that no life can make twice has a probability.
        within = 0.0, np.where(view.repeats, np.inf, 1.0)
        return (totals.map(view.moves, within) for totals in self.runs.totals())

    def entered(self, shares: Shares, state: Hashable) -> Batches:
        shares.require_whole("Ever entering a state")
        view = self.view(shares)
        state_code(state, view.states)
        graph, leads = view.graph, view.graph.reach()
        inside = [joint for joint in graph.states if view.reported[joint] == state]
        within = np.array([joint in inside for joint in graph.states])
        # Where lives can return, they are stopped, so that only the first entry counts.
        returns = leads[leads[within].any(axis=0) & ~within][:, within].any()
        stop_in = tuple(inside) if returns else ()
        entered = partial(replace(view, graph=graph.stopped_in(stop_in)).entered, inside=inside)
        return (totals.map(entered, PROBABILITY) for totals in self.runs.totals(stop_in=stop_in))

    def value(self, shares: Shares, states: Any, transitions: Any, discount: float) -> Parts:
        shares.require_whole("An expected value")
        return expected_value(self.runs, self.view(shares), states, transitions, discount)
