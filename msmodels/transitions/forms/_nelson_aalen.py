"""A Nelson-Aalen estimate as a transition, whose jumps are the chances of leaving."""

from dataclasses import replace

import numpy as np

from msmodels._messages import some
from msmodels.empirical._nelson_aalen import NelsonAalen
from msmodels.errors import MsmodelsError
from msmodels.numerics.inference._draws import Estimate
from msmodels.transitions._parts import SINCE_START, Part, Steps
from msmodels.transitions._transition import BuiltInTransition, Place, Transition, register
from msmodels.transitions.forms._strata import InStratum


class NelsonAalenTransition(BuiltInTransition):
    """The hazard that an estimate holds for the transition on which it is placed."""

    def __init__(self, result: NelsonAalen) -> None:
        self._result = replace(result, _at_risk=[])  # a model holds no records
        layout, by = result._layout, result._groups.names
        self.timescales = {k: at for k, at in layout.timescales.items() if k == result.timescale}
        self._counts = {name: at for name, at in layout.counts.items() if name in by}
        self._time_fixed = frozenset(by)

    def _parts(self, place: Place) -> list[Part]:
        result, pair = self._result, self._pair(place)
        names = result._groups.names
        if refusal := result._layout.derived_column_error(names):
            raise MsmodelsError(f"The {self!r} cannot serve as a transition: {refusal}")
        keys = list(result._groups.keys.itertuples(index=False, name=None))
        caveat = None
        if any(hazard.clustered for hazard in result._hazards[pair]):
            caveat = (
                f"The events of {place.origin} -> {place.target} cluster within persons, but these "
                "intervals take the jumps of a Nelson-Aalen estimate as independent, and are too "
                'narrow. Use ms.cox("1", ...).fit(cov_type="cluster") as the transition.'
            )
        estimate = Estimate(f"{result._key}{pair}", np.empty(0), np.empty((0, 0)), caveat=caveat)
        return [
            Part(
                (InStratum(names, keys, number),) if names else (),
                Steps(
                    result.timescale or SINCE_START,
                    hazard.times,
                    hazard.jumps,
                    probability=True,
                    earliest=hazard.earliest,
                    last=hazard.last,
                    estimate=estimate,
                    variance=hazard.jump_variance,
                    number=number,
                ),
            )
            for number, hazard in enumerate(result._hazards[pair])
        ]

    def _pair(self, place: Place) -> tuple[int, int]:
        states = self._result._states
        pairs = {(states[a], states[b]): (a, b) for a, b in self._result._hazards}
        if place.origin is None:
            return next(iter(pairs.values()))
        if (place.origin, place.target) not in pairs:
            raise MsmodelsError(
                f"The Nelson-Aalen estimate has no transition {place.origin} -> {place.target}. "
                f"It has {some(f'{a} -> {b}' for a, b in pairs)}."
            )
        return pairs[place.origin, place.target]

    def __repr__(self) -> str:
        return f"Nelson-Aalen on {self._result.timescale or 'time since the start'}"


@register(NelsonAalen)
def _(obj: NelsonAalen, timescale: str | None = None) -> Transition:
    if timescale not in (None, obj.timescale):
        raise MsmodelsError(
            f"This Nelson-Aalen estimate runs on {obj.timescale or 'time since entry'}. "
            f"Estimate it again with timescale={timescale!r}."
        )
    return NelsonAalenTransition(obj)
