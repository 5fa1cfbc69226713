import numpy as np
import statsmodels.api as sm

from msmodels.numerics.inference._sandwich import cluster_meat, sandwich


def test_clusters_in_any_order_give_the_covariance_of_statsmodels():
    rng = np.random.default_rng(1)
    x, y = sm.add_constant(rng.normal(size=(60, 2))), rng.normal(size=60)
    clusters = rng.integers(12, size=60)
    fit = sm.OLS(y, x).fit(
        cov_type="cluster", cov_kwds={"groups": clusters, "use_correction": False}
    )
    # A missing cluster is coded -1 by pandas.factorize, and counts as one more cluster.
    meat = cluster_meat(x * fit.resid[:, None], clusters - 1)
    np.testing.assert_allclose(sandwich(np.linalg.inv(x.T @ x), meat), fit.cov_params())


def test_a_chunk_with_no_records_adds_nothing():
    assert cluster_meat(np.empty((0, 2)), np.empty(0, dtype=int)).tolist() == [[0, 0], [0, 0]]
