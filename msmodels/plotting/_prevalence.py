"""Observed prevalence at the visits, against what a panel fit expects."""

import pandas as pd
from matplotlib.lines import Line2D

from msmodels.plotting import _layout as layout
from msmodels.plotting import _style as style


def prevalence(
    table: pd.DataFrame,
    by: list[str],
    timescale: str | None,
    ax: layout.GivenAxes,
    colors: style.Colors,
) -> layout.Panels:
    groups, states = style.by_group(table, by), list(table["state"].unique())
    palette, axes = style.state_colors(states, colors), layout.panels(ax, len(groups))
    for one, (title, rows) in zip(axes, groups, strict=True):
        for state in states:
            own = rows[rows["state"].isin([state])]
            time, limits = own["time"].to_numpy(), own[["lower", "upper"]].to_numpy().T
            one.plot(time, own["expected"], color=palette[state], marker="_", linewidth=1.6)
            style.points(one, time, own["observed"].to_numpy(), limits, color=palette[state])
        layout.annotate(one, timescale or "Time since the first visit", "Prevalence", title)
    axes[0].set_ylim(0, 1.02)
    observed = Line2D([], [], color=style.INK, linestyle="none", marker="o", markersize=4.5)
    keys = [(style.line_key(palette[state]), style.name(state)) for state in states]
    layout.legend(axes, [*keys, (observed, "Observed"), (style.line_key(), "Expected")], ax is None)
    return layout.finish(axes)
