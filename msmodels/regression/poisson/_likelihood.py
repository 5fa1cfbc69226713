"""The Poisson likelihood, as a sum over chunks of persons.

It is the sum of the log rates at the events, less the integral of the rate over follow-up. A
split fit takes each record's rate at its start; an exact fit uses quadrature. A chunk's share
depends on nothing but the chunk and the plan, so the sum is the same wherever the shares are
computed, and whether or not a chunk's design was kept from the pass before.
"""

import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.sparse import csr_array, vstack
from scipy.special import expit

from msmodels.numerics._arrays import Floats
from msmodels.numerics.inference._newton import Evaluation
from msmodels.numerics.parallel._chunks import Executor, Sent, map_chunks, one_blas_thread
from msmodels.regression.base._sample import WeightedRecords, spread
from msmodels.regression.poisson._block import Block, placing
from msmodels.regression.poisson._cells import Cells
from msmodels.regression.poisson._fitted import Link
from msmodels.regression.poisson._population import PopulationRecords
from msmodels.regression.poisson._predictor import BLOCK, Predictor
from msmodels.regression.poisson._quadrature import Accuracy, Mesh, audit, build_mesh

#: Bytes of design kept between passes, and as many of meshes. The rest is computed again.
_KEPT_BYTES = 256 * 2**20
_AUDITED_PANELS = 4000

#: Whole persons' records, or a function that loads them wherever it is called.
Chunk = WeightedRecords | Callable[[], WeightedRecords]


@dataclass(frozen=True)
class Plan:
    """All that a worker needs, besides a chunk."""

    predictor: Predictor
    link: Link
    #: None if no term is time-varying.
    accuracy: Accuracy | None = None
    #: An additive rate below this counts as 0.
    floor: float = 0.0
    #: If given, these take the place of a mesh.
    cells: Cells | None = None


class _Events(NamedTuple):
    block: Block
    #: At each event, the population's rate that the model's own is added to.
    background: Floats | None = None
    #: What a population's rates add to the chunk's log-likelihood, whatever the coefficients.
    known_llf: float = 0.0

    def shares(self, coef: Floats) -> Floats | float:
        """The chance that each is due to the model's own rate."""
        if self.background is None:
            return 1.0
        return expit(self.block.predictor(coef) - np.log(self.background))


class _Allowance:
    def __init__(self) -> None:
        self._left, self._lock = _KEPT_BYTES, threading.Lock()

    def grants(self, size: int) -> bool:
        with self._lock:
            granted = size <= self._left
            self._left -= size * granted
        return granted


@dataclass
class _Task:
    """A chunk, with what has been kept of it. Its mesh travels to workers, its blocks do not."""

    chunk: Chunk
    mesh: Mesh | None = None
    allowance: _Allowance | None = None
    _events: _Events | None = None
    _at_risk: list[Block] | None = None

    def __reduce__(self) -> tuple[type["_Task"], tuple[Chunk, Mesh | None]]:
        return _Task, (self.chunk, self.mesh)

    def load(self, plan: Plan) -> tuple[WeightedRecords, Mesh | None]:
        records = self.chunk() if callable(self.chunk) else self.chunk
        if plan.accuracy is not None and plan.cells is None and self.mesh is None:
            self.mesh = build_mesh(plan.predictor, records, plan.accuracy)
        return records, self.mesh

    def blocks(self, plan: Plan) -> tuple[_Events, Iterator[Block]]:
        """The events, and the moments at risk."""
        if self._events is not None and self._at_risk is not None:
            return self._events, iter(self._at_risk)
        (records, mesh), predictor = self.load(plan), plan.predictor
        events = self._events or _events(predictor, records)
        if self._events is None and self._may_keep(plan, len(events.block.weights)):
            self._events = events
        if plan.cells is not None:
            return events, plan.cells.blocks(records)
        at_risk = _at_risk(predictor, records, mesh)
        if self._events and self._may_keep(plan, len(records) if mesh is None else mesh.size):
            self._at_risk = list(at_risk)
            return events, iter(self._at_risk)
        return events, at_risk

    def _may_keep(self, plan: Plan, moments: int) -> bool:
        numbers = (
            len(plan.predictor.dense)
            + 2
            + 2 * sum(t.is_sparse for t in plan.predictor.design.terms)
        )
        return self.allowance is not None and self.allowance.grants(8 * numbers * moments)


Argument = TypeVar("Argument")
Share = TypeVar("Share")
#: What is computed from each chunk.
Work = Callable[[_Task, Plan, Argument], Share]


def _events(predictor: Predictor, records: WeightedRecords) -> _Events:
    ended = records.take(np.flatnonzero(records.event))
    block = predictor.at(ended, np.arange(len(ended)), ended.duration, ended.weights)
    if not isinstance(records, PopulationRecords):
        return _Events(block)
    background = None if records.background is None else records.background[records.event]
    return _Events(block, background, float(records.weights @ records.known_llf))


def _at_risk(predictor: Predictor, records: WeightedRecords, mesh: Mesh | None) -> Iterator[Block]:
    if mesh is None:
        for start in range(0, len(records), 2 * BLOCK):
            part = records.take(slice(start, start + 2 * BLOCK))
            every = np.arange(len(part))
            yield predictor.at(part, every, np.zeros(len(part)), part.weights * part.duration)
        return
    for owner, elapsed, weights in mesh.blocks():
        yield predictor.at(records, owner, elapsed, weights * records.weights.take(owner))


class PoissonLikelihood:
    """Sums over the chunks. Coefficients are those of the predictor's rows."""

    def __init__(
        self, plan: Plan, chunks: Sequence[Chunk], executor: Executor | None = None
    ) -> None:
        self.plan, self._executor = plan, executor
        self._sent: Sent = {}
        self._for_meshes, for_blocks = _Allowance(), _Allowance()
        self._tasks = [_Task(chunk, allowance=for_blocks) for chunk in chunks]

    def evaluate(self, params: Floats, barrier: float = 0.0) -> Evaluation:
        """The log-likelihood, score and information.

        ``barrier`` adds so many imaginary events at each node, to keep an additive rate positive.
        """
        if self.plan.link.multiplicative:
            llf, score, complete, missing = self.in_parts(params)
            return llf, score, complete - missing
        work = partial(_additive, barrier=barrier)
        llf, score, information = self._sum(work, np.append(params, 1.0))
        return llf, score[:-1], information[:-1, :-1]

    def in_parts(self, params: Floats) -> tuple[float, Floats, Floats, Floats]:
        """For the log link, with the information as a difference.

        The second part is what is missing because events may be due to a background.
        """
        llf, score, complete, missing = self._sum(_log_linear, np.append(params, 1.0))
        return (
            llf,
            score[:-1],
            complete[:-1, :-1],
            missing[:-1, :-1] if np.ndim(missing) else missing,
        )

    def expected_information(self, params: Floats) -> tuple[Floats, float, int]:
        """For the identity link. Also the log-likelihood, and how many rates are about 0."""
        information, llf, zeros = self._sum(_expected, np.append(params, 1.0))
        return information[:-1, :-1], llf, zeros

    def cluster_scores(self, params: Floats) -> Iterator[Floats | csr_array]:
        return self._shares(_person_scores, np.append(params, 1.0))

    def expected(self, params: Floats) -> Iterator[Floats]:
        """Each person's expected events, a chunk at a time."""
        return self._shares(_person_expected, np.append(params, 1.0))

    def null(self) -> float | None:
        """The log-likelihood of a split fit with only an intercept, if that has a closed form."""
        if self.plan.predictor.timescales:
            return None
        events, at_events, exposure, offsets = self._sum(_null, None)
        if np.isnan(at_events) or (offsets and not self.plan.link.multiplicative):
            return None
        return float(events * (np.log(events / exposure) - 1) + at_events)

    def error(self, accuracy: Accuracy) -> float:
        """The relative error of the quadrature for this integrand, from a sample of panels."""
        work = partial(_audit, panels=max(_AUDITED_PANELS // len(self._tasks), 500))
        error, total = self._sum(work, accuracy)
        return error / total if 0 < total < np.inf else np.inf

    def _sum(self, work: Work[Argument, Share], argument: Argument) -> Share:
        """The chunks' shares, which are tuples, added up item by item."""
        return reduce(_add, self._shares(work, argument))

    def _shares(self, work: Work[Argument, Share], argument: Argument) -> Iterator[Share]:
        run = partial(_run, work, self.plan, argument)
        many = len(self._tasks) > 2
        answers = map_chunks(
            run, self._tasks, self._executor, threads=many, label="Fitting", sent=self._sent
        )
        for (share, mesh), task in zip(answers, self._tasks, strict=True):
            if mesh is not None:
                task.mesh = mesh if self._for_meshes.grants(25 * len(mesh.owner)) else None
            yield share


def _add(total: Share, share: Share) -> Share:
    return tuple(a + b for a, b in zip(total, share, strict=True))  # type: ignore[call-overload,return-value]


def _run(
    work: Work[Argument, Share], plan: Plan, argument: Argument, task: _Task
) -> tuple[Share, Mesh | None]:
    """A chunk's share, and its mesh if that had to be built."""
    had_mesh = task.mesh is not None
    with one_blas_thread(), np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        return work(task, plan, argument), None if had_mesh else task.mesh


def _log_linear(task: _Task, plan: Plan, coef: Floats) -> tuple[float, Floats, Floats, Floats]:
    (events, at_risk), information = task.blocks(plan), np.zeros((len(coef), len(coef)))
    ended, shares, missing = events.block, events.shares(coef), np.zeros(())
    score = ended.total(ended.weights * shares)
    if events.background is None:
        llf = score @ coef
    else:
        llf = ended.weights @ np.logaddexp(ended.predictor(coef), np.log(events.background))
        missing = np.zeros_like(information)
        ended.add_products(ended.weights * shares * (1 - shares), missing)
    for block in at_risk:
        expected = np.exp(block.predictor(coef)) * block.weights
        llf -= expected.sum()
        score -= block.total(expected)
        block.add_products(expected, information)
    return float(llf + events.known_llf), score, information, missing


def _additive(task: _Task, plan: Plan, coef: Floats, barrier: float) -> Evaluation:
    (events, *_), at_risk = task.blocks(plan)
    rate, information = events.predictor(coef), np.zeros((len(coef), len(coef)))
    llf, score = events.weights @ np.log(rate), events.total(events.weights / rate)
    events.add_products(events.weights / rate**2, information)
    for block in at_risk:
        rate = block.predictor(coef)
        # A rate that is 0 whatever the coefficients, as at a dose of 0, needs no barrier.
        divisor = np.where(rate == 0, 1.0, rate)
        imaginary = barrier * (rate != 0)
        llf += imaginary @ np.log(divisor) - block.weights @ rate
        score += block.total(imaginary / divisor - block.weights)
        block.add_products(imaginary / divisor**2, information)
    return float(llf), score, information


def _expected(task: _Task, plan: Plan, coef: Floats) -> tuple[Floats, float, int]:
    (events, *_), at_risk = task.blocks(plan)
    llf = events.weights @ np.log(events.predictor(coef))
    information, zeros = np.zeros((len(coef), len(coef))), 0
    for block in at_risk:
        rate = block.predictor(coef)
        llf -= block.weights @ rate
        block.add_products(np.where(rate > 0, block.weights / rate, 0), information)
        zeros += int(((rate > 0) & (rate < plan.floor)).sum())
    return information, float(llf), zeros


def _person_scores(task: _Task, plan: Plan, coef: Floats) -> Floats | csr_array:
    (events, at_risk), link = task.blocks(plan), plan.link
    ended, shares = events.block, events.shares(coef)
    sums = [ended.by_person(ended.weights * shares * link.log_slope(ended.predictor(coef)))]
    sums += [b.by_person(-b.weights * link.slope(b.predictor(coef))) for b in at_risk]
    parts, owners = zip(*sums, strict=True)
    rows = vstack(parts, "csr") if isinstance(parts[0], csr_array) else np.vstack(parts)
    persons = np.concatenate(owners)
    persons = persons - persons.min(initial=np.iinfo(persons.dtype).max)
    return (placing(persons, persons.max(initial=0) + 1).T @ rows)[:, :-1]


def _person_expected(task: _Task, plan: Plan, coef: Floats) -> Floats:
    records = task.load(plan)[0]
    persons = records.person
    total = np.zeros(persons[-1] - persons[0] + 1)
    if isinstance(records, PopulationRecords) and records.background is not None:
        np.subtract.at(total, persons - persons[0], records.weights * records.known_llf)
    for block in task.blocks(plan)[1]:
        expected = plan.link.rate(block.predictor(coef)) * block.weights
        owners = np.resize(block.persons, len(expected)) - persons[0]
        np.add.at(total, owners, expected)
    return total


def _null(task: _Task, plan: Plan, _: None) -> tuple[float, float, float, int]:
    records = task.load(plan)[0]
    offset, weights = plan.predictor.offset_at_starts(records), records.weights
    events = weights * records.event
    exposure = (weights * records.duration) @ np.exp(offset)
    at_events = events @ offset
    if isinstance(records, PopulationRecords):  # With a background there is no closed form.
        at_events += weights @ records.known_llf if records.background is None else np.nan
    return events.sum(), float(at_events), float(exposure), int(np.count_nonzero(offset))


def _audit(task: _Task, plan: Plan, accuracy: Accuracy, panels: int) -> tuple[float, float]:
    records, mesh = task.load(plan)
    if mesh is None:
        return 0.0, 0.0
    if len(mesh.owner) > panels:
        mesh = mesh.take(spread(panels, len(mesh.owner)).astype(np.intp))
    used, owner = np.unique(mesh.owner, return_inverse=True)
    return audit(plan.predictor, records.take(used), replace(mesh, owner=owner), accuracy)
