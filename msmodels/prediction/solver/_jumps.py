"""Turn the jumps of cumulative hazards into the moves that they bring about."""

from dataclasses import dataclass

import numpy as np

from msmodels.errors import MsmodelsError
from msmodels.numerics._arrays import Bools, Floats, Ints
from msmodels.numerics._collocation import sum_by
from msmodels.prediction.solver._plan import MarkovBlock

_RELATIVE_STEP = 1e-5


@dataclass(frozen=True)
class Jumps:
    """The jumps at the ends of some cells."""

    block: MarkovBlock
    cells: int
    #: For each of the block's step functions: the cells, and the sizes (jumps, draws) there.
    passed: list[tuple[Ints, Floats]]

    def chances(self) -> Floats:
        """The expected moves by each exit, of one who is in its origin: (cells, exits, draws)."""
        sizes = self._sizes()
        if True in sizes:
            total = _total(self.block, sizes[True], self.block.rewards)[:, :, 0]
            if total.max() > 1 + 1e-9:
                state = self.block.exits[int(total.max(axis=0).argmax())].origin
                raise MsmodelsError(
                    f"The jumps out of {state!r} sum to {total.max():g} at one time. They are "
                    "chances of leaving, so they must not sum to more than 1."
                )
        return _chances(self.block, sizes)

    def slopes(self) -> list[Floats]:
        """For each step function, the chances' derivatives (jumps, exits) in its log jumps."""
        every, found = self._sizes(), []
        for (place, _, steps), (cell, size) in zip(self.block.steps, self.passed, strict=True):
            # Only downwards, since a jump of 1 cannot grow.
            sizes = {kind: np.repeat(x[cell], 3, axis=2) for kind, x in every.items()}
            sizes[steps.probability][:, place] -= size * _RELATIVE_STEP * np.arange(3)
            found.append(_chances(self.block, sizes) @ [1.5, -2, 0.5] / _RELATIVE_STEP)
        return found

    def _sizes(self) -> dict[bool, Floats]:
        """The sums (cells, exits, draws) of the jumps that are chances, and of the others."""
        shape = self.cells, len(self.block.exits), self.passed[0][1].shape[1]
        sizes = {steps.probability: np.zeros(shape) for _, _, steps in self.block.steps}
        for (place, _, steps), (cell, size) in zip(self.block.steps, self.passed, strict=True):
            sizes[steps.probability][:, place] += sum_by(cell, size, self.cells)
        return sizes


def _chances(block: MarkovBlock, sizes: dict[bool, Floats]) -> Floats:
    if False not in sizes:
        return sizes[True] / np.maximum(_total(block, sizes[True], block.rewards), 1)
    # Recurrent events take nobody out of the state, so they do not compete.
    hazards, total = sizes[False], _total(block, sizes[False], block.recurrent)
    if True in sizes:
        # Chances that sum to d act as hazards that sum to -log(1 - d).
        chance = _total(block, sizes[True], block.rewards).clip(1e-300)
        added = -np.log1p(-np.minimum(chance, 1 - 1e-16))
        hazards, total = hazards + sizes[True] * (added / chance), total + added
    total = np.minimum(-total, -1e-300)
    return hazards * (np.expm1(total) / total)


def _total(block: MarkovBlock, sizes: Floats, apart: Bools) -> Floats:
    return block.from_same_state(sizes * ~apart[:, None] if apart.any() else sizes)
