"""Operations that repeat records: once for each possible transition, or in a bootstrap sample."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from msmodels.errors import MsmodelsError
from msmodels.inputs._columns import as_array
from msmodels.inputs._states import state_mask
from msmodels.lexis.records._follow_up import FollowUp
from msmodels.lexis.records._frame import codes, firsts, like_states, take
from msmodels.numerics._arrays import Bools, expand
from msmodels.numerics.parallel._chunks import Rng, root_seed, stream


def possible(records: FollowUp, transitions: object) -> Bools:
    """A matrix of origins by destinations: the given transitions, or else the observed ones."""
    states, data = records.states, records.data
    matrix = np.zeros((len(states), len(states)), dtype=bool)
    if transitions is None:
        event = data["lex_event"].to_numpy()
        matrix[codes(data, "lex_state")[event], codes(data, "lex_next")[event]] = True
    elif isinstance(transitions, Mapping):
        for origin, targets in transitions.items():
            matrix[state_mask([origin], states)] = state_mask(targets, states)
    else:
        raise MsmodelsError(
            "transitions must map states to their exits: {'Well': ['Ill', 'Dead']}."
        )
    if not matrix.any():
        raise MsmodelsError("There are no transitions. Name the possible ones in transitions=.")
    return matrix


def stack(records: FollowUp, transitions: object) -> FollowUp:
    records.refuse_stacked("stack")
    data, matrix = records.data, possible(records, transitions)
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
    layout = replace(records.layout, absorbing=records.absorbing)
    return records.with_data(stacked, layout).with_dropped(idle, "no transition to stack")


def resample(records: FollowUp, rng: Rng) -> FollowUp:
    heads = np.flatnonzero(firsts(records.persons()))
    sizes = np.diff(heads, append=len(records.data))
    drawn = stream(root_seed(rng)).integers(max(len(heads), 1), size=len(heads))
    person, rank = expand(sizes[drawn])
    rows = heads[drawn][person] + rank
    new = {"lex_id": person.copy(), "lex_source": as_array(records.data["lex_id"]).take(rows)}
    layout = replace(records.layout, id_column="lex_source")
    return FollowUp(take(records.data, rows, new), layout, None, person)
