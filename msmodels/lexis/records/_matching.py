"""Which record or person each value of a Series belongs to.

A Series may come from the records, whose index numbers them, or from the table behind them, whose
index holds the ids by default. Both are often 0, 1, 2, ..., and a wrong guess would go unnoticed.
"""

from typing import TYPE_CHECKING

import pandas as pd

from msmodels._messages import some
from msmodels.errors import MsmodelsError
from msmodels.lexis.records._moments import find_persons, person_ids

if TYPE_CHECKING:
    from msmodels.lexis._lexis import Lexis


def by_record(lex: "Lexis", series: pd.Series, what: str) -> pd.Series:
    """One value per record, from a Series computed from ``lex.data`` or indexed by id."""
    index, records = series.index, lex.data.index
    if index.is_(records):
        return series
    ids = pd.Index(person_ids(lex), tupleize_cols=False)
    if _numbers_rows(index) and not index.equals(ids):
        like_records = len(index) == len(records)
        like_ids = len(index) == len(ids) and ids.isin(index).all()
        named = lex._layout.id_column is not None
        # Rows with named ids have been put in order of person and time.
        unmoved = not named or (len(ids) == len(records) and index.is_monotonic_increasing)
        if like_records:
            aligned = series.reindex(records)
            if (unmoved and not like_ids) or aligned.equals(lex.data.get(series.name)):
                return aligned
        if named or not (like_ids and ids.is_monotonic_increasing):
            raise MsmodelsError(
                f"{what} is a Series whose index holds row numbers, which could be those of the "
                "records or of another table. Pass a column name, or index it by id and name the "
                "index."
            )
    find_persons(lex, ids[:0], index.name, what)  # refuses the old ids of resampled persons
    if not (index.is_unique and ids.isin(index).all()):
        wrong = ids[~ids.isin(index)] if index.is_unique else index[index.duplicated()]
        raise MsmodelsError(
            f"{what} is a Series, so it is matched by label, but its index does not hold each id "
            f"once (see {some(wrong)}). Pass a column name, or an array in the order of lex.data."
        )
    return series.reindex(ids).iloc[lex._persons()].set_axis(records)


def _numbers_rows(index: pd.Index) -> bool:
    if index.name is not None or index.dtype.kind not in "iu" or not len(index):
        return False
    return bool(index.min() == 0 and index.max() == len(index) - 1 and index.is_unique)
