import numpy as np
import pytest
from numpy.testing import assert_allclose

import msmodels as ms
from tests.regression.records import illness, lexis


@pytest.fixture(scope="module")
def fit():
    return ms.cox("age0 + g", illness(), "t").fit()


def points(ax):
    return np.asarray(ax.collections[-1].get_offsets()).T


def test_persons_stand_against_the_predictor_or_any_column(fit):
    first = illness().data.groupby("lex_id").first()
    predictor = first.age0 * fit.params["age0"] + (first.g == "b") * fit.params["g[T.b]"]
    assert_allclose(points(ms.plot.residuals(fit)), [predictor, fit.residuals()])
    ax = ms.plot.residuals(fit, "deviance", "2 * x")
    assert_allclose(points(ax), [2 * first.x, fit.residuals("deviance")])
    means = ms.plot.residuals(fit, x="g").lines[0].get_ydata()
    assert_allclose(means, fit.residuals().groupby(first.g).mean())
    with pytest.warns(ms.MsmodelsWarning, match=f"missing for {first.ill.isna().sum()} persons"):
        ms.plot.residuals(fit, x="ill")


@pytest.mark.parametrize("kind", ["score", "dfbeta", "schoenfeld", "scaled_schoenfeld"])
def test_each_parameter_has_a_panel(fit, kind):
    values = fit.residuals(kind)
    for ax, name in zip(ms.plot.residuals(fit, kind), values, strict=True):
        assert_allclose(points(ax)[1], values[name])
    assert_allclose(points(ms.plot.residuals(fit, kind, terms="g"))[1], values["g[T.b]"])


def test_the_trend_follows_an_effect_that_changes():
    # Weibull shapes 2 and 1: the log hazard ratio is log(2 t).
    x, draws = np.arange(4000) % 2, np.random.default_rng(0).exponential(size=4000)
    times = draws ** (1 / (1 + x))
    lex = lexis({"exit": times.clip(max=1.2), "d": times < 1.2, "x": x})
    ax = ms.plot.residuals(ms.cox("x", lex, "t").fit(), "scaled_schoenfeld")
    at = np.array([0.3, 0.6, 1.0])
    assert_allclose(np.interp(at, *ax.lines[0].get_data()), np.log(2 * at), atol=0.2)


def test_cox_snell_residuals_by_hand():
    # The rate is 1/3, and 4 and then 3 residuals are at least as large as those with events.
    fit = ms.poisson("1", lexis({"exit": [1, 2, 3, 3], "d": [1, 1, 0, 1]})).fit()
    x, y = ms.plot.residuals(fit, "cox_snell").lines[0].get_data()
    assert_allclose([x, y], [[1 / 3, 2 / 3, 1], np.cumsum([1 / 4, 1 / 3, 1 / 2])])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kind": "schoenfeld", "x": "age0"}, "against time"),
        ({"terms": "g"}, "Use x="),
        ({"kind": "dfbeta", "terms": "G"}, "'g'"),
        ({"x": "age00"}, "age0"),
    ],
)
def test_refusals(fit, options, message):
    with pytest.raises(ms.MsmodelsError, match=message):
        ms.plot.residuals(fit, **options)
