"""Warnings about columns that were read as written, and are probably not what was meant."""

import re

import numpy as np
import pandas as pd

from msmodels._messages import some, warn

_DATE_NAME = re.compile(
    r"date|dato|datum|birth|born|entry|exit|_dt$|^do(?!se|g|t)[a-z]{1,3}$", re.IGNORECASE
)


def check_columns(frame: pd.DataFrame) -> None:
    serial, digits = [], []
    for name, column in frame.items():
        if column.dtype.kind == "O":
            _check_labels(name, column)
        elif column.dtype.kind in "if" and _DATE_NAME.search(str(name)) and column.notna().any():
            values = column.dropna().to_numpy(float)
            if (values == np.floor(values)).all():
                serial += [name] * bool(10_000 < np.median(values) < 60_000)
                digits += [name] * bool(values.min() > 1500_00_00 and values.max() < 2200_00_00)
    if serial:
        warn(
            f"Column {some(serial)} may hold dates as spreadsheet serial numbers, and was left as "
            "numbers. If so, convert it with ms.decimal_year(column, origin='1899-12-30')."
        )
    if digits:
        warn(
            f"Column {some(digits)} may hold dates such as 19880504, and was left as numbers. If "
            "so, read it with text= and convert it with ms.decimal_year(column)."
        )


def _check_labels(name: object, column: pd.Series) -> None:
    if not isinstance(column.dtype, pd.CategoricalDtype) and not _holds_text(column):
        return
    spellings: dict[str, list[str]] = {}
    for label in column.dropna().unique():
        if isinstance(label, str):
            spellings.setdefault("".join(label.split()).casefold(), []).append(label)
    if alike := [tuple(labels) for labels in spellings.values() if len(labels) > 1]:
        warn(
            f"Column {name!r} has labels that differ only by case or spaces: {some(alike, 3)}. "
            "They count as different labels; if they are one, correct the spelling."
        )


def _holds_text(column: pd.Series) -> bool:
    return pd.api.types.infer_dtype(column) == "string"
