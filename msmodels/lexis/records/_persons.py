"""Whole persons: their folds, clusters or sampling strata, and copies of them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from msmodels._messages import name_ids
from msmodels.errors import MsmodelsError
from msmodels.inputs._columns import as_array
from msmodels.lexis.records._follow_up import FollowUp
from msmodels.lexis.records._frame import firsts, take
from msmodels.numerics._arrays import Floats, Ints, expand
from msmodels.reporting._groups import Groups

Values = TypeVar("Values", Floats, Ints)


def by_person(records: FollowUp, values: Values, what: str) -> Values:
    """Each person's value, from an array with one for each record."""
    first = firsts(records.persons())
    changes = values != values[first][records.persons()]
    if changes.any():
        raise MsmodelsError(
            f"{what} must be the same in all of a person's records, but changes for "
            f"{name_ids(records.data['lex_id'][changes])}. Use the value at entry."
        )
    return values[first]


def person_sets(
    records: FollowUp, by: str | Sequence[str] | None, what: str
) -> tuple[Groups, Ints]:
    """The sets into which some columns divide the persons, and each person's set."""
    groups, group = Groups.of(records.data, by)
    for name in groups.names:
        if (missing := records.data[name].isna()).any():
            raise MsmodelsError(
                f"The column {name!r} for {what} is missing for "
                f"{name_ids(records.data['lex_id'][missing])}. Fill it in, or leave those persons "
                "out with lex.query."
            )
    return groups, by_person(records, group, what)


def copies(records: FollowUp, drawn: Ints) -> FollowUp:
    """The records of some persons, by number. They get new ids, and ``lex_source`` has the old."""
    heads = np.flatnonzero(firsts(records.persons()))
    person, rank = expand(np.diff(heads, append=len(records.data))[drawn])
    rows = heads[drawn][person] + rank
    new = {"lex_id": person.copy(), "lex_source": as_array(records.data["lex_id"]).take(rows)}
    layout = replace(records.layout, id_column="lex_source")
    return FollowUp(take(records.data, rows, new), layout, None, person)
