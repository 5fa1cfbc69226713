import numpy as np
import pandas as pd
import pytest

import msmodels as ms

FRAME = pd.DataFrame({"Age": [30.0, 10.0, 20.0], "group": [2, 0, 1]}, index=[5, 5, 9])
AGE = ms.as_transition(lambda f: f.Age, timescale="Age")


def test_sums_and_products_follow_arithmetic():
    weibull = ms.hazards.Weibull(2, 10, timescale="Age")  # rate Age / 50
    mixed = (np.float64(2) * AGE + 1) * (weibull + 3) * weibull
    age = FRAME.Age.to_numpy()
    np.testing.assert_allclose(mixed.rate(FRAME), (2 * age + 1) * (age / 50 + 3) * age / 50)
    assert list(mixed.timescales) == ["Age"]


def test_rows_that_a_function_reorders_are_put_back():
    assert (1 * ms.as_transition(lambda f: f.sort_values("Age").Age)).rate(FRAME).tolist() == [
        30,
        10,
        20,
    ]


def test_a_lookup_by_label_stays_in_order():
    table = pd.Series([0.1, 0.2, 0.3])
    lookup = 1 * ms.as_transition(lambda f: table.loc[f.group])
    assert lookup.rate(FRAME).tolist() == [0.3, 0.1, 0.2]


def test_a_function_cannot_alter_its_input():
    def careless(frame):
        frame["Age"] *= 2
        return frame["Age"]

    assert (ms.as_transition(careless) + AGE).rate(FRAME).tolist() == [90, 30, 60]


def test_two_jumping_hazards_have_no_product():
    steps = ms.hazards.Cumulative([1], [0.5])
    with pytest.raises(ms.MsmodelsError, match="cannot be multiplied"):
        ms.MultiStateModel({"H": {"D": steps * steps}})


def test_part_of_a_clocks_name_is_not_that_clock():
    class Ageing(ms.Transition):
        timescales = "Age"

        def rate(self, frame):
            return frame["Age"]

    ageing = Ageing()
    assert ms.as_transition(ageing, "Age") is ageing
    with pytest.raises(ms.MsmodelsError, match="its clock cannot be changed"):
        ms.as_transition(ageing, "A")


def test_another_library_registers_its_type():
    class Theirs:
        level = 0.25

    ms.as_transition.register(Theirs)(lambda obj, timescale=None: ms.as_transition(obj.level))
    model = ms.MultiStateModel({"H": {"D": Theirs()}})
    assert model.transitions["H"]["D"].rate(FRAME).tolist() == [0.25] * 3
