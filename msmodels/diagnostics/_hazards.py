"""The hazards of a model or a fit, and the columns of the records that each of them reads."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from msmodels._messages import counted, name_ids, some, unknown, warn
from msmodels.errors import MsmodelsError
from msmodels.inputs._columns import as_covariate
from msmodels.inputs._states import State, listed
from msmodels.lexis._lexis import Lexis
from msmodels.lexis.records._arrays import RecordArrays
from msmodels.numerics._arrays import Bools, Ints
from msmodels.numerics._ties import tolerance
from msmodels.prediction._model import MultiStateModel
from msmodels.prediction.setup._graph import Exit, context_columns
from msmodels.regression.base._fitted import Fitted
from msmodels.timescales._declarations import read_timescales
from msmodels.transitions._expected_events import time_constant_product
from msmodels.transitions._parts import SINCE_START, Baseline, Part
from msmodels.transitions._transition import Place, Transition, as_transition

# A hazard must not see how its record ends, and its exit supplies the state.
_HIDDEN = ("lex_id", "lex_dur", "lex_state", "lex_next", "lex_event")
States = State | Sequence[State] | None


@dataclass(frozen=True)
class Hazard:
    """Exits from one state whose rates add up, and the destinations whose events they explain."""

    #: Several if the processes of a combined model each return to their own state.
    exits: list[Exit]
    #: Several if a fit pools them.
    targets: list[State]

    @property
    def origin(self) -> State:
        return self.exits[0].origin

    @property
    def name(self) -> State:
        return self.targets[0] if len(self.targets) == 1 else " or ".join(map(str, self.targets))


def hazards_of(model: Any, lex: Lexis, from_state: States, to_state: States) -> list[Hazard]:
    """The hazards of a model, a fit or another transition, among the states asked for."""
    if isinstance(model, MultiStateModel):
        found = _of_model(model, lex)
    elif isinstance(fitted := getattr(model, "_fitted", None), Fitted) and fitted.transitions:
        found = _of_fit(as_transition(model), fitted, lex)
    else:
        return _of_transition(as_transition(model), lex, from_state, to_state)
    origins = _chosen("from_state", from_state, [hazard.origin for hazard in found])
    found = [hazard for hazard in found if hazard.origin in origins]
    targets = _chosen("to_state", to_state, [state for one in found for state in one.targets])
    return [hazard for hazard in found if not set(targets).isdisjoint(hazard.targets)]


def _chosen(kind: str, wanted: States, known: list[State]) -> list[State]:
    states = known if wanted is None else listed(wanted, known)
    for state in states:
        if state not in known:
            raise unknown(kind, state, dict.fromkeys(known))
    return states


def _of_model(model: MultiStateModel, lex: Lexis) -> list[Hazard]:
    _require_timescales(model.timescales, lex)
    exits: dict[tuple[State, State], list[Exit]] = {}
    for exit in model._graph.exits:
        exits.setdefault((exit.origin, exit.target), []).append(exit)
    seen = lex.data.loc[lex.data["lex_event"], ["lex_state", "lex_next"]].drop_duplicates()
    for pair in seen.sort_values(list(seen)).itertuples(index=False, name=None):
        exits.setdefault(pair, [Exit(pair[0], pair[1], parts=(), context={})])
    return [Hazard(same, [target]) for (_, target), same in exits.items()]


def _of_fit(transition: Transition, fitted: Fitted, lex: Lexis) -> list[Hazard]:
    """Not placed in a model, which would refuse or warn of the very fits that need a check."""
    _require_timescales(fitted.layout.timescales, lex)
    if error := fitted.transition_check.get().error:
        warn(f"The {transition!r} is run here in continuous time, not as it was fitted: {error}")
    parts = tuple(transition._parts(Place(clocks=fitted.layout.timescales)))
    states = dict.fromkeys([*lex.states, *(state for pair in fitted.transitions for state in pair)])
    found: dict[State, Hazard] = {}
    for origin, target in fitted.transitions:
        context = context_columns(Place(origin, target), states)
        key = (origin, target) if fitted.stacked else origin
        first = found.get(key, Hazard([Exit(origin, target, parts, context)], []))
        found[key] = replace(first, targets=[*first.targets, target])
    return list(found.values())


def _of_transition(
    transition: Transition, lex: Lexis, from_state: States, to_state: States
) -> list[Hazard]:
    if from_state is None or to_state is None:
        raise MsmodelsError(
            f"Say which move {transition!r} is for, with from_state= and to_state=."
        )
    targets = dict.fromkeys(_chosen("to_state", to_state, lex.states), transition)
    moves = dict.fromkeys(_chosen("from_state", from_state, lex.states), targets)
    # The records hold every timescale's values, so what restarts one is of no account here.
    known = read_timescales(transition.timescales)
    model = MultiStateModel(moves, [name for name in lex.timescales if name not in known])
    _require_timescales(model.timescales, lex)
    return [Hazard([exit], [exit.target]) for exit in model._graph.exits]


def _require_timescales(clocks: Iterable[str], lex: Lexis) -> None:
    fixed = [name for name in clocks if name in lex.data and name not in lex.timescales]
    if fixed:
        raise MsmodelsError(
            f"{some(fixed)} is a clock of the model, but only a covariate of the records, "
            "where it would stand still. Declare it in entry= of the Lexis."
        )


def records_for(exit: Exit, lex: Lexis, at_risk: Ints) -> RecordArrays:
    """The columns that an exit reads, for all records; those at risk must have what it needs."""
    data = lex.data
    clocks = {name: data[name].to_numpy(dtype=float) for name in lex.timescales}
    clocks[SINCE_START] = lex._records.elapsed()
    reads = [part.columns for part in exit.parts]
    fixed = {
        name: as_covariate(data[name])
        for name in data
        if name not in (*clocks, *_HIDDEN) and any(read is None or name in read for read in reads)
    }
    records = RecordArrays(
        duration=data["lex_dur"].to_numpy(),
        event=data["lex_event"].to_numpy(),
        person=lex._records.persons(),
        columns={**fixed, **clocks},
        timescales=tuple(clocks),
    )
    for part in exit.parts:
        read = [set(multiplier.columns or ()) for multiplier in part.multipliers]
        optional = set().union(*(multiplier.optional for multiplier in part.multipliers))
        clock = [part.baseline.timescale] if part.baseline else []
        for name in sorted(set(clock).union(*read) - {*exit.context, SINCE_START}):
            _require(exit, lex, name, at_risk[:0] if name in optional else at_risk)
        if part.baseline:
            _check_range(exit, part, part.baseline, records, at_risk)
    return records


def _require(exit: Exit, lex: Lexis, name: str, rows: Ints) -> None:
    if name not in lex.data:
        nearest = unknown("column", name, lex.data.columns)
        raise MsmodelsError(f"{exit} needs {name!r}, which the records lack. {nearest}")
    missing = rows[lex.data[name].isna().to_numpy()[rows]]
    if len(missing):
        raise MsmodelsError(
            f"{exit} needs {name!r}, which is missing in {counted(len(missing), 'record')} "
            f"({name_ids(lex.data['lex_id'].iloc[missing])}). Fill it in, or leave those records "
            "out with lex.query."
        )


def _check_range(
    exit: Exit, part: Part, baseline: Baseline, records: RecordArrays, rows: Ints
) -> None:
    def in_stratum(outside: Bools) -> Ints:
        """Each stratum has a range of its own, which does not bind the others' records."""
        places = np.flatnonzero(outside)
        if not len(places):
            return places
        return places[time_constant_product(exit, part, records, rows[places]) > 0]

    start = np.asarray(records.columns[baseline.timescale])[rows]
    end = start + records.duration[rows]
    clock = "time since entry" if baseline.timescale == SINCE_START else baseline.timescale
    if start.min() < baseline.first - tolerance(baseline.first):
        raise MsmodelsError(
            f"The hazard of {exit} begins at {clock} {baseline.first:g}, but follow-up at "
            f"{np.min(start):g}. Extend it, or restrict the records with lex.window."
        )
    if len(early := in_stratum(start < baseline.earliest - tolerance(baseline.earliest))):
        warn(
            f"The hazard of {exit} is known from {clock} {baseline.earliest:g}, but follow-up "
            f"begins at {start[early].min():g}: nothing is expected in between. Restrict it with "
            "lex.window."
        )
    if len(late := in_stratum(end > baseline.last + tolerance(baseline.last))):
        warn(
            f"The hazard of {exit} is known up to {clock} {baseline.last:g}, but follow-up runs to "
            f"{end[late].max():g}: nothing is expected in between. Restrict it with lex.window."
        )
