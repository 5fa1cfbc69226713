import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import chi2

import msmodels as ms
from tests.empirical.cases import spells

ROWS = [(1, 0, 3, "H>I"), (1, 3, 7, "I>D"), (2, 1, 5, "H>D"), (3, 5, 6, "H>H")]
REFERENCE = pd.DataFrame({"t": [0, 4, 0, 4], "sex": list("FFMM"), "rate": [0.1, 0.2, 0.3, 0.4]})


@pytest.fixture
def lex():
    return spells(ROWS, sex=list("FFMM"))


def test_observed_expected_and_exact_limits(lex):
    table = ms.smr(lex, REFERENCE, by="sex")
    expected = np.array([4 * 0.1 + 3 * 0.2, 3 * 0.3 + 2 * 0.4])
    assert table.index.tolist() == ["F", "M"]
    assert_allclose(table.iloc[:, :4].T, [[1, 1], expected, [7, 5], 1 / expected])
    assert_allclose(
        table[["lower", "upper"]], np.outer(0.5 / expected, chi2.ppf([0.025, 0.975], [2, 4]))
    )


def test_tables_splitting_and_stacking_change_nothing(lex):
    per_mille = REFERENCE.assign(deaths=1000 * REFERENCE["rate"], age=REFERENCE["t"])
    table = ms.hazards.RateTable(per_mille, {"t": "age"}, "sex", "deaths", per=1000)
    for other in (lex, lex.split(t=0.3), lex.stack()):
        assert_allclose(ms.smr(other, table), ms.smr(lex, REFERENCE))


def test_a_cohort_against_its_own_rates(lex):
    healthy = lex.query("lex_state == 'H'")
    own = ms.rates(healthy, {"t": [2, 4]}, per=1000).query("to_state == 'D'")
    assert_allclose(ms.smr(healthy, own, "D")[["observed", "expected"]], 1)


def test_states_at_risk(lex):
    assert_allclose(ms.smr(lex, REFERENCE, "I").iloc[0, :3], [1, 0.3 + 1.7, 8])
    assert_allclose(ms.smr(lex, REFERENCE, from_state="I").iloc[0, :3], [1, 0.7, 4])


@pytest.mark.parametrize(
    ("reference", "text"),
    [
        (REFERENCE.rename(columns={"t": "age"}), r"lack its column\(s\) 'age'"),
        (REFERENCE.drop(columns="rate"), "has a column 'rate'"),
        (REFERENCE.assign(t=REFERENCE["t"] + 1), "begins at t = 1"),
        (REFERENCE.iloc[:2], "'sex' has .*'M'"),
        (0.1, "unless it is a RateTable, must be a pandas"),
    ],
)
def test_bad_reference(lex, reference, text):
    with pytest.raises(ms.MsmodelsError, match=text):
        ms.smr(lex, reference)


def test_missing_values_are_refused():
    with pytest.raises(ms.MsmodelsError, match="'sex', which is missing in 1 record: ids 3"):
        ms.smr(spells(ROWS, sex=["F", "F", "M", None]), REFERENCE)


def test_nickel_agrees_with_epi(shared, histories_reference):
    men, national = (pd.read_csv(shared / "data" / f"{k}.csv") for k in ("nickel", "ewrates"))
    lex = ms.Lexis(
        men,
        entry={"age": "agein", "per": "agein + dob"},
        exit={"age": "ageout"},
        entry_state="Alive",
        exit_state=np.where(men["icd"].isin([162, 163]), "Lung", "Alive"),
    )
    table = ms.hazards.RateTable(national, {"age": "age", "per": "year"}, rate="lung", per=1e6)
    expected = [histories_reference["nickel"][k] for k in ("observed", "expected", "years")]
    assert_allclose(ms.smr(lex, table).iloc[0, :3], expected, rtol=1e-9)


def two_persons(column):
    people = {column: [60, 70], "left": 80, "end": ["Dead", "Well"]}
    return ms.Lexis(people, {"Age": column}, {"Age": "left"}, entry_state="Well", exit_state="end")


@pytest.mark.parametrize("column", ["age", "entered"])
def test_a_lookup_by_the_age_at_entry_is_told_unless_it_is_asked_for(column):
    lex, table = two_persons(column), pd.DataFrame({column: [60, 70], "rate": [0.01, 0.05]})
    with pytest.warns(ms.MsmodelsWarning, match=f"{column!r}, which stays fixed"):
        ms.smr(lex, table)
    fixed = ms.hazards.RateTable(table, [], by=column)
    assert ms.smr(lex, fixed)["expected"].item() == pytest.approx(20 * 0.01 + 10 * 0.05)
    split = lex.split(Age=[70]).assign(**{column: "Age"})
    assert ms.smr(split, table)["expected"].item() == pytest.approx(10 * 0.01 + 20 * 0.05)


def test_reference_rates_per_1000_are_told():
    with pytest.warns(ms.MsmodelsWarning, match="per=1000"):
        ms.smr(two_persons("age"), {"Age": [60, 70], "rate": [10, 50]})
    high = ms.smr(two_persons("age"), {"Age": [60], "rate": [1]})
    assert high["expected"].item() == pytest.approx(30)
    table = ms.rates(two_persons("age"), per=1000)
    with pytest.warns(ms.MsmodelsWarning, match="per=1000"):
        ms.hazards.RateTable(table, [], "from_state", "estimate")
