"""Run ``simulate``: deal the lives out in batches, and gather their records into a Lexis."""

from collections.abc import Generator, Iterator
from contextlib import closing
from dataclasses import dataclass
from numbers import Integral
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from msmodels._messages import warn
from msmodels.errors import MsmodelsError
from msmodels.lexis._lexis import Lexis
from msmodels.lexis.operations._parquet import as_arrow
from msmodels.lexis.partitions._folders import write_folder
from msmodels.lexis.records._layout import Layout
from msmodels.numerics._arrays import Column, Floats, Ints
from msmodels.numerics.inference._draws import Draws
from msmodels.numerics.parallel._chunks import Executor, Rng, map_chunks, root_seed, stream
from msmodels.numerics.parallel._memory import refuse_if_too_large, refuse_if_too_many
from msmodels.prediction.setup._graph import Graph, one_label
from msmodels.prediction.setup._read import StartTable, read_start
from msmodels.prediction.setup._start import Start, warn_of_unused_parameters
from msmodels.prediction.setup._steps import with_found_steps
from msmodels.prediction.simulator._histories import (
    LIVES_AT_ONCE,
    Batch,
    Histories,
    batches,
    run_batch,
)
from msmodels.transitions._parts import SINCE_START

Columns = dict[str, np.ndarray]


@dataclass(frozen=True)
class Simulation:
    """What every batch of one simulation has in common."""

    graph: Graph
    seed: int
    rows: int
    lives: int
    max_transitions: int

    def run(self, task: tuple[int | None, Batch]) -> tuple[Columns, tuple[str, ...]]:
        """One batch's records under one draw, as arrays, and the warnings that it met."""
        (draw, batch), graph = task, self.graph
        draws = None if draw is None else Draws.over(graph.estimates(), self.seed + 1, draw, 1)
        generator = stream(self.seed, draw or 0, batch.number)
        made = run_batch(graph, batch, generator, draws, self.max_transitions)
        columns = as_columns(graph, batch, made, draw)
        columns["lex_id"] += (draw or 0) * self.lives
        columns["lex_source"] = columns["lex_source"].astype(np.min_scalar_type(-self.rows))
        return columns, made.warnings


def as_columns(graph: Graph, batch: Batch, made: Histories, draw: int | None = None) -> Columns:
    """A batch's records, with states and start rows by number."""
    targets = np.array([graph.number[exit.target] for exit in graph.exits])
    small = np.min_scalar_type(-len(graph.states))
    columns: Columns = {"lex_id": made.life + batch.first_life}
    for name, values in batch.start.clocks.items():
        if name != SINCE_START:
            restarted = made.columns.get(name)
            columns[name] = values[made.row] + made.time if restarted is None else restarted
    columns |= {
        "lex_dur": made.dur,
        "lex_state": made.state.astype(small),
        "lex_next": np.where(made.exit < 0, made.state, targets[made.exit]).astype(small),
        "lex_event": made.exit >= 0,
        "lex_source": made.row + batch.first_row,
    }
    if draw is not None:
        columns["lex_draw"] = np.full(len(made.life), draw)
    return columns | {name: made.columns[name] for name in graph.counts}


def simulate(
    graph: Graph,
    start: Any,
    horizon: ArrayLike | str,
    n: ArrayLike | str,
    rng: Rng,
    executor: Executor | None,
    draws: int | None,
    max_transitions: int,
    path: str | PathLike[str] | None = None,
) -> Lexis:
    table = read_start(graph, start)
    rows, horizons, counts = table.rows, _horizons(graph, table, horizon), _lives_per_row(table, n)
    for name, value in {"draws": draws, "max_transitions": max_transitions}.items():
        if value is not None and not (isinstance(value, Integral) and int(value) > 0):
            raise MsmodelsError(f"{name} must be a whole number above 0, not {value!r}.")
    if draws is not None:
        refuse_if_too_many(draws, "draws")
        refuse_if_too_many(int(counts.sum()) * int(draws), "lives", "n times draws")
        graph.warn_of_unknown_covariance()
        warn_of_unused_parameters(graph, rows)
    graph = with_found_steps(graph, rows, horizons.max())
    simulation = Simulation(graph, root_seed(rng), len(rows), int(counts.sum()), max_transitions)
    with closing(_run(simulation, rows, horizons, counts, draws, executor)) as pieces:
        if path is not None:
            tables = (as_arrow(as_lexis(graph, table, piece)._records) for piece in pieces)
            return Lexis.from_parquet(write_folder(path, tables))
        columns = _gather(pieces, rows, simulation.lives * (draws or 1))
    return as_lexis(graph, table, columns)


def _run(
    simulation: Simulation,
    rows: Start,
    horizons: Floats,
    n: Ints,
    draws: int | None,
    executor: Executor | None,
) -> Generator[Columns, None, None]:
    numbers: list[int | None] = [None] if draws is None else list(range(draws))
    tasks = ((draw, batch) for draw in numbers for batch in batches(rows, horizons, n))
    total = len(numbers) * -(-simulation.lives // LIVES_AT_ONCE)
    threads = simulation.lives > LIVES_AT_ONCE and simulation.graph.thread_safe()
    warnings: dict[str, None] = {}
    answers = map_chunks(
        simulation.run, tasks, executor, threads=threads, label="Simulating", total=total
    )
    with closing(answers):
        for columns, met in answers:
            warnings |= dict.fromkeys(met)
            yield columns
    for message in warnings:
        warn(message)


def _gather(pieces: Iterator[Columns], rows: Start, lives: int) -> Columns:
    """Copy each batch into its place as it comes, unless the whole would be too large to hold."""

    def check(records: float) -> None:
        refuse_if_too_large(
            int(records * 8 * (4 + len(rows.clocks) + len(rows.counts) + len(rows.covariates))),
            f"A simulation of {lives:,} lives, with {records:,.0f} records or more,",
            "Use predict(method='simulate'), which keeps no lives, or simulate(path=) to write "
            "them to Parquet.",
        )

    check(lives)
    columns: Columns = {}
    records = 0
    for piece in pieces:
        begin, records = records, records + len(piece["lex_id"])
        expected = records / (piece["lex_id"][-1] + 1) * lives
        check(expected)
        room = int(1.02 * expected) + 1
        columns = columns or {name: np.empty(room, new.dtype) for name, new in piece.items()}
        for name, column in columns.items():
            if len(column) < records:
                column.resize(room, refcheck=False)
            column[begin:records] = piece[name]
    for column in columns.values():
        column.resize(records, refcheck=False)
    return columns


def as_lexis(graph: Graph, table: StartTable, columns: Columns) -> Lexis:
    """Give the arrays their labels, and each record the covariates of its start row."""
    rows, row, state = table.rows, columns["lex_source"], columns["lex_state"]
    data: dict[str, Column | pd.Series] = dict(columns)
    states = one_label(graph.states[0], graph.states).dtype
    for name in ("lex_state", "lex_next"):
        data[name] = pd.Categorical.from_codes(columns[name], dtype=states, validate=False)
    data["lex_source"] = _spread(rows.index.to_flat_index().to_series(), row)
    for name, state_of in graph.processes.items():
        labels = list(state_of.values())
        data[name] = pd.Categorical(labels, categories=list(dict.fromkeys(labels)))[state]
    data |= {name: _spread(table.frame[name], row) for name in rows.covariates}
    clocks = {name: graph.clocks.get(name) for name in rows.clocks if name != SINCE_START}
    durations = frozenset(k for k, at in clocks.items() if at or not rows.clocks[k].any())
    layout = Layout(
        clocks, durations, counts=graph.counts, absorbing=graph.absorbing, processes=graph.processes
    )
    return Lexis._from_records(pd.DataFrame(data, copy=False), layout)


def _spread(column: pd.Series, row: Ints) -> pd.Series:
    # Naming the dtype spares pandas from inspecting millions of objects.
    values = column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array
    return pd.Series(values[row], dtype=column.dtype, copy=False)


def _horizons(graph: Graph, table: StartTable, horizon: ArrayLike | str) -> Floats:
    rows, horizons = table.rows, table.per_row(horizon, "horizon")
    if not (horizons >= 0).all():
        bad = ~(horizons >= 0)
        raise MsmodelsError(
            f"horizon must not be negative or missing; it is {horizons[bad][0]:g} in start rows "
            f"{rows.labels(bad)}."
        )
    graph.require_absorption(np.unique(rows.state[np.isinf(horizons)]).tolist())
    return horizons


def _lives_per_row(table: StartTable, n: ArrayLike | str) -> Ints:
    counts = table.per_row(n, "n")
    if not (np.isfinite(counts) & (counts >= 0) & (counts == np.floor(counts))).all():
        raise MsmodelsError("n must be a whole number of lives, 0 or more, for each start row.")
    if not counts.any():
        raise MsmodelsError("n asks for no lives at all.")
    refuse_if_too_many(counts.sum(), "lives", "n")
    return counts.astype(np.intp)
