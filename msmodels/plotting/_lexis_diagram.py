"""``ms.plot.lexis_diagram``: life lines on two timescales."""

from collections.abc import Hashable, Mapping
from numbers import Real

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from msmodels._messages import unknown
from msmodels.errors import MsmodelsError
from msmodels.inputs._arguments import as_number, as_times
from msmodels.lexis._lexis import Lexis
from msmodels.lexis.records._arrays import Records
from msmodels.numerics._arrays import Floats
from msmodels.plotting import _layout as layout
from msmodels.plotting import _style as style

#: More lines than this become an image inside a PDF or SVG, which would otherwise be huge.
_MOST_VECTORS = 20_000
_Grid = bool | ArrayLike | Mapping[str, ArrayLike]


def lexis_diagram(
    lex: Lexis,
    x: str | None = None,
    y: str | None = None,
    *,
    grid: _Grid = True,
    events: bool = True,
    colors: style.Colors = None,
    labels: style.Labels = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw each person's life line on two clocks, coloured by state.

    Follow-up during which either clock has not started has no place, and is not drawn.

    Parameters
    ----------
    lex : Lexis
    x, y : str, optional
        The clocks. By default the first two. With only one clock, y lists the persons.
    grid : bool, number or dict
        A band width for both clocks, or a width or the breaks for each by name. By default the
        breaks at which the records were split, or else round numbers. False hides the grid.
    events : bool
        Mark each transition with the colour and symbol of the state entered.
    colors, labels : dict, optional
        Colours and names, by state.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import pandas as pd, msmodels as ms
    >>> data = pd.DataFrame({"age": [50, 62], "years": [8, 5], "end": ["Well", "Dead"]})
    >>> lex = ms.Lexis(data, {"Per": 2000, "Age": "age"}, duration="years",
    ...                entry_state="Well", exit_state="end")
    >>> ax = ms.plot.lexis_diagram(lex, "Per", "Age", grid=5)
    >>> print(*ax.get_ylim())
    50.0 70.0
    """
    records, data = style.records(lex), lex.data
    x, y = _timescales(lex.timescales, x, y)
    start = np.column_stack([data[x], records.person + 1.0 if y is None else data[y]])
    end = start + records.duration[:, None] * (1, y is not None)
    drawn = np.flatnonzero(np.isfinite(start).all(axis=1))
    if not len(drawn):
        raise MsmodelsError(f"No record has a value of both {x!r} and {y!r}: choose other clocks.")
    palette, names = style.state_colors(lex.states, colors), style.state_labels(lex.states, labels)
    lines = np.stack([start, end], axis=1)[drawn]
    low, high = lines.min(axis=(0, 1)), lines.max(axis=(0, 1))
    breaks = _grid(lex, grid, [x] if y is None else [x, y], low, high)
    (axes,) = layout.panels(ax, size=(5.2, 4.8))
    # Lines thin out as they crowd.
    weight = float(np.clip(12 / np.sqrt(records.person[-1] + 1), 0.2, 1.6))
    keys = _draw(axes, records.take(drawn), lines, palette, events, weight)
    _frame(axes, breaks, low, high, show=grid is not False)
    if ax is None and axes.get_aspect() == 1:
        # A figure of the diagram's shape: the layout cuts off labels round an Axes that shrinks.
        shape = np.abs(axes.viewLim.size)
        figure = axes.figure.figure
        figure.set_size_inches(4.4 * shape / shape.max() + 0.7)
        figure.set_layout_engine("compressed")
    layout.annotate(axes, x, "Person" if y is None else y)
    layout.legend([axes], [(handle, names[state]) for state, handle in keys], resize=ax is None)
    return axes


def _timescales(known: list[str], x: str | None, y: str | None) -> tuple[str, str | None]:
    for name in (x, y):
        if name is not None and name not in known:
            raise unknown("timescale", name, known)
    if x is not None and x == y:
        raise MsmodelsError(f"x and y are both {x!r}: give two different clocks.")
    free = (name for name in known if name not in (x, y))
    x = x or next(free, None)
    if x is None:
        raise MsmodelsError(f"{y!r} is the only clock: give it as x.")
    return x, y or next(free, None)


def _draw(
    ax: Axes, records: Records, lines: Floats, palette: style.Palette, events: bool, weight: float
) -> list[tuple[Hashable, Line2D]]:
    """The lines and marks of each state, and the legend key of those that have any."""
    keys = []
    heavy = len(lines) > _MOST_VECTORS
    markers = {state: style.marker(i) for i, state in enumerate(palette)}
    for code, state in enumerate(records.states):
        color = palette[state]
        within = lines[records.origin == code]
        entered = (records.target == code) & records.event & bool(events)
        key = style.line_key(color, "-" if len(within) else "none")
        if len(within):
            ax.add_collection(LineCollection(within, colors=color, lw=weight, rasterized=heavy))
        if entered.any():
            (marks,) = ax.plot(*lines[entered, 1].T, ls="none", c=color, mew=0)
            marks.set(marker=markers[state], markersize=1.2 + 3.2 * weight, rasterized=heavy)
            key.set(marker=markers[state], markeredgewidth=0)
        if len(within) or entered.any():
            keys.append((state, key))
    return keys


def _grid(lex: Lexis, grid: _Grid, scales: list[str], low: Floats, high: Floats) -> list[Floats]:
    """The grid lines of each clock."""
    ticks = MaxNLocator(10, steps=[1, 2, 5, 10]).tick_values(0, (high - low)[: len(scales)].max())
    given = {} if isinstance(grid, bool) else grid
    asked = dict(given.items()) if hasattr(given, "items") else dict.fromkeys(scales, given)
    for name in asked:
        if name not in scales:
            raise unknown("clock in grid", name, scales)
    found = []
    for i, scale in enumerate(scales):
        usual = min(ticks[1] - ticks[0], _round_width(high[i] - low[i]))
        wanted = asked.get(scale, lex.breaks.get(scale, usual))
        if isinstance(wanted, Real):
            width = as_number(wanted, "The width of the grid", positive=True)
            first, last = np.floor(low[i] / width), np.ceil(high[i] / width)
            if last - first > 2000:
                raise MsmodelsError(f"A grid of width {width:g} is too fine for {scale}: widen it.")
            wanted = width * np.arange(first, last + 1)
        breaks = np.asarray(wanted)
        found.append(as_times(breaks[~np.isin(breaks, [np.inf, -np.inf])], "grid"))
    return found


def _round_width(span: float) -> float:
    """A round width that gives even a short axis a few bands."""
    return float(np.diff(MaxNLocator(4, steps=[1, 2, 5, 10]).tick_values(0, span))[0])


def _frame(ax: Axes, breaks: list[Floats], low: Floats, high: Floats, show: bool) -> None:
    """Limits on the grid lines round the data, and life lines at 45 degrees if that fits."""
    spans = []
    for i, lines in enumerate(breaks):
        below, above = lines[lines <= low[i]], lines[lines >= high[i]]
        first, last = below[-1] if len(below) else low[i], above[0] if len(above) else high[i]
        inside = lines[(lines >= first) & (lines <= last)]
        if show:
            across = ax.get_yaxis_transform() if i else ax.get_xaxis_transform()
            rule = ax.hlines if i else ax.vlines
            rule(inside, 0, 1, transform=across, color="#D0D0D0", linewidth=0.5, zorder=0.5)
        spans.append((float(first), float(last if last > first else first + 1)))
        axis = ax.yaxis if i else ax.xaxis
        if 2 < len(inside) < 9 or (i and 2 < len(inside) < 14):
            axis.set_ticks(inside)
        axis.set_major_formatter(lambda value, _: f"{value:.10g}")
    ax.set_xlim(spans[0])
    if len(spans) == 1:
        ax.set_ylim(high[1] + 0.5, 0.5)
        ax.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        return
    ax.set_ylim(spans[1])
    if 0.4 <= np.ptp(spans[0]) / np.ptp(spans[1]) <= 2.5:
        ax.set_aspect("equal")
