"""What an open population consists of, and its persons as one table of start rows."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from msmodels._messages import some, unknown
from msmodels.errors import MsmodelsError
from msmodels.inputs._columns import as_covariate, numeric_column
from msmodels.inputs._containers import plain
from msmodels.inputs._states import State
from msmodels.lexis.operations._concat import MOTHER, stack_frames
from msmodels.numerics._arrays import Floats, Ints, distinct
from msmodels.numerics._ties import tolerance
from msmodels.population._functions import with_columns
from msmodels.prediction.setup._graph import Exit, Graph, one_label
from msmodels.prediction.setup._read import StartTable, read_start, read_states
from msmodels.prediction.setup._start import Start, warn_of_unused_parameters
from msmodels.timescales._declarations import read_timescales
from msmodels.transitions._transition import Place, Transition


@dataclass(frozen=True, eq=False)
class Birth(Exit):
    """An exit back to the mother's state, which restarts and counts nothing."""

    def __str__(self) -> str:
        return f"births in {self.origin}"


@dataclass(frozen=True, eq=False)
class Description:
    """The model's graph with the births as its last exits, and who joins the population."""

    graph: Graph
    newborn: pd.DataFrame
    inherit: tuple[str, ...]
    immigrants: pd.DataFrame | None
    age: str
    calendar: str

    @cached_property
    def births(self) -> list[int]:
        """Their places among the exits."""
        return [i for i, exit in enumerate(self.graph.exits) if isinstance(exit, Birth)]

    @cached_property
    def mother(self) -> Ints:
        """For each of the births, a number for all that its state passes on to the child."""
        by_state = not {"lex_state", *self.graph.processes}.isdisjoint(self.inherit)
        return np.arange(len(self.births)) * by_state


def with_births(graph: Graph, births: Mapping[State, Transition], age: str, calendar: str) -> Graph:
    clocks = {**graph.clocks, age: None, calendar: None}
    for name in (age, calendar):
        if graph.clocks.get(name) or name in graph.counts or age == calendar:
            raise MsmodelsError("age and calendar must name two clocks that never restart.")
    for hazard in births.values():
        brought = read_timescales(hazard.timescales)
        reset = [k for k, at in brought.items() if at and not clocks.get(k) and hazard._reads(k)]
        if reset := reset + [name for name in hazard._counts if name not in graph.counts]:
            raise MsmodelsError(
                f"The birth rate needs {some(reset)} to be restarted or counted, which the model "
                "does not do. A birth changes nothing in the mother: fit the rate without that."
            )
        clocks = {**clocks, **{name: None for name in brought if name not in clocks}}
    exits = []
    for state, hazard in births.items():
        label = one_label(state, graph.states)
        context = {**graph.leaving(state)[0].context, "lex_state": label, "lex_target": label}
        parts = tuple(hazard._parts(Place(clocks=clocks)))
        exits.append(Birth(state, state, parts, context, time_fixed=hazard._time_fixed))
    return replace(graph, clocks=clocks, exits=(*graph.exits, *exits))


def read_newborn(
    graph: Graph, newborn: pd.DataFrame, inherit: tuple[str, ...], age: str, calendar: str
) -> pd.DataFrame:
    """With shares that are above 0 and sum to 1, and a state wherever there is only one."""
    for name in inherit:
        if name in graph.clocks or name in graph.counts:
            raise MsmodelsError(
                f"{name!r} changes during life, and cannot be inherited. Give its value at birth "
                "in newborn."
            )
    if calendar in newborn or (age in newborn and (newborn[age] != 0).any()):
        raise MsmodelsError(
            f"A child starts on its date of birth, at age 0. Leave {calendar!r} and {age!r} out "
            "of newborn."
        )
    if "share" not in newborn and len(newborn) != 1:
        raise MsmodelsError("newborn needs a column 'share', with each row's share of the births.")
    share = numeric_column(newborn["share"], "share") if "share" in newborn else np.ones(1)
    if not ((share >= 0).all() and abs(share.sum() - 1) < 1e-6):
        raise MsmodelsError(
            f"The shares in newborn must sum to 1, with none negative, but are {some(share)}."
        )
    named = {*newborn, *inherit}
    if "lex_state" not in named and not (graph.processes and named >= set(graph.processes)):
        if len(graph.states) - len(graph.absorbing) > 1:
            raise MsmodelsError(
                "Say in which state a child starts: give newborn a column 'lex_state', or pass "
                "inherit='lex_state'."
            )
        newborn = newborn.assign(
            lex_state=one_label(graph.states[0], graph.states).repeat(len(share))
        )
    return newborn.assign(share=share / share.sum())[share > 0].reset_index(drop=True)


@dataclass(frozen=True, eq=False)
class Persons:
    """The start rows, the immigrants, and then each kind of child, as if born at the start."""

    description: Description
    table: StartTable
    #: Of the rows before the children.
    weight: Floats
    #: For those rows, a number for the covariates that they pass on.
    lineage: Ints
    #: The row of each kind of child, by lineage, row of ``newborn`` and `Description.mother`.
    children: Ints
    #: The start date, and the number of rows that start then.
    date: float
    founders: int
    #: Whose columns they are, for messages.
    columns: Mapping[str, pd.Index]

    @classmethod
    def read(
        cls, description: Description, start: Any, weights: Any, errors: bool = False
    ) -> "Persons":
        graph, calendar = description.graph, description.calendar
        tables = {"start": _read(description, start, "start")}
        dates = tables["start"].rows.clocks[calendar]
        if np.ptp(dates) > tolerance(dates[0]):
            raise MsmodelsError(
                f"The start rows must share one date, but {calendar!r} runs from {dates.min():g} "
                f"to {dates.max():g}. Give those who come later as immigrants."
            )
        if errors:
            warn_of_unused_parameters(graph, tables["start"].rows)
        if description.immigrants is not None:
            tables["immigrants"] = _immigrants(description, dates[0], weights)
        weight = np.concatenate([_weights(one, weights, name) for name, one in tables.items()])
        if not weight.any():
            raise MsmodelsError("The weights sum to 0.")
        lineage, children = np.zeros(len(weight), np.intp), np.empty((1, 0, 0), np.intp)
        if description.births:
            passed = _passed_on(description, tables)
            lineage, first = distinct((passed[name] for name in passed), len(passed))
            kinds, places = _children(description, passed.iloc[first], dates[0])
            tables["newborn"], children = _read(description, kinds, "newborn"), places + len(weight)
        columns = {name: one.frame.columns for name, one in tables.items()}
        table = _joined(graph, list(tables.values()))
        description = replace(description, graph=with_columns(graph, table.rows))
        return cls(description, table, weight, lineage, children, dates[0], len(dates), columns)

    def require(self, name: str, use: str) -> None:
        for whose, columns in self.columns.items():
            if name not in columns:
                raise MsmodelsError(
                    f"{use} names {name!r}, which {whose} lacks. "
                    + (
                        "Give it there, or inherit it."
                        if whose == "newborn"
                        else str(unknown("column", name, columns))
                    )
                )


def _read(description: Description, rows: Any, name: str) -> StartTable:
    try:
        table = read_start(description.graph, rows)
    except MsmodelsError as error:
        if name == "start":
            raise
        raise MsmodelsError(f"In {name}, taken as start rows: {error}") from None
    for clock in (description.age, description.calendar):
        if clock not in table.rows.clocks or np.isnan(table.rows.clocks[clock]).any():
            raise MsmodelsError(
                f"Every row of {name} needs a value of {clock!r}. If the columns have other "
                "names, pass them to Population as age= and calendar=."
            )
    return table


def _immigrants(description: Description, date: float, weights: Any) -> StartTable:
    table = _read(description, description.immigrants, "immigrants")
    if weights is not None and not isinstance(weights, str):
        raise MsmodelsError("With immigrants, weights must name a column that they have too.")
    arrival = table.rows.clocks[description.calendar]
    if (early := arrival < date - tolerance(date)).any():
        raise MsmodelsError(
            f"Immigrants arrive in {arrival[early][0]:g} (rows {table.rows.labels(early)}), before "
            f"the start in {date:g}. Leave them out, and count them in the start rows."
        )
    return table


def _weights(table: StartTable, weights: Any, name: str) -> Floats:
    weight = table.per_row(1.0 if weights is None else weights, f"the weights of {name}")
    if (bad := ~(np.isfinite(weight) & (weight >= 0))).any():
        raise MsmodelsError(
            f"weights must be finite and not negative; see the rows {table.rows.labels(bad)} of "
            f"{name}. Emigration is a transition to an absorbing state."
        )
    return weight


def _passed_on(description: Description, tables: Mapping[str, StartTable]) -> pd.DataFrame:
    """The inherited covariates of all who are not born in the population."""
    names = [x for x in description.inherit if x not in ("lex_state", *description.graph.processes)]
    for whose, table in tables.items():
        for name in set(names) - set(table.rows.covariates):
            raise unknown(f"column of {whose} to inherit:", name, table.rows.covariates)
    size = sum(len(table.rows) for table in tables.values())
    return _stacked([one.frame[names] for one in tables.values()]).reindex(range(size))


def _children(
    description: Description, lineages: pd.DataFrame, date: float
) -> tuple[pd.DataFrame, Ints]:
    graph, newborn, inherit = description.graph, description.newborn, description.inherit
    shape = len(lineages), len(newborn), description.mother.max() + 1
    lineage, row, mother = np.indices(shape).reshape(3, -1)
    kinds = newborn.drop(columns="share").iloc[row].reset_index(drop=True)
    kinds = kinds.assign(**{name: lineages[name].array.take(lineage) for name in lineages})
    states = [graph.exits[description.births[number]].origin for number in range(shape[2])]
    if "lex_state" in inherit:
        kinds = kinds.drop(columns=[name for name in graph.processes if name in kinds])
        kinds["lex_state"] = pd.Series(states).array.take(mother)
    elif inherited := [name for name in graph.processes if name in inherit]:
        if lacking := [name for name in graph.processes if name not in (*inherited, *kinds)]:
            raise MsmodelsError(f"newborn needs a column with the state of {some(lacking)}.")
        for name in inherited:
            kinds[name] = pd.Series([graph.processes[name][s] for s in states]).array.take(mother)
    for name, at in graph.clocks.items():
        if at and name not in kinds:
            kinds[name] = np.where(_in_states(graph, kinds, at), 0.0, np.nan)
    kinds = kinds.assign(**{description.age: 0.0, description.calendar: date})
    return kinds, np.arange(len(kinds)).reshape(shape)


def _in_states(graph: Graph, rows: pd.DataFrame, states: tuple[State, ...]) -> np.ndarray:
    return np.array([state in states for state in graph.states])[read_states(graph, rows)]


def _stacked(frames: list[pd.DataFrame]) -> pd.DataFrame:
    """In plain types, so that equal values stay equal whatever held them."""
    return stack_frames(
        [pd.DataFrame({k: plain(x) for k, x in one.items()}, one.index) for one in frames]
    )


def _joined(graph: Graph, tables: list[StartTable]) -> StartTable:
    state = np.concatenate([one.rows.state for one in tables])
    clocks = {
        name: np.concatenate(
            [x.rows.clocks.get(name, np.full(len(x.rows), np.nan)) for x in tables]
        )
        for name in dict.fromkeys(name for one in tables for name in one.rows.clocks)
    }
    counts = {k: np.concatenate([one.rows.counts[k] for one in tables]) for k in graph.counts}
    frame = _stacked([x.frame.drop(columns=[*clocks, MOTHER], errors="ignore") for x in tables])
    names = dict.fromkeys(name for x in tables for name in x.rows.covariates if name != MOTHER)
    covariates = {name: as_covariate(frame[name]) for name in names}
    labels = pd.DataFrame({"label": tables[0].rows.index.to_flat_index()})
    others = pd.DataFrame(index=range(len(state) - len(labels)))
    index = pd.Index(stack_frames([labels, others] if len(others) else [labels])["label"])
    frame = frame.assign(**clocks)
    return StartTable(Start(index.rename(None), state, clocks, counts, covariates), frame, frame)
