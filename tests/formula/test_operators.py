"""Formulas as a user of R types them."""

import json

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose

import msmodels as ms
from msmodels.formula._design import Design
from msmodels.storage._formula_check import check_factor

DATA = pd.DataFrame(
    {
        "n": [0, 1, 2, 2, 4, 5],
        "a": [False, True, False, True, False, True],
        "b": [False, False, True, True, False, True],
        "i": [0, 1, 1, 0, 0, 1],
        "j": [0, 0, 1, 1, 0, 1],
        "x": [0.5, 1, 2, 3, 4, 5],
        "g": list("uvwuvw"),
        "pay": [0, 1, 2, 3, 4, 10**7],
        "ph.ecog": range(6),
        "per day": range(6),
        "\N{MICRO SIGN}g": range(6),
    }
)


def build(formula, data=DATA):
    return Design.build(formula, data, env=globals())


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(n > 0 & a)", [0, 1, 0, 1, 0, 1]),
        ("I(n == 2 | a)", [0, 1, 1, 1, 0, 1]),
        ("I(n == 0 | n > 1 & a)", [1, 0, 0, 1, 0, 1]),
        ("I(x > 1 and not a)", [0, 0, 1, 0, 1, 0]),
        ("I(!n == 2 && g != '!|')", [1, 1, 0, 0, 1, 1]),
        ("I(n & b)", [0, 0, 1, 1, 0, 1]),
        ("I(x & i)", [0, 1, 1, 0, 0, 1]),
        ("I(i & j)", [0, 0, 1, 0, 0, 1]),
        ("(a | b)", [0, 1, 1, 1, 0, 1]),
        ("I(~i)", [1, 0, 0, 1, 1, 0]),
        ("I(1 < x <= 3)", [0, 0, 1, 1, 0, 0]),
        ("I(g %in% ['u', 'w'])", [1, 0, 1, 1, 0, 1]),
        ("I(n != [1, 2])", [1, 0, 0, 0, 1, 1]),
        ("I(n & 4)", [0, 0, 0, 0, 4, 4]),
        ("I(n & (1 | 2) > 0)", [0, 1, 1, 1, 0, 1]),
        ("I(a + b + (x > 2))", [0, 1, 1, 3, 1, 3]),
        ("I(a - b)", [0, 1, -1, 0, 0, 0]),
        ("I(-a)", [0, -1, 0, -1, 0, -1]),
        ("I(a * b + g.isin(['u']))", [1, 0, 0, 2, 0, 1]),
        ("I(a + b >= 2)", [0, 0, 0, 1, 0, 1]),
        ("np.add(a, b)", [0, 1, 1, 2, 0, 2]),
        ("np.exp(a)", [1, np.e] * 3),
        ("np.maximum(i, j, n)", [0, 1, 2, 2, 4, 5]),
        ("I(pay ** 3)", [0, 1, 8, 27, 64, 1e21]),
        ("I(2 ** -n)", [1, 1 / 2, 1 / 4, 1 / 4, 1 / 16, 1 / 32]),
        ("x + x ** 2", [0.25, 1, 4, 9, 16, 25]),
        ("n ** 0.5", np.sqrt([0, 1, 2, 2, 4, 5])),
        ("ph.ecog", range(6)),
        ("I(`per day` + 1)", range(1, 7)),
        ("\N{MICRO SIGN}g", range(6)),
    ],
)
def test_a_term_means_what_it_does_in_r_also_once_stored(term, expected):
    stored = json.loads(json.dumps(build(term).to_dict()))
    for factor in stored["factors"]:
        check_factor(factor)
    assert_allclose(Design.from_dict(stored).matrix(DATA, 6)[:, -1], expected)


def test_conditions_count_whether_or_not_some_are_missing():
    gaps = pd.DataFrame({"a": pd.array([True, None, True]), "b": pd.array([True, True, None])})
    design = build("I(np.nan_to_num(a) + np.nan_to_num(b))", gaps)
    assert_allclose(design.matrix(gaps, 3)[:, 1], [2, 1, 1])
    assert_allclose(design.matrix(gaps.iloc[:1], 1)[:, 1], [2])


@pytest.mark.parametrize("term", ["I(n > 0 & a)", "I(a + b)", "I(~i)"])
def test_another_librarys_fit_and_stored_code_keep_pythons_meaning(term):
    theirs = patsy.dmatrix(term, DATA)
    stored = Design.from_patsy(theirs.design_info, DATA).to_dict()
    assert_allclose(Design.from_dict(stored).matrix(DATA, 6), theirs)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("x + (1 | n)", "random effect"),
        ("(1 + x | g)", "random effect"),
        ("(a || n)", "random effect"),
        ("I(n == 1 | 2)", "isin"),
        ("I(n & i)", "bit by bit"),
        ("I(g == 1 | a)", "compares text"),
        ("I(n.isin(['1']))", "compares text"),
        ("C(n.astype(str), Treatment(2))", "names the level 2"),
        ("I(~n == 2)", "parentheses"),
        ("np.log(x, n)", "takes 1 of the 2"),
        ("x - 60", r"inside I\(\)"),
        ("poly(x, 2)", r"x \*\* 2"),
        ("as.factor(n)", r"C\(x\)"),
        ("C(n, Treatment(3))", "names the level 3"),
        ("C(n, Sum(omit=3))", "names the level 3"),
        ("pd.cut(x, [1, 3, 5])", "outside the bins"),
        ("x.fillna(x.median())", "other rows"),
        ("np.where(np.isnan(x), np.nanmean(x), x)", "other rows"),
    ],
)
def test_what_has_no_one_meaning_is_refused(formula, message):
    with pytest.raises(ms.MsmodelsError, match=message):
        build(formula)


@pytest.mark.parametrize("formula", ["g + x - n", "x * x", "x:x", "(x) ** 2", "x / n ** 2"])
def test_arithmetic_outside_i_warns(formula):
    with pytest.warns(ms.MsmodelsWarning, match=r"I\("):
        build(formula)


@pytest.mark.parametrize(
    ("formula", "columns"),
    [("x * n - x:n", 3), ("x - 1", 1), ("(x + n + i) ** 2", 7), ("g / x", 6), ("i / x", 3)],
)
def test_the_algebra_of_terms_does_not_warn(formula, columns):
    assert len(build(formula).names) == columns


def summed(values):
    return patsy.builtins.C(values, patsy.Sum)


@pytest.mark.parametrize("term", ["summed(g)", "I(C(g, Sum))"])
def test_a_contrast_is_kept_wherever_it_is_set(term):
    assert_allclose(build(term).matrix(DATA, 6)[:3, 1:], [[1, 0], [0, 1], [-1, -1]])


def test_a_column_may_be_called_intercept():
    assert build("Intercept", {"Intercept": np.arange(2.0)}).names == [
        "Intercept",
        "Q('Intercept')",
    ]


DATES = pd.DataFrame(
    {
        "Per": [2001.5, 2003.5],
        "born": [19400701, 19551231],
        "seen": [20010101, 20020101],
        "text": ["31/12/2001", "01/01/2003"],
        "iso": ["2001-12-31", "2003-01-01"],
    }
)


@pytest.mark.parametrize(
    "code", ["Per - born", "Per > seen", "seen - born", "text > '2002-01-01'", "iso > '01/01/2002'"]
)
def test_dates_are_not_computed_with_as_text_or_whole_numbers(code):
    with pytest.raises(ms.MsmodelsError, match="decimal_year"):
        build(f"I({code})", DATES)


@pytest.mark.parametrize(
    "code", ["iso > '2002-01-01'", "born > 19500101", "Per - born // 10000 < 50"]
)
def test_dates_that_sort_as_they_stand_may_be_compared(code):
    assert_allclose(build(f"I({code})", DATES).matrix(DATES, 2)[:, 1], [0, 1])


def sums():
    rng = np.random.default_rng(1)
    rows = pd.DataFrame({"age": rng.uniform(40, 80, 200), "years": rng.uniform(0, 40, 200)})
    rows = rows.assign(
        male=rng.integers(2, size=200), grade=rng.choice(["a", "b"], 200), b="a", to="D"
    )
    return ms.Lexis(rows, {"t": 0}, {"t": 1}, entry_state="H", exit_state="to")


@pytest.mark.parametrize(
    "formula",
    ["years + age > 70", "male + years + age > 70", "age > 50 + years", "age * years > 9"],
)
def test_arithmetic_beside_a_comparison_is_told(formula):
    with pytest.warns(ms.MsmodelsWarning, match="a column and a separate comparison"):
        ms.poisson(formula, sums()).fit()


@pytest.mark.parametrize(
    "formula",
    [
        "years + (age > 70)",
        "(age > 50) + years",
        "years + I(age > 70)",
        "age + years > 20",
        "age + age > 70",
        "male + age > 70",
        "grade + age > 70",
        "age + grade > b",
    ],
)
def test_a_comparison_that_can_only_be_a_term_is_not(formula):
    assert len(ms.poisson(formula, sums()).fit().params) == 3
