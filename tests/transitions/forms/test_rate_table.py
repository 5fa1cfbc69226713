import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import msmodels as ms
from msmodels.hazards import RateTable


@pytest.fixture
def table():
    """Each rate spells out its own cell."""
    levels = [[0, 40, 65], [1990, 2000], ["F", "M"]]
    cells = pd.MultiIndex.from_product(levels, names=["Age", "Per", "sex"]).to_frame(index=False)
    cells["rate"] = cells.Age + cells.Per * 100 + (cells.sex == "M") / 2
    return cells.sample(frac=1, random_state=1)


def test_rows_are_found_by_label_and_the_last_bands_are_open(table):
    sex = pd.Categorical(["M", "F", "M", "F"], categories=["unused", "M", "F"])
    new = pd.DataFrame({"Age": [39.9, 40, 120, 65 - 1e-12], "Per": [1990, 1999, 2050, 2000]})
    rates = RateTable(table, ["Age", "Per"], "sex").rate(new.assign(sex=sex))
    assert_allclose(rates, [199000.5, 199040, 200065.5, 200065], rtol=1e-15)


def test_columns_can_be_renamed_and_rates_scaled(table):
    table = table.query("Per == 1990").rename(columns={"Age": "age", "sex": "kon", "rate": "m"})
    hazard = RateTable(table, {"Age": "age"}, {"sex": "kon"}, "m", per=1e6)
    assert_allclose(hazard.rate(pd.DataFrame({"Age": [50], "sex": "F"})), [0.19904])


def test_a_missing_value_gives_a_missing_rate(table):
    new = pd.DataFrame({"Age": [np.nan, 50, 50], "Per": 1995, "sex": ["F", None, "F"]})
    assert_allclose(RateTable(table, ["Age", "Per"], "sex").rate(new), [np.nan, np.nan, 199040])


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ({"Per": 1989.5, "sex": "F"}, "begins at Per = 1990, but is needed at 1989.5"),
        ({"Per": 1995, "sex": "f"}, "'sex' has the level 'f', which the rate table has not seen"),
    ],
)
def test_rows_outside_the_table_are_refused(table, row, message):
    with pytest.raises(ms.MsmodelsError, match=message):
        RateTable(table, ["Age", "Per"], "sex").rate(pd.DataFrame([{"Age": 50, **row}]))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda t: t.drop(index=5), "no row for Age = 40.0, Per = 1990.0, sex = 'M'"),
        (lambda t: pd.concat([t, t.loc[[0]]]), "more than one row for Age = 0.0, Per = 1990.0"),
        (lambda t: t.assign(rate=-t.rate), "'rate' must be finite and 0 or more"),
        (lambda t: t.assign(rate=t.rate.mask(t.Age == 0)), "'rate' must be finite"),
        (lambda t: t.assign(Age=t.Age.astype(str) + "+"), "'Age' must be.*lower end"),
        (lambda t: t.assign(sex=t.sex.mask(t.Age == 0)), "'sex' is missing"),
        (lambda t: t.rename(columns={"Age": "age"}), "Did you mean 'age'"),
        (lambda t: t.iloc[:0], "one or more numbers"),
        (lambda t: t.to_numpy(), "must be a pandas, Polars or Arrow table"),
    ],
)
def test_a_bad_table_is_refused(table, spoil, message):
    with pytest.raises(ms.MsmodelsError, match=message):
        RateTable(spoil(table), ["Age", "Per"], "sex")


HMD = """Utopia, Death rates (period 1x1), \tLast modified: 20 Mar 2023;  Protocol: v6 (2017)

  Year          Age             Female            Male           Total
  1990           0             0.006500        0.008400        0.007500
  1990         109             0.900000               .        0.900000
  1990         110+                   .               .               .
  1991           0             0.005500        0.007400        0.006500
  1991         109             0.800000        6.000000        0.900000
  1991         110+            1.200000               .        1.200000
"""


@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_the_layout_of_the_human_mortality_database(tmp_path, newline):
    (tmp_path / "Mx_1x1.txt").write_text(HMD, newline=newline)
    long = ms.read_table(tmp_path / "Mx_1x1.txt").melt(["Year", "Age"], ["Female", "Male"], "sex")
    hazard = RateTable(long, {"Age": "Age", "Per": "Year"}, "sex", "value")
    new = {"Age": [5, 111, 111, 111], "Per": [1990, 1990, 1991, 1991], "sex": ["Female"] * 3}
    new["sex"].append("Male")
    assert_allclose(hazard.rate(new), [0.0065, 0.9, 1.2, 6])


def test_files_of_full_size_are_read_without_a_warning(tmp_path):
    ages = [*map(str, range(110)), "110+"]
    wide = pd.DataFrame(np.random.default_rng(1).random((111, 60)), ages, range(1960, 2020))
    wide.rename_axis("Age").to_csv(tmp_path / "wide.csv")
    long = ms.read_table(tmp_path / "wide.csv").melt("Age", var_name="Per", value_name="rate")
    rates = RateTable(long, ["Age", "Per"]).rate({"Age": [70.5, 115], "Per": 2001.5})
    assert_allclose(rates, wide.loc[["70", "110+"], 2001])


def test_a_wide_table_with_labelled_bands():
    wide = pd.DataFrame({"Age": ["<1", "1-4", "5+"], "1990-1994": [1, 2, 3], "X1995": [4, 5, 6]})
    hazard = RateTable(wide.melt("Age", var_name="Per", value_name="rate"), ["Age", "Per"])
    assert_allclose(hazard.rate({"Age": [0.5, 4.9, 50], "Per": [1994.9, 1995, 1990]}), [1, 5, 3])


def test_probabilities_become_the_rates_that_give_them():
    table = pd.DataFrame({"Age": [0, 1, 5], "qx": [10, 40, 1000]})
    yearly, banded = (
        RateTable(table, "Age", rate="qx", per=1000, probability_over=over).rate(table)
        for over in (1, "Age")
    )
    assert_allclose(np.exp(-yearly), [0.99, 0.96, 0.96])
    assert_allclose(np.exp(-banded * [1, 4, 4]), [0.99, 0.96, 0.96])
    with pytest.warns(ms.MsmodelsWarning, match="probability_over=1"):
        RateTable(table, "Age", rate="qx")
    with pytest.raises(ms.MsmodelsError, match="must hold probabilities"):
        RateTable(table, "Age", rate="qx", probability_over=1)
    with pytest.raises(ms.MsmodelsError, match="of surviving"):
        RateTable(table.assign(rate=0.99), "Age", probability_over=1)


def test_a_table_of_probabilities_is_saved_as_rates(tmp_path):
    hazard = RateTable({"Age": [0, 1], "qx": [0.1, 0.2]}, "Age", rate="qx", probability_over=1)
    ms.MultiStateModel({"Alive": {"Dead": hazard}}).save(tmp_path / "table.msm")
    risk = ms.load(tmp_path / "table.msm").predict({"lex_state": "Alive", "Age": 0}, 2)
    assert_allclose(risk.prob["Alive"], 0.9 * 0.8, rtol=1e-6)


def test_only_the_oldest_ages_may_lack_a_rate(table):
    for lacking in ("Age >= 40", "Per == 2000"):
        with pytest.raises(ms.MsmodelsError, match="has no rate for Age = "):
            RateTable(
                table.assign(rate=table.rate.mask(table.eval(lacking))), ["Age", "Per"], "sex"
            )
