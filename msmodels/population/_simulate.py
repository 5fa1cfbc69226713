"""Simulate an open population, a generation at a time."""

from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from msmodels._messages import warn
from msmodels.errors import MsmodelsError
from msmodels.lexis._lexis import Lexis
from msmodels.lexis.operations._concat import MOTHER
from msmodels.numerics._arrays import Floats, Ints
from msmodels.numerics._ties import tolerance
from msmodels.numerics.parallel._chunks import Executor, Rng, map_chunks, root_seed, stream
from msmodels.numerics.parallel._memory import memory_limit, refuse_if_too_large
from msmodels.population._cells import Cells
from msmodels.population._description import Birth, Persons
from msmodels.population._project import expected
from msmodels.prediction.setup._graph import Graph
from msmodels.prediction.setup._steps import with_found_steps
from msmodels.prediction.simulator._histories import (
    LIVES_AT_ONCE,
    MAX_TRANSITIONS,
    Batch,
    Histories,
    batches,
    run_batch,
)
from msmodels.prediction.simulator._simulate import Columns, as_columns, as_lexis
from msmodels.transitions._parts import Scalar

#: The lives of each generation that a trial run follows, and the size at which it gives up.
_TRIAL_LIVES, _BEYOND_ALL = 2000, 1e13
#: The births that one of its lives may have, judged by the rates at so many ages.
_TRIAL_BIRTHS, _TRIAL_AGES = 5, 64
#: Beyond so many descendants for each person, the projection gives the size.
_EXPLOSIVE = 100


class _Generation(NamedTuple):
    """Rows of the persons' table, each with its own date of entry, for so many lives."""

    row: Ints
    date: Floats
    n: Ints


class _Lived(NamedTuple):
    """A batch's records, and for each birth the mother's record, her exit, and the date."""

    columns: Columns
    record: Ints
    exit: Ints
    time: Floats
    warnings: tuple[str, ...]


@dataclass(frozen=True)
class _Work:
    graph: Graph
    first_birth: int
    seed: int
    generation: int

    def run(self, batch: Batch) -> _Lived:
        generator = stream(self.seed, self.generation, 1 + batch.number)
        made = run_batch(self.graph, batch, generator, None, MAX_TRANSITIONS)
        birth = made.exit >= self.first_birth
        joined, record = _without_births(made, birth)
        columns = as_columns(self.graph, batch, joined)
        ends = (made.time + made.dur)[birth]
        return _Lived(columns, record[birth], made.exit[birth], ends, made.warnings)


def _without_births(made: Histories, birth: np.ndarray) -> tuple[Histories, Ints]:
    """A birth does not end the mother's sojourn. Also gives each old record's new place."""
    opens = ~np.roll(birth, 1) | (np.diff(made.life, prepend=-1) > 0)
    first, last = np.flatnonzero(opens), np.roll(opens, -1)
    joined = Histories(
        made.life[first],
        made.row[first],
        made.state[first],
        np.where(birth, -1, made.exit)[last],
        made.time[first],
        np.add.reduceat(made.dur, first),
        {name: values[first] for name, values in made.columns.items()},
        made.warnings,
    )
    return joined, np.cumsum(opens) - 1


def _births_scaled(graph: Graph, factor: float) -> Graph:
    def scaled(birth: Birth) -> Birth:
        parts = (replace(x, multipliers=(*x.multipliers, Scalar(factor))) for x in birth.parts)
        return replace(birth, parts=tuple(parts))

    return replace(
        graph, exits=tuple(scaled(x) if isinstance(x, Birth) else x for x in graph.exits)
    )


def simulate(persons: Persons, until: float, rng: Rng, executor: Executor | None) -> Lexis:
    if (persons.weight % 1).any():
        raise MsmodelsError(
            "To be simulated, a weight must be a whole number of persons, not "
            f"{persons.weight[persons.weight % 1 > 0][0]:g}. Round the weights, or project."
        )
    description, table = persons.description, persons.table
    graph = with_found_steps(description.graph, table.rows, until - persons.date)
    dates = table.rows.clocks[description.calendar][: len(persons.weight)]
    row = np.flatnonzero((persons.weight > 0) & (dates <= until + tolerance(until)))
    if not len(row):
        raise MsmodelsError(f"Nobody is in the population by {until:g}.")
    seed = root_seed(rng)
    _Descent(persons, graph, until, seed + 1, None).trial(row, dates[row])
    founders = _Generation(row, dates[row], persons.weight[row].astype(np.intp))
    columns, mothers = _Descent(persons, graph, until, seed, executor).gather(founders)
    lives = as_lexis(graph, table, columns)
    mother = mothers[columns["lex_id"]]
    data = lives.data.copy(deep=False)
    data.insert(
        data.columns.get_loc("lex_source") + 1, MOTHER, pd.arrays.IntegerArray(mother, mother < 0)
    )
    return Lexis._from_records(data, lives._layout)


@dataclass(frozen=True)
class _Descent:
    persons: Persons
    graph: Graph
    until: float
    seed: int
    executor: Executor | None

    def trial(self, row: Ints, date: Floats) -> None:
        """Refuse a population that would outgrow memory, from a sample of each generation."""
        size, generator = self.persons.weight[row], stream(self.seed)
        sample = generator.multinomial(_TRIAL_LIVES, size / size.sum())
        some = np.flatnonzero(sample)
        generation, lives, records, number = (
            _Generation(row[some], date[some], sample[some]),
            0.0,
            0.0,
            0,
        )
        scale, fewer = size.sum() / _TRIAL_LIVES, self._fewer_births()
        thinned = replace(self, graph=_births_scaled(self.graph, 1 / fewer))
        while len(generation.row) and lives < _BEYOND_ALL:
            [lived] = thinned._lives(generation, number)
            lives += scale * generation.n.sum()
            records += scale * len(lived.columns["lex_id"])
            children = self._children([lived], generation, number)[0]
            kept = generator.permutation(len(children.row))[:_TRIAL_LIVES]
            each = min(fewer, _TRIAL_LIVES // max(len(kept), 1))
            scale *= fewer * len(children.row) / max(each * len(kept), 1)
            generation = _Generation(
                children.row[kept], children.date[kept], np.full(len(kept), each)
            )
            number += 1
        if len(generation.row):
            self._refuse_if_too_large(lives, records, "over")
        elif self._bytes(records) > memory_limit() / 100 and lives > _EXPLOSIVE * size.sum():
            # A few early births then decide the total, and a sample may miss them.
            with suppress(MsmodelsError):
                weight = (
                    np.bincount(row, sample, len(self.persons.weight)) * size.sum() / _TRIAL_LIVES
                )
                few, span = replace(self.persons, weight=weight), self.until - self.persons.date
                total = expected(
                    Cells.read(few, np.array([span]), None, None), False, {}
                ).counts.sum()
                lives, records = total, records * total / lives
        self._refuse_if_too_large(lives, records, "about")

    def _fewer_births(self) -> int:
        """What to divide the birth rates by, so that a trial is short even in a wrong unit."""
        rows, span, highest = self.persons.table.rows, self.until - self.persons.date, 0.0
        young = rows.take(self.persons.children.ravel()[:_TRIAL_LIVES])
        row, later = np.indices((len(young), _TRIAL_AGES)).reshape(2, -1)
        columns = young.columns(None, row)
        for name in young.clocks:
            columns[name] = np.nan_to_num(columns[name]) + span * (later + 0.5) / _TRIAL_AGES
        for birth in (self.graph.exits[number] for number in self.persons.description.births):
            frame = birth.frame(columns, len(row), None)
            # No life need ever be where it is tried.
            with suppress(Exception), np.errstate(all="ignore"):
                rates = sum(part.rate(frame) for part in birth.parts)
                highest = max(highest, np.reshape(rates, (len(young), -1)).mean(axis=1).max())
        return int(np.clip(highest * span / _TRIAL_BIRTHS, 1, 1e9))

    def gather(self, generation: _Generation) -> tuple[Columns, Ints]:
        """The records of all generations, and the mother of each life, or -1."""
        pieces: list[Columns] = []
        mothers, warnings = [np.full(generation.n.sum(), -1)], dict[str, None]()
        lives = records = 0
        while len(generation.row):
            number, found = len(mothers) - 1, []
            for lived in self._lives(generation, number):
                found.append(lived)
                records += len(lived.columns["lex_id"])
                self._refuse_if_too_large(lives + lived.columns["lex_id"][-1], records, "over")
                warnings |= dict.fromkeys(lived.warnings)
            children, mother = self._children(found, generation, number)
            mothers.append(mother + lives)
            for columns in (lived.columns for lived in found):
                columns["lex_id"] += lives
                columns["lex_source"] = generation.row[columns["lex_source"]]
                pieces.append(columns)
            lives, generation = lives + generation.n.sum(), children
        for message in warnings:
            warn(message)
        joined = {k: np.concatenate([piece.pop(k) for piece in pieces]) for k in list(pieces[0])}
        return joined, np.concatenate(mothers)

    def _lives(self, generation: _Generation, number: int) -> Iterator[_Lived]:
        description = self.persons.description
        start = self.persons.table.rows.take(generation.row)
        clocks = {**start.clocks, description.calendar: generation.date}
        start = replace(start, index=pd.RangeIndex(len(start)), clocks=clocks)
        first_birth = len(self.graph.exits) - len(description.births)
        work = _Work(self.graph, first_birth, self.seed, number)
        tasks = batches(start, (self.until - generation.date).clip(0), generation.n)
        total = -(-int(generation.n.sum()) // LIVES_AT_ONCE)
        options = {"threads": self.graph.thread_safe(), "label": "Simulating", "total": total}
        with closing(map_chunks(work.run, tasks, self.executor, **options)) as answers:  # type: ignore[arg-type]
            yield from answers

    def _children(
        self, found: list[_Lived], mothers: _Generation, number: int
    ) -> tuple[_Generation, Ints]:
        """The next generation, and the number of each child's mother within hers."""
        persons, description = self.persons, self.persons.description
        mother, source = (
            np.concatenate([x.columns[name][x.record] for x in found])
            for name in ("lex_id", "lex_source")
        )
        date = mothers.date[source] + np.concatenate([x.time for x in found])
        if not len(date):
            return _Generation(mother, date, mother), mother
        exit = np.concatenate([x.exit for x in found]) - description.births[0]
        born_as = np.indices(persons.children.shape)[0].ravel()
        lineage = np.append(persons.lineage, born_as)[mothers.row[source]]
        share = description.newborn["share"].to_numpy()
        kind = stream(self.seed, number, 0).choice(len(share), len(date), p=share)
        row = persons.children[lineage, kind, description.mother[exit]]
        return _Generation(row, np.minimum(date, self.until), np.ones(len(row), np.intp)), mother

    def _bytes(self, records: float) -> float:
        rows = self.persons.table.rows
        return 8 * records * (7 + len(rows.clocks) + len(rows.counts) + len(rows.covariates))

    def _refuse_if_too_large(self, lives: float, records: float, about: str) -> None:
        refuse_if_too_large(
            self._bytes(records),
            f"The lives up to {self.until:g}, of {about} {float(f'{lives:.2g}'):,.0f} persons,",
            "Population.project gives the expected numbers at any size. To simulate, divide the "
            "weights, or stop earlier; and check that birth rates are per person and unit of time.",
        )
