"""A Cox model's baseline hazards, one for each stratum, and the parts that they make.

Each becomes a `Steps`, whose jumps `Draws.jumps` draws at random for intervals.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from msmodels.errors import MsmodelsError
from msmodels.formula._design import Offset
from msmodels.numerics._arrays import Floats
from msmodels.numerics.inference._draws import Draws, Estimate
from msmodels.transitions._parts import Frame, Multiplier, Part, Steps
from msmodels.transitions._transition import Place
from msmodels.transitions.forms._linear import ExpOffset
from msmodels.transitions.forms._strata import InStratum, Label, Stratifier, describe_stratum


@dataclass(frozen=True, eq=False)
class CoxBaseline:
    """One stratum's cumulative hazard, for a design row equal to the fit's ``centre``."""

    #: The stratum's value in each of the strata columns.
    label: Label
    times: Floats
    jumps: Floats
    #: Of each jump, were the parameters known.
    variance: Floats
    #: Minus the derivative of each log jump: the risk set's mean of the centred design. Those of
    #: a clustered fit include the jump's robust covariance with the coefficients, and have further
    #: columns for `Estimate.auxiliary`.
    slopes: Floats
    #: The end of follow-up, and its beginning.
    last: float
    earliest: float


class CentredOffset(ExpOffset):
    """The multiplier of an offset, against its mean at the events, at which baselines are kept."""

    def __init__(self, offset: Offset, mean: float) -> None:
        super().__init__(offset)
        self.mean = mean

    def values(self, frame: Frame, draws: Draws | None = None) -> Floats:
        return np.exp(self.offset.values(frame, frame.size) - self.mean)[:, None]


def cox_parts(
    multipliers: tuple[Multiplier, ...],
    baselines: Sequence[CoxBaseline],
    strata: Sequence[Stratifier],
    timescale: str,
    estimate: Estimate,
    place: Place,
) -> list[Part]:
    """One part for each stratum that can occur at this place in a model."""
    fixed: dict[Stratifier, object] = dict(place.context.items())
    numbers = [
        number
        for number, baseline in enumerate(baselines)
        if all(
            fixed.get(k, value) == value for k, value in zip(strata, baseline.label, strict=True)
        )
    ]
    if not numbers:
        names = [name for name in strata if name in fixed]
        wanted = describe_stratum(names, tuple(fixed[name] for name in names))
        raise MsmodelsError(f"The Cox fit has no stratum with {wanted}.")
    free = [i for i, name in enumerate(strata) if name not in fixed]
    labels = [tuple(baselines[number].label[i] for i in free) for number in numbers]
    parts = []
    for position, number in enumerate(numbers):
        baseline = baselines[number]
        steps = Steps(
            timescale,
            baseline.times,
            baseline.jumps,
            probability=False,
            earliest=baseline.earliest,
            last=baseline.last,
            estimate=estimate,
            variance=baseline.variance,
            slopes=baseline.slopes,
            number=number,
        )
        inside = (InStratum([strata[i] for i in free], labels, position),) if free else ()
        parts.append(Part((*multipliers, *inside), steps))
    return parts
