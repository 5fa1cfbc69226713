"""Harrell's C of a fit, with its error by the infinitesimal jackknife over persons."""

import numpy as np
import pandas as pd
from scipy import special

from msmodels._messages import some, unknown
from msmodels.errors import MsmodelsError
from msmodels.numerics._arrays import Floats, Ints
from msmodels.numerics._concordance import count_pairs
from msmodels.numerics._risk_sets import RiskSets, event_risk_sets
from msmodels.numerics.inference._intervals import normal_quantile
from msmodels.regression.base._fitted import Fitted
from msmodels.regression.base._model import HazardModel
from msmodels.regression.base._risk_blocks import RiskBlocks
from msmodels.regression.base._sample import Sample

#: Predictors that differ by less than this share of their size differ by rounding.
_TIE = 1e-11
_CELLS = 2**18


def concordance(model: HazardModel, fitted: Fitted, timescale: str | None, ci: float) -> pd.Series:
    sample, z = model._sample, normal_quantile(ci)
    if not sample.has_entries:
        raise MsmodelsError(
            "The concordance needs each person's times of events, which grouped counts and panel "
            "data do not have."
        )
    if not sample.in_memory:
        raise MsmodelsError(
            "The concordance compares all persons with each other, so it needs the records in "
            "memory. Fit to lex.collect(), or to a sample of persons."
        )
    strata = model._baseline_codes()
    if strata is None and sample.stacked:
        by = "lex_transition" if "lex_transition" in sample.data else "lex_target"
        strata = pd.factorize(sample.data[by])[0]
    weights = np.ones(sample.size) if sample.weights is None else sample.weights / sample.unit
    counts = weights * _pairs(sample, fitted, _clock(sample, fitted, timescale), strata, weights)
    # Each pair is counted at both its ends.
    net, pairs = counts.sum(axis=1) / 2
    if pairs < 1e-9 * weights.min() ** 2:
        raise MsmodelsError(
            "There is no concordance, for nobody outlasts another's event in the same risk set."
        )
    estimate = float(np.clip((1 + net / pairs) / 2, 0, 1))
    influence = np.bincount(sample.persons, counts[0] - net / pairs * counts[1]) / (2 * pairs)
    se = float(np.linalg.norm(influence))
    margin = z * se / (estimate * (1 - estimate)) if 0 < estimate < 1 else 0.0
    lower, upper = special.expit(special.logit(estimate) + np.array([-margin, margin]))
    values = {"estimate": estimate, "se": se, "lower": lower, "upper": upper}
    return pd.Series(values, name="concordance")


def _clock(sample: Sample, fitted: Fitted, timescale: str | None) -> str:
    known = fitted.timescales
    if timescale is None and len(known) > 1:
        raise MsmodelsError(
            "Say with timescale= on which clock persons are compared, for a Poisson fit has no "
            f"risk sets of its own: one of {some(known)}."
        )
    timescale = known[0] if timescale is None else timescale
    if timescale not in known:
        raise unknown("timescale of the fit", timescale, known)
    if (unset := sample.data[timescale].isna().to_numpy()).any():
        raise MsmodelsError(
            f"The clock {timescale!r} has not started in {unset.sum():,} records (ids "
            f"{sample.ids(unset)}). Choose one that runs for everyone."
        )
    return timescale


def _pairs(
    sample: Sample, fitted: Fitted, timescale: str, strata: Ints | None, weights: Floats
) -> Floats:
    """As `count_pairs`, by the fit's predictor at each event time."""
    start = sample.data[timescale].to_numpy(dtype=float)
    times, _, sets = event_risk_sets(start, start + sample.duration, sample.event, strata)
    clocks = tuple(sample.layout.timescales) if fitted.exact else ()
    coefs = {term: fitted.params[term.slice] * fitted.risk_sign for term in fitted.design.terms}
    fixed = np.zeros(sample.size)
    if fitted.offset is not None and fitted.offset.terms:
        coefs[fitted.offset.terms[0]] = np.ones(1)
    elif sample.offset is not None:
        fixed += sample.offset
    moving = [term for term in coefs if term.dependence.varies(clocks)]
    for term, coef in coefs.items():
        if term not in moving:
            fixed += term.dot(sample.starts, sample.size, coef[:, None])[:, 0]
    # What reads only the timescale is the same for all who are compared.
    if not (moving := [term for term in moving if term.columns != {timescale}]):
        return count_pairs(sets, sample.event, fixed, weights, _TIE * np.abs(fixed).max())
    blocks = RiskBlocks(sample, moving, timescale, times, sets)
    coef = np.concatenate([coefs[term] for term in moving])
    return _moving_pairs(sample, sets, blocks, fixed, coef, weights)


def _moving_pairs(
    sample: Sample, sets: RiskSets, blocks: RiskBlocks, fixed: Floats, coef: Floats, weights: Floats
) -> Floats:
    counts, outlasts = np.zeros((2, sample.size)), sets.stop - sample.event
    for times, records, at_risk, columns in blocks:
        scores = fixed[records] + np.tensordot(coef, columns, 1)
        tie, ends = _TIE * np.abs(scores).max(), outlasts[records] - times.start
        rivals = at_risk & (np.arange(len(scores))[:, None] < ends)
        events = np.flatnonzero(sample.event[records] & (ends < len(scores)))
        for own in np.array_split(events, 1 + len(events) * len(records) // _CELLS):
            gaps = scores[ends[own], own][:, None] - scores[ends[own]]
            paired = rivals[ends[own]]
            both = np.array([np.sign(gaps) * (paired & (np.abs(gaps) > tie)), paired])
            counts[:, records[own]] += both @ weights[records]
            counts[:, records] += weights[records[own]] @ both
    return counts
