"""One step on every partition, and what must then be settled over all of them.

Each partition reports its types, totals and *witnesses*: a few whole persons who between them
show every kind of record. The step is then taken again on all the witnesses together, in memory.
That orders the states as the whole data would, and shows whether a person's result depends on
who shares the partition.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from msmodels._messages import collected_warnings
from msmodels.errors import MsmodelsError
from msmodels.lexis._lexis import Lexis
from msmodels.lexis.partitions._column_types import (
    Found,
    common_types,
    joined,
    types_of,
    with_types,
)
from msmodels.lexis.partitions._partitions import Partitions, span
from msmodels.lexis.records._frame import firsts, raw
from msmodels.lexis.records._layout import Layout
from msmodels.lexis.records._warnings import warn_once_each
from msmodels.numerics._arrays import distinct

_KIND = ("lex_state", "lex_next", "lex_event", "lex_target")
#: Persons who are witnesses by their place alone, in each of the first few partitions.
_BYSTANDERS, _FIRST_FEW = 8, 4
_MOST_LEVELS = 1000


@dataclass(frozen=True)
class Tally:
    """What adds up over partitions."""

    #: Records, events and risk time: of the follow-up (""), and by reason for being dropped.
    amounts: pd.DataFrame
    #: Persons by their first state.
    starters: Counter[Any]
    #: Each clock's lowest start and highest end.
    ranges: pd.DataFrame

    @classmethod
    def of(cls, lex: Lexis) -> "Tally":
        data = lex.data
        groups = [("", data), *lex.dropped.groupby("lex_reason", sort=False, observed=True)]
        amounts = {why: [len(g), g["lex_event"].sum(), g["lex_dur"].sum()] for why, g in groups}
        starters = data["lex_state"][firsts(lex._persons())].value_counts()
        ranges = {c: [data[c].min(), (data[c] + data["lex_dur"]).max()] for c in lex.timescales}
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
class Whole:
    """Partitions that are each a Lexis with the same columns, states and layout."""

    partitions: Partitions
    #: A small ordinary Lexis with that layout, and with every kind of record that occurs.
    prototypes: Lexis
    tally: Tally
    #: The lowest and highest id of each partition that has any.
    spans: list[Any]

    @classmethod
    def shaped(
        cls, partitions: Partitions, prototypes: Lexis, tally: Tally, spans: list[Any]
    ) -> "Whole":
        # A partition cannot tell by itself in which states nobody is followed.
        layout = replace(prototypes._layout, absorbing=prototypes._absorbing)
        partitions = partitions.then(partial(_shaped, prototypes.data.iloc[:0].copy(), layout))
        return cls(replace(partitions, rows=tally.records), prototypes, tally, spans)


def _shaped(blank: pd.DataFrame, layout: Layout, lex: Lexis) -> Lexis:
    data = with_types(dict(blank.dtypes), lex.data) if len(lex) else blank
    return Lexis._from_records(data, layout, lex._dropped)


def record_ids(lex: Lexis) -> Any:
    return raw(lex.data["lex_id"])


@dataclass(frozen=True)
class Step:
    """An operation that treats each person apart. It takes a Lexis, or else a table."""

    run: Callable[[Any], Lexis]
    #: The id of each row of what it takes.
    ids_of: Callable[[Any], Any] = record_ids
    #: Its form for the witnesses, if they are to be checked more strictly than a partition.
    together: Callable[[Any], Lexis] | None = None

    def __call__(self, before: Any) -> Lexis:
        return self.run(before) if len(before) else before

    def only(self, before: Any, ids: Any) -> Any:
        return _rows(before, pd.Series(self.ids_of(before)).isin(ids).to_numpy())


def _rows(table: Any, chosen: Any) -> Any:
    if isinstance(table, Lexis):
        return Lexis._from_records(table.data[chosen].reset_index(drop=True), table._layout)
    return table[chosen]


@dataclass(frozen=True)
class _Report:
    tally: Tally
    types: Found
    layout: Layout
    span: Any
    kinds: frozenset[tuple[Any, ...]]
    #: The witnesses before the step, and their records after it.
    before: Any
    after: pd.DataFrame


def _report(step: Step, before: Any) -> _Report:
    lex = step(before)
    data, known = lex.data, before.data if isinstance(before, Lexis) else before
    fresh = [
        [name]
        for name, kind in data.dtypes.items()
        if name not in known.columns and 0 < len(getattr(kind, "categories", ())) <= _MOST_LEVELS
    ]
    kinds, ids = set(), pd.Series(step.ids_of(before))
    chosen = list(ids.iloc[np.linspace(0, len(ids) - 1, min(len(ids), _BYSTANDERS)).astype(int)])
    for names in [[name for name in _KIND if name in data], *fresh]:
        shown = data.take(distinct((data[name] for name in names), len(data))[1])
        kinds |= {(*names, *map(repr, row)) for row in shown[names].itertuples(index=False)}
        chosen += list(shown["lex_id"])
    return _Report(
        Tally.of(lex),
        types_of(data),
        lex._layout,
        span(record_ids(lex)) if len(data) else (),
        frozenset(kinds),
        step.only(before, chosen),
        data[data["lex_id"].isin(chosen)],
    )


def take_step(partitions: Partitions, step: Step, knows_absorbing: bool = False) -> Whole:
    """Pass over the partitions once. No record is kept but the witnesses'."""
    with collected_warnings() as messages:
        reports, kept, tally = _gather(partitions, step)
    if not kept:
        raise MsmodelsError("The Lexis has no records.")
    before = _together([report.before for report in kept])
    with collected_warnings() as again:
        model = (step.together or step.run)(before)
    filled = [report.types for report in reports if report.tally.records]
    types = common_types([types_of(model.data), *filled])
    after = with_types(types, joined(report.after for report in kept))
    _refuse_dependence(step, before, model.data, after)
    # The witnesses' counts are in the totals already; only they can see what spans partitions.
    warn_once_each([*messages, *(message for message in again if isinstance(message, str))])
    layout = merged_layout([model._layout, *(report.layout for report in reports)])
    layout = layout if knows_absorbing else replace(layout, absorbing=None)
    spans = [report.span for report in reports if report.span != ()]
    return Whole.shaped(partitions.then(step), Lexis._from_records(after, layout), tally, spans)


def _gather(partitions: Partitions, step: Step) -> tuple[list[_Report], list[_Report], Tally]:
    """The reports of partitions that had rows, those whose witnesses are needed, and the totals."""
    reports, kept, tallies, kinds = [], list[_Report](), [], set[Any]()
    for report in partitions.map(partial(_report, step)):
        tallies.append(report.tally)
        if len(report.before):
            if len(kept) < _FIRST_FEW or not report.kinds <= kinds:
                kept.append(report)
            kinds |= report.kinds
            reports.append(replace(report, before=None, after=pd.DataFrame()))
    return reports, kept, sum(tallies[1:], tallies[0])


def _together(tables: list[Any]) -> Any:
    if isinstance(tables[0], Lexis):
        layout = merged_layout([lex._layout for lex in tables])
        return Lexis._from_records(joined(lex.data for lex in tables), layout)
    return joined(tables, keep_index=True)


def _refuse_dependence(step: Step, before: Any, model: pd.DataFrame, after: pd.DataFrame) -> None:
    agree = _agree(model, after)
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
        a, b = (pd.Series(raw(data[name])) for data in (one, other))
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


def merged_layout(layouts: Sequence[Layout]) -> Layout:
    """The first layout, with what only some partitions could show."""

    def united(field: str) -> dict[str, Any]:
        maps = [getattr(layout, field) for layout in layouts]
        return {
            name: tuple(dict.fromkeys(s for own in maps for s in own.get(name) or ())) or states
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
