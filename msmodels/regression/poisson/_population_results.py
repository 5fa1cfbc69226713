"""The results of a fit against population rates, and its terms alone: the excess or the SMR."""

from collections.abc import Mapping
from dataclasses import replace
from types import SimpleNamespace
from typing import Any, NoReturn, TypeAlias

import numpy as np
import pandas as pd
from statsmodels.base._prediction_inference import PredictionResultsMean

from msmodels._messages import some
from msmodels.errors import MsmodelsError
from msmodels.lexis.records._selection import describe
from msmodels.numerics._arrays import Floats
from msmodels.regression.base._new_data import as_rows
from msmodels.regression.base._transition import FittedTransition
from msmodels.regression.poisson._population import PopulationFit
from msmodels.regression.poisson._results import PoissonResults
from msmodels.transitions._transition import Place

Rows: TypeAlias = pd.DataFrame | Mapping[str, Any]


class PopulationResults(PoissonResults):
    """A Poisson fit with a table of rates as its ``offset`` or ``background``.

    ``predict_rate`` and ``contrast`` are of the whole rate, as the fit is when it is a transition.
    `excess` and `smr` have them for the terms alone, which ``rate_ratios`` are about too.

    Examples
    --------
    >>> import msmodels as ms, pandas as pd
    >>> data = pd.DataFrame({"t": [2, 3, 2, 3], "to": list("DHDD")})
    >>> lex = ms.Lexis(data, {"Age": 60}, duration="t", entry_state="H", exit_state="to")
    >>> fit = ms.poisson("1", lex, background={"Age": [60], "rate": [0.1]}).fit()
    >>> fit.predict_rate({"Age": 61}).estimate.round(3).tolist()
    [0.3]
    """

    _fitted: PopulationFit

    @property
    def _title(self) -> str:  # type: ignore[override]
        kind = "excess rates" if self._fitted.population.additive else "SMRs"
        return f"Poisson regression of {kind}"

    @property
    def excess(self) -> "FittedTerms":
        """The excess over the background: a transition that may lead to any destination.

        It has ``predict_rate`` and ``contrast`` too, and ``ms.plot.rates`` draws it.
        """
        if not self._fitted.population.additive:
            raise AttributeError("Only a fit with background= has an excess. This one has smr.")
        return FittedTerms(self._fitted)

    @property
    def smr(self) -> "FittedTerms":
        """The ratio to the table that was the offset, in the same form as `excess`."""
        if self._fitted.population.additive:
            raise AttributeError("Only a fit with a table as offset= has smr. This one has excess.")
        return FittedTerms(self._fitted)

    def predict_rate(self, new: Rows, per: float = 1, *, ci: float = 0.95) -> pd.DataFrame:
        rates = super().predict_rate(new, per, ci=ci)
        if not self._fitted.population.additive:
            return rates
        return rates + per * self._population_rates(as_rows(new, self._fitted))[:, None]

    def get_prediction(self, new: Any = None, *, exog: Any = None) -> PredictionResultsMean:
        own = super().get_prediction(new, exog=exog)
        if not self._fitted.population.additive:
            return own
        known = self._population_rates(as_rows(exog if new is None else new, self._fitted))
        link = SimpleNamespace(inverse=lambda limits: np.exp(limits) + known[:, None])
        return PredictionResultsMean(
            own.predicted + known,
            own.var_pred,
            row_labels=own.row_labels,
            linpred=own.linpred,
            link=link,
        )

    def concordance(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Refused, for the terms alone do not rank the rates."""
        raise MsmodelsError(
            "With a table of rates, the terms alone do not say who is at the higher risk. For the "
            "discrimination of the whole rate, use the AUC of ms.evaluate."
        )

    def _population_rates(self, frame: pd.DataFrame) -> Floats:
        population = self._fitted.population
        if absent := [name for name in population.columns if name not in frame]:
            raise MsmodelsError(
                f"The population's rate needs the column {some(absent)}, which the new rows lack. "
                f"For the terms alone, use the fit's {'excess' if population.additive else 'smr'}."
            )
        return population.rates(frame, len(frame))

    def _offset(self, frame: pd.DataFrame) -> Floats | float:
        if self._fitted.population.additive:
            return super()._offset(frame)
        with np.errstate(divide="ignore"):
            return np.log(self._population_rates(frame))

    def _log_ratio(self, new: pd.DataFrame, reference: pd.DataFrame) -> tuple[Floats, Floats]:
        population = self._fitted.population
        if population.additive:
            (top, top_rows), (bottom, bottom_rows) = map(self._log_rate, (new, reference))
            return top - bottom, top_rows - bottom_rows
        given = [name for name in population.columns if name in new]
        unread = [name for name in given if name not in self._fitted.terms_alone().columns]
        log_ratio, rows = super()._log_ratio(
            new.drop(columns=unread), reference.drop(columns=unread)
        )
        if not new[given].equals(reference[given]):
            log_ratio = log_ratio + self._offset(new) - self._offset(reference)
        return log_ratio, rows

    def _log_rate(self, frame: pd.DataFrame) -> tuple[Floats, Floats]:
        """The log of the background and the excess together, and its gradient."""
        known, (own, rows) = self._population_rates(frame), self._predictor(frame)
        whole = known + np.exp(own)
        share = np.where(np.isnan(self._fitted.standard_errors(rows)), np.nan, np.exp(own) / whole)
        return np.log(whole), rows * share[:, None]

    def _details(self) -> list[tuple[str, str]]:
        population = self._fitted.population
        role = "Background:" if population.additive else "Offset:"
        return [*super()._details(), (role, f"rates by {', '.join(population.columns)}")]


class FittedTerms(FittedTransition):
    """The terms of a fit without its population's rates. They may lead to any destination."""

    def __init__(self, whole: PopulationFit) -> None:
        super().__init__(whole.terms_alone())
        self.whole = whole
        self._labels = "" if whole.population.additive else "SMR", whole.effect_label
        self._results = PoissonResults(whole.terms_alone())

    def predict_rate(self, new: Rows, per: float = 1, *, ci: float = 0.95) -> pd.DataFrame:
        """The excess rate or the SMR for each new row, with its limits."""
        return self._results.predict_rate(new, per, ci=ci)

    def contrast(self, new: Rows, reference: Rows, *, ci: float = 0.95) -> pd.DataFrame:
        """The ratio of excess rates or of SMRs, with its limits."""
        return self._results.contrast(new, reference, ci=ci)

    def _check_placing(self, place: Place) -> None:
        here, origins = (place.origin, place.target), [a for a, _ in self.fitted.transitions]
        if place.origin not in origins:
            raise MsmodelsError(
                f"The {self!r} is placed on {describe((here,))}, but was fitted to time in "
                f"{some(dict.fromkeys(origins))}. Start it there, or fit it to {place.origin!r}."
            )
        FittedTransition(replace(self.fitted, transitions=(here,)))._check_placing(place)

    def __repr__(self) -> str:
        return (
            f"{'excess' if self.whole.population.additive else 'SMR'} of the {super().__repr__()}"
        )
