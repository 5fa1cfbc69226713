"""The design rows of new persons as a fit's timescale runs, for cumulative hazards."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from msmodels._messages import some, warn
from msmodels.errors import MsmodelsError
from msmodels.formula._design import Offset
from msmodels.numerics._arrays import Bools, Floats, Ints, distinct
from msmodels.regression.base._fitted import Fitted
from msmodels.regression.base._new_data import design_rows, require_columns
from msmodels.timescales._integrate import cut_life_lines

#: So many stretches leave an error of about 1e-7 in the integral of a smooth term.
_STRETCHES = 4096


class Course:
    """Each row of ``frame`` gives the other timescales at its own value of ``timescale``."""

    def __init__(self, fitted: Fitted, timescale: str, frame: pd.DataFrame) -> None:
        design, clocks = fitted.design, tuple(fitted.layout.timescales)
        self._offset = offset = fitted.offset or Offset(constant=0.0)
        moving = [term for term in (*design.terms, *offset.terms) if term.dependence.varies(clocks)]
        read = {name for term in moving for name in term.columns.intersection(clocks)}
        others, facts = sorted(read - {timescale}), fitted.statistics
        advancing = others
        if fitted.exact:
            if others and timescale not in frame:
                frame = _from_zero(frame, fitted, timescale, others)
        elif facts.records <= facts.persons * len(fitted.transitions) and not fitted.layout.breaks:
            advancing = []
        elif others and timescale not in frame:
            advancing = []
            warn(
                f"{some(others)} ran in the fit, but is held still in this cumulative hazard. To "
                f"let it run, add a column {timescale!r} to say when it has the value given."
            )
        self._design, self._timescale, self._advancing = design, timescale, advancing
        self._clocks = {timescale, *advancing}
        #: The terms that change.
        self.running = [term for term in moving if term.columns & self._clocks]
        if self.running and offset.known and (error := fitted.transition_check.get().error):
            warn(f"This cumulative hazard lets terms run, and cannot be relied on: {error}")
        #: The design rows, with 0 for the terms that change.
        self.fixed = design_rows(design, frame, [t for t in design.terms if t not in self.running])
        self._columns = sorted({name for t in (*self.running, *offset.terms) for name in t.columns})
        require_columns(frame, set(self._columns) - {timescale})
        self._frame, self._durations = frame, fitted.layout.durations.intersection(advancing)

    def distinct(self, chosen: Bools) -> Iterator[tuple[int, Ints]]:
        """One of each kind among the chosen rows, and all those that are like it."""
        rows = np.flatnonzero(chosen)
        names = self._frame.columns.intersection(
            [*self._design.columns, *self._columns, self._timescale]
        )
        codes, first = distinct([self._frame[name].iloc[rows] for name in names], len(rows))
        for code, place in enumerate(first):
            yield int(rows[place]), rows[codes == code]

    def beginning(self, row: int) -> float:
        """When the last of the running durations was 0. The person was not at risk before."""
        given = self._frame.iloc[row]
        begun = [given[name] for name in self._durations if pd.notna(given[name])]
        return max((given[self._timescale] - age for age in begun if age >= 0), default=-np.inf)

    def rows(self, row: int, times: Floats) -> Floats:
        """One person's design row at each of the times."""
        terms = [term for term in self.running if term in self._design.terms]
        return self.fixed[row] + design_rows(self._design, self._at(row, times), terms)

    def offsets(self, row: int, times: Floats) -> Floats:
        """One person's offset at each of the times."""
        return self._offset.values(self._at(row, times), len(times))

    def edges(self, row: int, times: Floats) -> Floats:
        """Ends of short stretches, from 0 or `beginning`, cut at the times and known steps."""
        origin = {name: column.array for name, column in self._at(row, np.zeros(1)).items()}
        points = [point for term in self.running for point in term.dependence.breakpoints]
        end = times.max(keepdims=True)
        known = cut_life_lines(origin, self._clocks, end, points).left
        # They are shortest near 0, where a rate or a logarithm may be steep.
        begin = max(0.0, self.beginning(row))
        fine = begin + (end - begin) * np.linspace(0, 1, _STRETCHES + 1) ** 2
        return np.unique(np.concatenate([times, known, fine]).clip(begin))

    def _at(self, row: int, times: Floats) -> pd.DataFrame:
        given = self._frame.iloc[np.full(len(times), row)].reset_index(drop=True)
        moved = {name: given[name] + (times - given[self._timescale]) for name in self._advancing}
        return given.assign(**moved, **{self._timescale: times})


def _from_zero(
    frame: pd.DataFrame, fitted: Fitted, timescale: str, others: list[str]
) -> pd.DataFrame:
    """Rows that give other clocks but not the timescale are at its start, if it has one."""
    if timescale not in fitted.layout.durations:
        raise MsmodelsError(
            f"{some(others)} runs with {timescale!r} in this fit. Add a column {timescale!r} to "
            "the new rows, to say when it has the value given."
        )
    return frame.assign(**{timescale: 0.0})
