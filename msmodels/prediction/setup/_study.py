"""What a prediction is asked for: the arguments, the population, and the study made of both."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from msmodels.numerics._arrays import Floats, Ints
from msmodels.numerics._collocation import sum_by
from msmodels.numerics.inference._draws import Draws, Estimate
from msmodels.numerics.parallel._chunks import Rng
from msmodels.prediction.setup._graph import Graph
from msmodels.prediction.setup._start import Start
from msmodels.prediction.setup._totals import View, missed_time
from msmodels.prediction.setup._uncertainty import Uncertainty
from msmodels.reporting._groups import By, Groups

_ROWS_AT_ONCE = 20_000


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
    timescale: str | None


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
    #: From each row's start or, on the clock ``timescale``, from the earliest start.
    times: Floats
    timescale: str | None
    #: The same times, as they were given.
    labels: Floats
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

    @property
    def origin(self) -> float:
        """The value of the clock from which the times count."""
        return (
            0.0
            if self.timescale is None
            else self.start.clocks[self.timescale][0] - self.start.lag[0]
        )

    def at(self, times: Floats) -> "Study":
        view = replace(self.view, times=times)
        return replace(self, times=times, labels=times + self.origin, view=view)

    def missed(self, groups: range, discount: float) -> Floats:
        """`Curves.missed` for some groups."""
        rows, states = self.rows(groups), len(self.graph.states)
        total = np.zeros((len(groups) * states, len(self.times)))
        cell = (self.group[rows] - groups.start) * states + self.start.state[rows]
        for first in range(0, len(rows) if self.timescale else 0, _ROWS_AT_ONCE):
            some = slice(first, first + _ROWS_AT_ONCE)
            each = missed_time(self.times, self.start.lag[rows[some]], discount)
            total += sum_by(cell[some], each, len(total), self.weight[rows[some]])
        return total.reshape(len(groups), states, -1).swapaxes(1, 2)

    def changes(self, block: int) -> Floats:
        """`Uncertainty.changes` for one of the solver's blocks of draws."""
        size = min(self.draws_at_once, self.draws - block * self.draws_at_once)
        # The solver puts the estimate in place of a block's first draw.
        return self.uncertainty.changes(Draws.over(self.estimates, self.seed, block, 1 + size))[
            :, 1:
        ]
