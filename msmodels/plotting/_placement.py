"""Where the states of a diagram go, when the user does not say.

States sit on a grid of half steps. A local search from several seeded starts looks for short
arrows that run right or down, cross little, and keep clear of other states. Graphviz would do
this well, but is not installed by pip.
"""

import numpy as np

from msmodels.numerics._arrays import Bools, Floats, Ints

#: Roughly how much wider than high a cell is drawn.
_SHAPE = np.array([1.15, 1.0])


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
