"""What a statsmodels user expects, of every family. A new family adds a line to MODELS."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.tools.numdiff import approx_fprime

import msmodels as ms
from tests.regression.records import illness

LEX = illness(160).assign(
    centre=lambda d: d.lex_id % 7, w=lambda d: 1 + d.lex_id % 3, many=lambda d: d.lex_id % 40
)
SPLIT = LEX.split(t=np.arange(0, 10, 2.0))
KNOTS = "Ns(age, knots=[60, 70, 80])"
RATES = {"age": [0, 65, 75], "rate": [0.002, 0.005, 0.01]}
JOINT = {"transitions": [("H", "I"), ("H", "D"), ("I", "D")]}
CELLS = pd.DataFrame(
    {"D": np.arange(60) * 7 % 5, "Y": 5 + np.arange(60) % 4, "g": list("ab") * 30, "age": 70.5}
).assign(x=np.cos(np.arange(60)), row=np.arange(60))
#: Each person's state at the start and the end of follow-up.
VISITS = pd.concat(
    [
        LEX.data.groupby("lex_id").head(1).assign(seen="H"),
        LEX.data.groupby("lex_id")
        .tail(1)
        .assign(t=lambda d: d.t + d.lex_dur, seen=lambda d: d.lex_next),
    ]
)[["lex_id", "t", "seen", "x"]]
MODELS = {
    "exact poisson": lambda: ms.poisson(f"{KNOTS} + g + x", LEX),
    "split poisson": lambda: ms.poisson("t + g + x", SPLIT, offset="0.01 * age0"),
    "weighted poisson": lambda: ms.poisson("t + g + x", LEX, weights="w"),
    "sparse poisson": lambda: ms.poisson("C(many) + x", illness(600).assign(many="lex_id % 40")),
    "additive poisson": lambda: ms.poisson("g + lex_state", LEX, link="identity"),
    "penalised poisson": lambda: ms.poisson("Ps(age, n_knots=5) + x", LEX),
    "smr": lambda: ms.poisson("t + g + x", LEX, offset=RATES, weights="w"),
    "split smr": lambda: ms.poisson("t + g + x", SPLIT, offset=RATES),
    "excess": lambda: ms.poisson("t + g + x", LEX, background=RATES, weights="w"),
    "cox": lambda: ms.cox("g + x", LEX, "t", strata="age0 > 65", offset="0.01 * age0"),
    "weighted cox": lambda: ms.cox("g + x", LEX, "t", weights="w"),
    "sparse cox": lambda: ms.cox("C(many) + x", illness(600).assign(many="lex_id % 40"), "t"),
    "exact cox": lambda: ms.cox(f"{KNOTS} + x + g + g:np.log(t)", LEX, "t", exact=True),
    "joint cox": lambda: ms.cox(
        "g + x + x:t", LEX, "t", strata="lex_transition", exact=True, **JOINT
    ),
    "joint poisson": lambda: ms.poisson("lex_transition + t + g + x", LEX, **JOINT),
    "grouped": lambda: ms.poisson("g + x", CELLS, events="D", exposure="Y", timescales=["age"]),
    "panel": lambda: ms.panel("x", VISITS, "lex_id", "t", "seen", **JOINT, exact="D"),
    "weibull": lambda: ms.parametric("weibull", "g + x", LEX, "t"),
    "lognormal": lambda: ms.parametric("lognormal", "g + x", SPLIT, "t", weights="w"),
}
NEW = pd.DataFrame(
    {"t": 2.0, "age": [62, 75], "age0": 60, "g": ["a", "b"], "x": [0.5, -1], "many": 3},
    index=["p", "q"],
).assign(lex_state="H", lex_transition="H->D")


@cache
def fitted(name):
    return MODELS[name]().fit()


@pytest.fixture(params=MODELS)
def name(request):
    if request.param in ("weibull", "lognormal"):
        pytest.importorskip("lifelines")
    return request.param


@pytest.fixture
def fit(name):
    return fitted(name)


def model_based(fit):
    return np.linalg.inv(-fit.model.hessian(fit.params))


def test_the_fit_is_the_maximum_of_loglike(fit, name):
    model = fit.model
    assert model.exog_names == fit.params.index.tolist()
    assert model.loglike(fit.params) == pytest.approx(fit.llf, rel=1e-12)
    assert model.loglike(fit.params[::-1]) == model.loglike(fit.params.to_list())
    assert MODELS[name]().loglike(fit.params) == pytest.approx(fit.llf, rel=1e-8)
    if "penalised" not in name:
        assert_allclose(model.score(fit.params) * fit.bse, 0, atol=1e-6)
    if fit.cov_type == "nonrobust" and name not in ("penalised poisson", "additive poisson"):
        assert_allclose(model_based(fit), fit.cov_params(), rtol=1e-5, atol=1e-9)


def test_score_and_hessian_are_its_derivatives_away_from_the_maximum(fit):
    model, rng = fit.model, np.random.default_rng(0)
    params = (fit.params + fit.bse * rng.uniform(-0.5, 0.5, len(fit.bse))).to_numpy()
    directions = rng.normal(size=(len(params), 2)) * fit.bse.to_numpy()[:, None]

    def slopes(function):
        return approx_fprime(
            np.zeros(2), lambda u: function(params + directions @ u), 1e-4, centered=True
        )

    assert_allclose(slopes(model.loglike), model.score(params) @ directions, rtol=1e-5)
    assert_allclose(slopes(model.score), model.hessian(params) @ directions, rtol=1e-4, atol=1e-4)


def test_the_options_of_the_search(fit, name):
    model, start = fit.model, fit.params + 0.3 * fit.bse
    # The weight of a penalty is found only to a thousandth of a degree of freedom.
    close = 1e-2 if "penalised" in name else 1e-4
    for other in (model.fit(start), model.fit(start_params=start.to_numpy()), model.fit(tol=1e-6)):
        assert other.converged
        assert_allclose((other.params - fit.params) / fit.bse, 0, atol=close)
        assert other.llf == pytest.approx(model.loglike(other.params), rel=1e-10)
    with pytest.warns(ms.MsmodelsWarning, match="did not converge in 0 iterations"):
        held = model.fit(start_params=start, maxiter=0)
    assert not held.converged
    assert_allclose(held.params, start)
    assert held.llf == pytest.approx(model.loglike(start), rel=1e-10)


def test_groups_sum_the_influence_of_their_persons(fit, name):
    person = "row" if name == "grouped" else "lex_id"
    centres = fit.residuals("dfbeta").groupby(lambda person: person % 7).sum()
    clustered = fit.model.fit(groups=f"{person} % 7")
    assert clustered.cov_type == "cluster"
    assert f"clustered by '{person} % 7'" in str(clustered.summary())
    if "penalised" not in name:  # whose sandwich includes the penalty
        assert_allclose(clustered.cov_params(), centres.T @ centres, rtol=1e-5, atol=1e-10)
    assert_allclose(clustered.residuals("dfbeta"), fit.residuals("dfbeta"), atol=1e-9)
    spelt = fit.model.fit(cov_type="cluster", cov_kwds={"groups": f"{person} % 7"})
    assert_allclose(spelt.bse, clustered.bse)
    assert_allclose(fit.model.fit(groups=person).bse, fit.model.fit("cluster").bse, rtol=1e-6)


def test_residuals_add_up(fit, name):
    scores = fit.residuals("score")
    assert scores.columns.equals(fit.params.index) and scores.index.is_unique
    weights = 1 + scores.index % 3 if fit.cov_type == "cluster" else np.ones(len(scores))
    assert_allclose(weights @ scores, fit.model.score(fit.params), atol=1e-7)
    if name == "panel":  # whose events are not seen
        return
    martingale, expected = fit.residuals(), fit.residuals("cox_snell")
    events = (martingale + expected).round(9)
    assert events.index.equals(scores.index) and (
        name == "grouped" or events.index.name == "lex_id"
    )
    assert (events % 1 == 0).all() and events.sum() == fit.n_events
    deviance = -2 * (martingale + events * np.log((expected / events).where(events > 0, 1)))
    assert_allclose(fit.residuals("deviance"), np.sign(martingale) * deviance**0.5, atol=1e-7)
    if name not in ("lognormal", "excess"):  # the others can scale the rate
        assert weights @ martingale == pytest.approx(0, abs=1e-5)


def test_predictions_have_the_columns_of_a_glm(fit):
    table = fit.get_prediction(NEW).summary_frame(alpha=0.1)
    assert table.columns.tolist() == ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]
    pd.testing.assert_series_equal(fit.predict(NEW), table["mean"], check_names=False)
    assert table.index.equals(NEW.index)
    ratio = fit.contrast(NEW.iloc[:1], NEW.iloc[:1].assign(x=0, g="b"))["estimate"].item()
    assert ratio == pytest.approx(table["mean"]["p"] / fit.predict(NEW.assign(x=0, g="b"))["p"])
    if hasattr(fit, "predict_rate"):
        assert_allclose(table.drop(columns="mean_se"), fit.predict_rate(NEW, ci=0.9))
    narrow = fit.get_prediction(NEW).summary_frame(alpha=0.999)
    width = (narrow.mean_ci_upper - narrow.mean_ci_lower) / (2 * 0.0012533145)
    assert_allclose(table.mean_se, width, rtol=1e-4)


def test_every_inherited_member_works_or_is_absent(fit, tmp_path):
    size, z = len(fit.params), (fit.params / fit.bse).iloc[-1]
    last = np.eye(size)[-1:]
    fit.save(tmp_path / "fit.msm")
    copy = pickle.loads(pickle.dumps(fit))
    checks = {
        "bse": lambda: assert_allclose(fit.bse**2, np.diag(fit.cov_params())),
        "conf_int": lambda: assert_allclose(fit.conf_int()[1], fit.params + 1.9599640 * fit.bse),
        "cov_params": lambda: assert_allclose(fit.cov_params(last), fit.bse.iloc[-1] ** 2),
        "f_test": lambda: assert_allclose(fit.f_test(last).fvalue, z**2),
        "llf": lambda: assert_allclose(copy.model.loglike(fit.params), fit.llf),
        "load": lambda: assert_allclose(type(fit).load(tmp_path / "fit.msm").bse, fit.bse),
        "normalized_cov_params": lambda: assert_allclose(
            fit.normalized_cov_params * fit.scale, fit.cov_params()
        ),
        "predict": lambda: assert_allclose(copy.predict(exog=NEW), fit.predict(NEW)),
        "pvalues": lambda: assert_allclose(fit.pvalues.iloc[-1], fit.t_test(last).pvalue),
        "remove_data": lambda: (copy.remove_data(), assert_allclose(copy.bse, fit.bse)),
        "save": lambda: assert_allclose(
            ms.load(tmp_path / "fit.msm").predict(NEW), fit.predict(NEW)
        ),
        "summary": lambda: str(fit.summary()).index(f"{fit.llf:.3f}"),
        "t_test": lambda: assert_allclose(fit.t_test(last).tvalue, z),
        "t_test_pairwise": lambda: (
            "g[T.b]" not in fit.params
            or assert_allclose(fit.t_test_pairwise("g").result_frame["z"], fit.tvalues["g[T.b]"])
        ),
        "tvalues": lambda: assert_allclose(fit.tvalues.iloc[-1], z),
        "use_t": lambda: assert_allclose(fit.use_t, False),
        "wald_test": lambda: assert_allclose(fit.wald_test(last).statistic, z**2),
        "wald_test_terms": lambda: (
            "x" not in fit.params
            or assert_allclose(fit.wald_test_terms().table.pvalue["x"], fit.pvalues["x"])
        ),
    }
    name = fit.params.index[-1]
    assert_allclose(fit.cov_params(column=[name]), fit.bse[name] ** 2)
    renamed = str(fit.summary(title="Table 2", xname=[f"beta{i}" for i in range(size)]))
    assert "Table 2" in renamed and "beta0" in renamed
    inherited = [member for member in dir(LikelihoodModelResults) if member[0] != "_"]
    for member in inherited:
        assert hasattr(fit, member) == (member in dir(fit)) == (member in checks), member
        checks.get(member, tuple)()
    for needs_records in (lambda: copy.residuals("score"), copy.concordance):
        with pytest.raises(ms.MsmodelsError, match=r"no longer holds|With a table of rates"):
            needs_records()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: f.model.loglike([1.0] * 99), "finite numbers, one for each of"),
        (lambda f: f.model.score(f.params.add_prefix("z")), "but the parameters are"),
        (lambda f: f.model.fit(start_params=f.params * np.nan), "start_params must be"),
        (lambda f: f.model.fit(start_params=f.params + 1e4), "not finite at start_params"),
        (lambda f: f.model.fit(maxiter=2.5), "maxiter must be"),
        (lambda f: f.model.fit(tol=-1), "tol must be"),
        (lambda f: f.model.fit(groups="center"), "'centre'"),
        (lambda f: f.model.fit(groups="since"), "'since' is missing in .* records .ids 0"),
        (lambda f: f.model.fit(groups="centre > 9"), "more than one cluster"),
        (lambda f: f.model.fit(groups=[1, 2, 3]), "3 values for"),
        (lambda f: f.model.fit(groups=["g", "centre"]), "name one column"),
        (lambda f: f.model.fit(groups="g", cov_kwds={"groups": "g"}), "groups once"),
        (lambda f: f.model.fit(cov_kwds={"group": "g"}), "'groups'"),
        (lambda f: f.model.fit(cov_kwds={"use_correction": True}), "no small-sample factor"),
        (lambda f: pickle.loads(pickle.dumps(f.model)).fit(groups="centre"), "cannot look up"),
        (lambda f: f.residuals("coxsnell"), "'cox_snell'"),
        (lambda f: f.predict(), "Give one table"),
        (lambda f: f.concordance("Age"), "timescale of the fit"),
        (lambda f: setattr(f, "use_t", True), "normal"),
    ],
)
@pytest.mark.parametrize("family", ["exact poisson", "cox", "weibull"])
def test_bad_input(family, call, message):
    if family == "weibull":
        pytest.importorskip("lifelines")
    with pytest.raises(ms.MsmodelsError, match=message):
        call(fitted(family))


@pytest.mark.parametrize("fitted_first", [False, True])
@pytest.mark.parametrize("slope", [-3, -0.5, 0.1, 2])
def test_an_exact_loglike_is_the_integral_far_from_the_estimates_too(slope, fitted_first):
    model, rows = ms.poisson("t", LEX), LEX.data
    if fitted_first:
        model.fit()
    start, end = rows.t, rows.t + rows.lex_dur
    expected = np.sum(np.exp(-8 + slope * end) - np.exp(-8 + slope * start)) / slope
    at_events = np.sum(-8 + slope * end[rows.lex_next == "D"])
    assert model.loglike([-8, slope]) == pytest.approx(at_events - expected, rel=1e-7)
