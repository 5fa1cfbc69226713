"""The frame of a figure: its panels, titles, axes and legend."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter
from numpy.typing import NDArray

from msmodels.errors import MsmodelsError
from msmodels.plotting._style import PLAIN, Entries, wrap

#: What ``ax=`` takes, and what a figure with any number of panels returns.
GivenAxes = Axes | Sequence[Axes] | NDArray[np.object_] | None
Panels = Axes | NDArray[np.object_]


def panels(
    ax: GivenAxes,
    count: int = 1,
    size: tuple[float, float] | None = None,
    *,
    columns: int | None = None,
    sharex: bool = True,
    sharey: bool = True,
) -> list[Axes]:
    """The user's Axes, checked, or those of a new figure."""
    if ax is not None:
        given = list(np.ravel(np.asarray(ax, dtype=object)))
        if len(given) != count or not all(isinstance(one, Axes) for one in given):
            raise MsmodelsError(
                f"This figure has {count} panel(s), so ax must hold {count} matplotlib Axes; "
                "or leave ax out."
            )
        return given
    import matplotlib.pyplot as plt

    columns = columns or (count if count <= 3 else 2 if count == 4 else 3 if count <= 9 else 4)
    rows = -(-count // columns)
    size = size or ((5.4, 3.8) if count == 1 else (3.3 * columns + 0.4, 3.0 * rows + 0.2))
    figure = plt.figure(figsize=size, layout="constrained")
    axes: list[Axes] = []
    for i in range(count):
        first = axes[0] if axes else None
        shared = {"sharex": first if sharex else None, "sharey": first if sharey else None}
        axes.append(figure.add_subplot(rows, columns, i + 1, **shared))
        axes[-1].spines[["top", "right"]].set_visible(False)
    return axes


def finish(axes: Sequence[Axes], resize: bool = False) -> Panels:
    """One Axes, or an array of several, as ``plt.subplots`` gives them."""
    if resize:
        make_room(axes)
    return axes[0] if len(axes) == 1 else np.array(axes, dtype=object)


def annotate(ax: Axes, x: str | None = None, y: str | None = None, title: str = "") -> None:
    """Name the axes. A row of panels with one y axis names it once."""
    place = ax.get_subplotspec()
    repeated = (
        place and not place.is_first_col() and len(ax.get_shared_y_axes().get_siblings(ax)) > 1
    )
    if x is not None:
        ax.set_xlabel(x, **PLAIN)
    if y is not None and not repeated:
        ax.set_ylabel(y, **PLAIN)
    if title:
        ax.set_title(wrap(title, 38), loc="left", fontsize="medium", **PLAIN)


def legend(axes: Sequence[Axes], entries: Entries, resize: bool, inside: str | None = None) -> None:
    """A legend right of the first row, where it hides nothing. ``resize`` widens the figure."""
    if not entries:
        return
    ax = max(axes, key=lambda one: (round(one.get_position().x1, 3), one.get_position().y1))
    beside = {"loc": "upper left", "bbox_to_anchor": (1.02, 1), "borderaxespad": 0}
    place = {"loc": inside} if inside else beside
    made = ax.legend(
        [handle for handle, _ in entries],
        ["x"] * len(entries),  # Set below: matplotlib would drop a label that starts with "_".
        frameon=False,
        fontsize="small",
        handlelength=3 if isinstance(entries[0][0], Line2D) else 1.6,
        ncols=-(-len(entries) // 14),
        **place,
    )
    for text, (_, label) in zip(made.get_texts(), entries, strict=True):
        text.set(text=wrap(label, 28), **PLAIN)
    if resize and not inside:
        figure = ax.figure.figure
        extent = made.get_window_extent()
        figure.set_figwidth(figure.get_figwidth() + extent.width / figure.dpi)
        figure.set_figheight(max(figure.get_figheight(), extent.height / figure.dpi + 0.9))


def categories(ax: Axes, names: Sequence[str]) -> None:
    """Name the places 0, 1, ... of the x axis, upright if they would touch."""
    texts = [wrap(text, 16) for text in names]
    longest = max(len(line) for text in texts for line in text.split("\n"))
    upright = 5.5 * longest * len(names) > 0.9 * ax.bbox.width * 72 / ax.figure.dpi
    if upright:
        texts = [wrap(text, 32) for text in names]
        ax.set_xticks(range(len(names)), texts, rotation=90, size="small", ma="right", **PLAIN)
    else:
        ax.set_xticks(range(len(names)), texts, **PLAIN)
    ax.set_xlim(-0.6, len(names) - 0.4)


def make_room(axes: Sequence[Axes]) -> None:
    """Enlarge a new figure for upright names below its panels, and for names beside them."""
    figure = axes[0].figure.figure
    grid = axes[0].get_gridspec()
    rows, columns = grid.get_geometry() if grid else (1, 1)
    more = np.zeros(2)
    for ax in axes:
        upright = [t.get_window_extent() for t in ax.get_xticklabels() if t.get_rotation()]
        needed = len(upright) * max((box.width for box in upright), default=0)
        beside = max((text.get_window_extent().width for text in ax.texts), default=0)
        below = max((box.height for box in upright), default=0)
        more = np.maximum(more, (beside + max(0, needed - 0.9 * ax.bbox.width), below))
    figure.set_size_inches(figure.get_size_inches() + more * (columns, rows) / figure.dpi)


def rule(ax: Axes, level: float) -> None:
    """The line of no difference."""
    ax.axhline(level, color="#777777", linewidth=0.8, zorder=0.5)


def log_axis(ax: Axes, horizontal: bool = False) -> None:
    """A logarithmic axis with plain numbers."""
    (ax.set_xscale if horizontal else ax.set_yscale)("log", nonpositive="clip")
    axis = ax.xaxis if horizontal else ax.yaxis
    axis.set_major_locator(_RoundLogLocator())
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.10g}"))
    axis.set_minor_formatter(NullFormatter())


class _RoundLogLocator(LogLocator):
    """Ticks at 1, 2, 5, ... where that gives a readable number of them, at any zoom."""

    def tick_values(self, vmin: float, vmax: float) -> Sequence[float]:
        low, high = sorted((vmin, vmax))
        subs = (1, 2, 5) if high < 2000 * low else (1,)
        ticks = np.asarray(LogLocator(subs=subs, numticks=12).tick_values(low, high))
        if len(subs) > 1 and ((ticks >= low) & (ticks <= high)).sum() < 4:
            ticks = np.asarray(MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(low, high))
            ticks = np.union1d(ticks[ticks > 0], [1.0] * bool(low < 1 < high))
        return ticks  # type: ignore[return-value]  # an array, as matplotlib's are
