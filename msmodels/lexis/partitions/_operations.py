"""Operations on partitioned follow-up. Each passes over the partitions once, and keeps none."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing
from functools import partial
from operator import attrgetter
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd

from msmodels._messages import counted, some
from msmodels.lexis.construct import _check
from msmodels.lexis.operations import _export, _parquet, _split, _summary
from msmodels.lexis.partitions._column_types import joined
from msmodels.lexis.partitions._folders import write_folder
from msmodels.lexis.partitions._partitions import refuse_array, snapshot
from msmodels.lexis.partitions._steps import Partitioned, Step, take_step
from msmodels.lexis.records._follow_up import FollowUp
from msmodels.lexis.records._layout import Layout
from msmodels.numerics.parallel._memory import refuse_if_too_large
from msmodels.timescales._bands import is_width, read_breaks

if TYPE_CHECKING:
    import pyarrow

Result = TypeVar("Result")


def apply(
    whole: Partitioned,
    operation: Callable[..., FollowUp],
    args: Sequence[object],
    specs: Sequence[object] = (),
) -> Partitioned | FollowUp:
    """The operation on each partition. ``specs`` are its arguments with values by person."""
    for spec in specs:
        refuse_array(spec, f"each time or value in {operation.__name__}")
    run = snapshot(partial(_with_arguments, operation, args), specs)
    if not len(whole):
        return run(collect(whole))
    return take_step(whole.partitions, Step(run), whole.prototypes.layout.absorbing is not None)


def _with_arguments(
    operation: Callable[..., Result], args: Sequence[object], records: FollowUp
) -> Result:
    return operation(records, *args)


def each(
    whole: Partitioned, work: Callable[[FollowUp], Result], specs: Sequence[object] = ()
) -> Iterator[Result]:
    """The work on each partition that has records. ``specs`` are the expressions it evaluates."""
    answers = whole.partitions.map(snapshot(partial(_unless_empty, work), specs))
    return (result for answer in answers for result in answer)


def _unless_empty(work: Callable[[FollowUp], Result], records: FollowUp) -> list[Result]:
    return [work(records)] if len(records) else []


def split(whole: Partitioned, specs: Mapping[str, Any]) -> Partitioned | FollowUp:
    """A width gives breaks over the range of all the partitions."""
    breaks = dict(specs)
    for name, spec in specs.items():
        ends = whole.tally.ranges[whole.prototypes.timescale(name)]
        low, high = ends.to_numpy(dtype=float)[:, None]
        if is_width(spec):
            breaks[name] = read_breaks(spec, f"The breaks of {name!r}", low, high)
    return apply(whole, _split.split, [breaks])


def stack(whole: Partitioned, transitions: object) -> Partitioned:
    """The transitions are by default those observed in any partition."""
    whole.prototypes.refuse_stacked("stack")
    states, matrix = whole.prototypes.states, _export.possible(whole.prototypes, transitions)
    exits = {
        state: [states[j] for j in np.flatnonzero(row)]
        for state, row in zip(states, matrix, strict=True)
        if row.any()
    }
    step = Step(partial(_export.stack, transitions=exits))
    return take_step(whole.partitions, step, knows_absorbing=True)


def summary(whole: Partitioned, by: Any) -> pd.DataFrame:
    shown = _summary.summary(whole.prototypes, by)
    tables = list(each(whole, partial(_summary.summary, by=by)))
    return _summary.added_up(tables, whole.prototypes.states) if tables else shown


def check(whole: Partitioned) -> pd.DataFrame:
    tables, before = [_check.check(whole.prototypes).iloc[:0]], 0
    for table, size in each(whole, _checked):
        tables.append(table.assign(record=table["record"] + before))
        before += size
    return joined(tables)


def _checked(records: FollowUp) -> tuple[pd.DataFrame, int]:
    return _check.check(records), len(records)


def collect(whole: Partitioned) -> FollowUp:
    _refuse_if_too_large(whole, whole.tally.amounts.iloc[0].sum())
    frames, set_aside = zip(*whole.partitions.map(attrgetter("data", "set_aside")), strict=True)
    return FollowUp(joined(frames), whole.prototypes.layout, _all_dropped(set_aside))


def dropped(whole: Partitioned) -> pd.DataFrame:
    _refuse_if_too_large(whole, whole.tally.amounts.iloc[0, 1:].sum())
    found = _all_dropped(list(whole.partitions.map(attrgetter("set_aside"))))
    return whole.prototypes.dropped if found is None else found


def _all_dropped(parts: Sequence[pd.DataFrame | None]) -> pd.DataFrame | None:
    found = [part for part in parts if part is not None]
    return pd.concat(found, ignore_index=True) if found else None


def _refuse_if_too_large(whole: Partitioned, count: float) -> None:
    shown = whole.prototypes.data
    width = shown.memory_usage(index=False, deep=True).sum() / max(len(shown), 1)
    refuse_if_too_large(
        2 * count * width,
        f"Collecting {count:,.0f} records",
        "Keep fewer with .query() or .window() first, or use what runs by partition.",
    )


def to_parquet(whole: Partitioned, path: _parquet.PathLike) -> None:
    with closing(whole.partitions.map(partial(_as_arrow, whole.prototypes.layout))) as tables:
        write_folder(path, tables)


def _as_arrow(layout: Layout, records: FollowUp) -> "pyarrow.Table":
    return _parquet.as_arrow(FollowUp(records.data, layout))


def as_text(whole: Partitioned) -> str:
    tally, prototypes = whole.tally, whole.prototypes
    size, *dropped = (_summary.amounts(*row) for row in tally.amounts.to_numpy().T)
    size = f"{counted(len(whole), 'record')}, stacked" if prototypes.stacked else size
    persons = counted(tally.starters.total(), "person")
    reasons = zip(tally.amounts.columns[1:], dropped, strict=True)
    lines = [
        f"Lexis in {counted(len(whole.partitions), 'partition')}: {persons}, {size}",
        *_summary.timescales_and_states(prototypes),
        *(f"Dropped ({reason}): {amounts}" for reason, amounts in reasons),
        f"Columns: {some(prototypes.data.columns, 30)}",
    ]
    return "\n".join(lines)
