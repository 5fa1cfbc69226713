"""Does a split fit still describe its records once a prediction lets its terms run?

It must expect about as many events in continuous time as were observed, and at the same times.
"""

from dataclasses import dataclass, replace

import numpy as np

from msmodels._messages import some
from msmodels.errors import MsmodelsError
from msmodels.numerics._arrays import Floats, Ints
from msmodels.numerics._ties import INSTANT
from msmodels.regression.base._piecewise_constant import MOST_MISS
from msmodels.regression.base._sample import WeightedRecords, spread
from msmodels.regression.poisson._fitted import Link
from msmodels.regression.poisson._predictor import Predictor
from msmodels.regression.poisson._quadrature import rough_mesh

_FIRST_SAMPLE, _LARGEST_SAMPLE = 2000, 1_000_000
#: The most records with an event, and without, from which the shape of the rate is judged.
_FOR_SHAPE = 10_000


@dataclass(frozen=True)
class SplitCheck:
    """A fit's terms as it held them, and as a prediction runs them."""

    held: Predictor
    running: Predictor
    link: Link
    params: Floats

    def warning(self, records: WeightedRecords, name: str) -> str | None:
        try:
            with np.errstate(all="ignore"):
                finding = self._finding(records)
        except MsmodelsError:  # A record runs into a level in which none starts.
            finding = "cannot be evaluated along the whole of its own records"
        return finding and (
            f"The Poisson fit of {name} {finding}. It held "
            f"{some(term.name for term in self.running.varying)} at each record's start, but "
            "prediction lets them run. Fit it with exact=True (no split is needed), or split more "
            "finely where the rate changes fast."
        )

    def _finding(self, records: WeightedRecords) -> str | None:
        ratio, observed = self._ratio(records), records.weights[records.event].sum()
        if not np.isfinite(ratio):
            raise MsmodelsError("The rate is not finite.")
        if abs(ratio - 1) > MOST_MISS:
            return (
                f"expects about {ratio * observed:,.0f} events in continuous time, where "
                f"{observed:,.0f} were observed ({ratio - 1:+.1%})"
            )
        miss, least = self._shape(records.thinned(_FOR_SHAPE, _FOR_SHAPE))
        if least > MOST_MISS:
            return f"misplaces its events in continuous time: its rate is about {miss:.0%} off"
        return None

    def _expected(self, records: WeightedRecords) -> tuple[Floats, Ints, Floats, Floats]:
        """The events expected in each record as held; and nodes, with those expected at each."""
        coef = np.append(self.params, 1.0)
        held = self.link.rate(self.held.constant_part(records, coef)) * records.duration
        owner, elapsed, lengths = rough_mesh(self.running, records).nodes()
        value = self.running.varying_part(records, owner, elapsed, coef[:, None])[0]
        along = self.link.rate(value + self.running.constant_part(records, coef)[owner]) * lengths
        return held * records.weights, owner, elapsed, along * records.weights[owner]

    def _ratio(self, records: WeightedRecords) -> float:
        """Of the two kinds of expected events, from ever larger samples until it is clear."""
        size, time = _FIRST_SAMPLE, np.cumsum(records.duration * records.weights)
        while True:
            part = records
            if size < len(records):
                part = records.take(np.searchsorted(time, spread(size, time[-1]), side="right"))
                part = replace(part, weights=1 / part.duration)
            held, owner, _, along = self._expected(part)
            continuous = np.bincount(owner, along, len(part))
            ratio = float(continuous.sum() / held.sum())
            se = np.linalg.norm(continuous - ratio * held) / held.sum()
            miss = abs(ratio - 1)
            clear = miss + 4 * se < MOST_MISS or (miss - 4 * se > MOST_MISS and se < 0.1 * miss)
            if clear or not np.isfinite(ratio) or size >= min(len(records), _LARGEST_SAMPLE):
                return ratio
            size *= 5

    def _shape(self, records: WeightedRecords) -> tuple[float, float]:
        """How far the log rate lies from the exact fit's, and the least that chance leaves of it.

        The distance is the root mean square, over events, of one Newton step of the exact fit in
        a constant and the time-varying columns. The split fit's score is 0, so the exact fit's is
        the sum of each record's change of score, which is small if the record is short.
        """
        held, owner, elapsed, along = self._expected(records)
        places = [np.arange(at.start, at.stop) for at in self.running.varying.values()]
        picks = np.eye(len(self.params) + 1)[:, np.concatenate(places)]

        def columns(rows: Ints, after: Floats) -> Floats:
            values = self.running.varying_part(records, rows, after, picks)
            return np.vstack([np.ones(len(rows)), values])

        ended = np.flatnonzero(records.event)
        early = columns(np.arange(len(records)), np.minimum(INSTANT, records.duration / 2))
        nodes, along = columns(owner, elapsed), along.clip(0)
        change = early * held - [np.bincount(owner, row * along, len(records)) for row in nodes]
        late = columns(ended, records.duration[ended])
        change[:, ended] += (late - early[:, ended]) * records.weights[ended]
        if not np.isfinite(change).all():
            raise MsmodelsError("A term is not finite.")
        root = np.linalg.qr((nodes * np.sqrt(along)).T, mode="r")
        sizes = np.linalg.norm(root, axis=0) + np.finfo(float).tiny
        whitened = np.linalg.pinv(root / sizes, 1e-9).T @ (change / sizes[:, None])
        whitened /= np.sqrt(along.sum())
        distance = float(np.linalg.norm(whitened.sum(axis=1)))
        spreads = np.linalg.eigvalsh(np.cov(whitened, bias=True) * len(records)).clip(0)
        beyond = np.sqrt(max(distance**2 - spreads.sum(), 0))
        return distance, float(beyond - 2 * np.sqrt(spreads[-1]))
