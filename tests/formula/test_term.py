"""The sparse form of terms with many levels."""

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose

from msmodels.formula._design import Design


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(1)
    i = np.arange(400)
    return pd.DataFrame(
        {
            "unit": [f"u{k:02}" for k in i % 80],
            "sex": rng.choice(["F", "M"], 400),
            "x": rng.normal(size=400) * (i % 7 > 0),
        }
    )


@pytest.mark.parametrize(
    "formula",
    ["unit + x", "unit * x + sex", "sex:unit", "C(unit, Sum) + x", "unit:bs(x, df=3)", "x + sex"],
)
def test_the_blocks_hold_patsys_columns(data, formula):
    design = Design.build(formula, data, env={})
    theirs = patsy.dmatrix(formula, data)
    places = theirs.design_info.term_slices
    order = patsy.ModelDesc.from_formula(formula).rhs_termlist
    expected = np.hstack([theirs[:, places[term]] for term in order])
    dense, sparse = design.blocks(data, 400)
    assert design.is_sparse.any() == ("unit" in formula)
    assert_allclose(dense, expected[:, ~design.is_sparse])
    assert_allclose(sparse.toarray(), expected[:, design.is_sparse])
    coef = np.random.default_rng(2).normal(size=(expected.shape[1], 2))
    assert_allclose(design.dot(data, 400, coef), expected @ coef, atol=1e-12)


def test_a_missing_input_stays_missing_beside_a_zero(data):
    term = Design.build("x + unit + x:unit", data, env={}).terms[-1]
    new = pd.DataFrame({"unit": ["u00", None, "u01"], "x": [np.nan, 0, 2]})
    assert term.is_sparse
    assert_allclose(term.dot(new, 3, np.ones((79, 1)))[:, 0], [np.nan, np.nan, 2])


@pytest.mark.parametrize(
    "term",
    ["Ns(x, df=10**5)", "Ns(x, n_knots=10**9)", "Ps(x, n_knots=10**5)", "Ns(x, range(9999))"],
)
def test_a_number_of_knots_that_nobody_means_is_refused(data, term):
    with pytest.raises(ValueError, match="limit is 1,000"):
        Design.build(term, data, env={}, events=data)
