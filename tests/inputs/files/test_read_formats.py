"""Workbooks and the files of statistical programs give the frame that their CSV gives."""

import datetime as dt
import sys
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import msmodels as ms

from .test_read import EXPECTED

FILES = Path(__file__).parent / "samples"
PLAIN = EXPECTED.assign(state=["Dead", np.nan, "NA"])
WITH_DATES = PLAIN.assign(born=[dt.date(1931, 12, 25), dt.date(1988, 5, 4), None])


def test_a_workbook(tmp_path):
    pytest.importorskip("openpyxl")
    path = tmp_path / "data.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"Notes": ["Synthetic data"]}).to_excel(book, sheet_name="About", index=False)
        EXPECTED.to_excel(book, sheet_name="Data", index=False, startrow=2, startcol=1)
        sheet = book.sheets["Data"]
        sheet["B1"], sheet["B4"], sheet["D5"], sheet["F4"] = "Cohort", 7, "4 May 1988", " 3"
        sheet["B4"].number_format = "000"
    assert_frame_equal(ms.read_table(path), EXPECTED)
    assert_frame_equal(ms.read_table(path.rename(tmp_path / "misnamed.csv")), EXPECTED)


def test_choosing_a_sheet(tmp_path):
    pytest.importorskip("openpyxl")
    path = tmp_path / "data.xlsx"
    with pd.ExcelWriter(path) as book:
        EXPECTED.to_excel(book, sheet_name="First", index=False)
        pd.DataFrame({"x": [1.234], "y": ["2,5"]}).to_excel(book, sheet_name="Second", index=False)
    with pytest.warns(ms.MsmodelsWarning, match="'First' was read, and not 'Second'"):
        assert_frame_equal(ms.read_table(path), EXPECTED)
    with pytest.warns(ms.MsmodelsWarning, match="'y'.*left as text"):
        assert ms.read_table(path, table="Second").x[0] == 1.234
    with pytest.raises(ms.MsmodelsError, match="Did you mean 'Second'"):
        ms.read_table(path, table="second")


def test_parquet(tmp_path):
    pytest.importorskip("pyarrow")
    WITH_DATES.to_parquet(tmp_path / "data.parquet")
    assert_frame_equal(
        ms.read_table(tmp_path / "data.parquet").fillna({"state": "?"}),
        PLAIN.fillna({"state": "?"}),
    )


def test_long_decimal_ids_in_parquet_keep_their_digits(tmp_path):
    pytest.importorskip("pyarrow")
    ids = ["100000000000000001", "100000000000000002"]
    table = pd.DataFrame({"id": map(Decimal, ids), "bmi": [Decimal("22.5"), None]})
    table.to_parquet(tmp_path / "data.parquet")
    expected = pd.DataFrame({"id": ids, "bmi": [22.5, np.nan]})
    assert_frame_equal(ms.read_table(tmp_path / "data.parquet"), expected)


@pytest.mark.parametrize("version", [114, 118])
def test_stata(tmp_path, version):
    path, options = tmp_path / "data.dta", {"write_index": False, "version": version}
    PLAIN.to_stata(path, convert_dates={"born": "td"}, **options)
    assert_frame_equal(ms.read_table(path), PLAIN)
    labels = {"sex": {1: "M", 2: "F"}, "age": {99: "unknown"}}
    pd.DataFrame({"sex": [2, 1], "age": [50, 99]}).to_stata(path, value_labels=labels, **options)
    with pytest.warns(ms.MsmodelsWarning, match="'age' was read as numbers.*'unknown'"):
        assert ms.read_table(path).to_dict("list") == {"sex": ["F", "M"], "age": [50, 99]}


def test_spss(tmp_path):
    pyreadstat = pytest.importorskip("pyreadstat")
    path = tmp_path / "data.sav"
    pyreadstat.write_sav(WITH_DATES, str(path))
    assert_frame_equal(ms.read_table(path), PLAIN)
    pyreadstat.write_sav(
        pd.DataFrame({"sex": [2, 1], "age": [50, 99]}),
        str(path),
        variable_value_labels={"sex": {1: "M", 2: "F"}},
        missing_ranges={"age": [99]},
    )
    assert ms.read_table(path).fillna({"age": 0}).to_dict("list") == {
        "sex": ["F", "M"],
        "age": [50, 0],
    }


@pytest.mark.parametrize("version", [5, 8])
def test_sas_transport(tmp_path, version):
    pyreadstat = pytest.importorskip("pyreadstat")
    path = tmp_path / "data.xpt"
    blanks = pd.DataFrame({"x": [0, 1, 2], "note": [np.nan, "eight ch", np.nan]})
    for frame, expected in ((WITH_DATES, PLAIN), (blanks, blanks)):
        pyreadstat.write_xport(frame, str(path), file_format_version=version)
        assert_frame_equal(ms.read_table(path), expected, check_exact=True)


def test_r_files():
    pytest.importorskip("rdata")
    for frame in (
        ms.read_table(FILES / "cohort.rds"),
        ms.read_table(FILES / "several.RData", table="cohort"),
    ):
        assert list(frame.state.cat.categories) == ["NA", "Dead"]
        assert_frame_equal(frame.astype({"state": PLAIN.state.dtype}), PLAIN)
    with pytest.raises(ms.MsmodelsError, match=r"2 data frames \('cohort', 'other'\).*table="):
        ms.read_table(FILES / "several.RData")


def test_r_types():
    pytest.importorskip("rdata")
    frame = ms.read_table(FILES / "several.RData", table="other")
    seen = pd.Timestamp("1988-05-04 10:30", tz="Asia/Tokyo")
    day = pd.Timestamp("1970-01-02")
    assert frame.loc["a"].tolist() == [seen, pd.Timedelta(days=14), 1, True, "Død", day]
    assert frame.loc["b"].isna().tolist() == [True, True, True, False, True, True]


@pytest.mark.parametrize("suffix", ["dta", "sas7bdat", "xpt", "sav", "rds", "parquet"])
def test_a_damaged_file(tmp_path, suffix):
    path = tmp_path / f"data.{suffix}"
    path.write_text("id,x\n1,2\n")
    with pytest.raises(ms.MsmodelsError, match=f"Cannot read data.{suffix}"):
        ms.read_table(path)


@pytest.mark.parametrize(
    ("suffix", "module", "extra"),
    [("sav", "pyreadstat", "spss"), ("rda", "rdata", "r"), ("parquet", "pyarrow", "parquet")],
)
def test_a_missing_library_names_the_extra(tmp_path, monkeypatch, suffix, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    (tmp_path / f"data.{suffix}").write_text("x")
    with pytest.raises(ms.MsmodelsError, match=rf"pip install 'msmodels\[{extra}\]'"):
        ms.read_table(tmp_path / f"data.{suffix}")
