"""The ways of drawing a wait, against closed forms and against each other."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import msmodels as ms
from msmodels.prediction.simulator import _waiting_times
from msmodels.prediction.simulator._inversion import smooth_wait
from msmodels.prediction.simulator._lives import Lines
from tests.prediction.lives import assert_share

CASES = {
    "gompertz": (lambda x: 1e-4 * np.exp(0.1 * x), lambda x: 1e-3 * np.exp(0.1 * x), 100),
    "pole": (lambda x: 0.5 / np.sqrt(x), np.sqrt, 10),
    "step": (lambda x: 0.1 + (x > np.pi), lambda x: 0.1 * x + np.maximum(x - np.pi, 0), 7),
    "days": (lambda x: 1e-7 * x, lambda x: 5e-8 * x**2, 7000),
    "rush": (lambda x: 1e3 + 0 * x, lambda x: 1e3 * x, 1000),
    "wave": (lambda x: 1 + np.sin(20 * x), lambda x: x - np.cos(20 * x) / 20, 5),
}


@pytest.mark.parametrize("own_lines", [False, True])
@pytest.mark.parametrize("case", CASES)
def test_inversion_errs_by_less_than_1e_4_in_probability(case, own_lines):
    rate, total, span = CASES[case]
    rng = np.random.default_rng(1)
    begin, need = rng.uniform(0, span / 2, 400) * (np.arange(400) % 2), rng.exponential(size=400)
    if own_lines:
        lines = Lines(np.arange(400), 0 * begin, span - begin, {}, (), None)
        wait = smooth_wait(lines, lambda line, x: rate(begin[line] + x), [], need)
    else:
        lines = Lines(np.zeros(400, int), begin, np.array([span], float), {}, (), None)
        wait = smooth_wait(lines, lambda line, x: rate(x), [], need)
    expected = np.minimum(need, total(span) - total(begin))
    gathered = total(np.minimum(begin + wait, span)) - total(begin)
    assert np.abs(np.exp(-gathered) - np.exp(-expected)).max() < 2e-5


def factor(function, *columns, **options):
    return ms.as_transition(function, columns=list(columns), **options)


@pytest.fixture(params=["thinning", "table"])
def way(request, monkeypatch):
    """Force one way, and check afterwards that thinning did the work or none of it."""
    done, thin = [], _waiting_times.thin

    def watched(*args):
        done.append(thin(*args) if request.param == "thinning" else None)
        return done[-1]

    monkeypatch.setattr(_waiting_times, "thin", watched)
    yield
    assert done
    assert all(done) == (request.param == "thinning")


def test_three_clocks_give_the_closed_form(way):
    rng = np.random.default_rng(2)
    start = pd.DataFrame({"Age": rng.uniform(0, 90, 20_000), "dur": rng.uniform(0, 5, 20_000)})
    start = start.assign(lex_state="H", z=rng.choice([1.0, 2.0], len(start)))
    hazard = (
        factor(lambda f: 1e-4 * np.exp(0.1 * f.Age), "Age")
        * factor(lambda f: f.z * np.exp(-0.03 * f.dur), "dur", "z")
        * ms.hazards.Gompertz(1.0, 0.01)
    )
    data = ms.MultiStateModel({"H": {"D": hazard}}, ["Age", "dur"]).simulate(start, 200, rng=3).data
    first = 1e-4 * data.z * np.exp(0.1 * data.Age - 0.03 * data.dur)
    assert stats.kstest(first * np.expm1(0.08 * data.lex_dur) / 0.08, "expon").pvalue > 1e-3


def test_cox_jumps_are_shared_in_proportion(way):
    table = pd.DataFrame({"t": [1, 1, 1, 2], "to": ["A", "A", "B", "H"]})
    lex = ms.Lexis(table, {"t": 0}, {"t": "t"}, entry_state="H", exit_state="to")
    fits = {to: ms.cox("1", lex, "t", "H", to, ties="breslow").fit() for to in "AB"}
    fits["A"] = ms.as_transition(fits["A"]) * factor(lambda f: 3 + 0 * f.Age, "Age")
    start = pd.DataFrame({"lex_state": "H", "t": 0, "Age": np.linspace(0, 1, 40_000)})
    lives = ms.MultiStateModel({"H": fits}, ["Age"]).simulate(start, 1, rng=4)
    leave = 1 - np.exp(-(3 * 2 / 4 + 1 / 4))
    assert_share(lives, "A", 1, leave * 6 / 7)
    assert_share(lives, "B", 1, leave / 7)


def test_a_cox_baseline_past_its_follow_up_warns():
    table = pd.DataFrame({"t": [1, 2, 3], "to": ["D", "D", "H"]})
    lex = ms.Lexis(table, {"t": 0}, {"t": "t"}, entry_state="H", exit_state="to")
    model = ms.MultiStateModel({"H": {"D": ms.cox("1", lex, "t").fit()}})
    model.simulate({"lex_state": "H", "t": 0}, 3, n=100, rng=1)
    with pytest.warns(ms.MsmodelsWarning, match="H -> D is needed past t = 3"):
        model.simulate({"lex_state": "H", "t": 0}, 3.5, n=100, rng=1)


@pytest.mark.parametrize(
    "estimate", [lambda lex: ms.cox("1", lex, "Age").fit(), lambda lex: ms.nelson_aalen(lex, "Age")]
)
def test_a_start_before_anyone_was_followed_warns(estimate):
    table = pd.DataFrame({"exit": [61, 62, 63, 64, 65, 70], "to": list("DDHHHH")})
    lex = ms.Lexis(table, {"Age": 50}, {"Age": "exit"}, entry_state="H", exit_state="to")
    model = ms.MultiStateModel({"H": {"D": estimate(lex)}})
    model.predict({"lex_state": "H", "Age": 50}, [10])
    for run in (model.simulate, model.predict):
        with pytest.warns(ms.MsmodelsWarning, match="H -> D is needed before Age = 50"):
            run({"lex_state": "H", "Age": 20}, 40)
