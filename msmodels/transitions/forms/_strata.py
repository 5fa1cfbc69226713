"""Match new rows to the strata of a fit, by label."""

from collections.abc import Hashable, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from msmodels._messages import some
from msmodels.errors import MsmodelsError
from msmodels.formula._design import Design
from msmodels.inputs._columns import Data
from msmodels.numerics._arrays import Floats, Ints, distinct
from msmodels.numerics.inference._draws import Draws
from msmodels.timescales._dependence import Dependence
from msmodels.transitions._parts import Frame, Multiplier

Label = tuple[Hashable, ...]
#: A column's name, or the design of an expression's `stratum_formula`.
Stratifier: TypeAlias = str | Design


def stratum_formula(expression: str) -> str:
    return f"0 + C({expression})"


def stratum_name(by: Stratifier) -> str:
    return by if isinstance(by, str) else by.formula.removeprefix("0 + C(")[:-1]


def columns_read(strata: Sequence[Stratifier]) -> frozenset[str]:
    return frozenset[str]().union(*([by] if isinstance(by, str) else by.columns for by in strata))


def stratum_values(by: Stratifier, data: Data, size: int) -> pd.Series:
    if isinstance(by, str):
        return pd.Series(data[by], copy=False)
    [factor] = by.factors
    return pd.Series([*(factor.levels or ()), None], dtype=object).take(factor.codes(data, size))


def find_strata(
    columns: Sequence[Stratifier], labels: Sequence[Label], data: Data, size: int
) -> Ints:
    """Each row's place among the labels, or -1 where a value is missing."""
    if not columns:
        return np.zeros(size, dtype=np.intp)
    values = [stratum_values(by, data, size) for by in columns]
    codes, first = distinct(values, size)
    known = {label: place for place, label in enumerate(labels)}
    places = []
    for label in zip(*(column.iloc[first].tolist() for column in values), strict=True):
        if label not in known and not any(pd.isna(value) is True for value in label):
            raise MsmodelsError(
                f"The fit has no stratum with {describe_stratum(columns, label)}. It has: "
                f"{some([one[0] if len(one) == 1 else one for one in labels], 12)}."
            )
        places.append(known.get(label, -1))
    return np.array(places, dtype=np.intp)[codes]


def describe_stratum(columns: Sequence[Stratifier], label: Label) -> str:
    pairs = zip(map(stratum_name, columns), label, strict=True)
    return " and ".join(f"{name} = {some([value])}" for name, value in pairs)


class InStratum(Multiplier):
    """1 for the rows of one stratum, and 0 for those of the others."""

    def __init__(self, names: Sequence[Stratifier], labels: Sequence[Label], number: int) -> None:
        self.names, self.labels, self.number = names, labels, number
        self.dependence = Dependence.combine(
            Dependence.on([by]) if isinstance(by, str) else by.terms[0].dependence for by in names
        )

    def values(self, frame: Frame, draws: Draws | None = None) -> Floats:
        found = find_strata(self.names, self.labels, frame, frame.size)
        return np.where(found < 0, np.nan, found == self.number)[:, None]
