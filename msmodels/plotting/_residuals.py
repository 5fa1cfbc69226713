"""``ms.plot.residuals``: each kind of residual in the figure that it is usually read from."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy.interpolate import BSpline

from msmodels._messages import counted, some, warn
from msmodels.errors import MsmodelsError
from msmodels.numerics._arrays import Floats
from msmodels.numerics.inference._intervals import level, limits
from msmodels.plotting import _layout as layout
from msmodels.plotting import _style as style

if TYPE_CHECKING:
    from msmodels.regression.base._results import HazardResults

_NAMES = {
    "martingale": "Martingale residual",
    "deviance": "Deviance residual",
    "cox_snell": "Cox-Snell residual",
    "score": "Score residual",
    "dfbeta": "Change in the coefficient",
    "schoenfeld": "Schoenfeld residual",
    "scaled_schoenfeld": "Coefficient",
}
_MOST_PANELS, _FEWEST_SMOOTHED = 12, 12


def residuals(
    fit: HazardResults,
    kind: str = "martingale",
    x: str | None = None,
    *,
    terms: str | Sequence[str] | None = None,
    ci: float = 0.95,
    ax: layout.GivenAxes = None,
) -> layout.Panels:
    """Draw a fit's residuals, with a trend and its band where a trend would show a fault.

    Martingale and deviance residuals stand against the linear predictor. Schoenfeld residuals
    stand against time; scaled, their trend is the coefficient as it changes, as in R's
    ``plot.cox.zph``. Scores and dfbetas are drawn person by person. The cumulative hazard of the
    Cox-Snell residuals follows the diagonal if the model is right.

    Parameters
    ----------
    fit : a result of ``ms.poisson``, ``ms.cox`` or ``ms.parametric``
        It must still hold its records.
    kind : str
        As in ``fit.residuals``.
    x : str, optional
        A column or expression to draw persons' residuals against, in the model or not. It is
        taken at the start of each person's first record, as the linear predictor is.
    terms : str or list of str, optional
        For the kinds with a panel for each parameter: the parameters or terms. By default all.
    ci : float
        The level of the bands.
    ax : Axes, or one for each panel, optional

    Returns
    -------
    Axes, or an array of them if there are several panels

    Examples
    --------
    >>> import msmodels as ms
    >>> data = {"t": [1, 2, 3, 4], "to": list("DDDH"), "x": [3, 1, 2, 0]}
    >>> lex = ms.Lexis(data, {"time": 0}, {"time": "t"}, entry_state="H", exit_state="to")
    >>> ms.plot.residuals(ms.cox("x", lex, "time").fit(), "deviance", "x").get_ylabel()
    'Deviance residual'
    """
    # Imported late, so that the other figures do not wait for statsmodels.
    from msmodels.regression.base._results import HazardResults

    if not isinstance(fit, HazardResults):
        raise MsmodelsError(
            "residuals draws the result of .fit() of ms.poisson, cox or parametric."
        )
    values, ci, by_event = fit.residuals(kind), level(ci), kind.endswith("schoenfeld")
    if by_event and x is not None:
        raise MsmodelsError("Schoenfeld residuals are drawn against time, so leave x out.")
    if isinstance(values, pd.DataFrame):
        table = values[_parameters(fit, terms)]
    elif terms is not None:
        raise MsmodelsError(f"A person has one {kind} residual for all terms. Use x= for a column.")
    else:
        table = values.to_frame("")
    if kind == "cox_snell" and x is None and not fit.model._sample.has_entries:
        raise MsmodelsError(
            'The Cox-Snell figure needs persons\' own times. For grouped counts, draw "deviance".'
        )
    axes = layout.panels(ax, table.shape[1], sharey=False)
    if kind == "cox_snell" and x is None:
        _cox_snell(axes[0], values.to_numpy(), (values + fit.residuals()).round().to_numpy(), ci)
        return layout.finish(axes, resize=ax is None)
    if by_event:
        name, places = fit._fitted.timescales[0], table.index.to_series()
    elif x is None and kind in ("score", "dfbeta"):
        name, places = "Person, in order", pd.Series(np.arange(1, len(table) + 1))
    else:
        name, places = x or "Linear predictor", _at_entry(fit, x)
    if gaps := places.isna().sum():
        warn(f"{x!r} is missing for {counted(gaps, 'person')}, whose residuals are not drawn.")
    # Deviance and Cox-Snell residuals do not average 0 even if the model is right.
    trend = by_event or kind == "martingale" or (x is not None and kind in ("score", "dfbeta"))
    for panel, (title, column) in zip(axes, table.items(), strict=True):
        _scatter(panel, places, column.to_numpy(), ci if trend else None)
        if kind != "cox_snell":
            layout.rule(panel, fit.params[title] if kind == "scaled_schoenfeld" else 0)
        layout.annotate(panel, name, _NAMES[kind], title)
    return layout.finish(axes, resize=ax is None)


def _parameters(fit: HazardResults, terms: str | Sequence[str] | None) -> list[str]:
    names = fit._fitted.names
    known = {term.name: names[term.slice] for term in fit._fitted.design.terms}
    known |= {name: [name] for name in names}
    if terms is not None:
        return [name for term in style.choose("term", terms, [*known]) for name in known[str(term)]]
    if not 0 < len(names) <= _MOST_PANELS:
        remedy = (
            f"Choose among {some(known)} with terms=." if names else "There is nothing to draw."
        )
        raise MsmodelsError(f"The fit has {len(names)} parameters. {remedy}")
    return names


def _at_entry(fit: HazardResults, x: str | None) -> pd.Series:
    """For each person, ``x`` or else the linear predictor."""
    design, found = fit._fitted.design, []
    for sample in fit.model._sample.parts():
        first = sample.runs()[1]
        if x is not None:
            found.append(sample.values(x, "x").iloc[first])
            continue
        # Just after entry, where the logarithm of a clock is finite.
        rows = sample.at(first, 1e-3 * fit._fitted.exact)
        coef = fit._fitted.params[: len(design.names), None]
        found.append(pd.Series(design.dot(rows, len(first), coef)[:, 0]))
    return pd.concat(found)


def _scatter(ax: Axes, places: pd.Series, y: Floats, ci: float | None) -> None:
    """With a level ``ci``, also the trend, or each category's mean. Missing places are left out."""
    known = places.notna().to_numpy()
    places, y, color = places[known], y[known], style.PALETTE[0]
    if places.dtype.kind in "fiu":
        x = places.to_numpy(dtype=float)
        if ci is not None and len(np.unique(x)) >= _FEWEST_SMOOTHED:
            grid, mean, se = _trend(x, y)
            style.curve(ax, grid, mean, np.array(limits(mean, se, ci)), color=style.PALETTE[1])
    else:
        codes, labels = pd.factorize(places, sort=True)
        x = codes + 0.4 * (np.arange(len(y)) * 0.618034 % 1 - 0.5)
        if ci is not None:
            mean, se = pd.Series(y).groupby(codes).agg(["mean", "sem"]).to_numpy().T
            beside, bars = (
                np.arange(len(labels), dtype=np.float64) + 0.3,
                np.array(limits(mean, se, ci)),
            )
            style.points(ax, beside, mean, bars, color=style.PALETTE[1])
        layout.categories(ax, [style.name(label) for label in labels])
    alpha = float(np.clip(15 / np.sqrt(len(y) + 1), 0.05, 0.8))
    ax.scatter(x, y, s=8, color=color, alpha=alpha, lw=0, zorder=0.8, rasterized=len(y) > 5000)


def _trend(x: Floats, y: Floats) -> tuple[Floats, Floats, Floats]:
    """A quadratic spline by least squares, with knots at the tertiles and robust errors."""
    knots = np.pad(np.unique(np.quantile(x, [0, 1 / 3, 2 / 3, 1])), 2, mode="edge")
    grid = np.linspace(np.quantile(x, 0.005), np.quantile(x, 0.995), 101, dtype=np.float64)
    basis, at = (BSpline.design_matrix(values, knots, 2).toarray() for values in (x, grid))
    solver = np.linalg.pinv(basis)
    influence = solver * (y - basis @ (solver @ y))
    variance = np.einsum("ij,ij->i", at @ (influence @ influence.T), at)
    return grid, at @ (solver @ y), np.sqrt(variance.clip(0))


def _cox_snell(ax: Axes, expected: Floats, events: Floats, ci: float) -> None:
    """Nelson-Aalen's estimate, with each person's expected events for the time at risk."""
    if events.max() > 1:
        raise MsmodelsError(
            "The cumulative hazard of Cox-Snell residuals needs at most one event a person. Draw "
            "them against a column with x=, or use martingale residuals."
        )
    times, counts = np.unique(expected[events > 0], return_counts=True)
    at_risk = len(expected) - np.searchsorted(np.sort(expected), times)
    hazard, se = np.cumsum(counts / at_risk), np.sqrt(np.cumsum(counts / at_risk**2))
    band = np.exp(limits(np.log(hazard), se / hazard, ci))
    style.curve(ax, times, hazard, band, color=style.PALETTE[0], steps=True)
    ax.axline((0, 0), slope=1, color="#777777", linewidth=0.8, zorder=0.5)
    layout.annotate(ax, _NAMES["cox_snell"], "Cumulative hazard of the residuals")
