"""``ms.plot.scores`` and ``ms.plot.calibration``: how well models predict."""

from collections.abc import Hashable, Mapping
from itertools import product
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.typing import ColorType

from msmodels._messages import some
from msmodels.errors import MsmodelsError
from msmodels.plotting import _layout as layout
from msmodels.plotting import _style as style
from msmodels.scoring._calibration import CalibrationCheck
from msmodels.scoring._results import TITLES, Evaluation

#: Up to so many times are drawn as points with bars, and more as curves with bands.
_FEW_TIMES = 6


def scores(
    result: Evaluation,
    score: str | list[str] | None = None,
    *,
    models: Any = None,
    states: Any = None,
    colors: style.Colors = None,
    labels: style.Labels = None,
    intervals: bool = True,
    ax: layout.GivenAxes = None,
) -> layout.Panels:
    """Draw models' scores over time, with a row of panels for each score and a column by state.

    The limits of two models overlap even where one is clearly better, since both are scored on
    the same persons. To compare them, draw ``result.difference()``.

    Parameters
    ----------
    result : Evaluation
    score : {"brier", "auc", "loglike"} or list, optional
        By default the first two; the log-likelihood if the models were scored without times.
    models, states : label or list of labels, optional
        Those to draw. By default all.
    colors : dict or list, optional
        By model.
    labels : dict, optional
        Names, by state.
    intervals : bool
        Whether to draw the confidence limits.
    ax : Axes, or one for each panel, optional

    Returns
    -------
    Axes, or an array of them if there are several panels

    Examples
    --------
    >>> import msmodels as ms
    >>> true, high = (ms.MultiStateModel({"Alive": {"Dead": rate}}) for rate in (0.1, 0.3))
    >>> lex = true.simulate("Alive", 10, n=500, rng=1)
    >>> result = ms.evaluate({"True": true, "High": high}, lex, times=[2, 5, 8])
    >>> ms.plot.scores(result.difference(), "brier", states="Dead").get_ylabel()
    'Brier score, less that of True'
    """
    if not isinstance(result, Evaluation):
        raise MsmodelsError("Give the result of ms.evaluate or ms.cross_validate.")
    default = ["brier", "auc"] if len(result._times) else "loglike"
    kinds = list(map(str, style.choose("score", default if score is None else score, [*TITLES])))
    palette = style.assign_colors(result._models, colors, "model")
    scored = [name for i, name in enumerate(result._models) if i != result._reference]
    models = style.choose("model", models, scored)
    if "loglike" in kinds:
        if len(kinds) > 1:
            raise MsmodelsError("The log-likelihood has no states or times: draw it on its own.")
        return _loglike(result, [scored.index(name) for name in models], palette, intervals, ax)
    tables = {kind: result._table(kind) for kind in kinds}
    chosen = style.choose("state", states, result._states)
    names, times = style.state_labels(result._states, labels), result._times
    columns = len(chosen) if 1 < len(chosen) <= 5 else None
    axes = layout.panels(ax, len(kinds) * len(chosen), columns=columns, sharey=False)
    for panel, (kind, state) in zip(axes, product(kinds, chosen), strict=True):
        for place, model in enumerate(models):
            i = result._models.index(model)  # so that it looks the same in every figure
            first = (scored.index(model) * len(result._states) + result._states.index(state)) * len(
                times
            )
            y, limits = style.estimates(tables[kind].iloc[first : first + len(times)], log=False)
            limits, color = limits if intervals else None, palette[model]
            if len(times) > _FEW_TIMES:
                style.curve(panel, times, y, limits, color=color, dashes=style.dashes(i))
            else:
                x = np.arange(len(times), dtype=np.float64) + style.side_by_side(place, len(models))
                style.points(panel, x, y, limits, color=color, marker=style.marker(i))
        if len(times) <= _FEW_TIMES:
            layout.categories(panel, [f"{time:.4g}" for time in times])
        if result._reference is not None:
            layout.rule(panel, 0)
        named = columns is None or state == chosen[0]
        title = _title(result, kind) if named else None
        layout.annotate(panel, "Time since entry", title, names[state])
    keys = [
        (
            style.line_key(palette[name], style.dashes(i))
            if len(times) > _FEW_TIMES
            else _point_key(palette[name], i),
            style.name(name),
        )
        for i, name in zip(map(result._models.index, models), models, strict=True)
    ]
    layout.legend(axes, keys, ax is None)
    return layout.finish(axes)


def _title(result: Evaluation, kind: str) -> str:
    if result._reference is None:
        return TITLES[kind]
    return style.wrap(f"{TITLES[kind]}, less that of {result._models[result._reference]}", 36)


def _point_key(color: ColorType, number: int) -> Line2D:
    return Line2D([], [], color=color, linestyle="none", marker=style.marker(number), ms=4.5)


def _loglike(
    result: Evaluation,
    rows: list[int],
    palette: style.Palette,
    intervals: bool,
    ax: layout.GivenAxes,
) -> Axes:
    table = result._table("loglike").iloc[rows]
    y, limits = style.estimates(table, log=False)
    if np.isnan(y).all():
        raise MsmodelsError(
            "There is no log-likelihood to draw: a Cox model has none on new records. Score with "
            "times=, or take the difference from another model."
        )
    [panel] = layout.panels(ax)
    for i, model in enumerate(table.index):
        bar = limits[:, [i]] if intervals and limits is not None else None
        style.points(panel, np.array([i], dtype=float), y[[i]], bar, color=palette[model])
    names = map(style.name, table.index)
    layout.categories(
        panel, [k + "\n(none)" * bool(v) for k, v in zip(names, np.isnan(y), strict=True)]
    )
    if result._reference is not None:
        layout.rule(panel, 0)
    layout.annotate(panel, None, _title(result, "loglike"))
    layout.finish([panel], resize=ax is None)
    return panel


def calibration(
    result: CalibrationCheck | Mapping[Any, CalibrationCheck],
    *,
    colors: style.Colors = None,
    intervals: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """Draw observed against predicted risk. A calibrated model's points lie on the diagonal.

    Parameters
    ----------
    result : CalibrationCheck, or dict of them by name
    colors : dict or list, optional
        By name.
    intervals : bool
        Whether to draw the limits of the observed risks.
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> import msmodels as ms
    >>> model = ms.MultiStateModel({"Alive": {"Dead": lambda f: f["x"] / 10}}, timescales={})
    >>> lex = model.simulate({"lex_state": "Alive", "x": [1, 2, 3]}, 10, n=500, rng=1)
    >>> ms.plot.calibration(ms.check_calibration(model, lex, 5, "Dead")).get_xlabel()
    'Predicted probability'
    """
    checks: dict[Hashable, CalibrationCheck]
    checks = dict(result) if isinstance(result, Mapping) else {"": result}
    if not checks or not all(isinstance(one, CalibrationCheck) for one in checks.values()):
        raise MsmodelsError(
            f"Give the result of ms.check_calibration, or a dict of them, not {some([result])}."
        )
    palette = style.assign_colors(list(checks), colors, "name")
    [panel], highest = layout.panels(ax, size=(4.2, 4.2)), 0.0
    for i, (name, check) in enumerate(checks.items()):
        table = check.to_frame().rename(columns={"observed": "estimate"})
        x, (y, limits) = table["predicted"].to_numpy(), style.estimates(table, log=False)
        limits = limits if intervals else None
        style.points(panel, x, y, limits, color=palette[name], marker=style.marker(i))
        highest = max(highest, np.nanmax(table[["predicted", "estimate", "upper"]]))
    panel.axline((0, 0), (1, 1), color="#777777", linewidth=0.8, zorder=0.5)
    span = (0, 1.04 * highest or 1)
    panel.set(xlim=span, ylim=span, aspect="equal")
    titles = dict.fromkeys(f"{style.name(x.state)} at {x.time:g}" for x in checks.values())
    layout.annotate(panel, "Predicted probability", "Observed (Aalen-Johansen)", "; ".join(titles))
    keys = [(_point_key(palette[name], i), style.name(name)) for i, name in enumerate(checks)]
    layout.legend([panel], keys if len(keys) > 1 else [], ax is None, inside="upper left")
    return panel
