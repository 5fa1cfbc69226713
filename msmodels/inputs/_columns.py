"""Columns as typed arrays, and reading one at prediction as it was read in the fit."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from msmodels._messages import some, unknown, warn
from msmodels.errors import MsmodelsError
from msmodels.inputs._containers import (
    as_categorical,
    as_floats,
    is_single_precision,
    plain,
    to_pandas,
)
from msmodels.numerics._arrays import Bools, Column, Floats, Ints

#: Column name to values. A DataFrame serves.
Data: TypeAlias = Mapping[str, Column] | pd.DataFrame

#: What ``astype(str)`` makes of missing values. "None" and "NA" may be real labels.
MISSING_AS_TEXT = ("nan", "NaN", "<NA>", "NaT")
_BY_DTYPE = {"b": "bool", "i": "integer", "u": "integer", "f": "number", "M": "date", "m": "date"}
_INFERRED = {
    "boolean": "bool",
    "integer": "integer",
    "floating": "number",
    "mixed-integer-float": "number",
    "decimal": "number",
    "empty": "number",
    "datetime": "date",
    "datetime64": "date",
    "date": "date",
    "timedelta": "date",
    "timedelta64": "date",
}


def as_array(values: Any) -> Column:
    """A NumPy array or a pandas extension array, without an index. It may be read-only."""
    if isinstance(values, np.ndarray):
        return values
    values = as_categorical(to_pandas(values))
    if isinstance(values, pd.Series | pd.Index):
        return values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array
    if isinstance(values, pd.api.extensions.ExtensionArray):
        return values
    return pd.Series(values).to_numpy() if isinstance(values, list | tuple) else np.asarray(values)


def as_covariate(column: pd.Series) -> np.ndarray | pd.Categorical:
    """Numbers, truth values and dates as a NumPy array; labels as a Categorical."""
    column = plain(column)
    if isinstance(column.dtype, np.dtype) and column.dtype != object:
        return column.to_numpy()
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.array
    kind = pd.api.types.infer_dtype(column)
    if kind in ("integer", "boolean") and not column.isna().any():
        return column.to_numpy(dtype=int if kind == "integer" else bool)
    if kind in ("integer", "floating", "mixed-integer-float"):
        return column.to_numpy(dtype=float, na_value=np.nan)
    return pd.Categorical(column.to_numpy(dtype=object, na_value=None))


def numeric_column(column: pd.Series, what: str) -> Floats:
    """Floats, NaN where missing. Dates, labels and truth values are refused."""
    if column.isna().all():
        return np.full(len(column), np.nan)
    values = as_covariate(column)
    if isinstance(values, pd.Categorical) and values.categories.dtype.kind in "iuf":
        return np.append(as_floats(values.categories), np.nan)[values.codes]
    if not isinstance(values, np.ndarray) or values.dtype.kind not in "iuf":
        raise MsmodelsError(
            f"{what} must hold numbers, not {some(column.dropna().iloc[:1])}. "
            "ms.decimal_year turns dates into numbers."
        )
    return values.astype(float)


def get_column(data: Data, name: str) -> Column:
    if name not in data:
        raise unknown("column", name, list(data))
    return as_array(data[name])


def kind_of(values: Column) -> str:
    if isinstance(values, pd.Categorical):
        return "category"
    return _BY_DTYPE.get(values.dtype.kind) or _INFERRED.get(
        pd.api.types.infer_dtype(values), "text"
    )


def labelled(values: Column) -> tuple[Ints, list[Hashable]]:
    """Codes (-1 where missing) and the labels that they stand for."""
    if isinstance(values, pd.Categorical):
        return values.codes, _labels(values.categories)
    if isinstance(values, np.ndarray) and values.dtype == bool:
        return values.view(np.int8), [False, True]
    codes, labels = pd.factorize(as_floats(values) if is_single_precision(values) else values)
    return codes, [v.item() if isinstance(v, np.generic) else v for v in pd.Index(labels).tolist()]


def _labels(categories: pd.Index) -> list[Hashable]:
    return (as_floats(categories) if is_single_precision(categories) else categories).tolist()


def sorted_labels(labels: Sequence[Hashable]) -> list[Hashable]:
    try:
        return sorted(labels)  # type: ignore[type-var]
    except TypeError:
        return sorted(labels, key=lambda label: (type(label).__name__, str(label)))


def text_to_categorical(frame: pd.DataFrame, names: Iterable[str]) -> tuple[str, ...]:
    """Make text columns categorical, in place, so that they are hashed only once. Say which."""
    text = tuple(name for name in names if kind_of(get_column(frame, name)) == "text")
    for name in text:
        codes, labels = labelled(get_column(frame, name))
        coded = pd.Categorical.from_codes(codes, pd.Index(labels, object, tupleize_cols=False))
        frame[name] = coded.reorder_categories(
            pd.Index(sorted_labels(labels), object, tupleize_cols=False)
        )
    return text


def level_codes(
    values: Column, levels: Sequence[Hashable], what: str, owner: str = "the fit"
) -> Ints:
    """Each value's place among the levels, by label; -1 where it is missing."""
    codes, labels = labelled(values)
    if labels == list(levels):
        return codes
    place = {level: i for i, level in enumerate(levels)}
    table = np.array([place.get(label, -2) for label in labels] + [-1], dtype=np.intp)
    found = table.take(codes)
    if table.min() == -2 and (found == -2).any():
        unseen = [labels[i] for i in np.unique(codes[found == -2])]
        raise MsmodelsError(
            f"{what} has the level {some(unseen)}, which {owner} has not seen. "
            f"Its levels are {some(levels, 12)}."
        )
    return found


@dataclass(frozen=True)
class FittedColumn:
    """A column's name and what it held. With no ``kind``, it is taken as it comes."""

    name: str
    kind: str | None = None
    levels: tuple[Hashable, ...] = ()
    ordered: bool = False

    @classmethod
    def learn(cls, name: str, data: Data, text: bool = False) -> "FittedColumn":
        """``text`` says that a categorical column stands for plain text."""
        values = get_column(data, name)
        kind = kind_of(values)
        if isinstance(values, pd.Categorical):
            kind = "text" if text else kind
            column = cls(name, kind, tuple(_labels(values.categories)), bool(values.ordered))
        else:
            levels = sorted_labels(labelled(values)[1]) if kind == "text" else ()
            column = cls(name, kind, tuple(levels))
        if odd := [level for level in column.levels if level in MISSING_AS_TEXT]:
            warn(
                f"Column {name!r} holds the text {some(odd)}, which is fitted as a level. "
                "astype(str) makes it from missing values: make it missing again, or rename it."
            )
        return column

    def read(self, data: Data) -> tuple[Column, Bools]:
        """The values, and where they are missing."""
        values = get_column(data, self.name)
        if self.kind in ("category", "text"):
            codes = level_codes(values, self.levels, f"Column {self.name!r}")
            if self.kind == "text":
                return self._labels.take(codes), codes < 0
            return pd.Categorical.from_codes(codes, dtype=self._dtype, validate=False), codes < 0
        kind = self.kind or kind_of(values)
        if kind == "bool":
            codes = level_codes(values, (False, True), f"Column {self.name!r}")
            return codes == 1, codes < 0
        if kind in ("number", "integer"):
            return self._numbers(values, kind == "integer")
        return values, np.asarray(pd.isna(values))

    def _numbers(self, values: Column, whole: bool) -> tuple[Column, Bools]:
        if is_single_precision(values):
            values = as_floats(values)
        elif not isinstance(values, np.ndarray) or values.dtype.kind not in "fiub":
            if (
                kind_of(values.categories if isinstance(values, pd.Categorical) else values)
                == "date"
            ):
                raise MsmodelsError(
                    f"Column {self.name!r} held numbers in the fit, but now holds dates or time "
                    "spans. Convert dates with ms.decimal_year, and divide time spans by the "
                    "fit's unit, such as pd.Timedelta(days=365.25)."
                )
            objects = np.asarray(values, dtype=object)
            objects = np.where(pd.isna(objects), np.nan, objects)
            if kind_of(objects) in ("text", "date"):
                raise MsmodelsError(
                    f"Column {self.name!r} held numbers in the fit, but now holds "
                    f"{some(pd.unique(objects), 3)}. Convert it with pd.to_numeric, or dates "
                    "with ms.decimal_year."
                )
            values = objects.astype(float)
        if whole and (values.dtype.kind != "f" or (values % 1 == 0).all()):
            return values.astype(np.int64, copy=False), np.zeros(len(values), dtype=bool)
        values = values.astype(float, copy=False)
        return values, np.isnan(values)

    @cached_property
    def _dtype(self) -> pd.CategoricalDtype:
        return pd.CategoricalDtype(pd.Index(self.levels, tupleize_cols=False), self.ordered)

    @cached_property
    def _labels(self) -> NDArray[np.object_]:
        return np.fromiter((*self.levels, None), dtype=object)
