"""The likelihood of states seen at visits, with its analytic score and observed information.

A *chain* runs from one visit at which the state is known to the next, through any at which it is
censored. Its likelihood is a product of transition matrices P, one for each piece of time. Let
a(t) be the forward probabilities, b(t) the backward ones, and Q' the derivative of the generator.
The score is the integral of a Q' b. The second derivative adds the double integral of
a(s) Q' P(s, t) Q' b(t) over s < t, which factors because P(s, t) is the inverse of P(0, s) times
P(0, t). Pieces are short enough for that inverse to be well conditioned.

Arrays have the nodes first and the pieces last. SciPy's ``expm_frechet`` takes one matrix and one
direction at a time, and has no second derivative.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import count, pairwise
from typing import NamedTuple

import numpy as np

from msmodels.errors import MsmodelsError
from msmodels.formula._design import Design
from msmodels.lexis.records._arrays import RecordArrays
from msmodels.lexis.records._frame import firsts
from msmodels.numerics._arrays import Bools, Floats, Ints, expand
from msmodels.numerics.inference._newton import Evaluation
from msmodels.numerics.parallel._chunks import one_blas_thread
from msmodels.regression.panel._rates import INTEGRATE, NODES, WEIGHTS, Pieces, Rates

_CHUNK, _BATCH = 4096, 1024
_TRUNCATION = 1e-11


@dataclass(frozen=True, eq=False, kw_only=True)
class Intervals(RecordArrays):
    """The times from each visit to the next. The columns are those of the earlier one."""

    weights: Floats
    #: Whether it begins a chain.
    begins: Bools
    #: A column for each state: whether the person may be in it at the earlier and the later visit.
    before: Bools
    after: Bools
    #: A column for each transition: whether it may be the one made at the very end.
    exact: Bools


class Moves(NamedTuple):
    """A row for each transition and a column for each state. An exact state may be left out."""

    #: 1 for the origin.
    leaves: Floats
    #: -1 for the origin and 1 for the destination.
    change: Floats

    @property
    def origins(self) -> Ints:
        return self.leaves.argmax(axis=1)


class _TooFast(MsmodelsError):
    pass


class PanelLikelihood:
    """Sums over batches of chains. ``designs`` has one for each transition.

    With a ``shift``, the parameters are those of the designs less that.
    """

    def __init__(
        self,
        designs: Sequence[Design],
        moves: Moves,
        intervals: Intervals,
        shift: Floats | None = None,
    ) -> None:
        self.designs, self.moves, self.intervals, self.shift = designs, moves, intervals, shift
        ends = np.cumsum([0, *(len(design.names) for design in designs)]).tolist()
        self.slices = [slice(a, b) for a, b in pairwise(ends)]
        self._chunks = [
            (c, Rates(designs, self.slices, c, shift)) for c in intervals.chunks(_CHUNK)
        ]

    def evaluate(self, params: Floats) -> Evaluation:
        """The log-likelihood, score and information. NaN where the rates are too high to follow."""
        llf, score, information = 0.0, np.zeros(len(params)), np.zeros((len(params),) * 2)
        with one_blas_thread(), np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            try:
                for batch in self._batches(params):
                    scores = batch.scores()
                    weighted = scores * batch.weights[: scores.shape[1]]
                    llf += float(batch.weights @ np.log(batch.scale))
                    score += weighted.sum(axis=1)
                    information += weighted @ scores.T - batch.curvature()
            except _TooFast:
                return np.nan, np.nan * score, np.nan * information
        return llf, score, information

    def scores(self, params: Floats) -> Floats:
        """A row for each interval. The weighted score of a chain stands in that of its first."""
        found = []
        for chunk, rates in self._chunks:
            found.append(np.zeros((len(chunk), len(params))))
            for batch in _batches(chunk, rates, self.moves, params):
                chains = batch.ranks[0]
                found[-1][batch.owner[chains]] = (batch.scores() * batch.weights[chains]).T
        return np.vstack(found)

    def probabilities(self, params: Floats) -> tuple[Floats, Floats]:
        """Of the states at each interval's end: given its chain so far, and given all of it."""
        found = []
        for chunk, rates in self._chunks:
            both = np.empty((2, *chunk.after.shape))
            for batch in _batches(chunk, rates, self.moves, params):
                so_far, rows = batch.filtered[:, batch.last].T, batch.owner[batch.last]
                both[:, rows] = so_far, so_far * batch.ahead[:, batch.last].T
            found.append(both)
        filtered, smoothed = np.concatenate(found, axis=1)
        return filtered, smoothed

    def design_rows(self, shares: Floats) -> Iterator[tuple[Intervals, list[Floats]]]:
        """By chunk, each transition's design at these shares of the intervals, as `Rates.rows`."""
        for chunk, rates in self._chunks:
            yield chunk, rates.rows(np.arange(len(chunk)), shares[:, None] * chunk.duration)

    def _batches(self, params: Floats) -> Iterator["_Batch"]:
        for chunk, rates in self._chunks:
            yield from _batches(chunk, rates, self.moves, params)


def _batches(chunk: Intervals, rates: Rates, moves: Moves, params: Floats) -> Iterator["_Batch"]:
    if (pieces := rates.pieces(params, moves.leaves)) is None:
        raise _TooFast("The rates are too high to be followed from one visit to the next.")
    first = firsts(pieces.owner)
    last, begins = np.roll(first, -1), np.flatnonzero(first & chunk.begins[pieces.owner])
    lengths = np.diff(begins, append=len(first))
    # Longest first, so that the chains which have an r-th piece are always the leading ones.
    order = np.argsort(-lengths, kind="stable")
    for chains in np.split(order, np.flatnonzero(np.diff(np.cumsum(lengths[order]) // _BATCH)) + 1):
        sizes = np.searchsorted(-lengths[chains], -np.arange(lengths[chains[0]]))
        rank, chain = expand(sizes)
        rows = begins[chains][chain] + rank
        ranks = [slice(a, b) for a, b in pairwise([0, *np.cumsum(sizes).tolist()])]
        yield _Batch(chunk, rates, moves, params, pieces.take(rows), last[rows], ranks, chain)


class _Batch:
    """The forward and backward pass over some chains.

    The pieces ``ranks[r]`` are the r-th of their chains, and ``last`` end at a visit.
    """

    def __init__(
        self,
        chunk: Intervals,
        rates: Rates,
        moves: Moves,
        params: Floats,
        pieces: Pieces,
        last: Bools,
        ranks: list[slice],
        chain: Ints,
    ) -> None:
        self.moves, self.slices, self.ranks, self.last = moves, rates.slices, ranks, last
        owner = self.owner = pieces.owner
        self.weights = chunk.weights[owner[chain]]
        self.rows = rates.rows(owner, pieces.nodes())
        values = rates.values(self.rows, params)
        hazards = values * pieces.width
        #: P(0, t) as (nodes, to, from, pieces), and its inverse as (nodes, from, to, pieces).
        self.matrix, self.inverse = _transition_matrices(hazards, moves)
        exact = chunk.exact[owner].T & last
        at_end = values[-1] * exact
        seen = np.where(exact.any(axis=0), moves.leaves.T @ at_end, chunk.after[owner].T | ~last)
        #: From the start of a piece to its end, with what is seen there.
        self.step = self.matrix[-1] * seen[:, None]
        forward, backward = self._passes(chunk.before[owner[ranks[0]]].T)
        at_origin = np.einsum("mjin,in->mjn", self.matrix, forward)[:, moves.origins]
        #: The rate of each transition, times the probability of its origin.
        self.outflow = at_origin * hazards
        #: Its rate, times what it does to the rest of the likelihood, times the node's weight.
        self.gain = hazards * (moves.change @ np.einsum("mijn,jn->min", self.inverse, backward))
        self.gain[:-1] *= WEIGHTS[:, None, None]
        self.gain[-1] = at_end / self.scale
        self.flow = at_origin * self.gain

    def _passes(self, start: Bools) -> tuple[Floats, Floats]:
        """The probabilities at the start of each piece, scaled so that their product is 1."""
        shape = self.step.shape[1:]
        forward, backward, self.filtered = np.empty(shape), np.empty(shape), np.empty(shape)
        self.scale, self.ahead, now = np.empty(shape[1]), np.ones(shape), start.astype(float)
        for rank in self.ranks:
            forward[:, rank] = now = now[:, : rank.stop - rank.start]
            now = (self.step[..., rank] * now).sum(axis=1)
            self.scale[rank] = now.sum(axis=0)
            self.filtered[:, rank] = now = now / self.scale[rank]
        self.step /= self.scale
        now = now[:, :0]
        for rank in reversed(self.ranks):
            self.ahead[:, rank][:, : now.shape[1]] = now
            backward[:, rank] = now = (self.step[..., rank] * self.ahead[:, None, rank]).sum(axis=0)
        return forward, backward

    def scores(self) -> Floats:
        """A column for each chain, without its weight."""
        each = np.vstack([_sum_nodes(x, self.flow[:, k]) for k, x in enumerate(self.rows)])
        total = each[:, self.ranks[0]]
        for rank in self.ranks[1:]:
            total[:, : rank.stop - rank.start] += each[:, rank]
        return total

    def curvature(self) -> Floats:
        """The weighted sum of the chains' second derivatives, each over its likelihood."""
        size, (nodes, states, _, pieces) = self.slices[-1].stop, self.matrix.shape
        moved = (self.moves.change @ self.inverse.reshape(nodes, states, -1)).reshape(
            nodes, -1, states, pieces
        )
        moved *= self.outflow[:, :, None]
        moved = moved.swapaxes(0, 1)
        early, late = np.empty((2, nodes, size, states, pieces))
        single = np.zeros((size, size))
        for k, (x, place) in enumerate(zip(self.rows, self.slices, strict=True)):
            if len(x) == 1:
                np.multiply(_integrals(moved[k])[:, None], x[:, :, None], out=early[:, place])
                single[place, place] = (x[0] * (self.flow[:, k].sum(axis=0) * self.weights)) @ x[
                    0
                ].T
            else:
                early[:, place] = _integrals(moved[k][:, None] * x[:, :, None])
                weighted = x * (self.flow[:, k] * self.weights)[:, None]
                single[place, place] = (weighted @ x.swapaxes(1, 2)).sum(axis=0)
            gain = self.matrix[:, self.moves.origins[k]] * (self.gain[:, k] * self.weights)[:, None]
            np.multiply(gain[:, None], x[:, :, None], out=late[:, place])
        # What the earlier pieces of a chain add to the derivative of its forward probabilities.
        for done, rank in pairwise(self.ranks):
            going = slice(done.start, done.start + rank.stop - rank.start)
            early[..., rank] += np.einsum(
                "pin,jin->pjn", early[-1, ..., going], self.step[..., going]
            )
        flat = nodes, size, -1
        double = (early.reshape(flat) @ late.reshape(flat).swapaxes(1, 2)).sum(axis=0)
        return single + double + double.T


def _sum_nodes(rows: Floats, values: Floats) -> Floats:
    return rows[0] * values.sum(axis=0) if len(rows) == 1 else np.einsum("mpn,mn->pn", rows, values)


def _integrals(values: Floats) -> Floats:
    """From the start of each piece to each node."""
    return (INTEGRATE @ values.reshape(len(NODES), -1)).reshape(values.shape)


def _transition_matrices(hazards: Floats, moves: Moves) -> tuple[Floats, Floats]:
    """P(0, t) at the nodes, and its inverse, as sums over the number of moves.

    For constant rates that is Taylor's series, and otherwise Picard's, by Gauss collocation.
    """
    states, pieces = moves.leaves.shape[1], hazards.shape[-1]
    norm = 2 * float((moves.leaves.T @ hazards[: len(WEIGHTS)]).max())
    # The longest path must have some terms to spare, however improbable it is.
    terms = next(n for n in count(states + 3) if not norm**n / math.factorial(n) > _TRUNCATION)
    identity = np.eye(states).repeat(pieces, axis=1)
    shape = len(NODES), states, states, pieces

    def times(term: Floats, first: Floats, second: Floats) -> Floats:
        flows = (first @ term).reshape(len(term), -1, states, pieces)
        flows *= hazards[: len(term), :, None]
        return second.T @ flows.reshape(len(term), len(first), -1)

    if len(hazards) == 1:
        powers = np.empty((terms, *identity.shape))
        powers[0] = identity
        for n in range(1, terms):
            powers[n] = times(powers[n - 1 : n], moves.leaves, moves.change)[0]
        series = np.vander(np.append(NODES, -NODES), terms, increasing=True)
        series /= np.cumprod(np.arange(terms, dtype=float).clip(1))
        matrix, inverse = (series @ powers.reshape(terms, -1)).reshape(2, *shape)
        return matrix, np.ascontiguousarray(inverse.swapaxes(1, 2))

    def picard(first: Floats, second: Floats) -> Floats:
        value = np.tile(identity, (len(NODES), 1, 1))
        for _ in range(1, terms):
            slopes = times(value[:-1], first, second).reshape(len(WEIGHTS), -1)
            value = (INTEGRATE[:, :-1] @ slopes).reshape(value.shape)
            value += identity
        return value.reshape(shape)

    return picard(moves.leaves, moves.change), picard(moves.change, -moves.leaves)
