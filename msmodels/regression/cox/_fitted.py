"""What is kept of a Cox fit, and its hazard: a step function in each stratum, times ratios."""

from dataclasses import dataclass, replace

import numpy as np

from msmodels.lexis.records._selection import describe
from msmodels.numerics.inference._draws import Estimate
from msmodels.regression.base._fitted import Fitted, LikelihoodKind
from msmodels.transitions._parts import Part
from msmodels.transitions._transition import Place
from msmodels.transitions.forms._cox import CentredOffset, CoxBaseline, cox_parts
from msmodels.transitions.forms._linear import term_multipliers
from msmodels.transitions.forms._strata import Stratifier, columns_read, stratum_name


@dataclass(frozen=True, eq=False, kw_only=True)
class CoxFit(Fitted):
    """The baselines run on ``timescale``, and are those of the design row ``centre``.

    Any offset is at its `mean_offset` there.
    """

    label = "Cox"
    has_rate = False
    likelihood_kind = LikelihoodKind.PARTIAL

    timescale: str
    strata: tuple[Stratifier, ...]
    baselines: tuple[CoxBaseline, ...]
    #: The number of parameters that carry the clustering of the baselines.
    auxiliary: int

    @property
    def estimate(self) -> Estimate:
        estimate = super().estimate.with_auxiliary(self.auxiliary)
        if self.auxiliary or self.statistics.cov_type != "cluster":
            return estimate
        caveat = (
            f"The clustered Cox fit of {describe(self.transitions)} comes from a model file of "
            "format 1, which holds robust errors for the coefficients but not for the baseline. "
            "Intervals that involve the baseline ignore the clustering, and may be much too "
            "narrow. Fit and save it again."
        )
        return replace(estimate, caveat=caveat)

    def parts(self, estimate: Estimate, place: Place) -> list[Part]:
        terms, timescales = self.design.terms, tuple(self.layout.timescales)
        centre = np.pad(self.centre, (0, self.auxiliary))
        ratios = term_multipliers(terms, estimate, centre, timescales, relative=True)
        if self.offset is not None:
            ratios += (CentredOffset(self.offset, self.mean_offset),)
        baselines = self.baselines
        if self.moving_strata:  # Where one stratum's follow-up ends, a life goes on in the next.
            earliest, last = min(b.earliest for b in baselines), max(b.last for b in baselines)
            baselines = tuple(replace(b, earliest=earliest, last=last) for b in baselines)
        return cox_parts(ratios, baselines, self.strata, self.timescale, estimate, place)

    @property
    def moving_strata(self) -> list[str]:
        """The expressions among the strata that change as the clocks run."""
        return [
            stratum_name(by)
            for by in self.strata
            if not isinstance(by, str) and by.terms[0].dependence.varies(self.layout.timescales)
        ]

    @property
    def mean_offset(self) -> float:
        return self.statistics.extra.get("mean_offset", 0.0)

    @property
    def timescales(self) -> tuple[str, ...]:
        return (self.timescale,)

    @property
    def columns(self) -> frozenset[str]:
        return super().columns.union(columns_read(self.strata))
