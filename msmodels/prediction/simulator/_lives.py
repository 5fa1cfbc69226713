"""Simulated lives under way, and the life lines in the Lexis diagram that they share.

All timescales advance together, so a life moves along a straight line. Lives with the same
covariates on the same line meet the same hazard, which is then worked out once.
"""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from msmodels.numerics._arrays import Column, Floats, Ints, distinct
from msmodels.prediction.setup._graph import Exit
from msmodels.prediction.setup._start import Start
from msmodels.timescales._dependence import Breakpoint
from msmodels.timescales._integrate import Pieces, cut_life_lines
from msmodels.transitions._parts import SINCE_START, Frame

#: The columns that are read; None if any may be.
Read = frozenset[str] | None


@dataclass(frozen=True)
class Lives:
    """Where some lives stand now."""

    start: Start
    row: Ints
    #: Time since the start.
    now: Floats
    #: For each timescale that restarts, the time at which it stood at 0.
    zero: Mapping[str, Floats]
    counts: Mapping[str, Ints]
    _kinds: dict[tuple[Read | str, ...], Ints] = field(default_factory=dict)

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

    def timescales(self, read: Read) -> list[str]:
        """The timescales that are read, led by one that has started in every life."""
        names = [name for name in self.start.clocks if read is None or name in read]
        names.sort(key=lambda name: (name in self.zero, name != SINCE_START))
        if names and names[0] != SINCE_START and np.isnan(self.clock(names[0]).sum()):
            names.insert(0, SINCE_START)
        return names

    def columns(self, read: Read) -> dict[str, Column]:
        fixed = {k: v[self.row] for k, v in _only(self.start.covariates, read).items()}
        timescales = {name: self.clock(name) for name in _only(self.start.clocks, read)}
        return {**timescales, **_only(self.counts, read), **fixed}

    def group(self, read: Read) -> tuple[Ints, Ints]:
        """Each life's line, as far as these columns tell lines apart, and one life of each."""
        timescales = self.timescales(read)
        kinds = self._row_kinds(read, [name for name in timescales if name not in self.zero])
        keys: list[Column] = [kinds[self.row]] if kinds.any() else []
        restarting = [name for name in timescales[1:] if name in self.zero]
        if restarting:
            lead = timescales[0]
            zero = self.zero[lead] if lead in self.zero else -self.start.clocks[lead][self.row]
            keys += [self.zero[name] - zero for name in restarting]
        return distinct([*keys, *_only(self.counts, read).values()], len(self))

    def _row_kinds(self, read: Read, timescales: list[str]) -> Ints:
        key = (read, *timescales)
        if key not in self._kinds:
            gaps = [
                self.start.clocks[name] - self.start.clocks[timescales[0]]
                for name in timescales[1:]
            ]
            fixed = _only(self.start.covariates, read).values()
            self._kinds[key] = distinct([*gaps, *fixed], len(self.start))[0]
        return self._kinds[key]


def _only(columns: Mapping[str, Column], read: Read) -> dict[str, Column]:
    return {name: values for name, values in columns.items() if read is None or name in read}


@dataclass(frozen=True)
class Lines:
    """Life lines, each measured from the earliest of its lives."""

    #: For each life: its line, and how far along that it stands.
    line: Ints
    offset: Floats
    #: For each line: how far its lives may go, and its columns at 0.
    span: Floats
    origin: Mapping[str, Column]
    timescales: Collection[str]
    read: Read

    @classmethod
    def of(cls, lives: Lives, read: Read, limit: Floats, groups: tuple[Ints, Ints]) -> "Lines":
        (line, first), timescales = groups, lives.timescales(read)
        if len(first) == len(lives):
            return cls(line, np.zeros(len(lives)), limit, lives.columns(read), timescales, read)
        position = lives.clock(timescales[0])
        lowest, span = position[first], np.zeros(len(first))
        np.minimum.at(lowest, line, position)
        offset = position - lowest[line]
        np.maximum.at(span, line, offset + limit)
        earliest, leading = first.copy(), np.flatnonzero(offset == 0)
        earliest[line[leading]] = leading
        return cls(line, offset, span, lives.take(earliest).columns(read), timescales, read)

    def __len__(self) -> int:
        return len(self.span)

    def frame(self, exit: Exit, line: Ints, along: Floats) -> Frame:
        columns = {name: values[line] for name, values in self.origin.items()}
        for name in columns.keys() & self.timescales:
            columns[name] += along
        return exit.frame(columns, len(line), self.read)

    def cut(
        self, breakpoints: Iterable[Breakpoint], parts: int, which: Ints | None = None
    ) -> Pieces:
        """Some lines (None: all) in equal parts, cut again at the breakpoints."""
        points = [x for x in breakpoints if x.combination.slopes.keys() <= self.origin.keys()]
        rows = slice(None) if which is None else which
        origin = {name: self.origin[name][rows] for x in points for name in x.combination.slopes}
        pieces = cut_life_lines(origin, self.timescales, self.span[rows], points, parts=parts)
        return pieces if which is None else replace(pieces, line=which[pieces.line])
