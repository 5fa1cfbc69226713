"""Each term of a fit as a curve with its band."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes

from msmodels.errors import MsmodelsError
from msmodels.plotting import _style as style

if TYPE_CHECKING:
    from msmodels.plotting._term_curves import Effect


def terms(
    fit: Any,
    x: str | Sequence[str] | None = None,
    *,
    reference: Mapping[str, Any] | None = None,
    ci: float = 0.95,
    ax: Any = None,
) -> Any:
    """Draw what each variable of a fit does to the rate, with its band, in a panel of its own.

    Curves are rate ratios against a reference value, where the band closes. An additive fit gives
    rate differences, and a parametric one time ratios. All terms in one variable make one curve,
    and an interaction with a factor makes a curve for each level. Curves span the central 99% of
    the records.

    Parameters
    ----------
    fit : a result of ``ms.poisson``, ``ms.cox`` or ``ms.parametric``
        It must still hold its records.
    x : str or list of str, optional
        The variables to draw: columns, or expressions such as ``"Age - DMdur"``. By default all.
    reference : dict, optional
        Reference values, by column. By default the first level, or the median at the events.
        In an interaction of two numbers, the other one is held there. An expression of several
        columns always has its default reference.
    ci : float
        The level of the bands.
    ax : Axes, or one for each variable, optional

    Returns
    -------
    Axes, or an array of them if there are several variables

    Examples
    --------
    >>> import pandas as pd, msmodels as ms
    >>> data = pd.DataFrame({"age": [50, 55, 60, 70], "years": 10, "end": list("HDHD")})
    >>> lex = ms.Lexis(data, {"Age": "age"}, duration="years", entry_state="H", exit_state="end")
    >>> ax = ms.plot.terms(ms.poisson("Age", lex).fit(), reference={"Age": 60})
    >>> ax.get_xlabel(), ax.get_ylabel()
    ('Age', 'Rate ratio')
    """
    from msmodels.plotting._term_curves import effects
    from msmodels.regression.base._new_data import normal_quantile

    fitted, sample = (
        getattr(fit, "_fitted", None),
        getattr(getattr(fit, "model", 0), "_sample", None),
    )
    if fitted is None:
        raise MsmodelsError("terms draws the result of .fit() of ms.poisson, cox or parametric.")
    if sample is None:
        raise MsmodelsError(
            "This fit no longer holds its records, so the range of its variables is unknown. "
            "Use ms.plot.rates(fit, new, reference=...)."
        )
    quantile, found = normal_quantile(ci), effects(fitted, sample, reference or {})
    if not found:
        raise MsmodelsError(f"The formula {fitted.formula!r} has no variable to draw.")
    chosen = style.choose("variable", x, list(found))
    log = fitted.link == "log"
    scale = "Time ratio" if fitted.kind == "parametric" else "Rate ratio"
    axes = style.panels(ax, len(chosen), sharex=False, sharey=False)
    for panel, name in zip(axes, chosen, strict=True):
        keys = _draw(panel, found[name], quantile, log)
        style.legend([panel], keys if len(keys) > 1 else [], own=ax is None)
        style.annotate(panel, name, scale if log else "Rate difference")
    if ax is None:
        style.make_room(axes)
    return style.returned(axes)


def _draw(ax: Axes, effect: "Effect", quantile: float, log: bool) -> list[tuple[Any, str]]:
    """Draw one variable, and give the legend's entries."""
    palette = style.assign_colors(list(effect.curves), None, "level")
    for i, (label, (estimate, se)) in enumerate(effect.curves.items()):
        # What the data do not determine has no error, and is not drawn.
        values = np.where(np.isnan(se), np.nan, estimate) + np.outer([0, -1, 1], quantile * se)
        values = np.exp(values.clip(-200, 200)) if log else values
        if effect.discrete:
            at = np.arange(len(effect.x)) + style.side_by_side(i, len(palette))
            style.points(ax, at, values[0], values[1:], color=palette[label])
        else:
            style.curve(ax, effect.x, values[0], values[1:], color=palette[label])
    style.rule(ax, float(log))
    if effect.discrete:
        style.categories(ax, effect.x)
    if log:
        style.log_axis(ax)
    return [(style.line_key(color), label) for label, color in palette.items()]
