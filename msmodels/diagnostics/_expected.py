"""Observed events against those that a fit or a model expects, by transition, group and band."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from msmodels.diagnostics._hazards import Hazard, States, hazards_of, records_for
from msmodels.empirical._bands import Banding, Bands, chunks, fixed_values, read_bands, split_rows
from msmodels.errors import MsmodelsError
from msmodels.lexis._lexis import Lexis, checked
from msmodels.lexis.records._arrays import RecordArrays
from msmodels.numerics._arrays import Floats, Ints
from msmodels.numerics.inference._intervals import level, poisson_limits
from msmodels.reporting._groups import By, add_up, by_columns, labels
from msmodels.transitions._expected_events import expected_events

_SUMS = ("observed", "expected", "exposure")
_COLUMNS = ("from_state", "to_state", *_SUMS, "estimate", "lower", "upper")


def check_events(
    model: Any,
    lex: Lexis,
    bands: Bands = None,
    by: By = None,
    *,
    from_state: States = None,
    to_state: States = None,
    ci: float = 0.95,
) -> pd.DataFrame:
    """Compare the observed events with those that a fit or a model expects.

    The expected number is the hazard's integral over the follow-up in continuous time, as
    prediction would run it, even for a fit whose terms were constant within each record.

    Parameters
    ----------
    model : MultiStateModel, one of our fits, or any other transition
        Any other transition needs ``from_state`` and ``to_state``. Observed transitions that a
        model lacks are listed with 0 expected.
    lex : Lexis
        The follow-up, split or not. It may be other than that which was fitted.
    bands : mapping, optional
        Breaks, or one number for a width, by clock, as in :func:`rates`.
    by : str or list of str, optional
        Columns that group the records.
    from_state, to_state : label or list of labels, optional
        The transitions to check. By default all.
    ci : float
        The level of the exact Poisson limits, which treat the expected numbers as known.

    Returns
    -------
    DataFrame
        ``from_state``, ``to_state``, the groups, the bands, ``observed``, ``expected``,
        ``exposure``, and observed over expected in ``estimate``, ``lower`` and ``upper``.
        ``ms.plot.rates`` draws it.

    Examples
    --------
    >>> import pandas as pd, msmodels as ms
    >>> people = pd.DataFrame({"years": [1, 3, 4, 4], "end": ["Dead", "Dead", "Well", "Well"]})
    >>> lex = ms.Lexis(people, {"t": 0}, {"t": "years"}, entry_state="Well", exit_state="end")
    >>> model = ms.MultiStateModel({"Well": {"Dead": 0.1}})
    >>> ms.check_events(model, lex, bands={"t": 2})[["t", "observed", "expected"]]
                t  observed  expected
    0  (0.0, 2.0]         1       0.7
    1  (2.0, 4.0]         1       0.5
    """
    lex, ci = checked(lex)._unstacked(), level(ci)
    bandings = read_bands(bands, lex.timescales, "right")
    banded = [banding.name for banding in bandings]
    for name in set(banded) & set(_COLUMNS):
        raise MsmodelsError(f"Cannot band {name!r}: the result uses that name. Rename the column.")
    names = by_columns(by, lex.data.columns, [*_COLUMNS, *banded])
    hazards = hazards_of(model, lex, from_state, to_state)
    parts = [
        part.assign(lex_move=number)
        for number, hazard in enumerate(hazards)
        for part in _sums(hazard, lex, bandings, names)
    ]
    if not parts:
        raise MsmodelsError("No record is in a state from which these transitions start.")
    table = add_up(pd.concat(parts, ignore_index=True), ["lex_move", *names, *banded], _SUMS)
    for banding in bandings:
        table[banding.name] = banding.labels(table[banding.name].to_numpy())
    moves = [hazards[number] for number in table.pop("lex_move")]
    ends = {"to_state": [m.name for m in moves], "from_state": [m.origin for m in moves]}
    states = labels(dict.fromkeys([*lex.states, *ends["to_state"]]))
    for name, values in ends.items():
        table.insert(0, name, pd.Categorical.from_codes(states.get_indexer(labels(values)), states))
    observed, expected = table["observed"].to_numpy(), table["expected"].to_numpy()
    with np.errstate(divide="ignore", invalid="ignore"):
        estimate, lower, upper = np.array([observed, *poisson_limits(observed, ci)]) / expected
    return table.assign(estimate=estimate, lower=lower, upper=upper)


def _sums(
    hazard: Hazard, lex: Lexis, bandings: list[Banding], by: list[str]
) -> Iterator[pd.DataFrame]:
    """Sums by group and bands' lower ends, for one chunk of the records at risk at a time."""
    at_risk = np.flatnonzero(lex.data["lex_state"].isin([hazard.origin]))
    if not len(at_risk):
        return
    records = {exit: records_for(exit, lex, at_risk) for exit in hazard.exits}
    fixed = {b.name: fixed_values(lex, b.name) for b in bandings if b.name not in lex.timescales}
    breaks = {b.name: b.breaks_for(_reach(lex, b.name, fixed)) for b in bandings}
    for rows in chunks(at_risk):
        pieces, source = split_rows(lex, rows, {k: v for k, v in breaks.items() if k not in fixed})
        table = lex.data[by].take(source).reset_index(drop=True)
        for banding in bandings:
            name = banding.name
            start = fixed[name][source] if name in fixed else pieces[name].to_numpy()
            table[name] = banding.lower_ends(breaks[name], start)
        keys = list(table)
        table["observed"] = pieces["lex_event"] & pieces["lex_next"].isin(hazard.targets)
        table["expected"] = sum(
            expected_events(exit, _pieces(whole, pieces, source)) for exit, whole in records.items()
        )
        table["exposure"] = pieces["lex_dur"]
        yield add_up(table, keys, _SUMS)


def _reach(lex: Lexis, name: str, fixed: Mapping[str, Floats]) -> Floats:
    if name in fixed:
        return fixed[name]
    return np.append(lex.data[name], lex.data[name] + lex.data["lex_dur"])


def _pieces(whole: RecordArrays, pieces: pd.DataFrame, source: Ints) -> RecordArrays:
    """The columns of each piece's record, with the timescales moved on to the piece's start."""
    duration, records = pieces["lex_dur"].to_numpy(), whole.take(source)
    before = pieces["lex_dur"].groupby(source).cumsum().to_numpy() - duration
    starts = {
        name: pieces[name].to_numpy() if name in pieces else records.columns[name] + before
        for name in whole.timescales
    }
    event = pieces["lex_event"].to_numpy()
    return replace(records, duration=duration, event=event, columns={**records.columns, **starts})
