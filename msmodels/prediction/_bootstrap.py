"""Intervals for any analysis, by resampling persons or clusters of them."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from msmodels._messages import collected_warnings, some, warn
from msmodels.errors import MsmodelsError
from msmodels.lexis._lexis import Lexis, checked
from msmodels.lexis.records._frame import firsts
from msmodels.lexis.records._persons import copies, person_sets
from msmodels.numerics._arrays import Floats, Ints, expand
from msmodels.numerics.inference._intervals import level
from msmodels.numerics.inference._percentiles import spread
from msmodels.numerics.parallel._chunks import Executor, Rng, map_chunks, root_seed, stream
from msmodels.prediction._predict import check_draws
from msmodels.reporting._groups import By

Statistic: TypeAlias = pd.Series | pd.DataFrame | ArrayLike
Resampler: TypeAlias = Callable[[np.random.Generator], Lexis]


def bootstrap(
    lex: Lexis,
    statistic: Callable[[Lexis], Statistic],
    draws: int = 200,
    ci: float = 0.95,
    rng: Rng = None,
    executor: Executor | None = None,
    *,
    cluster: By = None,
    strata: By = None,
) -> pd.DataFrame:
    """Standard errors and percentile intervals for any statistic, by resampling persons.

    Parameters
    ----------
    lex : Lexis
    statistic : callable
        Maps a `Lexis` to a Series, a frame, an array or a number. Values are matched by label.
    draws : int
        The number of resamples.
    ci : float
        The level of the intervals.
    rng : int or numpy.random.Generator, optional
        The same seed gives the same result on any executor.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Where to run; by default here, one resample after another.
    cluster : str or list of str, optional
        Columns that identify clusters of persons, such as families or centres, to be drawn whole.
        The statistic's records get a column ``lex_cluster``, which tells copies of one apart.
    strata : str or list of str, optional
        Columns within whose values to draw, so that each stratum keeps its number of persons or
        clusters. With either option, each resample first leaves one of each stratum out at
        random. Without that, n clusters would give only (n - 1) / n of the variance.

    Returns
    -------
    DataFrame
        The columns ``estimate``, ``se``, ``lower`` and ``upper``, with a row for each value. The
        columns of a frame, unless ``estimate`` is the only one, become the last level of the index.
        Resamples that msmodels refuses to analyse, or that lack a value, are left out with a
        warning that counts them.

    Examples
    --------
    >>> import pandas as pd, msmodels as ms
    >>> people = pd.DataFrame({"years": range(1, 41), "end": ["Dead", "Well"] * 20})
    >>> lex = ms.Lexis(people, {"t": 0}, {"t": "years"}, entry_state="Well", exit_state="end")
    >>> rate = ms.bootstrap(lex, lambda x: x.data.lex_event.sum() / x.data.lex_dur.sum(), rng=1)
    >>> print(list(rate.columns), rate.estimate.round(4).item())
    ['estimate', 'se', 'lower', 'upper'] 0.0244
    """
    checked(lex)
    check_draws(draws)
    ci, seed = level(ci), root_seed(rng)
    if not callable(statistic):
        raise MsmodelsError(f"statistic must be a function of a Lexis, not {statistic!r}.")
    resample: Resampler = lex.resample
    if cluster is not None or strata is not None:
        design = _Design.of(lex, cluster, strata)
        lex, resample = design.lex, design.resample
    estimate = _as_series(statistic(lex))
    work = partial(_resample, resample, statistic, estimate.index, seed)
    answers = list(map_chunks(work, range(draws), executor, label="Resampling"))
    values = np.array([resampled for resampled, _, _ in answers])
    _report(values, estimate, Counter(error for _, error, _ in answers if error))
    if warnings := [warning for _, _, warning in answers if warning]:
        warn(f"{len(warnings):,} of {draws:,} resamples gave warnings, such as: {warnings[0]}")
    table = pd.DataFrame(np.nan, estimate.index, ["estimate", "se", "lower", "upper"])
    table["estimate"] = estimate.to_numpy()
    patterns, pattern = np.unique(~np.isnan(values), axis=1, return_inverse=True)
    for number, known in enumerate(patterns.T):
        if known.sum() > 1:
            alike = np.flatnonzero(pattern.ravel() == number)
            table.iloc[alike, 1:] = np.column_stack([*spread(values[known][:, alike], ci).values()])
    return table


@dataclass(frozen=True)
class _Design:
    """The sampling units, persons or clusters, numbered in order of stratum."""

    lex: Lexis
    clustered: bool
    #: The persons in order of unit, how many each unit has, and how many units each stratum has.
    persons: Ints
    sizes: Ints
    units: Ints

    @classmethod
    def of(cls, lex: Lexis, cluster: By, strata: By) -> "_Design":
        records = lex._records
        groups, stratum = person_sets(records, strata, "strata")
        unit = np.arange(len(stratum))
        if cluster is not None:
            clusters, unit = person_sets(records, cluster, "cluster")
            home = np.zeros(len(clusters), dtype=np.intp)
            home[unit] = stratum
            if (crossing := unit[home[unit] != stratum]).size:
                raise MsmodelsError(
                    f"The cluster{clusters.place(crossing[0])} lies in more than one stratum. If "
                    "clusters are numbered anew in each, say "
                    f"cluster={list(dict.fromkeys(groups.names + clusters.names))}. If they do "
                    "cross the strata, leave strata out."
                )
            lex = lex._of(records.with_data(lex.data.assign(lex_cluster=unit[records.persons()])))
        persons = np.lexsort([unit, stratum])
        heads = np.flatnonzero(firsts(unit[persons]))
        units = np.bincount(stratum[persons[heads]])
        if units.min() < 2:
            raise MsmodelsError(
                f"There is only one {'person' if cluster is None else 'cluster'}"
                f"{groups.place(int(units.argmin()))}, which shows no variation to resample. "
                "Pool such a stratum with a similar one, or use smaller clusters."
            )
        return cls(lex, cluster is not None, persons, np.diff(heads, append=len(unit)), units)

    def resample(self, rng: np.random.Generator) -> Lexis:
        """In each stratum, n draws from n - 1 of its n units, so a mean's variance is unbiased."""
        stratum, first = expand(self.units)[0], np.cumsum(self.units) - self.units
        left_out, drawn = rng.integers(self.units)[stratum], rng.integers(self.units[stratum] - 1)
        drawn += first[stratum] + (drawn >= left_out)
        copy, rank = expand(self.sizes[drawn])
        persons = self.persons[(np.cumsum(self.sizes) - self.sizes)[drawn][copy] + rank]
        records = copies(self.lex._records, persons)
        if self.clustered:
            records = records.with_data(records.data.assign(lex_cluster=copy[records.persons()]))
        return self.lex._of(records)


def _resample(
    resample: Resampler,
    statistic: Callable[[Lexis], Statistic],
    index: pd.Index,
    seed: int,
    draw: int,
) -> tuple[Floats, str | None, str | None]:
    """One resample's values (NaN if it is refused), the error, and its first warning."""
    try:
        with collected_warnings() as warnings:
            values = statistic(resample(stream(seed, draw)))
    except MsmodelsError as error:
        return np.full(len(index), np.nan), str(error), None
    warning = str(warnings[0]) if warnings else None
    return _as_series(values).reindex(index).to_numpy(), None, warning


def _as_series(result: Statistic) -> pd.Series:
    if not isinstance(result, pd.Series | pd.DataFrame):
        result = pd.DataFrame(result) if np.ndim(result) == 2 else pd.Series(result)
    if isinstance(result, pd.DataFrame) and list(result.columns) == ["estimate"]:
        result = result["estimate"]
    if isinstance(result, pd.DataFrame):
        row, column = np.divmod(np.arange(result.size), max(1, result.shape[1]))
        axes = [(result.index, row), (result.columns, column)]
        levels = [x.get_level_values(i).take(at) for x, at in axes for i in range(x.nlevels)]
        result = pd.Series(result.to_numpy().ravel(), pd.MultiIndex.from_arrays(levels))
    try:
        values = result.to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError):
        values = np.empty(0)
    if not len(values):
        raise MsmodelsError(
            "statistic must return numbers: a Series, a frame, an array or one number. Move labels "
            "into the index, and from a result take a table such as .prob or .params."
        )
    if not result.index.is_unique:
        twice = result.index[result.index.duplicated()]
        raise MsmodelsError(f"statistic must label each value once, but repeats {some(twice)}.")
    return pd.Series(values, result.index)


def _report(values: Floats, estimate: pd.Series, errors: Counter[str]) -> None:
    failed = errors.total()
    if failed:
        message = (
            f"{failed:,} of {len(values):,} resamples could not be analysed, most often because: "
            f"{errors.most_common(1)[0][0]}"
        )
        if failed > len(values) / 2:
            raise MsmodelsError(message)
        warn(f"{message} They are left out, which may make the intervals too narrow.")
    lacking = (np.isnan(values).sum(axis=0) - failed) * estimate.notna().to_numpy()
    if lacking.any():
        warn(
            f"Up to {lacking.max():,} of {len(values):,} resamples have no value for "
            f"{some(estimate.index[lacking > 0])}. Those intervals rest on the other resamples."
        )
