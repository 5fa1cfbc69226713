"""The states of a panel model, the moves between them, and what a recorded value may mean."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse.csgraph import shortest_path

from msmodels._messages import some
from msmodels.errors import MsmodelsError
from msmodels.inputs._states import State, as_pairs, as_state, listed, state_mask
from msmodels.numerics._arrays import Bools, Floats
from msmodels.regression.panel._likelihood import Moves


@dataclass(frozen=True, eq=False)
class StateSpace:
    transitions: tuple[tuple[State, State], ...]
    states: list[State]
    #: For each state, whether its time of entry is known.
    exact: Bools
    #: What the state column may hold: the states, and then the codes for censored ones.
    labels: list[State]
    #: For each label, the states that it may mean.
    meanings: Bools

    @classmethod
    def read(cls, transitions: Any, exact: Any, censored: Any) -> "StateSpace":
        pairs = as_pairs(transitions)
        if loops := [origin for origin, target in pairs if origin == target]:
            raise MsmodelsError(
                f"Visits cannot show a move from {some(loops)} to itself. Take it out of "
                "transitions: staying in a state needs no rate."
            )
        origins = [origin for origin, _ in pairs]
        states = list(dict.fromkeys([*origins, *(target for _, target in pairs)]))
        exact = state_mask(() if exact is None else exact, states)
        if left := [state for state in states if state in origins and exact[states.index(state)]]:
            raise MsmodelsError(
                f"exact is for absorbing states, but transitions lead out of {some(left)}. If "
                "every move has a known time, use ms.Lexis and ms.poisson."
            )
        if not isinstance(censored, Mapping | None):
            raise MsmodelsError(
                "censored must map each code to the states that it may mean, as in {99: [2, 3]}."
            )
        codes = {as_state(code): listed(meant, states) for code, meant in (censored or {}).items()}
        for code, meant in codes.items():
            if code in states or not meant:
                raise MsmodelsError(
                    f"The code {code!r} in censored must not be a state itself, and must stand for "
                    "at least one."
                )
        meanings = [
            *np.eye(len(states), dtype=bool),
            *(state_mask(m, states) for m in codes.values()),
        ]
        return cls(pairs, states, exact, [*states, *codes], np.array(meanings))

    def _ends(self, side: int) -> Floats:
        return np.eye(len(self.states))[[self.states.index(p[side]) for p in self.transitions]]

    @cached_property
    def absorbing(self) -> Bools:
        return self._ends(0).sum(axis=0) == 0

    @cached_property
    def reaches(self) -> Bools:
        """From which states to which, by any number of moves or none."""
        return np.isfinite(shortest_path(self._ends(0).T @ self._ends(1)))

    @cached_property
    def followed(self) -> Bools:
        """The states whose probabilities are needed: an exact one only if a code may mean it."""
        return ~self.exact | self.meanings[len(self.states) :].any(axis=0)

    @cached_property
    def moves(self) -> Moves:
        leaves, enters = (self._ends(side)[:, self.followed] for side in (0, 1))
        return Moves(leaves, enters - leaves)

    @cached_property
    def entries(self) -> Bools:
        """For each label, the transitions of which it shows that one was made just then."""
        entries = np.zeros((len(self.labels), len(self.transitions)), dtype=bool)
        entries[: len(self.states)] = self._ends(1).T * self.exact[:, None]
        return entries
