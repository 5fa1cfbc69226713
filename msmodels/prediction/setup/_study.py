"""What a prediction is asked for: the arguments, the population, and the study made of both."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from msmodels.numerics._arrays import Floats, Ints
from msmodels.numerics.inference._draws import Draws, Estimate
from msmodels.numerics.parallel._chunks import Rng
from msmodels.prediction.setup._graph import Graph
from msmodels.prediction.setup._start import Start
from msmodels.prediction.setup._totals import View
from msmodels.prediction.setup._uncertainty import Uncertainty
from msmodels.reporting._groups import By, Groups


@dataclass(frozen=True)
class Request:
    """The arguments of `MultiStateModel.predict` apart from the start rows, still unchecked."""

    times: ArrayLike
    by: By
    weights: ArrayLike | str | None
    ci: float | None
    draws: int
    method: str
    rng: Rng
    n: ArrayLike | str | None
    process: str | None
    variance: str


@dataclass(frozen=True, eq=False)
class Population:
    """A model's start rows that carry weight, in order of group."""

    graph: Graph
    start: Start
    groups: Groups
    group: Ints
    #: Each row's share of its group.
    weight: Floats
    #: Lives for each row, if they are simulated.
    n: Ints

    def rows(self, groups: range) -> Ints:
        return np.arange(*np.searchsorted(self.group, [groups.start, groups.stop]))


@dataclass(frozen=True, eq=False)
class Study(Population):
    """A population, and all that is settled before it is solved or simulated."""

    view: View
    times: Floats
    method: str
    ci: float | None
    #: "draws" or "delta"; None if no intervals are wanted.
    variance: str | None
    #: 0 if none are wanted or nothing is uncertain.
    draws: int
    seed: int
    #: The fits of all the scenarios that share draws.
    estimates: tuple[Estimate, ...]
    uncertainty: Uncertainty
    #: The columns that any of those scenarios reads; None if one may read any.
    columns: frozenset[str] | None
    #: To bound the memory. Scenarios must agree on both, so that their draws and groups pair up.
    draws_at_once: int
    groups_at_once: int
    #: For each row, a number for the other scenarios that have it too.
    shared: Ints | None = None

    def changes(self, block: int) -> Floats:
        """`Uncertainty.changes` for one of the solver's blocks of draws."""
        size = min(self.draws_at_once, self.draws - block * self.draws_at_once)
        # The solver puts the estimate in place of a block's first draw.
        return self.uncertainty.changes(Draws.over(self.estimates, self.seed, block, 1 + size))[
            :, 1:
        ]
