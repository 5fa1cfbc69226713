"""Files of every format version still give the answers that arithmetic gives."""

import dataclasses
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import msmodels as ms
from msmodels.regression.poisson._fitted import PoissonFit
from msmodels.storage._archive import VERSION, unpack
from msmodels.storage._migrate import migrate
from msmodels.storage._schema import SCHEMA

from .make_files import FUNCTIONS, MAKERS, SINCE, make

FOLDERS = {n: Path(__file__).parent / f"version_{n}" for n in range(1, VERSION + 1)}
FOLDER = FOLDERS[VERSION]
ROW = {"time": 0.0, "g": "b", "x": 0.0, "age": 70.0}
Z = 1.959963984540054

# A Weibull fit to the times 1, 2, 4, 8: the score equation for its shape, and H(t) there.
TIMES = np.array([1.0, 2, 4, 8])
SHAPE = optimize.brentq(
    lambda k: 1 / k + np.log(TIMES).mean() - np.average(np.log(TIMES), weights=TIMES**k), 0.1, 9
)


def weibull(t):
    return t**SHAPE / np.mean(TIMES**SHAPE)


@pytest.fixture(params=FOLDERS)
def load(request):
    return lambda name: ms.load(FOLDERS[request.param] / f"{name}.msm", functions=FUNCTIONS)


def test_a_poisson_fit(load):
    fit = load("poisson")  # 1 event in 5 years and 2 in 4, each with a multiplier of 2
    assert_allclose(fit.params, np.log([0.1, 2.5]))
    assert_allclose(fit.cov_params(), [[1, -1], [-1, 1.5]])
    assert_allclose(fit.conf_int().loc["Intercept"], np.log(0.1) + np.array([-Z, Z]))
    assert_allclose(fit.rate_ratios().estimate, [0.1, 2.5])
    assert_allclose(fit.predict_rate({"g": ["a", "b"], "k": [2, 4]}).estimate, [0.2, 1])
    assert_allclose(fit.contrast({"g": "b"}, {"g": "a"}).upper, 2.5 * np.exp(Z * 1.5**0.5))
    assert "g[T.b]" in str(fit.summary())
    start = pd.DataFrame([{"lex_state": "H", "k": 2, **ROW}])
    risk = ms.MultiStateModel({"H": {"D": fit}}).predict(start, [1])
    assert_allclose(risk.prob["H"], np.exp(-0.5), atol=1e-6)


def test_a_cox_fit(load):
    fit = load("cox")  # the values are R's
    assert_allclose([fit.params["x"], fit.bse["x"]], [0.515231, 1.172998], atol=1e-6)
    hazard = fit.cumulative_hazard({"x": 0}, [2, 3, 5, 7]).estimate
    assert_allclose(hazard, [0.229988, 0.459976, 0.626032, 1], atol=1e-6)


def test_a_clustered_cox_fit_of_version_1_warns_where_its_baseline_has_an_interval():
    fit, start = ms.load(FOLDERS[1] / "clustered.msm"), {"lex_state": "H", "time": 0, "x": 0}
    model = ms.MultiStateModel({"H": {"D": fit}})
    assert_allclose(model.predict(start, 7).prob["H"], np.exp(-1), atol=1e-6)
    assert_allclose(fit.rate_ratios().estimate, np.exp(0.515231), atol=1e-6)
    with pytest.warns(ms.MsmodelsWarning, match="format 1.*ignore the clustering"):
        fit.cumulative_hazard({"x": 0}, [7])
    with pytest.warns(ms.MsmodelsWarning, match="format 1.*ignore the clustering"):
        model.predict(start, 7, ci=0.95, draws=10, rng=1)


def test_a_clustered_cox_fit_of_version_2_has_its_robust_baseline():
    # R: the root of the summed squares of the derivatives of basehaz in each person's weight.
    hazard = ms.load(FOLDERS[2] / "clustered.msm").cumulative_hazard({"x": 0}, [2, 7])
    assert_allclose(hazard.se, [0.1542, 0.763709], atol=1e-6)


def test_a_parametric_fit(load):
    fit = load("parametric")  # log times are 0, 1, 2, 3 and 1, 2, 3, 4 times log 2
    log2 = np.log(2)
    assert_allclose(fit.params, [1.5 * log2, log2, np.log(log2 * 1.25**0.5)], atol=1e-6)
    assert_allclose(fit.cumulative_hazard({"g": "a"}, [8**0.5]).estimate, log2, atol=1e-6)


#: By file and exit: changes to ROW, a time, and the cumulative hazard then (-log of survival).
HAZARDS = {
    "given": {
        "number": ({}, 2, 0.2),
        "constant": ({}, 2, 0.4),
        "weibull": ({}, 5, 0.25),
        "gompertz": ({}, 2, 0.02 * (np.e - 1)),
        "piecewise": ({}, 2, 0.4),
        "steps": ({}, 3, -np.log(0.75 * 0.5)),
        "lines": ({}, 4, 0.2),
        "table": ({}, 2, 0.07),
        "function": ({"x": 3.0}, 1, 0.3),
        "sum": ({}, 5, 0.75 + 0.5),
    },
    "fits": {
        "ns": ({"age": 90.0}, 1, 0.438336),  # from R
        "ps": ({"age": 90.0}, 1, 0.32),
        "patsy": ({}, 1, 0.08),
        "own": ({}, 1, 29 / 200),
        "additive": ({}, 1, 0.5),
        "cox": ({}, 6, 0.626032),
        "observed": ({}, 5, -np.log(0.5)),
    },
    "from_statsmodels": {
        "glm": ({"x": 1.0}, 1, 0.5 * 0.5 * np.e),
        "identity": ({}, 1, 0.5),
        "plain": ({}, 1, 3 * 0.08),
        "gam": ({}, 1, 0.08),
        "phreg": ({}, 6, 0.626032),
    },
    "from_lifelines": {
        "km": ({}, 5, -np.log(3 / 8)),
        "bands": ({}, 4, 3 * 3 / 20 + 5 / 25),
        "spline": ({}, 3, weibull(3)),
        "exponential": ({}, 1, 8 / 45),
        "weibull": ({}, 6, weibull(3)),
        "lognormal": ({}, 2 * 8**0.5, np.log(2)),
    },
}


@pytest.mark.parametrize("name", HAZARDS)
@pytest.mark.filterwarnings("ignore:.age. is 90 in start")  # beyond the knots on purpose
def test_every_exit_of_a_model(name, load):
    exits = load(name).transitions["H"]
    assert list(exits) == list(HAZARDS[name])
    for target, (changes, time, expected) in HAZARDS[name].items():
        alone = ms.MultiStateModel({"H": {target: exits[target]}}, ["time"])
        start = pd.DataFrame([{"lex_state": "H", **ROW, **changes}])
        survival = alone.predict(start, [time]).prob["H"].item()
        # lifelines stops its search for the maximum early.
        tolerance = 2e-4 if name == "from_lifelines" else 1e-5
        assert survival == pytest.approx(np.exp(-expected), abs=tolerance), target


def test_a_combined_model(load):
    model = load("combined")
    start = pd.DataFrame([{"health": "H", "programme": "out"}])
    prob = model.predict(start, [2]).prob.iloc[0]
    assert_allclose(prob[["H & out", "D & out"]], [np.exp(-0.8), (1 - np.exp(-0.8)) / 4], atol=1e-6)
    lives = model.simulate(start, 5, n=50, rng=1).data
    assert (lives.n == (lives.lex_state == "H & in")).all()
    assert (lives.stay.notna() == (lives.n == 1)).all()


def test_fits_against_a_population():
    ratio, model = (ms.load(FOLDERS[2] / f"{name}.msm") for name in ("smr", "excess"))
    assert_allclose(ratio.predict_rate({"g": ["a", "b"]}).estimate, [0.2, 0.5])
    assert_allclose(ratio.smr.predict_rate({"g": ["a", "b"]}).estimate, [2, 2.5])
    assert_allclose(model.predict({"lex_state": "H", **ROW}, 1).prob["H"], np.exp(-0.3))


def test_a_panel_fit():
    fit = ms.load(FOLDERS[2] / "panel.msm")  # 2 and 1 events at known times, in 9 years
    assert_allclose(fit.rates()[["estimate", "se"]], [[2 / 9, 2**0.5 / 9], [1 / 9, 1 / 9]])
    assert "H->E:Intercept" in str(fit.summary())


def test_grouped_joint_and_panel_fits_in_a_model():
    exits = ms.load(FOLDERS[2] / "later_fits.msm").transitions["H"]
    # The grouped rate is 0.1 at the time 0.5, and doubles each year.
    expected = {"grouped": 0.1 / 2**0.5 / np.log(2), "joint": 2 / 9, "E": 1 / 9, "ratio": 0.2}
    for target, hazard in expected.items():
        alone = ms.MultiStateModel({"H": {target: exits[target]}}, ["time"])
        survival = alone.predict({"lex_state": "H", "time": 0}, [1]).prob["H"].item()
        assert survival == pytest.approx(np.exp(-hazard), abs=1e-6), target


def test_a_population_with_rates_from_counts():
    start = {"lex_state": "Alive", "Age": 30, "Per": 2000, "g": "a"}
    found = ms.load(FOLDERS[2] / "population.msm").project(start, 2010, by="g", ci=0.95)
    # Births 0.05, and deaths 0.02 with the error 0.01, over 10 years and over 5.
    assert_allclose(found.counts.Alive, np.exp([0.3, 0.15]), rtol=1e-6)
    assert_allclose(found.se.Alive, np.exp([0.3, 0.15]) * [0.1, 0.05], rtol=1e-4)


def records():
    return [r for path in FOLDER.iterdir() for r in unpack(path.read_bytes())[0]["records"]]


def test_the_files_hold_every_kind_of_record():
    assert {record["kind"] for record in records()} == {"design", *(kind.name for kind in SCHEMA)}


def fields_by_kind(path):
    document = unpack(path.read_bytes())[0]
    return {(r["kind"], *sorted(r)) for r in migrate(document["records"], document["version"])}


@pytest.mark.parametrize("maker", MAKERS)
def test_new_files_have_the_kinds_and_fields_of_migrated_ones(maker, tmp_path):
    if maker.__name__ in ("parametric", "from_lifelines"):
        pytest.importorskip("lifelines")
    make(maker).save(tmp_path / "new.msm")
    for folder in list(FOLDERS.values())[SINCE.get(maker, 1) - 1 :]:
        stored = fields_by_kind(folder / f"{maker.__name__}.msm")
        assert fields_by_kind(tmp_path / "new.msm") == stored


def test_no_field_of_a_stored_class_is_forgotten():
    stored = {record["kind"]: set(record) for record in records()}
    otherwise = {
        "fit": {"transition_check", "model_cov"},
        "panel fit": {"transition_check", "model_cov"},
        "clocks": {"absorbing", "processes", "id_column", "dayfirst"},
        "population fit": {"population", *(f.name for f in dataclasses.fields(PoissonFit))},
        "log spline": {"first"},
        "term": {"name", "slice", "products"},
    }
    for kind in SCHEMA:
        if dataclasses.is_dataclass(kind.cls):
            fields = {field.name for field in dataclasses.fields(kind.cls) if field.init}
            written = {kind.attributes.get(name, name) for name in stored[kind.name]}
            assert fields - written == otherwise.get(kind.name, set()), kind.name
