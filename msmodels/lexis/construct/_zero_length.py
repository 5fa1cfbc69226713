"""Records of the input that have no length."""

from typing import TYPE_CHECKING

import numpy as np

from msmodels._messages import warn
from msmodels.lexis.records._frame import codes, counted, lasts, latest, like_states, take
from msmodels.lexis.records._history import Timeline
from msmodels.lexis.records._warnings import Notice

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
    warn(Notice.of(_wording, data["lex_id"][empty], empty.sum(), n_events, n_given))
    kept = np.flatnonzero(~empty)
    ending = {"lex_next": like_states(data, following[kept]), "lex_event": event[kept]}
    return lex._with(take(data, kept, ending))._dropping(data[empty], "zero length")


def _wording(ids: str, records: int, events: int, given: int) -> str:
    return (
        f"{counted(records, 'record')} with {counted(events, 'event')} "
        f"{'was' if records == 1 else 'were'} set aside in .dropped, for having zero length "
        f"({ids})."
        + (f" Of the events, {given:,} now end the record before instead." if given else "")
    )
