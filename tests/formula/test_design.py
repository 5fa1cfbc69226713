import json
import pickle
import subprocess
import sys
from collections import defaultdict

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import msmodels as ms
from msmodels import Ns
from msmodels.formula._design import Design
from msmodels.formula._parse import formula_columns, required_columns
from msmodels.formula._values import encode
from msmodels.inputs._caller import callers_variables

KNOTS = [45, 55, 65, 75]


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(1)
    n = 60
    return pd.DataFrame(
        {
            "Age": rng.uniform(40, 80, n),
            "Dur": rng.uniform(0.1, 9, n),
            "sex": rng.choice(["M", "F"], n),
            "stage": pd.Categorical(rng.choice(["lo", "mid", "hi"], n), ["lo", "mid", "hi"], True),
            "kids": rng.integers(0, 3, n),
            "smoker": rng.random(n) < 0.5,
            "odd name": rng.normal(size=n),
        }
    )


def build(formula, data, **options):
    return Design.build(formula, data, env=globals(), clocks=["Age", "Dur"], **options)


def squared(x):
    return x.clip(upper=70) ** 2


FORMULAS = [
    "1",
    "sex + stage + Age",
    "0 + sex:stage",
    "sex:stage + smoker",
    "sex * stage * Ns(Age, knots=KNOTS)",
    "C(kids) + C(stage, Sum) + C(sex, Treatment('M'))",
    "C(kids, Poly) + C(sex, levels=['M', 'F'])",
    "C(stage, [[1, 0], [2, 1], [0, 5]])",
    "I(Age > 60) + I(stage > 'lo') + I(sex == 'M') + np.log(Dur) + Q('odd name')",
    "center(Age) + standardize(Dur) + center(np.log(Dur)):sex",
    "bs(Age, df=5) + cr(Dur, df=4, constraints='center') + cc(Q('odd name'), df=3)",
    "te(cr(Age, df=3), cr(Dur, df=3))",
    "Ns(Age - Dur, df=3):Ns(Dur, knots=[1, 4, 8], ref=2)",
    "squared(Age) + sex.map({'M': 1.5, 'F': 0.5}) + stage.isin(['lo', 'hi'])",
    "np.where(smoker, Age, 0) + np.maximum(Age - KNOTS[1], 0)",
]


@pytest.mark.parametrize("formula", FORMULAS)
def test_matrix_is_patsys(formula, data):
    expected = patsy.dmatrix(formula, data)
    slices = expected.design_info.term_slices
    order = patsy.ModelDesc.from_formula(formula).rhs_termlist
    design = build(formula, data)
    matrix = design.matrix(data, len(data))
    assert_allclose(matrix, np.hstack([expected[:, slices[t]] for t in order]), atol=1e-12)
    assert_allclose(design.matrix(data.iloc[[7]], 1), matrix[[7]], atol=1e-12)
    assert design.matrix(data.iloc[:0], 0).shape == (0, len(design.names))
    adopted = Design.from_patsy(expected.design_info, data)
    assert adopted.names == expected.design_info.column_names
    assert_allclose(adopted.matrix(data.iloc[5:9], 4), expected[5:9], atol=1e-12)


@pytest.mark.parametrize("formula", FORMULAS)
def test_copies_and_products_agree_with_the_matrix(formula, data):
    design, n = build(formula, data), len(data)
    matrix = design.matrix(data, n)
    stored = json.loads(json.dumps(design.to_dict(), allow_nan=False))
    for copy in (
        Design.from_dict(stored, {"squared": squared}),
        pickle.loads(pickle.dumps(design)),
    ):
        assert copy.names == design.names
        assert_array_equal(copy.matrix(data, n), matrix)
    for draws in (1, 7):
        coef = np.random.default_rng(2).normal(size=(len(design.names), draws))
        total = sum(term.dot(data, n, coef[term.slice]) for term in design.terms)
        assert_allclose(total, matrix @ coef, atol=1e-9)


def test_names_are_short_and_in_formula_order(data):
    design = build("ms.Ns(Age, knots=[50, 60, 70]) + I(Dur - 2) + C(sex, Treatment('M'))", data)
    assert design.names == ["Intercept", "Ns(Age)[1]", "Ns(Age)[2]", "I(Dur - 2)", "C(sex)[T.F]"]
    twice = build("Ns(Age, df=1) + Ns(Age, df=2)", data)
    assert [term.name for term in twice.terms[1:]] == ["Ns(Age, df=1)", "Ns(Age, df=2)"]


@pytest.mark.parametrize("formula", ["sex", "0 + sex"])
def test_without_intercept_the_coding_keeps_its_reference(formula, data):
    assert build(formula, data, intercept=False).names == ["sex[T.M]"]


@pytest.mark.parametrize("formula", ["ms.Ns(Age, df=3)", "patsy.center(Age)"])
def test_transforms_remember_under_a_dotted_name(formula, data):
    design = build(formula, data)
    assert_allclose(design.matrix(data.iloc[:3], 3), design.matrix(data, len(data))[:3])
    with pytest.raises(ms.MsmodelsError, match="only for a transform under a bare name"):
        Design.from_patsy(patsy.dmatrix(formula, data).design_info, list(data))


@pytest.mark.parametrize(
    "formula",
    [
        "I(Age - Age.mean())",
        "I(Age > np.median(Age))",
        "Ns(Age / Age.max(), df=2)",
        "pd.qcut(Age, 3)",
        "pd.cut(Age, 3)",
        "np.cumsum(Age)",
        "Age.rank()",
        "I(Age * np.arange(60))",
        "np.mean(Age)",
    ],
)
def test_terms_that_depend_on_other_rows_are_refused(formula, data):
    with pytest.raises(ms.MsmodelsError, match="depends on the other rows"):
        build(formula, data)


def test_variables_are_bound_at_the_fit(data):
    limits = {"old": 60}

    def old(age):
        return 1.0 * (age > limits["old"])

    (env,) = [callers_variables() for _ in range(1)]
    design = Design.build("old(Age) + I(Age - limits['old'])", data, env=env)
    limits["old"] = 0
    assert_array_equal(design.matrix({"Age": np.array([50.0])}, 1), [[1, 0, -10]])
    with pytest.raises(ms.MsmodelsError, match="calls your own 'old'"):
        Design.from_dict(design.to_dict())


def test_a_local_function_reaches_a_new_process(data):
    half = lambda x: x / 2  # noqa: E731, F841
    script = "import pickle, sys; print(pickle.load(sys.stdin.buffer).matrix({'Age': [7.0]}, 1))"
    packed = pickle.dumps(Design.build("0 + half(Age)", data, env=callers_variables()))
    run = subprocess.run([sys.executable, "-c", script], input=packed, capture_output=True)
    assert run.stdout.strip() == b"[[3.5]]", run.stderr


def test_unused_categories_give_no_columns_and_are_not_predicted(data):
    design = build("stage", data[data.stage != "lo"])
    assert design.names == ["Intercept", "stage[T.hi]"]
    with pytest.raises(ms.MsmodelsError, match="Column 'stage' has the level 'lo'"):
        design.matrix({"stage": ["hi", "lo"]}, 2)


def test_levels_match_by_label_and_keep_their_order(data):
    design = build("0 + I(1 * (stage > 'lo')) + stage", data)
    for stage in (["hi", "lo"], pd.Categorical(["hi", "lo"], ["x", "hi", "lo"])):
        assert_array_equal(design.matrix({"stage": stage}, 2), [[1, 0, 0, 1], [0, 1, 0, 0]])


def test_a_misspelt_level_inside_an_expression_is_refused(data):
    with pytest.raises(ms.MsmodelsError, match="Column 'sex' has the level 'm'"):
        build("I(sex == 'M')", data).matrix({"sex": ["m"]}, 1)


@pytest.mark.parametrize(
    "formula", ["I(Age > 60)", "cr(Age, df=3)", "Ns(Age, df=2)", "sex", "I(sex == 'M')", "smoker"]
)
def test_missing_gives_nan(formula, data):
    new = {"Age": [np.nan, 50], "sex": [None, "M"], "smoker": pd.array([None, True])}
    term = build(formula, data).terms[1]
    width = term.slice.stop - term.slice.start
    for values in (term.matrix(new, 2), term.dot(new, 2, np.ones((width, 1)))):
        assert np.isnan(values[0]).all()
        assert np.isfinite(values[1]).all()
    assert np.isnan(term.matrix({name: values[:1] for name, values in new.items()}, 1)).all()


def test_a_formula_may_say_what_missing_means(data):
    formula = "0 + np.nan_to_num(Dur) + np.where(smoker, Age, 0)"
    assert formula_columns(formula, data) == ["Dur", "smoker", "Age"]
    assert required_columns(formula, data) == ["smoker"]
    assert required_columns("np.where(smoker, Age > 60, 0)", data) == ["smoker", "Age"]
    new = {"Dur": [np.nan, 2], "Age": [np.nan, np.nan], "smoker": [False, True]}
    assert_array_equal(build(formula, data).matrix(new, 2), [[0, 0], [2, np.nan]])


@pytest.mark.parametrize(
    "test", ["sex.isin(['M'])", "Age.between(50, 60)", "Age.gt(60)", "np.digitize(Age, [60])"]
)
def test_a_test_in_a_branch_does_not_answer_for_a_missing_value(test, data):
    new = {"smoker": [True], "sex": [None], "Age": [np.nan]}
    assert np.isnan(build(f"0 + np.where(smoker, {test}, 0)", data).matrix(new, 1)).all()


@pytest.mark.parametrize("dtype", ["boolean", object])
@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("flag.fillna(True)", [1, 0, 1]),
        ("flag.fillna(False)", [1, 0, 0]),
        ("flag.isna()", [0, 0, 1]),
        ("pd.isna(flag)", [0, 0, 1]),
        ("np.nan_to_num(flag)", [1, 0, 0]),
        ("np.where(np.isnan(flag), 0.5, flag)", [1, 0, 0.5]),
        ("np.where(x > 0, flag, 0)", [1, 0, np.nan]),
        ("np.where(x > 0, ~flag, 0)", [0, 1, np.nan]),
    ],
)
def test_a_missing_truth_value_is_not_false(formula, expected, dtype):
    frame = pd.DataFrame({"flag": pd.Series([True, False, None], dtype=dtype), "x": 1.0})
    design = build(formula, frame)
    assert_array_equal(design.matrix(frame, 3)[:, -1], expected)
    assert_array_equal(design.matrix(frame.iloc[:2], 2)[:, -1], expected[:2])


@pytest.mark.parametrize(
    "value",
    [
        np.array(["2001-01-01"], dtype="datetime64[ns]"),
        np.timedelta64(5, "ns"),
        defaultdict(float, {"M": 1.0}),
    ],
)
def test_a_value_that_would_come_back_changed_is_not_stored(value):
    with pytest.raises(ms.MsmodelsError, match="cannot be stored"):
        encode(value)


@pytest.mark.parametrize("backend", ["numpy_nullable", "pyarrow", "object"])
def test_dtypes_do_not_matter(backend, data):
    if backend == "pyarrow":
        pytest.importorskip("pyarrow")
    plain = data.drop(columns="stage")
    other = (
        plain.astype(object) if backend == "object" else plain.convert_dtypes(dtype_backend=backend)
    )
    formula, n = "Ns(Age, df=2) + sex + C(kids) + smoker + I(kids**2)", len(data)
    expected = build(formula, plain).matrix(plain, n)
    assert_allclose(build(formula, other).matrix(plain, n), expected)
    assert_allclose(build(formula, plain).matrix(other, n), expected)


def test_columns_and_variables_may_be_called_c_or_i():
    Q = np.eye(2)  # noqa: F841
    frame = {"C": np.array([1, 2]), "I": np.array([3.0, 4.0])}
    design = Design.build("C(C) + I(Q('I') * 2)", frame, env=callers_variables())
    assert_array_equal(design.matrix(frame, 2), [[1, 0, 6], [1, 1, 8]])


@pytest.mark.parametrize(
    ("formula", "varies", "smooth", "breaks"),
    [
        ("Ns(Age, knots=KNOTS)", True, True, {"Age": KNOTS}),
        ("Ns((Age - 5) / 10, knots=[4, 6]):sex", True, True, {"Age": [45, 65]}),
        ("Ns(Age - Dur, knots=KNOTS)", False, True, {}),
        ("I(Age > Dur + 50)", False, True, {}),
        ("I(Age - 2 * Dur)", True, True, {}),
        ("I((Age > 60) & (2 >= Dur))", True, True, {"Age": [60], "Dur": [2]}),
        ("Age.clip(50, 70)", True, True, {"Age": [50, 70]}),
        ("np.minimum(Dur, 3)", True, True, {"Dur": [3]}),
        ("band(Age, [0, 60, np.inf])", True, True, {"Age": [0, 60]}),
        ("Ns(np.sqrt(Dur), knots=[1, 2])", True, True, {"Dur": [1, 4]}),
        ("Ns(np.nan_to_num(Dur), knots=[1, 2])", True, True, {"Dur": [1, 2]}),
        ("I(Age // 10)", True, True, {}),
        ("I(np.sqrt(Age) > 8)", True, True, {"Age": [64]}),
        ("I(Age * Dur > 200)", True, False, {}),
        ("squared(Age)", True, False, {}),
        ("squared(Age - Dur)", False, True, {}),
    ],
)
def test_what_the_code_shows(formula, varies, smooth, breaks, data):
    found = build(formula, data).terms[1].dependence
    assert (found.varies(["Age", "Dur"]), found.smooth(["Age", "Dur"])) == (varies, smooth)
    assert {name: values.round(9).tolist() for name, values in found.breaks.items()} == breaks


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("age", "Unknown column 'age'. Did you mean 'Age'"),
        ("Ns(age, df=2)", "Unknown column 'age'. Did you mean 'Age'"),
        ("I(Age - dur)", "Unknown column 'dur'. Did you mean 'Dur'"),
        ("Q('odd')", "Unknown column 'odd'"),
        ("ns(Age, df=2)", "Unknown function 'ns'. Did you mean 'Ns'"),
        ("log(Age)", "Did you mean np.log"),
        ("KNOTS", "reads no column"),
        ("dead ~ Age", "only the right-hand side"),
        ("Age +", "could not be read"),
        ("Ns(Age", "could not be read"),
        ("odd name", "not valid Python"),
        ("Ns(Age, nknots=3)", "miswritten"),
        ("Ns(Age, knots=np.quantile(Age, [0, 1]))", "depends on the column 'Age'"),
        ("Ns(sex, df=2)", "needs numbers"),
        ("C(sex, Treatment('X'))", "could not be coded"),
        ("C(sex, levels=['M'])", "level 'F', which levels= omits"),
        ("np.log(sex)", "could not be computed"),
        (None, "must be text"),
    ],
)
def test_bad_formulas(formula, message, data):
    with pytest.raises(ms.MsmodelsError, match=message):
        build(formula, data)


def test_text_where_numbers_were(data):
    with pytest.raises(ms.MsmodelsError, match="'Age' held numbers in the fit"):
        build("Age", data).matrix({"Age": ["old"]}, 1)


def test_ns_is_known_to_patsy_by_its_bare_name(data):
    info = patsy.dmatrix("0 + Ns(Age, df=3)", data).design_info
    assert_allclose(patsy.dmatrix(info, data.iloc[:2]), Ns(data.Age, df=3)[:2])
