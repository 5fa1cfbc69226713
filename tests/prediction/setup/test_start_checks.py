import numpy as np
import pandas as pd
import pytest

import msmodels as ms

CONSTANT = ms.MultiStateModel({"H": {"I": 0.1}, "I": {"D": 0.1}})
AGEING = ms.MultiStateModel(
    {"H": {"I": 0.1}, "I": {"D": ms.hazards.Gompertz(0.01, 0.1, timescale="Age")}}
)
ILL = ms.MultiStateModel(
    {"H": {"I": 0.1}, "I": {"D": ms.hazards.Weibull(2, 1, timescale="tI")}}, {"tI": "I"}
)


def of(function):
    return ms.MultiStateModel({"H": {"D": function}}, timescales=["Age"])


AT_50 = {"lex_state": "H", "Age": 50}


@pytest.mark.parametrize(
    "model, start, options, message",
    [
        (CONSTANT, "h", {}, "Unknown state in start: 'h'. Did you mean 'H'"),
        (CONSTANT, {"Age": 1}, {}, "needs a column 'lex_state'"),
        (CONSTANT, pd.DataFrame({"lex_state": []}), {}, "no rows"),
        (CONSTANT, "H", {"horizon": -1}, "horizon must not be negative"),
        (CONSTANT, "H", {"horizon": np.nan}, "horizon must not be negative or missing"),
        (CONSTANT, "H", {"horizon": [1, 2]}, "one for each of the 1 start rows"),
        (CONSTANT, "H", {"n": 1.5}, "whole number"),
        (CONSTANT, "H", {"n": 0}, "no lives"),
        (CONSTANT, "H", {"n": 10**12}, "1,000,000,000,000 lives"),
        (CONSTANT, "H", {"draws": 0}, "draws must be"),
        (CONSTANT, "H", {"rng": "one"}, "rng must be"),
        (CONSTANT, "H", {"executor": 4}, "executor must be"),
        (AGEING, {"lex_state": "H", "age": 1}, {}, "I -> D needs 'Age'.*Did you mean 'age'"),
        (AGEING, {"lex_state": "H", "Age": [1, np.nan]}, {}, r"missing in 1 start rows \(1\)"),
        (AGEING, {"lex_state": "H", "Age": "old"}, {}, "'Age' must hold numbers"),
        (ILL, {"lex_state": "I"}, {}, "I -> D needs 'tI'"),
        (of(lambda f: f.Age * f.dose), AT_50, {}, "asked for 'dose'"),
        (of(lambda f: 1.0 * (f["sex"] == "M")), AT_50 | {"sex": ["M", None]}, {}, "needs 'sex'"),
        (of(lambda f: 1.0 * (f.Age > 1)), AT_50 | {"Age": np.nan}, {}, "needs 'Age'"),
        (of(lambda f: 50.5 - f.Age), AT_50, {}, r"H -> D is negative .* Age=50\.5"),
        (of(lambda f: np.sqrt(50.5 - f.Age)), AT_50, {}, "H -> D is not finite"),
        (of(lambda f: np.ones(3)), AT_50, {}, "one rate for each of 1 rows"),
        (of(lambda f: np.exp(-f.Age)), AT_50, {"horizon": np.inf}, "never leave 'H'"),
        (of(lambda f: np.sin(1e12 * f.Age) ** 2), AT_50, {"horizon": 1e4}, "noisy"),
        (of(lambda f: np.random.default_rng(1).random(len(f))), AT_50, {}, "nothing but its row"),
        (of(lambda f: np.exp(f.Age - f.Age.mean())), AT_50, {}, "nothing but its row"),
        (ms.MultiStateModel({"A": {"B": 1}, "B": {"A": 1}}), "A", {"horizon": np.inf}, "absorbing"),
        (
            ms.MultiStateModel({"A": {"A": 1e9}}),
            "A",
            {"n": 1000, "max_transitions": 100},
            "more than 100 transitions",
        ),
    ],
)
def test_simulate_names_the_cause(model, start, options, message):
    with pytest.raises(ms.MsmodelsError, match=message):
        model.simulate(start, **{"horizon": 1, "rng": 1} | options)


def test_only_what_can_be_reached_is_needed():
    assert len(ILL.simulate("H", 1, rng=1).data) >= 1
    start = pd.DataFrame({"lex_state": ["D", "I"], "Age": [np.nan, 50], "unused": np.nan})
    assert AGEING.simulate(start, 1, rng=1).data.lex_id.nunique() == 2


@pytest.mark.parametrize(
    "transitions, options, message",
    [
        ({"H": 0.1}, {}, "from_state: {to_state"),
        ({"H": {"D": -0.1}}, {}, "H -> D: A rate must be"),
        ({"H": {"D": "0.1"}}, {}, "A str cannot serve"),
        ({"H": {"D": lambda f: 1}}, {}, "Pass timescales="),
        ({"H": {"D": ms.as_transition(0.1) * (lambda f: 1)}}, {}, "Pass timescales="),
        ({"H": {"D": 1}}, {"timescales": {"t": "X"}}, "Unknown state for 't': 'X'"),
        ({"H": {"D": 1}}, {"timescales": ["t"], "counts": {"t": "H"}}, "both a clock and a count"),
    ],
)
def test_a_model_names_the_cause(transitions, options, message):
    with pytest.raises(ms.MsmodelsError, match=message):
        ms.MultiStateModel(transitions, **options)
