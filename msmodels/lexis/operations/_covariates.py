"""Dated measurements, each held until the next."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from msmodels._messages import some
from msmodels.errors import MsmodelsError
from msmodels.lexis.records._frame import RESERVED, firsts, lasts, listed, name_ids, raw, take
from msmodels.lexis.records._moments import Moments, divide, held, locate, read_dated

if TYPE_CHECKING:
    from msmodels.lexis._lexis import Lexis


def add_covariates(
    lex: "Lexis", table: Any, at: Any, timescale: str, id: Any, names: Any, dayfirst: bool | None
) -> "Lexis":
    columns, person, times = read_dated(lex, table, at, id, "measurements", dayfirst)
    if names is None:
        names = [name for name in columns.data.columns if name not in columns.used]
    values = {name: columns.named(name) for name in listed(names)}
    _check_names(lex, list(values))
    measured = {name: column.notna().to_numpy() for name, column in values.items()}
    times = np.where(np.any(list(measured.values()), axis=0), times, np.nan)
    moments = locate(lex, timescale, person, times)
    divided, after = divide(lex, moments.row, moments.offset)
    followed = np.append(divided._persons(), -1)[after] == person[moments.given]
    first, new = firsts(divided._persons()), {}
    for name, column in values.items():
        chosen = followed & measured[name][moments.given]
        _refuse_rivals(column, moments.only(chosen), columns.ids)
        pieces, given = after[chosen], moments.given[chosen]
        marks = np.full(len(first), -1)
        marks[pieces[lasts(pieces)]] = given[lasts(pieces)]
        new[name] = pd.api.extensions.take(raw(column), held(marks, first), allow_fill=True)
    return divided._with(take(divided.data, None, new))._of_persons(divided._persons())


def _check_names(lex: "Lexis", names: list[Any]) -> None:
    if not names:
        raise MsmodelsError("The measurements have no column besides their ids and times.")
    if taken := [name for name in names if name in lex.data.columns or name in RESERVED]:
        raise MsmodelsError(
            f"The records already have {some(taken)}. Give all the measurements of a covariate "
            "in one call, rename it, or choose the others with columns=."
        )


def _refuse_rivals(column: pd.Series, moments: Moments, ids: Any) -> None:
    value = pd.factorize(column)[0][moments.given]
    rivals = ~firsts(moments.tie) & firsts(value)
    if rivals.any():
        raise MsmodelsError(
            f"{column.name!r} has different values at one time for "
            f"{name_ids(ids[moments.given[rivals]])}. Keep one of them, or their mean."
        )
