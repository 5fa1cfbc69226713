"""A factor of many levels gives the fit that its dense columns give."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import msmodels as ms
from tests.regression.records import lexis

LEVELS = 40


def hospitals():
    rng, size = np.random.default_rng(1), 800
    data = pd.DataFrame({"h": np.arange(size) % LEVELS, "x": rng.normal(size=size)})
    data["entry"] = rng.integers(0, 4, size)
    data["exit"] = data.entry + np.ceil(rng.exponential(8 * np.exp(-0.5 * data.x)))
    data = data.assign(d=rng.random(size) < 0.8, w=rng.uniform(1, 3, size), z=rng.random(size))
    dummies = pd.get_dummies(data.h, prefix="h", drop_first=True, dtype=float)
    return data.assign(s=rng.integers(3, size=size), **dummies), " + ".join(dummies)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize("options", [{}, {"strata": "s", "weights": "w"}])
def test_it_equals_the_fit_of_indicator_columns(ties, options):
    data, dummies = hospitals()
    sparse, dense = (
        ms.cox(formula, lexis(data), "t", ties=ties, **options).fit()
        for formula in ("C(h) + x + z", f"{dummies} + x + z")
    )
    assert sparse._fitted.design.is_sparse.sum() == LEVELS - 1
    assert_allclose(sparse.params, dense.params, atol=1e-9)
    assert_allclose(sparse.cov_params(), dense.cov_params(), atol=1e-10)
    curves = [fit.cumulative_hazard(data[:5], [3, 10]) for fit in (sparse, dense)]
    assert_allclose(*curves, rtol=1e-7)
    for kind in ("dfbeta", "schoenfeld"):
        assert_allclose(sparse.residuals(kind), dense.residuals(kind), atol=1e-9)
    tests = [ms.proportionality_test(fit).loc[["x", "GLOBAL"]] for fit in (sparse, dense)]
    assert_allclose(*tests, rtol=1e-6)


def test_levels_that_strata_determine_are_aliased():
    data = hospitals()[0].assign(s=lambda f: f.h // 10)
    with pytest.warns(ms.MsmodelsWarning, match="aliased"):
        fit = ms.cox("C(h) + x", lexis(data), "t", strata="s").fit()
    assert fit.bse.isna().sum() == 3


@pytest.mark.parametrize("level", [0, 7])
def test_a_level_without_events_leaves_the_other_effects(level):
    data = hospitals()[0]
    with pytest.warns(ms.MsmodelsWarning, match="no events"):
        fit = ms.cox("C(h) + x", lexis(data.assign(d=data.d & (data.h != level))), "t").fit()
    without = ms.cox("C(h) + x", lexis(data[data.h != level]), "t").fit()
    assert_allclose([fit.params["x"], fit.bse["x"]], [without.params["x"], without.bse["x"]])
