"""One step on every partition, and what must then be settled over all of them.

Each partition reports its types, totals and *prototypes*: a few whole persons who between them
show every kind of record. The step is then taken again on all the prototypes together, in memory.
That orders the states as the whole data would, and shows whether a person's result depends on
who shares the partition.
"""

from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import numpy as np
import pandas as pd

from msmodels._messages import collected_warnings
from msmodels.errors import MsmodelsError
from msmodels.inputs._columns import as_array
from msmodels.inputs._states import State
from msmodels.lexis.partitions._column_types import (
    Found,
    common_types,
    joined,
    types_of,
    with_types,
)
from msmodels.lexis.partitions._partitions import Partitions, Span, span
from msmodels.lexis.records._follow_up import FollowUp
from msmodels.lexis.records._frame import firsts
from msmodels.lexis.records._layout import Layout
from msmodels.lexis.records._warnings import warn_once_each
from msmodels.numerics._arrays import Column, distinct

#: What a step takes: records, or the rows of a table from which to make them.
Rows: TypeAlias = FollowUp | pd.DataFrame
_KIND = ("lex_state", "lex_next", "lex_event", "lex_target")
#: Persons who are prototypes by their place alone, in each of the first few partitions.
_BY_PLACE, _FIRST_FEW = 8, 4
_MOST_LEVELS = 1000


@dataclass(frozen=True)
class Tally:
    """What adds up over partitions."""

    #: Records, events and risk time: of the follow-up (""), and by reason for being dropped.
    amounts: pd.DataFrame
    #: Persons by their first state.
    starters: Counter[State]
    #: Each clock's lowest start and highest end.
    ranges: pd.DataFrame

    @classmethod
    def of(cls, records: FollowUp) -> "Tally":
        data = records.data
        groups = [("", data), *records.dropped.groupby("lex_reason", sort=False, observed=True)]
        amounts = {why: [len(g), g["lex_event"].sum(), g["lex_dur"].sum()] for why, g in groups}
        starters = data["lex_state"][firsts(records.persons())].value_counts()
        ranges = {c: [data[c].min(), (data[c] + data["lex_dur"]).max()] for c in records.timescales}
        return cls(pd.DataFrame(amounts), +Counter(starters.to_dict()), pd.DataFrame(ranges))

    def __add__(self, other: "Tally") -> "Tally":
        reasons = list(dict.fromkeys([*self.amounts, *other.amounts]))
        amounts = {r: sum(t.amounts[r] for t in (self, other) if r in t.amounts) for r in reasons}
        both = pd.concat([self.ranges, other.ranges])
        ranges = pd.DataFrame([both.loc[0].min(), both.loc[1].max()])
        return Tally(pd.DataFrame(amounts), self.starters + other.starters, ranges)

    @property
    def records(self) -> int:
        return int(self.amounts.iloc[0, 0])


@dataclass(frozen=True)
class Partitioned:
    """Partitions that are each a `FollowUp` with the same columns, states and layout."""

    partitions: Partitions[FollowUp]
    #: A few persons in memory with that layout, and with every kind of record that occurs.
    prototypes: FollowUp
    tally: Tally
    #: The lowest and highest id of each partition that has any.
    spans: list[Span]

    def __len__(self) -> int:
        return self.tally.records

    @classmethod
    def shaped(
        cls, partitions: Partitions[FollowUp], prototypes: FollowUp, tally: Tally, spans: list[Span]
    ) -> "Partitioned":
        # A partition cannot tell by itself in which states nobody is followed.
        layout = replace(prototypes.layout, absorbing=prototypes.absorbing)
        partitions = partitions.then(partial(_shaped, prototypes.data.iloc[:0].copy(), layout))
        return cls(replace(partitions, rows=tally.records), prototypes, tally, spans)


def _shaped(blank: pd.DataFrame, layout: Layout, records: FollowUp) -> FollowUp:
    data = with_types(dict(blank.dtypes), records.data) if len(records) else blank
    return FollowUp(data, layout, records.set_aside)


def record_ids(records: FollowUp) -> Column:
    return as_array(records.data["lex_id"])


@dataclass(frozen=True)
class Step:
    """An operation that treats each person apart."""

    run: Callable[..., FollowUp]
    #: The id of each row of what it takes.
    ids_of: Callable[..., Column] = record_ids
    #: Its form for the prototypes, if they are to be checked more strictly than a partition.
    together: Callable[..., FollowUp] | None = None

    def __call__(self, before: Rows) -> FollowUp:
        return self.run(before) if len(before) else before

    def only(self, before: Rows, ids: list[Hashable] | pd.Series) -> Rows:
        chosen = pd.Series(self.ids_of(before)).isin(ids).to_numpy()
        if isinstance(before, FollowUp):
            return FollowUp(before.data[chosen].reset_index(drop=True), before.layout)
        return before[chosen]


@dataclass(frozen=True)
class _Report:
    tally: Tally
    types: Found
    layout: Layout
    span: Span
    kinds: frozenset[tuple[str, ...]]
    #: The prototypes before the step, and their records after it.
    before: Rows
    after: pd.DataFrame


def _report(step: Step, before: Rows) -> _Report:
    records = step(before)
    data, known = records.data, before.data if isinstance(before, FollowUp) else before
    fresh = [
        [name]
        for name, kind in data.dtypes.items()
        if name not in known.columns and 0 < len(getattr(kind, "categories", ())) <= _MOST_LEVELS
    ]
    kinds, ids = set(), pd.Series(step.ids_of(before))
    chosen = list(ids.iloc[np.linspace(0, len(ids) - 1, min(len(ids), _BY_PLACE)).astype(int)])
    for names in [[name for name in _KIND if name in data], *fresh]:
        shown = data.take(distinct((data[name] for name in names), len(data))[1])
        kinds |= {(*names, *map(repr, row)) for row in shown[names].itertuples(index=False)}
        chosen += list(shown["lex_id"])
    return _Report(
        Tally.of(records),
        types_of(data),
        records.layout,
        span(record_ids(records)) if len(data) else None,
        frozenset(kinds),
        step.only(before, chosen),
        data[data["lex_id"].isin(chosen)],
    )


def take_step(
    partitions: Partitions[FollowUp] | Partitions[pd.DataFrame],
    step: Step,
    knows_absorbing: bool = False,
) -> Partitioned:
    """Pass over the partitions once. No record is kept but the prototypes'."""
    with collected_warnings() as messages:
        reports, kept, tally = _gather(partitions, step)
    if not kept:
        raise MsmodelsError("The Lexis has no records.")
    before = _together([report.before for report in kept])
    with collected_warnings() as again:
        reference = (step.together or step.run)(before)
    filled = [report.types for report in reports if report.tally.records]
    types = common_types([types_of(reference.data), *filled])
    after = with_types(types, joined(report.after for report in kept))
    _refuse_dependence(step, before, reference.data, after)
    # The prototypes' counts are in the totals already; only they see what spans partitions.
    warn_once_each([*messages, *(message for message in again if isinstance(message, str))])
    layout = _merged_layout([reference.layout, *(report.layout for report in reports)])
    layout = layout if knows_absorbing else replace(layout, absorbing=None)
    spans = [report.span for report in reports if report.tally.records]
    return Partitioned.shaped(partitions.then(step), FollowUp(after, layout), tally, spans)


def _gather(
    partitions: Partitions[FollowUp] | Partitions[pd.DataFrame], step: Step
) -> tuple[list[_Report], list[_Report], Tally]:
    """The reports of partitions with rows, those whose prototypes are needed, and the totals."""
    reports, kept, tallies, kinds = [], list[_Report](), [], set[tuple[str, ...]]()
    for report in partitions.map(partial(_report, step)):
        tallies.append(report.tally)
        if len(report.before):
            if len(kept) < _FIRST_FEW or not report.kinds <= kinds:
                kept.append(report)
            kinds |= report.kinds
            reports.append(replace(report, before=pd.DataFrame(), after=pd.DataFrame()))
    return reports, kept, sum(tallies[1:], tallies[0])


def _together(tables: list[Rows]) -> Rows:
    if isinstance(tables[0], FollowUp):
        layout = _merged_layout([records.layout for records in tables])
        return FollowUp(joined(records.data for records in tables), layout)
    return joined(tables, keep_index=True)


def _refuse_dependence(
    step: Step, before: Rows, reference: pd.DataFrame, after: pd.DataFrame
) -> None:
    agree = _agree(reference, after)
    if agree and len(after):
        one = after["lex_id"].iloc[:1]
        with suppress(MsmodelsError), collected_warnings():  # one person may be too few to judge by
            agree = _agree(step.run(step.only(before, one)).data, after[after["lex_id"].isin(one)])
    if not agree:
        raise MsmodelsError(
            "This cannot run by partition: a person's result depends on the other persons, as "
            "with x.mean(), or on chance. Compute such a value first and give the number, or use "
            ".collect()."
        )


def _agree(one: pd.DataFrame, other: pd.DataFrame) -> bool:
    if len(one) != len(other):
        return False
    for name in one.columns:
        a, b = (pd.Series(as_array(data[name])) for data in (one, other))
        known = a.notna()
        if not known.equals(b.notna()):
            return False
        a, b = a[known], b[known]
        if a.dtype.kind == b.dtype.kind == "f":
            if not np.allclose(a.astype(float), b.astype(float), rtol=1e-13, atol=1e-9):
                return False
        elif not a.astype(object).equals(b.astype(object)):
            return False
    return True


def _merged_layout(layouts: Sequence[Layout]) -> Layout:
    """The first layout, with what only some partitions could show."""

    def united(field: str) -> dict[str, tuple[State, ...]]:
        maps = [getattr(layout, field) for layout in layouts]
        return {
            name: tuple(dict.fromkeys(s for one in maps for s in one.get(name) or ())) or states
            for name, states in maps[0].items()
        }

    return replace(
        layouts[0],
        timescales=united("timescales"),
        counts=united("counts"),
        durations=frozenset().union(*(layout.durations for layout in layouts)),
        breaks={
            name: np.unique(np.concatenate([layout.breaks[name] for layout in layouts]))
            for name in layouts[0].breaks
        },
        derived={name: how for layout in layouts for name, how in layout.derived.items()},
    )
