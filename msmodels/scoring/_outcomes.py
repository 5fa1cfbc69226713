"""Each person's state at some times since entry, and the weights that make up for censoring."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from msmodels._messages import counted, name_ids, some, warn
from msmodels.diagnostics._twins import closing_timescale, first_and_last
from msmodels.errors import MsmodelsError
from msmodels.inputs._arguments import as_times
from msmodels.inputs._states import State
from msmodels.lexis._lexis import Lexis
from msmodels.lexis.records._arrays import Records
from msmodels.numerics._arrays import Bools, Floats, Ints
from msmodels.numerics._ties import count_before, count_through, merge_ties, tolerance
from msmodels.reporting._groups import Groups, members

#: With less than this share censored, what censoring depends on matters little.
_LITTLE_CENSORING = 0.05
#: Groups allow for a clock if they leave at most this share of the variance of entry on it.
_UNEXPLAINED = 1 / 3
#: A column with a higher correlation with a clock stands for it.
_SAME = 0.9


def scoring_times(times: Any, lex: Lexis, name: str = "times") -> Floats:
    at = as_times(times, name)
    last = (lex._records.elapsed() + lex.data["lex_dur"]).max()
    if at[0] < 0:
        raise MsmodelsError(f"{name} counts from each person's entry, so cannot be {at[0]:g}.")
    if at[-1] > last + tolerance(last):
        raise MsmodelsError(
            f"{name} reaches {at[-1]:g}, but nobody is followed for longer than {last:g}, so there "
            "is nothing to compare with. End earlier; times count from each person's entry."
        )
    return at


@dataclass(frozen=True, eq=False)
class _Censoring:
    """The reverse Kaplan-Meier curve G of one group. Absorption precedes tied censoring."""

    rows: Ints
    weight: Floats
    exit: Floats
    censored: Bools

    @cached_property
    def times(self) -> Floats:
        return merge_ties(self.exit[self.censored])[0]

    @cached_property
    def reached(self) -> Ints:
        """At how many of the censoring times each person was at risk."""
        through, before = count_through(self.times, self.exit), count_before(self.times, self.exit)
        return np.where(self.censored, through, before)

    @cached_property
    def hazard(self) -> tuple[Floats, Floats]:
        """At each censoring time, the share of those at risk who are lost, and the weight left."""
        lost = np.bincount(self.reached, self.weight * self.censored, len(self.times) + 1)[1:]
        at_risk = self._beyond(self.reached, self.weight)
        return lost / at_risk, at_risk - lost

    def _beyond(self, count: Ints, values: Floats) -> Floats:
        """For each censoring time, the sum of the values whose count includes it."""
        sums = np.bincount(count, values, len(self.times) + 1).astype(float)
        return np.cumsum(sums[::-1])[::-1][1:]

    def passed(self, time: float) -> tuple[Ints, Bools]:
        """The censoring times that each person got past, and whose state is known at a time."""
        count = int(count_through(self.times, time))
        if self._ends(count):
            # Where follow-up ends at this very time, those censored then stand for the living.
            count = int(count_before(self.times, time))
        return np.minimum(self.reached, count), ~self.censored | (self.reached > count)

    def _ends(self, count: int) -> bool:
        """Whether G is 0 after so many censoring times."""
        return count == len(self.times) > 0 and self.censored[self.reached == count].all()

    def is_followed(self, time: float) -> bool:
        return not self._ends(int(count_before(self.times, time)))

    def weights(self, passed: Ints, known: Bools) -> Floats:
        curve = np.append(1.0, np.cumprod(1 - self.hazard[0]))
        return np.divide(self.weight, curve[passed], out=np.zeros(len(known)), where=known)

    def influence(self, passed: Ints, slopes: Floats) -> Floats:
        """Each person's influence through G, on a score with these slopes in the log weights."""
        share, left = self.hazard
        through = self._beyond(passed, slopes)
        step = np.divide(through, left, out=np.zeros(len(left)), where=through != 0)
        own, at_risk = np.append(0.0, step), np.append(0.0, np.cumsum(step * share))
        return self.weight * (self.censored * own[self.reached] - at_risk[self.reached])


@dataclass(frozen=True, eq=False)
class Outcome:
    """What is known of the persons at one time."""

    #: A place in the records' states.
    state: Ints
    #: The sampling weight over G; 0 for those censored by then.
    weight: Floats
    _curves: list[tuple[_Censoring, Ints]]

    def influence(self, slopes: Floats) -> Floats:
        """The infinitesimal jackknife of a score, from its slopes in the logs of the weights."""
        total = slopes.copy()
        for curve, passed in self._curves:
            total[curve.rows] += curve.influence(passed, slopes[curve.rows])
        return total


class Outcomes:
    """The persons' follow-up from entry, up to absorption, censoring or their first gap."""

    def __init__(
        self, lex: Lexis, absorbing: Collection[State], weight: Floats, groups: Groups, group: Ints
    ) -> None:
        self._lex, self._groups, self._group = lex, groups, group
        self._records = records = _until_gaps(lex)
        self._first = np.flatnonzero(records.firsts())
        last = np.append(self._first[1:], len(records)) - 1
        final = np.array([state in absorbing for state in records.states])
        _warn_of_unfollowed_states(records, final)
        exit, censored = records.end[last], ~final[records.target[last]]
        self._curves = [
            _Censoring(rows, weight[rows], exit[rows], censored[rows])
            for rows in (rows[weight[rows] > 0] for rows in members(group, len(groups)))
        ]

    def at(self, time: float) -> Outcome:
        records, margin = self._records, tolerance(time)
        begun = np.bincount(records.person, records.start <= time + margin).astype(np.intp)
        row = self._first + begun - 1
        state = np.where(records.end[row] > time + margin, records.origin[row], records.target[row])
        weight, curves = np.zeros(len(row)), []
        for number, curve in enumerate(self._curves):
            if not curve.is_followed(time):
                raise MsmodelsError(
                    f"Nobody is followed for as long as {time:g}{self._groups.place(number)}, so "
                    "no weights can make up for censoring there. End earlier, or score only the "
                    "persons who could have been followed for that long."
                )
            passed, known = curve.passed(time)
            weight[curve.rows] = curve.weights(passed, known)
            curves.append((curve, passed))
        return Outcome(state, weight, curves)


def _until_gaps(lex: Lexis) -> Records:
    records = Records.of(lex._records)
    returns = records.entering() & ~records.firsts()
    if not returns.any():
        return records
    ids = lex.data["lex_id"][returns].unique()
    warn(
        f"The follow-up of {counted(len(ids), 'person')} has gaps ({name_ids(ids)}). In Brier "
        "scores and AUCs they count as censored at their first gap."
    )
    gaps = np.cumsum(returns)
    return records.take(gaps == gaps[records.firsts()][records.person])


def _warn_of_unfollowed_states(records: Records, final: Bools) -> None:
    """Censoring on entry to a state leaves nobody to stand for those who entered it."""
    size = len(records.states)
    entered = np.bincount(records.target[records.event], minlength=size)
    lost = (entered >= 5) & ~final & (np.bincount(records.origin, minlength=size) == 0)
    if lost.any():
        warn(
            f"Follow-up ends on entry to {some(records.states[i] for i in np.flatnonzero(lost))}, "
            "which a model goes on from. Those persons count as censored, which biases the "
            "scores. Leave the later transitions out of the models."
        )


def censoring_clock(
    lex: Lexis, read: Collection[str], absorbing: Collection[State], time: float, group: Ints
) -> str | None:
    """The clock, if any, that ties censoring before a time to rates that read these columns."""
    records = Records.of(lex._records)
    first, last, died = first_and_last(absorbing, lex, records)
    if np.mean(~died & (records.end[last] < time - tolerance(time))) < _LITTLE_CENSORING:
        return None
    clock = closing_timescale(lex, records, absorbing)
    if clock is None:
        return None
    entry = lex.data[clock].to_numpy(dtype=float)[first]
    # A covariate such as the year of diagnosis is that clock at entry under another name.
    numbers = lex.data[[name for name in read if name in lex.data]].take(first)
    numbers = numbers.select_dtypes("number").astype(float).reset_index(drop=True)
    with np.errstate(all="ignore"):
        if not (numbers.corrwith(pd.Series(entry)).abs() > _SAME).any():
            return None
    within = entry - (np.bincount(group, entry) / np.bincount(group))[group]
    return clock if within.var() > _UNEXPLAINED * entry.var() else None
