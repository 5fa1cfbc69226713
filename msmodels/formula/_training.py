"""The records from which a design learns: the values behind its knots, centres and levels."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from msmodels.formula._expression import Expression
from msmodels.formula.splines._basis import as_numbers
from msmodels.inputs._columns import Data, FittedColumn, get_column
from msmodels.numerics._arrays import Column, Floats
from msmodels.numerics._ties import TIE, tolerance
from msmodels.timescales._integrate import cut_life_lines

_QUANTILES = 2521  # 2520 has every divisor up to 10, so the usual quantiles are among them.
_VISITS = 16
_SAMPLE = 500
_AT_ONCE = 50_000


@dataclass(frozen=True)
class Training:
    """The records of a fit. With ``lengths``, knots and levels cover the whole of each record."""

    data: Data
    #: The rows of the modelled events, with the timescales at the event.
    events: Data | None = None
    clocks: Collection[str] = ()
    #: The timescales that start at 0.
    durations: Collection[str] = ()
    lengths: Floats | None = None
    #: All columns of the records, of which ``data`` may hold only those that are read.
    others: Collection[str] = ()
    #: The columns of text that ``code_text`` made categorical.
    text: Collection[str] = ()
    _samples: dict[str, Column] = field(default_factory=dict)

    def column(self, name: str) -> FittedColumn:
        return FittedColumn.learn(name, self.data, name in self.text)

    def varies(self, expression: Expression) -> bool:
        return self.lengths is not None and expression.dependence.varies(self.clocks)

    def runs(self, expression: Expression) -> bool:
        """Whether it changes along the records, even if the fit holds it still on each."""
        return "lex_dur" in self.data and expression.dependence.varies(self.clocks)

    def over_time(self, expression: Expression) -> ArrayLike:
        """Evenly spaced quantiles, over the time at risk, of a value that `runs`."""
        lengths = np.asarray(get_column(self.data, "lex_dur"), dtype=float)
        return replace(self, lengths=lengths).values(expression)

    def values(self, expression: Expression) -> ArrayLike:
        """The values that a transform learns from. Splitting an exact fit does not alter them."""
        if self.lengths is None:
            return expression.evaluate(self.data)[0]
        value, complete = expression.evaluate(self.data)
        rows = slice(None) if complete is None else complete
        if np.ndim(value) != 1 or not np.size(value):
            return value
        start = as_numbers(value)
        if self.varies(expression):
            end = as_numbers(expression.evaluate(self._after(expression, self.lengths))[0])
            return _time_quantiles(start, end, self.lengths[rows])
        if "lex_id" not in self.data:
            return start
        ids = np.asarray(get_column(self.data, "lex_id"))[rows]
        # A difference of timescales, such as the age at entry, is constant only up to rounding.
        same = np.isclose(start[1:], start[:-1], 0, TIE if self._timescales_of(expression) else 0)
        return start[np.append(True, (ids[1:] != ids[:-1]) | ~same)]

    def visited(self, expression: Expression) -> Iterator[Data]:
        """Rows on which a categorical factor shows all its levels."""
        if self.lengths is None or not self.varies(expression):
            yield self.data
            return
        yield from self._between_steps(expression, self.lengths)
        if expression.dependence.smooth(self.clocks):
            return
        ends = [get_column(self.data, c) for c in self._timescales_of(expression)]
        margin = np.minimum(2 * np.max(tolerance(ends), axis=0), self.lengths / 2)
        for share in np.linspace(0, 1, _VISITS):
            yield self._after(expression, margin + share * (self.lengths - 2 * margin))

    def _between_steps(self, expression: Expression, lengths: Floats) -> Iterator[Data]:
        """The middle of every stretch between known steps, however short."""
        points = expression.dependence.breakpoints
        for first in range(0, len(lengths), _AT_ONCE):
            part = slice(first, first + _AT_ONCE)
            rows = {
                c.name: get_column(self.data, c.name)[part] for c in expression.columns.values()
            }
            pieces = cut_life_lines(rows, self.clocks, lengths[part], points)
            kept = pieces.right - pieces.left >= np.minimum(2 * TIE, lengths[part][pieces.line])
            middle = (pieces.left + pieces.right)[kept] / 2
            rows = {name: values[pieces.line[kept]] for name, values in rows.items()}
            yield rows | {name: rows[name] + middle for name in self._timescales_of(expression)}

    def sample(self, expression: Expression) -> dict[str, Column]:
        """A few rows from all over the data."""
        for column in expression.columns.values():
            if column.name not in self._samples:
                values = get_column(self.data, column.name)
                rows = np.linspace(0, len(values) - 1, min(len(values), _SAMPLE)).astype(np.intp)
                values = values[rows]
                if self.lengths is not None and column.name in self.clocks:
                    values = values + self.lengths[rows] / 2
                self._samples[column.name] = values
        return {c.name: self._samples[c.name] for c in expression.columns.values()}

    def _timescales_of(self, expression: Expression) -> list[str]:
        return [c.name for c in expression.columns.values() if c.name in self.clocks]

    def _after(self, expression: Expression, elapsed: Floats) -> dict[str, Column]:
        rows = {c.name: get_column(self.data, c.name) for c in expression.columns.values()}
        return rows | {name: rows[name] + elapsed for name in self._timescales_of(expression)}


def _time_quantiles(start: Floats, end: Floats, lengths: Floats) -> Floats:
    """Quantiles of a value over person-time, taking it to move evenly along each record."""
    start = np.where(np.isfinite(start), start, end)
    known = np.isfinite(start) & np.isfinite(end)
    low, high = np.minimum(start, end)[known], np.maximum(start, end)[known]
    if not len(low) or low.min() == high.max():
        return low
    width = np.maximum(high - low, 1e-7 * (high.max() - low.min()))
    density = lengths[known] / width
    edges = np.concatenate([low, low + width])
    order = np.argsort(edges)
    level = np.maximum(np.cumsum(np.concatenate([density, -density])[order])[:-1], 0)
    time = np.append(0.0, np.cumsum(level * np.diff(edges[order])))
    quantiles = np.interp(np.linspace(0, time[-1], _QUANTILES), time, edges[order])
    quantiles[[0, -1]] = low.min(), high.max()
    return quantiles
