"""A population's rates in a Poisson fit: as a factor of the rate, or as a background to add to.

The table is known, so it enters the likelihood through the records. As a factor it is their
offset. As a background it matters only at the events, and in a constant.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from msmodels._messages import counted
from msmodels.errors import MsmodelsError
from msmodels.inputs._columns import Data, as_covariate, get_column
from msmodels.lexis.records._follow_up import FollowUp
from msmodels.lexis.records._frame import lasts
from msmodels.numerics._arrays import Floats
from msmodels.numerics._ties import INSTANT, just_before
from msmodels.numerics.inference._draws import Estimate
from msmodels.regression.base._fitted import Fitted
from msmodels.regression.base._sample import Sample, WeightedRecords
from msmodels.regression.poisson._fitted import PoissonFit
from msmodels.transitions._parts import Frame, Part, multiply
from msmodels.transitions._transition import Place
from msmodels.transitions.forms._population import (
    as_rate_table,
    check_reference,
    constant_pieces,
    cumulative_rates,
    warn_of_unit,
)
from msmodels.transitions.forms._rate_table import RateTable

#: Stands for a rate of 0, whose log would be infinite.
_NO_RATE = 1e-100
_FOR_UNIT = 200


@dataclass(frozen=True, eq=False, kw_only=True)
class PopulationRecords(WeightedRecords):
    #: What each adds to the log-likelihood whatever the coefficients, before its weight.
    known_llf: Floats
    #: A background's rate at each one's event. ``known_llf`` is then minus its integral.
    background: Floats | None = None


@dataclass(frozen=True, eq=False)
class Population:
    table: RateTable
    #: Whether the table is a background, and not a factor.
    additive: bool

    @classmethod
    def read(
        cls, records: FollowUp, offset: Any, background: Any, link: str
    ) -> "Population | None":
        """From the arguments of ``ms.poisson``."""
        if background is None and not is_table(offset):
            return None
        if background is not None and is_table(offset):
            raise MsmodelsError(
                "Give the population's rates as offset= or as background=, not both."
            )
        if link != "log":
            raise MsmodelsError(
                "A table of rates needs the log link. For a rate that adds to the population's, "
                "give the table as background=."
            )
        given = offset if background is None else background
        return cls(as_rate_table(given, records), background is not None)

    @property
    def columns(self) -> list[str]:
        return [*self.table.timescales, *self.table.by]

    def check(self, sample: Sample, given: Any) -> None:
        """Refuse records that the table does not suit."""
        origins = [origin for origin, _ in sample.transitions]
        repeated = sample.stacked and len(set(origins)) < len(origins)
        if self.additive and repeated and "lex_target" not in self.table.by:
            raise MsmodelsError(
                "The background would be added once for each destination of the stacked records. "
                "Fit the Lexis from before .stack(), or give the table a column 'lex_target'."
            )
        data = sample.data.assign(lex_event=sample.event, lex_dur=sample.elapsed)
        records = FollowUp(data, sample.layout, None, sample.persons)
        check_reference(self.table, given, records, np.arange(sample.size))
        lines = replace(sample.arrays(self.columns, False), timescales=sample.starts.timescales)
        if not self.additive and (zero := sample.event & (self._at_ends(lines) == 0)).any():
            raise MsmodelsError(
                f"The population's rate is 0 at {counted(zero.sum(), 'event')} (ids "
                f"{sample.ids(zero)}), so no multiple of it can explain them. Give the table "
                "wider bands there, or leave those ages out with lex.window."
            )
        few = lines.thinned(_FOR_UNIT, _FOR_UNIT)
        expected = few.weights @ cumulative_rates(self.table, self._own(few))[0] / sample.unit
        warn_of_unit(round(sample.counts.sum()), float(expected), sample.totals().persons)

    def rates(self, rows: Data, size: int) -> Floats:
        columns = {name: as_covariate(pd.Series(get_column(rows, name))) for name in self.columns}
        return self.table._lookup.values(Frame(columns, size))[:, 0]

    def attach(
        self,
        chunk: WeightedRecords | Callable[[], WeightedRecords],
        timescales: Collection[str],
        moving: bool,
    ) -> PopulationRecords:
        """The records with the table's part. ``moving`` says that terms change within them."""
        records = chunk() if callable(chunk) else chunk
        lines = replace(records, timescales=timescales)
        at_end = self._at_ends(lines)
        if self.additive:
            expected = cumulative_rates(self.table, self._own(lines))[0]
            return PopulationRecords(**vars(records), known_llf=-expected, background=at_end)
        if self.cuts(moving) and len(records):
            records, rate, at_end = self._cut(lines, at_end)
        else:
            mean = cumulative_rates(self.table, self._own(lines))[0]
            rate = np.divide(mean, lines.duration, out=at_end.copy(), where=lines.duration > 0)
        offset, at_end = (np.log(np.maximum(x, _NO_RATE)) for x in (rate, at_end))
        known = records.event * (at_end - offset)
        return PopulationRecords(**vars(replace(records, offset=offset)), known_llf=known)

    def cuts(self, moving: bool) -> bool:
        """Whether records must be cut where the table steps, so that they become many more."""
        return moving and not self.additive

    def _own(self, lines: WeightedRecords) -> WeightedRecords:
        return replace(lines, columns={name: lines.columns[name] for name in self.columns})

    def _at_ends(self, lines: WeightedRecords) -> Floats:
        """The rate at each event; one on a break belongs to the time before it. Elsewhere 0."""
        rates, rows = np.zeros(len(lines)), np.flatnonzero(lines.event)
        ends = lines.at(rows, just_before(lines.duration[rows]), self.columns)
        rates[rows] = self.rates(ends, len(rows))
        return rates

    def _cut(
        self, lines: WeightedRecords, at_end: Floats
    ) -> tuple[WeightedRecords, Floats, Floats]:
        found = constant_pieces(self.table, self._own(lines))
        parts = ((pieces.line, pieces.left, rate) for pieces, rate in found)
        line, left, rate = map(np.concatenate, zip(*parts, strict=True))
        # A last piece that only rounding makes would put the event beyond a step of a term.
        kept = (left == 0) | (lines.duration[line] - left > 2 * INSTANT)
        line, left, rate = line[kept], left[kept], rate[kept]
        final = lasts(line)
        pieces = WeightedRecords(
            duration=np.where(final, lines.duration[line], np.roll(left, -1)) - left,
            event=lines.event[line] & final,
            person=lines.person[line],
            columns=lines.at(line, left),
            weights=lines.weights[line],
        )
        return pieces, rate, at_end[line]

    def same_as(self, other: "Population") -> bool:
        def cells(table: RateTable) -> pd.Series:
            keys = sorted([*table.timescales, *table.by])
            rates = table.frame.astype(dict.fromkeys(keys, object)).set_index(keys)
            return rates[table.rate_column] / table.per

        if self.additive != other.additive or set(self.columns) != set(other.columns):
            return False
        ours, theirs = cells(self.table), cells(other.table)
        return len(ours) == len(theirs) and np.allclose(ours, theirs.reindex(ours.index), 1e-9, 0)


def is_table(offset: object) -> bool:
    return isinstance(offset, RateTable | Mapping) or hasattr(offset, "columns")


@dataclass(frozen=True, eq=False, kw_only=True)
class PopulationFit(PoissonFit):
    """The terms give the ratio to a population's rate, or the excess over it."""

    population: Population

    def terms_alone(self) -> PoissonFit:
        """It keeps the key, so that its parameters are drawn with the whole fit's."""
        return PoissonFit(**{field.name: getattr(self, field.name) for field in fields(PoissonFit)})

    def parts(self, estimate: Estimate, place: Place) -> list[Part]:
        (terms,), (table,) = super().parts(estimate, place), self.population.table._parts(place)
        return [table, terms] if self.population.additive else [multiply(table, terms)]

    @property
    def form(self) -> str:
        return f"{'an excess over' if self.population.additive else 'a ratio to'} population rates"

    @property
    def is_exponential(self) -> bool:
        return False

    def why_not_special_case(self, small: Fitted) -> str | None:
        if reason := super().why_not_special_case(small):
            return reason
        assert isinstance(small, PopulationFit)
        same = self.population.same_as(small.population)
        return None if same else "their tables of population rates differ"

    @property
    def effect_label(self) -> str:
        return "Excess rate ratio" if self.population.additive else "Ratio of SMRs"

    @property
    def columns(self) -> frozenset[str]:
        return super().columns.union(self.population.columns)
