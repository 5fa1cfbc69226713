"""Conditions in ``query`` and ``assign``: their operators, and their missing values."""

import numpy as np
import pandas as pd
import pytest

import msmodels as ms

TABLE = pd.DataFrame(
    {
        "prior": [0, 1, 2, 4],
        "flags": [5, 4, 3, 0],
        "smoker": [True, False, True, False],
        "male": [1, 1, 0, 0],
        "obese": [1, 0, 0, 1],
        "bmi": [31, np.nan, 22, 35],
        "cause": ["CVD", None, "Other", "CVD"],
        "ill": [2001.5, np.nan, 2006.5, np.nan],
        "seen": ["31/12/2000", "15/06/2001", "02/01/2003", "20/01/1999"],
        "born": [19400701, 19500101, 19600101, 19991231],
    }
)


@pytest.fixture(params=["numpy", "nullable"])
def lex(request):
    table = TABLE if request.param == "numpy" else TABLE.convert_dtypes()
    return ms.Lexis(table, {"Per": 2000}, None, 10, "Well", "Well")


@pytest.mark.parametrize(
    ("text", "want"),
    [
        ("prior > 0 & smoker", [0, 0, 1, 0]),
        ("prior & smoker", [0, 0, 1, 0]),
        ("prior == 1 | smoker", [1, 1, 1, 0]),
        ("male & obese", [1, 0, 0, 0]),
        ("~male", [0, 0, 1, 1]),
        ("~male == 1", [0, 0, 1, 1]),
        ("flags & 4", [4, 4, 0, 0]),
        ("(flags & 4) > 0", [1, 1, 0, 0]),
        ("smoker + (prior > 1) + smoker", [2, 0, 3, 1]),
        ("-smoker", [-1, 0, -1, 0]),
        ("bmi > 30", [1, np.nan, 0, 1]),
        ("cause != 'CVD'", [0, np.nan, 1, 0]),
        ("smoker + (bmi > 30)", [2, np.nan, 1, 1]),
        ("(bmi > 30).astype(int)", [1, np.nan, 0, 1]),
        ("where(bmi > 30, 2, 3)", [2, np.nan, 3, 2]),
        ("bmi > 30 & smoker", [1, 0, 0, 0]),
        ("bmi.notna() & bmi > 30", [1, 0, 0, 1]),
        ("ill < 2005", [1, 0, 0, 0]),
        ("born // 10000", [1940, 1950, 1960, 1999]),
        ("born < '1950-01-02'", [1, 1, 0, 0]),
        ("born < 19500102", [1, 1, 0, 0]),
        ("prior ** 40 / 2 ** 40", [0, 2.0**-40, 1, 2.0**40]),
        ("seen.between('01/01/2001', '31/12/2001')", [0, 1, 0, 0]),
        ("(Per - born) * 365.25 // 30 > 600", [1, 1, 0, 0]),
        ("(Per - born) * 365.25 > 365", [1, 1, 1, 0]),
        ("floor(Per - born)", [59, 50, 40, 0]),
    ],
)
def test_what_an_expression_gives(lex, text, want):
    np.testing.assert_array_equal(lex.assign(x=text).data.x.astype(float), want)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("prior == 1 | 2", r"x in \[1, 2\]"),
        ("flags & 4 > 0", "use parentheses"),
        ("flags & prior", "logical or act on bits"),
        ("seen > 2001-12-31", "would be a subtraction"),
        ("Per - seen > 365", "looks like days"),
        ("(Per - seen) / 30 > 6", "in years already"),
        ("cause != None", "notna"),
        ("~prior == 2", "Use parentheses"),
        ("(born - born) // 10000 > 50", "in years already"),
    ],
)
def test_what_could_be_read_in_two_ways_is_refused(lex, text, message):
    with pytest.raises(ms.MsmodelsError, match=message):
        lex.query(text)


@pytest.mark.parametrize(("text", "kept"), [("bmi != 22", [0, 1, 3]), ("~(bmi > 30)", [1, 2])])
def test_a_record_kept_for_its_missing_value_is_told(lex, text, kept):
    with pytest.warns(ms.MsmodelsWarning, match=r"keeps 1 record only because .* \(ids 1\)"):
        assert lex.query(text).data.lex_id.tolist() == kept
    assert lex.query(f"{text} | bmi.isna()").data.lex_id.tolist() == kept
    assert len(lex.query(f"{text} & bmi.notna()")) == len(kept) - 1


def test_a_label_in_another_case_is_told_and_an_absent_one_is_not(lex):
    with pytest.warns(ms.MsmodelsWarning, match="never 'cvd'. Did you mean 'CVD'"):
        lex.query("cause == 'cvd'")
    assert len(lex.query("cause in ['CVD', 'Cancer']")) == 2


def test_a_clock_that_has_not_started_is_not_a_missing_covariate(lex):
    lex = lex.cut("ill", "Ill", new_timescale="tIll")
    assert len(lex.query("~(tIll > 1)")) == len(lex)
