"""``ms.plot.contrasts``: each scenario against the first, as differences or ratios."""

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from msmodels.errors import MsmodelsError
from msmodels.inputs._arguments import position
from msmodels.plotting import _layout as layout
from msmodels.plotting import _style as style

if TYPE_CHECKING:
    from msmodels.prediction._comparison import Comparison

_QUANTITIES = {"occupancy": "probability", "time_in_state": "time in state"}


def contrasts(
    comparison: "Comparison",
    contrast: str = "difference",
    *,
    kind: str = "occupancy",
    discount: float = 0,
    values: Mapping[Any, float] | None = None,
    order: Sequence[Hashable] | None = None,
    colors: style.Colors = None,
    labels: style.Labels = None,
    intervals: bool = True,
    ax: layout.GivenAxes = None,
) -> layout.Panels:
    """Draw each scenario against the first, with a panel for each scenario and group.

    Parameters
    ----------
    comparison : the result of ``ms.compare_scenarios``
    contrast : {"difference", "ratio"}
        Ratios get a logarithmic axis.
    kind : {"occupancy", "time_in_state"}
        Curves of the probabilities over time, or a point for the time in each state.
    discount, values
        For time in state, as in ``Occupancy.time_in_state``.
    order : list, optional
        The states to draw.
    colors, labels : dict, optional
        Colours and names, by state.
    intervals : bool
        Whether to draw the confidence limits, if the comparison has them.
    ax : Axes, or one for each panel, optional

    Returns
    -------
    Axes, or an array of them if there are several panels

    Examples
    --------
    >>> import msmodels as ms
    >>> now, hoped = (ms.MultiStateModel({"Alive": {"Dead": rate}}) for rate in (0.1, 0.05))
    >>> scenarios = {"Now": (now, "Alive"), "Halved": (hoped, "Alive")}
    >>> ax = ms.plot.contrasts(ms.compare_scenarios(scenarios, times=range(21)))
    >>> ax.get_title("left")
    'Halved against Now'
    """
    table = _table(comparison, contrast, kind, discount, values)
    known = list(dict.fromkeys(table["state"]))
    states = style.choose("state", order, known)
    palette, names = style.state_colors(known, colors, states), style.state_labels(known, labels)
    table = table if intervals else table.drop(columns=["lower", "upper"], errors="ignore")
    by = next(iter(comparison.scenarios.values()))._groups.names
    parts: dict[str, pd.DataFrame] = {}
    for scenario in list(comparison.scenarios)[1:]:
        rows = table[[name == scenario for name in table["scenario"]]]
        versus = f"{style.name(scenario)} against {style.name(comparison.reference)}"
        parts |= {f"{versus}\n{group}".strip(): part for group, part in style.by_group(rows, by)}
    axes = layout.panels(ax, len(parts))
    for panel, (title, part) in zip(axes, parts.items(), strict=True):
        _draw(panel, part, {state: palette[state] for state in states}, contrast == "ratio")
        y = f"{'Ratio of' if contrast == 'ratio' else 'Difference in'} {_QUANTITIES[kind]}"
        layout.annotate(panel, "Time" if kind == "occupancy" else None, y, title)
        if kind == "time_in_state":
            layout.categories(panel, [names[state] for state in states])
    if kind == "occupancy":
        layout.legend(
            axes, [(style.line_key(palette[s]), names[s]) for s in states], resize=ax is None
        )
    return layout.finish(axes, resize=ax is None)


def _table(
    comparison: "Comparison",
    contrast: str,
    kind: str,
    discount: float,
    values: Mapping[Hashable, float] | None,
) -> pd.DataFrame:
    from msmodels.prediction._comparison import Comparison

    if not isinstance(comparison, Comparison):
        raise MsmodelsError(
            f"contrasts draws the result of ms.compare_scenarios, not {type(comparison).__name__}."
        )
    position("contrast", contrast, ("difference", "ratio"))
    position("kind", kind, list(_QUANTITIES))
    if kind == "time_in_state":
        return comparison.time_in_state(discount, values, contrast=contrast).reset_index()
    if discount or values is not None:
        raise MsmodelsError("discount and values apply to time in state: add kind='time_in_state'.")
    table = getattr(comparison, contrast).reset_index()
    table = table[np.isfinite(table["time"])]
    style.require_curve(table["time"].nunique())
    return table


def _draw(ax: Axes, table: pd.DataFrame, palette: style.Palette, ratio: bool) -> None:
    for place, (state, color) in enumerate(palette.items()):
        rows = table[[name == state for name in table["state"]]]
        estimate, limits = style.estimates(rows, log=ratio)
        if "time" in rows:
            style.curve(ax, rows["time"].to_numpy(), estimate, limits, color=color)
        else:
            style.points(ax, np.full(1, float(place)), estimate, limits, color=color)
    layout.rule(ax, float(ratio))
    ax.margins(x=0)
    if ratio:
        layout.log_axis(ax)
