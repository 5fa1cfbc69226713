"""Head counts of persons in each state."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from msmodels._messages import warn
from msmodels.empirical._arguments import reporting_times
from msmodels.empirical._groups import By, Groups, members
from msmodels.empirical._occupancy import RESERVED, Occupancy
from msmodels.empirical._records import Records
from msmodels.lexis._lexis import Lexis
from msmodels.lexis._records import counted
from msmodels.numerics._arrays import Floats, Ints
from msmodels.numerics._product import discounted_length
from msmodels.numerics._ties import count_before, count_through, merge_ties, tolerance


@dataclass(frozen=True, eq=False)
class Moves:
    """Who arrives in and leaves each cell (a group and a state), and when.

    Counts and person-time are sums over persons, so those of chunks of lives add up.
    """

    shape: tuple[int, int]
    #: Times and cells of entries to follow-up, and of censorings.
    entry: Floats
    entry_cell: Ints
    lost: Floats
    lost_cell: Ints
    #: Times of transitions, with the cells left and reached.
    moved: Floats
    from_cell: Ints
    to_cell: Ints

    @classmethod
    def of(cls, records: Records, group: Ints, n_groups: int) -> "Moves":
        """From records and the group of each, which must be the same for a person's records."""
        size = len(records.states)
        origin, target = group * size + records.origin, group * size + records.target
        stops = ~records.continued()
        # A state that changes between two records, with no event, is an exit and an entry.
        stops[:-1] |= origin[1:] != target[:-1]
        enters = np.flatnonzero(np.roll(stops, 1))
        lost = np.flatnonzero(stops & ~records.absorbing[records.target])
        moved = np.flatnonzero(origin != target)
        return cls(
            (n_groups, size),
            entry=records.start[enters],
            entry_cell=origin[enters],
            lost=records.end[lost],
            lost_cell=target[lost],
            moved=records.end[moved],
            from_cell=origin[moved],
            to_cell=target[moved],
        )

    def counts(self, times: Floats) -> Ints:
        """Persons in each state at increasing times: groups by times by states."""
        width, moved = len(times) + 1, count_before(times, self.moved)

        def tally(cell: Ints, first: Ints) -> Ints:
            return np.bincount(cell * width + first, minlength=np.prod(self.shape) * width)

        change = tally(self.entry_cell, count_before(times, self.entry))
        change += tally(self.to_cell, moved) - tally(self.from_cell, moved)
        change -= tally(self.lost_cell, count_through(times, self.lost))
        return change.reshape(*self.shape, width).cumsum(axis=2)[..., :-1].swapaxes(1, 2)

    def person_time(self, until: float, discount: float = 0.0) -> Floats:
        """Time in each state through ``until``, discounted to time 0: groups by states."""
        time, cell, change = self._changes()
        spent = change * discounted_length(np.minimum(time, until), until, discount)
        return np.bincount(cell, spent, np.prod(self.shape)).reshape(self.shape).astype(float)

    def share_time(self, until: float, discount: float) -> Floats:
        """The area under each share from the group's first entry, discounted to that entry.

        It is missing if there is a stretch in which nobody is followed.
        """
        time, cell, change = self._changes()
        group, state = np.divmod(cell, self.shape[1])
        result = np.zeros(self.shape)
        for number, own in enumerate(members(group, self.shape[0])):
            edges, place = merge_ties(np.append(np.minimum(time[own], until), until))
            present = np.bincount(place[:-1], change[own], len(edges)).cumsum()[:-1]
            length = discounted_length(edges[:-1] - edges[0], edges[1:] - edges[0], discount)
            each = length / np.where(present > 0, present, np.nan)
            ahead = np.append(each[::-1].cumsum()[::-1], 0.0)
            result[number] = np.bincount(state[own], change[own] * ahead[place[:-1]], self.shape[1])
        return result

    def _changes(self) -> tuple[Floats, Ints, Floats]:
        cells = [self.entry_cell, self.lost_cell, self.to_cell, self.from_cell]
        return (
            np.concatenate([self.entry, self.lost, self.moved, self.moved]),
            np.concatenate(cells),
            np.repeat([1.0, -1.0, 1.0, -1.0], [len(cell) for cell in cells]),
        )


def person_groups(
    lex: Lexis, records: Records, by: By, reserved: tuple[str, ...] = RESERVED
) -> tuple[Groups, Ints]:
    """The groups of persons by their first records, and the group of each record."""
    first = records.firsts()
    groups, codes = Groups.of(lex.data, by, reserved, rows=records.row[first])
    return groups, codes[np.cumsum(first) - 1]


def occupancy(
    lex: Lexis,
    times: ArrayLike,
    timescale: str | None = None,
    by: By = None,
    *,
    process: str | None = None,
) -> Occupancy:
    """Count the persons in each state, and their shares, at the given times.

    It suits simulated lives and complete follow-up. Persons in absorbing states stay counted,
    and whoever is censored exactly at t counts at t. Earlier censoring biases the shares and
    brings a warning: use :func:`aalen_johansen` then.

    Parameters
    ----------
    lex : Lexis
        The follow-up.
    times : array_like
        When to count.
    timescale : str, optional
        The clock of ``times``. By default, time since each person's entry.
    by : str or list of str, optional
        Columns that group the persons, by their values at entry.
    process : str, optional
        For lives of a combined model, count the states of this process alone.

    Returns
    -------
    Occupancy
        With ``counts`` and ``prob``, which is missing where nobody is counted.

    Examples
    --------
    >>> import pandas as pd, msmodels as ms
    >>> people = pd.DataFrame({"years": [1, 3, 4, 4], "end": ["Dead", "Dead", "Well", "Well"]})
    >>> lex = ms.Lexis(people, {"t": 0}, {"t": "years"}, entry_state="Well", exit_state="end")
    >>> ms.occupancy(lex, times=[1, 4]).counts
    state  Well  Dead
    time
    1.0       3     1
    4.0       2     2
    """
    at = reporting_times(times)
    records = Records.of(lex, timescale).of_process(lex, process)
    groups, group = person_groups(lex, records, by)
    moves = Moves.of(records, group, len(groups))
    early = np.count_nonzero(moves.lost < at[-1] - tolerance(at[-1]))
    if early:
        warn(
            f"Follow-up has {counted(early, 'censoring')} before the last time asked for "
            f"({at[-1]:g}), the first at {moves.lost.min():g}. Later shares overstate the "
            "absorbing states: use ms.aalen_johansen, which allows for censoring."
        )
    counts = moves.counts(at)
    present = counts.sum(axis=2, keepdims=True)
    return Occupancy(
        groups,
        at,
        records.states,
        counts / np.where(present > 0, present, np.nan),
        method="count",
        integral=partial(_integral, moves, at[-1]),
        counts=counts,
        timescale=timescale,
    )


def _integral(moves: Moves, until: float, discount: float, values: Floats) -> dict[str, Floats]:
    return {"estimate": moves.share_time(until, discount) @ values}
