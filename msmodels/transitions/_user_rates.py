"""Call a user's rate function on a frame, and check what it gives back."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from msmodels._messages import some
from msmodels.errors import MsmodelsError
from msmodels.numerics._arrays import Floats
from msmodels.transitions._parts import Frame

RateFunction = Callable[[pd.DataFrame], ArrayLike]


def user_rates(rate: RateFunction, frame: Frame, source: object) -> Floats:
    """One rate for each row, in the rows' order. Errors name ``source``."""
    table = frame.to_pandas()
    try:
        answer = _call(rate, table)
    except (KeyError, AttributeError) as error:
        if isinstance(error, AttributeError) and not isinstance(error.obj, pd.DataFrame):
            raise
        name = error.name if isinstance(error, AttributeError) else error.args[0]
        raise MsmodelsError(
            f"{source!r} asked for {name!r}, which it did not find. Add it to the start "
            f"rows or to timescales=. The columns are: {some(frame, 12)}."
        ) from error
    if isinstance(answer, pd.Series) and len(answer) == len(table):
        # A function that sorts or groups hands its rows back in another order.
        answer = _realign(answer, rate, table)
    rates = np.asarray(np.nan if answer is None else answer, dtype=float)
    if rates.shape not in ((), (frame.size,), (frame.size, 1)):
        raise MsmodelsError(
            f"{source!r} must give one rate for each of {frame.size} rows, but gave an "
            f"array of shape {rates.shape}."
        )
    return np.broadcast_to(rates.ravel(), frame.size)


def _call(rate: RateFunction, table: pd.DataFrame) -> ArrayLike:
    """Labels come as categoricals, which are fast. If they are in the way, they come as they are.

    They are in ``frame.sex.map({"F": 1, "M": 2}) * 0.1``, for the mapped values stay categorical.
    """
    labels = [name for name, kind in table.dtypes.items() if isinstance(kind, pd.CategoricalDtype)]
    try:
        # A function may add columns, which its second call must not find.
        return rate(table.copy(deep=False))
    except TypeError as error:
        if not labels or "categor" not in str(error).lower():
            raise
    return rate(table.assign(**{name: np.asarray(table[name]) for name in labels}))


def _realign(answer: pd.Series, rate: RateFunction, table: pd.DataFrame) -> pd.Series:
    index = answer.index
    if index.equals(table.index) or not (index.is_unique and index.isin(table.index).all()):
        return answer
    # A lookup such as rates.loc[frame.group] is in the rows' order, and its labels look like
    # theirs by chance: they do not follow when the rows are numbered otherwise.
    again = _call(rate, table.set_axis(table.index + len(table)))
    follows = isinstance(again, pd.Series) and again.index.equals(index + len(table))
    return answer.reindex(table.index) if follows else answer
