"""Scenarios against the first: differences and ratios."""

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from msmodels._messages import unknown
from msmodels.errors import MsmodelsError
from msmodels.plotting import _style as style
from msmodels.reporting._groups import Groups, members

if TYPE_CHECKING:
    from msmodels.prediction._scenarios import Comparison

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
    ax: Any = None,
) -> Any:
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
    parts = {}
    for scenario in list(comparison.scenarios)[1:]:
        own = table[[name == scenario for name in table["scenario"]]]
        groups, codes = Groups.of(own, by)
        versus = f"{style.name(scenario)} against {style.name(comparison.reference)}"
        for group, rows in zip(
            style.group_names(groups.keys), members(codes, len(groups)), strict=True
        ):
            parts[f"{versus}\n{group}".strip()] = own.iloc[rows]
    axes = style.panels(ax, len(parts))
    for panel, (title, part) in zip(axes, parts.items(), strict=True):
        _draw(panel, part, {state: palette[state] for state in states}, contrast == "ratio")
        y = f"{'Ratio of' if contrast == 'ratio' else 'Difference in'} {_QUANTITIES[kind]}"
        style.annotate(panel, "Time" if kind == "occupancy" else None, y, title)
        if kind == "time_in_state":
            style.categories(panel, [names[state] for state in states])
    if kind == "occupancy":
        style.legend(axes, [(style.line_key(palette[s]), names[s]) for s in states], ax is None)
    if ax is None:
        style.make_room(axes)
    return style.returned(axes)


def _table(comparison: Any, contrast: str, kind: str, discount: float, values: Any) -> pd.DataFrame:
    from msmodels.prediction._scenarios import Comparison

    if not isinstance(comparison, Comparison):
        raise MsmodelsError(
            f"contrasts draws the result of ms.compare_scenarios, not {type(comparison).__name__}."
        )
    if contrast not in ("difference", "ratio"):
        raise unknown("contrast", contrast, ("difference", "ratio"))
    if kind not in _QUANTITIES:
        raise unknown("kind", kind, _QUANTITIES)
    if kind == "time_in_state":
        return comparison.time_in_state(discount, values, contrast=contrast).reset_index()
    if discount or values is not None:
        raise MsmodelsError("discount and values apply to time in state: add kind='time_in_state'.")
    table = getattr(comparison, contrast).reset_index()
    table = table[np.isfinite(table["time"])]
    style.require_curve(table["time"].nunique())
    return table


def _draw(ax: Axes, table: pd.DataFrame, palette: dict[Any, Any], ratio: bool) -> None:
    for place, (state, color) in enumerate(palette.items()):
        rows = table[[name == state for name in table["state"]]]
        estimate, limits = style.estimates(rows, log=ratio)
        if "time" in rows:
            style.curve(ax, rows["time"].to_numpy(), estimate, limits, color=color)
        else:
            style.points(ax, [place], estimate, limits, color=color)
    style.rule(ax, float(ratio))
    ax.margins(x=0)
    if ratio:
        style.log_axis(ax)
