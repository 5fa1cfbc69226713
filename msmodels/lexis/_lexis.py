"""The Lexis class. Each method hands its work to one module of this folder."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from msmodels._messages import unknown
from msmodels.errors import MsmodelsError
from msmodels.inputs._table import Columns
from msmodels.lexis.construct import _check, _from_table, _other_forms
from msmodels.lexis.construct._states import check_label
from msmodels.lexis.operations import (
    _columns,
    _copies,
    _covariates,
    _cut,
    _export,
    _parquet,
    _relabel,
    _split,
    _summary,
    _window,
)
from msmodels.lexis.operations._events import Rules
from msmodels.lexis.partitions import _sources
from msmodels.lexis.records._frame import codes, firsts, latest, raw
from msmodels.lexis.records._layout import Layout, State
from msmodels.lexis.records._matching import by_record
from msmodels.numerics._arrays import Floats, Ints
from msmodels.numerics.parallel._chunks import Rng

_REQUIRED: Any = type("Required", (), {"__repr__": lambda self: "<required>"})()


class Lexis:
    """Follow-up of persons through states, on one or more timescales.

    Every method returns a new object. Persons stay in the order in which they first appear.

    Parameters
    ----------
    data : DataFrame, or a Polars or Arrow table
        One row per person, or per spell. Its columns are kept as covariates. A Dask DataFrame or
        a folder of Parquet files, with each person in one partition, gives a partitioned Lexis,
        which holds no records until `collect`.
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
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Where partitions are worked on. By default here, or for a Dask DataFrame on the active
        client.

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
        executor: Any = None,
    ) -> None:
        if entry_state is _REQUIRED or exit_state is _REQUIRED:
            raise MsmodelsError(
                "Give entry_state= and exit_state=, each a column name, an array or one label."
            )
        times, course = (entry, exit, duration), (entry_state, exit_state, states, censored, event)
        if _sources.is_partitioned(data):
            from msmodels.lexis.partitions._construct import build
            from msmodels.lexis.partitions._operations import PartitionedLexis

            whole = build(data, times, course, id, dayfirst, (zero_length, validate), executor)
            # Not through __new__, whose signature would hide this one from help() and editors.
            self.__class__ = PartitionedLexis
            vars(self).update(vars(PartitionedLexis._of(whole)))
            return
        _sources.refuse_executor(executor)
        records = _from_table.assemble(type(self), data, times, course, id, dayfirst)
        vars(self).update(vars(_from_table.conclude(records, zero_length, validate)))

    @classmethod
    def from_frame(
        cls,
        data: Any,
        timescales: Any = None,
        *,
        states: Any = None,
        breaks: Mapping[str, Any] | None = None,
        zero_length: str = "merge",
        validate: bool = True,
    ) -> "Lexis":
        """Read records with Epi's column names, or with ours.

        Parameters
        ----------
        data : table
            The records, with ``lex.id``, ``lex.dur``, ``lex.Cst`` and ``lex.Xst``.
        timescales : list or mapping, optional
            The clocks; by default the columns before ``lex.dur``. A mapping gives each the states
            that restart it, or None; otherwise the records show them.
        breaks : mapping, optional
            Where the records were split, so that `poisson` fits them as Epi does.
        states, zero_length, validate : optional
            As in `Lexis`.

        Examples
        --------
        >>> import msmodels as ms
        >>> epi = {"lex.id": [1], "Age": 60, "lex.dur": 8, "lex.Cst": "Well", "lex.Xst": "Dead"}
        >>> ms.Lexis.from_frame(epi).timescales
        ['Age']
        """
        rules = {"zero_length": zero_length, "validate": validate}
        return _other_forms.from_frame(cls, data, timescales, states, breaks, **rules)

    @classmethod
    def from_paths(
        cls,
        data: Any,
        *,
        unit: str | None = None,
        within: str = "keep",
        sequence: str = "path",
        prefix: str | list[str] = "Tr",
        entry: Any = "start",
        exit: Any = "end",
        born: Any = "born",
        id: str | None = None,
        separator: str | None = None,
        states: Any = None,
        zero_length: str = "merge",
        validate: bool = True,
        dayfirst: bool | None = None,
    ) -> "Lexis":
        """Read wide life histories, as Biograph keeps them, onto the clocks ``Age`` and ``Per``.

        Parameters
        ----------
        data : table
            One row per person.
        unit : {"cmc", "year", "age"}, optional
            Century month codes, calendar years or ages. Dates and calendar years need none.
        within : {"keep", "drop"}
            Whether a move within a state, as in ``"NJJ"``, is a transition or is ignored.
        sequence : column name
            The states passed through, one letter each unless `separator` parts them.
        prefix : str or list
            What precedes the numbers of the columns with the times of the transitions, as in
            ``Tr1``, ``Tr2``; or a list of those columns, in order.
        entry, exit, born : column name or expression
            The limits of observation, and birth. With ``born=None`` there is no age.
        id : column name, optional
            By default ``ID`` or ``id``, or else the index.
        separator : str, optional
            What stands between the states, such as ``"-"`` in ``"Single-Married"``.
        states, zero_length, validate, dayfirst : optional
            As in `Lexis`.

        Examples
        --------
        >>> import msmodels as ms
        >>> wide = {"born": [360], "start": 360, "end": 960, "path": "NJN", "Tr1": 600, "Tr2": 840}
        >>> ms.Lexis.from_paths(wide, unit="cmc").data.lex_dur.tolist()
        [20.0, 20.0, 10.0]
        """
        names = {"sequence": sequence, "prefix": prefix, "entry": entry, "exit": exit}
        names |= {"born": born, "id": id}
        rules = {"zero_length": zero_length, "validate": validate}
        return _other_forms.from_paths(
            cls, data, names, unit, within, separator, states, dayfirst, **rules
        )

    @classmethod
    def from_long(
        cls,
        data: Any,
        timescales: str | list[str] = "time",
        *,
        states: Any = None,
        zero_length: str = "merge",
        validate: bool = True,
    ) -> "Lexis":
        """Read mstate's long form, which has a row for each stay and possible transition.

        Parameters
        ----------
        data : table
            With the columns ``id``, ``from``, ``to``, ``Tstart``, ``Tstop`` and ``status``.
        timescales : str or list
            A name for the clock of ``Tstart``, then any columns that are clocks too.
        states : list, optional
            The names of the states 1, 2, and so on.
        zero_length, validate : optional
            As in `Lexis`.

        Examples
        --------
        >>> import msmodels as ms
        >>> long = {"id": 1, "from": 1, "to": [2, 3], "Tstart": 0, "Tstop": 5, "status": [0, 1]}
        >>> ms.Lexis.from_long(long, states=["Well", "Ill", "Dead"]).data.lex_next.tolist()
        ['Dead']
        """
        rules = {"zero_length": zero_length, "validate": validate}
        return _other_forms.from_long(cls, data, timescales, states, **rules)

    @classmethod
    def from_parquet(cls, path: Any, *, executor: Any = None) -> "Lexis":
        """Read a file written by `to_parquet`, or open a folder of them as a partitioned Lexis.

        Parameters
        ----------
        path : file or folder
            A folder may also come from ``simulate(path=)``.
        executor : optional
            As in `Lexis`.

        Examples
        --------
        >>> import msmodels as ms
        >>> table = {"age": [60, 50], "years": [8, 10], "end": ["Dead", None], "ill": [63, None]}
        >>> lex = ms.Lexis(table, {"Age": "age"}, None, "years", "Well", "end")
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     lex.split(Age=[55]).to_parquet(pathlib.Path(folder, "records.parquet"))
        ...     ms.Lexis.from_parquet(pathlib.Path(folder, "records.parquet")).breaks
        {'Age': array([55.])}
        """
        if _sources.is_folder(path):
            from msmodels.lexis.partitions._construct import from_folder
            from msmodels.lexis.partitions._operations import PartitionedLexis

            return PartitionedLexis._of(from_folder(path, executor))
        _sources.refuse_executor(executor)
        return _parquet.from_parquet(Lexis, path)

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
        """Records set aside (for zero length, by `window` or `stack`), with ``lex_reason``."""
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
        check_label(to_state)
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

    def add_timescales(self, timescales: Mapping[str, Any], *, at_entry: Any = None) -> "Lexis":
        """Add clocks of the time since the latest entry to some states.

        Parameters
        ----------
        timescales : mapping
            From the name of a new clock to the state, or list of states, that restart it.
        at_entry : number, column name or expression, optional
            For those whose follow-up begins in such a state, the time already spent there; 0 if
            they had just entered it. By default it is unknown, and the clock missing.

        Examples
        --------
        >>> import msmodels as ms
        >>> table = {"age": [60, 50], "years": [8, 10], "end": ["Dead", None], "ill": [63, None]}
        >>> lex = ms.Lexis(table, {"Age": "age"}, None, "years", "Well", "end").cut("ill", "Ill")
        >>> lex.split(Age=5).add_timescales({"tIll": "Ill"}).data.tIll.tolist()
        [nan, 0.0, 2.0, nan, nan]
        """
        self._refuse_stacked("add_timescales")
        return _columns.add_timescales(self, timescales, at_entry)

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

    def add_covariates(
        self,
        measurements: Any,
        at: Any,
        timescale: str | None = None,
        *,
        id: Any = None,
        columns: Any = None,
        dayfirst: bool | None = None,
    ) -> "Lexis":
        """Add dated measurements. Each holds until the next; before the first it is missing.

        Parameters
        ----------
        measurements : table
            One row per person and time. A missing value leaves the earlier one in force.
        at : column name or expression
            Its time or date, which may lie before entry.
        columns : list, optional
            The covariates; by default all the other columns. They must be new to the records.
        timescale, id, dayfirst : optional
            As in `add_events`.

        Examples
        --------
        >>> import msmodels as ms
        >>> table = {"age": [60, 50], "years": [8, 10], "end": ["Dead", None], "ill": [63, None]}
        >>> lex = ms.Lexis(table, {"Age": "age"}, None, "years", "Well", "end")
        >>> visits = {"lex_id": 0, "age": [58, 64], "sbp": [120, 140]}
        >>> lex.add_covariates(visits, "age").data.sbp.tolist()
        [120.0, 140.0, nan]
        """
        self._refuse_stacked("add_covariates")
        clock = self._clock(timescale)
        return _covariates.add_covariates(self, measurements, at, clock, id, columns, dayfirst)

    def window(self, /, **ranges: Any) -> "Lexis":
        """Keep the follow-up inside ranges of the clocks. The rest goes to `dropped`.

        Parameters
        ----------
        **ranges : pair
            For each timescale, (start, end]: numbers, dates, None, or each person's own times as
            in `cut`. Whoever has a missing start is left out; a missing end sets no limit.

        Examples
        --------
        >>> import msmodels as ms
        >>> table = {"age": [60, 50], "years": [8, 10], "end": ["Dead", None], "ill": [63, None]}
        >>> lex = ms.Lexis(table, {"Age": "age"}, None, "years", "Well", "end")
        >>> lex.window(Age=(55, 65)).data.lex_dur.tolist()
        [5.0, 5.0]
        >>> lex.window(Age=("ill", "ill + 2")).data.Age.tolist()
        [63.0]
        """
        self._refuse_stacked("window")
        return _window.window(self, ranges)

    def relabel(
        self, mapping: Mapping[State, State], *, states: Any = None, within: str | None = None
    ) -> "Lexis":
        """Rename or pool states. Clocks and counts follow the entries to the pooled states.

        Parameters
        ----------
        mapping : mapping
            From old to new labels. Other states stay.
        states : list, optional
            The new states in order.
        within : {"drop", "keep"}, optional
            Transitions between pooled states are dropped (by default with a warning), or kept as
            moves within the state.

        Examples
        --------
        >>> import msmodels as ms
        >>> table = {"age": [60, 50], "years": [8, 10], "end": ["Dead", None], "ill": [63, None]}
        >>> lex = ms.Lexis(table, {"Age": "age"}, None, "years", "Well", "end")
        >>> lex.cut("ill", "Ill", split_states=True).relabel({"Dead(Ill)": "Dead"}).states
        ['Well', 'Ill', 'Dead']
        """
        self._refuse_stacked("relabel")
        return _relabel.relabel(self, mapping, states, within)

    def stack(self, transitions: Mapping[State, Any] | None = None) -> "Lexis":
        """Repeat each record for every transition that it risks, named by ``lex_target``.

        One fit can then share effects between transitions, or separate them by ``lex_target``.

        Parameters
        ----------
        transitions : mapping, optional
            From each state to its possible next states; by default those observed.

        Examples
        --------
        >>> import msmodels as ms
        >>> table = {"age": [60, 50], "years": [8, 10], "end": ["Dead", None], "ill": [63, None]}
        >>> lex = ms.Lexis(table, {"Age": "age"}, None, "years", "Well", "end")
        >>> lex.cut("ill", "Ill").stack({"Well": ["Ill", "Dead"]}).data.lex_target.tolist()
        ['Ill', 'Dead', 'Ill', 'Dead']
        """
        self._refuse_stacked("stack")
        return _copies.stack(self, transitions)

    def resample(self, rng: Rng = None) -> "Lexis":
        """Draw as many persons with replacement. They get new ids; ``lex_source`` has the old.

        Parameters
        ----------
        rng : int or Generator, optional
            The source of randomness.

        Examples
        --------
        >>> import msmodels as ms
        >>> table = {"age": [60, 50], "years": [8, 10], "end": ["Dead", None], "ill": [63, None]}
        >>> lex = ms.Lexis(table, {"Age": "age"}, None, "years", "Well", "end")
        >>> lex.resample(rng=1).data.lex_id.tolist()
        [0, 1]
        """
        return _copies.resample(self, rng)

    def to_frame(self) -> pd.DataFrame:
        """The records with Epi's column names; ``lex.event`` is added for moves within a state.

        Examples
        --------
        >>> import msmodels as ms
        >>> table = {"age": [60, 50], "years": [8, 10], "end": ["Dead", None], "ill": [63, None]}
        >>> lex = ms.Lexis(table, {"Age": "age"}, None, "years", "Well", "end")
        >>> list(lex.to_frame().columns[:5])
        ['lex.id', 'Age', 'lex.dur', 'lex.Cst', 'lex.Xst']
        """
        self._refuse_stacked("to_frame")
        return _export.to_frame(self)

    def to_start_stop(
        self,
        timescale: str | None = None,
        from_state: Any = None,
        to_state: Any = None,
        *,
        columns: Any = None,
    ) -> pd.DataFrame:
        """The records as ``start``, ``stop`` and ``event``, for lifelines and statsmodels.

        Times that differ only by rounding are made equal. A covariate with one of those three
        names gets the suffix ``_input``.

        Parameters
        ----------
        timescale : str, optional
            The clock; by default the first.
        from_state, to_state : label or list, optional
            The states at risk (by default all), and those of the event (the absorbing ones).
        columns : list, optional
            The covariates to include; by default all.

        Examples
        --------
        >>> import msmodels as ms
        >>> table = {"age": [60, 50], "years": [8, 10], "end": ["Dead", None], "ill": [63, None]}
        >>> lex = ms.Lexis(table, {"Age": "age"}, None, "years", "Well", "end")
        >>> lex.to_start_stop(columns=[])
           lex_id  start  stop  event
        0       0   60.0  68.0      1
        1       1   50.0  60.0      0
        """
        return _export.to_start_stop(self, self._clock(timescale), from_state, to_state, columns)

    def to_long(
        self, timescale: str | None = None, *, transitions: Mapping[State, Any] | None = None
    ) -> pd.DataFrame:
        """The records in mstate's long form, with the states numbered from 1 in their order.

        Parameters
        ----------
        timescale : str, optional
            The clock of ``Tstart`` and ``Tstop``; by default the first.
        transitions : mapping, optional
            As in `stack`.

        Examples
        --------
        >>> import msmodels as ms
        >>> table = {"age": [60, 50], "years": [8, 10], "end": ["Dead", None], "ill": [63, None]}
        >>> lex = ms.Lexis(table, {"Age": "age"}, None, "years", "Well", "end")
        >>> lex.to_long().iloc[:, :8]
           id  from  to  trans  Tstart  Tstop  time  status
        0   0     1   2      1    60.0   68.0   8.0       1
        1   1     1   2      1    50.0   60.0  10.0       0
        """
        self._refuse_stacked("to_long")
        return _export.to_long(self, self._clock(timescale), transitions)

    def to_parquet(self, path: Any) -> None:
        """Write the records with their clocks, states, counts and breaks, but without `dropped`.

        Parameters
        ----------
        path : str or path
            The file, which is replaced if it exists. A partitioned Lexis writes a new folder,
            with one file for each partition.

        Examples
        --------
        >>> import msmodels as ms
        >>> table = {"age": [60, 50], "years": [8, 10], "end": ["Dead", None], "ill": [63, None]}
        >>> lex = ms.Lexis(table, {"Age": "age"}, None, "years", "Well", "end")
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     lex.to_parquet(pathlib.Path(folder, "records.parquet"))
        """
        _parquet.to_parquet(self, path)

    def collect(self) -> "Lexis":
        """Bring the records of a partitioned Lexis into memory. Any other is returned as it is.

        Examples
        --------
        >>> import msmodels as ms, tempfile
        >>> model = ms.MultiStateModel({"Alive": {"Dead": 0.1}})
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     lives = model.simulate("Alive", 5, n=100, rng=1, path=folder).collect()
        >>> len(lives.data)
        100
        """
        return self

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

    @property
    def _prototypes(self) -> "Lexis":
        """Records in memory with the same columns, states and kinds of transition."""
        return self

    @property
    def _records(self) -> "Lexis":
        return self

    @property
    def _partitions(self) -> Any:
        return self._whole.partitions if hasattr(self, "_whole") else None

    def _unstacked(self) -> "Lexis":
        from msmodels.lexis.records._arrays import unstacked

        return unstacked(self)

    def _by_record(self, series: pd.Series, what: str) -> pd.Series:
        return by_record(self, series, what)

    def _each(self, work: Callable[["Lexis"], Any], *specs: Any) -> Iterator[Any]:
        """The work on each partition. ``specs`` are any expressions that it evaluates."""
        yield work(self)

    def _with(self, data: pd.DataFrame, **layout: Any) -> Self:
        return self._from_records(data, replace(self._layout, **layout), self._dropped)

    def _dropping(self, records: pd.DataFrame, reason: str) -> Self:
        """The same records, with more in `dropped`."""
        if not len(records):
            return self
        parts = [self._dropped, records.assign(lex_reason=reason)]
        return self._from_records(self._data, self._layout, pd.concat(parts, ignore_index=True))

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
        ids = raw(self._data["lex_id"])
        return Columns(self._data, dayfirst, ids, match=lambda x, what: by_record(self, x, what))

    def _values(self, spec: Any, what: str = "values") -> Any:
        """One value per record, from a column name, an expression, an array or a number."""
        values = self._columns().values(spec, what)
        if values.dtype.kind in "fiub" and not isinstance(values.dtype, np.dtype):
            return values.to_numpy(dtype=float, na_value=np.nan)
        return values.to_numpy()


def check_lexis(lex: object) -> None:
    if not isinstance(lex, Lexis):
        raise MsmodelsError(
            f"lex must be a Lexis, not {type(lex).__name__}. ms.Lexis(data, entry=..., exit=...) "
            "makes one from a table. In a fit it comes after the formula."
        )


def checked(lex: Any, by_partition: bool = False) -> Lexis:
    """The argument, if it is a Lexis with records: in memory, unless ``by_partition``."""
    check_lexis(lex)
    if not len(lex if by_partition else lex.data):
        raise MsmodelsError("The Lexis has no records.")
    return lex
