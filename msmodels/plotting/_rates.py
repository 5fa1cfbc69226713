"""``ms.plot.rates``: fitted rates and rate ratios as curves, and observed rates by band."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.typing import ColorType

from msmodels._messages import some
from msmodels.errors import MsmodelsError
from msmodels.inputs._arguments import as_number
from msmodels.numerics._arrays import Floats
from msmodels.plotting import _layout as layout
from msmodels.plotting import _style as style
from msmodels.plotting._rate_tables import Rows, Trace, rate_series
from msmodels.reporting._groups import By

_MOST_DASHES, _MOST_KEYS = 5, 28
#: A colour, and the number of a dash pattern or marker.
_Look = tuple[ColorType, int]


def rates(
    source: Any,
    new: Rows = None,
    x: str | None = None,
    *,
    by: By = None,
    reference: Rows = None,
    per: float = 1,
    ci: float = 0.95,
    intervals: bool = True,
    log: bool = True,
    colors: style.Colors = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw rates or rate ratios, with their confidence limits.

    One source gets a colour for each profile. Several get a colour each, and a dash pattern for
    each of up to five profiles.

    Parameters
    ----------
    source : fit, list of fits, DataFrame, or dict of these by name
        A list is one model: each row of ``new`` goes to the fits that start in its
        ``lex_state``. A table has ``estimate`` and may have ``lower`` and ``upper``, as from
        ``ms.rates``, ``ms.smr``, ``ms.check_events`` or ``predict_rate``; it is drawn as it
        stands. Its columns before ``events`` or ``observed`` tell its curves apart.
    new : DataFrame or dict, optional
        The rows at which to evaluate fits. Along a life, all clocks advance together.
    x : str, optional
        The column on the x axis, if more than one could be.
    by : str or list of str, optional
        The columns that tell the profiles apart.
    reference : DataFrame or dict, optional
        Draw each fit's ratio to the rate at these rows, as ``contrast`` gives it.
    per : float
        Fitted rates are per this much person-time. Give tables the same ``per``.
    ci : float
        The level of the fits' limits.
    intervals : bool
        Whether to draw the limits.
    log : bool
        A logarithmic axis. There a rate of 0 shows as its interval alone.
    colors : dict or list, optional
        By source if there are several, else by profile.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import pandas as pd, msmodels as ms
    >>> data = pd.DataFrame({"age": [50, 55, 60, 70], "years": 10, "end": list("HDHD")})
    >>> lex = ms.Lexis(data, {"Age": "age"}, duration="years", entry_state="H", exit_state="end")
    >>> fit = ms.poisson("Age", lex).fit()
    >>> ms.plot.rates(fit, {"Age": range(50, 81)}, per=1000).get_ylabel()
    'Rate per 1,000'
    """
    per = as_number(per, "per", positive=True)
    sources = dict(source) if isinstance(source, Mapping) else {"": source}
    x, series = rate_series(sources, new, x, by, reference, per, ci)
    if len({one.ratio for one in series}) > 1:
        raise MsmodelsError("Rates and ratios cannot share an axis: draw them in two calls.")
    if len({one.scale == "labels" for one in series}) > 1:
        raise MsmodelsError(f"{x!r} holds numbers in one source and labels in another.")
    if log and not any(
        (one.table.filter(["estimate", "upper"]) > 0).any(axis=None) for one in series
    ):
        names = some(dict.fromkeys(one.source or "the table" for one in series))
        raise MsmodelsError(f"No rate in {names} is above 0: use log=False.")
    looks, keys = _looks(series, colors)
    (axes,) = layout.panels(ax)
    _draw(axes, series, looks, intervals, log)
    ratio = series[0].ratio
    if ratio:
        layout.rule(axes, 1)
    if log:
        layout.log_axis(axes)
    elif axes.dataLim.y0 >= 0:
        axes.set_ylim(bottom=0)
    layout.annotate(axes, x, ratio or ("Rate" if per == 1 else f"Rate per {per:,.10g}"))
    if ax is None:
        layout.make_room([axes])
    layout.legend([axes], keys, resize=ax is None)
    return axes


def _looks(series: list[Trace], colors: style.Colors) -> tuple[list[_Look], style.Entries]:
    """Each series' colour and the number of its pattern, and the legend's entries."""
    sources = list(dict.fromkeys(one.source for one in series))
    profiles = {one.profile: one for one in series}
    if len(sources) == 1:
        looks = _profile_looks(series, colors)
        keys = [(_key(one, *look), one.label) for one, look in zip(series, looks, strict=True)]
        return looks, keys if 1 < len(keys) <= _MOST_KEYS else []
    palette = style.assign_colors(sources, colors, "source")
    few = 1 < len(profiles) <= _MOST_DASHES
    patterns = {profile: i * few for i, profile in enumerate(profiles)}
    examples = {one.source: one for one in series}
    keys = [(_key(one, palette[name], 0), style.name(name)) for name, one in examples.items()]
    keys += [
        (_key(one, style.INK, patterns[p], series), one.label) for p, one in profiles.items() if few
    ]
    return [(palette[one.source], patterns[one.profile]) for one in series], keys


def _profile_looks(series: list[Trace], colors: style.Colors) -> list[_Look]:
    """Curves that belong to states take those states' colours."""
    owners = [one.state for one in series]
    if colors is None and len(set(owners)) > 1 and None not in owners:
        states = dict.fromkeys(state for one in series for state in one.states)
        palette = style.state_colors(list(states), None)
        return [(palette[state], owners[:i].count(state)) for i, state in enumerate(owners)]
    palette = style.assign_colors([one.profile for one in series], colors, "profile")
    return [(palette[one.profile], 0) for one in series]


def _key(one: Trace, color: ColorType, pattern: int, among: list[Trace] | None = None) -> Artist:
    scales = {other.scale for other in among or [one]}
    key = style.line_key(color, style.dashes(pattern) if "numbers" in scales else "none")
    if scales != {"numbers"}:
        key.set(marker=style.marker(pattern), markersize=4.5)
    return key


def _spans(ax: Axes, edges: Floats, estimate: Floats, color: ColorType) -> Floats:
    """A line across each band, and its ends. An open band gets a typical width and an arrowhead."""
    closed = np.isfinite(edges).all(axis=1)
    width = np.median(np.diff(edges[closed])) if closed.any() else 1.0
    ends = np.where(np.isinf(edges), edges[:, ::-1] + (-width, width), edges).T
    ax.hlines(estimate, *ends, color=color, linewidth=0.8, alpha=0.6)
    for end, is_open, head in zip(ends, np.isinf(edges).T, "<>", strict=True):
        if is_open.any():
            ax.plot(end[is_open], estimate[is_open], head, color=color, markersize=3, alpha=0.6)
    return ends


def _draw(ax: Axes, series: list[Trace], looks: list[_Look], intervals: bool, log: bool) -> None:
    dotted = [i for i, one in enumerate(series) if one.scale != "numbers"]
    names = list(dict.fromkeys(v for one in series if one.scale == "labels" for v in one.x))
    for i, (one, (color, pattern)) in enumerate(zip(series, looks, strict=True)):
        estimate, limits = style.estimates(one.table, log)
        limits = limits if intervals else None
        if one.scale == "numbers":
            style.curve(ax, one.x, estimate, limits, color=color, dashes=style.dashes(pattern))
            continue
        # Points in one band stand side by side.
        share = 0.5 + style.side_by_side(dotted.index(i), len(dotted))
        if one.scale == "labels":
            at = np.array([names.index(label) for label in one.x]) + share - 0.5
        else:
            left, right = _spans(ax, one.x, estimate, color)
            at = left + share * (right - left)
        style.points(ax, at, estimate, limits, color=color, marker=style.marker(pattern))
    if names:
        layout.categories(ax, names)
