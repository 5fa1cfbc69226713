"""What all figures share: colours, plain text, legends and panels."""

import re
import textwrap
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import is_color_like, to_hex, to_rgb
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from msmodels._messages import some, unknown
from msmodels.errors import MsmodelsError
from msmodels.lexis.records._arrays import checked
from msmodels.lexis.records._frame import listed
from msmodels.numerics._arrays import Floats

#: From Okabe and Ito's and Paul Tol's sets. Any two stay apart without red or green vision.
PALETTE = (
    *("#0072B2", "#E69F00", "#009E73", "#EE99AA", "#56B4E9", "#D55E00"),
    *("#332288", "#DDCC77", "#661100", "#555555"),
)
_DASHES: tuple[Any, ...] = ("-", (0, (4, 1.5)), (0, (1, 1.2)), (0, (5, 1.2, 1, 1.2)), (0, (9, 2)))
INK = "#222222"
_BAND_ALPHA = 0.2
#: Text options under which ``$`` and ``_`` in a user's label are only characters.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}

Colors = Mapping[Any, Any] | Sequence[Any] | None
Labels = Mapping[Any, str] | None


def records(lex: Any) -> pd.DataFrame:
    """The records of a Lexis that can be drawn."""
    checked(lex)._refuse_stacked("A figure")
    return lex.data


def mix(color: Any, other: Any, share: float) -> str:
    """A colour moved by a share of the way to another."""
    return to_hex(tuple((1 - share) * np.array(to_rgb(color)) + share * np.array(to_rgb(other))))


def assign_colors(
    keys: Sequence[Hashable], colors: Colors, kind: str, order: Sequence[Hashable] | None = None
) -> dict[Any, Any]:
    """The palette in the order of the keys, overridden by a mapping or by a list for ``order``."""
    chosen = {key: _nth_color(i) for i, key in enumerate(keys)}
    if colors is None:
        return chosen
    if not isinstance(colors, Mapping):
        order = keys if order is None else order
        if isinstance(colors, str) or len(colors) != len(order):
            raise MsmodelsError(
                f"colors must be a dict, or a list with one colour for each {kind}: {some(order)}."
            )
        colors = dict(zip(order, colors, strict=True))
    wrong = [color for color in colors.values() if not is_color_like(color)]
    if wrong:
        raise MsmodelsError(f"colors holds {some(wrong)}, which matplotlib does not know.")
    return _override(chosen, colors, kind)


def state_colors(
    states: Sequence[Hashable], colors: Colors, order: Sequence[Hashable] | None = None
) -> dict[Any, Any]:
    """Colours go by sorted label, so that records, models and results agree in any order."""
    return assign_colors(sorted(states, key=_natural), colors, "state", order or states)


def state_labels(states: Iterable[Hashable], labels: Labels) -> dict[Any, str]:
    return _override({state: name(state) for state in states}, labels or {}, "state")


def _override(defaults: dict[Any, Any], given: Mapping[Any, Any], kind: str) -> dict[Any, Any]:
    # One dict may serve figures with different states, so only a complete miss is a mistake.
    if given and defaults.keys().isdisjoint(given):
        raise unknown(kind, next(iter(given)), defaults)
    return {key: given.get(key, default) for key, default in defaults.items()}


def _nth_color(i: int) -> str:
    lap, place = divmod(i, len(PALETTE))
    return mix(PALETTE[place], "white" if lap % 2 else "black", 1 - 0.6 ** ((lap + 1) // 2))


def _natural(label: Hashable) -> list[Any]:
    parts = re.split(r"(\d+)", str(label))
    return [(int(part), part) if i % 2 else part for i, part in enumerate(parts)]


def name(value: object) -> str:
    """A label as text."""
    if isinstance(value, tuple):
        return ", ".join(map(name, value))
    return f"{value:.10g}" if isinstance(value, float | np.floating) else str(value)


def group_names(keys: pd.DataFrame) -> list[str]:
    """For each row, words such as "sex = F, Age = 60"."""
    parts = [[f"{column} = {name(value)}" for value in keys[column]] for column in keys]
    return [", ".join(row) for row in zip(*parts, strict=True)] if parts else [""] * len(keys)


def choose(kind: str, wanted: Any, known: Sequence[Any]) -> list[Any]:
    """The labels asked for (one, or a list), checked; by default all."""
    if wanted is None:
        return list(known)
    chosen = listed(wanted, known)
    for label in chosen:
        if label not in known:
            raise unknown(kind, label, known)
    if not chosen or len(set(chosen)) < len(chosen):
        raise MsmodelsError(f"Give at least one {kind}, and each only once, not {chosen!r}.")
    return chosen


def panels(
    ax: Any,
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


def returned(axes: Sequence[Axes]) -> Any:
    """One Axes, or an array of several, as ``plt.subplots`` gives them."""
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


def wrap(text: str, width: int) -> str:
    lines = (textwrap.fill(line, width, break_long_words=False) for line in text.split("\n"))
    return "\n".join(lines)


def legend(
    axes: Sequence[Axes],
    entries: Sequence[tuple[Artist, str]],
    own: bool,
    inside: str | None = None,
) -> None:
    """A legend right of the first row, where it hides nothing. A figure of our own grows for it."""
    if not entries:
        return
    ax = max(axes, key=lambda one: (round(one.get_position().x1, 3), one.get_position().y1))
    beside = {"loc": "upper left", "bbox_to_anchor": (1.02, 1), "borderaxespad": 0}
    place: dict[str, Any] = {"loc": inside} if inside else beside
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
    if own and not inside:
        figure: Any = ax.figure
        extent = made.get_window_extent()
        figure.set_figwidth(figure.get_figwidth() + extent.width / figure.dpi)
        figure.set_figheight(max(figure.get_figheight(), extent.height / figure.dpi + 0.9))


def dashes(i: int) -> Any:
    """The dash pattern of the i-th of several curves; no two are alike."""
    return _DASHES[i] if i < len(_DASHES) else (0, (5, 1.2, *(1, 1.2) * (i - 3)))


def marker(i: int) -> str:
    return "os^DvPX<>p"[i % 10]


def line_key(color: Any = INK, dashes: Any = "-") -> Line2D:
    return Line2D([], [], color=color, linestyle=dashes, linewidth=1.6)


def require_curve(times: int) -> None:
    if times < 2:
        raise MsmodelsError("A curve needs at least two finite times: ask for more in times=.")


def estimates(table: pd.DataFrame, log: bool) -> tuple[Floats, Floats | None]:
    """A table's estimates and limits, with NaN for what the axis has no place for."""
    names = ["estimate", "lower", "upper"] if {"lower", "upper"} <= set(table) else ["estimate"]
    values = table[names].to_numpy(dtype=float, na_value=np.nan).T
    estimate = np.where(np.isfinite(values[0]) & ((values[0] > 0) | (not log)), values[0], np.nan)
    return estimate, values[1:] if len(values) > 1 else None


def categories(ax: Axes, names: Sequence[str]) -> None:
    """Name the places 0, 1, ... of the x axis, upright if they would touch."""
    texts = [wrap(text, 16) for text in names]
    longest = max(len(line) for text in texts for line in text.split("\n"))
    upright = 5.5 * longest * len(names) > 0.9 * ax.bbox.width * 72 / ax.figure.dpi
    look: Any = PLAIN | ({"rotation": 90, "fontsize": "small", "ma": "right"} if upright else {})
    ax.set_xticks(range(len(names)), [wrap(t, 32) for t in names] if upright else texts, **look)
    ax.set_xlim(-0.6, len(names) - 0.4)


def make_room(axes: Sequence[Axes]) -> None:
    """Enlarge a figure of our own for upright names below its panels, and for names beside them."""
    figure: Any = axes[0].figure
    rows, columns = figure.axes[0].get_gridspec().get_geometry()
    more = np.zeros(2)
    for ax in axes:
        upright = [t.get_window_extent() for t in ax.get_xticklabels() if t.get_rotation()]
        needed = len(upright) * max((box.width for box in upright), default=0)
        beside = max((text.get_window_extent().width for text in ax.texts), default=0)
        below = max((box.height for box in upright), default=0)
        more = np.maximum(more, (beside + max(0, needed - 0.9 * ax.bbox.width), below))
    figure.set_size_inches(figure.get_size_inches() + more * (columns, rows) / figure.dpi)


def curve(
    ax: Axes,
    x: Any,
    y: Any,
    limits: Any = None,
    *,
    color: Any,
    dashes: Any = "-",
    steps: bool = False,
) -> None:
    """A line, and the band between its limits if it has any."""
    if limits is not None:
        step: Any = "post" if steps else None
        ax.fill_between(x, limits[0], limits[1], step=step, color=color, alpha=_BAND_ALPHA, lw=0)
    drawstyle = "steps-post" if steps else "default"
    ax.plot(x, y, color=color, linestyle=dashes, linewidth=1.6, drawstyle=drawstyle)


def points(ax: Axes, x: Any, y: Any, limits: Any = None, *, color: Any, marker: str = "o") -> None:
    """Estimates as dots, with bars between their limits if they have any."""
    if limits is not None:
        ax.vlines(x, *limits, color=color, linewidth=1.2)
    ax.plot(x, y, linestyle="none", marker=marker, markersize=4.5, color=color)


def side_by_side(i: int, count: int) -> float:
    """How far from the middle of a unit's width the i-th of several points stands."""
    return min(0.15, 0.7 / count) * (i - (count - 1) / 2)


def rule(ax: Axes, level: float) -> None:
    """The line of no difference."""
    ax.axhline(level, color="#777777", linewidth=0.8, zorder=0.5)


def log_axis(ax: Axes) -> None:
    """A logarithmic y axis with plain numbers."""
    ax.set_yscale("log", nonpositive="clip")
    ax.yaxis.set_major_locator(_RoundLogLocator())
    ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.10g}"))
    ax.yaxis.set_minor_formatter(NullFormatter())


class _RoundLogLocator(LogLocator):
    """Ticks at 1, 2, 5, ... where that gives a readable number of them, at any zoom."""

    def tick_values(self, vmin: float, vmax: float) -> Any:
        low, high = sorted((vmin, vmax))
        subs = (1, 2, 5) if high < 2000 * low else (1,)
        ticks = np.asarray(LogLocator(subs=subs, numticks=12).tick_values(low, high))
        if len(subs) > 1 and ((ticks >= low) & (ticks <= high)).sum() < 4:
            ticks = np.asarray(MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(low, high))
            ticks = np.union1d(ticks[ticks > 0], [1.0] * bool(low < 1 < high))
        return ticks
