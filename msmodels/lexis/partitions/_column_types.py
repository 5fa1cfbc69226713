"""One type for each column over all partitions, as it would have had in one table."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import TypeAlias

import numpy as np
import pandas as pd

from msmodels._messages import some
from msmodels.errors import MsmodelsError
from msmodels.inputs._columns import as_array

Dtype: TypeAlias = np.dtype | pd.api.extensions.ExtensionDtype
#: Each column's type, and whether it has any value. One with none says little by its type.
Found = Mapping[Hashable, tuple[Dtype, bool]]


def types_of(data: pd.DataFrame) -> Found:
    return {
        name: (column.dtype, not pd.isna(as_array(column)).all()) for name, column in data.items()
    }


def common_types(found: Sequence[Found]) -> dict[Hashable, Dtype]:
    for types in found:
        if odd := types.keys() ^ found[0].keys():
            raise MsmodelsError(
                f"The column {some(sorted(odd, key=str))} is in some partitions and not in others."
            )
    return {name: _common(name, [types[name] for types in found]) for name in found[0]}


def _common(name: Hashable, found: list[tuple[Dtype, bool]]) -> Dtype:
    every = [kind for kind, _ in found]
    kinds = [kind for kind, has_values in found if has_values] or every[:1]
    if all(isinstance(kind, pd.CategoricalDtype) for kind in kinds):
        coded: list[pd.CategoricalDtype] = [
            kind for kind in every if isinstance(kind, pd.CategoricalDtype)
        ]
        if all(_same(kind, coded[0]) for kind in coded):
            return coded[0]
        levels = _merged_order([kind.categories.tolist() for kind in coded])
        return pd.CategoricalDtype(pd.Index(levels, tupleize_cols=False), coded[0].ordered)
    kinds = [k.categories.dtype if isinstance(k, pd.CategoricalDtype) else k for k in kinds]
    kind = _widest(name, list(dict.fromkeys(kinds)))
    if len(kinds) < len(every) and isinstance(kind, np.dtype) and kind.kind in "iub":
        return np.dtype("O" if kind.kind == "b" else "f8")  # room for missing values
    return kind


def _widest(name: Hashable, kinds: list[Dtype]) -> Dtype:
    letters = {kind.kind for kind in kinds}
    if len(kinds) == 1:
        return kinds[0]
    if letters <= set("fiuMm") and all(isinstance(kind, np.dtype) for kind in kinds):
        if letters <= set("fiu") or len(letters) == 1:
            return np.result_type(*kinds)
    elif letters <= set("fiu"):
        return np.dtype(float) if "f" in letters else pd.Int64Dtype()
    elif letters <= set("OUb"):
        return np.dtype(object)
    elif letters == {"M"} and all(isinstance(kind, pd.DatetimeTZDtype) for kind in kinds):
        return kinds[0]
    raise MsmodelsError(
        f"The column {name!r} has different types in different partitions: "
        f"{', '.join(map(str, kinds))}. Give it one type in all."
    )


def _merged_order(lists: list[list[Hashable]]) -> list[Hashable]:
    """All the labels, in an order that keeps the lists' own."""
    every = list(dict.fromkeys(label for labels in lists for label in labels))
    for labels in lists:
        if len(labels) == len(every):
            return labels
    with suppress(TypeError):
        if all(labels == sorted(labels) for labels in lists):  # type: ignore[type-var]
            return sorted(every)  # type: ignore[type-var]
    merged: list[Hashable] = []
    for labels in lists:
        place, known = len(merged), set(merged)
        for label in reversed(labels):
            if label in known:
                place = merged.index(label)
            else:
                merged.insert(place, label)
    return merged


def _same(kind: Dtype, other: Dtype) -> bool:
    # pandas calls categories equal in any order, but our codes are places in that order.
    if isinstance(kind, pd.CategoricalDtype) and isinstance(other, pd.CategoricalDtype):
        return kind.ordered == other.ordered and kind.categories.equals(other.categories)
    return kind == other


def with_types(types: Mapping[Hashable, Dtype], data: pd.DataFrame) -> pd.DataFrame:
    """The frame with these columns and types. It is not copied if it has them."""
    changed = [name for name, kind in types.items() if not _same(data[name].dtype, kind)]
    data = data.copy(deep=False) if list(data.columns) == list(types) else data[list(types)].copy()
    for name in changed:
        data[name] = _converted(data[name], types[name])
    return data


def _converted(column: pd.Series, kind: Dtype) -> pd.Series | pd.Categorical:
    if column.isna().all():
        return pd.Series([None] * len(column), column.index, dtype=kind)
    if isinstance(kind, pd.CategoricalDtype):
        return pd.Categorical(column).set_categories(kind.categories, ordered=kind.ordered)
    return column.astype(kind)


def joined(frames: Iterable[pd.DataFrame], keep_index: bool = False) -> pd.DataFrame:
    """The frames one below the other, with their categories united."""
    frames = list(frames)
    frames = [data for data in frames if len(data)] or frames[:1]
    types = common_types([types_of(data) for data in frames])
    return pd.concat([with_types(types, data) for data in frames], ignore_index=not keep_index)
