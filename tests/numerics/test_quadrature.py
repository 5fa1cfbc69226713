import numpy as np
import pytest

from msmodels.numerics._quadrature import cut_at, gauss, refine


def test_gauss_is_exact_for_polynomials():
    nodes, weights = gauss(3)
    assert weights @ nodes**5 == pytest.approx(1 / 6, abs=1e-15)


def test_intervals_are_cut_where_their_own_clock_meets_a_break():
    start, end, shift = np.array([0.0, 0, 1]), np.array([7.0, 1, 4]), np.array([0.0, 2, 1])
    owner, left, right = cut_at(start, end, np.array([2.0, 5]), shift)
    assert owner.tolist() == [0, 0, 0, 1, 2]
    assert left.tolist() == [0, 2, 5, 0, 1]
    assert right.tolist() == [2, 5, 7, 1, 4]


def test_each_integrand_finds_its_own_step_and_pole():
    steps = np.random.default_rng(1).random(200)

    def function(owner, x):
        return (x > steps[owner]) + 0.5 / np.sqrt(x)

    panels = refine(function, np.arange(200), np.zeros(200), np.ones(200), atol=1e-9, rtol=1e-9)
    np.testing.assert_allclose(np.bincount(panels.owner, panels.integrals), 2 - steps, atol=1e-7)
