import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import msmodels as ms
from msmodels.hazards import Constant, Cumulative, Gompertz, Piecewise, Weibull
from msmodels.transitions._transition import Place

TIMES = np.array([0.5, 1.0, 2.0, 3.5, 7.0])


def baseline(hazard):
    (part,) = hazard._parts(Place())
    return part.baseline


CLOSED_FORMS = {
    "falling Weibull": (Weibull(0.5, 4), lambda t: np.sqrt(t / 4)),
    "rising Weibull": (Weibull(3, 5), lambda t: (t / 5) ** 3),
    "rising Gompertz": (Gompertz(0.02, 0.3), lambda t: 0.02 / 0.3 * np.expm1(0.3 * t)),
    "falling Gompertz": (Gompertz(0.4, -0.5), lambda t: 0.8 * -np.expm1(-0.5 * t)),
    "nearly flat Gompertz": (Gompertz(0.1, 1e-13), lambda t: 0.1 * t),
    "piecewise": (
        Piecewise([0, 1.5, 3], [0.1, 0.4, 0.2]),
        lambda t: 0.1 * t + 0.3 * (t - 1.5).clip(0) - 0.2 * (t - 3).clip(0),
    ),
    "interpolated": (
        Cumulative([4, 8], [0.4, 1.6], interpolate=True),
        lambda t: 0.1 * t + 0.2 * (t - 4).clip(0),
    ),
}


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_rate_integral_and_inverse_follow_the_closed_form(name):
    hazard, integral = CLOSED_FORMS[name]
    curve = baseline(hazard)
    origin = curve.cumulative(np.zeros(1))[0, 0]
    assert_allclose(curve.cumulative(TIMES)[:, 0] - origin, integral(TIMES), rtol=1e-11)
    assert_allclose(curve.inverse(origin + integral(TIMES)), TIMES, rtol=1e-11)
    slope = (integral(TIMES + 1e-5) - integral(TIMES - 1e-5)) / 2e-5
    assert_allclose(curve.rate(TIMES)[:, 0], slope, rtol=1e-8)


def test_a_falling_rate_on_the_calendar_keeps_its_digits():
    curve = baseline(Gompertz(0.01 * np.exp(0.02 * 2000), -0.02, "Per"))
    totals = curve.cumulative(np.array([2000.0, 2010.0]))[:, 0]
    assert_allclose(totals[1] - totals[0], 0.5 * -np.expm1(-0.2), rtol=1e-12)


@pytest.mark.parametrize(
    ("hazard", "total"),
    [(Gompertz(0.4, -0.5), 0.8), (Gompertz(1e-6, -1e-6), 1.0), (Piecewise([0, 2], [0.3, 0]), 0.6)],
)
def test_a_level_that_is_never_reached_gives_no_event(hazard, total):
    curve = baseline(hazard)
    origin, end = curve.cumulative(np.array([0, np.inf]))[:, 0]
    assert_allclose(end - origin, total)
    assert_array_equal(np.isinf(curve.inverse(origin + total * np.array([0.99, 1.01]))), [0, 1])


def test_no_event_falls_in_a_band_without_risk():
    curve = baseline(Piecewise([0, 1, 3], [0.5, 0, 0.25]))
    assert_array_equal(curve.inverse(np.array([0.25, 0.5, 0.75])), [0.5, 3, 4])


def test_a_rate_steps_at_its_break_despite_rounding():
    hazard = Piecewise([0, 0.1 + 0.2], [1, 2], "t")
    assert_array_equal(hazard.rate(pd.DataFrame({"t": [0.2999, 0.3]})), [1, 2])


def test_steps_are_probabilities_at_the_given_times():
    steps = baseline(Cumulative([0, 1, 2, 4, 5], [0, 0.25, 0.25, 1.25, 1.25]))
    assert steps.probability
    assert (steps.times.tolist(), steps.jumps.tolist(), steps.last) == ([1, 4], [0.25, 1], 5)


def test_arguments_are_copied():
    rates = np.array([0.1, 0.2])
    hazard = Piecewise([0, 1], rates, "t")
    rates[0] = 9
    assert repr(hazard) == "Piecewise(breaks=[0.0, 1.0], rates=[0.1, 0.2], timescale='t')"


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Constant(-1), "rate must be 0 or more"),
        (lambda: Constant("0.1"), "rate must be one finite number"),
        (lambda: Weibull(0, 1), "shape must be above 0"),
        (lambda: Weibull(1, np.nan), "scale must be one finite number"),
        (lambda: Weibull(1, 1, ["Age"]), "the name of one clock"),
        (lambda: Gompertz(-9.5, 0.1), "level must be above 0"),
        (lambda: Piecewise([0, 5, 10], [1, 2]), "3 breaks and 2 rates"),
        (lambda: Piecewise([0, 5, 5], [1, 2, 3]), "breaks must increase.* at 5.0"),
        (lambda: Piecewise([0, 5], [1, np.nan]), "rates must be finite.*positions 1"),
        (lambda: Piecewise([50, 60], [1, 2]), "first break is 50.*timescale="),
        (lambda: Piecewise([], []), "one or more numbers"),
        (lambda: Piecewise(pd.to_datetime(["2000-01-01"]), [1], "Per"), "decimal_year"),
        (lambda: Cumulative([1, 2], [0.9, 0.8]), "cannot fall.*survival curve"),
        (lambda: Cumulative([1, 2], [0.5, 2]), "times 2.0 are above 1"),
        (lambda: Cumulative([0, 2], [0.5, 1]), "must be 0 at time 0"),
        (lambda: Cumulative([1, 2], [0.5]), "2 times and 1 values"),
        (lambda: Cumulative([1], [0.5], "Age", interpolate=True), "two times or more"),
    ],
)
def test_bad_arguments_are_refused(make, message):
    with pytest.raises(ms.MsmodelsError, match=message):
        make()


@pytest.mark.parametrize("hazard", [Piecewise([0, 60], [1, 2], "t"), Weibull(2, 1, "t")])
def test_a_hazard_has_no_rate_before_it_begins_even_as_a_multiplier(hazard):
    assert np.isnan(hazard.rate(pd.DataFrame({"t": [np.nan]}))).all()
    for transition in hazard, Gompertz(1, 1, "t") * hazard:
        with pytest.raises(ms.MsmodelsError, match="begins at t = 0"):
            transition.rate(pd.DataFrame({"t": [-1.0]}))


def test_a_life_can_start_exactly_where_a_hazard_begins():
    hazard = Gompertz(1e-3, 0.01, "Age") * Piecewise([50.3, 60], [10, 0], "Age")
    model = ms.MultiStateModel({"H": {"D": hazard}})
    start = pd.DataFrame({"lex_state": "H", "Age": np.linspace(50.3, 59, 2000)})
    risk = 1 - np.exp(np.exp(start.Age / 100) - np.exp(0.6)).mean()
    assert_allclose(model.predict(start, [20]).prob["D"], risk, atol=1e-5)
    dead = model.simulate(start, 20, 20, rng=1).data.query("lex_event")
    assert_allclose(len(dead) / 40_000, risk, atol=4 * np.sqrt(risk / 40_000))
    assert (dead.Age + dead.lex_dur).max() <= 60
