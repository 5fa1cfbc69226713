import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

from msmodels.numerics import _product_integral as product

DISABILITY = np.array([[0, 0.12, 0.03], [0.06, 0, 0.06], [0, 0, 0]])


@pytest.mark.parametrize("n", [0, 1, 2, 3, 8, 37])
def test_scans_equal_the_loop(n):
    rng = np.random.default_rng(n)
    start, steps = rng.random((3, 3)), rng.dirichlet(np.ones(3), (2, n, 3))
    inflow = rng.random((n, 3, 3))
    plain, fed, moments = ([np.stack([start, start])] for _ in range(3))
    for step, extra in zip(steps.swapaxes(0, 1), inflow, strict=True):
        plain.append(plain[-1] @ step)
        fed.append(fed[-1] @ step + extra)
        moments.append(step.swapaxes(1, 2) @ moments[-1] @ step + extra)
    assert_allclose(product.propagate(start, steps), np.stack(plain, 1))
    assert_allclose(product.propagate(start, steps, inflow), np.stack(fed, 1))
    assert_allclose(product.propagate_moments(start, steps, inflow), np.stack(moments, 1))


@pytest.mark.parametrize("n", [0, 1, 16, 21])
def test_spans_give_every_run_of_singular_steps(n):
    rng = np.random.default_rng(n)
    steps = product.jump_matrix(rng.dirichlet(np.ones(3), (n, 3)) / 5)
    steps[::5, 0] = steps[::5, 1]
    first, stop = np.triu_indices(n + 1)
    rows = rng.random((len(first), 3))
    expected = [
        np.linalg.multi_dot([row, np.eye(3), *steps[a:b]])
        for row, a, b in zip(rows, first, stop, strict=True)
    ]
    assert_allclose(product.Spans(steps).carry(rows, first, stop), expected)


def test_healthy_disabled_dead():
    step, spent = product.exponential(10 * DISABILITY)
    assert_allclose(step[0], [0.31770757, 0.35104023, 0.33125220], atol=1e-8)
    assert_allclose(10 * spent[0], [5.63080353, 2.70546829, 1.66372818], atol=1e-8)
    assert_allclose(
        product.time_without_end(DISABILITY),
        [[100 / 9, 100 / 9, np.inf], [50 / 9, 125 / 9, np.inf], [0, 0, np.inf]],
    )


@pytest.mark.parametrize("discount", [0.0, 0.7])
@pytest.mark.parametrize("largest", [-4, 0, 3])
def test_exponential_agrees_with_scipy_and_stays_stochastic(discount, largest):
    rng = np.random.default_rng(1)
    hazards = 10 ** rng.uniform(-6, largest, (4, 10, 4, 4)) * (rng.random((4, 10, 4, 4)) < 0.6)
    step, spent = product.exponential(hazards, discount)
    block = np.zeros((4, 10, 8, 8))
    block[..., :4, :4] = product.generator(hazards) - discount * np.eye(4)
    block[..., :4, 4:] = np.eye(4)
    expected = expm(block)
    assert_allclose(step, np.exp(discount) * expected[..., :4, :4], atol=1e-12)
    assert_allclose(spent, expected[..., :4, 4:], atol=1e-12)
    assert step.min() >= 0
    assert_allclose(step.sum(axis=-1), 1, rtol=1e-15)


def test_a_slow_exit_keeps_its_digits_beside_a_fast_cycle():
    rates = np.array([[0, 1e3, 1e-6], [1e3, 0, 1e-6], [0, 0, 0]])
    step, spent = product.exponential(100 * rates)
    assert_allclose(step[0, 2], -np.expm1(-1e-4), rtol=1e-12)
    assert_allclose(spent[0, :2].sum(), -np.expm1(-1e-4) / 1e-4, rtol=1e-12)


def test_endless_time_in_a_closed_cycle():
    rates = np.array([[0, 2.0, 0], [0, 0, 1], [0, 1, 0]])
    assert_allclose(product.time_without_end(rates)[0], [0.5, np.inf, np.inf])
    discounted = product.time_without_end(rates, 0.5)
    assert_allclose(discounted, 200 * product.exponential(200 * rates, 100)[1])
    assert_allclose(discounted.sum(axis=1), 2)


def test_discounted_length():
    assert_allclose(product.discounted_length(1, [3, np.inf], 0), [2, np.inf])
    expected = 2 * (np.exp(-0.5) - np.array([np.exp(-1.5), 0]))
    assert_allclose(product.discounted_length(1, [3, np.inf], 0.5), expected)
