"""Net survival by the estimators of Pohar Perme and Ederer II, in continuous time."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from msmodels._messages import name_ids, warn
from msmodels.empirical._increments import Increments, warn_if_sparse
from msmodels.empirical._standard import Standard, StandardSpec
from msmodels.errors import MsmodelsError
from msmodels.inputs._arguments import as_times, position
from msmodels.lexis._lexis import Lexis, checked
from msmodels.lexis.records._arrays import RecordArrays, Records
from msmodels.lexis.records._follow_up import FollowUp
from msmodels.numerics._arrays import Floats, Ints
from msmodels.numerics._ties import merge_ties, tolerance
from msmodels.numerics.inference._intervals import level, limits
from msmodels.relative._population_sums import block_edges, population_sums
from msmodels.reporting._groups import ESTIMATES, By, Groups, by_columns, members
from msmodels.timescales._declarations import read_timescale
from msmodels.transitions.forms._population import (
    Reference,
    as_rate_table,
    check_covers,
    check_reference,
    cumulative_rates,
    life_lines,
)
from msmodels.transitions.forms._rate_table import RateTable

METHODS = ("pohar-perme", "ederer2")
_COLUMNS = ("time", *ESTIMATES, "observed", "expected", "at_risk")
#: No life gathers such a cumulative rate: it is about 10 at the age of 110.
_IMPOSSIBLE = 100


def net_survival(
    lex: Lexis,
    reference: Reference,
    times: ArrayLike,
    timescale: str | None = None,
    method: str = "pohar-perme",
    by: By = None,
    standard: StandardSpec = None,
    ci: float = 0.95,
    *,
    to_state: Hashable | list[Hashable] | None = None,
) -> pd.DataFrame:
    """Estimate survival as it would be if the excess over a population's mortality acted alone.

    Parameters
    ----------
    lex : Lexis
        The follow-up. It need not be split.
    reference : RateTable or DataFrame
        The population's mortality, as in :func:`smr`.
    times : array_like
        When to report. They do not affect the estimate.
    timescale : str, optional
        The clock. By default, time since each person's entry. With late entry, as in a period
        analysis by ``lex.window(Per=...)``, name the time since diagnosis: the weights of Pohar
        Perme then count from its 0.
    method : {"pohar-perme", "ederer2"}
        Pohar Perme weights each person by the inverse of their expected survival. Ederer II does
        not: it varies less, but is biased where the excess differs with age.
    by : str or list of str, optional
        Columns that group the records.
    standard : (str, dict), optional
        A column, and a weight for each of its levels: the curves within the levels are averaged.
    ci : float
        The level of the limits, which are symmetric on the log scale.
    to_state : label or list of labels, optional
        The states that stand for death. By default, all absorbing states.

    Returns
    -------
    DataFrame
        Indexed by group and time: ``estimate``, which may exceed 1, ``se``, ``lower``, ``upper``,
        the ``observed`` (Kaplan-Meier) and ``expected`` (Ederer II) survival, and the number
        ``at_risk``. Estimates are missing once nobody is at risk.

    Examples
    --------
    >>> import pandas as pd, msmodels as ms
    >>> people = pd.DataFrame({"years": [1, 3, 4, 4], "end": ["Dead", "Dead", "Ill", "Ill"]})
    >>> lex = ms.Lexis(people, {"Age": 70}, duration="years", entry_state="Ill", exit_state="end")
    >>> population = pd.DataFrame({"Age": [70], "rate": [0.05]})
    >>> ms.net_survival(lex, population, [2, 4])[["estimate", "observed", "expected"]].round(3)
          estimate  observed  expected
    time
    2.0      0.829      0.75     0.905
    4.0      0.611      0.50     0.819
    """
    ci, timescale = level(ci), read_timescale(timescale)
    weighted = position("method", method, METHODS) == 0
    follow_up = checked(lex)._unstacked()._records
    records = Records.of(follow_up, timescale).at_risk_of(to_state)
    at = as_times(times, known=[records.start.min(), records.end.max()])
    if timescale is None:
        _warn_of_entry_at_a_window(follow_up, records)
    weights = None if standard is None else Standard.read(standard)
    within = [] if weights is None else [weights.column]
    names = [n for n in by_columns(by, follow_up.data.columns, _COLUMNS) if n not in within]
    cells, cell = Groups.of(follow_up.data, [*names, *within], rows=records.row)
    groups, group = Groups.of(cells.keys, names)
    share = np.ones(len(cells))
    if weights is not None:
        share = weights.shares(cells.keys[weights.column], groups, group)

    needed = (records.start <= max(at[-1], records.start.min()) + tolerance(at[-1])) & (
        share[cell] > 0
    )
    records, cell = _until(records.take(needed), at[-1]), cell[needed]
    table = as_rate_table(reference, follow_up)
    check_reference(table, reference, _shortened(follow_up, records), records.row)
    cohort = _Cohort.of(table, follow_up, records, timescale, weighted)
    totals, sparse = np.zeros((5, len(groups), len(at))), []
    for number, rows in enumerate(members(cell, len(cells))):
        if share[number]:
            one, w = cohort.take(rows), share[number]
            totals[:, group[number]] += np.c_[[w, w**2, w, w, 1]] * one.curves(at, weighted)
            sparse += [text + cells.place(number) for text in one.sparse(records.start.min())]
    warn_if_sparse(sparse, "Net survival is unreliable from there on: use larger groups.")
    estimate, variance, observed, expected, at_risk = totals.reshape(5, -1)
    se = np.sqrt(variance)
    values = (estimate, se, *limits(estimate, se, ci, "log"), observed, expected)
    result = pd.DataFrame(
        dict(zip(_COLUMNS[1:], (*values, at_risk.astype(np.int64)), strict=True)),
        groups.index(pd.Index(at, name="time")),
    )
    result.attrs["timescale"] = timescale
    return result


def _until(records: Records, last: float) -> Records:
    """Censored after the last time: the table need not reach further."""
    beyond = records.end > last + tolerance(last)
    end = np.where(beyond, np.maximum(last, records.start), records.end)
    return replace(records, end=end, duration=end - records.start, event=records.event & ~beyond)


def _shortened(follow_up: FollowUp, records: Records) -> FollowUp:
    duration = np.zeros(len(follow_up))
    duration[records.row] = records.duration
    return follow_up.with_data(follow_up.data.assign(lex_dur=duration), person=follow_up.persons())


def _warn_of_entry_at_a_window(follow_up: FollowUp, records: Records) -> None:
    """Time since entry would silently restart for those whom a window lets in late."""
    rows = records.row[records.firsts()]
    for clock in sorted(follow_up.layout.durations):
        start = follow_up.data[clock].to_numpy()[rows]
        if not follow_up.layout.timescales[clock] and np.ptp(start) > tolerance(start).max():
            warn(
                f"Some persons enter late on {clock!r}, at up to {start.max():g}, but time is "
                f"counted from each one's entry. For a period analysis, pass timescale={clock!r}."
            )


@dataclass(frozen=True, eq=False)
class _Cohort:
    """Records with the population's cumulative rate H along them."""

    table: RateTable
    records: Records
    lines: RecordArrays
    at_start: Floats
    at_end: Floats
    highest_rate: float

    @classmethod
    def of(
        cls,
        table: RateTable,
        follow_up: FollowUp,
        records: Records,
        timescale: str | None,
        weighted: bool,
    ) -> "_Cohort":
        lines = replace(life_lines(table, follow_up, records.row), duration=records.duration)
        own, highest = cumulative_rates(table, lines)
        at_end = own
        if weighted:
            # Age and calendar time have no 0 at which all were alive.
            origin = records.start.min(initial=np.inf if timescale in table.timescales else 0)
            shift = records.start - follow_up.elapsed()[records.row]
            fresh = records.firsts() | (np.abs(shift - np.roll(shift, 1)) > 4 * tolerance(shift))
            gap = records.start - np.where(fresh, origin, np.roll(records.end, 1))
            steps = own + _before_entry(table, lines, gap)
            at_end = pd.Series(steps).groupby(np.cumsum(fresh)).cumsum().to_numpy()
        if (wrong := at_end > _IMPOSSIBLE).any():
            raise MsmodelsError(
                f"The reference rates add up to {at_end.max():,.0f} deaths in one life "
                f"({name_ids(follow_up.data['lex_id'].iloc[records.row[wrong]])}). They must be "
                "per unit of the clocks' time: for rates per 1,000, use "
                "ms.hazards.RateTable(..., per=1000)."
            )
        return cls(table, records, lines, at_end - own, at_end, highest)

    def take(self, rows: Ints) -> "_Cohort":
        records, lines = self.records.take(rows), self.lines.take(rows)
        ends = self.at_start[rows], self.at_end[rows]
        return _Cohort(self.table, records, lines, *ends, self.highest_rate)

    def curves(self, times: Floats, weighted: bool) -> Floats:
        """Net survival, its variance, observed and expected survival, and the number at risk."""
        records, size = self.records, len(self.records)
        result = np.repeat(np.c_[[np.nan] * 4 + [0]], len(times), axis=1)
        if not size:
            return result
        edges = block_edges(records.start.min(), records.end.max(), self.highest_rate)
        grid, place = merge_ties(np.concatenate([records.start, records.end, times, edges]))
        first, stop, at, blocks = np.split(place, np.cumsum([size, size, len(times)]))
        total, weight = population_sums(
            self.table, self.lines, self.at_start, grid, first, stop, blocks, self.highest_rate
        )

        def tally(where: Ints, values: ArrayLike | None = None) -> Floats:
            return np.bincount(where, values, len(grid)).astype(float)

        def after(before: Floats, entering: Floats, leaving: Floats) -> Floats:
            """A sum over the risk set just after the time before each."""
            return np.roll(before + tally(first, entering) - tally(stop, leaving), 1)

        present = np.cumsum(tally(first) - tally(stop))
        count = np.roll(present, 1)
        # The risk set is fixed between two times of the grid, so the integrals are exact.
        expected = (total - after(total, self.at_start, self.at_end)) / np.maximum(count, 1)
        expected[count == 0] = 0
        own, population = np.ones(size), expected
        if weighted:
            own, weight = np.exp(self.at_end), np.where(count > 0, weight, 0)
            earlier = after(weight, np.exp(self.at_start), own)
            population = np.log(np.maximum(weight, 1) / np.maximum(earlier, 1)) * (count > 0)
        # A death in a record shorter than a tie is at risk then.
        instant = records.event & (first == stop)
        at_risk = count + tally(stop, instant)
        risk = np.maximum(weight + tally(stop, own * instant) if weighted else at_risk, 1)
        deaths = tally(stop, records.event)
        hazard = np.minimum(tally(stop, own * records.event) / risk, 1)
        hazard[(deaths == at_risk) & (deaths > 0)] = 1
        net = np.cumprod(1 - hazard) * np.exp(np.cumsum(population))
        variance = net**2 * np.cumsum(tally(stop, own**2 * records.event) / risk**2)
        observed = np.cumprod(1 - deaths / np.maximum(at_risk, 1))
        begin = first.min()
        end = begin + np.argmax(present[begin:] == 0) if (stop > first).any() else begin
        known = (at >= begin) & (at <= end)
        curves = np.array([net, variance, observed, np.exp(-np.cumsum(expected))])
        result[:4, known] = curves[:, at[known]]
        at_risk[begin] = np.count_nonzero(first == begin)
        result[4] = at_risk[at]
        return result

    def sparse(self, origin: float) -> list[str]:
        """Descriptions of empty and tiny risk sets, with the living states taken as one."""
        records = self.records
        if not len(records) or (records.start == origin).all():
            return []
        low, high = records.start.min(), records.end.max()
        none = np.zeros(len(records), dtype=np.intp)
        alive = replace(records, states=["alive"], is_absorbing=(False,), origin=none, target=none)
        # Where entry is staggered, some group is always a little later than another.
        span = (origin if low - origin > 0.05 * (high - origin) else low, high)
        found = Increments.of(alive, np.ones(len(records))).sparse_risk_sets(span, None)
        return [text.replace(" in 'alive'", "") for text in found]


def _before_entry(table: RateTable, lines: RecordArrays, gap: Floats) -> Floats:
    """The cumulative rate over the time before each record in which its person was not followed."""
    total, rows = np.zeros(len(gap)), np.flatnonzero(gap > 4 * tolerance(gap))
    if len(rows):
        unseen = replace(lines.take(rows), columns=lines.at(rows, -gap[rows]), duration=gap[rows])
        try:
            check_covers(table, unseen)
        except MsmodelsError as error:
            raise MsmodelsError(
                "The weights of Pohar Perme need the population's rates from the start of the "
                f"clock, also before a late entry; those of method='ederer2' do not. {error}"
            ) from None
        total[rows] = cumulative_rates(table, unseen)[0]
    return total
