"""The arithmetic of a life table, and its errors by the delta method."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from msmodels._messages import some
from msmodels.empirical.life_tables._probabilities import chiang, from_probabilities, linear
from msmodels.empirical.life_tables._schedule import Schedule
from msmodels.errors import MsmodelsError
from msmodels.numerics._arrays import Floats, Ints
from msmodels.numerics._product_integral import exponential, propagate, time_without_end

#: The step of the delta method's central differences, as a share of each rate.
_RELATIVE_STEP = 1e-5
_CELLS_AT_A_TIME = 2**20

#: By name, as from `tables`.
Tables = dict[str, Floats]


class Source(Protocol):
    """A life table's numbers, as arrays (estimate and any error, groups, ...)."""

    def table(self, name: str) -> Floats:
        """One of `tables`."""

    def weighted_expectancy(self, shares: Floats) -> Floats:
        """`weighted_expectancy` with shares (groups, ages)."""


def tables(start: Floats, steps: Floats, spent: Floats) -> Tables:
    """Everything that follows from the age groups' steps, and their times in the living states.

    Leading axes are batches.
    """
    living = spent.shape[-1]
    survivors = propagate(start[..., None, :], steps)
    # Backwards from the last age, and transposed so that the steps act on rows.
    back_steps, back_spent = (x[..., ::-1, :, :].swapaxes(-1, -2) for x in (steps, spent))
    ahead = propagate(np.zeros(back_spent.shape[-2:]), back_steps, back_spent)
    status = ahead[..., :0:-1, :, :living].swapaxes(-1, -2)
    person_years = (survivors[..., :-1, :, :] @ spent)[..., 0, :]
    return cohort_tables(survivors[..., 0, :], person_years) | status_tables(
        steps[..., :living, :], status
    )


def cohort_tables(survivors: Floats, person_years: Floats) -> Tables:
    """From the survivors (..., ages + 1, states) and their time (..., ages, living states)."""
    alive = survivors[..., :-1, : person_years.shape[-1]].sum(axis=-1)
    alive = np.where(alive > 0, alive, np.nan)
    population = person_years[..., ::-1, :].cumsum(axis=-2)[..., ::-1, :] / alive[..., None]
    return {
        "survivors": survivors,
        "alive": alive,
        "person_years": person_years,
        "population": population,
        "population_total": population.sum(axis=-1),
    }


def status_tables(probabilities: Floats, status: Floats) -> Tables:
    return {"probabilities": probabilities, "status": status, "status_total": status.sum(axis=-1)}


def weighted_expectancy(values: Tables, shares: Floats) -> Floats:
    """The time ahead at each age, when only a share of each age group's time counts."""
    years = values["person_years"].sum(axis=-1) * shares
    return years[..., ::-1].cumsum(axis=-1)[..., ::-1] / values["alive"]


class FromSchedule:
    """The `Source` of a table of rates or probabilities. ``start`` is (groups, states)."""

    def __init__(self, schedule: Schedule, method: str, start: Floats) -> None:
        self._cohorts = [_Cohort(schedule, method, mix, i) for i, mix in enumerate(start)]
        self._each = [cohort.estimates(dict) for cohort in self._cohorts]

    def table(self, name: str) -> Floats:
        return np.stack([one[name] for one in self._each], axis=1)

    def weighted_expectancy(self, shares: Floats) -> Floats:
        def of(cohort: _Cohort, share: Floats) -> Floats:
            return cohort.estimates(lambda x: {"years": weighted_expectancy(x, share)})["years"]

        return np.stack(list(map(of, self._cohorts, shares)), axis=1)


@dataclass(frozen=True)
class _Cohort:
    """One group's table."""

    schedule: Schedule
    method: str
    start: Floats
    group: int

    def estimates(self, wanted: Callable[[Tables], Tables]) -> Tables:
        """Some functions of the tables and, if the rates have errors, their errors."""
        rates = np.nan_to_num(self.schedule.rates[self.group])
        steps, spent = self._age_groups(rates, np.arange(len(rates)), check=True)
        values = wanted(tables(self.start, steps, spent))
        if self.schedule.se is None:
            return {name: value[None] for name, value in values.items()}
        variance = {name: 0 * value for name, value in values.items()}
        for scale, sides in self._sides(rates, self.schedule.se[self.group], steps, spent):
            up, down = map(wanted, sides)
            for name in variance:
                variance[name] += np.sum(((up[name] - down[name]).T * scale).T ** 2, axis=0)
        return {name: np.stack([values[name], np.sqrt(variance[name])]) for name in values}

    def _sides(
        self, rates: Floats, se: Floats, steps: Floats, spent: Floats
    ) -> Iterator[tuple[Floats, list[Tables]]]:
        """What scales a difference to one standard error, and the tables on each side of a rate."""
        cells = np.argwhere(rates > 0)
        size = max(1, _CELLS_AT_A_TIME // steps.size)
        for first in range(0, len(cells), size):
            band, pair = cells[first : first + size].T
            each, sides = np.arange(len(band)), []
            for factor in (1 + _RELATIVE_STEP, 1 - _RELATIVE_STEP):
                perturbed = rates[band]
                perturbed[each, pair] *= factor
                step, time = (np.repeat(x[None], len(band), axis=0) for x in (steps, spent))
                step[each, band], time[each, band] = self._age_groups(perturbed, band)
                sides.append(tables(self.start, step, time))
            yield se[band, pair] / (2 * _RELATIVE_STEP * rates[band, pair]), sides

    def _age_groups(self, rates: Floats, band: Ints, check: bool = False) -> tuple[Floats, Floats]:
        """The step over each age group, and the time spent in it in each living state."""
        schedule, living = self.schedule, self.schedule.living
        matrix, width = schedule.matrices(rates), np.diff(schedule.edges)[band]
        open_ended = np.isinf(width)
        width = np.where(open_ended, 0.0, width)[:, None, None]
        steps, share = (exponential if self.method == "exponential" else linear)(width * matrix)
        a, q = schedule.a[self.group, band], schedule.q[self.group, band]
        by_q = ~np.isnan(q).all(axis=1)
        if (by_a := ~np.isnan(a) & ~by_q).any():
            steps[by_a], share[by_a] = chiang((width * matrix)[by_a], a[by_a], living)
        if by_q.any():
            chances, a = schedule.matrices(np.nan_to_num(q[by_q])), np.nan_to_num(a, nan=0.5)
            steps[by_q], share[by_q] = from_probabilities(chances, a[by_q], living)
        spent = (width * share)[..., :living]
        spent[open_ended] = time_without_end(matrix[open_ended])[..., :living]
        if check:
            self._check(steps, spent)
        steps[open_ended, :, :living] = 0.0
        steps[open_ended, :, living:] += spent[open_ended] @ matrix[open_ended, :living, living:]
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
            how, remedy = "The linear method", "Use method='exponential'"
            if not np.isnan(schedule.a[self.group, band]):
                how, remedy = "Chiang's a", "Use a smaller a there, or none"
            raise MsmodelsError(
                f"{how} gives a negative probability in the age group from "
                f"{schedule.edges[band]:g}{place}: a rate is too high for its width. {remedy}, or "
                "narrower groups."
            )
