"""The arithmetic of one multistate life table, and its errors by the delta method."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from msmodels._messages import some
from msmodels.empirical.life_tables._schedule import Schedule
from msmodels.errors import MsmodelsError
from msmodels.numerics._arrays import Floats, Ints
from msmodels.numerics._product_integral import exponential, generator, propagate, time_without_end

#: The step of the delta method's central differences, as a share of each rate.
_NUDGE = 1e-5
_CELLS_AT_A_TIME = 2**20


@dataclass(frozen=True)
class Cohort:
    """The life table of one group."""

    schedule: Schedule
    method: str
    start: Floats
    group: int

    def estimates(self) -> dict[str, Floats]:
        """Each table's values and, if the rates have errors, their errors."""
        rates = np.nan_to_num(self.schedule.rates[self.group])
        steps, spent = self._age_groups(rates, np.arange(len(rates)), check=True)
        values = self._tables(steps, spent)
        if self.schedule.se is None:
            return {name: value[None] for name, value in values.items()}
        variance = {name: 0 * value for name, value in values.items()}
        for change in self._changes(rates, self.schedule.se[self.group], steps, spent):
            for name, each in change.items():
                variance[name] += np.sum(each**2, axis=0)
        return {name: np.stack([values[name], np.sqrt(variance[name])]) for name in values}

    def _changes(
        self, rates: Floats, se: Floats, steps: Floats, spent: Floats
    ) -> Iterator[dict[str, Floats]]:
        """How the tables change with each rate, per standard error of that rate."""
        cells = np.argwhere(rates > 0)
        size = max(1, _CELLS_AT_A_TIME // steps.size)
        for first in range(0, len(cells), size):
            band, pair = cells[first : first + size].T
            each, sides = np.arange(len(band)), []
            for factor in (1 + _NUDGE, 1 - _NUDGE):
                nudged = rates[band]
                nudged[each, pair] *= factor
                step, time = (np.repeat(x[None], len(band), axis=0) for x in (steps, spent))
                step[each, band], time[each, band] = self._age_groups(nudged, band)
                sides.append(self._tables(step, time))
            scale = se[band, pair] / (2 * _NUDGE * rates[band, pair])
            yield {name: ((up - sides[1][name]).T * scale).T for name, up in sides[0].items()}

    def _age_groups(self, rates: Floats, band: Ints, check: bool = False) -> tuple[Floats, Floats]:
        """The step over each age group, and the time spent in it in each living state."""
        schedule, size = self.schedule, len(self.schedule.states)
        matrix = np.zeros((len(rates), size, size))
        matrix[:, schedule.origin, schedule.target] = rates
        width = np.diff(schedule.edges)[band]
        endless = np.isinf(width)
        width = np.where(endless, 0.0, width)[:, None, None]
        steps, share = (exponential if self.method == "exponential" else _linear)(width * matrix)
        spent = (width * share)[..., : schedule.living]
        spent[endless] = time_without_end(matrix[endless])[..., : schedule.living]
        if check:
            self._check(steps, spent)
        steps[endless, :, : schedule.living] = 0.0
        absorbed = spent[endless] @ matrix[endless, : schedule.living, schedule.living :]
        steps[endless, :, schedule.living :] += absorbed
        return steps.clip(0, 1), spent

    def _check(self, steps: Floats, spent: Floats) -> None:
        schedule, place = self.schedule, self.schedule.groups.place(self.group)
        stuck = np.flatnonzero(np.isinf(spent[-1]).any(axis=0))
        if len(stuck):
            raise MsmodelsError(
                f"In the open-ended age group from {schedule.edges[-2]:g}{place}, no rate leads "
                f"from {some(schedule.states[s] for s in stuck)} to an absorbing state, so time "
                "there has no end. Close the table with end=, or start that group earlier."
            )
        for band in np.flatnonzero((steps < -1e-12).any(axis=(1, 2))):
            raise MsmodelsError(
                "The linear method gives a negative probability in the age group from "
                f"{schedule.edges[band]:g}{place}: a rate is too high for its width. Use "
                "method='exponential', or narrower groups."
            )

    def _tables(self, steps: Floats, spent: Floats) -> dict[str, Floats]:
        """Everything that follows from the age groups. Leading axes are batches."""
        living, ages = self.schedule.living, np.isfinite(self.schedule.edges).sum()
        survivors = propagate(self.start[None], steps)
        # Backwards from the last age, and transposed so that the steps act on rows.
        back_steps, back_spent = (x[..., ::-1, :, :].swapaxes(-1, -2) for x in (steps, spent))
        ahead = propagate(np.zeros(back_spent.shape[-2:]), back_steps, back_spent)
        status = ahead[..., :0:-1, :, :living].swapaxes(-1, -2)
        alive = survivors[..., :-1, :, :living]
        heads = alive.sum(axis=-1)
        population = (alive @ status)[..., 0, :] / np.where(heads > 0, heads, np.nan)
        return {
            "probabilities": steps[..., :living, :],
            "survivors": survivors[..., :ages, 0, :],
            "person_years": (survivors[..., :-1, :, :] @ spent)[..., 0, :],
            "status": status,
            "status_total": status.sum(axis=-1),
            "population": population,
            "population_total": population.sum(axis=-1),
        }


def _linear(hazards: Floats) -> tuple[Floats, Floats]:
    """As ``exponential``, when the numbers in each state change linearly over the interval."""
    identity = np.eye(hazards.shape[-1])
    share = np.asarray(np.linalg.inv(identity - generator(hazards) / 2), dtype=float)
    return 2 * share - identity, share
