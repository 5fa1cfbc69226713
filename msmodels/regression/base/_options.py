"""The options of ``.fit()``: where Newton's method starts and stops, and what to cluster by."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from msmodels._messages import some, unknown
from msmodels.errors import MsmodelsError
from msmodels.numerics._arrays import Floats, Ints
from msmodels.numerics.inference._newton import DECREMENT, Evaluation, Solution, maximise

MAXITER = 100


@dataclass(frozen=True, eq=False)
class Newton:
    """Newton's method as the user asked for it."""

    start: Floats | None = None
    maxiter: int = MAXITER
    tol: float = DECREMENT

    @classmethod
    def read(cls, start: Any, maxiter: Any, tol: Any, names: Sequence[str]) -> "Newton":
        if isinstance(maxiter, bool) or not (isinstance(maxiter, Integral) and int(maxiter) >= 0):
            raise MsmodelsError(f"maxiter must be a whole number, 0 or more, not {maxiter!r}.")
        if not (isinstance(tol, Real) and 0 <= float(tol) < np.inf):
            raise MsmodelsError(f"tol must be a small number, such as 1e-8, not {tol!r}.")
        start = None if start is None else as_params(start, names, "start_params")
        return cls(start, int(maxiter), float(tol))

    @property
    def is_default(self) -> bool:
        return self.start is None and self.maxiter >= MAXITER and self.tol <= DECREMENT

    def maximise(
        self,
        evaluate: Callable[[Floats], Evaluation],
        usual: Floats,
        unit: float,
        squares: Floats | None = None,
        yardstick: Floats | None = None,
    ) -> Solution:
        """From the user's start; or from the ``usual`` one, if there is none or it leads astray."""
        search = partial(
            maximise,
            evaluate,
            unit=unit,
            squares=squares,
            max_iterations=self.maxiter,
            tol=self.tol,
        )
        if self.start is not None:
            first = at_start(evaluate, self.start)
            typical = evaluate(usual)[2] if yardstick is None else yardstick
            found = search(self.start, first=first, yardstick=typical)
            # Far from the maximum the information vanishes too, as at an infinite estimate.
            sound = found.converged and not found.unbounded.any()
            if sound or (found.iterations >= self.maxiter and self.maxiter < MAXITER):
                return found
        return search(usual, yardstick=yardstick)


@dataclass(frozen=True, eq=False)
class Groups:
    """Clusters other than persons."""

    #: For the summary.
    name: str
    #: As the user gave them.
    spec: Any
    #: Each record's cluster, numbered from 0. None where the records are not in memory.
    codes: Ints | None


@dataclass(frozen=True, eq=False)
class FitOptions:
    newton: Newton
    #: "nonrobust" or "cluster": by ``groups``, or else by person.
    cov_type: str
    groups: Groups | None = None

    @property
    def clusters(self) -> Ints | None:
        return None if self.groups is None else self.groups.codes


def at_start(evaluate: Callable[[Floats], Evaluation], start: Floats) -> Evaluation:
    with np.errstate(all="ignore"):
        first = evaluate(start)
    if not all(np.isfinite(part).all() for part in first):
        raise MsmodelsError(
            "The likelihood is not finite at start_params. Choose values that give positive rates "
            "of a plausible size, or leave them out."
        )
    return first


def as_params(values: Any, names: Sequence[str], what: str = "params") -> Floats:
    """A number for each parameter: by name from a Series or dict, and else in order."""
    if isinstance(values, Mapping) or (
        isinstance(values, pd.Series) and not pd.api.types.is_integer_dtype(values.index)
    ):
        if sorted(map(str, values.keys())) != sorted(names):
            raise MsmodelsError(
                f"{what} is labelled {some(values.keys(), 8)}, but the parameters are "
                f"{some(names, 8)}."
            )
        values = [values[name] for name in names]
    try:
        params = np.array(values, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        params = np.full(1, np.nan)
    if params.shape != (len(names),) or not np.isfinite(params).all():
        raise MsmodelsError(
            f"{what} must be {len(names)} finite numbers, one for each of {some(names, 8)}."
        )
    return params


def read_cov_type(cov_type: Any) -> str:
    if str(cov_type).lower() in ("robust", "sandwich", "hc0", "hc1"):
        raise MsmodelsError(
            f'Unknown cov_type {cov_type!r}. For robust errors use cov_type="cluster", which '
            "clusters by person."
        )
    if cov_type not in ("nonrobust", "cluster"):
        raise unknown("cov_type", cov_type, ("nonrobust", "cluster"))
    return str(cov_type)


def groups_given(groups: Any, cov_kwds: Any) -> Any:
    """The groups, from our argument or from statsmodels' spelling."""
    if cov_kwds is None:
        return groups
    if not isinstance(cov_kwds, Mapping):
        raise MsmodelsError('cov_kwds must be a dict, such as {"groups": "centre"}.')
    for key, value in cov_kwds.items():
        if key not in ("groups", "use_correction", "df_correction"):
            raise unknown("key of cov_kwds", key, ("groups", "use_correction", "df_correction"))
        if key != "groups" and value:
            raise MsmodelsError(
                f"Clustered errors have no small-sample factor, as in R. Leave {key} out."
            )
    if groups is not None and cov_kwds.get("groups") is not None:
        raise MsmodelsError("Give the groups once: as groups=, or in cov_kwds.")
    return cov_kwds.get("groups") if groups is None else groups


def require_clusters(count: int, name: str) -> None:
    if count < 2:
        raise MsmodelsError(
            f"Errors clustered by {name} need more than one cluster, or they would be 0. All the "
            "records at risk have the same value there."
        )
