"""Add up the worth of simulated lives along their sojourns, with no further random numbers."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from msmodels.numerics._arrays import Floats, Ints
from msmodels.numerics._collocation import sum_by
from msmodels.numerics._ties import just_before
from msmodels.prediction.setup._graph import Exit, Graph, Reward
from msmodels.prediction.setup._start import Start
from msmodels.prediction.simulator._histories import Histories
from msmodels.timescales._integrate import cut_life_lines
from msmodels.transitions._parts import Part, Scalar

_PARTS, _TOLERANCE = 4, 1e-5


def without_rewards(graph: Graph) -> Graph:
    """The same exits, of which those that carry a `Reward` are never taken."""
    return replace(graph, exits=tuple(map(_never_taken, graph.exits)))


def _never_taken(exit: Exit) -> Exit:
    if exit.reward is None:
        return exit
    # The worth as it is in the parts, with any steps that have been found in it.
    reward = replace(exit.reward, worth=exit.parts[0].multipliers[-1])
    return replace(exit, parts=(Part((Scalar(0.0),)),), reward=reward)


def rewards(graph: Graph, start: Start, made: Histories) -> Iterator[tuple[int, Floats]]:
    """The number of each exit that carries a reward, and what each sojourn earns of it."""
    for number, exit in enumerate(graph.exits):
        if (reward := exit.reward) is not None:
            stays = made.state == graph.number[exit.origin]
            which = np.flatnonzero(stays if reward.move is None else made.exit == reward.move)
            earned = np.zeros(len(made.dur))
            if len(which):
                earned[which] = _earned(exit, reward, start, made, which)
            yield number, earned


def _earned(exit: Exit, reward: Reward, start: Start, made: Histories, which: Ints) -> Floats:
    columns = start.columns(None, made.row[which])
    columns |= {name: columns[name] + made.time[which] for name in start.clocks}
    columns |= {name: values[which] for name, values in made.columns.items()}

    def worth(line: Ints, elapsed: Floats) -> Floats:
        now = {k: x[line] + elapsed if k in start.clocks else x[line] for k, x in columns.items()}
        frame = exit.frame(now, len(line), None)
        return exit.checked(reward.worth.values(frame), frame)[:, 0]

    if reward.move is not None:
        return worth(np.arange(len(which)), just_before(made.dur[which]))
    steps = reward.worth.dependence.breakpoints
    pieces = cut_life_lines(columns, start.clocks, made.dur[which], steps, parts=_PARTS)
    panels = pieces.integrate(worth, atol=_TOLERANCE / 100, rtol=_TOLERANCE)
    return sum_by(panels.owner, panels.integrals, len(which))
