"""Operations that repeat records: once for each possible transition, or in a bootstrap sample."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from msmodels.errors import MsmodelsError
from msmodels.lexis.records._frame import among, codes, firsts, like_states, raw, take
from msmodels.numerics._arrays import Bools, expand
from msmodels.numerics.parallel._chunks import Rng, root_seed, stream

if TYPE_CHECKING:
    from msmodels.lexis._lexis import Lexis


def possible(lex: "Lexis", transitions: Any) -> Bools:
    """A matrix of origins by destinations: the given transitions, or else the observed ones."""
    states, data = lex.states, lex.data
    matrix = np.zeros((len(states), len(states)), dtype=bool)
    if transitions is None:
        event = data["lex_event"].to_numpy()
        matrix[codes(data, "lex_state")[event], codes(data, "lex_next")[event]] = True
    elif isinstance(transitions, Mapping):
        for origin, targets in transitions.items():
            matrix[among(states, [origin])] = among(states, targets)
    else:
        raise MsmodelsError(
            "transitions must map states to their exits: {'Well': ['Ill', 'Dead']}."
        )
    if not matrix.any():
        raise MsmodelsError("There are no transitions. Name the possible ones in transitions=.")
    return matrix


def stack(lex: "Lexis", transitions: Any) -> "Lexis":
    data, matrix = lex.data, possible(lex, transitions)
    state, n_exits = codes(data, "lex_state"), matrix.sum(axis=1)
    rows, rank = expand(n_exits[state])
    target = np.nonzero(matrix)[1][(np.cumsum(n_exits) - n_exits)[state[rows]] + rank]
    event = data["lex_event"].to_numpy()[rows] & (codes(data, "lex_next")[rows] == target)
    new = {
        "lex_next": like_states(data, np.where(event, target, state[rows]).astype(state.dtype)),
        "lex_event": event,
    }
    stacked = take(data, rows, new)
    place = list(stacked.columns).index("lex_event") + 1
    stacked.insert(place, "lex_target", like_states(data, target.astype(state.dtype)))
    idle = take(data, np.flatnonzero(n_exits[state] == 0))
    # A state with no exits loses its records here, but that does not make it absorbing.
    return lex._with(stacked, absorbing=lex._absorbing)._dropping(idle, "no transition to stack")


def resample(lex: "Lexis", rng: Rng) -> "Lexis":
    heads = np.flatnonzero(firsts(lex._persons()))
    sizes = np.diff(heads, append=len(lex.data))
    drawn = stream(root_seed(rng)).integers(max(len(heads), 1), size=len(heads))
    person, rank = expand(sizes[drawn])
    rows = heads[drawn][person] + rank
    new = {"lex_id": person.copy(), "lex_source": raw(lex.data["lex_id"]).take(rows)}
    layout = replace(lex._layout, id_column="lex_source")
    return lex._from_records(take(lex.data, rows, new), layout)._of_persons(person)
