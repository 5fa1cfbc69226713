"""The records of a Poisson fit to partitioned follow-up.

The likelihood reads every partition. All else that a fit needs (knots at events, a pilot sample,
the levels that have no events) comes from a subsample in memory: every event, a weighted sample
of the other records, and records that show each level and extreme.
"""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Any, Unpack

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from msmodels.formula._expression import Expression
from msmodels.formula._starts import RecordStarts
from msmodels.formula._training import Training
from msmodels.inputs._columns import Data
from msmodels.lexis._lexis import Lexis
from msmodels.lexis.partitions._column_types import joined
from msmodels.lexis.partitions._partitions import Partitions, refuse_array
from msmodels.lexis.records._selection import choose_transitions
from msmodels.numerics._arrays import Floats, Ints, distinct
from msmodels.numerics.parallel._memory import refuse_if_too_large
from msmodels.regression.base._exit_times import warn_of_exit_times
from msmodels.regression.base._sample import (
    JOINT,
    Options,
    Sample,
    Totals,
    at_risk,
    spread,
    with_events,
)

#: About how many records with no event the subsample holds.
_SAMPLED = 200_000
#: A column of numbers with more distinct values than this is a measurement.
_FEW_VALUES = 50
_MOST_LEVELS = 2001
_WEIGHT = "lex_weight"


@dataclass(frozen=True, eq=False, kw_only=True)
class Subsample(Sample):
    """Some of the records at risk, and the way to all of them."""

    #: How many records each stands for.
    stands_for: Floats
    #: Each gives a `Sample` with at least one record.
    partitions: Partitions
    counted: Totals

    def totals(self) -> Totals:
        return self.counted

    @property
    def in_memory(self) -> bool:
        return False

    def parts(self) -> Iterator[Sample]:
        return (part() for part in self.partitions.parts)

    @property
    def training(self) -> Callable[..., Training]:
        return partial(_Training, partitions=self.partitions)


def select_by_partition(
    lex: Lexis, from_state: Any, to_state: Any, **options: Unpack[Options]
) -> Subsample:
    """As `select`, in one pass over the partitions."""
    refuse_array(weights := options["weights"], "weights")
    refuse_array(options.get("offset"), "offset")
    if isinstance(weights, str) and weights not in lex._prototypes.data.columns:
        lex, options["weights"] = lex.assign(**{_WEIGHT: weights}), _WEIGHT
    transitions = choose_transitions(
        lex._prototypes._records, from_state, to_state, options.get("pairs")
    )
    choose = partial(at_risk, transitions=transitions, **options)
    assert lex._partitions is not None
    partitions = lex._partitions.then(choose)
    pieces, used_bytes = [], 0
    for piece in partitions.map(partial(_subsample, min(1.0, _SAMPLED / max(len(lex), 1)))):
        pieces.append(piece)
        used_bytes += piece[0].data.memory_usage().sum()
        refuse_if_too_large(
            4 * used_bytes, "The events of this fit", "Use fewer columns or persons."
        )
    samples, stands_for, totals = zip(*pieces, strict=True)
    parts = tuple(part for part, one in zip(partitions.parts, samples, strict=True) if one.size)
    counted = Totals(*map(sum, zip(*totals, strict=True)))
    whole = with_events(_joined(samples))
    events, columns = (
        np.flatnonzero(whole.event),
        dict.fromkeys(name for name in options["columns"] if name not in JOINT),
    )
    warn_of_exit_times(whole.data, whole.persons, events, columns, lex.timescales)
    return Subsample(
        **{f.name: getattr(whole, f.name) for f in fields(whole)},
        stands_for=np.concatenate(stands_for),
        partitions=Partitions(parts, partitions.executor, counted.records),
        counted=counted,
    )


def _subsample(share: float, sample: Sample) -> tuple[Sample, Floats, Totals]:
    stands_for = sample.event.astype(float)
    stands_for[_levels_and_extremes(sample)] = 1
    others = np.flatnonzero(stands_for == 0)
    if count := int(np.ceil(share * len(others))):
        chosen = others[spread(count, len(others)).astype(np.intp)] if share < 1 else others
        np.add.at(stands_for, chosen, len(others) / count)
    rows = np.flatnonzero(stands_for)
    kept = replace(
        sample,
        data=sample.data.take(rows),
        source=None,
        event=sample.event[rows],
        weights=None if sample.weights is None else sample.weights[rows],
        persons=sample.persons[rows],
        offset=None if sample.offset is None else sample.offset[rows],
    )
    return kept, stands_for[rows], sample.totals()


def _levels_and_extremes(sample: Sample) -> Ints:
    """A record for each level of each column, and those with the least and greatest numbers."""
    rows: list[int | np.integer] = []
    for name, column in sample.data.drop(columns=["lex_id", "lex_dur"]).items():
        numeric, is_timescale = column.dtype.kind in "fiu", name in sample.layout.timescales
        if numeric and column.notna().any():
            rows += [
                column.argmin(),
                (column + sample.duration if is_timescale else column).argmax(),
            ]
        if not is_timescale and len(column):
            first = distinct([column], sample.size)[1]
            rows += [] if numeric and len(first) > _FEW_VALUES else list(first[:_MOST_LEVELS])
    return np.array(rows, dtype=np.intp)


def _joined(samples: tuple[Sample, ...]) -> Sample:
    first, weights = samples[0], [one.weights for one in samples if one.weights is not None]
    offsets = [one.offset for one in samples if one.offset is not None]
    persons = [one.persons for one in samples if one.size]
    starts = np.cumsum([0, *(one[-1] + 1 for one in persons)])
    return replace(
        first,
        data=joined(one.data for one in samples),
        event=np.concatenate([one.event for one in samples]),
        weights=None if first.weights is None else np.hstack(weights),
        persons=np.hstack([starts[:0], *(p + n for p, n in zip(persons, starts, strict=False))]),
        offset=None if first.offset is None else np.hstack(offsets),
        dropped=sum(one.dropped for one in samples),
        text=tuple(dict.fromkeys(name for one in samples for name in one.text)),
    )


@dataclass(frozen=True)
class _Training(Training):
    """Learns from the subsample where that is enough, and else from all the partitions."""

    partitions: Partitions = field(kw_only=True)

    def values(self, expression: Expression) -> ArrayLike:
        names = _read_by(expression)
        refuse_if_too_large(
            8 * self.partitions.rows * (2 * len(names) + 12),
            f"Learning {expression.text} from all {self.partitions.rows:,} records",
            "Use Ns with knots= or n_knots=, and subtract a number in place of center().",
        )
        data = joined(self.partitions.map(partial(_columns, names)))
        return self._on(data).values(expression)

    def visited(self, expression: Expression) -> Iterator[Data]:
        yield from super().visited(expression)
        column = expression.columns.get(expression.code)
        if column is None or column.kind not in ("text", "category", "bool"):
            for data in self.partitions.map(partial(_columns, _read_by(expression))):
                yield from self._on(data).visited(expression)

    def _on(self, data: pd.DataFrame) -> Training:
        lengths = None if self.lengths is None else data["lex_dur"].to_numpy()
        rows = RecordStarts(data, self.clocks) if lengths is None else data
        return Training(rows, None, self.clocks, self.durations, lengths)


def _read_by(expression: Expression) -> list[str]:
    names = (column.name for column in expression.columns.values())
    return list(dict.fromkeys(["lex_id", "lex_dur", *names]))


def _columns(names: Collection[str], sample: Sample) -> pd.DataFrame:
    return sample.data[list(names)]
