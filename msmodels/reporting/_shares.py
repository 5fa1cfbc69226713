"""What an `Occupancy` is made of: a source of curves, and the shares of them that it shows."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from msmodels.errors import MsmodelsError
from msmodels.inputs._states import State, as_state, state_mask
from msmodels.numerics._arrays import Bools, Floats
from msmodels.reporting._at_risk import AtRisk
from msmodels.reporting._groups import Groups

#: By the name of a table's column, an array whose first axis is the groups.
Columns = dict[str, Floats]


@dataclass(frozen=True, eq=False)
class Shares:
    """Sums of a source's states and, if ``conditional``, their shares of all that are summed."""

    states: list[State]
    #: 1 where a source's state (row) belongs to one of these.
    pool: Floats
    conditional: bool = False

    @classmethod
    def of(cls, states: Sequence[State]) -> "Shares":
        return cls(list(states), np.eye(len(states)))

    def __call__(self, prob: Floats) -> Floats:
        """From the source's probabilities (..., its states)."""
        sums = prob @ self.pool
        with np.errstate(invalid="ignore"):
            return sums / sums.sum(axis=-1, keepdims=True) if self.conditional else sums.clip(max=1)

    def relabel(self, mapping: Any) -> "Shares":
        mapping = mapping.to_dict() if isinstance(mapping, pd.Series) else mapping
        if not isinstance(mapping, Mapping):
            raise MsmodelsError("Map old states to new ones, as in {'Dead(Ins)': 'Dead'}.")
        state_mask(list(mapping), self.states)
        new = [as_state(mapping.get(state, state)) for state in self.states]
        states = list(dict.fromkeys(new))
        member = np.eye(len(states))[[states.index(state) for state in new]]
        return Shares(states, self.pool @ member, self.conditional)

    def given(self, states: Any) -> "Shares":
        chosen = self._chosen(states)
        kept = [state for state, one in zip(self.states, chosen, strict=True) if one]
        return Shares(kept, self.pool[:, chosen], True)

    def against_rest(self, states: Any) -> "Shares":
        """Some states pooled, and the others."""
        chosen = self._chosen(states)
        return Shares(
            [True, False], self.pool @ np.column_stack([chosen, ~chosen]), self.conditional
        )

    def _chosen(self, states: Any) -> Bools:
        if not (chosen := state_mask(states, self.states)).any():
            raise MsmodelsError("Name at least one state.")
        return chosen

    def require_whole(self, question: str) -> None:
        if self.conditional:
            raise MsmodelsError(
                f"{question} concerns whole lives, but these are shares among some states, whose "
                "members change with time. Ask it before .given()."
            )


class Band(NamedTuple):
    """Limits that hold at all times at once."""

    level: float
    seed: int


class Source(ABC):
    """Curves of state probabilities, which give any shares of themselves with their errors."""

    groups: Groups
    times: Floats
    states: list[Hashable]
    method: str
    ci: float | None = None
    timescale: str | None = None
    #: For each group, who is followed; None if no records lie behind the curves.
    at_risk: Sequence[AtRisk | None] | None = None

    @abstractmethod
    def prob(self, shares: Shares, band: Band | None) -> Columns:
        """Each (groups, times, states)."""

    @abstractmethod
    def time(self, horizons: Floats, discount: float, values: Floats) -> Columns:
        """For ``values`` (states, sums) of a unit of time: each (groups, horizons, sums)."""

    @abstractmethod
    def quantile(self, shares: Shares, q: float) -> Columns:
        """For each group, when the first of the shares reaches q."""

    def with_steps(self) -> "Source":
        """For a figure: also at the steps between its times."""
        return self


def first_reaching(values: Floats, q: float, first: Floats | float) -> np.ndarray:
    """The first place on the last axis at which a curve has risen or fallen from ``first`` to q.

    It is the axis' length if that never happens.
    """
    reached = np.where(np.asarray(first)[..., None] <= q, values - q, q - values) >= -1e-12
    return np.where(reached.any(axis=-1), reached.argmax(axis=-1), values.shape[-1])
