"""Delta-method errors against R, and against the derivatives of closed forms."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.integrate import quad
from scipy.linalg import expm
from scipy.special import expit, logit
from statsmodels.tools.numdiff import approx_fprime

import msmodels as ms
from msmodels.hazards import Weibull
from tests.prediction.test_predict import Z, fitted_rate, start_in

DELTA = {"ci": 0.95, "variance": "delta"}


def delta_se(function, params, cov):
    slopes = approx_fprime(np.array(params, float), lambda x: np.ravel(function(x)), centered=True)
    slopes = slopes.reshape(-1, len(params))
    return np.sqrt(np.einsum("ip,pq,iq->i", slopes, cov, slopes))


class Uncertain(ms.Transition):
    def __init__(self, function, params, cov, columns=("t",)):
        self.function, self.params, self.cov = function, np.array(params), np.array(cov)
        self.timescales, self.columns = ["t"], columns

    def rate(self, frame):
        return self.function(frame, self.params)


def test_limits_are_normal_on_the_scale_of_each_range():
    model = ms.MultiStateModel({"A": {"D": fitted_rate(25, 125)}})
    result = model.predict(start_in("A"), [0, 5], **DELTA)
    p, se = np.exp(-1), np.exp(-1) / 5
    assert_allclose(result.se, [[0, 0], [se, se]], rtol=1e-7)
    low, high = expit(logit(p) + np.array([-Z, Z]) * se / (p * (1 - p)))
    assert_allclose(result.lower, [[1, 0], [low, 1 - high]], rtol=1e-7)
    assert_allclose(result.upper, [[1, 0], [high, 1 - low]], rtol=1e-7)
    # 5 (1 - 1/e) years out of 5, whose derivative in the log rate is 5 (2/e - 1).
    share, se = 1 - p, (1 - 2 * p) / 5
    limits = 5 * expit(logit(share) + np.array([-Z, Z]) * se / (share * (1 - share)))
    assert_allclose(result.time_in_state().loc["A"], [5 * share, 5 * se, *limits], rtol=1e-6)
    lifelong = model.predict(start_in("A"), np.inf, **DELTA).time_in_state()
    assert_allclose(lifelong.loc["A"], [5, 1, *5 * np.exp([-Z / 5, Z / 5])], rtol=1e-5)
    assert lifelong.loc["D", "lower"] == np.inf


@pytest.mark.parametrize("restarting", [False, True])
@pytest.mark.parametrize("fast", [1, 5000])
def test_every_table_of_a_model_with_recovery(restarting, fast):
    pairs, events = ["HI", "HD", "IH", "ID"], np.array([120, 30, 60, 40])
    rates, transitions = np.array([0.12, 0.03, 0.06 * fast, 0.2]), {"H": {}, "I": {}}
    for (a, b), count, rate in zip(pairs, events, rates, strict=True):
        fit = ms.as_transition(fitted_rate(count, count / rate, a, b))
        transitions[a][b] = fit * Weibull(1, 1, timescale=f"t{a}") if restarting else fit
    model = ms.MultiStateModel(transitions, {"tH": "H", "tI": "I"} if restarting else None)
    result = model.predict({**start_in("H"), "tH": 0}, [2, 10], **DELTA)

    def flow(logs):
        a, b, c, d = np.exp(logs)
        return np.array([[-a - b, a, b], [c, -c - d, d], [0, 0, 0]])

    def years(logs, end, discount=0.0):
        joint = np.block([[flow(logs) - discount * np.eye(3), np.eye(3)], [np.zeros((3, 6))]])
        return expm(joint * end)[0, 3:]

    def ever(logs):
        a, b = np.exp(logs[:2])
        return a / (a + b) * -np.expm1(-(a + b) * np.array([2, 10]))

    tables = [
        (result, lambda x: [expm(flow(x) * t)[0] for t in (2, 10)]),
        (result.time_in_state(0.04), lambda x: years(x, 10, 0.04)),
        (
            result.time_in_state(values={"H": 1, "I": 0.6}, total=True),
            lambda x: years(x, 10) @ [1, 0.6, 0],
        ),
        (
            result.expected_transitions(),
            lambda x: [np.exp(x) * years(x, t)[[0, 0, 1, 1]] for t in (2, 10)],
        ),
        (result.ever_entered("I"), ever),
    ]
    for table, function in tables:
        expected = delta_se(function, np.log(rates), np.diag(1 / events))
        assert_allclose(np.ravel(table.se), expected, rtol=1e-3 if restarting else 1e-5)


def test_users_parameters_on_two_clocks():
    cov = [[0.04, -0.002], [-0.002, 0.001]]
    onset = Uncertain(lambda f, p: np.exp(p[0] + p[1] * f.t), [-2, 0.1], cov)
    death = Uncertain(
        lambda f, p: p[0] + p[1] * f.d * f.t, [0.3, 0.05], np.divide(cov, 9), ["t", "d"]
    )
    model = ms.MultiStateModel({"H": {"I": onset}, "I": {"D": death}}, {"d": "I"})

    def ill(p):
        def density(s):
            entering = np.exp(p[0] + p[1] * s - np.exp(p[0]) * np.expm1(p[1] * s) / p[1])
            d = 6 - s
            return entering * np.exp(-p[2] * d - p[3] * (d**3 / 3 + s * d**2 / 2))

        return quad(density, 0, 6, epsabs=1e-13)[0]

    expected = delta_se(ill, [-2, 0.1, 0.3, 0.05], np.kron(np.diag([1, 1 / 9]), cov))
    assert_allclose(model.predict(start_in("H"), 6, **DELTA).se["I"], expected, rtol=1e-5)


@pytest.fixture(scope="module")
def trial():
    i = np.arange(80)
    x, z, u = i % 2, i * 13 % 80 / 80, (i * 37 % 80 + 0.5) / 80
    left = np.ceil(-np.log(u) * 40 * np.exp(-0.5 * x - z)) / 10
    data = pd.DataFrame({"x": x, "z": z, "left": left, "end": np.where(i % 5, "D", "A")})
    return ms.Lexis(data, {"t": 0}, {"t": "left"}, entry_state="A", exit_state="end")


@pytest.mark.parametrize(
    ("ties", "errors"),
    [
        ("efron", [0.04510580307, 0.08561488066, 0.07859557516]),
        ("breslow", [0.04436515021, 0.08534866769, 0.07894775935]),
    ],
)
def test_one_cox_transition_has_the_errors_of_survfit(trial, ties, errors):
    # R: summary(survfit(coxph(Surv(left, end == "D") ~ x + z), newdata), times = ...)$std.err
    model = ms.MultiStateModel({"A": {"D": ms.cox("x + z", trial, "t", ties=ties).fit()}})
    result = model.predict({**start_in("A"), "x": 1, "z": 0.25}, [0.5, 2, 4], **DELTA)
    assert_allclose(result.se["A"], errors, rtol=1e-6)


def test_a_weibull_regression_whose_hazard_has_a_pole(trial):
    fit = ms.parametric("weibull", "x", trial, "t").fit()
    new, times = pd.DataFrame({"x": [1]}), [0.01, 3]
    hazard = fit.cumulative_hazard(new, times)
    result = ms.MultiStateModel({"A": {"D": fit}}).predict(
        {**start_in("A"), "x": 1}, times, **DELTA
    )
    assert_allclose(result.se["A"], np.exp(-hazard.estimate) * hazard.se, rtol=1e-5)


@pytest.mark.parametrize("clock", ["t", "d"])
def test_jumps_in_an_illness_death_model_with_ties(clock):
    rates = {"H": {"I": 0.4, "D": 0.1}, "I": {"D": 0.5}}
    lives = ms.MultiStateModel(rates, ["t"]).simulate(start_in("H"), 9, n=60, rng=1).data
    dur = np.ceil(lives.lex_dur * 2) / 2
    table = pd.DataFrame(
        {"id": lives.lex_id, "a": lives.lex_state, "b": lives.lex_next, "dur": dur}
    )
    table["entry"] = dur.groupby(table.id).cumsum() - dur
    lex = ms.Lexis(table, {"t": "entry"}, duration="dur", entry_state="a", exit_state="b", id="id")
    lex = lex.add_timescales({"d": "I"})
    steps = [("H", "I", "t"), ("H", "D", "t"), ("I", "D", clock)]
    fits = [ms.cox("1", lex, on, a, b, ties="breslow").fit() for a, b, on in steps]
    model = ms.MultiStateModel({"H": {"I": fits[0], "D": fits[1]}, "I": {"D": fits[2]}})
    totals = [fit.cumulative_hazard({}, np.arange(7) / 2) for fit in fits]
    jumps = np.concatenate([np.diff(x.estimate) for x in totals])
    variance = np.concatenate([np.diff(x.se**2) for x in totals])

    def ill(jumps):
        onset, death, later = jumps.reshape(3, 6)
        out = onset + death
        entering = -np.diff(np.exp(-np.cumsum(out)), prepend=1) * onset / out
        met = [later[k + 1 :] if clock == "t" else later[: 5 - k] for k in range(6)]
        return entering @ np.exp([-x.sum() for x in met])

    result = model.predict(start_in("H"), 3, **DELTA)
    assert_allclose(result.prob["I"], ill(jumps), atol=1e-9)
    assert_allclose(result.se["I"], delta_se(ill, jumps, np.diag(variance)), rtol=1e-5)


def test_a_cox_model_between_smooth_ones_has_the_errors_of_many_draws():
    rates = {"H": {"I": 0.3}, "I": {"D": Weibull(0.7, 4, timescale="d")}}
    start = pd.DataFrame({"lex_state": "H", "t": 0, "x": np.linspace(-1, 1, 500)})
    lives = ms.MultiStateModel(rates, {"t": None, "d": "I"}).simulate(start, 9, rng=1)
    onset, dying = (
        ms.poisson("t + x", lives, "H", "I").fit(),
        ms.cox("x", lives, "d", "I", "D").fit(),
    )
    model = ms.MultiStateModel({"H": {"I": onset}, "I": {"D": dying}})
    delta, drawn = (
        model.predict(start[:1], [2, 6], ci=0.95, variance=variance, draws=2000, rng=1)
        for variance in ("delta", "draws")
    )
    # Three standard errors of a standard deviation from 2,000 draws.
    assert_allclose(delta.se, drawn.se, rtol=3 / np.sqrt(4000))
    assert_allclose(delta.time_in_state().se, drawn.time_in_state().se, rtol=3 / np.sqrt(4000))


def test_tied_recurrent_events_have_their_hazard_and_its_clustered_error():
    rows = [(i, t, t + 1, (i * (t + 1)) % 3 < (i % 4)) for i in range(30) for t in range(3)]
    table = pd.DataFrame(rows, columns=["id", "a", "b", "event"])
    states = {"entry_state": "A", "exit_state": "A", "id": "id", "event": "event"}
    lex = ms.Lexis(table, {"t": "a"}, {"t": "b"}, **states)
    fit = ms.cox("1", lex, "t", "A", "A", ties="breslow").fit(cov_type="cluster")
    result = ms.MultiStateModel({"A": {"A": fit}}).predict(start_in("A"), 3, **DELTA)
    counts = table.groupby("id").event.sum()
    mean, se = counts.mean(), counts.std(ddof=0) / np.sqrt(30)
    limits = mean * np.exp(np.array([-Z, Z]) * se / mean)
    assert_allclose(result.expected_transitions().iloc[0], [mean, se, *limits], rtol=1e-6)


def test_contrasts_share_the_errors_of_a_fit():
    fit = ms.as_transition(fitted_rate(25, 125))
    models = {"usual": fit, "halved": fit * 0.5, "other": fitted_rate(100, 500), "same": fit}
    both = {k: (ms.MultiStateModel({"A": {"D": x}}), start_in("A")) for k, x in models.items()}
    result = ms.compare_scenarios(both, 5, **DELTA)
    shared, apart = abs(np.exp(-1) - np.exp(-0.5) / 2) / 5, np.exp(-1) * np.hypot(1 / 5, 1 / 10)
    assert_allclose(result.difference.se[:, 5, "A"], [shared, apart, 0], rtol=1e-6)
    # The log ratio of survival is half the hazard, whose error is 1 / 5.
    ratio = np.exp(0.5) * np.array([1, 0.1, np.exp(-Z / 10), np.exp(Z / 10)])
    assert_allclose(result.ratio.loc["halved", 5, "A"], ratio, rtol=1e-4)
    gained = delta_se(
        lambda x: np.diff(stats.expon.cdf(5 * np.exp(x) * [1, 0.5]) / [1, 0.5]) / np.exp(x),
        [np.log(0.2)],
        [[1 / 25]],
    )
    assert_allclose(result.time_in_state().se["halved", "A"], gained, rtol=1e-5)


def test_known_rates_have_no_error():
    result = ms.MultiStateModel({"A": {"D": 0.1}}).predict("A", [1, 2], **DELTA)
    assert not result.se.any(axis=None) and result.lower.equals(result.prob)


def test_what_delta_cannot_do_is_refused():
    model = ms.MultiStateModel({"A": {"A": lambda f: 1 + f["k"]}}, {}, counts={"k": "A"})
    with pytest.raises(ms.MsmodelsError, match=r"reads the count.*variance='draws'"):
        model.predict("A", 1, **DELTA)
    with pytest.raises(ms.MsmodelsError, match="needs the solver"):
        model.predict("A", 1, method="simulate", **DELTA)
    with pytest.raises(ms.MsmodelsError, match="'delta'"):
        model.predict("A", 1, variance="detla")
    with pytest.raises(ms.MsmodelsError, match="limit is 1,000,000"):
        model.predict("A", 1, ci=0.95, draws=10**9)
