"""Other libraries' tables and columns as pandas, and values apart from the type that held them."""

from importlib.util import find_spec
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd

from msmodels.numerics._arrays import Floats

_Values = TypeVar("_Values")
#: The largest power of ten that a float holds exactly.
_EXACT_POWER = 22


def to_pandas(data: Any) -> Any:
    """A Polars or Arrow table or column as its pandas equal; anything else as it is."""
    if isinstance(data, pd.DataFrame | pd.Series) or not hasattr(data, "to_pandas"):
        return data
    library = type(data).__module__.partition(".")[0]
    if library == "pyarrow":
        converted = data.to_pandas(date_as_object=False)
        if isinstance(converted, pd.DataFrame):
            for name, column in zip(data.schema.names, data.columns, strict=True):
                values = converted.get(name)  # a stored index is no column
                whole = "int64" in str(column.type) and isinstance(values, pd.Series)
                if whole and _has_lost_digits(values):
                    converted[name] = pd.array(column.to_pylist())
        return converted
    if library != "polars":
        return data.to_pandas()
    if hasattr(data, "get_columns"):
        return pd.DataFrame({c.name: _from_polars(c) for c in data.get_columns()}, copy=False)
    return _from_polars(data)


def _from_polars(column: Any) -> pd.Series:
    kind = type(column.dtype).__name__
    if kind == "Enum":
        levels = column.dtype.categories.to_list()
        return pd.Series(pd.Categorical(column.to_list(), levels, ordered=True), name=column.name)
    if find_spec("pyarrow"):
        values = column.to_pandas()
    else:
        zoned = getattr(column.dtype, "time_zone", None)
        values = pd.Series(column.to_list() if zoned else column.to_numpy(), name=column.name)
    if column.dtype.is_integer() and _has_lost_digits(values):
        return pd.Series(pd.array(column.to_list()), name=column.name)
    if kind != "Categorical":
        return values
    # Polars numbers its categories as it meets them, but orders them as text.
    values = values.astype("category").cat.remove_unused_categories()
    return values.cat.reorder_categories(values.cat.categories.sort_values())


def _has_lost_digits(whole: pd.Series) -> bool:
    """Whether integers became floats, to make room for missing values, and were too long."""
    return whole.dtype.kind == "f" and bool(whole.abs().max() >= 2**53)


def as_categorical(values: _Values) -> _Values | pd.Categorical:
    """An Arrow dictionary as a Categorical with the same levels; anything else as it is."""
    arrow_type = getattr(getattr(values, "dtype", None), "pyarrow_dtype", None)
    if not hasattr(arrow_type, "index_type"):
        return values
    return pd.array(values, copy=False).__arrow_array__().to_pandas().array


def is_single_precision(values: object) -> bool:
    """Whether these are floats of fewer than 64 bits."""
    kind = getattr(values, "dtype", None)
    return getattr(kind, "kind", None) == "f" and getattr(kind, "itemsize", 8) < 8


def as_floats(values: Any) -> Floats:
    """Numbers as float64, NaN where missing. A float32 becomes the decimal that it prints as.

    A plain cast makes 60.1 into 60.099998, which no longer ties with 60 + 0.1 or meets a break.
    """
    narrow = is_single_precision(values)
    kind = getattr(values.dtype, "numpy_dtype", values.dtype) if narrow else float
    if hasattr(values, "to_numpy"):
        values = values.to_numpy(dtype=kind, na_value=np.nan)
    values = np.asarray(values, dtype=kind)
    return _shortest_decimals(values.ravel()).reshape(values.shape) if narrow else values


def _shortest_decimals(narrow: np.ndarray) -> Floats:
    """As ``narrow.astype(str).astype(float)``, many times faster. Whole numbers stay exact."""
    with np.errstate(invalid="ignore"):  # a file may hold signalling NaNs
        wide = narrow.astype(float)
    rows = np.flatnonzero((wide != np.rint(wide)) & ~np.isnan(wide))
    places = np.finfo(narrow.dtype).precision - 1 - np.floor(np.log10(np.abs(wide[rows])))
    powers = 10.0 ** np.arange(_EXACT_POWER + 1)
    for more in range(4):
        scale = powers[np.clip(places + more, 0, _EXACT_POWER).astype(np.intp)]
        rounded = np.rint(wide[rows] * scale) / scale
        found = rounded.astype(narrow.dtype) == narrow[rows]
        wide[rows[found]] = rounded[found]
        rows, places = rows[~found], places[~found]
    return wide


def plain(values: _Values) -> _Values:
    """A Series in the NumPy or categorical type that computes as its values do on paper.

    Narrow numbers would wrap around or round, and nullable ones treat missing values otherwise.
    """
    if not isinstance(values, pd.Series):
        return cast(
            _Values, float(as_floats(values)) if isinstance(values, np.floating) else values
        )
    kind, new = values.dtype, as_categorical(values)
    if kind.kind in "iu" and not values.hasnans:
        too_large = kind.kind == "u" and len(values) and values.max() >= 2**63
        new = values if kind == np.int64 or too_large else values.to_numpy(dtype=np.int64)
    elif kind.kind in "iu" and (values.abs() >= 2**53).any():
        pass  # long ids, which floats would round into each other
    elif kind.kind in "fiu":
        new = values if kind == np.dtype(float) else as_floats(values)
    elif kind.kind in "bO" and kind != np.dtype(bool) and kind.name != "category":
        held = pd.api.types.infer_dtype(values)
        if held == "boolean":
            new = pd.array(values, "boolean") if values.hasnans else values.to_numpy(dtype=bool)
        elif held == "integer" and not values.hasnans:
            new = values.infer_objects()  # those beyond 64 bits stay objects
        elif held in ("decimal", "integer", "floating", "mixed-integer-float"):
            new = as_floats(values)
    return cast(
        _Values, values if new is values else pd.Series(new, values.index, name=values.name)
    )
