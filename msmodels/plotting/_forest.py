"""``ms.plot.forest``: ratios and their limits by term, for one fit or several."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from msmodels.errors import MsmodelsError
from msmodels.plotting import _layout as layout
from msmodels.plotting import _style as style
from msmodels.regression.comparison._ratio_table import RatioTable, ratio_table, written

#: For each line of the figure.
_INCHES = 0.2


def forest(
    fits: Any,
    terms: str | Sequence[str] | None = None,
    *,
    labels: Mapping[str, str] | None = None,
    colors: style.Colors = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw ratios with their limits on a logarithmic axis, and write them beside it.

    A reference level has an open mark at 1.

    Parameters
    ----------
    fits : dict of fits by name, one fit, or a RatioTable
    terms, labels
        As in :func:`msmodels.ratio_table`.
    colors : dict or list, optional
        By model.
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> import msmodels as ms
    >>> data = {"t": [1, 1, 2, 3], "to": list("DDDH"), "sex": list("FMMF")}
    >>> lex = ms.Lexis(data, {"time": 0}, {"time": "t"}, entry_state="H", exit_state="to")
    >>> ax = ms.plot.forest({"Crude": ms.poisson("sex", lex).fit()})
    >>> [text.get_text() for text in ax.get_yticklabels()]
    ['sex: F', 'sex: M']
    """
    if isinstance(fits, RatioTable) and (terms is not None or labels is not None):
        raise MsmodelsError("The table has its terms already: pass these to ms.ratio_table.")
    table = fits if isinstance(fits, RatioTable) else ratio_table(fits, terms, labels=labels)
    ratios, kinds = table._ratios, table._footer.loc["Ratio"]
    models, palette = list(kinds.index), style.assign_colors(list(kinds.index), colors, "model")
    row = ratios.groupby(["term", "level"], sort=False).ngroup().to_numpy()
    term = ratios.groupby("term", sort=False).ngroup().to_numpy()
    y = np.arange(len(ratios)) + 0.5 * row * (len(models) > 1) + 0.6 * term
    [panel] = layout.panels(ax, size=(6.4, _INCHES * (y[-1] + 2) + 0.9))
    for height, one in zip(y, ratios.itertuples(), strict=True):
        color, marker = palette[one.model], style.marker(models.index(one.model))
        face = "white" if one.reference else color
        panel.plot([one.lower, one.upper], [height, height], color=color, linewidth=1.2)
        panel.plot(one.estimate, height, marker=marker, markersize=5, color=color, mfc=face)
        place = panel.get_yaxis_transform()
        panel.text(1.02, height, written(one), transform=place, va="center", size="small")
    names = [": ".join(filter(None, both)) for both in table._rows()]
    panel.set_yticks(np.bincount(row, y) / np.bincount(row), names, **style.PLAIN)
    panel.tick_params(axis="y", length=0)
    panel.set_ylim(y[-1] + 1, -1)
    panel.axvline(1, color="#777777", linewidth=0.8, zorder=0.5)
    layout.log_axis(panel, horizontal=True)
    layout.annotate(panel, table._heading())
    if len(models) > 1:
        _legend(panel, models, list(kinds), palette)
    if ax is None:
        figure = panel.figure.figure
        widest = max(text.get_window_extent().width for text in panel.get_yticklabels())
        figure.set_figwidth(5.4 + widest / figure.dpi)
        figure.set_figheight(figure.get_figheight() + _INCHES * len(models) * (len(models) > 1))
    return panel


def _legend(ax: Axes, models: list[Any], kinds: list[str], palette: style.Palette) -> None:
    """Above the Axes, since the numbers stand beside it."""
    mixed = len(set(kinds)) > 1
    keys = [
        (
            Line2D([], [], color=palette[model], marker=style.marker(i), markersize=5),
            style.name(model) + f" ({kind.lower()})" * mixed,
        )
        for i, (model, kind) in enumerate(zip(models, kinds, strict=True))
    ]
    layout.legend([ax], keys, False, inside="lower left")
    if made := ax.get_legend():
        made.set_bbox_to_anchor((0, 1))
