"""Contrasts between predictions, with intervals from errors that the scenarios share."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from msmodels._messages import some, unknown
from msmodels.errors import MsmodelsError
from msmodels.numerics._arrays import Floats, distinct
from msmodels.numerics.parallel._chunks import Executor, Rng
from msmodels.prediction._model import MultiStateModel
from msmodels.prediction._predict import plan
from msmodels.prediction._results import Prediction, as_frame
from msmodels.prediction._runs import PROBABILITY, Columns, Range, Runs, joined
from msmodels.prediction.setup._read import read_population
from msmodels.prediction.setup._study import Population, Request, Study
from msmodels.prediction.setup._totals import Totals, with_infinity
from msmodels.prediction.solver._solve import with_shared_rows
from msmodels.reporting._display import Displayed
from msmodels.reporting._groups import By, Groups, labels

_CONTRASTS = ("difference", "ratio")


def compare_scenarios(
    scenarios: Mapping[Hashable, tuple[MultiStateModel, Any]],
    times: ArrayLike,
    ci: float | None = None,
    *,
    by: By = None,
    weights: ArrayLike | str | None = None,
    draws: int = 1000,
    method: str = "auto",
    rng: Rng = None,
    executor: Executor | None = None,
    n: ArrayLike | str | None = None,
    process: str | None = None,
    variance: str = "draws",
) -> "Comparison":
    """Predict under several scenarios, and contrast each with the first.

    A fit that appears in several scenarios has the same errors in all of them, so the intervals
    are those of the contrasts. If one scenario must be simulated, all are.

    Parameters
    ----------
    scenarios : dict
        Each scenario's name, and its model and start rows. States and groups are matched by label.
    times, ci, by, weights, draws, method, rng, executor, n, process, variance
        As in `MultiStateModel.predict`.

    Returns
    -------
    Comparison

    Examples
    --------
    >>> import msmodels as ms
    >>> usual = ms.MultiStateModel({"Alive": {"Dead": 0.2}})
    >>> treated = ms.MultiStateModel({"Alive": {"Dead": 0.1}})
    >>> both = {"usual": (usual, "Alive"), "treated": (treated, "Alive")}
    >>> ms.compare_scenarios(both, times=5).difference.round(4)
                         estimate
    scenario time state
    treated  5.0  Alive    0.2387
                  Dead    -0.2387
    """
    request = Request(times, by, weights, ci, draws, method, rng, n, process, variance)
    studies = with_shared_rows(plan(_read(scenarios, request), request))
    runs = [Runs(_same_states(k, x, studies[0])) for k, x in zip(scenarios, studies, strict=True)]
    probs: list[list[Columns]] = [[] for _ in runs]
    contrasts: dict[str, list[Columns]] = {contrast: [] for contrast in _CONTRASTS}
    for batch in zip(*(one.totals(executor=executor) for one in runs), strict=True):
        each = [totals.map(one.study.view.prob) for one, totals in zip(runs, batch, strict=True)]
        for parts, one, prob in zip(probs, runs, each, strict=True):
            parts.append(one.summarise([prob], PROBABILITY))
        for contrast, parts in contrasts.items():
            compared = Totals.zip(each).map(partial(_against_first, contrast=contrast))
            parts.append(runs[0].summarise([compared], _range(contrast, *PROBABILITY)))
    predictions = dict(zip(scenarios, map(Prediction, runs, map(joined, probs)), strict=True))
    return Comparison(predictions, *(joined(parts) for parts in contrasts.values()))


class Comparison(Displayed):
    """Scenarios against the first. It is returned by `compare_scenarios`.

    Attributes
    ----------
    difference, ratio : DataFrame
        Contrasts in occupancy. Rows are indexed by ``scenario``, the groups, ``time`` and
        ``state``. The column ``estimate`` and, with intervals, ``se``, ``lower`` and ``upper``;
        ``simulation_se`` if lives were simulated. The ratio of 0 to 0 is NaN.
    scenarios : dict
        Each scenario's own prediction.
    reference : label
        The name of the first scenario.
    ci : float or None
        The level of the limits.

    Examples
    --------
    >>> import msmodels as ms
    >>> model = ms.MultiStateModel({"Well": {"Ill": 0.1}, "Ill": {"Dead": 0.5}})
    >>> result = ms.compare_scenarios({"well": (model, "Well"), "ill": (model, "Ill")}, times=5)
    >>> result.reference, list(result.scenarios)
    ('well', ['well', 'ill'])
    """

    def __init__(
        self, scenarios: dict[Hashable, Prediction], difference: Columns, ratio: Columns
    ) -> None:
        self.scenarios = scenarios
        self.reference, self._first = next(iter(scenarios.items()))
        self.ci = self._first.ci
        inner = pd.Index(self._first._times, name="time"), self._first.prob.columns
        self.difference, self.ratio = (self._frame(x, *inner) for x in (difference, ratio))

    def time_in_state(
        self,
        discount: float = 0,
        values: Mapping[Hashable, float] | pd.Series | None = None,
        *,
        total: bool = False,
        contrast: str = "difference",
    ) -> pd.DataFrame:
        """Contrasts in the expected time in each state, up to the last time.

        The difference in a state of death is the years of life lost to it. A new ``discount``
        solves or simulates the scenarios again.

        Parameters
        ----------
        discount, values, total
            As in `Occupancy.time_in_state`.
        contrast : {"difference", "ratio"}

        Returns
        -------
        DataFrame
            Rows are indexed by ``scenario``, the groups and, unless ``total``, ``state``.

        Examples
        --------
        >>> import numpy as np, msmodels as ms
        >>> model = ms.MultiStateModel({"Well": {"Ill": 0.1}, "Ill": {"Dead": 0.5}})
        >>> both = {"well": (model, "Well"), "ill": (model, "Ill")}
        >>> ms.compare_scenarios(both, times=np.inf).time_in_state().round(3).loc["ill", "Dead"]
        estimate    10.0
        Name: (ill, Dead), dtype: float64
        """
        if contrast not in _CONTRASTS:
            raise unknown("contrast", contrast, _CONTRASTS)
        rate, worth = self._first._valuation(discount, values, total)

        def compared(parts: Sequence[tuple[Floats, Floats]]) -> Floats:
            if contrast == "ratio":
                return _against_first([with_infinity(part) for part in parts], contrast)
            # Infinite times differ by a finite amount if equal shares end up in the state.
            differences = [_against_first(x, contrast) for x in zip(*parts, strict=True)]
            return with_infinity(differences, 1e-7 * np.abs(worth).max(axis=0))

        each = (one._time_parts(rate, worth) for one in self.scenarios.values())
        batches = (Totals.zip(batch).map(compared) for batch in zip(*each, strict=True))
        within = _range(contrast, *self._first._time_range(rate, worth))
        columns = self._first._runs.summarise(batches, within)
        return self._frame(columns, *([] if total else [self._first.prob.columns]))

    def plot(self, *args: Any, **options: Any) -> Any:
        """Draw the contrasts and return the Axes. The options are those of ``ms.plot.contrasts``.

        Examples
        --------
        >>> import msmodels as ms
        >>> from matplotlib.figure import Figure
        >>> model = ms.MultiStateModel({"Well": {"Ill": 0.1}, "Ill": {"Dead": 0.5}})
        >>> both = {"well": (model, "Well"), "ill": (model, "Ill")}
        >>> ax = ms.compare_scenarios(both, times=range(11)).plot(ax=Figure().subplots())
        """
        from msmodels import plot

        return plot.contrasts(self, *args, **options)

    def _frame(self, columns: Columns, *inner: pd.Index) -> pd.DataFrame:
        """Label arrays of groups by scenarios by the inner labels."""
        groups, names = self._first._groups, labels(list(self.scenarios)[1:], "scenario")
        within = groups.index(*inner)
        scenario, place = np.divmod(np.arange(len(names) * len(within)), len(within))
        index = names.take(scenario)
        if inner or groups.names:
            levels = [within.get_level_values(i).take(place) for i in range(within.nlevels)]
            index = pd.MultiIndex.from_arrays([index, *levels])
        return as_frame({name: x.swapaxes(0, 1) for name, x in columns.items()}, index)

    def _heading(self) -> str:
        return f"Differences in occupancy from {self.reference!r}"

    def _shown(self) -> pd.DataFrame:
        return self.difference


def _against_first(values: Sequence[Floats], contrast: str) -> Floats:
    """From each scenario's (draws, groups, ...) to (draws, groups, scenarios, ...)."""
    first, others = values[0][:, :, None], np.stack(values[1:], axis=2)
    with np.errstate(divide="ignore", invalid="ignore"):
        if contrast == "ratio":
            return others / first
        # Rounding is not reported as an effect.
        return np.where(np.abs(others - first) < 1e-10 * np.abs(first), 0.0, others - first)


def _range(contrast: str, low: Floats | float, high: Floats | float) -> Range:
    """That of a contrast between two quantities in the given range."""
    if contrast == "ratio":
        one_sign = (np.asarray(low) >= 0) | (np.asarray(high) <= 0)
        return np.where(one_sign, 0.0, -np.inf), np.inf
    with np.errstate(invalid="ignore"):
        return np.subtract(low, high), np.subtract(high, low)


def _read(scenarios: Any, request: Request) -> list[Population]:
    if not isinstance(scenarios, Mapping) or len(scenarios) < 2:
        raise MsmodelsError("scenarios must be a dict of two or more {name: (model, start)}.")
    populations: list[Population] = []
    for name, pair in scenarios.items():
        paired = isinstance(pair, tuple | list) and len(pair) == 2
        if not paired or not isinstance(pair[0], MultiStateModel):
            raise MsmodelsError(f"Scenario {name!r} must be a MultiStateModel and its start rows.")
        try:
            populations.append(read_population(pair[0]._graph, pair[1], request))
        except MsmodelsError as error:
            raise MsmodelsError(f"Scenario {name!r}: {error}") from error
    groups = populations[0].groups
    return [
        _same_groups(name, one, groups) for name, one in zip(scenarios, populations, strict=True)
    ]


def _same_groups(name: Hashable, population: Population, groups: Groups) -> Population:
    """The same rows, with their groups numbered as those of the first scenario are."""
    if not groups.names:
        return population
    keys, first = (x.keys.astype(object) for x in (population.groups, groups))
    number = distinct((pd.concat([first[k], keys[k]]) for k in keys), len(first) + len(keys))[0]
    if len(keys) != len(first) or number.max() >= len(first):
        raise MsmodelsError(
            f"Scenario {name!r} lacks the groups of the first, by {some(groups.names)}. "
            "A column in which the scenarios differ cannot be in by=."
        )
    group = number[len(first) :][population.group]
    order = np.argsort(group, kind="stable")
    start, weight, n = population.start.take(order), population.weight[order], population.n[order]
    return Population(population.graph, start, groups, group[order], weight, n)


def _same_states(name: Hashable, study: Study, first: Study) -> Study:
    """The same study, with its states in the order of the first scenario's."""
    if odd := set(study.view.states) ^ set(first.view.states):
        raise MsmodelsError(
            f"Scenario {name!r} and the first differ in the states {some(sorted(odd, key=str))}. "
            "Keep a transition that does not happen at rate 0, or name a process=."
        )
    return replace(study, view=replace(study.view, states=first.view.states))
