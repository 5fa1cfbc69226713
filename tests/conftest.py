"""Access to the reference data, which live beside the checkout and are not shipped."""

import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import msmodels as ms

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    if not (SHARED / "data").is_dir():
        stop = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        stop("the reference data in ../shared are absent")
    return SHARED


@pytest.fixture(scope="session")
def diabetes_reference(shared):
    return json.loads((shared / "reference" / "diabetes.json").read_text())


@pytest.fixture(scope="session")
def histories_reference(shared):
    return json.loads((shared / "reference" / "histories.json").read_text())


@pytest.fixture(scope="session")
def diabetes(shared):
    """The diabetes register, cut at the start of insulin."""
    dm = pd.read_csv(shared / "data" / "DMlate.csv")
    with pytest.warns(ms.MsmodelsWarning):
        lex = ms.Lexis(
            dm,
            entry={"Per": "dodm", "Age": "dodm - dobth", "DMdur": 0},
            exit={"Per": "dox"},
            entry_state="DM",
            exit_state=np.where(dm.dodth.notna(), "Dead", "DM"),
        )
        return lex.cut("doins", "Ins", timescale="Per", new_timescale="tIns", split_states=True)


@pytest.fixture(scope="session")
def diabetes_split(diabetes):
    return diabetes.split(DMdur=np.arange(0, 20.01, 0.25))


@pytest.fixture(scope="session")
def registers_reference(shared):
    return json.loads((shared / "reference" / "registers.json").read_text())


@pytest.fixture(scope="session")
def sire(shared):
    """popEpi's simulated cancer cohort."""
    patients = pd.read_csv(shared / "data" / "sire.csv").query("ex_date > dg_date")
    patients = patients.assign(
        end=np.where(patients.status > 0, "Dead", "Ill"),
        old=1 * (patients.dg_age >= 70),
        recent=1 * (patients.dg_date >= "2000-01-01"),
        agegroup=pd.cut(patients.dg_age, [0, 45, 55, 65, 75, 200], right=False).map(
            lambda band: band.left
        ),
    )
    entry = {"Per": "dg_date", "Age": "dg_date - bi_date", "fot": 0}
    return ms.Lexis(patients, entry, {"Per": "ex_date"}, entry_state="Ill", exit_state="end")


@pytest.fixture(scope="session")
def popmort(shared):
    table = pd.read_csv(shared / "data" / "popmort.csv")
    return ms.hazards.RateTable(table, {"Age": "agegroup", "Per": "year"}, "sex", "haz")
