"""Column types that the files of Stata, SPSS, SAS and R share: value labels, dates and numbers."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from msmodels._messages import some, warn
from msmodels.inputs._containers import as_floats
from msmodels.inputs.files._values import clean
from msmodels.numerics._arrays import Floats

DAY = 86_400.0
#: In seconds: what fits in 64 bits as microseconds, with room for an origin.
_LONGEST = 9e12


def with_labels(codes: pd.Series, labels: Mapping[Hashable, str]) -> pd.Series:
    """Labels replace codes where every value has one. An age with 99 for "unknown" has not.

    The categories are in the order of their codes, and codes with one label become one category.
    """
    places, used = pd.factorize(codes.mask(codes == ""), sort=True)
    names = [clean(labels.get(code, "")) for code in used]
    if not any(names):
        return codes
    if not all(names):
        kind = "numbers" if codes.dtype.kind in "iuf" else "codes"
        warn(
            f"Column {codes.name!r} was read as {kind}, since only some of its values have labels: "
            f"{some(filter(None, names))}. If those stand for missing values, replace them."
        )
        return codes
    return categories(places, names).set_axis(codes.index).rename(codes.name)


def categories(places: np.ndarray, names: list[str], ordered: bool = False) -> pd.Series:
    """The name at each place, or a missing value at -1. Names may repeat."""
    merged, levels = pd.factorize(pd.Index(names))
    return pd.Series(pd.Categorical.from_codes(np.append(merged, -1)[places], levels, ordered))


def from_elapsed(numbers: pd.Series, unit: float, origin: str | None = None) -> pd.Series:
    """Numbers in a unit of so many seconds as dates from an origin, or else as time spans."""
    seconds = quiet_nans(numbers.to_numpy(float, na_value=np.nan)) * unit
    if (beyond := np.abs(seconds) > _LONGEST).any():
        warn(
            f"Column {numbers.name!r} holds dates or times, but also "
            f"{some(numbers[beyond].unique())}, read as missing. Replace them if they are not."
        )
    part, whole = np.modf(np.where(beyond, np.nan, seconds))
    spans = whole.astype("m8[s]") + np.round(part * 1e6).astype("m8[us]")
    values = spans if origin is None else np.datetime64(origin, "us") + spans
    return pd.Series(values, numbers.index, name=numbers.name)


def with_csv_dtypes(frame: pd.DataFrame) -> pd.DataFrame:
    """The types that the same table has when read from CSV; labelled codes stay categorical."""
    return pd.DataFrame({str(name): _with_csv_dtype(column) for name, column in frame.items()})


def _with_csv_dtype(column: pd.Series) -> pd.Series:
    kind = pd.api.types.infer_dtype(column)
    if kind in ("date", "datetime", "datetime64") and getattr(column.dtype, "tz", None) is None:
        return column.astype("M8[us]")
    if kind == "string":  # these programs have no missing text but the empty one
        codes, texts = pd.factorize(column)
        labels = np.array([*(clean(text) or np.nan for text in texts), np.nan], object)
        return pd.Series(labels[codes], index=column.index)
    if kind == "boolean" and column.notna().all():
        return column.astype(bool)
    if column.dtype.kind in "iuf":
        values = quiet_nans(as_floats(column))
        if column.dtype.kind != "f" and (np.abs(values) >= 2**53).any():  # long ids
            return column if column.hasnans else column.astype(np.int64)
        whole = ((values == np.floor(values)) & (np.abs(values) <= 2**53)).all()
        return pd.Series(values.astype(np.int64) if whole else values, index=column.index)
    return column


def quiet_nans(values: Floats) -> Floats:
    """R's NA is a signalling NaN, on which NumPy warns at every sum."""
    return np.where(np.isnan(values), np.nan, values)
