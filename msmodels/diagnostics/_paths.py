"""Observed sequences of states against those of simulated lives."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import betaincinv

from msmodels.diagnostics._twins import comparable_records, twins
from msmodels.empirical._paths import paths
from msmodels.lexis._lexis import Lexis
from msmodels.numerics._arrays import Floats, distinct
from msmodels.numerics.inference._intervals import level
from msmodels.numerics.parallel._chunks import Executor, Rng
from msmodels.prediction._model import MultiStateModel
from msmodels.reporting._groups import By, Groups, by_columns

_COLUMNS = ("path", "observed", "expected", "estimate", "lower", "upper")


def check_paths(
    model: MultiStateModel,
    lex: Lexis,
    by: By = None,
    *,
    horizon: ArrayLike | str | None = None,
    n: int = 20,
    ci: float = 0.95,
    rng: Rng = None,
    executor: Executor | None = None,
) -> pd.DataFrame:
    """Compare how often each sequence of states is observed with how often the model makes it.

    Each person is simulated ``n`` times from their first record, and watched for as long as they
    could have been: the censored until their exit, and the dead until they would have been
    censored.

    Parameters
    ----------
    model : MultiStateModel
    lex : Lexis
        The observed follow-up.
    by : str or list of str, optional
        Columns that group the persons, by their values at entry.
    horizon : float, str, array or Series by id, optional
        Each person's window where it is known: the time from entry to the end of observation,
        had they lived. A column or expression, such as ``"2010 - Per"``, is read at entry. By
        default the windows of the dead are drawn from the group's distribution of censoring.
    n : int
        Simulated lives for each person.
    ci : float
        The level of the limits. They allow for simulation noise, but not for the uncertainty
        of the model's parameters, and are on the wide side for common paths.
    rng : int or numpy.random.Generator, optional
    executor : concurrent.futures.Executor or dask.distributed.Client, optional

    Returns
    -------
    DataFrame
        The groups, ``path``, the ``observed`` and ``expected`` numbers of persons, and their
        ratio in ``estimate``, ``lower`` and ``upper``; the most often observed first.
        ``ms.plot.sequences`` draws it.

    Examples
    --------
    >>> import msmodels as ms
    >>> lex = ms.MultiStateModel({"Alive": {"Dead": 0.1}}).simulate("Alive", 5, n=500, rng=1)
    >>> too_low = ms.MultiStateModel({"Alive": {"Dead": 0.05}})
    >>> ms.check_paths(too_low, lex, rng=2).query("lower > 1").path.tolist()
    [('Alive', 'Dead')]
    """
    lex, ci = comparable_records(model, lex), level(ci)
    names = by_columns(by, lex.data.columns, _COLUMNS)
    real = paths(lex, names)
    simulated = paths(twins(model, lex, names, horizon, n, rng, executor), names)
    both = pd.concat([part[[*names, "path", "count"]] for part in (real, simulated)])
    group = Groups.of(both, names)[1]
    row, first = distinct([group, both["path"]], len(both))
    counts, is_real = both["count"].to_numpy(), np.arange(len(both)) < len(real)
    observed, made = np.bincount(row, counts * is_real), np.bincount(row, counts * ~is_real)
    estimate, lower, upper = n * _ratio_of_counts(observed, made, ci)
    table = both.iloc[first, :-1].assign(observed=observed.astype(np.int64), expected=made / n)
    table = table.assign(estimate=estimate, lower=lower, upper=upper)
    return table.take(np.lexsort([-made, -observed, group[first]])).reset_index(drop=True)


def _ratio_of_counts(first: np.ndarray, second: np.ndarray, ci: float) -> Floats:
    """The ratio of two Poisson means and its exact limits, from the first's share of the sum."""
    tail = (1 - ci) / 2
    lower = np.where(first > 0, betaincinv(np.maximum(first, 1), second + 1, tail), 0.0)
    upper = np.where(second > 0, betaincinv(first + 1, np.maximum(second, 1), 1 - tail), 1.0)
    shares = np.array([first / (first + second), lower, upper])
    with np.errstate(divide="ignore"):
        return shares / (1 - shares)
