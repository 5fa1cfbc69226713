import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import msmodels as ms
from msmodels.numerics.inference._newton import maximise
from msmodels.regression.base import _options
from tests.regression.records import SYNTHETIC, R, illness, lexis

lifelines = pytest.importorskip("lifelines")
FIRST = SYNTHETIC.iloc[:90].assign(exit=lambda d: d.exit - d.entry, entry=0)


def distribution(family, location, log_sigma, q=None):
    """The same laws in SciPy's terms."""
    sigma, scale = np.exp(log_sigma), np.exp(location)
    if family == "gengamma":
        return stats.gengamma(q**-2, q / sigma, scale=scale * (q * q) ** (sigma / q))
    if family == "lognormal":
        return stats.lognorm(sigma, scale=scale)
    return {"weibull": stats.weibull_min, "loglogistic": stats.fisk}[family](1 / sigma, scale=scale)


@pytest.fixture(scope="module")
def weibull():
    return ms.parametric("Weibull", "x + g", lexis(FIRST), "t").fit()


@pytest.mark.parametrize("family", R["survreg"])
def test_equals_survreg_even_on_split_records(family):
    model, expected = ms.parametric(family, "x + g", lexis(FIRST).split(t=2), "t"), R["survreg"]
    fit = model.fit()
    assert_allclose(fit.params, expected[family]["params"], atol=1e-7)
    assert_allclose(fit.bse, expected[family]["se"], rtol=1e-6)
    assert_allclose(model.fit("cluster").bse, expected[family]["robust_se"], rtol=1e-6)
    assert fit.llf == pytest.approx(expected[family]["llf"], abs=1e-8)


@pytest.mark.parametrize("family", ["weibull", "lognormal", "loglogistic", "gengamma"])
def test_delayed_entry_and_weights_against_a_direct_maximum(family):
    data = SYNTHETIC

    def loss(params):
        each = distribution(family, params[0] + params[1] * data.x, *params[2:])
        value = np.where(data.d, each.logpdf(data.exit), each.logsf(data.exit))
        return -data.w @ (value - each.logsf(data.entry))

    fit = ms.parametric(family, "x", lexis(data), "t", weights="w").fit()
    best = optimize.minimize(loss, fit.params.to_numpy() + 0.05, jac="3-point")
    assert fit.llf == pytest.approx(-best.fun, abs=1e-8)
    assert_allclose(fit.params, best.x, atol=1e-5)
    each = distribution(family, fit.params.iloc[:2].sum(), *fit.params.iloc[2:])
    rate = fit.predict_rate({"x": 1, "t": 3}, per=100)["estimate"]
    assert_allclose(rate, 100 * each.pdf(3) / each.sf(3))
    assert_allclose(fit.cumulative_hazard({"x": 1}, [0, 3])["estimate"], -each.logsf([0, 3]))
    model = ms.MultiStateModel({"H": {"D": fit}})
    start = data.iloc[:1].assign(lex_state="H", x=1, t=2)[["lex_state", "x", "t"]]
    alive = model.predict(start, [3]).prob["H"]
    assert_allclose(alive, each.sf(5) / each.sf(2), atol=1e-5)


@pytest.mark.parametrize("family", ["weibull", "lognormal"])
def test_lifelines_finds_the_maximum_that_newton_refines(family, monkeypatch):
    starts = []

    def spy(evaluate, start, **options):
        starts.append(start)
        return maximise(evaluate, start, **options)

    monkeypatch.setattr(_options, "maximise", spy)
    fit = ms.parametric(family, "g", illness(), "age", "H", "D").fit()
    assert_allclose((starts[0] - fit.params) / fit.bse, 0, atol=0.02)


def test_the_plateau_on_which_lifelines_stops_is_left():
    lex = illness().query("lex_state == 'H'")
    start, end, dead = lex.data.age, lex.data.age + lex.data.lex_dur, lex.data.lex_next == "D"

    def loss(params):
        each = distribution("loglogistic", *params)
        return np.sum(each.logsf(start) - np.where(dead, each.logpdf(end), each.logsf(end)))

    fit = ms.parametric("loglogistic", "1", lex, "age", "H", "D").fit()
    assert_allclose(fit.params, optimize.minimize(loss, [4.2, -2.5], jac="3-point").x, atol=1e-5)


def test_newton_reaches_the_same_maximum_if_lifelines_gives_up(monkeypatch):
    def give_up(*args, **kwargs):
        raise lifelines.exceptions.ConvergenceError("no")

    monkeypatch.setattr(lifelines.LogNormalAFTFitter, "fit", give_up)
    fit = ms.parametric("log-normal", "x + g", lexis(FIRST), "t").fit()
    assert_allclose(fit.params, R["survreg"]["lognormal"]["params"], atol=1e-7)


def test_weibull_intervals_by_the_delta_method(weibull):
    b, cov, sigma = weibull.params, weibull.cov_params(), np.exp(weibull.params["log_sigma"])
    z = (np.log(4) - b["Intercept"] - b["x"]) / sigma
    gradient = np.array([-1 / sigma, -1 / sigma, 0, 0, -z])
    curve = weibull.cumulative_hazard({"x": 1, "g": "a"}, [4]).iloc[0]
    assert curve["se"] == pytest.approx(np.exp(z) * np.sqrt(gradient @ cov @ gradient))
    assert weibull.rate_ratios().loc["x", "estimate"] == pytest.approx(np.exp(-b["x"] / sigma))
    ratio = weibull.contrast({"x": 1, "g": "a", "t": 7}, {"x": 0})
    assert_allclose(ratio.iloc[0], weibull.rate_ratios().loc["x"], rtol=1e-7)


def test_its_likelihood_is_that_of_the_exact_poisson_fit():
    lex = illness()
    fit = ms.parametric("weibull", "g", lex, "age", "H", "D").fit()
    same = ms.poisson("g + np.log(age)", lex, "H", "D").fit()
    assert_allclose(ms.compare({"a": fit, "b": same})["delta_aic"], 0, atol=1e-6)
    assert ms.lr_test(ms.poisson("g", lex, "H", "D").fit(), fit)["df"] == 1
    with pytest.raises(ms.MsmodelsError, match="one is lognormal and the other weibull"):
        ms.lr_test(ms.parametric("lognormal", "1", lex, "age", "H", "D").fit(), fit)


def test_a_shared_sigma_does_not_contain_a_free_one_beside_a_constant_rate():
    lex = illness()
    large = ms.parametric("weibull", "lex_state * (g + x + age0)", lex, "t").fit()
    well, ill = (ms.poisson("1", lex, state, "D").fit() for state in "HI")
    assert ms.lr_test([well, ill], large)["df"] == 9 - 2
    with pytest.raises(ms.MsmodelsError, match="their own sigma"):
        ms.lr_test([ms.parametric("weibull", "1", lex, "t", "H", "D").fit(), ill], large)


def test_troubles_are_named():
    with pytest.warns(ms.MsmodelsWarning, match=r"'I\(2 \* x\)' is aliased"):
        fit = ms.parametric("weibull", "x + I(2 * x) + g", lexis(FIRST), "t").fit()
    assert_allclose(fit.params.drop("I(2 * x)"), R["survreg"]["weibull"]["params"], atol=1e-7)
    lex = lexis(FIRST.assign(d=FIRST.d * (FIRST.g != "a")))
    with pytest.warns(ms.MsmodelsWarning, match="no events where g = 'a'"):
        ms.parametric("weibull", "g", lex, "t").fit()


def test_refusals(weibull):
    with pytest.raises(ms.MsmodelsError, match="Did you mean 'weibull'"):
        ms.parametric("weibul", "x", lexis(FIRST), "t")
    with pytest.raises(ms.MsmodelsError, match="'t' is negative in 90 records"):
        ms.parametric("weibull", "x", lexis(FIRST.assign(entry=-1)), "t")
    with pytest.raises(ms.MsmodelsError, match="starts at time 0"):
        weibull.predict_rate({"x": 0, "g": "a", "t": -1})
    with pytest.raises(ms.MsmodelsError, match="ratio of two rates changes with time"):
        ms.parametric("loglogistic", "x", lexis(FIRST), "t").fit().rate_ratios()
    with pytest.warns(ms.MsmodelsWarning, match="held at each record's start"):
        frozen = ms.parametric("weibull", "age", illness(), "t", "H", "D").fit()
    with pytest.raises(ms.MsmodelsError, match="'age' moves with time"):
        ms.MultiStateModel({"H": {"D": frozen}})
