"""Maximise the panel likelihood, which is not concave, from a start that the data suggest.

SciPy's trust-region method comes near the maximum, with steps that change no log rate much.
Newton's method then finishes, and finds what the data do not determine.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, optimize

from msmodels.numerics._arrays import Bools, Floats
from msmodels.numerics.inference._newton import Evaluation, Solution, independent_columns, maximise
from msmodels.regression.base._options import Newton, at_start
from msmodels.regression.panel._likelihood import PanelLikelihood

#: With twice as many intervals, a sample of persons with about this many goes first.
_PILOT = 20_000
#: In root mean square changes of the log rates.
_FIRST_STEP, _LONGEST_STEP = 1.0, 3.0
#: A rate is too high to estimate if it gives so many moves even in the shorter intervals.
_TOO_MANY = 20.0
#: A column is centred if its mean lies so many standard deviations from 0, and it varies at all.
_FAR, _ROUNDING = 30.0, 1e-12
_SHARES = np.array([0.1, 0.5, 0.9])


@dataclass(frozen=True, eq=False)
class Search:
    likelihood: PanelLikelihood
    #: The mean of the design's rows over the time at risk, and of their cross-products.
    centre: Floats
    gram: Floats
    #: For each transition, its crude rate and its events.
    rates: Floats
    events: Floats
    unit: float

    @classmethod
    def of(cls, likelihood: PanelLikelihood, unit: float) -> "Search":
        records, moves, size = likelihood.intervals, likelihood.moves, likelihood.slices[-1].stop
        centre, gram = np.zeros(size), np.zeros((size, size))
        total = records.weights @ records.duration
        for chunk, rows in likelihood.design_rows(_SHARES):
            for x, place in zip(rows, likelihood.slices, strict=True):
                weighted = x * (chunk.weights * chunk.duration / total / len(x))
                centre[place] += weighted.sum(axis=(0, 2))
                gram[place, place] += (weighted @ x.swapaxes(1, 2)).sum(axis=0)
        # A calendar year and its square would pass for aliased with the intercept.
        variance = np.diag(gram) - centre**2
        far = (variance < _FAR**-2 * centre**2) & (variance > _ROUNDING * centre**2)
        intercepts = _intercepts(likelihood)
        far &= intercepts.any(axis=0) & ~intercepts.any(axis=1)
        if far.any() and likelihood.shift is None:
            return cls.of(PanelLikelihood(likelihood.designs, moves, records, centre * far), unit)
        # As if nobody made two moves between visits.
        origin = (records.before / records.before.sum(axis=1)[:, None])[:, moves.origins]
        after = records.after / records.after.sum(axis=1).clip(1)[:, None]
        made = records.exact | (after @ (moves.change + moves.leaves).T == 1)
        events = records.weights @ (origin * made) + unit / 2
        exposure = (records.weights * records.duration) @ origin
        # A state that is never seen is taken to be left about once in an interval.
        exposure += unit * records.duration.mean()
        return cls(likelihood, centre, gram, events / exposure, events, unit)

    def run(self, newton: Newton) -> tuple[Solution, Bools]:
        """The solution, and the transitions that were given up as too fast."""
        if (shift := self.likelihood.shift) is None:
            return self._run(newton)
        to_centred = np.eye(len(shift)) + _intercepts(self.likelihood) * shift
        back = 2 * np.eye(len(shift)) - to_centred
        if newton.start is not None:
            newton = replace(newton, start=to_centred @ newton.start)
        found, too_fast = self._run(newton)
        lost = back @ found.not_estimable
        lost[np.abs(lost) < 1e-6 * (np.abs(back) @ np.abs(found.not_estimable))] = 0
        solution = replace(
            found,
            params=back @ found.params,
            information=to_centred.T @ found.information @ to_centred,
            cov=back @ found.cov @ back.T,
            not_estimable=lost,
            unbounded=np.count_nonzero(lost[:, found.aliased.sum() :], axis=1) > 0,
            step=back @ found.step,
        )
        return solution, too_fast

    @property
    def typical_row(self) -> Floats:
        return self.centre if self.likelihood.shift is None else self.centre + self.likelihood.shift

    def _run(self, newton: Newton) -> tuple[Solution, Bools]:
        evaluate = _remembering(self.likelihood.evaluate)
        yardstick = self.gram * self._by_column(self.events)
        start, used = self._start(), 0
        if newton.start is not None:
            at_start(evaluate, start := newton.start)
        elif (stride := len(self.likelihood.intervals) // _PILOT) > 1 and newton.maxiter:
            whole, records = self.likelihood, self.likelihood.intervals
            sample = records.take(records.person % stride == records.person[0] % stride)
            pilot = PanelLikelihood(whole.designs, whole.moves, sample, whole.shift)
            start = self._approach(_remembering(pilot.evaluate), start, 0.5, newton.maxiter)[0]
        if newton.maxiter:
            start, used = self._approach(evaluate, start, 1e-3, newton.maxiter)
        too_fast = self._too_fast(start)
        left = 0 if too_fast.any() else newton.maxiter - used
        solution = maximise(
            evaluate,
            start,
            unit=self.unit,
            yardstick=yardstick,
            max_iterations=left,
            tol=newton.tol,
        )
        solution = replace(solution, iterations=solution.iterations + used)
        unsound = not solution.converged or solution.unbounded.any()
        if newton.start is not None and unsound and solution.iterations < newton.maxiter:
            return self._run(replace(newton, start=None))  # The user's start may have led astray.
        return solution, too_fast

    def _by_column(self, values: Floats) -> Floats:
        return np.repeat(values, [place.stop - place.start for place in self.likelihood.slices])

    def _whitener(self) -> Floats:
        """As columns, orthonormal changes of the log rates. They leave aliased columns alone."""
        free = independent_columns(self.gram)
        root = linalg.cholesky(self.gram[np.ix_(free, free)])
        return np.eye(len(free))[:, free] @ linalg.solve_triangular(root, np.eye(len(root)))

    def _start(self) -> Floats:
        """Coefficients that give the crude rates, as nearly as the terms allow."""
        basis = self._whitener()
        return basis @ (basis.T @ (self.centre * self._by_column(np.log(self.rates))))

    def _too_fast(self, params: Floats) -> Bools:
        logs = np.array([self.centre[place] @ params[place] for place in self.likelihood.slices])
        return logs > np.log(_TOO_MANY / np.quantile(self.likelihood.intervals.duration, 0.1))

    def _approach(
        self, evaluate: Callable[[Floats], Evaluation], start: Floats, slope: float, most: int
    ) -> tuple[Floats, int]:
        """Climb until the score is below ``slope``. Also give the number of steps."""
        basis = self._whitener()

        def objective(x: Floats) -> Evaluation:
            llf, score, information = evaluate(start + basis @ x)
            if not (np.isfinite(llf) and np.isfinite(information).all()):
                return np.inf, np.ones(len(x)), np.eye(len(x))
            scaled = basis / self.unit
            return -llf / self.unit, -score @ scaled, basis.T @ information @ scaled

        def watch(x: Floats) -> None:
            if self._too_fast(start + basis @ x).any():
                raise StopIteration

        found = optimize.minimize(
            lambda x: objective(x)[:2],
            np.zeros(basis.shape[1]),
            jac=True,
            hess=lambda x: objective(x)[2],
            method="trust-exact",
            callback=watch,
            options={
                "initial_trust_radius": _FIRST_STEP,
                "max_trust_radius": _LONGEST_STEP,
                "gtol": slope,
                "maxiter": most,
            },
        )
        return start + basis @ found.x, found.nit


def _intercepts(likelihood: PanelLikelihood) -> Bools:
    """In the row of each intercept, the columns of its transition."""
    found = np.zeros((likelihood.slices[-1].stop,) * 2, dtype=bool)
    for design, place in zip(likelihood.designs, likelihood.slices, strict=True):
        if "Intercept" in design.names:
            found[place.start + design.names.index("Intercept"), place] = True
    return found


def _remembering(evaluate: Callable[[Floats], Evaluation]) -> Callable[[Floats], Evaluation]:
    """SciPy asks for the value and for the Hessian in separate calls."""
    known: dict[bytes, Evaluation] = {}

    def remembered(params: Floats) -> Evaluation:
        if (key := params.tobytes()) not in known:
            if len(known) > 2:
                del known[next(iter(known))]
            known[key] = evaluate(params)
        return known[key]

    return remembered
