"""The Lexis class. Each method hands its work to one module of this room."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from msmodels._messages import unknown
from msmodels.errors import MsmodelsError
from msmodels.lexis import _build, _check, _columns, _cut, _split, _summary
from msmodels.lexis._events import Rules
from msmodels.lexis._inputs import Columns
from msmodels.lexis._layout import Layout, State
from msmodels.lexis._records import codes, firsts, latest, raw
from msmodels.numerics._arrays import Floats, Ints

_REQUIRED: Any = type("Required", (), {"__repr__": lambda self: "<required>"})()


class Lexis:
    """Follow-up of persons through states, on one or more timescales.

    Every method returns a new object. Persons stay in the order in which they first appear.

    Parameters
    ----------
    data : DataFrame, or a Polars or Arrow table
        One row per person, or per spell. Its columns are kept as covariates.
    entry, exit : mapping
        From timescale to a column name, an expression, an array or a number. Dates become decimal
        years. One timescale is enough for `exit`.
    duration : optional
        The length of each row, in place of `exit`.
    entry_state, exit_state
        A column name, an array or one label. An exit state that is missing, equal to the entry
        state or in `censored` is a censoring.
    id : column name or array, optional
        Rows with one id are one person's spells. By default the index, or row numbers.
    states : list, optional
        All the states in order, with any that nobody reached.
    censored : label or list, optional
        Exit codes that mean censoring.
    event : column name, expression or array, optional
        Whether each row ends in a transition, which may lead back to the same state.
    zero_length : {"merge", "drop"}
        Rows of no length go to `dropped`. With "merge", their events end the record before them.
    validate : bool
        False accepts broken histories, so that `check` can list them.
    dayfirst : bool, optional
        Whether 04/05/1988 is in May. By default the date columns must show it.

    Examples
    --------
    >>> import pandas as pd, msmodels as ms
    >>> table = pd.DataFrame({"born": [1940, 1950], "start": 2000, "end": [2008, 2010],
    ...                       "status": ["Dead", "Well"]})
    >>> ms.Lexis(table, entry={"Per": "start", "Age": "start - born"}, exit={"Per": "end"},
    ...          entry_state="Well", exit_state="status")
    Lexis: 2 persons, 2 records, 1 event, risk time 18.00
    Timescales: Per, Age
    States: Well, Dead
     lex_id      Per    Age  lex_dur lex_state lex_next  lex_event  born  start   end status
          0 2000.000 60.000    8.000      Well     Dead       True  1940   2000  2008   Dead
          1 2000.000 50.000   10.000      Well     Well      False  1950   2000  2010   Well
    """

    _data: pd.DataFrame
    _layout: Layout
    _dropped: pd.DataFrame | None
    _numbers: Ints | None

    def __init__(
        self,
        data: Any,
        entry: Mapping[str, Any],
        exit: Mapping[str, Any] | None = None,
        duration: Any = None,
        entry_state: Any = _REQUIRED,
        exit_state: Any = _REQUIRED,
        id: Any = None,
        states: Any = None,
        censored: Any = None,
        event: Any = None,
        zero_length: str = "merge",
        validate: bool = True,
        *,
        dayfirst: bool | None = None,
    ) -> None:
        if entry_state is _REQUIRED or exit_state is _REQUIRED:
            raise MsmodelsError(
                "Give entry_state= and exit_state=, each a column name, an array or one label."
            )
        times, course = (entry, exit, duration), (entry_state, exit_state, states, censored, event)
        built = _build.build(type(self), data, times, course, id, zero_length, validate, dayfirst)
        vars(self).update(vars(built))

    # CONSTRUCTORS

    @property
    def data(self) -> pd.DataFrame:
        """The records, in order of person and time.

        The columns are ``lex_id``, each timescale at the record's start, ``lex_dur``,
        ``lex_state``, ``lex_next``, ``lex_event`` and the covariates.
        """
        return self._data

    @property
    def timescales(self) -> list[str]:
        """The names of the clocks."""
        return list(self._layout.timescales)

    @property
    def states(self) -> list[State]:
        """The states, in order."""
        return self._data["lex_state"].dtype.categories.tolist()

    @property
    def breaks(self) -> dict[str, Floats]:
        """Where the records have been split, by timescale."""
        return {name: np.array(breaks) for name, breaks in self._layout.breaks.items()}

    @property
    def dropped(self) -> pd.DataFrame:
        """Records set aside for zero length or by `window`; ``lex_reason`` says which."""
        return self._data.iloc[:0].assign(lex_reason="") if self._dropped is None else self._dropped

    def summary(self, by: str | list[str] | None = None) -> pd.DataFrame:
        """Tabulate the records by their state and next state.

        Parameters
        ----------
        by : column name or list, optional
            Groups, each with its own rows.

        Returns
        -------
        DataFrame
            A row for each state in which anyone is followed, and a total. A column for each next
            state (censored records are on the diagonal), then ``records``, ``events``,
            ``risk_time`` and ``persons``.

        Examples
        --------
        >>> import msmodels as ms
        >>> table = {"age": [60, 50], "years": [8, 10], "end": ["Dead", None], "ill": [63, None]}
        >>> lex = ms.Lexis(table, {"Age": "age"}, None, "years", "Well", "end")
        >>> lex.summary()
                    Well  Dead  records  events  risk_time  persons
        from_state
        Well           1     1        2       1       18.0        2
        Total          1     1        2       1       18.0        2
        """
        self._refuse_stacked("summary")
        return _summary.summary(self, by)

    def check(self) -> pd.DataFrame:
        """List the problems in the histories.

        Returns
        -------
        DataFrame
            One row per problem: ``lex_id``, ``problem``, where it lies (``timescale``, ``time``
            and the ``record``'s position) and whether it is ``allowed``, as only gaps are.

        Examples
        --------
        >>> import msmodels as ms
        >>> spells = {"id": [7, 7], "start": [0, 3], "end": [4, 6]}
        >>> ms.Lexis(spells, {"t": "start"}, {"t": "end"}, entry_state="Well", exit_state="Well",
        ...          id="id", validate=False).check()
           lex_id  problem timescale  time  record  allowed
        0       7  overlap         t   3.0       1    False
        """
        self._refuse_stacked("check")
        return _check.check(self)

    def cut(
        self,
        at: Any,
        to_state: State,
        timescale: str | None = None,
        new_timescale: str | None = None,
        split_states: bool = False,
        precursor_states: Any = None,
        tie_gap: float | None = None,
        *,
        dayfirst: bool | None = None,
    ) -> "Lexis":
        """Add an event that happens at most once to each person.

        Parameters
        ----------
        at : column name, expression, array, number, or Series by id
            Its time or date. At or before entry, the person starts in the new state. After exit
            or missing, nothing changes. At exit it is a transition if the record was censored.
        to_state : label
            The state to which it leads.
        timescale : str, optional
            The clock of `at`; by default the first.
        new_timescale : str, optional
            The name of a new clock: time since entry to `to_state`, and missing before.
        split_states : bool
            Tell apart the states entered afterwards, as in ``"Dead(Ill)"``.
        precursor_states : label or list, optional
            The states that it replaces from then on; by default all transient ones.
        tie_gap : float, optional
            Where it meets a recorded event, move it this much earlier, so that both count.
        dayfirst : bool, optional
            As in `Lexis`.

        Examples
        --------
        >>> import msmodels as ms
        >>> table = {"age": [60, 50], "years": [8, 10], "end": ["Dead", None], "ill": [63, None]}
        >>> lex = ms.Lexis(table, {"Age": "age"}, None, "years", "Well", "end")
        >>> lex.cut("ill", "Ill", new_timescale="tIll").data.iloc[:, :6]
           lex_id   Age  tIll  lex_dur lex_state lex_next
        0       0  60.0   NaN      3.0      Well      Ill
        1       0  63.0   0.0      5.0       Ill     Dead
        2       1  50.0   NaN     10.0      Well     Well
        """
        self._refuse_stacked("cut")
        _cut.check_label(to_state)
        clocks = {} if new_timescale is None else {new_timescale: (to_state,)}
        rules = Rules(self._clock(timescale), precursor_states, split_states, tie_gap, clocks)
        return _cut.cut(self, at, to_state, rules, dayfirst)

    def cut_many(
        self,
        events: Mapping[State, Any],
        timescale: str | None = None,
        *,
        ordered: bool = True,
        new_timescales: Mapping[State, str] | None = None,
        split_states: bool = False,
        precursor_states: Any = None,
        tie_gap: float | None = None,
        dayfirst: bool | None = None,
    ) -> "Lexis":
        """Add several events, each happening at most once. A state names the events so far.

        Parameters
        ----------
        events : mapping
            From each event's name to its times, given as `at` is in `cut`.
        ordered : bool
            Remember the order (``"A-B"`` and ``"B-A"``), or not (``"A+B"``).
        new_timescales : mapping, optional
            From an event's name to a new clock of time since it. Needs `ordered`.
        tie_gap : float, optional
            Events at one time are taken in the order listed. They make a single transition, with
            a warning, unless this moves the earlier ones that far back.
        timescale, split_states, precursor_states, dayfirst : optional
            As in `cut`.

        Examples
        --------
        >>> import msmodels as ms
        >>> table = {"age": [60, 50], "years": [8, 10], "end": ["Dead", None], "ill": [63, None]}
        >>> lex = ms.Lexis(table, {"Age": "age"}, None, "years", "Well", "end")
        >>> lex.cut_many({"Ill": "ill", "Retired": [65, 58]}).states
        ['Well', 'Ill', 'Retired', 'Ill-Retired', 'Dead']
        """
        self._refuse_stacked("cut_many")
        rules = Rules(self._clock(timescale), precursor_states, split_states, tie_gap)
        return _cut.cut_many(self, events, ordered, new_timescales, rules, dayfirst)

    def add_events(
        self,
        events: Any,
        at: Any,
        to_state: Any,
        timescale: str | None = None,
        *,
        id: Any = None,
        new_timescales: Mapping[State, str] | None = None,
        precursor_states: Any = None,
        tie_gap: float | None = None,
        dayfirst: bool | None = None,
    ) -> "Lexis":
        """Add events that may recur. One that leads to the current state is a transition too.

        Parameters
        ----------
        events : table
            One row per event.
        at : column name or expression
            Its time or date.
        to_state : column name or label
            The state to which it leads.
        id : column name, optional
            The persons' ids; by default ``lex_id``, or the column that named them in the records.
        new_timescales : mapping, optional
            From a state to a new clock, which restarts at each entry. States may share one.
        tie_gap : float, optional
            As in `cut_many`, with the events in the order of their rows.
        timescale, precursor_states, dayfirst : optional
            As in `cut`.

        Examples
        --------
        >>> import msmodels as ms
        >>> table = {"age": [60, 50], "years": [8, 10], "end": ["Dead", None], "ill": [63, None]}
        >>> lex = ms.Lexis(table, {"Age": "age"}, None, "years", "Well", "end")
        >>> stays = {"lex_id": 1, "age": [52, 53, 57], "to": ["Ill", "Well", "Ill"]}
        >>> lex.add_events(stays, "age", "to").data.lex_state.tolist()
        ['Well', 'Well', 'Ill', 'Well', 'Ill']
        """
        self._refuse_stacked("add_events")
        rules = Rules(self._clock(timescale), precursor_states, False, tie_gap)
        return _cut.add_events(self, events, at, to_state, id, new_timescales, rules, dayfirst)

    def split(self, /, **breaks: Any) -> "Lexis":
        """Split the records where they cross breaks on one or more timescales.

        Parameters
        ----------
        **breaks : sequence or number
            For each timescale, its breaks (numbers or dates), or the width of its bands. Nothing
            is lost outside the breaks. An event on a break ends the band before it.

        Examples
        --------
        >>> import msmodels as ms
        >>> table = {"age": [60, 50], "years": [8, 10], "end": ["Dead", None], "ill": [63, None]}
        >>> lex = ms.Lexis(table, {"Age": "age"}, None, "years", "Well", "end")
        >>> lex.split(Age=5).data.lex_dur.tolist()
        [5.0, 3.0, 5.0, 5.0]
        """
        self._refuse_stacked("split")
        return _split.split(self, breaks)

    def query(self, condition: Any) -> "Lexis":
        """Keep the records that meet a condition. To keep parts of records, use `window`.

        Parameters
        ----------
        condition : expression, array or function of the records
            As in ``DataFrame.query``, with ``@name`` for a variable.

        Examples
        --------
        >>> import msmodels as ms
        >>> table = {"age": [60, 50], "years": [8, 10], "end": ["Dead", None], "ill": [63, None]}
        >>> lex = ms.Lexis(table, {"Age": "age"}, None, "years", "Well", "end")
        >>> lex.query("Age >= 60").data.lex_id.tolist()
        [0]
        """
        return _columns.query(self, condition)

    def assign(self, /, **columns: Any) -> "Lexis":
        """Add or replace covariates.

        A column computed from a clock holds its value at each record's start and does not run on.
        For a term that moves with the clock, write the expression in the formula.

        Parameters
        ----------
        **columns : expression, array, number or function of the records
            Text is an expression; quote a label twice, as in ``arm="'placebo'"``.

        Examples
        --------
        >>> import msmodels as ms
        >>> table = {"age": [60, 50], "years": [8, 10], "end": ["Dead", None], "ill": [63, None]}
        >>> lex = ms.Lexis(table, {"Age": "age"}, None, "years", "Well", "end")
        >>> lex.assign(age_out="Age + lex_dur").data.age_out.tolist()
        [68.0, 60.0]
        """
        return _columns.assign(self, columns)

    def add_counts(self, counts: Mapping[str, Any]) -> "Lexis":
        """Count each person's transitions so far into some states. Simulation keeps counting.

        The transition that began the current stay is included; any before entry are not.

        Parameters
        ----------
        counts : mapping
            From the name of a new column to a state or a list of states.

        Examples
        --------
        >>> import msmodels as ms
        >>> table = {"age": [60, 50], "years": [8, 10], "end": ["Dead", None], "ill": [63, None]}
        >>> lex = ms.Lexis(table, {"Age": "age"}, None, "years", "Well", "end")
        >>> lex.cut("ill", "Ill").add_counts({"n_ill": "Ill"}).data.n_ill.tolist()
        [0, 1, 0]
        """
        self._refuse_stacked("add_counts")
        return _columns.add_counts(self, counts)

    def add_bands(self, bands: Mapping[str, str]) -> "Lexis":
        """Label split records with their bands, for tables. In a formula, use `band`.

        Parameters
        ----------
        bands : mapping
            From the name of a new column to a timescale that has been split.

        Examples
        --------
        >>> import msmodels as ms
        >>> table = {"age": [60, 50], "years": [8, 10], "end": ["Dead", None], "ill": [63, None]}
        >>> lex = ms.Lexis(table, {"Age": "age"}, None, "years", "Well", "end")
        >>> lex.split(Age=10).add_bands({"decade": "Age"}).data.decade.tolist()
        ['[60, 70)', '[50, 60)']
        """
        return _columns.add_bands(self, bands)

    def merge(self, table: Any, on: Any = None) -> "Lexis":
        """Add the columns of another table. Every record is kept, once.

        Parameters
        ----------
        table : table
            At most one row for each value of the keys.
        on : column name, list or mapping, optional
            The keys; a mapping gives the table's name for each of ours. By default the ids.

        Examples
        --------
        >>> import msmodels as ms
        >>> table = {"age": [60, 50], "years": [8, 10], "end": ["Dead", None], "ill": [63, None]}
        >>> lex = ms.Lexis(table, {"Age": "age"}, None, "years", "Well", "end")
        >>> lex.merge({"lex_id": [1, 0], "sex": ["F", "M"]}).data.sex.tolist()
        ['M', 'F']
        """
        return _columns.merge(self, table, on)

    # MORE

    def __len__(self) -> int:
        return len(self._data)

    def __repr__(self) -> str:
        return _summary.as_text(self)

    def _repr_html_(self) -> str:
        return _summary.as_html(self)

    @classmethod
    def _from_records(
        cls, data: pd.DataFrame, layout: Layout, dropped: pd.DataFrame | None = None
    ) -> Self:
        """Wrap finished records, with no checks and no copy."""
        lex = cls.__new__(cls)
        lex._data, lex._layout, lex._dropped, lex._numbers = data, layout, dropped, None
        return lex

    def _with(self, data: pd.DataFrame, **layout: Any) -> Self:
        return self._from_records(data, replace(self._layout, **layout), self._dropped)

    def _of_persons(self, numbers: Ints) -> Self:
        """Note the result of `_persons`, where its maker knows it."""
        self._numbers = numbers
        return self

    def _persons(self) -> Ints:
        """Each record's person, numbered from 0. Shared: do not write to it."""
        if self._numbers is None or len(self._numbers) != len(self._data):
            ids = raw(self._data["lex_id"])
            ids = ids if isinstance(ids, np.ndarray) else pd.factorize(ids)[0]
            self._numbers = np.cumsum(firsts(ids), dtype=np.intp) - 1
        return self._numbers

    def _steady_clock(self) -> str | None:
        """The first clock that never restarts and is never missing."""
        plain = (name for name, states in self._layout.timescales.items() if not states)
        return next((name for name in plain if not self._data[name].hasnans), None)

    def _elapsed(self) -> Floats:
        """Each record's start, as time since the person's entry."""
        first, clock = firsts(self._persons()), self._steady_clock()
        with np.errstate(invalid="ignore"):  # infinite times are for `check` to report
            if clock is not None:
                values = self._data[clock].to_numpy(dtype=float)
                return values - values[latest(first)]
            steps = np.roll(self._data["lex_dur"].to_numpy(), 1)
            for name in reversed(self.timescales):  # a clock that someone has shows their gaps
                if not self._layout.timescales[name]:
                    own = np.diff(self._data[name].to_numpy(dtype=float), prepend=np.nan)
                    steps = np.where(np.isnan(own), steps, own)
        return pd.Series(np.where(first, 0.0, steps)).groupby(self._persons()).cumsum().to_numpy()

    @property
    def _absorbing(self) -> tuple[State, ...]:
        if self._layout.absorbing is not None:
            return self._layout.absorbing
        states = self.states
        followed = np.bincount(codes(self._data, "lex_state"), minlength=len(states))
        return tuple(state for state, n in zip(states, followed, strict=True) if not n)

    @property
    def _stacked(self) -> bool:
        return "lex_target" in self._data.columns

    def _refuse_stacked(self, what: str) -> None:
        if self._stacked:
            raise MsmodelsError(
                f"{what} cannot use stacked records, which repeat person-time for each possible "
                "transition. Use the Lexis from before .stack(), and stack last."
            )

    def _clock(self, timescale: str | None) -> str:
        """The named timescale, checked; by default the first."""
        if timescale is not None and timescale not in self.timescales:
            raise unknown("timescale", timescale, self.timescales)
        return self.timescales[0] if timescale is None else timescale

    def _columns(self, dayfirst: bool | None = None) -> Columns:
        dayfirst = self._layout.dayfirst if dayfirst is None else dayfirst
        return Columns(self._data, dayfirst, raw(self._data["lex_id"]))

    def _values(self, spec: Any, what: str = "values") -> Any:
        """One value per record, from a column name, an expression, an array or a number."""
        values = self._columns().values(spec, what)
        if values.dtype.kind in "fiub" and not isinstance(values.dtype, np.dtype):
            return values.to_numpy(dtype=float, na_value=np.nan)
        return values.to_numpy()
