import numpy as np

from msmodels.timescales._dependence import Breakpoint, LinearCombination
from msmodels.timescales._integrate import cut_life_lines

COLUMNS = {"Age": np.array([60.0, 68, np.nan]), "time": np.array([0.0, 1, 0])}
LENGTH = np.array([8.0, 4, 2])


def cut(*breakpoints, **options):
    points = [Breakpoint(LinearCombination(slopes), np.array(at)) for slopes, at in breakpoints]
    return cut_life_lines(COLUMNS, ["Age", "time"], LENGTH, points, **options)


def stretches(pieces):
    return list(zip(pieces.line, pieces.left, pieces.right, strict=True))


def test_a_sum_of_timescales_reaches_its_breakpoint_at_twice_the_pace():
    pieces = cut(({"Age": 1, "time": 1}, [70.0]))
    assert stretches(pieces) == [(0, 0, 5), (0, 5, 8), (1, 0, 0.5), (1, 0.5, 4), (2, 0, 2)]


def test_a_falling_combination_is_cut_and_a_time_constant_one_is_not():
    pieces = cut(({"Age": -1}, [-65.0, -61.0]), ({"Age": 1, "time": -1}, [62.0]))
    assert stretches(pieces) == [(0, 0, 1), (0, 1, 5), (0, 5, 8), (1, 0, 4), (2, 0, 2)]


def test_pieces_know_their_equal_part():
    pieces = cut(parts=2, also_at=np.array([3.0]))
    assert pieces.right.tolist() == [3, 4, 8, 2, 3, 4, 1, 2]
    assert pieces.part.tolist() == [0, 0, 1, 2, 3, 3, 4, 5]


def test_breakpoints_that_differ_by_rounding_leave_no_sliver():
    points = ({"Age": 1}, [60.3]), ({"time": 1}, [0.3])
    assert (cut(*points).line == 0).sum() == 2
    assert (cut(*points, sliver=0).line == 0).sum() == 3


def test_a_step_at_a_breakpoint_is_integrated_without_refinement():
    def rate(line, elapsed):
        return np.where(COLUMNS["Age"][line] + elapsed > 65, 3.0, 1.0)

    panels = cut(({"Age": 1}, [65.0])).integrate(rate, atol=1e-12, rtol=1e-12)
    assert len(panels.owner) == 4
    np.testing.assert_allclose(np.bincount(panels.owner, panels.integrals), [5 + 3 * 3, 4 * 3, 2])
