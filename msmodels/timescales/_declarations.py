"""Reading ``timescale=`` and ``timescales=``: their names, and the states that restart them."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from msmodels.errors import MsmodelsError
from msmodels.inputs._states import State, listed

#: Each timescale, with the states whose entry restarts it, or None if it never restarts.
Timescales = Mapping[str, tuple[State, ...] | None]
#: What users may pass as ``timescales=``.
TimescaleSpec = Mapping[str, State | Iterable[State]] | Sequence[str] | str


def read_timescale(timescale: Any) -> str | None:
    """``timescale=``, checked."""
    if not isinstance(timescale, str | None):
        raise MsmodelsError(f"timescale must be the name of one clock, not {timescale!r}.")
    return timescale


def read_timescales(spec: TimescaleSpec | None) -> dict[str, tuple[State, ...] | None]:
    """``timescales=`` in its one internal form."""
    if isinstance(spec, Mapping):
        clocks = {k: None if v is None else tuple(listed(v)) or None for k, v in spec.items()}
    else:
        clocks = dict.fromkeys([spec] if isinstance(spec, str) else () if spec is None else spec)
    for name in clocks:
        if not isinstance(name, str):
            raise MsmodelsError(f"A timescale is named by text, not by {name!r}.")
    return clocks
