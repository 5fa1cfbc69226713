"""``ms.plot.boxes``: states as boxes and transitions as arrows."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.font_manager import FontProperties
from matplotlib.patches import FancyBboxPatch, Polygon
from matplotlib.text import Text
from matplotlib.textpath import text_to_path
from matplotlib.typing import ColorType

from msmodels._messages import some
from msmodels.errors import MsmodelsError
from msmodels.inputs._arguments import as_number
from msmodels.lexis._lexis import Lexis
from msmodels.lexis.records._frame import lasts
from msmodels.numerics._arrays import Floats, Ints
from msmodels.plotting import _layout as layout
from msmodels.plotting import _style as style
from msmodels.plotting._box_geometry import Diagram, arrange, place

if TYPE_CHECKING:
    from msmodels.prediction._model import MultiStateModel

_FIGURES = ("exposure", "persons", "events", "rates")
_NAME, _DETAIL, _LEADING, _PAD = 10.0, 8.5, 1.25, 7.0


@dataclass(frozen=True)
class _Graph:
    """States and transitions, each with the lines of figures to print."""

    states: list[Hashable]
    edges: Ints
    in_boxes: list[list[str]]
    on_arrows: list[list[str]]


def boxes(
    source: "Lexis | MultiStateModel",
    positions: Mapping[Any, Sequence[float]] | None = None,
    *,
    per: float = 1,
    show: Collection[str] = _FIGURES,
    digits: int | None = None,
    colors: style.Colors = None,
    labels: style.Labels = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw states as boxes and transitions as arrows.

    For records, a box holds the person-time in its state and the numbers of persons who begin
    and end their follow-up there. An arrow holds the number of transitions and, in brackets,
    their rate. For a model, only the graph is drawn.

    Parameters
    ----------
    source : Lexis or MultiStateModel
    positions : dict, optional
        An ``(x, y)`` for each state, in any units; y points up. The diagram is spread until
        everything fits. By default the states are placed automatically.
    per : float
        Rates are per this much person-time.
    show : collection of str
        Which of ``"exposure"``, ``"persons"``, ``"events"`` and ``"rates"`` to print.
    digits : int, optional
        Decimals of the rates. By default three significant digits.
    colors, labels : dict, optional
        Colours and names, by state.
    ax : matplotlib.axes.Axes, optional
        The diagram and its text shrink to fit it. By default a new figure of the right size.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import pandas as pd, msmodels as ms
    >>> data = pd.DataFrame({"years": [2.0, 3.0, 5.0], "end": ["Dead", "Well", "Dead"]})
    >>> lex = ms.Lexis(data, {"t": 0}, duration="years", entry_state="Well", exit_state="end")
    >>> ax = ms.plot.boxes(lex, per=100)
    >>> [text.get_text() for text in ax.texts][-2:]
    ['2', '(20.0)']
    """
    if digits is not None and not (isinstance(digits, int | np.integer) and digits >= 0):
        raise MsmodelsError(f"digits must be a whole number of decimals, not {digits!r}.")
    if isinstance(source, Lexis):
        shown = style.choose("figure to show", show, _FIGURES) if show else ()
        graph = _of_records(source, shown, as_number(per, "per", positive=True), digits)
    else:
        graph = _of_model(source)
    names = style.state_labels(graph.states, labels)
    contents = [
        [(line, True) for line in style.wrap(names[state], 20).split("\n")]
        + [(line, False) for line in details]
        for state, details in zip(graph.states, graph.in_boxes, strict=True)
    ]
    captions = [[(line, False) for line in lines] for lines in graph.on_arrows]
    halves = np.array([_half_size(lines) for lines in contents]) + _PAD
    halves[:, 0] = np.maximum(halves[:, 0], 18)
    caption_halves = np.array([_half_size(lines) for lines in captions]).reshape(-1, 2)
    diagram = arrange(_points(graph, positions), halves, graph.edges, caption_halves)
    palette = style.state_colors(graph.states, colors)
    ax = _canvas(ax, diagram, halves, caption_halves)
    for state, centre, half, lines in zip(
        graph.states, diagram.centres, halves, contents, strict=True
    ):
        _draw_box(ax, centre, half, palette[state])
        _write(ax, centre, lines)
    for arrow, centre, lines in zip(diagram.arrows, diagram.labels, captions, strict=True):
        _draw_arrow(ax, arrow)
        _write(ax, centre, lines)
    return ax


def _of_records(lex: Lexis, show: Collection[Hashable], per: float, digits: int | None) -> _Graph:
    records, count = style.records(lex), len(lex.states)
    begin = np.bincount(records.origin[records.firsts()], minlength=count)
    end = np.bincount(records.target[lasts(records.person)], minlength=count)
    exposure = np.bincount(records.origin, records.duration, minlength=count)
    pairs = (records.origin * count + records.target)[records.event]
    events = np.bincount(pairs, minlength=count**2).reshape(count, count)
    in_boxes: list[list[str]] = [[] for _ in range(count)]
    for i, lines in enumerate(in_boxes):
        if "exposure" in show and exposure[i] > 0:
            lines.append(f"time {_number(exposure[i], least=1)}")
        if "persons" in show:
            lines.append(f"begin {begin[i]:,}   end {end[i]:,}")
    edges = np.argwhere(events)
    on_arrows: list[list[str]] = [[] for _ in edges]
    for (a, b), lines in zip(edges, on_arrows, strict=True):
        if "events" in show:
            lines.append(f"{events[a, b]:,}")
        if "rates" in show and exposure[a] > 0:
            rate = per * events[a, b] / exposure[a]
            text = _number(rate) if digits is None else f"{rate:,.{digits}f}"
            lines.append(f"({text})" if lines else text)
    return _Graph(lex.states, edges, in_boxes, on_arrows)


def _number(value: float, least: int = 0) -> str:
    """Three significant digits, or more, without an exponent."""
    magnitude = int(np.floor(np.log10(float(f"{value:.3g}"))))
    return f"{value:,.{max(least, 2 - magnitude)}f}"


def _of_model(model: "MultiStateModel") -> _Graph:
    from msmodels.prediction._model import MultiStateModel

    if not isinstance(model, MultiStateModel):
        raise MsmodelsError(
            f"boxes draws a Lexis or a MultiStateModel, not {type(model).__name__}."
        )
    states = list(model.states)
    pairs = [(exit.origin, exit.target) for exit in model._graph.exits]
    edges = np.array([[states.index(a), states.index(b)] for a, b in pairs], dtype=np.intp)
    return _Graph(states, edges.reshape(-1, 2), [[] for _ in states], [[] for _ in pairs])


def _points(graph: _Graph, positions: Mapping[Hashable, Sequence[float]] | None) -> Floats:
    if positions is None:
        return place(len(graph.states), graph.edges)
    remedy = "positions must be a dict that gives each state its own (x, y)"
    absent = [s for s in graph.states if not isinstance(positions, Mapping) or s not in positions]
    if absent:
        raise MsmodelsError(f"There is no position for {some(absent)}: {remedy}.")
    try:
        points = np.array([positions[state] for state in graph.states], dtype=float)
    except (TypeError, ValueError):
        points = np.empty(0)
    if points.shape != (len(graph.states), 2) or not np.isfinite(points).all():
        raise MsmodelsError(f"A position is not two finite numbers: {remedy}.")
    shared = (points[:, None] == points).all(axis=2).sum(axis=1) > 1
    if shared.any():
        same = [state for state, twice in zip(graph.states, shared, strict=True) if twice]
        raise MsmodelsError(f"States {some(same)} share a position: {remedy}.")
    return points


def _font(is_name: bool) -> FontProperties:
    return FontProperties(size=_NAME, weight="bold") if is_name else FontProperties(size=_DETAIL)


def _heights(lines: list[tuple[str, bool]]) -> Floats:
    return _LEADING * np.array([_NAME if is_name else _DETAIL for _, is_name in lines])


def _half_size(lines: list[tuple[str, bool]]) -> tuple[float, float]:
    measure = text_to_path.get_text_width_height_descent
    widths = [measure(line, _font(is_name), False)[0] for line, is_name in lines]
    # Hinting makes drawn text a little wider than its outline.
    return 1.04 * max(widths, default=0.0) / 2, float(_heights(lines).sum()) / 2


def _canvas(ax: Axes | None, diagram: Diagram, halves: Floats, captions: Floats) -> Axes:
    """Axes whose data units are the diagram's points."""
    corners = [diagram.centres + sign * halves for sign in (1, -1)]
    corners += [diagram.labels + sign * captions for sign in (1, -1)]
    points = np.concatenate([*corners, *diagram.arrows])
    middle, size = (points.min(axis=0) + points.max(axis=0)) / 2, np.ptp(points, axis=0) + 12
    (axes,) = layout.panels(ax, size=(size[0] / 72 + 0.09, size[1] / 72 + 0.09))
    room = np.array(axes.bbox.size) * 72 / axes.figure.dpi
    # In a large Axes the text stays near its usual size.
    size = size * max(1.0, float((room / size).min()) / 1.25)
    axes.set_xlim(middle[0] - size[0] / 2, middle[0] + size[0] / 2)
    axes.set_ylim(middle[1] - size[1] / 2, middle[1] + size[1] / 2)
    axes.set_aspect("equal")
    axes.set_axis_off()
    return axes


class _ScaledText(Text):
    """Text whose size is in data units, so that it fits its box however the Axes is resized."""

    size_in_data = _DETAIL

    def draw(self, renderer: RendererBase) -> None:
        axes = self.axes
        assert axes is not None
        scale = axes.bbox.width / abs(axes.viewLim.width) * 72 / axes.figure.dpi
        # Not set_fontsize, which would ask for another redraw at every draw.
        self.get_fontproperties().set_size(self.size_in_data * scale)
        super().draw(renderer)


def _write(ax: Axes, centre: Floats, lines: list[tuple[str, bool]]) -> None:
    heights = _heights(lines)
    baselines = centre[1] + heights.sum() / 2 - np.cumsum(heights) + 0.28 * heights
    for (line, is_name), y in zip(lines, baselines, strict=True):
        font = _font(is_name)
        text = _ScaledText(
            centre[0], y, line, color=style.INK, va="baseline", ha="center", **style.PLAIN
        )
        text.set(fontproperties=font, in_layout=False)
        text.size_in_data = font.get_size_in_points()
        ax.add_artist(text)


def _draw_box(ax: Axes, centre: Floats, half: Floats, color: ColorType) -> None:
    (x, y), (width, height) = centre - half, 2 * half
    fill = style.mix(color, "white", 0.82)
    ax.add_patch(
        FancyBboxPatch(
            (x, y), width, height, "round,pad=0,rounding_size=4", fc=fill, ec=color, linewidth=1.5
        )
    )


def _draw_arrow(ax: Axes, line: Floats) -> None:
    tip = line[-1]
    neck = np.flatnonzero(np.linalg.norm(line - tip, axis=1) > 6).max(initial=0)
    back = (line[neck] - tip) / np.linalg.norm(line[neck] - tip)
    wing = 2.8 * back[::-1] * (1, -1)
    ax.plot(*line[: neck + 1].T, color=style.INK, linewidth=1, solid_capstyle="butt")
    head = [tip, tip + 8 * back + wing, tip + 8 * back - wing]
    ax.add_patch(Polygon(head, facecolor=style.INK, edgecolor="none"))
