"""A population's rates set against follow-up: does the table cover it, and what does it expect?"""

from collections.abc import Callable, Iterator
from itertools import product
from typing import TypeAlias

import numpy as np
import pandas as pd

from msmodels._messages import counted, name_ids, some, unknown, warn
from msmodels.empirical._rates import COLUMNS as RATE_COLUMNS
from msmodels.errors import MsmodelsError
from msmodels.inputs._columns import as_covariate, labelled, sorted_labels
from msmodels.inputs._table import as_table
from msmodels.inputs._times import on_calendar
from msmodels.lexis.records._arrays import RecordArrays
from msmodels.lexis.records._follow_up import FollowUp
from msmodels.lexis.records._frame import firsts
from msmodels.numerics._arrays import Floats, Ints
from msmodels.numerics._ties import count_before, count_through, tolerance
from msmodels.numerics.inference._intervals import poisson_limits
from msmodels.timescales._integrate import Pieces, cut_life_lines
from msmodels.transitions.forms._rate_table import RateTable

Reference: TypeAlias = RateTable | pd.DataFrame

_LINES_AT_ONCE = 10_000
#: With fewer bands, the last is surely meant to be open-ended.
_SERIES = 5
#: For so many years, or one band, the last period's rates may stand for those not yet published.
_CARRIED_YEARS = 3
#: Bands that reach this far are taken for ages, at which mortality does not level off.
_ADULT = 40


def _refuse(message: str) -> None:
    raise MsmodelsError(message)


def as_rate_table(reference: Reference, records: FollowUp) -> RateTable:
    """The reference as a table whose clocks and columns the records have."""
    table = reference if isinstance(reference, RateTable) else _from_frame(reference, records)
    for kind, names, known in [
        ("timescale", table.timescales, records.timescales),
        ("column", table.by, records.data),
    ]:
        for name in names:
            if name not in known:
                raise unknown(kind, name, known)
    for name in set(table.by) & set(records.timescales):
        raise MsmodelsError(
            f"{name!r} is a clock, but the rate table has it in by=. Name it in timescales=."
        )
    return table


def check_reference(
    table: RateTable,
    given: Reference,
    records: FollowUp,
    rows: Ints,
    outdated: Callable[[str], None] = _refuse,
) -> None:
    """Check the table that was made from ``given`` against the records in ``rows``."""
    data = records.data
    for name in (*table.timescales, *table.by):
        missing = data["lex_id"].iloc[rows[data[name].isna().to_numpy()[rows]]]
        if len(missing):
            raise MsmodelsError(
                f"The reference rates need {name!r}, which is missing in "
                f"{counted(len(missing), 'record')}: {name_ids(missing)}. "
                "Fill it in, or leave those records out with lex.query."
            )
    check_covers(table, life_lines(table, records, rows), outdated)
    if given is not table:
        _warn_of_values_at_entry(table, records, rows)


def _from_frame(reference: pd.DataFrame, records: FollowUp) -> RateTable:
    reference = as_table(reference, "reference, unless it is a RateTable,")
    if "rate" not in reference and {"events", "exposure"} <= set(reference):
        rate = reference["events"] / reference["exposure"]
        reference = reference.drop(columns=list(RATE_COLUMNS), errors="ignore").assign(rate=rate)
    keys = [name for name in reference if name != "rate"]
    strange = [name for name in keys if name not in records.data]
    if "rate" not in reference or strange:
        problem = f"the records lack its column(s) {some(strange)}" if strange else "it has none"
        raise MsmodelsError(
            "A frame of reference rates has a column 'rate', and others named as the clocks "
            f"({some(records.timescales)}) or covariates, but {problem}. Rename or drop columns, "
            "or name them in ms.hazards.RateTable."
        )
    clocks = [name for name in keys if name in records.timescales]
    return RateTable(reference, clocks, [name for name in keys if name not in clocks])


def life_lines(table: RateTable, records: FollowUp, rows: Ints) -> RecordArrays:
    """Some records, with the columns that the table reads."""
    data = records.data
    return RecordArrays(
        duration=data["lex_dur"].to_numpy()[rows],
        event=data["lex_event"].to_numpy()[rows],
        person=records.persons()[rows],
        columns={name: as_covariate(data[name])[rows] for name in (*table.timescales, *table.by)},
        timescales=records.timescales,
    )


def constant_pieces(table: RateTable, lines: RecordArrays) -> Iterator[tuple[Pieces, Floats]]:
    """The lines cut where the table's rate changes, and the rates; some whole lines at a time."""
    lookup = table._lookup
    for low in range(0, len(lines), _LINES_AT_ONCE):
        part = lines.take(slice(low, low + _LINES_AT_ONCE))
        pieces = cut_life_lines(
            part.columns, part.timescales, part.duration, lookup.dependence.breakpoints, sliver=0
        )
        rates = lookup.along(part, pieces.line, (pieces.left + pieces.right) / 2)
        yield Pieces(pieces.line + low, pieces.part + low, pieces.left, pieces.right), rates


def cumulative_rates(table: RateTable, lines: RecordArrays) -> tuple[Floats, float]:
    """The integral of the table's rate along each line, and the highest rate that any meets."""
    total, highest = np.zeros(len(lines)), 0.0
    for pieces, rates in constant_pieces(table, lines):
        np.add.at(total, pieces.line, rates * (pieces.right - pieces.left))
        highest = rates.max(initial=highest)
    return total, highest


def check_covers(
    table: RateTable, lines: RecordArrays, outdated: Callable[[str], None] = _refuse
) -> None:
    """Refuse groups and times that the table lacks, and show what either side has."""
    for name, levels in table._lookup.levels.items():
        codes, labels = labelled(lines.columns[name])
        ours = sorted_labels([labels[code] for code in np.flatnonzero(np.bincount(codes))])
        if unseen := [label for label in ours if label not in levels]:
            raise MsmodelsError(
                f"Column {name!r} has the level {some(unseen)}, which the rate table has not "
                f"seen. The records have {some(ours, 12)}; the table has {some(levels, 12)}. "
                "Recode one of them, so that each code means the same in both."
            )
    for clock, breaks in table._lookup.breaks.items():
        start = np.asarray(lines.columns[clock], dtype=float)
        low, high = start.min(), (start + lines.duration).max()
        sides = (
            f"The table's bands of {clock!r} start from {breaks[0]:g} to {breaks[-1]:g}, and the "
            f"records run from {low:g} to {high:g}."
        )
        if low < breaks[0] - tolerance(low):
            raise MsmodelsError(
                f"The rate table begins at {clock} = {breaks[0]:g}, but is needed at {low:g}. "
                f"{sides} Add earlier bands to the table, or start later."
            )
        if len(breaks) < _SERIES:
            continue
        width = breaks[-1] - breaks[-2]
        if not on_calendar(breaks):
            if np.median(start) > 3 * (abs(breaks[-1]) + width) or high < breaks[1] > 300:
                outdated(
                    f"The rate table is not on the records' scale. {sides} Give the bands and the "
                    "rates in the clocks' unit of time."
                )
            elif breaks[-1] >= _ADULT and np.mean(start > breaks[-1] + max(3 * width, 15)) > 0.1:
                outdated(f"The rate table ends long before the follow-up. {sides} Add later bands.")
        elif high > breaks[-1] + width + max(width, _CARRIED_YEARS):
            outdated(
                f"The rate table ends long before the follow-up. {sides} Add later bands, if only "
                f"a copy of the last, or end sooner with lex.window({clock}=(None, "
                f"{breaks[-1] + width:g}))."
            )


def warn_of_unit(observed: int, expected: float, persons: int) -> None:
    if expected > persons and poisson_limits([observed], 0.95)[1][0] < 0.02 * expected:
        warn(
            f"The reference rates expect {expected:,.0f} events in {counted(persons, 'person')}, "
            f"who had {observed:,}. They must be per unit of the clocks' time: for rates per "
            "1,000, use ms.hazards.RateTable(..., per=1000)."
        )


def _warn_of_values_at_entry(table: RateTable, records: FollowUp, rows: Ints) -> None:
    """A frame's ``age`` may be meant for the clock, and match the column that started it."""
    data, first = records.data, firsts(records.persons())
    unused = [clock for clock in records.timescales if clock not in table.timescales]
    for name, clock in product(table.by, unused):
        try:
            breaks = np.unique(np.asarray(table.frame[name], dtype=float))
            band = count_through(breaks, np.asarray(data[name], dtype=float))
        except (TypeError, ValueError):
            continue
        start = data[clock].to_numpy()
        at_entry = np.ptp(band) > 0 and (band == count_through(breaks, start))[first].all()
        moves_on = count_before(breaks, start + data["lex_dur"].to_numpy()) > band
        if (at_entry or str(name).casefold() == clock.casefold()) and moves_on[rows].any():
            warn(
                f"The reference rates are looked up by the column {name!r}, which stays fixed "
                f"while the clock {clock!r} runs on. To follow the clock, rename it to {clock!r} "
                f"in the reference; to keep it fixed, use ms.hazards.RateTable(by={name!r})."
            )
            return
