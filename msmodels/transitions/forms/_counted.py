"""A table of rates that were estimated from counts, each with its own Poisson error."""

import uuid
from functools import cached_property

import numpy as np

from msmodels.numerics._arrays import Floats, Ints
from msmodels.numerics.inference._draws import Draws, Estimate
from msmodels.transitions._parts import Frame, Multiplier, Part
from msmodels.transitions._transition import BuiltInTransition, Place
from msmodels.transitions.forms._rate_table import RateTable

#: Covariances are held in full, so more cells with events than this count as known.
MOST_CELLS = 4000


class CountedRates(BuiltInTransition):
    """``events`` are those behind each row of the table. A log rate has the variance 1 / events."""

    def __init__(self, table: RateTable, events: Floats, key: str | None = None) -> None:
        self.table, self.events, self.key = table, events, key or uuid.uuid4().hex
        self.timescales = table.timescales
        self._multiplier = _Cells(table, events, self.key)

    def _parts(self, place: Place) -> list[Part]:
        return [Part((self._multiplier,))]

    def __repr__(self) -> str:
        return f"{self.table!r} from {self.events.sum():,.0f} events"


class _Independent(Estimate):
    @cached_property
    def root(self) -> Floats:
        return super().root if self.cov is None else np.diag(np.sqrt(np.diag(self.cov)))


class _Cells(Multiplier):
    """The parameters are the logs of the rates that have events, less their estimates."""

    estimate: Estimate

    def __init__(self, table: RateTable, events: Floats, key: str) -> None:
        rows = table.frame.assign(**{table.rate_column: np.arange(len(events))})
        self._rows = RateTable(rows, table.timescales, table.by, table.rate_column)._lookup
        self.dependence = self._rows.dependence
        # The last place is for a row with a missing value.
        self._rates = np.append(table.frame[table.rate_column] / table.per, np.nan)
        self._param = np.append(np.where(events > 0, np.cumsum(events > 0) - 1, -1), -1)
        variance = 1 / events[events > 0]
        cov = np.diag(variance) if len(variance) <= MOST_CELLS else None
        self.estimate = _Independent(key, np.zeros(len(variance)), cov)

    def _row(self, frame: Frame) -> Ints:
        return np.fmax(self._rows.values(frame)[:, 0], -1).astype(np.intp)

    def values(self, frame: Frame, draws: Draws | None = None) -> Floats:
        row = self._row(frame)
        if draws is None:
            return self._rates[row, None]
        changes = np.pad(draws.of(self.estimate), ((0, 1), (0, 0)))
        return self._rates[row, None] * np.exp(changes[self._param[row]])

    def log_slopes(self, frame: Frame) -> tuple[Ints, Floats]:
        param = self._param[self._row(frame)]
        places = np.unique(param[param >= 0])
        return places, (param[:, None] == places).astype(float)
