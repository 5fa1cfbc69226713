"""``Evaluation``: the scores of several models, and their differences."""

import html
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from msmodels._messages import counted
from msmodels.errors import MsmodelsError
from msmodels.inputs._arguments import position
from msmodels.inputs._states import State
from msmodels.numerics._arrays import Floats
from msmodels.numerics.inference._intervals import limits
from msmodels.reporting._display import as_html
from msmodels.reporting._groups import labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

TITLES = {"loglike": "Log-likelihood", "brier": "Brier score", "auc": "AUC"}


@dataclass(frozen=True)
class Estimates:
    """One kind of score. Models run along the first axis."""

    estimate: Floats
    se: Floats
    #: Models by models: the error of each difference.
    se_of_difference: Floats

    @classmethod
    def of(cls, estimate: Floats, influence: Floats) -> "Estimates":
        """From an estimate for each model, and its influence values: models by persons."""
        if influence.shape[1] < 2:  # one person shows no spread
            influence = np.full_like(influence, np.nan)
        with np.errstate(invalid="ignore"):
            pairs = np.array([np.linalg.norm(influence - one, axis=1) for one in influence])
        return cls(estimate, np.linalg.norm(influence, axis=1), pairs)

    @classmethod
    def stack(cls, cells: Sequence["Estimates"]) -> "Estimates":
        fields = zip(*((x.estimate, x.se, x.se_of_difference) for x in cells), strict=True)
        return cls(*(np.stack(values, axis=-1) for values in fields))


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation:
    """Scores of models, as returned by :func:`evaluate` and :func:`cross_validate`.

    Attributes
    ----------
    ci : float
        The level of the limits.

    Examples
    --------
    >>> import msmodels as ms
    >>> true, high = (ms.MultiStateModel({"Alive": {"Dead": rate}}) for rate in (0.1, 0.3))
    >>> lex = true.simulate("Alive", 10, n=500, rng=1)
    >>> scores = ms.evaluate({"True": true, "High": high}, lex, times=5)
    >>> scores.loglike.idxmax(), list(scores.brier)
    ('True', ['estimate', 'se', 'lower', 'upper'])
    """

    ci: float
    _models: list[Hashable]
    _states: list[State]
    _times: Floats
    _scores: Mapping[str, Estimates]
    _persons: int
    _folds: int
    #: The place of the model that is subtracted.
    _reference: int | None = None

    @property
    def loglike(self) -> pd.Series:
        """By model, the log-likelihood in continuous time; missing for Cox. Higher is better."""
        return self._table("loglike")["estimate"].rename("loglike")

    @property
    def brier(self) -> pd.DataFrame:
        """By model, state and time, the mean squared error of the probability. Lower is better."""
        return self._table("brier")

    @property
    def auc(self) -> pd.DataFrame:
        """By model, state and time, the area under the ROC curve; missing with no cases."""
        return self._table("auc")

    def difference(self, reference: Hashable | None = None) -> "Evaluation":
        """Each other model's scores less those of one model, with limits paired by person.

        Parameters
        ----------
        reference : name, optional
            By default the first model.

        Returns
        -------
        Evaluation
            With ``loglike``, ``brier``, ``auc``, ``to_frame()`` and ``plot()`` of the differences.

        Examples
        --------
        >>> import msmodels as ms
        >>> true, high = (ms.MultiStateModel({"Alive": {"Dead": rate}}) for rate in (0.1, 0.3))
        >>> lex = true.simulate("Alive", 10, n=500, rng=1)
        >>> scores = ms.evaluate({"True": true, "High": high}, lex, times=5)
        >>> print(scores.difference().brier.loc[("High", "Dead", 5), "lower"] > 0)
        True
        """
        if len(self._models) < 2:
            raise MsmodelsError("A difference needs at least two models.")
        place = 0 if reference is None else position("model", reference, self._models)
        return replace(self, _reference=place)

    def to_frame(self) -> pd.DataFrame:
        """Every score in one tidy frame, the log-likelihood with its limits too.

        Examples
        --------
        >>> import msmodels as ms
        >>> model = ms.MultiStateModel({"Alive": {"Dead": 0.1}})
        >>> scores = ms.evaluate({"True": model}, model.simulate("Alive", 10, n=500, rng=1), 5)
        >>> list(scores.to_frame())
        ['score', 'model', 'state', 'time', 'estimate', 'se', 'lower', 'upper']
        """
        tables = []
        for score in self._scores:
            table = self._table(score).reset_index()
            if score == "loglike":
                table.insert(1, "state", None)
                table.insert(2, "time", np.nan)
            table.insert(0, "score", score)
            tables.append(table.astype({"state": object}))
        return pd.concat(tables, ignore_index=True)

    def plot(self, *args: Any, **options: Any) -> "Axes | NDArray[np.object_]":
        """Draw the scores and return the Axes. The options are those of ``ms.plot.scores``.

        Examples
        --------
        >>> import msmodels as ms
        >>> model = ms.MultiStateModel({"Alive": {"Dead": 0.1}})
        >>> lex = model.simulate("Alive", 10, n=500, rng=1)
        >>> ax = ms.evaluate({"True": model}, lex, times=[2, 5]).plot("brier", states="Dead")
        """
        from msmodels import plot

        return plot.scores(self, *args, **options)

    def _table(self, score: str) -> pd.DataFrame:
        if score not in self._scores:
            raise MsmodelsError(
                f"The {TITLES[score]} is taken at times since entry: score again with times=."
            )
        found, models, place = self._scores[score], labels(self._models, "model"), self._reference
        estimate, se = found.estimate, found.se
        if place is not None:
            others = np.arange(len(models)) != place
            with np.errstate(invalid="ignore"):
                estimate = (estimate - estimate[place])[others]
            se, models = found.se_of_difference[place][others], models[others]
        lower, upper = limits(estimate, se, self.ci)
        index = models
        if score != "loglike":
            inner = labels(self._states, "state"), pd.Index(self._times, name="time")
            index = _product(models, *inner)
            if place is None:
                lower, upper = lower.clip(0, 1), upper.clip(0, 1)
        columns = {"estimate": estimate, "se": se, "lower": lower, "upper": upper}
        return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index)

    def _heading(self) -> str:
        folds = f" in {self._folds} folds" if self._folds > 1 else ""
        place = self._reference
        less = "" if place is None else f", less those of {self._models[place]}"
        return f"Scores on {counted(self._persons, 'person')}{folds}{less}"

    def _shown(self) -> dict[str, pd.DataFrame]:
        """The estimates with a column for each model; differences with their limits."""
        shown = {"Log-likelihood (higher is better)": self._table("loglike").round(2)}
        for score, better in {"brier": "lower", "auc": "higher"}.items():
            if score in self._scores:
                table = self._table(score)
                if self._reference is None:
                    values = self._scores[score].estimate.T
                    rows = table.index[: len(values)].droplevel("model")
                    table = pd.DataFrame(values, rows, labels(self._models, "model"))
                shown[f"{TITLES[score]} ({better} is better)"] = table.round(4)
        return shown

    def __repr__(self) -> str:
        tables = (f"{k}\n{table.to_string(max_rows=40)}" for k, table in self._shown().items())
        return "\n\n".join([self._heading(), *tables])

    def _repr_html_(self) -> str:
        tables = (f"<p>{k}</p>{table.to_html(max_rows=40)}" for k, table in self._shown().items())
        return as_html(html.escape(self._heading()), "".join(tables))


def _product(*levels: pd.Index) -> pd.MultiIndex:
    """Levels keep their order, so that a lookup by its first labels needs no sorting."""
    shape = tuple(map(len, levels))
    codes = np.unravel_index(np.arange(np.prod(shape)), shape)
    return pd.MultiIndex(levels, codes, names=[level.name for level in levels])
