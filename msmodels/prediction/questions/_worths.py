"""The expected total of costs or utilities, earned by time in states and by transitions.

Numbers follow from the curves. A function is carried along by a `Reward`, in a further run.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from msmodels._messages import some, unknown
from msmodels.errors import MsmodelsError
from msmodels.inputs._arguments import as_number
from msmodels.inputs._states import State, state_code
from msmodels.numerics._arrays import Floats
from msmodels.numerics.inference._draws import Draws
from msmodels.prediction.questions._runs import Runs
from msmodels.prediction.setup._clocks import warn_of_still_clocks
from msmodels.prediction.setup._graph import Exit, Reward, one_label
from msmodels.prediction.setup._start import trial_frame, trial_values, unequal_values
from msmodels.prediction.setup._study import Study
from msmodels.prediction.setup._totals import Curves, Totals, View
from msmodels.prediction.solver._plan import Unsolvable, plans_for
from msmodels.timescales._dependence import Dependence
from msmodels.transitions._parts import SINCE_START, Frame, Multiplier, Part
from msmodels.transitions._user_rates import RateFunction, user_rates

Worth = float | Callable[[pd.DataFrame], ArrayLike]


@dataclass(eq=False)
class _Discounted(Multiplier):
    """The positive part of a worth over ``unit``, discounted to the start."""

    function: RateFunction
    label: str
    unit: float
    discount: float
    #: Gains an entry when it meets a worth of the other sign.
    missed: set[str]
    dependence = Dependence.on(None)

    def __repr__(self) -> str:
        return f"The worth of {self.label}"

    def values(self, frame: Frame, draws: Draws | None = None) -> Floats:
        worth = user_rates(self.function, frame, self) / self.unit
        if not np.isfinite(worth).all():
            raise MsmodelsError(f"{self!r} is missing or infinite for some lives. Give it a value.")
        if (worth < 0).any():
            self.missed.add(self.label)
        if self.discount:
            worth = worth * np.exp(-self.discount * np.asarray(frame[SINCE_START]))
        return np.maximum(worth, 0)[:, None]


def expected_value(
    runs: Runs, view: View, states: Any, transitions: Any, discount: float
) -> Iterator[Totals[tuple[Floats, Floats]]]:
    """For each batch of groups (draws, groups, 1): a finite part, and a multiple of infinity."""
    worths, negative = _read(view, states, transitions), set[str]()
    # Few worths are ever negative, so the exits for that are added only once one has been met.
    totals = list(_totals(runs, view, *worths, discount, (1,), negative))
    return _totals(runs, view, *worths, discount, (1, -1), set()) if negative else iter(totals)


def _totals(
    runs: Runs,
    view: View,
    of_states: Mapping[State, Worth],
    of_moves: Mapping[tuple[State, State], Worth],
    discount: float,
    signs: tuple[int, ...],
    missed: set[str],
) -> Iterator[Totals[tuple[Floats, Floats]]]:
    study, graph = runs.study, view.graph
    carriers = partial(_rewards, study, discount=discount, signs=signs, missed=missed)
    per_time = np.array([[0.0 if callable(x := of_states.get(s, 0.0)) else x] for s in view.states])
    per_move, rewards = np.zeros(len(graph.exits)), list[tuple[Exit, float]]()
    for joint in graph.states:
        if callable(worth := of_states.get(view.reported[joint])):
            rewards += carriers(joint, None, worth)
    for number, pair in enumerate(view.exits()):
        worth = of_moves.get(pair, 0.0) if pair else 0.0
        # The curves discount a move to the start only where all rows start together.
        if worth and (callable(worth) or (discount and study.timescale)):
            rewards += carriers(graph.exits[number].origin, number, worth)
        else:
            per_move[number] = worth
    count, last, units = len(graph.exits), np.array([len(study.times) - 1]), [x for _, x in rewards]

    def total(curves: Curves) -> tuple[Floats, Floats]:
        own = replace(curves, moves=curves.moves[..., :count])
        finite, infinite = (x[:, :, 0] for x in view.time(own, discount, per_time, last))
        moves = own.moves[:, :, last] - discount * own.moves[:, :, -1:]
        return finite + moves @ per_move + curves.moves[:, :, last, count:] @ units, infinite

    if rewards:
        runs = runs.changed(_with_rewards(study, [exit for exit, _ in rewards]))
    plain = not rewards and not per_move.any()
    for totals in runs.totals(discount):
        low, high = view.time_range(totals.estimate, discount, per_time, last) if plain else _ANY
        yield totals.map(total, (low[:, 0], high[:, 0]))


_ANY = np.full((1, 1), -np.inf), np.full((1, 1), np.inf)


def _read(
    view: View, states: Any, transitions: Any
) -> tuple[dict[State, Worth], dict[tuple[State, State], Worth]]:
    def worths(given: Any, name: str, example: str) -> dict[Any, Worth]:
        if given is not None and not isinstance(given, Mapping | pd.Series):
            raise MsmodelsError(f"{name} must be a mapping to worths, as in {example}.")
        items = () if given is None else given.items()
        return {k: x if callable(x) else as_number(x, f"The worth of {k!r}") for k, x in items}

    of_states = worths(states, "states", "{'Well': 1, 'Ill': 0.6}")
    of_moves = worths(transitions, "transitions", "{('Well', 'Ill'): 5000}")
    if not of_states and not of_moves:
        raise MsmodelsError("Give the worth of some states=, of some transitions=, or of both.")
    for state in of_states:
        state_code(state, view.states)
    for pair in of_moves.keys() - set(view.pairs):
        raise unknown("transition", pair, view.pairs)
    return of_states, of_moves


def _rewards(
    study: Study,
    state: State,
    move: int | None,
    worth: Worth,
    discount: float,
    signs: tuple[int, ...],
    missed: set[str],
) -> list[tuple[Exit, float]]:
    """An exit for the part of a worth of each sign, with its unit."""
    graph, span = study.graph, float(study.times[-1])
    if move is None and state in graph.absorbing and np.isinf(span):
        raise MsmodelsError(
            f"Time in {some([state])} never ends, so its worth must be a number. Or give a finite "
            "last time."
        )
    seen = {
        name: one_label(own[state], dict.fromkeys(own.values()))
        for name, own in graph.processes.items()
    }
    stay = Exit(state, state, (Part(),), {**seen, "lex_state": one_label(state, graph.states)})
    source = stay if move is None else graph.exits[move]
    function = worth if callable(worth) else lambda _: worth
    plain = _Discounted(function, some([state]) if move is None else str(source), 1.0, 0.0, set())
    # In units of its usual size, a total is found as exactly as a probability is.
    span = span if 0 < span < np.inf else 10.0
    frame = trial_frame(study.start, source, plain, span)
    sides = [replace(plain, unit=sign) for sign in (1, -1)]
    if any(any(unequal_values(side, frame)) for side in sides):
        raise MsmodelsError(
            f"{plain!r} depends on the other rows of its frame, or on chance. Write a mean or the "
            "like as a number."
        )
    trials = [trial_values(side, frame) for side in sides]
    if trials[0] is not None:
        warn_of_still_clocks(graph, study.start, plain, frame)
    size = max((np.nan_to_num(x, posinf=0).max() for x in trials if x is not None), default=0)
    size = (size or 1.0) * (span if move is None else 1.0)
    found = []
    for unit in (size * sign for sign in signs):
        one = replace(plain, unit=unit, discount=discount, missed=missed)
        parts = tuple(replace(x, multipliers=(*x.multipliers, one)) for x in source.parts)
        found.append((Exit(state, state, parts, source.context, reward=Reward(one, move)), unit))
    return found


def _with_rewards(study: Study, exits: list[Exit]) -> Study:
    graph = replace(study.graph, exits=(*study.graph.exits, *exits))
    try:
        if study.method == "solve":
            plans_for(graph, study.start)
    except Unsolvable as reason:
        raise MsmodelsError(
            f"A worth reads more of the past than the solver knows ({reason}). Predict with "
            "method='simulate'."
        ) from None
    return replace(study, graph=graph, columns=None, shared=None)
