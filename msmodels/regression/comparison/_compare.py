"""Compare fits by their likelihoods."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from msmodels._messages import warn
from msmodels.errors import MsmodelsError
from msmodels.regression.base._summary import escape_latex
from msmodels.regression.comparison._comparable import Candidate, require_comparable
from msmodels.regression.comparison._nesting import why_not_nested


def compare(models: Mapping[Hashable, Any]) -> pd.DataFrame:
    """Log-likelihood, degrees of freedom, AIC and BIC of several models of the same records.

    Parameters
    ----------
    models : dict
        By name, a fit, or a list of fits that together make one model of several transitions.

    Returns
    -------
    pandas.DataFrame
        One row for each model: ``llf``, ``df`` (effective, for a penalised fit), ``aic``,
        ``bic`` (which counts events) and ``delta_aic``, the distance from the least AIC.
        Its ``to_latex`` and ``to_html`` keep the names as text.

    Raises
    ------
    MsmodelsError
        If the likelihoods are not comparable: other records or transitions, an exact fit with
        a split one, Cox with anything else, or Cox fits with different risk sets.

    Examples
    --------
    >>> import pandas as pd, msmodels as ms
    >>> data = pd.DataFrame({"t": [2, 3, 1, 3], "to": list("DHDD"), "group": list("aabb")})
    >>> lex = ms.Lexis(data, {"time": 0}, {"time": "t"}, entry_state="H", exit_state="to")
    >>> fits = {rhs: ms.poisson(rhs, lex).fit() for rhs in ["1", "group"]}
    >>> ms.compare(fits)[["llf", "df", "aic"]].round(2)
            llf  df    aic
    model
    1     -6.3    1  14.59
    group -6.0    2  15.99
    """
    if not isinstance(models, Mapping) or not models:
        raise MsmodelsError("compare takes a dict of models: {name: fit or list of fits}.")
    candidates = [Candidate.of(name, fits) for name, fits in models.items()]
    require_comparable(candidates)
    if candidates[0].weighted:
        warn(
            "These fits have sampling weights, so their AIC and BIC change with the scale of the "
            "weights. Take them as a rough guide, and test terms with wald_test_terms()."
        )
    table = _Table(
        [(model.llf, model.df) for model in candidates],
        index=pd.Index(list(models), name="model", tupleize_cols=False),
        columns=["llf", "df"],
    )
    table["aic"] = -2 * table["llf"] + 2 * table["df"]
    events = sum(fit.n_events for fit in candidates[0].fits)
    table["bic"] = -2 * table["llf"] + np.log(events) * table["df"]
    table["delta_aic"] = table["aic"] - table["aic"].min()
    return table


def lr_test(small: Any, large: Any) -> pd.Series:
    """The likelihood-ratio test of a model against a larger one that contains it.

    That it does is checked on the records, whatever the terms are called. Splines with
    different knots do not nest, so pass the same ``knots=`` to both models.

    Parameters
    ----------
    small, large : fit or list of fits
        A list is one model made of several transitions.

    Returns
    -------
    pandas.Series
        ``statistic``, ``df`` and ``pvalue``.

    Examples
    --------
    >>> import pandas as pd, msmodels as ms
    >>> data = pd.DataFrame({"t": [2, 3, 1, 3], "to": list("DHDD"), "group": list("aabb")})
    >>> lex = ms.Lexis(data, {"time": 0}, {"time": "t"}, entry_state="H", exit_state="to")
    >>> ms.lr_test(ms.poisson("1", lex).fit(), ms.poisson("group", lex).fit()).round(3)
    statistic    0.600
    df           1.000
    pvalue       0.438
    dtype: float64
    """
    inner, outer = Candidate.of("small", small), Candidate.of("large", large)
    require_comparable([inner, outer])
    if inner.weighted:
        raise MsmodelsError(
            "With sampling weights the likelihood ratio is not chi-squared. Use the larger fit's "
            "wald_test or wald_test_terms, which have robust errors."
        )
    _require_nested(inner, outer)
    if inner.penalised or outer.penalised:
        warn(
            "With penalised terms the likelihood-ratio test uses effective degrees of freedom, "
            "and its p-value tends to be too small. ms.compare gives the AIC."
        )
    statistic, df = max(2 * (outer.llf - inner.llf), 0.0), outer.df - inner.df
    return pd.Series({"statistic": statistic, "df": df, "pvalue": special.chdtrc(df, statistic)})


def _require_nested(small: Candidate, large: Candidate) -> None:
    if reason := why_not_nested(small, large):
        if why_not_nested(large, small) is None:
            raise MsmodelsError(
                "The first model is not nested in the second, but contains it. Swap them: "
                "lr_test(small, large)."
            )
        raise MsmodelsError(
            f"The small model is not nested in the large one: {reason}. Models that do not nest "
            "can be compared by AIC, with ms.compare."
        )
    if large.df <= small.df + 1e-6:
        raise MsmodelsError(
            f"The large model has no more parameters than the small one ({large.df:.4g} and "
            f"{small.df:.4g}), so there is nothing to test."
        )
    if large.llf < small.llf - 1e-7 * abs(small.llf) and not (small.penalised or large.penalised):
        raise MsmodelsError(
            f"The large model fits worse than the small one (log-likelihoods {large.llf:.4f} and "
            f"{small.llf:.4f}), so it has not reached its maximum or does not contain it."
        )


class _Table(pd.DataFrame):
    """A frame whose labels stay text in LaTeX, where pandas by default writes them raw."""

    @property
    def _constructor(self) -> type["_Table"]:
        return _Table

    def to_latex(self, *args: Any, **options: Any) -> str | None:
        if "escape" in options or "columns" in options:
            return super().to_latex(*args, **{"escape": True, **options})

        def text(value: Hashable) -> Hashable:
            return escape_latex(value) if isinstance(value, str) else value

        plain = pd.DataFrame(self).map(text).rename(index=text, columns=text)
        return plain.to_latex(*args, escape=False, **options)
