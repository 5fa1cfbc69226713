import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import msmodels as ms

AGES = {pd.Interval(50, 60): 3, pd.Interval(60, 70): 1}


@pytest.fixture
def lex():
    """Women: 1 death in 14 years before 60, and 1 in 5 after. Men: none in 5, and in 10."""
    people = {"age": [50, 56, 55], "left": [54, 65, 70], "end": ["Dead", "Dead", "Well"]}
    people = pd.DataFrame(people).assign(sex=list("FFM"))
    people.loc[3] = [54, 60, "Well", "F"]
    return ms.Lexis(people, {"Age": "age"}, {"Age": "left"}, entry_state="Well", exit_state="end")


@pytest.mark.parametrize("weights", [AGES, {50: 0.75, 60: 0.25}, pd.Series(AGES)])
def test_rates_by_current_age_are_averaged(lex, weights):
    table = ms.rates(lex, {"Age": 10}, "sex", per=100, standard=("Age", weights))
    estimate, se = 75 / 14 + 25 / 5, np.hypot(75 / 14, 25 / 5)
    assert list(table.columns[:5]) == ["from_state", "to_state", "sex", "events", "exposure"]
    reach = np.exp(1.959963985 * se / estimate)
    women = [2, 19, estimate, se, estimate / reach, estimate * reach]
    men = [0, 15, 0, 0, 0, -np.log(0.025) * 75 / 5]
    assert_allclose(table.iloc[:, 3:], [women, men])


@pytest.mark.parametrize("by", [None, "sex"])
def test_the_column_need_not_be_in_by(lex, by):
    table = ms.rates(lex, by=by, standard=("sex", {"F": 1, "M": 1}))
    assert_allclose(table.estimate, [0.5 * 2 / 19])


def test_sampling_weights_bring_their_own_errors(lex):
    weights = [1, 2, 3, 4]
    parts = ms.rates(lex, {"Age": 10}, weights=weights)
    table = ms.rates(lex, {"Age": 10}, weights=weights, standard=("Age", AGES))
    assert_allclose(table.estimate, 0.75 * 1 / 51 + 0.25 * 2 / 40)
    assert_allclose(table.se, np.hypot(*(parts.se * [0.75, 0.25])))


def test_a_band_with_no_follow_up_at_all_has_no_rate(lex):
    table = ms.rates(lex, {"Age": [40, 50, 70]}, standard=("sex", {"F": 1, "M": 1}))
    assert_allclose(table.estimate, [np.nan, 0.5 * 2 / 19])


@pytest.mark.parametrize(
    ("standard", "message"),
    [
        (("Age", {50: 1}), r"no weight for Age = '\(60.0, 70.0\]'"),
        (("Age", {**AGES, pd.Interval(70, 80): 1}), r"no follow-up at Age = \(70, 80\] for from"),
        (("Age", {50: 0, 60: 0}), "all 0"),
        (("Sex", {"F": 1}), "Did you mean 'sex'"),
    ],
)
def test_levels_must_match(lex, standard, message):
    with pytest.raises(ms.MsmodelsError, match=message):
        ms.rates(lex, {"Age": 10}, standard=standard)


def test_a_clock_needs_bands(lex):
    with pytest.raises(ms.MsmodelsError, match="bands="):
        ms.rates(lex, standard=("Age", AGES))


def test_the_cancer_cohort_agrees_with_popepi(sire, registers_reference):
    known = registers_reference["sire"]["deaths_per_1000_years_by_recent"]
    for name, column, bands in [
        ("agegroup", "agegroup", None),
        ("current_age", "Age", {"Age": [0, 60, 70, 80]}),
    ]:
        expected = known[f"standardised_by_{name}"]
        weights = {int(level): weight for level, weight in expected["weights"].items()}
        table = ms.rates(sire, bands, "recent", 1000, standard=(column, weights))
        for what in ("estimate", "se"):
            assert_allclose(table[what], expected[what], rtol=1e-8)
        for what in ("lower", "upper"):  # popEpi's quantile is 1.96
            assert_allclose(table[what], expected[what], rtol=2e-6)
