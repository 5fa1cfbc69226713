"""Head counts of persons in each state."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from msmodels._messages import warn
from msmodels.errors import MsmodelsError
from msmodels.inputs._arguments import reporting_times
from msmodels.lexis._lexis import Lexis
from msmodels.lexis.records._arrays import Records, checked
from msmodels.lexis.records._frame import counted
from msmodels.numerics._arrays import Floats, Ints
from msmodels.numerics._product_integral import discounted_length
from msmodels.numerics._ties import count_before, count_through, merge_ties, tolerance
from msmodels.reporting._groups import By, Groups, members
from msmodels.reporting._occupancy import RESERVED, Occupancy


@dataclass(frozen=True, eq=False)
class Moves:
    """Who arrives in and leaves each cell (a group and a state), and when."""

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
    read = partial(_moves, timescale, process, by)
    groups, states, moves = read(checked(lex, by_partition=True)._prototypes)
    if lex._prototypes is lex:
        heads, integral = _Heads.of(at, groups, moves), partial(_integral, moves, at[-1])
    else:
        work = partial(_where_running, timescale, read)
        heads = _Heads.added(lex._each(partial(work, partial(_Heads.of, at))))
        integral = partial(_integral_by_partition, lex, work, heads, at[-1])
    if heads.early:
        warn(
            f"Follow-up has {counted(heads.early, 'censoring')} before the last time asked for "
            f"({at[-1]:g}), the first at {heads.first_loss:g}. Later shares overstate the "
            "absorbing states: use ms.aalen_johansen, which allows for censoring."
        )
    present = heads.counts.sum(axis=2, keepdims=True)
    return Occupancy(
        heads.groups,
        at,
        states,
        heads.counts / np.where(present > 0, present, np.nan),
        method="count",
        integral=integral,
        counts=heads.counts,
        timescale=timescale,
    )


def _moves(
    timescale: str | None, process: str | None, by: By, lex: Lexis
) -> tuple[Groups, list[Any], Moves]:
    records = Records.of(lex, timescale).of_process(lex, process)
    groups, group = person_groups(lex, records, by)
    return groups, records.states, Moves.of(records, group, len(groups))


def _integral(moves: Moves, until: float, discount: float, values: Floats) -> dict[str, Floats]:
    return {"estimate": moves.share_time(until, discount) @ values}


@dataclass(frozen=True, eq=False)
class _Heads:
    """The counts of some persons, and what says whether their number stays the same."""

    groups: Groups
    counts: Ints
    #: Censorings before the last time.
    early: int
    first_loss: float
    #: The first and last entry to follow-up.
    entries: tuple[float, float]

    @classmethod
    def of(cls, at: Floats, groups: Groups, moves: Moves) -> "_Heads":
        early = np.count_nonzero(moves.lost < at[-1] - tolerance(at[-1]))
        entries = moves.entry.min(), moves.entry.max()
        return cls(groups, moves.counts(at), int(early), moves.lost.min(initial=np.inf), entries)

    @classmethod
    def added(cls, found: Iterable["_Heads | None"]) -> "_Heads":
        parts = [part for part in found if part is not None]
        return cls(
            *_by_group([(part.groups, part.counts) for part in parts]),
            sum(part.early for part in parts),
            min(part.first_loss for part in parts),
            (min(part.entries[0] for part in parts), max(part.entries[1] for part in parts)),
        )


def _by_group(parts: list[tuple[Groups, Any]]) -> tuple[Groups, Any]:
    """Add arrays whose first axes are the groups of each partition."""
    keys = pd.concat([groups.keys for groups, _ in parts], ignore_index=True)
    groups, place = Groups.of(keys, list(keys.columns))
    values = np.concatenate([own for _, own in parts])
    total = np.zeros((len(groups), *values.shape[1:]), dtype=values.dtype)
    np.add.at(total, place, values)
    return groups, total


def _where_running(timescale: str | None, read: Any, reduce: Any, lex: Lexis) -> Any:
    if timescale is not None and lex.data[timescale].isna().all():
        return None
    groups, _, moves = read(lex)
    return reduce(groups, moves)


def _integral_by_partition(
    lex: Lexis, work: Any, heads: _Heads, until: float, discount: float, values: Floats
) -> dict[str, Floats]:
    """Areas under shares add up only if the same persons are followed throughout."""
    first, last = heads.entries
    if heads.early or last - first > tolerance(last):
        raise MsmodelsError(
            "By partition, time in state needs everyone to enter together and to be followed to "
            "the last time. Use ms.occupancy(lex.collect(), ...)."
        )
    parts = lex._each(partial(work, partial(_areas, until, discount)))
    total = _by_group([part for part in parts if part is not None])[1]
    return {"estimate": total[:, :-1] / total[:, -1:] @ values}


def _areas(until: float, discount: float, groups: Groups, moves: Moves) -> tuple[Groups, Floats]:
    """Each group's person-time in each state, and last its persons."""
    persons = np.bincount(moves.entry_cell // moves.shape[1], minlength=len(groups))[:, None]
    return groups, np.hstack([moves.share_time(until, discount) * persons, persons])
