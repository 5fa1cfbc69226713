"""From the fits and tables given to ``ms.plot.rates`` to the series that it draws."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from msmodels._messages import some, unknown
from msmodels.errors import MsmodelsError
from msmodels.inputs._table import as_table
from msmodels.numerics._arrays import Bools, Floats
from msmodels.plotting import _style as style
from msmodels.reporting._groups import By, Groups, by_columns, members

if TYPE_CHECKING:
    from msmodels.regression.base._results import HazardResults

    Source: TypeAlias = HazardResults | list[HazardResults] | pd.DataFrame

#: Rows of timescales and covariates, as users give them.
Rows: TypeAlias = pd.DataFrame | Mapping[str, Any] | None

_TRANSITION = ["from_state", "to_state"]
#: What is drawn of a fit, without a reference and with one. A rate has no name here.
_USUAL = ("", "Rate ratio")
_LIMITS = ["estimate", "lower", "upper"]


@dataclass(frozen=True)
class Trace:
    """One curve or row of points."""

    source: Hashable
    #: The values that tell it from the source's other series, and the same in words.
    profile: Hashable
    label: str
    #: "numbers", "bands" (``x`` holds both edges) or "labels".
    scale: str
    x: np.ndarray
    table: pd.DataFrame
    #: The name of the ratio, or "" for a rate.
    ratio: str
    #: The state that it describes or leads to, if that is known, and all the states.
    state: Hashable
    states: list[Hashable]


class _Table(NamedTuple):
    """Estimates, the columns that label them, and the name of their ratio ("" for rates)."""

    rows: pd.DataFrame
    keys: list[str]
    ratio: str


def rate_series(
    sources: Mapping[Hashable, Source],
    new: Rows,
    x: str | None,
    by: By,
    reference: Rows,
    per: float,
    ci: float,
) -> tuple[str, list[Trace]]:
    """The column on the x axis, and the series of all the sources."""
    if not sources:
        raise MsmodelsError("There is nothing to draw: the dict of sources is empty.")
    if reference is not None and all(isinstance(s, pd.DataFrame) for s in sources.values()):
        raise MsmodelsError("reference= applies to fits. A table is drawn as it stands.")
    tables = {}
    for name, source in sources.items():
        if isinstance(source, pd.DataFrame):
            tables[name] = _read_table(source, new)
        else:
            fits: list[HazardResults] = (
                list(source) if isinstance(source, list | tuple) else [source]
            )
            # A fit's excess and smr stand for results of their own, and name them.
            labels = getattr(fits[0], "_labels", _USUAL) if fits else _USUAL
            fits = [vars(fit)["_results"] if hasattr(fit, "_labels") else fit for fit in fits]
            table = _predict(fits, new, reference, per, ci)
            ratio = labels[reference is not None]
            tables[name] = _Table(table, [c for c in _TRANSITION if c in table], ratio)
    named = by_columns(by, list(dict.fromkeys(c for one in tables.values() for c in one.rows)))
    x = x or _x_column(list(tables.values()), named)
    series: list[Trace] = []
    for name, (table, keys, ratio) in tables.items():
        if x not in table:
            raise unknown("column for x:", x, table.columns)
        varying = [key for key in keys if table[key].nunique(dropna=False) > 1]
        if set(varying) & set(_TRANSITION):
            varying = [*_TRANSITION, *varying]
        columns = [c for c in dict.fromkeys([*varying, *named]) if c in table and c != x]
        series += _split(name, table, x, columns, ratio)
    return x, series


def _read_table(table: pd.DataFrame, new: Rows) -> _Table:
    if "estimate" not in table or table.empty:
        raise MsmodelsError(
            f"A table of rates needs rows and a column 'estimate'; this has {len(table)} rows "
            f"and {some(table.columns, 8)}."
        )
    if {"time", "at_risk"} <= set(table):
        raise MsmodelsError(
            "This table holds cumulative hazards, not rates. Draw them with the .plot() of the "
            "result of ms.nelson_aalen, or pass a table from ms.rates."
        )
    levels = [name for name in table.index.names if name is not None and name not in table]
    if (
        isinstance(new, pd.DataFrame)
        and set(table) <= {*_LIMITS, "se"}
        and table.index.equals(new.index)
    ):
        return _Table(new.assign(**{name: table[name].to_numpy() for name in table}), [], "")
    table = table.reset_index(levels or None, drop=not levels)
    counts = [i for i, name in enumerate(table) if name in ("events", "observed")]
    keys = list(table.columns[: counts[0]]) if counts else levels
    if keys == _TRANSITION:
        table, keys = table.assign(Transition=_labels(table[_TRANSITION])), ["Transition"]
    return _Table(table, keys, "Observed / expected" if "expected" in table else "")


def _predict(
    fits: list[HazardResults], new: Rows, reference: Rows, per: float, ci: float
) -> pd.DataFrame:
    """The new rows with their rates, from each fit that covers them."""
    from msmodels.regression.base._results import HazardResults

    if not fits or not all(isinstance(fit, HazardResults) for fit in fits):
        raise MsmodelsError(
            "rates draws the result of .fit() of one of our models, a list of them, or a table "
            "with a column 'estimate'."
        )
    if new is None:
        raise MsmodelsError(
            "Give new=, the rows of clocks and covariates at which to draw the fit."
        )
    rows = as_table(new, "new", one_row=True, unique=False).reset_index(drop=True)
    if "lex_transition" not in rows:  # a panel fit is drawn as a fit for each transition
        each = [(fit, one) for fit in fits for one in fit._fitted.by_transition().values()]
        fits = [fit if one is fit._fitted else type(fit)(one) for fit, one in each]
    if len(fits) == 1 and "lex_state" not in rows:
        return _evaluate(fits[0], rows, np.ones(len(rows), dtype=bool), reference, per, ci)
    covers = [_covered(fit, rows) for fit in fits]
    left = ~np.any(covers, axis=0)
    if left.any():
        raise MsmodelsError(
            f"No fit starts in {some(rows['lex_state'][left].unique())}, which new has as "
            "lex_state. Add that fit to the list, or leave those rows out."
        )
    parts = []
    for fit, cover in zip(fits, covers, strict=True):
        part = _evaluate(fit, rows, cover, reference, per, ci)
        if np.sum(covers, axis=0).max() > 1:
            pairs = fit._fitted.transitions or (("", fit._fitted.outcome),)
            origins, targets = (list(dict.fromkeys(s)) for s in zip(*pairs, strict=True))
            part["from_state"] = part["lex_state"] if "lex_state" in part else _one(origins)
            part["to_state"] = _one(targets)
        parts.append(part)
    return pd.concat([part for part in parts if len(part)], ignore_index=True)


def _one(states: list[Hashable]) -> Hashable:
    return states[0] if len(states) == 1 else " or ".join(map(style.name, states))


def _covered(fit: HazardResults, rows: pd.DataFrame) -> Bools:
    origins = [origin for origin, _ in fit._fitted.transitions]
    if "lex_state" not in rows or not origins:
        return np.ones(len(rows), dtype=bool)
    return rows["lex_state"].isin(origins).to_numpy()


def _evaluate(
    fit: HazardResults, rows: pd.DataFrame, cover: Bools, reference: Rows, per: float, ci: float
) -> pd.DataFrame:
    from msmodels.regression.base._new_data import paired

    if reference is not None:
        first, second = paired(rows, as_table(reference, "reference", one_row=True, unique=False))
        cover = np.broadcast_to(cover, len(first))
        if (beyond := cover & ~_covered(fit, second)).any():
            raise MsmodelsError(
                f"The fit for {some(first['lex_state'][beyond].unique())} does not start in "
                f"{some(second['lex_state'][beyond].unique())}, which reference has as lex_state. "
                "A ratio is taken within one fit: fit those states together, with lex_state as a "
                "term, or leave it out of reference."
            )
        result, rows = fit.contrast(first[cover], second[cover], ci=ci), first
    elif not fit._fitted.has_rate:
        raise MsmodelsError("A Cox fit has no rate, only ratios: give reference=.")
    else:
        result = fit.predict_rate(rows[cover], per=per, ci=ci)
    return rows[cover].assign(**{name: result[name].to_numpy() for name in _LIMITS})


def _x_column(tables: list[_Table], named: list[str]) -> str:
    """The one column that varies like a clock in all the tables."""
    options: list[str] | None = None
    for table, keys, _ in tables:
        columns = keys if set(table) & {"events", "observed"} else table.columns
        free = [c for c in columns if c not in (*named, *_LIMITS, "se", *_TRANSITION)]
        varying = [c for c in free if _scale(table[c]) != "labels" and table[c].nunique() > 1]
        varying = [c for c in varying if _scale(table[c]) == "bands"] or varying or free
        options = varying if options is None else [c for c in options if c in varying]
    if options is None or len(options) != 1:
        among = f", among {some(options)}" if options else ""
        raise MsmodelsError(f"Say which column goes on the x axis with x={among}.")
    return options[0]


def _scale(column: pd.Series) -> str:
    if any(isinstance(value, pd.Interval) for value in column.dropna().iloc[:1]):
        return "bands"
    return "numbers" if getattr(column.dtype, "kind", "O") in "iuf" else "labels"


def _split(
    source: Hashable, table: pd.DataFrame, x: str, by: list[str], ratio: str
) -> Iterator[Trace]:
    groups, codes = Groups.of(table, by)
    scale, counted = _scale(table[x]), bool(set(table) & {"events", "observed"})
    if scale == "labels" or (scale == "numbers" and counted and table[x].dtype.kind != "f"):
        scale, values = "labels", np.array([style.name(value) for value in table[x]], dtype=object)
    else:
        values = _edges(table[x]) if scale == "bands" else table[x].to_numpy(float, na_value=np.nan)
    owner = next((name for name in ("to_state", "lex_state") if name in by), None)
    states = _states(table)
    keys = groups.keys.itertuples(index=False, name=None) if by else [(None,)]
    for key, label, rows in zip(
        keys, _labels(groups.keys), members(codes, len(groups)), strict=True
    ):
        if table[x].iloc[rows].dropna().duplicated().any():
            raise MsmodelsError(
                f"Several rows have the same {x!r}{' for ' * bool(label)}{label}. Name the columns "
                "that tell the curves apart with by=."
            )
        rows = rows[np.argsort(values[rows], kind="stable")] if scale == "numbers" else rows
        state = key[by.index(owner)] if owner else None
        profile = key[0] if len(key) == 1 else key
        yield Trace(
            source, profile, label, scale, values[rows], table.iloc[rows], ratio, state, states
        )


def _states(table: pd.DataFrame) -> list[Hashable]:
    columns = [
        table[name].astype("category") for name in (*_TRANSITION, "lex_state") if name in table
    ]
    return [state for column in columns for state in column.cat.categories]


def _labels(keys: pd.DataFrame) -> list[str]:
    if not set(_TRANSITION) <= set(keys):
        return style.group_names(keys)
    arrows = (
        f"{style.name(a)} → {style.name(b)}" for a, b in keys[_TRANSITION].to_numpy(dtype=object)
    )
    rest = style.group_names(keys.drop(columns=_TRANSITION))
    return [f"{arrow}, {more}" if more else arrow for arrow, more in zip(arrows, rest, strict=True)]


def _edges(column: pd.Series) -> Floats:
    return np.array(
        [(v.left, v.right) if isinstance(v, pd.Interval) else (np.nan, np.nan) for v in column],
        dtype=float,
    )
