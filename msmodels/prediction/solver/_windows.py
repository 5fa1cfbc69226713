"""Where the rates of each row change abruptly, for multipliers that do not declare it."""

from dataclasses import dataclass, replace

import numpy as np

from msmodels.numerics._arrays import Floats, Ints, expand
from msmodels.numerics._ties import INSTANT
from msmodels.prediction.setup._start import trial_values
from msmodels.prediction.solver._cohorts import Cohorts, Marks, joined_marks
from msmodels.timescales._search import search_lines
from msmodels.transitions._parts import Multiplier

#: A window shorter than one part in so many of a life line may be missed.
_POINTS, _FEW_ROWS = 2**14, 16


@dataclass(frozen=True)
class Windows:
    """Rows in order, with times: since the start, and since entering the block."""

    times: Marks
    durations: Marks
    #: The times of entry at which a rate just after entry changes abruptly.
    entries: Marks

    @classmethod
    def of(cls, rows: Cohorts) -> "Windows":
        """From one cohort for each row, which enters at the start."""
        points = _POINTS if len(rows) <= _FEW_ROWS else _POINTS // 4
        share = (np.arange(points) + 0.5) / points
        # Most of a life lies early in a horizon that stands in for infinity.
        grid = share**3 if rows.infinite else share
        times, durations, entries = [], [], []
        for place, multiplier in rows.undeclared():
            times.append(_search(rows, place, multiplier, grid, entering=False))
            if rows.block.restarted:
                # What was found may lie on either clock, or hide behind the time of entry.
                durations.append(times[-1])
                entries.append(_search(rows, place, multiplier, grid, entering=True))
        return cls(*map(joined_marks, (times + entries, durations, entries)))

    def ahead(self, cohorts: Cohorts) -> Marks:
        """The durations at which some cohorts meet them."""
        found = []
        for (row, at), since in ((self.times, cohorts.entry), (self.durations, 0 * cohorts.entry)):
            first, stop = (np.searchsorted(row, cohorts.row, side) for side in ("left", "right"))
            cohort, rank = expand(stop - first)
            duration = at[first[cohort] + rank] - since[cohort]
            within = (duration > 0) & (duration < cohorts.length[cohort])
            found.append((cohort[within], duration[within]))
        return joined_marks(found)


def _search(
    rows: Cohorts, place: int, multiplier: Multiplier, grid: Floats, entering: bool
) -> Marks:
    """Along each row's life line or, if ``entering``, over its times of entry, in shares of it."""

    def values(line: Ints, share: Floats) -> Floats:
        time = share * rows.length[line]
        if entering:
            cohorts = replace(rows, row=line, entry=time)
            line, time = np.arange(len(line)), np.full(len(line), INSTANT)
        frame = (cohorts if entering else rows).frame(place, multiplier, line, time)
        found = trial_values(multiplier, frame)
        return np.full(len(line), np.nan) if found is None else found[:, 0]

    line, share = search_lines(values, len(rows), grid)
    return line, share * rows.length[line]
