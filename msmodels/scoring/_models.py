"""What may be scored, and what it says of records: a log-likelihood, and each person's risks."""

import copy
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from msmodels._messages import collected_warnings, counted, name_ids, some, unknown, warn
from msmodels.diagnostics._hazards import Hazard, hazards_of, records_for
from msmodels.diagnostics._twins import comparable_records
from msmodels.errors import MsmodelsError
from msmodels.inputs._states import State
from msmodels.lexis._lexis import Lexis
from msmodels.lexis.records._arrays import RecordArrays
from msmodels.lexis.records._frame import firsts, take
from msmodels.lexis.records._selection import describe
from msmodels.numerics._arrays import Floats, Ints, distinct
from msmodels.numerics._ties import just_before
from msmodels.numerics.parallel._chunks import Executor, Rng
from msmodels.prediction._model import MultiStateModel
from msmodels.prediction.setup._graph import Exit
from msmodels.regression.base._fitted import Fitted
from msmodels.timescales._declarations import read_timescales
from msmodels.transitions._expected_events import expected_events
from msmodels.transitions._parts import Steps
from msmodels.transitions._transition import Transition, as_transition

Move: TypeAlias = tuple[State, State]
#: Where a model cannot be solved: the lives for all persons together, and the fewest for each.
_LIVES, _FEWEST_LIVES = 1_000_000, 500


class About:
    """Says in errors and warnings which model or fold they concern.

    As a generator it would give its warnings from a line of contextlib, and not the user's.
    """

    def __init__(self, subject: str) -> None:
        self._subject, self._collecting = subject, collected_warnings()

    def __enter__(self) -> None:
        self._messages = self._collecting.__enter__()

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self._collecting.__exit__(None, None, None)
        if isinstance(error, MsmodelsError):
            raise MsmodelsError(f"{self._subject}: {error}") from error
        for message in dict.fromkeys(map(str, self._messages)) if error is None else ():
            warn(f"{self._subject}: {message}")


def observed_moves(lex: Lexis) -> list[Move]:
    seen = lex.data.loc[lex.data["lex_event"], ["lex_state", "lex_next"]].drop_duplicates()
    return list(seen.sort_values(list(seen)).itertuples(index=False, name=None))


@dataclass(frozen=True)
class Risks:
    """A model's probabilities for each person, from their first record."""

    #: By state: persons by times.
    prob: Mapping[State, Floats]
    #: The lives behind each probability; infinite if it was solved.
    lives: float


class Candidate:
    """A fit, a list of fits, a `MultiStateModel` or its transitions.

    ``moves`` are the transitions in the records, which place a fit that does not know its own.
    """

    def __init__(self, given: Any, lex: Lexis, moves: list[Move]) -> None:
        self._lex = lex
        given = given if isinstance(given, MultiStateModel) else _nested(given, moves)
        self._given: MultiStateModel | Mapping[State, Mapping[State, Any]] | list[Any] = given

    @cached_property
    def model(self) -> MultiStateModel:
        given = self._given
        if isinstance(given, MultiStateModel):
            return given
        if isinstance(given, list):
            moves = [(*move, fit) for fit in given for move in fit._fitted.transitions]
        elif all(isinstance(targets, Mapping) for targets in given.values()):
            moves = [(origin, *move) for origin in given for move in given[origin].items()]
        else:
            return MultiStateModel(given)  # which says what is wrong
        # A copy of a model's transitions keeps that model's clocks and counts.
        nested: Any = copy.copy(given) if isinstance(given, dict) else {}
        for origin, target, one in moves:
            nested[origin] = {**nested.get(origin, {}), target: self._on_clock(one)}
        every = [one for targets in nested.values() for one in targets.values()]
        if all(one.timescales is not None for one in every):
            return MultiStateModel(nested)
        # What cannot tell clocks from covariates is told by the records.
        brought = {name for one in every for name in read_timescales(one.timescales)}
        clocks = self._lex._layout.timescales
        return MultiStateModel(nested, {k: at for k, at in clocks.items() if k not in brought})

    def _on_clock(self, given: Any) -> Transition:
        """Where the only clock is time since entry, another library's fit must run on that."""
        transition, (clock, *others) = as_transition(given), self._lex.timescales
        if transition.timescales is not None or transition is given or others:
            return transition
        from_entry = np.allclose(self._lex.data[clock], self._lex._records.elapsed())
        return as_transition(given, clock) if from_entry else transition

    @cached_property
    def hazards(self) -> list[Hazard]:
        if isinstance(self._given, list):
            return [one for fit in self._given for one in hazards_of(fit, self._lex, None, None)]
        every = hazards_of(self.model, self._lex, None, None)
        return [one for one in every if one.exits[0] in self.model._graph.exits]

    @property
    def events(self) -> frozenset[tuple[State, frozenset[State]]]:
        """What its likelihood is about. Destinations that a fit pools count as one."""
        return frozenset((one.origin, frozenset(one.targets)) for one in self.hazards)

    def check_states(self) -> None:
        """Under another label, a transition would be scored as never happening."""
        seen = self._lex.states
        if {hazard.origin for hazard in self.hazards}.isdisjoint(seen):
            raise unknown("state in the records:", self.hazards[0].origin, seen)
        own = dict.fromkeys(state for x in self.hazards for state in (x.origin, *x.targets))
        absent = [state for state in own if state not in seen]
        others = [move[1] for move in observed_moves(self._lex) if move[1] not in own]
        if absent and others:
            warn(
                f"It has the state {some(absent)}, which the records lack, and they have "
                f"{some(dict.fromkeys(others))}, which it lacks. If these are the same, "
                "rename them with lex.relabel: as it is, those events are not counted."
            )

    def loglike(self) -> Floats:
        """Each person's log rates at their events, less their expected events."""
        lex, persons = self._lex, self._lex._records.persons()
        parts = (part for one in self.hazards for exit in one.exits for part in exit.parts)
        if any(isinstance(part.baseline, Steps) for part in parts):
            return np.full(persons[-1] + 1, np.nan)  # a step function has no density
        total = np.zeros(len(persons))
        for hazard in self.hazards:
            rows = np.flatnonzero(lex.data["lex_state"].isin([hazard.origin]))
            if len(rows):
                total[rows] += _loglike(hazard, lex, rows)
        return np.bincount(persons, total).astype(float)

    def risks(self, times: Floats, rng: Rng, executor: Executor | None = None) -> Risks:
        """Persons who are alike in what the model reads are predicted once, and so tie exactly."""
        model, lex = self.model, self._lex
        known = {(exit.origin, exit.target) for exit in model._graph.exits}
        if lacking := tuple(move for move in observed_moves(lex) if move not in known):
            problem = f"The records have {describe(lacking)}, which it lacks"
            if not {state for move in lacking for state in move} <= set(model.states):
                raise MsmodelsError(
                    f"{problem}. Probabilities of states need every transition: give a list with "
                    "a fit for each, or a MultiStateModel."
                )
            warn(f"{problem}, so it is scored as predicting that this never happens.")
        comparable_records(model, lex)
        entries = take(lex.data, np.flatnonzero(firsts(lex._records.persons())))
        kind, examples = distinct((entries[name] for name in _read(model, entries)), len(entries))
        start = Lexis._from_records(take(entries, examples), lex._layout)
        lives = max(_FEWEST_LIVES, min(_LIVES // len(examples), _LIVES // 10))
        risk = model.predict(start, times, by="lex_id", rng=rng, executor=executor, n=lives)
        group = pd.Index(risk._groups.keys["lex_id"]).get_indexer(start.data["lex_id"])
        prob = risk.prob.to_numpy().reshape(len(examples), len(times), -1)[group[kind]]
        by_state = dict(zip(risk.prob.columns, np.moveaxis(prob, 2, 0), strict=True))
        return Risks(by_state, lives if risk.method == "simulate" else np.inf)


def _knows_its_place(fit: Any) -> bool:
    fitted = getattr(fit, "_fitted", None)
    return isinstance(fitted, Fitted) and bool(fitted.transitions)


def _nested(given: Any, moves: list[Move]) -> Mapping[State, Mapping[State, Any]] | list[Any]:
    """Our fits as a list, since one that pools destinations has a likelihood but no model."""
    if isinstance(getattr(given, "transitions", given), Mapping):
        return getattr(given, "transitions", given)
    fits = list(given) if isinstance(given, list | tuple) else [given]
    others = [fit for fit in fits if not _knows_its_place(fit)]
    if not fits:
        raise MsmodelsError("The list of fits is empty.")
    if others:
        transition = as_transition(others[0])
        if len(fits) > 1 or len(moves) != 1:
            raise MsmodelsError(
                f"The {transition!r} does not say which transition it is for, and the records "
                f"have {describe(tuple(moves)) or 'none'}. Give it as "
                "{from_state: {to_state: fit}}, or in a MultiStateModel."
            )
        return {moves[0][0]: {moves[0][1]: fits[0]}}
    covered = [move for fit in fits for move in fit._fitted.transitions]
    if twice := tuple(move for move in dict.fromkeys(covered) if covered.count(move) > 1):
        raise MsmodelsError(
            f"A list of fits is one model, but more than one of these is for {describe(twice)}. "
            "Give rival fits a name each."
        )
    return fits


def _read(model: MultiStateModel, entries: pd.DataFrame) -> list[Hashable]:
    """The columns on which a prediction may depend."""
    reads = [part.columns for exit in model._graph.exits for part in exit.parts]
    outcome = ("lex_id", "lex_dur", "lex_next", "lex_event")
    return [
        name
        for name in entries
        if name == "lex_state"
        or (name not in outcome and any(read is None or name in read for read in reads))
    ]


def _loglike(hazard: Hazard, lex: Lexis, rows: Ints) -> Floats:
    """The contribution of each record at risk."""
    data = lex.data
    ends = data["lex_event"] & data["lex_next"].isin(hazard.targets)
    events = np.flatnonzero(ends.to_numpy()[rows])
    total, rate = np.zeros(len(rows)), np.zeros(len(events))
    for exit in hazard.exits:
        records = records_for(exit, lex, rows).take(rows)
        total -= expected_events(exit, records)
        if len(events):
            rate += _rate_at_exit(exit, records, events)
    if not rate.all():
        ids = data["lex_id"].iloc[rows[events[rate == 0]]]
        warn(
            f"The rate of {hazard.origin} -> {hazard.name} is 0 at {counted(len(ids), 'event')} "
            f"({name_ids(ids)}), so the log-likelihood is minus infinity."
        )
    with np.errstate(divide="ignore"):
        total[events] += np.log(rate)
    return total


def _rate_at_exit(exit: Exit, records: RecordArrays, rows: Ints) -> Floats:
    """An event on a step of the rate belongs to the time before it."""
    after, rate = just_before(records.duration[rows]), np.zeros(len(rows))
    for part in exit.parts:
        frame = exit.frame(records.at(rows, after, part.columns), len(rows), part.columns)
        with np.errstate(all="ignore"):
            rate += exit.checked(part.rate(frame), frame)[:, 0]
    return rate
