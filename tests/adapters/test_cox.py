"""Every foreign Cox fit against R's coxph and survfit, run on the same rows."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import msmodels as ms
from tests.adapters.external import (
    BRESLOW_A,
    DATA_A,
    EFRON_A,
    TIMES_A,
    cohort,
    cumulative,
    parts_of,
    quietly,
)

NUDGED = DATA_A.assign(entry=np.nextafter(DATA_A.entry, np.inf))
STRATA = [
    [0.311013, 0.622026, 1.175566, 1.650028, 2.552841, 2.552841],
    [0.321787, 0.632800, 0.632800, 0.632800, 0.632800, 1.132800],
]
WEIGHTED = [0.258119, 0.816877, 1.209137, 1.404249, 1.646658, 1.896658]
WEIGHTED_SE = [0.169766, 0.394523, 0.509800, 0.558499, 0.631533, 0.679216]
# For ~ x + w, at x = 1 and w = 2.
TWO = [0.440427, 0.861630, 1.308479, 1.560760, 1.862912, 2.626508]
TWO_SE = [0.341757, 0.486175, 0.638598, 0.738454, 0.850852, 1.499306]
TWO_CLUSTERED_SE = [0.7828415, 0.4104298]


def phreg(formula="x", data=NUDGED, groups=None, **options):
    options = {"status": "d", "entry": "entry", "ties": "efron"} | options
    with quietly():
        return smf.phreg(f"exit ~ {formula}", data, **options).fit(groups=groups, maxiter=20)


def coxph(formula="x", data=DATA_A, **options):
    lifelines = pytest.importorskip("lifelines")
    tight = {"precision": 1e-12, "r_precision": 1e-15}
    options = {"entry_col": "entry", "formula": formula, "fit_options": tight} | options
    with quietly():
        return lifelines.CoxPHFitter().fit(data, "exit", "d", **options)


def varying(formula="x", data=DATA_A, **options):
    fitter = pytest.importorskip("lifelines").CoxTimeVaryingFitter()
    with quietly():
        return fitter.fit(data, "d", "entry", "exit", formula=formula, **options)


def wrap(fit, **options):
    return ms.as_transition(fit, "t", **options)


def errors(transition, **row):
    """Of the cumulative hazard, by the delta method on what the draws use."""
    (part,) = parts_of(transition)
    steps, new = part.baseline, np.array([row[name] for name in transition.params.index])
    ratio = cumulative(transition, [100], **row)[0] / steps.jumps.sum()
    change = new - transition._build.centre - steps.slopes
    gradient = np.cumsum(steps.jumps[:, None] * change, axis=0)
    from_params = np.einsum("ij,jk,ik->i", gradient, steps.estimate.cov, gradient)
    return ratio * np.sqrt(np.cumsum(steps.variance) + from_params)


ADAPTED = {
    "PHReg": lambda f, **o: wrap(phreg(f, **o)),
    "CoxPHFitter": lambda f, **o: wrap(coxph(f, **o)),
    "CoxPHFitter with data": lambda f, **o: wrap(coxph(f, **o), data=DATA_A[::-1]),
    "CoxTimeVaryingFitter with data": lambda f, **o: wrap(varying(f, **o), data=DATA_A),
}


@pytest.mark.parametrize("kind", ADAPTED)
def test_baselines_respect_entry_ties_and_strata(kind):
    assert_allclose(cumulative(ADAPTED[kind]("x"), TIMES_A, x=0), EFRON_A[1], atol=1e-6)
    assert_allclose(cumulative(ADAPTED[kind]("x + w"), TIMES_A, x=1, w=2), TWO, atol=1e-6)
    stratified = ADAPTED[kind]("x", strata="s")
    for s, expected in enumerate(STRATA):
        assert_allclose(cumulative(stratified, TIMES_A, x=0, s=s), expected, atol=1e-6)
    with pytest.raises(ms.MsmodelsError, match="no stratum with s = 2"):
        cumulative(stratified, TIMES_A, x=0, s=2)


@pytest.mark.parametrize("kind", ADAPTED)
def test_a_baseline_steps_at_each_event_time_and_nowhere_else(kind):
    found = cumulative(ADAPTED[kind]("x"), [0, 1.9, 2.5, 100], x=0)
    assert_allclose(found, [0, 0, EFRON_A[1][0], EFRON_A[1][-1]], atol=1e-6)


@pytest.mark.parametrize("kind", [kind for kind in ADAPTED if kind != "CoxPHFitter"])
def test_the_baselines_uncertainty_is_that_of_r(kind):
    assert_allclose(errors(ADAPTED[kind]("x + w"), x=1, w=2), TWO_SE, atol=1e-6)


@pytest.mark.parametrize("kind", list(ADAPTED)[1:])
def test_weights_count_in_the_baseline(kind):
    transition = ADAPTED[kind]("x", weights_col="w")
    assert_allclose(cumulative(transition, TIMES_A, x=0), WEIGHTED, atol=1e-6)
    assert_allclose(errors(transition, x=0), WEIGHTED_SE, atol=1e-6)


@pytest.mark.parametrize(("ties", "expected"), [("breslow", BRESLOW_A), ("efron", EFRON_A)])
def test_phreg_risk_sets_are_corrected_with_a_warning(ties, expected):
    with pytest.warns(ms.MsmodelsWarning, match=f"corrected coefficients, {expected[0]}"):
        transition = wrap(phreg(data=DATA_A, ties=ties))
    assert_allclose(cumulative(transition, TIMES_A, x=0), expected[1], atol=1e-6)


def test_clustered_covariances_are_those_of_r():
    for transition in (
        wrap(phreg("x + w", groups=DATA_A.id)),
        wrap(coxph("x + w", cluster_col="id"), data=DATA_A),
    ):
        assert_allclose(np.sqrt(np.diag(transition.cov)), TWO_CLUSTERED_SE, atol=1e-6)
    assert_allclose(np.sqrt(wrap(coxph(cluster_col="id")).cov), 0.719905, atol=1e-6)


def test_intervals_without_the_rows_say_that_they_are_approximate():
    transition = wrap(coxph("x + w"))
    model = ms.MultiStateModel({"H": {"I": transition, "D": 2 * transition}})
    start = {"lex_state": "H", "x": 0, "w": 1} | dict.fromkeys(model.timescales, 2)
    model.predict(start, [3])
    with pytest.warns(ms.MsmodelsWarning, match=r"approximate.*data=frame") as caught:
        model.predict(start, [3], ci=0.95, draws=200, rng=1)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize("fit", [phreg, coxph])
def test_a_large_covariate_does_not_overflow(fit):
    transition = wrap(fit(data=NUDGED.assign(x=DATA_A.x + 5000, entry=DATA_A.entry + 1e-9)))
    assert_allclose(cumulative(transition, TIMES_A, x=5000), EFRON_A[1], atol=1e-6)


@pytest.mark.parametrize("fit", [phreg, coxph])
def test_an_unpickled_fit_equals_our_own(fit):
    data = cohort(100)
    lex = ms.Lexis(
        data, {"t": "entry"}, {"t": "exit"}, entry_state="H", exit_state=np.where(data.d, "D", "H")
    )
    ours = ms.as_transition(ms.cox("x * g", lex, "t").fit())
    theirs = wrap(pickle.loads(pickle.dumps(fit("x * g", data))))
    row = {"times": [1, 3, 6], "x": 0.5, "g": "c"}
    assert_allclose(cumulative(theirs, **row), cumulative(ours, **row), rtol=1e-6)


def test_phreg_with_an_offset():
    fit = phreg(data=NUDGED.assign(o=np.log(DATA_A.w)), offset="o")
    with pytest.raises(ms.MsmodelsError, match="offset="):
        wrap(fit)
    expected = [0.297697, 0.613170, 0.961799, 1.138381, 1.352832, 1.852832]
    found = cumulative(wrap(fit, offset="o"), TIMES_A, x=0, o=np.log(2))
    assert_allclose(found, expected, atol=1e-6)


def test_phreg_of_arrays_is_asked_for_its_names():
    a = {name: values.to_numpy() for name, values in NUDGED.items()}
    fit = sm.PHReg(a["exit"], a["x"][:, None], a["d"], a["entry"], a["s"], ties="efron").fit()
    with pytest.raises(ms.MsmodelsError, match="strata=name"):
        wrap(fit, columns=["x"])
    found = cumulative(wrap(fit, columns=["x"], strata="arm"), TIMES_A, x=0, arm=1)
    assert_allclose(found, STRATA[1], atol=1e-6)


def test_a_stratum_without_events_has_no_hazard():
    fit = phreg(data=NUDGED.assign(s=np.where(DATA_A.d, "some", "none")), strata="s")
    assert cumulative(wrap(fit), [100], x=0, s="none") == 0


def test_a_constant_hidden_in_a_phreg_formula_is_not_drawn():
    data = cohort(100)
    with pytest.warns(ms.MsmodelsWarning, match="is aliased"):
        hidden = wrap(phreg("cr(x, df=4)", data))
    centred = wrap(phreg("cr(x, df=3, constraints='center')", data))
    assert_allclose(cumulative(hidden, [3], x=1.0), cumulative(centred, [3], x=1.0))
    assert np.diag(hidden.cov).max() < 10


@pytest.mark.parametrize("fit", [phreg, coxph])
@pytest.mark.parametrize("empty", ["a", "c"])
def test_a_level_without_events_is_not_drawn(fit, empty):
    data = cohort(100).assign(d=lambda f: f.d * (f.g != empty))
    options = {"fit_options": None} if fit is coxph else {}
    with pytest.warns(ms.MsmodelsWarning, match="no finite estimate"):
        transition = wrap(fit("x + g", data, **options))
    assert np.diag(transition.cov).min() == 0
    assert np.diag(transition.cov).max() < 1


@pytest.mark.skipif(np.__version__ < "2", reason="PHReg cannot fit an empty design on NumPy 1")
def test_a_fit_without_covariates_is_nelson_aalen():
    expected = np.cumsum([1 / 6 + 1 / 5, 1 / 6 + 1 / 5, 1 / 6 + 1 / 5, 1 / 5, 1 / 4, 1 / 2])
    for fit in phreg("1"), coxph(None, DATA_A[["entry", "exit", "d"]]):
        assert_allclose(cumulative(wrap(fit), TIMES_A), expected)


def test_a_time_varying_fit_without_its_rows():
    with pytest.warns(ms.MsmodelsWarning, match=r"tied events.*data=frame"):
        transition = wrap(varying())
    breslow_type = [0.261677, 0.505856, 0.767533, 0.931592, 1.127850, 1.627850]
    assert_allclose(cumulative(transition, TIMES_A, x=0), breslow_type, atol=1e-6)
    for options in {"strata": "s"}, {"weights_col": "w"}:
        with pytest.raises(ms.MsmodelsError, match=r"strata or weights.*data=frame"):
            wrap(varying(**options))


@pytest.mark.parametrize("other", [DATA_A[1:], DATA_A.assign(x=1 - DATA_A.d), DATA_A.assign(d=1)])
def test_other_rows_than_the_fits_are_refused(other):
    with pytest.raises(ms.MsmodelsError, match="not those of the lifelines"):
        wrap(coxph(), data=other)


def test_rows_without_length_are_reported():
    data = pd.concat([NUDGED, DATA_A.iloc[[0]].assign(entry=9, exit=9)], ignore_index=True)
    with pytest.warns(ms.MsmodelsWarning, match=r"end as they begin, with events \(1\)"):
        transition = wrap(phreg(data=data))
    assert_allclose(cumulative(transition, TIMES_A, x=0), EFRON_A[1], atol=1e-6)


@pytest.mark.parametrize("formula", ["Age + g", None])
def test_a_time_varying_fit_without_its_rows_cannot_gain_a_clock(formula):
    data = cohort(100).assign(Age=lambda f: 60 + 5 * f.x)
    data = data if formula else data[["entry", "exit", "d", "Age"]]
    transition = wrap(varying(formula, data))
    ms.MultiStateModel({"H": {"D": transition}})
    with pytest.raises(ms.MsmodelsError, match="'Age' moves with the model's clocks"):
        ms.MultiStateModel({"H": {"D": transition}}, ["Age"])


@pytest.mark.parametrize("fit", [phreg, coxph])
def test_a_covariate_held_at_entry_cannot_become_a_clock(fit):
    data = cohort(100).assign(Age=lambda f: 60 + 5 * f.x, t=lambda f: f.entry)
    with pytest.raises(ms.MsmodelsError, match="'Age' moves with the model's clocks"):
        ms.MultiStateModel({"H": {"D": wrap(fit("Age", data))}}, ["Age"])
    ms.MultiStateModel({"H": {"D": wrap(fit("I(Age - t)", data))}}, ["Age"])


def test_a_clock_is_never_guessed():
    with pytest.raises(ms.MsmodelsError, match=r"which clock it runs on.*'Age'.*timescale="):
        ms.MultiStateModel({"H": {"D": phreg()}}, ["Age"])
    start = pd.DataFrame({"lex_state": ["H"], "x": 0, "exit": 3.0})
    for clocks, expected in ({}, EFRON_A[1][0]), (["exit"], EFRON_A[1][2] - EFRON_A[1][1]):
        lives = ms.MultiStateModel({"H": {"D": phreg()}}, clocks).simulate(start, 2.5, 20000, rng=1)
        assert_allclose(lives.data.lex_event.mean(), -np.expm1(-expected), atol=0.012)


@pytest.mark.parametrize("fit", [phreg, coxph])
def test_mgus_competing_risks_are_those_of_r(fit, shared, histories_reference):
    m, expected = pd.read_csv(shared / "data" / "mgus2.csv"), histories_reference["mgus2"]
    m = m.assign(entry=0, exit=m.ptime.where(m.pstat == 1, m.futime))
    for target, events in {"PCM": m.pstat, "Dead": m.death * (1 - m.pstat)}.items():
        transition = wrap(fit("age + sex", m.assign(d=events)))
        found = cumulative(transition, expected["months"], age=70, sex="M")
        assert_allclose(found, expected["cox"]["efron"][target]["cumhaz_man_70"], rtol=1e-5)
