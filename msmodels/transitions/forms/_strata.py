"""Match new rows to the strata of a fit, by label."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from msmodels._messages import some
from msmodels.errors import MsmodelsError
from msmodels.inputs._columns import Data
from msmodels.numerics._arrays import Floats, Ints, distinct
from msmodels.numerics.inference._draws import Draws
from msmodels.timescales._dependence import Dependence
from msmodels.transitions._parts import Frame, Multiplier

Label = tuple[Hashable, ...]


def find_strata(columns: Sequence[str], labels: Sequence[Label], data: Data, size: int) -> Ints:
    """Each row's place among the labels, or -1 where a value is missing."""
    if not columns:
        return np.zeros(size, dtype=np.intp)
    values = [pd.Series(data[name], copy=False) for name in columns]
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


def describe_stratum(columns: Sequence[str], label: Label) -> str:
    pairs = zip(columns, label, strict=True)
    return " and ".join(f"{name} = {some([value])}" for name, value in pairs)


class InStratum(Multiplier):
    """1 for the rows of one stratum, and 0 for those of the others."""

    def __init__(self, names: Sequence[str], labels: Sequence[Label], number: int) -> None:
        self.names, self.labels, self.number = names, labels, number
        self.dependence = Dependence.on(names)

    def values(self, frame: Frame, draws: Draws | None = None) -> Floats:
        found = find_strata(self.names, self.labels, frame, frame.size)
        return np.where(found < 0, np.nan, found == self.number)[:, None]
