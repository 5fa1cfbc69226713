"""When a predicted curve reaches a level: found on ever finer grids, and then under each draw."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from msmodels.numerics._arrays import Floats
from msmodels.prediction.questions._runs import Runs
from msmodels.prediction.setup._totals import NEGLIGIBLE, Totals
from msmodels.reporting._shares import Shares, first_reaching
from msmodels.transitions._parts import Steps

_POINTS, _MOST_ROUNDS = 33, 7
_PEAK_ROUNDS, _MOST_PEAKS, _LEAST_RISE = 2, 3, 1e-9
#: Of the wait for the quantile: how exactly it is found, and how far from it draws are followed.
_TOLERANCE, _FACTOR = 1e-7, 8.0
#: Half the span over which the slope is taken, for a smooth curve and for one that is not.
_SMOOTH_SPAN, _ROUGH_SPAN = 0.005, 0.12


def quantiles(runs: Runs, shares: Shares, q: float) -> Iterator[Totals[Floats]]:
    """For one group at a time, when the first of the shares reaches q; infinite for never."""
    for group in range(len(runs.study.groups)):
        yield _Search(runs, shares, q, group).totals()


class _Search:
    def __init__(self, runs: Runs, shares: Shares, q: float, group: int) -> None:
        self.runs, self.shares, self.q, self.groups = runs, shares, q, range(group, group + 1)
        study = self.study = runs.study
        self.begin = study.start.lag[study.rows(self.groups)].max()

    def curve(self, times: Floats, intervals: bool = False) -> Totals[Floats]:
        """(draws, 1, times)"""
        study = self.study if intervals else replace(self.study, variance=None, draws=0)
        # With the same horizon, the same lives are simulated.
        study = study.at(np.union1d(times, study.times[-1:] if study.method == "simulate" else []))
        places = np.searchsorted(study.times, times)
        totals = self.runs.run(study, self.groups).map(study.view.prob)
        return totals.map(lambda prob: self.shares(prob[:, :, places])[..., 0])

    def values(self, times: Floats) -> Floats:
        return self.curve(times).estimate[0, 0]

    def end(self) -> float:
        """The last time, or for infinity one by which the curve has settled."""
        if np.isfinite(last := self.study.times[-1]):
            return float(last)
        view, wait = self.study.view, 1.0
        whole = Shares.of(view.states).against_rest(
            [view.reported[x] for x in view.graph.absorbing]
        )
        absorbed = _Search(self.runs, whole, self.q, self.groups[0])
        while absorbed.values(np.array([self.begin + wait]))[0] < 1 - NEGLIGIBLE:
            wait *= 4
        return self.begin + wait

    def totals(self) -> Totals[Floats]:
        end = self.end()
        shares = np.union1d(np.linspace(0, 1, _POINTS), np.geomspace(1e-3, 0.03, 6))
        coarse = np.unique(self.begin + (end - self.begin) * shares)
        values = self.values(coarse)
        first = values[np.isfinite(values)][:1].sum()
        coarse, values = self._with_peaks(coarse, values, first)
        found = self._refined(coarse, values, first)
        grid = coarse if found in (self.begin, np.inf) else self._around(found, end)
        totals = self.curve(grid, intervals=True).map(lambda x: _crossing(grid, x, self.q, first))
        rough = totals.estimate.item()
        # What the grid does to the estimate, it is taken to do to the draws.
        shift = self.study.origin + (found - rough if np.isfinite(found + rough) else 0.0)
        earliest = self.study.origin + self.begin
        moved = totals.map(lambda x: np.maximum(x + shift, earliest), (earliest, np.inf))
        return replace(moved, estimate=np.full((1, 1), self.study.origin + found))

    def _with_peaks(self, times: Floats, values: Floats, first: float) -> tuple[Floats, Floats]:
        """With more points where the curve turns back, for it may touch the level in between."""
        for _ in range(_PEAK_ROUNDS):
            before = values[: first_reaching(values, self.q, first)]
            towards = np.nan_to_num(-np.abs(before - self.q), nan=-1.0)
            rises = np.diff(towards)
            peaks = 1 + np.flatnonzero((rises[:-1] > _LEAST_RISE) & (rises[1:] < 0))
            if not len(peaks):
                break
            nearest = peaks[np.argsort(-towards[peaks])[:_MOST_PEAKS]]
            times = np.union1d(times, np.linspace(times[nearest - 1], times[nearest + 1], _POINTS))
            values = self.values(times)
        return times, values

    def _refined(self, times: Floats, values: Floats, first: float) -> float:
        for rounds in range(_MOST_ROUNDS):
            place = int(first_reaching(values, self.q, first))
            if place in (0, len(times)):
                return times[0] if place == 0 else times[-1] if rounds else np.inf
            low, high = times[place - 1 : place + 1]
            near = np.diff(values[max(place - 2, 0) : place + 2])
            # How far a straight line may be off, in a curve that bends as its neighbours show.
            bend = np.ptp(near) / (np.abs(values[place] - values[place - 1]) + 1e-300)
            noisy = self.study.method == "simulate"
            if rounds and (noisy or bend < 0.01 or high - low < _TOLERANCE * (high - self.begin)):
                break
            times = np.linspace(low, high, _POINTS)
            values = self.values(times)
        return float(_crossing(times, values, self.q, first))

    def _around(self, found: float, end: float) -> Floats:
        parts = (part for exit in self.study.graph.exits for part in exit.parts)
        rough = self.study.method == "simulate" or any(isinstance(x.baseline, Steps) for x in parts)
        span = _ROUGH_SPAN if rough else _SMOOTH_SPAN
        logs = np.log(_FACTOR) * np.linspace(0, 1, _POINTS // 2) ** 1.5
        logs = np.append(span, logs[logs > 1.5 * span])
        wait = (found - self.begin) * np.exp(np.concatenate([-logs, logs]))
        return np.unique(np.append(self.begin + wait, self.begin).clip(max=end))


def _crossing(times: Floats, values: Floats, q: float, first: float) -> Floats:
    """Where the lines between the values (..., times) first reach q."""
    place = first_reaching(values, q, first)
    after, before = place.clip(max=len(times) - 1), (place - 1).clip(0)
    low, high = (np.take_along_axis(values, x[..., None], -1)[..., 0] for x in (before, after))
    with np.errstate(all="ignore"):
        share = np.nan_to_num((q - low) / (high - low), nan=1.0).clip(0, 1)
    found = times[before] + share * (times[after] - times[before])
    return np.where(place < len(times), found, np.inf)
