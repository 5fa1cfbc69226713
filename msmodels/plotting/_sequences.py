"""``ms.plot.sequences``: the common paths through the states, or every life."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.patches import Patch, Polygon
from matplotlib.ticker import MaxNLocator, PercentFormatter
from matplotlib.typing import ColorType

from msmodels._messages import counted
from msmodels.empirical._paths import paths
from msmodels.errors import MsmodelsError
from msmodels.inputs._arguments import position
from msmodels.lexis._lexis import Lexis
from msmodels.lexis.records._arrays import Records
from msmodels.lexis.records._frame import lasts
from msmodels.numerics._arrays import Floats, Ints
from msmodels.plotting import _layout as layout
from msmodels.plotting import _style as style
from msmodels.reporting._groups import By, Groups

_KINDS = ("paths", "lives")
_HALF = 0.32


def sequences(
    source: Lexis | pd.DataFrame,
    kind: str = "paths",
    *,
    by: By = None,
    top: int = 10,
    colors: style.Colors = None,
    labels: style.Labels = None,
    ax: layout.GivenAxes = None,
) -> layout.Panels:
    """Draw sequences of states, with a panel for each group.

    Parameters
    ----------
    source : Lexis or DataFrame
        Records, or a table from ``ms.paths``. A table from ``ms.check_paths`` is drawn as
        observed beside expected shares.
    kind : {"paths", "lives"}
        ``"paths"``: a bar for each common path, which changes colour at the mean times of its
        transitions and ends in a point for its last state. ``"lives"``: a thin bar for each
        person, sorted by path and time; it needs records.
    by : str or list of str, optional
        Groups of records, by each person's first record. A table brings its own.
    top : int
        How many paths to draw. The share of the rest is printed below them.
    colors, labels : dict, optional
        Colours and names, by state.
    ax : Axes, or one for each group, optional

    Returns
    -------
    Axes, or an array of them if there are several groups

    Examples
    --------
    >>> import pandas as pd, msmodels as ms
    >>> data = pd.DataFrame({"years": [2.0, 3.0, 5.0], "end": ["Dead", "Well", "Dead"]})
    >>> lex = ms.Lexis(data, {"t": 0}, duration="years", entry_state="Well", exit_state="end")
    >>> [label.get_text() for label in ms.plot.sequences(lex).get_yticklabels()]
    ['Well → Dead', 'Well']
    """
    position("kind", kind, _KINDS)
    if not isinstance(top, int | np.integer) or top < 1:
        raise MsmodelsError(f"top must be a whole number of paths, 1 or more, not {top!r}.")
    if kind == "lives":
        return _lives(source, by, colors, labels, ax)
    table = _paths_table(source, by)
    seen = list(dict.fromkeys(state for path in table["path"] for state in path))
    states = list(dict.fromkeys([*table.attrs.get("states", ()), *seen]))
    palette, names = style.state_colors(states, colors), style.state_labels(states, labels)
    groups = style.by_group(table, list(table.columns[: table.columns.get_loc("path")]))
    parts = [part for _, part in groups]
    texts = [_row_names(part, top, names) for part in parts]
    axes = _stacked_panels(ax, texts)
    compared = "expected" in table
    for panel, (title, part), rows in zip(axes, groups, texts, strict=True):
        if compared:
            _shares(panel, part, top)
        else:
            _timelines(panel, part, top, palette, _time_span(parts, top))
        panel.set_yticks(range(len(rows)), rows, fontsize="small", **style.PLAIN)
        panel.tick_params(axis="y", length=0)
        panel.set_ylim(len(rows) - 0.4, -0.6)
        layout.annotate(
            panel, "Share of persons" if compared else "Mean time of transition", None, title
        )
    keys = [(Patch(color=palette[state]), names[state]) for state in states if state in seen]
    if compared:
        keys = [(Patch(color=color), name) for name, color in _COMPARED.items()]
    layout.legend(axes, keys, resize=ax is None)
    return layout.finish(axes)


def _paths_table(source: Lexis | pd.DataFrame, by: By) -> pd.DataFrame:
    if isinstance(source, Lexis):
        return paths(source, by=by)
    columns = set(source.columns) if isinstance(source, pd.DataFrame) else set()
    if not (columns >= {"path", "count", "share"} or columns >= {"path", "observed", "expected"}):
        raise MsmodelsError("sequences draws a Lexis, or a table from ms.paths or ms.check_paths.")
    if by is not None:
        raise MsmodelsError("A table brings its own groups: give by= to the call that made it.")
    if source.empty:
        raise MsmodelsError("The table has no paths to draw.")
    return source


def _row_names(table: pd.DataFrame, top: int, names: dict[Hashable, str]) -> list[str]:
    rows = [" → ".join(names[state] for state in path) for path in table["path"].iloc[:top]]
    rest = len(table) - len(rows)
    others = [counted(rest, "other path")] if rest else []
    return [style.wrap(row, 42) for row in rows] + others


def _stacked_panels(ax: layout.GivenAxes, texts: list[list[str]]) -> list[Axes]:
    """Panels above each other, with room for their row names."""
    lines = [row.split("\n") for rows in texts for row in rows]
    width = 4.2 + 0.07 * max(len(line) for row in lines for line in row)
    height = 0.9 + max(map(len, texts)) * (0.14 + 0.15 * max(map(len, lines)))
    return layout.panels(ax, len(texts), (width, height * len(texts)), columns=1, sharey=False)


def _change_times(table: pd.DataFrame) -> Floats:
    return table.filter(regex=r"^mean_\d+$").to_numpy(dtype=float)


def _time_span(parts: list[pd.DataFrame], top: int) -> float:
    times = np.concatenate([_change_times(part.iloc[:top]).ravel() for part in parts])
    return float(times[np.isfinite(times)].max(initial=0)) or 1.0


def _timelines(
    ax: Axes, table: pd.DataFrame, top: int, palette: style.Palette, span: float
) -> None:
    shown, tip = table.iloc[:top], 0.07 * span
    for y, (path, times) in enumerate(zip(shown["path"], _change_times(shown), strict=True)):
        # A change during a gap in follow-up has no time.
        edges = np.fmax.accumulate(np.append(0, times[: len(path) - 1]))
        fills = [palette[state] for state in path]
        if len(path) > 1:
            ax.barh(y, np.diff(edges), 2 * _HALF, edges[:-1], color=fills[:-1], ec="white", lw=0.5)
        outline = np.array([(0, -1), (0.55, -1), (1, 0), (0.55, 1), (0, 1)]) * (tip, _HALF)
        ax.add_patch(Polygon(outline + np.array([edges[-1], y]), fc=fills[-1], ec="white", lw=0.5))
    counts, shares = (_with_rest(table[column], top) for column in ("count", "share"))
    for y, (count, share) in enumerate(zip(counts, shares, strict=True)):
        text = ax.text(1, y, f"{share:.1%} ({count:,.0f})", transform=ax.get_yaxis_transform())
        text.set(ha="right", va="center", fontsize="small", **style.PLAIN)
    ax.set_xlim(0, 1.55 * span)
    ticks = np.asarray(MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(0, span))
    ax.set_xticks(ticks[ticks <= 1.15 * span])


def _with_rest(column: pd.Series, top: int) -> Floats:
    values = column.to_numpy(dtype=float)
    return np.append(values[:top], values[top:].sum()) if len(values) > top else values


_COMPARED = {"Observed": "#444444", "Expected": "#B5B5B5"}


def _shares(ax: Axes, table: pd.DataFrame, top: int) -> None:
    for side, (name, color) in zip((-0.5, 0.5), _COMPARED.items(), strict=True):
        shares = _with_rest(table[name.lower()], top) / table["observed"].sum()
        ax.barh(np.arange(len(shares)) + side * _HALF, shares, _HALF, color=color)
    ax.xaxis.set_major_formatter(PercentFormatter(1))


def _lives(
    lex: Lexis, by: By, colors: style.Colors, labels: style.Labels, ax: layout.GivenAxes
) -> layout.Panels:
    records = style.records(lex)
    palette, names = style.state_colors(lex.states, colors), style.state_labels(lex.states, labels)
    groups, codes = Groups.of(lex.data, by, rows=records.row[records.firsts()])
    # A life that ends in an absorbing state stays in it to the right edge.
    final = records.absorbing[records.target] & lasts(records.person)
    order, last = _life_order(records), records.end.max()
    owner = np.append(records.person, records.person[final])
    state = np.append(records.origin, records.target[final])
    start = np.append(records.start, records.end[final])
    end = np.append(records.end, np.full(final.sum(), last))
    axes = layout.panels(ax, len(groups), sharey=False)
    for group, (panel, title) in enumerate(zip(axes, style.group_names(groups.keys), strict=True)):
        row = np.zeros(len(codes))
        row[order[codes[order] == group]] = 0.5 + np.arange((codes == group).sum())
        for code in np.unique(state):
            pick = (state == code) & (codes[owner] == group)
            _bars(panel, start[pick], end[pick], row[owner[pick]], palette[lex.states[code]])
        panel.set(xlim=(0, last or 1), ylim=(row.max() + 1, 0.5))
        panel.yaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
        layout.annotate(panel, "Time since entry", "Persons", title)
    shown = [lex.states[code] for code in np.unique(state)]
    layout.legend(axes, [(Patch(color=palette[s]), names[s]) for s in shown], resize=ax is None)
    return layout.finish(axes)


def _life_order(records: Records, depth: int = 6) -> Ints:
    """Persons by their first few states, and then by when they first changed state or left."""
    persons, event, end = records.person, records.event, records.end
    keys = np.full((depth + 1, persons[-1] + 1), -1)
    keys[0] = records.origin[records.firsts()]
    who = persons[event]
    rank = np.arange(len(who)) - np.searchsorted(who, who)
    early = rank < depth
    keys[1 + rank[early], who[early]] = records.target[event][early]
    when = end[lasts(persons)]
    when[who[rank == 0]] = end[event][rank == 0]
    return np.lexsort((-when, *keys[::-1]))


def _bars(ax: Axes, left: Floats, right: Floats, top: Floats, color: ColorType) -> None:
    x, y = np.column_stack([left, right, right, left]), top[:, None] + (0, 0, 1, 1)
    corners = np.stack([x, y], axis=2)
    bars = PolyCollection(corners, facecolors=color, linewidth=0, antialiased=False)  # type: ignore[arg-type]
    bars.set_rasterized(len(x) > 2000)
    ax.add_collection(bars)
