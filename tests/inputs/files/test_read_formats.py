"""Workbooks and the files of statistical programs give the frame that their CSV gives."""

import datetime as dt
import re
import sys
from contextlib import nullcontext
from decimal import Decimal
from pathlib import Path
from zipfile import ZipFile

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


def r_object(name):
    pytest.importorskip("rdata")
    return ms.read_table(FILES / "classes.RData", table=name)


def test_r_columns_are_read_as_their_classes_say():
    expected = {
        "id": [2**53 + 1, -5, 3],
        "mother": pd.array([2**53 + 3, None, 1], "Int64"),
        "seen": np.array(["1998-05-01T10:30", "NaT", "2005-01-01"], "M8[us]"),
        "clock": np.array([90, "NaT", 90_000], "m8[s]").astype("m8[us]"),
        "smoking": pd.Categorical(["Ever", "Ever", "Never"], ["Never", "Ever"]),
        "sex": pd.Categorical(["Man", "Woman", "Man"], ["Woman", "Man"]),
        "bmi": [22.5, np.nan, np.nan],
        "twice": pd.Categorical(["b", "b", "a"], ["b", "a"], ordered=True),
        "text": ["1", np.nan, "0.3"],
        "z": [-1, 0, 1],
        "outcome.time": [1.5, 2, 3],
        "outcome.status": pd.Categorical.from_codes([0, 1, 2], ["censor", "ill", "dead"]),
        "inner.a": [4, 5, 6],
        "inner.b": pd.array([True, None, False], "boolean"),
        "cells": [1.5, np.nan, 2],
    }
    assert_frame_equal(r_object("classes"), pd.DataFrame(expected), check_exact=True)


@pytest.mark.parametrize(
    ("name", "message", "expected"),
    [
        ("level", "'stage' has NA as a level", {"stage": ["I", "<NA>", "II"]}),
        ("repeated", "named 'x.2'", {"x": [1, 2], "x.2": [3, 4], "x.1": [5, 6]}),
        ("endless", "'left'.*inf", {"left": [pd.Timestamp("1970-01-02"), pd.NaT]}),
    ],
)
def test_what_pandas_cannot_hold_as_r_does_is_told(name, message, expected):
    with pytest.warns(ms.MsmodelsWarning, match=message):
        assert r_object(name).to_dict("list") == expected


def test_a_workspace_with_objects_that_rdata_does_not_know():
    pytest.importorskip("rdata", "1.1")
    assert ms.read_table(FILES / "models.RData").to_dict("list") == {"x": [1, 2, 3], "y": [1, 3, 4]}


def test_an_r_file_that_rdata_cannot_parse_names_the_remedy():
    pytest.importorskip("rdata")
    with pytest.raises(ms.MsmodelsError, match=r"only R reads.*saveRDS"):
        ms.read_table(FILES / "raw.rds")


@pytest.mark.parametrize("suffix", ["rds", "dta", "xpt"])
def test_text_in_an_unstated_code_page(tmp_path, suffix):
    path, towns = tmp_path / f"data.{suffix}", pd.DataFrame({"town": ["Köln", "Bonn"]})
    if suffix == "rds":
        pytest.importorskip("rdata")
        path = FILES / "unmarked.rds"
    elif suffix == "dta":
        towns.to_stata(path, write_index=False, version=114)
    else:
        write = pytest.importorskip("pyreadstat").write_xport
        write(towns.replace("Köln", "K_ln"), str(path), file_format_version=5)
        path.write_bytes(path.read_bytes().replace(b"K_ln", b"K\xf6ln"))
    with pytest.warns(ms.MsmodelsWarning, match="cp1252.*Köln.*encoding="):
        assert_frame_equal(ms.read_table(path), towns)
    assert ms.read_table(path, encoding="cp1251").town[0] == "Kцln"
    with pytest.raises(ms.MsmodelsError, match="not in the encoding utf-8"):
        ms.read_table(path, encoding="utf-8")


@pytest.mark.parametrize("suffix", ["dta", "sav"])
def test_labels_are_in_the_order_of_their_codes_and_may_repeat(tmp_path, suffix):
    pyreadstat, path = pytest.importorskip("pyreadstat"), tmp_path / f"data.{suffix}"
    labels = {"cause": {10: "Other", 1: "Stroke", 2: "Cancer", 3: "Other", 4: "Unused"}}
    write = getattr(pyreadstat, f"write_{suffix}")
    write(pd.DataFrame({"cause": [10, 2, np.nan, 1, 3]}), str(path), variable_value_labels=labels)
    expected = pd.Categorical.from_codes([2, 1, -1, 0, 2], ["Stroke", "Cancer", "Other"])
    assert_frame_equal(ms.read_table(path), pd.DataFrame({"cause": expected}))


# 1 May 1998 is day 14,000 from 1960, and 137,775 days lie between SPSS's origin and 1960.
MAY, SPAN = pd.Timestamp("1998-05-01"), pd.Timedelta(hours=25)
SAS = dict.fromkeys(["DATE9.", "YYQ6.", "DDMMYYP10.", "E8601DA10.", "DEUDFDE9."], (14_000, MAY))
SAS |= dict.fromkeys(["DATETIME20.", "DTDATE9.", "NLDATM30."], (14_000 * 86_400, MAY))
SAS |= {"TIME8.": (90_000, SPAN), "BEST12.": (7, 7), "DOLLAR8.2": (7, 7)}
SPSS = dict.fromkeys(["EDATE10", "QYR8", "MOYR8", "DATETIME20"], (151_775 * 86_400, MAY))
SPSS |= {"TIME8": (90_000, SPAN), "DTIME11": (90_000, SPAN), "MONTH9": (7, 7)}
STATA = {"%td": (14_000, MAY), "%-tdCCYY-NN-DD": (14_000, MAY), "%tc": (14_000 * 864e5, MAY)}
STATA |= {"%tm": (38 * 12 + 4, MAY), "%tq": (-1, pd.Timestamp("1959-10-01")), "%9.0g": (7, 7)}
STATA |= {"%tw": (53, pd.Timestamp("1961-01-08")), "%ty": (1998, pd.Timestamp("1998"))}


@pytest.mark.parametrize(
    ("name", "writer", "options", "formats"),
    [
        ("a.xpt", "write_xport", {"file_format_version": 5}, SAS),
        ("a.xpt", "write_xport", {"file_format_version": 8}, SAS),
        ("a.sav", "write_sav", {}, SPSS),
        ("a.dta", "write_dta", {}, STATA),
    ],
)
def test_a_format_makes_a_number_a_date(tmp_path, name, writer, options, formats):
    write = getattr(pytest.importorskip("pyreadstat"), writer)
    forms = {f"v{i}": form for i, form in enumerate(formats)}
    table = pd.DataFrame({key: [formats[form][0], np.nan] for key, form in forms.items()})
    write(table, str(tmp_path / name), variable_format=forms, **options)
    frame = ms.read_table(tmp_path / name)
    assert frame.iloc[0].tolist() == [value for _, value in formats.values()]
    assert frame.iloc[1].isna().all()


@pytest.mark.parametrize("version", [5, 8])
def test_a_transport_file_with_two_data_sets(tmp_path, version):
    pyreadstat, path, parts = pytest.importorskip("pyreadstat"), tmp_path / "a.xpt", []
    for name, values in {"ONE": [1, 2], "TWO": [3]}.items():
        table = pd.DataFrame({"x": values})
        pyreadstat.write_xport(table, str(path), table_name=name, file_format_version=version)
        parts.append(path.read_bytes())
    path.write_bytes(parts[0] + parts[1][240:])  # after the three lines about the library
    assert [ms.read_table(path, table=name).x.tolist() for name in ("ONE", "TWO")] == [[1, 2], [3]]
    with pytest.raises(ms.MsmodelsError, match="2 data sets"):
        ms.read_table(path)


def test_sas7bdat_from_haven(monkeypatch):
    pytest.importorskip("pyreadstat")
    assert_frame_equal(ms.read_table(FILES / "cohort.sas7bdat"), PLAIN.drop(columns="state"))
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(ms.MsmodelsError, match="needs pyreadstat"):
        ms.read_table(FILES / "cohort.sas7bdat")


@pytest.mark.parametrize(
    ("saved", "pending", "years"),
    [
        (b"><f>1-1</f><v/>", True, np.nan),
        (b"><f>1-1</f><v>0</v>", True, np.nan),  # as XlsxWriter leaves it
        (b"><f>1-1</f><v>0</v>", False, 0),
        (b"><f>1+3</f><v>4</v>", True, 4),
        (b' t="str"><f>""</f><v></v>', False, None),
    ],
)
def test_a_formula_counts_only_if_it_was_calculated(tmp_path, saved, pending, years):
    pytest.importorskip("openpyxl")
    table = pd.DataFrame({"id": [1, 2], "years": [3, "=1"]})
    table.to_excel(tmp_path / "a.xlsx", index=False, engine="openpyxl")
    with ZipFile(tmp_path / "a.xlsx") as old, ZipFile(tmp_path / "b.xlsx", "w") as new:
        for name in old.namelist():
            part = re.sub(rb"><f>1</f><v.*?(?=</c>)", saved, old.read(name))
            new.writestr(name, part if pending else part.replace(b'fullCalcOnLoad="1"', b""))
    told = pytest.warns(ms.MsmodelsWarning, match="1 formula with no saved result.*'B3'")
    with told if years is np.nan else nullcontext():
        found = ms.read_table(tmp_path / "b.xlsx").years
    np.testing.assert_array_equal(found, np.array([3, years], float))


@pytest.mark.parametrize("noted", [True, False])
@pytest.mark.parametrize(
    "values",
    [[0.5, 2.0], [2, 10], [False, True], ["007", "12"], ["a/b=c", "d"], [1.5, np.nan], [MAY, MAY]],
    ids=str,
)
def test_partition_columns_keep_their_type(tmp_path, values, noted):
    parquet = pytest.importorskip("pyarrow.parquet")
    table = pd.DataFrame({"id": [1, 2], "key": values})
    arrow = sys.modules["pyarrow"].Table.from_pandas(table)
    parquet.write_to_dataset(arrow if noted else arrow.replace_schema_metadata(), tmp_path, ["key"])
    found = ms.read_table(tmp_path).sort_values("id", ignore_index=True)
    assert found.key.dtype.kind == table.key.dtype.kind
    assert_frame_equal(found, table, check_dtype=False)


def test_partition_codes_that_were_text_stay_text(tmp_path):
    pytest.importorskip("pyarrow")
    pd.DataFrame({"id": [1, 2], "key": ["1", "2"]}).to_parquet(tmp_path, partition_cols=["key"])
    assert ms.read_table(tmp_path).key.tolist() == ["1", "2"]


def test_statas_floats_are_the_decimals_that_it_shows(tmp_path):
    table = pd.DataFrame({"age": [60.1, np.nan], "visits": [100, 120]})
    table.astype({"age": "f4", "visits": "i1"}).to_stata(tmp_path / "a.dta", write_index=False)
    assert_frame_equal(ms.read_table(tmp_path / "a.dta"), table, check_exact=True)
