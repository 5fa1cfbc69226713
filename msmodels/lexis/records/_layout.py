"""`Layout`: what is known of the records beyond their values, such as which are timescales."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field

from msmodels.inputs._states import State
from msmodels.numerics._arrays import Floats
from msmodels.timescales._declarations import Timescales

#: How the columns of ``add_exposure`` are derived. Files hold this text.
PURCHASES = "purchases"


@dataclass(frozen=True)
class Layout:
    """The clocks and bookkeeping that travel with the records through every operation."""

    timescales: Timescales
    #: Clocks that begin at 0: declared so, or made by ``new_timescale=``.
    durations: frozenset[str] = frozenset()
    #: Where the records have been split, by clock.
    breaks: Mapping[str, Floats] = field(default_factory=dict)
    #: Columns that count the transitions made so far into the given states.
    counts: Mapping[str, tuple[State, ...]] = field(default_factory=dict)
    #: Known for simulated lives. Otherwise the states in which nobody is followed.
    absorbing: tuple[State, ...] | None = None
    #: For lives of a combined model: each process's own state in each joint state.
    processes: Mapping[str, Mapping[State, State]] = field(default_factory=dict)
    #: Columns computed from clocks or states, with how. Prediction cannot keep them up to date.
    derived: Mapping[str, str] = field(default_factory=dict)
    #: The input's column of ids, if it had one.
    id_column: Hashable | None = None
    #: How dates written as text are read, if the user said.
    dayfirst: bool | None = None

    @property
    def time_varying(self) -> set[str]:
        """The columns that change as a life goes on. What is computed from them is `derived`."""
        return {*self.timescales, *self.counts, *self.derived, "lex_state", "lex_target"}

    @property
    def times_on_drugs(self) -> dict[str, str]:
        """The columns that advance within a record, each while another column is true."""
        made = [name for name, how in self.derived.items() if how == PURCHASES]
        return {f"{name}_time": name for name in made if f"{name}_time" in made}

    def derived_column_error(self, read: Iterable[str]) -> str | None:
        """Why a hazard that reads these columns cannot be run forward, if it cannot."""
        for name in sorted(self.derived.keys() & read):
            if self.derived[name] == PURCHASES:
                return (
                    f"the column {name!r} changes during follow-up, with the purchases, but it "
                    "would stand still in a prediction. To predict, make use of the drug a state, "
                    "with lex.cut or lex.add_events. The fit's predict_rate and rate_ratios work."
                )
            return (
                f"the column {name!r} changes during follow-up, because it was computed from "
                f"clocks or states ({self.derived[name]}), but it would stand still in a "
                "prediction. Write that computation in the formula of a fit."
            )
        return None
