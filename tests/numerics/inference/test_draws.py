import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from msmodels.numerics.inference._draws import Draws, Estimate
from msmodels.numerics.inference._percentiles import spread


def corrected_limits(draws, estimate, ci):
    columns = spread(draws, ci, estimate)
    return columns["lower"], columns["upper"]


GRID = (np.arange(100_000) + 1) / 100_001


@pytest.mark.parametrize("events", [3, 10, 30])
def test_the_corrected_limits_of_a_count_are_close_to_jeffreys(events):
    draws = stats.gamma.ppf(GRID, events)[:, None]
    limits = np.ravel(corrected_limits(draws, np.array([events]), 0.95))
    assert_allclose(limits, stats.gamma.ppf([0.025, 0.975], events + 0.5), rtol=0.2 / events)
    risks = np.ravel(corrected_limits(np.exp(-draws), np.exp([-events]), 0.95))
    assert_allclose(-np.log(risks[::-1]), limits, rtol=1e-4)


def test_symmetric_equal_infinite_and_missing_draws_keep_their_plain_limits():
    others = [np.full(len(GRID), value) for value in (2, np.inf, np.nan)]
    draws = np.column_stack([stats.norm.ppf(GRID), *others])
    lower, upper = corrected_limits(draws, np.array([0, 2, np.inf, np.nan]), 0.95)
    assert_allclose([-lower[0], upper[0]], 1.959964, rtol=1e-5)
    assert_allclose([lower[1:], upper[1:]], [[2, np.inf, np.nan]] * 2)


def test_jumps_that_follow_auxiliary_parameters_keep_their_mean_and_variance():
    estimate = Estimate("fit", np.empty(0), np.empty((0, 0))).with_auxiliary(1)
    jumps, variance, slopes = np.array([2.0, 1]), np.array([1.0, 0]), np.array([[0.5], [1]])
    drawn = Draws.over([estimate], 1, 0, 400_000).jumps(estimate, 0, jumps, variance, slopes)
    assert_allclose(drawn.mean(axis=1), jumps, rtol=0.01)
    assert_allclose(drawn.var(axis=1), variance + (jumps * slopes[:, 0]) ** 2, rtol=0.03)
