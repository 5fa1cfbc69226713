"""Cohorts, each the lives of one start row that enter a block at one time, and their hazards."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from msmodels.numerics._arrays import Column, Floats, Ints, expand
from msmodels.numerics._collocation import Rule, apply, rule
from msmodels.numerics._ties import TIE, count_through, just_before
from msmodels.numerics.inference._draws import Draws, Estimate
from msmodels.prediction.setup._start import Start
from msmodels.prediction.solver._plan import MarkovBlock
from msmodels.transitions._parts import Frame, Multiplier, Part, Steps

# Hazards are cut off here, long after they have left nobody, so that their sums remain finite.
_HUGE = 1e100

#: Cohorts, and for each a duration.
Marks = tuple[Ints, Floats]


def joined_marks(marks: list[Marks]) -> Marks:
    """All of them, in order of cohort."""
    cohort, at = map(np.concatenate, zip((np.empty(0, np.intp), np.empty(0)), *marks, strict=True))
    order = np.argsort(cohort, kind="stable")
    return cohort[order], at[order]


@dataclass(eq=False)
class AnchoredDraws(Draws):
    """Draws whose first column is the estimate, to show what a coarser solution does to it."""

    _sizes: dict[Steps, Floats] = field(default_factory=dict)

    def of(self, estimate: Estimate) -> Floats:
        values = super().of(estimate)
        if estimate.cov is not None:
            values[:, 0] = estimate.params
        return values

    def sizes(self, steps: Steps) -> Floats:
        if steps not in self._sizes:
            self._sizes[steps] = np.array(steps.sizes(self))
            self._sizes[steps][:, 0] = steps.jumps
        return self._sizes[steps]


@dataclass(frozen=True, eq=False)
class Cohorts:
    """Cohorts of one block, followed to a common horizon. Durations count from their entry."""

    block: MarkovBlock
    start: Start
    row: Ints
    entry: Floats
    horizon: float
    #: Whether the horizon stands in for infinity.
    infinite: bool
    draws: AnchoredDraws | None
    #: Warnings, gathered on the way.
    warnings: dict[str, None]

    def __len__(self) -> int:
        return len(self.row)

    def take(self, which: Ints | slice) -> "Cohorts":
        return replace(self, row=self.row[which], entry=self.entry[which])

    @property
    def columns(self) -> int:
        """The length of the axis of draws."""
        return 1 if self.draws is None else self.draws.size

    @property
    def cost(self) -> int:
        """Roughly what a cell costs, against one of a single state without draws."""
        block = self.block
        return max(1, (len(block.exits) if block.is_sparse else block.states**2) // 2) * max(
            1, self.columns // 4
        )

    @cached_property
    def clocks(self) -> dict[str, Floats]:
        """The clocks at entry."""
        return {
            name: np.zeros(len(self)) if name in self.block.restarted else at[self.row] + self.entry
            for name, at in self.start.clocks.items()
        }

    @cached_property
    def length(self) -> Floats:
        return self.horizon - self.lag - self.entry

    @cached_property
    def lag(self) -> Floats:
        return self.start.lag[self.row]

    def initial(self, which: Ints) -> Floats:
        """The shares (which, states) with which some of them enter the block."""
        if self.start.mix is None:
            return np.eye(self.block.states)[np.zeros(len(which), np.intp)]
        return self.start.mix[self.row[which]]

    def at_entry(self) -> dict[str, Column]:
        """The clocks and the numbers among the covariates, which may set where a rate steps."""
        fixed = {**self.start.counts, **self.start.covariates}
        points = (x for _, part in self.block.parts() for x in part.dependence.breakpoints)
        read = {name for point in points for name in point.combination.slopes} & fixed.keys()
        return {**{name: fixed[name][self.row] for name in read}, **self.clocks}

    def undeclared(self) -> list[tuple[int, Multiplier]]:
        """The multipliers of rates that may step anywhere, each with the place of its exit."""
        every = ((place, one) for place, part in self.block.smooth for one in part.multipliers)
        return [(place, one) for place, one in every if not one.dependence.smooth(self.clocks)]

    def span(self, clock: str, marks: Floats) -> tuple[Ints, Ints]:
        """For each cohort, the first of the marks that a clock passes, and how many it does."""
        at = self.clocks[clock]
        first = count_through(marks, at)
        return first, count_through(marks, at + self.length) - first

    def passing(self, clock: str, marks: Floats) -> tuple[Ints, Floats, Ints]:
        """Each time that a clock passes a mark: the cohort, its duration, and the mark."""
        first, count = self.span(clock, marks)
        cohort, rank = expand(count)
        mark = first[cohort] + rank
        duration = marks[mark] - self.clocks[clock][cohort]
        return cohort, np.minimum(duration, self.length[cohort]), mark

    def nodes(self, quad: Rule, left: Floats, width: Floats) -> tuple[Floats, Floats]:
        """The durations (nodes, cells) of cells' nodes, and where multipliers are read for them."""
        duration = left + quad.nodes[:, None] * width
        # Just inside the cell, on its side of a step or pole at its edge.
        inset = 1e-7 * width
        if self.block.dependence.breakpoints:
            inset = np.maximum(inset, np.minimum(4 * TIE, 0.01 * width))
        inside = duration.copy()
        inside[0] += inset
        inside[-1] -= inset
        return duration, inside

    def rates(self, quad: Rule, cohort: Ints, left: Floats, width: Floats) -> Floats:
        """The smooth rates at the nodes of cells, times the width: (nodes, cells, exits, draws)."""
        duration, inside = self.nodes(quad, left, width)
        rates = np.zeros((*duration.shape, len(self.block.exits), self.columns))
        for place, part in self.block.smooth:
            base = self.base(part, cohort, duration, width, self.draws)
            rates[:, :, place] += self.multiplied(base, place, part, cohort, inside)
        return rates

    def base(
        self, part: Part, cohort: Ints, duration: Floats, width: Floats, draws: Draws | None
    ) -> Floats:
        """A part's baseline at the nodes of cells, times the width."""
        if part.baseline is None:
            return width[:, None]
        # The slope of the integral keeps a cell's total right even beside a pole.
        clock = self.clocks[part.baseline.timescale][cohort] + duration
        total = part.baseline.cumulative(clock.ravel(), draws).clip(-_HUGE, _HUGE)
        total = total.reshape(*clock.shape, -1)
        return apply(rule(len(duration)).derivative, total - total[0])

    def jumps(self, number: int, cohort: Ints, duration: Floats, mark: Ints) -> Floats:
        """The jumps (marks, draws) of one of the block's step functions."""
        place, part, steps = self.block.steps[number]
        sizes = steps.sizes() if self.draws is None else self.draws.sizes(steps)
        return self.multiplied(sizes[mark], place, part, cohort, just_before(duration))

    def multiplied(
        self, base: Floats, place: int, part: Part, cohort: Ints, duration: Floats
    ) -> Floats:
        product = base * self._time_constant(place, part)[cohort]
        for multiplier in part.multipliers:
            if multiplier.dependence.varies(self.clocks):
                values = self._values(place, multiplier, cohort, duration)
                with np.errstate(over="ignore", invalid="ignore"):
                    product = product * values.reshape(*duration.shape, -1)
        return np.fmin(product, _HUGE, out=product)

    def _time_constant(self, place: int, part: Part) -> Floats:
        """For each cohort, the product of the time-constant multipliers."""
        if (place, part) not in self._products:
            product, everyone = np.ones((len(self), 1)), np.arange(len(self))
            for multiplier in part.multipliers:
                if not multiplier.dependence.varies(self.clocks):
                    product = product * self._values(place, multiplier, everyone, 0 * self.entry)
            self._products[place, part] = product
        return self._products[place, part]

    @cached_property
    def _products(self) -> dict[tuple[int, Part], Floats]:
        return {}

    def _values(self, place: int, multiplier: Multiplier, cohort: Ints, duration: Floats) -> Floats:
        frame = self.frame(place, multiplier, cohort, duration)
        return self.block.exits[place].checked(multiplier.values(frame, self.draws), frame)

    def frame(self, place: int, multiplier: Multiplier, cohort: Ints, duration: Floats) -> Frame:
        """What a multiplier of an exit reads, at durations (..., cohorts)."""
        exit, read = self.block.exits[place], multiplier.columns
        fixed = {*self.start.covariates, *self.start.counts}
        wanted = ({*fixed, *self.clocks} if read is None else read) - self.block.unread[place]
        columns = {
            k: (at[cohort] + duration).ravel() for k, at in self.clocks.items() if k in wanted
        }
        if wanted & fixed:
            rows = np.broadcast_to(self.row[cohort], duration.shape).ravel()
            columns |= self.start.columns(wanted & fixed, rows)
        return exit.frame(columns, duration.size, read)

    def check_range(self, cohort: Ints, left: Floats, width: Floats, present: Floats) -> None:
        """Refuse lives before a baseline begins, and warn of lives past the end of its data."""
        for place, part in self.block.parts():
            if (baseline := part.baseline) is None or self.block.rewards[place]:
                continue
            exit, clock = self.block.exits[place], self.clocks[baseline.timescale]
            low, high = baseline.first - TIE, baseline.last + TIE
            if low <= clock.min() and (clock + self.length).max() <= high:
                continue
            at_risk = present[:, self.block.origins[place]] > 1e-9
            at_risk &= self._time_constant(place, part)[cohort, 0] > 0
            begin = (clock[cohort] + left)[at_risk]
            if (begin < low).any():
                raise exit.too_early(baseline, begin.min())
            if (begin + width[at_risk] > high).any():
                self.warnings[exit.unobserved(baseline, late=True)] = None
