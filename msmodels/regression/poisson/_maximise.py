"""Maximising the Poisson likelihood: first on a small pilot sample, then on all the chunks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.sparse import csr_array

from msmodels._messages import some, warn
from msmodels.errors import MsmodelsError
from msmodels.numerics._arrays import Bools, Floats
from msmodels.numerics.inference._newton import Evaluation, Solution, maximise
from msmodels.numerics.inference._sandwich import sandwich
from msmodels.numerics.parallel._chunks import Executor, one_blas_thread
from msmodels.regression.base._model import meat_of
from msmodels.regression.base._options import MAXITER, Newton
from msmodels.regression.base._sample import GOLDEN, WeightedRecords, spread
from msmodels.regression.poisson._anchored import Anchored, Evaluate
from msmodels.regression.poisson._cells import Cells
from msmodels.regression.poisson._excess import NO_EXCESS, climbing_information
from msmodels.regression.poisson._fitted import Link
from msmodels.regression.poisson._likelihood import Chunk, Plan, PoissonLikelihood
from msmodels.regression.poisson._penalty import Penalty, balanced, penalties, reml, square_root
from msmodels.regression.poisson._population import PopulationRecords
from msmodels.regression.poisson._predictor import Predictor, better_conditioned
from msmodels.regression.poisson._quadrature import Accuracy

#: Relative errors of quadrature: aimed at in the pilot and in the fit, and accepted in the fit.
_PILOT_ERROR, _ERROR, _ACCEPTED = 1e-3, 1e-7, 1e-7
_MESHES = 4
_SMOOTHING_ROUNDS = 30
_TYPICAL_ROWS = 1000
#: From so many records on, a pass over them costs more than the means to shorten or spare it.
MANY = 30_000
#: The events for each coefficient with which a pilot estimates sparse terms.
_EVENTS_EACH = 20
#: For an additive rate: imaginary events at each node, by stages.
_BARRIERS = 10.0 ** -np.arange(2, 12)


@dataclass(frozen=True)
class Maximum:
    """A solution in the design's coefficients, with the log-likelihood free of any penalty."""

    solution: Solution
    #: Gives the covariance clustered by person, or that from other clusters' scores.
    clustered: Callable[[Floats | csr_array | None], Floats]
    #: Each coefficient's share of the effective degrees of freedom, if any are penalised.
    edf: Floats | None
    #: The estimated relative error of the quadrature.
    error: float
    #: Whether an additive rate reaches its bound of 0 somewhere.
    at_zero: bool
    #: Of a split fit with only an intercept and the offset.
    null_llf: float | None
    #: With which the likelihood was computed.
    plan: Plan


@dataclass(frozen=True)
class _Estimate:
    solution: Solution
    penalty: Floats
    log_weights: Floats
    at_zero: bool = False

    @property
    def is_safe_start(self) -> bool:
        """Whether it is a safe start: infinite estimates are recognised only on the way out."""
        return self.solution.converged and not self.solution.unbounded.any()


def search_for(
    predictor: Predictor, link: Link, pilot: WeightedRecords, unit: float, records: int
) -> "Search":
    """``pilot`` is a weighted sample of so many ``records``; ``unit``, an event's mean weight."""
    method = Search if link.multiplicative else _AdditiveSearch
    if isinstance(pilot, PopulationRecords) and pilot.background is not None:
        method = _ExcessSearch
    with one_blas_thread():
        return method(predictor, link, pilot, unit, records >= MANY)


class Search:
    """The search for a log-linear rate.

    ``rows`` holds the predictor at typical moments, from which scales and a start are taken.
    """

    def __init__(
        self, predictor: Predictor, link: Link, pilot: WeightedRecords, unit: float, many: bool
    ) -> None:
        self.link, self.pilot, self.unit, self.many = link, pilot, unit, many
        #: The pilot's likelihood, if it can stand in for the whole.
        self.sample: PoissonLikelihood | None = None
        owner = spread(_TYPICAL_ROWS, len(pilot)).astype(np.intp)
        shares = 0.05 + 0.9 * (np.arange(len(owner)) * 2**0.5 % 1)
        self.rows = predictor.at(pilot, owner, pilot.duration[owner] * shares, shares).design()
        replaced = better_conditioned(self.rows[:-1], predictor.dense[:-1])
        self.predictor = replace(predictor, replaced=replaced)
        self.exposure = (pilot.weights * pilot.duration)[owner] * len(pilot) / len(owner)
        self.events = float(pilot.weights[pilot.event].sum())
        self.rate = self.events / float(pilot.weights @ pilot.duration)
        self.start = self._constant_rate()
        self.penalties = self._penalties()
        self.newton = Newton()

    def plan_at(self, params: Floats, known: Plan | None) -> Plan:
        """A plan that is accurate at the design's ``params``: the ``known`` one, if that is."""
        own = self.predictor.inverse @ params
        if known is not None:
            if known.accuracy is None or known.accuracy.ends:
                return known
            if self._error(PoissonLikelihood(known, [self.pilot]), own, _ERROR) <= 10 * _ACCEPTED:
                return known
        return self._plan(own if self.link.multiplicative else None, _ERROR)

    def run(self, chunks: Sequence[Chunk], executor: Executor | None, newton: Newton) -> Maximum:
        if newton.start is not None:
            newton = replace(newton, start=self.predictor.inverse @ newton.start)
        self.newton = newton
        with one_blas_thread():
            return self._run(chunks, executor)

    def _error(self, likelihood: PoissonLikelihood, params: Floats, aim: float) -> float:
        if self.predictor.only_steps:
            return 0.0
        if likelihood.plan.cells is not None:
            return likelihood.plan.cells.audit(self.pilot, params)
        return likelihood.error(self._accuracy(params, aim))

    def _run(self, chunks: Sequence[Chunk], executor: Executor | None) -> Maximum:
        best = self._rough(chunks) if self.newton.start is None else None
        error, aim = 0.0, _ERROR
        reliable = best is not None and best.solution.converged
        for _ in range(_MESHES):
            guess = best.solution.params if best and reliable else None
            likelihood = PoissonLikelihood(self._plan(guess, aim), chunks, executor)
            best = self._fit(likelihood, best)
            if likelihood.plan.accuracy is None or likelihood.plan.accuracy.ends:
                break
            error = self._error(likelihood, best.solution.params, aim)
            if error <= _ACCEPTED or not best.solution.converged:
                break
            aim, reliable = aim / (10 if reliable else 1), True
        else:
            varying = some(term.name for term in self.predictor.varying)
            warn(
                f"The rate could be integrated only to a relative error of {error:.1g}, because "
                f"of {varying}. Smooth that term, or split the records where it steps."
            )
        assert best is not None
        return self._in_design_terms(best, likelihood, error)

    def _rough(self, chunks: Sequence[Chunk]) -> _Estimate | None:
        """A start, and the rate for which to build the mesh, if either is worth its cost."""
        is_all = len(chunks) == 1 and not callable(chunks[0]) and len(chunks[0]) == len(self.pilot)
        if self.predictor.only_steps and (is_all or (self.predictor.varying and not self.many)):
            return None
        likelihood = PoissonLikelihood(self._plan(None, _PILOT_ERROR), [self.pilot])
        log_weights, sparse = np.zeros(len(self.penalties)), self.predictor.design.is_sparse
        if sparse.any() and self.pilot.event.sum() < _EVENTS_EACH * len(sparse):
            root = np.sqrt(self.unit) * square_root(self.penalties, log_weights, len(sparse))
            rest = partial(_among, self._objective(likelihood, root), ~sparse, self.start)
            solution, params = (
                maximise(rest, self.start[~sparse], unit=self.unit),
                self.start.copy(),
            )
            params[~sparse] = solution.params
            return _Estimate(replace(solution, params=params), root.T @ root, log_weights)
        found = self._maximise(likelihood, self.start, log_weights)
        self.sample = likelihood if self.many and found.is_safe_start else None
        return found

    def _plan(self, params: Floats | None, error: float) -> Plan:
        accuracy = self._accuracy(params, error) if self.predictor.varying else None
        cells = None
        if self.many and self.link.multiplicative and accuracy and accuracy.coef is not None:
            # Cells only centre the columns, before their cross-products are taken.
            centred = self.rows[:-1] - self.rows[:-1].mean(axis=1, keepdims=True)
            if not better_conditioned(centred, self.predictor.dense[:-1]):
                cells = Cells.of(self.predictor, self.rows, accuracy.coef, error)
        return Plan(self.predictor, self.link, accuracy, 1e-5 * self.rate, cells)

    def _accuracy(self, params: Floats | None, error: float) -> Accuracy:
        varying = np.zeros(len(self.rows), dtype=bool)
        for place in self.predictor.varying.values():
            varying[place] = True
        number, sd = np.arange(len(varying)), self.rows.std(axis=1)
        sd = np.where(sd > 1e-9 * np.abs(self.rows).max(axis=1), sd, 1.0)
        mix = varying * (-1.0) ** number * (1 + number * GOLDEN % 1) / sd / np.sqrt(varying.sum())
        coef = None if params is None else np.append(self.predictor.basis @ params, 1.0)
        per_record = self.events / self.pilot.weights.sum()
        scale = per_record / self.rate if coef is None else per_record
        centre = float(mix @ self.rows.mean(axis=1))
        return Accuracy(coef, mix, centre, scale, error, ends=not self.link.multiplicative)

    def _intercept(self) -> float:
        offset = self.rows[-1]
        mean = self.exposure @ np.exp(offset - offset.max()) / (self.exposure.sum() or 1.0)
        return np.log(self.rate / (mean or 1.0)) - offset.max()

    def _information_weights(self) -> Floats:
        """The information on the predictor at each typical moment, at the overall rate."""
        return self.exposure * self.rate

    def _constant_rate(self) -> Floats:
        """Coefficients that give the overall rate, as nearly as the terms allow."""
        level, offset = self._intercept(), self.rows[-1]
        names = self.predictor.design.names
        if "Intercept" in names:
            raw = level * (np.arange(len(names)) == names.index("Intercept"))
            return np.linalg.solve(self.predictor.basis, raw)
        columns = self.rows[:-1].T @ self.predictor.basis
        sizes = np.linalg.norm(columns, axis=0) + np.finfo(float).tiny
        start = np.linalg.lstsq(columns / sizes, np.full(len(offset), level), 1e-9)[0] / sizes
        for term in self.predictor.design.terms:
            if term.is_sparse and (seen := columns[:, term.slice].any(axis=0)).any():
                start[term.slice][~seen] = np.median(start[term.slice][seen])
        return start

    def _penalties(self) -> list[Penalty]:
        found = penalties(self.predictor.design)
        if not found:
            return found
        rows, basis = self.rows[:-1], self.predictor.basis
        weights = self._information_weights()
        found = balanced(found, (rows * weights) @ rows.T / self.unit)
        return [Penalty(basis.T @ p.matrix @ basis, p.rank) for p in found]

    def _fit(self, likelihood: PoissonLikelihood, known: _Estimate | None) -> _Estimate:
        """Maximise; with penalties, in turn with choosing their weights."""
        log_weights = np.zeros(len(self.penalties)) if known is None else known.log_weights
        edf = np.full(len(self.start), np.inf)
        anchored = None
        if self.sample is not None and self.newton.is_default:
            rows = self.predictor.basis.T @ self.rows[:-1]
            anchored = Anchored(likelihood.evaluate, self.sample.evaluate, rows)
        for number in range(_SMOOTHING_ROUNDS):
            start = known.solution.params if known and known.is_safe_start else self.start
            known = self._maximise(likelihood, start, log_weights, anchored)
            solution, penalty = known.solution, known.penalty
            before, edf = edf, _edf(solution, penalty)
            if not self.penalties or not solution.converged or np.abs(edf - before).sum() < 1e-3:
                return known
            information = self._concave(solution.information, penalty) / self.unit
            free = np.diag(solution.cov) > 0
            target = information @ np.where(free, solution.params, 0)
            # Each of two maxima may look the higher from the other, so the search for more ends.
            plain, search = information - penalty / self.unit, number < _SMOOTHING_ROUNDS // 3
            log_weights = reml(self.penalties, log_weights, plain, target, free, search)
        assert known is not None
        warn("The smoothness of the Ps terms did not settle. Give them fewer knots, or use Ns.")
        return known

    def _maximise(
        self,
        likelihood: PoissonLikelihood,
        start: Floats,
        log_weights: Floats,
        anchored: Anchored | None = None,
    ) -> _Estimate:
        root = np.sqrt(self.unit) * square_root(self.penalties, log_weights, len(start))

        def penalised(evaluate: Evaluate) -> Evaluate:
            return partial(_penalised, evaluate, root)

        solution = anchored.maximise(penalised, start, self.unit) if anchored else None
        solution = solution or self._from(start).maximise(
            self._objective(likelihood, root), start, self.unit
        )
        llf = solution.llf + float(np.square(root @ solution.params).sum()) / 2
        return _Estimate(replace(solution, llf=llf), root.T @ root, log_weights)

    def _concave(self, information: Floats, penalty: Floats) -> Floats:
        """The penalised information, such that any lighter penalty still leaves a maximum."""
        return information

    def _objective(self, likelihood: PoissonLikelihood, root: Floats) -> Evaluate:
        """What Newton's method climbs."""
        return partial(_penalised, likelihood.evaluate, root)

    def _from(self, start: Floats) -> Newton:
        """The user's start serves only until there is an estimate to go on from."""
        return self.newton if start is self.start else replace(self.newton, start=None)

    def _in_design_terms(
        self, best: _Estimate, likelihood: PoissonLikelihood, error: float
    ) -> Maximum:
        solution, basis = best.solution, self.predictor.basis

        def clustered(scores: Floats | csr_array | None) -> Floats:
            chunks = (
                likelihood.cluster_scores(solution.params)
                if scores is None
                else [scores @ csr_array(basis)]
            )
            meat = meat_of(chunks, len(basis)) + self.unit * best.penalty
            return basis @ sandwich(solution.cov, meat) @ basis.T

        not_estimable = basis @ solution.not_estimable
        sizes = np.abs(not_estimable) * np.abs(self.rows[:-1]).max(axis=1)[:, None]
        noise = (sizes < 1e-7 * sizes.max(axis=0, initial=0)) & (solution.not_estimable == 0)
        not_estimable[noise] = 0
        inverse = self.predictor.inverse
        converted = replace(
            solution,
            params=basis @ solution.params,
            information=inverse.T @ solution.information @ inverse,
            cov=basis @ solution.cov @ basis.T,
            not_estimable=not_estimable,
            unbounded=np.count_nonzero(not_estimable[:, solution.aliased.sum() :], axis=1) > 0,
            step=basis @ solution.step,
        )
        edf = _edf(converted, inverse.T @ best.penalty @ inverse) if self.penalties else None
        return Maximum(
            converted, clustered, edf, error, best.at_zero, likelihood.null(), likelihood.plan
        )


class _ExcessSearch(Search):
    """The search for a log-linear excess over a background, whose likelihood is not concave."""

    #: Whether the latest information was the observed one.
    _observed = True

    def _concave(self, information: Floats, penalty: Floats) -> Floats:
        scale = np.sqrt(np.where(np.diag(information) > 0, np.diag(information), 1.0))
        values, vectors = np.linalg.eigh((information - penalty) / np.outer(scale, scale))
        vectors = vectors * scale[:, None]
        return information - 2 * (vectors * values.clip(max=0)) @ vectors.T

    def _objective(self, likelihood: PoissonLikelihood, root: Floats) -> Evaluate:
        rows = self.predictor.basis.T @ self.rows[:-1]
        sizes = rows**2 @ self._information_weights()

        def evaluate(params: Floats) -> Evaluation:
            llf, score, complete, missing = likelihood.in_parts(params)
            llf, score, complete = _penalised(lambda _: (llf, score, complete), root, params)
            matters = params @ rows + self.rows[-1] > np.log(NO_EXCESS * self.rate)
            information, self._observed = climbing_information(
                complete, missing, score, rows[:, matters], sizes
            )
            return llf, score, information

        return evaluate

    def _maximise(
        self,
        likelihood: PoissonLikelihood,
        start: Floats,
        log_weights: Floats,
        anchored: Anchored | None = None,
    ) -> _Estimate:
        found = super()._maximise(likelihood, start, log_weights)
        converged = found.solution.converged and self._observed
        return replace(found, solution=replace(found.solution, converged=converged))


class _AdditiveSearch(Search):
    """The search for an additive rate, which a barrier keeps from falling below 0."""

    def _rough(self, chunks: Sequence[Chunk]) -> None:
        """None: the pilot's estimate may give other records a negative rate."""

    def _intercept(self) -> float:
        return self.rate - min(2 * self.rows[-1].min(), 0)

    def _information_weights(self) -> Floats:
        return self.exposure * (1 / self.rate)

    def _maximise(
        self,
        likelihood: PoissonLikelihood,
        start: Floats,
        log_weights: Floats,
        anchored: Anchored | None = None,
    ) -> _Estimate:
        root = np.sqrt(self.unit) * square_root(self.penalties, log_weights, len(start))
        penalty = root.T @ root
        solution = _maximise_positive(
            partial(_penalised, likelihood.evaluate, root), start, self.unit, self._from(start)
        )
        information, llf, zeros = likelihood.expected_information(solution.params)
        information, free = information + penalty, ~solution.aliased
        cov = np.zeros_like(information)
        cov[np.ix_(free, free)] = np.linalg.inv(information[np.ix_(free, free)])
        # The outermost nodes lie just inside the records: lift the rate at their very ends too.
        lift = 1e-6 * self.start * free * (zeros > 0 and bool(self.predictor.varying))
        params = solution.params + lift
        solution = replace(solution, params=params, llf=llf, information=information, cov=cov)
        return _Estimate(solution, penalty, log_weights, at_zero=zeros > 0)


def _penalised(
    evaluate: Callable[..., Evaluation], root: Floats, params: Floats, **barrier: float
) -> Evaluation:
    """The likelihood less half the square of ``root @ params``."""
    llf, score, information = evaluate(params, **barrier)
    if not len(root):
        return llf, score, information
    bends = root @ params
    return llf - float(bends @ bends) / 2, score - bends @ root, information + root.T @ root


def _edf(solution: Solution, penalty: Floats) -> Floats:
    return ~solution.aliased - np.einsum("ij,ji->i", solution.cov, penalty)


def _maximise_positive(
    evaluate: Callable[..., Evaluation], start: Floats, unit: float, newton: Newton
) -> Solution:
    """Follow the maximum as a barrier against negative rates is taken away."""
    stages = [partial(evaluate, barrier=share * unit) for share in _BARRIERS]
    if not np.isfinite(stages[0](start)[0]):
        raise MsmodelsError(
            "No coefficients were found to start from that make the additive rate positive "
            "in all records. Give the formula an intercept, or look for a negative offset."
        )
    solution = newton.maximise(stages[0], start, unit)
    if not solution.converged and newton.maxiter < MAXITER:
        return solution
    free, params = ~solution.aliased, solution.params.copy()
    for share, stage in zip(_BARRIERS, stages, strict=True):
        params[free], converged = _centre(
            partial(_among, stage, free, 0 * params), params[free], share * unit
        )
    return replace(
        solution,
        params=params,
        converged=converged,
        unbounded=np.zeros_like(free),
        not_estimable=solution.not_estimable[:, : (~free).sum()],
    )


def _among(
    evaluate: Callable[[Floats], Evaluation], free: Bools, held: Floats, part: Floats
) -> Evaluation:
    params = held.copy()
    params[free] = part
    llf, score, information = evaluate(params)
    return llf, score[free], information[np.ix_(free, free)]


def _centre(
    evaluate: Callable[[Floats], Evaluation], params: Floats, barrier: float
) -> tuple[Floats, bool]:
    """Newton's method against a barrier, where a vast information does not mean aliasing."""
    llf, score, information = evaluate(params)
    for _ in range(100):
        scale = np.diag(information) ** -0.5
        step = (
            scale * np.linalg.lstsq(information * np.outer(scale, scale), score * scale, 1e-15)[0]
        )
        if step @ score < 0.1 * barrier:
            return params + step, True
        for length in 0.5 ** np.arange(40):
            trial = evaluate(params + length * step)
            if trial[0] >= llf - 1e-13 * abs(llf):
                break
        else:
            break
        params, (llf, score, information) = params + length * step, trial
    return params, False
