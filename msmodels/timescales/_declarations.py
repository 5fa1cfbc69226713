"""Reading ``timescale=`` and ``timescales=``: their names, and the states that restart them."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from msmodels._messages import some
from msmodels.errors import MsmodelsError
from msmodels.inputs._states import State, listed

if TYPE_CHECKING:
    from msmodels.transitions._transition import Transition

#: Each timescale, with the states whose entry restarts it, or None if it never restarts.
Clocks = Mapping[str, tuple[State, ...] | None]
#: What users may pass as ``timescales=``.
ClockSpec = Mapping[str, State | Iterable[State]] | Sequence[str] | str


def read_clock(timescale: Any) -> str | None:
    """``timescale=``, checked."""
    if not isinstance(timescale, str | None):
        raise MsmodelsError(f"timescale must be the name of one clock, not {timescale!r}.")
    return timescale


def read_clocks(spec: ClockSpec | None) -> dict[str, tuple[State, ...] | None]:
    """``timescales=`` in its one internal form."""
    if isinstance(spec, Mapping):
        clocks = {k: None if v is None else tuple(listed(v)) or None for k, v in spec.items()}
    else:
        clocks = dict.fromkeys([spec] if isinstance(spec, str) else () if spec is None else spec)
    for name in clocks:
        if not isinstance(name, str):
            raise MsmodelsError(f"A timescale is named by text, not by {name!r}.")
    return clocks


def merge_clocks(
    transitions: Iterable["Transition"], settled: Collection[str] = ()
) -> dict[str, tuple[State, ...] | None]:
    """The clocks that transitions bring. Those that know what restarts one must agree."""
    clocks: dict[str, tuple[State, ...] | None] = {}
    for transition in transitions:
        for name, restart in read_clocks(transition.timescales).items():
            known = clocks.get(name)
            if known and restart and set(known) != set(restart) and name not in settled:
                raise MsmodelsError(
                    f"The clock {name!r} restarts at {some(known)} in one transition and at "
                    f"{some(restart)} in another. Rename one, or settle it with timescales=."
                )
            clocks[name] = known or restart
    return clocks


def merge_counts(
    transitions: Iterable["Transition"], settled: Collection[str] = ()
) -> dict[str, tuple[State, ...]]:
    """The counts that transitions bring. They must agree on what each one counts."""
    counts: dict[str, tuple[State, ...]] = {}
    for transition in transitions:
        for name, at in transition._counts.items():
            if set(counts.setdefault(name, at)) != set(at) and name not in settled:
                raise MsmodelsError(
                    f"{name!r} counts entries to {some(counts[name])} in one transition and to "
                    f"{some(at)} in another. Rename one, or settle it with counts=."
                )
    return counts
