"""The rows of numbers at risk under a time axis."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.typing import ColorType
from numpy.typing import ArrayLike

from msmodels._messages import some
from msmodels.errors import MsmodelsError
from msmodels.inputs._arguments import as_times
from msmodels.numerics._arrays import Floats, Ints
from msmodels.plotting import _style as style

#: In points: from the axis down to the heading, and from one row to the next.
_FIRST, _LINE = 38, 12


class Row(NamedTuple):
    name: str
    color: ColorType
    counts: Ints


def wanted(at_risk: bool | ArrayLike) -> bool:
    return bool(at_risk) if isinstance(at_risk, bool | np.bool_) else at_risk is not None


def draw(
    axes: Sequence[Axes],
    at_risk: bool | ArrayLike,
    rows: Callable[[int, Floats], list[Row]],
    resize: bool,
) -> None:
    """Write each panel's rows under its ticks. ``rows`` takes a panel's number and the times."""
    most = 0
    for number, ax in enumerate(axes):
        times = _times(ax, at_risk)
        ax.set_xticks(times)  # so that they stay over the numbers
        found = rows(number, times)
        _write(ax, "Number at risk", 0, 0, ha="left", weight="bold")
        widest = max((len(f"{row.counts[0]:,}") for row in found), default=0)
        for line, row in enumerate(found, start=1):
            _write(ax, row.name, 0, line, left=8 + 2.7 * widest, ha="right", color=row.color)
            for time, count in zip(times, row.counts, strict=True):
                _write(ax, f"{count:,}", time, line, on_axis=True, ha="center")
        most = max(most, len(found))
    if resize:
        figure, grid = axes[0].figure.figure, axes[0].get_gridspec()
        more = (grid.nrows if grid else 1) * _LINE * (most + 1.5) / 72
        wider = (grid.ncols if grid else 1) * 0.4
        figure.set_size_inches(figure.get_size_inches() + np.array([wider, more]))


def _times(ax: Axes, at_risk: bool | ArrayLike) -> Floats:
    low, high = ax.get_xlim()
    given = not isinstance(at_risk, bool | np.bool_)
    times = as_times(at_risk, "at_risk") if given else np.asarray(ax.get_xticks(), dtype=float)
    inside = np.abs(times - (low + high) / 2) <= (high - low) * (0.5 + 1e-9)
    if given and not inside.all():
        raise MsmodelsError(
            f"at_risk has {some(times[~inside])}, but the curves run from {low:g} to {high:g}."
        )
    return times[inside]


def _write(
    ax: Axes, text: str, x: float, line: int, left: float = 0, on_axis: bool = False, **look: object
) -> None:
    place = ("data" if on_axis else "axes fraction", "axes fraction")
    offset = (-left, -_FIRST - _LINE * line)
    made = ax.annotate(text, (x, 0), offset, place, "offset points", annotation_clip=False)
    made.set(va="top", fontsize="small", **style.PLAIN, **look)
