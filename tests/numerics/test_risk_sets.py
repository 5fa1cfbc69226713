import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from msmodels.numerics import _risk_sets
from msmodels.numerics._risk_sets import RiskSets, event_risk_sets


@pytest.mark.parametrize("size", [0, 1, 2, 3, 8, 9, 70])
@pytest.mark.parametrize("cells", [1, 2**22])
def test_sums_and_totals_equal_the_indicator_matrix(size, cells, monkeypatch):
    monkeypatch.setattr(_risk_sets, "_TABLE_CELLS", cells)
    rng = np.random.default_rng(size)
    times = np.arange(1.0, size + 1)
    start = rng.integers(0, size + 2, 200).astype(float)
    end = start + rng.integers(0, size + 2, 200)
    inside = (start < times[:, None]) & (times[:, None] <= end)
    sets = RiskSets.at(times, start, end)
    values, weights, jumps = rng.random((200, 3)), rng.random(200), rng.random((size, 2))
    assert_array_equal(sets.sums(), inside.sum(axis=1))
    assert_allclose(sets.sums(values, weights), inside @ (values * weights[:, None]))
    assert_allclose(sets.totals(jumps), inside.T @ jumps)
    assert_allclose(sets.totals(jumps[:, 0]), inside.T @ jumps[:, 0])


def test_a_huge_value_leaves_no_trace_outside_its_record():
    sets = RiskSets.at(np.arange(1.0, 8), np.array([0.0, 2]), np.array([6.0, 4]))
    assert sets.sums(np.array([0.1, 1e30])).tolist() == [0.1, 0.1, 1e30, 1e30, 0.1, 0.1, 0]
    assert sets.totals(np.array([1e30, 1, 1, 1, 1, 1, 1]))[1] == 2


def test_rounding_ties_and_entry_at_an_event_time():
    start, end = np.array([0, 0, 0.3, 0]), np.array([0.1 + 0.2, 0.3, 1, 1])
    times, _, sets = event_risk_sets(start, end, np.array([True, False, True, False]))
    assert_allclose(times, [0.3, 1])
    assert sets.sums().tolist() == [3, 2]


def test_a_record_shorter_than_a_tie_is_at_risk_for_its_own_event():
    _, _, sets = event_risk_sets(np.array([1.0]), np.array([1 + 1e-12]), np.array([True]))
    assert sets.sums().tolist() == [1]


def test_each_stratum_has_its_own_times():
    end, event = np.array([1.0, 3, 2, 3, 4, 5]), np.array([1, 1, 1, 1, 0, 0], dtype=bool)
    times, strata, sets = event_risk_sets(np.zeros(6), end, event, np.array([2, 2, 0, 0, 0, 1]))
    assert times.tolist() == [2, 3, 1, 3]
    assert strata.tolist() == [0, 0, 2, 2]
    assert sets.sums().tolist() == [3, 2, 2, 1]
