"""Events and numbers at risk at each event time, and warnings of empty or tiny risk sets."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from msmodels._messages import counted, name_ids, warn
from msmodels.errors import MsmodelsError
from msmodels.lexis._lexis import Lexis
from msmodels.lexis.records._arrays import Records
from msmodels.numerics._arrays import Bools, Floats, Ints
from msmodels.numerics._risk_sets import RiskSets, event_risk_sets
from msmodels.numerics._ties import count_before, count_through, tolerance

#: A risk set of fewer persons is tiny.
_FEW = 5


def weighted(lex: Lexis, records: Records, weights: ArrayLike | None) -> tuple[Records, Floats]:
    """The records that have any weight, and the weight of each row of the Lexis."""
    if weights is None:
        return records, np.ones(len(lex.data))
    values = lex._records.values(weights, "weights")
    if values.dtype.kind not in "fiub":
        raise MsmodelsError("weights must be numbers: a column, an expression or an array.")
    values = values.astype(float)
    used = values[records.row]
    bad = records.row[~(np.isfinite(used) & (used >= 0))]
    if len(bad):
        raise MsmodelsError(
            f"weights must be finite and not negative, but are not in {counted(len(bad), 'record')}"
            f": {name_ids(lex.data['lex_id'].iloc[bad])}."
        )
    if not used.any():
        raise MsmodelsError("All weights are 0.")
    return records.take(used > 0), values


@dataclass(frozen=True, eq=False)
class Increments:
    """The jumps of the Nelson-Aalen estimator of every transition in the records."""

    records: Records
    weights: Floats
    times: Floats
    sets: RiskSets

    @classmethod
    def of(cls, records: Records, weights: Floats) -> "Increments":
        times, _, sets = event_risk_sets(records.start, records.end, records.event)
        return cls(records, weights, times, sets)

    def risk_sums(self, values: Floats) -> Floats:
        """The sum of the records' values over those at risk: times by states."""
        in_state = self.records.origin[:, None] == np.arange(len(self.records.states))
        return self.sets.sums(in_state, values)

    def event_sums(self, values: Floats, origin: int, target: int) -> Floats:
        """The sum of the records' values over one transition's events, at each time."""
        records = self.records
        chosen = records.event & (records.origin == origin) & (records.target == target)
        return np.bincount(self.sets.stop[chosen] - 1, values[chosen], len(self.times)).astype(
            float
        )

    @cached_property
    def at_risk(self) -> Floats:
        return self.risk_sums(self.weights)

    @cached_property
    def inverse_at_risk(self) -> Floats:
        """One over the number at risk, or 0 where nobody is."""
        return 1 / np.where(self.at_risk > 0, self.at_risk, np.inf)

    def sparse_risk_sets(
        self, span: tuple[float, float] | None, prob: Floats | None
    ) -> Iterator[str]:
        """Descriptions of the empty and tiny risk sets that matter.

        For a curve, ``prob`` holds its values before and after each time, over ``span``. Only
        states that hold some probability matter to it.
        """
        records = self.records
        for state in np.flatnonzero(~records.absorbing):
            in_state, label = records.origin == state, records.states[state]
            entries, exits = np.sort(records.start[in_state]), np.sort(records.end[in_state])
            low, high = _gaps(entries, exits, span)
            if prob is not None:
                holds = prob[count_before(self.times, high), state] > 1e-12
                low, high = low[holds], high[holds]
            if len(low):
                yield f"nobody is at risk in {label!r} from {low[0]:g} to {high[0]:g}"
            place = np.unique(self.sets.stop[in_state & records.event] - 1)
            place = place if span is None else place[place < count_through(self.times, span[1])]
            at_risk, tiny = self._tiny(
                entries, exits, place, None if prob is None else prob[:, state]
            )
            if tiny.any():
                at = self.times[place[tiny][0]]
                yield f"an event at {at:g} has only {at_risk[tiny][0]} at risk in {label!r}"

    def _tiny(
        self, entries: Floats, exits: Floats, place: Ints, prob: Floats | None
    ) -> tuple[Ints, Bools]:
        """The persons at risk at some event times, and whether they are too few.

        Every curve ends on few persons. That is only reported if far more come later, or if
        each of the few stands for much more of the curve than one person's share.
        """
        entered = count_before(entries, self.times[place])
        at_risk = np.maximum(entered - count_before(exits, self.times[place]), 1)
        after_entry = np.arange(1, len(entries) + 1) - count_through(exits, entries)
        most_later = np.append(np.maximum.accumulate(after_entry[::-1])[::-1], 0)[entered]
        tiny = most_later >= 2 * at_risk
        if prob is not None:
            each = prob[place] / at_risk
            tiny = (tiny | (each * np.count_nonzero(self.records.firsts()) > 3)) & (each >= 0.1)
        return at_risk, tiny & (at_risk < _FEW)


def _gaps(
    entries: Floats, exits: Floats, span: tuple[float, float] | None
) -> tuple[Floats, Floats]:
    """The stretches with nobody at risk, within the span or else between the records."""
    low, high = exits[:-1], entries[1:]
    if span is not None:
        low, high = np.append(span[0], exits).clip(*span), np.append(entries, span[1]).clip(*span)
    empty = high - low > tolerance(high)
    return low[empty], high[empty]


def warn_if_sparse(sparse: list[str], remedy: str) -> None:
    if sparse:
        more = f"; and {len(sparse) - 3} more" if len(sparse) > 3 else ""
        warn(f"Empty or tiny risk set: {'; '.join(sparse[:3])}{more}. {remedy}")
