"""Events, person-time and rates by transition, group and band.

The work is in two steps so that it can run by partition: :func:`tally` sums any set of persons,
and :func:`rate_table` adds tallies up and labels them.
"""

from collections.abc import Iterable, Iterator, Mapping
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from msmodels.empirical._bands import Banding, Bands, chunks, fixed_values, read_bands, split_rows
from msmodels.empirical._increments import weighted
from msmodels.empirical._standard import Standard, StandardSpec, standardised_rates
from msmodels.errors import MsmodelsError
from msmodels.inputs._arguments import as_number
from msmodels.lexis._lexis import Lexis, checked
from msmodels.lexis.records._arrays import Records
from msmodels.lexis.records._birthdays import completed_ends
from msmodels.numerics._arrays import Floats, Ints, distinct
from msmodels.numerics.inference._intervals import level, limits, poisson_limits
from msmodels.reporting._groups import By, Groups, add_up, by_columns, labels

COLUMNS = ("from_state", "to_state", "events", "exposure", "estimate", "lower", "upper")
#: What a tally adds up. With weights w, and a person's weighted events d and time y in a cell, also
#: the sums of d * d, d * y, y * y and w * y, and the number of persons.
_BY_DESTINATION = ("events", "lex_dd", "lex_dy")
_SUMS = (*_BY_DESTINATION, "exposure", "lex_yy", "lex_wy", "lex_n")
_WEIGHTED_AT_ONCE = 100_000


def rates(
    lex: Lexis,
    bands: Bands = None,
    by: By = None,
    per: float = 1,
    closed: str = "right",
    *,
    weights: str | ArrayLike | None = None,
    standard: StandardSpec = None,
    ci: float = 0.95,
) -> pd.DataFrame:
    """Tabulate events, person-time and rates by transition, group and band.

    Parameters
    ----------
    lex : Lexis
        The follow-up. It need not be split.
    bands : mapping, optional
        Breaks, or one number for a width, by clock. A key may also be a column or an expression
        that is fixed for each record: "Per - Age" gives birth cohorts and, beside both clocks,
        Lexis triangles. Follow-up beyond the breaks gets an open-ended band.
    by : str or list of str, optional
        Columns that group the records.
    per : float
        The person-time that the rates refer to, such as 1000.
    closed : {"right", "left"}
        Whether an event exactly on a break belongs to the band before it, as in Epi, or after
        it, as with completed ages.
    weights : str or array_like, optional
        Sampling weights: a column, an expression or one for each record. Events and exposure are
        then weighted sums. The result gains ``se``, from the infinitesimal jackknife over persons,
        and its limits are symmetric on the log scale.
    standard : (str, dict), optional
        For directly standardised rates: a column or a key of ``bands``, and a weight for each of
        its levels. A band is named by its interval or lower end. The levels' rates are averaged,
        and their events and exposure added up. The result gains ``se``, which takes the levels as
        independent, and its limits are symmetric on the log scale.
    ci : float
        The level of the limits. By default they are the exact Poisson limits.

    Returns
    -------
    DataFrame
        ``from_state``, ``to_state``, the groups, the bands (as intervals), ``events``,
        ``exposure``, ``estimate``, ``lower`` and ``upper``. With one set of bands every band is
        listed; with several, the cells that have follow-up. A state that nobody leaves has a
        missing ``to_state``.

    Examples
    --------
    >>> import pandas as pd, msmodels as ms
    >>> people = pd.DataFrame({"years": [1, 3, 4, 4], "end": ["Dead", "Dead", "Well", "Well"]})
    >>> lex = ms.Lexis(people, {"t": 0}, {"t": "years"}, entry_state="Well", exit_state="end")
    >>> ms.rates(lex, bands={"t": 2}, per=100).round(1)
      from_state to_state           t  events  exposure  estimate  lower  upper
    0       Well     Dead  (0.0, 2.0]       1       7.0      14.3    0.4   79.6
    1       Well     Dead  (2.0, 4.0]       1       5.0      20.0    0.5  111.4
    """
    per, ci = as_number(per, "per", positive=True), level(ci)
    bandings = read_bands(bands, checked(lex, by_partition=True).timescales, closed)
    population = None if standard is None else Standard.read(standard)
    if population is not None and population.column not in (bands or ()):
        if population.column in lex.timescales:
            raise MsmodelsError(
                f"To standardise by the clock {population.column!r}, give its breaks in bands=."
            )
        by = [*by_columns(by, lex._prototypes.data.columns), population.column]
    work = partial(tally, bandings=bandings, by=by, weights=weights)
    tallies = lex._each(work, *(bands or ()), *([] if weights is None else [weights]))
    table = rate_table(tallies, bandings, per, ci)
    return table if population is None else standardised_rates(table, population, per, ci)


def tally(
    lex: Lexis, bandings: list[Banding], by: By, weights: ArrayLike | None = None
) -> pd.DataFrame:
    """Sums by states, groups and bands' lower ends. Exposure is in rows with no ``to_state``."""
    banded = [banding.name for banding in bandings]
    for name in set(banded) & set(COLUMNS):
        raise MsmodelsError(f"Cannot band {name!r}: the result uses that name. Rename the column.")
    names = by_columns(by, lex.data.columns, [*COLUMNS, *banded, *["se"] * (weights is not None)])
    groups, group = Groups.of(lex.data, names)
    fixed = {name: fixed_values(lex, name) for name in banded if name not in lex.timescales}
    parts: list[pd.DataFrame] = []
    records = Records.of(checked(lex)._records)
    if weights is None:
        for chunk in chunks(records.row):
            parts += _sums(lex, chunk, bandings, fixed, group)
    else:
        records, weight = weighted(lex, records, weights)
        for persons in records.chunks(_WEIGHTED_AT_ONCE):
            parts += _with_squares(*_sums(lex, persons.row, bandings, fixed, group, weight))
    table = pd.concat(parts, ignore_index=True)
    for name in ("from_state", "to_state"):
        table[name] = pd.Categorical.from_codes(table[name], labels(lex.states))
    keys = groups.keys.take(table.pop("lex_group")).reset_index(drop=True)
    table = pd.concat([table.iloc[:, :2], keys, table.iloc[:, 2:]], axis=1)
    named, sums = ([c for c in table if (c in _SUMS) == is_sum] for is_sum in (False, True))
    return add_up(table, named, sums)


def _sums(
    lex: Lexis,
    rows: Ints,
    bandings: list[Banding],
    fixed: Mapping[str, Floats],
    group: Ints,
    weight: Floats | None = None,
) -> Iterator[pd.DataFrame]:
    """The exposure of some records, then their events. With weights, each person's apart."""
    breaks = {}
    for banding in bandings:
        is_timescale = banding.name not in fixed
        start = (
            lex.data[banding.name].to_numpy()[rows] if is_timescale else fixed[banding.name][rows]
        )
        end = start + is_timescale * lex.data["lex_dur"].to_numpy()[rows]
        end += is_timescale * (banding.closed == "left") * 2 / 365.25  # to a birthday
        breaks[banding.name] = banding.breaks_for(np.append(start, end))
    pieces, source = split_rows(lex, rows, {k: v for k, v in breaks.items() if k not in fixed})
    for of_events in (False, True):
        kept = pieces["lex_event"].to_numpy() if of_events else pieces["lex_dur"].to_numpy() > 0
        length, row = pieces["lex_dur"].to_numpy()[kept], source[kept]
        origin, target = (pieces[k].cat.codes.to_numpy()[kept] for k in ("lex_state", "lex_next"))
        target = target if of_events else np.full_like(target, -1)
        keys = {"from_state": origin, "to_state": target, "lex_group": group[row]}
        for banding in bandings:
            name = banding.name
            start = fixed[name][row] if name in fixed else pieces[name].to_numpy()[kept]
            end = start + length if of_events and name not in fixed else None
            if end is not None and banding.closed == "left":
                end = completed_ends(pieces[kept], lex.timescales, name, breaks[name])
            keys[name] = banding.lower_ends(breaks[name], start, end)
        each = None
        if weight is not None:
            keys["lex_id"], each = lex._records.persons()[row], weight[row]
            length = length * each
        cell, first = distinct(keys.values(), len(row))
        sums = {
            "events": np.bincount(cell, each) * of_events,
            "exposure": np.bincount(cell, length) * float(not of_events),
        }
        if each is not None:
            sums["lex_wy"] = np.bincount(cell, length * each) * float(not of_events)
        yield pd.DataFrame({name: column[first] for name, column in keys.items()} | sums)


def _with_squares(exposure: pd.DataFrame, events: pd.DataFrame) -> Iterator[pd.DataFrame]:
    """Sums over persons, with the sums of squares and products that the variance needs."""
    keys = [name for name in exposure if name not in (*_SUMS, "to_state")]
    beside = events[keys].merge(exposure[[*keys, "exposure"]], how="left")["exposure"].fillna(0.0)
    for table, time in ((exposure, exposure["exposure"]), (events, beside)):
        squares = {
            "lex_dd": table["events"] ** 2,
            "lex_dy": table["events"] * time,
            "lex_yy": table["exposure"] ** 2,
            "lex_n": 1.0 * (table["exposure"] > 0),
        }
        named = [name for name in table if name not in (*_SUMS, "lex_id")]
        yield add_up(table.assign(**squares), named, _SUMS)


def rate_table(
    tallies: Iterable[pd.DataFrame], bandings: list[Banding], per: float, ci: float
) -> pd.DataFrame:
    """The result of :func:`rates` from the tallies of any partitions of the persons."""
    table = pd.concat(tallies, ignore_index=True)
    states = labels(table["from_state"].cat.categories)  # the same in every partition
    for name in ("from_state", "to_state"):
        table[name] = table[name].cat.codes.astype(np.intp)
    for banding in bandings:
        table[banding.name] = banding.labels(table[banding.name].to_numpy())
    keys = [name for name in table.columns[2:] if name not in _SUMS]
    if len(bandings) == 1:
        empty = _every_band(table, keys).assign(**{name: 0 for name in _SUMS if name in table})
        table = pd.concat([table, empty], ignore_index=True)
    cells, cell = Groups.of(table, ["from_state", *keys])
    # Column 0 stands for no destination, and is used by the states that nobody leaves.
    sums = {}
    for name in table.columns.intersection(_SUMS):
        sums[name] = np.zeros((len(cells), len(states) + 1), dtype=table[name].dtype)
        np.add.at(sums[name], (cell, table["to_state"].to_numpy() + 1), table[name].to_numpy())
    origin = cells.keys["from_state"].to_numpy()
    possible = np.zeros((len(states), len(states) + 1), dtype=bool)
    np.logical_or.at(possible, origin, sums["events"] > 0)
    possible[:, 0] = ~possible.any(axis=1)
    row, target = np.nonzero(possible[origin])
    order = np.lexsort([row, target, origin[row]])
    row, target = row[order], target[order]

    result = cells.keys.take(row).reset_index(drop=True)
    result["from_state"] = pd.Categorical.from_codes(origin[row], states)
    result.insert(1, "to_state", pd.Categorical.from_codes(target - 1, states))
    found = {k: v[row, target if k in _BY_DESTINATION else 0] for k, v in sums.items()}
    count, exposure = found["events"], found["exposure"].astype(float)
    if "lex_dd" in found:
        errors = _weighted_errors(found, ci)
    else:
        errors = dict(zip(("lower", "upper"), poisson_limits(count, ci), strict=True))
    scale = per / np.where(exposure > 0, exposure, np.nan)
    estimates = {name: values * scale for name, values in {"estimate": count, **errors}.items()}
    result = result.assign(events=count, exposure=exposure, **estimates)
    result.attrs["per"] = per
    return result


def _weighted_errors(sums: Mapping[str, Floats], ci: float) -> dict[str, Floats]:
    """The error and limits of each rate, times its exposure."""
    events, exposure = sums["events"], np.where(sums["exposure"] > 0, sums["exposure"], np.nan)
    rate = events / exposure
    variance = sums["lex_dd"] - 2 * rate * sums["lex_dy"] + rate**2 * sums["lex_yy"]
    # One person alone shows no spread.
    se = np.where((sums["lex_n"] > 1) | (events == 0), np.sqrt(variance.clip(0)), np.nan)
    lower, upper = limits(events, se, ci, "log")
    # With no events: the exact Poisson limit, in events of the person-time's mean weight.
    none = poisson_limits([0], ci)[1] * sums["lex_wy"] / exposure
    return {"se": se, "lower": lower, "upper": np.where(events > 0, upper, none)}


def _every_band(table: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """Empty rows for each band between the breaks, in each state and group that occurs."""
    blocks = Groups.of(table, ["from_state", *keys[:-1]])[0].keys
    kind = table[keys[-1]].dtype
    closed = np.flatnonzero(np.isfinite(kind.categories.length))
    empty = blocks.take(np.repeat(np.arange(len(blocks)), len(closed)))
    empty[keys[-1]] = pd.Categorical.from_codes(np.tile(closed, len(blocks)), dtype=kind)
    return empty.assign(to_state=-1)
