"""What every kind of transition owes to prediction. A new kind needs one line in KINDS."""

import itertools
from functools import cache

import cloudpickle
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate
from statsmodels.gam.api import BSplines, GLMGam

import msmodels as ms
from msmodels import hazards
from msmodels.numerics.inference._draws import Draws
from msmodels.transitions._parts import Frame, Steps
from msmodels.transitions._transition import Place
from tests.adapters.external import cohort, quietly

DATA = cohort(100)
LEX = ms.Lexis(
    DATA, {"t": "entry"}, {"t": "exit"}, entry_state="H", exit_state=np.where(DATA.d, "D", "H")
)
SPLIT = LEX.split(t=0.25).data.assign(d=lambda f: f.lex_event.astype(int))
# One life from the clock's origin, and one from part of the way through a stay.
START = pd.DataFrame({"lex_state": "H", "t": [0.0, 1.3], "x": [0.5, -1.0], "g": ["b", "a"]})
HORIZON = 3.0
LIVES = 20_000
TABLE = pd.DataFrame({"t": [0, 2] * 2, "g": list("aabb"), "rate": [0.1, 0.3, 0.2, 0.5]})


class ThirdParty(ms.Transition):
    timescales = ("t",)
    columns = ("t", "x")
    params, cov = np.array([-2.0, 0.3]), np.diag([0.01, 0.01])

    def rate(self, frame):
        return np.exp(self.params[0] + self.params[1] * frame["x"]) * (1 + frame["t"])


def counts(model, formula="d ~ t + x + g", *more, **options):
    return model(formula, *more, SPLIT, exposure=SPLIT.lex_dur, **options)


def univariate(name, *arguments):
    fitter = getattr(pytest.importorskip("lifelines"), name)(*arguments)
    return fitter.fit(DATA.exit, DATA.d, entry=DATA.entry)


def regression(name, fit=(), **options):
    fitter = getattr(pytest.importorskip("lifelines"), name)(**options)
    return fitter.fit(DATA, "exit", "d", entry_col="entry", **dict(fit or {"formula": "x + g"}))


def parametric():
    pytest.importorskip("lifelines")
    return ms.parametric("weibull", "x + g", LEX, "t", "H", "D").fit()


def time_varying():
    fitter = pytest.importorskip("lifelines").CoxTimeVaryingFitter()
    return fitter.fit(DATA, "d", "entry", "exit", formula="x", strata="g")


POISSON = {"family": sm.families.Poisson()}
SMOOTH = {"smoother": BSplines(SPLIT[["t"]], df=[5], degree=[3]), "alpha": 1.0}
KINDS = {
    "number": lambda: 0.2,
    "function": lambda: lambda f: 0.1 * np.exp(f.x) + 0.05 * f.t,
    "third party": ThirdParty,
    "Constant": lambda: hazards.Constant(0.2),
    "Weibull": lambda: hazards.Weibull(0.5, 6, "t"),
    "Gompertz": lambda: hazards.Gompertz(0.1, 0.3, "t"),
    "Piecewise": lambda: hazards.Piecewise([0, 1.5, 2], [0.1, 0, 0.4], "t"),
    "Cumulative steps": lambda: hazards.Cumulative([1, 2, 3, 9], [0.2, 0.3, 0.7, 1], "t"),
    "Cumulative lines": lambda: hazards.Cumulative([0, 2, 9], [0, 0.3, 2], "t", interpolate=True),
    "RateTable": lambda: hazards.RateTable(TABLE, "t", "g"),
    "sum": lambda: hazards.RateTable(TABLE, "t", "g") + hazards.Weibull(2, 9, "t"),
    "product": lambda: hazards.Gompertz(0.1, 0.3, "t") * (lambda f: np.exp(f.x)),
    "poisson": lambda: ms.poisson("Ns(t, n_knots=3) + x + g", LEX).fit(),
    "additive poisson": lambda: ms.poisson("g", LEX, link="identity").fit(),
    "cox": lambda: ms.cox("x", LEX, "t", strata="g").fit(),
    "parametric": parametric,
    "nelson_aalen": lambda: ms.nelson_aalen(LEX, "t").transitions["H"]["D"],
    "GLM": lambda: counts(smf.glm, "d ~ cr(t, df=3) + x:g - 1", **POISSON).fit(),
    "Poisson": lambda: counts(smf.poisson).fit(disp=0),
    "NegativeBinomial": lambda: counts(smf.glm, family=sm.families.NegativeBinomial(alpha=1)).fit(),
    "GEE": lambda: counts(smf.gee, "d ~ t + x", "lex_id", **POISSON).fit(),
    "GLMGam": lambda: counts(GLMGam.from_formula, "d ~ g", **SMOOTH, **POISSON).fit(),
    "PHReg": lambda: smf.phreg("exit ~ x", DATA, status="d", entry="entry", strata="g").fit(),
    "CoxPHFitter": lambda: regression("CoxPHFitter", {"formula": "x", "strata": "g"}),
    "Cox spline": lambda: regression(
        "CoxPHFitter", baseline_estimation_method="spline", n_baseline_knots=3
    ),
    "Cox piecewise": lambda: regression(
        "CoxPHFitter", baseline_estimation_method="piecewise", breakpoints=[2, 4]
    ),
    "CoxTimeVaryingFitter": time_varying,
    "WeibullAFTFitter": lambda: regression("WeibullAFTFitter"),
    "LogNormalAFTFitter": lambda: regression("LogNormalAFTFitter"),
    "LogLogisticAFTFitter": lambda: regression("LogLogisticAFTFitter"),
    "GeneralizedGammaRegressionFitter": lambda: regression(
        "GeneralizedGammaRegressionFitter",
        {"regressors": {"mu_": "x", "sigma_": "1", "lambda_": "1"}},
    ),
    "ExponentialFitter": lambda: univariate("ExponentialFitter"),
    "WeibullFitter": lambda: univariate("WeibullFitter"),
    "LogNormalFitter": lambda: univariate("LogNormalFitter"),
    "LogLogisticFitter": lambda: univariate("LogLogisticFitter"),
    "GeneralizedGammaFitter": lambda: univariate("GeneralizedGammaFitter"),
    "PiecewiseExponentialFitter": lambda: univariate("PiecewiseExponentialFitter", [2, 4]),
    "SplineFitter": lambda: univariate("SplineFitter", [1, 3, 8]),
    "KaplanMeierFitter": lambda: univariate("KaplanMeierFitter"),
    "NelsonAalenFitter": lambda: univariate("NelsonAalenFitter"),
}

pytestmark = pytest.mark.parametrize("kind", KINDS)


@cache
def source(kind):
    with quietly():
        return KINDS[kind]()


def wrapped(kind):
    obj, options = source(kind), {"data": DATA} if kind == "CoxTimeVaryingFitter" else {}
    return obj if isinstance(obj, ms.Transition) else ms.as_transition(obj, "t", **options)


def parts(transition):
    return transition._parts(Place("H", "D", {"t": None}))


def model_of(transition):
    return ms.MultiStateModel({"H": {"D": transition}}, ["t"])


def rows(row, times):
    return Frame.from_pandas(START.iloc[[row] * len(times)].assign(t=times))


def survival(transition, row):
    """Through the horizon, from the rates and jumps alone."""
    begin, end, log = START.t[row], START.t[row] + HORIZON, 0.0
    for part in parts(transition):
        if isinstance(part.baseline, Steps):
            met = (part.baseline.times > begin) & (part.baseline.times <= end)
            jumps = (
                part.baseline.jumps[met]
                * part.multiplier(rows(row, part.baseline.times[met]))[:, 0]
            )
            log += np.log1p(-jumps).sum() if part.baseline.probability else -jumps.sum()
            continue
        # Over the root of the clock, in which a steep start is smooth.
        inner = [
            at for breaks in part.dependence.breaks.values() for at in breaks if begin < at < end
        ]
        edges = np.sqrt(np.unique([begin, *inner, end]))
        for a, b in itertools.pairwise(edges):
            log -= integrate.fixed_quad(
                lambda u, part=part: 2 * u * part.rate(rows(row, u**2))[:, 0], a, b, n=40
            )[0]
    return np.exp(log)


def test_simulator_and_solver_follow_the_hazard(kind):
    transition = wrapped(kind)
    model, expected = model_of(transition), np.array([survival(transition, row) for row in (0, 1)])
    solved = model.predict(START, [HORIZON], by="g").prob["H"]
    assert_allclose([solved["b"].item(), solved["a"].item()], expected, atol=1e-5)
    lives = model.simulate(START, HORIZON, LIVES, rng=1).data
    alive = 1 - lives.groupby("lex_source").lex_event.mean().to_numpy()
    assert (np.abs(alive - expected) < 4 * np.sqrt(expected * (1 - expected) / LIVES)).all()


def test_a_rows_rate_depends_on_no_other_row_and_a_missing_value_shows(kind):
    table = pd.DataFrame({"t": [0.5, 4, 2, 1], "x": [0, 2, -1, 1.0], "g": list("abab")})
    for factor in (factor for part in parts(wrapped(kind)) for factor in part.multipliers):
        together = factor.values(Frame.from_pandas(table))
        assert together.shape == (4, 1)
        assert (together >= 0).all()
        for order in [2], [3, 1, 0]:
            assert_allclose(factor.values(Frame.from_pandas(table.iloc[order])), together[order])
        for name in factor.columns or ():
            holed = Frame.from_pandas(table.assign(**{name: table[name].mask(table.index == 1)}))
            assert_array_equal(np.isnan(factor.values(holed)[:, 0]), table.index == 1)


def test_a_baseline_is_undone_by_its_inverse_under_any_draw(kind):
    for part in parts(wrapped(kind)):
        for draws in None, Draws.over(part.estimates(), 1, 0, 1):
            if (baseline := part.baseline) is not None:
                ends = baseline.cumulative(np.array([0.0, 8.0]), draws)[:, 0]
                levels = ends[0] + np.array([0.001, 0.3, 0.77]) * (ends[1] - ends[0])
                times = baseline.inverse(levels, draws)
                assert (baseline.cumulative(times - 1e-6, draws)[:, 0] < levels).all()
                assert (baseline.cumulative(times + 1e-6, draws)[:, 0] > levels).all()


def test_intervals_come_from_estimates_and_one_fit_is_drawn_once(kind):
    first, second = wrapped(kind), wrapped(kind)
    keys = [{e.key for part in parts(one) for e in part.estimates()} for one in (first, second)]
    assert keys[0] == keys[1]
    if first.params is not None:
        assert len(keys[0]) == 1
        assert np.shape(first.cov) == (len(first.params),) * 2
    risk = model_of(first).predict(START[1:], [HORIZON], ci=0.9, draws=40, rng=1)
    lower, estimate, upper = (table["D"].item() for table in (risk.lower, risk.prob, risk.upper))
    if keys[0]:
        assert 0 < lower < estimate < upper < lower + 0.4
    else:
        assert_allclose([lower, upper], estimate, atol=1e-5)


def test_it_travels_to_a_worker_and_can_be_scaled_and_added(kind):
    transition = wrapped(kind)
    halves = cloudpickle.loads(cloudpickle.dumps(0.5 * transition + transition * 0.5))
    rebuilt = model_of(halves).predict(START[1:], [HORIZON]).prob["H"]
    assert_allclose(rebuilt, survival(transition, 1), atol=1e-5)
