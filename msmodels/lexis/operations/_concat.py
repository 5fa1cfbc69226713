"""Join the records of different persons."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import numpy as np
import pandas as pd

from msmodels._messages import name_ids, some, warn
from msmodels.errors import MsmodelsError
from msmodels.lexis.records._follow_up import FollowUp
from msmodels.lexis.records._frame import spare_name
from msmodels.lexis.records._layout import Layout

#: In the lives of a population: the mother's id.
MOTHER = "lex_mother"


def concat(parts: Sequence[FollowUp], new_ids: bool) -> FollowUp:
    for part in parts:
        part.refuse_stacked("Lexis.concat")
    layout = _layout(parts)
    ids = [pd.Index(part.person_ids(), tupleize_cols=False) for part in parts]
    frames = [part.data for part in parts]
    if new_ids or _numbered_alike(parts, ids):
        old = spare_name("lex_id", [name for data in frames for name in data])
        firsts = np.cumsum([0, *map(len, ids)])
        frames = [_renumbered(part, firsts[i], ids[i], old) for i, part in enumerate(parts)]
        layout = replace(layout, id_column=None)
    dropped = [part.set_aside for part in parts if part.set_aside is not None]
    return FollowUp(stack_frames(frames), layout, stack_frames(dropped) if dropped else None)


def stack_frames(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """One below the other. Unlike ``pd.concat`` it keeps categories, large numbers and truth."""
    names = dict.fromkeys(name for frame in frames for name in frame)
    columns = {name: _stacked([frame.get(name) for frame in frames], frames) for name in names}
    return pd.DataFrame(columns, copy=False)


def _stacked(columns: list[pd.Series | None], frames: Sequence[pd.DataFrame]) -> pd.Series:
    given = [column for column in columns if column is not None]
    kinds = [column.dtype for column in given]
    kind = pd.concat([column.dropna()[:1] for column in given if column.count()] or given).dtype
    gaps = len(given) < len(columns) or any(column.hasnans for column in given)
    if categorical := [one for one in kinds if isinstance(one, pd.CategoricalDtype)]:
        levels = (x.cat.categories if x.dtype == "category" else x.dropna().unique() for x in given)
        every = pd.Index(list(dict.fromkeys(x for own in levels for x in own)), tupleize_cols=False)
        kept = categorical[0].ordered and len(every) == len(categorical[0].categories)
        kind = pd.CategoricalDtype(every, ordered=kept)
    elif len(set(kinds)) > 1 and given[0].name == "lex_id":
        kind = kind if kind.kind in "iu" else np.dtype(object)
    elif gaps and isinstance(kind, np.dtype) and kind.kind in "iub":
        kind = pd.array(np.zeros(1, kind)).dtype
    filled = (
        pd.Series(index=range(len(frame)), dtype=kind) if column is None else _as(column, kind)
        for column, frame in zip(columns, frames, strict=True)
    )
    return pd.concat(filled, ignore_index=True)


def _as(column: pd.Series, kind: object) -> pd.Series:
    if isinstance(kind, pd.CategoricalDtype) and column.dtype == "category":
        # astype would keep a column's own order of the same categories.
        return column.cat.set_categories(kind.categories, ordered=kind.ordered)
    return column.astype(kind)


def _numbered_alike(parts: Sequence[FollowUp], ids: list[pd.Index]) -> bool:
    """Whether ids repeat that are only numbers of rows or lives. Named ones must not."""
    every = ids[0].append(ids[1:]) if len({x.dtype for x in ids}) == 1 else _as_objects(ids)
    if every.is_unique:
        return False
    repeated = name_ids(every[every.duplicated()])
    if any(
        x.layout.id_column is not None or own.dtype.kind not in "iu"
        for x, own in zip(parts, ids, strict=True)
    ):
        raise MsmodelsError(
            f"Some persons are in more than one Lexis ({repeated}). If they are different persons, "
            "pass new_ids=True. If they are the same, join their tables and build one Lexis."
        )
    # Simulated lives are always different persons.
    if sum(part.layout.absorbing is None for part in parts) > 1:
        warn(
            f"The ids are row numbers and repeat ({repeated}), so the persons are taken to differ "
            "and are numbered anew. Confirm that with new_ids=True."
        )
    return True


def _as_objects(ids: list[pd.Index]) -> pd.Index:
    return pd.Index(np.concatenate([own.to_numpy(object) for own in ids]), tupleize_cols=False)


def _renumbered(part: FollowUp, first: int, ids: pd.Index, old: str) -> pd.DataFrame:
    new = {"lex_id": part.persons() + first, old: part.data["lex_id"]}
    if MOTHER in part.data:
        place = ids.get_indexer(part.data[MOTHER])
        new[MOTHER] = pd.arrays.IntegerArray(place + first, place < 0)
    return part.data.assign(**new)


def _layout(parts: Sequence[FollowUp]) -> Layout:
    first, layouts = parts[0].layout, [part.layout for part in parts]
    fields = {
        "timescales": "clocks, and the states that restart them",
        "counts": "counts",
        "derived": "columns that change during follow-up",
        "processes": "processes",
    }
    for field, what in fields.items():
        for layout in layouts[1:]:
            a, b = getattr(first, field), getattr(layout, field)
            if odd := [k for k in {**a, **b} if k not in a or k not in b or _differ(a[k], b[k])]:
                raise MsmodelsError(
                    f"To be joined, the records need the same {what}, but they differ in "
                    f"{some(odd)}. Build them alike, or add such columns after joining."
                )
    absorbing = None
    if all(layout.absorbing is not None for layout in layouts):
        living = {state for x in parts for state in x.states if state not in x.absorbing}
        absorbing = tuple(dict.fromkeys(s for x in parts for s in x.absorbing if s not in living))
    split = [name for name in first.breaks if all(name in x.breaks for x in layouts)]
    return replace(
        first,
        durations=frozenset.intersection(*(layout.durations for layout in layouts)),
        breaks={k: reduce(np.intersect1d, (x.breaks[k] for x in layouts)) for k in split},
        absorbing=absorbing,
    )


def _differ(a: object, b: object) -> bool:
    return set(a) != set(b) if isinstance(a, tuple) and isinstance(b, tuple) else a != b
