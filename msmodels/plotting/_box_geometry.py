"""The geometry of a box diagram: where its states, arrows and labels go.

:func:`place` puts states on a grid of half steps. A local search from several seeded starts looks
for short arrows that run right or down, cross little, and keep clear of other states.
:func:`arrange` then works in points: boxes apart, arrows round them, labels in the clear.
Graphviz would do this well, but is not installed by pip.
"""

from dataclasses import dataclass

import numpy as np

from msmodels.numerics._arrays import Bools, Floats, Ints

#: Roughly how much wider than high a cell is drawn.
_SHAPE = np.array([1.15, 1.0])
_CLEAR = 3.5
_LANE = 4.5
_BENDS = (0.0, *(sign * bend for bend in np.arange(0.15, 1.6, 0.15) for sign in (1, -1)))
_ALONG = sorted(np.arange(0.1, 0.91, 0.05), key=lambda share: round(abs(share - 0.49), 6))
_SIDES = np.array([(0, 1), (0, -1), (-1, 0), (1, 0)], dtype=float)


def place(count: int, edges: Ints) -> Floats:
    """An (x, y) for each state, any two at least 1 apart across or down."""
    edges = edges[edges[:, 0] != edges[:, 1]]
    side = int(np.ceil(np.sqrt(count)))
    across, down = np.meshgrid(np.arange(0, side + 1.1, 0.5), -np.arange(0, side + 0.1, 0.5))
    cells = np.column_stack([across.ravel(), down.ravel()])
    whole = cells[(cells % 1 == 0).all(axis=1)]
    cost = _Cost(count, edges)
    rng = np.random.default_rng(0)
    # Large graphs get fewer starts, and whole steps only, to stay within a second or two.
    work = count * len(cells) * (len(edges) + count) ** 2
    starts = int(np.clip(2e7 // work, 1, 2 * count))
    options = cells if work < 2e7 else whole
    found = [_descend(rng.permutation(whole)[:count], options, cost) for _ in range(starts)]
    return min(found, key=lambda one: round(one[0], 6))[1]


def _descend(points: Floats, cells: Floats, cost: "_Cost") -> tuple[float, Floats]:
    """Move or swap one state at a time while that lowers the cost."""
    lowest, improved = float(cost(points[None])[0]), True
    while improved:
        improved = False
        for state in range(len(points)):
            trials = np.repeat(points[None], len(cells), axis=0)
            trials[(trials == cells[:, None]).all(axis=2)] = points[state]
            trials[:, state] = cells
            gaps = np.abs(trials - cells[:, None]).max(axis=2)
            trials = trials[(gaps < 1).sum(axis=1) == 1]
            costs = cost(trials)
            if costs.min() < lowest - 1e-9:
                lowest, points, improved = float(costs.min()), trials[costs.argmin()], True
        # Centring leaves room to move on every side.
        points = points + np.round(cells.mean(axis=0) - (points.max(0) + points.min(0)) / 2)
    return lowest, points


class _Cost:
    """How badly each of several layouts (layouts x states x 2) reads."""

    def __init__(self, count: int, edges: Ints) -> None:
        self.edges = edges
        self.lines = np.unique(np.sort(edges, axis=1), axis=0)
        self.final = ~np.isin(edges[:, 1], edges[:, 0])
        touches = (self.lines[:, :, None] == np.arange(count)).any(axis=1)
        self.line, self.bystander = np.nonzero(~touches)
        self.one, self.other = np.nonzero(np.triu(~(touches @ touches.T)))
        pairs = set(map(tuple, edges.tolist()))
        # Of two opposite arrows, the one from the earlier state sets the direction.
        self.leads = np.array([a < b or (b, a) not in pairs for a, b in edges.tolist()], dtype=bool)

    def __call__(self, points: Floats) -> Floats:
        z = (points * _SHAPE) @ np.array([1, 1j])
        start, step = z[:, self.lines[:, 0]], z[:, self.lines[:, 1]] - z[:, self.lines[:, 0]]
        arrow = z[:, self.edges[:, 1]] - z[:, self.edges[:, 0]]
        backward = 2.0 * (arrow.real < 0) + 0.35 * (arrow.real == 0)
        backward += np.where(arrow.real > 0, 0.02, 1.0) * (arrow.imag > 0)
        backward += 0.8 * self.final * (arrow.real <= 0)
        extent = np.ptp(points, axis=1)
        return (
            (np.abs(step) ** 1.5).sum(axis=1)
            + 0.12 * (step.real * step.imag != 0).sum(axis=1)
            + (backward * self.leads).sum(axis=1)
            + 12 * self._blocked(z, start, step).sum(axis=1)
            + 3 * self._crossed(start, step).sum(axis=1)
            + 0.08 * (extent**2).sum(axis=1)
            + 0.02 * np.abs(z - z.mean(axis=1, keepdims=True)).sum(axis=1)
            + 0.5 * (z[:, 0].real - z.real.min(axis=1))
        )

    def _blocked(self, z: Floats, start: Floats, step: Floats) -> Bools:
        along = step[:, self.line]
        offset = z[:, self.bystander] - start[:, self.line]
        return np.abs(offset - (offset / along).real.clip(0, 1) * along) < 0.52

    def _crossed(self, start: Floats, step: Floats) -> Bools:
        def straddles(a: Ints, b: Ints) -> Bools:
            turn, offset = step[:, a].conj(), start[:, b] - start[:, a]
            return (turn * offset).imag * (turn * (offset + step[:, b])).imag < 0

        return straddles(self.one, self.other) & straddles(self.other, self.one)


@dataclass(frozen=True)
class Diagram:
    """Box centres, one polyline and one label centre for each arrow, and the overlaps left."""

    centres: Floats
    arrows: list[Floats]
    labels: Floats
    overlaps: int


def arrange(points: Floats, boxes: Floats, edges: Ints, labels: Floats) -> Diagram:
    """Spread the points until all fits. ``boxes`` and ``labels`` are half widths and heights."""
    apart = np.abs(points[:, None] - points).max(axis=2)
    points = points / (apart[apart > 0].min() if len(points) > 1 else 1.0)
    gap = np.maximum(2 * labels.max(axis=0, initial=0) + (26, 24), (40, 34))
    tried = []
    for growth in 1.12 ** np.arange(10):
        centres = points * (2 * boxes.max(axis=0) + gap) * growth
        tried.append(_draft(centres, boxes, edges, labels))
        if not tried[-1].overlaps:
            break
    return min(tried, key=lambda diagram: diagram.overlaps)


def _draft(centres: Floats, boxes: Floats, edges: Ints, labels: Floats) -> Diagram:
    pairs = [(a, b) for a, b in edges.tolist()]
    routes: dict[tuple[int, int], Floats] = {}
    for a, b in sorted(pairs, key=lambda pair: pair[0] == pair[1]):
        drawn = np.concatenate([np.empty((0, 2)), *routes.values()])
        if a == b:
            routes[a, b] = _loop(centres, boxes, a, drawn)
        else:
            routes[a, b] = _route(centres, boxes, a, b, drawn, _LANE * ((b, a) in pairs))
    arrows = [routes[pair] for pair in pairs]
    places, overlaps = _place_labels(arrows, centres, boxes, labels)
    overlaps += sum(bool(_inside(arrow, centres, boxes).any()) for arrow in arrows)
    return Diagram(centres, arrows, places, overlaps)


def _inside(points: Floats, centres: Floats, halves: Floats) -> Bools:
    """Points by rectangles: whether the one lies in the other."""
    across = np.abs(points[:, :1] - centres[:, 0]) < halves[:, 0]
    return across & (np.abs(points[:, 1:] - centres[:, 1]) < halves[:, 1])


def _route(centres: Floats, boxes: Floats, a: int, b: int, drawn: Floats, lane: float) -> Floats:
    """The least bent arc that misses the other boxes and does not run along another arrow."""
    step = centres[b] - centres[a]
    length = float(np.hypot(*step))
    left = np.array([-step[1], step[0]]) / length
    t = np.linspace(0, 1, max(200, int(length)))[:, None]
    ends = np.isin(np.arange(len(centres)), [a, b])
    best: tuple[float, Floats] | None = None
    for bend in _BENDS:
        if best is not None and best[0] <= abs(bend):
            break
        arc = centres[a] + t * step + (lane + 2 * t * (1 - t) * bend * length) * left
        arc = arc[~_inside(arc, centres[ends], boxes[ends] + 1.5).any(axis=1)]
        cost = abs(bend) + 10 * _inside(arc, centres[~ends], boxes[~ends] + 3 * _CLEAR).any()
        if bend:
            cost += 0.02 * _inside(drawn[::4], arc[::8], np.full((1, 2), 4.0)).any(axis=0).sum()
        if best is None or cost < best[0]:
            best = cost, arc
    assert best is not None
    return best[1]


def _loop(centres: Floats, boxes: Floats, state: int, drawn: Floats) -> Floats:
    """A return to the same state, on the side of its box that has most room."""
    others = np.concatenate([drawn, np.delete(centres, state, axis=0)])
    tips = centres[state] + _SIDES * (boxes[state] + 22)
    room = np.linalg.norm(tips[:, None] - others, axis=2).min(axis=1, initial=45)
    out = _SIDES[room.argmax()]
    angle = np.linspace(-0.72, 0.72, 60)[:, None] * np.pi
    base = centres[state] + out * (boxes[state] + 1.5 - 11 * np.cos(angle[0]))
    return base + 11 * (np.cos(angle) * out + np.sin(angle) * np.array([out[1], -out[0]]))


def _place_labels(
    arrows: list[Floats], centres: Floats, boxes: Floats, labels: Floats
) -> tuple[Floats, int]:
    """Put each label beside its arrow, as near the middle as is free, shortest arrows first."""
    places, overlaps = np.zeros((len(arrows), 2)), 0
    points = np.concatenate([np.empty((0, 2)), *(arrow[::2] for arrow in arrows)])
    owner = np.repeat(np.arange(len(arrows)), [len(arrow[::2]) for arrow in arrows])
    for i in sorted(range(len(arrows)), key=lambda i: np.ptp(arrows[i], axis=0).sum()):
        options, half = _beside(arrows[i], labels[i]), labels[i : i + 1]
        if half.any():
            hits = np.any(_inside(options, centres, boxes + half + _CLEAR), axis=1)
            hits |= _inside(points, options, half + _CLEAR / 2).any(axis=0)
            # A label that is as near to another arrow as to its own could be misread.
            unclear = _inside(points[owner != i], options, half + 3 * _CLEAR).any(axis=0)
            faults = np.where(hits, 4, unclear)
            pick = int(np.argmin(faults))
            overlaps += int(faults[pick])
            options = options[pick : pick + 1]
            centres, boxes = np.concatenate([centres, options]), np.concatenate([boxes, half])
        places[i] = options[0]
    return places, overlaps


def _beside(arrow: Floats, half: Floats) -> Floats:
    """Centres at which a rectangle just clears the arrow, on its left and then its right."""
    at = (np.array(_ALONG) * (len(arrow) - 2)).astype(int)
    tangent = arrow[at + 1] - arrow[at]
    left = tangent[:, ::-1] * (-1, 1) / np.linalg.norm(tangent, axis=1, keepdims=True)
    # The nearest corner faces the arrow; along a level or upright arrow, the nearest side.
    corner = np.clip(left * 8, -1, 1) * half
    slack = np.abs(left) @ half - (left * corner).sum(axis=1)
    shift = corner + left * (slack + _CLEAR)[:, None]
    return np.stack([arrow[at] + shift, arrow[at] - shift], axis=1).reshape(-1, 2)
