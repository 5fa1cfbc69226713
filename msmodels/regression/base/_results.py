"""What every fit returns: statsmodels' results, with tests, contrasts and a summary."""

import os
from collections.abc import Mapping, Sequence
from numbers import Real
from types import NotImplementedType, SimpleNamespace
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special
from statsmodels.base._prediction_inference import PredictionResultsBase, PredictionResultsMean
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable
from statsmodels.stats.contrast import (
    ContrastResults,
    MultiCompResult,
    WaldTestResults,
    t_test_multi,
)

from msmodels._messages import some, unknown
from msmodels.errors import MsmodelsError
from msmodels.numerics._arrays import Bools, Floats, Ints
from msmodels.numerics.inference._intervals import normal_quantile
from msmodels.regression.base._concordance import concordance
from msmodels.regression.base._fitted import Fitted, read_only
from msmodels.regression.base._model import HazardModel, Labels
from msmodels.regression.base._new_data import (
    as_rows,
    design_rows,
    exp_interval,
    paired,
    require_columns,
)
from msmodels.regression.base._residuals import OF_EVENTS, OF_SCORES, person_residuals
from msmodels.regression.base._summary import EscapedSummary


class HazardResults(LikelihoodModelResults):
    """A fitted hazard model: statsmodels' results, labelled by term.

    Attributes
    ----------
    params, bse, tvalues, pvalues : pandas.Series
        An aliased coefficient is 0. It and an infinite one have NaN for the rest.
    llf, aic, bic : float
        BIC counts events, not records.
    df_model : float
        The number of parameters estimated, the intercept apart.
    nobs, n_events : int
        The numbers of records and of events.
    df_resid : float
        The records less the parameters estimated.
    converged : bool
        Whether the search reached the maximum.
    cov_type : str
        ``"nonrobust"`` or ``"cluster"``. A weighted fit has the latter.

    Examples
    --------
    >>> import msmodels as ms, pandas as pd
    >>> data = pd.DataFrame({"t": [1, 1, 2, 3], "to": ["D", "D", "D", "H"], "x": [0, 1, 1, 0]})
    >>> lex = ms.Lexis(data, {"time": 0}, {"time": "t"}, entry_state="H", exit_state="to")
    >>> ms.cox("x", lex, "time", ties="breslow").fit().params.round(4)
    x    0.6931
    dtype: float64
    """

    _title = "Hazard regression"
    _rows = "records"
    _residual_kinds: tuple[str, ...] = (*OF_EVENTS, *OF_SCORES)

    def __init__(
        self, fitted: Fitted, model: Labels | None = None, clusters: Ints | None = None
    ) -> None:
        """A fit read from a file has no model behind it. ``clusters`` are those of ``groups=``."""
        names, facts = fitted.names, fitted.statistics
        labels = Labels(fitted.formula, names, fitted.outcome)
        self.model: Any = model or labels
        self._fitted, self._clusters = fitted, clusters
        self.normalized_cov_params, self.scale = read_only(fitted.cov), 1.0
        # As in R, a huge variance keeps a test of an infinite estimate from seeming significant.
        inflated = fitted.cov + 1e8 * fitted.infinite_directions @ fitted.infinite_directions.T
        self._plain = LikelihoodModelResults(labels, fitted.params, inflated)
        self.nobs, self.n_events = facts.records, facts.events
        self.converged, self.cov_type = facts.converged, facts.cov_type
        self.df_model = facts.df - sum(not term.factors for term in fitted.design.terms)
        self.df_resid = self._plain.df_resid = facts.records - facts.df

    @property
    def params(self) -> pd.Series:
        """The estimates. They cannot be edited; ``params.copy()`` can."""
        return pd.Series(read_only(self._fitted.params), self._fitted.names, copy=False)

    @params.setter
    def params(self, value: object) -> None:
        raise MsmodelsError(
            "A fit's params cannot be replaced. To fix an effect, fit it as an offset; to "
            "change a rate, multiply it: ms.as_transition(fit) * k."
        )

    @property
    def use_t(self) -> bool:
        """False: limits and p-values come from the normal distribution."""
        return False

    @use_t.setter
    def use_t(self, value: bool) -> None:
        if value:
            raise MsmodelsError("A hazard model's Wald statistics are normal, and not t.")

    @property
    def initialize(self) -> NoReturn:
        """Absent: statsmodels' would replace the estimates.

        :meta private:
        """
        raise AttributeError("A fit cannot be initialized anew. Call model.fit(start_params=...).")

    def __dir__(self) -> list[str]:
        return [name for name in super().__dir__() if name != "initialize"]

    @property
    def llf(self) -> float:
        """The log-likelihood; for a Cox fit, the partial one."""
        return self._fitted.statistics.llf

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return -2 * self.llf + 2 * self._fitted.statistics.df

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, with the events as the sample size."""
        return -2 * self.llf + float(np.log(self.n_events)) * self._fitted.statistics.df

    @property
    def bse(self) -> pd.Series:
        """The standard errors."""
        errors = np.sqrt(np.diag(self._fitted.cov).clip(0))
        return pd.Series(np.where(self._estimated, errors, np.nan), self.params.index)

    @property
    def tvalues(self) -> pd.Series:
        """The Wald statistics."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided, from the normal distribution."""
        return 2 * special.ndtr(-self.tvalues.abs())

    @property
    def _estimated(self) -> Bools:
        # As in R, the columns that determine an aliased one keep their errors.
        return ~(self._fitted.aliased | self._fitted.infinite_directions.any(axis=1))

    def cov_params(self, *args: Any, **kwargs: Any) -> pd.DataFrame | Floats:
        """The covariance of the parameters, or of combinations of them as in statsmodels."""
        if (column := np.asarray(kwargs.get("column"))).dtype.kind == "U":
            names = self._fitted.names
            for name in set(column.ravel().tolist()).difference(names):
                raise unknown("parameter", name, names)
            kwargs["column"] = np.vectorize(names.index)(column)
        if args or kwargs:
            return self._plain.cov_params(*args, **kwargs)
        return pd.DataFrame(self._fitted.cov, self.params.index, self.params.index, copy=True)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald limits for the parameters, in columns 0 and 1."""
        if not (isinstance(alpha, Real) and 0 < alpha < 1):
            raise MsmodelsError(f"alpha must be between 0 and 1, such as 0.05, not {alpha!r}.")
        margin = normal_quantile(1 - alpha) * self.bse
        return pd.DataFrame({0: self.params - margin, 1: self.params + margin})

    def t_test(self, r_matrix: Any, *args: Any, **kwargs: Any) -> ContrastResults:
        """Test each linear hypothesis, such as ``"sex[T.M] = 0"``, as in statsmodels."""
        return self._plain.t_test(r_matrix, *args, **kwargs)

    def t_test_pairwise(
        self,
        term_name: str,
        method: str | Sequence[str] = "hs",
        alpha: float = 0.05,
        factor_labels: Sequence[str] | None = None,
    ) -> MultiCompResult:
        """Test each pair of a factor's levels, with adjusted p-values, as in statsmodels."""
        terms = {term.name: term for term in self._fitted.design.terms}
        if term_name not in terms:
            raise unknown("term", term_name, terms)
        term = terms[term_name]
        if len(term.factors) != 1 or (levels := term.factors[0].levels) is None:
            raise MsmodelsError(
                f"t_test_pairwise compares the levels of one factor, which {term_name!r} is not. "
                "Use t_test or contrast."
            )
        labels = list(map(str, levels if factor_labels is None else factor_labels))
        if len(labels) != len(levels):
            raise MsmodelsError(f"factor_labels needs a label for each of {some(levels, 12)}.")
        rows = np.zeros((len(levels), len(self.params)))
        rows[:, term.slice] = np.hstack([np.asarray(coding) for ((_, coding),) in term.products])
        first, second = np.triu_indices(len(levels), 1)
        contrasts = rows[second] - rows[first]
        names = [f"{labels[b]}-{labels[a]}" for a, b in zip(first, second, strict=True)]
        # Where a term is aliased, a difference has no estimate; the huge variance shows that.
        flat = self._fitted.not_estimable
        cov = self._fitted.cov + 1e8 * flat @ flat.T
        plain = LikelihoodModelResults(self._plain.model, self._fitted.params, cov)
        plain.df_resid = self.df_resid
        table = t_test_multi(plain, contrasts, method=method, alpha=alpha, contrast_names=names)
        return MultiCompResult(
            result_frame=table,
            contrasts=contrasts,
            term=term,
            contrast_labels=names,
            term_encoding_matrix=rows[:, term.slice],
        )

    def wald_test(self, r_matrix: Any, *args: Any, **kwargs: Any) -> ContrastResults:
        """Test linear hypotheses jointly, as in statsmodels."""
        return self._plain.wald_test(r_matrix, *args, **{"scalar": True, **kwargs})

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, ArrayLike]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Test each term of the formula, all its columns together, as in statsmodels."""
        identity = np.eye(len(self.params))
        estimated = self._estimated
        terms = {t.name: identity[t.slice][estimated[t.slice]] for t in self._fitted.design.terms}
        tests: list[tuple[str, ArrayLike]]
        tests = [(name, rows) for name, rows in terms.items() if len(rows) != 1 or not skip_single]
        for part in combine_terms or ():
            rows = [rows for name, rows in terms.items() if part in name]
            tests.append((part, np.vstack([identity[:0], *rows])))
        tests += extra_constraints or ()
        table = pd.DataFrame(
            [self._joint_test(rows) for _, rows in tests],
            index=[name for name, _ in tests],
            columns=["statistic", "pvalue", "df_constraint"],
        )
        return WaldTestResults(None, "chi2", None, table=table)

    def _joint_test(self, rows: ArrayLike) -> tuple[float, float, int]:
        if not np.size(rows):
            return np.nan, np.nan, 0
        test = self.wald_test(rows)
        return float(test.statistic), float(test.pvalue), int(test.df_denom)

    def rate_ratios(self, *, ci: float = 0.95) -> pd.DataFrame:
        """The exponentiated coefficients. The intercept's is a rate.

        Parameters
        ----------
        ci : float
            The level of the limits.

        Returns
        -------
        pandas.DataFrame
            ``estimate``, ``lower`` and ``upper`` for each coefficient.

        Examples
        --------
        >>> import msmodels as ms, pandas as pd
        >>> data = pd.DataFrame({"t": [1, 1, 2, 3], "to": list("DDDH"), "x": [0, 1, 1, 0]})
        >>> lex = ms.Lexis(data, {"time": 0}, {"time": "t"}, entry_state="H", exit_state="to")
        >>> ms.cox("x", lex, "time", ties="breslow").fit().rate_ratios().round(2)
           estimate  lower  upper
        x       2.0   0.18  22.06
        """
        if not self._fitted.multiplicative:
            raise MsmodelsError(
                "The coefficients of an additive model are differences of rates, not log ratios. "
                "See params and conf_int(), or contrast() for the ratio of two rates."
            )
        return exp_interval(self.params.mask(self._fitted.aliased), self.bse, self.params.index, ci)

    def contrast(
        self,
        new: pd.DataFrame | Mapping[str, Any],
        reference: pd.DataFrame | Mapping[str, Any],
        *,
        ci: float = 0.95,
    ) -> pd.DataFrame:
        """The ratio of the rate at ``new`` to the rate at ``reference``.

        Parameters
        ----------
        new, reference : pandas.DataFrame or dict
            Timescales and covariates. Rows are paired in order, and a single row serves for all.
            A column that ``reference`` lacks is as in ``new``. One that both lack is the same
            in both, which is allowed where it cancels.
        ci : float
            The level of the limits.

        Returns
        -------
        pandas.DataFrame
            ``estimate``, ``lower`` and ``upper``, on the index of ``new``.

        Examples
        --------
        >>> import msmodels as ms, pandas as pd
        >>> data = pd.DataFrame({"t": [1, 1, 2, 3], "to": list("DDDH"), "x": [0, 1, 1, 0]})
        >>> lex = ms.Lexis(data, {"time": 0}, {"time": "t"}, entry_state="H", exit_state="to")
        >>> fit = ms.cox("x", lex, "time", ties="breslow").fit()
        >>> fit.contrast({"x": [0, 1]}, {"x": 0}).round(2)
           estimate  lower  upper
        0       1.0   1.00   1.00
        1       2.0   0.18  22.06
        """
        first, second = paired(
            as_rows(new, self._fitted), as_rows(reference, self._fitted, "reference")
        )
        log_ratio, gradient = self._log_ratio(first, second)
        return exp_interval(log_ratio, self._fitted.standard_errors(gradient), first.index, ci)

    def _log_ratio(self, new: pd.DataFrame, reference: pd.DataFrame) -> tuple[Floats, Floats]:
        """The log ratio of rates, and its gradient in the parameters, for a log-linear model."""
        design, offset = self._fitted.design, self._fitted.offset
        changed = {name for name in new.columns if not new[name].equals(reference[name])}
        terms = [t for t in design.terms if t.columns & changed or t.columns <= set(new.columns)]
        read = design.columns.union(offset.columns if offset else ())
        if changed - read or not any(term.columns for term in terms):
            terms = list(design.terms)  # a column may be misspelt, so none is taken to cancel
        rows = design_rows(design, new, terms) - design_rows(design, reference, terms)
        log_ratio = rows @ self._fitted.params
        if offset is not None and changed & offset.columns:
            log_ratio = log_ratio + self._offset(new) - self._offset(reference)
        return log_ratio, rows

    def _predictor(self, frame: pd.DataFrame) -> tuple[Floats, Floats]:
        """What `predict` gives, on the scale of its link, and its gradient in the parameters."""
        rows = design_rows(self._fitted.design, frame)
        with np.errstate(invalid="ignore"):
            return rows @ self._fitted.params + self._offset(frame), rows

    def _inverse_link(self, predictor: Floats) -> Floats:
        return np.exp(predictor)

    def _offset(self, frame: pd.DataFrame) -> Floats | float:
        offset = self._fitted.offset
        if offset is None:
            return 0.0
        require_columns(frame, offset.columns)
        return offset.values(frame, len(frame))

    def summary(
        self,
        *,
        alpha: float = 0.05,
        title: str | None = None,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
    ) -> Summary:
        """The fit as statsmodels' tables, which print as text, HTML or LaTeX.

        Parameters
        ----------
        alpha : float
            One less the level of the limits, as in statsmodels.
        title, yname : str, optional
            In place of the model's kind, and of its transitions.
        xname : list of str, optional
            In place of the parameters' names.

        Returns
        -------
        statsmodels.iolib.summary.Summary

        Examples
        --------
        >>> import msmodels as ms
        >>> data = {"t": [2, 3, 1, 3], "to": list("DHDD")}
        >>> lex = ms.Lexis(data, {"time": 0}, {"time": "t"}, entry_state="H", exit_state="to")
        >>> "Intercept" in ms.poisson("1", lex).fit().summary().as_text()
        True
        """
        facts, names = self._fitted.statistics, list(self.params.index if xname is None else xname)
        if len(names) != len(self.params):
            raise MsmodelsError(f"xname needs a name for each of {some(self.params.index, 12)}.")
        clusters = facts.extra.get("groups", "row" if "events" in facts.extra else "person")
        left = [
            ("Transitions:", yname or self.model.endog_names),
            *self._details(),
            (
                "Covariance:",
                f"clustered by {clusters}" if facts.cov_type == "cluster" else "nonrobust",
            ),
            ("Weights:", "sampling" if facts.weighted else "none"),
            ("Converged:", "yes" if facts.converged else "NO"),
        ]
        right = [
            *((f"{name}:", f"{count:,}") for name, count in self._sizes().items()),
            ("Time at risk:", f"{facts.exposure:,.1f}"),
            ("Parameters:", f"{facts.df:.4g}"),
            ("Log-likelihood:", f"{self.llf:.3f}"),
            ("AIC:", f"{self.aic:.3f}"),
            ("BIC:", f"{self.bic:.3f}"),
        ]
        height = max(len(left), len(right))
        left, right = (side + [("", "")] * (height - len(side)) for side in (left, right))
        summary = EscapedSummary()
        summary.tables.append(
            SimpleTable(
                [[*one, *other] for one, other in zip(left, right, strict=True)],
                title=title or self._title,
                txt_fmt={"data_aligns": "lllr", "colsep": "  "},
            )
        )
        if len(self.params):
            summary.add_table_params(self, yname="", xname=names, alpha=alpha, use_t=False)
        notes = [f"Formula: {self.model.formula}"]
        if facts.dropped:
            notes.append(f"{facts.dropped:,} {self._rows} with missing values were left out.")
        if self.bse.isna().any():
            notes.append(
                "A coefficient with no standard error is aliased or has no finite estimate."
            )
        summary.add_extra_txt(notes)
        return summary

    def _sizes(self) -> dict[str, int]:
        facts = self._fitted.statistics
        return {"Persons": facts.persons, "Records": facts.records, "Events": facts.events}

    def _details(self) -> list[tuple[str, str]]:
        """The lines of the summary that belong to one family of models."""
        return []

    def predict(self, *args: Any, **kwargs: Any) -> pd.Series:
        """The rate for each new row; for a Cox fit, the hazard ratio against all terms at 0.

        Parameters
        ----------
        *args, **kwargs
            The new rows, as for :meth:`get_prediction`.

        Returns
        -------
        pandas.Series
            On the index of the rows.

        Examples
        --------
        >>> import msmodels as ms
        >>> data = {"t": [2, 3, 1, 3], "to": list("DHDD"), "group": list("aabb")}
        >>> lex = ms.Lexis(data, {"time": 0}, {"time": "t"}, entry_state="H", exit_state="to")
        >>> ms.poisson("group", lex).fit().predict({"group": ["a", "b"]}).round(3).tolist()
        [0.2, 0.5]
        """
        prediction = self.get_prediction(*args, **kwargs)
        return pd.Series(prediction.predicted, prediction.row_labels)

    def get_prediction(self, new: Any = None, *, exog: Any = None) -> PredictionResultsMean:
        """What :meth:`predict` gives, with errors and limits, as for statsmodels' GLM.

        Parameters
        ----------
        new : pandas.DataFrame or dict
            The timescales and covariates that the terms and any offset read.
        exog : pandas.DataFrame or dict, optional
            statsmodels' name for ``new``.

        Returns
        -------
        statsmodels' PredictionResultsMean
            Its ``summary_frame(alpha=0.05)`` has limits from the scale of the link.

        Examples
        --------
        >>> import msmodels as ms
        >>> data = {"t": [2, 3, 1, 3], "to": list("DHDD"), "group": list("aabb")}
        >>> lex = ms.Lexis(data, {"time": 0}, {"time": "t"}, entry_state="H", exit_state="to")
        >>> ms.poisson("group", lex).fit().get_prediction({"group": "a"}).summary_frame().round(2)
           mean  mean_se  mean_ci_lower  mean_ci_upper
        0   0.2      0.2           0.03           1.42
        """
        if (new is None) == (exog is None):
            raise MsmodelsError(
                "Give one table of rows to predict for: new ones, or lex.data for the start of "
                'each record. For the expected events by person, use residuals("cox_snell").'
            )
        frame = as_rows(exog if new is None else new, self._fitted)
        predictor, gradient = self._predictor(frame)
        variance = self._fitted.standard_errors(gradient) ** 2
        with np.errstate(over="ignore", invalid="ignore"):
            mean = self._inverse_link(predictor)
            return PredictionResultsMean(
                mean,
                variance * mean**2 if self._fitted.multiplicative else variance,
                row_labels=frame.index,
                linpred=PredictionResultsBase(predictor, variance, row_labels=frame.index),
                link=SimpleNamespace(inverse=self._inverse_link),
            )

    def residuals(self, kind: str = "martingale") -> pd.Series | pd.DataFrame:
        """Residuals as R's, summed over each person's records.

        Parameters
        ----------
        kind : str
            ``"cox_snell"`` is the expected number of events, ``"martingale"`` the observed less
            that, and ``"deviance"`` the signed root of Poisson's deviance between the two.
            ``"score"`` is the person's part of the score, and ``"dfbeta"`` that times the
            model-based covariance: about how far the person moves each estimate. Only it counts
            sampling weights. A Cox fit also has ``"schoenfeld"``, and ``"scaled_schoenfeld"``,
            which scatters around the coefficient at each time.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            By ``lex_id``: a Series for the first three kinds, and else a column for each
            parameter. Schoenfeld residuals have a row for each event, indexed by its time.

        Examples
        --------
        >>> import msmodels as ms
        >>> data = {"t": [2, 3, 1, 3], "to": list("DHDD")}
        >>> lex = ms.Lexis(data, {"time": 0}, {"time": "t"}, entry_state="H", exit_state="to")
        >>> ms.poisson("1", lex).fit().residuals("cox_snell").round(3).tolist()  # a rate of 1/3
        [0.667, 1.0, 0.333, 1.0]
        """
        if kind not in self._residual_kinds:
            if kind in ("schoenfeld", "scaled_schoenfeld"):
                raise MsmodelsError(f"Only a Cox fit has {kind} residuals.")
            raise unknown("kind of residual", kind, self._residual_kinds)
        return self._residuals(kind)

    def _residuals(self, kind: str) -> pd.Series | pd.DataFrame:
        return person_residuals(self._with_records("Residuals need"), self._fitted, kind)

    def concordance(self, timescale: str | None = None, *, ci: float = 0.95) -> pd.Series:
        """Harrell's C: how often an event has a higher predicted risk than those who outlast it.

        As in R's survival, pairs lie within risk sets and strata, equal risks count a half, and
        tied events are not compared. Terms that the fit let run are taken at each event time.

        Parameters
        ----------
        timescale : str, optional
            The clock of the risk sets, which a Poisson fit needs if it has several.
        ci : float
            The level of the limits, which are symmetric on the logit scale.

        Returns
        -------
        pandas.Series
            ``estimate``, ``se`` (by person), ``lower`` and ``upper``.

        Examples
        --------
        >>> import msmodels as ms
        >>> data = {"t": [1, 2, 3, 4], "to": list("DDDH"), "x": [3, 1, 2, 0]}
        >>> lex = ms.Lexis(data, {"time": 0}, {"time": "t"}, entry_state="H", exit_state="to")
        >>> print(ms.cox("x", lex, "time").fit().concordance()["estimate"].round(3))  # 5 of 6
        0.833
        """
        return concordance(self._with_records("The concordance needs"), self._fitted, timescale, ci)

    def _with_records(self, purpose: str) -> HazardModel:
        if not isinstance(self.model, HazardModel):
            raise MsmodelsError(
                f"{purpose} the records, which a fit no longer holds once it has been loaded from "
                "a file or after remove_data(). Fit it again to a Lexis."
            )
        return self.model

    def plot(self, *args: Any, **options: Any) -> Any:
        """Draw what each variable does to the rate.

        Parameters
        ----------
        *args, **options
            Those of :func:`msmodels.plot.terms`.

        Returns
        -------
        Axes, or an array of them

        Examples
        --------
        >>> import msmodels as ms
        >>> data = {"t": [2, 3, 1, 3], "to": list("DHDD"), "group": list("aabb")}
        >>> lex = ms.Lexis(data, {"time": 0}, {"time": "t"}, entry_state="H", exit_state="to")
        >>> ms.poisson("group", lex).fit().plot().get_xlabel()
        'group'
        """
        from msmodels import plot

        return plot.terms(self, *args, **options)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit to a model file with no records in it, for :func:`msmodels.load`.

        Parameters
        ----------
        path : str or path
            The file to write. One that exists is replaced.

        Examples
        --------
        >>> import tempfile, msmodels as ms
        >>> data = {"t": [2, 3, 1, 3], "to": list("DHDD")}
        >>> lex = ms.Lexis(data, {"time": 0}, {"time": "t"}, entry_state="H", exit_state="to")
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     ms.poisson("1", lex).fit().save(f"{folder}/fit.msm")
        ...     ms.load(f"{folder}/fit.msm").params.round(3).tolist()
        [-1.099]
        """
        from msmodels.storage._save import save

        save(self, path)

    @classmethod
    def load(cls, path: str | os.PathLike[str], **options: Any) -> Any:
        """Read what :meth:`save` wrote, as :func:`msmodels.load` does."""
        from msmodels.storage._load import load

        return load(path, **options)

    def remove_data(self) -> None:
        """Let go of the records. The fit still predicts, but can no longer be compared."""
        self._fitted.transition_check.get()
        self.model, self._clusters = self._plain.model, None

    def __mul__(self, other: object) -> NotImplementedType:
        if isinstance(other, Real | HazardResults) or callable(other):
            raise MsmodelsError(
                "To scale a fit's rate or add to it, wrap it first: ms.as_transition(fit) * 2."
            )
        return NotImplemented

    __rmul__ = __add__ = __radd__ = __mul__

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__} of {self.model.endog_names} ~ {self.model.formula}: "
            f"{self.n_events:,} events, log-likelihood {self.llf:.2f}>"
        )
