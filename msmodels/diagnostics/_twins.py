"""Simulated twins of the real persons, watched for as long as those could have been.

A censored person's window is their follow-up. That of someone who died is not their time to
death: they would have been followed for longer. Cutting their twins off there would leave too
few events. Unless the user knows the windows, they are drawn from the distribution of censoring
(the reverse Kaplan-Meier curve), given that censoring had not come by the death.
"""

from collections.abc import Collection

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from msmodels._messages import some, unknown, warn
from msmodels.errors import MsmodelsError
from msmodels.inputs._states import State
from msmodels.lexis._lexis import Lexis, checked
from msmodels.lexis.records._arrays import Records
from msmodels.numerics._arrays import Bools, Floats, Ints
from msmodels.numerics._ties import TIE, count_before, count_through, merge_ties
from msmodels.numerics.parallel._chunks import Executor, Rng, root_seed, stream
from msmodels.prediction._model import MultiStateModel
from msmodels.reporting._groups import By, Groups, members


def comparable_records(model: MultiStateModel, lex: Lexis) -> Lexis:
    """The records, if the model can be set beside them from each person's first record."""
    if not isinstance(model, MultiStateModel):
        raise MsmodelsError(
            f"model must be a MultiStateModel, not {type(model).__name__}. To check one fit, "
            "use ms.check_events."
        )
    lex = checked(lex)._unstacked()
    for column in ("lex_state", "lex_next"):
        for state in lex.data[column].unique():
            if state not in model.states:
                raise unknown("state for the model:", state, model.states)
    _warn_of_changing_covariates(model, lex)
    return lex


def _warn_of_changing_covariates(model: MultiStateModel, lex: Lexis) -> None:
    graph, persons = model._graph, lex._records.persons()
    read = {name for multiplier in graph.multipliers() for name in multiplier.columns or ()}
    read -= {*graph.clocks, *graph.counts, *graph.processes, *lex.timescales, "lex_state"}
    same = persons[1:] == persons[:-1]
    changing = [
        name
        for name in sorted(read & set(lex.data.columns))
        if np.diff(pd.factorize(lex.data[name])[0])[same].any()
    ]
    if changing:
        warn(
            f"{some(changing)} changes during follow-up, but prediction holds it at each person's "
            "first value, so even a right model may miss. ms.check_events uses every record."
        )


def twins(
    model: MultiStateModel,
    lex: Lexis,
    by: By,
    horizon: ArrayLike | str | None,
    n: int,
    rng: Rng,
    executor: Executor | None,
) -> Lexis:
    """``n`` simulated lives for each person, from their first record and within their window."""
    if not isinstance(n, int | np.integer) or n < 1:
        raise MsmodelsError(f"n must be a whole number of lives per person, 1 or more, not {n!r}.")
    records, seed = Records.of(lex._records), root_seed(rng)
    first, last, died = first_and_last(model._graph.absorbing, lex, records)
    _warn_of_gaps(lex, np.setdiff1d(np.flatnonzero(~records.continued()), last))
    followed = records.end[last]
    if horizon is None:
        windows = _drawn_windows(
            lex, first, followed, died, by, stream(seed, 0).random((len(first), n))
        )
    else:
        windows = np.repeat(_given_windows(lex, first, followed, horizon), n)
    start = lex.data.iloc[np.repeat(first, n)].reset_index(drop=True)
    start["lex_id"] = np.arange(len(start))
    return model.simulate(
        Lexis._from_records(start, lex._layout),
        windows.ravel(),
        rng=stream(seed, 1),
        executor=executor,
    )


def _warn_of_gaps(lex: Lexis, before_gap: Ints) -> None:
    if len(before_gap):
        ids = lex.data["lex_id"].iloc[before_gap].unique()
        warn(
            f"{len(ids):,} persons have gaps in their follow-up (ids {some(ids)}), but their "
            "simulated lives are watched throughout, so even a right model may miss. "
            "ms.check_events allows for gaps."
        )


def _given_windows(lex: Lexis, first: Ints, followed: Floats, horizon: ArrayLike | str) -> Floats:
    entries = Lexis._from_records(lex.data.iloc[first].reset_index(drop=True), lex._layout)
    if isinstance(horizon, pd.Series):
        horizon = lex._records.values(horizon, "horizon")[first]
    windows = np.asarray(entries._records.values(horizon, "horizon"), dtype=float)
    # Loose enough for an end of study given to the nearest day.
    short = ~(windows >= followed - 1e-3 * followed.max())
    if short.any():
        raise MsmodelsError(
            f"horizon is missing, or shorter than the follow-up, for {short.sum():,} persons (ids "
            f"{some(entries.data['lex_id'][short])}). Give the time from each person's entry to "
            "when their follow-up would have ended had they lived."
        )
    return windows


def _drawn_windows(
    lex: Lexis, first: Ints, followed: Floats, died: Bools, by: By, chance: Floats
) -> Floats:
    """Persons by draws. Each group has its own distribution of censoring."""
    windows = np.repeat(followed[:, None], chance.shape[1], axis=1)
    entries = lex.data.iloc[first]
    groups, codes = Groups.of(entries, by)
    for rows in members(codes, len(groups)):
        dead = died[rows]
        entry = _censoring_timescale(lex, first[rows], followed[rows], ~dead)[1]
        ends = _later_censoring(entry, entry + followed[rows], dead, chance[rows[dead]])
        windows[rows[dead]] = np.maximum(ends - entry[dead, None], windows[rows[dead]])
    return windows


def _censoring_timescale(
    lex: Lexis, first: Ints, followed: Floats, censored: Bools
) -> tuple[str | None, Floats]:
    """The timescale on which censoring varies least (None: since entry), and the entries on it.

    That is the calendar when a study closes on one date, and age when follow-up stops at an age.
    """
    best: tuple[str | None, Floats] = None, np.zeros(len(first))
    least = np.std(followed[censored]) if censored.any() else 0.0
    for name, restart in lex._layout.timescales.items():
        entry = lex.data[name].to_numpy(dtype=float)[first]
        if least > TIE and not restart and np.isfinite(entry).all():
            spread = np.std((entry + followed)[censored])
            if spread < least - TIE:
                best, least = (name, entry), spread
    return best


def columns_read(model: MultiStateModel) -> frozenset[str]:
    """The columns that its rates are known to read."""
    parts = (part for exit in model._graph.exits for part in exit.parts)
    return frozenset(name for part in parts for name in part.columns or ())


def closing_timescale(lex: Lexis, records: Records, absorbing: Collection[State]) -> str | None:
    """The timescale by which follow-up ends, unless that is time since entry."""
    first, last, died = first_and_last(absorbing, lex, records)
    return _censoring_timescale(lex, first, records.end[last], ~died)[0]


def warn_of_dependent_censoring(model: MultiStateModel, lex: Lexis, records: Records) -> None:
    """Warn if one timescale sets both how long persons are followed and their rates."""
    clock = closing_timescale(lex, records, model._graph.absorbing)
    if clock in columns_read(model):
        warn(
            f"Follow-up ends by the clock {clock!r}, and the rates depend on it too. The observed "
            "curve's later part then rests on early entrants, while the prediction averages over "
            "all, so even a right model may miss. Compare with twins=True."
        )


def first_and_last(
    absorbing: Collection[State], lex: Lexis, records: Records
) -> tuple[Ints, Ints, Bools]:
    """Each person's first and last record, and whether they end in an absorbing state."""
    first = np.flatnonzero(records.firsts())
    last = np.append(first[1:], len(records)) - 1
    return first, last, lex.data["lex_next"].iloc[last].isin(absorbing).to_numpy()


def _later_censoring(entry: Floats, exit: Floats, died: Bools, chance: Floats) -> Floats:
    """For each death and draw, a censoring time at or after it; at the latest, the last exit."""
    times, place = merge_ties(exit[~died])
    # A death tied with a censoring came first, and so was no longer at risk of it.
    gone = count_before(np.sort(exit[~died]), times) + count_through(np.sort(exit[died]), times)
    censored = np.bincount(place, minlength=len(times))
    at_risk = np.maximum(count_before(np.sort(entry), times) - gone, censored)
    hazard = np.append(0, np.cumsum(-np.log(np.maximum(1 - censored / at_risk, 1e-20))))
    level = hazard[count_before(times, exit[died]), None] - np.log1p(-chance)
    return np.append(times, exit.max())[np.searchsorted(hazard[1:], level, side="right")]
