"""Greenwood's and the jackknife variance of an Aalen-Johansen curve, and of the area under it."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np
from scipy import sparse

from msmodels.empirical._increments import Increments
from msmodels.empirical._steps import Steps
from msmodels.empirical._variance import Jackknife, diagonals
from msmodels.numerics._arrays import Floats, Ints
from msmodels.numerics._product_integral import generator, propagate_moments

#: With many states, persons are followed one by one only in a block of steps that changes them.
_BLOCK = 512
_NUMBERS_AT_ONCE = 1_000_000
#: Enough to fix a band's level to half a point.
_PATHS = 2000


@dataclass(frozen=True, eq=False)
class CurveVariance:
    """What both variances need. A known start has no ``start_weights``."""

    jumps: Increments
    steps: Steps
    #: Before any step and after each.
    prob: Floats
    #: Each record's share in the starting mix.
    start_weights: Floats

    def _shares(self) -> Floats:
        """The probability that a unit of weight at risk stands for: steps by states."""
        return self.prob[:-1] * self.jumps.inverse_at_risk

    def wild_bootstrap(self, place: Ints, generator: np.random.Generator) -> Iterator[Floats]:
        """Runs (paths, places, states) of the persons' influences times standard normal numbers."""
        records, steps, sets = self.jumps.records, self.steps, self.jumps.sets
        person, unit = np.unique(records.person, return_inverse=True)[1], np.eye(steps.size)
        start = self.start_weights[:, None] * (unit[records.origin] - self.prob[0])
        shares, event = self._shares()[steps.step, steps.origin], np.flatnonzero(records.event)
        size = int(np.clip(_NUMBERS_AT_ONCE // (len(records) + self.prob.size), 20, _PATHS))
        for _ in range(-(-_PATHS // size)):
            noise = generator.standard_normal((person.max() + 1, size))[person]
            # For each transition: its events, less its share of those at risk.
            moved = _sums(steps.of_event, self.jumps.weights[event], len(shares)) @ noise[event]
            for origin in np.unique(steps.origin):
                own, weights = (
                    steps.origin == origin,
                    self.jumps.weights * (records.origin == origin),
                )
                moved[own] -= steps.chance[own, None] * sets.sums(noise, weights)[steps.step[own]]
            yield steps.carry(noise.T @ start, moved * shares[:, None])[place].swapaxes(0, 1)


class Greenwood(CurveVariance):
    """Each step adds the covariance of multinomial transitions out of each risk set."""

    def _start(self) -> Floats:
        mix, persons = self.prob[0], np.count_nonzero(self.start_weights)
        return (np.diag(mix) - np.outer(mix, mix)) / (persons or np.inf)

    def variances(self, sums: Floats) -> Floats:
        """Of the probabilities times ``sums`` (states, sums), before any step and after each."""
        cov, scale = self._start(), self.prob[:-1] * self._shares()
        if self.steps.few_states:
            steps = self.steps.matrices()
            return diagonals(propagate_moments(cov, steps, _multinomial(scale, steps)), sums)
        result, identity = (
            np.tile(diagonals(cov[None], sums), (len(self.prob), 1)),
            np.eye(len(cov)),
        )
        for k, origins, rows in self.steps.in_turn():
            cov += cov[:, origins] @ rows
            cov += rows.T @ cov[origins]
            cov += _multinomial(scale[k, origins], identity[origins] + rows)
            result[k + 1] = np.sum(sums * (cov @ sums), axis=0)
        return result.clip(0)

    def variance_of(self, ahead: Floats, gains: Floats) -> Floats:
        """Of valued times, given the two results of `Steps.values_ahead`."""
        step, origin, which = self.steps.risk_sets()
        scale, chance = (self.prob[:-1] * self._shares())[step, origin], self.steps.chance
        means = _sums(which, chance, len(step)) @ gains
        added = (scale[which] * chance) @ gains**2 - scale @ means**2
        return (np.sum(ahead * (self._start() @ ahead), axis=0) + added).clip(0)


def _multinomial(scale: Floats, chances: Floats) -> Floats:
    """The sum of each row's covariance times its scale. Leading axes are batches."""
    flows = scale[..., None] * chances
    added = -flows.swapaxes(-1, -2) @ chances
    np.einsum("...ii->...i", added)[...] += flows.sum(axis=-2)
    return added


def _sums(group: Ints, weights: Floats, size: int) -> sparse.csr_array:
    """The matrix that takes weighted sums of rows by group."""
    return sparse.csr_array((weights, (group, np.arange(len(group)))), shape=(size, len(group)))


class CurveJackknife(CurveVariance):
    """The sum over persons of their squared influence, as `Jackknife` describes it."""

    def _event_sizes(self) -> Floats:
        """The probability that each event carries from its origin to its destination."""
        steps, event = self.steps, self.jumps.records.event
        return self.jumps.weights[event] * self._shares()[steps.step, steps.origin][steps.of_event]

    def variances(self, sums: Floats) -> Floats:
        """Of the probabilities times ``sums`` (states, sums), before any step and after each."""
        if not self.steps.few_states:
            return self._in_turn(sums)
        jumps, records, steps = self.jumps, self.jumps.records, self.steps.matrices()
        unit, event = np.eye(self.steps.size), records.event
        occupied, risk_set = np.unique(records.origin, return_inverse=True)
        at_event = np.zeros((len(records), len(unit)))
        direction = unit[records.target[event]] - unit[records.origin[event]]
        at_event[event] = self._event_sizes()[:, None] * direction
        return Jackknife(
            steps,
            compensator=(-self._shares()[:, :, None] * generator(steps))[:, occupied],
            person=records.person,
            risk_set=risk_set,
            weights=jumps.weights,
            first=jumps.sets.first,
            stop=jumps.sets.stop,
            initial=self.start_weights[:, None] * (unit[records.origin] - self.prob[0]),
            at_event=at_event,
        ).variances(sums)

    def _in_turn(self, sums: Floats) -> Floats:
        """A person is a column: the influence on each state, over the weight at risk in each.

        Those whom a block does not change all take its product, which the identity collects, and
        a square root of their second moments stands in for them.
        """
        records, size, shares = self.jumps.records, self.steps.size, self._shares()
        person = np.unique(records.person, return_inverse=True)[1]
        first, who, row, change = self._changes(person)
        persons = np.zeros((2 * size, person.max() + 1))
        np.add.at(persons, (records.origin, person), self.start_weights)
        persons[:size] -= np.outer(self.prob[0], persons.sum(axis=0))
        persons[row[: first[1]], who[: first[1]]] += change[: first[1]]
        result = np.tile(np.sum((sums.T @ persons[:size]) ** 2, axis=1), (len(self.prob), 1))
        steps, column = self.steps.in_turn(), np.zeros(persons.shape[1], dtype=np.intp)
        while block := list(islice(steps, _BLOCK)):
            changed = np.unique(who[first[block[0][0] + 1] : first[block[-1][0] + 2]])
            column[changed], own = np.arange(len(changed)), persons[:, changed]
            persons[:, changed] = 0.0
            squares, axes = np.linalg.eigh(persons @ persons.T)
            work = np.hstack([own, axes * np.sqrt(squares.clip(0)), np.eye(2 * size)])
            for k, origins, rows in block:
                touched, now = np.flatnonzero(rows.any(axis=0)), slice(first[k + 1], first[k + 2])
                flows = work[origins] - shares[k, origins, None] * work[size + origins]
                work[touched] += rows[:, touched].T @ flows
                work[row[now], column[who[now]]] += change[now]
                result[k + 1] = result[k]
                moved = np.flatnonzero(sums[touched].any(axis=0))
                read = np.flatnonzero(sums[:, moved].any(axis=1))
                influence = sums[np.ix_(read, moved)].T @ work[read, : -2 * size]
                result[k + 1, moved] = np.square(influence).sum(axis=1)
            persons[:size] = work[:size, -2 * size :] @ persons
            persons[:, changed] = work[:, : len(changed)]
        return result

    def _changes(self, person: Ints) -> tuple[Ints, Ints, Ints, Floats]:
        """The net changes to the persons' columns, before any step and after each.

        They are given as where each step's changes begin, and their persons, rows and amounts.
        """
        records, sets, weights = self.jumps.records, self.jumps.sets, self.jumps.weights
        size, event, sizes = self.steps.size, records.event, self._event_sizes()
        cell = person * 2 * size
        parts = [
            (sets.first, cell + size + records.origin, weights),
            (sets.stop, cell + size + records.origin, -weights),
            (sets.stop[event], (cell + records.target)[event], sizes),
            (sets.stop[event], (cell + records.origin)[event], -sizes),
        ]
        place, cell, change = map(np.concatenate, zip(*parts, strict=True))
        net = sparse.csr_array((change, (place, cell)), shape=(len(self.prob), cell.max() + 1))
        net.eliminate_zeros()
        return net.indptr, *np.divmod(net.indices, 2 * size), net.data

    def variance_of(self, ahead: Floats, gains: Floats) -> Floats:
        """Of valued times, given the two results of `Steps.values_ahead`."""
        steps, records, sets = self.steps, self.jumps.records, self.jumps.sets
        # In the order of origin and then step, a record is at risk of one run of transitions.
        order = np.argsort(steps.origin, kind="stable")
        keys = (steps.origin * steps.count + steps.step)[order]
        flows = self._shares()[steps.step, steps.origin] * steps.chance
        first, stop = np.searchsorted(keys, records.origin * steps.count + [sets.first, sets.stop])
        sizes, variances = self._event_sizes(), []
        for start, gain in zip(ahead.T, gains.T, strict=True):
            expected = np.append(0.0, np.cumsum((flows * gain)[order]))
            influence = self.start_weights * (start[records.origin] - self.prob[0] @ start)
            influence -= self.jumps.weights * (expected[stop] - expected[first])
            influence[records.event] += sizes * gain[steps.of_event]
            variances.append(np.sum(np.bincount(records.person, influence) ** 2))
        return np.array(variances)
