"""A projection's numbers over time, and its population pyramid."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, MaxNLocator

from msmodels._messages import some
from msmodels.errors import MsmodelsError
from msmodels.inputs._arguments import as_times
from msmodels.numerics._ties import tolerance
from msmodels.plotting import _layout, _style
from msmodels.plotting._layout import GivenAxes, Panels
from msmodels.plotting._style import PLAIN, Colors, Labels
from msmodels.population._projection import Projection
from msmodels.reporting._groups import Groups

_MOST_LABELS = 22


def projection(
    result: Projection,
    states: Any = None,
    *,
    ax: GivenAxes = None,
    colors: Colors = None,
    labels: Labels = None,
) -> Panels:
    """Draw the number in each state over time, in all bands together: a panel for each group.

    Parameters
    ----------
    result : Projection
    states : label or list, optional
        By default the living ones.
    ax : Axes or array of Axes, optional
        One for each group.
    colors, labels : dict, optional
        By state.

    Returns
    -------
    Axes or array of Axes

    Examples
    --------
    >>> import msmodels as ms
    >>> population = ms.Population(ms.MultiStateModel({"Alive": {"Dead": 0.01}}))
    >>> result = population.project({"lex_state": "Alive", "Age": 30, "Per": 2000}, [2000, 2010])
    >>> ms.plot.projection(result).get_ylabel()
    'Persons'
    """
    chosen, palette, names = _states(result, states, colors, labels)
    times = result._times.to_numpy()
    _style.require_curve(len(times))
    titles = _style.group_names(result._by.keys)
    axes = _layout.panels(ax, len(titles))
    for number, (panel, title) in enumerate(zip(axes, titles, strict=True)):
        rows = slice(number * len(times), (number + 1) * len(times))
        for i, state in enumerate(chosen):
            column = list(result._states).index(state)
            table = pd.DataFrame(
                {k: x.to_numpy()[rows, column] for k, x in result._all_bands.items()}
            )
            y, limits = _style.estimates(table, log=False)
            _style.curve(panel, times, y, limits, color=palette[state], dashes=_style.dashes(i))
        panel.update_datalim(np.array([[times[0], 0.0]]))
        panel.autoscale_view()
        panel.yaxis.set_major_formatter(FuncFormatter(_count))
        panel.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
        panel.ticklabel_format(axis="x", useOffset=False)
        _layout.annotate(panel, result._calendar, "Persons", title)
    keys = [(_style.line_key(palette[s], _style.dashes(i)), names[s]) for i, s in enumerate(chosen)]
    _layout.legend(axes, keys, ax is None)
    return _layout.finish(axes)


def pyramid(
    result: Projection,
    time: Any,
    *,
    states: Any = None,
    ax: GivenAxes = None,
    colors: Colors = None,
    labels: Labels = None,
) -> Panels:
    """Draw the living by age at one time, with their states stacked.

    The first column of the projection's ``by`` that has two values, such as sex, makes the two
    sides. Any other groups get panels.

    Parameters
    ----------
    result : Projection
        It must have bands of age.
    time : float or date
        One of its times.
    states, ax, colors, labels
        As in `projection`.

    Returns
    -------
    Axes or array of Axes

    Examples
    --------
    >>> import msmodels as ms
    >>> population = ms.Population(ms.MultiStateModel({"Alive": {"Dead": 0.01}}), births=0.02)
    >>> start = {"lex_state": "Alive", "Age": 30, "Per": 2000}
    >>> ms.plot.pyramid(population.project(start, 2050, bands={"Age": 10}), 2050).get_ylabel()
    'Age'
    """
    chosen, palette, names = _states(result, states, colors, labels)
    keys, age, times = result._groups.keys, result._age, result._times.to_numpy()
    if age not in keys or age in result._by.names:
        raise MsmodelsError(f"A pyramid needs bands of age: project with bands={ {age: 5} }.")
    wanted = as_times(time, "time", known=times)
    if len(wanted) > 1 or not (at := np.abs(times - wanted) <= tolerance(wanted)).any():
        raise MsmodelsError(f"time must be one of the projection's: {some(times)}.")
    columns = [list(result._states).index(state) for state in chosen]
    counts = result.counts.to_numpy().reshape(len(keys), len(times), -1)[:, at.argmax()][:, columns]
    halves = [name for name in result._by.names if keys[name].nunique(dropna=False) == 2][:1]
    sides, side = Groups.of(keys, halves)
    groups, group = Groups.of(keys, [name for name in result._by.names if name not in halves])
    band, bands = keys[age].cat.codes.to_numpy(), keys[age].cat.categories
    totals = np.zeros((len(groups), len(sides), len(bands) + 1, len(chosen)))
    np.add.at(totals, (group, side, band), counts)
    # The oldest bands are left off if their bars would be too thin to see.
    size = totals[:, :, :-1].sum(axis=-1).max(axis=(0, 1))
    shown = np.flatnonzero(size >= 1e-4 * size.max())[-1] + 1
    axes = _layout.panels(ax, len(groups))
    for panel, own, name in zip(axes, totals, _style.group_names(groups.keys), strict=True):
        _bars(panel, own[:, :shown], [palette[state] for state in chosen])
        _name_bands(panel, bands[:shown])
        title = f"{result._calendar} = {_style.name(times[at][0])}"
        _layout.annotate(panel, "Persons", age, ", ".join(filter(None, [title, name])))
        for x, text in zip(
            (0.02, 0.98), _style.group_names(sides.keys) * len(halves), strict=False
        ):
            align = "left" if x < 0.5 else "right"
            panel.text(x, 0.98, text, ha=align, va="top", transform=panel.transAxes, **PLAIN)
    if halves:
        widest = 1.05 * size.max() or 1.0
        for panel in axes:
            panel.set_xlim(-widest, widest)
    if len(chosen) > 1:
        _layout.legend(axes, [(Patch(color=palette[s]), names[s]) for s in chosen], ax is None)
    return _layout.finish(axes)


def _states(
    result: Projection, states: Any, colors: Colors, labels: Labels
) -> tuple[list[Any], _style.Palette, dict[Any, str]]:
    if not isinstance(result, Projection):
        raise MsmodelsError(f"result must be a Projection, not a {type(result).__name__}.")
    every = list(result._states)
    chosen = result._living if states is None else _style.choose("state", states, every)
    return chosen, _style.state_colors(every, colors, chosen), _style.state_labels(every, labels)


def _bars(ax: Axes, counts: np.ndarray, colors: list[Any]) -> None:
    """From counts by side, band and state."""
    height = 0.9 if counts.shape[1] <= 40 else 1.0
    for sign, own in zip((-1, 1)[-len(counts) :], counts, strict=True):
        for width, end, color in zip(own.T, own.cumsum(axis=1).T, colors, strict=True):
            ax.barh(
                range(len(own)), sign * width, height, left=sign * (end - width), color=color, lw=0
            )
    ax.axvline(0, color="white", linewidth=1)
    ax.set_ylim(-0.6, 1.08 * counts.shape[1])
    ax.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10], symmetric=len(counts) == 2))
    ax.xaxis.set_major_formatter(FuncFormatter(_count))


def _name_bands(ax: Axes, bands: pd.IntervalIndex) -> None:
    """As offices write them: whole numbers by their completed years."""

    def text(low: float, high: float) -> str:
        if np.isinf(low) or np.isinf(high):
            return f"<{high:g}" if np.isinf(low) else f"{low:g}+"
        if low % 1 or high % 1:
            return f"[{low:g}, {high:g})"
        return f"{low:g}" if high == low + 1 else f"{low:g}\u2013{high - 1:g}"

    step = next(
        (k for k in (1, 2, 5) if len(bands) <= k * _MOST_LABELS), 10 * -(-len(bands) // 200)
    )
    names = [text(band.left, band.right) for band in bands[::step]]
    ax.set_yticks(range(0, len(bands), step), names, size="small")


def _count(value: float, _: object) -> str:
    return f"{abs(value):,.10g}"
