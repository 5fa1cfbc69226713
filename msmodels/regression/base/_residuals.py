"""Residuals by person, from the expected events and the scores that each family provides."""

import numpy as np
import pandas as pd
from scipy import sparse, special

from msmodels.numerics._arrays import Floats
from msmodels.numerics.inference._sandwich import sum_by_cluster
from msmodels.regression.base._fitted import Fitted
from msmodels.regression.base._model import HazardModel
from msmodels.regression.base._sample import Sample

#: One number for each person, and a row for each.
OF_EVENTS, OF_SCORES = ("martingale", "deviance", "cox_snell"), ("score", "dfbeta")


def person_residuals(model: HazardModel, fitted: Fitted, kind: str) -> pd.Series | pd.DataFrame:
    return pd.concat([_of_sample(model, one, fitted, kind) for one in model._sample.parts()])


def _of_sample(
    model: HazardModel, sample: Sample, fitted: Fitted, kind: str
) -> pd.Series | pd.DataFrame:
    runs, first = sample.runs(sample.weights)
    persons = sample.persons[first]
    ids = pd.Index(sample.data["lex_id"].iloc[first[np.diff(persons, prepend=-1) != 0]])
    # As in R, only the influence on the estimates counts a person's weight.
    weights = np.ones(len(first))
    if sample.weights is not None and kind != "dfbeta":
        weights = sample.weights[first]
    if kind in OF_SCORES:
        scores = model._scores(sample, fitted.params, runs)
        scores = scores.toarray() if isinstance(scores, sparse.csr_array) else scores
        scores = sum_by_cluster(scores / weights[:, None], persons)
        assert fitted.model_cov is not None
        values = scores @ fitted.model_cov if kind == "dfbeta" else scores
        return pd.DataFrame(values, ids, fitted.names)
    expected = sum_by_cluster(model._expected(sample, fitted.params, runs) / weights, persons)
    events = sum_by_cluster(sample.counts, sample.persons)
    return pd.Series(_of_events(events, expected, kind), ids, name=kind)


def _of_events(events: Floats, expected: Floats, kind: str) -> Floats:
    if kind == "deviance":
        return np.sign(events - expected) * np.sqrt(2 * special.kl_div(events, expected).clip(0))
    return expected if kind == "cox_snell" else events - expected
