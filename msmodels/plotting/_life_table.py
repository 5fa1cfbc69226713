"""A life table's survivors or expectancies against age."""

import numpy as np

from msmodels.empirical.life_tables._life_table import LifeTable
from msmodels.errors import MsmodelsError
from msmodels.inputs._arguments import position
from msmodels.plotting import _layout, _style
from msmodels.plotting._layout import GivenAxes, Panels
from msmodels.plotting._style import Colors, Labels


def life_table(
    table: LifeTable,
    kind: str = "survivors",
    *,
    ax: GivenAxes = None,
    colors: Colors = None,
    labels: Labels = None,
) -> Panels:
    """Draw a life table against age: a curve for each living state, and a panel for each group.

    Parameters
    ----------
    table : LifeTable
    kind : {"survivors", "expectancy"}
        The number in each state, or the population-based time ahead in it.
    ax : Axes or array of Axes, optional
        One for each group.
    colors, labels : dict, optional
        By state.

    Returns
    -------
    Axes or array of Axes

    Examples
    --------
    >>> import pandas as pd, msmodels as ms
    >>> table = ms.life_table(pd.DataFrame({"age": [0, 50], "rate": [0.002, 0.04]}), "age")
    >>> ms.plot.life_table(table, "expectancy").get_ylabel()
    'Expected time ahead'
    """
    if not isinstance(table, LifeTable):
        raise MsmodelsError(f"table must be a LifeTable, not a {type(table).__name__}.")
    position("kind", kind, ["survivors", "expectancy"])
    values = table.survivors if kind == "survivors" else table.expectancy()
    title = f"Survivors of {table._radix:,.10g}" if kind == "survivors" else "Expected time ahead"
    living, age = list(table._living), table._ages.name
    palette, names = (
        _style.state_colors(list(table._states), colors),
        _style.state_labels(living, labels),
    )
    groups = _style.by_group(values.reset_index(), table._groups.names)
    axes = _layout.panels(ax, len(groups))
    for panel, (group, rows) in zip(axes, groups, strict=True):
        for i, state in enumerate(living):
            own = rows[[label == state for label in rows["state"]]]
            x, (y, limits) = own[age].to_numpy(float), _style.estimates(own, log=False)
            if len(x) > 1:
                _style.curve(panel, x, y, limits, color=palette[state], dashes=_style.dashes(i))
            else:
                _style.points(panel, x, y, limits, color=palette[state])
        _layout.annotate(panel, str(age), title, group)
        panel.update_datalim(np.array([[x[0], 0.0]]))
        panel.autoscale_view()
    if len(living) > 1:
        keys = [_style.line_key(palette[s], _style.dashes(i)) for i, s in enumerate(living)]
        _layout.legend(axes, list(zip(keys, names.values(), strict=True)), ax is None)
    return _layout.finish(axes)
