"""The results of a Poisson fit: rates for new rows, deviance and degrees of freedom."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.stats.contrast import WaldTestResults

from msmodels.formula._term import Term
from msmodels.numerics._arrays import Floats
from msmodels.regression.base._fitted import LikelihoodKind
from msmodels.regression.base._predict import RateResults
from msmodels.regression.poisson._fitted import PoissonFit
from msmodels.regression.poisson._penalty import curves, leading_components


class PoissonResults(RateResults):
    """A fitted Poisson model: statsmodels' results, and rates for new rows.

    Examples
    --------
    >>> import msmodels as ms, pandas as pd
    >>> data = pd.DataFrame({"t": [2, 3, 1, 3], "to": list("DHDD"), "group": list("aabb")})
    >>> lex = ms.Lexis(data, {"time": 0}, {"time": "t"}, entry_state="H", exit_state="to")
    >>> ms.poisson("group", lex).fit().rate_ratios().round(2)
                estimate  lower  upper
    Intercept        0.2   0.03   1.42
    group[T.b]       2.5   0.23  27.57
    """

    _fitted: PoissonFit
    _title = "Poisson regression of rates"

    @property
    def exact(self) -> bool:
        """Whether the likelihood is that of continuous time, and not of split records."""
        return self._fitted.exact

    @property
    def deviance(self) -> float:
        """The deviance of a split fit. An exact fit has none."""
        if self.exact:
            raise AttributeError(
                "An exact fit has no deviance, for it has no saturated model. Use llf, "
                "ms.compare or ms.lr_test."
            )
        return self._fitted.statistics.extra["deviance"]

    @property
    def null_deviance(self) -> float:
        """The deviance of a split fit with only an intercept and the offset."""
        if "null_deviance" not in self._fitted.statistics.extra:
            raise AttributeError(
                "There is no null deviance for an exact fit, or an additive one with an offset. "
                'Fit the formula "1", and use ms.lr_test.'
            )
        return self._fitted.statistics.extra["null_deviance"]

    @property
    def edf(self) -> pd.Series:
        """Each term's degrees of freedom; for a ``Ps`` term, the effective number."""
        fitted = self._fitted
        each = np.asarray(fitted.statistics.extra.get("edf", ~fitted.aliased), dtype=float)
        return pd.Series({t.name: each[t.slice].sum() for t in fitted.design.terms}, name="edf")

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, ArrayLike]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Test each term of the formula; a ``Ps`` term on its effective degrees of freedom."""
        tests = super().wald_test_terms(skip_single, extra_constraints, combine_terms, scalar)
        if "edf" in self._fitted.statistics.extra:
            terms = self._fitted.design.terms
            groups = {term.name: [term] for term in terms}
            groups |= {part: [t for t in terms if part in t.name] for part in combine_terms or ()}
            for name, group in groups.items():
                if group and name in tests.table.index:
                    tests.table.loc[name] = self._joint_test(np.vstack([*map(self._tested, group)]))
        return tests

    def _tested(self, term: Term) -> Floats:
        """As rows, the combinations of coefficients that are 0 if the term has no effect."""
        fitted, identity = self._fitted, np.eye(len(self.params))
        edf, plain, rows = np.array(fitted.statistics.extra["edf"]), self._estimated, []
        for spline, curve in curves(term, fitted.design.penalised):
            cov = fitted.cov[np.ix_(curve, curve)]
            if plain[curve].any():
                rows.append(leading_components(spline, cov, edf[curve].sum()) @ identity[curve])
            plain[curve] = False
        return np.vstack([*rows, identity[term.slice][plain[term.slice]]])

    def _inverse_link(self, predictor: Floats) -> Floats:
        return self._fitted.link.rate(predictor)

    def _log_ratio(self, new: pd.DataFrame, reference: pd.DataFrame) -> tuple[Floats, Floats]:
        if self._fitted.multiplicative:
            return super()._log_ratio(new, reference)
        (top, top_rows), (bottom, bottom_rows) = self._predictor(new), self._predictor(reference)
        top, bottom = (np.where(rate > 0, rate, np.nan) for rate in (top, bottom))
        return np.log(top / bottom), top_rows / top[:, None] - bottom_rows / bottom[:, None]

    @property
    def _grouped(self) -> bool:
        return self._fitted.likelihood_kind is LikelihoodKind.GROUPED

    def _sizes(self) -> dict[str, int]:
        return {"Cells": self.nobs, "Events": self.n_events} if self._grouped else super()._sizes()

    def _details(self) -> list[tuple[str, str]]:
        fitted = self._fitted
        method = "exact (continuous time)" if self.exact else "split (terms at record starts)"
        method = "grouped counts" if self._grouped else method
        lines = [("Likelihood:", method), ("Link:", fitted.link.name)]
        if fitted.offset is not None:
            lines.append(("Offset:", fitted.statistics.extra["offset"]))
        if not self.exact:
            lines += [
                ("Deviance:", f"{self.deviance:.3f}"),
                ("Residual df:", f"{self.df_resid:.0f}"),
            ]
        smoothed = set(fitted.design.penalised)
        for term in fitted.design.terms:
            if any(factor.name in smoothed for factor in term.factors):
                lines.append((f"{term.name}:", f"{self.edf[term.name]:.2f} effective df"))
        return lines
