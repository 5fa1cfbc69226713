import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import msmodels as ms
from tests.empirical.cases import random_lexis, spells, twenty_two

ROWS = [(0, 0.5, "H>D"), (0, 1, "H>H"), (0, 3, "H>D"), (0, 3, "H>H"), (0, 7, "H>D"), (0, 8, "H>H")]


@pytest.mark.parametrize(
    ("censoring", "at_risk"), [("start", [5, 3]), ("middle", [5.5, 3.5]), ("end", [6, 4])]
)
def test_censoring_rules_and_greenwood(censoring, at_risk):
    table = ms.actuarial_table(spells(ROWS), [0, 2, 4], censoring=censoring)
    q = 1 / np.array(at_risk)
    survival = np.cumprod(1 - q)
    assert_allclose(table[["at_risk", "q", "survival"]].T, [at_risk, q, survival])
    assert_allclose(table["survival_se"], survival * np.sqrt(np.cumsum(q / (1 - q) / at_risk)))
    assert_allclose(table[["entering", "censored", "exposure"]], [[6, 1, 9.5], [4, 1, 6]])


@pytest.mark.parametrize(("given", "a"), [(None, 0.25), (0.5, 0.5)])
def test_life_expectancy_and_chiangs_variance(given, a):
    table = ms.actuarial_table(spells(ROWS), [0, 2, np.inf], a=given)
    q, later = 1 / 5.5, 13 / 2
    assert_allclose(table["a"], [a, np.nan])
    assert_allclose(table["expectancy"], [2 * (1 - q + a * q) + (1 - q) * later, later])
    variance = (2 * (1 - a) + later) ** 2 * q * (1 - q) / 5.5 + (1 - q) ** 2 * later**2 / 2
    assert_allclose(table["expectancy_se"] ** 2, [variance, later**2 / 2])


def test_without_censoring_the_expectancy_is_the_mean():
    times = np.random.default_rng(0).uniform(0, 9, 50)
    table = ms.actuarial_table(spells([(0, t, "H>D") for t in times]), [0, 1, 4, 10, 20])
    assert_allclose(table["expectancy"].iloc[0], times.mean())
    assert_allclose(table["survival"], [np.mean(times > t) for t in (1, 4, 10, 20)])


def test_exits_on_a_break():
    lex = spells([(0, 2, "H>D"), (0, 2, "H>H"), (0, 4, "H>H")])
    assert_allclose(ms.actuarial_table(lex, [0, 2, 4])["q"], [1 / 3, 0])
    assert_allclose(ms.actuarial_table(lex, [0, 2, 4], closed="left")["q"], [0, 1 / 2.5])


def test_late_entries_count_half():
    lex = spells([(-1, 4, "H>H"), (0, 1, "H>D"), (1, 3, "H>D"), (2, 4, "H>H"), (5, 6, "H>D")])
    table = ms.actuarial_table(lex, [0, 2, 4], "t")
    assert_allclose(table[["entering", "late", "at_risk"]], [[2, 1, 2.5], [3, 0, 3]])


def test_an_empty_band_warns():
    with pytest.warns(ms.MsmodelsWarning, match=r"Nobody is at risk in the band \(10.0, 20.0\]"):
        table = ms.actuarial_table(spells(ROWS), [0, 10, 20])
    assert_allclose(table[["survival", "expectancy"]], [[1 / 3, np.nan], [np.nan, np.nan]])


def test_groups_splitting_and_stacking():
    lex, breaks = random_lexis(0), [0, 2.5, 5, np.inf]
    expected = ms.actuarial_table(lex.query("g == 'b'"), breaks, "t")
    for other in (lex, lex.split(t=0.7), lex.stack()):
        table = ms.actuarial_table(other, breaks, "t", by="g")
        pd.testing.assert_frame_equal(table.loc["b"], expected)


@pytest.mark.parametrize(
    ("rows", "options", "text"),
    [
        (ROWS, {"breaks": 30}, "at least two"),
        (ROWS, {"censoring": "begin"}, "Unknown value of censoring"),
        (ROWS, {"a": 2}, "a must be a number from 0 to 1"),
        ([(0, 1, "H>I"), (0, 1, "I>H")], {}, "no absorbing state"),
    ],
)
def test_bad_input(rows, options, text):
    with pytest.raises(ms.MsmodelsError, match=text):
        ms.actuarial_table(spells(rows), **{"breaks": [0, 2]} | options)


def test_twenty_two_subjects(shared):
    table = ms.actuarial_table(twenty_two(shared), range(0, 121, 30))
    assert_allclose(table["q"], [4 / 20, 4 / 13, 1 / 6.5, 3 / 3.5])
    assert_allclose(table[["events", "exposure"]].T, [[4, 4, 1, 3], [535, 299, 175, 56]])
    assert_allclose(table["survival_se"].iloc[:3], [0.0894, 0.1197, 0.1281], atol=5e-5)
