"""``ms.plot.occupancy``: the probability of each state over time, stacked or as lines."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from matplotlib.typing import ColorType, LineStyleType
from numpy.typing import ArrayLike

from msmodels._messages import some, unknown
from msmodels.errors import MsmodelsError
from msmodels.inputs._arguments import position
from msmodels.numerics._arrays import Floats
from msmodels.plotting import _at_risk
from msmodels.plotting import _layout as layout
from msmodels.plotting import _style as style
from msmodels.reporting._at_risk import AtRisk
from msmodels.reporting._occupancy import Occupancy

_KINDS = ("stacked", "lines", "outlines")
#: Along each layer of a stack.
_BARS = 4


@dataclass(frozen=True)
class _Curves:
    """One group of one result. Tables are states by times."""

    result: Hashable
    dashes: LineStyleType
    times: Floats
    prob: Floats
    limits: Floats | None
    steps: bool

    @property
    def tops(self) -> Floats:
        """The top of each state in the stack; NaN at times when nobody is followed."""
        return np.where(np.isnan(self.prob).all(axis=0), np.nan, np.nancumsum(self.prob, axis=0))

    def draw(self, ax: Axes, y: Floats, color: ColorType, limits: Floats | None = None) -> None:
        style.curve(ax, self.times, y, limits, color=color, dashes=self.dashes, steps=self.steps)


def occupancy(
    result: Occupancy | Mapping[Any, Occupancy],
    kind: str | None = None,
    *,
    order: Sequence[Hashable] | None = None,
    colors: style.Colors = None,
    labels: style.Labels = None,
    intervals: bool = True,
    line_above: Hashable | None = None,
    at_risk: bool | ArrayLike = False,
    ax: layout.GivenAxes = None,
) -> layout.Panels:
    """Draw the probability of each state over time, with a panel for each group.

    Aalen-Johansen estimates are drawn with their steps from the first to the last of their times.

    Parameters
    ----------
    result : Occupancy, or dict of them by name
        Several results are drawn over each other, and matched by state and group.
    kind : {"stacked", "lines", "outlines"}, optional
        ``"lines"`` gives each state a curve, with a dash pattern for each result.
        ``"outlines"`` draws the borders of the stack, with a colour for each result. The default
        is ``"stacked"`` for one result without intervals, and otherwise ``"lines"``; with
        ``line_above``, it is ``"stacked"`` for one result and ``"outlines"`` for several.
    order : list, optional
        The states to draw, from the bottom of the stack. It does not change their colours.
    colors : dict or list, optional
        By state; for outlines, by result.
    labels : dict, optional
        Names, by state.
    intervals : bool
        Whether to draw the confidence limits: as bands around lines, and in a stack as bars that
        show how thin or thick each layer may be.
    line_above : state, optional
        Draw a heavy line along the top of this state in the stack. With the living states at
        the bottom, it is the survival curve.
    at_risk : bool or array_like
        Under the axis, write the numbers at risk in each state behind Aalen-Johansen estimates:
        at its ticks, or at these times.
    ax : Axes, or one for each group, optional

    Returns
    -------
    Axes, or an array of them if there are several groups

    Examples
    --------
    >>> import numpy as np, msmodels as ms
    >>> model = ms.MultiStateModel({"Well": {"Ill": 0.1, "Dead": 0.02}, "Ill": {"Dead": 0.2}})
    >>> risk = model.predict("Well", times=np.linspace(0, 20, 41))
    >>> ax = ms.plot.occupancy(risk, order=["Well", "Ill", "Dead"], line_above="Ill")
    >>> [text.get_text() for text in ax.get_legend().get_texts()]
    ['Dead', 'Ill', 'Well']
    """
    results = _named(result)
    kind = _checked_kind(kind, results, line_above)
    known = list(dict.fromkeys(state for one in results.values() for state in one.prob.columns))
    states = style.choose("state", order, known)
    names = style.state_labels(known, labels)
    if line_above is not None and line_above not in states:
        raise unknown("state", line_above, states)
    if kind == "outlines":
        palette = style.assign_colors(list(results), colors, "result")
    else:
        palette = style.state_colors(known, colors, states)
    groups = _by_group(results, states, intervals)
    counted = _counted(results) if _at_risk.wanted(at_risk) else None
    axes = layout.panels(ax, len(groups))
    for panel, (title, curves) in zip(axes, groups.items(), strict=True):
        if kind == "outlines":
            _outlines(panel, curves, palette, [names[state] for state in states])
        elif kind == "lines":
            _lines(panel, curves, [palette[state] for state in states])
        else:
            _stack(panel, curves[0], [palette[state] for state in states])
        if kind != "lines":
            _bars(panel, curves, palette if kind == "outlines" else {})
        if line_above is not None:
            _line_above(panel, curves, states.index(line_above))
        panel.margins(x=0)
        panel.set_ylim(0, _highest(groups) if kind == "lines" else 1)
        timescales = dict.fromkeys(one.timescale or "Time" for one in results.values())
        label = "Probability" if kind == "lines" else "Probability, stacked"
        layout.annotate(panel, " / ".join(timescales), label, title)
    keys = _keys(kind, list(results), {state: names[state] for state in states}, palette)
    layout.legend(axes, keys, ax is None, inside="lower left" if kind == "outlines" else None)
    if counted is not None:
        by_panel = [counted.get(title, {}) for title in groups]
        rows = partial(_rows_at_risk, by_panel, names, palette, kind == "outlines")
        _at_risk.draw(axes, at_risk, rows, ax is None)
    return layout.finish(axes, resize=ax is None and counted is None)


def _counted(results: dict[Hashable, Occupancy]) -> dict[str, dict[Hashable, AtRisk]]:
    """By panel title and result, the records behind the curves."""
    found: dict[str, dict[Hashable, AtRisk]] = {}
    by = next(iter(results.values()))._groups.names
    for key, result in results.items():
        titles = style.group_names(result._groups.keys[by])
        for title, records in zip(titles, result._at_risk or (), strict=False):
            if records is not None and result.method == "aalen-johansen":
                found.setdefault(title, {})[key] = records.pooled(
                    result._states, result._shares.pool
                )
    if not found:
        raise MsmodelsError(
            "Only the result of ms.aalen_johansen has numbers at risk. To show them under a "
            "prediction, draw both: {'Observed': estimate, 'Predicted': prediction}."
        )
    return found


def _rows_at_risk(
    by_panel: list[dict[Hashable, AtRisk]],
    names: dict[Hashable, str],
    palette: style.Palette,
    colored_by_result: bool,
    panel: int,
    times: Floats,
) -> list[_at_risk.Row]:
    rows = []
    for key, records in by_panel[panel].items():
        by_state = records.counts(times)
        for state, counts in by_state.items():
            words = [style.name(key)] if len(by_panel[panel]) > 1 else []
            if len(by_state) > 1 or not words:
                words.append(names.get(state, style.name(state)))
            color = palette.get(key if colored_by_result else state, style.INK)
            rows.append(_at_risk.Row(", ".join(words), color, counts))
    return rows


def _named(result: Occupancy | Mapping[Hashable, Occupancy]) -> dict[Hashable, Occupancy]:
    results: dict[Hashable, Occupancy]
    results = dict(result) if isinstance(result, Mapping) else {"": result}
    if not results or not all(isinstance(one, Occupancy) for one in results.values()):
        raise MsmodelsError(
            "Give an Occupancy, or a dict of them by name. ms.occupancy, ms.aalen_johansen and "
            "model.predict make one."
        )
    if len({frozenset(one._groups.names) for one in results.values()}) > 1:
        found = some(one._groups.names for one in results.values())
        raise MsmodelsError(f"The results are grouped differently ({found}): use the same by=.")
    return results


def _checked_kind(
    kind: str | None, results: dict[Hashable, Occupancy], line_above: Hashable
) -> str:
    if kind is None:
        plain = len(results) == 1 and next(iter(results.values())).lower is None
        stack = "stacked" if len(results) == 1 else "outlines"
        return stack if plain or line_above is not None else "lines"
    position("kind", kind, _KINDS)
    if kind == "stacked" and len(results) > 1:
        raise MsmodelsError("Stacks would hide each other: use kind='outlines' or kind='lines'.")
    if kind == "lines" and line_above is not None:
        raise MsmodelsError("line_above needs a stack: use kind='stacked' or kind='outlines'.")
    return kind


def _by_group(
    results: dict[Hashable, Occupancy], states: list[Hashable], intervals: bool
) -> dict[str, list[_Curves]]:
    """By panel title, each result's curves. A state that a result lacks is NaN."""
    groups: dict[str, list[_Curves]] = {}
    by = next(iter(results.values()))._groups.names
    for number, (key, result) in enumerate(results.items()):
        steps = result.method == "aalen-johansen"
        # Steps drawn only at the times asked for would lag behind the curve.
        result = result._with_steps() if steps else result
        finite = np.isfinite(result._times)
        style.require_curve(finite.sum())
        tables = [result.prob]
        if intervals and result.lower is not None and result.upper is not None:
            tables += [result.lower, result.upper]
        place = np.array([result._states.index(s) if s in result._states else -1 for s in states])
        values = np.where(place < 0, np.nan, np.array(tables, dtype=float)[:, :, place])
        values = values.reshape(len(tables), len(result._groups), len(finite), -1)[:, :, finite]
        for i, title in enumerate(style.group_names(result._groups.keys[by])):
            prob, *limits = values[:, i].transpose(0, 2, 1)
            band = np.array(limits) if limits else None
            curves = _Curves(key, style.dashes(number), result._times[finite], prob, band, steps)
            groups.setdefault(title, []).append(curves)
    return groups


def _stack(ax: Axes, curves: _Curves, colors: list[ColorType]) -> None:
    tops = curves.tops
    step: Literal["post"] | None = "post" if curves.steps else None
    for bottom, top, color in zip([0 * tops[0], *tops[:-1]], tops, colors, strict=True):
        ax.fill_between(curves.times, bottom, top, step=step, fc=color, ec="white", linewidth=0.3)


def _bars(ax: Axes, results: list[_Curves], palette: style.Palette) -> None:
    """Each layer's limits, measured from its bottom; from its top if it completes the stack.

    The limits of a sum of states are not known, so the borders get no bands.
    """
    for number, curves in enumerate(results):
        if curves.limits is None:
            continue
        tops, times, layers = curves.tops, curves.times, len(curves.prob)
        for layer, (top, prob) in enumerate(zip(tops, curves.prob, strict=True)):
            limits = curves.limits[:, layer]
            ends = (
                1 - limits
                if layer == layers - 1 and np.nanmin(top, initial=1) > 1 - 1e-9
                else top - prob + limits
            )
            shift = (number * layers + layer + 1) / (len(results) * layers + 1)
            x = times[0] + (np.arange(_BARS) + 0.5 + 0.4 * shift) / _BARS * np.ptp(times)
            before = np.searchsorted(times, x, side="right") - 1
            low, high = ends[:, before] if curves.steps else (np.interp(x, times, y) for y in ends)
            color = palette.get(curves.result, style.INK)
            ax.vlines(x, low, high, color=color, linewidth=1)
            ax.scatter(np.tile(x, 2), np.r_[low, high], s=16, color=color, marker="_", linewidth=1)


def _line_above(ax: Axes, results: list[_Curves], place: int) -> None:
    for curves in results:
        drawstyle = "steps-post" if curves.steps else "default"
        ax.plot(curves.times, curves.tops[place], c="black", lw=2.2, ds=drawstyle, zorder=1.9)


def _lines(ax: Axes, results: list[_Curves], colors: list[ColorType]) -> None:
    for curves in results:
        for i, color in enumerate(colors):
            limits = None if curves.limits is None else curves.limits[:, i]
            curves.draw(ax, curves.prob[i], color, limits)


def _highest(groups: dict[str, list[_Curves]]) -> float:
    """One scale for all panels, which ends above the highest curve or band."""
    every = [curves for group in groups.values() for curves in group]
    highest = max(np.nan_to_num(c.prob if c.limits is None else c.limits).max() for c in every)
    return min(1.01, 1.05 * highest) or 1


def _outlines(ax: Axes, results: list[_Curves], palette: style.Palette, names: list[str]) -> None:
    for curves in results:
        for top in curves.tops:
            if not np.allclose(top[np.isfinite(top)], 1):
                curves.draw(ax, top, palette[curves.result])
    # Each state is named beside its layer of the first stack, at the last time with one.
    tops = results[0].tops
    last = tops[:, np.flatnonzero(np.isfinite(tops[0])).max(initial=0)]
    middles = np.nan_to_num(last - np.diff(last, prepend=0) / 2)
    heights = _spread(middles, min(0.06, 1 / len(names)))
    for middle, y, text in zip(middles, heights, names, strict=True):
        leader = {"arrowstyle": "-", "linewidth": 0.5, "relpos": (0, 0.5), "shrinkB": 1}
        label = ax.annotate(text, (1, middle), (1.06, y), "axes fraction", arrowprops=leader)
        label.set(va="center", fontsize="small", **style.PLAIN)


def _spread(heights: Floats, gap: float) -> Floats:
    """Ordered heights in (0, 1), pushed at least a gap apart."""
    room = gap * np.arange(len(heights))
    lifted = np.maximum.accumulate(np.maximum(heights, gap / 2) - room)
    return np.minimum(lifted, 1 - gap / 2 - room[-1]) + room


def _keys(
    kind: str, results: list[Hashable], names: dict[Hashable, str], palette: style.Palette
) -> style.Entries:
    if kind == "stacked":
        return [(Patch(color=palette[state]), names[state]) for state in reversed(names)]
    keys = [] if kind == "outlines" else [(style.line_key(palette[s]), names[s]) for s in names]
    for i, result in enumerate(results if len(results) > 1 else ()):
        color = palette[result] if kind == "outlines" else style.INK
        keys.append((style.line_key(color, style.dashes(i)), style.name(result)))
    return keys
