"""The start rows that the solver works on: each distinct one once, or a sample for the draws."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from msmodels.numerics._arrays import Floats, Ints, distinct
from msmodels.numerics._collocation import sum_by
from msmodels.numerics.parallel._chunks import stream
from msmodels.prediction.setup._start import Start
from msmodels.prediction.setup._study import Study
from msmodels.reporting._groups import members

#: How many rows stand in for a large population, under one block of draws.
SAMPLE = 200


@dataclass(frozen=True)
class Block:
    """Distinct rows that start in one state, and what each weighs in the groups."""

    start: Start
    #: For each pair of a row and a group, in order of row: the row, the group, and the weight.
    row: Ints
    group: Ints
    weight: Floats

    def split(self, size: int) -> Iterator["Block"]:
        for first in range(0, len(self.start), size):
            some = slice(*np.searchsorted(self.row, [first, first + size]))
            start = self.start.take(slice(first, first + size))
            yield Block(start, self.row[some] - first, self.group[some], self.weight[some])


class Rows:
    """The rows of some groups of a study. Groups count from the first of these."""

    def __init__(self, study: Study, groups: range) -> None:
        rows, self._seed, self._groups = study.rows(groups), study.seed, groups
        self.start, self.weight = study.start.take(rows), study.weight[rows]
        self.start = replace(self.start, table=pd.DataFrame(index=pd.RangeIndex(len(rows))))
        self.group = study.group[rows] - groups.start
        read = [part.columns for exit in study.graph.exits for part in exit.parts]
        names = None if None in read else frozenset[str]().union(*filter(None, read))
        columns = self.start.columns(names, np.arange(len(rows))).values()
        self._kind = distinct([self.start.state, *columns], len(rows))[0]
        # Rows of one group and start state are sampled together, if they are many.
        part = distinct([self.group, self.start.state], len(rows))[0]
        large = np.bincount(part[distinct([part, self._kind], len(rows))[1]]) > 2 * SAMPLE
        self._small = np.flatnonzero(~large[part])
        self._large = [
            own for own, big in zip(members(part, len(large)), large, strict=True) if big
        ]

    def all(self) -> list[Block]:
        return self._blocks(np.arange(len(self.group)), self.group, self.weight)

    def unsampled(self) -> list[Block]:
        return self._blocks(self._small, self.group[self._small], self.weight[self._small])

    def sampled(self, number: int) -> list[Block]:
        """For one block of draws, two rows from each of many slices of equal weight.

        In further groups, as many again, the weights give the first rows' excess over the mean.
        """
        if not self._large:
            return []
        rows, weight = [], []
        for own in self._large:
            generator = stream(self._seed + 2, self._groups[self.group[own[0]]], number)
            places = (np.arange(SAMPLE) // 2 + generator.random(SAMPLE)) * 2 / SAMPLE
            through = np.cumsum(self.weight[own])
            rows.append(own[np.searchsorted(through, places * through[-1])])
            weight.append(np.full(SAMPLE, through[-1] / SAMPLE))
        row, share = np.concatenate(rows), np.concatenate(weight)
        groups = np.concatenate([self.group[row], self.group[row] + len(self._groups)])
        excess = share * np.tile([1, -1], len(row) // 2)
        return self._blocks(np.tile(row, 2), groups, np.concatenate([share, excess]))

    def _blocks(self, rows: Ints, group: Ints, weight: Floats) -> list[Block]:
        blocks, state, groups = [], self.start.state[rows], 2 * len(self._groups)
        for own in (np.flatnonzero(state == one) for one in np.unique(state)):
            kind, examples = distinct([self._kind[rows[own]]], len(own))
            pairs, pair = np.unique(kind * groups + group[own], return_inverse=True)
            start, total = (
                self.start.take(rows[own[examples]]),
                sum_by(pair, weight[own], len(pairs)),
            )
            blocks.append(Block(start, pairs // groups, pairs % groups, total))
        return blocks
