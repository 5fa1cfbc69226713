"""Test whether a Cox fit's rate ratios stay the same along its timescale."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import special

from msmodels._messages import unknown
from msmodels.errors import MsmodelsError
from msmodels.numerics._arrays import Bools, Floats
from msmodels.numerics._risk_sets import event_risk_sets
from msmodels.numerics._ties import count_before
from msmodels.numerics.inference._newton import independent_columns
from msmodels.numerics.inference._sandwich import cluster_meat
from msmodels.regression.comparison._comparable import model_of
from msmodels.regression.cox._model import CoxModel
from msmodels.regression.cox._results import CoxResults

_TRANSFORMS = ("km", "identity", "log")


def proportionality_test(
    fit: CoxResults, *, transform: str | Callable[[Floats], Floats] = "km"
) -> pd.DataFrame:
    """Test each term of a Cox fit for an effect that changes with time, as R's ``cox.zph``.

    It is the score test for adding the term times a function of time. For a fit with weights or
    clustered errors, the variance of the score is robust too.

    Parameters
    ----------
    fit : CoxResults
        From ``ms.cox(...).fit()``.
    transform : {"km", "identity", "log"} or function
        The function of time. ``"km"`` is one less the Kaplan-Meier curve, which a few late
        events cannot dominate.

    Returns
    -------
    pandas.DataFrame
        ``statistic``, ``df`` and ``pvalue`` for each term, and for all together as ``"GLOBAL"``.
        A small p-value speaks against proportional hazards.

    Examples
    --------
    >>> import pandas as pd, msmodels as ms
    >>> data = pd.DataFrame({"t": range(1, 9), "x": [1, 1, 0, 0, 0, 0, 1, 1]})
    >>> lex = ms.Lexis(data, {"time": 0}, {"time": "t"}, entry_state="H", exit_state=["D"] * 8)
    >>> ms.proportionality_test(ms.cox("x", lex, "time").fit()).round(3)
            statistic  df  pvalue
    term
    x           5.097   1   0.024
    GLOBAL      5.097   1   0.024
    """
    model, fitted = model_of(fit, "The fit"), fit._fitted
    if not isinstance(model, CoxModel):
        raise MsmodelsError(
            "proportionality_test needs a fit of ms.cox. In a Poisson model, add an interaction "
            "with the clock and use ms.lr_test."
        )
    estimated = np.diag(fitted.cov) > 0
    if not estimated.any():
        raise MsmodelsError("The fit has no estimated terms, so there is nothing to test.")
    likelihood = model._likelihood()
    trend = _transformed(likelihood.times, transform, model)
    trend = trend - trend[likelihood.place].mean()
    (base_score, base), (score, cross), (_, square) = (
        likelihood.derivatives(fitted.params, trend**power) for power in range(3)
    )
    score, information = np.r_[base_score, score], np.block([[base, cross], [cross, square]])
    variance = information
    if fit.cov_type == "cluster":
        scores = [likelihood.scores(fitted.params, emphasis) for emphasis in (None, trend)]
        clusters = model._sample.persons if fit._clusters is None else fit._clusters
        variance = cluster_meat(np.hstack(scores), clusters)
    places = np.arange(len(estimated))
    tested = [(term.name, np.isin(places, places[term.slice])) for term in fitted.design.terms]
    tested.append(("GLOBAL", estimated))
    return pd.DataFrame(
        [
            _score_test(score, information, variance, estimated, columns & estimated)
            for _, columns in tested
        ],
        index=pd.Index([name for name, _ in tested], name="term"),
        columns=["statistic", "df", "pvalue"],
    )


def _transformed(
    times: Floats, transform: str | Callable[[Floats], Floats], model: CoxModel
) -> Floats:
    if not callable(transform) and transform not in _TRANSFORMS:
        raise unknown("transform", transform, _TRANSFORMS)
    if transform == "km":
        sample = model._sample
        start = sample.data[model._timescale].to_numpy(dtype=float)
        pooled, _, sets = event_risk_sets(start, start + sample.duration, sample.event)
        events = np.bincount(sets.stop[sample.event] - 1)
        return 1 - np.cumprod(np.append(1.0, 1 - events / sets.sums()))[count_before(pooled, times)]
    function = transform if callable(transform) else np.log if transform == "log" else np.copy
    with np.errstate(divide="ignore", invalid="ignore"):
        values = np.asarray(function(times), dtype=float)
    if values.shape != times.shape or not np.isfinite(values).all():
        raise MsmodelsError(
            f"transform must give a finite number for each event time ({times.min():g} to "
            f"{times.max():g})."
        )
    return values


def _score_test(
    score: Floats, information: Floats, variance: Floats, fitted: Bools, added: Bools
) -> tuple[float, int, float]:
    """Test the added columns, allowing for the estimation of the fitted ones."""
    kept = np.flatnonzero(independent_columns(information, among=np.r_[fitted, added]))
    old, new = kept[kept < len(fitted)], kept[kept >= len(fitted)]
    if not len(new):
        return np.nan, 0, np.nan
    adjust = np.linalg.solve(information[np.ix_(old, old)], information[np.ix_(old, new)])
    rows = np.hstack([-adjust.T, np.eye(len(new))])
    efficient, spread = rows @ score[kept], rows @ variance[np.ix_(kept, kept)] @ rows.T
    if not independent_columns(spread).all():
        return np.nan, len(new), np.nan  # fewer persons than columns
    statistic = float(efficient @ np.linalg.solve(spread, efficient))
    return statistic, len(new), float(special.chdtrc(len(new), statistic))
