"""``ms.occupancy``: head counts of the persons in each state at given times."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from msmodels._messages import counted, warn
from msmodels.empirical._banded_counts import banded_counts, tally
from msmodels.empirical._bands import Banding, Bands, read_bands
from msmodels.errors import MsmodelsError
from msmodels.inputs._arguments import as_times
from msmodels.lexis._lexis import Lexis, checked
from msmodels.lexis.records._arrays import Records
from msmodels.numerics._arrays import Bools, Floats, Ints
from msmodels.numerics._product_integral import discounted_length
from msmodels.numerics._ties import count_before, count_through, merge_ties, tolerance
from msmodels.reporting._groups import By, Groups, members
from msmodels.reporting._occupancy import RESERVED, Occupancy
from msmodels.reporting._shares import Band, Columns, Shares, Source, first_reaching

_Result = TypeVar("_Result")
_NOT_BY_BAND = (
    "Persons pass through the bands, so their shares are no cohort's curves. Leave out bands=; "
    "for the time spent in each band, use ms.rates."
)


@dataclass(frozen=True, eq=False)
class _Flows:
    """Who arrives in and leaves each cell (a group and a state), and when."""

    groups: Groups
    states: list[Hashable]
    absorbing: Bools
    #: Times and cells of entries to follow-up, and of censorings.
    entry: Floats
    entry_cell: Ints
    censored: Floats
    censored_cell: Ints
    #: Times of transitions, with the cells left and reached.
    transition: Floats
    from_cell: Ints
    to_cell: Ints

    @classmethod
    def of(cls, records: Records, groups: Groups, group: Ints) -> "_Flows":
        """From records and the group of each, which must be the same for a person's records."""
        size = len(records.states)
        origin, target = group * size + records.origin, group * size + records.target
        stops = _stops(records)
        enters = np.flatnonzero(np.roll(stops, 1))
        censored = np.flatnonzero(stops & ~records.absorbing[records.target])
        transition = np.flatnonzero(origin != target)
        return cls(
            groups,
            records.states,
            records.absorbing,
            entry=records.start[enters],
            entry_cell=origin[enters],
            censored=records.end[censored],
            censored_cell=target[censored],
            transition=records.end[transition],
            from_cell=origin[transition],
            to_cell=target[transition],
        )

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.groups), len(self.states)

    def counts(self, times: Floats) -> Ints:
        """Persons in each state at increasing times: groups by times by states."""
        width, transition = len(times) + 1, count_before(times, self.transition)

        def tally(cell: Ints, first: Ints) -> Ints:
            return np.bincount(cell * width + first, minlength=np.prod(self.shape) * width)

        change = tally(self.entry_cell, count_before(times, self.entry))
        change += tally(self.to_cell, transition) - tally(self.from_cell, transition)
        change -= tally(self.censored_cell, count_through(times, self.censored))
        return change.reshape(*self.shape, width).cumsum(axis=2)[..., :-1].swapaxes(1, 2)

    def share_time(self, until: float, discount: float) -> Floats:
        """The area under each share from the group's first entry, discounted to that entry.

        It is missing if there is a stretch in which nobody is followed.
        """
        time, cell, change = self._changes()
        group, state = np.divmod(cell, self.shape[1])
        result = np.zeros(self.shape)
        for number, rows in enumerate(members(group, self.shape[0])):
            edges, place = merge_ties(np.append(np.minimum(time[rows], until), until))
            present = np.bincount(place[:-1], change[rows], len(edges)).cumsum()[:-1]
            length = discounted_length(edges[:-1] - edges[0], edges[1:] - edges[0], discount)
            each = length / np.where(present > 0, present, np.nan)
            ahead = np.append(each[::-1].cumsum()[::-1], 0.0)
            result[number] = np.bincount(
                state[rows], change[rows] * ahead[place[:-1]], self.shape[1]
            )
        return result

    def curves(self, until: float) -> Iterator[tuple[Floats, Floats]]:
        """For each group: the times at which its counts change, and the counts (times, states)."""
        time, cell, change = self._changes()
        # Whoever is censored at a time still counts then.
        censored = slice(len(self.entry), len(self.entry) + len(self.censored))
        time[censored] += 3 * tolerance(time[censored])
        group, state = np.divmod(cell, self.shape[1])
        for rows in members(group, self.shape[0]):
            rows = rows[time[rows] <= until + tolerance(until)]
            times, place = merge_ties(time[rows])
            steps = np.zeros((len(times), self.shape[1]))
            np.add.at(steps, (place, state[rows]), change[rows])
            yield times, steps.cumsum(axis=0)

    def _changes(self) -> tuple[Floats, Ints, Floats]:
        cells = [self.entry_cell, self.censored_cell, self.to_cell, self.from_cell]
        return (
            np.concatenate([self.entry, self.censored, self.transition, self.transition]),
            np.concatenate(cells),
            np.repeat([1.0, -1.0, 1.0, -1.0], [len(cell) for cell in cells]),
        )


def _stops(records: Records) -> Bools:
    """A state that changes between two records, with no event, is an exit and an entry."""
    stops = ~records.continued()
    stops[:-1] |= records.origin[1:] != records.target[:-1]
    return stops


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
    bands: Bands = None,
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
    bands : dict, optional
        For a clock, its breaks or a width, as in :func:`rates`. The living are counted by its
        value at each time, in the band that holds its lower end; the absorbed in a missing band.
        ``prob`` is then the share within each band.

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
    reader = _Reader(timescale, process, by)
    flows = reader.flows(checked(lex, by_partition=True)._prototypes)
    at = as_times(times, known=flows.entry)
    if lex._partitions is None:
        found = _Counts.of(at, flows)
    else:
        found = _Counts.added(reader.by_partition(lex, partial(_Counts.of, at)))
    if found.early:
        warn(
            f"Follow-up has {counted(found.early, 'censoring')} before the last time asked for "
            f"({at[-1]:g}), the first at {found.first_censoring:g}. Later shares overstate the "
            "absorbing states: use ms.aalen_johansen, which allows for censoring."
        )
    followed: _Flows | Lexis | None = flows if lex._partitions is None else lex
    if bandings := read_bands(bands, [], "left"):
        for name in {one.name for one in bandings} & {*found.groups.names, *RESERVED}:
            raise MsmodelsError(f"Cannot band {name!r}: the result uses that name already.")
        tallies = (x for x in lex._each(partial(reader.tally, at, bandings)) if x is not None)
        groups, counts = banded_counts(
            found.groups, found.counts, flows.absorbing, tallies, bandings
        )
        found, followed = replace(found, groups=groups, counts=counts), None
    return Occupancy(_Counted(found.groups, at, flows.states, found, reader, followed, timescale))


@dataclass(frozen=True)
class _Reader:
    """How records become flows."""

    timescale: str | None
    process: str | None
    by: By

    def flows(self, lex: Lexis) -> _Flows:
        records = self._records(lex)
        return _Flows.of(records, *person_groups(lex, records, self.by))

    def tally(self, at: Floats, bandings: list[Banding], lex: Lexis) -> pd.DataFrame | None:
        if not self._started(lex):
            return None
        records = self._records(lex)
        censored = _stops(records) & ~records.absorbing[records.target]
        return tally(lex, records, censored, person_groups(lex, records, self.by), at, bandings)

    def _records(self, lex: Lexis) -> Records:
        records = Records.of(checked(lex)._records, self.timescale)
        return records.of_process(lex._records, self.process)

    def _started(self, lex: Lexis) -> bool:
        return self.timescale is None or bool(lex.data[self.timescale].notna().any())

    def by_partition(self, lex: Lexis, summarise: Callable[[_Flows], _Result]) -> list[_Result]:
        """A summary of each partition in which the timescale has started."""
        return [one for one in lex._each(partial(self._summary, summarise)) if one is not None]

    def _summary(self, summarise: Callable[[_Flows], _Result], lex: Lexis) -> _Result | None:
        return summarise(self.flows(lex)) if self._started(lex) else None


@dataclass(frozen=True, eq=False)
class _Counts:
    """The counts of some persons, and what says whether their number stays the same."""

    groups: Groups
    counts: Ints
    #: Censorings before the last time.
    early: int
    first_censoring: float
    #: The first and last entry to follow-up.
    entries: tuple[float, float]

    @classmethod
    def of(cls, at: Floats, flows: _Flows) -> "_Counts":
        early = np.count_nonzero(flows.censored < at[-1] - tolerance(at[-1]))
        entries = flows.entry.min(), flows.entry.max()
        first = flows.censored.min(initial=np.inf)
        return cls(flows.groups, flows.counts(at), int(early), first, entries)

    @classmethod
    def added(cls, parts: list["_Counts"]) -> "_Counts":
        return cls(
            *_by_group([(part.groups, part.counts) for part in parts]),
            sum(part.early for part in parts),
            min(part.first_censoring for part in parts),
            (min(part.entries[0] for part in parts), max(part.entries[1] for part in parts)),
        )


def _by_group(parts: list[tuple[Groups, np.ndarray]]) -> tuple[Groups, np.ndarray]:
    """Add arrays whose first axes are the groups of each partition."""
    keys = pd.concat([groups.keys for groups, _ in parts], ignore_index=True)
    groups, place = Groups.of(keys, list(keys.columns))
    values = np.concatenate([part for _, part in parts])
    total = np.zeros((len(groups), *values.shape[1:]), dtype=values.dtype)
    np.add.at(total, place, values)
    return groups, total


@dataclass(eq=False)
class _Counted(Source):
    groups: Groups
    times: Floats
    states: list[Hashable]
    found: _Counts
    reader: _Reader
    #: The flows, or records that are read by partition. None if the groups are bands.
    followed: _Flows | Lexis | None
    timescale: str | None = None
    method = "count"

    def prob(self, shares: Shares, band: Band | None) -> Columns:
        counts = self.found.counts @ shares.pool.astype(np.intp)
        return {"estimate": _shares_of(counts), "count": counts}  # type: ignore[dict-item]

    def time(self, horizons: Floats, discount: float, values: Floats) -> Columns:
        return {"estimate": np.stack([self._areas(t, discount) for t in horizons], axis=1) @ values}

    def _areas(self, until: float, discount: float) -> Floats:
        if self.followed is None:
            raise MsmodelsError(_NOT_BY_BAND)
        if isinstance(self.followed, _Flows):
            return self.followed.share_time(until, discount)
        # Areas under shares add up only if the same persons are followed throughout.
        first, last = self.found.entries
        if self.found.early or last - first > tolerance(last):
            raise MsmodelsError(
                "By partition, time in state needs everyone to enter together and to be followed "
                "to the last time. Use ms.occupancy(lex.collect(), ...)."
            )
        parts = self.reader.by_partition(self.followed, partial(_areas, until, discount))
        total = _by_group(parts)[1]
        return total[:, :-1] / total[:, -1:]

    def quantile(self, shares: Shares, q: float) -> Columns:
        if self.followed is None:
            raise MsmodelsError(_NOT_BY_BAND)
        if not isinstance(self.followed, _Flows):
            raise MsmodelsError(
                "A quantile needs all the times in one place. Use ms.occupancy(lex.collect(), ...)."
            )
        found = np.full(len(self.groups), np.nan)
        for number, (times, counts) in enumerate(self.followed.curves(self.times[-1])):
            prob = _shares_of(counts @ shares.pool)[:, 0]
            place = first_reaching(prob, q, prob[np.isfinite(prob)][:1].sum()) if len(prob) else 0
            found[number] = np.append(times, np.nan)[place]
        return {"estimate": found}


def _shares_of(counts: Floats | Ints) -> Floats:
    present = counts.sum(axis=-1, keepdims=True)
    return counts / np.where(present > 0, present, np.nan)


def _areas(until: float, discount: float, flows: _Flows) -> tuple[Groups, Floats]:
    """Each group's person-time in each state, and last its persons."""
    persons = np.bincount(flows.entry_cell // flows.shape[1], minlength=flows.shape[0])[:, None]
    return flows.groups, np.hstack([flows.share_time(until, discount) * persons, persons])
