"""A Lexis whose records are made one partition at a time, whenever they are needed."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing
from functools import partial, wraps
from html import escape
from operator import attrgetter, methodcaller
from typing import Any

import numpy as np
import pandas as pd

from msmodels._messages import some
from msmodels.errors import MsmodelsError
from msmodels.lexis._lexis import Lexis
from msmodels.lexis.operations import _copies, _parquet, _summary
from msmodels.lexis.partitions import _sources
from msmodels.lexis.partitions._column_types import joined
from msmodels.lexis.partitions._partitions import frozen, refuse_array
from msmodels.lexis.partitions._steps import Step, Whole, take_step
from msmodels.lexis.records._frame import counted
from msmodels.lexis.records._layout import State
from msmodels.numerics.parallel._memory import refuse_if_too_large
from msmodels.timescales._bands import is_width, read_breaks


def _by_partition(method: Callable[..., Lexis], specs: str | None = None) -> Any:
    """The same method on each partition. ``specs`` names its argument with values by person."""

    @wraps(method)
    def run(self: "PartitionedLexis", /, *args: Any, **options: Any) -> Lexis:
        given = inspect.signature(method).bind(self, *args, **options).arguments.get(specs or "")
        several = isinstance(given, Mapping) and specs != "at"
        values = list(given.values()) if several else [given]  # type: ignore[union-attr]
        if specs == "ranges":
            values = [end for v in values for end in (v if isinstance(v, tuple | list) else [v])]
        for value in values:
            refuse_array(value, f"each time or value in {method.__name__}")
        return self._then(frozen(methodcaller(method.__name__, *args, **options), values))

    return run


class PartitionedLexis(Lexis):
    """What `Lexis` gives for a Dask DataFrame or a folder. It holds no records.

    Each method passes over the partitions once, to check them and to settle what they share.
    """

    _whole: Whole

    @classmethod
    def _of(cls, whole: Whole) -> "PartitionedLexis":
        lex = cls.__new__(cls)
        lex._whole, lex._layout, lex._numbers = whole, whole.prototypes._layout, None
        return lex

    cut = _by_partition(Lexis.cut, "at")
    cut_many = _by_partition(Lexis.cut_many, "events")
    query = _by_partition(Lexis.query, "condition")
    assign = _by_partition(Lexis.assign, "columns")
    window = _by_partition(Lexis.window, "ranges")
    relabel = _by_partition(Lexis.relabel)
    add_counts = _by_partition(Lexis.add_counts)
    add_timescales = _by_partition(Lexis.add_timescales, "at_entry")
    add_bands = _by_partition(Lexis.add_bands)

    @wraps(Lexis.split)
    def split(self, /, **breaks: Any) -> Lexis:
        for name, spec in breaks.items():
            low, high = self._whole.tally.ranges[self._clock(name)].to_numpy(dtype=float)[:, None]
            if is_width(spec):
                breaks[name] = read_breaks(spec, f"The breaks of {name!r}", low, high)
        return self._then(frozen(methodcaller("split", **breaks), []))

    @wraps(Lexis.stack)
    def stack(self, transitions: Mapping[State, Any] | None = None) -> Lexis:
        self._refuse_stacked("stack")
        states, matrix = self.states, _copies.possible(self._prototypes, transitions)
        exits = {
            states[i]: [states[j] for j in np.flatnonzero(row)] for i, row in enumerate(matrix)
        }
        stack = methodcaller("stack", {state: own for state, own in exits.items() if own})
        return self._of(take_step(self._whole.partitions, Step(stack), knows_absorbing=True))

    @wraps(Lexis.summary)
    def summary(self, by: str | list[str] | None = None) -> pd.DataFrame:
        shown = self._prototypes.summary(by)
        tables = list(self._each(methodcaller("summary", by)))
        return _summary.added_up(tables, self.states) if tables else shown

    @wraps(Lexis.check)
    def check(self) -> pd.DataFrame:
        tables, records = [self._prototypes.check().iloc[:0]], 0
        for table, size in self._each(_checked):
            tables.append(table.assign(record=table["record"] + records))
            records += size
        return joined(tables)

    def collect(self) -> Lexis:
        """Bring all the records into memory, as an ordinary Lexis."""
        self._refuse_if_too_large(self._whole.tally.amounts.iloc[0].sum())
        parts = list(self._whole.partitions.map(attrgetter("data", "_dropped")))
        dropped = _all_dropped([own for _, own in parts])
        return Lexis._from_records(joined(data for data, _ in parts), self._layout, dropped)

    def to_parquet(self, path: Any) -> None:
        """Write a new folder with one file for each partition, for `Lexis.from_parquet`."""
        partitions, layout = self._whole.partitions, self._layout
        with closing(partitions.map(partial(_as_arrow, layout))) as tables:
            _sources.write_folder(path, tables)

    @property
    def states(self) -> list[State]:
        """The states, in order."""
        return self._prototypes.states

    @property
    def dropped(self) -> pd.DataFrame:
        """The records set aside in all the partitions, brought into memory."""
        self._refuse_if_too_large(self._whole.tally.amounts.iloc[0, 1:].sum())
        dropped = _all_dropped(list(self._whole.partitions.map(attrgetter("_dropped"))))
        return self._prototypes.dropped if dropped is None else dropped

    def __len__(self) -> int:
        return self._whole.tally.records

    def __repr__(self) -> str:
        tally = self._whole.tally
        own, *dropped = (_summary.amounts(*row) for row in tally.amounts.to_numpy().T)
        own = f"{counted(len(self), 'record')}, stacked" if self._stacked else own
        size = f"{counted(tally.starters.total(), 'person')}, {own}"
        reasons = zip(tally.amounts.columns[1:], dropped, strict=True)
        lines = [
            f"Lexis in {counted(len(self._whole.partitions), 'partition')}: {size}",
            *_summary.clocks_and_states(self),
            *(f"Dropped ({reason}): {amounts}" for reason, amounts in reasons),
            f"Columns: {some(self._prototypes.data.columns, 30)}",
        ]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        return f'<pre class="tex2jax_ignore mathjax_ignore">{escape(repr(self))}</pre>'

    @property
    def _data(self) -> pd.DataFrame:  # type: ignore[override]
        raise MsmodelsError(
            f"This needs all the records at once, but these {len(self):,} are partitioned. Call "
            ".collect() for an ordinary Lexis in memory, after .query() or .window() if they are "
            "too many. ms.rates, ms.occupancy and ms.poisson run by partition."
        )

    @property
    def _prototypes(self) -> Lexis:
        return self._whole.prototypes

    @property
    def _absorbing(self) -> tuple[State, ...]:
        return self._prototypes._absorbing

    @property
    def _stacked(self) -> bool:
        return self._prototypes._stacked

    def _each(self, work: Callable[[Lexis], Any], *specs: Any) -> Iterator[Any]:
        answers = self._whole.partitions.map(frozen(partial(_unless_empty, work), specs))
        return (answer for own in answers for answer in own)

    def _then(self, operation: Callable[[Lexis], Lexis]) -> Lexis:
        if not len(self):
            return operation(self.collect())
        known = self._layout.absorbing is not None
        return self._of(take_step(self._whole.partitions, Step(operation), known))

    def _refuse_if_too_large(self, records: float) -> None:
        shown = self._prototypes.data
        width = shown.memory_usage(index=False, deep=True).sum() / max(len(shown), 1)
        refuse_if_too_large(
            2 * records * width,
            f"Collecting {records:,.0f} records",
            "Keep fewer with .query() or .window() first, or use what runs by partition.",
        )


def _all_dropped(parts: list[pd.DataFrame | None]) -> pd.DataFrame | None:
    found = [part for part in parts if part is not None]
    return pd.concat(found, ignore_index=True) if found else None


def _unless_empty(work: Callable[[Lexis], Any], lex: Lexis) -> list[Any]:
    return [work(lex)] if len(lex) else []


def _checked(lex: Lexis) -> tuple[pd.DataFrame, int]:
    return lex.check(), len(lex)


def _as_arrow(layout: Any, lex: Lexis) -> Any:
    return _parquet.as_arrow(Lexis._from_records(lex.data, layout))
