"""Scale rates by period, until the expected events meet given totals."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from msmodels._messages import some, unknown
from msmodels.errors import MsmodelsError
from msmodels.inputs._columns import numeric_column
from msmodels.inputs._states import State
from msmodels.inputs._table import as_table
from msmodels.inputs._times import dates_as_years
from msmodels.numerics._arrays import Floats
from msmodels.numerics._ties import count_before, merge_ties, tolerance
from msmodels.prediction._model import MultiStateModel
from msmodels.transitions.forms._given import Piecewise

#: On the log scale: how closely targets are met, the longest step, and the largest factor.
_AIM, _ENOUGH, _LONGEST_STEP, _MOST = 1e-8, 1e-6, 2.0, np.log(1e6)
_MOST_STEPS = 60
#: A factor of 1 holds for so long before the first period.
_BEFORE = 1e4


@dataclass(frozen=True)
class Targets:
    pairs: list[tuple[State, State]]
    left: Floats
    right: Floats
    events: Floats

    @classmethod
    def read(cls, given: Any, model: MultiStateModel, calendar: str, date: float) -> "Targets":
        table = as_table(given, "targets")
        for name in ("from_state", "to_state", calendar, "events"):
            if name not in table:
                raise unknown("column of targets", name, table)
        periods = table[calendar].tolist()
        if not periods or not all(isinstance(period, pd.Interval) for period in periods):
            raise MsmodelsError(
                f"The column {calendar!r} of targets must hold periods, such as "
                "pd.Interval(2020, 2025)."
            )
        left, right = (
            numeric_column(pd.Series(dates_as_years(pd.Series(ends), calendar, [date])), calendar)
            for ends in zip(*((period.left, period.right) for period in periods), strict=True)
        )
        pairs = list(zip(table["from_state"], table["to_state"], strict=True))
        targets = cls(pairs, left, right, numeric_column(table["events"], "The column 'events'"))
        targets._check(model, date)
        return targets

    def _check(self, model: MultiStateModel, date: float) -> None:
        transitions = model.transitions
        for row, (origin, target) in enumerate(self.pairs):
            same = np.array([pair == (origin, target) for pair in self.pairs])
            shared = np.minimum(self.right, self.right[row]) - np.maximum(self.left, self.left[row])
            if target not in transitions.get(origin, ()):
                problem = "is no transition of the model"
            elif not 0 <= self.events[row] < np.inf:
                problem = "needs a finite number of events, 0 or more"
            elif not date - tolerance(date) <= self.left[row] < self.right[row] < np.inf:
                problem = f"needs a finite period that does not begin before the start in {date:g}"
            elif np.count_nonzero(same & (shared > tolerance(date))) > 1:
                problem = "overlaps another. Add up the events of each transition and period"
            else:
                continue
            raise MsmodelsError(f"The target for {self.name(row)} {problem}.")

    def name(self, row: int) -> str:
        origin, target = self.pairs[row]
        return f"{origin} -> {target} from {self.left[row]:g} to {self.right[row]:g}"

    @property
    def times(self) -> Floats:
        return merge_ties(np.append(self.left, self.right))[0]

    def of(self, events: pd.Series) -> Floats:
        """Each row's events, from those since the start at the `times`."""
        table = events.unstack(["from_state", "to_state"])
        first, last = (count_before(self.times, ends) for ends in (self.left, self.right))
        cumulated, row = table[self.pairs].to_numpy(), np.arange(len(self.pairs))
        return cumulated[last, row] - cumulated[first, row]

    def scaled(self, model: MultiStateModel, calendar: str, factors: Floats) -> MultiStateModel:
        transitions = model.transitions
        for origin, target in dict.fromkeys(self.pairs):
            own = np.flatnonzero([pair == (origin, target) for pair in self.pairs])
            breaks = merge_ties(np.r_[self.left.min() - _BEFORE, self.left[own], self.right[own]])[
                0
            ]
            scale = np.ones(len(breaks))
            scale[count_before(breaks, self.left[own])] = factors[own]
            transitions[origin][target] *= Piecewise(breaks, scale, calendar)
        return MultiStateModel(transitions)


def find_factors(targets: Targets, events: Callable[[Floats], Floats]) -> Floats:
    """Broyden's method on the log scale, where events first rise one to one with their factor."""
    free = np.flatnonzero(targets.events)

    def factors(x: Floats) -> Floats:
        every = np.zeros(len(targets.events))
        every[free] = np.exp(x)
        return every

    def miss(x: Floats) -> Floats:
        return np.log(events(factors(x))[free].clip(1e-300) / targets.events[free])

    x, slopes = np.zeros(len(free)), np.eye(len(free))
    now, fresh = miss(x), False
    for _ in range(_MOST_STEPS):
        if np.abs(now).max(initial=0) < _AIM or now.min() < -100 or np.abs(x).max() > _MOST:
            break
        step = -np.linalg.lstsq(slopes, now, rcond=1e-12)[0].astype(float)
        step *= _LONGEST_STEP / max(_LONGEST_STEP, np.abs(step).max())
        after = miss(x + step)
        if np.linalg.norm(after) >= np.linalg.norm(now):
            if np.abs(now).max() < _ENOUGH:
                break
            if not fresh:
                moved = [miss(x + 1e-4 * one) - now for one in np.eye(len(x))]
                slopes, fresh = np.column_stack(moved) / 1e-4, True
                continue
            if (shorter := _shortened(miss, x, step, now)) is None:
                break
            step, after = shorter
        slopes = slopes + np.outer(after - now - slopes @ step, step) / (step @ step)
        x, now, fresh = x + step, after, False
    if np.abs(now).max(initial=0) > _ENOUGH:
        raise _out_of_reach(targets, free, now, x)
    return factors(x)


def _shortened(
    miss: Callable[[Floats], Floats], x: Floats, step: Floats, now: Floats
) -> tuple[Floats, Floats] | None:
    for share in (1 / 4, 1 / 16, 1 / 64):
        if np.linalg.norm(after := miss(x + share * step)) < np.linalg.norm(now):
            return share * step, after
    return None


def _out_of_reach(targets: Targets, free: np.ndarray, miss: Floats, x: Floats) -> MsmodelsError:
    worst = int(miss.argmin() if miss.min() < -100 else np.abs(x).argmax())
    row = free[worst]
    return MsmodelsError(
        f"The target of {some([targets.events[row]])} events for {targets.name(row)} is out of "
        f"reach: {np.exp(x[worst]):.3g} times the rate gives "
        f"{targets.events[row] * np.exp(miss[worst]):,.1f}. Too few are at risk, or the rate is 0. "
        "Check the weights, and the other targets."
    )
