"""How things are drawn and named: colours, line patterns, labels, and estimates with limits."""

import re
import textwrap
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, Literal, TypedDict, TypeVar

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import is_color_like, to_hex, to_rgb
from matplotlib.lines import Line2D
from matplotlib.typing import ColorType, LineStyleType

from msmodels._messages import some, unknown
from msmodels.errors import MsmodelsError
from msmodels.inputs._arguments import position
from msmodels.inputs._states import listed
from msmodels.lexis._lexis import Lexis, checked
from msmodels.lexis.records._arrays import Records
from msmodels.numerics._arrays import Floats
from msmodels.reporting._groups import By, Groups, members

Palette = dict[Hashable, ColorType]
#: The entries of a legend.
Entries = Sequence[tuple[Artist, str]]
#: As users give them.
Colors = Mapping[Any, ColorType] | Sequence[ColorType] | None
Labels = Mapping[Any, str] | None
_Value = TypeVar("_Value")


class _Plain(TypedDict):
    parse_math: bool
    usetex: bool


#: From Okabe and Ito's and Paul Tol's sets. Any two stay apart without red or green vision.
PALETTE = (
    *("#0072B2", "#E69F00", "#009E73", "#EE99AA", "#56B4E9", "#D55E00"),
    *("#332288", "#DDCC77", "#661100", "#555555"),
)
_DASHES = ((4, 1.5), (1, 1.2), (5, 1.2, 1, 1.2), (9, 2))
INK = "#222222"
_BAND_ALPHA = 0.2
#: Text options under which ``$`` and ``_`` in a user's label are only characters.
PLAIN: _Plain = {"parse_math": False, "usetex": False}


def records(lex: Lexis) -> Records:
    """The records of a Lexis that can be drawn, on time since entry."""
    checked(lex)._records.refuse_stacked("A figure")
    return Records.of(lex._records)


def mix(color: ColorType, other: ColorType, share: float) -> str:
    """A colour moved by a share of the way to another."""
    return to_hex(tuple((1 - share) * np.array(to_rgb(color)) + share * np.array(to_rgb(other))))


def assign_colors(
    keys: Sequence[Hashable], colors: Colors, kind: str, order: Sequence[Hashable] | None = None
) -> Palette:
    """The palette in the order of the keys, overridden by a mapping or by a list for ``order``."""
    chosen: Palette = {key: _nth_color(i) for i, key in enumerate(keys)}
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
) -> Palette:
    """Colours go by sorted label, so that records, models and results agree in any order."""
    return assign_colors(sorted(states, key=_natural), colors, "state", order or states)


def state_labels(states: Iterable[Hashable], labels: Labels) -> dict[Hashable, str]:
    return _override({state: name(state) for state in states}, labels or {}, "state")


def _override(
    defaults: dict[Hashable, _Value], given: Mapping[Hashable, _Value], kind: str
) -> dict[Hashable, _Value]:
    # One dict may serve figures with different states, so only a complete miss is a mistake.
    if given and defaults.keys().isdisjoint(given):
        raise unknown(kind, next(iter(given)), defaults)
    return {key: given.get(key, default) for key, default in defaults.items()}


def _nth_color(i: int) -> str:
    lap, place = divmod(i, len(PALETTE))
    return mix(PALETTE[place], "white" if lap % 2 else "black", 1 - 0.6 ** ((lap + 1) // 2))


def _natural(label: Hashable) -> list[str | tuple[int, str]]:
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


def by_group(table: pd.DataFrame, by: By) -> list[tuple[str, pd.DataFrame]]:
    """Each group's name and rows."""
    groups, codes = Groups.of(table, by)
    parts = (table.iloc[rows] for rows in members(codes, len(groups)))
    return list(zip(group_names(groups.keys), parts, strict=True))


def choose(kind: str, wanted: Any, known: Sequence[Hashable]) -> list[Hashable]:
    """The labels asked for (one, or a list), checked; by default all."""
    if wanted is None:
        return list(known)
    chosen = listed(wanted, known)
    for label in chosen:
        position(kind, label, known)
    if not chosen or len(set(chosen)) < len(chosen):
        raise MsmodelsError(f"Give at least one {kind}, and each only once, not {chosen!r}.")
    return chosen


def wrap(text: str, width: int) -> str:
    lines = (textwrap.fill(line, width, break_long_words=False) for line in text.split("\n"))
    return "\n".join(lines)


def dashes(i: int) -> LineStyleType:
    """The dash pattern of the i-th of several curves; no two are alike."""
    if i == 0:
        return "-"
    return 0, _DASHES[i - 1] if i <= len(_DASHES) else (5, 1.2, *(1, 1.2) * (i - 3))


def marker(i: int) -> str:
    return "os^DvPX<>p"[i % 10]


def line_key(color: ColorType = INK, dashes: LineStyleType = "-") -> Line2D:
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


def curve(
    ax: Axes,
    x: Floats,
    y: Floats,
    limits: Floats | None = None,
    *,
    color: ColorType,
    dashes: LineStyleType = "-",
    steps: bool = False,
) -> None:
    """A line, and the band between its limits if it has any."""
    if limits is not None:
        step: Literal["post"] | None = "post" if steps else None
        ax.fill_between(x, limits[0], limits[1], step=step, color=color, alpha=_BAND_ALPHA, lw=0)
    drawstyle = "steps-post" if steps else "default"
    ax.plot(x, y, color=color, linestyle=dashes, linewidth=1.6, drawstyle=drawstyle)


def points(
    ax: Axes, x: Floats, y: Floats, limits: Floats | None, *, color: ColorType, marker: str = "o"
) -> None:
    """Estimates as dots, with bars between their limits if they have any."""
    if limits is not None:
        ax.vlines(x, *limits, color=color, linewidth=1.2)
    ax.plot(x, y, linestyle="none", marker=marker, markersize=4.5, color=color)


def side_by_side(i: int, count: int) -> float:
    """How far from the middle of a unit's width the i-th of several points stands."""
    return min(0.15, 0.7 / count) * (i - (count - 1) / 2)
