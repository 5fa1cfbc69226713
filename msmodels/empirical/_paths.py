"""The sequences of states that persons pass through."""

import numpy as np
import pandas as pd

from msmodels.empirical._head_counts import person_groups
from msmodels.lexis._lexis import Lexis, checked
from msmodels.lexis.records._arrays import Records, timescale_values
from msmodels.numerics._arrays import Floats, Ints, distinct, expand
from msmodels.reporting._groups import By, labels, members


def paths(
    lex: Lexis, by: By = None, *, timescale: str | None = None, process: str | None = None
) -> pd.DataFrame:
    """Tabulate the sequences of states, with their frequencies and times of transition.

    Parameters
    ----------
    lex : Lexis
        The follow-up.
    by : str or list of str, optional
        Columns that group the persons, by their values at entry.
    timescale : str, optional
        The clock of the times. By default, time since each person's entry.
    process : str, optional
        For lives of a combined model, the states of this process alone.

    Returns
    -------
    DataFrame
        A row for each group and path, the most frequent first: ``path`` (a tuple of states, in
        which a return to the same state repeats it), ``count``, ``share`` of the group, and
        ``mean_1``, ``median_1``, ``mean_2``, ... for the times of the first, second, ...
        transitions. A change of state during a gap in follow-up is part of the path, and has
        no time.

    Examples
    --------
    >>> import pandas as pd, msmodels as ms
    >>> people = pd.DataFrame({"years": [1, 2, 6, 7], "end": ["Dead", "Dead", "Dead", "Well"]})
    >>> lex = ms.Lexis(people, {"t": 0}, {"t": "years"}, entry_state="Well", exit_state="end")
    >>> ms.paths(lex)
               path  count  share  mean_1  median_1
    0  (Well, Dead)      3   0.75     3.0       2.0
    1       (Well,)      1   0.25     NaN       NaN
    """
    records = Records.of(checked(lex)._records).of_process(lex._records, process)
    groups, group = person_groups(lex, records, by, ("path", "count", "share"))
    group = group[records.firsts()]
    end = records.end
    if timescale is not None:
        end = (timescale_values(lex._records, timescale) + lex.data["lex_dur"].to_numpy())[
            records.row
        ]
    person, state, time = _visits(records, end)
    length = np.bincount(person)
    rank = expand(length)[1]
    row, example = distinct([group, _path_numbers(person, state, rank)], len(group))

    visited = labels(records.states).to_numpy(dtype=object)[state]
    stops = np.cumsum(length)[example]
    sequences = [tuple(visited[b - n : b]) for b, n in zip(stops, length[example], strict=True)]
    count, path_group = np.bincount(row), group[example]
    table = groups.keys.take(path_group).reset_index(drop=True)
    table["path"] = pd.Series(sequences, dtype=object)
    table["count"], table["share"] = count, count / np.bincount(group)[path_group]
    table = pd.concat([table, _timing(row[person], rank, time, len(table))], axis=1)
    # Equal counts are ordered by the path, so that the order of the persons does not matter.
    alphabetical = pd.factorize(table["path"].map(str), sort=True)[0]
    order = np.lexsort([alphabetical, length[example], -count, path_group])
    table = table.take(order).reset_index(drop=True)
    table.attrs["states"] = records.states  # so that a plot colours states as other plots do
    return table


def _visits(records: Records, end: Floats) -> tuple[Ints, Ints, Floats]:
    """Each arrival in a state: its person, the state, and its time if a transition was seen."""
    appears = records.firsts() | (records.origin != np.roll(records.target, 1))
    record, by_event = np.nonzero(np.column_stack([appears, records.event]))
    state = np.where(by_event, records.target[record], records.origin[record])
    return records.person[record], state, np.where(by_event, end[record], np.nan)


def _path_numbers(person: Ints, state: Ints, rank: Ints) -> Ints:
    """A number for each person, equal for equal paths."""
    numbers, used, size = np.zeros(person[-1] + 1, dtype=np.intp), 1, state.max() + 1
    for visit in members(rank, rank.max() + 1):
        codes, known = pd.factorize(numbers[person[visit]] * size + state[visit])
        numbers[person[visit]] = used + codes
        used += len(known)
    return numbers


def _timing(row: Ints, rank: Ints, time: Floats, size: int) -> pd.DataFrame:
    most, later = rank.max(), rank > 0
    cells = pd.Series(time[later]).groupby(row[later] * most + rank[later] - 1)
    summary = cells.agg(["mean", "median"])
    values = np.full((size * most, 2), np.nan)
    values[summary.index] = summary
    names = [f"{name}_{k}" for k in range(1, most + 1) for name in summary]
    return pd.DataFrame(values.reshape(size, 2 * most), columns=names)
