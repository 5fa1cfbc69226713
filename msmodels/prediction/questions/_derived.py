"""A user's function of the table of probabilities, under each of its draws or derivatives."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from msmodels.errors import MsmodelsError
from msmodels.numerics._arrays import Floats
from msmodels.prediction.setup._totals import UNBOUNDED, Totals

Function = Callable[[pd.DataFrame], float | pd.Series]


def derived(
    function: Function, scenarios: Sequence[Iterable[Totals[Floats]]], like: pd.DataFrame
) -> tuple[list[Totals[Floats]], pd.Index | None]:
    """Each scenario's values (draws, 1, values), and their labels if they are a Series."""
    if not callable(function):
        raise MsmodelsError("derive takes a function of a table shaped as .prob.")
    wholes = [Totals.zip(list(batches)).map(_all_groups) for batches in scenarios]
    index = _index(function(like.copy()))

    def values(tables: Floats) -> Floats:
        found = np.empty((len(tables), 1, 1 if index is None else len(index)))
        for row, table in zip(found, tables, strict=True):
            answer = function(
                pd.DataFrame(table.reshape(like.shape), like.index, like.columns, copy=True)
            )
            row[0] = _aligned(answer, index)
        return found

    return [one.map(values, UNBOUNDED) for one in _fewest(wholes)], index


def _all_groups(batches: Sequence[Floats]) -> Floats:
    return np.concatenate(batches, axis=1)


def _fewest(scenarios: list[Totals[Floats]]) -> list[Totals[Floats]]:
    """With the same joint covariance from no more sources of error than the tables have cells."""
    changes = [one.perturbed - one.estimate for one in scenarios if one.perturbed is not None]
    if not changes or not len(changes[0]):
        return scenarios
    joint = np.nan_to_num(np.stack(changes, axis=1))
    _, sizes, axes = np.linalg.svd(joint.reshape(len(joint), -1), full_matrices=False)
    joint = (sizes[:, None] * axes)[sizes > 1e-9 * sizes[0]].reshape(-1, *joint.shape[1:])
    return [replace(x, perturbed=x.estimate + joint[:, i]) for i, x in enumerate(scenarios)]


def _index(answer: object) -> pd.Index | None:
    if isinstance(answer, pd.Series) and len(answer):
        return answer.index
    if isinstance(answer, pd.DataFrame | pd.Series) or np.ndim(answer):  # type: ignore[arg-type]
        raise MsmodelsError(
            "The function must return a number, or a Series that is not empty. Of a frame, return "
            "a column or .stack()."
        )
    return None


def _aligned(answer: float | pd.Series, index: pd.Index | None) -> Floats:
    if index is not None and isinstance(answer, pd.Series) and not answer.index.equals(index):
        if not (answer.index.is_unique and answer.index.symmetric_difference(index).empty):
            raise MsmodelsError("The function must return the same labels for every table.")
        answer = answer.reindex(index)
    try:
        if answer is not None:
            return np.asarray(answer, dtype=float)
    except (TypeError, ValueError):
        pass
    raise MsmodelsError(f"The function must return numbers, not {answer!r}.")
