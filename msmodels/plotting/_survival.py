"""``ms.plot.survival``: net survival, and the observed and expected survival behind it."""

from collections.abc import Sequence

import pandas as pd

from msmodels.errors import MsmodelsError
from msmodels.inputs._table import as_table
from msmodels.plotting import _layout as layout
from msmodels.plotting import _style as style

_CURVES = ("net", "observed", "expected")


def survival(
    table: pd.DataFrame,
    curves: str | Sequence[str] = "net",
    *,
    colors: style.Colors = None,
    intervals: bool = True,
    ax: layout.GivenAxes = None,
) -> layout.Panels:
    """Draw net survival, with a colour for each group.

    Parameters
    ----------
    table : the result of ``ms.net_survival``
        Its times are joined by lines, so ask for many.
    curves : str or list of str
        Any of "net", "observed" and "expected". Each has its own line pattern.
    colors : list or dict, optional
        A colour for each group; in a dict, by its name in the legend.
    intervals : bool
        Whether to draw the confidence limits of net survival.
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> import pandas as pd, msmodels as ms
    >>> people = pd.DataFrame({"years": [1, 3, 4, 4], "end": ["Dead", "Dead", "Ill", "Ill"]})
    >>> lex = ms.Lexis(people, {"Age": 70}, duration="years", entry_state="Ill", exit_state="end")
    >>> net = ms.net_survival(lex, pd.DataFrame({"Age": [70], "rate": [0.05]}), range(5))
    >>> ms.plot.survival(net).get_ylabel()
    'Net survival'
    """
    table = as_table(table, "table")
    clock = table.attrs.get("timescale", "Time") or "Time since entry"
    table = table.reset_index(drop=not any(table.index.names))
    if not {"time", "estimate", "observed", "expected"} <= set(table):
        raise MsmodelsError(
            "survival draws the result of ms.net_survival. For other curves of survival, use "
            "ms.plot.occupancy."
        )
    chosen = style.choose("curve", curves, _CURVES)
    style.require_curve(table["time"].nunique())
    groups = style.by_group(table, list(table.columns[: table.columns.get_loc("time")]))
    palette = style.assign_colors([name for name, _ in groups], colors, "group")
    (panel,) = axes = layout.panels(ax)
    for name, rows in groups:
        estimate, limits = style.estimates(rows, log=False)
        for i, kind in enumerate(chosen):
            y = estimate if kind == "net" else rows[kind].to_numpy()
            band = limits if intervals and kind == "net" else None
            x = rows["time"].to_numpy()
            style.curve(panel, x, y, band, color=palette[name], dashes=style.dashes(i))
    panel.margins(x=0)
    panel.set_ylim(0, max(1.02, min(panel.get_ylim()[1], 1.2 * table["estimate"].max())))
    entries = [(style.line_key(palette[name]), name) for name, _ in groups if name]
    words = [str(kind).capitalize() for kind in chosen]
    if len(chosen) > 1:
        color = style.INK if entries else palette[""]
        entries += [(style.line_key(color, style.dashes(i)), w) for i, w in enumerate(words)]
    layout.annotate(panel, clock, "Survival" if len(chosen) > 1 else f"{words[0]} survival")
    layout.legend(axes, entries, resize=ax is None)
    return layout.finish(axes)
