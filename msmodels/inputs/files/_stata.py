"""Reading Stata's files."""

from pathlib import Path

import numpy as np
import pandas as pd

from msmodels.inputs.files._column_types import DAY, from_elapsed, with_csv_dtypes, with_labels
from msmodels.inputs.files._encodings import encoding_of
from msmodels.inputs.files._options import ReadOptions

#: The seconds in the unit of each format. %tC counts leap seconds too, of which there are 27.
_UNITS = {"%tc": 1e-3, "%tC": 1e-3, "%td": DAY, "%d": DAY}
#: Periods in a year. A period is read as its first day.
_PERIODS = {"%tw": 52, "%tm": 12, "%tq": 4, "%th": 2, "%ty": 1}
_FIRST_IN_UTF8 = 118


def read_stata(file: Path, options: ReadOptions) -> pd.DataFrame:
    # pandas refuses one label for two codes, and misses dates that are aligned left.
    with pd.read_stata(
        file, convert_categoricals=False, convert_dates=False, iterator=True
    ) as reader:
        frame, sets = reader.read(), reader.value_labels()
        about = list(zip(frame, reader._lbllist, reader._fmtlist, strict=True))
        if reader._format_version < _FIRST_IN_UTF8:
            frame, sets = _recoded(frame, sets, options.encoding)
    for name, labels, form in about:
        column = with_labels(frame[name], sets[labels]) if labels in sets else frame[name]
        frame[name] = (
            _dates(column, form.replace("%-", "%")) if column.dtype.kind in "if" else column
        )
    return with_csv_dtypes(frame)


def _recoded(
    frame: pd.DataFrame, sets: dict[str, dict[int, str]], given: str | None
) -> tuple[pd.DataFrame, dict[str, dict[int, str]]]:
    """Old files do not state their encoding, and pandas takes it for Latin-1."""
    columns = [name for name in frame if frame[name].dtype.kind == "O"]
    texts = [text for name in columns for text in frame[name].unique()]
    texts += [text for labels in sets.values() for text in labels.values()]
    raw = {text: text.encode("latin-1") for text in texts}
    encoding = encoding_of(raw.values(), given)
    new = {text: content.decode(encoding) for text, content in raw.items()}
    sets = {key: {code: new[text] for code, text in labels.items()} for key, labels in sets.items()}
    return frame.assign(**{name: frame[name].map(new) for name in columns}), sets


def _dates(column: pd.Series, form: str) -> pd.Series:
    kind = form[:3] if form.startswith("%t") else form[:2]
    if kind in _UNITS:
        return from_elapsed(column, _UNITS[kind], "1960")
    if kind not in _PERIODS:
        return column
    years, period = divmod(column.astype(float) // 1, _PERIODS[kind])
    months = 12 * (years - (1970 if kind == "%ty" else 10))
    months, days = (
        (months, 7 * period) if kind == "%tw" else (months + 12 / _PERIODS[kind] * period, 0)
    )
    first = pd.Series(months.to_numpy().astype("m8[M]") + np.datetime64("1970-01")).astype("M8[us]")
    return first + from_elapsed(days + 0 * period, DAY)
