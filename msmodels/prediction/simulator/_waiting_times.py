"""Draw when, and by which exit, simulated lives leave their state.

Each part of each exit draws its own waiting time, and the first wins. A part is drawn in closed
form if only its baseline varies with time, by thinning if lives differ but each multiplier has few
life lines, and otherwise by inverting a table.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from msmodels.errors import MsmodelsError
from msmodels.numerics._arrays import Floats, Ints
from msmodels.numerics._ties import INSTANT, TIE, count_through, just_before, tolerance
from msmodels.numerics.inference._draws import Draws
from msmodels.prediction.setup._graph import Exit
from msmodels.prediction.simulator._inversion import FEW_LINES, jump_wait, smooth_wait
from msmodels.prediction.simulator._lives import Lines, Lives
from msmodels.prediction.simulator._thinning import Bound, Envelope, thin
from msmodels.timescales._dependence import Dependence
from msmodels.transitions._parts import Frame, Multiplier, Part, Steps

#: The length of a sojourn that rounding, or a second event at one jump, would leave none.
NO_TIME = 1e-15
_LINES_AT_ONCE = 8192
_JUMPS_AT_ONCE = 1_000_000


class ChanceToHazard(Multiplier):
    """Turns jumps that are chances of leaving into hazards with the same effect.

    Chances that sum to d at one time act as hazards that sum to -log(1 - d). Like every multiplier
    of a jump, it is read just before the jump.
    """

    def __init__(self, chances: Sequence[tuple[Exit, Part]]) -> None:
        self.chances = chances
        read = Dependence.combine(part.dependence for _, part in chances).columns
        self.dependence = Dependence.on(read)

    def values(self, frame: Frame, draws: Draws | None = None) -> Floats:
        total = np.zeros((frame.size, 1))
        for exit, part in self.chances:
            assert part.baseline is not None
            rows = exit.frame(frame, frame.size, self.columns)
            x = np.asarray(frame[part.baseline.timescale])
            around = x - 2 * tolerance(x), x + INSTANT
            before, after = (part.baseline.cumulative(edge, draws) for edge in around)
            total += (after - before) * exit.checked(part.multiplier(rows, draws), rows)
        if draws is None and total.max() > 1 + 1e-9:
            raise MsmodelsError(
                f"Jumps out of {exit.origin!r} sum to {total.max():g} at {x[total.argmax()]:g}. "
                "They are chances of leaving, so they must not sum to more than 1."
            )
        return -np.log1p(-total.clip(1e-300, 1 - 1e-16)) / total.clip(1e-300)


@dataclass(frozen=True)
class Sampler:
    """Draws the end of a sojourn."""

    generator: np.random.Generator
    draws: Draws | None
    #: Of each start row.
    horizon: Floats
    #: Warnings met on the way, for the caller to give once.
    warnings: dict[str, None] = field(default_factory=dict)
    _envelopes: dict[tuple[Exit, Multiplier], Bound | None] = field(default_factory=dict)

    def first_exit(
        self, lives: Lives, exits: Sequence[Exit], limit: Floats
    ) -> tuple[Floats, Ints, Floats]:
        """Each life's wait, at most ``limit``, and its place in ``exits``, or -1 for none.

        Also, where it left at a jump that is a hazard and not a chance, the share of that jump
        that is still to come.
        """
        wait, taken = limit.copy(), np.full(len(lives), -1)
        deepest, rest = np.full(len(lives), np.inf), np.zeros(len(lives))
        parts = _jumps_first(exits)
        for number, part in parts:
            drawn, depth = self._wait(lives, exits[number], part, wait)
            wins = drawn < wait
            if depth is not None:
                # Of jumps at one time the earliest reached within wins, as rivals in an instant.
                tied = np.abs(drawn - wait) <= TIE
                wins = np.where(tied, depth < deepest, wins)
                deepest = np.where(wins, depth, deepest)
            wait = np.where(wins, np.minimum(drawn, limit), wait)
            taken = np.where(wins, number, taken)
            rest = np.where(wins, 1 - depth if depth is not None and _is_hazard(part) else 0, rest)
        for number, part in parts:
            self._check_range(lives, exits[number], part, wait)
        # Rounding must not make a sojourn vanish.
        return np.maximum(wait, NO_TIME * np.minimum(limit, 1)), taken, rest

    def same_jump(self, lives: Lives, exits: Sequence[Exit], rest: Floats) -> tuple[Ints, Floats]:
        """As `first_exit`, for lives at a jump of which the share ``rest`` is still to come."""
        taken, left = np.full(len(lives), -1), np.zeros(len(lives))
        soonest, before = rest, lives.later(np.full(len(lives), -INSTANT))
        for number, part in _jumps_first(exits):
            if not isinstance(part.baseline, Steps):
                break
            x = lives.clock(part.baseline.timescale)
            edges = part.baseline.cumulative(np.append(x - 2 * tolerance(x), x), self.draws)
            hazard = -np.subtract(*np.split(edges[:, 0], 2))
            if len(some := np.flatnonzero(hazard)):
                exit, columns = exits[number], before.take(some).columns(part.columns)
                frame = exit.frame(columns, len(some), part.columns)
                hazard[some] *= exit.checked(part.multiplier(frame, self.draws), frame)[:, 0]
                with np.errstate(divide="ignore", over="ignore"):
                    share = self.generator.standard_exponential(len(lives)) / hazard
                wins = share < soonest
                soonest, taken = np.where(wins, share, soonest), np.where(wins, number, taken)
                left = np.where(wins, (rest - soonest) * _is_hazard(part), left)
        return taken, left

    def _wait(
        self, lives: Lives, exit: Exit, part: Part, limit: Floats
    ) -> tuple[Floats, Floats | None]:
        """One part's wait, which may be anything beyond the limit, and the depth in a jump."""
        varying = [m for m in part.multipliers if m.dependence.varies(lives.start.clocks)]
        scale = self._time_constant_product(lives, exit, part)
        at_risk = (scale > 0) & (limit > 0)
        if at_risk.all():
            return self._draw(lives, exit, part, varying, scale, limit)
        wait, depth = np.full(len(lives), np.inf), np.zeros(len(lives))
        some = np.flatnonzero(at_risk)
        if len(some):
            found = self._draw(lives.take(some), exit, part, varying, scale[some], limit[some])
            wait[some], depth[some] = found[0], 0.0 if found[1] is None else found[1]
        return wait, depth if isinstance(part.baseline, Steps) else None

    def _time_constant_product(self, lives: Lives, exit: Exit, part: Part) -> Floats:
        """Each time-constant multiplier is evaluated once for each distinct input."""
        scale = np.ones(len(lives))
        for multiplier in part.multipliers:
            if multiplier.dependence.varies(lives.start.clocks):
                continue
            read = multiplier.columns
            line, first = lives.group(read)
            frame = exit.frame(lives.take(first).columns(read), len(first), read)
            values = exit.checked(multiplier.values(frame, self.draws), frame)[:, 0]
            scale *= values[0] if len(first) == 1 else values[line]
        return scale

    def _draw(
        self,
        lives: Lives,
        exit: Exit,
        part: Part,
        varying: list[Multiplier],
        scale: Floats,
        limit: Floats,
    ) -> tuple[Floats, Floats | None]:
        baseline = part.baseline
        clock = np.zeros(len(lives)) if baseline is None else lives.clock(baseline.timescale)
        if baseline is not None and clock.min() < baseline.first - TIE:
            raise exit.too_early(baseline, clock.min())
        if not varying:
            with np.errstate(over="ignore"):
                level = self.generator.standard_exponential(len(lives)) / scale
            if baseline is None:
                return level, None
            before = baseline.cumulative(clock, self.draws)
            exit.checked(np.abs(before), Frame({baseline.timescale: clock}, len(clock)))
            level += before[:, 0]
            return baseline.inverse(level, self.draws) - clock, self._depth(part, level)
        groups = lives.group(part.columns)
        bounds = self._bounds(lives, exit, varying, limit) if len(groups[1]) > FEW_LINES else None
        found = bounds and thin(
            exit, bounds, baseline, clock, scale, limit, self.generator, self.draws
        )
        if found:
            return found[0], self._depth(part, found[1])
        return self._invert(lives, exit, Part(tuple(varying), baseline), part, groups, scale, limit)

    def _bounds(
        self, lives: Lives, exit: Exit, varying: Sequence[Multiplier], limit: Floats
    ) -> list[Bound] | None:
        bounds = []
        for multiplier in varying:
            if multiplier.columns is None or isinstance(multiplier, ChanceToHazard):
                return None
            bound = self._envelope(lives, exit, multiplier)
            if bound is not None:
                bound = bound.for_lives(multiplier, lives, limit)
            elif len((groups := lives.group(multiplier.columns))[1]) <= max(
                FEW_LINES, len(lives) // 20
            ):
                lines = Lines.of(lives, multiplier.columns, limit, groups)
                bound = Bound.of(multiplier, lines, exit, self.draws)
            if bound is None:
                return None
            bounds.append(bound)
        return bounds

    def _envelope(self, lives: Lives, exit: Exit, multiplier: Multiplier) -> Bound | None:
        """For a multiplier of two timescales that run from the start: the tighter of its bounds."""
        if (exit, multiplier) not in self._envelopes:
            start, read = lives.start, multiplier.columns or frozenset()
            names, found = [name for name in start.clocks if name in read], []
            simple = len(names) == 2 and read.isdisjoint([*lives.zero, *lives.counts])
            simple &= multiplier.dependence.listed(names) and self.horizon.max() < np.inf
            rows = Lives(start, np.arange(len(start)), np.zeros(len(start)), {}, {})
            for name in names if simple else ():
                clock = start.clocks[name]
                envelope = Envelope(multiplier, name, clock.min(), (clock + self.horizon).max())
                if len((groups := rows.group(envelope.columns))[1]) <= FEW_LINES:
                    # It may be undefined at values that no life meets.
                    with suppress(MsmodelsError):
                        lines = Lines.of(rows, envelope.columns, self.horizon, groups)
                        found.append(Bound.of(envelope, lines, exit, self.draws))
            best = min(filter(None, found), key=lambda bound: bound.runs[0].mean(), default=None)
            self._envelopes[exit, multiplier] = best
        return self._envelopes[exit, multiplier]

    def _invert(
        self,
        lives: Lives,
        exit: Exit,
        varying: Part,
        whole: Part,
        groups: tuple[Ints, Ints],
        scale: Floats,
        limit: Floats,
    ) -> tuple[Floats, Floats | None]:
        steps = whole.baseline if isinstance(whole.baseline, Steps) else None
        block = _LINES_AT_ONCE if steps is None else 1 + _JUMPS_AT_ONCE // (1 + len(steps.times))
        target = self.generator.standard_exponential(len(lives))
        wait, depth = np.empty(len(lives)), np.zeros(len(lives))
        line, first = groups
        for begin in range(0, len(first), block):
            some = np.flatnonzero((line >= begin) & (line < begin + block))
            firsts = first[begin : begin + block]
            in_block = (line[some] - begin, np.searchsorted(some, firsts))
            lines = Lines.of(lives.take(some), whole.columns, limit[some], in_block)

            def along(line: Ints, x: Floats, lines: Lines = lines, firsts: Ints = firsts) -> Floats:
                frame = lines.frame(exit, line, x if steps is None else just_before(x))
                evaluate = varying.rate if steps is None else varying.multiplier
                with np.errstate(all="ignore"):
                    values = evaluate(frame, self.draws)[:, 0] * scale[firsts][line]
                return exit.checked(values, frame)

            if steps is None:
                wait[some] = smooth_wait(lines, along, varying.dependence.breakpoints, target[some])
            else:
                sizes = steps.sizes(self.draws)[:, 0]
                wait[some], depth[some] = jump_wait(lines, steps, sizes, along, target[some])
        return wait, None if steps is None else depth

    def _depth(self, part: Part, level: Floats) -> Floats | None:
        """How far into its jump each level of the cumulative hazard lies, from 0 to 1."""
        if not isinstance(part.baseline, Steps):
            return None
        totals = np.append(part.baseline.totals(self.draws)[:, 0], np.inf)
        level = np.minimum(level, totals[-2])
        jump = np.searchsorted(totals, level, side="right")
        return (level - totals[jump - 1]) / (totals[jump] - totals[jump - 1])

    def _check_range(self, lives: Lives, exit: Exit, part: Part, wait: Floats) -> None:
        baseline = part.baseline
        if baseline is None or baseline.last == np.inf:
            return
        reached = lives.clock(baseline.timescale) + wait
        past = np.flatnonzero(count_through(np.array([baseline.last + 2 * TIE]), reached))
        if len(past) and self._time_constant_product(lives.take(past), exit, part).any():
            self.warnings[exit.unobserved(baseline, late=True)] = None


def _is_hazard(part: Part) -> bool:
    return isinstance(part.baseline, Steps) and not part.baseline.probability


def _jumps_first(exits: Sequence[Exit]) -> list[tuple[int, Part]]:
    """Every part with its exit's place, and with jumps that are chances made into hazards."""
    parts = [(number, part) for number, exit in enumerate(exits) for part in exit.parts]
    chances = [
        (exits[number], part)
        for number, part in parts
        if isinstance(part.baseline, Steps) and part.baseline.probability
    ]
    convert, converted = ChanceToHazard(chances), [part for _, part in chances]
    parts = [
        (number, Part((*part.multipliers, convert), part.baseline) if part in converted else part)
        for number, part in parts
    ]
    return sorted(parts, key=lambda item: not isinstance(item[1].baseline, Steps))
