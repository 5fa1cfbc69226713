"""The log-linear rates between visits, and pieces of time over which they are easily followed."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from msmodels.formula._design import Design
from msmodels.formula._term import Term
from msmodels.lexis.records._arrays import RecordArrays
from msmodels.numerics._arrays import Bools, Floats, Ints, expand
from msmodels.numerics._quadrature import gauss
from msmodels.numerics._ties import just_before
from msmodels.timescales._dependence import Breakpoint
from msmodels.timescales._integrate import cut_life_lines

_ORDER = 6
_GAUSS, WEIGHTS = gauss(_ORDER)
#: Gauss's nodes, and the end of a piece.
NODES = np.append(_GAUSS, 1.0)
_TO_LEGENDRE = np.linalg.inv(legendre.legvander(2 * _GAUSS - 1, _ORDER - 1))
#: The last coefficient is 0 for a symmetric hump, so the one before it counts too.
_HIGHEST = _TO_LEGENDRE[-2:] * [[0.05], [1]]
#: From the values at the nodes to the integrals up to them. The value at the end is not used.
INTEGRATE = np.pad(
    legendre.legvander(2 * NODES - 1, _ORDER) @ legendre.legint(_TO_LEGENDRE, lbnd=-1) / 2,
    ((0, 0), (0, 1)),
)
#: In a piece: the most cumulative hazard out of a state, and the largest last Legendre coefficient.
_HAZARD, _ROUGHNESS = 1.0, 1e-6
_ROUNDS = 100
_MOST_IN_INTERVAL, _MOST_IN_CHUNK = 5000, 400_000


class Pieces(NamedTuple):
    """Stretches of the intervals ``owner``, by the time since the earlier visit."""

    owner: Ints
    left: Floats
    width: Floats

    def take(self, rows: Ints | Bools) -> "Pieces":
        return Pieces(self.owner[rows], self.left[rows], self.width[rows])

    def divided(self, parts: Ints) -> "Pieces":
        piece, rank = expand(parts)
        width = (self.width / parts)[piece]
        return Pieces(self.owner[piece], self.left[piece] + rank * width, width)

    def nodes(self) -> Floats:
        """A term that steps at the very end counts with its value before the step."""
        elapsed = self.left + NODES[:, None] * self.width
        elapsed[-1] = self.left + just_before(self.width)
        return elapsed


@dataclass(frozen=True, eq=False)
class Rates:
    """The rates in some intervals. Transitions with the same formula share one design."""

    designs: Sequence[Design]
    #: For each transition, its place among the coefficients.
    slices: Sequence[slice]
    intervals: RecordArrays
    #: What to subtract from each column of the designs.
    shift: Floats | None = None

    @cached_property
    def _varying(self) -> dict[Design, list[Term]]:
        timescales = self.intervals.timescales
        return {d: [t for t in d.terms if t.dependence.varies(timescales)] for d in self.designs}

    @cached_property
    def _fixed(self) -> dict[Design, Floats]:
        """The time-constant terms, with a column for each interval."""
        found = {}
        for design, varying in self._varying.items():
            matrix = np.zeros((len(self.intervals), len(design.names)), order="F")
            for term in design.terms:
                if term not in varying:
                    term.fill(self.intervals.columns, len(matrix), matrix[:, term.slice])
            found[design] = matrix.T
        return found

    @property
    def vary(self) -> bool:
        return any(self._varying.values())

    def rows(self, owner: Ints, elapsed: Floats) -> list[Floats]:
        """Each transition's design (moments, columns, owners); at one moment if it is constant."""
        found = {}
        for design, varying in self._varying.items():
            rows = self._fixed[design].take(owner, axis=1)[None]
            if varying:
                rows = rows.repeat(len(elapsed), axis=0)
                names = {name for term in varying for name in term.columns}
                data = self.intervals.at(np.tile(owner, len(elapsed)), elapsed.ravel(), names)
                for term in varying:
                    block = term.matrix(data, elapsed.size).T
                    rows[:, term.slice] = block.reshape(-1, *elapsed.shape).swapaxes(0, 1)
            if self.shift is not None:
                rows -= self.shift[self.slices[self.designs.index(design)], None]
            found[design] = rows
        return [found[design] for design in self.designs]

    def values(self, rows: Sequence[Floats], params: Floats) -> Floats:
        """The rates (moments, transitions, owners)."""
        logs = [params[place] @ x for x, place in zip(rows, self.slices, strict=True)]
        return np.exp(np.stack(np.broadcast_arrays(*logs), axis=1))

    @cached_property
    def _smooth(self) -> Pieces:
        """The intervals, cut wherever a term steps or bends."""
        records, points = self.intervals, list[Breakpoint]()
        terms = [term for varying in self._varying.values() for term in varying]
        for factor in dict.fromkeys(factor for term in terms for factor in term.factors):
            points += factor.dependence.breakpoints
            if not factor.dependence.smooth(records.timescales):
                points += factor.find_steps(records.columns, records.timescales, records.duration)
        cut = cut_life_lines(records.columns, records.timescales, records.duration, points)
        return Pieces(cut.line, cut.left, cut.right - cut.left)

    def pieces(self, params: Floats, leaves: Floats) -> Pieces | None:
        """Pieces in order, short enough for the nodes. None if the rates are too high for that.

        ``leaves`` has a row for each transition, with 1 for its origin.
        """
        done, rest = list[Pieces](), self._smooth
        for _ in range(_ROUNDS):
            hazards = self.values(self.rows(rest.owner, rest.nodes()[:-1]), params) * rest.width
            parts = np.ceil((leaves.T @ hazards).max(axis=(0, 1)) / _HAZARD).clip(1)
            total = parts.sum() + sum(len(one.owner) for one in done)
            if not (parts.max() <= _MOST_IN_INTERVAL and total <= _MOST_IN_CHUNK):
                return None
            if not self.vary:
                return rest.divided(parts.astype(np.intp))
            rough = np.abs(np.tensordot(_HIGHEST, hazards, 1)).max(axis=(0, 1)) > _ROUGHNESS
            parts = np.maximum(parts, 1 + rough).astype(np.intp)
            done.append(rest.take(parts == 1))
            rest = rest.take(parts > 1).divided(parts[parts > 1])
            if not len(rest.owner):
                pieces = Pieces(*map(np.concatenate, zip(*done, strict=True)))
                return pieces.take(np.lexsort((pieces.left, pieces.owner)))
        return None
