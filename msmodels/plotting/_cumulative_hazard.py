"""``ms.plot.cumulative_hazard``: Nelson-Aalen curves, with a panel for each transition."""

import numpy as np
from numpy.typing import ArrayLike

from msmodels.empirical._nelson_aalen import Hazard, NelsonAalen
from msmodels.errors import MsmodelsError
from msmodels.inputs._arguments import as_number
from msmodels.numerics._arrays import Floats
from msmodels.numerics.inference._intervals import limits
from msmodels.plotting import _at_risk
from msmodels.plotting import _layout as layout
from msmodels.plotting import _style as style

_MOST_STEPS = 2000


def cumulative_hazard(
    result: NelsonAalen,
    *,
    until: float | None = None,
    at_risk: bool | ArrayLike = False,
    colors: style.Colors = None,
    labels: style.Labels = None,
    intervals: bool = True,
    ax: layout.GivenAxes = None,
) -> layout.Panels:
    """Draw Nelson-Aalen estimates, with a panel for each transition and a curve for each group.

    A curve spans its group's follow-up in the state of origin. Its slope is the rate.

    Parameters
    ----------
    result : NelsonAalen
        For one transition, take ``result.transitions[from_state][to_state]``.
    until : float, optional
        Where to stop, before few are left at risk.
    at_risk : bool or array_like
        Write the numbers at risk under the axis: at its ticks, or at these times.
    colors : dict or list, optional
        By group: a value of the ``by`` column, or a tuple if there are several.
    labels : dict, optional
        Names, by state.
    intervals : bool
        Whether to draw the confidence limits.
    ax : Axes, or one for each transition, optional

    Returns
    -------
    Axes, or an array of them if there are several transitions

    Examples
    --------
    >>> import msmodels as ms
    >>> lex = ms.MultiStateModel({"Alive": {"Dead": 0.1}}).simulate("Alive", 10, n=200, rng=1)
    >>> ms.plot.cumulative_hazard(ms.nelson_aalen(lex), at_risk=True).get_title("left")
    'Alive → Dead'
    """
    if not isinstance(result, NelsonAalen):
        raise MsmodelsError("Give the result of ms.nelson_aalen.")
    first = min(one.earliest for each in result._hazards.values() for one in each)
    end = np.inf if until is None else as_number(until, "until")
    if end <= first:
        raise MsmodelsError(f"until is {end:g}, but follow-up begins at {first:g}.")
    keys = result._groups.keys
    groups = [row[1] if len(row) == 2 else row[1:] for row in keys.itertuples(name=None)]
    palette = list(style.assign_colors(groups, colors, "group").values())
    names, titles = style.state_labels(result._states, labels), style.group_names(keys)
    pairs = [(result._states[a], result._states[b]) for a, b in result._hazards]
    axes = layout.panels(ax, len(pairs), sharey=False)
    for panel, (origin, target), hazards in zip(axes, pairs, result._hazards.values(), strict=True):
        for i, hazard in enumerate(hazards):
            if hazard.earliest < min(end, hazard.last):
                x, y, se = _steps(hazard, end)
                band = np.array(limits(y, se, result.ci, "log")) if intervals else None
                style.curve(panel, x, y, band, color=palette[i], dashes=style.dashes(i), steps=True)
        panel.margins(x=0)
        panel.set_ylim(bottom=0)
        title = f"{names[origin]} → {names[target]}"
        layout.annotate(panel, result.timescale or "Time since entry", "Cumulative hazard", title)

    def rows(panel: int, times: Floats) -> list[_at_risk.Row]:
        origin, nobody = pairs[panel][0], np.zeros(len(times), dtype=np.intp)
        return [
            _at_risk.Row(
                style.name(group) or names[origin], color, one.counts(times).get(origin, nobody)
            )
            for group, color, one in zip(groups, palette, result._at_risk, strict=True)
        ]

    if _at_risk.wanted(at_risk):
        _at_risk.draw(axes, at_risk, rows, ax is None)
    entries = [(style.line_key(palette[i], style.dashes(i)), x) for i, x in enumerate(titles) if x]
    layout.legend(axes, entries, ax is None)
    return layout.finish(axes)


def _steps(hazard: Hazard, until: float) -> tuple[Floats, Floats, Floats]:
    end = min(until, hazard.last)
    jumps = hazard.times[hazard.times < end]
    times = np.r_[hazard.earliest, jumps[:: 1 + len(jumps) // _MOST_STEPS], end]
    values = hazard.columns(times)
    return times, values["estimate"], values["se"]
