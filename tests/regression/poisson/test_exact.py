import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import msmodels as ms
from msmodels.regression.poisson import _maximise
from tests.regression.poisson.cases import cohort, grouped, three_states


@pytest.fixture(scope="module")
def lex():
    return cohort()


def gompertz(entry, length, dead):
    """The maximum likelihood from the closed-form integrals of t**k exp(b t)."""

    def moments(b):
        def through(t):
            return np.exp(b * t) * [
                t * 0 + 1 / b,
                t / b - b**-2,
                t**2 / b - 2 * t / b**2 + 2 / b**3,
            ]

        return (through(entry + length) - through(entry)).sum(axis=1)

    mean = (entry + length)[dead].mean()
    slope = optimize.brentq(lambda b: moments(b)[1] / moments(b)[0] - mean, 0.01, 1, xtol=1e-14)
    m = moments(slope)
    level = dead.sum() / m[0]
    llf = dead.sum() * (np.log(level) + slope * mean - 1)
    return [np.log(level), slope], np.linalg.inv(level * np.array([m[:2], m[1:]])), llf


def test_it_is_the_gompertz_maximum_likelihood(lex):
    params, cov, llf = gompertz(*(lex.data[c].to_numpy() for c in ("Age", "lex_dur", "lex_event")))
    fit = ms.poisson("Age", lex).fit()
    assert_allclose(fit.params, params, rtol=1e-7)
    assert_allclose(fit.cov_params(), cov, rtol=1e-6)
    assert fit.llf == pytest.approx(llf, abs=1e-6)


@pytest.mark.parametrize("shape", [0.3, 0.5, 1.0, 4.0])
def test_it_is_the_weibull_maximum_likelihood(shape):
    life = np.random.default_rng(3).weibull(shape, 150)
    life = life[life > 1e-7]
    t, d = np.minimum(life, 1.5), life < 1.5

    def score(k):
        return 1 / k + np.log(t[d]).mean() - (t**k @ np.log(t)) / (t**k).sum()

    k = optimize.brentq(score, 0.1, 10, xtol=1e-14)
    fit = ms.poisson("np.log(time)", grouped(t=t, d=d)).fit()
    assert_allclose(fit.params, [np.log(k * d.sum() / (t**k).sum()), k - 1], atol=1e-6)


@pytest.mark.parametrize("unit", [1e-3, 365.25])
def test_the_unit_of_time_does_not_matter(lex, unit):
    data = lex.data[["age", "t", "d"]].assign(age=lex.data.age * unit, t=lex.data.t * unit)
    to = np.where(data.d, "D", "H")
    other = ms.Lexis(data, {"Age": "age"}, duration="t", entry_state="H", exit_state=to)
    one, two = (ms.poisson("Ns(Age, n_knots=4)", records).fit() for records in (lex, other))
    assert_allclose(two.params + np.log([unit, 1, 1, 1]), one.params, atol=1e-7)


def test_ever_finer_splits_approach_it(lex):
    formula = "Ns(Age, knots=[55, 70, 85]) + Ns(Dur, knots=[0, 2, 9])"
    exact = ms.poisson(formula, lex).fit().params
    gaps = [
        np.abs(ms.poisson(formula, lex.split(Dur=width)).fit().params - exact).max()
        for width in (1, 0.2, 0.04)
    ]
    assert gaps[1] < gaps[0] / 3
    assert gaps[2] < gaps[1] / 3
    assert gaps[2] < 0.03


def older(age):
    return 1.0 * (age > 70)


def older_by_sex(age, sex):
    return 1.0 * (age > np.where(sex == "M", 65, 70))


def brief(age):
    return 1.0 * (age % 10 < 0.3)


@pytest.mark.parametrize(
    ("formula", "breaks"),
    [
        ("I(Age > 70)", [70]),
        ("I(Age >= 70):sex", [70]),
        ("older(Age)", [70]),
        ("I(np.log(Age) > np.log(70))", [70]),
        ("older_by_sex(Age, sex)", [65, 70]),
        ("band(Age, [65, 75])", [65, 75]),
        ("band(Age, 20)", 20),
        ("pd.cut(Age, [0, 70, 120])", [70]),
        ("C(Age // 20)", 20),
        ("np.floor(Age)", 1),
        ("brief(Age)", np.add.outer(np.arange(50, 100, 10), [0, 0.3]).ravel()),
    ],
)
def test_steps_give_the_fit_of_records_split_there(lex, formula, breaks):
    pieces = lex.split(Age=breaks)
    inside = pieces.assign(inside=pieces.data.Age + pieces.data.lex_dur / 2)
    constant = ms.poisson(formula.replace("Age", "inside"), inside, exact=True).fit()
    fit = ms.poisson(formula, lex).fit()
    assert_allclose(fit.params, constant.params, atol=1e-6)
    assert_allclose(fit.bse, constant.bse, rtol=1e-6)


@pytest.mark.parametrize(
    "formula", ["I(time >= 2)", "I(time > 2)", "band(time, 2)", "I(time // 2)"]
)
def test_an_event_on_a_step_belongs_to_the_time_before(formula):
    lex = grouped(t=[1, 2 + 1e-12, 3, 4], d=[1, 1, 0, 1])
    rates = ms.poisson(formula, lex).fit().predict_rate({"time": [1, 3]}).estimate
    assert_allclose(rates, [2 / 7, 1 / 3], rtol=1e-7)


@pytest.mark.parametrize(
    "formula",
    [
        "Ns(Age, n_knots=4) + Ns(Dur, n_knots=3) + sex",
        "Ns(Age, df=3) + Ns(x, df=2)",
        "Ps(Age)",
        "Ns(np.sqrt(Dur), knots=[0, 1, 3])",
        "cr(Dur, df=3, constraints='center') + bs(Age, df=4)",
        "center(Age):Dur + np.sqrt(Dur) + Ns(Age - Dur, n_knots=3)",
        "Ns(Age - x, knots=[55, 70, 85]) + np.maximum(Dur, 2)",
    ],
)
def test_splitting_and_shuffling_change_nothing(lex, formula):
    whole = ms.poisson(formula, lex, weights="w").fit()
    data = lex.data.sample(frac=1, random_state=1)
    entry = {name: data[name].to_numpy() for name in lex.timescales} | {"Dur": 0}
    shuffled = ms.Lexis(
        data[["t", "sex", "x", "w"]].reset_index(drop=True),
        entry,
        duration="t",
        entry_state=1,
        exit_state=np.where(data.d, 2, 1),
    )
    pieces = ms.poisson(formula, shuffled.split(Age=3, Per=7), weights="w", exact=True).fit()
    assert_allclose(pieces.params, whole.params, atol=1e-6)
    assert_allclose(pieces.bse, whole.bse, rtol=1e-5)
    assert pieces.llf == pytest.approx(whole.llf, abs=1e-5)


@pytest.mark.parametrize("formula", ["Ns(Age - Dur, df=3)", "center(Per - Age)"])
def test_the_rounding_of_a_split_moves_no_knot_or_mean(lex, formula):
    pieces = ms.poisson(formula, lex.split(Dur=0.3), exact=True).fit()
    assert_allclose(pieces.params, ms.poisson(formula, lex).fit().params, atol=1e-9)


def test_an_offset_moves_with_the_clocks(lex):
    plain, shifted = (ms.poisson("Age", lex, offset=o).fit() for o in (None, "0.2 * Age"))
    assert_allclose(shifted.params, plain.params - [0, 0.2], atol=1e-7)
    assert_allclose(shifted.predict_rate({"Age": 60}), plain.predict_rate({"Age": 60}), rtol=1e-6)


def test_a_late_clock_in_a_joint_fit_has_the_knots_of_its_own_events():
    lex = three_states()
    joint = ms.poisson("lex_state + Ns(np.nan_to_num(tIll), n_knots=3)", lex).fit()
    alone = ms.poisson("Ns(tIll, n_knots=3)", lex, "I", "D").fit()
    assert_allclose(joint.params[2:], alone.params[1:], atol=1e-7)
    new = pd.DataFrame({"lex_state": ["H"], "tIll": [np.nan]})
    well = lex.data[lex.data.lex_state == "H"]
    assert_allclose(
        joint.predict_rate(new).estimate, (well.lex_next == "D").sum() / well.lex_dur.sum()
    )


def test_a_mesh_that_is_too_coarse_is_noticed(lex, monkeypatch):
    good = ms.poisson("Ns(Age, n_knots=4)", lex).fit()
    monkeypatch.setattr(_maximise, "_ERROR", 1e-3)
    assert_allclose(ms.poisson("Ns(Age, n_knots=4)", lex).fit().params, good.params, atol=1e-5)
    monkeypatch.setattr(_maximise, "_MESHES", 1)
    with pytest.warns(ms.MsmodelsWarning, match=r"only to a relative error.*Ns\(Age\)"):
        ms.poisson("Ns(Age, n_knots=4)", lex).fit()
