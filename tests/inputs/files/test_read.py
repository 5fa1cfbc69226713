"""Text files as people save them."""

import bz2
import gzip
import lzma
import unicodedata
import zipfile

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import msmodels as ms

CLEAN = """id,state,born,exit,visits
007,Død,1931-12-25,1998.25,3
7,None,1988-05-04,,12
012,Rask og rørig,,2003.5,0
"""
EXPECTED = pd.DataFrame(
    {
        "id": ["007", "7", "012"],
        "state": ["Død", "None", "Rask og rørig"],
        "born": np.array(["1931-12-25", "1988-05-04", "NaT"], "M8[us]"),
        "exit": [1998.25, np.nan, 2003.5],
        "visits": [3, 12, 0],
    }
)
LINES = CLEAN.splitlines()
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, name="data.csv", **options):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return ms.read_table(path, **options)

    return read


def with_dates(first, second):
    return CLEAN.replace("1931-12-25", first).replace("1988-05-04", second)


SAVED = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 unmarked": CLEAN.encode("utf-16-be"),
    "UTF-32": CLEAN.encode("utf-32"),
    "Windows line ends": CLEAN.replace("\n", "\r\n"),
    "old Mac line ends": CLEAN.replace("\n", "\r").strip(),
    "semicolons": SEMICOLONS,
    "semicolons and points": CLEAN.replace(",", ";"),
    "bars": CLEAN.replace(",", "|"),
    "thousands": SEMICOLONS.replace("1998,", "1.998,").replace("2003,", "2\u00a0003,"),
    "quoted thousands": CLEAN.replace("1998.25", '"1,998.25"'),
    "declared separator": "sep=;\n" + SEMICOLONS,
    "title": "Cohort\n\n" + CLEAN,
    "padded title": "Cohort,,,,\n,,,,\n" + CLEAN,
    "wordy title": "Cohort, as drawn, checked, and sent, in May\n\n" + CLEAN,
    "comments": "# Exported: 2022-03-15\n# a, b, c, d, e\n" + CLEAN,
    "details": "Exported,2022-03-15\nRows,3\n" + CLEAN,
    "group names": "Person,,,Follow-up,\n" + CLEAN,
    "code fence": f"```csv\n{CLEAN}```\n",
    "blank rows": CLEAN.replace("\n", "\n\n  \n,,,,\n"),
    "spaces": CLEAN.replace(",", " , ").replace("og r", "og\u00a0r"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators on records": "\n".join([LINES[0], *(f"{x}," for x in LINES[1:])]),
    "all quoted": "\n".join('"' + line.replace(",", '","') + '"' for line in LINES),
    "R's row names": "\n".join(f'"{i or ""}",{line}' for i, line in enumerate(LINES)),
    "R's write.table": "\n".join([LINES[0], *(f"{i},{LINES[i]}" for i in (1, 2, 3))]),
    "NA": CLEAN.replace(",,", ",NA,"),
    "points": CLEAN.replace(",,", ",.,"),
    "day first": with_dates("25.12.1931", "04.05.1988"),
    "month first": with_dates("12/25/1931", "5/4/1988"),
    "month names": with_dates("25dec1931", "4 May 1988"),
    "other numerals": CLEAN.replace("1998.25", "1.99825E+03").replace(",3", ",\uff13.0"),
}


@pytest.mark.parametrize("name", SAVED)
def test_a_file_as_people_save_it_gives_the_clean_frame(read, name):
    assert_frame_equal(read(SAVED[name]), EXPECTED, check_exact=True)


@pytest.mark.parametrize(("suffix", "module"), [("gz", gzip), ("bz2", bz2), ("XZ", lzma)])
def test_compressed_files(read, suffix, module):
    assert_frame_equal(read(module.compress(CLEAN.encode()), f"data.csv.{suffix}"), EXPECTED)


def test_a_zip_archive(tmp_path):
    with zipfile.ZipFile(tmp_path / "data.zip", "w") as archive:
        archive.writestr("a.csv", CLEAN)
        archive.writestr("b.csv", "x\n1")
    assert_frame_equal(ms.read_table(tmp_path / "data.zip", table="a.csv"), EXPECTED)
    with pytest.raises(ms.MsmodelsError, match=r"2 files.*table="):
        ms.read_table(tmp_path / "data.zip")


@pytest.mark.parametrize(
    ("encoding", "labels"),
    [
        ("cp1252", ["Død", "Rask"]),
        ("cp1252", ["Décédé", "Größe"]),
        ("cp1251", ["Умер в больнице", "Здоров и работает"]),
        ("cp932", ["死亡しました", "健康です"]),
    ],
)
def test_a_code_page_is_reported_or_given(read, encoding, labels):
    content = "id,state\n1,{}\n2,{}\n".format(*labels).encode(encoding)
    with pytest.warns(ms.MsmodelsWarning, match=f"code page {encoding}.*encoding="):
        assert read(content).state.tolist() == labels
    assert read(content, encoding=encoding).state.tolist() == labels


def test_accents_are_composed(read):
    assert read(unicodedata.normalize("NFD", "x,y\n1,Décédé")).y[0] == "Décédé"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "Total,,,4001.75,15\n", "Line 5 holds totals"),
        (CLEAN + "\nSource: the register\n", "Line 6 holds a note"),
        ("\n".join([LINES[0], ",,date,year,n", *LINES[1:]]), "Line 2 holds units"),
    ],
)
def test_lines_that_are_not_records_are_reported(read, content, message):
    with pytest.warns(ms.MsmodelsWarning, match=message):
        assert_frame_equal(read(content), EXPECTED)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (LINES[0], "no rows of data"),
        ("\n".join(LINES[1:]), "Line 1 holds values.*header=1"),
        (CLEAN[:-8], "Line 4 has 4 fields where the header has 5"),
        (CLEAN.replace("1998.25", "1998,25"), "Line 2 has 6 fields"),
        ("x,y\n1,5,2\n3,5,4\n", "Line 2 has 3 fields"),
        (CLEAN.replace("None", '"None'), "quotation mark on line 3"),
        (CLEAN.replace("Død", '"Død').replace("None", 'None"'), "quotation mark on line 2"),
        (CLEAN.replace("visits", "exit"), "repeat: 'exit'"),
        ("x;y\n1.234;2\n", "column 'x', '1.234' is ambiguous.*decimal="),
        ('x,y\n"1,234",2\n', "'1,234' is ambiguous"),
        (CLEAN.encode() + b"8,\xf8,,,1", "Line 5 is not in the encoding utf-8"),
        ("x,y\n1,健康\n2,白板编程".encode("gbk"), "encoding=.*may be.*'健康' in gbk"),
        ("<html><table></table></html>", "HTML"),
        (bytes(range(256)), "not text"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", r"old \.xls"),
        (b"PK\x03\x04cut short", "damaged"),
    ],
)
def test_errors_name_the_cause(read, content, message):
    with pytest.raises(ms.MsmodelsError, match=f"Cannot read data.csv.*{message}"):
        read(content)


def test_a_misspelt_name_gets_the_nearest_match(read, tmp_path):
    with pytest.raises(ms.MsmodelsError, match="Did you mean 'visits'"):
        read(CLEAN, text="vists")
    with pytest.raises(ms.MsmodelsError, match=r"does not exist.*Did you mean 'data.csv'"):
        ms.read_table(tmp_path / "dta.csv")


def test_options_settle_what_is_in_doubt(read):
    assert read("x;y\n1.234;2\n", decimal=",").x[0] == 1234
    assert read("x;y\n1.234;2,5\n").x[0] == 1234
    assert read("x;y\n1,234;2\n").x[0] == 1.234
    assert read("x,y\n1.10,-9\n", text="x", na_values=[-9]).fillna(0).iloc[0].tolist() == [
        "1.10",
        0,
    ]
    assert list(read("area,1990\nnorth,5\n", header=1)) == ["area", "1990"]
    assert list(read("age,1990,1991\n10,5,6\n")) == ["age", "1990", "1991"]
    assert len(read("id,x,y\nA,no,no\nB,1,2\n", header=1)) == 2
    assert read("x:y\n1:2", sep=":").y[0] == 2


def test_doubtful_dates_stay_text(read):
    content = "a,b,c\n04/05/1988,1988-05-04,25/12/31\n"
    may = pd.Timestamp("1988-05-04")
    assert read(content).iloc[0].tolist() == ["04/05/1988", may, "25/12/31"]
    assert read(content, dayfirst=True).iloc[0].tolist() == [may, may, "25/12/31"]


def test_long_ids_keep_every_digit(read):
    frame = read(f"a,b,c\n{2**53},{2**53 + 1},{10**20}\n{2**53 + 1},,{10**20 + 1}\n")
    assert frame.a.tolist() == [2**53, 2**53 + 1]
    assert frame.b.tolist() == [2**53 + 1, pd.NA]
    assert frame.c.tolist() == [str(10**20), str(10**20 + 1)]


def test_numbers_keep_every_bit(read):
    values = np.random.default_rng(1).lognormal(0, 20, 500)
    assert read("x\n" + "\n".join(map(repr, values.tolist()))).x.tolist() == values.tolist()


def test_na_among_labels(read):
    from_r = read('"x","state"\n1,"NA"\n2,NA\n3,"None"\n')
    assert from_r.state.fillna("?").tolist() == ["NA", "?", "None"]
    assert read("x,state\nNA,H\n2,NA\n3,.\n").state.fillna("?").tolist() == ["H", "?", "?"]
    with pytest.warns(ms.MsmodelsWarning, match="NA in column 'state' was kept as a label"):
        assert read("x,state\n1,H\n2,NA\n").state[1] == "NA"
    assert read("x,state\n1,H\n2,NA\n", na_values=[]).state[1] == "NA"
    assert pd.isna(read("x,state\n1,H\n2,NA\n", na_values="NA").state[1])


def test_other_shapes_of_table(read):
    assert read('"","x"\n"50185",1\n"307",2\n').index.tolist() == [50185, 307]
    assert read('"x" "y"\n"1" 5 "a b"\n"2" 6 "c"\n', "r.txt").y.tolist() == ["a b", "c"]
    assert list(read("Exported,2022-03-15\nid,x,y\n1,2,3\n")) == ["id", "x", "y"]
    assert read("x,y,\n1,2,\n3,4,checked\n").shape == (2, 3)
    assert read("from,to\nH,\nH,I\n\nI,D\n").shape == (3, 2)
    assert read('x,y\n1,"two\nlines, here"\n2,5\'10"\n').y.tolist() == [
        "two\nlines, here",
        "5'10\"",
    ]
    assert read("sex,dead\nF,TRUE\nF,FALSE\n").iloc[1].tolist() == ["F", False]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x,state\n1,Dead\n2,dead\n", r"'state'.*case or spaces: \('Dead', 'dead'\)"),
        ("x,state\n1,On drug\n2,On  drug\n", "case or spaces"),
        ("x,y\n1,2.5\n2,#DIV/0!\n", "'y' holds numbers but also '#DIV/0!'"),
        ("x,y\n1,2.5\n2,None\n", "'y' holds numbers but also 'None'"),
        ("x\n1\n2\n3\n4\nabout 5\n", "'x' holds numbers but also 'about 5'"),
        ('x,y\n1.5,"1,2"\n', "'y'.*left as text"),
        ("id,dox\n1,32267\n", "'dox' may hold dates as spreadsheet serial numbers"),
        ("id,birth_date\n1,19880504\n", "'birth_date' may hold dates such as"),
    ],
)
def test_suspect_columns_get_a_warning(read, content, message):
    with pytest.warns(ms.MsmodelsWarning, match=message):
        read(content)


def test_the_reference_data_are_read_as_pandas_reads_them(shared):
    dates = {
        "diet": ["doe", "dox", "dob"],
        "sire": ["bi_date", "dg_date", "ex_date"],
        "cgd": ["random"],
    }
    for path in sorted((shared / "data").glob("*.csv")):
        # pandas' default parser can be off in the last digits.
        expected = pd.read_csv(path, float_precision="round_trip")
        expected = expected.astype(dict.fromkeys(dates.get(path.stem, []), "M8[us]"))
        assert_frame_equal(ms.read_table(path), expected, check_exact=True)
