"""`Comparison`: the questions to a prediction, asked of several scenarios and contrasted."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from msmodels._messages import unknown
from msmodels.numerics._arrays import Floats
from msmodels.numerics.parallel._chunks import Executor, Rng
from msmodels.prediction._results import Prediction, with_pairs
from msmodels.prediction.questions._derived import Function, derived
from msmodels.prediction.questions._predicted import Batches, Parts, Predicted
from msmodels.prediction.questions._quantiles import quantiles
from msmodels.prediction.questions._summary import joined
from msmodels.prediction.questions._worths import Worth
from msmodels.prediction.setup._totals import Range, Totals, with_infinity
from msmodels.reporting._display import Displayed
from msmodels.reporting._groups import labels
from msmodels.reporting._occupancy import as_frame, read_discount, read_share, without_infinity
from msmodels.reporting._shares import Band, Columns, Shares

_CONTRASTS = ("difference", "ratio")

T = TypeVar("T")


class Comparison(Displayed):
    """Scenarios against the first. It is returned by `compare_scenarios`.

    It answers the questions of a `Prediction` with contrasts. Each takes ``contrast``,
    "difference" or "ratio", and its rows are indexed by ``scenario`` first.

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
        self,
        sources: Mapping[Hashable, Predicted],
        shares: Shares,
        band: Band | None = None,
        executor: Executor | None = None,
    ) -> None:
        self._sources, self._shares, self._band = sources, shares, band
        self._runs = next(iter(sources.values())).runs
        # One pass gives all the tables, since the totals of many groups are not kept.
        tables: list[list[Columns]] = []
        for batch in zip(*(x.prob_totals(shares, executor) for x in sources.values()), strict=True):
            contrasts = (_contrasted(batch, contrast) for contrast in _CONTRASTS)
            tables.append([self._runs.summarise([one], band) for one in (*batch, *contrasts)])
        *probs, difference, ratio = map(joined, zip(*tables, strict=True))
        self.scenarios = {
            name: Prediction(source, shares, band, prob)
            for (name, source), prob in zip(sources.items(), probs, strict=True)
        }
        self.reference, self._first = next(iter(self.scenarios.items()))
        self.ci, self._times = self._first.ci, pd.Index(self._first._times, name="time")
        self.difference, self.ratio = (
            self._frame(x, self._times, self._first.prob.columns) for x in (difference, ratio)
        )

    def relabel(self, mapping: Mapping[Any, Hashable]) -> "Comparison":
        """The same comparison with states renamed or pooled; see `Occupancy.relabel`.

        Examples
        --------
        >>> import msmodels as ms
        >>> model = ms.MultiStateModel({"Well": {"Ill": 0.1}, "Ill": {"Dead": 0.5}})
        >>> both = {"well": (model, "Well"), "ill": (model, "Ill")}
        >>> effect = ms.compare_scenarios(both, times=5)
        >>> list(effect.relabel({"Well": "Alive", "Ill": "Alive"}).scenarios["ill"].prob)
        ['Alive', 'Dead']
        """
        return Comparison(self._sources, self._shares.relabel(mapping), self._band)

    def given(self, states: Hashable | Sequence[Hashable]) -> "Comparison":
        """The comparison of the shares among some states; see `Occupancy.given`.

        Examples
        --------
        >>> import msmodels as ms
        >>> model = ms.MultiStateModel({"Well": {"Ill": 0.1}, "Ill": {"Dead": 0.5}})
        >>> both = {"well": (model, "Well"), "ill": (model, "Ill")}
        >>> effect = ms.compare_scenarios(both, times=5)
        >>> effect.given(["Well", "Ill"]).difference.estimate.round(3).tolist()
        [-0.822, 0.822]
        """
        return Comparison(self._sources, self._shares.given(states), self._band)

    def band(self, level: float = 0.95, rng: Rng = None) -> "Comparison":
        """The same comparison, with limits that hold at all times at once; see `Occupancy.band`.

        Examples
        --------
        >>> import msmodels as ms
        >>> model = ms.MultiStateModel({"Well": {"Ill": 0.1}, "Ill": {"Dead": 0.5}})
        >>> both = {"well": (model, "Well"), "ill": (model, "Ill")}
        >>> ms.compare_scenarios(both, times=range(6), ci=0.95).band(0.9, rng=1).ci
        0.9
        """
        return Comparison(self._sources, self._shares, self._first._read_band(level, rng))

    def time_in_state(
        self,
        discount: float = 0,
        values: Mapping[Hashable, float] | pd.Series | None = None,
        *,
        total: bool = False,
        contrast: str = "difference",
        times: ArrayLike | None = None,
    ) -> pd.DataFrame:
        """Contrasts in the expected time in each state, up to the last time.

        The difference in a state of death is the years of life lost to it. A new ``discount``
        solves or simulates the scenarios again.

        Parameters
        ----------
        discount, values, total, times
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
        rate, worth = self._first._valuation(discount, values, total)
        horizons = self._first._horizons(times)
        columns = self._ask_parts(lambda x: x.time_parts(horizons, rate, worth), contrast)
        return self._frame(columns, *self._first._time_labels(times, total))

    def expected_value(
        self,
        states: Mapping[Hashable, Worth] | None = None,
        transitions: Mapping[tuple[Hashable, Hashable], Worth] | None = None,
        discount: float = 0,
        *,
        contrast: str = "difference",
    ) -> pd.DataFrame:
        """Contrasts in the total of costs or utilities; see `Prediction.expected_value`.

        Examples
        --------
        >>> import msmodels as ms
        >>> model = ms.MultiStateModel({"Well": {"Ill": 0.1}, "Ill": {"Dead": 0.5}})
        >>> both = {"well": (model, "Well"), "ill": (model, "Ill")}
        >>> effect = ms.compare_scenarios(both, times=5)
        >>> effect.expected_value(transitions={("Well", "Ill"): 1000}).round()
                  estimate
        scenario
        ill         -393.0
        """
        rate, pairs = read_discount(discount), self._pairs()

        def question(source: Predicted) -> Parts:
            moves, lacking = transitions, set(pairs) - set(source.view(self._shares).pairs)
            if isinstance(moves, Mapping | pd.Series):
                moves = {pair: worth for pair, worth in moves.items() if pair not in lacking}
            nothing = {self._shares.states[0]: 0} if transitions is not None else None
            return source.value(self._shares, nothing if states is None else states, moves, rate)

        return self._frame(self._ask_parts(question, contrast))

    def expected_transitions(self, *, contrast: str = "difference") -> pd.DataFrame:
        """Contrasts in the expected number of each transition, up to each time.

        Examples
        --------
        >>> import msmodels as ms
        >>> model = ms.MultiStateModel({"Well": {"Ill": 0.1}, "Ill": {"Dead": 0.5}})
        >>> both = {"well": (model, "Well"), "ill": (model, "Ill")}
        >>> effect = ms.compare_scenarios(both, times=5)
        >>> effect.expected_transitions().round(3)
                                           estimate
        scenario time from_state to_state
        ill      5.0  Well       Ill         -0.393
                      Ill        Dead         0.656
        """
        pairs = self._pairs()

        def question(source: Predicted) -> Batches:
            own = source.view(self._shares).pairs
            spread = np.array([[a == b for b in pairs] for a in own], float).reshape(-1, len(pairs))
            for totals in source.moves(self._shares):
                high = np.where(np.isinf(totals.within[1]) @ spread, np.inf, 1.0)
                yield totals.map(lambda moves: moves @ spread, (0.0, high))

        frame = self._frame(self._ask(question, contrast), self._times, pd.RangeIndex(len(pairs)))
        return frame.set_axis(with_pairs(frame.index, pairs))

    def ever_entered(self, state: Hashable, *, contrast: str = "difference") -> pd.DataFrame:
        """Contrasts in the probability of having been in a state, by each time.

        Examples
        --------
        >>> import msmodels as ms
        >>> model = ms.MultiStateModel({"Well": {"Ill": 0.1}, "Ill": {"Dead": 0.5}})
        >>> both = {"well": (model, "Well"), "ill": (model, "Ill")}
        >>> effect = ms.compare_scenarios(both, times=5)
        >>> effect.ever_entered("Ill").estimate.round(3).tolist()
        [0.607]
        """
        return self._frame(
            self._ask(lambda x: x.entered(self._shares, state), contrast), self._times
        )

    def quantile(
        self, states: Hashable | Sequence[Hashable], q: float = 0.5, *, contrast: str = "difference"
    ) -> pd.DataFrame:
        """Contrasts in when the probability of some states reaches q; see `Occupancy.quantile`.

        Examples
        --------
        >>> import msmodels as ms
        >>> model = ms.MultiStateModel({"Well": {"Ill": 0.1}, "Ill": {"Dead": 0.5}})
        >>> both = {"well": (model, "Well"), "ill": (model, "Ill")}
        >>> effect = ms.compare_scenarios(both, times=5)
        >>> effect.quantile("Dead", 0.2).estimate.round(2).tolist()
        [-3.61]
        """
        shares, q = self._shares.against_rest(states), read_share(q)

        def question(source: Predicted) -> Batches:
            for totals in quantiles(source.runs, shares, q):
                yield replace(totals, estimate=np.nan_to_num(totals.estimate, posinf=np.nan))

        columns = self._ask(question, contrast)
        missing = np.isnan(columns["estimate"])
        return self._frame(
            without_infinity({k: np.where(missing, np.nan, x) for k, x in columns.items()})
        )

    def derive(self, function: Function, *, contrast: str = "difference") -> pd.DataFrame:
        """Contrasts in a function of each scenario's probabilities; see `Prediction.derive`.

        Examples
        --------
        >>> import msmodels as ms
        >>> model = ms.MultiStateModel({"Well": {"Ill": 0.1}, "Ill": {"Dead": 0.5}})
        >>> both = {"well": (model, "Well"), "ill": (model, "Ill")}
        >>> effect = ms.compare_scenarios(both, times=5)
        >>> odds = effect.derive(lambda p: p["Dead"] / (1 - p["Dead"]), contrast="ratio")
        >>> odds.estimate.round(1).tolist()
        [31.4]
        """
        probs = [source.prob_totals(self._shares) for source in self._sources.values()]
        each, index = derived(function, probs, self._first.prob)
        columns = self._runs.summarise([_contrasted(each, _read_contrast(contrast))])
        return as_frame(columns, self._by_scenario(index))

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

    def _pairs(self) -> list[tuple[Hashable, Hashable]]:
        """The transitions of any scenario."""
        self._shares.require_whole("A question about transitions")
        views = (source.view(self._shares) for source in self._sources.values())
        return list(dict.fromkeys(pair for view in views for pair in view.pairs))

    def _batches(self, question: Callable[[Predicted], Iterable[T]]) -> Iterator[Sequence[T]]:
        return zip(*map(question, self._sources.values()), strict=True)

    def _ask(self, question: Callable[[Predicted], Batches], contrast: str) -> Columns:
        contrasted = partial(_contrasted, contrast=_read_contrast(contrast))
        return self._runs.summarise(map(contrasted, self._batches(question)))

    def _ask_parts(self, question: Callable[[Predicted], Parts], contrast: str) -> Columns:
        if _read_contrast(contrast) == "ratio":
            return self._ask(lambda x: (one.map(with_infinity) for one in question(x)), contrast)

        def difference(parts: Sequence[tuple[Floats, Floats]]) -> Floats:
            # Infinite times differ by a finite amount if equal shares end up in the state.
            size = np.abs([infinite for _, infinite in parts]).max(axis=(0, -1))[
                :, :, None, ..., None
            ]
            differences = [_against_first(x, contrast) for x in zip(*parts, strict=True)]
            return with_infinity(differences, 3e-7 * size)

        return self._runs.summarise(
            Totals.zip(batch).map(
                difference, _range([x.map(with_infinity) for x in batch], contrast)
            )
            for batch in self._batches(question)
        )

    def _frame(self, columns: Columns, *inner: pd.Index) -> pd.DataFrame:
        """Label arrays of groups by scenarios by the inner labels."""
        groups = self._first._groups
        index = self._by_scenario(groups.index(*inner) if inner or groups.names else None)
        return as_frame({name: x.swapaxes(0, 1) for name, x in columns.items()}, index)

    def _by_scenario(self, within: pd.Index | None) -> pd.Index:
        names = labels(list(self._sources)[1:], "scenario")
        if within is None:
            return names
        scenario, place = np.divmod(np.arange(len(names) * len(within)), len(within))
        levels = [within.get_level_values(i).take(place) for i in range(within.nlevels)]
        return pd.MultiIndex.from_arrays([names.take(scenario), *levels])

    def _heading(self) -> str:
        return f"Differences in occupancy from {self.reference!r}"

    def _shown(self) -> pd.DataFrame:
        return self.difference


def _read_contrast(contrast: str) -> str:
    if contrast not in _CONTRASTS:
        raise unknown("contrast", contrast, _CONTRASTS)
    return contrast


def _contrasted(each: Sequence[Totals[Floats]], contrast: str) -> Totals[Floats]:
    return Totals.zip(each).map(partial(_against_first, contrast=contrast), _range(each, contrast))


def _against_first(values: Sequence[Floats], contrast: str) -> Floats:
    """From each scenario's (draws, groups, ...) to (draws, groups, scenarios, ...)."""
    first, others = values[0][:, :, None], np.stack(values[1:], axis=2)
    with np.errstate(divide="ignore", invalid="ignore"):
        if contrast == "ratio":
            return others / first
        # Rounding is not reported as an effect.
        return np.where(np.abs(others - first) < 1e-10 * np.abs(first), 0.0, others - first)


def _range(each: Sequence[Totals[Floats]], contrast: str) -> Range:
    """That of the contrasts, (groups, scenarios, ...)."""
    shape = each[0].estimate.shape[1:]
    low, high = (np.stack([np.broadcast_to(x.within[i], shape) for x in each], 1) for i in (0, 1))
    if contrast == "difference":
        return low[:, 1:] - high[:, :1], high[:, 1:] - low[:, :1]
    one_sign = (low >= 0).all(axis=1, keepdims=True) | (high <= 0).all(axis=1, keepdims=True)
    return np.where(one_sign, 0.0, -np.inf), np.inf
