"""Follow cohorts through a block, on cells that are divided until the flows out are polynomials."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np

from msmodels.errors import MsmodelsError
from msmodels.numerics._arrays import Bools, Floats, Ints, expand
from msmodels.numerics._collocation import (
    Rule,
    rule,
    sum_by,
)
from msmodels.numerics._product_integral import discounted_length
from msmodels.numerics._ties import count_before, tolerance
from msmodels.prediction.solver._carry import SLOW, carry
from msmodels.prediction.solver._cohorts import Cohorts, Marks, joined_marks
from msmodels.prediction.solver._jumps import Jumps
from msmodels.timescales._integrate import cut_life_lines
from msmodels.transitions._parts import SINCE_START

_CELLS_AT_ONCE = 30_000
_MOST_ROUNDS = 100
_MOST_CELLS = 100_000
# A cell's hazard that leaves nobody.
_BURST = 30
# Jumps this many make the cells so short that a few nodes do.
_MANY_JUMPS = 200
# How often cells are cut beforehand, so that a block of many states can be carried by iteration.
_FIRST_CUTS = 7
# Where a cell is cut: in two, in four, or towards a pole or a burst at its start.
_CUTS = np.array([[0, 1 / 2, 1, 1, 1], [0, 1 / 4, 1 / 2, 3 / 4, 1], [0, 1 / 64, 1 / 16, 1 / 4, 1]])


@dataclass(frozen=True)
class Flows:
    """What leaves some cohorts by each exit, in cells ordered by cohort and time."""

    cohort: Ints
    #: In time since the start of the prediction.
    left: Floats
    width: Floats
    #: Densities over each cell taken as [0, 1]: (nodes, cells, exits, draws).
    smooth: Floats | None
    #: At each cell's end: (cells, exits, draws).
    jumps: Floats | None
    #: The cells with their hazards, on demand.
    cells: Callable[[], "Cells"]

    def totals(self, times: Floats, discount: float, lag: Floats) -> tuple[Ints, Floats]:
        """The cohorts, and their totals (cohorts, 2 * times, exits, draws).

        These are the flows up to each time, and then the sums of their discounted times.
        """
        new = np.diff(self.cohort, prepend=-1) > 0
        cohorts, count = self.cohort[new], len(times)
        base, left = (np.cumsum(new) - 1) * (count + 1), self.left + lag[self.cohort]
        places, amounts, inside = [], [], None
        if self.jumps is not None:
            places.append(base + count_before(times, left + self.width))
            at = discounted_length(0.0, self.left + self.width, discount)
            amounts.append(np.stack([self.jumps, self.jumps * at[:, None, None]], axis=1))
        if self.smooth is not None:
            quad = rule(len(self.smooth))
            first, stop = (
                np.searchsorted(times, x, side="right") for x in (left, left + self.width)
            )
            at = discounted_length(0.0, self.left + quad.nodes[:, None] * self.width, discount)
            places.append(base + stop)
            amounts.append(_with_times(quad.weights[:, None], at, self.smooth))
            cell, rank = expand(stop - first)
            time = first[cell] + rank
            shares = np.minimum((times[time] - left[cell]) / self.width[cell], 1)
            inside = _with_times(quad.partial(shares), at[:, cell], self.smooth.take(cell, axis=1))
        size = len(cohorts) * (count + 1)
        totals = sum_by(np.concatenate(places), np.concatenate(amounts), size)
        shaped = totals.reshape(len(cohorts), count + 1, *totals.shape[1:])
        np.cumsum(shaped, axis=1, out=shaped)
        if inside is not None:
            totals += sum_by(base[cell] + time, inside, size)
        return cohorts, shaped[:, :-1].swapaxes(1, 2).reshape(len(cohorts), -1, *totals.shape[2:])


def _with_times(weights: Floats, times: Floats, density: Floats) -> Floats:
    """The integrals (cells, 2, exits, draws) of densities, and of them times the time."""
    both = np.stack(np.broadcast_arrays(weights, weights * times))
    if density[0, :1].size > 8:
        flat = density.reshape(*density.shape[:2], -1).swapaxes(0, 1)
        return (both.transpose(2, 0, 1) @ flat).reshape(len(flat), 2, *density.shape[2:])
    return np.stack([np.einsum("kc,kced->ced", one, density) for one in both], axis=1)


@dataclass(frozen=True)
class Cells:
    """Cells in order of cohort and duration, with their hazards."""

    cohort: Ints
    left: Floats
    width: Floats
    #: Times the width: (nodes, cells, exits, draws).
    rates: Floats | None
    #: At each cell's end: (cells, exits, draws).
    chances: Floats | None

    def take(self, cells: Ints) -> "Cells":
        rates = None if self.rates is None else self.rates.take(cells, axis=1)
        chances = None if self.chances is None else self.chances[cells]
        return Cells(self.cohort[cells], self.left[cells], self.width[cells], rates, chances)

    def split(self, size: int) -> Iterator["Cells"]:
        """Runs of about so many cells, of whole cohorts."""
        first = np.flatnonzero(np.diff(self.cohort, prepend=-1))
        bounds = first[np.diff(first // max(size, 1), prepend=-1) > 0]
        return map(self.take, np.split(np.arange(len(self.cohort)), bounds[1:]))


def follow(
    cohorts: Cohorts,
    aim: float,
    discount: float,
    edges: Marks | None = None,
    times: Floats | None = None,
) -> Iterator[Flows]:
    """The flows of all the cohorts, a few at a time, with an error near ``aim`` in each cell.

    ``edges`` are cohorts, in order, and durations at which their cells must end, and ``times``
    are reporting times at which all must.
    """
    block = cohorts.block
    found = [] if edges is None else [edges]
    # Those on one clock are passed quickly. Others, as in Per > dodm + 2, differ by row.
    spans = {
        name: (np.fmin.reduce(at), np.fmax.reduce(at + cohorts.length))
        for name, at in cohorts.clocks.items()
    }
    breaks = [x for x in block.dependence.breaks_within(spans).items() if x[0] in cohorts.clocks]
    if mixed := [x for x in block.dependence.breakpoints if x.combination.column is None]:
        pieces = cut_life_lines(cohorts.at_entry(), cohorts.clocks, cohorts.length, mixed)
        found.append((pieces.line, pieces.right))
    if times is not None:
        breaks.append((cohorts.start.axis, times))
    if discount:
        breaks.append((SINCE_START, np.arange(2, 21, 2) / discount))
    if cohorts.undeclared():
        # For a hump that is too gentle for `Windows` to mark.
        parts = 16 if cohorts.entry.any() else 64
        breaks.append((SINCE_START, np.arange(1, parts) * cohorts.horizon / parts))
        if cohorts.infinite:
            # Most of a life lies in the first few of those parts.
            breaks.append((SINCE_START, cohorts.horizon * np.geomspace(2.0**-10, 0.5, 4 * parts)))
    edges = joined_marks(found)
    jumps = np.zeros(len(cohorts), np.intp)
    for _, _, steps in block.steps:
        jumps += cohorts.span(steps.timescale, steps.times)[1]
    quad = rule(4 if jumps.max() > _MANY_JUMPS else 7 if aim < 1e-5 else 5)
    cells = 4 + jumps + np.bincount(edges[0], minlength=len(cohorts))
    cells += sum(cohorts.span(name, at)[1] for name, at in breaks)
    work = np.cumsum(cells) * cohorts.cost // _CELLS_AT_ONCE
    bounds = np.append(np.flatnonzero(np.diff(work, prepend=-1)), len(cohorts))
    for first, stop in pairwise(bounds):
        some = cohorts.take(slice(first, stop))
        mine = slice(*np.searchsorted(edges[0], [first, stop]))
        marks = [some.passing(name, at)[:2] for name, at in breaks]
        marks.append((edges[0][mine] - first, edges[1][mine]))
        for flows in _refine(some, quad, aim, _first_cells(some, marks)):
            yield replace(flows, cohort=flows.cohort + first)


def _first_cells(cohorts: Cohorts, marks: list[Marks]) -> Cells:
    """Cells that end at the marks and jumps."""
    jumps = [cohorts.passing(steps.timescale, steps.times) for _, _, steps in cohorts.block.steps]
    every = [*(jump[:2] for jump in jumps), *marks, (np.arange(len(cohorts)), cohorts.length)]
    cohort, end = (np.concatenate(column) for column in zip(*every, strict=True))
    order = np.argsort(cohort + 1j * end, kind="stable")
    cohort, end = cohort[order], end[order]
    opens = np.diff(cohort, prepend=-1) > 0
    new = opens | (np.diff(end, prepend=0.0) > tolerance(end))
    cell = np.empty(len(order), np.intp)
    cell[order] = np.cumsum(new) - 1
    cohort, end = cohort[new], end[new]
    left = np.where(opens[new], 0.0, np.roll(end, 1))
    cells = np.split(cell, np.cumsum([len(jump[0]) for jump in jumps]))
    passed = [(cells[i], cohorts.jumps(i, *jump)) for i, jump in enumerate(jumps)]
    chances = Jumps(cohorts.block, len(end), passed).chances() if jumps else None
    return Cells(cohort, left, end - left, None, chances)


def _refine(cohorts: Cohorts, quad: Rule, aim: float, cells: Cells) -> Iterator[Flows]:
    block = cohorts.block
    if block.smooth:
        cells = replace(cells, rates=cohorts.rates(quad, cells.cohort, cells.left, cells.width))
    for _ in range(_FIRST_CUTS if block.is_sparse and block.smooth else 0):
        assert cells.rates is not None
        fast = block.from_same_state(cells.rates[..., :1].max(axis=0)).max(axis=(1, 2)) > SLOW / 2
        if fast.any():
            cells = _divide(cohorts, quad, cells, fast, np.zeros(len(fast), bool))
    most, waiting = 4 * len(cells.cohort) + 1000 + _MOST_CELLS // cohorts.cost, [(cells, 0)]
    while waiting:
        cells, rounds = waiting.pop()
        cohort, left, width = cells.cohort, cells.left, cells.width
        first = np.flatnonzero(np.diff(cohort, prepend=-1))
        present, smooth, jumps, error = carry(
            block, first, cohorts.initial(cohort[first]), cells.rates, cells.chances
        )
        time = cohorts.entry[cohort] + left
        rough = ~(error <= aim) & (width > 1e-14 * left)
        if cells.rates is not None and len(brief := np.flatnonzero(rough & (width < 1e-10 * time))):
            # Where all leave within an instant, it does not matter when.
            rough[brief] = cells.rates[0, brief].max(axis=(1, 2)) < _BURST
        unfinished = np.bincount(cohort, rough)[cohort] > 0
        if not unfinished.all():
            done = np.flatnonzero(~unfinished) if rough.any() else slice(None)
            cohorts.check_range(cohort[done], left[done], width[done], present[done])
            smooth = None if smooth is None else np.ascontiguousarray(smooth[:, done])
            jumps = None if jumps is None else jumps[done]
            kept = partial(cells.take, np.flatnonzero(~unfinished))
            yield Flows(cohort[done], time[done], width[done], smooth, jumps, kept)
        if not rough.any():
            continue
        if rounds == _MOST_ROUNDS or np.bincount(cohort).max() > most:
            raise MsmodelsError(
                f"The rates out of {block.exits[0].origin!r} and on could not be integrated near "
                f"time {time[rough][0]:g}: one is unbounded there, or it is noisy. A rate "
                "must be a fixed function of each row, and not of chance or of the other rows."
            )
        # Cohorts that have grown large go on in smaller batches.
        sizes = np.bincount(cohort, unfinished + 3.0 * rough)
        batch = (np.cumsum(sizes) * cohorts.cost // (2 * _CELLS_AT_ONCE))[cohort]
        for number in np.unique(batch[rough]):
            some = np.flatnonzero(unfinished & (batch == number))
            finer = _divide(cohorts, quad, cells.take(some), rough[some], error[some] > 300 * aim)
            waiting.append((finer, rounds + 1))


def _divide(cohorts: Cohorts, quad: Rule, cells: Cells, rough: Bools, far_off: Bools) -> Cells:
    assert cells.rates is not None
    total = np.abs(cells.rates[:2, ..., 0]).sum(axis=2)
    kind = np.where((total[0] > 2.5 * total[1]) | (total[0] > _BURST), 2, far_off)
    parent, rank = expand(np.where(rough, np.where(kind == 0, 2, 4), 1))
    new, cells = np.flatnonzero(rough[parent]), cells.take(parent)
    begin, end = (_CUTS[kind[parent[new]], rank[new] + side] for side in (0, 1))
    cells.left[new] += begin * cells.width[new]
    cells.width[new] *= end - begin
    assert cells.rates is not None
    cells.rates[:, new] = cohorts.rates(quad, cells.cohort[new], cells.left[new], cells.width[new])
    if cells.chances is not None:
        cells.chances[new[end < 1]] = 0.0
    return cells
