import numpy as np

from msmodels.numerics._ties import count_before, count_through, merge_ties


def test_times_that_differ_by_rounding_are_one():
    times, place = merge_ties(np.array([1.0, 0.1 + 0.2, 0.3, 0.3 + 1e-7]))
    assert times.tolist() == [0.3, 0.3 + 1e-7, 1.0]
    assert place.tolist() == [2, 0, 0, 1]


def test_the_rule_holds_for_seconds_since_1970():
    time = 1.7e9
    assert len(merge_ties(np.array([time, np.nextafter(time, 0), time + 0.001]))[0]) == 2


def test_counting_treats_a_tie_as_equal():
    ordered = np.array([0.1 + 0.2, 1.0])
    assert count_through(ordered, [0.3, np.inf]).tolist() == [1, 2]
    assert count_before(ordered, [0.3, 1 + 1e-12]).tolist() == [0, 1]
