"""Predictions from simulated lives, which are counted batch by batch and never kept."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from msmodels.numerics._arrays import Floats, Ints, expand
from msmodels.numerics._collocation import sum_by
from msmodels.numerics._product_integral import discounted_length
from msmodels.numerics._ties import count_before, count_through
from msmodels.numerics.inference._draws import Draws, Estimate
from msmodels.numerics.parallel._chunks import Executor, map_chunks, stream
from msmodels.prediction.setup._graph import Graph
from msmodels.prediction.setup._steps import with_found_steps
from msmodels.prediction.setup._study import Study
from msmodels.prediction.setup._totals import REPLICATES, Curves, Totals, missed_time
from msmodels.prediction.simulator._histories import LIVES_AT_ONCE, Batch, batches, run_batch
from msmodels.prediction.simulator._rewards import rewards, without_rewards


@dataclass(frozen=True)
class _Task:
    draw: int | None
    batch: Batch
    #: For each of the batch's rows: its group, and the weight of one of its lives.
    group: Ints
    weight: Floats


@dataclass(frozen=True)
class _Work:
    graph: Graph
    times: Floats
    discount: float
    estimates: tuple[Estimate, ...]
    seed: int
    first_group: int

    def __call__(self, task: _Task) -> tuple[int | None, int, Floats, tuple[str, ...]]:
        """The draw, the first group, the sums (sets, groups, flattened totals), and warnings."""
        graph, batch, draw = self.graph, task.batch, task.draw
        draws = None if draw is None else Draws.over(self.estimates, self.seed, draw, 1)
        place = (self.first_group, 0 if draw is None else 1 + draw, batch.number)
        made = run_batch(graph, batch, stream(self.seed + 1, *place), draws)
        sets, groups = REPLICATES if draw is None else 2, task.group[-1] - task.group[0] + 1
        states, exits, slots = len(graph.states), len(graph.exits), 2 * len(self.times)
        width = states + slots * exits
        cell = (made.life + batch.first_life) % sets * groups + task.group[made.row] - task.group[0]
        cell, weight = cell * width, task.weight[made.row]
        first, moved = np.diff(made.life, prepend=-1) > 0, np.flatnonzero(made.exit >= 0)
        when, lag = (made.time + made.dur)[moved], batch.start.lag[made.row[moved]]
        at = np.minimum(when + lag, self.times[-1])
        # However soon a life moves, it has not done so at its start.
        slot = np.maximum(count_before(self.times, at), count_through(self.times, lag))
        column = cell[moved] + states + made.exit[moved] + slot.clip(max=slots // 2 - 1) * exits
        places = [cell[first] + made.state[first], column, column + slots // 2 * exits]
        timed = weight[moved] * discounted_length(0.0, at - lag, self.discount)
        amounts = [weight[first], weight[moved], timed]
        for number, worth in rewards(graph, batch.start, made):
            places.append(cell + states + (slots // 2 - 1) * exits + number)
            amounts.append(weight * worth)
        if lag.any():
            # Each time has its own missed time, so it is entered as a change from the one before.
            move, rank = expand(slots // 2 - slot)
            late = missed_time(self.times, lag, self.discount)
            steps = np.diff(late * (np.arange(slots // 2) >= slot[:, None]), prepend=0.0)
            places.append(column[move] + (slots // 2 + rank) * exits)
            amounts.append(weight[moved][move] * steps[move, slot[move] + rank])
        sums = sum_by(np.concatenate(places), np.concatenate(amounts), sets * groups * width)
        return draw, task.group[0], sums.reshape(sets, groups, width), made.warnings


def simulated(
    study: Study, groups: range, discount: float, executor: Executor | None
) -> Totals[Curves]:
    """Simulate the lives of some groups, under the estimate and under each draw."""
    graph, rows, draws = study.graph, study.rows(groups), study.draws
    start = study.start.take(rows)
    horizon = (study.times[-1] - start.lag).clip(0)
    graph = without_rewards(with_found_steps(graph, start, study.times[-1]))
    group, n = study.group[rows] - groups.start, study.n[rows]
    n_drawn = 2 * -(-n // 20)

    def tasks() -> Iterator[_Task]:
        for draw in [None, *range(draws)]:
            lives = n if draw is None else n_drawn
            weight = study.weight[rows] / lives
            for batch in batches(start, horizon, lives):
                within = slice(batch.first_row, batch.first_row + len(batch.n))
                yield _Task(draw, batch, group[within], weight[within])

    states, slots = len(graph.states), 2 * len(study.times)
    shape = len(groups), states + slots * len(graph.exits)
    estimate, replicates, drawn, halves = (
        np.zeros((k, *shape)) for k in (1, REPLICATES, draws, draws)
    )
    work = _Work(graph, study.times, discount, study.estimates, study.seed, groups.start)
    total = int(-(-n.sum() // LIVES_AT_ONCE) + draws * -(-n_drawn.sum() // LIVES_AT_ONCE))
    threads, warnings = total > 1 and graph.thread_safe(), dict[str, None]()
    answers = map_chunks(work, tasks(), executor, threads=threads, label="Simulating", total=total)
    for draw, first, sets, met in answers:
        warnings |= dict.fromkeys(met)
        within = slice(first, first + sets.shape[1])
        if draw is None:
            estimate[0, within] += sets.sum(axis=0)
            replicates[:, within] += sets
        else:
            drawn[draw, within] += sets.sum(axis=0)
            halves[draw, within] += 2 * sets[0]
    # Each set holds a small share of the lives, and the estimate stands in for the rest.
    replicates += (1 - replicates[..., :states].sum(axis=-1, keepdims=True)) * estimate

    def curves(sums: Floats) -> Curves:
        moves = sums[..., states:].reshape(len(sums), len(groups), 2, slots // 2, len(graph.exits))
        moves = moves.cumsum(axis=3).reshape(len(sums), len(groups), slots, len(graph.exits))
        return Curves(sums[..., :states], moves, missed)

    missed = study.missed(groups, discount)
    return Totals(
        estimate=curves(estimate),
        draws=curves(drawn),
        half_draws=curves(halves),
        replicates=curves(replicates),
        warnings=tuple(warnings),
    )
