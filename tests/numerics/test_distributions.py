import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from msmodels.numerics._distributions import DISTRIBUTIONS

TIMES = np.array([0.01, 0.5, 2.0, 9.0, 30.0])
LOCATION, SPREAD = 1.2, 0.8
SCALE = np.exp(LOCATION)


def gengamma(q):
    return stats.gengamma(q**-2, q / SPREAD, scale=SCALE * (q**2) ** (SPREAD / q))


CASES = [
    ("weibull", 0.0, stats.weibull_min(1 / SPREAD, scale=SCALE)),
    ("lognormal", 0.0, stats.lognorm(SPREAD, scale=SCALE)),
    ("loglogistic", 0.0, stats.fisk(1 / SPREAD, scale=SCALE)),
    ("gengamma", 0.6, gengamma(0.6)),
    ("gengamma", 0.05, gengamma(0.05)),
    ("gengamma", -0.4, gengamma(-0.4)),
]


@pytest.mark.parametrize(("family", "shape", "distribution"), CASES)
def test_laws_equal_scipy(family, shape, distribution):
    ours, given = DISTRIBUTIONS[family], (LOCATION, SPREAD, np.array(shape))
    assert_allclose(
        ours.cumulative(TIMES, *given), -distribution.logsf(TIMES), rtol=1e-9, atol=1e-14
    )
    assert_allclose(
        ours.rate(TIMES, *given), distribution.pdf(TIMES) / distribution.sf(TIMES), rtol=1e-9
    )
    assert_allclose(ours.inverse(-distribution.logsf(TIMES[1:]), *given), TIMES[1:], rtol=1e-9)


@pytest.mark.parametrize(("family", "shape"), [case[:2] for case in CASES])
def test_the_ends_of_time(family, shape):
    ours, given = DISTRIBUTIONS[family], (LOCATION, SPREAD, np.array(shape))
    ends = np.array([0, np.inf])
    assert_allclose(ours.cumulative(ends, *given), ends)
    assert_allclose(ours.inverse(ends, *given), ends)
    assert_allclose(ours.rate(np.zeros(1), *given), 0, atol=1e-15)


def test_the_generalized_gamma_of_shape_1_is_weibull_far_into_the_tail():
    times, given = np.array([1.0, 100, 650, 1e4]), (0.0, 1.0, np.array(1.0))
    assert_allclose(DISTRIBUTIONS["gengamma"].cumulative(times, *given), times)
    assert_allclose(DISTRIBUTIONS["gengamma"].rate(times, *given), 1)
    assert_allclose(DISTRIBUTIONS["gengamma"].inverse(times, *given), times)


def test_the_generalized_gamma_of_shape_0_is_lognormal():
    distribution, times = stats.lognorm(SPREAD, scale=SCALE), TIMES[1:]
    rates = DISTRIBUTIONS["gengamma"].rate(times, LOCATION, SPREAD, np.array(0.0))
    assert_allclose(rates, distribution.pdf(times) / distribution.sf(times), rtol=1e-6)
