"""Lives under way, and the lines through the clocks that they share.

All clocks advance together, so a life moves along a straight line. Lives with the same
covariates on the same line meet the same hazard, which is then worked out once.
"""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from msmodels.numerics._arrays import Floats, Ints, distinct
from msmodels.numerics._quadrature import cut_at
from msmodels.prediction.setup._graph import Exit
from msmodels.prediction.setup._start import Start
from msmodels.transitions._parts import SINCE_START, Frame

Read = frozenset[str] | None


@dataclass(frozen=True)
class Lives:
    """Where some lives stand now."""

    start: Start
    row: Ints
    #: Time since the start.
    now: Floats
    #: For each clock that restarts, the time at which it stood at 0.
    zero: Mapping[str, Floats]
    counts: Mapping[str, Ints]
    _kinds: dict[Any, Ints] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.row)

    def take(self, which: Ints) -> "Lives":
        zero = {name: values[which] for name, values in self.zero.items()}
        counts = {name: values[which] for name, values in self.counts.items()}
        return replace(self, row=self.row[which], now=self.now[which], zero=zero, counts=counts)

    def later(self, wait: Floats) -> "Lives":
        return replace(self, now=self.now + wait)

    def clock(self, name: str) -> Floats:
        if name in self.zero:
            return self.now - self.zero[name]
        return self.start.clocks[name][self.row] + self.now

    def clocks(self, read: Read) -> list[str]:
        """The clocks that are read, led by one that has started in every life."""
        names = [name for name in self.start.clocks if read is None or name in read]
        names.sort(key=lambda name: (name in self.zero, name != SINCE_START))
        if names and names[0] != SINCE_START and np.isnan(self.clock(names[0]).sum()):
            names.insert(0, SINCE_START)
        return names

    def columns(self, read: Read) -> dict[str, Any]:
        fixed = {k: v[self.row] for k, v in _only(self.start.covariates, read).items()}
        clocks = {name: self.clock(name) for name in _only(self.start.clocks, read)}
        return {**clocks, **_only(self.counts, read), **fixed}

    def group(self, read: Read) -> tuple[Ints, Ints]:
        """Each life's line, as far as these columns tell lines apart, and one life of each."""
        clocks = self.clocks(read)
        kinds = self._row_kinds(read, [name for name in clocks if name not in self.zero])
        keys: list[Any] = [kinds[self.row]] if kinds.any() else []
        restarting = [name for name in clocks[1:] if name in self.zero]
        if restarting:
            lead = clocks[0]
            zero = self.zero[lead] if lead in self.zero else -self.start.clocks[lead][self.row]
            keys += [self.zero[name] - zero for name in restarting]
        return distinct([*keys, *_only(self.counts, read).values()], len(self))

    def _row_kinds(self, read: Read, clocks: list[str]) -> Ints:
        key = (read, *clocks)
        if key not in self._kinds:
            gaps = [self.start.clocks[name] - self.start.clocks[clocks[0]] for name in clocks[1:]]
            fixed = _only(self.start.covariates, read).values()
            self._kinds[key] = distinct([*gaps, *fixed], len(self.start))[0]
        return self._kinds[key]


def _only(columns: Mapping[str, Any], read: Collection[str] | None) -> dict[str, Any]:
    return {name: values for name, values in columns.items() if read is None or name in read}


@dataclass(frozen=True)
class Lines:
    """Lines through the clocks, each measured from the earliest of its lives."""

    #: For each life: its line, and how far along that it stands.
    line: Ints
    offset: Floats
    #: For each line: how far its lives may go, and its columns at 0.
    span: Floats
    origin: Mapping[str, Any]
    clocks: Collection[str]
    read: Read

    @classmethod
    def of(cls, lives: Lives, read: Read, limit: Floats, groups: tuple[Ints, Ints]) -> "Lines":
        (line, first), clocks = groups, lives.clocks(read)
        if len(first) == len(lives):
            return cls(line, np.zeros(len(lives)), limit, lives.columns(read), clocks, read)
        position = lives.clock(clocks[0])
        lowest, span = position[first], np.zeros(len(first))
        np.minimum.at(lowest, line, position)
        offset = position - lowest[line]
        np.maximum.at(span, line, offset + limit)
        earliest, leading = first.copy(), np.flatnonzero(offset == 0)
        earliest[line[leading]] = leading
        return cls(line, offset, span, lives.take(earliest).columns(read), clocks, read)

    def __len__(self) -> int:
        return len(self.span)

    def frame(self, exit: Exit, line: Ints, along: Floats) -> Frame:
        columns = {name: values[line] for name, values in self.origin.items()}
        for name in columns.keys() & self.clocks:
            columns[name] += along
        return exit.frame(columns, len(line), self.read)

    def pieces(
        self, which: Ints, count: int, breaks: Iterable[tuple[str, Floats]]
    ) -> tuple[Ints, Floats, Floats]:
        """Equal pieces of some lines, cut again at breaks: piece numbers, starts and ends."""
        edges = self.span[which, None] * np.linspace(0, 1, count + 1)
        left, right = edges[:, :-1].ravel(), edges[:, 1:].ravel()
        piece = np.arange(len(left))
        for clock, at in breaks:
            if clock in self.clocks and len(at):
                shift = np.nan_to_num(self.origin[clock][which[piece // count]], nan=np.inf)
                kept, left, right = cut_at(left, right, at, shift)
                piece = piece[kept]
        # A sliver between two breaks that differ by rounding has no inside to look at.
        real = (right - left > 1e-9 * self.span[which[piece // count]] / count) | (right == 0)
        return piece[real], left[real], right[real]
