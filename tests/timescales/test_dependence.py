import numpy as np
from numpy.testing import assert_allclose

from msmodels.timescales._dependence import Breakpoint, Dependence, LinearCombination, find_steps

AGE, TIME = LinearCombination.of("Age"), LinearCombination.of("time")


def test_a_difference_of_timescales_varies_only_if_one_of_them_stands_still():
    entry = AGE.plus(TIME, -1)
    over_60 = Breakpoint(entry, np.array([60.0]))
    found = Dependence(frozenset(["Age", "time"]), (entry,), (over_60,), (entry,))
    assert not found.varies(["Age", "time"]) and found.smooth(["Age", "time"])
    assert found.varies(["Age"]) and not found.smooth(["Age"])
    assert found.breaks == {}


def test_a_product_has_the_columns_and_breaks_of_all_its_operands():
    halved = Breakpoint(AGE.times(0.5).plus(LinearCombination({}, 5)), np.array([40.0]))
    found = Dependence.combine(
        [
            Dependence.on(["Age"], {"Age": [80, 50, np.inf]}, smooth=True),
            Dependence(frozenset(["Age"]), (AGE,), (halved,)),
            Dependence.on(["dose"]),
            Dependence(),
        ]
    )
    assert found.columns == {"Age", "dose"}
    assert {name: at.tolist() for name, at in found.breaks.items()} == {"Age": [50, 70, 80]}
    assert found.varies(["Age"]) and not found.varies(["time"])
    assert found.smooth(["Age"]) and not found.smooth(["dose"])


def test_what_may_read_any_column_may_vary_and_step_anywhere():
    found = Dependence.combine([Dependence.on(["sex"]), Dependence.on(None, smooth=True)])
    assert found.columns is None
    assert found.varies(["Age"]) and not found.smooth(["Age"])


def test_the_search_finds_steps_on_a_slope_and_none_in_a_smooth_function():
    assert_allclose(find_steps(lambda x: x // 5 + np.sin(x), 1, 19), [5, 10, 15], atol=1e-12)
    assert find_steps(lambda x: np.column_stack([x**2, np.exp(x)]), 1, 19).size == 0


def test_the_search_finds_where_levels_change():
    steps = find_steps(lambda x: np.digitize(x, [7, 7.02]), 0, 20, codes=True)
    assert_allclose(steps, [7, 7.02], atol=1e-12)


def test_the_search_finds_both_ends_of_a_window_as_short_as_its_grid():
    steps = find_steps(lambda x: 1.0 * ((x > 7) & (x < 7.0011)), 0, 20)
    assert_allclose(steps, [7, 7.0011], atol=1e-12)
