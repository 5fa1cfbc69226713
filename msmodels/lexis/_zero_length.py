"""Records of the input that have no length."""

from typing import TYPE_CHECKING

import numpy as np

from msmodels._messages import warn
from msmodels.lexis._history import Timeline
from msmodels.lexis._records import codes, counted, lasts, latest, like_states, name_ids, take

if TYPE_CHECKING:
    from msmodels.lexis._lexis import Lexis


def set_aside(lex: "Lexis", merge: bool) -> "Lexis":
    """Move them to ``dropped``. With ``merge``, their events end the record before them."""
    data = lex.data
    empty = data["lex_dur"].to_numpy() == 0
    if not empty.any():
        return lex
    state, following = codes(data, "lex_state"), codes(data, "lex_next").copy()
    event = data["lex_event"].to_numpy().copy()
    host = latest(~(empty & Timeline.of(lex).joined))
    givers = np.flatnonzero(empty & event & ~empty[host] & merge)
    n_events, n_given = event[empty].sum(), len(givers)
    givers = givers[lasts(host[givers])]
    hosts = host[givers]
    # There and back in no time is no transition; a move within the state still is one.
    within = event & (following == state)
    event[hosts] = (following[givers] != state[hosts]) | within[givers] | within[hosts]
    following[hosts] = following[givers]
    warn(
        f"{counted(empty.sum(), 'record')} with {counted(n_events, 'event')} "
        f"{'was' if empty.sum() == 1 else 'were'} set aside in .dropped, for having zero length "
        f"({name_ids(data['lex_id'][empty])})."
        + (f" Of the events, {n_given:,} now end the record before instead." if n_given else "")
    )
    kept = np.flatnonzero(~empty)
    ending = {"lex_next": like_states(data, following[kept]), "lex_event": event[kept]}
    return lex._with(take(data, kept, ending))._dropping(data[empty], "zero length")
