"""What is loaded behaves as what was saved, and what cannot be saved is refused."""

import enum
import functools
import os
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal

import msmodels as ms
from msmodels.storage._archive import unpack

from . import make_files
from .make_files import FUNCTIONS

START = pd.DataFrame(
    {"lex_state": "H", "Age": [50.0, 65.0], "time": 0.0, "g": ["a", "b"], "x": 0.5}
)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.msm"


@pytest.fixture
def again(path):
    def again(obj, **functions):
        obj.save(path)
        return ms.load(path, functions=functions)

    return again


@pytest.fixture(scope="module")
def people():
    rng, n = np.random.default_rng(1), 300
    columns = {
        "person": [f"secret-{i}" for i in range(n)],
        "age": rng.uniform(40, 80, n),
        "t": rng.exponential(4, n),
        "ill": rng.exponential(5, n),
        "d": rng.random(n) < 0.7,
        "g": rng.choice(list("abc"), n),
        "h": rng.choice([1, 2], n),
        "x": rng.uniform(0.1, 2, n),
    }
    return pd.DataFrame(columns)


@pytest.fixture(scope="module")
def lex(people):
    ends = np.where(people.d, "D", "H")
    lex = ms.Lexis(
        people,
        {"time": 0, "Age": "age"},
        {"time": "t"},
        entry_state="H",
        exit_state=ends,
        id="person",
    )
    return lex.cut("ill", "I", new_timescale="tIll")


@pytest.fixture(scope="module")
def model(lex):
    death = ms.poisson("Ns(Age, n_knots=3) + lex_state + g * x", lex).fit(cov_type="cluster")
    onset = ms.cox("x", lex, "time", "H", "I", strata="g").fit()
    excess = ms.hazards.Weibull(1.5, 30, "tIll")
    return ms.MultiStateModel({"H": {"I": onset, "D": death}, "I": {"D": excess + death}})


def outputs(model, start=START):
    risk = model.predict(start, [0.5, 1], ci=0.95, draws=10, rng=1)
    lives = model.simulate(start, 1, n=50, rng=1, draws=2)
    return risk.to_frame(), lives.data


def assert_same(first, second):
    for one, other in zip(first, second, strict=True):
        assert_frame_equal(one, other, check_exact=True)


def test_a_new_process_gives_the_same_numbers(model, path):
    model.save(path)
    script = f"""
import pickle, sys, msmodels as ms
from {__name__} import outputs
sys.stdout.buffer.write(pickle.dumps(outputs(ms.load(sys.argv[1]))))
"""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    run = subprocess.run(
        [sys.executable, "-c", script, path], capture_output=True, check=True, env=environment
    )
    assert_same(pickle.loads(run.stdout), outputs(model))


def test_a_fit_on_two_transitions_is_stored_and_drawn_once(model, again, path):
    loaded = again(model)
    assert len({estimate.key for estimate in loaded._graph.estimates()}) == 2
    assert [record["kind"] for record in unpack(path.read_bytes())[0]["records"]].count("fit") == 2
    assert repr(loaded) == repr(model)
    assert vars(loaded).keys() == vars(model).keys()
    assert_same(outputs(pickle.loads(pickle.dumps(again(loaded)))), outputs(model))


@pytest.mark.filterwarnings("ignore:Intervals from the lifelines")
@pytest.mark.parametrize("name", ["given", "fits", "from_statsmodels", "from_lifelines"])
def test_every_kind_of_transition(name, again):
    if name == "from_lifelines":
        pytest.importorskip("lifelines")
    model, start = make_files.make(getattr(make_files, name)), START.assign(age=60.0)
    loaded = again(again(model, **FUNCTIONS), **FUNCTIONS)
    assert_same(outputs(loaded, start), outputs(model, start))


@pytest.mark.parametrize(
    "formula",
    [
        "Ps(age) + C(h, Sum) + band(age, [50, 60])",
        "bs(age, df=4) + center(time) + standardize(x):g",
        "I((age > 60) & (g == 'a')) + np.log(x) + np.where(x < 1, -x, 0)",
        "g.isin(['a', 'b']) + age.clip(50, 70) + pd.cut(x, [0, 1, np.inf]) + h.map({1: 0.5, 2: 3})",
        "Ns(np.nan_to_num(tIll), knots=[0, 1, 3]) + I(np.array([0, 1, 4])[h] * x)",
    ],
)
def test_formulas(formula, lex, again):
    fit = ms.poisson(formula, lex.split(time=[1, 2, 4, 8])).fit()
    loaded = again(fit)
    assert_frame_equal(loaded.predict_rate(lex.data), fit.predict_rate(lex.data), check_exact=True)
    assert str(loaded.summary()) == str(fit.summary())


@pytest.mark.parametrize(
    "formula", ["g * x + C(h)", "g:C(h) + log(x) + I(x ** 2):g", "C(g, contr.sum) + g:I(age > 60)"]
)
def test_formulaic_terms(formula, people, again):
    lifelines = pytest.importorskip("lifelines")
    fit = lifelines.WeibullAFTFitter().fit(people.drop(columns="person"), "t", "d", formula=formula)
    hazard = ms.as_transition(fit, "t")
    loaded = again(ms.MultiStateModel({"H": {"D": hazard}})).transitions["H"]["D"]
    assert_array_equal(loaded.rate(people), hazard.rate(people))
    assert_frame_equal(loaded.cov, hazard.cov, check_exact=True)
    with pytest.raises(ms.MsmodelsError, match="level 'z'"):
        loaded.rate(people.assign(g="z"))
    with pytest.raises(ms.MsmodelsError, match="was saved for H -> D"):
        ms.MultiStateModel({"I": {"D": loaded}})
    with pytest.raises(ms.MsmodelsError, match=r"with the clocks \['t'\]"):
        ms.MultiStateModel({"H": {"D": loaded}}, ["x", "age"])


def test_states_keep_their_types(again):
    model = ms.MultiStateModel(
        {0: {"0": 0.1, (1, "a"): 0.2, 2.5: 0.3}, "unused": {}}, {"stay": "0"}
    )
    loaded = again(model)
    assert list(map(repr, loaded.states)) == ["0", "'0'", "(1, 'a')", "2.5", "'unused'"]
    assert loaded.timescales == {"stay": ("0",)}


def test_a_model_of_part_of_the_records(lex, again):
    """The fit has a clock that restarts at a state which the model lacks."""
    model = ms.MultiStateModel({"H": {"D": ms.poisson("x", lex, "H", "D").fit()}})
    assert_same(outputs(again(model)), outputs(model))


def test_a_refusal_is_saved_with_the_fit(lex, again):
    fit = again(ms.poisson("x", lex, "H", "D", offset=lex.data.x.to_numpy()).fit())
    with pytest.raises(ms.MsmodelsError, match="offset was given as an array"):
        ms.MultiStateModel({"H": {"D": fit}})


def test_the_file_holds_no_records(lex, people, path):
    import statsmodels.api as sm

    glm = sm.GLM.from_formula(
        "I(d * 1) ~ g + x", people, family=sm.families.Poisson(), exposure=people.t
    ).fit()
    own = ms.poisson("age + g + x", lex, "I").fit()
    ms.MultiStateModel({"H": {"I": glm}, "I": {"D": own}}).save(path)
    content = path.read_bytes()
    assert b"secret" not in content
    for value in people[["age", "t", "x"]].to_numpy().ravel():
        assert value.tobytes() not in content
        assert f"{value:.15f}"[:12].encode() not in content
    document, arrays = unpack(content)
    assert max(array.size for array in arrays) == 5 * 5
    assert document["written_by"]["msmodels"] == ms.__version__


def test_functions_are_passed_by_name(lex, again, path):
    def bend(x):
        return np.sqrt(x)

    ill, dead = (ms.poisson("bend(x)", lex, "H", state).fit() for state in "ID")
    model = ms.MultiStateModel({"H": {"I": ms.as_transition(ill) * make_files.tenth, "D": dead}})
    assert_same(outputs(again(model, bend=bend, tenth=make_files.tenth)), outputs(model))
    with pytest.raises(
        ms.MsmodelsError, match=r"own function 'bend'.*functions=\{'bend': \.\.\., "
    ):
        ms.load(path, functions={"tenth": make_files.tenth})


def level(rate):
    def constant(frame):
        return rate

    return constant


class Mine(ms.Transition):
    def rate(self, frame):
        return 0.1


@pytest.mark.parametrize(
    ("exits", "message"),
    [
        ({"D": lambda frame: 0.1}, "H -> D: A lambda has no name"),
        ({"D": functools.partial(level(1))}, "H -> D: The function functools.partial"),
        ({"D": level(1), "I": level(2)}, "H -> I: Two different functions are called 'constant'"),
        ({"D": 2 * Mine()}, "H -> D: A Mine is code"),
        ({enum.Enum("State", "DEAD").DEAD: 0.1}, "State.DEAD.* cannot be stored"),
    ],
)
def test_transitions_that_cannot_be_saved(exits, message, path):
    path.write_text("an earlier file")
    with pytest.raises(ms.MsmodelsError, match=f"Cannot save model.msm.*{message}"):
        ms.MultiStateModel({"H": exits}, {}).save(path)
    assert path.read_text() == "an earlier file"


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("np.sinc(x)", r"term np.sinc\(x\) uses the function np.sinc"),
        ("x.apply('sqrt')", "the method .apply"),
        ("I(lex_id == 'secret-1')", "uses 'lex_id', so the file would hold persons' ids"),
    ],
)
def test_formulas_that_cannot_be_saved(formula, message, lex, path):
    with pytest.raises(ms.MsmodelsError, match=message):
        make_files.make(ms.poisson(formula, lex).fit).save(path)
    assert not path.exists()


def test_foreign_fits_that_cannot_be_saved(people, path):
    lifelines = pytest.importorskip("lifelines")

    class Own(lifelines.ExponentialFitter):
        def _cumulative_hazard(self, params, times):
            return times / params[0]

    bent = lifelines.WeibullAFTFitter().fit(people[["t", "x"]], "t", formula="bs(x, df=3)")
    for fit, message in ((Own().fit(people.t), "its own library's code"), (bent, r"term bs\(x")):
        with pytest.raises(ms.MsmodelsError, match=f"H -> D: .*{message}"):
            ms.MultiStateModel({"H": {"D": fit}}, {}).save(path)


def test_an_interrupted_save_leaves_the_old_file(path, monkeypatch):
    ms.MultiStateModel({"H": {"Old": 0.1}}).save(path)

    def interrupt(descriptor):
        raise KeyboardInterrupt

    monkeypatch.setattr(os, "fsync", interrupt)
    with pytest.raises(KeyboardInterrupt):
        ms.MultiStateModel({"H": {"New": 0.1}}).save(path)
    assert list(path.parent.iterdir()) == [path]
    assert ms.load(path).states == ["H", "Old"]
    with pytest.raises(ms.MsmodelsError, match=r"Cannot save .*No such file or directory"):
        ms.load(path).save(path.parent / "absent" / "model.msm")
