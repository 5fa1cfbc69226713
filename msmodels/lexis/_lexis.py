"""`Lexis`, the public face of follow-up. It holds records or partitions, and only delegates."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from html import escape
from typing import TYPE_CHECKING, Any, Self, TypeVar

import numpy as np
import pandas as pd

from msmodels.errors import MsmodelsError
from msmodels.inputs._states import State
from msmodels.lexis.construct import _check, _other_forms
from msmodels.lexis.construct._from_table import Arguments, assemble, conclude
from msmodels.lexis.operations import (
    _columns,
    _concat,
    _cut,
    _export,
    _exposure,
    _parquet,
    _relabel,
    _split,
    _summary,
)
from msmodels.lexis.partitions import _folders, _operations, _sources
from msmodels.lexis.partitions._partitions import Partitions
from msmodels.lexis.partitions._steps import Partitioned
from msmodels.lexis.records._arrays import unstack
from msmodels.lexis.records._follow_up import FollowUp
from msmodels.lexis.records._layout import Layout
from msmodels.numerics._arrays import Floats
from msmodels.numerics.parallel._chunks import Executor, Rng

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Result = TypeVar("Result")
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

    _content: FollowUp | Partitioned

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
        executor: Executor | None = None,
    ) -> None:
        if entry_state is _REQUIRED or exit_state is _REQUIRED:
            raise MsmodelsError(
                "Give entry_state= and exit_state=, each a column name, an array or one label."
            )
        given = Arguments(
            entry, exit, duration, entry_state, exit_state, id, states, censored, event, dayfirst
        )
        if _sources.is_partitioned(data):
            self._content = _sources.build(data, given, zero_length, validate, executor)
        else:
            _sources.refuse_executor(executor)
            self._content = conclude(assemble(data, given), zero_length, validate)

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
        records = _other_forms.from_frame(data, timescales, states, breaks)
        return cls._of(conclude(records, zero_length, validate))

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
        columns, coding = (sequence, prefix, entry, exit, born, id), (unit, within, separator)
        records = _other_forms.from_paths(data, *columns, *coding, states, dayfirst)
        return cls._of(conclude(records, zero_length, validate))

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
        records = _other_forms.from_long(data, timescales, states)
        return cls._of(conclude(records, zero_length, validate))

    @classmethod
    def from_parquet(cls, path: _parquet.PathLike, *, executor: Executor | None = None) -> "Lexis":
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
        if _folders.is_folder(path):
            return Lexis._of(_sources.from_folder(path, executor))
        _sources.refuse_executor(executor)
        return Lexis._of(_parquet.from_parquet(path))

    @classmethod
    def concat(cls, cohorts: Iterable["Lexis"], *, new_ids: bool = False) -> "Lexis":
        """Join the follow-up of different persons, who must have the same clocks.

        States and columns are those of any cohort. A column is missing where a cohort lacks it.

        Parameters
        ----------
        cohorts : list of Lexis
        new_ids : bool
            Number the persons anew, and keep the old ids in ``lex_id_input``. Simulated lives
            whose ids repeat get this unasked. Ids from a column must otherwise not repeat.

        Examples
        --------
        >>> import msmodels as ms
        >>> model = ms.MultiStateModel({"Alive": {"Dead": 0.1}})
        >>> cohorts = [model.simulate("Alive", 5, n=2, rng=seed) for seed in (1, 2)]
        >>> ms.Lexis.concat(cohorts).data.lex_id.tolist()
        [0, 1, 2, 3]
        """
        parts = list(cohorts) if isinstance(cohorts, Iterable) else []
        if not parts:
            raise MsmodelsError("cohorts must be a list of one or more Lexis objects.")
        return cls._of(_concat.concat([checked(part)._records for part in parts], new_ids))

    @property
    def data(self) -> pd.DataFrame:
        """The records, in order of person and time.

        The columns are ``lex_id``, each timescale at the record's start, ``lex_dur``,
        ``lex_state``, ``lex_next``, ``lex_event`` and the covariates.
        """
        return self._records.data

    @property
    def timescales(self) -> list[str]:
        """The names of the clocks."""
        return list(self._layout.timescales)

    @property
    def states(self) -> list[Any]:
        """The states, in order."""
        return self._prototypes._records.states

    @property
    def breaks(self) -> dict[str, Floats]:
        """Where the records have been split, by timescale."""
        return {name: np.array(breaks) for name, breaks in self._layout.breaks.items()}

    @property
    def dropped(self) -> pd.DataFrame:
        """Records set aside (for zero length, by `window` or `stack`), with ``lex_reason``."""
        if isinstance(self._content, Partitioned):
            return _operations.dropped(self._content)
        return self._content.dropped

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
        if isinstance(self._content, Partitioned):
            return _operations.summary(self._content, by)
        return _summary.summary(self._content, by)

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
        if isinstance(self._content, Partitioned):
            return _operations.check(self._content)
        return _check.check(self._content)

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
        rules = _cut.Rules(timescale, precursor_states, split_states, tie_gap, dayfirst)
        return self._apply(_cut.cut, at, to_state, new_timescale, rules, specs=[at])

    def cut_many(
        self,
        events: Mapping[Any, Any],
        timescale: str | None = None,
        *,
        ordered: bool = True,
        new_timescales: Mapping[Any, str] | None = None,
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
        rules = _cut.Rules(timescale, precursor_states, split_states, tie_gap, dayfirst)
        specs = events.values() if isinstance(events, Mapping) else [events]
        return self._apply(_cut.cut_many, events, ordered, new_timescales, rules, specs=specs)

    def add_events(
        self,
        events: Any,
        at: Any,
        to_state: Any,
        timescale: str | None = None,
        *,
        id: Any = None,
        new_timescales: Mapping[Any, str] | None = None,
        precursor_states: Any = None,
        tie_gap: float | None = None,
        dayfirst: bool | None = None,
        within: str | None = None,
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
        within : {"keep", "drop"}, optional
            Whether a row for the current state is a transition, or is ignored as a repeated
            status. By default it is kept, with a warning if the table looks like one of statuses.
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
        rules = _cut.Rules(timescale, precursor_states, False, tie_gap, dayfirst)
        return self._of(
            _cut.add_events(self._records, events, at, to_state, id, new_timescales, within, rules)
        )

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
        if isinstance(self._content, Partitioned):
            return self._of(_operations.split(self._content, breaks))
        return self._of(_split.split(self._content, breaks))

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
        return self._apply(_columns.query, condition, specs=[condition])

    def assign(self, /, **columns: Any) -> "Lexis":
        """Add or replace covariates.

        A column computed from a clock holds its value at each record's start and does not run on.
        For a term that moves with the clock, write the expression in the formula.

        Parameters
        ----------
        **columns : expression, array, number or function of the records
            Text is an expression; quote a label twice, as in ``arm="'placebo'"``. A comparison
            with a missing covariate is missing.

        Examples
        --------
        >>> import msmodels as ms
        >>> table = {"age": [60, 50], "years": [8, 10], "end": ["Dead", None], "ill": [63, None]}
        >>> lex = ms.Lexis(table, {"Age": "age"}, None, "years", "Well", "end")
        >>> lex.assign(age_out="Age + lex_dur").data.age_out.tolist()
        [68.0, 60.0]
        """
        return self._apply(_columns.assign, columns, specs=columns.values())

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
        return self._apply(_columns.add_counts, counts)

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
        return self._apply(_columns.add_timescales, timescales, at_entry, specs=[at_entry])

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
        return self._apply(_columns.add_bands, bands)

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
        return self._of(_columns.merge(self._records, table, on))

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
        return self._of(
            _columns.add_covariates(
                self._records, measurements, at, timescale, id, columns, dayfirst
            )
        )

    def add_exposure(
        self,
        purchases: Any,
        at: Any,
        days: Any,
        name: str,
        amount: Any = None,
        grace: float = 0,
        id: Any = None,
        timescale: str | None = None,
        *,
        unit: str | None = None,
        dayfirst: bool | None = None,
    ) -> "Lexis":
        """Add drug use from dispensings, with no look into the future.

        Records are cut where use starts and stops. They get ``name``, true while on the drug, and
        ``name_time``, the time on it up to their start. With ``amount`` they are cut at each
        purchase too, and get ``name_amount``, all that was bought up to and at their start.

        Parameters
        ----------
        purchases : table
            One row per dispensing. Those before entry count.
        at : column name or expression
            Its time or date.
        days : column name, expression or number
            How many days it lasts. Overlapping supply is carried forward.
        name : str
            The name of the new column.
        amount : column name, expression or number, optional
            How much was bought.
        grace : float
            The days for which use goes on after every end of supply, whether or not a purchase
            follows.
        id, timescale, dayfirst : optional
            As in `add_events`.
        unit : {"years", "months", "weeks", "days"}, optional
            What the clocks count; by default years, of 365.25 days.

        Examples
        --------
        >>> import msmodels as ms
        >>> lex = ms.Lexis({"days": [100]}, {"t": 0}, None, "days", "Well", "Well")
        >>> bought = {"lex_id": 0, "day": [10, 30]}
        >>> used = lex.add_exposure(bought, "day", 30, "statin", grace=5, unit="days")
        >>> used.data[["t", "lex_dur", "statin", "statin_time"]]
              t  lex_dur  statin  statin_time
        0   0.0     10.0   False          0.0
        1  10.0     65.0    True          0.0
        2  75.0     25.0   False         65.0
        """
        options = amount, grace, id, timescale, unit, dayfirst
        return self._of(_exposure.add_exposure(self._records, purchases, at, days, name, *options))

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
        ends = (x for v in ranges.values() for x in (v if isinstance(v, tuple | list) else [v]))
        return self._apply(_split.window, ranges, specs=ends)

    def relabel(
        self, mapping: Mapping[Any, Any], *, states: Any = None, within: str | None = None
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
        return self._apply(_relabel.relabel, mapping, states, within)

    def stack(self, transitions: Mapping[Any, Any] | None = None) -> "Lexis":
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
        if isinstance(self._content, Partitioned):
            return self._of(_operations.stack(self._content, transitions))
        return self._of(_export.stack(self._content, transitions))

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
        return self._of(_columns.resample(self._records, rng))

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
        return _export.to_frame(self._records)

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
        return _export.to_start_stop(self._records, timescale, from_state, to_state, columns)

    def to_long(
        self, timescale: str | None = None, *, transitions: Mapping[Any, Any] | None = None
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
        return _export.to_long(self._records, timescale, transitions)

    def to_parquet(self, path: _parquet.PathLike) -> None:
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
        if isinstance(self._content, Partitioned):
            _operations.to_parquet(self._content, path)
        else:
            _parquet.to_parquet(self._content, path)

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
        if isinstance(self._content, Partitioned):
            return self._of(_operations.collect(self._content))
        return self

    def plot(self, x: str | None = None, y: str | None = None, **options: Any) -> "Axes":
        """Draw the Lexis diagram. The arguments are those of `msmodels.plot.lexis_diagram`.

        Examples
        --------
        >>> import msmodels as ms
        >>> table = {"age": [60, 50], "years": [8, 10], "end": ["Dead", None]}
        >>> lex = ms.Lexis(table, {"Per": 2000, "Age": "age"}, None, "years", "Well", "end")
        >>> lex.plot("Per", "Age").get_ylabel()
        'Age'
        """
        from msmodels.plot import lexis_diagram

        return lexis_diagram(self, x, y, **options)

    def __len__(self) -> int:
        return len(self._content)

    def __repr__(self) -> str:
        if isinstance(self._content, Partitioned):
            return _operations.as_text(self._content)
        return _summary.as_text(self._content)

    def _repr_html_(self) -> str:
        if isinstance(self._content, Partitioned):
            return f'<pre class="tex2jax_ignore mathjax_ignore">{escape(repr(self))}</pre>'
        return _summary.as_html(self._content)

    @classmethod
    def _of(cls, content: FollowUp | Partitioned) -> Self:
        lex = cls.__new__(cls)
        lex._content = content
        return lex

    @classmethod
    def _from_records(cls, data: pd.DataFrame, layout: Layout) -> Self:
        """Wrap finished records, with no checks and no copy."""
        return cls._of(FollowUp(data, layout))

    def _apply(
        self, operation: Callable[..., FollowUp], *args: object, specs: Iterable[object] = ()
    ) -> Self:
        """An operation that treats each person apart. ``specs`` are its values by person."""
        if isinstance(self._content, Partitioned):
            return self._of(_operations.apply(self._content, operation, args, list(specs)))
        return self._of(operation(self._content, *args))

    def _each(self, work: Callable[["Lexis"], Result], *specs: object) -> Iterator[Result]:
        """The work on each partition. ``specs`` are any expressions that it evaluates."""
        if isinstance(self._content, Partitioned):
            return _operations.each(self._content, partial(_on_lexis, work), specs)
        return map(work, [self])

    @property
    def _records(self) -> FollowUp:
        """All the records, which must be in memory."""
        if isinstance(self._content, Partitioned):
            raise MsmodelsError(
                f"This needs all the records at once, but these {len(self):,} are partitioned. "
                "Call .collect() for an ordinary Lexis in memory, after .query() or .window() if "
                "they are too many. ms.rates, ms.occupancy and ms.poisson run by partition."
            )
        return self._content

    @property
    def _partitions(self) -> Partitions["Lexis"] | None:
        content = self._content
        return content.partitions.then(Lexis._of) if isinstance(content, Partitioned) else None

    @property
    def _prototypes(self) -> "Lexis":
        """Records in memory with the same columns, states and kinds of transition."""
        content = self._content
        return self._of(content.prototypes) if isinstance(content, Partitioned) else self

    @property
    def _layout(self) -> Layout:
        return self._prototypes._records.layout

    def _unstacked(self) -> Self:
        return self._of(unstack(self._records)[0])


def _on_lexis(work: Callable[[Lexis], Result], records: FollowUp) -> Result:
    return work(Lexis._of(records))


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
